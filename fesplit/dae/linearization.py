"""The system at one state. All is collective."""

from typing import TYPE_CHECKING

import numpy as np

from fesplit.dae.condensation import Condensation
from fesplit.dae.interface import Linearization
from fesplit.reaction.linearised import Linearised
from fesplit.runtime.parallel import Array

if TYPE_CHECKING:
    from fesplit.dae.system import DiscreteDAE


class DiscreteLinearization:
    """See `Linearization`.

    Attributes:
        t: The time.
        rate: f, or None if the reaction is left out.
    """

    def __init__(self, system: "DiscreteDAE", t: float, u: Array, reaction: bool) -> None:
        self._system, self.t, self.u = system, t, u
        self.rate: Array | None = None
        self.radius, self._jacobians = 0.0, []
        self._condensed: Condensation | None = None
        if reaction and system.reaction.groups:
            self._jacobians = system.reaction.new_jacobians()
            self.rate, self.radius = system.reaction.evaluate_here(u, t, self._jacobians)

    def condensed(self, gamma: float) -> Condensation | None:
        """Return I − γf′ with the species that only react eliminated, or None for the identity."""
        if self.rate is not None and not (self._condensed and self._condensed.gamma == gamma):
            system = self._system
            self._condensed = Condensation(
                system.reaction, system.subsystems, self._jacobians, gamma
            )
        return self._condensed

    def mass(self, x: Array) -> Array:
        product = x.copy()
        for subsystem in self._system.subsystems:
            product[subsystem.span] = subsystem.mass() @ x[subsystem.span]
        return product

    def stiffness(self, x: Array) -> Array:
        product = np.zeros(len(x))
        for subsystem in self._system.subsystems:
            for matrix in subsystem.tangents(self.t):
                product[subsystem.span] += matrix @ x[subsystem.span]
        return product

    def diagonals(self) -> tuple[Array, Array]:
        mass, stiffness = np.ones(len(self.u)), np.zeros(len(self.u))
        for subsystem in self._system.subsystems:
            mass[subsystem.span] = subsystem.mass().diagonal()
            stiffness[subsystem.span] = subsystem.stiffness_diagonal(self.t)
        return mass, stiffness

    def derivative(self) -> Array:
        rate = np.zeros(len(self.u)) if self.rate is None else self.rate.copy()
        for subsystem in self._system.subsystems:
            span, mass = subsystem.span, subsystem.mass().diagonal()
            own = subsystem.force(self.u[span], self.t) / np.where(mass > 0, mass, np.inf)
            own += rate[span]
            own[subsystem.constraints.dofs] = 0
            rate[span] = own
        return rate

    def remainder(self, gamma: float, following: Linearization) -> Array:
        """That is (I − γf′)⁻¹ γ (f(u + δ) − f(u) − f′δ), which needs no solve."""
        assert isinstance(following, DiscreteLinearization)
        if self.rate is None or following.rate is None or not (nodal := self.condensed(gamma)):
            return np.zeros(len(self.u))
        return nodal.damped(
            gamma * (following.rate - self.rate - nodal.derivative(following.u - self.u))
        )

    def _reacted(self, gamma: float, changes: Array, rate: Array | None) -> Array:
        """Return the size of what a rate, and f′ times some changes, add in a step."""
        added = np.zeros(len(changes)) if rate is None else gamma * rate
        for group, jacobian in zip(self._system.reaction.groups, self._jacobians, strict=True):
            group.view(added)[:] += gamma * np.einsum("ijn,jn->in", jacobian, group.view(changes))
            with np.errstate(all="ignore"):
                Linearised(jacobian, gamma, ()).damp(group.view(added))
        return np.asarray(np.abs(np.nan_to_num(added, posinf=0, neginf=0)))

    def term_sizes(self, gamma: float, changes: Array, trusted: bool) -> Array:
        sizes = self._reacted(gamma, changes, self.rate)
        for subsystem in self._system.subsystems:
            span = subsystem.span
            terms = subsystem.terms(self.u[span], self.t, linear=False, nonlinear=trusted)
            parts = [term.value for term in terms]
            parts += [matrix @ changes[span] for matrix in subsystem.tangents(self.t)]
            sizes[span] = sizes[span] * subsystem.mass().diagonal() + gamma * sum(map(abs, parts))
        stored = self._system.stored(self.t, self.u) if trusted else None
        return sizes if stored is None else sizes + np.abs(stored)

    def propagated_errors(self, gamma: float, scales: Array, allowed: Array) -> Array:
        fields, propagation = self._system.fields, self._system.propagation
        if not propagation.solvers:
            return np.zeros(len(allowed))
        errors = propagation.errors(scales, allowed, self.t, gamma)
        # What reacts with a field beyond an interface takes those errors on in turn.
        signs = np.random.default_rng(fields.comm.rank).choice([-1, 1], fields.size)
        beyond = fields.spread(errors * (errors > allowed)) * signs
        return np.maximum(errors, fields.sizes(self._reacted(gamma, beyond, None)))
