"""Terms that depend on the solution: convection, and diffusion or fluxes that follow the fields."""

import cylinder
import ethier_steinman
import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from support import ROOT, field, gap, grid, laplacian, nodal, orders, symbols

import fesplit


def chemotaxis(size=1.0, length=1.0, time=1.0):
    """Cells u climb a signal c of lower degree, and radiate. The elements hold the solution."""
    (line := grid(6)).geometry.x[:] *= length
    (x, t), scales = symbols(line), [fem.Constant(line, float(k)) for k in (size, length, time)]
    u = field(line, lambda x: size * (1 + (x[0] / length) ** 2), degree=2)
    c = field(line, lambda x: x[0] / length, name="c")
    v, q = (ufl.TestFunction(item.function_space) for item in (u, c))
    size, length, time = scales
    known = (
        size * (1 + (x[0] / length) ** 2) * ufl.exp(-t / time),
        x[0] / length * ufl.cos(t / time),
    )

    def terms(u, c):
        flux = (1 + u / size) * u.dx(0) - 3 * u * c.dx(0)
        own = length**2 * flux * v.dx(0) * ufl.dx + length * (u / size) ** 3 * u * v * ufl.ds
        return own, (length**2 * c.dx(0) * q.dx(0) - u / size * q) * ufl.dx

    sources = {
        item: 1 / time * (exact - own)
        + ufl.diff(ufl.replace(value, {t: (s := ufl.variable(t))}), s) * test * ufl.dx
        for item, test, value, own, exact in zip(
            (u, c), (v, q), known, terms(u, c), terms(*known), strict=True
        )
    }
    return fesplit.Problem([u, c], source=sources, time=t)


def miss(problem, size=1.0, length=1.0):
    x = nodal(problem.fields[0])[0][0] / length
    return gap(problem.fields[0], size * (1 + x**2) / np.e) / size


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_coupled_nonlinear_forms_keep_the_order(order):
    problem, errors = chemotaxis(), []
    for step in (0.02, 0.01):
        fesplit.solve(problem, end=1, step=step, order=order)
        errors.append(miss(problem))
    assert orders(errors)[0] == approx(order, abs=0.2)
    assert errors[1] < 0.02**order


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_they_meet_the_tolerance_in_any_units(solver):
    steps = []
    for size, length, time in [(1, 1, 1), (1e-12, 1e9, 1e-6), (1e12, 1e-9, 1e12)]:
        problem = chemotaxis(size, length, time)
        steps.append(fesplit.solve(problem, end=time, tolerance=1e-6, solver=solver).step)
        assert miss(problem, size, length) < 1e-5
    assert max(steps) < min(1.2 * min(steps), 80)


def test_a_source_that_is_linear_in_the_fields_joins_the_stiffness():
    u = field(grid(20), lambda x: 1 + 0 * x[0])
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    by_hand = fesplit.Problem(u, stiffness=laplacian(u) + 2 * w * v * ufl.ds, source=6 * v * ufl.ds)
    stated = 2 * (3 - u) * v * ufl.ds - 0.1 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    expected = fesplit.solve(by_hand, end=1, step=0.1, scheme="lie").fields["u"]
    u.x.array[:] = 1
    result = fesplit.solve(fesplit.Problem(u, source=stated), end=1, step=0.1, scheme="lie")
    assert gap(result.fields["u"], expected) < 1e-13


def test_a_drag_form_starts_from_rest_where_it_has_no_derivative():
    u = field(grid(2, 2), shape=(2,))
    drag = ufl.as_vector([0.6, 0.8]) - ufl.sqrt(ufl.dot(u, u)) * u
    fesplit.solve(fesplit.Problem(u, source=drag), end=1, tolerance=1e-6)
    assert gap(u, np.tanh(1) * np.array([[0.6], [0.8]])) < 1e-5


def test_a_long_fixed_step_is_divided_where_its_iteration_fails():
    u = field(grid(30))
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    problem = fesplit.Problem(
        u,
        stiffness=ufl.exp(9 * u) * w.dx(0) * v.dx(0) * ufl.dx,
        source=3e3,
        constraints={"ends": fesplit.Dirichlet(u)},
    )
    result = fesplit.solve(problem, end=30, step=10, order=1)
    assert nodal(u)[1][15] == approx(np.log(1 + 9 * 3e3 / 8) / 9, rel=5e-2)
    assert result.statistics.rejected_steps > 0


@pytest.mark.slow
def test_a_form_that_blows_up_ends_the_run_with_its_cause_and_a_checkpoint(folder):
    u = field(grid(4), lambda x: 1 + 0 * x[0])
    with pytest.raises(fesplit.SolveError, match=r"'u'.*t = 0\.999.*blows up"):
        fesplit.solve(fesplit.Problem(u, source=u**2), end=2, output=folder)
    assert (folder / "checkpoint.npz").exists()


def test_a_fluid_at_rest_under_its_own_weight_takes_few_steps():
    square = grid(4, 4)
    u, heat = field(square, degree=2, shape=(2,)), field(square, lambda x: 1 + 0 * x[0], name="T")
    v, q = ufl.TestFunction(u.function_space), ufl.TestFunction(heat.function_space)
    problem = fesplit.Problem(
        [u, heat],
        stiffness={u: laplacian(u), heat: laplacian(heat)},
        source={
            u: (heat * v[1] - ufl.dot(ufl.grad(u) * u, v)) * ufl.dx,
            heat: -ufl.dot(u, ufl.grad(heat)) * q * ufl.dx,
        },
        constraints={"p": fesplit.Divergence(u), "walls": fesplit.Dirichlet(u)},
    )
    for options in ({}, {"step": 1}):
        result = fesplit.solve(problem, end=10, **options)
        assert gap(result.multipliers["p"], nodal(result.multipliers["p"])[0][1] - 0.5) < 1e-10
        assert result.step < 25


@pytest.mark.slow
def test_ethier_and_steinman_converge_in_space_and_time():
    coarse, fine = (ethier_steinman.errors_in_space(cells) for cells in (2, 4))
    assert np.log2(coarse / fine) == approx([3, 2], abs=0.3)
    assert (fine < [2e-3, 3e-2]).all()
    assert ethier_steinman.orders_in_time(2) == approx((3, 3), abs=0.2)
    assert ethier_steinman.errors_in_space(4, solver="iterative") == approx(fine, rel=1e-2)


@pytest.mark.slow
def test_the_swelling_flow_past_the_cylinder_has_its_largest_drag():
    problem = cylinder.channel(ROOT / "tests/data/cylinder-coarse.msh")
    options = {"tolerance": 1e-2, "monitors": cylinder.FORCES, "multipliers": False}
    history = fesplit.solve(problem, end=4.1, **options).history
    assert 20 * history["drag"].max() == approx(2.950922, rel=3e-3)
    assert history["t"][history["drag"].argmax()] == approx(3.936, abs=0.03)
