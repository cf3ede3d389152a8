"""All solves that a run needs from one subsystem, around a bounded cache of solvers."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fesplit.linear.context import SolverContext
from fesplit.linear.elimination import Elimination
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.oblique import Oblique
from fesplit.linear.reduction import Reduction
from fesplit.linear.relations import Relations
from fesplit.linear.saddle import SaddleSolver
from fesplit.operators.constraints import ConstraintMatrix
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, total

type RightInverse = str | Callable[[Array], Array]
"""The name of D⁻, or the function w ↦ D⁻D w."""

# The one-sided difference of order 4, on the points t, t − δ, ..., t − 4δ.
_DIFFERENCE = np.array([25, -48, 36, -16, 3]) / 12


class ImplicitSolver:
    """Solves with M + aK under the constraints of a subsystem. All methods are collective.

    Attributes:
        reduction: The independent constraints.
        relations: The trial basis of the relations, if there are any.
        oblique: What a right-inverse other than the orthogonal one adds to a solve.
    """

    def __init__(
        self, subsystem: Subsystem, right_inverse: RightInverse, context: SolverContext
    ) -> None:
        self.subsystem = subsystem
        self.constraints = constraints = subsystem.constraints
        self._context = context
        self.reduction = Reduction(constraints, subsystem)
        self._of_states = self.reduction.elimination
        self.relations: Relations | None = None
        if constraints.relations:
            self.relations = Relations(subsystem, self.reduction.elimination)
            plain = [item for item in constraints.nodal if not item.relation]
            self._of_states = Elimination(
                ConstraintMatrix(subsystem.comm, constraints.unknowns, plain)
            )
        self._solvers: dict[float, SaddleSolver] = {}
        self._right_inverse = right_inverse
        boundary = [item.name for item in constraints.nodal if item.boundary]
        self._interior = [name for name in constraints.spans if name not in boundary]
        self.oblique: Oblique | None = None
        if right_inverse != "orthogonal" and self._interior:
            complement = right_inverse
            if isinstance(complement, str):
                harmonic, zero = self._harmonic, np.zeros(constraints.unknowns)
                complement = lambda w: harmonic.solve(zero, constraints @ w)[0]  # noqa: E731
            self.oblique = Oblique(subsystem, complement, context)

    @cached_property
    def _harmonic(self) -> SaddleSolver:
        solver = SaddleSolver(self.subsystem, self.reduction, self._context)
        solver.use(IterationMatrix(self.subsystem.spaces.laplacian()))
        return solver

    def _solver(self, a: float, t: float, purpose: str, w: Array | None = None) -> SaddleSolver:
        """Return the solver of M + aK(t); a state w shows the sizes of the fields."""
        subsystem = self.subsystem
        stiffness = subsystem.stiffness(t) if a and not subsystem.algebraic else None
        a = 0.0 if stiffness is None else a
        if (solver := self._solvers.pop(a, None)) is None:
            # Dictionaries keep their order, so the first entry is the one unused for longest.
            while len(self._solvers) >= self._context.capacity:
                del self._solvers[next(iter(self._solvers))]
            solver = SaddleSolver(subsystem, self.reduction, self._context, recycle=True)
        sizes = (
            subsystem.fields.sizes(w) if w is not None and len(subsystem.fields.names) > 1 else None
        )
        solver.use(IterationMatrix(subsystem.metric(), stiffness, a), sizes)
        self._solvers[a] = solver
        self._context.work.chosen[f"{subsystem.name}: {purpose}"] = solver.description
        self._context.work.solves += 1
        return solver

    def forget(self) -> None:
        """Let go of the kept solvers."""
        self._solvers.clear()

    def values(self, t: float) -> Array:
        """Return G(t), after checking that the constraints agree."""
        return self.reduction.reconcile(self.subsystem.values(t), t)

    def apply(
        self, solver: SaddleSolver, solve: Callable[[Array], tuple[Array, Array]], load: Array
    ) -> tuple[Array, Array]:
        """Turn the ordinary `solve` into that with the right-inverse.

        Returns u, and the raw multipliers for `complete`.
        """
        if self.oblique is None:
            return solve(load)
        self._context.work.solves += 1
        force = self.oblique.force(solver, load, solve(load)[0])
        u, multipliers = solve(load - self.subsystem.mass() @ force)
        return u, np.concatenate([multipliers, force])

    def centred(self, raw: Array) -> Array:
        """Return λ without what no equation determines: floating parts get the mean zero."""
        constraints = self.constraints
        multipliers = raw[: constraints.size].copy()
        for saddle in self.reduction.saddles:
            part = multipliers[constraints.spans[saddle.rows.name]]
            part[saddle.empty] = 0
            for constant in saddle.floating:
                weights = saddle.rows.mass @ constant
                sums = total(constraints.comm, [weights @ part, weights @ constant])
                part -= sums[0] / sums[1] * constant
        return multipliers

    def complete(self, residual: Callable[[], Array], raw: Array, plain: bool = False) -> Array:
        """Return λ in full: `centred`, and with the nodal parts from b − A u."""
        constraints, oblique = self.constraints, self.oblique is not None and not plain
        multipliers, force = self.centred(raw), raw[constraints.size :]
        if constraints.nodal:
            rest = residual() - constraints.transposed(multipliers)
            if oblique:
                rest -= self.subsystem.mass() @ force
            particular = self.reduction.elimination.particular
            multipliers[constraints.nodal_span] = particular.transposed(rest)
        if oblique:
            fractions = constraints @ force
            for name in self._interior:
                multipliers[constraints.spans[name]] = fractions[constraints.spans[name]]
        return multipliers

    def _solve(self, solver: SaddleSolver, load: Array, values: Array) -> tuple[Array, Array]:
        return self.apply(solver, lambda b: solver.solve(b, values), load)

    def stage(self, a: float, t: float, w: Array, source: Array | None, values: Array) -> Array:
        """Solve (M + aK(t)) v + Bᵀλ = M w + a · source, B v = values."""
        load, solver = self.subsystem.mass() @ w, self._solver(a, t, "steps", w)
        conservation = self.reduction.conservation(solver.matrix)
        sums = conservation.sums(load) + a * conservation.fed(source)
        if source is not None:
            load += a * source
        v = self._solve(solver, load, values)[0]
        if self.oblique is None:
            conservation.meet(
                solver.matrix,
                v,
                sums,
                abs(v),
                self._context.tolerance,
            )
        return v

    def prescribe(self, w: Array, values: Array) -> Array:
        """Return w with the values that the nodal rows give it; it may be overwritten."""
        if not self.constraints.nodal:
            return w
        return self._of_states.expand(w, values[: self._of_states.particular.columns])

    def project(self, w: Array, values: Array, a: float = 0.0, t: float = 0.0) -> Array:
        """Return D⁻ values + P₀ w. With a > 0, M + aK takes the place of M, to reuse its solver."""
        solver = self._solver(a, t, "steps" if a else "projection", w)
        return w + self._solve(solver, np.zeros(len(w)), values - self.constraints @ w)[0]

    def multipliers_of(self, force: Array, a: float, t: float) -> Array:
        """Return the λ with Bᵀλ = force, through the solver of M + aK."""
        zero = np.zeros(self.constraints.size)
        multipliers = self._solver(a, t, "projection").solve(force, zero)[1]
        return self.complete(lambda: force, multipliers, plain=True)

    def lift(self, values: Array, a: float, t: float) -> Array:
        """Return the extension of constraint values that is smallest in the norm of M + aK."""
        solver = self._solver(a, t, "correction")
        return solver.solve(np.zeros(self.constraints.unknowns), values)[0]

    def extend_smoothly(self, values: Array) -> Array:
        """Return the user's extension of constraint values, or else the harmonic one."""
        zero = np.zeros(self.constraints.unknowns)
        if callable(self._right_inverse):
            return self.project(zero, values)
        self._context.work.solves += 1
        return self._harmonic.solve(zero, values)[0]

    def diffusion_time(self, t: float) -> float:
        """Estimate how long K takes to act across the whole domain; zero if it never does."""
        stiffness, ramp = self.subsystem.stiffness(t), self.subsystem.spaces.ramp()
        if stiffness is None:
            return 0.0
        sums = total(
            self.subsystem.comm, [ramp @ (self.subsystem.mass() @ ramp), ramp @ (stiffness @ ramp)]
        )
        return float(abs(sums[0] / sums[1])) if sums[1] else 0.0

    def multipliers(self, u: Array, rate: Array, t: float, spacing: float) -> Array:
        """Solve M u' + Bᵀλ = M f + F − K u − N, B u' = G′(t) for λ.

        G′ is a difference over the times t − k · spacing, for k = 0, ..., 4.
        """
        subsystem, mass = self.subsystem, self.subsystem.mass()
        samples = np.array([self.values(t - k * spacing) for k in range(len(_DIFFERENCE))])
        slope = _DIFFERENCE @ (samples - samples[0]) / spacing
        load = mass @ rate + subsystem.force(u, t)
        acceleration, raw = self._solve(self._solver(0.0, t, "projection", u), load, slope)
        return self.complete(lambda: load - mass @ acceleration, raw)
