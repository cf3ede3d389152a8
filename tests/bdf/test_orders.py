import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import field, gap, grid, laplacian, nodal, orders, symbols

import fesplit
from fesplit.bdf.differences import DividedDifferences, bdf_gamma


def under_a_mean(rate):
    """u = (1 + x²) g(t) and λ = cos 3t, which degree 2 and nodal reactions hold exactly."""
    line = grid(4)
    (x, t), u = symbols(line), field(line, lambda x: (1 + x[0] ** 2) / np.e**2, degree=2)
    v, g = ufl.TestFunction(u.function_space), ufl.exp(2 * t - 2)
    exact = (1 + x[0] ** 2) * g
    source = (2 * exact + ufl.cos(3 * t)) * v + 0.1 * exact.dx(0) * v.dx(0)
    problem = fesplit.Problem(
        u,
        stiffness=laplacian(u),
        source=source * ufl.dx,
        reaction=fem.Constant(line, float(rate)) * (exact**2 - u**2),
        constraints={"λ": fesplit.Integral(u, value=4 / 3 * g)},
        time=t,
    )
    return problem, lambda x: 1 + x[0] ** 2, np.cos(3)


def under_a_divergence(rate):
    """u = (y², x²) g(t) and p = (x − y) cos 3t, which Taylor and Hood's pair holds exactly."""
    square = grid(2, 2)
    (x, t), u = (
        symbols(square),
        field(square, lambda x: x[1::-1] ** 2 / np.e**2, degree=2, shape=(2,)),
    )
    v, g = ufl.TestFunction(u.function_space), ufl.exp(2 * t - 2)
    exact = ufl.as_vector([x[1] ** 2, x[0] ** 2]) * g
    force = 2 * exact - 0.1 * ufl.div(ufl.grad(exact))
    force += ufl.as_vector([1, -1]) * ufl.cos(3 * t)
    problem = fesplit.Problem(
        u,
        stiffness=laplacian(u),
        source=ufl.dot(force, v) * ufl.dx,
        reaction=fem.Constant(square, float(rate)) * (exact - u) * (1 + ufl.dot(u, u)),
        constraints={"λ": fesplit.Divergence(u), "walls": fesplit.Dirichlet(u, value=exact)},
        time=t,
    )
    return problem, lambda x: x[1::-1] ** 2, lambda x: (x[0] - x[1]) * np.cos(3)


def miss(found, exact):
    return gap(found, exact(nodal(found)[0])) if callable(exact) else abs(found - exact)


@pytest.mark.parametrize("build", [under_a_mean, under_a_divergence])
@pytest.mark.parametrize(("form", "rate"), [("split", 0.2), ("coupled", 500)])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_fixed_steps_have_their_order_in_the_field_and_the_multiplier(build, form, rate, order):
    problem, u, multiplier = build(rate)
    runs = [fesplit.solve(problem, end=1, step=1 / count, order=order) for count in (64, 128)]
    errors = np.array(
        [[miss(run.fields["u"], u), miss(run.multipliers["λ"], multiplier)] for run in runs]
    )
    assert orders(errors)[0] == approx([order, order], abs=0.2)
    assert errors[1].max() < 3 * (4 / 128) ** order
    assert runs[1].statistics.forms == {form: 128}


@pytest.mark.parametrize("options", [{}, {"ksp_max_it": 500}])
def test_the_free_constant_of_a_pressure_does_not_grow_on_the_iterative_routes(options):
    problem, u, pressure = under_a_divergence(0.2)
    run = fesplit.solve(
        problem, end=1, step=1 / 128, order=5, solver="iterative", petsc_options=options
    )
    assert miss(run.fields["u"], u) < 1e-11
    assert miss(run.multipliers["λ"], pressure) < 1e-9


def test_a_convergence_study_sees_the_order():
    study = fesplit.convergence(under_a_mean(1)[0], end=1, steps=[0.02, 0.01], order=4)
    assert study.order == approx([4], abs=0.2)


@given(st.lists(st.floats(0.3, 3), min_size=1, max_size=5), st.floats(0.3, 3), st.integers(0, 99))
def test_the_history_is_exact_for_polynomials_on_any_steps(gaps, tau, seed):
    order, times = len(gaps), -np.cumsum([0, *gaps])
    curve = np.polynomial.Polynomial(np.random.default_rng(seed).uniform(-1, 1, order + 1))
    history = DividedDifferences.of(1, gaps, list(-np.diff(curve(times))[:, None]))
    change, slope = history.combine(history.powers(tau, 1, order)[:2])[:, 0]
    assert [change, slope] == approx([curve(tau) - curve(0), curve.deriv()(tau)], abs=1e-7)
    history.push(tau, np.array([change + 1]))
    new_slope = history.combine(history.powers(0, 1, order)[1])[0]
    assert new_slope - slope == approx(1 / bdf_gamma(gaps, tau, order), rel=1e-6)
    assert history.errors([order])[0] == approx(
        max(tau / (tau - times[-1]), 1 / (order + 1)), rel=1e-6
    )


def test_steps_that_resolve_nothing_get_a_warning():
    line = grid(2)
    q, p = fesplit.lumped_unknown(line, "q", 1), fesplit.lumped_unknown(line, "p")
    problem = fesplit.Problem([q, p], stiffness={(q, p): -1, (p, q): 1})
    with pytest.warns(fesplit.FesplitWarning, match="does not resolve.*`tolerance`"):
        fesplit.solve(problem, end=100, step=2, order=5)
