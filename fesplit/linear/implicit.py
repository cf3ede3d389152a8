"""All solves that a run needs from one block, around a bounded cache of solvers."""

from collections.abc import Callable
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from fesplit.core.matrix import Matrix
from fesplit.core.parallel import Array, total
from fesplit.core.system import Block
from fesplit.linear.oblique import Oblique
from fesplit.linear.options import SolverContext
from fesplit.linear.reduction import Reduction
from fesplit.linear.saddle import SaddleSolver

type RightInverse = str | Callable[[Array], Array]
"""The name of D⁻, or the function w ↦ D⁻D w."""

# The one-sided difference of order 4, on the points t, t − δ, ..., t − 4δ.
_DIFFERENCE = np.array([25, -48, 36, -16, 3]) / 12


class ImplicitSolver:
    """Solves with M + aK under the constraints of a block. All methods are collective."""

    def __init__(self, block: Block, right_inverse: RightInverse, context: SolverContext) -> None:
        self.block = block
        self.constraints = constraints = block.constraints
        self._context = context
        self._reduction = Reduction(constraints, block.describe)
        self._solvers: dict[float, SaddleSolver] = {}
        self._stiffness: Matrix | None = None
        self._stiffness_varies = False
        self._right_inverse = right_inverse
        boundary = [item.name for item in constraints.nodal if item.boundary]
        self._interior = [name for name in constraints.spans if name not in boundary]
        self._oblique: Oblique | None = None
        if right_inverse != "orthogonal" and self._interior:
            complement = right_inverse
            if isinstance(complement, str):
                harmonic, zero = self._harmonic, np.zeros(constraints.unknowns)
                complement = lambda w: harmonic.solve(zero.copy(), constraints @ w)[0]  # noqa: E731
            self._oblique = Oblique(block, complement, context)

    @cached_property
    def _harmonic(self) -> SaddleSolver:
        return SaddleSolver(
            self.block, self._reduction, self.block.laplacian(), True, self._context
        )

    def _solver(self, a: float, t: float, purpose: str, reused: bool = True) -> SaddleSolver:
        stiffness = self.block.stiffness(t) if a else None
        if stiffness is None:
            a = 0.0
        elif stiffness is not self._stiffness:
            self._stiffness_varies = self._stiffness is not None
            self._stiffness = stiffness
            self._solvers = {key: item for key, item in self._solvers.items() if key == 0}
        if a not in self._solvers:
            while len(self._solvers) >= self._context.capacity:
                del self._solvers[next(iter(self._solvers))]
            PETSc.garbage_cleanup(self.block.comm)
            operator = self.block.mass().plus(a, stiffness)
            reused = reused and not self._stiffness_varies
            self._solvers[a] = SaddleSolver(
                self.block, self._reduction, operator, reused, self._context
            )
        # Dictionaries keep their order, so the first entry is the one unused for longest.
        solver = self._solvers[a] = self._solvers.pop(a)
        self._context.chosen[f"{self.block.name}: {purpose}"] = solver.description
        return solver

    def values(self, t: float) -> Array:
        """Return G(t), after checking that the constraints agree with each other."""
        return self._reduction.reconcile(self.block.values(t), t)

    def _solve(self, solver: SaddleSolver, a: float, t: float, load: Array, values: Array) -> Array:
        if self._oblique is not None:
            mass, stiffness = self.block.mass(), self.block.stiffness(t) if a else None

            def operator(v: Array) -> Array:
                return mass @ v if stiffness is None else mass @ v + a * (stiffness @ v)

            load -= mass @ self._oblique.force(solver, operator, load, values)
        return solver.solve(load, values)[0]

    def stage(self, a: float, t: float, w: Array, source: Array | None, values: Array) -> Array:
        """Solve (M + aK(t)) v + Bᵀλ = M w + a · source, B v = values."""
        load = self.block.mass() @ w
        if source is not None:
            load += a * source
        return self._solve(self._solver(a, t, "steps"), a, t, load, values)

    def project(self, w: Array, values: Array, a: float = 0.0, t: float = 0.0) -> Array:
        """Return D⁻ values + P₀ w. With a > 0, M + aK takes the place of M, to reuse its solver."""
        solver = (
            self._solver(a, t, "steps") if a else self._solver(0.0, t, "projection", reused=False)
        )
        return w + self._solve(solver, a, t, np.zeros(len(w)), values - self.constraints @ w)

    def lift(self, values: Array, a: float, t: float, *, reused: bool) -> Array:
        """Return the extension of constraint values that is smallest in the norm of M + aK."""
        solver = self._solver(a, t, "correction", reused)
        return solver.solve(np.zeros(self.constraints.unknowns), values)[0]

    def extend_smoothly(self, values: Array) -> Array:
        """Return the user's extension of constraint values, or else the harmonic one."""
        zero = np.zeros(self.constraints.unknowns)
        if callable(self._right_inverse):
            return self.project(zero, values)
        return self._harmonic.solve(zero, values)[0]

    def diffusion_time(self, t: float) -> float:
        """Estimate how long K takes to act across the whole domain; zero if it never does."""
        stiffness, ramp = self.block.stiffness(t), self.block.ramp()
        if stiffness is None:
            return 0.0
        sums = total(
            self.block.comm, [ramp @ (self.block.mass() @ ramp), ramp @ (stiffness @ ramp)]
        )
        return float(abs(sums[0] / sums[1])) if sums[1] else 0.0

    def multipliers(self, u: Array, rate: Array, t: float, spacing: float) -> Array:
        """Solve M u' + Bᵀλ = M f + F − K u, B u' = G′(t) for λ.

        G′ is a difference over the times t − k · spacing, for k = 0, ..., 4.
        """
        block, mass = self.block, self.block.mass()
        samples = np.array([self.values(t - k * spacing) for k in range(len(_DIFFERENCE))])
        slope = _DIFFERENCE @ (samples - samples[0]) / spacing
        load = mass @ rate
        if (source := block.source(t)) is not None:
            load += source
        if (stiffness := block.stiffness(t)) is not None:
            load -= stiffness @ u
        solver = self._solver(0.0, t, "projection", reused=False)
        force = None
        if self._oblique is not None:
            force = self._oblique.force(solver, mass.__matmul__, load, slope)
            load -= mass @ force
        acceleration, multipliers = solver.solve(load.copy(), slope)
        multipliers = solver.complete(load - mass @ acceleration, multipliers)
        if force is not None:
            shares = self.constraints @ force
            for name in self._interior:
                multipliers[self.constraints.spans[name]] = shares[self.constraints.spans[name]]
        return multipliers
