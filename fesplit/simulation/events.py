"""The reasons to end a run early."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from fesplit.algebra.fields import Fields
from fesplit.runtime.parallel import Array

# A state is not steady while more than this share of a field may still change.
_REMAINDER = 1e-2
_ROUNDING = 1e-13


class Steadiness:
    """Tells when no field changes faster than `rate` times its largest size so far. Collective.

    A slow start is no steady state: the rate must also be falling, and fast enough.
    """

    def __init__(self, fields: Fields, rate: float, end: float) -> None:
        self._fields, self._rate, self._end = fields, rate, end
        self._peaks = np.zeros(len(fields.names))
        self._last: tuple[float, Array] | None = None

    def reached(
        self, old: Array, new: Array, start: float, stop: float, floor: Array | float
    ) -> bool:
        """Judge the step from `old` to `new`; changes below `floor` are the stepper's noise."""
        fields, tau = self._fields, stop - start
        self._peaks = np.maximum(self._peaks, np.maximum(fields.sizes(old), fields.sizes(new)))
        changes = fields.sizes(new - old)
        moving = changes > np.maximum(_ROUNDING * self._peaks, floor)
        last, self._last = self._last, (start + tau / 2, changes / tau)
        if not moving.any():
            return last is not None
        if last is None:
            return False
        rates, before = changes[moving] / tau, last[1][moving]
        with np.errstate(divide="ignore"):
            decay = np.log(before / rates) / (start + tau / 2 - last[0])
            remaining = np.minimum(1 / np.maximum(decay, 0), self._end - stop)
        rates /= self._peaks[moving]
        settles = (rates < 1.001 * before / self._peaks[moving]) & (rates * remaining <= _REMAINDER)
        return bool((rates <= self._rate).all() and settles.all())


def first_crossing(
    levels: Mapping[str, float],
    monitors: Callable[[float], Mapping[str, float]],
    before: Mapping[str, float],
    start: float,
    stop: float,
) -> float | None:
    """Return the first time in an interval at which a monitor crosses its level. Collective.

    Args:
        levels: The level of each watched monitor.
        monitors: Gives the monitors at a time within the interval.
        before: The monitors at its start.
        start: Its start.
        stop: Its end.
    """
    after, found = monitors(stop), math.inf
    for name, level in levels.items():
        ends = {start: before[name] - level, stop: after[name] - level}
        # A run that resumes from a crossing starts next to the level, on either side.
        if np.sign(ends[start]) * ends[stop] <= 0 and abs(ends[start]) > 1e-6 * abs(ends[stop]):
            from scipy.optimize import brentq

            def miss(t: float, name: str = name, ends: dict[float, float] = ends) -> float:
                return ends[t] if t in ends else monitors(t)[name] - levels[name]

            found = min(found, brentq(miss, start, stop, xtol=1e-9 * (stop - start), disp=False))
    return found if found < math.inf else None
