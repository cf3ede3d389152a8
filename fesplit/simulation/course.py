"""Leading a stepper from one time of interest to the next."""

from fesplit.model.problem import Problem
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import Array
from fesplit.simulation.events import Steadiness, first_crossing
from fesplit.simulation.initial import consistent_start
from fesplit.simulation.integrator import Integrator
from fesplit.simulation.observer import Observer
from fesplit.simulation.results import Reason, State
from fesplit.simulation.schedule import Schedule
from fesplit.simulation.settings import Settings
from fesplit.system.memory import Memory


class Course:
    """Visits the end of each step, and each output time. All methods are collective.

    Attributes:
        t: The time of the present visit. The stepper may be past it.
        reason: Why the run is over, or None.
        stuck: Whether a step has failed.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._observer = Observer(problem, settings)
        self.integrator = Integrator(problem, settings)
        self.t, self._earlier_steps = float(settings.start), 0
        self.reason: Reason | None = None
        self._state: State | None = None
        self.stuck = False
        self._plan()
        self._steadiness = settings.steady and Steadiness(
            self.integrator.flows.fields, settings.steady, settings.end
        )

    def _plan(self) -> None:
        settings = self._settings
        self.schedule = Schedule(
            settings, self.integrator.timeline.switches(settings.start, settings.end)
        )
        self._smooth: tuple[float, float] | None = None

    @property
    def step(self) -> int:
        """The number of steps so far."""
        return self._earlier_steps + self.integrator.counts.steps

    @property
    def between_steps(self) -> bool:
        """Whether the stepper stands at the present time."""
        return self.t == self.integrator.stepper.t

    def begin(self) -> None:
        """Start from the values in the fields."""
        self.integrator.stepper.restart(self.t, self._from_fields("The initial data"))

    def resume(self, t: float, step: int, memory: Memory) -> None:
        """Start from a checkpoint."""
        self.t, self._earlier_steps = t, step
        self.integrator.stepper.load(t, memory)
        self._note_sizes(memory.vectors[0])
        if t > self._settings.start:
            self._enter(self.schedule.smooth(t - 4 * slack(t, self._settings.step or 0)))
        if step and self._settings.end - t <= slack(t, t - self._settings.start):
            self.reason = "end"

    def _note_sizes(self, u: Array) -> None:
        for solver in self.integrator.flows.linear.constrained:
            solver.reduction.note_sizes(solver.block.fields.sizes(u[solver.block.span]))

    def _from_fields(self, label: str) -> Array:
        self._note_sizes(self.integrator.layout.read())
        return consistent_start(
            self.integrator.layout,
            self.integrator.flows,
            self.integrator.stepper,
            self.t,
            self._settings.end,
            label,
        )

    def _enter(self, smooth: tuple[float, float]) -> None:
        self._smooth = smooth
        self.integrator.discrete.clock.confine(*smooth)

    def observe(self, t: float | None = None) -> State:
        """Return the state at the present time, or at another one in the last step."""
        t = self.t if t is None else t
        if self._state is None or self._state.t != t:
            ahead = self.schedule.next_stop(t, True) - t or t - self._settings.start
            self._state = self._observer.observe(self.integrator, t, self.step, ahead)
        return self._state

    def advance(self) -> bool:
        """Go to the next visit, and tell whether its state is one to report."""
        settings, stepper, start, steps = self._settings, self.integrator.stepper, self.t, self.step
        before = self.observe().monitors if settings.stop_when else {}
        if self.between_steps:
            self._step()
        output = self.schedule.next_multiple(settings.every, start)
        self.t = min(stepper.t, output)
        if settings.stop_when:
            crossing = first_crossing(
                settings.stop_when, lambda t: self.observe(t).monitors, before, start, self.t
            )
            if crossing is not None:
                self.t, self.reason = crossing, "monitor"
        if self.reason is None and self.between_steps:
            self.reason = "steady" if self._steady else "end" if self.t == settings.end else None
        return self.t == output if settings.every else self.step > steps

    def _step(self) -> None:
        stepper, start = self.integrator.stepper, self.t
        if (smooth := self.schedule.smooth(start)) != self._smooth:
            if self._smooth is not None:
                stepper.restart(start)
            self._enter(smooth)
        old, self.stuck = stepper.u, True
        stepper.step(self.schedule.next_stop(start, outputs=not stepper.dense))
        self.stuck = False
        self._steady = (
            self._steadiness
            and self._steadiness.reached(old, stepper.u, start, stepper.t, stepper.noise)
            and start >= self.schedule.last_switch - slack(start, stepper.t - start)
        )

    def function_samples(self) -> list[Array]:
        """Return the present values of the user's Python functions."""
        flows, t = self.integrator.flows, self.t
        samples = [
            solver.block.values(t) for solver in flows.linear.constrained if solver.block.timed
        ]
        if callable(self._problem.reaction):
            samples.append(flows.reaction.rate(self.integrator.stepper.u, t))
        return samples

    def follow(self, changed: set[str]) -> None:
        """Go on from the present time, after the user has changed the problem."""
        if not changed:
            return
        u = self.integrator.layout.read()
        if "operators" in changed:
            self.integrator = Integrator(self._problem, self._settings, self.integrator)
        self._plan()
        self._enter(self.schedule.smooth(self.t))
        if "fields" in changed:
            u, self._state = self._from_fields("The changed fields"), None
        # A splitting goes on from its raw state, unless that is void.
        own = changed.isdisjoint(("fields", "operators")) and not self.integrator.stepper.dense
        self.integrator.stepper.restart(self.t, None if own else u)
