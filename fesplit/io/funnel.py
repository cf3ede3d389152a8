"""Writing distributed arrays through rank 0."""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from fesplit.core.parallel import together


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
            yield comm.recv(source=rank)

    with together(comm, task):
        if comm.rank == 0:
            try:
                write(parts)
            finally:
                for rank in range(1, comm.size):
                    comm.send(None, rank)
        else:
            while (k := comm.recv(source=0)) is not None:
                comm.send(slabs[k], 0)
