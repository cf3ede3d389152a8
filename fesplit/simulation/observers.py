"""Those who watch each accepted step, and may end the run within it. All is collective."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.runtime.parallel import Array
from fesplit.simulation.results import Reason, State

# A state is not steady while more than this fraction of a field may still change.
_REMAINDER = 1e-2
_ROUNDING = 1e-13
# A monitor that only touches its level is not followed into pieces below this fraction of a step.
_SHORTEST_PIECE = 1e-3


@dataclass(frozen=True, eq=False)
class AcceptedStep:
    """A step with its dense output, which holds until the next step.

    Attributes:
        start: Its first time.
        end: Its last time.
        old: The raw values at the start.
        new: Those at the end.
        state: Gives the State at any time after the start, up to the end.
        first: The State at the start, before any jump there; only if the run has levels.
        noise: For each field, the change in a step that cannot be told from its errors.
        settled: Whether the data switch no more.
    """

    start: float
    end: float
    old: Array
    new: Array
    state: Callable[[float], State]
    first: State | None
    noise: Array | float
    settled: bool


@dataclass(frozen=True)
class Stop:
    """When a run is to end, and why."""

    t: float
    reason: Reason


class Observer(Protocol):
    """Sees each accepted step before any state within it is reported."""

    def observe(self, step: AcceptedStep) -> Stop | None:
        """Look at a step, and tell if the run is to end in it."""


class Steadiness:
    """Ends a run once no field changes faster than `rate` times its largest size so far.

    A slow start is no steady state: the rate must also be falling, and fast enough.
    """

    def __init__(self, fields: Fields, rate: float, end: float) -> None:
        self._fields, self._rate, self._end = fields, rate, end
        self._peaks = np.zeros(len(fields.names))
        self._last: tuple[float, Array] | None = None

    def observe(self, step: AcceptedStep) -> Stop | None:
        """Judge a step."""
        return Stop(step.end, "steady") if self._is_steady(step) and step.settled else None

    def _is_steady(self, step: AcceptedStep) -> bool:
        fields, tau, middle = self._fields, step.end - step.start, (step.start + step.end) / 2
        self._peaks = np.max([self._peaks, fields.sizes(step.old), fields.sizes(step.new)], axis=0)
        changes = fields.sizes(step.new - step.old)
        moving = changes > np.maximum(_ROUNDING * self._peaks, step.noise)
        last, self._last = self._last, (middle, changes / tau)
        if not moving.any():
            return last is not None
        if last is None:
            return False
        rates, before = changes[moving] / tau, last[1][moving]
        with np.errstate(divide="ignore"):
            decay = np.log(before / rates) / (middle - last[0])
            remaining = np.minimum(1 / np.maximum(decay, 0), self._end - step.end)
        rates /= self._peaks[moving]
        settles = (rates < 1.001 * before / self._peaks[moving]) & (rates * remaining <= _REMAINDER)
        return bool((rates <= self._rate).all() and settles.all())


class Levels:
    """Ends a run where a monitor first crosses its level, also if it returns within the step."""

    def __init__(self, levels: Mapping[str, float]) -> None:
        self._levels = levels

    def observe(self, step: AcceptedStep) -> Stop | None:
        """Search a step."""
        first, found = step.first, []
        assert first is not None
        monitors = cache(lambda t: (first if t == step.start else step.state(t)).monitors)
        for name, level in self._levels.items():

            def miss(t: float, name: str = name, level: float = level) -> float:
                return monitors(t)[name] - level

            found.append(first_root(miss, step.start, step.end))
        return min((Stop(t, "monitor") for t in found if t is not None), key=_time, default=None)


def _time(stop: Stop) -> float:
    return stop.t


def first_root(function: Callable[[float], float], start: float, end: float) -> float | None:
    """Return the first zero of a function that is about as smooth as a step's polynomial.

    A piece is halved until its distance from zero exceeds its second difference, which is eight
    times what a parabola departs from its chord. At first the piece's whole change counts too,
    since the second difference of a cubic may vanish.
    """
    pieces, shortest = [(start, end)], _SHORTEST_PIECE * (end - start)
    # A run that resumes from a crossing starts next to the level, on either side.
    if abs(function(start)) <= 1e-6 * abs(function(start + (end - start) / 2)):
        pieces = [(start + shortest, end)]
    while pieces:
        low, high = pieces.pop()
        middle = low + (high - low) / 2
        a, b, c = function(low), function(middle), function(high)
        bend, is_short = abs(a - 2 * b + c), high - low <= shortest or middle in (low, high)
        if a and np.sign(a) * c <= 0 and (is_short or 4 * bend <= abs(c - a)):
            from scipy.optimize import brentq

            return float(brentq(function, low, high, xtol=1e-9 * (end - start), disp=False))
        reach = bend + abs(c - a) * (high - low > (end - start) / 1.5)
        if not is_short and (min(a, b, c) < 0 < max(a, b, c) or min(map(abs, (a, b, c))) < reach):
            pieces += [(middle, high), (low, middle)]
    return None
