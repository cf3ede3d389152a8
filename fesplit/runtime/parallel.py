"""Reductions, and errors that reach every rank. All functions here are collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ClassVar, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from fesplit.errors import FesplitError, SolveError, plainly

type Array = npt.NDArray[np.float64]
type Indices = npt.NDArray[np.integer]
type Mask = npt.NDArray[np.bool_]


def total(comm: MPI.Comm, values: npt.ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce an array over the ranks, entry by entry."""
    result = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    """Tell whether `flag` is true on some rank."""
    return bool(total(comm, bool(flag)))


class Checks:
    """Gathers the checks made within it, so that one reduction serves them all.

    Until then, code that has found a fault goes on with values that do no harm.

    Attributes:
        numbers: Local numbers that become their largest values over the ranks at the end.
    """

    _open: ClassVar[ContextVar["Checks | None"]] = ContextVar("checks", default=None)

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._pending: list[tuple[bool, Callable[[], None]]] = []
        self.numbers: list[float] = []

    def __enter__(self) -> Self:
        self._token = self._open.set(self)
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._open.reset(self._token)
        if kind is None and (self._pending or self.numbers):
            found = total(
                self._comm, [*self.numbers, *(flag for flag, _ in self._pending)], MPI.MAX
            )
            self.numbers, flags = found[: len(self.numbers)].tolist(), found[len(self.numbers) :]
            for flag, (_, examine) in zip(flags, self._pending, strict=True):
                if flag:
                    examine()

    @classmethod
    def suspect(cls, comm: MPI.Comm, flag: object, examine: Callable[[], None]) -> None:
        """Call `examine` on all ranks if `flag` is true on any: now, or when open Checks end."""
        if (checks := cls._open.get()) is not None:
            checks._pending.append((bool(flag), examine))
        elif anywhere(comm, flag):
            examine()


def magnitude(values: Array) -> float:
    """Return the largest magnitude on this rank; a NaN counts as infinite. Not collective."""
    local = max(values.max(initial=0.0), -values.min(initial=0.0))
    return np.inf if local != local else float(local)


def largest(comm: MPI.Comm, values: Array) -> float:
    """Return the largest magnitude on any rank; a NaN counts as infinite."""
    return float(total(comm, magnitude(values), MPI.MAX))


def offsets(comm: MPI.Comm, count: int) -> Indices:
    """Return where each rank's part starts in a distributed array, and the total at the end."""
    return np.cumsum([0, *comm.allgather(int(count))])


@contextmanager
def together(comm: MPI.Comm, task: str, failure: type[FesplitError] = SolveError) -> Iterator[None]:
    """Raise on all ranks what the body raises on any. The body must not communicate.

    Args:
        comm: The ranks.
        task: What the body does, as the subject of "... failed".
        failure: The class that wraps exceptions other than fesplit's.
    """
    cause: Exception | None = None
    try:
        yield
    except Exception as error:
        cause = error
    if anywhere(comm, cause is not None):
        raise_together(comm, task, cause, failure)


def raise_together(
    comm: MPI.Comm, task: str, cause: Exception | None, failure: type[FesplitError] = SolveError
) -> None:
    """Raise on all ranks the first exception that one of them has; see `together`."""
    report = None
    if isinstance(cause, FesplitError):
        report = (type(cause), str(cause))
    elif isinstance(cause, OSError) and cause.strerror:
        path = f" ({cause.filename})" if cause.filename else ""
        advice = "Check the path, its permissions and the free space on its disk."
        report = (failure, f"{task} failed: {cause.strerror}{path}. {advice}")
    elif cause is not None:
        place = f" on rank {comm.rank}" if comm.size > 1 else ""
        report = (failure, f"{task} failed{place}: {type(cause).__name__}: {plainly(cause)}")
    kind, message = next(item for item in comm.allgather(report) if item)
    raise kind(message) from (None if isinstance(cause, FesplitError) else cause)


def on_root[T](
    comm: MPI.Comm, task: str, work: Callable[[], T], failure: type[FesplitError] = SolveError
) -> T:
    """Do `work` on rank 0, and give every rank its result or its error."""
    with together(comm, task, failure):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


def exchange(comm: MPI.Comm, rows: np.ndarray, counts: Indices) -> tuple[np.ndarray, Indices]:
    """Send the next `counts[r]` rows to each rank r; return the rows that arrive, and counts."""
    arriving = np.array(comm.alltoall([int(count) for count in counts]))
    width = int(np.prod(rows.shape[1:]))
    received = np.empty((arriving.sum(), *rows.shape[1:]), dtype=rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), counts * width], [received, arriving * width])
    return received, arriving
