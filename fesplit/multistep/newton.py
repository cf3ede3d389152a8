"""Newton's method for an implicit stage."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fesplit.errors import SolveError
from fesplit.multistep import parameters
from fesplit.multistep.nodal import NodalSystem
from fesplit.multistep.residual import Candidate, Residual, Stage
from fesplit.runtime.parallel import Array, Checks, total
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
        halvings: How often the line search may halve a correction.
        rounding: The share of a field below which corrections may stagnate.
    """

    jacobians: int
    share: float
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
    """A modified Newton method with Anderson acceleration and a line search. All is collective.

    f′ is cheap, and is new in each iteration. What it leaves is (I − γf′)⁻¹ γ (f(u + δ) − f(u) − f′δ),
    which needs no further solve, so a step without a term N usually takes one. N′ lags, and the
    contraction of the corrections tells what that leaves.
    """

    def __init__(self, flows: Flows, residual: Residual) -> None:
        self._reaction, self._residual, self._lags = (
            flows.reaction,
            residual,
            flows.linear.nonlinear,
        )
        self._contraction, self._gamma = 1.0, 1.0
        self._origin: Array | float = np.inf

    def solve(
        self, stage: Stage, prediction: Prediction, norm: ErrorNorm, limits: Limits
    ) -> Candidate:
        """Return the solution of a stage, or raise a SolveError."""
        try:
            with np.errstate(all="ignore"):
                return self._iterate(stage, prediction, norm, limits)
        except SolveError:
            # N′ may be that of an iterate far astray.
            self._contraction = 1.0
            self._residual.expire()
            raise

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

    def _iterate(
        self, stage: Stage, prediction: Prediction, norm: ErrorNorm, limits: Limits
    ) -> Candidate:
        reaction, residual, gamma, t = self._reaction, self._residual, stage.gamma, stage.t
        guess, beyond = (
            prediction.guess.copy(),
            reaction.poles_between(prediction.old, prediction.guess, t),
        )
        guess[beyond] = prediction.old[beyond]
        try:
            point, values = self._start(guess, t)
        except SolveError:
            # An extrapolation can leave the domain of f, as with the root of a small value.
            point, values = self._start(prediction.old, t)
        contraction = min(
            parameters.CONTRACTION_AGEING * self._contraction + abs(gamma / self._gamma - 1), 1
        )
        # The last iterate on the present Jacobian, with its correction.
        last: tuple[_Iterate, Array] | None = None
        jacobians = halvings = count = 0
        anderson, renew, error = _Anderson(norm), False, prediction.guess
        while True:
            nodal = NodalSystem(reaction, residual.blocks, point.jacobians, gamma)
            if (
                renew
                or not self._lags
                or (not (jacobians or count) and residual.is_due(stage, nodal.matrices))
            ):
                if (jacobians := jacobians + 1) > limits.jacobians:
                    raise Diverged(norm.locate(error, point.u))
                residual.linearise(point.u, t)
                self._origin, anderson, last, halvings, count = point.u, _Anderson(norm), None, 0, 0
                contraction = 1.0 if renew else contraction
            error = delta = prediction.value - point.u + gamma * point.rate - prediction.slope
            nodal.condense(delta)
            try:
                multipliers = residual.correct(stage, point.u, delta, values, nodal.matrices)
            except SolveError:
                if last is None or not limits.halvings:
                    raise
                delta[:], multipliers = np.inf, list(stage.multipliers)
            nodal.complete(delta)
            new, lag, count = point.u + delta, 0.0, count + 1
            if self._lags:
                if last is not None:
                    residual.charge()
                lag, contraction = self._lag(
                    stage, point.u, delta, last and last[1], contraction, norm, limits
                )
                slow = last is not None and not contraction <= parameters.SLOW_CONTRACTION
                if slow and lag > 0:
                    assert last is not None
                    searches = last[0].u is self._origin and not contraction < 1
                    if searches and (halvings := halvings + 1) > limits.halvings:
                        raise Diverged(norm.locate(delta, point.u))
                    if searches:
                        point = self._start(last[0].u + last[1] / 2**halvings, t, values)[0]
                    elif not contraction < 1:
                        point = last[0]
                    renew = not searches
                    continue
                if not slow:
                    new, multipliers = anderson.mix(new, delta, multipliers)
            following, left, whole = point, 0.0, 0.0
            if reaction.groups or self._lags:
                with Checks(reaction.comm) as checks:
                    following = self._evaluate(new, t, checks)
                    rest = nodal.damped(
                        gamma * (following.rate - point.rate - nodal.derivative(new - point.u))
                    )
                    rest[reaction.poles_between(prediction.old, new, t)] = np.inf
                    checks.numbers += norm.measure_here([rest, new - prediction.value], new)
                radius, left, whole = checks.numbers
                following, error = replace(following, radius=radius), rest if left > lag else delta
            if max(left, lag) <= _tolerance(norm, limits.share * whole):
                self._contraction, self._gamma = max(contraction, 1e-2), gamma
                return Candidate(new, multipliers, following.radius)
            if left == np.inf:
                raise Diverged(f"the reaction of {norm.locate(error, new)}")
            last, point, stage = (point, delta), following, replace(stage, multipliers=multipliers)
            renew = count >= parameters.ITERATIONS_OF_A_JACOBIAN

    def _lag(
        self,
        stage: Stage,
        u: Array,
        delta: Array,
        before: Array | None,
        contraction: float,
        norm: ErrorNorm,
        limits: Limits,
    ) -> tuple[float, float]:
        """Return the error that the age of N′ leaves after δ, and the contraction.

        An iteration that has stopped contracting leaves zero if it has converged all the same.
        """
        size, *earlier = norm.measure([delta] if before is None else [delta, before], u)[0]
        contraction = size / earlier[0] if earlier and size else 0 if earlier else contraction
        if contraction <= parameters.SLOW_CONTRACTION:
            return size * min(contraction / (1 - contraction), 1), contraction
        if earlier and np.isfinite(size):
            norm.find_floor(u, stage.t, stage.tau)
        size, distance = norm.measure([delta, u - self._origin], u)[0]
        if not distance * norm.relative <= parameters.NEAR_THE_JACOBIAN:
            return np.inf, contraction
        stagnant = size <= parameters.NEWTON_TOLERANCE or size * norm.relative <= limits.rounding
        return 0 if earlier and stagnant else size, contraction


