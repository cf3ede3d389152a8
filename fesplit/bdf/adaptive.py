"""BDF with a tolerance."""

import math
from dataclasses import replace

import numpy as np

from fesplit.bdf import parameters
from fesplit.bdf.control import Adaptive
from fesplit.bdf.history import BDFHistory
from fesplit.bdf.stepper import BDF
from fesplit.control.forcing import Forcing
from fesplit.control.norm import ErrorNorm, FieldStatistics
from fesplit.control.stagnation import StagnationCheck
from fesplit.control.stepper import Counts
from fesplit.dae.interface import DAE
from fesplit.dae.snapshot import Snapshot
from fesplit.errors import SolveError
from fesplit.nonlinear.newton import Diverged, Solution
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import Array


def step_tolerance(tolerance: float, order: int) -> float:
    """Return the error of a step that gives about `tolerance` at the end.

    A tighter tolerance takes more steps, about its power −1/order, and their errors add up.
    """
    return float(max(0.2 * (3 * tolerance) ** (1 + 1 / order), 2e-14))


class AdaptiveBDF(BDF[Adaptive]):
    """Holds each step's error estimate to a tolerance; `BDF` explains the arguments."""

    _jacobians = 3

    def __init__(
        self,
        system: DAE,
        norm: ErrorNorm,
        control: Adaptive,
        counts: Counts,
        multipliers: float,
        span: float,
        forcing: Forcing,
        stagnation: StagnationCheck,
        tolerance: float,
        tightening: float = 1.0,
    ) -> None:
        super().__init__(system, norm, control, counts, multipliers, span, tightening)
        self._forcing, self._stagnation, self._scanned = forcing, stagnation, math.nan
        self._jerk = min(parameters.ERROR_AT_A_FRONT * math.sqrt(tolerance), 2)
        # The times just before and after a jump of G that a failed step has shown.
        self._jump: tuple[float, float] | None = None
        self._amounts = np.zeros(len(system.fields.names))
        self._at_front, self._watches_waves, self._errors_in_a_row = False, True, 0

    def restart(self, before: Snapshot) -> None:
        """Begin a segment."""
        super().restart(before)
        if self._forcing.windows is not None:
            self._forcing.windows.forget()
        self._jump = None

    def _pass_jump(self, t: float) -> None:
        """Restart at t, just after a jump that no one had announced."""
        self.restart(replace(self.snapshot(self.t), t=t))

    def step(self, stop: float) -> None:
        """Advance towards `stop`, by at least the rounding of t."""
        start = self.t
        while self.t == start:
            if self._jump is not None and self.t >= self._jump[0]:
                self._pass_jump(min(self._jump[1], stop))
                start = self.t if self.t < stop else start
                continue
            fresh = not self._history.states.steps
            if fresh or stop != self._scanned:
                self._forcing.scan(self.u, self.t, stop, self._norm.start(self.u))
                self._scanned = stop
            self._norm.expect(self._forcing.sizes(self.t))
            if fresh:
                self._start(stop)
            else:
                self._continue(stop if self._jump is None else self._jump[0])

    def _start(self, stop: float) -> None:
        """Take two Euler steps, of which the second shows the error of both."""
        control, t = self._control, self.t
        # After failures in the coupled form, short steps are no reason to leave it.
        forms = self._forms if control.failures and not self._forms.split else None
        self._begin()
        control.begin(self._first_step(stop - t))
        self._forms = forms or self._forms
        u, stored, splits = self.u, self._history.stored, self._forms.split
        jump: Array | None = None
        while self._jump is None or self._jump[0] > t:
            goal = stop if self._jump is None else self._jump[0]
            tau = min(control.tau, self._forcing.longest(t) / 2, (goal - t) / 2)
            self._forms.fit(tau, splits)
            try:
                if self._system.nonlinear:
                    # Newton's method has to know what rounding alone does to a field at rest.
                    self._norm.find_round_off(u, t + tau, tau)
                first = self._attempt(tau, 1, goal, self._linear_tolerance())
            except SolveError as error:
                self._failed(tau, error)
                continue
            self._history.push(tau, first)
            self._history.commit(tau, 1, first)
            if self._error_test(tau, goal, starting=True):
                self._count(1)
                return
            # The linear solver leaves a small defect in the constraints. The first step removes it
            # whatever its length, so it does not count as an error in time.
            before, jump = jump, self._system.fields.sizes(first.u - u)
            small = all(jump <= parameters.DEFECT_OF_A_CONSISTENT_STATE * self._norm.scales)
            small = small and tau * self._forms.radius < math.sqrt(self._norm.relative)
            if small and before is not None and control.failures > 2 and (2 * jump > before).any():
                u, stored, jump = first.u, first.stored, None
            self._history = BDFHistory(self._system, t, u, stored)

    def _first_step(self, span: float) -> float:
        """Guess the step at which Euler's method meets the tolerance, from the initial rates."""
        system, scales = self._system, self._norm.scales
        rates = system.fields.sizes(system.linearize(self.t, self.u).derivative())
        pace = max(10 / span, *(rates[scales > 0] / scales[scales > 0]), 0.0)
        return float(0.5 * math.sqrt(self._norm.relative) / pace)

    def _linear_tolerance(self) -> float:
        # Without a history, a solve finds the whole change, and not just a small correction.
        predicts = len(self._history.states.steps) > 1
        return parameters.LINEAR_TOLERANCE * (1 if predicts else math.sqrt(self._norm.relative))

    def _continue(self, stop: float) -> None:
        control = self._control
        if self._may_split and not control.failures:
            self._forms.review(control.tau)
        longest = min(self._forcing.longest(self.t), self._forms.longest)
        tau = control.propose(self._remaining(stop), longest)
        self._error_test(tau, stop)

    def _error_test(self, tau: float, stop: float, starting: bool = False) -> bool:
        """Attempt a step, and keep it if it passes the error test."""
        control, norm, order = self._control, self._norm, self._control.order
        try:
            trial = self._attempt(tau, order, stop, self._linear_tolerance())
        except SolveError as error:
            self._failed(tau, error)
            return False
        differences = self._history.push(tau, trial)
        orders = control.candidate_orders(len(differences.steps))
        rows = self._in_amounts(differences.errors(orders), orders, trial, tau)
        errors, statistics = self._measure(dict(zip(orders, rows, strict=True)), trial, tau)

        def where() -> str:
            return norm.locate(rows[orders.index(order)], trial.u)

        if self._watches_waves and control.suspects_waves(errors):
            control.limit(self._system.wave_frequency(self.t))
            self._watches_waves = False
        taken = errors[order] <= 1
        if control.stable is not None and tau > control.stable / 2:
            tightening = norm.relative**-parameters.WAVE_TIGHTENING
            errors |= {k: e * tightening for k, e in errors.items() if k <= 2}
        if self._at_front and 2 in errors:
            # Jerks hide which order is best. The errors of order 1 would add up unseen.
            errors = {2: errors[2]} if taken or order >= 2 else errors
        if taken and (windows := self._forcing.windows) is not None:
            fraction = windows.fraction(self.u, trial.u, statistics.extents)
            if fraction < 1 and not self._is_shortest(fraction * tau, stop):
                taken, errors = False, {order: parameters.TARGET_ERROR / fraction ** (order + 1)}
        self._stagnation.note(self.t, tau, stop, taken, where)
        if taken:
            norm.note(statistics, self.t + tau)
            self._commit(tau, 2 if starting else order, trial, stop)
            self._count(order)
            control.accept(tau, errors, convective=self._system.nonlinear)
            self._errors_in_a_row = 0
            return True
        self._history.roll_back()
        self._counts.rejected += 1
        if self._is_shortest(tau, stop):
            raise self._too_short(tau, f"the field {where()} misses the tolerance")
        if self._jump is None or self._jump[0] > self.t + tau:
            self._jump = self._forcing.jump(self.t, self.t + (1 + starting) * tau) or self._jump
        control.reject(tau, errors)
        norm.shorten(control.tau / tau)
        return False

    def _in_amounts(self, errors: Array, orders: list[int], trial: Solution, tau: float) -> Array:
        """Let a node's error count only as far as it shows in its pointwise storage.

        Where S is flat, as in dry or saturated soil, u changes abruptly and remembers nothing.
        """
        system, t = self._system, self.t + tau
        if not system.pointwise.any() or trial.stored is None:
            return errors
        fields, slopes = system.fields, system.secants(t, trial.u)
        self._amounts = np.maximum(self._amounts, fields.sizes(trial.stored))
        with np.errstate(all="ignore"):
            # Where S has no slope left, its own size is the only measure.
            is_full = system.linearize(t, trial.u, reaction=False).diagonals()[0] == 0
            whole = fields.spread(
                self._amounts / np.maximum(self._norm.scales, fields.sizes(trial.u))
            )
            slopes = np.where(is_full, np.maximum(slopes, whole), slopes)
            amounts = self._history.stores.errors(orders) / slopes
        return np.where(np.abs(amounts) < np.abs(errors), amounts, errors)

    def _measure(
        self, rows: dict[int, Array], trial: Solution, tau: float
    ) -> tuple[dict[int, float], FieldStatistics]:
        """Return the errors by order; renew the round-off level where it may matter."""
        norm, stacked, order = self._norm, list(rows.values()), self._control.order
        self._at_front = False
        norm.extend(rows[order], trial.u, self.t, 2 * tau)
        errors, statistics = norm.examine(stacked, trial.u)
        fails = errors[list(rows).index(order)] > 1
        if np.isfinite(statistics.sizes).all() and (norm.at_round_off or fails):
            norm.find_round_off(self.u, self.t, tau, solve=True)
            # The data are taken at times that are rounded, or moved to one side of a jump.
            speeds = self._system.fields.sizes(trial.u - self.u) / tau
            norm.allow(4 * slack(self.t, 0) * speeds)
            if self._system.stores:
                heights = self._system.front_heights(self.t + tau, trial.u)
                self._at_front = bool(heights.any())
                norm.allow(self._jerk * heights)
            errors = norm.measure(stacked, trial.u)
        return dict(zip(rows, errors.tolist(), strict=True)), statistics

    def _is_shortest(self, tau: float, stop: float) -> bool:
        elapsed = self._history.elapsed
        return tau < 1e-13 * max(abs(self.t), elapsed) or tau < 1e-40 * (stop - self.t)

    def _failed(self, tau: float, error: SolveError) -> None:
        """Shorten the step after an error, which the step's own length may have caused."""
        self._counts.rejected += 1
        self._errors_in_a_row += 1
        lasting = not isinstance(error, Diverged)
        if self._errors_in_a_row > parameters.MOST_DIVERGENCES or self._is_shortest(tau, self.t):
            raise error if lasting else self._too_short(tau, str(error))
        self._stagnation.note(self.t, tau, self._scanned, False, lambda: "", str(error), lasting)
        self._control.reject(tau, None)
