"""The step that all formats share: one kind of valid cell, each once, on the points in use."""

from dataclasses import dataclass

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fesplit.errors import InputError
from fesplit.meshes.raw import Cells, Group, Limit, RawMesh, lattice
from fesplit.runtime.parallel import Array, Indices


@dataclass
class TidyMesh:
    """What DOLFINx needs. Each group comes with the fingerprints of its members.

    Attributes:
        links: The most cells that meet in one facet.
        notes: What was changed, for the user.
    """

    points: Array
    cells: Cells
    groups: list[tuple[Group, Indices]]
    links: int
    notes: list[str]


def _hashes(vertices: Indices) -> np.ndarray:
    keys = (vertices.astype(np.int64).view(np.uint64) + np.uint64(1)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        keys = (keys ^ (keys >> np.uint64(29))) * np.uint64(factor)
    return np.asarray(keys ^ (keys >> np.uint64(32)))


def fingerprints(vertices: Indices) -> np.ndarray:
    """Return a 64-bit hash of each row's set of vertices."""
    return np.asarray(_hashes(vertices).sum(axis=1))


def _uncollapsed(cells: Cells) -> list[Cells]:
    """Turn linear quadrilaterals that name a corner twice in a row into triangles."""
    if cells.shape != "quadrilateral" or cells.order > 1:
        return [cells]
    ring = cells.nodes[:, [0, 1, 3, 2]]
    distinct = ring != np.roll(ring, 1, axis=1)
    collapsed = distinct.sum(axis=1) == 3
    triangles = ring[collapsed][distinct[collapsed]].reshape(-1, 3)
    return [Cells(cells.shape, cells.nodes[~collapsed]), Cells("triangle", triangles)]


def _triangles(cells: Cells) -> Cells:
    """Cut quadrilaterals along a diagonal, which runs through their nodes at every order."""
    if cells.shape != "quadrilateral":
        return cells
    order = cells.order
    position = {tuple(node): k for k, node in enumerate(lattice("quadrilateral", order))}
    lower = lattice("triangle", order)
    halves = [[position[tuple(node)] for node in half] for half in (lower, order - lower)]
    return Cells("triangle", cells.nodes[:, halves].reshape(-1, len(lower)))


def tidy(raw: RawMesh, limit: Limit) -> TidyMesh:
    """Keep the cells of the highest dimension, and refuse what DOLFINx would stumble over."""
    notes = list(raw.notes)
    same = _joined(raw, notes)

    def cleaned(items: list[Cells]) -> list[Cells]:
        parts = (part for c in items for part in _uncollapsed(Cells(c.shape, same[c.nodes])))
        return [part for part in parts if len(part.nodes)]

    present = cleaned(raw.cells)
    top = max((cells.dimension for cells in present), default=0)
    if top == 0:
        raise InputError(
            f"it has {len(raw.points)} points and no cells, so it is truncated or was never meshed"
        )
    blocks = [cells for cells in present if cells.dimension == top]
    split = {cells.shape for cells in blocks} == {"triangle", "quadrilateral"}
    if split:
        count = sum(
            len(np.unique(fingerprints(c.vertices))) for c in blocks if c.shape == "quadrilateral"
        )
        notes.append(
            f"it mixes triangles and quadrilaterals; {count} quadrilaterals were split in two"
        )
        blocks = [_triangles(cells) for cells in blocks]
    # A grid of tags may list the same cells again, by their corners alone.
    width = max(cells.nodes.shape[1] for cells in blocks)
    full = [cells for cells in blocks if cells.nodes.shape[1] == width]
    keys = np.concatenate([fingerprints(cells.vertices) for cells in full])
    if len({c.shape for c in blocks}) > 1 or not all(
        np.isin(fingerprints(c.vertices), keys).all() for c in blocks if c.nodes.shape[1] != width
    ):
        kinds = sorted({f"{cells.shape} ({cells.nodes.shape[1]} nodes)" for cells in blocks})
        raise InputError(
            f"it mixes the cell types {', '.join(kinds)}, which is not supported. Mesh with one"
        )
    # Format 2.2 repeats a cell for each group that it is in.
    nodes = np.concatenate([cells.nodes for cells in full])[
        np.sort(np.unique(keys, return_index=True)[1])
    ]
    limit.require(len(nodes))
    used = np.zeros(len(raw.points), bool)
    used[nodes] = True
    cells = Cells(full[0].shape, nodes)
    _require_finite(raw.points[used])
    links = check_cells(raw.points, cells, notes)
    sources, renumbered = _conforming(raw.points, cells)
    # Points outside the cells get numbers of their own, which match nothing.
    numbers = -2 - np.arange(len(raw.points))
    numbers[used] = -1
    numbers[cells.vertices] = renumbered.vertices
    groups = []
    for group in raw.groups:
        rows = [
            numbers[(_triangles(item) if split else item).vertices]
            for item in cleaned(group.members)
        ]
        if group.dimension is None:
            # The nodes between the corners add nothing to what a set of points spans.
            rows = [row[row[:, 0] != -1] for row in rows]
        keys = np.concatenate([np.empty(0, np.uint64), *map(fingerprints, rows)])
        groups.append((Group(group.name, group.tag, group.dimension), np.unique(keys)))
    return TidyMesh(flattened(raw.points[sources], top, notes), renumbered, groups, links, notes)


def _require_finite(points: Array) -> None:
    if not np.isfinite(points**2).all():
        raise InputError("some of its coordinates are not finite. Export it again")


def _place(points: Array) -> str:
    return f"({', '.join(f'{x:.6g}' for x in points.reshape(-1, 3).mean(axis=0))})"


def _joined(raw: RawMesh, notes: list[str]) -> Indices:
    """Return for each point the one that stands for it.

    Corners that coincide stay apart, as the two sides of a crack must. They are joined only where
    the file had no way to share them: between pieces, and among cells that all stand alone, as in
    the picture of a discontinuous function.
    """
    same = np.arange(len(raw.points))
    top = max((cells.dimension for cells in raw.cells if len(cells.nodes)), default=0)
    if raw.pieces is None or top == 0:
        return same
    blocks = [cells.vertices for cells in raw.cells if cells.dimension == top]
    alone = np.bincount(np.concatenate([block.ravel() for block in blocks])).max() == 1
    if not alone and not raw.pieces.any():
        return same
    corners = np.unique(np.concatenate([cells.vertices.ravel() for cells in raw.cells]))
    _require_finite(raw.points[corners])
    sides = np.concatenate([np.diff(raw.points[block], axis=1).reshape(-1, 3) for block in blocks])
    reach = 1e-5 * np.linalg.norm(sides, axis=1).min()
    distinct, which = np.unique(raw.points[corners], axis=0, return_inverse=True)
    from scipy.spatial import KDTree

    pairs = KDTree(distinct).query_pairs(reach, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
    places = connected_components(graph, directed=False)[1][which.ravel()].astype(np.int64)
    first = corners[np.unique(places, return_index=True)[1]]
    width = raw.pieces.max() + 1
    visits, counts = np.unique(places * width + raw.pieces[corners], return_counts=True)
    if alone and counts.max() > 1:
        notes.append("no two of its cells share a node, so coincident nodes were joined")
    else:
        # Where one piece has two points in a place, nothing tells which the neighbour means.
        clear = ~np.isin(places, visits[counts > 1] // width)
        corners, places = corners[clear], places[clear]
    same[corners] = first[places]
    return same


def _conforming(points: Array, cells: Cells) -> tuple[Indices, Cells]:
    """Give cells that share an edge or a face the same nodes on it, and share no other node.

    DOLFINx counts the nodes from the topology, and writes past its arrays if they are more.

    Returns:
        For each node its point in the file, and the cells in terms of those nodes.
    """
    if cells.order == 1:
        sources, nodes = np.unique(cells.nodes, return_inverse=True)
        return sources, Cells(cells.shape, nodes.reshape(cells.nodes.shape))
    # A node is known by the weights that the corners have at its place in the reference cell.
    linear = basix.create_element(basix.ElementFamily.P, basix.CellType[cells.shape], 1)
    fractions = linear.tabulate(0, lattice(cells.shape, cells.order) / cells.order)[0, :, :, 0]
    weights = np.rint(fractions * cells.order**3).astype(np.uint64)
    _, first, roles = np.unique(
        (_hashes(cells.vertices) @ weights.T).ravel(), return_index=True, return_inverse=True
    )
    sources, roles = cells.nodes.ravel()[first], roles.reshape(cells.nodes.shape)
    rows, columns = np.nonzero(sources[roles] != cells.nodes)
    own, shared = points[cells.nodes[rows, columns]], points[sources[roles[rows, columns]]]
    sizes = np.ptp(points[cells.vertices], axis=1).max(axis=1)
    if (apart := np.abs(own - shared).max(axis=1) > 1e-3 * sizes[rows]).any():
        raise InputError(
            f"cells that share corners disagree on the nodes between them, as at "
            f"{_place(own[apart][0])}. Repair the mesh"
        )
    order = np.argsort(sources, kind="stable")
    return sources[order], Cells(cells.shape, np.argsort(order)[roles])


def flattened(points: Array, dimension: int, notes: list[str]) -> Array:
    """Drop the last coordinates as far as they are constant."""
    extent, width = np.ptp(points, axis=0), 3
    while width > dimension and extent[width - 1] <= 1e-12 * extent.max():
        width -= 1
        if abs(points[0, width]) > 1e-12 * extent.max():
            notes.append(
                f"it is flat, so its coordinate {'xyz'[width]} = {points[0, width]:g} was dropped"
            )
    return np.ascontiguousarray(points[:, :width])


def check_cells(points: Array, cells: Cells, notes: list[str]) -> int:
    """Refuse cells without volume; return the most cells that share a facet."""
    top, corners = cells.dimension, points[cells.vertices]
    if (repeats := (np.diff(np.sort(cells.vertices), axis=1) == 0).any(axis=1)).any():
        raise InputError(
            f"{repeats.sum()} of its cells are collapsed: they name a corner twice, one at "
            f"{_place(corners[repeats][0])}. Mesh without such cells"
        )
    spread = corners - corners.mean(axis=1, keepdims=True)
    extents = np.linalg.eigvalsh(spread.mT @ spread)
    if (flat := extents[:, -top] <= 1e-15 * extents[:, -1]).any():
        raise InputError(
            f"{flat.sum()} of its cells have no volume, one at {_place(corners[flat][0])}. "
            "Repair the mesh"
        )
    if cells.shape in ("quadrilateral", "hexahedron") and (bad := _folded(corners, top)).any():
        notes.append(
            f"{bad.sum()} of its cells are twisted or not convex, one at "
            f"{_place(corners[bad][0])}; integrals over them are wrong"
        )
    facets = cells.vertices[:, basix.topology(basix.CellType[cells.shape])[top - 1]]
    keys = _hashes(facets).sum(axis=2)
    counts = np.unique(keys, return_counts=True)[1]
    if cells.shape in ("quadrilateral", "hexahedron"):
        _require_untangled(facets, keys, len(counts), corners)
    return max(int(counts.max()), 2)


def _require_untangled(facets: Indices, keys: Indices, count: int, corners: Array) -> None:
    """Refuse neighbours among quadrilaterals or hexahedra on which DOLFINx corrupts its memory."""
    first, second = np.triu_indices(keys.shape[1], 1)
    mixed = _hashes(keys)
    pairs = mixed[:, first] + mixed[:, second]
    ordered = np.sort(pairs, axis=None)
    if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise InputError(
            "two of its cells share more than one facet, near "
            f"{_place(corners[(pairs == twice[0]).any(axis=1)])}. Merge them, or refine there"
        )
    if facets.shape[2] == 4:
        diagonals = _hashes(_hashes(facets[:, :, [[0, 3], [1, 2]]]).sum(axis=3)).sum(axis=2)
        if len(np.unique(diagonals)) != count:
            raise InputError(
                "two of its cells go round a shared face in different orders. Check the order of "
                "their nodes"
            )


def _folded(corners: Array, top: int) -> np.ndarray:
    """Tell for each quadrilateral or hexahedron whether its Jacobian changes sign."""
    signed = []
    for k in range(2**top):
        a, b, *c = (corners[:, k | 1 << d] - corners[:, k & ~(1 << d)] for d in range(top))
        signed.append((np.cross(a, b) * c[0]).sum(axis=1, keepdims=True) if c else np.cross(a, b))
    volumes = np.array(signed)
    alignment = (volumes * volumes.mean(axis=0)).sum(axis=2)
    return np.asarray(alignment.min(axis=0) <= -1e-9 * alignment.max(axis=0))
