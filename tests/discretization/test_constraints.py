"""Each kind of constraint, against a dense unsplit solution or a closed form."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from support import (
    field,
    gap,
    grid,
    heated_rod,
    integrate,
    laplacian,
    line_matrices,
    nodal,
    orders,
    stokes,
    symbols,
    unsplit,
    unsplit_rod,
    values,
)

import fesplit


def test_state_and_multipliers_reach_the_unsplit_ones_at_order_two():
    exact, multipliers = unsplit_rod(0.2)
    runs = [fesplit.solve(heated_rod(), end=0.2, step=step) for step in (0.02, 0.01)]
    for errors in (
        [gap(run.fields["u"], exact) for run in runs],
        [gap(values(run.multipliers["ends"])[[0, -1]], multipliers[:2]) for run in runs],
    ):
        assert orders(errors) == approx([2], abs=0.25)
        assert errors[-1] < 1e-4
    assert runs[-1].multipliers["mean"] == approx(multipliers[2], abs=1e-4)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_multipliers_of_two_integrals_alone_have_their_closed_form(solver):
    # Under these constraints u = t (1 + 3x), so u' + λ₀ + λ₁ x = u fixes both.
    line = grid(8)
    u, x = field(line), ufl.SpatialCoordinate(line)[0]
    constraints = {
        "mean": fesplit.Integral(u, value=lambda t: 2.5 * t),
        "moment": fesplit.Integral(u, weight=x, value=lambda t: 1.5 * t),
    }
    problem = fesplit.Problem(u, reaction=u, constraints=constraints)
    states = list(fesplit.steps(problem, end=0.4, step=0.1, solver=solver))
    found = np.array([list(state.multipliers.values()) for state in states])
    assert found == approx(np.outer(np.arange(5) / 10 - 1, [1, 3]), abs=1e-8)


def test_a_weak_constraint_on_cell_means_matches_the_dense_solution():
    line = grid(20)
    (x, t), u = symbols(line), field(line, lambda x: np.maximum(x[0] - 0.2, 0) ** 2)
    mu, w = (
        ufl.TestFunction(fem.functionspace(line, ("DG", 0))),
        ufl.TrialFunction(u.function_space),
    )
    near = fesplit.indicator(line, lambda x: x[0] <= 0.2)
    weak = fesplit.Weak(u, form=near * w * mu * ufl.dx, value=near * t**2 * x[0] * mu * ufl.dx)
    problem = fesplit.Problem(
        u, stiffness=laplacian(u), reaction=1 + u**2, constraints={"means": weak}, time=t
    )
    result = fesplit.solve(problem, end=0.2, step=0.001)
    x, mass, stiffness = line_matrices(20)
    rows, moments = (np.eye(4, 21) + np.eye(4, 21, k=1)) / 40, (x[:4] + x[1:5]) / 40
    start = np.maximum(x - 0.2, 0) ** 2
    exact, multipliers = unsplit(
        mass, 0.1 * stiffness, rows, lambda t: 2 * t * moments, lambda u, t: 1 + u**2, start, 0.2
    )
    assert gap(u, exact) < 1e-6
    assert values(result.multipliers["means"]) == approx(np.pad(multipliers, (0, 16)), abs=1e-3)


def test_a_lumped_unknown_feels_the_field_that_it_is_coupled_to():
    line = grid(20)
    u, q = field(line, lambda x: np.maximum(x[0], 0.25)), fesplit.lumped_unknown(line, "q", 0.05)
    tie = fesplit.Coupling(u, to=q, on=lambda x: x[0] <= 0.25, offset=lambda x, t: 0.2 + t**2)
    problem = fesplit.Problem(
        [u, q],
        mass={q: 0.5},
        stiffness={u: laplacian(u), q: 2},
        reaction={u: -(u**3), q: 1 - q**2},
        constraints={"tie": tie},
    )
    result = fesplit.solve(problem, end=0.5, step=0.0025)
    x, mass, stiffness = line_matrices(20)
    mass, stiffness = np.pad(mass, (0, 1)), np.pad(0.1 * stiffness, (0, 1))
    mass[-1, -1], stiffness[-1, -1] = 0.5, 1
    exact, _ = unsplit(
        mass,
        stiffness,
        np.eye(6, 22) - np.eye(22)[-1],
        lambda t: np.full(6, 2 * t),
        lambda y, t: np.r_[-(y[:-1] ** 3), 1 - y[-1] ** 2],
        np.r_[np.maximum(x, 0.25), 0.05],
        0.5,
    )
    assert gap(np.r_[values(u), result.fields["q"]], exact) < 5e-6


def test_a_flow_rate_drives_poiseuille_flow_and_its_multiplier_is_the_pressure_drop():
    square = grid(3, 3)
    u, t = field(square, degree=2, shape=(2,)), fem.Constant(square, 0.0)
    rate = fesplit.Integral(
        u, weight=ufl.FacetNormal(square), on=lambda x: x[0] == 1, value=1 - ufl.exp(-5 * t)
    )
    constraints = {
        "p": fesplit.Divergence(u),
        "walls": fesplit.Dirichlet(u, on=lambda x: x[1] % 1 == 0),
        "straight": fesplit.Dirichlet(u, component=1),
        "rate": rate,
    }
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1), constraints=constraints, time=t)
    result = fesplit.solve(problem, end=6, step=0.1)
    (_, y, _), velocity = nodal(u)
    assert gap(velocity, [6 * y * (1 - y), 0 * y]) < 1e-9
    assert result.multipliers["rate"] == approx(-12)
    (x, _, _), pressure = nodal(result.multipliers["p"])
    assert gap(pressure, -12 * x) < 1e-7


def test_an_enclosed_flow_has_a_pressure_of_mean_zero():
    problem = stokes(enclosed=True)
    pressure = fesplit.solve(problem, end=0.3, step=0.05).multipliers["pressure"]
    assert abs(integrate(pressure, problem.mesh)) < 1e-12
    assert np.ptp(values(pressure)) > 0.5


@pytest.mark.parametrize(
    ("cells", "cell"), [((12,), None), ((6, 6), "quadrilateral"), ((4, 4, 4), "hexahedron")]
)
def test_a_periodic_wave_decays_at_its_discrete_rate_also_in_the_corners(cells, cell):
    size, h = len(cells), 1 / cells[0]
    u = field(grid(*cells, cell=cell), lambda x: np.sin(2 * np.pi * x[:size].sum(axis=0) + 1))
    start, constraints = values(u), {"sides": fesplit.Periodic(u)}
    problem = fesplit.Problem(u, stiffness=laplacian(u), constraints=constraints)
    fesplit.solve(problem, end=0.1, step=0.1, linear="exact")
    rate = 0.6 * size / h**2 * (1 - np.cos(2 * np.pi * h)) / (2 + np.cos(2 * np.pi * h))
    assert gap(u, np.exp(-0.1 * rate) * start) < 1e-9


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_periodic_stokes_flow_decays_like_the_taylor_green_vortex(solver):
    def vortex(x):
        a, b = 2 * np.pi * x[:2] + 0.5
        return np.array([np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)])

    u = field(grid(12, 12), vortex, degree=2, shape=(2,))
    constraints = {"sides": fesplit.Periodic(u), "p": fesplit.Divergence(u)}
    problem = fesplit.Problem(u, stiffness=laplacian(u), constraints=constraints)
    fesplit.project(problem)
    result = fesplit.solve(problem, end=0.1, step=0.01, solver=solver)
    assert gap(u, np.exp(-0.08 * np.pi**2) * vortex(nodal(u)[0])) < 2e-3
    assert np.abs(values(result.multipliers["p"])).max() < 0.02


def test_periodic_sides_that_do_not_match_are_refused():
    square = grid(4, 4)
    x = square.geometry.x
    x[:, 1] += 0.1 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    u = field(square)
    problem = fesplit.Problem(u, constraints={"sides": fesplit.Periodic(u, directions="x")})
    with pytest.raises(fesplit.InputError, match=r"do not match.*has no partner"):
        fesplit.solve(problem, end=1, step=1)


def test_constraints_that_repeat_each_other_are_solved():
    u = field(grid(8, 8), lambda x: 1 + 0 * x[0])
    rising = {"value": lambda x, t: 1 + t}
    constraints = {
        "sides": fesplit.Periodic(u, between=(lambda x: x[0] == 0, lambda x: x[0] == 1)),
        "floor": fesplit.Dirichlet(u, on=lambda x: x[1] == 0, **rising),
        "patch": fesplit.Subset(u, on=lambda x: (x[0] <= 0.5) & (x[1] <= 0.25), **rising),
        "mean": fesplit.Integral(u, value=lambda t: 1 + t),
        "twice": fesplit.Integral(u, weight=2, value=lambda t: 2 + 2 * t),
    }
    problem = fesplit.Problem(u, stiffness=laplacian(u), constraints=constraints)
    result = fesplit.solve(problem, end=1, step=0.5)
    assert gap(u, 2) < 1e-12
    assert result.multipliers["mean"] + 2 * result.multipliers["twice"] == approx(-1)


def test_the_higher_priority_wins_a_shared_corner():
    u = field(grid(2, 2), lambda x: 1.0 * (x[1] > 0.9))
    constraints = {
        "walls": fesplit.Dirichlet(u),
        "lid": fesplit.Dirichlet(u, on=lambda x: x[1] == 1, value=1, priority=1),
    }
    fesplit.solve(
        fesplit.Problem(u, stiffness=laplacian(u), constraints=constraints), end=1, step=1
    )
    assert values(u)[[0, 1, 2, 6, 7, 8]].tolist() == [0, 0, 0, 1, 1, 1]
