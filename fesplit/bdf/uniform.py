"""BDF with a given step."""

import warnings

import numpy as np

from fesplit.bdf import parameters
from fesplit.bdf.control import Uniform
from fesplit.bdf.stepper import BDF
from fesplit.errors import FesplitWarning, SolveError
from fesplit.nonlinear.newton import Diverged

# Without a tolerance, the solves and the iteration need to be no more exact than this.
TOLERANCE = 1e-12
_DEEPEST_LEVEL = 44
# Steps in a row whose error estimate is such a fraction of the field do not resolve the solution.
_UNRESOLVED, _IN_A_ROW = 0.1, 4


class UniformBDF(BDF[Uniform]):
    """Takes equal steps of one order; `BDF` explains the arguments."""

    _jacobians = 8
    _unresolved = 0

    def _linear_tolerance(self) -> float:
        return self.tightening * parameters.LINEAR_TOLERANCE_OF_FIXED_STEPS

    def step(self, stop: float) -> None:
        """Advance towards `stop`, by a whole step or by a part of one."""
        control = self._control
        if not self._history.states.steps:
            self._begin()
            control.begin(self._span)
        forms, history = self._forms, self._history
        while True:
            tau, order = control.propose(self._remaining(stop), stop), control.order
            forms.fit(control.whole, self._may_split, margin=1 if forms.split else 0.5)
            try:
                trial = self._attempt(tau, order, stop, self._linear_tolerance())
                break
            except SolveError as error:
                if control.level > _DEEPEST_LEVEL:
                    raise (
                        self._too_short(tau, str(error)) if isinstance(error, Diverged) else error
                    ) from None
                self._counts.rejected += 1
                control.reject()
        differences = history.push(tau, trial)
        rows = differences.errors([order]) if len(differences.steps) > order else [0 * history.u]
        (estimate,), statistics = self._norm.examine(list(rows), trial.u)
        if not np.isfinite(statistics.sizes.sum() ** 2):
            raise SolveError(
                f"The field {self._system.fields.locate(np.abs(trial.u))} blows up before "
                f"t = {self.t + tau:.6g}. Give `tolerance` in place of `step`."
            )
        self._norm.note(statistics, self.t + tau)
        self._commit(tau, order, trial, stop)
        if control.accept():
            self._count(order)
            self._check(estimate, rows[0], tau)
        elif self.t == history.origin:
            self.step(stop)

    def _check(self, estimate: float, error: np.ndarray, tau: float) -> None:
        """Warn once if the steps do not resolve the solution, or are unstable."""
        norm = self._norm
        if estimate * norm.relative > _UNRESOLVED and self._unresolved >= 0:
            norm.find_round_off(self.u, self.t, tau)
            estimate = norm.measure([error], self.u)[0]
        if self._unresolved >= 0:
            self._unresolved = self._unresolved + 1 if estimate * norm.relative > _UNRESOLVED else 0
        if self._unresolved == _IN_A_ROW:
            self._unresolved = -1
            warnings.warn(
                f"The result may be far off: at t = {self.t:.6g}, the step {tau:.3g} does not "
                f"resolve the field {norm.locate(error, self.u)}, or its order is unstable there. "
                "Give `tolerance` in place of `step`.",
                FesplitWarning,
                stacklevel=2,
            )
