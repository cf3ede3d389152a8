"""The step limit from windows in a field's value, such as a peak of the heat capacity.

The error test sees only the ends of a step. So no node may pass over a whole window in one step.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.runtime.parallel import Array, total

_SAMPLES = 256
# A window reaches as far as this fraction of its height, so that the error test sees that much.
_FOOT = 0.1
# Below this fraction of the term's value, a bump is not worth a step at the default tolerance.
_LEAST_HEIGHT = 1e-3


class Terms(Protocol):
    """The terms that are functions of one field; `names` are those fields."""

    @property
    def names(self) -> Sequence[str]: ...

    def samples(self, name: str, values: Array) -> Iterable[tuple[Array, Array]]:
        """Yield the terms that are not monotone, at some values and at more where needed."""


class Windows:
    """Finds the peaks and dips of the terms over the values that the fields have come near."""

    def __init__(self, fields: Fields, terms: Terms) -> None:
        self._fields, self._terms = fields, terms
        self._ranges: dict[str, tuple[float, float]] = {}
        self._found: dict[str, Array] = {}

    def forget(self) -> None:
        """Learn that the terms may have changed."""
        self._ranges.clear()

    def fraction(self, old: Array, new: Array, extents: Array) -> float:
        """Return the fraction of a step that ends within the first window that it passes, or 1.

        `extents` are those of the new state's `FieldStatistics`. Collective.
        """
        fractions = []
        for name in self._terms.names:
            high, depth, _, change = extents[position := self._fields.names.index(name)]
            if not np.isfinite(high + depth + change):
                continue
            windows, span = (
                self._near(name, -depth - change, high + change),
                self._fields.spans[position],
            )
            for low, high in windows[windows[:, 1] - windows[:, 0] < change]:
                first, last = old[span], new[span]
                passes = (np.minimum(first, last) < low) & (np.maximum(first, last) > high)
                ways = ((low + high) / 2 - first[passes]) / (last - first)[passes]
                fractions.append(ways.min(initial=1))
        return float(total(self._fields.comm, min(fractions), MPI.MIN)) if fractions else 1.0

    def _near(self, name: str, low: float, high: float) -> Array:
        """Return the ends of the windows between two values, and of some beyond, as rows."""
        known = self._ranges.get(name, (np.inf, -np.inf))
        if low < known[0] or high > known[1]:
            # The margins spare a field that grows a scan in each step.
            margin = max(high - low, abs(low) / 2, abs(high) / 2)
            self._ranges[name] = known = low - margin, high + margin
            with np.errstate(all="ignore"):
                samples = self._terms.samples(name, np.linspace(*known, _SAMPLES)) if margin else ()
                self._found[name] = np.reshape(
                    [x for item in samples for x in _windows(*item)], (-1, 2)
                )
        return self._found[name]


def _windows(points: Array, values: Array) -> Iterator[tuple[float, float]]:
    """Yield the feet of each peak and each dip of a sampled function."""
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    slopes = np.sign(np.diff(values))
    moving = np.flatnonzero(slopes)
    turns = [0, *moving[1:][slopes[moving[1:]] != slopes[moving[:-1]]], len(values) - 1]
    for left, top, right in zip(turns, turns[1:], turns[2:], strict=False):
        height = np.abs(values[[left, right]] - values[top]).min()
        if height > _LEAST_HEIGHT * abs(values[top]):
            within = np.abs(values[left : right + 1] - values[top]) < (1 - _FOOT) * height
            first, last = left + np.flatnonzero(within)[[0, -1]]
            # A step that ends between two of these samples is sure to have felt the window.
            margin = 0.5 * (first == last)
            ends = np.interp([first - margin, last + margin], np.arange(len(points)), points)
            yield ends[0], ends[1]
