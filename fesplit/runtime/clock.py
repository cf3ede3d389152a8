"""Comparing times, and keeping them on one side of a jump in the data."""

import math
import sys
from dataclasses import dataclass


def slack(t: float, tau: float) -> float:
    """Return the difference below which two times near t count as one, in a step τ."""
    return 1e-9 * tau + 8 * sys.float_info.epsilon * abs(t)


@dataclass
class Clock:
    """The open interval between two stops, to which all data see the time confined.

    So a step that ends on a jump takes the values before it, and the next one those after it,
    whichever side the user's condition is closed on.
    """

    low: float = -math.inf
    high: float = math.inf

    def confine(self, start: float, stop: float) -> None:
        """Set the interval."""
        least = 1e-30 * (stop - start)
        self.low, self.high = start + slack(start, 0) + least, stop - slack(stop, 0) - least

    def stop_at(self, t: float) -> None:
        """Let all data see one time."""
        self.low = self.high = t

    def __call__(self, t: float) -> float:
        """Return the time at which to evaluate the data for t."""
        return min(max(t, self.low), self.high)
