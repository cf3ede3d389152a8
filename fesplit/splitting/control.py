"""Choosing the steps: of a given size, or to a tolerance."""

import functools
import math
from collections.abc import Sequence
from typing import Any

from fesplit.control.forcing import Forcing
from fesplit.control.norm import ErrorNorm
from fesplit.control.stagnation import StagnationCheck, too_short
from fesplit.errors import SolveError
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import Array
from fesplit.splitting.step import Splitting


class FixedSteps:
    """Divides the way to each stop into equal steps, no longer than `step`.

    Attributes:
        tau: The size of the last step.
    """

    def __init__(self, splitting: Splitting, step: float) -> None:
        self.splitting = splitting
        self.tau = self._step = step

    def advance(self, u: Array, t: float, stop: float) -> tuple[Array, float]:
        """Take one step from t towards `stop`; return the new state and time. Collective."""
        count = max(math.ceil((stop - t - slack(stop, stop - t)) / self._step), 1)
        tau = (stop - t) / count
        # A step that differs by rounding alone would cost a new matrix.
        if abs(tau - self.tau) > slack(stop, tau):
            self.tau = tau
        return self.splitting.step(u, t, self.tau), stop - (count - 1) * tau

    def repeat(self, u: Array, t: float, tau: float) -> Array:
        """Take the last step again, with the shorter size τ. Collective."""
        return self.splitting.step(u, t, tau)

    def first(self, ahead: float) -> float:
        """Return a time that the first step resolves, and that is no longer than `ahead`."""
        return min(ahead, self._step)

    def save(self) -> tuple[list[Array], dict[str, Any]]:
        """Return what a checkpoint has to keep for the run to go on unchanged."""
        return [], {"tau": self.tau, "control": {}}

    def load(self, u: Array, vectors: Sequence[Array], notes: dict[str, Any]) -> None:
        """Take over what `save` returned for the state u."""
        self.tau = notes["tau"]


class AdaptiveSteps(FixedSteps):
    """Compares one step with two half steps, and goes on from their extrapolation.

    The steps are `base` times a power of 2, so the half steps of one rung share their matrix with
    the full steps of the next.
    """

    _MOST_FAILURES = 12

    def __init__(
        self,
        splitting: Splitting,
        norm: ErrorNorm,
        base: float,
        forcing: Forcing,
        stagnation: StagnationCheck,
    ) -> None:
        super().__init__(splitting, base)
        self._norm, self._base, self._stagnation = norm, base, stagnation
        self._rung: int | None = None
        self._forcing, self._scanned = forcing, math.nan

    def first(self, ahead: float) -> float:
        """Return a time that the first step resolves, and that is no longer than `ahead`."""
        return min(ahead, 1e-3 * self._base)

    def save(self) -> tuple[list[Array], dict[str, Any]]:
        """Return what a checkpoint has to keep for the run to go on unchanged."""
        rung = {} if self._rung is None else {"rung": self._rung, "base": self._base}
        vectors, notes = self._norm.save()
        return vectors, notes | {"tau": self.tau, "control": rung}

    def load(self, u: Array, vectors: Sequence[Array], notes: dict[str, Any]) -> None:
        """Take over what `save` returned for the state u."""
        self.tau, control = notes["tau"], notes["control"]
        if "rung" in control:
            step = control["base"] * 2.0 ** control["rung"] if "base" in control else self.tau
            self._rung = math.floor(math.log2(step / self._base) + 1e-6)
        if "norm" in notes:
            self._norm.load(u, vectors, notes)

    def _fit(self, rung: float, remaining: float, stop: float) -> float:
        """Return the step of a rung, or a lower one from which the rungs reach `stop`."""
        lower = rung * 2.0 ** min(math.floor(math.log2(remaining / rung) + 1e-6), 0)
        for tau in (lower, lower / 2, lower / 4):
            if abs(remaining - round(remaining / tau) * tau) <= slack(stop, tau):
                return tau
        return min(rung, remaining)

    def _try(self, u: Array, t: float, tau: float) -> tuple[Array, Array]:
        """Return the new state, and its error."""
        step = self.splitting.step
        coarse = step(u, t, tau)
        fine = step(step(u, t, tau / 2), t + tau / 2, tau / 2)
        if "correct" in dict(self.splitting.scheme.stages):
            # This correction hands a miss of the constraints on to the next step, with its sign
            # turned, and however short that step is.
            project = self.splitting.system.constraints.project
            coarse, fine = project(coarse, t + tau), project(fine, t + tau)
        error = (fine - coarse) / (2**self.splitting.order - 1)
        # Extrapolation would make a linear flow unstable that does not damp.
        return fine + error if self.splitting.method.damps else fine, error

    def repeat(self, u: Array, t: float, tau: float) -> Array:
        """Take the last step again, with the shorter size τ. Collective."""
        return self._try(u, t, tau)[0]

    def advance(self, u: Array, t: float, stop: float) -> tuple[Array, float]:
        """Take one step from t towards `stop`; return the new state and time. Collective."""
        norm, counts, power = self._norm, self.splitting.counts, self.splitting.order + 1
        norm.note(norm.examine([], u)[1], t)
        if self._rung is None:
            self._rung = math.floor(
                math.log2((stop - t) * norm.relative ** (1 / power) / self._base)
            )
        if stop != self._scanned:
            self._forcing.scan(u, t, stop, norm.start(u))
            self._scanned = stop
        if (longest := self._forcing.longest(t)) < self._base * 2.0**self._rung:
            self._rung = math.floor(math.log2(longest / self._base))
        failures = 0
        while True:
            tau = self._fit(self._base * 2.0**self._rung, stop - t, stop)
            rung = math.floor(math.log2(tau / self._base) + 1e-6)
            try:
                result, errors = self._try(u, t, tau)
            except SolveError:
                # The step itself may have caused a blow-up.
                failures += 1
                if failures > self._MOST_FAILURES or tau < 1e-11 * abs(t):
                    raise
                self._rung, counts.rejected = rung - 3, counts.rejected + 1
                continue
            norm.extend(errors, result, t, tau)
            if norm.measure([errors], result)[0] > 1 or norm.at_round_off:
                norm.find_round_off(u, t, tau)
            error = min(norm.measure([errors], result)[0], 1e100)
            where = functools.partial(norm.locate, errors, result)
            self._stagnation.note(t, tau, stop, error <= 1, where)
            change = math.floor(-math.log2(1.3 * error + 1e-30) / power)
            if error <= 1:
                break
            self._rung, counts.rejected = rung + max(min(change, -1), -4), counts.rejected + 1
            if tau < 1e-13 * abs(t) or tau < 1e-60 * (stop - t):
                reason = f"the field {where()} misses the tolerance"
                raise too_short(t, tau, reason, norm.growth(u), not counts.steps)
        # A step that was cut short to reach a stop says little about longer ones.
        self._rung = max(self._rung, rung + min(change, 2))
        self.tau = tau
        return result, stop if stop - t - tau <= slack(stop, tau) else t + tau
