"""The steady state that a run in time would reach. All is collective.

Newton's method is quick, but its result counts only if that is isolated, stable and plausible.
Otherwise BDF runs towards infinity with the true data, and Newton's method tries again from time to
time. Only that run may find that there is no steady state.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from fesplit.control.stepper import Counts, Stepper
from fesplit.dae.snapshot import Snapshot, StepperState
from fesplit.dae.system import DiscreteDAE
from fesplit.discretization.spaces.timeline import Timeline
from fesplit.errors import FesplitWarning, InputError, SolveError
from fesplit.nonlinear.newton import Solution
from fesplit.nonlinear.restart import assign
from fesplit.nonlinear.steady import INFINITE, Equilibrium, SteadyNewton, diagonal_rates
from fesplit.runtime.clock import Clock
from fesplit.runtime.parallel import Array, anywhere

LATE = 1e18
"""The time at which a steady state takes its data. In seconds, it is the age of the universe."""

# Newton's method converges so fast that it can afford this fraction of the tolerance.
_NEWTON = 1e-4
# The tolerance of a run that only has to lead to an isolated state.
_ROUGH = 0.1
# Newton's method tries again after so many steps, and then whenever they have grown by the factor.
_FIRST_TRY, _BETWEEN_TRIES = 8, 1.5
# Those tries have a line search. The first has none, so that it keeps to the nearest root.
_HALVINGS = 4
# The run looks ahead at the data for legs that grow by this factor.
_LEG = 100
# A state is at rest once it has not changed while the time grew by the factor, and for so many
# steps. Unless rounding holds them back, far fewer reach `INFINITE`.
_AT_REST, _STEPS_AT_REST = 1e3, 500
# What multipliers, algebraic fields or reactions conserve, as the volume under a free surface,
# drifts by rounding. After so many of their shortest times, that is 1e-6 of a field.
_DRIFTING = 1e10
# No run that settles has needed nearly so many steps.
_MOST_STEPS = 10_000
_ADVICE = "Give a number as `end` to see where the solution goes."


class _NotIsolated(Exception):
    """A rough run has led to a state that depends on the way."""


class Steady:
    """A `Stepper` whose one step leads to the steady state, and takes no time.

    Args:
        system: The system.
        clock: That of its data.
        timeline: The data that depend on time.
        tolerance: The relative error to aim for.
        tightening: The factor of Newton's tolerance, which differences of runs need small.
        counts: Where to count.
        bdf: Builds a stepper for a tolerance and a time scale.
    """

    dense, noise = True, 0.0

    def __init__(
        self,
        system: DiscreteDAE,
        clock: Clock,
        timeline: Timeline,
        tolerance: float,
        tightening: float,
        counts: Counts,
        bdf: Callable[[float, float], Stepper],
    ) -> None:
        self._system, self._clock, self._timeline, self._counts = system, clock, timeline, counts
        self._tolerance, self._bdf = tolerance, bdf
        self._exact = max(_NEWTON * tolerance * min(1e3 * tightening, 1), 1e-13)
        self._found: Solution | None = None
        self._unstable: Equilibrium | None = None
        if (settled := timeline.settling_time(LATE)) is None:
            raise InputError(
                "A steady state takes the data as they are after a very long time, but these never "
                "stop changing. Make them constant, or give a number as `end`."
            )
        self._settled = settled

    def snapshot(self, t: float, whole: bool = False) -> Snapshot:
        """Return the state."""
        return Snapshot(t, self.u, stepper=StepperState("steady", [], {}))

    def restart(self, before: Snapshot) -> None:
        """Take some values as the initial ones. Being a guess too, they may pass their bounds."""
        self.t, self._initial = before.t, before.u
        self._clock.stop_at(LATE)
        self.u = assign(self._system, self._given(before.u))[0]

    def _given(self, u: Array) -> Snapshot:
        constraints = self._system.constraints
        u = constraints.clip(constraints.prescribe(u, self.t), self.t)
        return Snapshot(self.t, u, assigned=np.ones(len(self._system.fields.names), dtype=bool))

    def step(self, stop: float) -> None:
        """Find the steady state."""
        self._clock.stop_at(self.t)
        first = self._attempt(self.u, self._system.stored(self.t, self.u), halvings=0)
        if first is None or not self._accepts(first):
            try:
                with contextlib.suppress(_NotIsolated):
                    if first is None or first.isolated:
                        self._march(_ROUGH)
                if self._found is None:
                    self._march(self._tolerance)
            except SolveError:
                if self._unstable is None:
                    raise
                self._take(self._unstable)
            finally:
                self._clock.stop_at(LATE)
        assert self._found is not None
        self.u = self._found.u

    def _attempt(
        self, u: Array, stored: Array | None, halvings: int = _HALVINGS
    ) -> Equilibrium | None:
        """Try Newton's method with the late data, and leave no trace of a failure."""
        system, clock = self._system, self._clock
        interval, kept = (clock.low, clock.high), system.positivity.kept
        clock.stop_at(LATE)
        try:
            found = SteadyNewton(system, self.t, self._exact, bool(self._settled)).solve(
                u, stored, halvings
            )
            self._counts.steps += 1
            return found
        except SolveError:
            self._counts.rejected += 1
            return None
        finally:
            clock.low, clock.high = interval
            system.positivity.keep(kept or [])
            system.solver.expire()

    def _accepts(self, found: Equilibrium) -> bool:
        """Take a state that a run in time would reach, or that shows that it would reach none."""
        if found.growth and (found.linear or (found.growth.imag and not found.astray)):
            self._take(found)
        elif found.growth:
            self._unstable = self._unstable or found
        elif found.isolated and not found.astray:
            self._take(found)
        return self._found is not None

    def _take(self, found: Equilibrium) -> None:
        self._found, rate = found.solution, found.growth
        self._clock.stop_at(LATE)
        if rate:
            swing = f", with the angular frequency {abs(rate.imag):.3g}" * bool(rate.imag)
            warnings.warn(
                f"This steady state is unstable: a disturbance grows at the rate {rate.real:.3g}"
                f"{swing}. A run in time would not stay there; give a number as `end` to see it.",
                FesplitWarning,
                stacklevel=2,
            )

    def _steps(self, stepper: Stepper, scale: float) -> Iterator[None]:
        """Take steps from the initial values, through the switches of the data, without end."""
        self._clock.stop_at(t := self.t)
        stepper.restart(self._given(self._initial))
        while True:
            stop = t + (scale := _LEG * scale)
            switches = self._timeline.switches(t, stop) if t < self._settled else []
            for start, goal in zip([t, *switches], [*switches, stop], strict=True):
                jumps = start in switches or (start == self.t and bool(self._settled))
                before = stepper.snapshot(start) if jumps else None
                self._clock.confine(start, goal)
                if before is not None:
                    stepper.restart(before)
                while stepper.t < goal:
                    stepper.step(goal)
                    yield
            t = stop

    def _march(self, tolerance: float) -> None:
        """Run in time until Newton's method succeeds, or until the state is at rest."""
        system, fields, start = self._system, self._system.fields, self.t
        self._clock.stop_at(LATE)
        rates = diagonal_rates(system, start, self.u)
        scale = max(1 / min(rates), 1e-12 * abs(start))
        horizon = max(self._horizon(max(rates)), _AT_REST * scale)
        stepper, end = self._bdf(tolerance, scale), max(INFINITE * scale, _AT_REST * self._settled)
        peaks, due = fields.sizes(self.u), float(_FIRST_TRY)
        rest, since, steps = self.u, math.inf, 0
        try:
            for count, _ in enumerate(self._steps(stepper, scale), 1):
                age, u = stepper.t - start, stepper.u
                peaks = np.maximum(peaks, fields.sizes(u))
                allowed = np.maximum(self._tolerance * peaks, stepper.noise)
                changes = np.abs(u - rest) / fields.spread(np.where(allowed > 0, allowed, 1))
                if (
                    since == math.inf
                    or stepper.t < self._settled
                    or fields.sizes(changes).max() > 1
                ):
                    rest, since, steps, place = u, age, count, changes
                is_long = age >= min(end, horizon) or count >= steps + _STEPS_AT_REST
                at_rest = is_long and age >= _AT_REST * since
                if at_rest or age >= end or count == _MOST_STEPS:
                    break
                if count >= due and tolerance == _ROUGH:
                    due, found = (
                        _BETWEEN_TRIES * count,
                        self._attempt(u, system.stored(stepper.t, u)),
                    )
                    if found is not None and self._accepts(found):
                        return
                    if found is not None and found.near and not found.isolated:
                        raise _NotIsolated
        except SolveError as error:
            raise SolveError(
                f"No steady state was found, as a run in time fails. {error}"
            ) from None
        if age >= end and not at_rest:
            raise SolveError(
                f"There is no steady state: {fields.locate(place)} changes without end, as when "
                "more enters a closed body than leaves it. Add an outlet or a sink, or give a "
                "number as `end`."
            )
        if not at_rest:
            raise SolveError(
                f"No steady state was found: after {count} steps, at t = {stepper.t:.6g}, "
                f"{fields.locate(place)} still changes. {_ADVICE}"
            )
        self._conclude(stepper, tolerance)

    def _horizon(self, fastest: float) -> float:
        """Return the time after which rounding would start to move a conserved quantity."""
        system, constraints = self._system, self._system.constraints
        is_algebraic = anywhere(system.fields.comm, not system.differential().all())
        if is_algebraic or constraints.saddle or constraints.related:
            return _DRIFTING / fastest
        rate = system.reaction.evaluate(self.u, self.t)[1]
        return _DRIFTING / rate if rate and system.free_components() > 1 else math.inf

    def _conclude(self, stepper: Stepper, tolerance: float) -> None:
        """Take the state at which a run has come to rest, polished if that succeeds."""
        system, t, u = self._system, stepper.t, stepper.state(stepper.t, True)
        stored = system.stored(t, u)
        contact = stepper.contact(t) if system.constraints.bounded else None
        reached = Solution(u, stepper.multipliers(u, t, t), 0.0, stored, contact)
        found = self._attempt(u, stored)
        if tolerance > self._tolerance and not (found and found.near and found.isolated):
            raise _NotIsolated
        if found is None or not found.near:
            self._found = reached
        else:
            self._take(found)

    def state(self, t: float, project: bool) -> Array:
        """Return the steady state, or before that the first guess."""
        return self.u

    def multipliers(self, u: Array, t: float, ahead: float) -> Array:
        """Return λ of the steady state, or zeros before that."""
        return self._found.multipliers if self._found else np.zeros(self._system.constraints.size)

    def contact(self, t: float) -> Array:
        """Return the contact forces of the bounds."""
        found = self._found
        return 0 * self.u if found is None or found.contact is None else found.contact
