"""PETSc matrices that act on NumPy arrays of owned entries."""

import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fesplit.runtime.parallel import Array, Indices, Mask, anywhere, offsets


class Matrix:
    """A distributed sparse matrix. Every method is collective.

    Attributes:
        mat: The PETSc matrix.
        comm: Its ranks.
    """

    def __init__(self, comm: MPI.Comm, mat: PETSc.Mat) -> None:
        self.comm = comm
        self.mat = mat
        self.rows, self.columns = mat.getLocalSize()

    @classmethod
    def from_rows(cls, comm: MPI.Comm, rows: sp.csr_array, columns: int) -> "Matrix":
        """Build from the owned rows, with global column numbers; `columns` are owned here."""
        rows.sum_duplicates()
        index = PETSc.IntType
        csr = (
            rows.indptr.astype(index, copy=False),
            rows.indices.astype(index, copy=False),
            rows.data,
        )
        size = ((rows.shape[0], None), (columns, None))
        return cls(comm, PETSc.Mat().createAIJ(size, csr=csr, comm=comm))

    @classmethod
    def from_entries(
        cls, comm: MPI.Comm, shape: tuple[int, int], rows: Indices, columns: Indices, values: Array
    ) -> "Matrix":
        """Build from local row numbers and global column numbers; `shape` is the owned one."""
        width = max(int(offsets(comm, shape[1])[-1]), 1)
        entries = sp.csr_array((values, (rows, columns)), shape=(shape[0], width))
        return cls.from_rows(comm, entries, shape[1])

    @classmethod
    def from_diagonal(cls, comm: MPI.Comm, values: Array) -> "Matrix":
        """Build a diagonal matrix that stores its zeros too."""
        rows = np.arange(len(values))
        start = offsets(comm, len(values))[comm.rank]
        return cls.from_entries(comm, (len(values), len(values)), rows, start + rows, values)

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        right, left = self.mat.createVecs()
        return right, left

    def __matmul__(self, x: Array) -> Array:
        return call(self.mat.mult, self._vectors, x, np.empty(self.rows))

    def transposed(self, y: Array) -> Array:
        """Return Aᵀy."""
        return call(self.mat.multTranspose, self._vectors[::-1], y, np.empty(self.columns))

    def add_product(self, x: Array, y: Array) -> None:
        """Add Ax to y."""
        call(lambda right, left: self.mat.multAdd(right, left, left), self._vectors, x, y)

    def plus(self, factor: float, other: "Matrix | None") -> "Matrix":
        """Return A + factor · other as a new matrix."""
        result = self.mat.copy()
        if other is not None and factor != 0:
            result.axpy(factor, other.mat, structure=PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            if Matrix(self.comm, result).entries() != self.entries():
                # MatAXPY keeps the methods that suited the old pattern. Its ordering may then tear
                # the new I-nodes apart, and PETSc's LU writes out of bounds. A copy chooses anew.
                result = result.copy()
        return Matrix(self.comm, result)

    def times(self, other: "Matrix") -> "Matrix":
        """Return the product of two matrices."""
        return Matrix(self.comm, self.mat.matMult(other.mat))

    def transpose(self) -> "Matrix":
        """Return Aᵀ as a new matrix."""
        return Matrix(self.comm, self.mat.transpose(PETSc.Mat()))

    def scaled(self, left: Array | None = None, right: Array | None = None) -> "Matrix":
        """Return diag(left) A diag(right) as a new matrix."""
        result = Matrix(self.comm, self.mat.copy())
        result.rescale(left, right)
        return result

    def owned(self) -> sp.csr_array:
        """Return a copy of the owned rows, with global column numbers. Not collective."""
        return sp.csr_array(self.mat.getValuesCSR()[::-1], (self.rows, self.mat.getSize()[1]))

    def absolute(self) -> "Matrix":
        """Return the magnitudes of the entries as a new matrix."""
        return Matrix.from_rows(self.comm, abs(self.owned()), self.columns)

    def blocks(self, starts: Indices, kept: Mask) -> "Matrix":
        """Return a matrix with the `kept` blocks between parts, which each rank `starts` so."""
        first, rows = self.mat.getOwnershipRange()[0], self.owned()
        edges = np.concatenate(self.comm.allgather(first + starts))
        own = (np.searchsorted(starts, np.arange(self.rows), side="right") - 1).astype(np.int16)
        parts = np.concatenate([np.arange(len(starts), dtype=np.int16)] * self.comm.size)
        others = parts[np.searchsorted(edges, rows.indices, side="right") - 1]
        outside = ~kept[np.repeat(own, np.diff(rows.indptr)), others]
        if not anywhere(self.comm, outside.any()):
            return self
        rows.data[outside] = 0
        rows.eliminate_zeros()
        return Matrix.from_rows(self.comm, rows, self.columns)

    def part(self, rows: Mask, columns: Mask) -> "Matrix":
        """Return some of the owned rows and columns as a new matrix."""
        ranges = self.mat.getOwnershipRange(), self.mat.getOwnershipRangeColumn()
        numbers = (
            (start + np.flatnonzero(mask)).astype(PETSc.IntType)
            for (start, _), mask in zip(ranges, (rows, columns), strict=True)
        )
        sets = (PETSc.IS().createGeneral(item, comm=self.comm) for item in numbers)
        return Matrix(self.comm, self.mat.createSubMatrix(*sets))

    def diagonal(self) -> Array:
        """Return the owned part of the diagonal."""
        self.mat.getDiagonal(self._vectors[1])
        return np.array(self._vectors[1].array_r)

    def rescale(self, left: Array | None, right: Array | None, added: Array | None = None) -> None:
        """Replace A by diag(left) A diag(right) + diag(added)."""
        columns, rows = self._vectors
        for vector, values in ((rows, left), (columns, right)):
            vector.array_w[:] = 1 if values is None else values
        self.mat.diagonalScale(None if left is None else rows, None if right is None else columns)
        if added is not None:
            rows.array_w[:] = added
            self.mat.setDiagonal(rows, PETSc.InsertMode.ADD_VALUES)

    def entries(self) -> int:
        """Return the number of stored entries."""
        return int(self.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])

    def row_norms(self) -> Array:
        """Return the 1-norm of each owned row."""
        starts, _, values = self.mat.getValuesCSR()
        rows = np.repeat(np.arange(self.rows), np.diff(starts))
        return np.bincount(rows, np.abs(values), self.rows).astype(np.float64)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether a matrix that stores its diagonal stores nothing else."""
        return bool(self.entries() == self.mat.getSize()[0])

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether A and Aᵀ agree on a random vector, row by row, when this is first asked."""
        x = np.random.default_rng(self.comm.rank).uniform(-1, 1, self.rows)
        product = self @ x
        scale = np.abs(self.diagonal()) + np.abs(product)
        equal = np.abs(product - self.transposed(x)) <= 1e-12 * scale
        return not anywhere(self.comm, not equal.all())


