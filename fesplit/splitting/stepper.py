"""The paper's splittings as a Stepper."""

from fesplit.dae.snapshot import Snapshot, StepperState
from fesplit.nonlinear.restart import reinitialize
from fesplit.runtime.parallel import Array
from fesplit.splitting.control import FixedSteps
from fesplit.splitting.exchange import warn_of_fast_exchange

_LONGEST_UNCHECKED = 16


class SplittingStepper:
    """Steps by a control, and reaches a time within a step by taking it again. See `Stepper`."""

    dense = False
    noise = 0.0

    def __init__(self, control: FixedSteps, end: float) -> None:
        self._control, self._splitting = control, control.splitting
        self._system, self._counts = self._splitting.system, self._splitting.counts
        self._before: tuple[Array, float] | None = None
        self._end, self._taken, self._warned = end, 0, False

    def snapshot(self, t: float, whole: bool = False) -> Snapshot:
        """Return the raw state, and perhaps the memory of the control and the correction."""
        if not whole:
            return Snapshot(t, self._raw(t))
        vectors, notes = self._control.save()
        notes["correction"] = self._splitting.correction.memory
        return Snapshot(t, self._raw(t), stepper=StepperState("splitting", vectors, notes))

    def restart(self, before: Snapshot) -> None:
        """Begin a segment. A computed state stays raw, since the linear flow projects it anyway."""
        self.u, self.t = before.u, before.t
        self._system.note_state(self.t, self.u)
        if before.assigned is not None:
            self.u = reinitialize(self._system, before, self._end - self.t).u
        if (saved := before.stepper) is not None and saved.name == "splitting":
            self._control.load(self.u, saved.vectors, saved.notes)
            self._splitting.correction.load(saved.notes["correction"])

    def step(self, stop: float) -> None:
        """Advance towards `stop`."""
        self._taken += 1
        # The first step may have to mend rough data, so it is judged only if it is all there is.
        due = self._taken in (2, 3, 4, 8) or self._taken % _LONGEST_UNCHECKED == 0
        due = due or self._end - self.t < 1.5 * self._control.tau
        due = due and not self._warned and bool(self._system.reaction.groups)
        self._before = self.u, self.t
        self.u, self.t = self._control.advance(self.u, self.t, stop)
        self._counts.steps += 1
        if due and (change := self._splitting.last_linear) is not None:
            tau = self._control.tau
            self._warned = warn_of_fast_exchange(self._system, self.u, change, self.t, tau)

    def _raw(self, t: float) -> Array:
        if t == self.t:
            return self.u
        assert self._before is not None
        return self._control.repeat(*self._before, t - self._before[1])

    def _length(self, t: float) -> float:
        """Return the length of the step that ends at t; zero before the first one."""
        if self._before is None:
            return 0.0
        return self._control.tau if t == self.t else t - self._before[1]

    def state(self, t: float, project: bool) -> Array:
        """Return the state at t."""
        u, constraints, stages = (
            self._raw(t),
            self._system.constraints,
            self._splitting.scheme.stages,
        )
        if not project or constraints.violation(u, t) <= (
            1e-8 if stages[-1][0] == "linear" else 1e-14
        ):
            return u
        a = self._splitting.method.diagonal * dict(stages)["linear"] * self._length(t)
        projected = constraints.project(u, t, a)
        constraints.require_met(projected, t, u)
        return projected

    def multipliers(self, u: Array, t: float, ahead: float) -> Array:
        """Return λ. G′ looks back into the last step; before the first one, it looks ahead."""
        return self._system.multipliers(t, u, (self._length(t) or -self._control.first(ahead)) / 16)

    def contact(self, t: float) -> Array:
        """Return zeros, since a splitting has no bounds."""
        return 0 * self.u
