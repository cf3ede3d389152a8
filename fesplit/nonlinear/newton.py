"""Newton's method for an implicit equation."""

from dataclasses import dataclass, replace

import numpy as np

from fesplit.control.norm import ErrorNorm
from fesplit.dae.interface import DAE, Correction, ImplicitEquation, Linearization
from fesplit.errors import SolveError
from fesplit.nonlinear import parameters
from fesplit.nonlinear.convergence import ConvergenceTest, NewtonOptions
from fesplit.runtime.parallel import Array, Checks


class Diverged(SolveError):
    """The iteration has failed, which a shorter step may mend.

    Attributes:
        place: The field and the place of its largest error.
    """

    def __init__(self, place: str) -> None:
        super().__init__(f"the iteration for {place} does not converge")
        self.place = place


@dataclass(frozen=True, eq=False)
class Solution:
    """That of an implicit equation.

    Attributes:
        u: The new state.
        multipliers: λ.
        radius: The rate ρ at which the reaction acts there on the species with linear terms.
        stored: S, if there is a storage.
        contact: The forces of the bounds, if there are any.
    """

    u: Array
    multipliers: Array
    radius: float
    stored: Array | None = None
    contact: Array | None = None


class Newton:
    """A modified Newton method with a line search. All is collective.

    The Jacobians of the reaction and of the storage are new in each iteration, and the system tells
    without a further solve what they leave. That of the other terms lags, and the contraction of
    the corrections tells what it leaves. It is renewed in three cases: when the linear solver finds
    that due at the start of a solve, when the iteration is slow, and after a kink.

    Attributes:
        origin: The state at which the lagging Jacobian was last evaluated.
        iterations: The corrections so far.
    """

    def __init__(self, system: DAE) -> None:
        self._system = system
        self._contraction, self._gamma = 1.0, 1.0
        self.origin = self._last = np.empty(0)
        self.iterations = 0

    def solve(
        self,
        equation: ImplicitEquation,
        old: Array,
        guess: Array,
        norm: ErrorNorm,
        options: NewtonOptions,
    ) -> Solution:
        """Solve from a `guess` near an `old` state that is known to be valid; or raise."""
        positivity = self._system.positivity
        while True:
            try:
                with np.errstate(all="ignore"):
                    solution = self._iterate(equation, old, guess, norm, options)
                if not positivity.review(solution.u, equation.t):
                    return solution
            except SolveError as error:
                if self._system.nonlinear:  # The Jacobian may be that of an iterate far astray.
                    self.forget()
                # With a guard on a field that has to turn negative, there may be no solution.
                if not (isinstance(error, Diverged) and positivity.review(self._last, equation.t)):
                    raise
            self.forget()

    def forget(self) -> None:
        """Start the next solve with a new Jacobian, as if it were the first."""
        self._contraction = 1.0
        self._system.solver.expire()

    def _iterate(
        self,
        equation: ImplicitEquation,
        old: Array,
        guess: Array,
        norm: ErrorNorm,
        options: NewtonOptions,
    ) -> Solution:
        system, solver, t, gamma = self._system, self._system.solver, equation.t, equation.gamma
        point, values = self._first_iterate(t, old, guess)
        aged = parameters.CONTRACTION_AGEING * self._contraction + abs(gamma / self._gamma - 1)
        test = ConvergenceTest(aged if options.remembers else 1.0, options, norm)
        lags = system.nonlinear or (options.damped and bool(system.reaction.groups))
        renew = options.damped or not lags or solver.is_due(point, equation)
        error, kinks = point.u, 0
        while True:
            self._last = point.u
            if renew and test.renew(point) > options.jacobians + kinks:
                raise Diverged(norm.locate(error, point.u))
            if kinks > parameters.ITERATIONS_AT_KINKS:
                raise Diverged(norm.locate(error, point.u))
            if kinks > parameters.ITERATIONS_BY_NODE and equation.by_node:
                equation = replace(equation, by_node=False)
            if renew:
                solver.renew(point)
                self.origin = point.u
            correction = self._correct(point, equation, values, test.last and options.halvings)
            error = delta = correction.delta
            if (storage := correction.storage) and storage.step is not None:
                # With an old Jacobian, the overshoot may be that Jacobian's fault.
                if renew or not test.last:
                    point = self._point(t, point.u + storage.step, values)
                renew, kinks = True, kinks + 1
                continue
            if lags and test.last:
                solver.charge()
            lag = test.judge(equation, point.u, delta) if lags else 0.0
            if lag is None:
                point, renew = self._retreat(test, point, delta, norm, t, values)
                continue
            following, rest, (radius, left, whole) = self._advance(
                equation, old, point, delta, norm
            )
            new = following.u
            allowed = min(options.fraction * whole, parameters.FRACTION_OF_FIELD / norm.relative)
            tolerance = options.tightening * max(parameters.NEWTON_TOLERANCE, allowed)
            if options.damped:
                # The estimate leaves out diffusion, which damps so long a step. So it is too large,
                # and can only show that the iteration has converged.
                lag, left = lag * (system.nonlinear or left > tolerance), 0.0
            kinked = storage is not None and not (
                storage.conserves and norm.measure([storage.remainder], new)[0] <= tolerance
            )
            if max(left, lag) <= tolerance and not kinked:
                self._contraction, self._gamma = min(max(test.rate, 1e-2), 1), gamma
                stored = storage.stored if storage else None
                return Solution(new, correction.multipliers, radius, stored, correction.contact)
            if (held := system.positivity.hold(point.u, new)) is not None:
                following, kinked = self._point(t, held, values), True
            kinks += kinked
            renew = test.go_on(point, delta) or kinked or not lags
            point, error = following, rest if left > lag else delta
            equation = replace(equation, multipliers=correction.multipliers)

    def _point(self, t: float, u: Array, values: Array) -> Linearization:
        """Return the system at u, once that meets the nodal constraints and the bounds."""
        constraints = self._system.constraints
        return self._system.linearize(t, constraints.clip(constraints.impose(u, values), t))

    def _first_iterate(self, t: float, old: Array, guess: Array) -> tuple[Linearization, Array]:
        """Return the first iterate, and G. An extrapolation may leave the domain of f."""

        def start(u: Array) -> tuple[Linearization, Array]:
            with Checks(self._system.fields.comm):
                values = self._system.data(t)
                return self._point(t, u, values), values

        beyond, guess = self._system.poles_between(t, old, guess), guess.copy()
        guess[beyond] = old[beyond]
        try:
            return start(guess)
        except SolveError:
            return start(old)

    def _correct(
        self, point: Linearization, equation: ImplicitEquation, values: Array, may_retreat: object
    ) -> Correction:
        """Solve the Newton system. To a line search, a failure is an infinite correction."""
        self.iterations += 1
        try:
            return self._system.solver.correct(point, equation, values)
        except SolveError:
            if not may_retreat:
                raise
            return Correction(np.full(len(point.u), np.inf), equation.multipliers)

    def _retreat(
        self,
        test: ConvergenceTest,
        point: Linearization,
        delta: Array,
        norm: ErrorNorm,
        t: float,
        values: Array,
    ) -> tuple[Linearization, bool]:
        """After a poor contraction, return where to go on, and whether with a new Jacobian."""
        assert test.last is not None
        before, step = test.last
        if test.rate < 1 or before is not test.origin:
            return point if test.rate < 1 else before, True
        if (length := test.halve()) is None:
            raise Diverged(norm.locate(delta, point.u))
        return self._point(t, before.u + length * step, values), False

    def _advance(
        self,
        equation: ImplicitEquation,
        old: Array,
        point: Linearization,
        delta: Array,
        norm: ErrorNorm,
    ) -> tuple[Linearization, Array, list[float]]:
        """Return the next iterate and the reaction's remainder; then ρ, its norm, and |u − P|."""
        system, t, new = self._system, equation.t, point.u + delta
        if not (system.reaction.groups or system.nonlinear):
            return system.linearize(t, new), delta, [0.0, 0.0, 0.0]
        with Checks(system.fields.comm) as checks:
            following = system.linearize(t, new)
            rest = point.remainder(equation.gamma, following)
            rest[system.poles_between(t, old, new)] = np.inf
            checks.numbers.append(following.radius)
            checks.numbers += norm.measure_here([rest, new - equation.predictor], new)
        if checks.numbers[1] == np.inf:
            raise Diverged(f"the reaction of {norm.locate(rest, new)}")
        return following, rest, checks.numbers
