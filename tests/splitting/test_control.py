import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import (
    field,
    gap,
    grid,
    heated_rod,
    laplacian,
    line_matrices,
    stokes,
    symbols,
    unsplit,
    unsplit_rod,
    values,
)

import fesplit


def phases():
    def initial(x):
        return 0.2 + 0.5 * np.cos(2 * np.pi * x) + 0.3 * np.cos(5 * np.pi * x)

    u, (x, mass, stiffness) = field(grid(40), lambda x: initial(x[0])), line_matrices(40)
    constraints = {"mass": fesplit.Integral(u, value="initial")}
    problem = fesplit.Problem(
        u, stiffness=laplacian(u, 0.01), reaction=25 * (u - u**3), constraints=constraints
    )
    rows, rate = mass.sum(axis=0)[None], lambda u, t: 25 * (u - u**3)
    return problem, unsplit(mass, 0.01 * stiffness, rows, lambda t: [0], rate, initial(x), 0.4)[0]


def channel():
    problem = stokes((4, 4))
    study = fesplit.convergence(problem, end=0.4, steps=[0.005], multipliers=False)
    return problem, study.reference.fields["u"]


@pytest.mark.parametrize("build", [lambda: (heated_rod(), unsplit_rod(0.4)[0]), phases, channel])
@pytest.mark.parametrize("scheme", ["multistep", "strang"])
@pytest.mark.slow
def test_the_error_falls_with_the_tolerance_and_stays_within_ten_times_it(build, scheme):
    (problem, exact), tolerances = build(), np.logspace(-3, -7, 5)
    runs = [
        fesplit.solve(problem, end=0.4, tolerance=tolerance, scheme=scheme)
        for tolerance in tolerances
    ]
    errors = np.array([gap(run.fields["u"], exact) for run in runs])
    assert (np.diff(errors) < 0).all()
    assert (errors < 10 * tolerances).all()
    assert runs[-1].statistics.rejected_steps < runs[-1].statistics.steps / 2
    assert runs[-1].statistics.solver_setups < 30 < runs[-1].statistics.steps


@given(st.floats(-2, 2), st.floats(0.1, 3), st.floats(0.05, 1), st.floats(0.05, 1), st.booleans())
def test_a_run_lands_on_each_output_time_and_on_the_end(start, span, step, every, adaptive):
    u = field(grid(2), lambda x: 1 + 0 * x[0])
    control = {"tolerance": 1e-4} if adaptive else {"step": step}
    problem, end = fesplit.Problem(u, reaction=-u), start + span
    states = list(fesplit.steps(problem, start=start, end=end, every=every, **control))
    expected = [t for t in start + every * np.arange(100) if t < end - 1e-9 * every]
    assert [state.t for state in states[:-1]] == approx(expected, abs=1e-12)
    assert states[-1].t == end
    assert gap(u, np.exp(-span)) < 1e-5


@pytest.mark.parametrize(
    "control", [{"step": 0.3}, {"tolerance": 1e-6}, {"tolerance": 1e-6, "scheme": "strang"}]
)
def test_a_run_stops_at_a_steady_state_or_where_a_monitor_crosses(control):
    u = field(grid(4))
    problem = fesplit.Problem(u, stiffness=laplacian(u), reaction=1 - u)
    monitors = {"mean": fesplit.Monitor.integral(u)}
    crossed = fesplit.solve(problem, end=100, monitors=monitors, stop_when={"mean": 0.5}, **control)
    assert (crossed.reason, crossed.t) == ("monitor", approx(np.log(2), abs=1e-5))
    steady = fesplit.solve(problem, end=1000, steady=1e-6, **control)
    assert steady.reason == "steady"
    assert np.log(1e6) < steady.t < 1000
    assert values(u) == approx(1, abs=1e-6)


def test_the_correction_flow_meets_a_tolerance_with_moving_walls():
    """u = (1 + x) g(t) lies in the space."""
    x, t = symbols(line := grid(6))
    u, exact = field(line, lambda x: 1 + x[0], degree=2), (1 + x[0]) * (1 + ufl.sin(2 * t))
    problem = fesplit.Problem(
        u,
        stiffness=laplacian(u, 1),
        reaction=-(u**2),
        source=2 * (1 + x[0]) * ufl.cos(2 * t) + exact**2,
        constraints={"ends": fesplit.Dirichlet(u, value=exact)},
        time=t,
    )
    fesplit.solve(problem, end=0.5, correction="flow", tolerance=1e-4)
    assert values(u) == approx((1 + np.linspace(0, 1, 13)) * (1 + np.sin(1)), rel=1e-4)
