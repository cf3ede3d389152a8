"""The syntax of an input file: keywords with their parameters and lines of data."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.raw import Limit, companion, numbers_in
from fesplit.runtime.parallel import Array
from fesplit.runtime.text import decode

# The keywords that make the mesh, with the parameters that are understood.
_PARAMETERS = {
    "node": "nset system input", "element": "type elset input", "system": "",
    "nset": "nset elset generate instance internal unsorted input",
    "elset": "elset generate instance internal unsorted input",
    "surface": "name type internal combine trim property input maxratio nooffset nothick "
    "scalethick regiontype filletradius",
    "ngen": "line nset system", "nfill": "nset bias", "nmap": "nset type",
    "ncopy": "changenumber oldset newset shift multiple reflect pole",
    "elgen": "elset allnodes", "elcopy": "elementshift oldset shiftnodes newset reflect",
    "part": "name", "assembly": "name", "instance": "name part",
    "endpart": "", "endassembly": "", "endinstance": "",
}  # fmt: skip
_REFUSED = (
    "imperfection", "import", "symmetricmodelgeneration", "parametershapevariation", "adjust",
    "modelchange",
)  # fmt: skip
_KEYWORDS = [*_PARAMETERS, *_REFUSED, "include", "parameter"]
_OPERATIONS: dict[object, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: math.pow, ast.USub: operator.neg, ast.UAdd: operator.pos, "abs": abs, "int": int,
    "float": float, "pow": math.pow, "sin": math.sin, "cos": math.cos, "tan": math.tan,
    "asin": math.asin, "acos": math.acos, "atan": math.atan, "log": math.log, "log10": math.log10,
    "sqrt": math.sqrt,
}  # fmt: skip
_MOST_FILES = 10_000


@dataclass
class Card:
    """A keyword and its parameters, in lower case and without blanks, and its lines of data."""

    keyword: str
    parameters: dict[str, str]
    lines: list[str]

    def __getitem__(self, name: str) -> str:
        if not self.parameters.get(name):
            raise InputError(f"its {self} lacks the parameter {name}")
        return self.parameters[name]

    def __str__(self) -> str:
        return f"*{self.keyword.capitalize()}"

    def option(self, name: str, default: str, valid: str) -> str:
        """Return a parameter in lower case, if it is among the words of `valid`."""
        value = squeezed(self.parameters.get(name) or default)
        if value not in valid.split():
            raise self.refusal(f"{name}={value}")
        return value

    def refusal(self, what: str) -> InputError:
        """Return the error for something that would change the mesh, but is not understood."""
        return InputError(
            f"its {self} with {what} is not supported. Import it into Abaqus/CAE, and write a "
            "new input file"
        )

    def table(self, width: int, rows: int = 0) -> Array:
        """Return at least `rows` lines as `width` numbers each; empty fields are 0."""
        lines, place = self.lines + [""] * (rows - len(self.lines)), str(self)
        padding = ["0"] * width
        text = " ".join(
            " ".join([field.strip() or "0" for field in (line.split(",") + padding)[:width]])
            for line in lines
        )
        values = numbers_in(text, place)
        if values.size != width * len(lines):
            raise InputError(f"its {self} has numbers with no comma between them")
        return np.asarray(values.reshape(-1, width))


def squeezed(text: str) -> str:
    """Return a word as Abaqus compares it."""
    return "".join(text.split()).lower()


def fields(line: str) -> list[str]:
    """Split a line at the commas outside quotes, and drop the quotes."""
    parts = re.findall(r'(?:^|,)((?:"[^"]*"|[^,])*)', line) if '"' in line else line.split(",")
    return [part.strip().replace('"', "") for part in parts]


def _evaluate(node: ast.AST, known: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return known[name]
        case ast.BinOp(left, kind, right):
            operation, operands = _OPERATIONS[type(kind)], [left, right]
        case ast.UnaryOp(sign, operand):
            operation, operands = _OPERATIONS[type(sign)], [operand]
        case ast.Call(ast.Name(name), operands):
            operation = _OPERATIONS[name]
        case _:
            raise KeyError(node)
    values = [_evaluate(item, known) for item in operands]
    # The quotient of two integers depends on the Python that an Abaqus release comes with.
    integers = all(isinstance(value, int) for value in values)
    if operation is operator.truediv and integers and values[0] % values[1]:
        raise ValueError(node)
    result = operation(*map(float, values))
    return int(result) if integers and result == int(result) else result


def _define(lines: list[str], known: dict[str, Any]) -> None:
    """Take in *Parameter. A value that is not understood matters only if the mesh uses it."""
    for line in lines:
        name, _, formula = line.partition("=")
        try:
            known[name.strip()] = _evaluate(ast.parse(formula.strip(), mode="eval").body, known)
        except (SyntaxError, KeyError, ValueError, TypeError, ArithmeticError):
            known.pop(re.split(r"\W", name.strip())[0], None)


def _substituted(line: str, known: dict[str, Any]) -> str:
    def value(found: re.Match[str]) -> str:
        if found[1] not in known:
            raise InputError(
                f"its *Parameter {found[0]} is not defined by plain arithmetic, or divides "
                "integers with a remainder. Write its value out"
            )
        return str(known[found[1]])

    return re.sub(r"<(\w+)>", value, line) if "<" in line else line


class _Files:
    """Reads an input file and those that it names."""

    def __init__(self, main: Path, limit: Limit) -> None:
        self._main, self._limit, self._count, self._size = main, limit, 0, 0

    def find(self, name: str, beside: Path) -> Path:
        """Return a named file. Abaqus looks in the job's folder; people, beside the naming file."""
        try:
            return companion(self._main.parent, name)
        except InputError:
            return companion(beside.parent, name)

    def lines(self, path: Path, trail: tuple[Path, ...] = ()) -> Iterator[str]:
        """Yield the lines without comments, with keyword lines whole and *Include expanded."""
        self._count, self._size = self._count + 1, self._size + path.stat().st_size
        if path.resolve() in trail or self._count > _MOST_FILES:
            raise InputError(f"its *Include of {path.name} has no end. Remove the repetition")
        self._limit.require(self._size, "bytes of input", 200)
        stripped = (line.strip() for line in decode(path.read_bytes()).split("\n"))
        pending = [line for line in stripped if not line.startswith("**")][::-1]
        while pending:
            line = pending.pop()
            if line.startswith("*"):
                # Hand-written files also end a keyword line with a comma where data follow.
                while line.endswith(",") and pending and pending[-1][:1].isalpha():
                    line += pending.pop()
                if (card := _card(line)).keyword == "include":
                    included = self.find(card["input"], path)
                    yield from self.lines(included, (*trail, path.resolve()))
                    continue
            yield line


