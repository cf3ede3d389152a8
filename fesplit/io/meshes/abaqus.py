"""Abaqus input files with one part."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fesplit.core.errors import InputError
from fesplit.core.text import decode
from fesplit.io.meshes.raw import Cells, Group, RawMesh, look_up, require_supported

_LINES = re.compile(r"T[23]D|B[23]\d|DC1D|R2D")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 5: "pyramid"}


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], list[str]]]:
    """Yield each keyword with its parameters and its lines of data."""
    for card in re.split(
        r"^\*", re.sub(r"^\*\*.*", "", text, flags=re.MULTILINE), flags=re.MULTILINE
    )[1:]:
        head, *lines = card.split("\n")
        keyword, *items = head.split(",")
        pairs = (item.partition("=") for item in items)
        parameters = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
        yield keyword.strip().lower(), parameters, [line.strip() for line in lines if line.strip()]


def _items(line: str) -> list[str]:
    return [item.strip() for item in line.split(",") if item.strip()]


def _shape(kind: str, width: int) -> str:
    if _LINES.match(kind):
        return "interval"
    if re.match(r"[A-Z]*C3D", kind):
        return _SOLIDS.get(width, "prism")
    return {
        3: "triangle",
        6: "triangle",
        4: "quadrilateral",
        8: "quadrilateral",
        9: "quadrilateral",
    }.get(width, kind)


def _members(
    parameters: dict[str, str], lines: list[str], known: dict[str, list[int]]
) -> list[int]:
    members: list[int] = []
    for items in map(_items, lines):
        if "generate" in parameters:
            first, last, step = map(int, [*items, "1"][:3])
            members += range(first, min(last, first + 10**8) + 1, step)
        else:
            members += [
                n
                for item in items
                for n in ([int(item)] if item.isdigit() else known[item.strip('"')])
            ]
    return members


def read_inp(path: Path) -> RawMesh:
    """Parse an .inp file. Element sets become groups of cells, and node sets groups of facets."""
    text = decode(path.read_bytes())
    nodes, blocks, shift, opened = [], [], np.zeros(3), []
    sets: dict[str, dict[str, list[int]]] = {"nset": {}, "elset": {}}
    for keyword, parameters, lines in _cards(text):
        members = []
        if keyword in ("part", "assembly", "instance", "end part", "end assembly", "end instance"):
            opened.append(keyword)
        if keyword == "include" or "input" in parameters or opened.count("instance") > 1:
            raise InputError(
                "it has several instances or includes other files. Export one part in one file"
            )
        if keyword == "instance" and lines:
            if len(lines) > 1:
                raise InputError("its instance is rotated. Export it without parts and assemblies")
            shift[: len(_items(lines[0]))] = [float(item) for item in _items(lines[0])]
        elif keyword == "node":
            rows = [[float(item) for item in [*_items(line), "0", "0"][:4]] for line in lines]
            nodes += rows
            members = [int(row[0]) for row in rows]
        elif keyword == "element" and lines:
            # A full line that ends with a comma goes on in the next one.
            records = re.sub(
                r"^((?:[^,\n]*,){8,})\n(?=[^,\n]*(?:,[^,\n]*){0,7}$)",
                r"\1",
                "\n".join(lines),
                flags=re.MULTILINE,
            )
            table = [[int(item) for item in _items(line)] for line in records.split("\n")]
            if len({len(row) for row in table}) > 1:
                raise InputError("it is truncated, or its elements of one type differ in length")
            blocks.append((_shape(parameters["type"].upper(), len(table[0]) - 1), np.array(table)))
            members = [row[0] for row in table]
        elif keyword in sets:
            members = _members(parameters, lines, sets[keyword])
        kind = {"node": "nset", "element": "elset"}.get(keyword, keyword)
        if kind in sets and kind in parameters:
            sets[kind].setdefault(parameters[kind], []).extend(members)
    if 2 * sum(keyword.startswith("end") for keyword in opened) != len(opened):
        raise InputError("it is truncated: a *Part or *Assembly has no end")
    points = np.array(nodes).reshape(-1, 4)
    if len(np.unique(points[:, 0])) < len(points):
        raise InputError("it repeats node numbers, as several parts do. Export one part")
    return _assemble(points, shift, blocks, sets)


def _assemble(
    nodes: np.ndarray,
    shift: np.ndarray,
    blocks: list[tuple[str, np.ndarray]],
    sets: dict[str, dict[str, list[int]]],
) -> RawMesh:
    require_supported((shape, table.shape[1] - 1, len(table)) for shape, table in blocks)
    numbers, mesh = nodes[:, 0].astype(np.int64), RawMesh(nodes[:, 1:] + shift)
    for shape, table in blocks:
        rows = look_up(numbers, table[:, 1:])
        mesh.add(
            shape, rows[:, [0, 2, 1]] if (shape, rows.shape[1]) == ("interval", 3) else rows, "vtk"
        )
    for name, members in sets["elset"].items():
        groups: dict[int, Group] = {}
        for cells, (_, table) in zip(mesh.cells, blocks, strict=True):
            if (chosen := np.isin(table[:, 0], members)).any():
                group = groups.setdefault(cells.dimension, Group(name, None, cells.dimension))
                group.members.append(Cells(cells.shape, cells.nodes[chosen]))
        mesh.groups += groups.values()
    for name, members in sets["nset"].items():
        points = look_up(numbers, np.array(members, dtype=np.int64))
        mesh.groups.append(Group(name, None, None, [Cells("point", points[:, None])]))
    return mesh
