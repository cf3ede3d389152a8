"""Krylov solvers for M + aK, with Jacobi or multigrid."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from fesplit.algebra.matrix import Matrix
from fesplit.linear.context import SolverContext
from fesplit.linear.route import Route, new_ksp, set_up


def krylov_defaults(method: str, context: SolverContext) -> dict[str, Any]:
    """Return the options of an outer solver."""
    options = {"ksp_type": method, "ksp_rtol": context.tolerance, "ksp_max_it": 2000}
    if context.recycle:
        options |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "3,8"}
    return options


def amg_defaults(prefix: str, dimension: int) -> dict[str, Any]:
    """Return the options of one algebraic multigrid cycle: hypre's if PETSc has it, else GAMG."""
    options: dict[str, Any] = {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.03,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_coarse_eq_limit": 400,
        "mg_levels_pc_type": "jacobi",
    }
    if PETSc.Sys.hasExternalPackage("hypre"):
        options = {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
        # These are the thresholds that hypre's manual gives for a Laplacian.
        options["pc_hypre_boomeramg_strong_threshold"] = 0.5 if dimension == 3 else 0.25
    return {prefix + key: value for key, value in options.items()}


def use_multigrid(
    ksp: PETSc.KSP, operator: Matrix, coarsening: Matrix | None, prefix: str, dimension: int
) -> dict[str, Any]:
    """Prepare a multigrid preconditioner, and return its options.

    AMG does badly on high degrees, so these are first coarsened to degree 1.
    """
    if coarsening is None:
        return amg_defaults(prefix, dimension)
    coarse = Matrix(operator.comm, operator.mat.ptap(coarsening.mat))
    diagonal = coarse.diagonal()
    # After the elimination, coarse functions may vanish or repeat each other.
    shift = Matrix.from_diagonal(operator.comm, np.where(diagonal == 0, 1.0, 1e-8 * diagonal))
    pc = ksp.getPC()
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, coarsening.mat)
    pc.getMGCoarseSolve().setOperators(coarse.plus(1.0, shift).mat)
    options = {
        "mg_levels_pc_type": "jacobi",
        "mg_levels_ksp_max_it": 2,
        "mg_coarse_ksp_type": "preonly",
    }
    return {prefix + key: value for key, value in options.items()} | amg_defaults(
        prefix + "mg_coarse_", dimension
    )


def krylov(
    operator: Matrix,
    symmetric: bool,
    kind: str,
    coarsening: Matrix | None,
    dimension: int,
    context: SolverContext,
) -> Route:
    """Set up CG, or GMRES for a matrix that is not symmetric; `kind` is the preconditioner."""
    ksp = new_ksp(operator.comm, operator.mat)
    defaults = krylov_defaults("cg" if symmetric else "gmres", context)
    if kind == "multigrid":
        defaults |= use_multigrid(ksp, operator, coarsening, "", dimension)
    elif kind == "jacobi":
        defaults["pc_type"] = kind
    else:
        defaults["pc_type"] = "bjacobi"
        # This order brings the species of a node together, which ILU needs for a fast exchange.
        defaults["sub_pc_factor_mat_ordering_type"] = "rcm"
    with context.applied(defaults):
        set_up(ksp)
    name = ksp.getPC().getType()
    route = Route(ksp, f"{ksp.getType().upper()} with {name}", context)
    # These cost less to set up again than their age would.
    route.follows, route.renews = True, name in ("jacobi", "bjacobi", "sor", "none")
    return route
