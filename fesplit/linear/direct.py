"""A kept factorisation of the whole saddle-point matrix."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np

from fesplit.algebra.matrix import Matrix
from fesplit.errors import InputError
from fesplit.linear.context import SolverContext
from fesplit.linear.route import Route, new_ksp, set_up
from fesplit.linear.triangular import Factors
from fesplit.runtime.parallel import Indices

# Up to this size in 2D, MUMPS spends most of a solve on other things than arithmetic.
_MODEST = 50_000


def saddle_matrix(operator: Matrix, rows: Sequence[tuple[Matrix, Indices]]) -> PETSc.Mat:
    """Nest [[A, Bᵀ], [B, 0]]; each B comes with rows whose multiplier is to be zero instead."""
    size = len(rows) + 1
    blocks: list[list[Any]] = [[None] * size for _ in range(size)]
    blocks[0][0] = operator.mat
    for k, (matrix, omitted) in enumerate(rows, start=1):
        kept = np.ones(matrix.rows)
        kept[omitted] = 0
        active = matrix.scaled(left=kept)
        blocks[k][0], blocks[0][k] = active.mat, active.transpose().mat
        blocks[k][k] = Matrix.from_diagonal(operator.comm, kept - 1).mat
    return PETSc.Mat().createNest(blocks, comm=operator.comm)


def factorize(
    operator: Matrix,
    rows: Sequence[tuple[Matrix, Indices]],
    symmetric: bool,
    dimension: int,
    context: SolverContext,
    indefinite: bool = False,
    rough: bool = False,
) -> Route:
    """Factor A, which may be `indefinite` itself, bordered by sparse rows. Collective.

    A `rough` factor serves very many solves, whose errors an outer iteration mends.
    """
    comm = operator.comm
    # With a unit diagonal and unit rows, no pivot looks small for the size of its cell.
    diagonal = operator.row_norms() if indefinite else np.abs(operator.diagonal())
    scales = [np.where(diagonal > 0, diagonal, 1.0) ** -0.5]
    operator.rescale(scales[0], scales[0])
    balanced = []
    for part, omitted in rows:
        norms = (weighted := part.scaled(right=scales[0])).row_norms()
        norms[omitted] = 1
        scales.append(1 / norms)
        balanced.append((weighted.scaled(left=scales[-1]), omitted))
    matrix = saddle_matrix(operator, balanced).convert("aij", PETSc.Mat()) if rows else operator.mat
    rough = rough and dimension == 2 and matrix.getSize()[0] <= _MODEST and not context.options
    if rough and (factors := Factors.of(Matrix(comm, matrix))):
        ksp = new_ksp(comm, matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(factors)
        return Route(ksp, "LU (SuperLU) on each rank", context, np.concatenate(scales))
    defaults = _defaults(matrix, symmetric, indefinite or bool(rows), dimension < 3, context)
    if indefinite and "mat_mumps_cntl_1" in defaults:
        defaults["mat_mumps_cntl_1"] = 1e-2
    if symmetric:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    with context.applied(defaults):
        ksp = set_up(new_ksp(comm, matrix))
    chosen = defaults | dict(context.options)
    kind, package = ksp.getPC().getType(), chosen["pc_factor_mat_solver_type"]
    names = {
        "lu": f"LU ({package})",
        "cholesky": f"LDLᵀ ({package})",
        "redundant": "a factorisation on each rank",
    }
    description = names.get(kind, f"{ksp.getType().upper()} with {kind}")
    return Route(ksp, description, context, np.concatenate(scales))


def _defaults(
    matrix: PETSc.Mat, symmetric: bool, indefinite: bool, plane: bool, context: SolverContext
) -> dict[str, Any]:
    kind, serial = "cholesky" if symmetric else "lu", matrix.comm.size == 1
    package = context.options.get("pc_factor_mat_solver_type")
    defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": kind}
    defaults["pc_factor_mat_solver_type"] = "petsc"
    defaults["ksp_rtol"] = context.tolerance
    if context.options.get("pc_type", "lu") not in ("lu", "cholesky"):
        return defaults | {"ksp_type": "gmres"}
    # A call of MUMPS costs more than the arithmetic of a small system.
    small = matrix.getSize()[0] < (50_000 if serial and symmetric else 5_000)
    if small and not indefinite and package is None and "pc_type" not in context.options:
        return defaults | ({} if serial else {"pc_type": "redundant", "redundant_pc_type": kind})
    if package is None:
        package = next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), None)
    if package is None:
        raise InputError("This PETSc has neither MUMPS nor SuperLU_DIST. Pass solver='iterative'.")
    if package != "mumps":
        return defaults | {"pc_type": "lu", "pc_factor_mat_solver_type": package}
    if plane and matrix.getSize()[0] < 100_000:
        # There, dissection takes twice as long as the factor and gains nothing.
        defaults["mat_mumps_icntl_7"] = 6
    return defaults | {
        "pc_factor_mat_solver_type": package,
        "mat_mumps_icntl_14": 100,
        "mat_mumps_cntl_1": 1e-4,
        # Null pivots absorb dependent rows of a kind that the reduction does not look for.
        "mat_mumps_icntl_24": int(indefinite),
    }
