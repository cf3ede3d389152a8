"""Choosing a solver from structure, size and stiffness; docs/solvers.md has the table."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from fesplit.algebra.matrix import Matrix
from fesplit.algebra.nodal import NodalMatrix
from fesplit.errors import InputError
from fesplit.linear.context import SolverContext
from fesplit.linear.direct import factorize
from fesplit.linear.elimination import Elimination
from fesplit.linear.iterative import krylov
from fesplit.linear.packed.route import STIFFEST, PackedRoute
from fesplit.linear.pencil import StepMatrix
from fesplit.linear.reduction import Saddle, pinned_rows
from fesplit.linear.route import Route
from fesplit.linear.stokes import StokesRoute
from fesplit.runtime.parallel import Array, total
from fesplit.system.block import Block

# By dimension: the unknowns up to which a factor is too cheap to think about, and up to which it
# pays if it serves many solves.
_SMALL = {1: np.inf, 2: 30_000, 3: 10_000}
_AFFORDABLE = {1: np.inf, 2: 600_000, 3: 40_000}
# The mean of diag(M + aK) / diag(M) up to which Jacobi beats a kept factor, and multigrid.
_JACOBI_OVER_FACTOR = 40
_JACOBI_OVER_MULTIGRID = 150


@dataclass(frozen=True, eq=False)
class Reduced:
    """A system after the elimination and the scaling.

    Attributes:
        operator: A.
        factors: What the diagonal of A was multiplied by.
        saddles: The sparse rows.
        nodal: S, if A is M S + aK.
    """

    operator: Matrix
    factors: Array
    saddles: list[Saddle]
    nodal: NodalMatrix | None


def _factor_pays(block: Block, size: int, stiffness: float, reused: bool) -> bool:
    if size <= _SMALL[block.dimension]:
        return True
    # Multigrid for point values does not suit H(curl) and H(div).
    if not block.nodal and stiffness > _JACOBI_OVER_MULTIGRID:
        return True
    affordable = reused and size <= _AFFORDABLE[block.dimension]
    return affordable and (bool(block.constraints.sparse) or stiffness > _JACOBI_OVER_FACTOR)


def packable(block: Block, matrix: StepMatrix, reused: bool, context: SolverContext) -> bool:
    """Tell whether a step's matrix is one for `packed_route`. Collective."""
    constraints, nodal = block.constraints, matrix.nodal
    if context.options or context.route == "direct" or matrix.stiffness is None:
        return False
    if block.algebraic or block.nonlinear or not block.nodal:
        return False
    if [rows.divergence for rows in constraints.sparse] not in ([], [True]):
        return False
    if nodal and (nodal.bands or constraints.tied or constraints.slants):
        return False
    size, masses = matrix.mass.mat.getSize()[0], matrix.mass.diagonal()
    if nodal:
        masses *= np.maximum(np.abs(nodal.diagonal), 1)
    stiffness = float(total(block.comm, np.abs(matrix.diagonal() / masses).sum())) / size
    if context.route == "auto" and _factor_pays(block, size, stiffness, reused):
        return False
    return stiffness < STIFFEST and matrix.stiffness.is_symmetric()


def packed_route(
    block: Block,
    elimination: Elimination,
    matrix: StepMatrix,
    sides: tuple[Array, Array],
    saddles: list[Saddle],
    context: SolverContext,
) -> PackedRoute:
    """Set up the solver that keeps M and K apart; `sides` scale them. Collective."""
    assert matrix.stiffness is not None

    def coarsening() -> Matrix | None:
        found = block.coarsening()
        return found and elimination.interpolation(found)

    # With the first a taken into K, both have entries that single precision can hold.
    left, right = sides
    mass = elimination.operator(matrix.mass.plus(0, None), left, right)
    stiffness = elimination.operator(matrix.stiffness.plus(0, None), matrix.a * left, right)
    reduced = StepMatrix(mass, stiffness, matrix.a, matrix.nodal)
    return PackedRoute(block, reduced, next(iter(saddles), None), coarsening, context.work)


def choose_route(
    block: Block,
    elimination: Elimination,
    reduced: Reduced,
    reused: bool,
    general: bool,
    context: SolverContext,
) -> Route:
    """Set up a solver; `SaddleSolver` explains the arguments. Collective."""
    comm, operator, saddles = block.comm, reduced.operator, reduced.saddles
    if block.algebraic:
        if context.route == "iterative":
            raise InputError(
                f"There is no iterative solver for algebraic fields, as among {block.name}. Pass "
                "solver='auto', and `petsc_options` for your own."
            )
        rows = [(saddle.matrix, pinned_rows(comm, saddle)) for saddle in saddles]
        return factorize(
            operator, rows, operator.is_symmetric(), block.dimension, context, indefinite=True
        )
    size, masses = operator.mat.getSize()[0], block.mass().diagonal() * reduced.factors
    if reduced.nodal is not None:
        masses *= np.maximum(np.abs(reduced.nodal.diagonal), 1)
    stiffness = float(total(comm, np.abs(operator.diagonal() / masses).sum())) / size
    symmetric = operator.is_symmetric()
    has_krylov = not saddles or (len(saddles) == 1 and saddles[0].rows.divergence)
    route = context.route
    if route == "iterative" and not has_krylov:
        raise InputError(
            "There is no iterative solver for a Weak constraint, the Divergence of an H(div) "
            "field, or several on coupled fields. Pass solver='auto', or `petsc_options`."
        )
    if (preconditioner := context.options.get("pc_type")) is not None:
        route = "direct" if saddles or preconditioner in ("lu", "cholesky") else "iterative"
    elif "pc_factor_mat_solver_type" in context.options:
        route = "direct"
    if route == "auto":
        iterates = has_krylov and not _factor_pays(block, size, stiffness, reused)
        route = "iterative" if iterates else "direct"
    if route == "direct":
        rows = [(saddle.matrix, pinned_rows(comm, saddle)) for saddle in saddles]
        rough = bool(general and block.nonlinear and saddles)
        return factorize(operator, rows, symmetric, block.dimension, context, rough=rough)

    @cache
    def coarsening() -> Matrix | None:
        matrix = block.coarsening() if preconditioner is None else None
        return None if matrix is None else elimination.interpolation(matrix)

    if saddles:
        mass = block.mass().scaled(left=reduced.factors)
        return StokesRoute(block, operator, mass, saddles[0], coarsening, context)
    # Aggregation takes a fast exchange between species for diffusion, and fails on it.
    mixed = (reduced.nodal and reduced.nodal.bands) or (block.nonlinear and len(block.species) > 1)
    symmetric = symmetric and not general
    if stiffness > _JACOBI_OVER_MULTIGRID and block.nodal and not mixed:
        return krylov(operator, symmetric, "multigrid", coarsening(), block.dimension, context)
    return krylov(
        operator, symmetric, "jacobi" if symmetric else "ilu", None, block.dimension, context
    )
