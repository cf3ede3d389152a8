"""Gmsh's formats 2.2 and 4.1, as text or binary, and its .geo scripts."""

import importlib.util
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from fesplit.core.errors import InputError
from fesplit.core.parallel import Indices
from fesplit.core.text import decode
from fesplit.io.meshes.raw import RawMesh, look_up, require_supported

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
_MESHER = """
import sys, gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(sys.argv[1])
if not len(gmsh.model.mesh.getElementTypes()):
    gmsh.model.mesh.generate(3)
gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
gmsh.write(sys.argv[2])
"""
type _Elements = list[tuple[int, Indices, list[Indices]]]
"""For each run of elements: their type, their node numbers, and arrays of physical tags."""


class _Cursor:
    """Reads the numbers of one section. `size` is the width of a size_t, or None for text."""

    def __init__(self, name: str, body: bytes, size: int | None) -> None:
        self._name, self._body, self._size, self._at = name, body, size, 0
        if size is None:
            try:
                self._numbers = np.fromstring(body, sep=" ")
            except ValueError:
                hint = ", such as one with a decimal comma" if re.search(rb"\d,\d", body) else ""
                raise InputError(
                    f"its section ${name} holds something that is no number{hint}"
                ) from None

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next values of the kind "int", "size" or "real"."""
        stored = np.dtype({"int": "<i4", "size": f"<u{self._size or 8}", "real": "<f8"}[kind])
        step, length = (
            (1, len(self._numbers)) if self._size is None else (stored.itemsize, len(self._body))
        )
        start, self._at = self._at, self._at + step * int(count)
        if not start <= self._at <= length:
            raise InputError(f"its section ${self._name} is truncated, or has wrong counts")
        values = (
            self._numbers[start : self._at]
            if self._size is None
            else np.frombuffer(self._body, stored, count, start)
        )
        return values if kind == "real" else values.astype(np.int64)

    def one(self, kind: str) -> int:
        """Return the next integer."""
        return int(self.take(kind, 1)[0])

    def rest(self) -> Indices:
        """Return all remaining values as ints."""
        left = (
            len(self._numbers) - self._at
            if self._size is None
            else (len(self._body) - self._at) // 4
        )
        return self.take("int", left)


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    at, opening = 0, re.compile(rb"\$(\w+)[ \t\r]*\n")
    while found := opening.search(data, at):
        name, end = found[1].decode(), data.find(b"$End" + found[1], found.end())
        if end < 0:
            whole = ", ".join(f"${key}" for key in sections) or "none"
            raise InputError(
                f"it is truncated within the section ${name}. Its whole sections: {whole}"
            )
        sections[name], at = data[found.end() : end], end + 4
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            present = ", ".join(f"${key}" for key in sections) or "none"
            raise InputError(
                f"it is truncated or no gmsh mesh: it lacks ${name}. Its sections: {present}"
            )
    return sections


def read_msh(path: Path) -> RawMesh:
    """Parse a .msh file."""
    data = path.read_bytes()
    if not re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:10_000]):
        data = decode(data).encode()
    sections = _sections(data)
    version, binary, size, *marker = sections["MeshFormat"].split(maxsplit=3)
    if version != b"4.1" and not version.startswith(b"2"):
        raise InputError(f"it has the gmsh format {version.decode()}. Save it as 4.1 or 2.2")
    if marker and not marker[0].startswith(b"\x01"):
        raise InputError("it is binary and big-endian. Save it as text")
    width = int(size) if binary == b"1" else None
    numbers, points, elements = (_version4 if version == b"4.1" else _version2)(sections, width)
    require_supported((*_TYPES[kind], len(nodes)) for kind, nodes, _ in elements)
    mesh = RawMesh(points)
    for line in decode(sections.get("PhysicalNames", b"")).splitlines():
        if named := re.match(r'\s*(\d)\s+(\d+)\s+"(.*)"', line):
            mesh.group(int(named[1]), int(named[2])).name = named[3] or None
    if elements:
        flat = look_up(numbers, np.concatenate([nodes.ravel() for _, nodes, _ in elements]))
        parts = np.split(flat, np.cumsum([nodes.size for _, nodes, _ in elements]))
        for (kind, nodes, physicals), part in zip(elements, parts, strict=False):
            cells = mesh.add(_TYPES[kind][0], part.reshape(nodes.shape), "gmsh")
            for tags in physicals:
                mesh.tag(cells, np.abs(tags), untagged=0)
    return mesh


def _width(kind: int) -> int:
    if kind not in _TYPES:
        raise InputError(f"the gmsh element type {kind} is not supported. Mesh with order 1 to 3")
    return _TYPES[kind][1]


def _version2(
    sections: dict[str, bytes], size: int | None
) -> tuple[Indices, np.ndarray, _Elements]:
    count, _, body = sections["Nodes"].lstrip().partition(b"\n")
    if size is None:
        table = _Cursor("Nodes", body, None).take("real", 4 * int(count)).reshape(-1, 4)
        numbers, points = table[:, 0].astype(np.int64), table[:, 1:]
    else:
        records = np.frombuffer(body, np.dtype([("number", "<i4"), ("x", "<f8", 3)]), int(count))
        numbers, points = records["number"].astype(np.int64), records["x"]
    count, _, body = sections["Elements"].lstrip().partition(b"\n")
    values = _Cursor("Elements", body, size).rest()
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    listed, at, left = values.tolist(), 0, int(count)
    while left > 0 and at + 3 < len(listed):
        # A line of text is (number, type, tag count); a binary run is (type, length, tag count).
        kind, run = (listed[at + 1], 1) if size is None else listed[at : at + 2]
        tags, header = listed[at + 2], 0 if size is None else 1
        stride = header + tags + _width(kind)
        if tags < 0 or not 0 < run <= len(listed):
            break
        starts[kind, tags].extend(range(at + 3 + header, at + 3 + header + run * stride, stride))
        at, left = at + 3 + run * stride, left - run
    if left or at != len(listed):
        raise InputError("its section $Elements is truncated, or has wrong counts")
    elements: _Elements = []
    for (kind, tags), where in starts.items():
        rows = values[np.add.outer(where, np.arange(tags + _width(kind)))]
        elements.append((kind, rows[:, tags:], [rows[:, 0]] if tags else []))
    return numbers, points, elements


def _physical_tags(sections: dict[str, bytes], size: int | None) -> dict[tuple[int, int], Indices]:
    tags = {}
    for name in ("Entities", "PartitionedEntities"):
        if name not in sections:
            continue
        cursor, partitioned = _Cursor(name, sections[name], size), name != "Entities"
        if partitioned:
            cursor.one("size")
            cursor.take("int", 2 * cursor.one("size"))
        for dimension, count in enumerate(cursor.take("size", 4)):
            for _ in range(count):
                entity, parent = cursor.one("int"), dimension
                if partitioned:
                    parent = cursor.take("int", 2)[0]
                    cursor.take("int", cursor.one("size"))
                cursor.take("real", 6 if dimension else 3)
                physicals = cursor.take("int", cursor.one("size"))
                # An interface between partitions repeats the tags of the entity that it cuts.
                tags[dimension, entity] = physicals if parent == dimension else physicals[:0]
                if dimension:
                    cursor.take("int", cursor.one("size"))
    return tags


def _version4(
    sections: dict[str, bytes], size: int | None
) -> tuple[Indices, np.ndarray, _Elements]:
    physical = _physical_tags(sections, size)
    cursor = _Cursor("Nodes", sections["Nodes"], size)
    numbers: list[Indices] = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(cursor.take("size", 4)[0]):
        (dimension, _, parametric), count = cursor.take("int", 3), cursor.one("size")
        numbers.append(cursor.take("size", count))
        width = 3 + dimension * parametric
        points.append(cursor.take("real", count * width).reshape(count, width)[:, :3])
    cursor, elements = _Cursor("Elements", sections["Elements"], size), []
    for _ in range(cursor.take("size", 4)[0]):
        (dimension, entity, kind), count = cursor.take("int", 3).tolist(), cursor.one("size")
        nodes = cursor.take("size", count * (1 + _width(kind))).reshape(count, 1 + _width(kind))[
            :, 1:
        ]
        elements.append(
            (kind, nodes, [np.full(count, tag) for tag in physical.get((dimension, entity), ())])
        )
    return np.concatenate(numbers), np.concatenate(points), elements


def read_geo(path: Path) -> RawMesh:
    """Mesh a .geo script with gmsh, in a process of its own, so that a crash is only an error."""
    advice = "or mesh the script elsewhere and give the .msh file"
    if importlib.util.find_spec("gmsh") is None:
        raise InputError(
            f"a .geo script needs the gmsh package. Install the extra `gmsh`, {advice}"
        )
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "mesh.msh")
        run = subprocess.run(
            [sys.executable, "-c", _MESHER, path, target],
            capture_output=True,
            text=True,
            errors="replace",
        )
        if run.returncode:
            reason = (run.stderr.strip().splitlines() or [f"status {run.returncode}"])[-1]
            remedy = (
                "Install gmsh's GL and X libraries" if ".so" in reason else "Correct the script"
            )
            raise InputError(f"gmsh failed ({reason}). {remedy}, {advice}")
        return read_msh(target)
