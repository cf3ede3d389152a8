"""Gmsh's formats 2, 4.0 and 4.1, as text or binary."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.raw import (
    SHAPES,
    Limit,
    RawMesh,
    look_up,
    numbers_in,
    require_supported,
    whole,
)
from fesplit.runtime.parallel import Array, Indices
from fesplit.runtime.text import decode

# For each shape, gmsh's element types with their numbers of nodes.
_TYPES = {
    number: (shape, count)
    for shape, types in {
        "point": {15: 1},
        "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
        "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 25: 21},
        "quadrilateral": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 37: 25, 38: 36},
        "tetrahedron": {4: 4, 11: 10, 137: 16, 29: 20, 30: 35, 31: 56},
        "hexahedron": {5: 8, 17: 20, 12: 27, 99: 32, 92: 64, 93: 125},
        "prism": {6: 6, 18: 15, 13: 18, 90: 40},
        "pyramid": {7: 5, 19: 13, 14: 14, 118: 30},
    }.items()
    for number, count in types.items()
}

type _Nodes = list[tuple[Indices, Array]]
type _Elements = list[tuple[int, Indices, list[Indices]]]
"""For each run of elements: their type, their node numbers, and arrays of physical tags."""


@dataclass(frozen=True)
class _Dialect:
    """The version, the width of a size_t (None for text), and the order of bytes."""

    version: float
    size: int | None
    order: str


class _Cursor:
    """Reads the numbers of one section."""

    def __init__(self, name: str, body: bytes, dialect: _Dialect) -> None:
        self.text, self._place = dialect.size is None, f"section ${name}"
        self._body, self._at = body, 0
        kinds = {"int": "i4", "size": f"u{dialect.size or 8}", "real": "f8"}
        self._types = {kind: np.dtype(dialect.order + code) for kind, code in kinds.items()}
        if self.text:
            self._numbers = numbers_in(body, self._place)
        self._length = len(self._numbers) if self.text else len(body)

    def damaged(self) -> InputError:
        """Return the error for counts that do not fit the content."""
        return InputError(f"its {self._place} is truncated, or has wrong counts")

    def rows(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Return records, as an array for each (kind, width); kinds are "int", "size", "real"."""
        steps = [int(n) * (1 if self.text else self._types[kind].itemsize) for kind, n in columns]
        start, self._at = self._at, self._at + int(count) * sum(steps)
        if min(count, *steps) < 0 or self._at > self._length:
            raise self.damaged()
        source = self._numbers if self.text else np.frombuffer(self._body, np.uint8)
        table, arrays = source[start : self._at].reshape(count, sum(steps)), []
        for (kind, _), step in zip(columns, steps, strict=True):
            part, table = table[:, :step], table[:, step:]
            part = part if self.text else np.ascontiguousarray(part).view(self._types[kind])
            arrays.append(part.astype(float) if kind == "real" else whole(part, self._place))
        return arrays

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next values of one kind."""
        return self.rows(count, (kind, 1))[0].ravel()

    def one(self, kind: str) -> int:
        """Return the next integer."""
        return int(self.take(kind, 1)[0])

    def rest(self) -> Indices:
        """Return all remaining values as ints."""
        return self.take("int", (self._length - self._at) // (1 if self.text else 4))

    def finish(self) -> None:
        """Refuse content that the counts did not cover."""
        if self._at < self._length if self.text else self._body[self._at :].strip():
            raise self.damaged()


def _sections(data: bytes) -> dict[str, list[bytes]]:
    """Return the bodies of each section, which a file may repeat."""
    sections: dict[str, list[bytes]] = {}
    at, opening = 0, re.compile(rb"\$(\w+)[ \t\r]*\n")
    while found := opening.search(data, at):
        name, end = found[1].decode(), data.find(b"$End" + found[1], found.end())
        if end < 0:
            present = ", ".join(f"${key}" for key in sections) or "none"
            raise InputError(
                f"it is truncated within the section ${name}. Its whole sections: {present}"
            )
        sections.setdefault(name, []).append(data[found.end() : end])
        at = end + 4
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections and f"Parametric{name}" not in sections:
            present = ", ".join(f"${key}" for key in sections) or "none"
            raise InputError(
                f"it is truncated or no gmsh mesh: it lacks ${name}. Its sections: {present}"
            )
    return defaultdict(list, sections)


def _dialect(header: bytes) -> _Dialect:
    version, binary, size, *marker = header.split(maxsplit=3)
    if float(version) not in (2, 2.1, 2.2, 4, 4.1):
        raise InputError(f"it has the gmsh format {version.decode()}. Save it as 4.1 or 2.2")
    order = ">" if marker and not marker[0].startswith(b"\x01") else "<"
    return _Dialect(float(version), int(size) if binary == b"1" else None, order)


def read_msh(path: Path, limit: Limit) -> RawMesh:
    """Parse a .msh file."""
    data = path.read_bytes()
    if not re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:10_000]):
        data = decode(data).encode()
    sections = _sections(data)
    dialect, *others = set(map(_dialect, sections["MeshFormat"]))
    if others:
        raise InputError("its sections $MeshFormat disagree. Merge its parts in gmsh")
    nodes: _Nodes = [(np.empty(0, np.int64), np.empty((0, 3)))]
    elements: _Elements = []
    physical = _physical_tags(sections, dialect) if dialect.version >= 4 else {}
    for name in ("Nodes", "ParametricNodes"):
        for body in sections[name]:
            nodes += (_nodes4 if dialect.version >= 4 else _nodes2)(name, body, dialect, limit)
    for body in sections["Elements"]:
        if dialect.version >= 4:
            elements += _elements4(body, dialect, limit, physical)
        else:
            elements += _elements2(body, dialect, limit)
    require_supported((*_TYPES[kind], len(rows)) for kind, rows, _ in elements)
    numbers, points = (np.concatenate(column) for column in zip(*nodes, strict=True))
    if (clash := (np.abs(points[look_up(numbers, numbers)] - points) > 0).any(axis=1)).any():
        raise InputError(f"it has two different nodes {numbers[clash][0]}. Renumber them in gmsh")
    mesh = RawMesh(points)
    names = [line for body in sections["PhysicalNames"] for line in _names(body)]
    for dimension, tag, name in names:
        if dimension is not None:
            mesh.group(dimension, tag).name = name or None
    if elements:
        flat = look_up(numbers, np.concatenate([rows.ravel() for _, rows, _ in elements]))
        parts = np.split(flat, np.cumsum([rows.size for _, rows, _ in elements]))
        for (kind, rows, physicals), part in zip(elements, parts, strict=False):
            cells = mesh.add(_TYPES[kind][0], part.reshape(rows.shape), "gmsh")
            for tags in physicals:
                mesh.tag(cells, np.abs(tags), untagged=0)
    # Format 2.0 names a tag in all dimensions at once.
    everywhere = {tag: name for dimension, tag, name in names if dimension is None}
    for group in mesh.groups:
        group.name = group.name or everywhere.get(group.tag or 0)
    top = max((cells.dimension for cells in mesh.cells if len(cells.nodes)), default=0)
    if mesh.groups and any(dimension > top for dimension, _ in physical):
        kind_above = "surface" if top < 2 else "volume"
        mesh.notes.append(
            f"its geometry has a {kind_above}, but its cells have the dimension {top}. If that "
            f"is not meant, put the {kind_above} into a physical group and mesh it"
        )
    return mesh


def _names(body: bytes) -> list[tuple[int | None, int, str]]:
    names = []
    for line in filter(str.strip, decode(body).strip().split("\n")[1:]):
        if not (found := re.fullmatch(r'\s*(?:([0-3])\s+)?-?(\d+)\s+"?(.*?)"?\s*', line)):
            raise InputError(f"its section $PhysicalNames has the damaged line {line[:80]!r}")
        names.append((int(found[1]) if found[1] else None, int(found[2]), found[3]))
    return names


def _width(kind: int) -> int:
    # DOLFINx knows gmsh's order of nodes up to cubic cells.
    if kind not in _TYPES:
        raise InputError(f"the gmsh element type {kind} is not supported. Mesh with order 1 to 3")
    shape, count = _TYPES[kind]
    if shape in SHAPES and count in SHAPES[shape][1][3:]:
        raise InputError(
            f"the cell type {shape} with {count} nodes is not supported. Mesh with order 1 to 3"
        )
    return count


def _nodes2(name: str, body: bytes, dialect: _Dialect, limit: Limit) -> _Nodes:
    head, _, body = body.lstrip().partition(b"\n")
    count, cursor, nodes = int(head), _Cursor(name, body, dialect), []
    limit.require(count, "nodes", 3)
    if name == "Nodes":
        numbers, points = cursor.rows(count, ("int", 1), ("real", 3))
        nodes.append((numbers.ravel(), points))
    else:
        for _ in range(count):
            number, point, entity = cursor.rows(1, ("int", 1), ("real", 3), ("int", 2))
            # Only nodes on curves and surfaces have parameters.
            cursor.take("real", entity[0, 0] % 3)
            nodes.append((number.ravel(), point))
    cursor.finish()
    return nodes


def _elements2(body: bytes, dialect: _Dialect, limit: Limit) -> _Elements:
    head, _, body = body.lstrip().partition(b"\n")
    limit.require(left := int(head), "elements", 2)
    cursor = _Cursor("Elements", body, dialect)
    values = cursor.rest()
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    listed, at = values.tolist(), 0
    while left > 0 and at + 3 < len(listed):
        # A line of text is (number, type, tag count); a binary run is (type, length, tag count).
        kind, run = (listed[at + 1], 1) if cursor.text else listed[at : at + 2]
        tags, header = listed[at + 2], 0 if cursor.text else 1
        stride = header + tags + _width(kind)
        if tags < 0 or not 0 < run <= len(listed):
            break
        starts[kind, tags].extend(range(at + 3 + header, at + 3 + header + run * stride, stride))
        at, left = at + 3 + run * stride, left - run
    if left or at != len(listed):
        raise cursor.damaged()
    elements: _Elements = []
    for (kind, tags), where in starts.items():
        rows = values[np.add.outer(where, np.arange(tags + _width(kind)))]
        elements.append((kind, rows[:, tags:], [rows[:, 0]] if tags else []))
    return elements


def _physical_tags(
    sections: dict[str, list[bytes]], dialect: _Dialect
) -> dict[tuple[int, int], list[int]]:
    tags: dict[tuple[int, int], list[int]] = {}
    bodies = [(key, body) for key in ("Entities", "PartitionedEntities") for body in sections[key]]
    for name, body in bodies:
        cursor, partitioned = _Cursor(name, body, dialect), name != "Entities"
        if partitioned:
            if dialect.version == 4:
                raise InputError("it is partitioned in the gmsh format 4.0. Save it as 4.1")
            cursor.one("size")
            cursor.take("int", 2 * cursor.one("size"))
        for dimension, count in enumerate(cursor.take("size", 4)):
            for _ in range(count):
                entity, parent = cursor.one("int"), dimension
                if partitioned:
                    parent = cursor.take("int", 2)[0]
                    cursor.take("int", cursor.one("size"))
                cursor.take("real", 6 if dimension or dialect.version == 4 else 3)
                physicals = cursor.take("int", cursor.one("size")).tolist()
                # An interface between partitions repeats the tags of the entity that it cuts.
                own = tags.setdefault((dimension, entity), [])
                own += physicals if parent == dimension else []
                if dimension:
                    cursor.take("int", cursor.one("size"))
        cursor.finish()
    return tags


def _block(cursor: _Cursor, dialect: _Dialect) -> tuple[int, int, int, int]:
    """Return the dimension, entity, kind and length of the next block of nodes or elements."""
    first, second, kind = cursor.take("int", 3).tolist()
    dimension, entity = (second, first) if dialect.version == 4 else (first, second)
    return dimension, entity, kind, cursor.one("size")


def _nodes4(name: str, body: bytes, dialect: _Dialect, limit: Limit) -> _Nodes:
    cursor, nodes = _Cursor(name, body, dialect), []
    blocks, total, *_ = cursor.take("size", 2 if dialect.version == 4 else 4).tolist()
    limit.require(total, "nodes", 3)
    for _ in range(blocks):
        dimension, _, parametric, count = _block(cursor, dialect)
        width = 3 + dimension * parametric
        if dialect.version == 4:
            numbers, points = cursor.rows(count, ("int", 1), ("real", width))
        else:
            numbers, points = cursor.take("size", count), cursor.rows(count, ("real", width))[0]
        nodes.append((numbers.ravel(), points[:, :3]))
    cursor.finish()
    return nodes


def _elements4(
    body: bytes, dialect: _Dialect, limit: Limit, physical: dict[tuple[int, int], list[int]]
) -> _Elements:
    cursor, elements = _Cursor("Elements", body, dialect), []
    blocks, total, *_ = cursor.take("size", 2 if dialect.version == 4 else 4).tolist()
    limit.require(total, "elements", 2)
    integer = "int" if dialect.version == 4 else "size"
    for _ in range(blocks):
        dimension, entity, kind, count = _block(cursor, dialect)
        rows = cursor.rows(count, (integer, 1 + _width(kind)))[0][:, 1:]
        tags = [np.full(count, tag) for tag in physical.get((dimension, entity), ())]
        elements.append((kind, rows, tags))
    cursor.finish()
    return elements
