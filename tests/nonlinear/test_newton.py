"""Newton's method on small dense systems."""

import numpy as np
import pytest
from dense import DenseDAE
from pytest import approx
from scipy.optimize import brentq, fsolve

from fesplit.control.norm import ErrorNorm
from fesplit.dae.interface import ImplicitEquation
from fesplit.nonlinear.convergence import NewtonOptions
from fesplit.nonlinear.newton import Diverged, Newton


def euler(newton, system, old, tau, relative=1e-10, **options):
    old, norm = np.array(old, dtype=float), ErrorNorm(system, relative)
    norm.restart(old, 0)
    guess = np.zeros(system.constraints.size)
    equation = ImplicitEquation(tau, tau, old, 0.0, system.stored(0, old), guess, norm.units, 0.0)
    return newton.solve(equation, old, old, norm, NewtonOptions(**{"jacobians": 8} | options))


def cubic(t, u):
    return [u[0] ** 3 - u[1], u[1] + u[0] * u[1]]


@pytest.mark.parametrize("relative", [1e-3, 1e-7, 1e-11])
def test_the_solution_is_scipys_to_the_tolerance(relative):
    system = DenseDAE([[2, 1], [1, 2]], cubic)
    found = euler(Newton(system), system, [1, 2], 0.5, relative).u
    exact = fsolve(
        lambda u: system.mass @ (u - [1, 2]) + 0.5 * np.array(cubic(0, u)), found, xtol=1e-13
    )
    assert found == approx(exact, abs=2 * relative)


def test_a_jacobian_serves_until_it_stops_contracting():
    system = DenseDAE(np.eye(2), cubic)
    newton, u = Newton(system), [1, 2]
    for _ in range(10):
        u = euler(newton, system, u, 0.01, 1e-6).u
    assert system.jacobians == 1
    euler(newton, system, [30, 2], 0.01, 1e-6)
    assert system.jacobians > 1


def test_the_line_search_finds_a_root_that_plain_newton_flees():
    system = DenseDAE([[0]], lambda t, u: np.arctan(u - 1))
    system.renew(system.linearize(0, np.array([5.0])))
    with pytest.raises(Diverged, match="'u0'"):
        euler(Newton(system), system, [5], 1)
    found = euler(Newton(system), system, [5], 1, jacobians=20, halvings=10)
    assert found.u == approx(1, abs=1e-9)


def test_a_failure_leaves_no_jacobian_from_far_astray():
    system = DenseDAE([[1]], lambda t, u: -np.exp(u))
    with pytest.raises(Diverged):
        euler(newton := Newton(system), system, [0.5], 1)
    before = system.jacobians
    found = euler(newton, system, [0.5], 0.01).u
    assert found == approx(brentq(lambda u: u - 0.5 - 0.01 * np.exp(u), 0, 1), abs=1e-9)
    assert system.jacobians == before + 1


def test_the_multiplier_is_the_force_that_holds_the_constraint():
    system = DenseDAE(np.eye(2), lambda t, u: u**2 - [3, 0], rows=[1, -1], values=lambda t: [0])
    found = euler(Newton(system), system, [1, 1], 1)
    root = (np.sqrt(11) - 1) / 2
    assert (*found.u, *found.multipliers) == approx([root, root, 1.5], abs=1e-8)


def test_the_stored_amount_balances_exactly_at_any_tolerance():
    exchange = lambda t, u: [u[0] - u[1], u[1] - u[0]]  # noqa: E731
    system = DenseDAE(np.zeros((2, 2)), exchange, stored=lambda t, u: u + u**3)
    found = euler(Newton(system), system, [2, 0], 1, 1e-2)
    assert found.stored.sum() == approx(10, rel=1e-14)
    assert system.stored(1, found.u).sum() == approx(10, rel=1e-11)
