"""One BDF step, its dense output, and the restart; whichever way the steps are chosen.

With the polynomial P through the last states, and the weight 1/γ of the new state in the formula's
derivative, a step solves the `ImplicitEquation`

    M (u − P + γP′) + S(u) − H + γ (F(u) + Bᵀλ) = 0,      B u = G.

Newton's method does that in the coupled form. `split.py` has the other form.
"""

import contextlib
import itertools
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fesplit.bdf import parameters
from fesplit.bdf.control import Adaptive, Uniform
from fesplit.bdf.differences import bdf_gamma
from fesplit.bdf.history import BDFHistory
from fesplit.bdf.split import split_step
from fesplit.bdf.switching import MethodSwitch
from fesplit.control.norm import ErrorNorm
from fesplit.control.stagnation import too_short
from fesplit.control.stepper import Counts
from fesplit.dae.interface import DAE, ImplicitEquation
from fesplit.dae.snapshot import Snapshot, StepperState
from fesplit.errors import SolveError
from fesplit.nonlinear import parameters as newton_parameters
from fesplit.nonlinear.convergence import NewtonOptions
from fesplit.nonlinear.newton import Newton, Solution
from fesplit.nonlinear.restart import (
    CONSISTENT,
    has_jumped,
    reinitialize,
    signature,
    vanishing_step,
)
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import Array


