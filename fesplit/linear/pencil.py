"""The matrix M S + aK of a step."""

from dataclasses import dataclass

from petsc4py import PETSc

from fesplit.algebra.matrix import Matrix
from fesplit.algebra.nodal import NodalMatrix
from fesplit.runtime.parallel import Array

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


@dataclass(frozen=True, eq=False)
class StepMatrix:
    """M S + aK, unassembled. Without `nodal`, S is the identity. The methods are collective."""

    mass: Matrix
    stiffness: Matrix | None
    a: float
    nodal: NodalMatrix | None = None

    def __matmul__(self, x: Array) -> Array:
        result = self.mass @ (x if self.nodal is None else self.nodal @ x)
        if self.stiffness is not None:
            self.stiffness.add_product(self.a * x, result)
        return result

    def diagonal(self) -> Array:
        """Return the owned part of the diagonal, as if S had no bands."""
        diagonal = self.mass.diagonal() * (1 if self.nodal is None else self.nodal.diagonal)
        return diagonal if self.stiffness is None else diagonal + self.a * self.stiffness.diagonal()

    def equals(self, other: "StepMatrix") -> bool:
        """Tell whether two matrices are the same up to rounding. Not collective."""
        if self.nodal is not other.nodal or self.stiffness is not other.stiffness:
            return False
        return self.stiffness is None or abs(self.a - other.a) <= 1e-12 * self.a


class Pencil:
    """Assembles step matrices. M and K are kept on one pattern, so that a new a costs little."""

    def __init__(self) -> None:
        self._sources: tuple[Matrix, Matrix | None] | None = None
        self._space: Matrix | None = None

    def _align(self, mass: Matrix, stiffness: Matrix | None) -> None:
        self._sources = self._aligned = mass, stiffness
        self._space = None
        if stiffness is not None:
            zero = mass.plus(1.0, stiffness)
            zero.mat.zeroEntries()
            self._aligned = _padded(mass, zero), _padded(stiffness, zero)
            self._space = zero

    def assemble(self, matrix: StepMatrix, *, keep: bool) -> Matrix:
        """Return the matrix. Unless the caller is to `keep` it, the next call overwrites it."""
        if matrix.nodal is not None and matrix.nodal.bands:
            product = matrix.mass.times(matrix.nodal.assembled(matrix.mass.comm))
            return product.plus(matrix.a, matrix.stiffness)
        if self._sources != (matrix.mass, matrix.stiffness):
            self._align(matrix.mass, matrix.stiffness)
        mass, stiffness = self._aligned
        result = self._space or Matrix(mass.comm, mass.mat.duplicate())
        self._space = None if keep else result
        mass.mat.copy(result.mat, _SAME)
        if matrix.nodal is not None:
            result.rescale(None, matrix.nodal.diagonal)
        if stiffness is not None:
            result.mat.axpy(matrix.a, stiffness.mat, _SAME)
        return result


def _padded(matrix: Matrix, zero: Matrix) -> Matrix:
    """Return a matrix on the larger pattern of `zero`."""
    return matrix if matrix.entries() == zero.entries() else zero.plus(1.0, matrix)
