"""The iterative solvers give what the direct one does, or make way for it."""

import logging

import case_text
import numpy as np
import pytest
import robustness
import structured
import ufl
from dolfinx import fem
from pytest import approx
from support import WORLD, field, gap, grid, laplacian, stokes, symbols, values

import fesplit
from fesplit.linear import costs, ksp
from fesplit.linear.options import Method, packages
from fesplit.runtime.signals import Signals


@pytest.fixture
def large(monkeypatch):
    """Have the defaults treat a small mesh as they would a large one."""
    monkeypatch.setattr(costs, "SMALL", dict.fromkeys((1, 2, 3), 0))


def heat(kind):
    domain = grid(7, 7, 7) if kind == "3D" else grid(24, 24)
    if kind == "graded":
        domain.geometry.x[:] **= 3
    degree, shape = 1 + (kind == "degree 2"), (2,) * (kind == "elastic")
    u = field(domain, None, degree, shape)
    u.interpolate(lambda x: np.tile(np.cos(2 * np.pi * x[0]) + x[1], (*shape, 1)))
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    (x, _), stiffness = symbols(domain), laplacian(u, 1)
    constraints = {"side": fesplit.Dirichlet(u, on=lambda x: x[1] < 1e-9, value=u.copy())}
    if kind == "jump":
        kappa = ufl.conditional(abs(x[0] - 0.5) < 0.25, 1e2, 1e-3)
        stiffness = kappa * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
    elif kind == "anisotropic":
        stiffness = laplacian(u, 1e-3) + w.dx(0) * v.dx(0) * ufl.dx
    elif kind == "elastic":
        stiffness += 20 * ufl.div(w) * ufl.div(v) * ufl.dx
    elif kind == "mean":
        constraints = {"mean": fesplit.Integral(u, value="initial")}
    reaction = -fem.Constant(domain, 30.0) * ufl.inner(u, u) * u
    return fesplit.Problem(u, stiffness=stiffness, reaction=reaction, constraints=constraints)


@pytest.mark.parametrize(
    "kind", ["jump", "anisotropic", "elastic", "mean", "degree 2", "3D", "graded"]
)
def test_iterating_costs_neither_digits_nor_steps(kind):
    problem = heat(kind)
    direct, iterative = (
        fesplit.solve(problem, end=0.3, tolerance=1e-7, solver=solver)
        for solver in ("direct", "iterative")
    )
    assert iterative.statistics.solvers["u: steps"].startswith(("CG", "GMRES"))
    assert gap(direct.fields["u"], iterative.fields["u"]) < 1e-7
    assert iterative.statistics.steps < 1.15 * direct.statistics.steps


@pytest.mark.parametrize("cells", [(1, 1), (2, 1, 1), (16, 16)])
@pytest.mark.parametrize(("viscosity", "drag"), [(0.01, 300), (10, 1)])
def test_a_flow_by_the_field_split_is_that_of_the_factorisation(cells, viscosity, drag):
    problem = stokes(np.add(cells, 1), enclosed=len(cells) == 2, viscosity=viscosity, drag=drag)
    direct, split = (
        fesplit.solve(problem, end=0.3, tolerance=1e-6, solver=solver)
        for solver in ("direct", "iterative")
    )
    assert "fieldsplit" in split.statistics.solvers["u: steps"]
    assert gap(direct.fields["u"], split.fields["u"]) < 1e-6
    assert split.statistics.steps < 1.15 * direct.statistics.steps
    assert split.constraint_residual < 1e-8


def test_steps_far_beyond_the_diffusion_time_keep_the_mean():
    u = field(grid(16, 16), lambda x: x[0] ** 2)
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1))
    run = fesplit.solve(problem, end=1e7, tolerance=1e-6, solver="iterative")
    assert run.statistics.solvers["u: steps"].startswith("CG")
    assert values(run.fields["u"]) == approx(1 / 3 + 1 / (6 * 16**2), abs=1e-5)


@pytest.mark.parametrize("trait", robustness.TRAITS[1:])
@pytest.mark.parametrize(("kind", "cells"), [("stokes-2d", (8, 8)), ("scalar-2d", (24, 24))])
def test_hard_coefficients_and_meshes_give_the_direct_result_in_as_many_steps(
    large, kind, cells, trait
):
    difference, (ours, direct), _ = robustness.compare(kind, trait, cells)
    assert difference < robustness.TOLERANCE
    assert ours.steps < robustness.MOST_STEPS * direct.steps


POOL = """
mesh = {shape = "rectangle", cells = [40, 40]}
definitions.D = "if(max(abs(x - 0.5), abs(y - 0.5)) < 0.3, 1e6, 1)"
fields.a = {diffusion = "D", reaction = "1e4*(b - a)", initial = "1 + 2*max(1 - 5*x, 0)"}
fields.b = {diffusion = "D", reaction = "1e4*(a - b)", initial = "1 + 2*max(1 - 5*x, 0)"}
time.end = 0.01
monitors.total.integral = "a + b"
"""


@pytest.mark.parametrize("options", [{}, {"pc_type": "bjacobi"}], ids=str)
def test_the_constant_of_a_well_mixed_pool_does_not_hide_behind_a_small_residual(large, options):
    result = case_text.solve(case_text.build(POOL), petsc_options=options)
    assert result.monitors["total"] == approx(2.4, rel=1e-4)


