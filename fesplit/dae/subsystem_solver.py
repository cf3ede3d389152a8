"""One subsystem's part of a Newton system. All is collective."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fesplit.arrays.matrix import Matrix
from fesplit.arrays.nodal import NodalMatrix
from fesplit.dae.interface import ImplicitEquation, StorageUpdate
from fesplit.dae.storage import examine, regular_mass
from fesplit.linear.active_set import ActiveSet
from fesplit.linear.basis import Basis
from fesplit.linear.context import SolverContext
from fesplit.linear.implicit import ImplicitSolver
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.saddle import SaddleSolver
from fesplit.runtime.parallel import Array, Mask, total

GAMMA_LEEWAY = 0.3
"""The change in γ that Newton's iteration mends without a new matrix, as in CVODE."""

# A node joins or leaves the active set only for more than this fraction of its allowed error.
_SLACK_OF_BOUNDS = 1e-2
# A contact force moves its node by about (h / L)² of the correction, and its sign must show.
_TOLERANCE_WITH_BOUNDS = 1e-6


class SubsystemSolver:
    """Builds the matrix and the right side, and hands them to a `SaddleSolver`.

    Attributes:
        active_set: The unknowns that lie on a bound, if there are bounds.
    """

    def __init__(self, implicit: ImplicitSolver, context: SolverContext) -> None:
        self._implicit, self._context = implicit, context
        self.subsystem = subsystem = implicit.subsystem
        self.saddle = SaddleSolver(subsystem, implicit.reduction, context)
        self.active_set: ActiveSet | None = None
        if subsystem.bounds is not None:
            self.active_set = ActiveSet(subsystem, implicit.reduction.elimination)
        self._basis = Basis(subsystem.bounds.basis if subsystem.bounds else None)
        self._has_solved = False
        self._trial: Matrix | None = None
        # P − γP′, and the residual of the storage, at the last iterate.
        self._base = self._stored = np.empty(0)

    def _matrix(self, equation: ImplicitEquation, nodal: NodalMatrix | None) -> IterationMatrix:
        subsystem, active = self.subsystem, self.active_set.mask if self.active_set else None
        jacobian = subsystem.jacobian(equation.t)
        mass = regular_mass(subsystem, jacobian, equation.gamma)
        return self._basis.matrix(
            IterationMatrix(mass, jacobian, equation.gamma, nodal, active, self._trial)
        )

    def is_due(self, equation: ImplicitEquation, nodal: NodalMatrix | None) -> bool:
        """Tell whether the preconditioner is about to be set up anew."""
        units = equation.units[self.subsystem.positions]
        return self.saddle.is_due(self._matrix(equation, nodal), units)

    def correct(
        self,
        equation: ImplicitEquation,
        u: Array,
        r: Array,
        nodal: NodalMatrix | None,
        guess: Array,
        values: Array,
    ) -> tuple[Array, Array]:
        """Return δ and λ. With the guess of λ taken out, an inexact solve starts close."""
        subsystem, implicit, gamma = self.subsystem, self._implicit, equation.gamma
        constraints, units = subsystem.constraints, equation.units[subsystem.positions]
        load, terms = self._inertia(equation, u, r), subsystem.terms(u, equation.t)
        matrix = self._matrix(equation, nodal)
        conservation = implicit.reduction.conservation(matrix)
        summed = conservation.terms(matrix, u, equation.t, terms)
        sums = conservation.sums(load) - gamma * conservation.losses(u, summed)
        if terms:
            load -= gamma * sum((term.value for term in terms[1:]), terms[0].value)
        load = self._basis.load(load)
        shift: Array | float = 0.0
        if implicit.relations is not None:
            plain, weights = replace(matrix, trial=None), np.abs(matrix.diagonals).sum(axis=0)
            self._trial, shift = implicit.relations.linearise(u, equation.t, weights)
            load, sums = load - plain @ shift, sums - conservation.product(plain, shift)
            matrix = replace(matrix, trial=self._trial)
        if not self._has_solved:
            implicit.forget()
        tolerance, guess = equation.tolerance, gamma * guess
        guess[constraints.nodal_span] = 0
        if self.active_set is not None:
            tolerance = min(tolerance, _TOLERANCE_WITH_BOUNDS)
        if implicit.oblique is not None:
            tolerance, guess = self._context.tolerance, 0 * guess
        forced = constraints.transposed(guess) if constraints.sparse or constraints.dense else 0.0
        leeway = GAMMA_LEEWAY if subsystem.nonlinear and not subsystem.bounds else 0
        raw = guess

        def solve(matrix: IterationMatrix, w: Array, rest: Array) -> Array:
            nonlocal raw
            self.saddle.use(matrix, units, leeway)
            conservation.clean(self.saddle.matrix, rest, sums)
            defect = constraints.defect(w, values)
            delta, raw = implicit.apply(
                self.saddle, lambda b: self.saddle.correct(b, defect, tolerance), rest
            )
            if implicit.oblique is None:
                self._conserve(delta, sums, np.abs(u + delta) + np.abs(delta), tolerance)
            raw[: len(guess)] += guess
            self._context.work.solves += 1
            return delta

        def with_contact(active: Mask | None, fixed: Array) -> tuple[Array, Array]:
            delta = fixed + solve(
                replace(matrix, active=active), u + fixed, load - forced - matrix @ fixed
            )
            return delta, load - matrix @ delta - constraints.transposed(raw)

        if self.active_set is None:
            delta = solve(matrix, u, load - forced)
        else:
            assert subsystem.bounds is not None
            slack = subsystem.fields.spread(_SLACK_OF_BOUNDS * units) + 1e-13 * np.abs(u)
            room = subsystem.bounds.room(u, equation.t)
            delta = self.active_set.solve(with_contact, matrix, room, slack, shift)
            load -= self.active_set.forces
        self._context.work.chosen[f"{subsystem.name}: steps"] = self.saddle.description
        self._has_solved = True
        # No solve corrects the null space of λ, so extrapolating that part would blow it up.
        found = (
            implicit.complete(lambda: self._basis.nodal_load(load - matrix @ delta), raw)
            if equation.forces
            else implicit.centred(raw)
        )
        delta = self._basis.values(delta) if self._trial is None else self._trial @ delta + shift
        return delta, found / gamma

    def contact(self) -> Array:
        """Return the nodal forces of the bounds in the last solve, times γ."""
        assert self.active_set is not None
        return self._basis.nodal_load(self.active_set.forces)

    def _inertia(self, equation: ImplicitEquation, u: Array, r: Array) -> Array:
        """Return M r − (S(u) − H). S′ is new in each iteration, since S may have kinks."""
        load, span = self.subsystem.constant_mass() @ r, self.subsystem.span
        if (storage := self.subsystem.storage) is None:
            return load
        assert equation.stored is not None
        self._base = (equation.predictor - equation.slope)[span]
        storage.jacobian(u, equation.t, self._base)
        self._stored = storage.residual(u, equation.t, self._base)
        return load - (self._stored - equation.stored[span])

    def examine(self, equation: ImplicitEquation, u: Array, delta: Array) -> StorageUpdate:
        """Compare the storage with its tangent along the last correction."""
        matrix = replace(self.saddle.matrix, trial=None)
        if self.subsystem.bounds is not None and self.subsystem.bounds.basis is not None:
            matrix = IterationMatrix(
                self.subsystem.mass(), self.subsystem.jacobian(equation.t), matrix.gamma
            )
        return examine(self.subsystem, matrix, u, delta, equation, self._base, self._stored)

    def _conserve(self, x: Array, sums: Array, shape: Array, tolerance: float) -> None:
        """Give a solution its sums; see `ConservationLaws.meet`."""
        conservation = self._implicit.reduction.conservation(matrix := self.saddle.matrix)
        if matrix.trial is not None and conservation.is_mixed(matrix):
            # The error lies along the slowest mode, which a step of inverse iteration finds.
            zero = np.zeros(self.subsystem.constraints.size)
            shape = self.saddle.correct(matrix.mass @ shape, zero, tolerance)[0]
        conservation.meet(matrix, x, sums, shape, tolerance)

    def _in_trial_basis(self, solution: Array) -> Array:
        return solution if self._trial is None else self._trial @ solution

    def respond(self, load: Array, tolerance: float, closed: bool) -> Array:
        """Return the response to a load; if `closed`, less what would change a conserved sum."""
        matrix, defect = self.saddle.matrix, np.zeros(self.subsystem.constraints.size)
        conservation = self._implicit.reduction.conservation(matrix)
        sums = conservation.sums(load := self._basis.load(load))
        if closed:
            sums *= ~conservation.in_null_space(matrix)
        conservation.clean(matrix, load, sums)
        self._context.work.solves += 1
        response = self.saddle.correct(load, defect, tolerance)[0]
        self._conserve(response, sums, np.abs(response), tolerance)
        return self._in_trial_basis(self._basis.values(response))

    def project(self, w: Array, t: float, bound: float) -> Array:
        """Move a state onto the constraints, to within the fraction `bound` of each field."""
        subsystem, values = self.subsystem, self._implicit.values(t)
        constraints, w = subsystem.constraints, self._implicit.prescribe(w, values)
        for _ in range(3 if constraints.sparse or constraints.dense else 0):
            missed = subsystem.demands(values - constraints @ w).tolist()
            missed, sizes = total(
                subsystem.comm, [missed, subsystem.fields.local_sizes(w)], MPI.MAX
            )
            if not (off := missed > (bound if constraints.sparse else 1e-14) * sizes).any():
                break
            if not self._has_solved:
                return self._implicit.project(w, values)
            self._context.work.solves += bool(constraints.sparse)
            tolerance = np.clip(0.1 * bound * (sizes[off] / missed[off]).min(), 1e-12, 0.1)
            w = w + self._in_trial_basis(
                self.saddle.mend(constraints.defect(w, values), float(tolerance))
            )
        return w
