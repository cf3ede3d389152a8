"""Choosing a method, and the time to set it up anew, by counting work.

Work is counted in products with the matrix, and never in seconds, so that a run can be repeated.
Each choice follows one rule: go on as before until the extra work adds up to the price of the
change. That never costs more than twice the best choice in hindsight.
"""

import math
import os
from dataclasses import dataclass

from fesplit.linear.options import Method

# By dimension: the unknowns up to which a factorisation is too cheap to try anything else.
SMALL = {1: math.inf, 2: 30_000, 3: 10_000}
# Beyond this mean of diag(γK) / diag(M), relaxation takes so many iterations that multigrid is sure
# to be cheaper: alone, and in a field split.
STIFFEST_RELAXATION = 150, 20
# The factor by which a diagonal entry may differ from that in the preconditioner. The residual
# may understate the error by as much.
DRIFT = 4.0
# A factorisation of a matrix that changes serves about so many solves, each of so many iterations.
_SOLVES_OF_A_FACTOR, _ITERATIONS_OF_AN_OLD_FACTOR = 8, 3
# The iterations for each digit that multigrid takes at its best, alone and in a field split.
_ITERATIONS_OF_A_DIGIT = 1.0, 3.0
# Assembling N′ costs about so many products, and N a tenth of that.
ASSEMBLY = 200.0


@dataclass(frozen=True)
class Cost:
    """The work of a set-up and of an iteration; `benchmarks/prices.py` measures both."""

    setup: float
    iteration: float


def cost(method: Method, size: int, dimension: int, split: bool) -> Cost:
    """Estimate the work of a method."""
    if method is Method.RELAXATION:
        return Cost(300, 9) if split else Cost(60, 2.5)
    if method is Method.MULTIGRID:
        return Cost(450, 22) if split else Cost(400, 24)
    # Nested dissection takes n^(3/2) operations in 2D and n² in 3D, at a speed that grows with n.
    scale = max(size / 1e4, 1)
    setup = {1: 50, 2: 600 * scale**0.1, 3: 900 * scale**0.75}[dimension]
    return Cost(setup, 7 * fill(size, dimension))


def fill(size: int, dimension: int) -> float:
    """Estimate the entries of a factor, over those of its matrix."""
    return {1: 1, 2: 0.6 * math.log(max(size, 10)), 3: 0.5 * max(size, 10) ** (1 / 3)}[dimension]


def fits(entries: int, size: int, dimension: int, machines: int) -> bool:
    """Tell whether the factors of a matrix with so many entries take under half of the memory."""
    memory = machines * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 8 * entries * fill(size, dimension) < memory / 2


class CostModel:
    """The work that the present preconditioner has cost, beyond that of its alternatives.

    Args:
        own: The price of the present method.
        fallback: The next stronger method with its price, or None if there is none to change to.
        split: Whether the system has multipliers.
    """

    def __init__(self, own: Cost, fallback: tuple[Method, Cost] | None, split: bool) -> None:
        self._own, self._fallback, self._split = own, fallback, split
        self._weakness = 0.0
        self.note_setup()

    def note_setup(self) -> None:
        """Start the account of a new preconditioner."""
        self._age, self._best = 0.0, math.inf

    def note_solve(self, iterations: int, tolerance: float, lagged: bool, changing: bool) -> None:
        """Count a solve, whose preconditioner may be `lagged` behind a `changing` matrix."""
        digits, work = max(-math.log10(tolerance), 1), iterations * self._own.iteration
        self._best = min(self._best, max(work, self._own.iteration) / digits)
        self._age += max(work - digits * self._best, 0) if lagged else 0
        if self._fallback is None:
            return
        method, other = self._fallback
        expected = digits * _ITERATIONS_OF_A_DIGIT[self._split] * other.iteration
        if method is Method.FACTORISATION:
            lagging = (
                _ITERATIONS_OF_AN_OLD_FACTOR * other.iteration + other.setup / _SOLVES_OF_A_FACTOR
            )
            expected = lagging if changing else other.iteration
        self._weakness = max(self._weakness + work - expected, 0)

    def work(self, iterations: int) -> float:
        """Return the work of so many iterations."""
        return iterations * self._own.iteration

    def charge(self, work: float) -> None:
        """Count work that a newer Jacobian would have saved."""
        self._age += work

    def is_old(self, extra: float = 0.0) -> bool:
        """Tell whether a set-up pays, if it costs `extra` beside the preconditioner."""
        return self._age >= self._own.setup + extra

    @property
    def is_weak(self) -> bool:
        """Whether a change to the stronger method pays."""
        return self._fallback is not None and self._weakness >= self._fallback[1].setup

    @property
    def most_iterations(self) -> float:
        """The iterations of one solve that cost as much as a change of the method."""
        return (
            math.inf
            if self._fallback is None
            else self._fallback[1].setup / self._own.iteration + 30
        )
