"""SuperLU's factors of a modest matrix, rounded to single precision for faster solves."""

from ctypes import c_int64, c_void_p
from functools import lru_cache

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fesplit.algebra.matrix import Matrix
from fesplit.runtime.compiler import Record, load_bundled
from fesplit.runtime.parallel import Array, Indices, anywhere, offsets

# A factor has to find a known solution to this share of its size.
_ACCURACY = 1e-3
_SHIFT = 1e-15


@lru_cache(maxsize=1)
def _ordering(starts: bytes, columns: bytes) -> Indices:
    """Return a nested dissection in which a multiplier follows half the unknowns of its row."""
    indices, indptr = (np.frombuffer(x, np.int32).copy() for x in (columns, starts))
    whole = sp.csr_array((np.ones(len(indices)), indices, indptr), (len(indptr) - 1,) * 2)
    method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    matrix = Matrix.from_rows(MPI.COMM_SELF, whole, whole.shape[1])
    places = np.argsort(matrix.mat.getOrdering(method)[0].indices).astype(float)
    late = np.flatnonzero((whole.diagonal() == 0) & (np.diff(whole.indptr) > 0))
    rows = whole[late]
    rows.indices = places[rows.indices].astype(rows.indices.dtype)
    rows.has_sorted_indices = False
    rows.sort_indices()
    medians = rows.indices[(rows.indptr[:-1] + rows.indptr[1:]) // 2]
    places[late] = np.maximum(places[late], medians + 0.5)
    return np.argsort(places, kind="stable")


def _single(matrix: sp.csc_array) -> sp.csc_array:
    values = matrix.data.astype(np.float32)
    return sp.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)


class Factors:
    """A PETSc preconditioner. Each rank holds the whole factors. All methods are collective."""

    def __init__(self, comm: MPI.Comm, whole: sp.csr_array, rows: int) -> None:
        from scipy.sparse.linalg import splu

        self._comm, self._edges = comm, offsets(comm, rows)
        self._library = library = load_bundled(comm, "fesplit.linear", "triangular.c")
        library.find_panels.argtypes, library.find_panels.restype = [c_void_p, c_int64], c_int64
        library.forward.argtypes = library.backward.argtypes = [c_void_p, c_int64, c_void_p]
        order = _ordering(*(x.astype(np.int32).tobytes() for x in (whole.indptr, whole.indices)))
        # A pivot off the diagonal would void the ordering, and the factors could become dense.
        shifted = whole[order][:, order] - _SHIFT * sp.eye_array(len(order))
        found = splu(shifted.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
        self._rows = order[np.argsort(found.perm_r)]
        self._columns = found.perm_c[np.argsort(order)].astype(np.intp)
        self._triangles, size = [], whole.shape[0]
        for part in (_single(found.L), _single(found.U).tocsr()):
            pattern = (x.astype(np.int32, copy=False) for x in (part.indptr, part.indices))
            record = Record(*pattern, part.data, np.empty(size + 1, np.int32), np.empty(size))
            self._triangles.append((record, library.find_panels(record, size)))

    @classmethod
    def of(cls, matrix: Matrix) -> "Factors | None":
        """Factor a matrix with entries near 1; return None if it is singular, or needs pivots."""
        comm, rows = matrix.comm, matrix.owned()
        whole = sp.vstack(comm.allgather(rows), "csr") if comm.size > 1 else rows
        whole.eliminate_zeros()
        known = np.random.default_rng(0).random(whole.shape[0])
        try:
            factors = cls(comm, whole, matrix.rows)
            error = np.abs(factors.solve(whole @ known) - known).max()
        except RuntimeError:
            error = np.inf
        return None if anywhere(comm, not error < _ACCURACY) else factors

    def solve(self, rhs: Array) -> Array:
        """Return the whole solution for a whole right side. Not collective."""
        x = rhs[self._rows]
        self._library.forward(*self._triangles[0], x.ctypes.data)
        self._library.backward(*self._triangles[1], x.ctypes.data)
        return x[self._columns]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve for the right side x; PETSc calls this."""
        rhs, rank = np.empty(self._edges[-1]), self._comm.rank
        self._comm.Allgatherv(x.array_r, [rhs, np.diff(self._edges)])
        y.array_w[:] = self.solve(rhs)[self._edges[rank] : self._edges[rank + 1]]
