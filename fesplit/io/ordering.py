"""An order of cells and nodes that does not depend on the number of ranks. All is collective."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from fesplit.discretization.geometry.locating import ASKEW, cell_numbers, is_submesh
from fesplit.runtime.parallel import Indices, exchange, offsets


class Ordering:
    """Sorts distributed rows by distinct keys, into one slab on each rank.

    Attributes:
        count: The number of rows on all ranks.
        edges: Where each rank's slab starts.
    """

    def __init__(self, comm: MPI.Comm, keys: Indices) -> None:
        self.comm = comm
        bound = comm.allreduce(int(keys.max(initial=0)), MPI.MAX) + 1
        self._leaving = np.argsort(keys)
        self._sent = np.bincount(keys // -(-bound // comm.size), minlength=comm.size)
        arrived, self._received = exchange(comm, keys[self._leaving], self._sent)
        self._arriving = np.argsort(arrived)
        self.edges = offsets(comm, len(arrived))
        self.count = int(self.edges[-1])

    def to_slab(self, rows: np.ndarray) -> np.ndarray:
        """Return this rank's slab of the sorted rows."""
        return np.asarray(exchange(self.comm, rows[self._leaving], self._sent)[0][self._arriving])

    def from_slab(self, slab: np.ndarray) -> np.ndarray:
        """Undo `to_slab`."""
        unsorted = np.empty_like(slab)
        unsorted[self._arriving] = slab
        returned = exchange(self.comm, unsorted, self._received)[0]
        rows = np.empty_like(returned)
        rows[self._leaving] = returned
        return rows


def node_ordering(space: fem.FunctionSpace) -> Ordering:
    """Order the owned nodes by where they first appear in the input cells."""
    comm, index_map, cells = space.mesh.comm, space.dofmap.index_map, cell_numbers(space.mesh)
    nodes = space.dofmap.list[: len(cells)]
    if is_submesh(space.mesh):
        # The partition decides which corner of such a cell comes first.
        heights = space.tabulate_dof_coordinates()[nodes] @ ASKEW
        nodes = np.take_along_axis(nodes, np.argsort(heights, axis=1), axis=1)
    count, width = index_map.size_local, nodes.shape[1]
    keys = np.full(count + index_map.num_ghosts, np.iinfo(np.int64).max)
    np.minimum.at(keys, nodes.ravel(), (cells[:, None] * width + np.arange(width)).ravel())
    order = np.argsort(index_map.owners, kind="stable")
    ghosts = np.column_stack([index_map.ghosts, keys[count:]])[order]
    claims = exchange(comm, ghosts, np.bincount(index_map.owners, minlength=comm.size))[0]
    np.minimum.at(keys, claims[:, 0] - index_map.local_range[0], claims[:, 1])
    return Ordering(comm, keys[:count])


def node_numbers(space: fem.FunctionSpace, ordering: Ordering) -> Indices:
    """Return the place in `ordering` of each local node, ghosts included."""
    rank, numbers = ordering.comm.rank, la.vector(space.dofmap.index_map)
    owned = ordering.from_slab(np.arange(*ordering.edges[rank : rank + 2]))
    numbers.array[: len(owned)] = owned
    numbers.scatter_forward()
    return np.asarray(numbers.array, dtype=np.int64)