def test_a_thin_gap_has_its_flow_rate_by_the_field_split():
    case = case_text.build(
        """mesh = {shape = "rectangle", cells = [60, 4], bounds = [[0, 0.1], [0, 1e-4]]}
        fields.u = {vector = true, degree = 2, density = 1000, diffusion = 1e-3}
        constraints.p.type = "divergence"
        constraints.plates = {type = "dirichlet", on = ["top", "bottom"]}
        boundaries.inlet = {on = "left", traction = [1000, 0]}
        time.end = 1
        monitors.Q = {integral = "u[0]", on = "right"}"""
    )
    result = case_text.solve(case, solver="iterative")
    assert "fieldsplit" in result.statistics.solvers["u: steps"]
    assert result.monitors["Q"] == approx(1e4 * 1e-12 / 12e-3, rel=1e-5)


def test_a_solver_that_stalls_makes_way_with_a_line_in_the_log(large, caplog):
    case = case_text.build(
        """mesh = {shape = "rectangle", cells = [24, 24]}
        definitions.along = "[cos(0.5), sin(0.5)]"
        fields.T = {degree = 2, diffusion = "identity + 1e6*outer(along, along)", initial = "x*y"}
        time.end = 0.05
        monitors.heat.integral = 'T'"""
    )
    with caplog.at_level(logging.INFO, "fesplit"):
        result = case_text.solve(case)
    assert "solver of T changes to factorisation" in WORLD.bcast(caplog.text)
    assert result.monitors["heat"] == approx(0.25, rel=1e-6)


def test_a_factor_that_would_not_fit_in_memory_is_not_tried():
    assert costs.fits(10**6, 10**5, 3, machines=1)
    assert not costs.fits(10**11, 10**9, 3, machines=1)


def test_work_beyond_that_of_the_alternative_adds_up_to_a_change():
    own, rival = costs.Cost(100, 10), costs.Cost(1000, 20)
    cost_model = costs.CostModel(own, (Method.FACTORISATION, rival), split=False)
    cost_model.note_solve(2, 1e-3, lagged=False, changing=False)
    for _ in range(4):
        assert not cost_model.is_old()
        cost_model.note_solve(5, 1e-3, lagged=True, changing=False)
    assert cost_model.is_old() and not cost_model.is_weak
    cost_model.note_solve(100, 1e-3, lagged=True, changing=False)
    assert cost_model.is_weak


def test_a_preconditioner_lags_until_the_diagonal_has_drifted(monkeypatch):
    def setups():
        u = field(grid(200), lambda x: np.cos(np.pi * x[0]))
        return fesplit.solve(fesplit.Problem(u, stiffness=laplacian(u, 1)), end=1).statistics

    usual = setups()
    monkeypatch.setattr(costs, "DRIFT", 1.01)
    assert usual.solver_setups < usual.steps / 3 < setups().solver_setups


@pytest.mark.parametrize("name", structured.MODELS)
@pytest.mark.slow
def test_block_systems_take_as_many_iterations_on_a_finer_mesh(name, monkeypatch):
    if name.startswith("eddy") and "hypre" not in packages():
        pytest.skip("needs hypre")
    monkeypatch.setattr(costs, "STIFFEST_RELAXATION", (0, 0))
    (coarse, _), (fine, solver) = (structured.iterations(name, size) for size in (2e3, 2e4))
    assert solver.startswith("GMRES")
    assert fine <= min(1.5 * coarse, 20)


@pytest.mark.parametrize("name", structured.MODELS)
def test_block_systems_give_the_direct_result_by_iteration(name):
    problem, end = structured.problem_of(name, 1500), 10 * structured.MODELS[name][2]
    direct, iterative = (fesplit.solve(problem, end=end, solver=x) for x in ("direct", "iterative"))
    assert all(
        "GMRES" in solver for key, solver in iterative.statistics.solvers.items() if "steps" in key
    )
    assert iterative.step <= 1.15 * direct.step
    for key, expected in direct.fields.items():
        errors = [
            np.abs(x).max(initial=0)
            for x in (iterative.fields[key].x.array - expected.x.array, expected.x.array)
        ]
        error, size = np.max(WORLD.allgather(errors), axis=0)
        assert size > 0 and error < 1e-4 * size


def test_a_long_solve_shows_progress_and_answers_a_signal_with_a_checkpoint(
    folder, monkeypatch, caplog
):
    u, answers = field(grid(40, 40), lambda x: x[0] ** 2), iter([None, None, None, "SIGTERM"])
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1))
    options = {"end": 0.4, "step": 0.1, "linear": "euler", "petsc_options": {"pc_type": "jacobi"}}
    with monkeypatch.context() as patch:
        patch.setattr(ksp, "SECONDS_IN_SILENCE", 0)
        patch.setattr(Signals, "caught", lambda self: next(answers, None))
        with pytest.raises(
            fesplit.SolveError, match="Stopped by SIGTERM at t = 0, with a checkpoint"
        ):
            fesplit.solve(problem, output=folder, **options)
    assert "CG with jacobi has taken 16 iterations" in WORLD.bcast(caplog.text)
    resumed = fesplit.solve(problem, output=folder, resume=True, **options).fields["u"]
    assert gap(resumed, fesplit.solve(problem, **options).fields["u"]) < 1e-9
