"""A KSP that solves a reduced system to a given error, or says why it cannot. All is collective."""

import math
import time
from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fesplit.arrays.matrix import Matrix, as_vector, call
from fesplit.errors import SolveError, plainly
from fesplit.linear.context import PREFIX, Interrupted, SolverContext
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.options import Method, Traits, petsc_defaults
from fesplit.linear.preconditioners import set_up_multigrid, set_up_split, uncoupled, upwinded
from fesplit.linear.reduced import ReducedSystem
from fesplit.runtime.parallel import Array, anywhere, largest, total

type _Criterion = Callable[[float, Callable[[], Array]], bool]

_Reason = PETSc.KSP.ConvergedReason
_NAMES = {value: name for name, value in vars(_Reason).items() if name.isupper()}
_CAUSES = {
    _Reason.DIVERGED_PCSETUP_FAILED: "the matrix is singular",
    _Reason.DIVERGED_MAX_IT: "it converges too slowly",
    _Reason.DIVERGED_NANORINF: "its numbers are not finite",
    _Reason.DIVERGED_INDEFINITE_MAT: "the matrix is indefinite",
    _Reason.DIVERGED_INDEFINITE_PC: "the matrix is indefinite",
}
# No Krylov method reduces a residual further than this.
_ROUNDING = 1e-14
# A new preconditioner has to find a known solution to this fraction of it, at every node. One that
# is to solve on its own has to be a factorisation, and so good to about the root of the rounding.
_TRIAL, _TRIAL_WITHOUT_ITERATION = 1e-2, 1e-8
# A solve that takes longer reports its progress, and looks for signals, at these intervals.
SECONDS_IN_SILENCE = 10.0
_ITERATIONS_BETWEEN_LOOKS = 8


class Stalled(SolveError):
    """A solve has failed, which a newer or a stronger preconditioner may mend."""


