"""Writing distributed arrays through rank 0."""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from fesplit.runtime.parallel import together

# Before MPI 4, a message holds at most 2 GB.
_MOST_BYTES = 2**30


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    data = array.reshape(-1).view(np.uint8)
    return [data[start : start + _MOST_BYTES] for start in range(0, len(data), _MOST_BYTES)]


def funnel(
    comm: MPI.Comm,
    task: str,
    slabs: list[np.ndarray],
    write: Callable[[Callable[[int], Iterator[np.ndarray]]], None],
) -> None:
    """Hand distributed arrays to `write` on rank 0, which holds one slab at a time. Collective.

    `write` gets a function that yields the slabs of the k-th array in order.
    """

    def parts(k: int) -> Iterator[np.ndarray]:
        yield slabs[k]
        for rank in range(1, comm.size):
            comm.send(k, rank)
            slab = np.empty(comm.recv(source=rank), slabs[k].dtype)
            for piece in _pieces(slab):
                comm.Recv(piece, rank)
            yield slab

    with together(comm, task):
        if comm.rank == 0:
            try:
                write(parts)
            finally:
                for rank in range(1, comm.size):
                    comm.send(None, rank)
        else:
            while (k := comm.recv(source=0)) is not None:
                comm.send(slabs[k].shape, 0)
                for piece in _pieces(np.ascontiguousarray(slabs[k])):
                    comm.Send(piece, 0)
