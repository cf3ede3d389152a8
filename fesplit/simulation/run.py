"""The loop over time."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from fesplit.discretization.changes import Changes
from fesplit.errors import FesplitWarning, InputError, SolveError
from fesplit.io.history import History
from fesplit.model.constraints import Integral, is_lumped
from fesplit.model.problem import Problem
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import total
from fesplit.simulation.course import Course
from fesplit.simulation.recorder import Recorder
from fesplit.simulation.results import Result, State, Statistics
from fesplit.simulation.settings import Settings


class Run:
    """One integration from the start, or a checkpoint, to the end. All is collective.

    Args:
        problem: The problem.
        settings: The options.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._began = time.perf_counter()
        self._settings, self._comm = settings, problem.mesh.comm
        self.course = course = Course(problem, settings)
        self._changes = Changes(problem, course.function_samples)
        integrals = [
            name for name, item in problem.constraints.items() if isinstance(item, Integral)
        ]
        lumped = [field.name for field in problem.fields if is_lumped(field)]
        numbers = [name for name in settings.monitors if name not in settings.profiles]
        names = [*numbers, *lumped, *(integrals if settings.multipliers else [])]
        self._history = History(self._comm, ["t", "step", *names, "constraint_residual"])
        self._recorder = None
        if settings.output is not None:
            self._recorder = Recorder(problem, course.integrator.layout, settings, self._history)
        self._progress: dict[str, Any] | None = None
        if self._recorder is not None and settings.resume:
            memory, self._progress = self._recorder.checkpoints.read()
            t, end = self._progress["t"], settings.end
            if end < t - slack(end, end - settings.start):
                raise InputError(
                    f"The checkpoint is at t = {t:.6g}, past the end {end:.6g}. Give a later end."
                )
            course.resume(t, self._progress["step"], memory)
        else:
            course.begin()

    def states(self, after_step: Callable[[float], str | None] = lambda t: None) -> Iterator[State]:
        """Yield the reported states. `after_step` may name a signal, which ends the run."""
        course = self.course
        try:
            if self._recorder is not None:
                self._recorder.open(course.observe(), self._progress)
                self._checkpoint()
            if self._settings.watched and not self._history:
                yield from self._hand_over(self._report())
            while course.reason is None:
                wanted = course.advance() and self._settings.watched
                state = self._report() if wanted or course.reason else None
                if course.between_steps or course.reason:
                    self._secure(after_step(course.t))
                if state is not None:
                    yield from self._hand_over(state)
            self._conclude()
        except SolveError:
            self._rescue()
            raise
        finally:
            if self._recorder is not None:
                self._recorder.close()

    def _hand_over(self, state: State) -> Iterator[State]:
        """Yield a state, and then take up what the caller has changed."""
        course = self.course
        if listens := self._settings.interactive and course.reason is None:
            self._changes.look()
        yield state
        if listens:
            course.follow(self._changes.found())

    def _report(self) -> State:
        state = self.course.observe()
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
            self._recorder.frame(state, last=self.course.reason is not None)
        return state

    def _secure(self, signal: str | None) -> None:
        """Write a checkpoint if one is due, and obey a signal."""
        course = self.course
        if self._recorder is None:
            return
        if (
            course.reason
            or signal
            or course.t >= self._due - slack(course.t, self._due - self._saved)
        ):
            self._checkpoint()
        if signal and not course.reason:
            raise SolveError(
                f"Stopped by {signal} at t = {course.t:.6g}, with a checkpoint in "
                f"{self._settings.output}. Continue with --resume, or resume=True."
            )

    def _checkpoint(self) -> None:
        assert self._recorder is not None
        course = self.course
        memory = course.integrator.stepper.save(course.t)
        self._recorder.checkpoint(memory, {"t": course.t, "step": course.step})
        self._saved = course.t
        self._due = course.schedule.next_multiple(self._settings.checkpoint_every, course.t)

    def _rescue(self) -> None:
        """Keep the last good state of a run whose stepper cannot go on."""
        if self._recorder is not None and self.course.stuck and self.course.t > self._saved:
            self._checkpoint()

    def _conclude(self) -> None:
        integrator = self.course.integrator
        context, counts = integrator.context, integrator.counts
        if self._recorder is not None:
            self._recorder.draw(self.course.observe())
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

    def result(self) -> Result:
        """Return the result, once `states` is exhausted."""
        integrator, state = self.course.integrator, self.course.observe()
        counts, work = integrator.counts, integrator.context.work
        explicit, implicit = total(self._comm, integrator.flows.reaction.steps)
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
            reason=self.course.reason or "end",
            history=self._history.columns(),
            statistics=statistics,
            path=None if series is None else series.path,
        )
