"""The step control, the dense output and the snapshots on small dense systems."""

import numpy as np
import pytest
from dense import DenseDAE, advance, start, stepper
from pytest import approx
from scipy.integrate import solve_ivp
from support import orders

from fesplit.errors import SolveError


def robertson(t, u):
    slow, fast = 0.04 * u[0] - 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
    return [slow, fast - slow, -fast]


def run(system, initial, end, **method):
    bdf, counts = stepper(system, end, **method)
    bdf.restart(start(initial))
    return advance(bdf, end), counts


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
def test_a_stiff_system_meets_its_tolerance_in_few_steps(tolerance):
    found, counts = run(DenseDAE(np.eye(3), robertson), [1, 0, 0], 40, tolerance=tolerance)
    rate = lambda t, u: -np.array(robertson(t, u))  # noqa: E731
    exact = solve_ivp(rate, (0, 40), [1, 0, 0], "Radau", rtol=1e-11, atol=1e-16).y[:, -1]
    assert found == approx(exact, rel=10 * tolerance)
    assert counts.rejected < counts.steps / 4 < 10 * tolerance**-0.2


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_given_steps_have_their_order_with_a_storage(order):
    def error(step):
        system = DenseDAE([[0]], lambda t, u: u**3, stored=lambda t, u: (1 + t) * u**3)
        return abs(run(system, [1], 1, step=step, order=order)[0][0] - 2 ** (-2 / 3))

    assert orders(errors := [error(0.02), error(0.01)]) == approx(order, abs=0.25)
    assert errors[1] < 0.03**order


def test_the_dense_output_holds_the_stored_amount():
    def filling(t, u):
        return [u[0] - u[1] - 1, u[1] - u[0]]

    system = DenseDAE(np.zeros((2, 2)), filling, stored=lambda t, u: np.exp(u))
    bdf, counts = stepper(system, 10, 1e-3)
    bdf.restart(start([0, 0]))
    while (before := bdf.t) < 10:
        bdf.step(10)
        t = 0.6 * before + 0.4 * bdf.t
        assert system.conserved(t, bdf.state(t, True)).sum() == approx(2 + t, rel=1e-11)
    assert counts.steps < 60


def test_a_jump_of_a_constraint_that_no_one_announced_is_found_and_keeps_the_rest():
    wall = {"rows": [1, 0], "values": lambda t: [t > 0.31]}
    found, counts = run(
        DenseDAE([[2, 1], [1, 2]], lambda t, u: 0 * u, **wall), [0, 0], 1, tolerance=1e-4
    )
    assert found == approx([1, -0.5])
    assert counts.steps < 40


@pytest.mark.parametrize("rate", [1, 2])
def test_a_snapshot_keeps_its_history_unless_the_equations_have_changed(rate):
    (first := stepper(DenseDAE([[1]], lambda t, u: u), 2, 1e-8)[0]).restart(start([1]))
    advance(first, 1)
    second, counts = stepper(DenseDAE([[1]], lambda t, u: rate * u), 2, 1e-8)
    second.restart(first.snapshot(1, whole=True))
    assert advance(second, 2) == approx(np.exp(-1 - rate), rel=1e-7)
    assert (1 in counts.orders) == (rate != 1)


@pytest.mark.slow
def test_a_blow_up_ends_with_its_time_and_its_cause():
    with pytest.raises(SolveError, match=r"at t = (1|0\.999\d*), .*blows up"):
        run(DenseDAE([[1]], lambda t, u: -(u**2)), [1], 2, tolerance=1e-5)
