"""Pairing the nodes of opposite sides. All is collective."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes

from fesplit.discretization.geometry.regions import nodes_on
from fesplit.discretization.spaces.nodes import Nodes
from fesplit.errors import InputError, unknown
from fesplit.model.constraints import Periodic
from fesplit.model.regions import Region
from fesplit.runtime.parallel import Array, Indices, together, total

_TOLERANCE = 1e-7


def _corner(comm: MPI.Comm, points: Array, sign: int) -> Array:
    """Return the lower (sign 1) or upper (sign −1) corner of the bounding box."""
    return sign * total(comm, (sign * points).min(axis=1, initial=np.inf), MPI.MIN)


def _side(space: fem.FunctionSpace, axis: int, level: float, tolerance: float) -> Indices:
    dimension = space.mesh.topology.dim - 1
    facets = meshes.locate_entities_boundary(
        space.mesh, dimension, lambda x: np.abs(x[axis] - level) <= tolerance
    )
    return nodes_on(space, [Region(dimension, facets)])


def periodic_pairs(constraint: Periodic, nodes: Nodes, label: str) -> tuple[Indices, Indices]:
    """Return owned nodes, and the global numbers of the nodes that they are to equal."""
    comm, axes = nodes.mesh.comm, "xyz"[: nodes.mesh.geometry.dim]
    low, high = (_corner(comm, nodes.points, sign) for sign in (1, -1))
    tolerance = _TOLERANCE * float(np.max(high - low))
    if constraint.between is not None:
        if constraint.directions is not None or len(constraint.between) != 2:
            raise InputError(f"Give {label} either `directions`, or two regions as `between`.")
        first, second = (nodes.select(on, label, exterior=True) for on in constraint.between)
        return _match(nodes, first, second, tolerance, f"The two sides of {label}")
    pairs = []
    for direction in constraint.directions or axes:
        if direction not in list(axes):
            raise unknown("periodic direction", direction, axes)
        axis = axes.index(direction)
        first, second = (_side(nodes.space, axis, end[axis], tolerance) for end in (low, high))
        sides = f"The sides {direction} = {low[axis]:g} and {direction} = {high[axis]:g} of {label}"
        pairs.append(_match(nodes, first, second, tolerance, sides, np.eye(3)[axis] * (high - low)))
    return np.concatenate([pair[0] for pair in pairs]), np.concatenate([pair[1] for pair in pairs])


def _match(
    nodes: Nodes,
    first: Indices,
    second: Indices,
    tolerance: float,
    sides: str,
    shift: Array | None = None,
) -> tuple[Indices, Indices]:
    from scipy.spatial import KDTree

    comm = nodes.mesh.comm
    advice = "Mesh one side as a copy of the other, as gmsh's Periodic command does."
    start = nodes.space.dofmap.index_map.local_range[0]
    numbers = np.concatenate(comm.allgather(start + first.astype(np.int64)))
    points = np.concatenate(comm.allgather(nodes.points[:, first].T))
    count = int(total(comm, len(second)))
    if count != len(numbers) or count == 0:
        raise InputError(
            f"{sides} do not match: they have {len(numbers)} and {count} nodes. {advice}"
        )
    if shift is None:
        shift = _corner(comm, nodes.points[:, second], 1) - points.min(axis=0)
        if np.abs(shift).max() <= tolerance:
            raise InputError(f"{sides} lie in the same place. Name two opposite sides.")
    with together(comm, "Pairing periodic nodes", InputError):
        distances, nearest = KDTree(points + shift).query(nodes.points[:, second].T)
        if (distances > tolerance).any():
            place = nodes.place(second[np.argmax(distances)])
            raise InputError(f"{sides} do not match: the node{place} has no partner. {advice}")
    return second, numbers[nearest]
