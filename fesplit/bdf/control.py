"""Choosing the step and the order: to a tolerance, or of a given size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fesplit.bdf import parameters
from fesplit.runtime.clock import slack


def step_ratio(error: float, order: int) -> float:
    """Return the factor by which an error, in units of the tolerance, asks the step to change."""
    return float((parameters.TARGET_ERROR / max(error, 1e-30)) ** (1 / (order + 1)))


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
    """

    highest: int
    tau: float = 0.0
    order: int = 1
    growths: int = 0
    failures: int = 0
    stable: float | None = None

    def begin(self, tau: float) -> None:
        """Start without a history."""
        self.tau, self.order, self.growths, self.failures = tau, 1, 0, 0

    def propose(self, remaining: float, longest: float) -> float:
        """Return the next step. One that would leave a sliver before the stop shares with it."""
        tau = min(self.tau, longest)
        return remaining if remaining <= min(1.05 * tau, longest) else min(tau, remaining / 2)

    def candidate_orders(self, steps: int) -> list[int]:
        """Return the orders whose errors a history of so many steps can tell."""
        orders = {self.order - 1, self.order, self.order + 1, 2 if self.stable else 0}
        return sorted(k for k in orders if 0 < k <= min(self.highest, steps - 1))

    def suspects_waves(self, errors: Mapping[int, float]) -> bool:
        """Tell whether an instability sets the step: then higher differences are no smaller."""
        if self.stable is not None or self.order <= 2:
            return False
        lower = parameters.DECLINE_WITHOUT_WAVES * errors[self.order - 1]
        return errors[self.order] > max(lower, parameters.TARGET_ERROR)

    def limit(self, frequency: float) -> None:
        """Learn the highest frequency of undamped waves, which is zero if there are none."""
        self.stable = parameters.STABLE_WAVE_STEP / frequency if frequency else None

    def accept(self, tau: float, errors: Mapping[int, float], convective: bool) -> None:
        """Go on after a step with these errors by order."""
        limits = parameters.LARGEST_REPEATED_RATIO if self.growths > 2 else parameters.LARGEST_RATIO
        ratios = {k: min(step_ratio(error, k), limits[k]) for k, error in errors.items()}
        if self.stable is not None:
            ratios |= {k: min(ratios[k], self.stable / tau) for k in ratios if k > 2}
        if convective:
            decline = parameters.DECLINE_OF_A_STABLE_ORDER
            unstable = [
                k for k in ratios if k > 2 and errors[k] > decline * errors.get(k - 1, math.inf)
            ]
            ratios = {k: x for k, x in ratios.items() if k < min(unstable, default=math.inf)}
        self.order = max(
            ratios, key=lambda k: ratios[k] * parameters.ORDER_BIAS ** (k == self.order)
        )
        ratio = min(ratios[self.order], 1) if self.failures else ratios[self.order]
        self.growths = self.growths + 1 if ratio > 1 else 0
        self.tau, self.failures = ratio * tau, 0

    def reject(self, tau: float, errors: Mapping[int, float] | None) -> None:
        """Try again after an error test or, without `errors`, an iteration has failed."""
        self.failures, self.growths, ratio = self.failures + 1, 0, parameters.RATIO_AFTER_DIVERGENCE
        if errors is not None:
            ratios = {k: step_ratio(error, k) for k, error in errors.items() if k <= self.order}
            # A lower order may promise more than the failed step, which is not to be believed.
            self.order = max(ratios, key=lambda k: ratios[k])
            ratio = min(max(ratios[self.order], parameters.LEAST_RATIO), step_ratio(1, self.order))
        self.tau = ratio * tau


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
        fraction = min(self.longest / span, 1) ** max(self.highest / 2 - 1, 0) / 4
        self.level = 0 if self.highest == 1 else math.ceil(-math.log2(fraction) - 1e-9)
        self.place, self.age, self.order = 0, -parameters.STEPS_BETWEEN_DOUBLINGS[self.highest], 1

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
        if (
            self.level
            and self.place % 2 == 0
            and self.age >= parameters.STEPS_BETWEEN_DOUBLINGS[self.highest]
        ):
            self.level, self.place, self.age = self.level - 1, self.place // 2, 0
        return self.place == 0

    def reject(self) -> None:
        """Try again with a quarter of the step."""
        self.level, self.place, self.age = self.level + 2, 4 * self.place, -2
