"""Finding parts of a mesh that touch without sharing their nodes. All is collective."""

import warnings
import weakref

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import mesh as meshes

from fesplit.arrays.components import connected_parts
from fesplit.discretization.geometry.locating import ASKEW, candidates
from fesplit.discretization.geometry.regions import boundary, bounding_box
from fesplit.errors import FesplitWarning
from fesplit.runtime.parallel import Array, exchange, total

# Gaps up to this fraction of a cell count as contact.
_CONTACT = 1e-6
_CELLS_SAMPLED = 20_000
_checked: weakref.WeakSet[meshes.Mesh] = weakref.WeakSet()


def warn_of_duplicate_nodes(mesh: meshes.Mesh) -> None:
    """Warn, once for each mesh, if nothing can pass where its parts meet."""
    if mesh in _checked:
        return
    for find, finding in (
        (_twins, "{} nodes of the mesh coincide with others"),
        (_contacts, "{} nodes of the mesh lie on another of its parts"),
    ):
        found = mesh.comm.allgather(((points := find(mesh))[:1].tolist(), len(points)))
        if count := sum(number for _, number in found):
            point = min(first[0] for first, _ in found if first)[: mesh.geometry.dim]
            warnings.warn(
                f"{finding.format(count)}, as at x = ({', '.join(f'{x:.6g}' for x in point)}). "
                "The cells there touch without sharing their nodes, so nothing passes between "
                "them. Unless that is meant, glue the parts, as with gmsh's BooleanFragments.",
                FesplitWarning,
                stacklevel=2,
            )
            break
    _checked.add(mesh)


def _twins(mesh: meshes.Mesh) -> Array:
    """Return the points that have a second node. They are neighbours along any direction."""
    comm, x, cells = mesh.comm, mesh.geometry.x, mesh.geometry.dofmaps[0]
    cells = cells[:: len(cells) // _CELLS_SAMPLED + 1]
    edges = np.linalg.norm(x[cells[:, 0]] - x[cells[:, 1]], axis=1)
    reach = _CONTACT * min(comm.allgather(edges.min(initial=np.inf)))
    points = x[: mesh.geometry.index_map().size_local]
    if comm.size > 1:
        low, high = bounding_box(mesh)
        fractions = (points - low) @ ASKEW / ((high - low) @ ASKEW)
        ranks = np.minimum((comm.size + 1e-3) * fractions, comm.size - 1).astype(int)
        points = exchange(comm, points[np.argsort(ranks)], np.bincount(ranks, minlength=comm.size))[
            0
        ]
    heights = points @ ASKEW
    order = np.argsort(heights)
    close = np.flatnonzero(np.diff(heights[order]) <= reach)
    first, second = points[order[close]], points[order[close + 1]]
    return np.asarray(first[np.linalg.norm(first - second, axis=1) <= reach])


def _contacts(mesh: meshes.Mesh) -> Array:
    """Return the boundary points that lie on cells of more than one connected part."""
    comm, top, index_map = mesh.comm, mesh.topology.dim, mesh.geometry.index_map()
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(top).size_local]
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])[cells]
    pattern = (
        np.ones(cells.size, bool),
        numbers.ravel(),
        cells.shape[1] * np.arange(len(cells) + 1),
    )
    rows = sp.csr_array(pattern, shape=(len(cells), index_map.size_global))
    parts, count = connected_parts(comm, rows, range(*index_map.local_range))
    if count == 1:
        return np.empty((0, 3))
    facets = boundary(mesh).entities
    mesh.topology.create_entity_permutations()
    outer = np.unique(meshes.entities_to_geometry(mesh, top - 1, facets))
    points = np.unique(np.vstack(comm.allgather(mesh.geometry.x[outer])), axis=0)
    which, near, _, distances = candidates(mesh, points)
    which, holders = which[distances <= _CONTACT], parts[near[distances <= _CONTACT]]
    ends = np.full((2, len(points)), -np.inf)
    np.maximum.at(ends[0], which, holders)
    np.maximum.at(ends[1], which, -holders)
    shared = total(comm, ends, MPI.MAX).sum(axis=0) > 0
    return np.asarray(points[shared & (comm.rank == 0)])