def _tolerance(norm: ErrorNorm, share: float) -> float:
    """Return the error that the iteration may leave, given a share of its correction."""
    share = min(share, parameters.SHARE_OF_FIELD / norm.relative)
    return max(parameters.NEWTON_TOLERANCE, share)


class _Anderson:
    """Anderson acceleration: the combination of the iterates whose correction is the smallest."""

    def __init__(self, norm: ErrorNorm) -> None:
        self._norm = norm
        self._past: deque[list[Array]] = deque(maxlen=parameters.ANDERSON_DEPTH)

    def mix(
        self, u: Array, delta: Array, multipliers: Sequence[Array]
    ) -> tuple[Array, list[Array]]:
        """Take up a corrected iterate; return the next state and its multipliers."""
        mixed = newest = [delta, u, *multipliers]
        if self._past:
            rows = np.array([old[0] - delta for old in self._past] + [delta]) * self._norm.weights(
                u
            )
            gram = total(self._norm.comm, rows @ rows.T)
            shares = np.linalg.lstsq(gram[:-1, :-1], -gram[:-1, -1], rcond=1e-12)[0]
            mixed = [
                item
                + sum(
                    share * (old[k] - item) for share, old in zip(shares, self._past, strict=True)
                )
                for k, item in enumerate(newest)
            ]
        self._past.append(newest)
        return mixed[1], mixed[2:]
