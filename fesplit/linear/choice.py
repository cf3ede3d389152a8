"""Choosing a solver from structure, size and stiffness; docs/solvers.md has the table."""

import numpy as np

from fesplit.core.errors import InputError
from fesplit.core.matrix import Matrix
from fesplit.core.parallel import total
from fesplit.core.system import Block
from fesplit.linear.direct import factorize
from fesplit.linear.iterative import krylov
from fesplit.linear.options import Route, SolverContext
from fesplit.linear.reduction import Reduction, pinned_rows
from fesplit.linear.stokes import StokesRoute

# By dimension: the unknowns up to which a factor is too cheap to think about, and up to which it
# pays if it serves many solves.
_SMALL = {1: np.inf, 2: 30_000, 3: 10_000}
_AFFORDABLE = {1: np.inf, 2: 600_000, 3: 40_000}
# The mean of diag(M + aK) / diag(M) up to which Jacobi beats a kept factor, and multigrid.
_JACOBI_OVER_FACTOR = 40
_JACOBI_OVER_MULTIGRID = 150
_CHEBYSHEV_OVER_MULTIGRID = 3


def choose_route(
    block: Block, reduction: Reduction, operator: Matrix, reused: bool, context: SolverContext
) -> Route:
    """Set up the solver of a reduced operator and the sparse rows. Collective."""
    comm, saddles = block.comm, reduction.saddles
    size = operator.mat.getSize()[0]
    stiffness = (
        float(total(comm, np.abs(operator.diagonal() / block.mass().diagonal()).sum())) / size
    )
    symmetric = operator.is_symmetric()
    has_krylov = not saddles or (len(saddles) == 1 and saddles[0].rows.divergence)
    route = context.route
    if route == "iterative" and not has_krylov:
        raise InputError(
            "There is no iterative solver for a Weak constraint, nor for several Divergence "
            "constraints on coupled fields. Pass solver='auto', and `petsc_options` for your own."
        )
    if (preconditioner := context.options.get("pc_type")) is not None:
        route = "direct" if saddles or preconditioner in ("lu", "cholesky") else "iterative"
    elif "pc_factor_mat_solver_type" in context.options:
        route = "direct"
    if route == "auto":
        pays = reused and size <= _AFFORDABLE[block.dimension]
        pays = pays and (bool(saddles) or stiffness > _JACOBI_OVER_FACTOR)
        route = (
            "direct" if size <= _SMALL[block.dimension] or pays or not has_krylov else "iterative"
        )
    if route == "direct":
        rows = [(saddle.matrix, pinned_rows(comm, saddle)) for saddle in saddles]
        return factorize(operator, rows, symmetric, context)
    multigrid = stiffness > (_CHEBYSHEV_OVER_MULTIGRID if saddles else _JACOBI_OVER_MULTIGRID)
    coarsening = block.coarsening() if multigrid and preconditioner is None else None
    if coarsening is not None:
        coarsening = reduction.elimination.interpolation(coarsening)
    if saddles:
        return StokesRoute(
            operator, block.mass(), block.dimension, saddles[0], coarsening, multigrid, context
        )
    return krylov(operator, symmetric, multigrid, coarsening, context)
