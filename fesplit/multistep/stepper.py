"""What the multistep steppers share, whichever way they choose their steps."""

import itertools
import math
from dataclasses import asdict, replace
from typing import Any

from fesplit.multistep import parameters
from fesplit.multistep.control import Adaptive, Uniform
from fesplit.multistep.forms import FormChoice
from fesplit.multistep.history import bdf_gamma
from fesplit.multistep.initialisation import initialise
from fesplit.multistep.newton import Limits, Newton, Prediction
from fesplit.multistep.past import StepHistory
from fesplit.multistep.residual import Candidate, Residual, Stage
from fesplit.multistep.split import split_step
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import Array
from fesplit.stepping.interface import Counts, Flows
from fesplit.stepping.norm import ErrorNorm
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
    """

    dense = True
    _jacobians: int

    def __init__(
        self,
        flows: Flows,
        norm: ErrorNorm,
        control: Control,
        counts: Counts,
        multipliers: float,
        span: float,
    ) -> None:
        self._flows, self._norm, self._counts = flows, norm, counts
        self._control: Control = control
        self._residual = Residual(flows)
        self._wanted_from = multipliers
        self._forms, self._span = FormChoice(), span
        self._newton = Newton(flows, self._residual)
        self._initialised: tuple[Array, list[Array]] | None = None
        linear = flows.linear
        self._may_split = bool(flows.reaction.groups) and not (linear.algebraic or linear.nonlinear)

    @property
    def u(self) -> Array:
        """The newest state."""
        return self._past.u

    @property
    def noise(self) -> Array:
        """The rounding errors of each field."""
        return self._norm.floor

    def consistent(self, u: Array, t: float, bound: float = 1e-14) -> Array:
        """Return u on the constraints, and with the values of its algebraic fields."""
        linear = self._flows.linear
        if self._initialised is not None and u is self._initialised[0]:
            return u
        if linear.violation(u, t, self._flows.fields.spread(self._norm.foreseen)) > bound:
            u = linear.project(u, t)
        if linear.algebraic:
            u, _ = self._initialised = self._initialise(u, t)
        return u

    def _initialise(self, u: Array, t: float) -> tuple[Array, list[Array]]:
        return initialise(self._flows, self._residual, self._newton, u, t, self._span)

    def restart(self, t: float, u: Array | None = None) -> None:
        """Forget the history, and go on from u or from the own state at t."""
        self._past, self.t = (
            StepHistory(self._flows, self.state(t, False) if u is None else u, t),
            t,
        )

    def _prepare(self) -> Array:
        """Meet the constraints that hold after a jump; return f there."""
        u = self.consistent(self.u, self.t, _CONSTRAINTS)
        self._past, self._initialised = StepHistory(self._flows, u, self.t), None
        self._norm.restart(self._flows.fields.sizes(u), self.t)
        rate, radius = self._flows.reaction.evaluate(u, self.t)
        self._forms = FormChoice(split=self._may_split, radius=radius)
        return rate

    def _remaining(self, stop: float) -> float:
        return (stop - self._past.origin) - self._past.elapsed

    def _attempt(self, tau: float, order: int, stop: float, tolerance: float) -> Candidate:
        """Compute a step, whose linear solves have the relative `tolerance`."""
        past, norm, reaction = self._past, self._norm, self._flows.reaction
        t, states = min(past.origin + (past.elapsed + tau), stop), past.states
        gamma, forces = bdf_gamma(states.steps, tau, order), t + tau / 2 >= self._wanted_from
        if self._flows.linear.nonlinear:
            tolerance = parameters.LINEAR_TOLERANCE_IN_NEWTON
        stage = Stage(t, tau, gamma, past.multipliers(tau, order), norm.units, tolerance, forces)
        past.use(self._forms.split)
        if past.z is not None:
            found = split_step(reaction, self._residual, stage, order, past.u, past.z, norm.sizes)
            if isinstance(found, Candidate):
                return found
            self._forms.couple(found)
            past.use(split=False)
        change, slope = states.combine(states.powers(tau, gamma, order)[:2])
        guess = predicted = past.u + change
        if self._flows.linear.nonlinear:
            guess = past.u + states.change(tau, order + parameters.PREDICTOR_SURPLUS)
        prediction = Prediction(past.u, predicted, slope, guess)
        limits = Limits(
            self._jacobians, parameters.SHARE_OF_CORRECTION, isinstance(self._control, Adaptive)
        )
        return self._newton.solve(stage, prediction, norm, limits)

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
        if not (project and linear.constrained):
            return u
        projected = self._residual.project(u, t, _CONSTRAINTS)
        linear.require_met(projected, t, u)
        return projected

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

    def save(self, t: float) -> Memory:
        """Return the history; within a step, the state alone."""
        notes: dict[str, Any] = {"norm": self._norm.save()}
        if t != self.t or not self._past.states.steps:
            return Memory("multistep", [self.state(t, True)], notes)
        # A resumed run has no Jacobian either, and is to take the same steps as this one.
        self._newton.forget()
        vectors, notes["past"] = self._past.save()
        notes |= {"forms": asdict(self._forms), "control": asdict(self._control)}
        notes["exempt"] = list(itertools.compress(self._flows.fields.names, self._norm.index_two))
        return Memory("multistep", vectors, notes | {"multipliers": self._wanted_from < math.inf})

    def load(self, t: float, memory: Memory) -> None:
        """Go on with the saved history, if the method is still the same."""
        self.restart(t, memory.vectors[0])
        if memory.stepper != "multistep":
            return
        notes, own = memory.notes, asdict(self._control)
        self._norm.load(notes["norm"], notes.get("exempt", ()))
        saved = {key: value for key, value in notes.get("control", {}).items() if key != "wary"}
        same = all(saved.get(key) == own.get(key) for key in ("highest", "longest"))
        if same and notes["multipliers"] >= (self._wanted_from < math.inf):
            self._past.load(list(memory.vectors), notes["past"], t)
            self._forms = FormChoice(**notes["forms"])
            self._control = replace(self._control, **saved)
