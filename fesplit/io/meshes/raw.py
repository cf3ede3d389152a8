"""The content of a mesh file, as the parsers deliver it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import basix
import dolfinx
import numpy as np

from fesplit.core.errors import InputError
from fesplit.core.parallel import Array, Indices

# For each shape: its dimension, and its numbers of nodes at the orders 1, 2 and 3.
SHAPES = {
    "point": (0, (1,)),
    "interval": (1, (2, 3, 4)),
    "triangle": (2, (3, 6, 10)),
    "quadrilateral": (2, (4, 9, 16)),
    "tetrahedron": (3, (4, 10, 20)),
    "hexahedron": (3, (8, 27, 64)),
}
_MOST_TAGS = 10_000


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
    """Points of shape (n, 3), cells of any dimension, and groups."""

    points: Array
    cells: list[Cells] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)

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
        if (shape, nodes.shape[1]) == ("quadrilateral", 8):
            # This centre makes the nine-node cell the same as the eight-node one.
            centres = (
                self.points[nodes[:, 4:]].sum(axis=1) / 2
                - self.points[nodes[:, :4]].sum(axis=1) / 4
            )
            nodes = np.column_stack([nodes, len(self.points) + np.arange(len(nodes))])
            self.points = np.vstack([self.points, centres])
        if SHAPES[shape][0] > 1:
            nodes = nodes[:, _permutation(shape, nodes.shape[1], convention)]
        self.cells.append(Cells(shape, nodes.astype(np.int64)))
        return self.cells[-1]


def lattice(shape: str, order: int) -> Indices:
    """Return the reference nodes of a cell in DOLFINx's order, times `order`."""
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], order, basix.LagrangeVariant.equispaced
    )
    return np.rint(order * element.points).astype(int)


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
    allowed = {(shape, n) for shape, (_, counts) in SHAPES.items() for n in counts} | {
        ("quadrilateral", 8)
    }
    if bad := [(shape, n) for shape, n, _ in kinds if (shape, n) not in allowed]:
        counts: dict[str, int] = {}
        for shape, n, count in kinds:
            counts[f"{shape} ({n} nodes)"] = counts.get(f"{shape} ({n} nodes)", 0) + count
        present = ", ".join(f"{count} × {kind}" for kind, count in counts.items())
        raise InputError(
            f"the cell type {bad[0][0]} with {bad[0][1]} nodes is not supported. The file has "
            f"{present}. Mesh with lines, triangles, quadrilaterals, tetrahedra or hexahedra of "
            "order 1 to 3"
        )


def look_up(numbers: Indices, wanted: Indices) -> Indices:
    """Return the position of each wanted node number; files may number with gaps."""
    order = np.argsort(numbers)
    found = order[np.minimum(np.searchsorted(numbers, wanted, sorter=order), len(numbers) - 1)]
    if (missing := wanted[numbers[found] != wanted]).size:
        raise InputError(
            f"it refers to the number {missing[0]}, but defines no such node or element"
        )
    return found


def in_space(points: Array) -> Array:
    """Pad coordinates to three columns."""
    return np.pad(np.asarray(points, dtype=float), ((0, 0), (0, 3 - points.shape[1])))
