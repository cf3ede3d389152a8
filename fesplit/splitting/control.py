"""Choosing the steps: of a given size, or to a tolerance."""

import math
import sys

import numpy as np

from fesplit.core.errors import SolveError
from fesplit.core.parallel import Array, largest
from fesplit.splitting.step import Splitting


def slack(t: float, tau: float) -> float:
    """Return the difference below which two times near t count as one, in a step τ."""
    return 1e-9 * tau + 8 * sys.float_info.epsilon * abs(t)


class FixedSteps:
    """Divides the way to each stop into equal steps, no longer than `step`.

    Attributes:
        tau: The size of the last step.
        rejected: The number of steps that were tried and thrown away.
        memory: What a checkpoint has to keep for the run to go on unchanged.
    """

    def __init__(self, splitting: Splitting, step: float) -> None:
        self.splitting = splitting
        self.tau = self._step = step
        self.rejected = 0
        self.memory: dict[str, float] = {}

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
        self.tau = tau
        return self.splitting.step(u, t, tau)


class AdaptiveSteps(FixedSteps):
    """Compares one step with two half steps, and goes on from their extrapolation.

    The steps are `base` times a power of 2, so the half steps of one rung share their matrix with
    the full steps of the next.
    """

    _MOST_FAILURES = 12

    def __init__(
        self, splitting: Splitting, tolerance: float, absolute: float, base: float
    ) -> None:
        super().__init__(splitting, base)
        self._extrapolate = splitting.linear.method.damps
        # Without extrapolation the local errors add up, so they have to be smaller.
        margin = 0.3 if self._extrapolate else min(0.3, tolerance ** (1 / splitting.order))
        self._relative, self._absolute, self._base = margin * tolerance, margin * absolute, base

    def _fit(self, remaining: float, stop: float) -> float:
        """Return the step of the current rung, or a lower one from which the rungs reach `stop`."""
        rung = self._base * 2.0 ** self.memory["rung"]
        lower = rung * 2.0 ** min(math.floor(math.log2(remaining / rung) + 1e-6), 0)
        for tau in (lower, lower / 2, lower / 4):
            if abs(remaining - round(remaining / tau) * tau) <= slack(stop, tau):
                return tau
        return min(rung, remaining)

    def _try(self, u: Array, t: float, tau: float) -> tuple[Array, Array]:
        """Return the new state, and its error at each node in units of the tolerance."""
        step = self.splitting.step
        coarse = step(u, t, tau)
        fine = step(step(u, t, tau / 2), t + tau / 2, tau / 2)
        error = (fine - coarse) / (2**self.splitting.order - 1)
        errors = np.abs(error) / (self._absolute + self._relative * np.abs(fine))
        return fine + error if self._extrapolate else fine, errors

    def repeat(self, u: Array, t: float, tau: float) -> Array:
        """Take the last step again, with the shorter size τ. Collective."""
        self.tau = tau
        return self._try(u, t, tau)[0]

    def advance(self, u: Array, t: float, stop: float) -> tuple[Array, float]:
        """Take one step from t towards `stop`; return the new state and time. Collective."""
        comm, power = self.splitting.reaction.comm, self.splitting.order + 1
        if "rung" not in self.memory:
            first = (stop - t) * self._relative ** (1 / power)
            self.memory["rung"] = math.floor(math.log2(first / self._base))
        failures = 0
        while True:
            tau = self._fit(stop - t, stop)
            rung = math.floor(math.log2(tau / self._base) + 1e-6)
            try:
                result, errors = self._try(u, t, tau)
            except SolveError:
                # The step itself may have caused a blow-up.
                failures += 1
                if failures > self._MOST_FAILURES or tau < 1e-11 * abs(t):
                    raise
                self.memory["rung"] = rung - 3
                self.rejected += 1
                continue
            error = largest(comm, errors)
            change = math.floor(-math.log2(1.3 * error + 1e-30) / power)
            if error <= 1:
                break
            self.memory["rung"] = rung + max(min(change, -1), -4)
            self.rejected += 1
            if tau < 1e-13 * abs(t) or tau < 1e-60 * (stop - t):
                raise SolveError(
                    f"The step fell to {tau:.3g} at t = {t:.6g}, and the field "
                    f"{self.splitting.locate(errors)} still misses the tolerance: it blows up or "
                    "jumps there. End the run earlier, smooth the data, or loosen the tolerance."
                )
        # A step that was cut short to reach a stop says little about longer ones.
        self.memory["rung"] = max(self.memory["rung"], rung + min(change, 2))
        self.tau = tau
        return result, stop if stop - t - tau <= slack(stop, tau) else t + tau
