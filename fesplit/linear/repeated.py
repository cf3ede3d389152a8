"""Products with a matrix that repeats one scalar block for each component of a vector."""

from petsc4py import PETSc

import numpy as np

from fesplit.algebra.matrix import Lent, Matrix
from fesplit.runtime.parallel import Array, anywhere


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


def repeats(operator: Matrix, copies: int) -> bool:
    """Tell whether a matrix consists of equal diagonal blocks. Collective."""
    count, rest = divmod(operator.rows, copies)
    x = np.random.default_rng(operator.comm.rank).uniform(-1, 1, count)
    factors = np.sqrt(np.arange(2.0, copies + 2))[:, None]
    product = operator @ np.append(factors * x, np.zeros(rest))
    parts = product[: copies * count].reshape(copies, count) / factors
    equal = (np.abs(parts - parts[0]) <= 1e-13 * np.abs(operator.diagonal()[:count])).all()
    return not anywhere(operator.comm, rest or not count or not equal)


def compressed(operator: Matrix, copies: int) -> Matrix:
    """Return a faster equal of a matrix that `repeats` a block. Collective."""
    if copies == 1:
        return operator
    start = operator.mat.getOwnershipRange()[0]
    first = PETSc.IS().createStride(operator.rows // copies, start, 1, comm=operator.comm)
    return _Repeated(operator, operator.mat.createSubMatrix(first, first), copies)
