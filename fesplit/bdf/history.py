"""What a BDF stepper knows of the solution, and the values within its last step."""

from typing import Any

import numpy as np

from fesplit.bdf.differences import DividedDifferences
from fesplit.bdf.split import SplitSolution, linear_part, react
from fesplit.dae.interface import DAE
from fesplit.nonlinear.newton import Solution
from fesplit.runtime.parallel import Array


class BDFHistory:
    """The newest u, S, z and λ, with their differences since the last restart. All is collective.

    Times that its methods take count from the newest state.

    Attributes:
        u: The newest state.
        stored: The newest S, if there is a storage.
        origin: The time of the last restart.
        elapsed: The time since then, which resolves steps far below the rounding of t.
        states: The differences of u.
        stores: Those of S.
        z: Those of z, while the form is the split one.
        degree: The degree of the polynomials that hold within the last step.
        knows_multipliers: Whether a step has found λ.
    """

    def __init__(self, system: DAE, t: float, u: Array, stored: Array | None) -> None:
        self._system, self.origin, self.elapsed = system, t, 0.0
        self.u, self.states, self.degree = u, DividedDifferences(len(u)), 1
        self.stored, self.stores = stored, DividedDifferences(0 if stored is None else len(u))
        self.z: DividedDifferences | None = None
        self._contact = self._earlier_contact = np.zeros(len(u) * system.constraints.bounded)
        self._multipliers = np.zeros(system.constraints.size)
        self._forces, self.knows_multipliers = DividedDifferences(system.constraints.size), False

    def use(self, split: bool) -> None:
        """Prepare for a step in one of the forms."""
        if not split:
            self.z = None
        elif self.z is None and not self.states.steps:
            self.z = DividedDifferences(len(self.u))
        elif self.z is None:
            t = self.origin + self.elapsed
            self.z = linear_part(self._system.reaction, self.u, t, self.states)

    def push(self, tau: float, trial: Solution) -> DividedDifferences:
        """Add a trial step for its error test, and return the differences that show the error."""
        self.states.push(tau, trial.u - self.u)
        if trial.stored is not None and self.stored is not None:
            self.stores.push(tau, trial.stored - self.stored)
        if self.z is None or not isinstance(trial, SplitSolution):
            return self.states
        self.z.push(tau, trial.z)
        return self.z

    def roll_back(self) -> None:
        """Undo `push`."""
        for differences in (self.states, self.stores, self.z):
            if differences is not None:
                differences.pop()

    def commit(self, tau: float, degree: int, trial: Solution) -> None:
        """Make the step of `push` final; polynomials of the given degree hold within it."""
        self.u, self.elapsed, self.degree = trial.u, self.elapsed + tau, degree
        self.stored = trial.stored
        if trial.contact is not None:
            self._earlier_contact, self._contact = self._contact, trial.contact
        if self.knows_multipliers:
            self._forces.push(tau, trial.multipliers - self._multipliers)
        self._multipliers, self.knows_multipliers = trial.multipliers, True

    def predict(self, time: float, gamma: float, order: int) -> tuple[Array, Array, Array | None]:
        """Return P, γP′ and H of the `ImplicitEquation` at a time."""
        weights = self.states.powers(time, gamma, order)[:2]
        change, slope = self.states.combine(weights)
        if self.stored is None:
            return self.u + change, slope, None
        value, rise = self.stores.powers(time, gamma, order)[:2]
        return self.u + change, slope, self.stored + self.stores.combine(value - rise)

    def amounts(self, time: float, degree: int) -> Array:
        """Return the polynomial of S."""
        assert self.stored is not None
        return self.stored + self.stores.change(time, degree)

    def contact(self, time: float) -> Array:
        """Return the forces of the bounds within the last step; they have kinks, so linearly."""
        fraction = -time / self.states.steps[0] if time and self.states.steps else 0.0
        return self._contact + min(fraction, 1) * (self._earlier_contact - self._contact)

    def multipliers(self, time: float, degree: int) -> Array:
        """Return λ."""
        if self._forces.steps and len(self._multipliers):
            return self._multipliers + self._forces.change(time, degree)
        return self._multipliers.copy()

    def state(self, time: float) -> Array:
        """Return u within the last step.

        In the split form only z is known to be smooth, so the reaction is integrated anew.
        """
        if self.z is None:
            return self.u + self.states.change(time, self.degree)
        u, start = self.u, 0.0
        for step, increment in zip(self.states.steps, self.states.increments(), strict=True):
            u, start = u - increment, start - step
            if start <= time:
                break
        if time <= start:
            return u
        t = self.origin + self.elapsed + start
        return react(self._system.reaction, u, self.z, t, start, time - start, self.degree)[0]

    def save(self) -> tuple[list[Array], dict[str, Any]]:
        """Return vectors and notes. λ is stored as Bᵀλ, whose layout is that of the state."""
        constraints = self._system.constraints
        vectors = [*self.states.increments(), *(self.z.increments() if self.z else ())]
        vectors += [] if self.stored is None else [self.stored, *self.stores.increments()]
        vectors += [self._contact] * constraints.bounded
        known = constraints.present and self.knows_multipliers
        found = map(constraints.forces, [self._multipliers, *self._forces.increments()] * known)
        forces = [force for force in found if force is not None]
        return vectors + forces, {
            "gaps": self.states.steps,
            "z": len(self.z.steps) if self.z else 0,
            "forces": len(forces),
            "stored": self.stored is not None,
            "contact": constraints.bounded,
            "origin": self.origin,
            "elapsed": self.elapsed,
            "degree": self.degree,
        }

    def fits(self, notes: dict[str, Any]) -> bool:
        """Tell whether a saved history has the vectors that this system needs."""
        saved = notes.get("stored", False), notes.get("contact", False)
        return saved == (self._system.stores, self._system.constraints.bounded)

    def load(self, vectors: list[Array], notes: dict[str, Any], t: float) -> None:
        """Take over what `save` returned at the time t."""
        steps, size, rest = notes["gaps"], len(self.u), iter(vectors)
        self.origin, self.elapsed, self.degree = notes["origin"], notes["elapsed"], notes["degree"]
        self.states = DividedDifferences.of(size, steps, [next(rest) for _ in steps])
        if count := notes["z"]:
            self.z = DividedDifferences.of(size, steps[:count], [next(rest) for _ in range(count)])
        if notes.get("stored"):
            self.stored = next(rest)
            self.stores = DividedDifferences.of(size, steps, [next(rest) for _ in steps])
        if notes.get("contact"):
            self._contact = self._earlier_contact = next(rest)
        if found := [self._system.constraints.multipliers(x, steps[0], t) for x in rest]:
            self._multipliers, self.knows_multipliers = found[0], True
            self._forces = DividedDifferences.of(len(found[0]), steps[: len(found) - 1], found[1:])
