"""A block-preconditioned Krylov solver for divergence constraints."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

from fesplit.algebra.matrix import Lent, Matrix, call
from fesplit.linear.context import SolverContext
from fesplit.linear.direct import saddle_matrix
from fesplit.linear.iterative import amg_defaults, krylov_defaults, use_multigrid
from fesplit.linear.reduction import Saddle
from fesplit.linear.repeated import compressed, repeats
from fesplit.linear.route import Route, new_ksp, set_up
from fesplit.linear.schur import poisson_matrix, viscous_matrix, without_constants
from fesplit.runtime.parallel import Array, total
from fesplit.system.block import Block

# The mean of diag(A) / diag(M) up to which a polynomial beats multigrid.
_CHEBYSHEV_OVER_MULTIGRID = 12
# The factor by which that may change before the velocity's preconditioner is built anew.
_DRIFT = 1.8


class _Inverse:
    """A fixed approximation of a matrix's inverse."""

    def __init__(self, ksp: PETSc.KSP, defaults: dict[str, Any], context: SolverContext) -> None:
        with context.applied(defaults):
            self._ksp = set_up(ksp)
        self._vectors = ksp.getOperators()[0].createVecs()

    def __call__(self, rhs: Array, solution: Array) -> Array:
        return call(self._ksp.solve, self._vectors, rhs, solution)


def _chebyshev(prefix: str, degree: int, lowest: float = 0.15) -> dict[str, Any]:
    options = {
        "ksp_type": "chebyshev",
        "ksp_max_it": degree,
        "ksp_norm_type": "none",
        "ksp_chebyshev_esteig": f"0,{lowest},0,1.1",
        "pc_type": "jacobi",
    }
    return {prefix + key: value for key, value in options.items()}


class _SchurInverse:
    """Cahouet and Chabard's S⁻¹.

    Attributes:
        growth: The factor by which aν has changed since then.
    """

    def __init__(
        self,
        diagonal: Array,
        mass: Matrix,
        divergence: Matrix,
        saddle: Saddle,
        dimension: int,
        context: SolverContext,
    ) -> None:
        self._comm = comm = mass.comm
        self.gradient, self.growth = divergence.transpose(), 1.0
        self._floating, poisson = saddle.floating, poisson_matrix(divergence, mass)
        shift = 1e-10 * poisson.diagonal()
        shift[saddle.empty] = 1
        ksp = new_ksp(comm, poisson.plus(1.0, Matrix.from_diagonal(comm, shift)).mat, "pressure_")
        defaults = {"pressure_ksp_type": "preonly"} | amg_defaults("pressure_", dimension)
        self._poisson = _Inverse(ksp, defaults, context)

        masses = mass.diagonal()
        viscous = viscous_matrix(saddle, divergence, np.maximum(diagonal - masses, 1e-12 * masses))
        ksp = new_ksp(comm, viscous.mat, "viscous_")
        self._viscous = _Inverse(ksp, _chebyshev("viscous_", 3), context)
        self._work = np.empty(divergence.rows)

    def without_constants(self, pressure: Array) -> Array:
        """Return a pressure, or a divergence, without its floating parts."""
        return without_constants(self._comm, self._floating, pressure)

    def __call__(self, defect: Array, result: Array) -> Array:
        defect = self.without_constants(np.array(defect))
        pressure = self._poisson(defect, result)
        pressure += self.growth * self._viscous(defect, self._work)
        return self.without_constants(pressure)


