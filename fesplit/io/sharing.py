"""Files that all ranks write at once, each its own byte ranges. All is collective."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fesplit.runtime.parallel import Indices, anywhere, exchange, offsets, on_root, together

type Data = bytes | np.ndarray

# Before MPI 4, a message holds at most 2 GB, and so does one write on Linux.
_MOST_BYTES = 2**30


def as_bytes(data: Data) -> np.ndarray:
    """Return the bytes of an array, without a copy if they are contiguous. Not collective."""
    if isinstance(data, bytes):
        return np.frombuffer(data, np.uint8)
    return np.ascontiguousarray(data).reshape(-1).view(np.uint8)


def in_blocks(comm: MPI.Comm, slab: np.ndarray, size: int) -> tuple[list[np.ndarray], int]:
    """Cut a distributed array into blocks of so many bytes; return this rank's, and all bytes."""
    edges = offsets(comm, len(data := as_bytes(slab)))
    # A block goes to the rank that has its first byte.
    bounds = np.clip(-(-edges // size) * size, *edges[comm.rank : comm.rank + 2])
    own = exchange(comm, data, np.diff(bounds))[0] if comm.size > 1 else data
    return [own[start : start + size] for start in range(0, len(own), size)], int(edges[-1])


def _put(path: Path, parts: Iterable[tuple[int, np.ndarray]], durable: bool) -> None:
    with path.open("r+b") as file:
        for start, data in parts:
            file.seek(start)
            file.write(data.data)
        if durable:
            file.flush()
            os.fsync(file.fileno())


def write_at(
    comm: MPI.Comm, task: str, path: Path, parts: Iterable[tuple[int, Data]], durable: bool = False
) -> None:
    """Put data at their offsets in a file that rank 0 has made.

    If some rank does not see that file, all data pass through rank 0, a piece at a time.
    """
    pieces = [
        (start + at, data[at : at + _MOST_BYTES])
        for start, data in ((int(start), as_bytes(data)) for start, data in parts)
        for at in range(0, len(data), _MOST_BYTES)
    ]
    if not anywhere(comm, not path.exists()):
        with together(comm, task):
            _put(path, pieces, durable)
        return
    for rank, count in enumerate(comm.allgather(len(pieces))):
        for k in range(count):
            arrived = comm.gather(pieces[k] if comm.rank == rank else None)
            with together(comm, task):
                if arrived is not None:
                    _put(path, [arrived[rank]], durable)


def write_segments(
    comm: MPI.Comm,
    task: str,
    path: Path,
    segments: Sequence[Data],
    finish: Callable[[Path, Indices], None] = lambda path, starts: None,
    durable: bool = False,
) -> None:
    """Replace a file by segments, each of which joins the ranks' pieces; or leave it as it is.

    Args:
        comm: The ranks.
        task: What this does, for a message.
        path: The file.
        segments: This rank's piece of each.
        finish: Completes the file on rank 0, given where the segments start.
        durable: Whether the data must have reached the disk before the old file goes.
    """
    partial = path.with_name(path.name + ".partial")
    sizes = np.array(comm.allgather([len(as_bytes(x)) for x in segments])).T
    starts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)

    def conclude() -> None:
        finish(partial, starts[:, 0])
        _put(partial, [], durable)
        partial.replace(path)

    try:
        on_root(comm, task, lambda: partial.write_bytes(b""))
        write_at(comm, task, partial, zip(starts[:, comm.rank], segments, strict=True), durable)
        on_root(comm, task, conclude)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()