class BDF[Control: (Adaptive, Uniform)]:
    """See `Stepper`.

    Args:
        system: The system.
        norm: The measure of errors.
        control: The choice of steps.
        counts: Where to count.
        multipliers: The time from which on the multipliers will be asked for.
        span: The length of the run.
        tightening: The factor of the solvers' tolerances, which differences of runs need small.
    """

    t: float
    _jacobians: int
    _history: BDFHistory

    def __init__(
        self,
        system: DAE,
        norm: ErrorNorm,
        control: Control,
        counts: Counts,
        multipliers: float,
        span: float,
        tightening: float = 1.0,
    ) -> None:
        self.tightening = tightening
        self._system, self._counts, self._newton = system, counts, Newton(system)
        self._norm: ErrorNorm = norm
        self._control: Control = control
        self._wanted_from, self._span, self._forms = multipliers, span, MethodSwitch()
        self._may_split = (
            bool(system.reaction.groups)
            and tightening == 1
            and not (system.algebraic or system.nonlinear or system.stores)
            and not system.constraints.bounded
        )
        self._first_multipliers: Array | None = None
        self._reported: tuple[float, bool, Array] | None = None
        # What Newton's method last added to its guess, and what to add to the next guess at once.
        self._correction = np.empty(0)
        self._hint: Array | None = None

    @property
    def dense(self) -> bool:
        """Whether the steps pass over the reported times.

        With a storage, given steps do not, since no error test would show a kink between them.
        """
        return isinstance(self._control, Adaptive) or not self._system.stores

    @property
    def u(self) -> Array:
        """The newest state."""
        return self._history.u

    @property
    def noise(self) -> Array:
        """The round-off level of each field."""
        return self._norm.round_off

    def _linear_tolerance(self) -> float:
        """Return the relative error of a linear solve that no further iteration mends."""
        raise NotImplementedError

    def _begin(self) -> None:
        """Prepare the first step after a restart."""
        system = self._system
        self._norm.restart(self.u, self.t)
        radius = system.reaction.evaluate(self.u, self.t, whole=False)[1]
        watched = self._may_split and isinstance(self._control, Adaptive)
        rate = system.diffusion_rate(self.t) if watched else 0.0
        mild = parameters.MILD_LINEAR_STEP / rate if rate else 0.0
        species = max((len(group.species) for group in system.reaction.groups), default=1)
        self._forms = MethodSwitch(self._may_split, radius, mild=mild, species=species)

    def _attempt(self, tau: float, order: int, stop: float, tolerance: float) -> Solution:
        """Compute a trial step, whose linear solves have the relative `tolerance`."""
        system, history = self._system, self._history
        t = min(history.origin + (history.elapsed + tau), stop)
        gamma = bdf_gamma(history.states.steps, tau, order)
        history.use(self._forms.split)
        while history.z is not None:
            equation = self._equation(t, tau, gamma, order, tolerance, (history.u, 0.0, None))
            split = split_step(system, equation, tau, order, history.z, self._norm, self._forms)
            if split is None:
                history.use(split=False)
            elif not system.positivity.review(split.u, t):
                return split
        equation = self._equation(
            t, tau, gamma, order, tolerance, history.predict(tau, gamma, order)
        )
        guess = equation.predictor
        if system.nonlinear:
            guess = history.u + history.states.change(tau, order + parameters.PREDICTOR_SURPLUS)
        guess = self._safe_guess(t, tau, order, guess)
        trial = self._solve(equation, guess if self._hint is None else guess + self._hint)
        if self.tightening < 1:
            self._correction = trial.u - guess
        return trial

    def _safe_guess(self, t: float, time: float, order: int, guess: Array) -> Array:
        """Keep the old value where extrapolating u would miss the polynomial of S by more."""
        system, history = self._system, self._history
        if not system.pointwise.any() or guess is history.u:
            return guess
        amounts, pointwise = history.amounts(time, order), system.fields.spread(system.pointwise)
        try:
            misses = np.abs(np.array([system.stored(t, guess), history.stored]) - amounts)
        except SolveError:
            return np.where(pointwise, history.u, guess)
        return np.where(pointwise & (misses[0] > misses[1]), history.u, guess)

    def _equation(
        self,
        t: float,
        time: float,
        gamma: float,
        order: int,
        tolerance: float,
        prediction: tuple[Array, Array | float, Array | None],
    ) -> ImplicitEquation:
        """Return the equation at t, which is `time` after the newest state."""
        if self._system.nonlinear:
            tolerance = newton_parameters.LINEAR_TOLERANCE_IN_NEWTON
        guess, forces = self._history.multipliers(time, order), t + time / 2 >= self._wanted_from
        return ImplicitEquation(t, gamma, *prediction, guess, self._norm.units, tolerance, forces)

    def _solve(self, equation: ImplicitEquation, guess: Array) -> Solution:
        options = NewtonOptions(
            self._jacobians,
            newton_parameters.FRACTION_OF_CORRECTION,
            remembers=isinstance(self._control, Adaptive),
            unjudged=self._system.constraints.saddle and not self._history.knows_multipliers,
            tightening=self.tightening,
        )
        return self._newton.solve(equation, self.u, guess, self._norm, options)

    def _commit(self, tau: float, degree: int, trial: Solution, stop: float) -> None:
        history = self._history
        history.commit(tau, degree, trial)
        self._forms.note(trial.radius)
        arrived = self._remaining(stop) <= slack(stop - history.origin, tau)
        self.t = stop if arrived else min(history.origin + history.elapsed, stop)
        self._reported = None

    def _count(self, order: int) -> None:
        self._counts.steps += 1
        self._counts.orders[order] += 1
        self._counts.forms["coupled" if self._history.z is None else "split"] += 1

    def _remaining(self, stop: float) -> float:
        return (stop - self._history.origin) - self._history.elapsed

    def _too_short(self, tau: float, reason: str) -> SolveError:
        fresh = len(self._history.states.steps) < 2
        error = too_short(self.t, tau, reason, self._norm.growth(self.u), fresh)
        hint = " At a kink of a storage, a lumped mass may help." * bool(
            self._system.pointwise.any()
        )
        return SolveError(f"{error}{hint}")

    def state(self, t: float, project: bool) -> Array:
        """Return the state at t. An interpolation meets the constraints only to its own error."""
        if self._reported is None or self._reported[:2] != (t, project):
            constraints, u = self._system.constraints, self._interpolate(t)
            if project and constraints.present:
                projected = self._system.solver.project(u, t, CONSISTENT)
                constraints.require_met(projected, t, u)
                u = constraints.clip(projected, t)
            self._reported = t, project, u
        return self._reported[2]

    def _interpolate(self, t: float) -> Array:
        """Return the dense output.

        With a storage, the polynomial of u would not hold the amount that the polynomial of S
        does. So the step's equation is solved at t, with the polynomials through the newest state.
        Its solution differs from them by their own error, and keeps Q.
        """
        history, constraints = self._history, self._system.constraints
        if t == self.t:
            return history.u
        u = history.state(time := self._remaining(t))
        if not self._system.stores:
            return constraints.clip(constraints.prescribe(u, t), t) if constraints.bounded else u
        with contextlib.suppress(SolveError):
            return self._solve_within(time, self._safe_guess(t, time, history.degree, u))
        # At a kink, go there in stages from the end of the step, where the solution is known.
        u, reached, stride = history.u, 0.0, 0.5
        while reached < 1:
            try:
                u = self._solve_within(time * (goal := min(reached + stride, 1)), u)
                reached, stride = goal, 2 * stride
            except SolveError as error:
                if (stride := stride / 4) < parameters.LEAST_RATIO**2:
                    raise SolveError(
                        f"The state at t = {t:.6g}, within a step, was not found: {error}. Add "
                        "that time to `stops`."
                    ) from None
        return u

    def _solve_within(self, time: float, guess: Array) -> Array:
        history, order = self._history, self._history.degree
        gamma = bdf_gamma(history.states.steps[1:], history.states.steps[0], order)
        t, prediction = (
            history.origin + (history.elapsed + time),
            history.predict(time, gamma, order),
        )
        equation = self._equation(t, time, gamma, order, self._linear_tolerance(), prediction)
        return self._solve(equation, guess).u

    def multipliers(self, u: Array, t: float, ahead: float) -> Array:
        """Return λ from the solves of the steps; before the first one, from the state."""
        system, history = self._system, self._history
        if history.knows_multipliers:
            return history.multipliers(0.0 if t == self.t else self._remaining(t), history.degree)
        if not system.algebraic:
            return system.multipliers(t, u, -1e-4 * ahead)
        if self._first_multipliers is None:
            found = vanishing_step(system, t, u, system.stored(t, u), self._span)
            self._first_multipliers = found.multipliers
        assert self._first_multipliers is not None
        return self._first_multipliers

    def contact(self, t: float) -> Array:
        """Return the contact forces of the bounds."""
        return self._history.contact(0.0 if t == self.t else self._remaining(t))

    def snapshot(self, t: float, whole: bool = False) -> Snapshot:
        """Return the left limit. Within a step, no history belongs to it."""
        system, u = self._system, self.u if t == self.t else self.state(t, True)
        if not whole:
            return Snapshot(t, u, system.stored(t, u))
        vectors, notes = self._norm.save()
        notes["non_negative"] = system.positivity.kept
        if t == self.t:
            if self._history.states.steps:
                # A resumed run has no Jacobian either, and is to take the same steps as this one.
                self._newton.forget()
            history, notes["past"] = self._history.save()
            vectors = history + vectors
            notes |= {"forms": asdict(self._forms), "control": asdict(self._control)}
            notes["exempt"] = list(itertools.compress(system.fields.names, self._norm.index_two))
            notes["multipliers"] = self._wanted_from < math.inf
        saved = StepperState("multistep", vectors, notes)
        return Snapshot(t, u, system.stored(t, u), None, saved, signature(system, t, u))

    def restart(self, before: Snapshot) -> None:
        """Go on with the snapshot's history if nothing has jumped, and else from its Q."""
        system, saved = self._system, before.stepper
        self.t, self._reported, self._first_multipliers = before.t, None, None
        if saved is not None and saved.name == "multistep":
            system.note_state(before.t, before.u)
            if (kept := saved.notes.get("non_negative")) is None:
                system.positivity.note(before.u)
            else:
                system.positivity.keep(kept)
            vectors = self._norm.load(before.u, saved.vectors, saved.notes)
            self._history = BDFHistory(system, before.t, before.u, before.stored)
            if self._is_usable(saved.notes) and not has_jumped(system, before):
                self._history.load(vectors, saved.notes["past"], before.t)
                self._forms = MethodSwitch(**saved.notes["forms"])
                self._control = replace(self._control, **saved.notes["control"])
                return
        start = reinitialize(system, before, self._span)
        self._first_multipliers = start.multipliers
        self._history = BDFHistory(system, before.t, start.u, start.stored)

    def _is_usable(self, notes: dict[str, Any]) -> bool:
        """Tell whether a saved history is from the same method, and holds all that is needed."""
        own, saved = asdict(self._control), notes.get("control", {})
        return (
            all(saved.get(key) == own.get(key) for key in ("highest", "longest"))
            and self._history.fits(notes["past"])
            and notes["multipliers"] >= (self._wanted_from < math.inf)
        )
