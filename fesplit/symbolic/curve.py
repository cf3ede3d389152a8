"""Piecewise linear functions from measured data."""

import heapq
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt

from fesplit.runtime.parallel import Array

# Corners are taken until the polygon through them misses no row by more than this fraction of the
# mean deviation, and in any case so many.
_FIT, _FEWEST = 1e-3, 50


@dataclass(frozen=True, eq=False)
class Curve:
    """Linear between rows, and constant beyond them. x never falls; a repeated x is a jump."""

    x: Array
    y: Array

    @cached_property
    def slopes(self) -> Array:
        """The slope before each row, and after the last one."""
        gaps = np.diff(self.x)
        return np.concatenate([[0], np.diff(self.y) / np.where(gaps > 0, gaps, np.inf), [0]])

    def value(self, x: npt.ArrayLike) -> Array:
        """Evaluate it."""
        x = np.clip(x, self.x[0] - abs(self.x[0]) - 1, self.x[-1])
        after = np.searchsorted(self.x, x, side="right")
        row = np.maximum(after - 1, 0)
        return np.asarray(self.y[row] + self.slopes[after] * (x - self.x[row]))

    def slope(self, x: npt.ArrayLike) -> Array:
        """Evaluate its derivative."""
        return np.asarray(self.slopes[np.searchsorted(self.x, np.asarray(x), side="right")])

    @cached_property
    def corners(self) -> Array:
        """The places that give it its shape, such as all those of a short peak.

        Each is the row that is farthest from the polygon through the earlier ones.
        """
        x, y = self.x, self.y
        mean = np.trapezoid(y, x) / (x[-1] - x[0])
        enough = _FIT * np.trapezoid(np.abs(y - mean), x) / (x[-1] - x[0])
        jumps = np.flatnonzero(np.diff(x) == 0)
        rows = sorted({0, len(x) - 1, *jumps.tolist(), *(jumps + 1).tolist()})
        pending: list[tuple[float, int, int, int]] = []

        def examine(first: int, last: int) -> None:
            if last > first + 1 and x[last] > x[first]:
                misses = np.abs(
                    y[first:last] - np.interp(x[first:last], x[[first, last]], y[[first, last]])
                )
                heapq.heappush(pending, (-misses.max(), first + int(misses.argmax()), first, last))

        for first, last in itertools.pairwise(rows):
            examine(first, last)
        while pending and -pending[0][0] > (enough if len(rows) >= _FEWEST else 1e-9 * enough):
            _, row, first, last = heapq.heappop(pending)
            rows.append(row)
            examine(first, row)
            examine(row, last)
        return np.unique(x[rows])
