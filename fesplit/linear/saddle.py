"""Solving A u + Bᵀλ = b, B u = G, for a matrix A that may change from solve to solve."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fesplit.algebra.matrix import Matrix
from fesplit.errors import InputError, SolveError
from fesplit.linear import costs
from fesplit.linear.context import SolverContext
from fesplit.linear.iteration import Assembler, IterationMatrix
from fesplit.linear.ksp import KrylovSolver
from fesplit.linear.options import Method
from fesplit.linear.reduced import ReducedSystem
from fesplit.linear.reduction import Reduction
from fesplit.linear.scaling import field_scaling
from fesplit.linear.strategy import Strategy
from fesplit.runtime.parallel import Array, largest, magnitude, total
from fesplit.system.block import Block


class SaddleSolver:
    """Eliminates the nodal rows, solves with the sparse ones, and borders that with the dense ones.

    The KSP always has the present matrix, but its preconditioner lags, as the Jacobian does in
    CVODE. It is set up anew after a failure, when the diagonal has drifted too far, and when its age
    has cost as much work as a set-up. All methods are collective.

    Args:
        block: The system.
        reduction: Its independent constraints.
        context: The solvers' settings.
        recycle: Whether a solve is to start from the best mix of the last solutions.

    Attributes:
        matrix: The present A.
    """

    matrix: IterationMatrix

    def __init__(
        self, block: Block, reduction: Reduction, context: SolverContext, recycle: bool = False
    ) -> None:
        self._block, self._reduction, self._context, self._recycle = (
            block,
            reduction,
            context,
            recycle,
        )
        self._constraints, self._assembler = reduction.constraints, Assembler(reduction.elimination)
        self._strategy, self._krylov = Strategy(block, context), None
        self._weights = self._constraints.weights[reduction.borders]
        self._borders = self._constraints.dense_span.start + np.array(reduction.borders, int)
        self._springs = self._place_springs() if block.algebraic else self._weights[:0]
        self._weights = np.vstack([self._weights, self._springs])
        self._expired, self._changing, self._lagged = True, False, False

    @property
    def description(self) -> str:
        """The method, in words."""
        assert self._krylov is not None
        steps = {"elimination": self._constraints.nodal, "bordering": self._reduction.borders}
        return ", ".join([self._krylov.description, *filter(steps.get, steps)])

    def _place_springs(self) -> Array:
        """Pick an unknown for each dense row, in case that only these rows make A regular.

        A spring holds each such unknown, and a further border takes its force out again.
        """
        comm, springs = self._block.comm, np.zeros_like(self._weights)
        rows = np.array([self._reduction.elimination.restrict(row.copy()) for row in self._weights])
        for k, row in enumerate(rows):
            if comm.allreduce((magnitude(row), comm.rank), MPI.MAXLOC)[1] == comm.rank:
                springs[k, np.abs(row).argmax()] = 1
            shares = total(comm, rows @ springs[k])
            rows[k + 1 :] -= np.outer(shares[k + 1 :] / shares[k], row)
        return springs

    def _diagonal(self, matrix: IterationMatrix) -> Array:
        """Return a measure of each row, which a cancelling reaction does not make zero."""
        inertia, viscous = matrix.diagonals
        return np.asarray(
            np.maximum(np.abs(inertia), matrix.mass.diagonal()) + np.abs(viscous) + 1e-300
        )

    def is_due(self, matrix: IterationMatrix, units: Array | None = None) -> bool:
        """Tell whether a matrix calls for a set-up; `units` are the sizes that matter in its fields."""
        ledger = self._strategy.ledger
        if self._expired or self._krylov is None or ledger.is_weak:
            return True
        if matrix.near(self.matrix) and not self._lagged:
            return ledger.is_old(costs.ASSEMBLY * bool(self._block.nonlinear))
        ratios = self._diagonal(matrix) / self._built
        ends = [ratios.max(initial=1), 1 / ratios.min(initial=1)]
        growth, self._drift = total(self._block.comm, ends, MPI.MAX)
        if units is not None and self._units is not None and len(units) > 1:
            # The fields' errors add up in the units of the set-up.
            now, then = (np.where(x > 0, x, 1e-100) for x in (units, self._units))
            growth = max(growth, np.sqrt((now / then).max() / (now / then).min()))
        symmetric = self._krylov.traits.symmetric and not self._krylov.exact
        return (
            not max(growth, self._drift) <= costs.DRIFT
            or ledger.is_old(costs.ASSEMBLY * bool(self._block.nonlinear))
            or not self._krylov.iterates
            or (symmetric and not matrix.symmetric)
        )

    def expire(self) -> None:
        """Have the next matrix get a set-up."""
        self._expired = True

    def charge(self) -> None:
        """Count the last solve, and its residual, as work that a newer Jacobian would have saved."""
        assert self._krylov is not None
        self._strategy.ledger.charge(
            self._strategy.ledger.work(self._krylov.iterations) + costs.ASSEMBLY / 10
        )

    def use(self, matrix: IterationMatrix, units: Array | None = None, leeway: float = 0.0) -> None:
        """Make a matrix the present one. A factor's own will do if its γ is within `leeway`."""
        due, self._present_units = self.is_due(matrix, units), units
        if not due:
            assert self._krylov is not None
            leeway = leeway if self._krylov.exact and not self._lagged else 0
            if matrix.near(self.matrix, max(leeway, 1e-12)):
                return
        self._changing, self.matrix = self._changing or self._krylov is not None, matrix
        self._columns: list[tuple[Array, Array]] = []
        # In parallel, the objects of earlier matrices live until such a sweep.
        PETSc.garbage_cleanup(self._block.comm)
        if due:
            self._set_up()
        else:
            assert self._krylov is not None
            operator = self._assembler.assemble(matrix, keep=False)
            self._scale(operator, *self._system.sides)
            self._krylov.replace(operator)
            self._lagged = True

    def _scale(self, operator: Matrix, left: Array, right: Array) -> None:
        self._reduction.elimination.scale(operator, left, right, np.add(*self.matrix.diagonals))
        if len(self._springs):
            operator.rescale(None, None, self._springs.sum(axis=0))

    def _set_up(self) -> None:
        """Build a preconditioner for the present matrix; a stronger one, if its trial fails."""
        block, matrix, strategy = self._block, self.matrix, self._strategy
        self._expired, self._units = True, self._present_units
        while True:
            strategy.prepare(matrix)
            traits, old = strategy.traits(matrix, self._recycle), self._krylov
            old, self._krylov = old if old and old.exact and old.traits == traits else None, None
            assembled = self._assembler.assemble(matrix, keep=True)
            left, right = sides = field_scaling(block, matrix, assembled, self._units)
            split = traits.split and traits.method in (Method.RELAXATION, Method.MULTIGRID)
            self._scale(assembled, left, right)
            viscous = left * right * matrix.diagonals[1]
            self._system = system = ReducedSystem(
                block, self._reduction, sides, split, assembled, viscous
            )
            self._context.work.setups += 1
            if old and old.refactor(system):
                self._krylov = old
                break
            del old
            PETSc.garbage_cleanup(block.comm)
            try:
                self._krylov = KrylovSolver(
                    system, traits, self._context, strategy.ledger.most_iterations
                )
                break
            except SolveError as error:
                self._give_up(error)
        self._built, self._drift, self._columns = self._diagonal(matrix), 1.0, []
        self._responses: list[Array | None] = [None] * len(self._weights)
        self._expired = self._lagged = False

    def _give_up(self, error: SolveError) -> None:
        """Change to a stronger method, unless there is none or the user's own limit was reached."""
        limit = self._context.options.get("ksp_max_it")
        limited = limit is not None and f"after {limit} iterations" in str(error)
        if limited or not self._strategy.escalate(self.matrix.gamma):
            self._expired = True
            raise error

    def solve(self, load: Array, values: Array) -> tuple[Array, Array]:
        """Return u, and λ without its nodal part, to the context's tolerance."""
        constraints = self._constraints
        u = self._reduction.elimination.expand(np.zeros(len(load)), values[constraints.nodal_span])
        load = load - self.matrix @ u if constraints.nodal else load
        delta, multipliers = self.correct(
            load, constraints.defect(u, values), self._context.tolerance
        )
        return u + delta, multipliers

    def correct(self, load: Array, defect: Array, tolerance: float) -> tuple[Array, Array]:
        """Solve for a correction, whose nodal rows are zero; see `ConstraintMatrix.defect`."""
        while True:
            try:
                if self._expired:
                    self._set_up()
                return self._bordered(load, defect, tolerance)
            except SolveError as error:
                if self._expired:
                    raise
                if not self._lagged:
                    self._give_up(error)
                self._expired = True

    def _sparse(
        self, load: Array, defect: Array, tolerance: float, guess: Array | None = None
    ) -> Array:
        """Solve without the dense rows, in the units of the reduced system."""
        assert self._krylov is not None
        parts = [
            self._reduction.elimination.restrict(load.copy()),
            defect[self._constraints.sparse_span],
        ]
        rhs, drift = self._system.left * np.concatenate(parts), self._drift if self._lagged else 1
        solution = self._krylov.solve(rhs, tolerance, drift, guess)
        self._strategy.ledger.note_solve(
            self._krylov.iterations, tolerance, self._lagged, self._changing
        )
        return solution

    def _parts(self, solution: Array) -> tuple[Array, Array]:
        solution, size = solution * self._system.right, self._constraints.unknowns
        zero = np.zeros(len(self._constraints.dofs))
        return self._reduction.elimination.expand(solution[:size], zero), solution[size:]

    def _bordered(self, load: Array | None, defect: Array, tolerance: float) -> tuple[Array, Array]:
        """Solve, and add the responses with which the result meets the dense rows."""
        constraints, multipliers = self._constraints, np.zeros(self._constraints.size)
        u = np.zeros(constraints.unknowns)
        if load is not None:
            u, multipliers[constraints.sparse_span] = self._parts(
                self._sparse(load, defect, tolerance)
            )
        if not len(self._weights):
            return u, multipliers
        columns, borders, outdated = self._columns, self._borders, not self._columns
        if outdated:
            self._responses = [
                self._sparse(row, 0 * defect, tolerance, guess)
                for row, guess in zip(self._weights, self._responses, strict=True)
            ]
            columns = self._columns = [self._parts(item) for item in self._responses]
        sums = np.array([self._weights @ x for x in [u, *(x for x, _ in columns if outdated)]])
        sums[0, : len(borders)] -= defect[borders]
        for k, spring in enumerate(self._springs if outdated else (), start=len(borders)):
            sums[1 + k, k] -= spring @ np.prod(self._system.sides, axis=0)
        sums = total(constraints.comm, sums)
        if outdated:
            # The rows differ in their units, which must not decide the pivots.
            sizes = np.abs([self._weights[k] @ x for k, (x, _) in enumerate(columns)])
            scale = np.outer(
                *[(total(constraints.comm, sizes) if len(sizes) > 1 else np.ones(1)) ** -0.5] * 2
            )
            self._inverse = scale * np.linalg.inv(scale * sums[1:].T)
        shares = self._inverse @ sums[0]
        multipliers[borders] = shares[: len(borders)]
        for share, (column, sparse) in zip(shares, columns, strict=True):
            u -= share * column
            multipliers[constraints.sparse_span] -= share * sparse
        return u, multipliers

    def mend(self, defect: Array, tolerance: float) -> Array:
        """Return the correction for a zero load; dense rows alone need no solve."""
        if self._constraints.sparse or self._expired or not self._columns:
            return self.correct(np.zeros(self._constraints.unknowns), defect, tolerance)[0]
        return self._bordered(None, defect, tolerance)[0]

    def require_unique(self) -> None:
        """Raise an InputError if a known solution does not come back from a solve."""
        constraints, fields, units = self._constraints, self._block.fields, self._system.sides[1]
        known = units * np.random.default_rng(fields.comm.rank).uniform(0.5, 1.5, len(units))
        known = self._reduction.elimination.expand(known, np.zeros(len(constraints.dofs)))
        errors = np.abs(self.solve(self.matrix @ known, constraints @ known)[0] - known) / units
        if not largest(fields.comm, errors) < 1e-3:
            raise InputError(
                f"The equations do not determine {fields.locate(errors)}. Without a mass, it "
                "needs a Dirichlet value or an Integral constraint to fix a free constant; if its "
                "terms are nonlinear, give initial values at which their derivative is regular."
            )
