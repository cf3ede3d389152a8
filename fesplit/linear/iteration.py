"""The iteration matrix M S + γK of an implicit step. All is collective."""

from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

from fesplit.arrays.matrix import Matrix
from fesplit.arrays.nodal import NodalMatrix
from fesplit.linear.elimination import Elimination
from fesplit.runtime.parallel import Array, Mask

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


@dataclass(frozen=True, eq=False)
class IterationMatrix:
    """M S + γK, unassembled. S is I − γf′, or the identity without `nodal`.

    A solver leaves out the unknowns that are `active`, since they lie on a bound. With a `trial`
    basis X, the matrix is (M S + γK) X; see `Relations`.
    """

    mass: Matrix
    stiffness: Matrix | None = None
    gamma: float = 0.0
    nodal: NodalMatrix | None = None
    active: Mask | None = None
    trial: Matrix | None = None

    def __matmul__(self, x: Array) -> Array:
        x = x if self.trial is None else self.trial @ x
        result = self.mass @ (x if self.nodal is None else self.nodal @ x)
        if self.stiffness is not None:
            self.stiffness.add_product(self.gamma * x, result)
        return result

    @cached_property
    def diagonals(self) -> tuple[Array, Array]:
        """The owned diagonals of M S, as if S had no bands, and of γK."""
        inertia = self.mass.diagonal() * (1 if self.nodal is None else self.nodal.diagonal)
        return (
            inertia,
            0 * inertia if self.stiffness is None else self.gamma * self.stiffness.diagonal(),
        )

    @property
    def symmetric(self) -> bool:
        """Whether it is symmetric, for any γ and any values in S."""
        if self.trial or (self.nodal and (self.nodal.bands or not self.mass.is_diagonal)):
            return False
        return self.mass.is_symmetric and (self.stiffness is None or self.stiffness.is_symmetric)

    def near(self, other: "IterationMatrix", fraction: float = 1e-12) -> bool:
        """Tell whether two matrices differ only in γ, and by at most a fraction. Not collective."""
        if any(
            getattr(self, x) is not getattr(other, x)
            for x in ("mass", "stiffness", "nodal", "active", "trial")
        ):
            return False
        return self.stiffness is None or abs(self.gamma - other.gamma) <= fraction * other.gamma


class Assembler:
    """Assembles ZᵀAZ. The reduced M and K are kept on one pattern, so a new γ costs little."""

    def __init__(self, elimination: Elimination) -> None:
        self._elimination = elimination
        self._sources: tuple[Matrix | None, ...] = ()
        self._trial: Matrix | None = None
        self._space: Matrix | None = None
        self._reduced: tuple[Matrix, Matrix] | None = None

    def _align(self, mass: Matrix | None, stiffness: Matrix | None) -> None:
        assert mass is not None
        self._space = None
        if self._reduced is None or self._reduced[0] is not mass:
            self._reduced = mass, self._elimination.operator(mass)
        self._mass = self._reduced[1]
        self._stiffness = stiffness and self._elimination.operator(stiffness)
        if self._stiffness is not None:
            self._space = zero = self._mass.plus(1.0, self._stiffness)
            zero.mat.zeroEntries()
            self._mass, self._stiffness = _padded(self._mass, zero), _padded(self._stiffness, zero)

    def assemble(self, matrix: IterationMatrix, *, keep: bool) -> Matrix:
        """Return the matrix. Unless the caller is to `keep` it, the next call overwrites it."""
        mass, nodal = matrix.mass, matrix.nodal
        trial, repeats, self._trial = matrix.trial, matrix.trial is self._trial, matrix.trial
        if trial is not None and (nodal is not None or not repeats):
            product = mass if nodal is None else mass.times(nodal.assembled(mass.comm))
            return self._elimination.operator(
                product.plus(matrix.gamma, matrix.stiffness).times(trial)
            )
        if self._sources != (sources := (mass, matrix.stiffness, trial)):
            self._align(*(x.times(trial) if x and trial else x for x in sources[:2]))
            self._sources = sources
        if nodal is not None and (nodal.bands or not self._elimination.is_mask):
            product = mass.times(nodal.assembled(mass.comm))
            return self._elimination.operator(product).plus(matrix.gamma, self._stiffness)
        result = self._space or Matrix(mass.comm, self._mass.mat.duplicate())
        self._space = None if keep else result
        self._mass.mat.copy(result.mat, _SAME)
        if nodal is not None:
            result.rescale(None, nodal.diagonal)
        if self._stiffness is not None:
            result.mat.axpy(matrix.gamma, self._stiffness.mat, _SAME)
        return result


def _padded(matrix: Matrix, zero: Matrix) -> Matrix:
    """Return a matrix on the larger pattern of `zero`."""
    return matrix if matrix.entries() == zero.entries() else zero.plus(1.0, matrix)
