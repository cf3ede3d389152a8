"""The loop over time."""

import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from fesplit.dae.snapshot import Snapshot
from fesplit.diagnostics.initial_data import warn_of_projection
from fesplit.discretization.spaces.changes import Changes
from fesplit.errors import FesplitWarning, InputError, SolveError
from fesplit.io.history import TimeSeries
from fesplit.linear.context import Interrupted
from fesplit.model.problem import Problem
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import Array, total
from fesplit.simulation.checks import Diagnostics
from fesplit.simulation.initial import initial_snapshot, rewind, with_assigned
from fesplit.simulation.integrator import build_integrator
from fesplit.simulation.observers import AcceptedStep, Levels, Observer, Steadiness, Stop
from fesplit.simulation.recorder import Recorder
from fesplit.simulation.reporting import Reporter
from fesplit.simulation.results import Reason, Result, State, Statistics
from fesplit.simulation.schedule import Schedule
from fesplit.simulation.sensitivity import Sensitivities, warn_of_poor_differences
from fesplit.simulation.settings import Settings


class Run:
    """A sequence of segments, from the start or a checkpoint to the end. All is collective.

    Within a segment the data are smooth, and `_restart` leads from each to the next. The observers
    see each accepted step. Then the run visits the output times within that step, and its end.

    Args:
        problem: The problem.
        settings: The options.
        signal: Names the signal that asks the run to stop, if there is one.

    Attributes:
        t: The time of the present visit. The stepper may be past it.
    """

    def __init__(
        self, problem: Problem, settings: Settings, signal: Callable[[], str | None] = lambda: None
    ) -> None:
        self._began, self._comm = time.perf_counter(), problem.mesh.comm
        self._problem, self._settings, self._signal = problem, settings, signal
        origin = rewind(problem, settings.start)
        self._integrator = integrator = build_integrator(problem, settings, signal)
        self._reporter = Reporter(problem, settings, origin, integrator.discrete.rules)
        self._sensitivities = Sensitivities(problem, settings, integrator)
        self.t, self._earlier_steps, self._saved = float(settings.start), 0, -math.inf
        self._reason: Reason | None = None
        self._state: State | None = None
        self._segment: tuple[float, float] | None = None
        self._schedule, self._changes = self._plan(), Changes(problem)
        self._history = TimeSeries(self._comm, self._reporter.columns)
        self._recorder = None
        if settings.output is not None:
            self._recorder = Recorder(problem, integrator.layout, settings, self._history)
        self._progress: dict[str, Any] | None = None
        if self._recorder is not None and settings.resume:
            self._resume(self._recorder)
        else:
            start = initial_snapshot(integrator.layout, self.t)
            self._restart(start, None, self._sensitivities.initial(start))
            self._warn_of_projection(start, "The initial data")
        self._diagnostics = Diagnostics(problem, integrator, settings)
        self._observers: list[Observer] = [self._diagnostics]
        if settings.stop_when:
            self._observers.append(Levels(settings.stop_when))
        if settings.steady:
            self._observers.append(
                Steadiness(integrator.system.fields, settings.steady, settings.end)
            )

    def states(self, after_step: Callable[[float], None]) -> Iterator[State]:
        """Yield the reported states."""
        settings, recorder = self._settings, self._recorder
        try:
            if recorder is not None:
                recorder.open(self._observe(), self._progress)
                self._checkpoint()
            if settings.stationary:
                yield self._settle()
            elif settings.watched and not self._history:
                yield from self._hand_over(self._report())
            while self._reason is None:
                wanted = self._advance() and settings.watched
                state = self._report() if wanted or self._reason else None
                if self.t == self._integrator.stepper.t or self._reason:
                    after_step(self.t)
                    signal = self._signal()
                    if recorder and (self._reason or signal or self.t >= self._due):
                        self._checkpoint()
                    if signal and not self._reason:
                        raise Interrupted(signal)
                if state is not None:
                    yield from self._hand_over(state)
            self._conclude()
        except Interrupted as error:
            raise SolveError(
                f"Stopped by {error} at t = {self._saved:.6g}, with a checkpoint in "
                f"{settings.output}. Continue with --resume, or resume=True."
            ) from None
        finally:
            if recorder is not None:
                recorder.close()

    def _restart(
        self,
        before: Snapshot,
        segment: tuple[float, float] | None,
        perturbed: Sequence[Snapshot] = (),
    ) -> None:
        """Go on from a left limit, with the data of a segment or else of just that time.

        The runs for the sensitivities go on from their own, `perturbed` snapshots.
        """
        if segment is not None:
            self._segment = segment
            self._integrator.discrete.clock.confine(*segment)
        self._integrator.stepper.restart(before)
        self._sensitivities.restart(perturbed, segment)
        self._stop: Stop | None = None

    def _settle(self) -> State:
        """Solve for the steady state, which is the only one to report."""
        self._integrator.stepper.step(self.t)
        self._sensitivities.repeat(lambda stepper: stepper.step(self.t))
        self._diagnostics.check()
        self._state, self._reason = None, "steady"
        state = self._report()
        if self._recorder is not None:
            self._checkpoint()
        return state

    def _advance(self) -> bool:
        """Go to the next visit, and tell whether its state is one to report."""
        settings, stepper, steps = self._settings, self._integrator.stepper, self._steps
        if self.t == stepper.t:
            self._step()
        output = self._schedule.next_output(self.t)
        self.t = min(stepper.t if self._stop is None else self._stop.t, output)
        if self._stop is not None and self.t == self._stop.t:
            self._reason = self._stop.reason
        return self.t == output if settings.every or settings.times else self._steps > steps

    def _step(self) -> None:
        """Take a step, and show it to the observers."""
        stepper, schedule, start = self._integrator.stepper, self._schedule, self.t
        first = self._observe() if self._settings.stop_when else None
        before = None
        try:
            if (segment := schedule.smooth(start)) != self._segment:
                # The data need not jump just after the start, so what is known there may hold.
                before = stepper.snapshot(start, whole := self._segment is None)
                self._restart(before, segment, self._sensitivities.snapshots(start, whole))
            old, goal = stepper.u, schedule.next_stop(start, outputs=not stepper.dense)
            stepper.step(goal)
            self._sensitivities.repeat(lambda other: other.step(goal))
        except (SolveError, Interrupted):
            if self._recorder is not None and start > self._saved:
                self._checkpoint(before)
            raise
        end = stepper.t
        settled = start >= schedule.last_switch - slack(start, end - start)
        step = AcceptedStep(
            start, end, old, stepper.u, self._observe, first, stepper.noise, settled
        )
        stops = [stop for observer in self._observers if (stop := observer.observe(step))]
        stops += [Stop(end, "end")] * (end == self._settings.end)
        self._stop = min(stops, key=lambda stop: stop.t, default=None)

    @property
    def _steps(self) -> int:
        return self._earlier_steps + self._integrator.counts.steps

    def _plan(self) -> Schedule:
        settings = self._settings
        timeline, span = self._integrator.timeline, (settings.start, settings.end)
        return Schedule(settings, [] if settings.stationary else timeline.switches(*span))

    def _resume(self, recorder: Recorder) -> None:
        settings, (before, self._progress) = self._settings, recorder.checkpoints.read()
        if settings.stationary:
            self._restart(Snapshot(self.t, before.u), None)
            self._progress = None
            return
        self.t, end = (t := before.t), settings.end
        if end < t - slack(end, end - settings.start):
            raise InputError(
                f"The checkpoint is at t = {t:.6g}, past the end {end:.6g}. Give a later end."
            )
        self._earlier_steps = self._progress["step"]
        earlier = self._schedule.smooth(t - 4 * slack(t, settings.step or 0))
        self._restart(before, earlier if t > settings.start else None)
        if self._earlier_steps and end - t <= slack(t, t - settings.start):
            self._reason = "end"

    def _warn_of_projection(self, given: Snapshot, label: str) -> None:
        if not self._settings.stationary:
            system, u = self._integrator.system, self._integrator.stepper.u
            warn_of_projection(system, given, u, self._settings.end, label)

    def _function_samples(self) -> list[Array]:
        """Return the present values of the user's Python functions."""
        system = self._integrator.system
        samples = [x.values(self.t) for x in system.subsystems if x.timed]
        if callable(self._problem.reaction):
            samples.append(system.reaction.rate(self._integrator.stepper.u, self.t))
        return samples

    def _hand_over(self, state: State) -> Iterator[State]:
        """Yield a state, and then go on from it with what the caller has changed."""
        if not self._settings.interactive or self._reason is not None:
            yield state
            return
        before, layout = self._integrator.stepper.snapshot(self.t), self._integrator.layout
        self._changes.look(self._function_samples)
        yield state
        if not (changed := self._changes.found(self._function_samples)):
            return
        if "fields" in changed:
            before, self._state = with_assigned(before, layout, self._changes.assigned()), None
        if "operators" in changed:
            self._integrator = build_integrator(
                self._problem, self._settings, self._signal, self._integrator
            )
        self._schedule = self._plan()
        self._restart(before, self._schedule.smooth(self.t))
        self._warn_of_projection(before, "The changed fields")
        self._diagnostics.restart(self._integrator)

    def _observe(self, t: float | None = None) -> State:
        """Return the state at the present time, or at another one in the last step."""
        t = self.t if t is None else t
        if self._state is None or self._state.t != t:
            ahead = self._schedule.next_stop(t, True) - t or t - self._settings.start
            observe = partial(self._reporter.state, t=t, step=self._steps, ahead=ahead)
            self._state = self._sensitivities.observe(observe, self._integrator)
        return self._state

    def _report(self) -> State:
        state = self._observe()
        self._history.append(self._reporter.row(state))
        if self._recorder is not None:
            self._recorder.frame(state, last=self._reason is not None)
        return state

    def _checkpoint(self, snapshot: Snapshot | None = None) -> None:
        assert self._recorder is not None
        snapshot = snapshot or self._integrator.stepper.snapshot(self.t, whole=True)
        self._recorder.checkpoint(snapshot, self._steps)
        due = self._schedule.next_multiple(self._settings.checkpoint_every, self.t)
        self._saved, self._due = self.t, due - slack(due, due - self.t)

    def _conclude(self) -> None:
        integrator = self._integrator
        context, counts = integrator.system.context, integrator.counts
        self._diagnostics.conclude()
        warn_of_poor_differences(self.effects(), self._settings)
        if self._recorder is not None:
            self._recorder.draw(self._observe())
        if unused := sorted(set(context.options) - context.work.used):
            warnings.warn(
                f"No solver used the PETSc options {unused}.", FesplitWarning, stacklevel=2
            )
        if self._comm.rank == 0:
            log = logging.getLogger("fesplit")
            for label, taken in (("correction", counts.corrections), ("form", counts.forms)):
                if taken:
                    log.info("%s: %s", label, ", ".join(taken))
            for purpose, solver in context.work.chosen.items():
                log.info("solver for %s: %s", purpose, solver)

    def effects(self) -> dict[str, float]:
        """Return how much the change of each parameter has done; see `Sensitivities.effects`."""
        return self._sensitivities.effects()

    def result(self) -> Result:
        """Return the result, once `states` is exhausted."""
        integrator, state = self._integrator, self._observe()
        counts, work = integrator.counts, integrator.system.context.work
        explicit, implicit = total(self._comm, integrator.system.reaction.steps)
        statistics = Statistics(
            steps=counts.steps,
            rejected_steps=counts.rejected,
            solver_setups=work.setups,
            linear_solves=work.solves,
            krylov_iterations=work.iterations,
            explicit_substeps=int(explicit),
            implicit_substeps=int(implicit),
            corrections=dict(counts.corrections),
            solvers=dict(work.chosen),
            seconds=self._comm.bcast(time.perf_counter() - self._began),
            scheme=integrator.scheme,
            forms=dict(counts.forms),
            orders=dict(sorted(counts.orders.items())),
        )
        series = None if self._recorder is None else self._recorder.series
        return Result(
            **vars(state),
            reason=self._reason or "end",
            history=self._history.columns(),
            statistics=statistics,
            path=None if series is None else series.path,
        )
