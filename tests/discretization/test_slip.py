"""Slip walls, and the forces on walls."""

import numpy as np
import pytest
import ufl
from pytest import approx
from support import ROOT, field, gap, grid, integrate, laplacian, nodal

import fesplit
from fesplit import Monitor


def fluid(u, constraints, force=None):
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    stress = 2 * ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(v)) * ufl.dx
    return fesplit.Problem(
        u, stiffness=stress, source=force, constraints={"p": fesplit.Divergence(u)} | constraints
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("split", [False, True])
def test_a_vortex_in_a_turned_box_slides_along_the_walls_and_stops_in_the_corners(solver, split):
    turn, square = np.array([[0.8, -0.6], [0.6, 0.8]]), grid(10, 10)
    square.geometry.x[:, :2] = square.geometry.x[:, :2] @ turn.T

    def vortex(x):
        a, b = np.pi * turn.T @ x[:2]
        return turn @ [np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)]

    u = field(square, vortex, degree=2, shape=(2,))
    sides = {str(k): lambda x, k=k: np.isclose(abs(turn[:, k] @ x[:2] - 0.5), 0.5) for k in (0, 1)}
    problem = fluid(
        u,
        {k: fesplit.Slip(u, on=on) for k, on in (sides if split else {"all": "boundary"}).items()},
    )
    fesplit.project(problem)
    result = fesplit.solve(problem, end=0.05, solver=solver)
    assert gap(u, vortex(nodal(u)[0]) * np.exp(-0.1 * np.pi**2)) < 3e-3
    assert result.constraint_residual < 1e-9


@pytest.mark.filterwarnings("ignore:.*cuts through facets")
def test_a_disc_turns_as_a_rigid_body_between_two_halves_of_a_wall():
    disc = fesplit.read_mesh(ROOT / "meshes/disc.msh").mesh
    u = field(disc, lambda x: [-x[1], x[0]], degree=2, shape=(2,))
    walls = {
        "east": fesplit.Slip(u, on=lambda x: x[0] > -0.1),
        "west": fesplit.Slip(u, on=lambda x: x[0] < 0.1),
    }
    problem = fluid(u, walls)
    fesplit.project(problem)
    fesplit.solve(problem, end=5)
    x = nodal(u)[0]
    assert gap(u, np.array([-x[1], x[0]])) < 1e-3
    assert abs(integrate(ufl.div(u), disc)) < 1e-8


@pytest.mark.slow
def test_a_ball_turns_and_its_pressure_keeps_the_mean_zero():
    u = field(
        body := fesplit.read_mesh(ROOT / "tests/data/ball.msh").mesh,
        lambda x: [-x[1], x[0], 0 * x[0]],
        degree=2,
        shape=(3,),
    )
    problem = fluid(u, {"wall": fesplit.Slip(u)}, ufl.as_vector([0, 0, -1.0]))
    fesplit.project(problem)
    monitors = {"weight": Monitor.force("wall", 2)}
    result = fesplit.solve(problem, end=0.2, monitors=monitors)
    x = nodal(u)[0]
    assert gap(u, np.array([-x[1], x[0], 0 * x[0]])) < 5e-3
    assert abs(integrate(result.multipliers["p"], body)) < 1e-10
    assert result.monitors["weight"] == approx(-4 * np.pi / 3, rel=1e-2)


def test_a_periodic_channel_with_suction_and_a_wall_that_holds():
    u = field(grid(4, 8), degree=2, shape=(2,))
    constraints = {
        "ring": fesplit.Periodic(u, directions="x"),
        "top": fesplit.Slip(u, on=lambda x: x[1] == 1, value=0.3),
        "floor": fesplit.Dirichlet(u, on=lambda x: x[1] == 0, value=[0, 0.3]),
    }
    problem = fluid(u, constraints, ufl.as_vector([2.0, -4.0]))
    fesplit.project(problem)
    monitors = {
        "shear": Monitor.force("floor", 0),
        "suction": Monitor.force("top"),
        "free": Monitor.force("top", 0),
    }
    result = fesplit.solve(problem, end=20, monitors=monitors, tolerance=1e-6)
    y = nodal(u)[0][1]
    assert gap(u, np.array([y * (2 - y), 0.3 + 0 * y])) < 1e-7
    assert result.monitors == approx({"shear": 2, "suction": -2, "free": 0}, abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"step": 0.5, "multipliers": False}])
def test_the_force_of_a_scalar_is_the_flux_out_through_the_wall(options):
    u = field(grid(6), lambda x: 1.5 * x[0] * (1 - x[0]), degree=2)
    ends = {side: fesplit.Dirichlet(u, on=lambda x, k=k: x[0] == k) for k, side in enumerate("ab")}
    problem = fesplit.Problem(
        u,
        stiffness=laplacian(u, 1),
        source=3,
        constraints=ends | {"mean": fesplit.Integral(u, value=0.25)},
    )
    history = fesplit.solve(problem, end=1, monitors={"out": Monitor.force("b")}, **options).history
    assert history["out"] == approx(1.5)
    for monitor, message in [
        (Monitor.force("c"), "Choose from: a, b"),
        (Monitor.force("mean"), "has none"),
        (Monitor.force("a", 1), "one of"),
    ]:
        with pytest.raises(fesplit.InputError, match=message):
            fesplit.solve(problem, end=1, monitors={"out": monitor})
