"""The content of a mesh file, as the parsers deliver it."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import basix
import dolfinx
import numpy as np

from fesplit.errors import InputError
from fesplit.runtime.parallel import Array, Indices

_ORDERS = range(1, 7)
# For each shape: its dimension, and its numbers of nodes at each order.
SHAPES = {
    "point": (0, [1]),
    "interval": (1, [k + 1 for k in _ORDERS]),
    "triangle": (2, [math.comb(k + 2, 2) for k in _ORDERS]),
    "quadrilateral": (2, [(k + 1) ** 2 for k in _ORDERS]),
    "tetrahedron": (3, [math.comb(k + 3, 3) for k in _ORDERS]),
    "hexahedron": (3, [(k + 1) ** 3 for k in _ORDERS]),
}
# Quadratic cells that have no nodes inside their faces.
_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}
_MOST_TAGS = 10_000
# An array with more different values numbers the cells, and does not group them.
MOST_TAG_VALUES = 1000


@dataclass(frozen=True)
class Limit:
    """The sizes that a file may claim. All follow from the most cells that the ranks may hold."""

    cells: int

    def require(self, count: int, things: str = "cells", per_cell: int = 1) -> None:
        """Refuse a count before memory is taken for it."""
        if count < 0:
            raise InputError(f"it is damaged: it claims {count} {things}. Export it again")
        if count > per_cell * self.cells:
            raise InputError(
                f"it asks for {count} {things}, past the limit of {per_cell * self.cells}. "
                "Take a coarser mesh or more ranks"
            )

    def require_values(self, count: int) -> None:
        """Refuse an array that is longer than the cells of the largest mesh of hexahedra."""
        self.require(count, "values in one array", 9)


@dataclass
class Cells:
    """Cells of one kind: a row of point numbers for each, in DOLFINx's order."""

    shape: str
    nodes: Indices

    @property
    def dimension(self) -> int:
        """The dimension of the shape."""
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> Indices:
        """The corner points of each cell."""
        return self.nodes[:, : SHAPES[self.shape][1][0]]

    @property
    def order(self) -> int:
        """The degree of the geometry."""
        return SHAPES[self.shape][1].index(self.nodes.shape[1]) + 1


@dataclass
class Group:
    """A named or numbered set of cells. With the dimension None, it is a set of points."""

    name: str | None
    tag: int | None
    dimension: int | None
    members: list[Cells] = field(default_factory=list)


@dataclass
class RawMesh:
    """Points of shape (n, 3), cells of any dimension, and groups.

    Attributes:
        notes: What the parser changed or left out, for the user.
        pieces: For each point, its piece, in formats whose pieces cannot share points.
    """

    points: Array
    cells: list[Cells] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    pieces: Indices | None = None

    def group(self, dimension: int, tag: int) -> Group:
        """Return the group with a number, adding it if it is new."""
        for group in self.groups:
            if (group.dimension, group.tag) == (dimension, tag):
                return group
        self.groups.append(Group(None, tag, dimension))
        return self.groups[-1]

    def tag(self, cells: Cells, tags: np.ndarray, untagged: int | None = None) -> None:
        """Put each cell into the group of its number."""
        values = np.unique(tags)
        if len(values) > _MOST_TAGS:
            raise InputError(
                f"its cells have {len(values)} different tags; the limit is {_MOST_TAGS}"
            )
        for value in values[values != untagged]:
            self.group(cells.dimension, int(value)).members.append(
                Cells(cells.shape, cells.nodes[tags == value])
            )

    def add(self, shape: str, nodes: Indices, convention: str) -> Cells:
        """Add cells whose nodes are in the order of "gmsh" or "vtk"."""
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(self.points):
            raise InputError("a cell refers to a node that the file lacks")
        if (shape, nodes.shape[1]) in _SERENDIPITY:
            nodes = self._completed(shape, nodes, convention)
        elif SHAPES[shape][0] > 1:
            nodes = nodes[:, _permutation(shape, nodes.shape[1], convention)]
        self.cells.append(Cells(shape, nodes.astype(np.int64)))
        return self.cells[-1]

    def _completed(self, shape: str, nodes: Indices, convention: str) -> Indices:
        """Add the centres that make a full quadratic cell the same as a serendipity one."""
        reference, given = lattice(shape, 2) - 1, nodes.shape[1]
        nodes = nodes[:, _permutation(shape, len(reference), convention)[:given]]
        outer, inner = reference[:given], reference[given:]
        # The serendipity basis on [-1, 1]^d, at the missing nodes.
        products = inner[:, None] * outer
        weights = np.where(outer == 0, 1 - inner[:, None] ** 2, (1 + products) / 2).prod(axis=2)
        weights *= np.where(outer.all(axis=1), products.sum(axis=2) + 1 - outer.shape[1], 1)
        centres = (weights @ self.points[nodes]).reshape(-1, 3)
        added = len(self.points) + np.arange(len(centres)).reshape(-1, len(inner))
        self.points = np.vstack([self.points, centres])
        return np.hstack([nodes, added])


@cache
def lattice(shape: str, order: int) -> Indices:
    """Return the reference nodes of a cell in DOLFINx's order, times `order`."""
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], order, basix.LagrangeVariant.equispaced
    )
    return np.rint(order * element.points).astype(int)


