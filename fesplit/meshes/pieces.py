"""What VTK's formats and XDMF have in common: pieces with points of their own, and VTK's cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.raw import (
    Cells,
    Group,
    Limit,
    RawMesh,
    look_up,
    require_supported,
    sized,
    tag_array,
    whole,
)
from fesplit.runtime.parallel import Array, Indices

# VTK's cell types: the shape, and the number of nodes where the type fixes it.
TYPES: dict[int, tuple[str, int | None]] = {
    1: ("point", 1), 2: ("point", None), 3: ("interval", 2), 4: ("interval", None),
    5: ("triangle", 3), 6: ("triangle", None), 7: ("polygon", None), 8: ("quadrilateral", 4),
    9: ("quadrilateral", 4), 10: ("tetrahedron", 4), 11: ("hexahedron", 8), 12: ("hexahedron", 8),
    13: ("prism", 6), 14: ("pyramid", 5), 15: ("pentagonal prism", 10), 16: ("hexagonal prism", 12),
    21: ("interval", 3), 22: ("triangle", 6), 23: ("quadrilateral", 8), 24: ("tetrahedron", 10),
    25: ("hexahedron", 20), 26: ("prism", 15), 27: ("pyramid", 13), 28: ("quadrilateral", 9),
    29: ("hexahedron", 27), 30: ("quadrilateral", 6), 31: ("prism", 12), 32: ("prism", 18),
    33: ("hexahedron", 24), 34: ("triangle", 7), 35: ("interval", 4),
    36: ("quadratic polygon", None), 37: ("pyramid", 19), 41: ("convex point set", None),
    42: ("polyhedron", None), 68: ("interval", None), 69: ("triangle", None),
    70: ("quadrilateral", None), 71: ("tetrahedron", None), 72: ("hexahedron", None),
    73: ("prism", None), 74: ("pyramid", None), **dict.fromkeys(range(75, 82), ("Bezier", None)),
}  # fmt: skip
# The types of a POLYDATA's four lists, in the order in which it numbers its cells.
POLY_TYPES = (2, 4, 7, 6)
# Chains of points, lines and triangles, with the nodes of each link.
_CHAINS = {2: 1, 4: 2, 6: 3}
_ALONG_AXES = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
# The bits of vtkGhostType for a cell that is a copy, refined or hidden, and for a hidden point.
_ABSENT_CELL, _ABSENT_POINT = 1 | 8 | 32, 2


@dataclass
class Piece:
    """Cells on points of shape (n, 3). Pieces that hold the same array of points share them.

    Attributes:
        types: VTK's type of each cell.
        sizes: The number of nodes of each cell.
        nodes: Those nodes, one cell after another.
        arrays: Values on the cells, a row for each.
        hidden: The array vtkGhostType of the points.
        cell_sets: Named lists of cells.
        point_sets: Named lists of points.
    """

    points: Array
    types: Indices
    sizes: Indices
    nodes: Indices
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    hidden: Indices | None = None
    cell_sets: list[tuple[str, Indices]] = field(default_factory=list)
    point_sets: list[tuple[str, Indices]] = field(default_factory=list)


def uniform(points: Array, kind: int, rows: Indices) -> Piece:
    """Return a piece with one type of cell."""
    return Piece(points, np.full(len(rows), kind), np.full(len(rows), rows.shape[1]), rows.ravel())


def require_grid(counts: Sequence[int], limit: Limit) -> None:
    """Check the numbers of points along the axes of a structured grid."""
    if min(counts) < 1:
        raise InputError(f"its grid has {list(counts)} points along its axes. Export it again")
    limit.require(math.prod(max(count - 1, 1) for count in counts))


def product(axes: Sequence[np.ndarray]) -> Array:
    """Return the points of a rectilinear grid, with x running fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, len(axes))


def structured(points: Array, counts: Sequence[int]) -> Piece:
    """Return the cells between the points of a grid, where the first axis runs fastest."""
    sized(points, 3 * math.prod(counts), "list of points")
    shape = [count for count in counts[::-1] if count > 1]
    first = np.arange(len(points)).reshape(shape)[(slice(-1),) * len(shape)]
    steps = [0]
    for stride in np.cumprod([1, *shape[::-1]])[:-1]:
        steps += [step + stride for step in steps]
    return uniform(points, (1, 3, 8, 11)[len(shape)], np.add.outer(first.ravel(), steps))


def _present(piece: Piece) -> np.ndarray:
    """Tell which cells are part of the mesh: neither empty, nor ghosts, nor blanked."""
    present = piece.types != 0
    for name, bits in (("vtkGhostType", _ABSENT_CELL), ("vtkGhostLevels", -1)):
        if name in piece.arrays:
            present &= whole(piece.arrays[name].ravel(), name) & bits == 0
    if piece.hidden is not None:
        owners = np.repeat(np.arange(len(present)), piece.sizes)
        present[owners[piece.hidden[piece.nodes] & _ABSENT_POINT != 0]] = False
    degrees = piece.arrays.get("HigherOrderDegrees", np.zeros((len(present), 3)))
    for kind, axes in ((70, 2), (72, 3)):
        if np.ptp(degrees[piece.types == kind, :axes], axis=1).any():
            raise InputError("its HigherOrderDegrees differ between axes. Export it with one order")
    return present


