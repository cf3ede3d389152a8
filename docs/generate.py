"""Write the reference pages from the docstrings, the schema and the command line's parser."""

import argparse
import inspect
import json
import re
from pathlib import Path
from typing import get_args

from pydantic_core import PydanticUndefined

import fesplit
from fesplit.cases import schema
from fesplit.cli.main import build_parser

GROUPS = {
    "Stating a problem": "Problem PointSource lumped_unknown submesh interface integral "
    "stabilisation indicator table floor noise",
    "Constraints": "Dirichlet Subset Slip Integral Divergence Weak Coupling Periodic Bounds",
    "Meshes": "read_mesh Domain Region",
    "Initial values": "project extend restore",
    "Running": "solve steps Monitor fit convergence",
    "Results": "State Result Statistics Convergence",
    "Errors": "FesplitError InputError SolveError FesplitWarning",
}
COLUMNS = {
    "Args": "argument",
    "Keyword Args": "option",
    "Attributes": "attribute",
    "Raises": "raises",
}


def table(heading, rows):
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(f"| {' | '.join(x.replace('|', r'\|') for x in line)} |" for line in lines)


def markdown(item):
    """Turn the sections of a docstring in Google's style into tables."""

    def section(match):
        if match[1] == "Returns":
            return f"It returns {(text := ' '.join(match[2].split()))[0].lower()}{text[1:]}"
        entries = re.findall(r"(?m)^    (\S+): (.*(?:\n {8}.*)*)", match[2])
        rows = [[f"`{name}`", " ".join(text.split())] for name, text in entries]
        return table([COLUMNS[match[1]], "meaning"], rows)

    return re.sub(r"(?m)^([A-Z][\w ]+):((?:\n    .*)+)", section, inspect.getdoc(item))


def call(name, item):
    """Return how a function or a class is called, without the types."""
    parts = []
    for x in inspect.signature(item).parameters.values():
        if x.kind is x.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = "MPI.COMM_WORLD" if x.name == "comm" else repr(x.default)
        stars = {x.VAR_KEYWORD: "**", x.VAR_POSITIONAL: "*"}.get(x.kind, "")
        parts.append(stars + x.name + ("" if x.default is x.empty else f"={default}"))
    return f"`{name}({', '.join(x for x in parts if x != 'self')})`"


def described(name, item, group):
    yield f"### {name}"
    if group not in ("Results", "Errors") and name != "Monitor":
        yield call(name, item)
    yield markdown(item)
    for key, member in vars(item).items() if inspect.isclass(item) else ():
        if isinstance(member, property):
            yield f"`{name}.{key}`: {markdown(member)}"
        elif key[0] != "_" and inspect.isroutine(method := getattr(item, key)):
            yield f"{call(f'{name}.{key}', method)}: {markdown(method)}"


def interface():
    yield "# Python reference"
    yield (
        "These names are the whole public interface, and keep working in later releases. A "
        "*collective* call is one that all ranks must make alike. [Python in brief](python.md) "
        "shows how the parts fit together."
    )
    for group, names in GROUPS.items():
        yield f"## {group}"
        for name in names.split():
            yield from described(name, getattr(fesplit, name), group)


def within(annotation):
    """Yield a type, and all that it is made of."""
    yield annotation
    for part in get_args(annotation):
        yield from within(part)


def key_row(name, key):
    choices = [f'`"{x}"`' for x in within(key.annotation) if isinstance(x, str)]
    silent = key.default in (None, PydanticUndefined, {}, [])
    default = "required" if key.is_required() else "" if silent else f"`{json.dumps(key.default)}`"
    listed = f" One of {', '.join(choices)}." * bool(choices)
    return [f"`{key.alias or name}`", default, f"{key.description}.{listed}"]


def keys():
    yield "# Keys and commands"
    yield "[Case files](case-files.md) explains the equation and the expressions in these keys."
    plain, tables = [], []
    for name, key in schema.CaseFile.model_fields.items():
        kinds = [x for x in within(key.annotation) if isinstance(x, type(schema.Table))]
        if not kinds:
            plain.append(key_row(name, key))
            continue
        named = getattr(key.annotation, "__origin__", None) is dict
        rows = [key_row(*item) for item in kinds[0].model_fields.items()]
        tables += [f"## `[{name}{'.NAME' * named}]`", inspect.getdoc(kinds[0])]
        tables.append(table(["key", "default", "meaning"], rows))
    yield from (table(["key or table", "default", "meaning"], plain), *tables, "## Commands")
    parser = build_parser()
    yield parser.epilog
    (commands,) = (x for x in parser._actions if isinstance(x, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield f"### fesplit {name}"
        yield f"{command.description[0].upper()}{command.description[1:]}. {command.epilog}".strip()
        rows = [
            [f"`{' '.join([*x.option_strings, x.metavar or '']).strip()}`", x.help]
            for x in command._actions[1:]
        ]
        yield from [table(["argument", "meaning"], rows)] * bool(rows)


def pages():
    """Return the text of each generated page."""
    mark = "<!-- `make docs` writes this page from the source code. -->"
    texts = {"api.md": interface(), "keys.md": keys()}
    return {Path(__file__).with_name(k): "\n\n".join([*x, mark]) + "\n" for k, x in texts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
