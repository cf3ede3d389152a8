"""The polynomial through a vector's last values."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fesplit.arrays import passes
from fesplit.bdf.parameters import HIGHEST_ORDER
from fesplit.runtime.parallel import Array

_DEPTH = HIGHEST_ORDER + 1
# For each position of the newest increment in the ring, the age of each row.
_PLACES = (np.arange(_DEPTH) - np.arange(_DEPTH)[:, None]) % _DEPTH


@lru_cache(maxsize=4)
def _divided(steps: tuple[float, ...]) -> tuple[list[float], Array]:
    """Return the past times in units of the newest step, and the divided differences.

    Row j of the latter holds the increments' weights in the difference of order j + 1.
    """
    times = [-time / steps[0] for time in itertools.accumulate(steps, initial=0.0)]
    differences, table = np.zeros((_DEPTH, _DEPTH)), np.eye(len(steps), _DEPTH)
    spans = np.subtract.outer(times, times)
    for j in range(len(steps)):
        table = table / spans.diagonal(j + 1)[:, None]
        differences[j], table = table[0], table[:-1] - table[1:]
    return times, differences


class DividedDifferences:
    """The increments of a vector over the last steps. Times count from the newest value.

    Increments lose no digits to a large constant part of the vector. Each result is one product
    of a few weights with them. Nothing here is collective.

    Attributes:
        steps: The lengths of the steps, newest first.
    """

    def __init__(self, size: int) -> None:
        self.steps: list[float] = []
        self._ring, self._head = np.zeros((_DEPTH, size)), 0

    def push(self, step: float, increment: Array) -> None:
        """Add a step, and forget the oldest one."""
        self._head = (self._head - 1) % _DEPTH
        self._ring[self._head] = increment
        self.steps = [step, *self.steps[: _DEPTH - 1]]

    def pop(self) -> None:
        """Take back the newest step."""
        self._ring[self._head] = 0
        self._head = (self._head + 1) % _DEPTH
        self.steps = self.steps[1:]

    def increments(self) -> list[Array]:
        """Return the increments, newest first."""
        return [self._ring[(self._head + k) % _DEPTH] for k in range(len(self.steps))]

    @classmethod
    def of(
        cls, size: int, steps: Sequence[float], increments: Sequence[Array]
    ) -> "DividedDifferences":
        """Build from steps that are listed newest first."""
        history = cls(size)
        for step, increment in reversed(list(zip(steps, increments, strict=True))):
            history.push(step, increment)
        return history

    def combine(self, weights: Array) -> Array:
        """Return the sums of the increments that the rows of `weights` give."""
        return passes.combine(weights[..., _PLACES[self._head]], self._ring)

    def powers(self, origin: float, length: float, degree: int) -> Array:
        """Return weights for P(origin + length · s) − P(0), in rows for 1, s, ..., s^degree.

        P passes through the newest degree + 1 values, or through all if there are fewer.
        """
        bases = np.zeros((max(degree, 1) + 1, _DEPTH))
        if not self.steps:
            return bases
        (times, differences), unit, basis = _divided(tuple(self.steps)), self.steps[0], [1.0]
        for j in range(count := min(degree, len(self.steps))):
            low, high = origin / unit - times[j], length / unit
            basis = [low * a + high * b for a, b in zip([*basis, 0], [0, *basis], strict=True)]
            bases[: j + 2, j] = basis
        return bases[:, :count] @ differences[:count]

    def change(self, time: float, degree: int) -> Array:
        """Return P(time) − P(0)."""
        return self.combine(self.powers(time, 1.0, degree)[0])

    def errors(self, orders: Sequence[int]) -> Array:
        """Return, as rows, the error that the newest step would have at each order.

        At order k, that is the miss of the extrapolation through the k + 1 values before it,
        times τ / (tₙ₊₁ − tₙ₋ₖ). After a cut in the step, the factor stays at 1 / (k + 1).
        """
        times, differences = _divided(tuple(self.steps))
        factors = [abs(math.prod(times[1 : k + 2])) / min(-times[k + 1], k + 1) for k in orders]
        return self.combine(np.array(factors)[:, None] * differences[list(orders)])


def bdf_gamma(steps: Sequence[float], tau: float, order: int) -> float:
    """Return γ = 1/c₀, where c₀ is the new value's weight in the derivative after a step τ."""
    distance, weight = tau, 1 / tau
    for step in steps[: order - 1]:
        distance += step
        weight += 1 / distance
    return 1 / weight
