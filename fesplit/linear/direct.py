"""A kept factorisation of the whole saddle-point matrix."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np

from fesplit.core.errors import InputError
from fesplit.core.matrix import Matrix
from fesplit.core.parallel import Indices
from fesplit.linear.options import Route, SolverContext, new_ksp, set_up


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
    context: SolverContext,
) -> Route:
    """Factor A, bordered by sparse rows. Collective."""
    comm = operator.comm
    matrix = saddle_matrix(operator, rows).convert("aij", PETSc.Mat()) if rows else operator.mat
    defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    package = context.options.get("pc_factor_mat_solver_type")
    if (
        package is None
        and comm.size == 1
        and symmetric
        and not rows
        and matrix.getSize()[0] < 50_000
    ):
        # A call of MUMPS costs more than the arithmetic of a small system.
        package = "petsc"
    if package is None:
        package = next(
            (name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)), None
        )
    if package is None:
        raise InputError("This PETSc has neither MUMPS nor SuperLU_DIST. Pass solver='iterative'.")
    defaults["pc_factor_mat_solver_type"] = package
    if package == "mumps":
        # Null pivots absorb dependent rows of a kind that the reduction does not look for.
        defaults |= {
            "mat_mumps_icntl_14": 100,
            "mat_mumps_cntl_1": 1e-4,
            "mat_mumps_icntl_24": int(bool(rows)),
        }
        if symmetric:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            defaults["pc_type"] = "cholesky"
    with context.applied(defaults):
        ksp = set_up(new_ksp(comm, matrix))
    kind = ksp.getPC().getType()
    method = {"lu": f"LU ({package})", "cholesky": f"LDLᵀ ({package})"}.get(
        kind, f"{ksp.getType()} with {kind}"
    )
    return Route(ksp, matrix.createVecs(), method, context)
