"""Parsing the expressions of a case file into trees. Nothing here is executed as Python."""

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from fesplit.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 50
DECIMAL_COMMA = "That looks like a decimal comma: write 0.5, not 0,5."

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)
    |(?P<text>'[^']*'|"[^"]*")|(?P<sign>\*\*|<=|>=|==|!=|&&|\|\||[-+*/^<>()\[\],&|]))""",
    re.VERBOSE,
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi"}
)
_SYNONYMS = {"^": "**", "&&": "and", "&": "and", "||": "or", "|": "or"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Tree:
    """An operation with its arguments; a "number", "name" or "text" has a `value` instead."""

    op: str
    args: tuple["Tree", ...] = ()
    value: float | str = ""


def _balanced(op: str, items: list[Tree]) -> Tree:
    """Combine a chain of any length at logarithmic depth."""
    half = len(items) // 2
    return (
        Tree(op, (_balanced(op, items[:half]), _balanced(op, items[half:]))) if half else items[0]
    )


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._depth = text, 0
        self._tokens: list[tuple[str, str]] = []
        at = 0
        while at < len(text):
            if not (token := _TOKEN.match(text, at)):
                raise self._error(f"the character {text[at:].lstrip()[0]!r} is not allowed")
            kind = str(token.lastgroup)
            word = _SYNONYMS.get(token[kind], token[kind])
            self._tokens.append(("sign" if word in ("and", "or", "not") else kind, word))
            at = token.end()
        self._tokens = [("end", ""), *reversed(self._tokens)]

    def _error(self, cause: str) -> InputError:
        shown = self._text if len(self._text) <= 80 else self._text[:77] + "..."
        comma = f" {DECIMAL_COMMA}" if re.search(r"\d,\d", self._text) else ""
        return InputError(f"In {shown!r}, {cause}.{comma}")

    def _take(self, *signs: str) -> str | None:
        kind, word = self._tokens[-1]
        return self._tokens.pop()[1] if kind == "sign" and word in signs else None

    def _unexpected(self) -> InputError:
        kind, word = self._tokens[-1]
        if kind == "end":
            return self._error("the end comes too early; check the brackets")
        return self._error(
            f"{word!r} is unexpected" + ("" if kind == "sign" else "; write * for a product")
        )

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            raise self._unexpected()

    def whole(self) -> Tree:
        """Parse all of the text."""
        tree = self._logic()
        if self._tokens[-1][0] != "end":
            raise self._unexpected()
        return tree

    def _logic(self) -> Tree:
        alternatives = [[self._comparison()]]
        while word := self._take("and", "or"):
            if word == "or":
                alternatives.append([])
            alternatives[-1].append(self._comparison())
        return _balanced("or", [_balanced("and", terms) for terms in alternatives])

    def _comparison(self) -> Tree:
        negated = self._take("not")
        left, links = self._sum(), []
        while sign := self._take(*_COMPARISONS):
            links.append(Tree(sign, (left, left := self._sum())))
        tree = _balanced("and", links) if links else left
        return Tree("not", (tree,)) if negated else tree

    def _sum(self) -> Tree:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else Tree("negative", (self._product(),)))
        return _balanced("+", terms)

    def _product(self) -> Tree:
        factors: dict[str, list[Tree]] = {"*": [self._power()], "/": []}
        while sign := self._take("*", "/"):
            factors[sign].append(self._power())
        above = _balanced("*", factors["*"])
        return Tree("/", (above, _balanced("*", factors["/"]))) if factors["/"] else above

    def _power(self) -> Tree:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._error(
                f"the nesting is deeper than the limit of {MAX_DEPTH}; use parameters"
            )
        if sign := self._take("+", "-"):
            tree = self._power() if sign == "+" else Tree("negative", (self._power(),))
        else:
            tree, indices = self._atom(), 0
            while self._take("["):
                for index in self._items("]"):
                    tree = Tree("index", (tree, index))
                    if (indices := indices + 1) > 4:
                        raise self._error("there are too many indices")
            if self._take("**"):
                tree = Tree("**", (tree, self._power()))
        self._depth -= 1
        return tree

    def _atom(self) -> Tree:
        if self._take("("):
            tree = self._logic()
            self._expect(")")
            return tree
        if self._take("["):
            return Tree("list", self._items("]"))
        if self._tokens[-1][0] in ("sign", "end"):
            raise self._unexpected()
        kind, word = self._tokens.pop()
        if kind != "name":
            return Tree(kind, value=float(word) if kind == "number" else word[1:-1])
        if not self._take("("):
            return Tree("name", value=word)
        return Tree("call", () if self._take(")") else self._items(")"), word)

    def _items(self, closing: str) -> tuple[Tree, ...]:
        items = [self._logic()]
        while self._take(","):
            items.append(self._logic())
        self._expect(closing)
        return tuple(items)


def parse(source: Any) -> Tree:
    """Parse an expression, a list of them or a table of them by region; or wrap a number."""
    if isinstance(source, list):
        return Tree("list", tuple(map(parse, source)))
    if isinstance(source, dict):
        pairs = [(Tree("text", value=group), parse(item)) for group, item in source.items()]
        return Tree("regions", tuple(tree for pair in pairs for tree in pair))
    if not isinstance(source, str):
        # By way of text, a huge integer becomes infinite instead of raising.
        return Tree("number", value=float(str(source)))
    if len(source) > MAX_LENGTH:
        raise InputError(f"The expression has {len(source)} characters; the limit is {MAX_LENGTH}.")
    return _Parser(source.translate(_TYPOGRAPHY).strip()).whole()


def names_in(tree: Tree, functions: Container[str] = ()) -> set[str]:
    """Return the variables that a tree uses, and those of some functions that it calls."""
    own = tree.op == "name" or (tree.op == "call" and tree.value in functions)
    return set([str(tree.value)] * own).union(*(names_in(arg, functions) for arg in tree.args))
