"""Products with a matrix that repeats one scalar block for each component of a vector."""

from petsc4py import PETSc

import numpy as np

from fesplit.core.matrix import Lent, Matrix
from fesplit.core.parallel import Array, anywhere, largest


class _Repeated(Matrix):
    """A PETSc shell that reads the block once for all components; memory limits such products."""

    def __init__(self, operator: Matrix, block: PETSc.Mat, copies: int) -> None:
        self._block, self._diagonal = block, operator.diagonal()
        size = (block.getSizes()[0], (None, copies))
        self._input = np.zeros(operator.rows)
        self._columns = PETSc.Mat().createDense(size, array=self._input, comm=block.comm)
        self._columns.assemble()
        self._product = block.matMult(self._columns)
        shell = PETSc.Mat().createPython(operator.mat.getSizes(), Lent(self), comm=operator.comm)
        shell.setUp()
        super().__init__(operator.comm, shell)

    def _times(self, x: PETSc.Vec) -> Array:
        self._input[:] = x.array_r
        self._block.matMult(self._columns, self._product)
        return np.asarray(self._product.getDenseArray(readonly=True).T.ravel())

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x; PETSc calls this."""
        y.array_w[:] = self._times(x)

    def multAdd(self, mat: PETSc.Mat, x: PETSc.Vec, v: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x + v; PETSc calls this."""
        v.copy(y)
        y.array_w[:] += self._times(x)

    def getDiagonal(self, mat: PETSc.Mat, d: PETSc.Vec) -> None:
        """Give the diagonal; PETSc calls this."""
        d.array_w[:] = self._diagonal


def compressed(operator: Matrix, copies: int) -> Matrix:
    """Return a faster equal of a matrix that has equal diagonal blocks, or else the matrix."""
    comm = operator.comm
    if anywhere(comm, operator.rows % copies or not operator.rows):
        return operator
    first = PETSc.IS().createStride(
        operator.rows // copies, operator.mat.getOwnershipRange()[0], 1, comm=comm
    )
    shell = _Repeated(operator, operator.mat.createSubMatrix(first, first), copies)
    x = np.random.default_rng(comm.rank).uniform(-1, 1, operator.rows)
    equal = largest(comm, (shell @ x - operator @ x) / operator.diagonal()) < 1e-13
    return shell if equal else operator
