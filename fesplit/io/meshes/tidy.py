"""From a file's content to one kind of cell, each once, on the points that are used."""

from dataclasses import dataclass

import basix
import numpy as np

from fesplit.core.errors import InputError
from fesplit.core.parallel import Array, Indices
from fesplit.io.meshes.raw import Cells, Group, RawMesh, lattice


@dataclass
class TidyMesh:
    """What DOLFINx needs. Each group comes with the vertices of its members.

    Attributes:
        links: The most cells that meet in one facet.
        notes: What was changed, for the user.
    """

    points: Array
    cells: Cells
    groups: list[tuple[Group, Indices]]
    links: int
    notes: list[str]


def fingerprints(vertices: Indices) -> np.ndarray:
    """Return a 64-bit hash of each row's set of vertices."""
    keys = (vertices.astype(np.int64).view(np.uint64) + np.uint64(1)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        keys = (keys ^ (keys >> np.uint64(29))) * np.uint64(factor)
    return np.asarray((keys ^ (keys >> np.uint64(32))).sum(axis=1))


def _triangles(cells: Cells) -> Cells:
    """Cut quadrilaterals along a diagonal, which runs through their nodes at every order."""
    if cells.shape != "quadrilateral":
        return cells
    order = cells.order
    position = {tuple(node): k for k, node in enumerate(lattice("quadrilateral", order))}
    lower = lattice("triangle", order)
    halves = [[position[tuple(node)] for node in half] for half in (lower, order - lower)]
    return Cells("triangle", cells.nodes[:, halves].reshape(-1, len(lower)))


def tidy(raw: RawMesh) -> TidyMesh:
    """Keep the cells of the highest dimension."""
    present = [cells for cells in raw.cells if len(cells.nodes)]
    top = max((cells.dimension for cells in present), default=0)
    if top == 0:
        raise InputError(
            f"it has {len(raw.points)} points and no cells, so it is truncated or was never meshed"
        )
    blocks, notes = [cells for cells in present if cells.dimension == top], []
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
    used = np.unique(nodes)
    numbers = np.full(len(raw.points), -1)
    numbers[used] = np.arange(len(used))
    cells = Cells(full[0].shape, numbers[nodes])
    points = _flattened(raw.points[used], top, notes)
    groups = []
    for group in raw.groups:
        members = [_triangles(item) if split else item for item in group.members]
        widths = {item.vertices.shape[1] for item in members}
        # Facets of another shape than the cells' cannot match, so padding them does no harm.
        rows = [
            np.pad(
                numbers[item.vertices],
                ((0, 0), (0, max(widths) - item.vertices.shape[1])),
                constant_values=-1,
            )
            for item in members
        ]
        vertices = np.concatenate(rows) if rows else np.empty((0, 1), np.int64)
        groups.append((Group(group.name, group.tag, group.dimension), vertices))
    return TidyMesh(points, cells, groups, _check(points, cells), notes)


def _flattened(points: Array, dimension: int, notes: list[str]) -> Array:
    if not np.isfinite(points).all():
        raise InputError("some of its coordinates are not finite. Export it again")
    extent, width = np.ptp(points, axis=0), 3
    while width > dimension and extent[width - 1] <= 1e-12 * extent.max():
        width -= 1
        if abs(points[0, width]) > 1e-12 * extent.max():
            notes.append(
                f"it is flat, so its coordinate {'xyz'[width]} = {points[0, width]:g} was dropped"
            )
    return np.ascontiguousarray(points[:, :width])


def _check(points: Array, cells: Cells) -> int:
    """Refuse cells without volume; return the most cells that share a facet."""
    top, corners = cells.dimension, points[cells.vertices]
    spread = corners - corners.mean(axis=1, keepdims=True)
    extents = np.linalg.eigvalsh(spread.mT @ spread)
    if (flat := extents[:, -top] <= 1e-15 * extents[:, -1]).any():
        place = ", ".join(f"{x:.6g}" for x in corners[flat][0].mean(axis=0))
        raise InputError(
            f"{flat.sum()} of its cells have no volume, one at ({place}). Repair the mesh"
        )
    facets = cells.vertices[:, basix.topology(basix.CellType[cells.shape])[top - 1]]
    counts = np.unique(fingerprints(facets.reshape(-1, facets.shape[2])), return_counts=True)[1]
    return max(int(counts.max()), 2)
