"""Forward sensitivities of an adaptive run. All is collective.

Runs with slightly changed parameters take the steps of the base run. Their differences from it
solve the sensitivity equations of its own BDF formulas (internal numerical differentiation),
whereas those of two adaptive runs would be noise.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from fesplit.bdf import parameters
from fesplit.bdf.adaptive import AdaptiveBDF
from fesplit.bdf.history import BDFHistory
from fesplit.control.norm import ErrorNorm, FieldStatistics
from fesplit.dae.snapshot import Snapshot
from fesplit.errors import SolveError
from fesplit.nonlinear.newton import Solution
from fesplit.runtime.parallel import Array

# A difference is held to this multiple of the tolerance of a step. It then sets the step only where
# the solution itself shows nothing, as at rest.
_LOOSENESS = 10
# The error estimate of a difference holds the solvers' errors of both runs, up to so many times.
_NOISE = 30


class PerturbedBDF(AdaptiveBDF):
    """Takes the steps that a `SensitivityBDF` gives it.

    Attributes:
        changed: Puts its parameters in force.
        warp: Gives its time for that of the base run, as a parameter may move a jump of the data.
    """

    changed: Callable[[], AbstractContextManager[None]]
    warp: Callable[[float], float]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._of_difference = ErrorNorm(self._system, _LOOSENESS * self._norm.relative, capped=True)
        self._origin: tuple[Array, Array | None] | None = None
        self._pending: tuple[float, Solution, FieldStatistics, float] | None = None

    def restart(self, before: Snapshot) -> None:
        """Begin a segment."""
        super().restart(before)
        self._origin = self._pending = None

    def begin(self, base: "SensitivityBDF", start: Array, tau: float, stop: float) -> None:
        """Take the first of the two steps that start a history."""
        if self._origin is None:
            self._begin()
            self._origin = self.u, self._history.stored
            self._of_difference.restart(self.u - start, self.t)
        self._history = BDFHistory(self._system, self.t, *self._origin)
        self._pending = self._hint = None
        first = self._attempt(tau, 1, stop, base._linear_tolerance())
        self._history.push(tau, first)
        self._history.commit(tau, 1, first)

    def follow(
        self, base: "SensitivityBDF", rows: dict[int, Array], new: Array, tau: float, stop: float
    ) -> Array:
        """Attempt the base run's step to `new`, and return the difference's errors by order."""
        if self._pending is not None:
            self._history.roll_back()
        self._pending, self._hint, norm = None, base._correction, self._of_difference
        self._norm.round_off, self._norm.foreseen = (
            base._norm.round_off,
            base._norm.scales * (self._norm.scales == 0),
        )
        # The base run's correction leaves only that of the difference to solve for.
        found = self._attempt(tau, base._control.order, stop, parameters.LINEAR_TOLERANCE)
        errors = self._history.push(tau, found).errors(list(rows)) - np.array(list(rows.values()))
        norm.extend(errors[list(rows).index(base._control.order)], found.u - new, self.t, 2 * tau)
        # Where a node meets a bound or a kink of the storage, the difference jumps.
        jumps = self._system.constraints.bounded or base._at_front
        noise = (1 if jumps else _NOISE * self.tightening) * base._norm.largest_allowed
        norm.round_off = noise + base._norm.round_off + 1e-13 * self._system.fields.sizes(new)
        sizes, statistics = norm.examine(list(errors), found.u - new)
        self._pending = tau, found, statistics, stop
        return sizes

    def keep(self, degree: int) -> None:
        """Make the last attempt final."""
        assert self._pending is not None
        (tau, found, statistics, stop), self._pending = self._pending, None
        self._of_difference.note(statistics, self.t + tau)
        self._norm.note(self._norm.examine([], found.u)[1], self.t + tau)
        self._commit(tau, degree, found, stop)


class SensitivityBDF(AdaptiveBDF):
    """An adaptive run whose error test includes its differences from the `perturbed` runs."""

    perturbed: Sequence[PerturbedBDF] = ()
    _starts, _stop, _initial = False, 0.0, np.empty(0)

    def _linear_tolerance(self) -> float:
        # Without a term N, no further iteration mends the solve's error.
        return max(self.tightening * super()._linear_tolerance(), 1e-13)

    def _begin(self) -> None:
        super()._begin()
        self._initial = self.u

    def _error_test(self, tau: float, stop: float, starting: bool = False) -> bool:
        self._starts, self._stop = starting, stop
        return super()._error_test(tau, stop, starting)

    def _measure(
        self, rows: dict[int, Array], trial: Solution, tau: float
    ) -> tuple[dict[int, float], FieldStatistics]:
        errors, statistics = super()._measure(rows, trial, tau)
        for other in self.perturbed if errors[self._control.order] <= 1 else ():
            stop = other.warp(self._stop)
            spans = (stop - other.t, self._stop - self.t)
            own = tau if spans[0] == spans[1] else tau * spans[0] / spans[1]
            try:
                with other.changed():
                    if self._starts:
                        other.begin(self, self._initial, own, stop)
                    found = other.follow(self, rows, trial.u, own, stop)
            except SolveError:
                found = np.full(len(rows), 100.0)
            errors = dict(zip(rows, np.maximum(list(errors.values()), found).tolist(), strict=True))
        return errors, statistics

    def _commit(self, tau: float, degree: int, trial: Solution, stop: float) -> None:
        super()._commit(tau, degree, trial, stop)
        for other in self.perturbed:
            other.keep(degree)

    def _pass_jump(self, t: float) -> None:
        super()._pass_jump(t)
        for other in self.perturbed:
            with other.changed():
                other._pass_jump(other.warp(t))
