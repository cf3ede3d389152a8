"""Choosing the step and the order: to a tolerance, or of a given size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fesplit.runtime.clock import slack

# By order: how much a step may grow once, and how much time after time. The formulas lose their
# stability at constant ratios of 2.41, 1.62, 1.28 and 1.13.
_ONCE = {1: 6.0, 2: 2.4, 3: 1.6, 4: 1.4, 5: 1.3}
_IN_A_ROW = {1: 6.0, 2: 2.2, 3: 1.55, 4: 1.26, 5: 1.12}
_AIM = 0.45
_DECLINE = 0.6
# A smaller gain does not pay for a new matrix.
_WORTHWHILE = 1.1
# By order: the steps between two doublings, for the same stability.
_BETWEEN_DOUBLINGS = {1: 1, 2: 1, 3: 2, 4: 3, 5: 4}


def gain(error: float, order: int) -> float:
    """Return the factor by which an error, in units of the tolerance, asks the step to change."""
    return float((_AIM / max(error, 1e-30)) ** (1 / (order + 1)))


@dataclass
class Adaptive:
    """Takes the order that allows the longest step.

    Attributes:
        highest: The highest order.
        tau: The length for the next step.
        order: Its order.
        growths: How many steps in a row have grown.
        failures: How many attempts in a row have failed.
        stable: The longest step of the orders above 2 once waves have limited them, else None.
        wary: Whether the high orders may be unstable at any time, as under convection.
    """

    highest: int
    tau: float = 0.0
    order: int = 1
    growths: int = 0
    failures: int = 0
    stable: float | None = None
    wary: bool = False

    def begin(self, tau: float) -> None:
        """Start without a history."""
        self.tau, self.order, self.growths, self.failures = tau, 1, 0, 0

    def propose(self, remaining: float, longest: float) -> float:
        """Return the next step. One that would leave a sliver before the stop shares with it."""
        tau = min(self.tau, longest)
        return remaining if remaining <= 1.05 * tau else min(tau, remaining / 2)

    def rivals(self, steps: int) -> list[int]:
        """Return the orders whose errors a history of so many steps can tell."""
        orders = {self.order - 1, self.order, self.order + 1, 2 if self.stable else 0}
        return sorted(k for k in orders if 0 < k <= min(self.highest, steps - 1))

    def is_unstable(self, errors: Mapping[int, float]) -> bool:
        """Tell whether noise sets the step: then higher differences are no smaller."""
        return self.order > 2 and errors[self.order] > max(0.7 * errors[self.order - 1], _AIM)

    def accept(self, tau: float, errors: Mapping[int, float]) -> None:
        """Go on after a step with these errors by order."""
        limits = _IN_A_ROW if self.growths > 2 else _ONCE
        gains = {k: min(gain(error, k), limits[k]) for k, error in errors.items()}
        if self.stable is not None:
            gains |= {k: min(gains[k], self.stable / tau) for k in gains if k > 2}
        if self.wary:
            # An order whose error is hardly below the next lower one's lives on its own noise.
            noisy = [
                k for k in gains if k > 2 and errors[k] > _DECLINE * errors.get(k - 1, math.inf)
            ]
            gains = {k: x for k, x in gains.items() if k < min(noisy, default=math.inf)}
        self.order = max(gains, key=lambda k: gains[k] * (1.05 if k == self.order else 1))
        factor = min(gains[self.order], 1) if self.failures else gains[self.order]
        if 0.97 < factor < _WORTHWHILE:
            factor = 1.0
        self.growths = self.growths + 1 if factor > 1 else 0
        self.tau, self.failures = factor * tau, 0

    def reject(self, tau: float, errors: Mapping[int, float] | None) -> None:
        """Try again after an error test or, without `errors`, an iteration has failed."""
        self.failures, self.growths, factor = self.failures + 1, 0, 0.3
        if errors is not None:
            gains = {k: gain(error, k) for k, error in errors.items() if k <= self.order}
            self.order = max(gains, key=lambda k: gains[k])
            factor = min(max(gains[self.order], 0.1), 0.8 if self.failures == 1 else 0.4)
        self.tau = factor * tau


@dataclass
class Uniform:
    """Divides the way to a stop into equal steps, and the first of them into shorter ones.

    These double from a length at which the low orders of the start do no harm. A step whose
    iteration fails is divided likewise.

    Attributes:
        highest: The order.
        longest: The user's step.
        whole: The length of a whole step.
        level: The present steps are a whole one divided by 2 to this power.
        place: How many of them lie behind in the present whole step.
        age: How many of them have been taken in a row.
        order: The order of the next one.
    """

    highest: int
    longest: float
    whole: float = 0.0
    level: int = 0
    place: int = 0
    age: int = 0
    order: int = 1

    def begin(self, span: float) -> None:
        """Start without a history, in a run of the given length."""
        share = min(self.longest / span, 1) ** max(self.highest / 2 - 1, 0) / 4
        self.level = 0 if self.highest == 1 else math.ceil(-math.log2(share) - 1e-9)
        self.place, self.age, self.order = 0, -_BETWEEN_DOUBLINGS[self.highest], 1

    def propose(self, remaining: float, stop: float) -> float:
        """Return the next step."""
        if self.place == 0:
            whole = remaining / max(
                math.ceil((remaining - slack(stop, remaining)) / self.longest), 1
            )
            # A step that differs by rounding alone would cost a new matrix.
            if abs(whole - self.whole) > slack(stop, whole):
                self.whole = whole
        return self.whole / 2.0**self.level

    def accept(self) -> bool:
        """Go on after a step, and tell whether it has completed a whole one."""
        self.place, self.age = (self.place + 1) % 2**self.level, self.age + 1
        self.order = min(self.order + 1, self.highest)
        if self.level and self.place % 2 == 0 and self.age >= _BETWEEN_DOUBLINGS[self.highest]:
            self.level, self.place, self.age = self.level - 1, self.place // 2, 0
        return self.place == 0

    def reject(self) -> None:
        """Try again with a quarter of the step."""
        self.level, self.place, self.age = self.level + 2, 4 * self.place, -2
