"""Newton's method for an implicit stage."""

from dataclasses import dataclass, replace

import numpy as np

from fesplit.errors import SolveError
from fesplit.multistep import parameters
from fesplit.multistep.nodal import NodalSystem
from fesplit.multistep.residual import Candidate, Residual, Stage
from fesplit.runtime.parallel import Array, Checks
from fesplit.stepping.interface import Flows
from fesplit.stepping.norm import ErrorNorm


class Diverged(SolveError):
    """The iteration has failed, which a shorter step may mend.

    Attributes:
        place: The field and the place of its largest error.
    """

    def __init__(self, place: str) -> None:
        super().__init__(f"the iteration for {place} does not converge")
        self.place = place


@dataclass(frozen=True)
class Limits:
    """How hard the iteration tries.

    Attributes:
        jacobians: How many it may evaluate.
        share: The share of its correction that it may leave, if that exceeds the tolerance.
        remembers: Whether the contraction of an earlier solve may judge the first iterate. That
            needs an error control, whose changing steps keep putting the Jacobian to the test.
        halvings: How often the line search may halve a correction.
        rounding: The share of a field below which corrections may stagnate.
    """

    jacobians: int
    share: float
    remembers: bool = False
    halvings: int = 0
    rounding: float = 1e-10


@dataclass(frozen=True, eq=False)
class Prediction:
    """The state before a step, the predictor P, its slope γP′, and the first iterate."""

    old: Array
    value: Array
    slope: Array | float
    guess: Array


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A state with f, ρ and f′."""

    u: Array
    rate: Array
    radius: float
    jacobians: list[Array]


class Newton:
    """A modified Newton method with a line search. All is collective.

    f′ is cheap, and is new in each iteration. It leaves (I − γf′)⁻¹ γ (f(u + δ) − f(u) − f′δ),
    which needs no further solve, so a step without a term N usually takes one. N′ lags, and
    the contraction of the corrections tells what that leaves.
    """

    def __init__(self, flows: Flows, residual: Residual) -> None:
        self._reaction, self._residual, self._lags = (
            flows.reaction,
            residual,
            flows.linear.nonlinear,
        )
        self._contraction, self._gamma = 1.0, 1.0

    def solve(
        self, stage: Stage, prediction: Prediction, norm: ErrorNorm, limits: Limits
    ) -> Candidate:
        """Return the solution of a stage, or raise a SolveError."""
        try:
            with np.errstate(all="ignore"):
                return self._iterate(stage, prediction, norm, limits)
        except SolveError:
            if self._lags:  # N′ may be that of an iterate far astray.
                self.forget()
            raise

    def forget(self) -> None:
        """Start the next iteration with a new Jacobian, as if it were the first."""
        self._contraction = 1.0
        self._residual.expire()

    def _evaluate(self, u: Array, t: float, checks: Checks) -> _Iterate:
        """Evaluate the reaction; the radius is this rank's, and goes into the open `checks`."""
        jacobians = self._reaction.new_jacobians()
        rate, radius = self._reaction.evaluate_here(u, t, jacobians)
        checks.numbers.append(radius)
        return _Iterate(u, rate, radius, jacobians)

    def _start(
        self, u: Array, t: float, values: list[Array] | None = None
    ) -> tuple[_Iterate, list[Array]]:
        """Return the iterate at u with its nodal constraints, and G."""
        with Checks(self._reaction.comm) as checks:
            values = self._residual.data(t) if values is None else values
            point = self._evaluate(self._residual.prescribe(u, values), t, checks)
        return replace(point, radius=checks.numbers[0]), values

    def _predict(self, prediction: Prediction, t: float) -> tuple[_Iterate, list[Array]]:
        """Return the first iterate, and G. An extrapolation may leave the domain of f."""
        old, guess = prediction.old, prediction.guess.copy()
        beyond = self._reaction.poles_between(old, guess, t)
        guess[beyond] = old[beyond]
        try:
            return self._start(guess, t)
        except SolveError:
            return self._start(old, t)

    def _iterate(
        self, stage: Stage, prediction: Prediction, norm: ErrorNorm, limits: Limits
    ) -> Candidate:
        residual, gamma, (point, values) = (
            self._residual,
            stage.gamma,
            self._predict(prediction, stage.t),
        )
        contraction = parameters.CONTRACTION_AGEING * self._contraction + abs(
            gamma / self._gamma - 1
        )
        contraction = contraction if limits.remembers else 1.0
        # The iterate at which this solve has evaluated N′; the last one since, with its correction.
        origin: _Iterate | None = None
        last: tuple[_Iterate, Array] | None = None
        jacobians = halvings = iterations = 0
        renew, error = False, point.u
        while True:
            nodal = NodalSystem(self._reaction, residual.blocks, point.jacobians, gamma)
            first = not (jacobians or iterations)
            if renew or not self._lags or (first and residual.is_due(stage, nodal.matrices)):
                if (jacobians := jacobians + 1) > limits.jacobians:
                    raise Diverged(norm.locate(error, point.u))
                residual.linearise(point.u, stage.t)
                origin, last, halvings, iterations = point, None, 0, 0
                contraction = contraction if first else 1.0
            error = delta = prediction.value - point.u + gamma * point.rate - prediction.slope
            nodal.condense(delta)
            try:
                multipliers = residual.correct(stage, point.u, delta, values, nodal.matrices)
            except SolveError:
                if last is None or not limits.halvings:
                    raise
                delta[:], multipliers = np.inf, list(stage.multipliers)
            nodal.complete(delta)
            new, lag, iterations = point.u + delta, 0.0, iterations + 1
            if self._lags:
                size, *before = norm.measure([delta, *(last[1:] if last else ())], point.u)[0]
                if last is not None:
                    residual.charge()
                    contraction = size and size / before[0]
                if contraction <= parameters.SLOW_CONTRACTION:
                    lag = size * contraction / (1 - contraction)
                elif last is None:
                    # A Jacobian that was far stiffer makes small corrections too.
                    lag = np.inf if origin is None else size
                elif origin is None or not _is_rounding(stage, delta, point.u, norm, limits):
                    renew = contraction < 1 or last[0] is not origin
                    if not renew and (halvings := halvings + 1) > limits.halvings:
                        raise Diverged(norm.locate(delta, point.u))
                    if not renew:
                        point = self._start(last[0].u + last[1] / 2**halvings, stage.t, values)[0]
                    elif not contraction < 1:
                        point = last[0]
                    continue
            following, rest, left, whole = self._remainder(
                stage, prediction, point, new, nodal, norm
            )
            if max(left, lag) <= _tolerance(norm, limits.share * whole):
                self._contraction, self._gamma = min(max(contraction, 1e-2), 1), gamma
                return Candidate(new, multipliers, following.radius)
            if left == np.inf:
                raise Diverged(f"the reaction of {norm.locate(rest, new)}")
            last, point, error = (point, delta), following, rest if left > lag else delta
            stage = replace(stage, multipliers=multipliers)
            renew = iterations >= parameters.ITERATIONS_OF_A_JACOBIAN

    def _remainder(
        self,
        stage: Stage,
        prediction: Prediction,
        point: _Iterate,
        new: Array,
        nodal: NodalSystem,
        norm: ErrorNorm,
    ) -> tuple[_Iterate, Array, float, float]:
        """Return the iterate at `new`, what f′ has left with its norm, and the norm of u − P.

        The remainder is infinite beyond a pole of f.
        """
        if not (self._reaction.groups or self._lags):
            return point, new, 0.0, 0.0
        with Checks(self._reaction.comm) as checks:
            following = self._evaluate(new, stage.t, checks)
            change = following.rate - point.rate - nodal.derivative(new - point.u)
            rest = nodal.damped(stage.gamma * change)
            rest[self._reaction.poles_between(prediction.old, new, stage.t)] = np.inf
            checks.numbers += norm.measure_here([rest, new - prediction.value], new)
        radius, left, whole = checks.numbers
        return replace(following, radius=radius), rest, left, whole


def _is_rounding(stage: Stage, delta: Array, u: Array, norm: ErrorNorm, limits: Limits) -> bool:
    """Tell whether a correction that has stopped contracting is too small to matter."""
    if norm.measure([delta], u)[0][0] == np.inf:
        return False
    norm.find_floor(u, stage.t, stage.tau)
    size = norm.measure([delta], u)[0][0]
    return bool(size <= parameters.NEWTON_TOLERANCE or size * norm.relative <= limits.rounding)


def _tolerance(norm: ErrorNorm, share: float) -> float:
    """Return the error that the iteration may leave, given a share of its correction."""
    share = min(share, parameters.SHARE_OF_FIELD / norm.relative)
    return max(parameters.NEWTON_TOLERANCE, share)
