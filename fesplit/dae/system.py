"""The system of a problem: its subsystems, and the reaction between them. All is collective."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.dae import spectrum, storage
from fesplit.dae.constraints import DiscreteConstraints
from fesplit.dae.linearization import DiscreteLinearization
from fesplit.dae.positivity import Guards, PositivitySafeguard
from fesplit.dae.propagation import PropagatedErrors
from fesplit.dae.solver import NewtonSystem
from fesplit.linear.context import SolverContext
from fesplit.linear.implicit import ImplicitSolver, RightInverse
from fesplit.operators.subsystem import Subsystem
from fesplit.reaction.flow import ReactionFlow
from fesplit.runtime.parallel import Array, Indices, Mask, total


class DiscreteDAE:
    """Q = M u + S(u, t) and F = K u + N(u, t) − source(t) − M f(u, t); see `DAE`.

    For a field that only reacts, M cancels, and the identity takes its place.

    Attributes:
        subsystems: Those that need solves.
        implicit: The solver with M + aK of each, for projections and splittings.
        inert: The places of the other subsystems.
        context: The settings of the solvers, and the count of their work.
    """

    def __init__(
        self,
        fields: Fields,
        subsystems: Sequence[Subsystem],
        reaction: ReactionFlow,
        guards: Guards,
        right_inverse: RightInverse,
        context: SolverContext,
    ) -> None:
        self.fields, self.reaction, self.context = fields, reaction, context
        self.subsystems = [x for x in subsystems if not x.inert]
        self.inert = [x.span for x in subsystems if x.inert]
        self.implicit = [ImplicitSolver(x, right_inverse, context) for x in self.subsystems]
        self.constraints = DiscreteConstraints(fields, self.implicit)
        self.positivity = PositivitySafeguard(self, guards)
        self.propagation = PropagatedErrors(fields, self.implicit)
        self.nonlinear = any(x.nonlinear for x in subsystems)
        self.stores = any(x.storage for x in subsystems)
        self.pointwise, self.moments = np.zeros((2, len(fields.names)), dtype=bool)
        for subsystem in subsystems:
            self.moments[subsystem.positions] = not subsystem.spaces.nodal
            self.pointwise[subsystem.positions] = (
                subsystem.storage.pointwise if subsystem.storage else 0
            )

    @cached_property
    def solver(self) -> NewtonSystem:
        return NewtonSystem(self.implicit, self.constraints, self.context)

    @property
    def algebraic(self) -> bool:
        return any(x.algebraic for x in self.subsystems)

    def regular(self) -> Mask:
        mask = np.ones(self.fields.size, dtype=bool)
        for subsystem in self.subsystems:
            mask[subsystem.span] = subsystem.regular
        return mask

    def differential(self) -> Mask:
        mask = np.ones(self.fields.size, dtype=bool)
        for subsystem in (x for x in self.subsystems if x.algebraic):
            mask[subsystem.span] = subsystem.mass().diagonal() > 0
        return mask

    def index_two(self, t: float) -> Mask:
        """They follow from derivatives of the others, so a shorter step does not help them.

        An integral counts among them, since the errors of its fields bound its own.
        """
        if not self.algebraic:
            return np.zeros(len(self.fields.names), dtype=bool)
        present = self.differential().astype(float)
        for subsystem in (x for x in self.subsystems if x.algebraic):
            present[subsystem.span] += subsystem.stiffness_diagonal(t)
            present[subsystem.span] *= ~subsystem.fields.spread(subsystem.spaces.integrals)
        return self.fields.sizes(present) == 0

    def free_components(self) -> int:
        count = len(self.fields.names) - sum(len(x.fields.names) for x in self.subsystems)
        for subsystem in self.subsystems:
            rows, mass = subsystem.constraints, subsystem.mass().diagonal()
            held = np.zeros(rows.unknowns)
            held[rows.dofs[rows.fixed]] = 1
            local = [(held[at].sum(), mass[at].sum()) for at in subsystem.species.values()]
            sums = total(subsystem.comm, local)
            count += int(((sums[:, 0] == 0) & (sums[:, 1] > 0)).sum())
        return count

    def conserved(self, t: float, u: Array) -> Array:
        conserved, stored = u.copy(), self.stored(t, u)
        for subsystem in self.subsystems:
            conserved[subsystem.span] = subsystem.constant_mass() @ u[subsystem.span]
        return conserved if stored is None else conserved + stored

    def stored(self, t: float, u: Array) -> Array | None:
        if not self.stores:
            return None
        stored = np.zeros(len(u))
        for subsystem in self.subsystems:
            if subsystem.storage is not None:
                stored[subsystem.span] = subsystem.storage.stored(u[subsystem.span], t)
        return stored

    def residual(self, t: float, u: Array) -> Array:
        residual = -self.reaction.rate(u, t)
        for subsystem in self.subsystems:
            span = subsystem.span
            residual[span] = subsystem.constant_mass() @ residual[span] - subsystem.force(
                u[span], t
            )
        return residual

    def smooth_for(self, t: float) -> float:
        return self.reaction.kinetics[0].clock.high - t

    def data(self, t: float) -> Array:
        for subsystem in self.subsystems:
            subsystem.source(t)
        return self.constraints.values(t)

    def linearize(self, t: float, u: Array, reaction: bool = True) -> DiscreteLinearization:
        return DiscreteLinearization(self, t, u, reaction)

    def note_state(self, t: float, u: Array) -> None:
        self.constraints.note_sizes(u)
        for subsystem in self.subsystems:
            if subsystem.storage is not None:
                subsystem.storage.jacobian(own := u[subsystem.span], t, own)

    def poles_between(self, t: float, old: Array, new: Array) -> Indices:
        return self.reaction.poles_between(old, new, t)

    def multipliers(self, t: float, u: Array, spacing: float) -> Array:
        rate, found = self.reaction.evaluate(u, t)[0], np.empty(self.constraints.size)
        for solver in self.constraints.solvers:
            span, rows = solver.subsystem.span, self.constraints.spans[solver.subsystem]
            found[rows] = solver.multipliers(u[span], rate[span], t, spacing)
        return found

    def secants(self, t: float, u: Array) -> Array:
        slopes = np.full(len(u), np.nan)
        for subsystem in (x for x in self.subsystems if x.storage):
            slopes[subsystem.span] = storage.secants(subsystem, u[subsystem.span], t)
        return slopes

    def front_heights(self, t: float, u: Array) -> Array:
        heights = np.zeros(len(self.fields.names))
        for subsystem in (x for x in self.subsystems if x.storage):
            heights[subsystem.positions] = storage.front_heights(subsystem, u[subsystem.span], t)
        return heights

    def diffusion_rate(self, t: float) -> float:
        return max((spectrum.diffusion_rate(x, t) for x in self.subsystems), default=0.0)

    def wave_frequency(self, t: float) -> float:
        return max((spectrum.wave_frequency(x, t) for x in self.subsystems), default=0.0)
