"""The Newton system of an implicit equation. All is collective.

    (M (I − γf′) + S′ + γ (K + N′)) δ + γBᵀλ = M r − (S − H) + γ (source − K u − N),
    B δ = G − B u,      with r = P − γP′ − u + γf.

The species that only react are eliminated node by node. Each subsystem then has a solve of its own.
"""

from collections.abc import Sequence

import numpy as np

from fesplit.dae.condensation import Condensation
from fesplit.dae.constraints import DiscreteConstraints
from fesplit.dae.interface import Correction, ImplicitEquation, Linearization, StorageUpdate
from fesplit.dae.linearization import DiscreteLinearization
from fesplit.dae.subsystem_solver import SubsystemSolver
from fesplit.linear.context import SolverContext
from fesplit.linear.implicit import ImplicitSolver
from fesplit.runtime.parallel import Array


class NewtonSystem:
    """See `LinearSolver`."""

    def __init__(
        self,
        implicit: Sequence[ImplicitSolver],
        constraints: DiscreteConstraints,
        context: SolverContext,
    ) -> None:
        self._constraints = constraints
        self._nodal: Condensation | None = None
        self._parts = [SubsystemSolver(item, context) for item in implicit]
        self._nonlinear = [part for part in self._parts if part.subsystem.nonlinear]
        self._storing = [part for part in self._parts if part.subsystem.storage]

    def is_due(self, point: Linearization, equation: ImplicitEquation) -> bool:
        assert isinstance(point, DiscreteLinearization)
        nodal = point.condensed(equation.gamma)
        return any(
            part.is_due(equation, nodal.matrices[part.subsystem] if nodal else None)
            for part in self._nonlinear
        )

    def renew(self, point: Linearization) -> None:
        assert isinstance(point, DiscreteLinearization)
        for part in self._nonlinear:
            assert part.subsystem.nonlinear is not None
            part.saddle.expire()
            part.subsystem.nonlinear.jacobian(point.u[part.subsystem.span], point.t)

    def expire(self) -> None:
        for part in self._parts:
            part.saddle.expire()

    def charge(self) -> None:
        for part in self._nonlinear:
            part.saddle.charge()

    def correct(
        self, point: Linearization, equation: ImplicitEquation, values: Array
    ) -> Correction:
        assert isinstance(point, DiscreteLinearization)
        u, nodal = point.u, point.condensed(equation.gamma)
        self._nodal = nodal
        delta, multipliers = equation.predictor - u, np.empty(len(values))
        if point.rate is not None:
            delta += equation.gamma * point.rate
        delta -= equation.slope
        if nodal is not None:
            nodal.condense(delta)
        for part in self._parts:
            span, rows = part.subsystem.span, self._constraints.spans[part.subsystem]
            delta[span], multipliers[rows] = part.correct(
                equation,
                u[span],
                delta[span],
                nodal.matrices[part.subsystem] if nodal else None,
                equation.multipliers[rows],
                values[rows],
            )
        if nodal is not None:
            nodal.complete(delta)
        contact = self._contact(len(u), equation.gamma) if self._constraints.bounded else None
        storage = self._storage(equation, u, delta) if self._storing else None
        return Correction(delta, multipliers, contact, storage)

    def _contact(self, size: int, gamma: float) -> Array:
        forces = np.zeros(size)
        for part in self._parts:
            if part.active_set is not None:
                forces[part.subsystem.span] = part.contact() / gamma
        return forces

    def _storage(self, equation: ImplicitEquation, u: Array, delta: Array) -> StorageUpdate:
        step, conserves, (stored, remainder) = None, True, np.zeros((2, len(u)))
        for part in self._storing:
            span = part.subsystem.span
            own = part.examine(equation, u[span], delta[span])
            stored[span], remainder[span] = own.stored, own.remainder
            conserves = conserves and own.conserves
            if own.step is not None:
                step = delta.copy() if step is None else step
                step[span] = own.step
        return StorageUpdate(step, stored, remainder, conserves)

    def respond(self, load: Array, tolerance: float = 0.1, closed: bool = True) -> Array:
        response, nodal = load.copy(), self._nodal
        for part in self._parts:
            response[part.subsystem.span] = 0
        if nodal is not None:
            nodal.condense(response)
        for part in self._parts:
            span = part.subsystem.span
            own = load[span] + part.subsystem.constant_mass() @ response[span]
            response[span] = part.respond(own, tolerance, closed)
        if nodal is not None:
            nodal.complete(response)
        return response

    def project(self, u: Array, t: float, bound: float) -> Array:
        u = u.copy()
        for part in self._parts:
            if part.subsystem.constraints.spans:
                u[part.subsystem.span] = part.project(u[part.subsystem.span], t, bound)
        return u

    def require_unique(self) -> None:
        for part in self._parts:
            if part.subsystem.algebraic:
                part.saddle.require_unique()
