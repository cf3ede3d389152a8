"""PETSc's solvers, with a check of every solve."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fesplit.algebra.matrix import Matrix, as_vector, call
from fesplit.errors import SolveError, plainly
from fesplit.linear.context import PREFIX, SolverContext
from fesplit.runtime.parallel import Array, total

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
_CAUSES = {
    "DIVERGED_PCSETUP_FAILED": "the matrix is singular",
    "DIVERGED_MAX_IT": "it converges too slowly",
    "DIVERGED_NANORINF": "its numbers are not finite",
    **dict.fromkeys(
        ("DIVERGED_INDEFINITE_MAT", "DIVERGED_INDEFINITE_PC"), "the matrix is indefinite"
    ),
}
# A preconditioned norm may flatter a solve by this factor before the true residual counts.
_LENIENCE = 30
_EXACT = 1e-9


def new_ksp(comm: MPI.Comm, matrix: PETSc.Mat, prefix: str = "") -> PETSc.KSP:
    """Create a KSP for a matrix, under fesplit's options prefix."""
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(PREFIX + prefix)
    ksp.setOperators(matrix)
    return ksp


def set_up(ksp: PETSc.KSP) -> PETSc.KSP:
    """Read the options, and build the preconditioner."""
    ksp.setFromOptions()
    ksp.setUp()
    ksp.getPC().setUpOnBlocks()
    return ksp


class Route:
    """A KSP that is ready to solve. All methods are collective.

    Args:
        ksp: The KSP.
        description: The method, in words.
        context: The solvers' settings.
        scale: The diagonal D, if the KSP holds D A D in place of A.

    Attributes:
        singular: Whether it solves with floating multipliers as they are, without pinning them.
        follows: Whether it iterates with A itself, which `replace` can change.
        adapts: Whether its preconditioner keeps up with such changes.
        renews: Whether each such change sets the preconditioner up again.
        iterations: Those of the last solve.
    """

    singular = follows = adapts = renews = False

    def __init__(
        self,
        ksp: PETSc.KSP,
        description: str,
        context: SolverContext,
        scale: Array | None = None,
    ) -> None:
        self.description, self.iterations = description, 0
        self._ksp, self._context, self._scale = ksp, context, scale
        self._comm, size = ksp.comm.tompi4py(), ksp.getOperators()[0].getLocalSize()[0]
        self._vectors = tuple(as_vector(self._comm, np.zeros(size)) for _ in range(2))
        self._own = ksp.getTolerances()[0]
        context.work.setups += 1

    def replace(self, operator: Matrix) -> None:
        """Go on with another A."""
        ksp, renewed = self._ksp, self.renews
        ksp.getPC().setReusePreconditioner(not renewed)
        ksp.setOperators(operator.mat, operator.mat if renewed else ksp.getOperators()[1])

    def solve(self, rhs: Array, tolerance: float | None, guess: Array | None = None) -> Array:
        """Return the solution; a `tolerance` of the user's goes before this one."""
        if tolerance is None or "ksp_rtol" in self._context.options:
            tolerance = self._own
        if self._scale is not None:
            rhs, guess = self._scale * rhs, None if guess is None else guess / self._scale
        self.iterations = 0
        solution = self._iterate(rhs, tolerance, guess)
        if self._context.options:
            solution = self._verified(rhs, tolerance, solution)
        return solution if self._scale is None else self._scale * solution

    def _iterate(self, rhs: Array, tolerance: float, guess: Array | None) -> Array:
        ksp = self._ksp
        if ksp.getType() != "preonly":
            ksp.setTolerances(rtol=tolerance)
            ksp.setInitialGuessNonzero(guess is not None)
        try:
            start = np.zeros(len(rhs)) if guess is None else guess.copy()
            solution = call(ksp.solve, self._vectors, rhs, start)
        except PETSc.Error as error:
            raise SolveError(
                f"The linear solve ({self.description}) failed: {plainly(error)}. Try another "
                "`solver`, or revise `petsc_options`."
            ) from None
        self.iterations += ksp.getIterationNumber()
        self._context.work.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) <= 0:
            name = _REASONS.get(reason, "")
            raise SolveError(
                f"The linear solve ({self.description}) failed after {ksp.getIterationNumber()} "
                f"iterations: {_CAUSES.get(name, 'the iteration broke down')} ({name}). Check that "
                "the stiffness has the sign of +∇w·∇v, try a smaller step or another `solver`, or "
                "revise `petsc_options`."
            )
        return solution

    def _verified(self, rhs: Array, tolerance: float, solution: Array) -> Array:
        """Hold a solver of the user's to its true residual, whatever PETSc reports."""
        matrix, iterates = self._ksp.getOperators()[0], self._ksp.getType() != "preonly"
        bound = min(max(_LENIENCE * tolerance * iterates, _EXACT), 0.3)
        for attempt in range(3):
            residual = rhs - call(matrix.mult, self._vectors, solution, np.empty(len(rhs)))
            left, size, rounding = np.sqrt(
                total(self._comm, [residual @ residual, rhs @ rhs, 1e-24 * (solution @ solution)])
            )
            if left <= bound * size + rounding:
                return solution
            if not iterates or attempt == 2:
                break
            solution = solution + self._iterate(residual, tolerance, None)
        raise SolveError(
            f"The linear solve ({self.description}) left {left / size:.2g} of its residual, so it "
            "does not solve the system. Revise `petsc_options` and the variable PETSC_OPTIONS."
        )
