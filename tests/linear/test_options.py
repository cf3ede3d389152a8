"""The one function that chooses PETSc's options, and what the user's options do to its choice."""

import re
from dataclasses import replace

import case_text
import pytest
from support import ROOT, gap, heated_rod, launch, stokes

import fesplit
from fesplit.linear import strategy
from fesplit.linear.options import Method, Traits, packages, petsc_defaults

ALL = frozenset({"hypre", "mumps", "superlu_dist"})
MULTIGRID = Traits(Method.MULTIGRID, size=10**6, dimension=3, ranks=2, packages=ALL)
FACTOR, RELAXATION = {"method": Method.FACTORISATION}, {"method": Method.RELAXATION}
SOLVER = "pc_factor_mat_solver_type"


@pytest.mark.parametrize(
    ("traits", "expected"),
    [
        (FACTOR, {"ksp_type": "gmres", "pc_type": "lu", SOLVER: "mumps", "mat_mumps_icntl_24": 0}),
        (
            FACTOR | {"symmetric": True, "split": True},
            {"pc_type": "cholesky", "mat_mumps_icntl_24": 1},
        ),
        (FACTOR | {"size": 100, "direct_solver": "mumps"}, {"pc_type": "lu", SOLVER: "mumps"}),
        (FACTOR | {"symmetric": True, "direct_solver": "umfpack"}, {"pc_type": "lu"}),
        (FACTOR | {"size": 100}, {"pc_type": "redundant", "redundant_pc_type": "lu"}),
        (FACTOR | {"size": 100, "indefinite": True}, {SOLVER: "mumps", "mat_mumps_cntl_1": 1e-2}),
        (FACTOR | {"size": 40_000, "ranks": 1, "dimension": 2}, {"pc_type": "lu", SOLVER: None}),
        (FACTOR | {"size": 40_000, "ranks": 1}, {SOLVER: "mumps"}),
        (
            FACTOR | {"packages": ALL - {"mumps"}},
            {SOLVER: "superlu_dist", "mat_superlu_dist_iterrefine": True},
        ),
        (FACTOR | {"packages": frozenset()}, {"pc_type": "redundant"}),
        (RELAXATION | {"symmetric": True}, {"ksp_type": "cg", "pc_type": "jacobi"}),
        (RELAXATION | {"recycle": True}, {"pc_type": "bjacobi", "ksp_guess_type": "fischer"}),
        ({}, {"ksp_type": "gmres", "pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.5}),
        ({"dimension": 2}, {"pc_hypre_boomeramg_strong_threshold": 0.25}),
        ({"packages": frozenset()}, {"pc_type": "gamg"}),
        ({"high_degree": True}, {"pc_type": "mg", "mg_coarse_pc_type": "hypre"}),
        ({"coupled": True}, {"pc_type": "mg", "mg_levels_pc_type": "asm"}),
        ({"coupled": True}, {"aggregation_pc_gamg_aggressive_coarsening": 1}),
        ({"coupled": True, "dimension": 2}, {"aggregation_pc_gamg_aggressive_coarsening": 0}),
        ({"edges": True, "symmetric": True}, {"ksp_type": "gmres", "pc_hypre_type": "ams"}),
        (
            {"split": True},
            {"pc_type": "fieldsplit", "velocity_pc_type": "hypre", "pressure_pc_type": "hypre"},
        ),
        (
            RELAXATION | {"split": True},
            {"velocity_ksp_type": "chebyshev", "viscous_ksp_type": "chebyshev"},
        ),
        ({"split": True, "indefinite": True}, {"viscous_pc_type": "hypre"}),
        ({"split": True, "flexible": True}, {"ksp_type": "fgmres"}),
        ({"method": None, "symmetric": True}, {"ksp_type": "cg", "pc_type": None}),
    ],
)
def test_the_traits_decide_the_options(traits, expected):
    options = petsc_defaults(replace(MULTIGRID, **traits))
    assert {key: options.get(key) for key in expected} == expected


def test_a_petsc_without_any_solver_that_pivots_is_named():
    with pytest.raises(fesplit.InputError, match="neither MUMPS nor SuperLU_DIST"):
        petsc_defaults(replace(MULTIGRID, **FACTOR, split=True, packages=frozenset()))


@pytest.mark.skipif("superlu_dist" not in packages(), reason="needs SuperLU_DIST")
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_flow_without_inertia_needs_neither_mumps_nor_hypre(monkeypatch, solver):
    case = case_text.build(case_text.BUNDLED / "mantle.toml", "mesh.cells=[6, 6]", "time.end=0.02")
    usual = case_text.solve(case).fields["T"]
    monkeypatch.setattr(strategy, "packages", lambda: frozenset({"superlu_dist"}))
    result = case_text.solve(case, solver=solver)
    assert re.search("superlu_dist|fieldsplit", result.statistics.solvers["velocity, T: steps"])
    assert gap(result.fields["T"], usual) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"pressure_pc_type": "gamg", "viscous_ksp_max_it": 2},
        {"velocity_ksp_type": "cg", "velocity_ksp_rtol": 1e-2},
        {"velocity_mg_levels_ksp_max_it": 3},
        {"ksp_rtol": 1e-8},
    ],
    ids=str,
)
def test_the_users_options_edit_the_field_split(options):
    problem = stokes((8, 8), viscosity=100)
    method = {"end": 0.2, "step": 0.1, "linear": "euler", "multipliers": False}
    direct = fesplit.solve(problem, **method).fields["u"]
    result = fesplit.solve(problem, **method, solver="iterative", petsc_options=options)
    assert "fieldsplit" in result.statistics.solvers["u: steps"]
    assert gap(result.fields["u"], direct) < 1e-6


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_watching_the_solver_changes_nothing(solver):
    watch = dict.fromkeys(("ksp_view", "ksp_monitor", "ksp_converged_reason"))
    plain = fesplit.solve(heated_rod(), end=0.1, solver=solver)
    watched = fesplit.solve(heated_rod(), end=0.1, solver=solver, petsc_options=watch)
    assert replace(watched.statistics, seconds=0) == replace(plain.statistics, seconds=0)
    assert gap(watched.fields["u"], plain.fields["u"]) == 0


@pytest.mark.launches
def test_petsc_logs_each_solve_and_finds_no_option_unused(tmp_path):
    env = {"PETSC_OPTIONS": "-fesplit_ksp_converged_reason -options_left -log_view"}
    case = ROOT / "tests/data/case-1.toml"
    output = launch(2, "-m", "fesplit", "run", case, "--out", tmp_path, env=env).stdout
    logged = int(re.search(r"(?m)^KSPSolve +(\d+)", output)[1])
    assert output.count("Linear fesplit_ solve converged") == logged > 20
    assert "There are no unused options" in output