@cache
def _permutation(shape: str, count: int, convention: str) -> Indices:
    if (shape, count, convention) == ("hexahedron", 64, "gmsh"):
        position = {tuple(node): k for k, node in enumerate(_gmsh_cubic_hexahedron())}
        return np.array([position[tuple(node)] for node in lattice(shape, 3)])
    permutation = dolfinx.cpp.io.perm_gmsh if convention == "gmsh" else dolfinx.cpp.io.perm_vtk
    return np.array(permutation(dolfinx.mesh.to_type(shape), count))


def _gmsh_cubic_hexahedron() -> list[Indices]:
    """List gmsh's nodes on the lattice 0..3: corners, edges, faces, inside. DOLFINx lacks this."""
    corners = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    edges = ("01", "03", "04", "12", "15", "23", "26", "37", "45", "47", "56", "67")
    faces = ("0321", "0154", "0473", "1265", "2376", "4567")
    nodes = list(3 * corners)
    for entity in (*edges, *faces, "01234567"):
        ends = corners[[int(digit) for digit in entity]]
        nodes += list(ends + np.rint(2 * ends.mean(axis=0)).astype(int))
    return nodes


def require_supported(kinds: Iterable[tuple[str, int, int]]) -> None:
    """Refuse cells that fesplit cannot use, given (shape, nodes for each, count) of all."""
    kinds = list(kinds)
    allowed = {(shape, n) for shape, (_, counts) in SHAPES.items() for n in counts} | _SERENDIPITY
    if bad := [(shape, n) for shape, n, _ in kinds if (shape, n) not in allowed]:
        counts: dict[str, int] = {}
        for shape, n, count in kinds:
            counts[f"{shape} ({n} nodes)"] = counts.get(f"{shape} ({n} nodes)", 0) + count
        present = ", ".join(f"{count} × {kind}" for kind, count in counts.items())
        raise InputError(
            f"the cell type {bad[0][0]} with {bad[0][1]} nodes is not supported. The file has "
            f"{present}. Mesh with lines, triangles, quadrilaterals, tetrahedra or hexahedra of "
            "a low order"
        )


def look_up(numbers: Indices, wanted: Indices) -> Indices:
    """Return the position of each wanted node number; files may number with gaps."""
    if wanted.size and not numbers.size:
        raise InputError("it has cells but no nodes, so it is truncated. Export it again")
    order = np.argsort(numbers, kind="stable")
    found = order[np.minimum(np.searchsorted(numbers[order], wanted), len(numbers) - 1)]
    if (missing := wanted[numbers[found] != wanted]).size:
        raise InputError(
            f"it refers to the number {missing[0]}, but defines no such node or element"
        )
    return found


def in_space(points: Array) -> Array:
    """Pad coordinates to three columns."""
    return np.pad(np.asarray(points, dtype=float), ((0, 0), (0, 3 - points.shape[1])))


def numbers_in(text: str | bytes, place: str) -> Array:
    """Return the numbers that white space separates. `place` names the text for the user."""
    data = text.encode() if isinstance(text, str) else text
    data = data.replace("\xa0".encode(), b" ").strip()
    if b"D" in data or b"d" in data:
        data = re.sub(rb"(?<=[\d.])[dD](?=[-+\d])", b"e", data)
    try:
        return np.fromstring(data, sep=" ")
    except ValueError:
        hint = ", such as one with a decimal comma" if re.search(rb"\d,\d", data) else ""
        raise InputError(
            f"its {place} is truncated, or holds something that is no number{hint}"
        ) from None


def whole(values: np.ndarray, place: str) -> Indices:
    """Return integers, and refuse values that would have to be rounded."""
    if values.dtype.kind == "f" and not (fit := _is_whole(values)).all():
        raise InputError(f"its {place} has {values[~fit][0]} where a whole number belongs")
    return values.astype(np.int64)


def _is_whole(values: Array) -> np.ndarray:
    return (np.abs(values) <= 2**53) & (values == np.rint(values))


def sized(values: np.ndarray, count: int, place: str) -> np.ndarray:
    """Return values after checking that they are as many as their header says."""
    if values.size != count:
        raise InputError(
            f"its {place} is truncated or has a wrong count: {values.size} values in place of "
            f"{count}. Export it again"
        )
    return values


def companion(folder: Path, name: str) -> Path:
    """Return a file that a mesh file names."""
    path = folder / name.strip().replace("\\", "/")
    if not path.is_file():
        raise InputError(f"its data file {path} is missing. Keep the files together")
    return path


def tag_array(arrays: dict[str, np.ndarray], notes: list[str]) -> str | None:
    """Return the name of the array over the cells that holds their tags.

    That is the first one of integers, or else the first whose real numbers are all whole.
    """
    names = [
        name
        for name, values in arrays.items()
        if not re.search(r"geometrical|original|global|ghost|^vtk", name, re.IGNORECASE)
        and values.size == len(values)
        and (values.dtype.kind in "iu" or _is_whole(values).all())
    ]
    integers = [name for name in names if arrays[name].dtype.kind in "iu"]
    few = (name for name in [*integers, *names] if len(np.unique(arrays[name])) <= MOST_TAG_VALUES)
    chosen = next(few, None)
    if others := [repr(name) for name in integers if name != chosen]:
        reason = (
            f"has over {MOST_TAG_VALUES} values" if chosen is None else f"gave way to {chosen!r}"
        )
        notes.append(f"each of the cell arrays {', '.join(others)} {reason}, and makes no groups")
    return chosen
