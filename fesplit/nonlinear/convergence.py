"""The options of Newton's method, and its convergence test."""

from dataclasses import dataclass

import numpy as np

from fesplit.control.norm import ErrorNorm
from fesplit.dae.interface import ImplicitEquation, Linearization
from fesplit.nonlinear import parameters
from fesplit.runtime.parallel import Array


@dataclass(frozen=True)
class NewtonOptions:
    """How hard the iteration tries.

    Attributes:
        jacobians: How many it may evaluate.
        fraction: The fraction of its correction that it may leave, if that exceeds the tolerance.
        remembers: Whether the contraction of an earlier solve may judge the first iterate. That
            needs an error control, whose changing steps keep putting the Jacobian to the test.
        unjudged: The first iterations, whose corrections mostly find λ and show no contraction.
        damped: Whether the line search watches the reaction too, as a step without end needs.
        halvings: How often the line search may halve a correction.
        rounding: The fraction of a field below which corrections may stagnate.
        tightening: The factor of its tolerance.
    """

    jacobians: int
    fraction: float = 0.0
    remembers: bool = False
    unjudged: int = 0
    damped: bool = False
    halvings: int = 0
    rounding: float = 1e-10
    tightening: float = 1.0


class ConvergenceTest:
    """Judges the iteration by how fast the corrections with one Jacobian shrink.

    Attributes:
        rate: The ratio of the last two, or an estimate.
        origin: The iterate at which this solve has last evaluated the Jacobian.
        last: The last iterate since then, with its correction.
    """

    def __init__(self, rate: float, options: NewtonOptions, norm: ErrorNorm) -> None:
        self.rate, self._options, self._norm = rate, options, norm
        self.origin: Linearization | None = None
        self.last: tuple[Linearization, Array] | None = None
        self._jacobians = self._iterations = self._halvings = 0

    @property
    def is_new(self) -> bool:
        """Whether the solve has only just begun."""
        return not (self._jacobians or self._iterations)

    def renew(self, point: Linearization) -> int:
        """Start with a new Jacobian, and return how many there have been."""
        self.rate = self.rate if self.is_new else 1.0
        self.origin, self.last, self._iterations, self._halvings = point, None, 0, 0
        self._jacobians += 1
        return self._jacobians

    def judge(self, equation: ImplicitEquation, u: Array, delta: Array) -> float | None:
        """Return the error that a correction leaves, or None if it contracts too slowly."""
        self._iterations += 1
        if self.last and self._norm.awakens(u, delta):
            # Along a chain of products, each iteration reaches one more field.
            return np.inf
        size, *before = self._norm.measure([delta, *(self.last[1:] if self.last else ())], u)
        if before:
            self.rate = size and size / before[0]
        if self.rate <= parameters.SLOW_CONTRACTION:
            return float(size * self.rate / (1 - self.rate))
        if not before:
            # A Jacobian that was far stiffer makes small corrections too.
            return np.inf if self.origin is None else float(size)
        stagnates = self.origin and size < np.inf and self._is_rounding(equation, u, delta)
        return 0.0 if stagnates else None

    def _is_rounding(self, equation: ImplicitEquation, u: Array, delta: Array) -> bool:
        """Tell whether a correction that has stopped contracting is too small to matter."""
        norm, options = self._norm, self._options
        norm.find_round_off(u, equation.t, equation.gamma, trusted=False)
        size = norm.measure([delta], u)[0]
        return bool(
            size <= options.tightening * parameters.NEWTON_TOLERANCE
            or size * norm.relative <= options.rounding
        )

    def go_on(self, point: Linearization, delta: Array) -> bool:
        """Note a correction that was taken, and tell whether the Jacobian has served its time."""
        judged = self._jacobians > 1 or self._iterations > self._options.unjudged
        self.last = (point, delta) if judged else None
        return self._iterations >= parameters.ITERATIONS_OF_A_JACOBIAN

    def halve(self) -> float | None:
        """Return the next step length of the line search, if it may go on."""
        self._halvings += 1
        return 0.5**self._halvings if self._halvings <= self._options.halvings else None
