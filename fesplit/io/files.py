"""Files that rank 0 writes for all ranks, and that appear whole or not at all."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

import numpy as np

from fesplit.core.parallel import together


@contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only after the last byte. Not collective."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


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
