"""Solving A u + Bᵀλ = b, B u = G for one matrix A."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import daxpy

from fesplit.algebra.matrix import Matrix
from fesplit.algebra.nodal import NodalMatrix
from fesplit.linear.choice import Reduced, choose_route, packed_route
from fesplit.linear.context import SolverContext
from fesplit.linear.packed.route import PackedRoute
from fesplit.linear.pencil import Pencil, StepMatrix
from fesplit.linear.reduction import Reduction, pinned_rows
from fesplit.linear.route import Route
from fesplit.linear.units import field_units, singular_units
from fesplit.runtime.parallel import Array, magnitude, total
from fesplit.system.block import Block


class SaddleSolver:
    """Eliminates the nodal rows, solves with the sparse ones, and borders that with the dense ones.

    PETSc gets each field and each constraint in units in which its entries are about 1. All
    methods are collective.

    Args:
        block: The system.
        reduction: Its independent constraints.
        operator: A, which is overwritten; or its parts, if they are `packable`.
        context: The solvers' settings.
        reused: Whether A will serve many solves.
        sizes: The size of each field, where that is known.
        nodal: S, if A is M S + aK.
        general: Whether a later A may lack the symmetry of this one.
    """

    def __init__(
        self,
        block: Block,
        reduction: Reduction,
        operator: Matrix | StepMatrix,
        context: SolverContext,
        *,
        reused: bool = True,
        sizes: Array | None = None,
        nodal: NodalMatrix | None = None,
        general: bool = False,
    ) -> None:
        self._reduction = reduction
        self._constraints = constraints = reduction.constraints
        elimination, comm = reduction.elimination, block.comm
        self._lifting = None
        if constraints.nodal and isinstance(operator, Matrix):
            self._lifting = operator.times(elimination.particular)
            self._lifting.mat.scale(-1.0)
        if block.algebraic and isinstance(operator, Matrix):
            left, right = singular_units(block.fields, operator, sizes)
        else:
            left, right = field_units(block.fields, operator, sizes)
        self._sides = left, right
        saddles, lefts, rights = [], [left], [right]
        for saddle in reduction.saddles:
            # A multiplier's units follow from those of the field that it acts on.
            weights = saddle.matrix.scaled(right=right)
            sums = total(comm, [weights.row_norms().sum(), weights.rows])
            lefts.append(np.full(weights.rows, sums[1] / sums[0] if sums[0] else 1.0))
            saddles.append(replace(saddle, matrix=weights.scaled(left=lefts[-1])))
            rights.append(lefts[-1] * _ratio(block, saddle.matrix, right / left))
        self._left, self._right = np.concatenate(lefts), np.concatenate(rights)
        self._weights = constraints.weights[reduction.borders]
        self._borders = constraints.dense_span.start + np.array(reduction.borders, int)
        self._slack = np.zeros(len(self._weights))
        self.route: Route | PackedRoute
        if isinstance(operator, StepMatrix):
            self.route = packed_route(block, elimination, operator, self._sides, saddles, context)
        else:
            reduced = Reduced(
                elimination.operator(operator, left, right), left * right, saddles, nodal
            )
            if block.algebraic and reduction.borders:
                self._pin(reduced)
            self.route = choose_route(block, elimination, reduced, reused, general, context)
        self._omitted = [
            saddle.empty if self.route.singular else pinned_rows(comm, saddle)
            for saddle in reduction.saddles
        ]
        self._responses: list[Array | None] = [None] * len(self._weights)
        self._outdated, self._updated = True, False

    @property
    def description(self) -> str:
        """The method, in words."""
        steps = ["elimination"] * bool(self._constraints.nodal) + ["bordering"] * bool(
            self._reduction.borders
        )
        return ", ".join([self.route.description, *steps])

    def _pin(self, reduced: Reduced) -> None:
        """Make A regular where only the dense rows fix a constant, by a spring for each of them.

        A further border takes each spring's force out again.
        """
        comm, pins = self._constraints.comm, np.zeros_like(self._weights)
        rows = np.array([self._reduction.elimination.restrict(row.copy()) for row in self._weights])
        for k, row in enumerate(rows):
            if comm.allreduce((magnitude(row), comm.rank), MPI.MAXLOC)[1] == comm.rank:
                pins[k, np.abs(row).argmax()] = 1
            shares = total(comm, rows @ pins[k])
            rows[k + 1 :] -= np.outer(shares[k + 1 :] / shares[k], row)
        reduced.operator.rescale(None, None, pins.sum(axis=0))
        self._weights = np.vstack([self._weights, pins])
        self._slack = np.concatenate([self._slack, total(comm, pins @ reduced.factors)])

    def undetermined(self, operator: Callable[[Array], Array]) -> Array:
        """Return, in each field's units, what is left of a known solution after solving for it."""
        constraints, units = self._constraints, self._sides[1]
        known = units * np.random.default_rng(constraints.comm.rank).uniform(0.5, 1.5, len(units))
        known = self._reduction.elimination.expand(known, np.zeros(len(constraints.dofs)))
        return np.abs(self.solve(operator(known), constraints @ known)[0] - known) / units

    def update(self, matrix: StepMatrix, pencil: Pencil) -> None:
        """Let an iterative route go on with another A, for zero nodal values."""
        if isinstance(self.route, PackedRoute):
            self.route.follow(matrix.a, matrix.nodal)
        else:
            operator = pencil.assemble(matrix, keep=False)
            self.route.replace(self._reduction.elimination.operator(operator, *self._sides))
        self._outdated = self._updated = True

    def _rhs(self, load: Array, values: Array) -> Array:
        constraints, reduction = self._constraints, self._reduction
        nodal = values[constraints.nodal_span]
        if self._lifting is not None and not self._updated:
            self._lifting.add_product(nodal, load)
        parts = [reduction.elimination.restrict(load)]
        for saddle, lifting, omitted in zip(
            reduction.saddles, reduction.liftings, self._omitted, strict=True
        ):
            parts.append(values[constraints.spans[saddle.rows.name]] - lifting @ nodal)
            parts[-1][omitted] = 0
        rhs = np.concatenate(parts) if reduction.saddles else parts[0]
        rhs *= self._left
        return rhs

    def _parts(self, solution: Array, values: Array) -> tuple[Array, Array]:
        size, nodal = self._constraints.unknowns, values[self._constraints.nodal_span]
        solution = solution * self._right
        return self._reduction.elimination.expand(solution[:size], nodal), solution[size:]

    def _border(self, tolerance: float | None) -> None:
        """Find the response to each dense row's force, starting from that of an earlier A."""
        zero, self._columns = np.zeros(self._constraints.size), []
        for k, row in enumerate(self._weights):
            response = self.route.solve(self._rhs(row.copy(), zero), tolerance, self._responses[k])
            self._responses[k] = response if self.route.follows else None
            self._columns.append(self._parts(response, zero))

    def solve(
        self, load: Array, values: Array, tolerance: float | None = None, shared: bool = False
    ) -> tuple[Array, Array]:
        """Return u, and λ without its nodal part. This overwrites `load`.

        If they are `shared`, the values of the dense rows are the sums of those on all ranks.
        """
        if self._outdated and self._reduction.borders:
            self._border(tolerance)
        multipliers = np.zeros(self._constraints.size)
        solution = self.route.solve(self._rhs(load, values), tolerance)
        u, multipliers[self._constraints.sparse_span] = self._parts(solution, values)
        return self._bordered(u, values, multipliers, shared), multipliers

    def mend(self, values: Array, tolerance: float) -> Array:
        """Return the u of a zero load and zero nodal values; dense rows alone need no solve."""
        zero = np.zeros(self._constraints.unknowns)
        if self._constraints.sparse or self._outdated:
            return self.solve(zero, values, tolerance)[0]
        return self._bordered(zero, values, np.zeros(len(values)))

    def dense_multipliers(self, load: Array, values: Array) -> Array:
        """Return λ for a symmetric A with dense rows alone; their responses save the solve."""
        if self._outdated:
            return self.solve(load, values)[1]
        multipliers = np.zeros(len(values))
        sums = total(self._constraints.comm, [column @ load for column, _ in self._columns])
        multipliers[self._borders] = self._inverse @ (sums - values[self._borders])
        return multipliers

    def _bordered(self, u: Array, values: Array, multipliers: Array, shared: bool = False) -> Array:
        """Add the responses with which u meets the dense rows, and their multipliers."""
        constraints, borders = self._constraints, self._borders
        if self._reduction.borders:
            sums = np.array(
                [self._weights @ x for x in [u, *(x for x, _ in self._columns if self._outdated)]]
            )
            sums[0, : len(borders)] -= values[borders] * (shared or constraints.comm.rank == 0)
            sums = total(constraints.comm, sums)
            if self._outdated:
                # The rows differ in their units, which must not decide the pivots.
                scale = np.outer(*[np.abs(np.diag(sums[1:])) ** -0.5] * 2)
                self._inverse = scale * np.linalg.inv(scale * (sums[1:].T - np.diag(self._slack)))
                self._outdated = False
            shares = self._inverse @ sums[0]
            multipliers[borders] = shares[: len(borders)]
            for share, (column, sparse) in zip(shares, self._columns, strict=True):
                if len(u):
                    # Unlike NumPy, BLAS needs no temporary here.
                    u = daxpy(column, u, a=-share)
                multipliers[constraints.sparse_span] -= share * sparse
        return u


def _ratio(block: Block, rows: Matrix, values: Array) -> float:
    """Return the value, constant in each field, of the field that some rows act on."""
    if len(block.fields.names) > 1:
        touched = rows.transposed(np.random.default_rng(0).random(rows.rows))
        return float(block.fields.sizes(values)[block.fields.sizes(touched).argmax()])
    return float(block.fields.sizes(values)[0])
