"""What the multistep steppers share, whichever way they choose their steps."""

import itertools
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fesplit.linear.stepping import Accuracy
from fesplit.multistep.control import Adaptive, Uniform
from fesplit.multistep.coupled import coupled_step
from fesplit.multistep.forms import SAFE, FormChoice
from fesplit.multistep.history import HIGHEST_ORDER, implicit_weight
from fesplit.multistep.implicit import Attempt, Candidate, LinearPart
from fesplit.multistep.newton import Newton
from fesplit.multistep.past import Past
from fesplit.multistep.settling import hidden_multipliers, settle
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
    _accuracy: Accuracy
    _iterations: int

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
        self._linear = LinearPart(flows)
        self._wanted_from = multipliers
        self._forms, self._span = FormChoice(), span
        self._newton = Newton(flows.reaction, self._linear, norm, self._iterations)
        self._settled: tuple[Array, list[Array]] | None = None
        linear = flows.linear
        self._saddle_point = any(solver.constraints.sparse for solver in linear.solvers)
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
        if self._settled is not None and u is self._settled[0]:
            return u
        if linear.violation(u, t, self._flows.fields.spread(self._norm.foreseen)) > bound:
            u = linear.project(u, t)
        if linear.algebraic:
            u, _ = self._settled = self._settle(u, t)
        return u

    def _settle(self, u: Array, t: float) -> tuple[Array, list[Array]]:
        self._linear.nodal_forces = True
        return settle(self._flows, self._linear, u, t, self._span)

    def restart(self, t: float, u: Array | None = None) -> None:
        """Forget the history, and go on from u or from the own state at t."""
        self._past, self.t = Past(self._flows, self.state(t, False) if u is None else u, t), t

    def _prepare(self) -> Array:
        """Meet the constraints that hold after a jump; return f there."""
        self._past.u = u = self.consistent(self.u, self.t, _CONSTRAINTS)
        self._settled, self._norm.exempt = None, hidden_multipliers(self._flows, self.t)
        self._norm.note(self._flows.fields.sizes(u), self.t)
        rate, radius = self._flows.reaction.evaluate(u, self.t)
        self._forms = FormChoice(split=self._may_split, radius=radius)
        return rate

    def _remaining(self, stop: float) -> float:
        return (stop - self._past.origin) - self._past.elapsed

    def _attempt(self, tau: float, order: int, stop: float) -> Candidate:
        """Compute a step."""
        past, norm = self._past, self._norm
        bounded = self._accuracy.bounded and len(past.states.gaps) > 1
        accuracy = self._accuracy
        if accuracy.bounded and not self._saddle_point:
            # The next extrapolation amplifies a solve's error, twice as much with each order.
            leeway = 2 ** (HIGHEST_ORDER - max(order, 3))
            accuracy = replace(accuracy, share=leeway * accuracy.share)
        step = Attempt(
            t=min(past.origin + (past.elapsed + tau), stop),
            tau=tau,
            order=order,
            a=implicit_weight(past.states.gaps, tau, order),
            multipliers=past.multipliers(tau, order),
            accuracy=replace(accuracy, units=norm.units, relative=norm.relative, bounded=bounded),
            sizes=norm.sizes,
        )
        self._linear.nodal_forces = step.t + tau / 2 >= self._wanted_from
        try:
            return self._in_form(step)
        finally:
            self._linear.fetch(None)

    def _in_form(self, step: Attempt) -> Candidate:
        """Take the coupled form if the split one turns out to be unsafe."""
        past, reaction = self._past, self._flows.reaction
        past.use(self._forms.split)
        if past.z is not None:
            found = split_step(reaction, self._linear, step, past.u, past.z, 2 * SAFE)
            if isinstance(found, Candidate):
                return found
            self._forms.couple(found)
            past.use(split=False)
        if self._flows.linear.nonlinear:
            return self._newton.step(step, past.u, past.states)
        return coupled_step(
            reaction, self._linear, self._norm, step, past.u, past.states, self._iterations
        )

    def _keep(self, tau: float, order: int, candidate: Candidate, stop: float) -> None:
        past = self._past
        past.keep(tau, order, candidate)
        self._forms.radius = candidate.radius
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
        projected = self._linear.project(u, t, _CONSTRAINTS)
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
            found = (self._settled or self._settle(u, t))[1]
        else:
            return self._flows.multipliers(u, t, -1e-4 * ahead)
        return [
            item for item, solver in zip(found, solvers, strict=True) if solver.constraints.spans
        ]

    def save(self, t: float) -> Memory:
        """Return the history; within a step, the state alone."""
        notes: dict[str, Any] = {"norm": self._norm.save()}
        if t != self.t or not self._past.states.gaps:
            return Memory("multistep", [self.state(t, True)], notes)
        vectors, notes["past"] = self._past.save()
        notes |= {"forms": asdict(self._forms), "control": asdict(self._control)}
        notes["exempt"] = list(itertools.compress(self._flows.fields.names, self._norm.exempt))
        return Memory("multistep", vectors, notes | {"multipliers": self._wanted_from < math.inf})

    def load(self, t: float, memory: Memory) -> None:
        """Go on with the saved history, if the method is still the same."""
        self.restart(t, memory.vectors[0])
        if memory.stepper != "multistep":
            return
        notes, own = memory.notes, asdict(self._control)
        self._norm.load(notes["norm"])
        saved = notes.get("control", {})
        same = all(saved.get(key) == own.get(key) for key in ("highest", "longest"))
        if same and notes["multipliers"] >= (self._wanted_from < math.inf):
            self._past.load(list(memory.vectors), notes["past"], t)
            self._forms = FormChoice(**notes["forms"])
            self._norm.exempt = np.array(
                [name in notes.get("exempt", ()) for name in self._flows.fields.names]
            )
            self._control = replace(self._control, **saved)
