"""The default stepper against independent solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import LINES
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import (
    field,
    gap,
    grid,
    heated_rod,
    laplacian,
    line_matrices,
    nodal,
    stokes,
    unsplit_rod,
    values,
)

import fesplit
from fesplit.paper import systems


@pytest.mark.parametrize("name", LINES)
@pytest.mark.slow
def test_the_error_at_the_end_stays_within_ten_times_the_tolerance(name):
    line, tolerances = LINES[name], np.array([1e-3, 1e-5, 1e-8])
    problem = line.problem()
    errors = [line.error(fesplit.solve(problem, end=line.end, tolerance=x)) for x in tolerances]
    assert (errors < 10 * tolerances).all()
    assert (np.diff(errors) < 0).all()


@pytest.mark.parametrize(
    ("name", "tolerance", "solves", "form"),
    [
        ("merging phases", 3e-4, 79, "split"),
        ("Fisher front", 1e-5, 199, "split"),
        ("stiff mean", 1e-2, 23, "coupled"),
        ("fast trapping", 5e-4, 145, "coupled"),
    ],
)
def test_five_digits_take_few_solves_in_the_form_that_suits(name, tolerance, solves, form):
    line = LINES[name]
    result = fesplit.solve(line.problem(), end=line.end, tolerance=tolerance)
    statistics = result.statistics
    assert line.error(result) < 1e-5
    assert statistics.linear_solves <= solves
    assert statistics.forms[form] > 0.9 * statistics.steps == 0.9 * sum(statistics.orders.values())


@pytest.mark.parametrize("name", ["bistable front", "stiff mean", "two that diffuse"])
@pytest.mark.parametrize(("solver", "by_numpy"), [("iterative", False), ("direct", True)])
def test_krylov_solvers_and_numpy_reactions_serve_both_forms(name, solver, by_numpy):
    line = LINES[name]
    result = fesplit.solve(line.problem(by_numpy=by_numpy), end=line.end, solver=solver)
    assert line.error(result) < 1e-4
    assert result.constraint_residual < 1e-12


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("drag", [2, 2000])
def test_stokes_flow_agrees_with_a_fine_splitting(solver, drag):
    problem = stokes((4, 4), drag=drag)
    end, step = (0.4, 2e-3) if drag == 2 else (0.1, 2e-4)
    exact = fesplit.convergence(problem, end=end, steps=[4 * step]).reference
    states = list(fesplit.steps(problem, end=end, tolerance=1e-5, solver=solver, every=end / 7))
    for name, found in (states[-1].fields | states[-1].multipliers).items():
        expected = values((exact.fields | exact.multipliers)[name])
        assert gap(found, expected) < 1e-4 * np.abs(expected).max()
    assert (
        max(s.constraint_residual / np.abs(values(s.fields["u"])).max() for s in states[1:]) < 1e-8
    )


def test_reports_come_from_dense_output_at_the_order_of_the_steps():
    plain = fesplit.solve(heated_rod(), end=0.4, tolerance=1e-6)
    states = list(fesplit.steps(heated_rod(), end=0.4, tolerance=1e-6, every=0.001))
    assert states[-1].step == plain.step < 200
    assert max(state.constraint_residual for state in states) < 1e-13
    for state in states[1:400:133]:
        u, multipliers = unsplit_rod(state.t)
        assert gap(state.fields["u"], u) < 1e-5
        assert state.multipliers["mean"] == approx(multipliers[2], abs=3e-4)
        assert values(state.multipliers["ends"])[[0, -1]] == approx(multipliers[:2], abs=1e-4)


def test_the_flux_into_fast_traps_is_right_between_the_steps():
    line, problem = LINES["fast trapping"], LINES["fast trapping"].problem()
    monitors = {"total": fesplit.Monitor.integral(sum(problem.fields))}
    states = list(fesplit.steps(problem, end=line.end, every=0.005, monitors=monitors))
    uptake = np.gradient([state.monitors["total"] for state in states], 0.005)
    fluxes = [-values(state.multipliers["left"])[0] for state in states]
    assert fluxes[20:-1] == approx(uptake[20:-1], rel=2e-3)


@pytest.mark.parametrize("right_inverse", ["orthogonal", "harmonic"])
@pytest.mark.slow
def test_the_string_and_spring_agrees_with_exact_linear_flows(right_inverse):
    problem = systems.string_and_spring(right_inverse)
    exact = fesplit.solve(problem, end=0.1, step=5e-4, linear="exact", multipliers=False)
    result = fesplit.solve(problem, end=0.1)
    assert gap(result.fields["u"], exact.fields["u"]) < 1e-5
    assert result.fields["p"] == approx(exact.fields["p"], abs=1e-4)


@pytest.mark.parametrize(("cells", "tolerance", "most"), [(20, 1e-7, 600), (1000, 1e-3, 800)])
def test_a_wave_neither_blows_up_nor_stalls(cells, tolerance, most):
    u = field(grid(cells), lambda x: np.sin(np.pi * x[0]))
    v = fem.Function(u.function_space, name="v")
    problem = fesplit.Problem(
        [u, v],
        stiffness={(u, v): -1, (v, u): laplacian(u, 1)},
        constraints={"u ends": fesplit.Dirichlet(u), "v ends": fesplit.Dirichlet(v)},
    )
    result, cosine = fesplit.solve(problem, end=4.25, tolerance=tolerance), np.cos(np.pi / cells)
    frequency = cells * np.sqrt(6 * (1 - cosine) / (2 + cosine))
    assert gap(u, np.sin(np.pi * nodal(u)[0][0]) * np.cos(4.25 * frequency)) < 10 * tolerance
    assert result.step < most


def test_robertsons_kinetics_need_only_an_end():
    line = grid(2)
    a, b, c = (fesplit.lumped_unknown(line, name, float(name == "a")) for name in "abc")
    slow, fast = 0.04 * a - 1e4 * b * c, 3e7 * b**2
    problem = fesplit.Problem([a, b, c], reaction={a: -slow, b: slow - fast, c: fast})
    result = fesplit.solve(problem, end=1e11)
    assert list(result.fields.values()) == approx([2.0833401e-8, 8.3333608e-14, 1], rel=1e-2)
    assert result.step < 1000


def test_one_lumped_unknown_is_not_lost_among_many_nodes():
    line = grid(5000)
    u = field(line, lambda x: 1e6 + 0 * x[0])
    q, p = fesplit.lumped_unknown(line, "q", 1e-6), fesplit.lumped_unknown(line, "p")
    stiffness = {u: laplacian(u), (q, p): -1, (p, q): 100, p: 1}
    result = fesplit.solve(fesplit.Problem([u, q, p], stiffness=stiffness), end=1)
    assert result.fields["q"] == approx(1e-6 * expm(np.array([[0, 1], [-100, -1]]))[0, 0], rel=1e-3)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2])
def test_a_loose_tolerance_does_not_jump_over_a_pole(tolerance):
    u = field(grid(20), lambda x: 1 + x[0] ** 8)
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1e-3), reaction=1 - 3 * u / (1e-6 + u))
    fesplit.solve(problem, end=10, tolerance=tolerance)
    assert values(u) == approx(5e-7, rel=1e-2)


def test_a_field_that_is_zero_in_truth_does_not_set_the_step():
    square = grid(4, 4)
    u = field(square, degree=2, shape=(2,))
    weight = -ufl.TestFunction(u.function_space)[1] * ufl.dx
    constraints = {"walls": fesplit.Dirichlet(u), "p": fesplit.Divergence(u)}
    problem = fesplit.Problem(u, stiffness=laplacian(u), source=weight, constraints=constraints)
    result = fesplit.solve(problem, end=100)
    x, pressure = nodal(result.multipliers["p"])
    assert pressure == approx(0.5 - x[1], abs=1e-10)
    assert result.step < 40


@pytest.mark.parametrize("compiled", [False, True])
def test_a_stiff_gate_that_does_not_diffuse_leaves_the_split_form(compiled):
    line = grid(20)
    u = field(line, lambda x: 1 + np.cos(np.pi * x[0]) / 2)
    gate = field(line, lambda x: 1 + np.cos(np.pi * x[0]) / 2, name="gate")

    def rates(y, *_):
        return [-y[0] * y[1], 1e4 * (y[0] - y[1])]

    reaction = dict(zip((u, gate), rates((u, gate)), strict=True)) if compiled else rates
    problem = fesplit.Problem([u, gate], stiffness={u: laplacian(u)}, reaction=reaction)
    result = fesplit.solve(problem, end=1)
    x, mass, stiffness = line_matrices(20)
    spread = 0.1 * np.linalg.solve(mass, stiffness)
    exact = solve_ivp(
        lambda t, y: np.ravel(rates(y.reshape(2, -1))) - np.r_[spread @ y[:21], 0 * x],
        (0, 1),
        np.tile(1 + np.cos(np.pi * x) / 2, 2),
        method="Radau",
        rtol=1e-9,
        atol=1e-11,
    ).y[:21, -1]
    assert gap(result.fields["u"], exact) < 1e-4
    assert set(result.statistics.forms) == {"split"}
    assert result.statistics.steps < 100
