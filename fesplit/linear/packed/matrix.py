"""Distributed matrices in the format of kernels.c."""

import ctypes
from ctypes import c_double, c_int64, c_void_p

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from fesplit.algebra.matrix import Matrix
from fesplit.runtime.compiler import Record, load_bundled
from fesplit.runtime.parallel import Indices, exchange, offsets

type Single = npt.NDArray[np.float32]

_LANES = 8
# Rows are sorted by their length within windows of this size, if that saves such a share.
_WINDOW, _PADDING = 256, 0.15


def kernels(comm: MPI.Comm) -> ctypes.CDLL:
    """Return the compiled kernels. Collective."""
    library = load_bundled(comm, "fesplit.linear.packed", "kernels.c")
    library.measure.argtypes = [c_int64, *[c_void_p] * 3]
    library.pack.argtypes = [c_void_p] * 5
    library.combine.argtypes = [*[c_void_p] * 3, c_double, c_void_p]
    library.update.argtypes = [*[c_void_p] * 5, *[c_double] * 3]
    library.aggregate.argtypes = [c_int64, c_void_p, c_double, c_void_p]
    library.aggregate.restype = c_int64
    return library


def _address(array: np.ndarray | None) -> int | None:
    return None if array is None else array.ctypes.data


def _single(array: Single | None) -> int | None:
    if array is not None and not (array.dtype == np.float32 and array.flags.c_contiguous):
        raise ValueError("A kernel needs contiguous arrays in single precision.")
    return _address(array)


def _rows(rows: sp.csr_array) -> Record:
    pattern = (np.ascontiguousarray(x, np.int32) for x in (rows.indptr, rows.indices))
    return Record(*pattern, np.ascontiguousarray(rows.data, np.float64))


def aggregates(matrix: Matrix, share: float) -> tuple[Indices, int]:
    """Group this rank's unknowns by their ties in a matrix; return the labels and their number.

    A tie counts if it is at least that `share` of the row's strongest. Collective.
    """
    labels = np.full(matrix.rows, -1, np.int32)
    rows = _rows(_split(matrix)[0])
    return labels, kernels(matrix.comm).aggregate(matrix.rows, rows, share, _address(labels))


def _split(matrix: Matrix) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the owned columns of the owned rows, and the others with their global numbers."""
    rows, (low, high) = matrix.owned(), matrix.mat.getOwnershipRangeColumn()
    if matrix.comm.size == 1:
        return rows, sp.csr_array(rows.shape)
    at = np.flatnonzero((rows.indices < low) | (rows.indices >= high))
    foreign = (rows.data[at], rows.indices[at], np.searchsorted(at, rows.indptr))
    return rows[:, low:high], sp.csr_array(foreign, rows.shape)


class _Slices:
    """Two local matrices on one pattern, and a combination of them."""

    def __init__(
        self, library: ctypes.CDLL, pair: list[sp.csr_array], width: int, skips: bool
    ) -> None:
        first, second = _rows(pair[0]), _rows(pair[-1])
        lengths = np.empty(pair[0].shape[0], np.int32)
        library.measure(len(lengths), first, second, _address(lengths))
        rows = np.flatnonzero(lengths) if skips else np.arange(len(lengths))

        def starts_of(rows: Indices) -> Indices:
            depths = np.maximum.reduceat(lengths[rows], np.arange(0, len(rows), _LANES))
            return np.concatenate([[0], np.cumsum(depths, dtype=np.int64)])

        starts = starts_of(rows)
        if _LANES * starts[-1] > (1 + _PADDING) * lengths.sum():
            starts = starts_of(rows := rows[np.lexsort((lengths[rows], rows // _WINDOW))])
        groups = int(starts[-1])
        self.parts = [np.zeros(_LANES * groups, np.float32) for _ in pair]
        columns, runs, places = (
            np.zeros(size, np.int32) for size in (_LANES * groups, groups, len(starts))
        )
        values = np.empty_like(self.parts[0]) if pair[1:] else self.parts[0]
        self.record = Record(
            len(rows), width, rows.astype(np.int32), starts, columns, runs, places, values
        )
        library.pack(self.record, first, second, _address(self.parts[0]), _address(self.parts[-1]))


class Packed:
    """A matrix, or M S + aK for two of them. All methods are collective.

    Args:
        matrices: A, or M and K; then `combine` has to come before any product.
        width: How many vectors it acts on at once: 1, 2 or 4. Their entries are interleaved.
    """

    def __init__(self, *matrices: Matrix, width: int = 1) -> None:
        self._comm = comm = matrices[0].comm
        self._library, self._width = kernels(comm), width
        self._size = width * matrices[0].rows
        own, foreign = zip(*map(_split, matrices), strict=True)
        self._own = _Slices(self._library, list(own), width, skips=False)
        ghosts = np.unique(np.concatenate([item.indices for item in foreign]))
        for item in foreign:
            item.indices = np.searchsorted(ghosts, item.indices)
        self._foreign = _Slices(self._library, list(foreign), width, skips=True)
        edges = offsets(comm, matrices[0].columns)
        arriving = np.diff(np.searchsorted(ghosts, edges))
        wanted, leaving = exchange(comm, ghosts.astype(np.int64), arriving)
        self._sent, self._counts = wanted - edges[comm.rank], (leaving, arriving)
        self._ghosts = len(ghosts)

    def _fetch(self, x: Single, width: int) -> Single:
        """Return the entries of x that the owned rows need from other ranks."""
        found, (leaving, arriving) = np.empty(width * self._ghosts, np.float32), self._counts
        sent = x.reshape(-1, width)[self._sent]
        self._comm.Alltoallv([sent, width * leaving], [found, width * arriving])
        return found

    def combine(self, s: Single | None, a: float) -> None:
        """Become M S + aK, where S is diagonal."""
        ghosts = None if s is None or self._comm.size == 1 else self._fetch(s, 1)
        for slices, factors in ((self._own, s), (self._foreign, ghosts)):
            mass, stiffness = map(_address, slices.parts)
            self._library.combine(slices.record, mass, _single(factors), a, stiffness)

    def update(
        self,
        y: Single,
        x: Single,
        b: Single | None = None,
        d: Single | None = None,
        weights: tuple[float, float, float] = (1.0, 0.0, 0.0),
    ) -> Single:
        """Set y = w₀ D (A x − b) + w₁ x + w₂ y in one pass, and return it."""
        update, scale, target = self._library.update, _single(d), _single(y)
        ghosts = self._fetch(x, self._width) if self._comm.size > 1 else None
        update(self._own.record, _single(x), _single(b), scale, target, *weights)
        if self._ghosts:
            update(self._foreign.record, _address(ghosts), None, scale, target, weights[0], 0, 1)
        return y

    def __matmul__(self, x: Single) -> Single:
        return self.update(np.empty(self._size, np.float32), x)
