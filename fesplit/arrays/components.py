"""The connected parts of a graph that is spread over the ranks."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fesplit.runtime.parallel import Indices, offsets


def connected_parts(comm: MPI.Comm, rows: sp.csr_array, owned: range) -> tuple[Indices, int]:
    """Group rows that share a column, directly or through other rows. Collective.

    Args:
        comm: The ranks.
        rows: This rank's rows, with global column numbers.
        owned: The columns that this rank answers for.

    Returns:
        The part of each row, or −1 for an empty one, and the number of parts.
    """
    columns, filled = rows.indices.astype(np.int64), np.diff(rows.indptr) > 0
    foreign = (columns < owned.start) | (columns >= owned.stop)
    ghosts, places = np.unique(columns[foreign], return_inverse=True)
    columns -= owned.start
    columns[foreign] = len(owned) + places
    leaders = columns[rows.indptr[:-1][filled]]
    links = (np.repeat(leaders, np.diff(rows.indptr)[filled]), columns)
    count, labels = _labels(*links, len(owned) + len(ghosts))
    starts = offsets(comm, count)
    labels = labels + starts[comm.rank]

    claims = np.hstack(comm.allgather(np.array([ghosts, labels[len(owned) :]])))
    claims = claims[:, (claims[0] >= owned.start) & (claims[0] < owned.stop)]
    seams = np.unique([labels[claims[0] - owned.start], claims[1]], axis=1)
    tails, heads = np.hstack(comm.allgather(seams))
    merged = _labels(tails, heads, int(starts[-1]))[1][labels[leaders]]
    names = np.unique(np.concatenate(comm.allgather(np.flatnonzero(np.bincount(merged)))))
    parts = np.full(len(filled), -1)
    parts[filled] = np.searchsorted(names, merged)
    return parts, len(names)


def _labels(tails: Indices, heads: Indices, size: int) -> tuple[int, Indices]:
    """Return the number of connected parts of a graph, and the part of each node."""
    from scipy.sparse import csgraph

    graph = sp.csr_array((np.ones(len(tails), bool), (tails, heads)), shape=(size, size))
    count, labels = csgraph.connected_components(graph, directed=False)
    return count, labels.astype(np.int64)
