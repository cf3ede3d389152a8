"""Medit's format, as text or binary."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.raw import (
    Limit,
    RawMesh,
    in_space,
    numbers_in,
    require_supported,
    sized,
    whole,
)
from fesplit.runtime.text import decode

# Their nodes come in VTK's order.
_CELLS = {
    "edges": ("interval", 2), "triangles": ("triangle", 3), "quadrilaterals": ("quadrilateral", 4),
    "tetrahedra": ("tetrahedron", 4), "hexahedra": ("hexahedron", 8), "hexaedra": ("hexahedron", 8),
    "prisms": ("prism", 6), "pentahedra": ("prism", 6), "pyramids": ("pyramid", 5),
    "edgesp2": ("interval", 3), "trianglesp2": ("triangle", 6),
    "quadrilateralsq2": ("quadrilateral", 9), "tetrahedrap2": ("tetrahedron", 10),
}  # fmt: skip
# Hints for remeshing, links to a geometry, and fields: these change no node, cell or group.
_HARMLESS = re.compile(
    r"meshversionformatted|required\w+|corners|ridges|normal\w+|tangent\w+|\w+ongeometric\w+"
    r"|subdomainfrom\w+|angleofcornerbound|boundingbox|(|i|d|ho)solat\w+|fault_\w+|periodic\w+"
    r"|parallel\w+|identifier|geometry|comments|time|iterations"
)
_CODES = {
    3: "dimension", 4: "vertices", 5: "edges", 6: "triangles", 7: "quadrilaterals",
    8: "tetrahedra", 9: "prisms", 10: "hexahedra", 24: "trianglesp2", 25: "edgesp2",
    27: "quadrilateralsq2", 30: "tetrahedrap2", 33: "HexahedraQ2", 46: "Polyhedra", 47: "Polygons",
    49: "pyramids", 54: "end",
}  # fmt: skip
_HARMLESS_CODES = {
    *range(11, 24), 26, 28, 29, 31, 32, *range(40, 46), 48, 50, 52, 53, *range(55, 86),
    *range(104, 125), *range(155, 191),
}  # fmt: skip

type _Sections = Iterator[tuple[str, np.ndarray]]
"""Each keyword with its table, whose last column holds the references."""


def _width(keyword: str, dimension: int) -> int:
    """Return the number of columns before the reference."""
    if keyword.lower() in _CELLS:
        return _CELLS[keyword.lower()][1]
    if keyword.lower() != "vertices":
        raise InputError(
            f"it is truncated, or its keyword {keyword} is not supported. Save it as .msh"
        )
    if dimension not in (2, 3):
        raise InputError("it lacks a Dimension of 2 or 3 before its Vertices")
    return dimension


def _text(data: bytes, limit: Limit) -> _Sections:
    text = re.sub(r'#.*|"[^"]*"', "", decode(data))
    if text.lstrip().startswith("MFEM"):
        raise InputError("it has MFEM's format, not Medit's. Save it as .vtk")
    text = re.sub(r"(?im)^\s*?(identifier|geometry)[ \t]*\n.*", "", text)
    _, *parts = re.split(r"(?<!\S)(?!nan\b|inf\b)([A-Za-z]\w*)", text)
    dimension = 0
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        name, place = keyword.lower(), f"section {keyword}"
        if name == "end":
            yield name, np.empty(0)
        elif name == "dimension":
            dimension = int(sized(numbers_in(body, place), 1, place)[0])
        elif not _HARMLESS.fullmatch(name):
            width, values = _width(keyword, dimension) + 1, numbers_in(body, place)
            count = int(whole(sized(values[:1], 1, place), place)[0])
            limit.require(count, keyword, 3 if name == "vertices" else 1)
            yield name, sized(values[1:], count * width, place).reshape(count, width)


def _binary(data: bytes, limit: Limit) -> _Sections:
    at, dimension = 4, 0

    def take(kind: str | list[tuple[str, str, int]], count: int = 1) -> np.ndarray:
        nonlocal at
        start, at = at, at + count * np.dtype(kind).itemsize
        if at > len(data):
            raise InputError("it is truncated, or has wrong counts. Export it again")
        return np.frombuffer(
            data, np.dtype(kind).newbyteorder("<" if data[0] else ">"), count, start
        )

    if (version := take("i4")[0]) not in (1, 2, 3, 4):
        raise InputError(f"its version {version} is none of 1 to 4. Save it as text")
    real, integer = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    while at < len(data):
        code = int(take("i4")[0])
        if (name := _CODES.get(code, f"number {code}")) == "end":
            yield name, np.empty(0)
            return
        following = int(take("i4" if version < 3 else "i8")[0])
        if name == "dimension":
            dimension = int(take("i4")[0])
        elif code in _HARMLESS_CODES:
            if following < at:
                raise InputError(f"its keyword {name} is damaged. Export it again")
            at = following
        else:
            width, count = _width(name, dimension), int(take(integer)[0])
            limit.require(count, name, 3 if name == "vertices" else 1)
            kind = real if name == "vertices" else integer
            rows = take([("values", kind, width), ("reference", integer, 1)], count)
            yield name, np.column_stack([rows["values"], rows["reference"]])


def read_medit(path: Path, limit: Limit) -> RawMesh:
    """Parse a .mesh or .meshb file. The references of the cells give the groups."""
    data = path.read_bytes()
    sections = list((_binary if data[:4] in (b"\1\0\0\0", b"\0\0\0\1") else _text)(data, limit))
    vertices = [table for name, table in sections if name == "vertices"]
    if len(vertices) != 1:
        raise InputError(
            f"it is truncated or no single Medit mesh: it has {len(vertices)} sections Vertices"
        )
    blocks = [(name, whole(table, name)) for name, table in sections if name in _CELLS]
    require_supported((*_CELLS[name], len(table)) for name, table in blocks)
    mesh = RawMesh(in_space(vertices[0][:, :-1]))
    for name, table in blocks:
        mesh.tag(mesh.add(_CELLS[name][0], table[:, :-1] - 1, "vtk"), table[:, -1], untagged=0)
    if np.ptp(vertices[0][:, -1]) and len({cells.dimension for cells in mesh.cells}) == 1:
        mesh.notes.append("the references of its vertices make no groups, and it lists no facets")
    # Many writers leave End out, but facets alone look like a file that was cut before its cells.
    if sections[-1][0] != "end" and all(c.dimension < vertices[0].shape[1] - 1 for c in mesh.cells):
        mesh.notes.append("it does not close with End, so it may be truncated")
    return mesh
