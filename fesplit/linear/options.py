"""The PETSc options that suit a linear system. The user's own options edit these defaults."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any

from petsc4py import PETSc

from fesplit.errors import InputError

type Options = dict[str, Any]

# By dimension: the size below which PETSc's own factor is faster than that of MUMPS, on one rank.
# Up to the last one, it pays that each rank factors the matrix for itself.
_OWN_FACTOR = {1: math.inf, 2: 50_000, 3: 5_000}
# Smoothed aggregation, which leaves out weak connections.
_AGGREGATION: Options = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.03,
    "pc_gamg_threshold_scale": 0.5,  # On each level, as in Vaněk, Mandel and Brezina (1996).
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 400,
}


class Method(IntEnum):
    """The kinds of preconditioner, from the cheapest to the strongest."""

    RELAXATION = 0
    MULTIGRID = 1
    FACTORISATION = 2


@cache
def packages() -> frozenset[str]:
    """Return those external solvers that this PETSc has."""
    return frozenset(filter(PETSc.Sys.hasExternalPackage, ("hypre", "mumps", "superlu_dist")))


@dataclass(frozen=True)
class Traits:
    """All that decides the options.

    Attributes:
        method: The kind of preconditioner, or None for the user's own `pc_type`.
        size: The number of unknowns.
        dimension: The dimension of the mesh.
        ranks: The number of ranks.
        packages: The external solvers that may be used.
        symmetric: Whether the matrix is symmetric.
        indefinite: Whether its diagonal may be small or zero, so that a factor needs pivots.
        split: Whether it has two blocks, of which the second is a multiplier or acts like one.
        high_degree: Whether multigrid can first coarsen the elements to degree 1.
        coupled: Whether several fields on the same nodes depend on each other.
        edges: Whether the field lies in H(curl).
        flexible: Whether the user has put a Krylov method inside the preconditioner.
        recycle: Whether the same matrix serves a sequence of similar right sides.
        direct_solver: The package that the user has named for factorisations, if any.
    """

    method: Method | None
    size: int
    dimension: int
    ranks: int
    packages: frozenset[str]
    symmetric: bool = False
    indefinite: bool = False
    split: bool = False
    high_degree: bool = False
    coupled: bool = False
    edges: bool = False
    flexible: bool = False
    recycle: bool = False
    direct_solver: str | None = None

    @property
    def field_split(self) -> bool:
        """Whether PCFIELDSPLIT solves the system, with our choice of its parts."""
        return self.split and self.method in (Method.RELAXATION, Method.MULTIGRID)


def petsc_defaults(traits: Traits) -> Options:
    """Return the options of a factorisation, a Krylov method or a field split."""
    # Preconditioning from the left makes the residual an estimate of the error.
    options: Options = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 2000}
    options["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
    if traits.method is Method.FACTORISATION:
        return options | _factorisation(traits)
    if traits.recycle:
        options |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "3,8"}
    if traits.symmetric and not (traits.indefinite or traits.split or traits.edges):
        options["ksp_type"] = "cg"
    if traits.method is None:
        return options
    if not traits.split:
        return options | _preconditioner(traits)
    if traits.flexible:
        options["ksp_type"] = "fgmres"
    velocity = {"ksp_type": "preonly"} | _preconditioner(traits)
    if traits.method is Method.RELAXATION:
        velocity = _chebyshev(4, 0.08)
    return (
        options
        | {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "lower",
        }
        | _prefixed("velocity_", velocity)
        | _prefixed("pressure_", {"ksp_type": "preonly"} | _amg(traits))
        | _prefixed(
            "viscous_",
            {"ksp_type": "preonly"} | _amg(traits) if traits.indefinite else _chebyshev(3, 0.15),
        )
    )


def _factorisation(traits: Traits) -> Options:
    kind, serial = "cholesky" if traits.symmetric else "lu", traits.ranks == 1
    pivots = traits.indefinite or traits.split
    named = traits.direct_solver
    if named not in (None, "mumps", "superlu_dist"):
        return {"pc_type": "lu"}
    if not (pivots or named) and traits.size < _OWN_FACTOR[traits.dimension if serial else 3]:
        return {"pc_type": kind} if serial else {"pc_type": "redundant", "redundant_pc_type": kind}
    if "mumps" in traits.packages:
        return {
            "pc_type": kind,
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 100,  # Room for delayed pivots, in per cent.
            "mat_mumps_cntl_1": 1e-2 if traits.indefinite else 1e-4,  # The pivot threshold.
            "mat_mumps_icntl_8": 8,  # Equilibrate, so that no pivot looks small for its cell.
            "mat_mumps_icntl_24": int(pivots),  # Null pivots absorb further dependent constraints.
        }
    if "superlu_dist" in traits.packages:
        # It pivots statically, so it has to replace zero pivots, and to make up for that.
        return {
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "superlu_dist",
            "mat_superlu_dist_replacetinypivot": True,
            "mat_superlu_dist_iterrefine": True,
        }
    if pivots:
        raise InputError(
            "This problem needs a direct solver with pivots, and this PETSc has neither MUMPS nor "
            "SuperLU_DIST. Pass solver='iterative', or install a PETSc with MUMPS."
        )
    return {"pc_type": kind} if serial else {"pc_type": "redundant", "redundant_pc_type": kind}


def _preconditioner(traits: Traits) -> Options:
    """Return the preconditioner of a matrix without constraints."""
    if traits.method is Method.RELAXATION:
        # This order brings the species of a node together, which ILU needs where they are coupled.
        ilu = {"pc_type": "bjacobi", "sub_pc_factor_mat_ordering_type": "rcm"}
        return {"pc_type": "jacobi"} if traits.symmetric else ilu
    if traits.edges:
        return {"pc_type": "hypre", "pc_hypre_type": "ams", "pc_hypre_ams_cycle_type": 1}
    if traits.coupled:
        # The finest level only reorders the unknowns, for block ILU on the others.
        smoother = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "asm"}
        coarse = {"pc_type": "redundant", "redundant_pc_factor_shift_type": "nonzero"}
        others = {
            "mg_fine_ksp_type": "richardson",
            "mg_fine_ksp_max_it": 0,
            "mg_fine_pc_type": "none",
        }
        # In 3D, small aggregates leave coarse matrices that are denser than the fine one.
        larger = {"pc_gamg_aggressive_coarsening": 1} if traits.dimension == 3 else {}
        others |= _prefixed("aggregation_", _AGGREGATION | larger)
    elif traits.high_degree:
        smoother, coarse, others = {"pc_type": "jacobi", "ksp_max_it": 2}, _amg(traits), {}
    else:
        return _amg(traits)
    levels = _prefixed("mg_levels_", smoother) | _prefixed(
        "mg_coarse_", {"ksp_type": "preonly"} | coarse
    )
    return {"pc_type": "mg"} | levels | others


def _amg(traits: Traits) -> Options:
    """Return one cycle of algebraic multigrid: hypre's if PETSc has it, and else its own."""
    if "hypre" not in traits.packages:
        # PETSc's margin of 1.1 on the largest eigenvalue leaves some cycles indefinite.
        smoother = {"pc_type": "jacobi", "ksp_chebyshev_esteig": "0,0.1,0,1.3"}
        return _AGGREGATION | _prefixed("mg_levels_", smoother) | {"pc_gamg_use_sa_esteig": False}
    # hypre's manual advises these thresholds, and this coarsening for low complexity in 3D.
    options = {
        "strong_threshold": 0.5 if traits.dimension == 3 else 0.25,
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
        "no_CF": True,
    }
    return {"pc_type": "hypre"} | _prefixed("pc_hypre_boomeramg_", options)


def _chebyshev(degree: int, lowest: float) -> Options:
    """Return a fixed polynomial that damps all but the lowest fraction of the spectrum."""
    return {
        "ksp_type": "chebyshev",
        "ksp_max_it": degree,
        "ksp_norm_type": "none",
        "ksp_chebyshev_esteig": f"0,{lowest},0,1.1",
        "pc_type": "jacobi",
    }


def _prefixed(prefix: str, options: Options) -> Options:
    return {prefix + key: value for key, value in options.items()}