class KrylovSolver:
    """Holds the error of a solve, and not its residual, to a fraction of the solution.

    A preconditioned residual estimates the error only as well as the preconditioner approximates
    the inverse. It misses the constant in a well-conducting region, say. So each preconditioner
    first solves for a known solution, which shows how far the residual understates the error.

    Args:
        system: The system, whose matrix the preconditioner is built from.
        traits: What decides the options.
        context: The solvers' settings.
        most: The iterations after which a solve has stalled.

    Attributes:
        ksp: The KSP.
        exact: Whether the preconditioner is a factorisation, which needs no iteration if it is new.
        iterations: Those of the last solve.
    """

    def __init__(
        self, system: ReducedSystem, traits: Traits, context: SolverContext, most: float
    ) -> None:
        self.traits, self._system, self._context, self._most = traits, system, context, most
        self._comm, self._size = system.subsystem.comm, system.operator.rows
        self.exact = traits.method is Method.FACTORISATION and "ksp_type" not in context.options
        self.iterations, self._understatement = 0, 1.0
        self._vectors = tuple(as_vector(self._comm, np.zeros(len(system.left))) for _ in range(3))
        self._null_space = None
        if constants := [as_vector(self._comm, item) for item in system.null_space]:
            self._null_space = PETSc.NullSpace().create(vectors=constants, comm=self._comm)
        source = system.operator
        multigrid = traits.method is Method.MULTIGRID and not traits.split
        if multigrid and not traits.coupled:
            source = upwinded(uncoupled(source, system.subsystem))
        self.ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._whole(system.operator), self._source(system, source))
        with context.applied(petsc_defaults(traits)):
            if multigrid:
                set_up_multigrid(ksp, source, system, traits)
            ksp.setFromOptions()
            if traits.field_split:
                set_up_split(ksp, system, traits)
            self._type = ksp.getType()
            self._go_on(current=True)
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            if not self.exact or "pc_type" in context.options:
                self._try_known_solution()

    def _whole(self, operator: Matrix) -> PETSc.Mat:
        matrix = self._system.whole(operator)
        if self._null_space is not None:
            matrix.setNullSpace(self._null_space)
            matrix.setTransposeNullSpace(self._null_space)
        return matrix

    def _source(self, system: ReducedSystem, operator: Matrix) -> PETSc.Mat:
        """Return the matrix that the preconditioner is built from."""
        matrix = system.whole(operator)
        if system.rows is not None and self.traits.method in (None, Method.FACTORISATION):
            matrix = matrix.convert("aij", PETSc.Mat())
        if self.traits.symmetric and self.traits.method is Method.FACTORISATION:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    @cached_property
    def description(self) -> str:
        """The method, in words."""
        pc = self.ksp.getPC()
        name = pc.getType()
        if name in ("lu", "cholesky"):
            return f"{'LU' if name == 'lu' else 'LDLᵀ'} ({pc.getFactorSolverType()})"
        if name == "redundant":
            return "a factorisation on each rank"
        if name == "fieldsplit" and self.traits.method is not None:
            name += f" (Cahouet–Chabard and {('Chebyshev', 'multigrid')[self.traits.method]})"
        return f"{self._type.upper()} with {name}"

    def can_solve(self, matrix: IterationMatrix) -> bool:
        """Tell whether its method suits another matrix than that of its preconditioner."""
        return self._type != "preonly" and (
            self.exact or not self.traits.symmetric or matrix.symmetric
        )

    def _go_on(self, current: bool) -> None:
        if self.exact:
            self.ksp.setType("preonly" if current else self._type)

    def replace(self, operator: Matrix) -> None:
        """Go on with another block of A, and with the old preconditioner."""
        self.ksp.setOperators(self._whole(operator), self.ksp.getOperators()[1])
        self._go_on(current=False)

    def refactor(self, system: ReducedSystem) -> bool:
        """Factor another matrix with the old ordering, or return False if its pattern is new."""
        if self.ksp.getConvergedReason() < 0:
            # A factor within another preconditioner would keep reporting its failure.
            return False
        old, new = self.ksp.getOperators()[1], self._source(system, system.operator)
        pairs = zip(old.getValuesCSR()[:2], new.getValuesCSR()[:2], strict=True)
        if anywhere(self._comm, not all(np.array_equal(*pair) for pair in pairs)):
            return False
        new.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._system = system
        self.ksp.setOperators(self._whole(system.operator), old)
        self._go_on(current=True)
        return True

    def _try_known_solution(self) -> None:
        """Solve for a solution with smooth and rough parts, and compare errors with residuals."""
        spaces, known, ratios = self._system.subsystem.spaces, np.zeros(len(self._system.left)), []
        ramp = spaces.ramp() / (largest(self._comm, spaces.ramp()) or 1)
        noise = np.random.default_rng(self._comm.rank).uniform(-0.1, 0.1, self._size)
        known[: self._size] = 0.5 + 0.5 * np.sin(4 * ramp) + noise
        known[self._system.reduction.elimination.eliminated] = 0
        rhs = call(self.ksp.getOperators()[0].mult, self._vectors[:2], known, np.empty(len(known)))

        def found(residual: float, solution: Callable[[], Array]) -> bool:
            error = solution() - known[: self._size]
            ratios.append(math.sqrt(total(self._comm, error @ error)) / residual if residual else 1)
            return largest(self._comm, error) <= _TRIAL

        error = largest(self._comm, (self._run(rhs, None, found) - known)[: self._size])
        if not error <= (_TRIAL_WITHOUT_ITERATION if self.ksp.getType() == "preonly" else _TRIAL):
            raise Stalled(
                f"The linear solver ({self.description}) misses a known solution by {error:.2g} of "
                "it, so it does not solve the system. Revise `petsc_options` and the variable "
                "PETSC_OPTIONS, or choose another `solver`."
            )
        self._understatement = max(ratios, default=1.0)

    def solve(
        self, rhs: Array, tolerance: float, drift: float, guess: Array | None = None
    ) -> Array:
        """Return the solution, whose fields have the relative error `tolerance`.

        The user's `ksp_rtol` goes before that. The matrix may differ from that of the
        preconditioner by the factor `drift`.
        """
        rtol, atol = self.ksp.getTolerances()[:2]
        tolerance = rtol if "ksp_rtol" in self._context.options else tolerance
        factor, size = drift * self._understatement, math.inf

        def found(residual: float, solution: Callable[[], Array]) -> bool:
            nonlocal size
            # The size of the solution is looked up only when that could end the iteration.
            if factor * residual <= tolerance * size:
                fields = solution()
                size = math.sqrt(total(self._comm, fields @ fields)) + factor * residual
            return factor * residual <= tolerance * size or residual <= atol

        return self._run(rhs, guess, found)

    def _run(self, rhs: Array, guess: Array | None, found: _Criterion) -> Array:
        """Iterate until `found` accepts the preconditioned residual and the iterate's fields."""
        ksp, first = self.ksp, 0.0
        most, watch = min(self._most, ksp.getTolerances()[3]), _Watch(self._comm, self._context)

        def test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
            nonlocal first
            first = max(first, residual)
            if not math.isfinite(residual):
                return int(_Reason.DIVERGED_NANORINF)
            build = (lambda: ksp.buildSolution(self._vectors[2])) if iteration else ksp.getSolution
            exhausted = residual <= _ROUNDING * first
            if exhausted or found(residual, lambda: build().array_r[: self._size]):
                return int(_Reason.CONVERGED_RTOL)
            if iteration and iteration % _ITERATIONS_BETWEEN_LOOKS == 0:
                left = f"left {residual / first:.1e} of the residual"
                watch.look(f"{self.description} has taken {iteration} iterations, and {left}")
            ends = iteration >= most or watch.signal
            return int(_Reason.DIVERGED_MAX_IT if ends else _Reason.ITERATING)

        if iterates := ksp.getType() != "preonly":
            ksp.setConvergenceTest(test)
        ksp.setInitialGuessNonzero(iterates and guess is not None)
        try:
            start = guess.copy() if iterates and guess is not None else np.zeros(len(rhs))
            solution = call(ksp.solve, self._vectors[:2], rhs, start)
        except PETSc.Error as error:
            raise SolveError(
                f"The linear solve ({self.description}) failed: {plainly(error)}. Try another "
                "`solver`, or revise `petsc_options`."
            ) from None
        finally:
            ksp.setConvergenceTest(None)
        self.iterations = ksp.getIterationNumber()
        self._context.work.iterations += self.iterations
        if watch.signal:
            raise Interrupted(watch.signal)
        if (reason := ksp.getConvergedReason()) <= 0:
            # No other method would help with a limit of the user's, or a right side that overflows.
            limited = self.iterations >= int(self._context.options.get("ksp_max_it", 2**62))
            hopeless = limited or not largest(self._comm, rhs) < 1e150
            raise (SolveError if hopeless else Stalled)(
                f"The linear solve ({self.description}) failed after {self.iterations} iterations: "
                f"{_CAUSES.get(reason, 'the iteration broke down')} ({_NAMES.get(reason)}). Check "
                "that the stiffness has the sign of +∇w·∇v, try a smaller step or another "
                "`solver`, or revise `petsc_options`."
            )
        return solution


class _Watch:
    """Reports the progress of a long solve, and notes a signal that is to end it."""

    def __init__(self, comm: MPI.Comm, context: SolverContext) -> None:
        self._comm, self._context = comm, context
        self._began, self._reported = time.monotonic(), 0.0
        self.signal: str | None = None

    def look(self, progress: str) -> None:
        """Look at the clock. A short solve leaves a signal to the end of its step."""
        seconds = float(total(self._comm, time.monotonic() - self._began, MPI.MAX))
        if seconds > SECONDS_IN_SILENCE / 10:
            self.signal = self._context.signal()
        if seconds > self._reported + SECONDS_IN_SILENCE:
            self._reported = seconds
            self._context.log(self._comm, f"After {seconds:.0f} s, {progress}.")
