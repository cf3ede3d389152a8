"""Solving A u + Bᵀλ = b, B u = G, for a matrix A that may change from solve to solve."""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fesplit.arrays.matrix import Matrix
from fesplit.errors import InputError
from fesplit.linear import costs
from fesplit.linear.borders import Borders, Solution
from fesplit.linear.context import SolverContext
from fesplit.linear.iteration import Assembler, IterationMatrix
from fesplit.linear.ksp import KrylovSolver, Stalled
from fesplit.linear.reduced import ReducedSystem
from fesplit.linear.reduction import Reduction
from fesplit.linear.scaling import attainable, field_scaling
from fesplit.linear.strategy import Strategy
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, largest, total

# A spring is soft, so the solution and the responses hold large constants that cancel each other.
_CANCELLATION = 1e-2


class SaddleSolver:
    """Eliminates the nodal rows, solves with the sparse ones, and borders that with the dense ones.

    The KSP always has the present matrix, but its preconditioner lags, as the Jacobian does in
    CVODE. It is set up anew after a failure, when the diagonal has drifted too far, and when its
    age has cost as much work as a set-up. All methods are collective.

    Args:
        subsystem: The system.
        reduction: Its independent constraints.
        context: The solvers' settings.
        recycle: Whether a solve is to start from the best mix of the last solutions.

    Attributes:
        matrix: The present A.
    """

    matrix: IterationMatrix

    def __init__(
        self,
        subsystem: Subsystem,
        reduction: Reduction,
        context: SolverContext,
        recycle: bool = False,
    ) -> None:
        self._subsystem, self._reduction, self._constraints = (
            subsystem,
            reduction,
            reduction.constraints,
        )
        self._context, self._recycle = context, recycle
        self._assembler, self._strategy = (
            Assembler(reduction.elimination),
            Strategy(subsystem, context),
        )
        self._borders = Borders(reduction, singular=subsystem.algebraic or context.stationary)
        self._krylov: KrylovSolver | None = None
        self._units: Array | None = None
        self._pinned: Array | None = None
        self._expired, self._changing, self._lagged, self._drift = True, False, False, 1.0

    @property
    def description(self) -> str:
        """The method, in words."""
        assert self._krylov is not None
        steps = {"elimination": self._constraints.nodal, "bordering": self._reduction.borders}
        return ", ".join([self._krylov.description, *filter(steps.get, steps)])

    def _drift_of(self, matrix: IterationMatrix, units: Array | None) -> tuple[float, float]:
        """Return by what factor a diagonal entry has shrunk at most, and anything has changed."""
        if matrix.near(self.matrix) and not self._lagged:
            return 1.0, 1.0
        ratios, then = _row_sizes(matrix) / self._origin[0], self._origin[1]
        ends = [ratios.max(initial=1), 1 / ratios.min(initial=1)]
        growth, shrinkage = total(self._subsystem.comm, ends, MPI.MAX)
        if units is not None and then is not None:
            # The fields' errors add up in the units of the set-up.
            changes = np.maximum(units, 1e-100) / np.maximum(then, 1e-100)
            growth = max(growth, np.sqrt(changes.max() / changes.min()))
        return shrinkage, max(growth, shrinkage)

    def _review(self, matrix: IterationMatrix, units: Array | None) -> float | None:
        """Return the drift with which the preconditioner can serve a matrix, or None."""
        cost_model, krylov = self._strategy.cost_model, self._krylov
        old = cost_model.is_old(costs.ASSEMBLY if self._subsystem.nonlinear else 0)
        if self._expired or krylov is None or old or cost_model.is_weak:
            return None
        if not (matrix.near(self.matrix) or krylov.can_solve(matrix)):
            return None
        shrinkage, drift = self._drift_of(matrix, units)
        return shrinkage if drift <= costs.DRIFT else None

    def is_due(self, matrix: IterationMatrix, units: Array | None = None) -> bool:
        """Tell whether a matrix calls for a set-up; `units` are its fields' allowed errors."""
        return self._review(matrix, units) is None

    def expire(self) -> None:
        """Have the next matrix get a set-up."""
        self._expired = True

    def charge(self) -> None:
        """Count the last solve and its residual as work that a newer Jacobian would have saved."""
        cost_model = self._strategy.cost_model
        cost_model.charge(
            cost_model.work(self._krylov.iterations if self._krylov else 0) + costs.ASSEMBLY / 10
        )

    def use(self, matrix: IterationMatrix, units: Array | None = None, leeway: float = 0.0) -> None:
        """Make a matrix the present one. A factor's own will do if its γ is within `leeway`."""
        drift, self._units, krylov = self._review(matrix, units), units, self._krylov
        if drift and krylov:
            leeway = leeway if krylov.exact and not self._lagged else 0
            if matrix.near(self.matrix, max(leeway, 1e-12)):
                return
        self._changing, self.matrix = self._changing or krylov is not None, matrix
        self._borders.renew()
        # In parallel, the objects of earlier matrices live until such a sweep.
        PETSc.garbage_cleanup(self._subsystem.comm)
        if drift and krylov:
            operator = self._assembler.assemble(matrix, keep=False)
            self._scale(operator, *self._system.sides)
            krylov.replace(operator)
            self._lagged, self._drift = True, drift
        else:
            del krylov
            self._set_up()

    def _scale(self, operator: Matrix, left: Array, right: Array) -> None:
        self._reduction.elimination.scale(operator, left, right, np.add(*self.matrix.diagonals))
        if (active := self.matrix.active) is not None:
            kept = (~active).astype(float)
            operator.rescale(kept, kept, active * _row_sizes(self.matrix) * left * right)
        if self._borders.springs is not None:
            operator.rescale(None, None, self._borders.springs)
        if self._pinned is not None and active is None:
            operator.rescale(None, None, self._pinned * self.matrix.diagonals[1] * left * right)

    def _set_up(self) -> None:
        """Build a preconditioner for the present matrix; a stronger one, if its trial fails."""
        self._expired = True
        while self._expired:
            try:
                self._build()
                self._expired = False
            except Stalled:
                if not self._strategy.escalate(self.matrix.gamma):
                    raise
        self._origin = _row_sizes(self.matrix), self._units
        self._lagged, self._drift = False, 1.0
        self._guesses: Sequence[Array | None] = [None] * len(self._borders.rows)
        self._borders.renew()

    def _build(self) -> None:
        subsystem, matrix, strategy = self._subsystem, self.matrix, self._strategy
        strategy.prepare(matrix)
        traits = strategy.traits(matrix, self._recycle)
        if self._krylov and not (self._krylov.exact and self._krylov.traits == traits):
            self._krylov = None
        operator = self._assembler.assemble(matrix, keep=True)
        if matrix.stiffness is not None:
            self._pinned = self._reduction.conservation(matrix).pinned(matrix)
        units = self._units
        if units is not None and not subsystem.spaces.overlaps.all():
            units = attainable(subsystem, self._reduction.elimination, matrix, units)
        left, right = sides = field_scaling(subsystem, matrix, operator, units)
        self._scale(operator, left, right)
        viscous = left * right * matrix.diagonals[1]
        self._system = ReducedSystem(
            subsystem, self._reduction, sides, traits.field_split, operator, viscous
        )
        self._context.work.setups += 1
        if not (self._krylov and self._krylov.refactor(self._system)):
            self._krylov = None
            PETSc.garbage_cleanup(subsystem.comm)
            most = strategy.cost_model.most_iterations
            self._krylov = KrylovSolver(self._system, traits, self._context, most)

    def solve(self, load: Array, values: Array) -> tuple[Array, Array]:
        """Return u, and λ without its nodal part, to the context's tolerance."""
        constraints, tolerance = self._constraints, self._context.tolerance
        u = self._reduction.elimination.expand(np.zeros(len(load)), values[constraints.nodal_span])
        load = load - self.matrix @ u if constraints.nodal else load
        delta, multipliers = self.correct(load, constraints.defect(u, values), tolerance)
        return u + delta, multipliers

    def correct(self, load: Array, defect: Array, tolerance: float) -> tuple[Array, Array]:
        """Solve for a correction, whose nodal rows are zero; see `ConstraintMatrix.defect`."""
        while True:
            if self._expired:
                self._set_up()
            try:
                return self._bordered(load, defect, tolerance)
            except Stalled:
                self._expired = True
                if not (self._lagged or self._strategy.escalate(self.matrix.gamma)):
                    raise

    def _bordered(self, load: Array, defect: Array, tolerance: float) -> tuple[Array, Array]:
        borders = self._borders
        tolerance *= 1 if borders.springs is None else _CANCELLATION
        solution = self._sparse(load, defect, tolerance)
        if len(borders.rows) and not borders.responses:
            pairs = zip(borders.rows, self._guesses, strict=True)
            self._guesses = found = [self._sparse(x, 0 * defect, tolerance, y) for x, y in pairs]
            borders.renew([self._parts(x) for x in found], np.multiply(*self._system.sides))
        return borders.meet(self._parts(solution), defect)

    def _sparse(
        self, load: Array, defect: Array, tolerance: float, guess: Array | None = None
    ) -> Array:
        """Solve without the dense rows, in the units of the reduced system."""
        krylov, load = self._krylov, self._reduction.elimination.restrict(load.copy())
        assert krylov is not None
        if self.matrix.active is not None:
            load[self.matrix.active] = 0
        rhs = self._system.left * np.concatenate([load, defect[self._constraints.sparse_span]])
        solution = krylov.solve(rhs, tolerance, self._drift, guess)
        self._strategy.cost_model.note_solve(
            krylov.iterations, tolerance, self._lagged, self._changing
        )
        return solution

    def _parts(self, solution: Array) -> Solution:
        solution, size = solution * self._system.right, self._constraints.unknowns
        zero = np.zeros(len(self._constraints.dofs))
        if self.matrix.active is not None:
            solution[:size][self.matrix.active] = 0
        return self._reduction.elimination.expand(solution[:size], zero), solution[size:]

    def mend(self, defect: Array, tolerance: float) -> Array:
        """Return the correction for a zero load; dense rows alone need no solve."""
        zero = np.zeros(self._constraints.unknowns)
        if self._constraints.sparse or not self._borders.responses:
            return self.correct(zero, defect, tolerance)[0]
        return self._borders.meet((zero, zero[:0]), defect)[0]

    def require_unique(self) -> None:
        """Raise an InputError if a known solution does not come back from a solve."""
        if self._pinned is not None or self.matrix.active is not None:
            return
        if self.matrix.trial and (self._subsystem.nonlinear or not self._subsystem.massless):
            return  # At the steep slope of a relation, rounding would hide a known solution.
        constraints, fields, units = (
            self._constraints,
            self._subsystem.fields,
            self._system.sides[1],
        )
        known = units * np.random.default_rng(fields.comm.rank).uniform(0.5, 1.5, len(units))
        known = self._reduction.elimination.expand(known, np.zeros(len(constraints.dofs)))
        errors = np.abs(self.solve(self.matrix @ known, constraints @ known)[0] - known) / units
        if not largest(fields.comm, errors) < 1e-3:
            raise InputError(
                f"The equations do not determine {(place := fields.locate(errors))}. Without a "
                "mass, it needs a Dirichlet value or an integral constraint to fix "
                f"{'a free rotation or translation' if '[' in place else 'a free constant'}; if "
                "its terms are nonlinear, give initial values at which their derivative is regular."
            )


def _row_sizes(matrix: IterationMatrix) -> Array:
    """Return the size of each diagonal entry, which a cancelling reaction does not make zero."""
    inertia, viscous = map(np.abs, matrix.diagonals)
    return np.asarray(np.maximum(inertia, matrix.mass.diagonal()) + viscous + 1e-300)