def nested(blocks: Sequence[Sequence[Matrix | None]]) -> Matrix:
    """Assemble a matrix from blocks. Each rank's rows of these follow each other."""
    first = blocks[0][0]
    assert first is not None
    if len(blocks) == 1:
        return first
    nest = PETSc.Mat().createNest([[x and x.mat for x in row] for row in blocks], comm=first.comm)
    return Matrix(first.comm, nest.convert("aij", PETSc.Mat()))


class Lent:
    """Stands in for the Python context of a PETSc object, whose owner has to keep it alive.

    In parallel, PETSc frees objects in a collective sweep, and loses track of those that are let
    go during the sweep. So a context that holds PETSc objects must not die with its object.
    """

    def __init__(self, context: object) -> None:
        self._context = weakref.ref(context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context(), name)


def as_vector(comm: MPI.Comm, values: Array) -> PETSc.Vec:
    """Wrap an array in a PETSc vector, without a copy."""
    return PETSc.Vec().createWithArray(values, size=(len(values), None), comm=comm)


def call(
    operation: Callable[[PETSc.Vec, PETSc.Vec], object],
    vectors: tuple[PETSc.Vec, ...],
    x: Array,
    y: Array,
) -> Array:
    """Run a PETSc operation from x to y, lending both arrays to `vectors`; return y."""
    source, target = vectors
    source.placeArray(np.ascontiguousarray(x))
    target.placeArray(y)
    try:
        operation(source, target)
    finally:
        source.resetArray()
        target.resetArray()
    return y
