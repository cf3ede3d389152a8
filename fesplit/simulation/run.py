"""The loop over time."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from fesplit.core.errors import FesplitWarning, InputError, SolveError
from fesplit.core.parallel import Array, largest, total
from fesplit.io.history import History
from fesplit.model.constraints import Integral, is_lumped
from fesplit.model.problem import Problem
from fesplit.simulation.initial import consistent_start
from fesplit.simulation.integrator import Integrator
from fesplit.simulation.recorder import Recorder
from fesplit.simulation.results import Reason, Result, State, Statistics
from fesplit.simulation.settings import Settings
from fesplit.splitting.control import slack


class Run:
    """One integration from the start, or a checkpoint, to the end. All is collective.

    Args:
        problem: The problem.
        settings: The options.
        watched: Whether someone looks at the states before the last one.
    """

    def __init__(self, problem: Problem, settings: Settings, watched: bool) -> None:
        self._began = time.perf_counter()
        self._settings, self._comm = settings, problem.mesh.comm
        self._watched = watched or any([settings.output, settings.monitors, settings.every])
        self._integrator = integrator = Integrator(problem, settings)
        integrals = [
            name for name, item in problem.constraints.items() if isinstance(item, Integral)
        ]
        lumped = [field.name for field in problem.fields if is_lumped(field)]
        names = [*settings.monitors, *lumped, *(integrals if settings.multipliers else [])]
        self._history = History(self._comm, ["t", "step", *names, "constraint_residual"])
        self._recorder = None
        if settings.output is not None:
            self._recorder = Recorder(problem, integrator.layout, settings, self._history)
        self._reason: Reason = "end"
        self._state: State | None = None
        self._progress: dict[str, Any] | None = None
        self.t, self._step = float(settings.start), 0
        if self._recorder is not None and settings.resume:
            self._u, self._progress = self._recorder.checkpoints.read()
            self._restore(self._progress)
        else:
            self._u = consistent_start(integrator.layout, integrator.linear, self.t)
        self._first_step = self._step

    def _restore(self, progress: dict[str, Any]) -> None:
        self.t, self._step, end = progress["t"], progress["step"], self._settings.end
        if end < self.t - slack(end, progress["tau"]):
            raise InputError(
                f"The checkpoint is at t = {self.t:.6g}, past the end {end:.6g}. Give a later end."
            )
        control = self._integrator.control
        control.tau, control.memory = progress["tau"], progress["control"]
        self._integrator.splitting.correction.memory = progress["correction"]

    def _checkpoint(self) -> None:
        if self._recorder is not None:
            control, correction = self._integrator.control, self._integrator.splitting.correction
            memory = {
                "tau": control.tau,
                "control": control.memory,
                "correction": correction.memory,
            }
            self._recorder.checkpoint(self._u, {"t": self.t, "step": self._step, **memory})

    def _observe(self) -> State:
        if self._state is None or self._state.t != self.t:
            self._state = self._integrator.observe(self._u, self.t, self._step)
        return self._state

    def _report(self, last: bool) -> State:
        state = self._observe()
        numbers = {
            "t": state.t,
            "step": state.step,
            "constraint_residual": state.constraint_residual,
        }
        scalars = {
            key: x for key, x in (state.fields | state.multipliers).items() if isinstance(x, float)
        }
        self._history.append(scalars | state.monitors | numbers)
        if self._recorder is not None:
            self._recorder.frame(state, last)
        return state

    def states(self, after_step: Callable[[float], str | None] = lambda t: None) -> Iterator[State]:
        """Yield the reported states. `after_step` may name a signal, which ends the run."""
        settings = self._settings
        try:
            if self._recorder is not None:
                self._recorder.open(self._observe(), self._progress)
                self._checkpoint()
            if self._watched and not self._history:
                yield self._report(last=False)
            due = settings.next_multiple(
                settings.checkpoint_every or settings.end - settings.start, self.t
            )
            finished = settings.end - self.t <= slack(
                settings.end, self._integrator.control.tau
            ) * bool(self._step)
            while not finished:
                stop, is_output = settings.next_stop(self.t)
                self._advance(stop)
                finished = self.t == settings.end or self._reason != "end"
                wanted = settings.every is None or (is_output and self.t == stop)
                state = self._report(finished) if finished or (self._watched and wanted) else None
                signal = after_step(self.t)
                timely = settings.checkpoint_every and self.t >= due - slack(
                    due, self._integrator.control.tau
                )
                if finished or signal or timely:
                    self._checkpoint()
                    due = settings.next_multiple(settings.checkpoint_every or 1.0, self.t)
                if signal and not finished:
                    raise SolveError(
                        f"Stopped by {signal} at t = {self.t:.6g}, with a checkpoint in "
                        f"{settings.output}. Continue with --resume, or resume=True."
                    )
                if state is not None:
                    yield state
            self._conclude()
        finally:
            if self._recorder is not None:
                self._recorder.close()

    def _advance(self, stop: float) -> None:
        settings, control = self._settings, self._integrator.control
        before = self._observe().monitors if settings.stop_when else {}
        u, t = self._u, self.t
        self._u, self.t = control.advance(u, t, stop)
        self._step += 1
        if settings.steady and largest(self._comm, self._u - u) <= settings.steady * control.tau:
            self._reason = "steady"
        for name, level in settings.stop_when.items():
            first, last = before[name] - level, self._observe().monitors[name] - level
            # A run that resumes from a crossing starts next to the level, on either side.
            if first * last <= 0 and abs(first) > 1e-6 * abs(last - first):
                self._reason = "monitor"
                self._find_crossing(u, t, name, first, last)

    def _find_crossing(self, u: Array, t: float, name: str, first: float, last: float) -> None:
        """Shorten the step from u at t until a monitor meets its level, by the secant method."""
        control, level = self._integrator.control, self._settings.stop_when[name]
        longest, close = self.t - t, 1e-7 * abs(last - first)
        points = [(0.0, first), (longest, last)]
        for _ in range(8):
            (a, at_a), (b, at_b) = points[-2:]
            if abs(at_b) <= close or at_a == at_b:
                return
            tau = min(max(b - at_b * (b - a) / (at_b - at_a), 1e-9 * longest), longest)
            self._u, self.t = control.repeat(u, t, tau), t + tau
            points.append((tau, self._observe().monitors[name] - level))

    def _conclude(self) -> None:
        context = self._integrator.context
        if self._recorder is not None:
            self._recorder.draw(self._observe())
        if unused := sorted(set(context.options) - context.used):
            warnings.warn(
                f"No solver used the PETSc options {unused}.", FesplitWarning, stacklevel=2
            )
        if self._comm.rank == 0:
            log = logging.getLogger("fesplit")
            log.info("correction: %s", ", ".join(self._integrator.splitting.correction.taken))
            for purpose, solver in context.chosen.items():
                log.info("solver for %s: %s", purpose, solver)

    def result(self) -> Result:
        """Return the result, once `states` is exhausted."""
        integrator, context, state = self._integrator, self._integrator.context, self._observe()
        explicit, implicit = total(self._comm, integrator.reaction.steps)
        statistics = Statistics(
            steps=self._step - self._first_step,
            rejected_steps=integrator.control.rejected,
            solver_setups=context.setups,
            linear_solves=context.solves,
            krylov_iterations=context.iterations,
            explicit_substeps=int(explicit),
            implicit_substeps=int(implicit),
            corrections=dict(integrator.splitting.correction.taken),
            solvers=dict(context.chosen),
            seconds=self._comm.bcast(time.perf_counter() - self._began),
        )
        series = None if self._recorder is None else self._recorder.series
        return Result(
            **vars(state),
            reason=self._reason,
            history=self._history.columns(),
            statistics=statistics,
            path=None if series is None else series.path,
        )