def _completed(word: str, valid: list[str]) -> str:
    """Return the name that a word stands for; it may be cut short as long as it stays unique."""
    longer = [name for name in valid if name.startswith(word)]
    return longer[0] if word and len(longer) == 1 else word


def _card(line: str) -> Card:
    keyword, *items = fields(line[1:])
    card = Card(_completed(squeezed(keyword), _KEYWORDS), {}, [])
    valid = _PARAMETERS.get(card.keyword, "input").split()
    for key, _, value in (item.partition("=") for item in items if item):
        card.parameters[_completed(squeezed(key), valid)] = value.strip()
    return card


def cards(path: Path, limit: Limit) -> Iterator[Card]:
    """Yield the cards that make the mesh, and refuse those that change it in other ways."""
    files, listed = _Files(path, limit), [Card("", {}, [])]
    for line in files.lines(path):
        if line.startswith("*"):
            listed.append(_card(line))
        else:
            listed[-1].lines.append(line)
    known: dict[str, Any] = {"pi": math.pi}
    for card in listed:
        if card.keyword == "parameter":
            _define(card.lines, known)
    for card in listed:
        if card.keyword in _REFUSED:
            raise InputError(f"its {card} changes the mesh, and is not supported. Remove it")
        if card.keyword not in _PARAMETERS:
            continue
        if stray := [
            key for key in card.parameters if key not in _PARAMETERS[card.keyword].split()
        ]:
            raise card.refusal(f"the parameter {stray[0]!r}")
        card.parameters = {key: _substituted(item, known) for key, item in card.parameters.items()}
        if "input" in card.parameters:
            card.lines += files.lines(files.find(card["input"], path))
        # Where the place of a line gives its meaning, a blank one stands for zeros.
        while card.lines and not card.lines[-1]:
            card.lines.pop()
        placed = card.keyword in ("ncopy", "nmap", "instance", "system")
        card.lines = [
            _substituted(line, known) for line in card.lines if placed or line.strip(", ")
        ]
        yield card
