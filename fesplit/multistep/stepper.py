"""What the multistep steppers share, whichever way they choose their steps."""

import itertools
import math
from dataclasses import asdict, replace

import numpy as np

from fesplit.errors import SolveError
from fesplit.multistep import parameters
from fesplit.multistep.contraction import Limits
from fesplit.multistep.control import Adaptive, Uniform
from fesplit.multistep.forms import FormChoice, mild_step
from fesplit.multistep.history import bdf_gamma
from fesplit.multistep.initialisation import initialise
from fesplit.multistep.newton import Newton, Prediction
from fesplit.multistep.past import StepHistory
from fesplit.multistep.residual import Residual
from fesplit.multistep.signs import Signs
from fesplit.multistep.split import split_step
from fesplit.multistep.stage import Candidate, Stage
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import Array
from fesplit.stepping.interface import Counts, Flows
from fesplit.stepping.norm import ErrorNorm
from fesplit.stepping.progress import too_short
from fesplit.system.memory import Memory

# Reported states meet the constraints to this share of their field's size.
_CONSTRAINTS = 1e-9


class Multistep[Control: (Adaptive, Uniform)]:
    """Attempts in either form, dense output and checkpoints; see `Stepper`.

    Args:
        flows: The system.
        norm: The measure of errors.
        control: The choice of steps.
        counts: Where to count.
        multipliers: The time from which on the multipliers will be asked for.
        span: The length of the run.
        tightening: The factor of the solvers' tolerances, which differences of runs need small.
    """

    t: float
    _jacobians: int
    _past: StepHistory

    def __init__(
        self,
        flows: Flows,
        norm: ErrorNorm,
        control: Control,
        counts: Counts,
        multipliers: float,
        span: float,
        tightening: float = 1.0,
    ) -> None:
        self.tightening = tightening
        self._flows, self._counts = flows, counts
        self._norm: ErrorNorm = norm
        self._control: Control = control
        self._residual = Residual(flows)
        self._wanted_from = multipliers
        self._forms, self._span = FormChoice(), span
        self._signs = Signs(flows)
        self._newton = Newton(flows, self._residual, self._signs)
        self._initialised: tuple[Array, list[Array]] | None = None
        linear = flows.linear
        self._may_split = (
            bool(flows.reaction.groups)
            and tightening == 1
            and not (linear.algebraic or linear.nonlinear or linear.stores or linear.bounded)
        )
        # An interpolated state would not hold the stored amount.
        self.dense = not linear.stores
        self._carried: Array | None = None
        # What Newton's method last added to its guess, and what to add to the next guess at once.
        self._correction = np.empty(0)
        self._hint: Array | None = None

    @property
    def u(self) -> Array:
        """The newest state."""
        return self._past.u

    @property
    def noise(self) -> Array:
        """The rounding errors of each field."""
        return self._norm.floor

    def consistent(self, u: Array, t: float) -> Array:
        """Return the user's u on the constraints, and with the values of its algebraic fields."""
        self._signs.note(u)
        for block in self._flows.linear.bounded:
            assert block.bounds is not None
            own = self._flows.linear.prescribe(u, t)[block.span]
            given = (block.mass().diagonal() > 0) & (own == u[block.span])
            block.bounds.require(own, t, given, "initial value")
        return self._consistent(u, t, 1e-14)

    def _consistent(self, u: Array, t: float, bound: float, gap: Array | None = None) -> Array:
        linear = self._flows.linear
        if self._initialised is not None and u is self._initialised[0]:
            return u
        u = linear.enforce(u, t, bound, self._flows.fields.spread(self._norm.foreseen))
        u = self._residual.clip(u, t)
        for block in self._residual.blocks:
            if block.storage is not None:
                block.storage.jacobian(own := u[block.span], t, own)
        if linear.algebraic or gap is not None:
            while self._signs.review((found := self._initialise(u, t, gap))[0], t):
                self._newton.forget()
            u, _ = self._initialised = found
        return u

    def _initialise(
        self, u: Array, t: float, gap: Array | None = None
    ) -> tuple[Array, list[Array]]:
        return initialise(self._flows, self._residual, self._newton, u, t, self._span, gap)

    def restart(self, t: float, u: Array | None = None) -> None:
        """Forget the history, and go on from u or from the own state at t."""
        self._carried = self._past.stored if u is None and t == self.t else None
        self._past = StepHistory(self._flows, self.state(t, False) if u is None else u, t)
        self.t = t

    def _prepare(self) -> Array:
        """Meet the constraints that hold after a jump; return f there."""
        if self._signs.kept is None:
            self._signs.note(self.u)
        before, self._carried, residual, gap = self._carried, None, self._residual, None
        if before is not None and self._flows.linear.timed_storage:
            # Where the formula of S has jumped, the field has to jump so that S does not.
            now = residual.stored(self.u, self.t)
            gap = None if now is None else before - now
        u = self._consistent(self.u, self.t, _CONSTRAINTS, gap)
        self._past = StepHistory(self._flows, u, self.t, residual.stored(u, self.t))
        self._initialised = None
        self._norm.restart(u, self.t)
        rate, radius = self._flows.reaction.evaluate(u, self.t, whole=False)
        watched = self._may_split and isinstance(self._control, Adaptive)
        mild = mild_step(self._flows.linear, self.t) if watched else 0.0
        species = max((len(group.species) for group in self._flows.reaction.groups), default=1)
        self._forms = FormChoice(self._may_split, radius, mild=mild, species=species)
        return rate

    def _too_short(self, tau: float, reason: str) -> SolveError:
        return too_short(
            self.t, tau, reason, self._norm.growth(self.u), len(self._past.states.steps) < 2
        )

    def _remaining(self, stop: float) -> float:
        return (stop - self._past.origin) - self._past.elapsed

    def _attempt(self, tau: float, order: int, stop: float, tolerance: float) -> Candidate:
        """Compute a step, whose linear solves have the relative `tolerance`."""
        while self._signs.review(
            (found := self._solve(tau, order, stop, tolerance)).u, self.t + tau
        ):
            self._newton.forget()
        return found

    def _solve(self, tau: float, order: int, stop: float, tolerance: float) -> Candidate:
        past, norm, reaction = self._past, self._norm, self._flows.reaction
        t, states = min(past.origin + (past.elapsed + tau), stop), past.states
        gamma, forces = bdf_gamma(states.steps, tau, order), t + tau / 2 >= self._wanted_from
        if self._flows.linear.nonlinear:
            tolerance = parameters.LINEAR_TOLERANCE_IN_NEWTON
        stage = Stage(t, tau, gamma, past.multipliers(tau, order), norm.units, tolerance, forces)
        past.use(self._forms.split)
        if past.z is not None:
            found = split_step(
                reaction, self._residual, stage, order, past.u, past.z, norm.sizes, self._forms
            )
            if isinstance(found, Candidate):
                return found
            self._forms.couple(found)
            past.use(split=False)
        change, slope = states.combine(states.powers(tau, gamma, order)[:2])
        guess = predicted = past.u + change
        if self._flows.linear.nonlinear:
            guess = past.u + states.change(tau, order + parameters.PREDICTOR_SURPLUS)
        prediction = Prediction(
            past.u, predicted, slope, guess if self._hint is None else guess + self._hint
        )
        if past.stored is not None:
            stage = replace(
                stage, base=predicted - slope, stored=past.stored_base(tau, gamma, order)
            )
        limits = Limits(
            self._jacobians,
            parameters.SHARE_OF_CORRECTION,
            isinstance(self._control, Adaptive),
            unjudged=0 if past.knows_multipliers else self._residual.unjudged,
            tightening=self.tightening,
        )
        solved = self._newton.solve(stage, prediction, norm, limits)
        if self.tightening < 1:
            self._correction = solved.u - guess
        return solved

    def _commit(self, tau: float, degree: int, candidate: Candidate, stop: float) -> None:
        past = self._past
        past.commit(tau, degree, candidate)
        self._forms.note(candidate.radius)
        arrived = self._remaining(stop) <= slack(stop - past.origin, tau)
        self.t = stop if arrived else min(past.origin + past.elapsed, stop)

    def _count(self, order: int) -> None:
        self._counts.steps += 1
        self._counts.orders[order] += 1
        self._counts.forms["coupled" if self._past.z is None else "split"] += 1

    def state(self, t: float, project: bool) -> Array:
        """Return the state at t. An interpolation meets the constraints only to its own error."""
        past, linear = self._past, self._flows.linear
        u = past.u if t == self.t else past.state(t - past.origin - past.elapsed)
        if t != self.t and linear.bounded:
            u = self._residual.clip(linear.prescribe(u, t), t)
        if not (project and linear.constrained):
            return u
        projected = self._residual.project(u, t, _CONSTRAINTS)
        linear.require_met(projected, t, u)
        return self._residual.clip(projected, t)

    def multipliers(self, u: Array, t: float, ahead: float) -> list[Array]:
        """Return λ from the solves of the steps; before the first one, from the state."""
        past, solvers = self._past, self._flows.linear.solvers
        if past.knows_multipliers:
            found = past.multipliers(
                0.0 if t == self.t else t - past.origin - past.elapsed, past.degree
            )
        elif self._flows.linear.algebraic:
            found = (self._initialised or self._initialise(u, t))[1]
        else:
            return self._flows.multipliers(u, t, -1e-4 * ahead)
        return [
            item for item, solver in zip(found, solvers, strict=True) if solver.constraints.spans
        ]

    def contact(self, t: float) -> Array:
        """Return the contact forces of the bounds."""
        return self._past.contact_at(
            0.0 if t == self.t else t - self._past.origin - self._past.elapsed
        )

    def save(self, t: float) -> Memory:
        """Return the history; within a step, the state alone."""
        origin: list[Array]
        origin, notes = self._norm.save()
        notes["non_negative"] = self._signs.kept
        if t != self.t or not self._past.states.steps:
            return Memory("multistep", [self.state(t, True), *origin], notes)
        # A resumed run has no Jacobian either, and is to take the same steps as this one.
        self._newton.forget()
        vectors, past = self._past.save()
        notes["past"] = past
        notes |= {"forms": asdict(self._forms), "control": asdict(self._control)}
        notes["exempt"] = list(itertools.compress(self._flows.fields.names, self._norm.index_two))
        return Memory(
            "multistep", vectors + origin, notes | {"multipliers": self._wanted_from < math.inf}
        )

    def load(self, t: float, memory: Memory) -> None:
        """Go on with the saved history, if the method is still the same."""
        self.restart(t, memory.vectors[0])
        if (kept := memory.notes.get("non_negative")) is None:
            self._signs.note(memory.vectors[0])
        else:
            self._signs.keep(kept)
        if memory.stepper != "multistep":
            return
        notes, own = memory.notes, asdict(self._control)
        vectors = self._norm.load(memory.vectors, notes)
        saved = {key: value for key, value in notes.get("control", {}).items() if key != "wary"}
        same = all(saved.get(key) == own.get(key) for key in ("highest", "longest"))
        same = same and notes["past"].get("stored", False) == self._flows.linear.stores
        same = same and notes["past"].get("contact", False) == bool(self._flows.linear.bounded)
        if same and notes["multipliers"] >= (self._wanted_from < math.inf):
            self._past.load(vectors, notes["past"], t)
            self._forms = FormChoice(**notes["forms"])
            self._control = replace(self._control, **saved)
