"""Elements, cells and the terms of the equation, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from scipy.linalg import expm
from support import field, gap, grid, integrate, laplacian, nodal, orders, symbols, values

import fesplit


@pytest.mark.parametrize(("degree", "bound"), [(1, 6e-3), (2, 1e-4)])
@pytest.mark.slow
def test_a_manufactured_solution_gives_the_spatial_order(degree, bound):
    errors = []
    for cells in (8, 16):
        square = grid(cells, cells)
        (x, t), u = symbols(square), field(square, degree=degree)
        clock = ufl.variable(t)
        exact = ufl.sin(2 * clock) * ufl.cos(2 * x[0] + x[1] ** 2)
        source = ufl.diff(exact, clock) - ufl.div(ufl.grad(exact)) + exact**3
        problem = fesplit.Problem(
            u,
            stiffness=laplacian(u, 1),
            source=source * ufl.TestFunction(u.function_space) * ufl.dx(degree=6),
            reaction=-(u**3),
            constraints={"rim": fesplit.Dirichlet(u, value=exact)},
            time=t,
        )
        fesplit.solve(problem, end=0.5, step=0.002)
        errors.append(np.sqrt(integrate((u - exact) ** 2, square)))
    assert orders(errors) == approx([degree + 1], abs=0.1)
    assert errors[-1] < bound


@pytest.mark.parametrize(
    ("cells", "cell", "degree", "shape"),
    [
        ((5,), None, 4, ()),
        ((3, 3), "quadrilateral", 2, (2,)),
        ((3, 3), "triangle", 3, ()),
        ((2, 2, 2), "tetrahedron", 2, ()),
        ((2, 2, 2), "hexahedron", 2, ()),
    ],
)
def test_a_quadratic_solution_with_advection_is_reproduced(cells, cell, degree, shape):
    # u = |x − t e₁|² + 0.2 d t solves u' + ∂₁u = Δu / 10.
    def exact(x, t):
        return np.tile((x[0] - t) ** 2 + x[1] ** 2 + x[2] ** 2 + 0.2 * len(cells) * t, (*shape, 1))

    u = field(grid(*cells, cell=cell), lambda x: exact(x, 0), degree, shape)
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    stiffness = laplacian(u) + ufl.inner(w.dx(0), v) * ufl.dx
    constraints = {"rim": fesplit.Dirichlet(u, value=exact)}
    problem = fesplit.Problem(u, stiffness=stiffness, constraints=constraints)
    fesplit.solve(problem, end=0.3, step=0.1, linear="exact")
    x, found = nodal(u)
    assert gap(found, exact(x, 0.3)) < 1e-8


@pytest.mark.slow
def test_no_datum_is_frozen_in_time():
    # The mode cos(πx) decays at the rate of the discrete eigenvalue, times (1 + 3t²) / density.
    line, h = grid(20), 1 / 20
    (_, t), u = symbols(line), field(line, lambda x: np.cos(np.pi * x[0]))
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    problem = fesplit.Problem(
        u,
        mass=10 * w * v * ufl.dx,
        stiffness=(1 + 3 * t**2) * w.dx(0) * v.dx(0) * ufl.dx,
        source=20 * t * v * ufl.dx,
        reaction=3 * t**2,
        time=t,
    )
    rate = 6 / h**2 * (1 - np.cos(np.pi * h)) / (2 + np.cos(np.pi * h))
    exact = 2 + np.exp(-rate / 5) * np.cos(np.pi * nodal(u)[0][0])
    errors = [gap(fesplit.solve(problem, end=1, step=k).fields["u"], exact) for k in (0.1, 0.05)]
    assert orders(errors) == approx([2], abs=0.15)
    assert errors[-1] < 1e-4


@pytest.mark.slow
def test_coupled_fields_of_which_one_does_not_diffuse():
    line, h = grid(20), 1 / 20
    u, v = field(line, lambda x: np.cos(np.pi * x[0])), field(line, name="v")
    problem = fesplit.Problem(
        [u, v], stiffness={u: laplacian(u), (v, u): -2}, reaction={u: -v, v: -3 * v}
    )
    result = fesplit.solve(problem, end=1, step=0.005)
    rate = 0.6 / h**2 * (1 - np.cos(np.pi * h)) / (2 + np.cos(np.pi * h))
    amplitudes = expm(np.array([[-rate, -1], [2, -3]]))[:, 0]
    for name, amplitude in zip("uv", amplitudes, strict=True):
        assert gap(result.fields[name], amplitude * np.cos(np.pi * nodal(u)[0][0])) < 1e-5


def test_a_species_that_does_not_diffuse_costs_no_solve():
    u = field(grid(8), lambda x: x[0])
    result = fesplit.solve(fesplit.Problem(u, reaction=-u), end=1, step=0.5)
    assert result.statistics.linear_solves == 0
    assert gap(u, nodal(u)[0][0] / np.e) < 1e-7


@pytest.mark.parametrize("language", ["ufl", "numpy"])
def test_a_reaction_may_depend_on_place_time_region_and_coefficients(language):
    line = grid(10)
    (x, t), u = symbols(line), field(line, lambda x: 1 + x[0])
    rate = field(line, lambda x: x[0] ** 2, degree=2, name="rate")
    left = fesplit.indicator(line, lambda x: x[0] <= 0.5)
    terms = {"reaction": -(rate + 2 * t * x[0] + left) * u}
    if language == "numpy":
        terms = {
            "reaction": lambda u, x, t, rate, left: -(rate + 2 * t * x[0] + left) * u,
            "coefficients": {"rate": rate, "left": left},
        }
    fesplit.solve(fesplit.Problem(u, time=t, **terms), end=1, step=0.25)
    x = nodal(u)[0][0]
    assert gap(u, (1 + x) * np.exp(-(x**2) - x - np.heaviside(0.5 - x.round(9), 0.5))) < 1e-7


def test_data_changed_between_steps_take_effect():
    line = grid(4)
    u, rate, load = (
        field(line, lambda x: 1 + 0 * x[0]),
        fem.Constant(line, 0.0),
        field(line, name="g"),
    )
    source = load * ufl.TestFunction(u.function_space) * ufl.dx
    seen = []
    for state in fesplit.steps(fesplit.Problem(u, reaction=rate, source=source), end=3, step=1):
        seen.append(values(state.fields["u"])[0])
        rate.value, load.x.array[:] = state.t, 10 * state.t
    assert seen == approx([1, 1, 12, 34])


def test_monitors_give_integrals_probes_and_extremes():
    square = grid(4, 4)
    u = field(square, lambda x: x[0] ** 2 + x[1], degree=2)
    monitors = {
        "all": fesplit.Monitor.integral(u),
        "half": fesplit.Monitor.integral(u, on=lambda x: x[0] <= 0.5),
        "cut": fesplit.Monitor.integral(u, on=lambda x: x[0] == 0.5),
        "rim": fesplit.Monitor.integral(1, on="boundary"),
        "probe": fesplit.Monitor.probe(u.dx(0) + u, at=[0.3, 0.6]),
        "high": fesplit.Monitor.maximum(u),
        "low": fesplit.Monitor.minimum(u, on=lambda x: x[1] >= 0.5),
    }
    result = fesplit.solve(fesplit.Problem(u), end=1, step=1, monitors=monitors)
    assert list(result.monitors.values()) == approx([5 / 6, 7 / 24, 0.75, 4, 1.29, 2, 0.5])
    outside = {"probe": fesplit.Monitor.probe(u, at=[2, 0])}
    with pytest.raises(fesplit.InputError, match="outside the mesh"):
        fesplit.solve(fesplit.Problem(u), end=1, step=1, monitors=outside)
