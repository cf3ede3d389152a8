"""The polynomial through a vector's last values."""

from collections.abc import Sequence

import numpy as np

from fesplit.algebra import passes
from fesplit.multistep.parameters import HIGHEST_ORDER
from fesplit.runtime.parallel import Array

_DEPTH = HIGHEST_ORDER + 1


class History:
    """The increments of a vector over the last steps. Times count from the newest value.

    Increments lose no digits to a large constant part of the vector. Each result is one product
    of a few weights with them. Nothing here is collective.

    Attributes:
        steps: The lengths of the steps, newest first.
    """

    def __init__(self, size: int) -> None:
        self.steps: list[float] = []
        self._ring, self._head = np.zeros((_DEPTH, size)), 0
        self._differences: Array | None = None

    def push(self, step: float, increment: Array) -> None:
        """Add a step, and forget the oldest one."""
        self._head = (self._head - 1) % _DEPTH
        self._ring[self._head] = increment
        self.steps, self._differences = [step, *self.steps[: _DEPTH - 1]], None

    def pop(self) -> None:
        """Take back the newest step."""
        self._ring[self._head] = 0
        self._head = (self._head + 1) % _DEPTH
        self.steps, self._differences = self.steps[1:], None

    def increments(self) -> list[Array]:
        """Return the increments, newest first."""
        return [self._ring[(self._head + k) % _DEPTH] for k in range(len(self.steps))]

    @classmethod
    def of(cls, size: int, steps: Sequence[float], increments: Sequence[Array]) -> "History":
        """Build from steps that are listed newest first."""
        history = cls(size)
        for step, increment in reversed(list(zip(steps, increments, strict=True))):
            history.push(step, increment)
        return history

    def combine(self, weights: Array) -> Array:
        """Return the sums of the increments that the rows of `weights` give."""
        return passes.combine(weights[..., (np.arange(_DEPTH) - self._head) % _DEPTH], self._ring)

    def _newton(self) -> tuple[Array, Array]:
        """Return the past times in units of the newest step, and the divided differences.

        Row j of the latter holds the weights of the difference of order j + 1.
        """
        if self._differences is None:
            self._times = times = -np.cumsum([0, *self.steps]) / self.steps[0]
            table = np.eye(len(self.steps), _DEPTH)
            self._differences = np.empty_like(table)
            for j in range(len(self.steps)):
                table = table / (times[: -j - 1] - times[j + 1 :])[:, None]
                self._differences[j] = table[0]
                table = table[:-1] - table[1:]
        return self._times, self._differences

    def powers(self, origin: float, length: float, degree: int) -> Array:
        """Return weights for P(origin + length · s) − P(0), in rows for 1, s, ..., s^degree.

        P passes through the newest degree + 1 values, or through all if there are fewer.
        """
        weights = np.zeros((max(degree, 1) + 1, _DEPTH))
        if self.steps:
            (times, differences), unit, basis = self._newton(), self.steps[0], np.ones(1)
            for j in range(min(degree, len(self.steps))):
                basis = np.convolve(basis, [origin / unit - times[j], length / unit])
                weights[: j + 2] += basis[:, None] * differences[j]
        return weights

    def change(self, time: float, degree: int) -> Array:
        """Return P(time) − P(0)."""
        return self.combine(self.powers(time, 1.0, degree)[0])

    def errors(self, orders: Sequence[int]) -> Array:
        """Return, as rows, the error that the newest step would have at each order.

        At order k, that is the miss of the extrapolation through the k + 1 values before it,
        times τ / (tₙ₊₁ − tₙ₋ₖ). After a cut in the step, the factor stays at 1 / (k + 1).
        """
        times, differences = self._newton()
        factors = [np.prod(-times[1 : k + 2]) / min(-times[k + 1], k + 1) for k in orders]
        return self.combine(np.array(factors)[:, None] * differences[list(orders)])


def bdf_gamma(steps: Sequence[float], tau: float, order: int) -> float:
    """Return γ = 1/c₀, where c₀ is the new value's weight in the derivative after a step τ."""
    distance, weight = tau, 1 / tau
    for step in steps[: order - 1]:
        distance += step
        weight += 1 / distance
    return 1 / weight
