"""Finding the cells that hold some points, on curved meshes and in any units."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh as meshes

from fesplit.runtime.parallel import Array, Indices, Mask, total

# As fractions of a cell's size: how far outside a point may lie, and how far a curved cell may
# bulge beyond the box of its nodes.
_INSIDE, _BULGE = 1e-8, 0.3
_NEWTON_STEPS = 25
# No two nodes of a regular mesh lie level in this direction.
ASKEW = np.array([0.7390851332151607, 0.5671432904097838, 0.3634822127140241])


def locate(mesh: meshes.Mesh, points: Array) -> tuple[Indices, Array, Mask]:
    """Find points of the shape (n, 3), which all ranks give alike. Collective.

    Returns:
        For each point, its cell on the one rank that holds it, and −1 elsewhere; its place in the
        reference cell; and whether any rank holds it. Of several cells, the first in the mesh's
        input counts, whatever the partition.
    """
    comm, topology = mesh.comm, mesh.topology
    which, cells, reference, distances = candidates(mesh, points)
    ranks = np.where(distances <= _INSIDE, cell_numbers(mesh)[cells], np.inf)
    first = np.full(len(points), np.inf)
    np.minimum.at(first, which, ranks)
    first = total(comm, first, MPI.MIN)
    chosen = np.isfinite(ranks) & (ranks == first[which])
    holders, places = (
        np.full(len(points), -1, dtype=np.int32),
        np.zeros((len(points), topology.dim)),
    )
    holders[which[chosen]], places[which[chosen]] = cells[chosen], reference[chosen]
    return holders, total(comm, places), np.isfinite(first)


def holds(mesh: meshes.Mesh, points: Array) -> Mask:
    """Tell which points lie in a mesh, which may consist of points itself. Collective."""
    if mesh.topology.dim:
        return locate(mesh, points)[2]
    own = np.vstack(mesh.comm.allgather(mesh.geometry.x))
    gaps = np.linalg.norm(points[:, None] - own, axis=2).min(axis=1)
    return np.asarray(gaps <= _INSIDE * np.linalg.norm(points, axis=1))


def candidates(mesh: meshes.Mesh, points: Array) -> tuple[Indices, Indices, Array, Array]:
    """Pair points with the owned cells near them. Not collective.

    Returns:
        The point and the cell of each pair, the point's place in the reference cell, and its
        distance from the cell as a fraction of the cell's size.
    """
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:count].T]
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    middles, radii = (low + high) / 2, (0.5 + _BULGE) * np.linalg.norm(high - low, axis=1)
    if len(points) == 1:
        cells = np.flatnonzero(np.linalg.norm(middles - points, axis=1) <= radii)
        which = 0 * cells
    else:
        from scipy.spatial import KDTree

        near = KDTree(points).query_ball_point(middles, radii) if count else []
        cells = np.repeat(np.arange(count), [len(item) for item in near])
        which = np.array([point for item in near for point in item], dtype=np.int64)
    return (
        which,
        cells,
        *_pull_back(geometry_element(mesh), nodes[:, cells].swapaxes(0, 1), points[which]),
    )


def nearest_cells(element: Any, nodes: Array, points: Array) -> tuple[Indices, Array, Array]:
    """Return what `candidates` does for the best of cells (cells, nodes, 3). Not collective."""
    from scipy.spatial import KDTree

    tree, pending, tried = KDTree(nodes.mean(axis=1)), np.arange(len(points)), 0
    cells, distances = np.zeros(len(points), dtype=int), np.full(len(points), np.inf)
    reference = np.zeros((len(points), element.points.shape[1]))
    # Among long and thin cells, the right one need not have one of the nearest middles.
    for count in (min(count, len(nodes)) for count in (8, 64, 512)):
        if count == tried or (tried > 8 and len(pending) > 20_000):
            break
        near = tree.query(points[pending], range(tried + 1, count + 1))[1]
        for column in near.T:
            open_ = distances[pending] > _INSIDE
            which, trial = pending[open_], column[open_]
            places, found = _pull_back(element, nodes[trial], points[which])
            better = found < distances[which]
            cells[which[better]], reference[which[better]] = trial[better], places[better]
            distances[which[better]] = found[better]
        pending, tried = pending[distances[pending] > (_INSIDE if count == 8 else 0.1)], count
    return cells, reference, distances


def geometry_element(mesh: meshes.Mesh) -> basix.finite_element.FiniteElement:
    """Return the element that maps the reference cell."""
    cmap, family = mesh.geometry.cmaps[0], basix.ElementFamily.P
    return basix.create_element(
        family, mesh.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant)
    )


def _pull_back(element: Any, nodes: Array, points: Array) -> tuple[Array, Array]:
    """Find a point in each of some cells, by the Gauss–Newton method."""
    shape, nodes = element.cell_type, nodes - points[:, None]
    corners = basix.geometry(shape)
    reference = np.tile(corners.mean(axis=0), (len(nodes), 1))
    if not len(nodes):
        return reference, np.empty(0)
    sizes = np.abs(nodes - nodes.mean(axis=1, keepdims=True)).max(axis=(1, 2))
    nodes = nodes / sizes[:, None, None]
    for _ in range(_NEWTON_STEPS):
        place, *slopes = np.einsum("dpn,pnx->dpx", element.tabulate(1, reference)[..., 0], nodes)
        rows = np.stack(slopes, axis=1)
        normal = rows @ rows.mT + 1e-30 * np.eye(len(slopes))
        normal *= 1 + 1e-14 * np.eye(len(slopes))
        step = np.linalg.solve(normal, rows @ place[..., None])[..., 0]
        reference, before = np.clip(reference - step, -0.5, 1.5), reference
        if np.abs(reference - before).max() < 1e-12:
            break
    place = np.einsum("pn,pnx->px", element.tabulate(0, reference)[0, ..., 0], nodes)
    normals = basix.cell.facet_outward_normals(shape)
    anchors = corners[[facet[0] for facet in basix.topology(shape)[-2]]]
    outside = (reference @ normals.T - (anchors * normals).sum(axis=1)).max(axis=1)
    # Coordinates far from zero are known only to their rounding.
    blur = 1e-15 * np.abs(points).max(axis=1) / sizes
    return reference, np.maximum(outside, np.linalg.norm(place, axis=1)) - blur


def is_submesh(mesh: meshes.Mesh) -> bool:
    """Tell whether a mesh was cut from another, and so has no input order. Not collective."""
    try:
        return mesh.topology.original_cell_index is None
    except RuntimeError:
        return True


def cell_numbers(mesh: meshes.Mesh) -> Indices:
    """Return a number for each owned cell that does not depend on the partition. Collective."""
    comm, count = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_local
    if not is_submesh(mesh):
        return np.array(mesh.topology.original_cell_index[:count])
    nodes = (mesh.geometry.x * ASKEW).sum(axis=1)[mesh.geometry.dofmaps[0][:count]]
    heights = comm.allgather(np.sort(nodes, axis=1).sum(axis=1))
    ranking = np.argsort(np.argsort(np.concatenate(heights), kind="stable"))
    return ranking[sum(map(len, heights[: comm.rank])) :][:count]
