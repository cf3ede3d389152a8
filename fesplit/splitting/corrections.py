"""The correction q, which one sub-flow subtracts and the other adds.

Order 2 needs a smooth q with B q = B f(uₙ) + O(τ). docs/mathematics.md lists the choices.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fesplit.dae.system import DiscreteDAE
from fesplit.errors import SolveError
from fesplit.linear.implicit import ImplicitSolver
from fesplit.runtime.parallel import Array, largest, together, total

type NodalFunction = Callable[[Array, Array, Array, float], Array]


class Correction:
    """q = 0, and the base of the other corrections. Calls are collective.

    Attributes:
        name: The kind of the last correction.
        memory: What a checkpoint has to keep for the run to go on unchanged.
    """

    name = "none"

    def __init__(self, system: DiscreteDAE) -> None:
        self.system, self.reaction = system, system.reaction
        self.constrained = system.constraints.solvers
        self.memory: dict[str, float] = {}

    def compute(self, u: Array, t: float, tau: float) -> Array | None:
        """Return q for a step τ from u at t, or None for zero."""
        return None

    def load(self, memory: dict[str, float]) -> None:
        """Take over the memory of an earlier run."""
        self.memory = memory


class State(Correction):
    """q = f(uₙ)."""

    name = "state"

    def compute(self, u: Array, t: float, tau: float) -> Array:
        """Compute q."""
        return self.reaction.evaluate(u, t)[0]


class Constraint(Correction):
    """q = f(D⁻G(tₙ)), with a smooth extension."""

    name = "constraint"

    def compute(self, u: Array, t: float, tau: float) -> Array:
        """Compute q. Fields without constraints keep their values, and get no correction."""
        extended, q = u.copy(), np.zeros_like(u)
        for solver in self.constrained:
            extended[solver.subsystem.span] = solver.extend_smoothly(solver.values(t))
        rate = self.reaction.evaluate(extended, t)[0]
        for solver in self.constrained:
            q[solver.subsystem.span] = rate[solver.subsystem.span]
        return q


class Custom(Correction):
    """q from the user's function of (u, f, x, t), called for each group of fields."""

    name = "callable"

    def __init__(self, system: DiscreteDAE, function: NodalFunction) -> None:
        super().__init__(system)
        self._function = function

    def compute(self, u: Array, t: float, tau: float) -> Array:
        """Compute q."""
        q = self.reaction.evaluate(u, t)[0]
        with together(self.reaction.comm, f"The correction at t = {t:.6g}"):
            for group in self.reaction.kinetics:
                group.view(q)[:] = self._function(group.view(u), group.view(q), group.points, t)
            if not np.isfinite(q).all():
                raise SolveError(
                    f"The correction function is not finite at t = {t:.6g}. Correct it."
                )
        return q


class _Extension:
    """The smooth right-inverse E of one subsystem: the solve with M + aK.

    The time a is the reaction's own, 1/ρ. Then E spreads a value no further than the true
    solution's boundary layer reaches, and τq stays harmless however stiff the reaction is.
    """

    def __init__(self, solver: ImplicitSolver) -> None:
        self.solver = solver
        self._key: tuple[Any, float] | None = None
        self._longest = 0.0
        self._columns: Array | None = None
        self._last: tuple[Array, Array] | None = None

    def prepare(self, radius: float, t: float) -> None:
        """Choose a. It is a power of 4, so that few matrices serve a run.

        Its unit is a power of a million, so that seconds and microseconds give the same result.
        """
        stiffness = self.solver.subsystem.stiffness(t)
        if self._key is None or stiffness is not self._key[0]:
            self._longest = self.solver.diffusion_time(t)
        self._a, self._t = min(self._longest, 1 / radius) if radius else self._longest, t
        if self._a:
            unit = 1e6 ** round(math.log(self._longest, 1e6))
            self._a = unit * 4.0 ** math.floor(math.log(self._a / unit, 4) + 0.51)
        if (stiffness, self._a) != self._key:
            self._key, self._columns, self._last = (stiffness, self._a), None, None

    def columns(self) -> Array:
        """Return, as rows, the extensions of a unit value of each dense constraint."""
        constraints = self.solver.constraints
        if self._columns is None:
            self._columns = np.zeros((len(constraints.dense), constraints.unknowns))
            for k, column in enumerate(self._columns):
                values = np.zeros(constraints.size)
                values[constraints.dense_span.start + k] = 1
                column[:] = self.solver.lift(values, self._a, self._t)
        return self._columns

    def __call__(self, values: Array, negligible: float) -> Array:
        """Extend constraint values; those that change by a `negligible` amount need no solve."""
        constraints = self.solver.constraints
        q = values[constraints.dense_span] @ self.columns()
        rest = values.copy()
        rest[constraints.dense_span] = 0
        if constraints.norm(rest) > negligible:
            if self._last is None or constraints.norm(rest - self._last[0]) > negligible:
                self._last = rest, self.solver.lift(rest, self._a, self._t)
            q += self._last[1]
        return q


