import gc
import re
import sys

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from problems import LINES
from pytest import approx
from scipy.linalg import expm, null_space
from support import WORLD, field, gap, grid, heated_rod, laplacian, line_matrices, orders, stokes

import fesplit
from fesplit.bdf.adaptive import AdaptiveBDF
from fesplit.linear.conservation import ConservationLaws
from fesplit.linear.elimination import Elimination
from fesplit.linear.ksp import KrylovSolver
from fesplit.linear.saddle import SaddleSolver
from fesplit.operators.constraints import ConstraintMatrix, NodalRows
from fesplit.runtime import parallel


@pytest.mark.parametrize(
    ("linear", "order", "bound"),
    [("euler", 1, 2e-3), ("sdirk2", 2, 3e-6), ("crank-nicolson", 2, 6e-6), ("exact", None, 1e-10)],
)
def test_each_linear_flow_has_its_order_against_the_matrix_exponential(linear, order, bound):
    x, mass, stiffness = line_matrices(20)
    basis, start = null_space(mass.sum(axis=0)[None]), np.cos(2 * np.pi * x)
    generator = np.linalg.solve(basis.T @ mass @ basis, 0.1 * basis.T @ stiffness @ basis)
    exact = basis @ expm(-0.2 * generator) @ basis.T @ start
    u = field(grid(20), lambda x: np.cos(2 * np.pi * x[0]))
    problem = fesplit.Problem(u, stiffness=laplacian(u), constraints={"m": fesplit.Integral(u)})
    errors = [
        gap(fesplit.solve(problem, end=0.2, step=step, linear=linear).fields["u"], exact)
        for step in (0.01, 0.005)
    ]
    assert errors[-1] < bound
    if order:
        assert orders(errors) == approx([order], abs=0.05)


def test_the_number_of_factorisations_does_not_grow_with_the_steps():
    few, many = (fesplit.solve(heated_rod(), end=0.1, step=k).statistics for k in (0.01, 0.001))
    assert few.solver_setups == many.solver_setups <= 3
    assert many.linear_solves > 8 * few.linear_solves


def plate(cells, degree, kappa, wind):
    square = grid(cells, cells)
    u = field(square, lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]), degree)
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    problem = fesplit.Problem(
        u,
        stiffness=laplacian(u, kappa) + fem.Constant(square, wind) * w.dx(0) * v * ufl.dx,
        reaction=1 + u**2,
        constraints={"rim": fesplit.Dirichlet(u), "mean": fesplit.Integral(u, value=lambda t: t)},
    )
    fesplit.project(problem)
    return problem


@pytest.mark.parametrize(
    ("build", "described"),
    [
        (lambda: plate(16, 1, 0.1, 0.0), "CG with jacobi, elimination, bordering"),
        (lambda: plate(16, 1, 0.1, 2.0), "GMRES"),
        (lambda: plate(32, 1, 100, 0.0), "CG with (gamg|hypre)"),
        (lambda: plate(16, 2, 100, 0.0), "CG with mg"),
        (lambda: stokes(), "Cahouet–Chabard and Chebyshev"),
        (lambda: stokes(enclosed=True, viscosity=10), "Cahouet–Chabard and multigrid"),
        (lambda: stokes((3, 3, 3)), "Cahouet–Chabard"),
    ],
)
def test_the_iterative_routes_agree_with_the_direct_one(build, described):
    problem = build()
    direct, iterative = (
        fesplit.solve(problem, end=0.1, step=0.025, solver=solver)
        for solver in ("direct", "iterative")
    )
    assert re.search(described, iterative.statistics.solvers["u: steps"])
    assert gap(direct.fields["u"], iterative.fields["u"]) < 1e-7
    assert iterative.constraint_residual < 1e-9
    if "pressure" in direct.multipliers:
        assert gap(direct.multipliers["pressure"], iterative.multipliers["pressure"]) < 1e-4


@pytest.mark.parametrize("product", [1e-6, 1e-2, 1])
def test_stokes_iterations_stay_bounded_under_refinement(product):
    method = {"scheme": "lie", "linear": "euler", "correction": "none", "multipliers": False}
    counts = [
        fesplit.solve(
            stokes((n, n), viscosity=2 * product), end=0.5, step=0.5, solver="iterative", **method
        ).statistics.krylov_iterations
        for n in (12, 48)
    ]
    assert counts[1] <= min(1.3 * counts[0], 60)


def test_petsc_options_override_the_choice_and_a_misspelt_one_is_reported():
    options = {"ksp_type": "bcgs", "pc_type": "sor", "ksp_rtoll": 1e-3}
    with pytest.warns(fesplit.FesplitWarning, match=r"\['ksp_rtoll'\]"):
        result = fesplit.solve(heated_rod(), end=0.1, step=0.05, petsc_options=options)
    assert result.statistics.solvers["u: steps"].startswith("BCGS with sor")
    assert (
        gap(result.fields["u"], fesplit.solve(heated_rod(), end=0.1, step=0.05).fields["u"]) < 1e-7
    )
    with pytest.raises(fesplit.InputError, match="Check `petsc_options`"):
        fesplit.solve(heated_rod(), end=0.1, step=0.05, petsc_options={"pc_type": "nonsense"})


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(-1, 11)), min_size=1, max_size=14))
def test_elimination_spans_exactly_the_solutions_of_any_ties(pairs):
    mine = np.array_split(np.arange(12), WORLD.size)[WORLD.rank]
    pairs = np.array([(i, -1 if i == j else j) for i, j in pairs])
    dofs, partners = pairs[np.isin(pairs[:, 0], mine)].T
    rows = ConstraintMatrix(WORLD, len(mine), [NodalRows("a", dofs - mine[0], partners, True)])
    elimination, random = Elimination(rows), np.random.default_rng(WORLD.rank)
    target = rows @ random.random(len(mine))
    u = elimination.expand(random.random(len(mine)), target)
    assert rows.norm(rows @ u - target) < 1e-13
    dense = (np.eye(13)[pairs[:, 0]] - np.eye(13)[pairs[:, 1]])[:, :12]
    assert WORLD.allreduce(len(elimination.eliminated)) == np.linalg.matrix_rank(dense)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_run_leaves_no_petsc_matrix_behind(solver):
    def living():
        gc.collect()
        return sum(type(item) is PETSc.Mat for item in gc.get_objects())

    problem, before = stokes(), living()
    fesplit.solve(problem, end=0.1, step=0.05, solver=solver)
    assert living() <= before


@pytest.mark.parametrize("name", ["merging phases", "Fisher front", "fast trapping"])
def test_a_step_makes_at_most_three_reductions_beside_its_krylov_solve(name, monkeypatch):
    calls, solving, step, counts = [], [], AdaptiveBDF.step, []

    inside = {
        KrylovSolver.solve.__code__,
        SaddleSolver._drift_of.__code__,
        ConservationLaws.meet.__code__,
    }

    def count(frame, event, function):
        if frame.f_code in inside and event in ("call", "return"):
            solving[:] = [True] * (event == "call")
        elif event == "call" and frame.f_code is parallel.total.__code__ and not solving:
            calls.append(1)

    def counted(self, stop):
        calls.clear()
        step(self, stop)
        counts.append(len(calls))

    monkeypatch.setattr(AdaptiveBDF, "step", counted)
    problem = LINES[name].problem()
    sys.setprofile(count)
    try:
        fesplit.solve(problem, end=LINES[name].end, solver="iterative")
    finally:
        sys.setprofile(None)
    # The start, rejected steps and new preconditioners take more.
    assert np.quantile(counts, 0.6) <= 3
    assert min(counts) >= 2