class _Triangular:
    """The inverse of [[A, Bᵀ], [0, −S]]."""

    velocity: _Inverse

    def __init__(self, schur: _SchurInverse) -> None:
        self.schur = schur

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute y from the residual x; PETSc calls this."""
        residual, result, split = x.array_r, y.array_w, self.schur.gradient.rows
        pressure = self.schur(residual[split:], result[split:])
        load = self.schur.gradient @ pressure
        load += residual[:split]
        self.velocity(load, result[:split])
        np.negative(pressure, out=result[split:])


class StokesRoute(Route):
    """FGMRES on the saddle-point system, with the rows of B scaled to the size of those of A.

    Args:
        block: The system.
        operator: A.
        mass: M, in the units of A.
        saddle: B.
        coarsening: Gives the interpolation from degree 1, if there is one.
        context: The solvers' settings.
    """

    singular = follows = adapts = True

    def __init__(
        self,
        block: Block,
        operator: Matrix,
        mass: Matrix,
        saddle: Saddle,
        coarsening: Callable[[], Matrix | None],
        context: SolverContext,
    ) -> None:
        comm, rows, diagonal = operator.comm, saddle.matrix, operator.diagonal()
        self._block, self._coarsening, self._context = block, coarsening, context
        sums = total(comm, [diagonal.sum(), operator.rows, rows.row_norms().sum(), rows.rows])
        scale = 4 * float(sums[0] / sums[1] / (sums[2] / sums[3]))
        divergence = rows.scaled(left=np.full(rows.rows, scale))
        self._preconditioner = _Triangular(
            _SchurInverse(diagonal, mass, divergence, saddle, block.dimension, context)
        )
        self._weights = 1 / (mass.diagonal() * sums[1])
        self._copies = (
            block.dimension if not block.nonlinear and repeats(operator, block.dimension) else 1
        )
        self._first = self._stiffness = self._measure(operator)
        self._product = compressed(operator, self._copies)
        self._precondition(operator)
        self._nest = saddle_matrix(self._product, [(divergence, saddle.empty)])
        ksp = new_ksp(comm, self._nest)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Lent(self._preconditioner))
        with context.applied(krylov_defaults("fgmres", context) | {"ksp_gmres_restart": 60}):
            set_up(ksp)
        description = f"{ksp.getType().upper()} with Cahouet–Chabard and {self._method}"
        super().__init__(
            ksp,
            description,
            context,
            np.concatenate([np.ones(operator.rows), np.full(rows.rows, scale)]),
        )
        self._split = operator.rows

    @property
    def _method(self) -> str:
        return "Chebyshev" if self._stiffness <= _CHEBYSHEV_OVER_MULTIGRID else "multigrid"

    def _measure(self, operator: Matrix) -> float:
        return float(total(operator.comm, np.abs(operator.diagonal()) @ self._weights))

    def _precondition(self, operator: Matrix) -> None:
        """Approximate the inverse of A; under convection, without what couples its components."""
        block, product = self._block, self._product
        if block.nonlinear:
            product = operator = operator.diagonal_blocks(list(block.species.values()))
        elif self._copies == 1:
            product = operator = operator.plus(0, None)
        # The product lives on here, since the next matrix overwrites the present one.
        self._kept = product
        if self._method == "Chebyshev":
            degree = 3 + int(self._stiffness / 4)
            ksp, defaults = (
                new_ksp(block.comm, product.mat, "velocity_"),
                _chebyshev("velocity_", degree, 1.35 / degree**2),
            )
        else:
            coarsening = self._coarsening()
            ksp = new_ksp(
                block.comm, (product if coarsening else operator.plus(0, None)).mat, "velocity_"
            )
            defaults = {"velocity_ksp_type": "preonly"}
            defaults |= use_multigrid(ksp, operator, coarsening, "velocity_", block.dimension)
        self._preconditioner.velocity = _Inverse(ksp, defaults, self._context)

    def replace(self, operator: Matrix) -> None:
        """Go on with another A."""
        if self._copies > 1 and not repeats(operator, self._copies):
            self._copies = 1
        self._product, stiffness = compressed(operator, self._copies), self._measure(operator)
        blocks = [[self._nest.getNestSubMatrix(i, j) for j in (0, 1)] for i in (0, 1)]
        blocks[0][0] = self._product.mat
        self._nest = PETSc.Mat().createNest(blocks, comm=operator.comm)
        self._ksp.setOperators(self._nest)
        if self._first > 1 + 1e-6:
            self._preconditioner.schur.growth = max(stiffness - 1, 0) / (self._first - 1)
        if max(stiffness / self._stiffness, self._stiffness / stiffness) > _DRIFT:
            PETSc.garbage_cleanup(operator.comm)
            self._stiffness = stiffness
            self._precondition(operator)
            self.description = f"{self.description.rpartition(' ')[0]} {self._method}"

    def solve(self, rhs: Array, tolerance: float | None, guess: Array | None = None) -> Array:
        """Return the solution, after removing what rounding has left of the flux's imbalance."""
        rhs[self._split :] = self._preconditioner.schur.without_constants(rhs[self._split :])
        return super().solve(rhs, tolerance, guess)