class Lift(Correction):
    """q = E B f(uₙ)."""

    name = "lift"

    def __init__(self, system: DiscreteDAE) -> None:
        super().__init__(system)
        self.extensions = [_Extension(solver) for solver in self.constrained]

    def compute(self, u: Array, t: float, tau: float) -> Array:
        """Compute q."""
        return self.lift(*self.reaction.evaluate(u, t), t)

    def lift(
        self,
        rate: Array,
        radius: float,
        t: float,
        target: Callable[[ImplicitSolver], Array] | None = None,
    ) -> Array:
        """Return E (B rate − target)."""
        q = np.zeros_like(rate)
        for extension in self.extensions:
            solver, span = extension.solver, extension.solver.subsystem.span
            values = solver.constraints @ rate[span]
            if target is not None:
                values -= target(solver)
            extension.prepare(radius, t)
            q[span] = extension(values, 1e-14 * largest(self.reaction.comm, rate[span]))
        return q


class Flow(Lift):
    """q = (2/τ) E (B φ(uₙ) − G(tₙ)), after Bertoli and Vilmart. It is called with φ(uₙ)."""

    name = "flow"

    def compute(self, u: Array, t: float, tau: float) -> Array:
        """Compute q."""
        radius = self.reaction.evaluate(u, t + tau / 2)[1]
        return 2 / tau * self.lift(u, radius, t, lambda solver: solver.values(t))


class Auto(Lift):
    """`state` where that is stable and better or cheaper, and else a safeguarded `lift`."""

    # `state` is unstable from τρ = 2 on.
    _STABLE = 1.5
    _BALANCED = 0.3
    _REVIEW = 0.5

    def compute(self, u: Array, t: float, tau: float) -> Array | None:  # type: ignore[override]
        """Compute q."""
        if not self.extensions:
            self.name = "none"
            return None
        rate, radius = self.reaction.evaluate(u, t)
        stiff, entangled = tau * radius > self._STABLE, self._entangled()
        if not stiff and (entangled or self._balanced(u, rate, t, tau * radius)):
            self.name = "state"
            return rate
        self.name, q = "lift", self.lift(rate, radius, t)
        if entangled:
            return self._damped(q, tau * radius)
        return self._keeping_integrals(q, u, t, tau) if stiff else q

    def _damped(self, q: Array, stiffness: float) -> Array:
        """Shrink an entangled q, which feeds back on the next one with a gain of up to τρ."""
        return q / (1 + (stiffness / self._STABLE) ** 2)

    def _entangled(self) -> bool:
        """Tell whether many rows of B f depend on values that the constraints leave free.

        Then `lift` costs a solve in every step, and gains nothing on `state`.
        """
        return any(
            solver.constraints.sparse or any(rows.lumped for rows in solver.constraints.nodal)
            for solver in self.constrained
        )

    def _balanced(self, u: Array, rate: Array, t: float, duration: float) -> bool:
        """Tell whether the linear terms cancel most of f; `state` keeps such a balance exactly.

        The answer is reviewed by the reaction's clock, so that runs with different steps change
        their correction at about the same time, and show a clean order.
        """
        age = self.memory.get("age", self._REVIEW)
        self.memory["age"] = duration + (age if age < self._REVIEW else 0)
        if age >= self._REVIEW:
            sums = np.zeros(2)
            for solver in self.system.implicit:
                subsystem, f = solver.subsystem, rate[solver.subsystem.span].copy()
                f[solver.constraints.dofs] = 0
                sums[0] -= f @ subsystem.force(u[subsystem.span], t)
                sums[1] += f @ (subsystem.mass() @ f)
            opposed, size = total(self.reaction.comm, sums)
            self.memory["balanced"] = float(opposed > self._BALANCED * size)
        return bool(self.memory["balanced"])

    def _keeping_integrals(self, q: Array, u: Array, t: float, tau: float) -> Array:
        """Adjust q so that the stiff reaction flow, rather than its slope, keeps the integrals.

        Over a step, a node that decays at the rate k moves by about τ (f − q) / (1 + τk).
        """
        if not any(solver.constraints.dense for solver in self.constrained):
            return q
        rate, _, jacobians = self.reaction.linearise(u, t)
        diagonal = np.zeros_like(u)
        for group, jacobian in zip(self.reaction.groups, jacobians, strict=True):
            group.view(diagonal)[:] = np.einsum("iin->in", jacobian)
        for extension in self.extensions:
            constraints, span = extension.solver.constraints, extension.solver.subsystem.span
            rows = constraints.weights / (1 + tau * np.maximum(-diagonal[span], 0))
            response = total(constraints.comm, rows @ extension.columns().T)
            drift = total(constraints.comm, rows @ (rate[span] - q[span]))
            if len(drift):
                # Rows and columns have the units of their constraints.
                scale = np.abs(np.diag(response)) ** 0.5
                scale[scale == 0] = 1
                factors = np.linalg.lstsq(response / np.outer(scale, scale), drift / scale)[0]
                q[span] += factors / scale @ extension.columns()
        return q


CORRECTIONS: dict[str, type[Correction]] = {
    "auto": Auto,
    "none": Correction,
    "state": State,
    "constraint": Constraint,
    "lift": Lift,
    "flow": Flow,
}