def _blocks(piece: Piece) -> Iterator[tuple[str, Indices, Indices]]:
    """Yield for each kind of cell its shape, its nodes, and its positions among all cells."""
    sized(piece.types, len(piece.sizes), "list of cell types")
    for name, values in piece.arrays.items():
        sized(np.arange(len(values)), len(piece.sizes), f"cell array {name!r}")
    if piece.sizes.min(initial=0) < 0:
        raise InputError("its offsets do not rise, so it is damaged. Export it again")
    sized(piece.nodes, sum(piece.sizes.tolist()), "connectivity")
    if piece.nodes.size and not 0 <= piece.nodes.min() <= piece.nodes.max() < len(piece.points):
        raise InputError("a cell refers to a node that the file lacks")
    starts, present = np.cumsum(piece.sizes) - piece.sizes, _present(piece)
    for kind in np.unique(piece.types[present]).tolist():
        if kind not in TYPES:
            raise InputError(f"the VTK cell type {kind} is not supported. Tetrahedralize the mesh")
        for size in np.unique(piece.sizes[present & (piece.types == kind)]).tolist():
            shape, count = TYPES[kind]
            if count not in (None, size) or size < _CHAINS.get(kind, 1):
                raise InputError(f"a cell of the VTK type {kind} ({shape}) has {size} nodes")
            positions = np.flatnonzero(present & (piece.types == kind) & (piece.sizes == size))
            rows = piece.nodes[starts[positions, None] + np.arange(size)]
            if width := _CHAINS.get(kind):
                links = np.lib.stride_tricks.sliding_window_view(rows, width, axis=1)
                rows, positions = links.reshape(-1, width), positions.repeat(links.shape[1])
                # Strips turn corners by repeating a node.
                proper = np.diff(np.sort(rows), axis=1).all(axis=1)
                rows, positions = rows[proper], positions[proper]
            elif kind == 7:
                shape = {3: "triangle", 4: "quadrilateral"}.get(size, shape)
            elif kind == 72 and size >= 27:
                rows = _upright_edges_in_order(piece.points, rows)
            yield shape, rows[:, _ALONG_AXES.get(kind, slice(None))], positions


def _upright_edges_in_order(points: Array, rows: Indices) -> Indices:
    """Undo the swap of the last two edges that Lagrange hexahedra had before VTK 9.

    The coordinates decide, since legacy files of one version come in both orders.
    """
    inner = round(rows.shape[1] ** (1 / 3)) - 2
    third, fourth = (8 + k * inner + np.arange(inner) for k in (10, 11))
    listed = points[rows[:, third]].mean(axis=1) - points[rows[:, fourth]].mean(axis=1)
    meant = points[rows[:, [2, 6]]].mean(axis=1) - points[rows[:, [3, 7]]].mean(axis=1)
    if (listed * meant).sum() < 0:
        rows[:, [*third, *fourth]] = rows[:, [*fourth, *third]]
    return rows


def assemble(pieces: Sequence[Piece], *, same_arrays: bool) -> RawMesh:
    """Return the mesh of all pieces. With `same_arrays`, one array gives the tags in all."""
    lists = list({id(piece.points): piece.points for piece in pieces}.values())
    counts = [len(points) for points in lists]
    starts = dict(zip(map(id, lists), np.cumsum([0, *counts]), strict=False))
    mesh = RawMesh(np.concatenate([np.empty((0, 3)), *lists]))
    mesh.pieces = np.repeat(np.arange(len(lists)), counts)
    blocks = [list(_blocks(piece)) for piece in pieces]
    require_supported((shape, r.shape[1], len(r)) for own in blocks for shape, r, _ in own)
    if same_arrays:
        names = dict.fromkeys(name for piece in pieces for name in piece.arrays)
        joint = {n: np.concatenate([p.arrays[n] for p in pieces if n in p.arrays]) for n in names}
        name = tag_array(joint, mesh.notes)
    for piece, own in zip(pieces, blocks, strict=True):
        start = starts[id(piece.points)]
        if not same_arrays:
            name = tag_array(piece.arrays, mesh.notes)
        for shape, rows, positions in own:
            cells = mesh.add(shape, rows + start, "vtk")
            if name is not None and name in piece.arrays:
                # meshio writes 0 for the cells that gmsh and Medit have in no group.
                untagged = 0 if ":" in name else None
                mesh.tag(cells, piece.arrays[name].ravel()[positions], untagged)
            for label, members in piece.cell_sets:
                chosen = np.isin(positions, look_up(np.arange(len(piece.types)), members))
                if chosen.any():
                    _named(mesh, label, cells.dimension).append(Cells(shape, cells.nodes[chosen]))
        for label, members in piece.point_sets:
            points = start + look_up(np.arange(len(piece.points)), members)
            _named(mesh, label, None).append(Cells("point", points[:, None]))
    return mesh


def _named(mesh: RawMesh, name: str, dimension: int | None) -> list[Cells]:
    """Return the members of the group with a name, adding it if it is new."""
    for group in mesh.groups:
        if (group.name, group.dimension) == (name, dimension):
            return group.members
    mesh.groups.append(Group(name, None, dimension))
    return mesh.groups[-1].members
