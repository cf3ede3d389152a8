"""Data that switch or pulse, and problems that change while they run."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import field, gap, grid, laplacian, symbols, values

import fesplit
from fesplit.discretization.assembly.pieces import Assembly

CONTROLS = pytest.mark.parametrize(
    "control",
    [{}, {"step": 0.07}, {"step": 0.07, "order": 3}, {"scheme": "strang"}],
    ids=["default", "strang", "multistep", "doubling"],
)


def dosed(place, signal, t, line):
    """Return a problem whose field `u` gathers the signal, which enters at some place."""
    u = field(line)
    if place == "source":
        return fesplit.Problem(
            u, source=signal * ufl.TestFunction(u.function_space) * ufl.dx, time=t
        )
    if place == "reaction":
        return fesplit.Problem(u, stiffness=laplacian(u), reaction=signal, time=t)
    held = fem.Function(u.function_space, name="held")
    constraints = {"all": fesplit.Subset(held, on=lambda x: x[0] > -1, value=signal)}
    return fesplit.Problem([u, held], stiffness={(u, held): -1}, constraints=constraints, time=t)


@CONTROLS
@pytest.mark.parametrize("place", ["source", "reaction", "constraint"])
@pytest.mark.parametrize("compare", [ufl.le, ufl.lt])
def test_a_pulse_gives_its_exact_dose_unannounced(control, place, compare):
    _, t = symbols(line := grid(4))
    pulse = ufl.conditional(ufl.And(compare(0.3, t), compare(t, 0.4)), 10, 0)
    result = fesplit.solve(dosed(place, pulse, t, line), end=1, every=0.1, **control)
    assert gap(result.fields["u"], 1) < 1e-11


@given(st.floats(0.1, 0.9), st.integers(2, 9), st.booleans())
@pytest.mark.slow
def test_a_pulse_is_found_however_short_it_is(centre, digits, squared):
    _, t = symbols(line := grid(2))
    middle, half = fem.Constant(line, centre), fem.Constant(line, 10.0**-digits)
    inside = (t - middle) ** 2 < half**2 if squared else abs(t - middle) < half
    result = fesplit.solve(dosed("reaction", ufl.conditional(inside, 1 / half, 0), t, line), end=1)
    assert gap(result.fields["u"], 2) < 1e-5


@pytest.mark.parametrize("place", ["source", "reaction", "constraint"])
def test_a_late_smooth_pulse_is_neither_missed_nor_slow(place):
    _, t = symbols(line := grid(4))
    result = fesplit.solve(dosed(place, ufl.exp(-(((t - 73) / 0.2) ** 2)), t, line), end=100)
    assert gap(result.fields["u"], 0.2 * np.sqrt(np.pi)) < 1e-4
    assert result.step < 400


@pytest.mark.parametrize("where", ["value", "reaction"])
def test_jumps_within_python_functions_are_passed(where):
    u = field(grid(4))
    held = fem.Function(u.function_space, name="held")
    ends = {"all": fesplit.Subset(held, on=lambda x: x[0] > -1, value=lambda x, t: 0.31 < t < 0.47)}
    problem = (
        fesplit.Problem([u, held], stiffness={(u, held): -1}, constraints=ends)
        if where == "value"
        else fesplit.Problem(u, stiffness=laplacian(u), reaction=lambda u, x, t: 0.31 < t < 0.47)
    )
    result = fesplit.solve(problem, end=1)
    assert gap(u, 0.16) < 1e-4
    assert result.step < 200


@CONTROLS
@pytest.mark.parametrize("what", ["field", "stiffness", "mass", "function"])
def test_a_change_in_the_loop_takes_effect_at_once(control, what):
    line = grid(4)
    u, factor, rates = field(line, lambda x: 1 + 0 * x[0]), fem.Constant(line, 1.0), [0.0]
    form = ufl.TrialFunction(u.function_space) * ufl.TestFunction(u.function_space) * ufl.dx
    terms = {"stiffness": form, "mass": form, "reaction": lambda u, x, t: -rates[0] * u}
    terms |= {what: factor * form} if what in terms else {}
    for state in fesplit.steps(fesplit.Problem(u, **terms), end=2, every=1, **control):
        if state.t == 1:
            u.x.array[:] += what == "field"
            factor.value, rates[0] = 2.0, 1.0 * (what == "function")
    exact = {"field": np.exp(-2) + np.exp(-1), "mass": np.exp(-1.5)}.get(what, np.exp(-3))
    assert values(u) == approx(exact, rel=3e-3)


def test_a_changed_weight_keeps_the_conserved_value():
    line = grid(4)
    u, weight = field(line, lambda x: 1 + 0 * x[0]), fem.Constant(line, 1.0)
    constraints = {"sum": fesplit.Integral(u, weight=weight, value="initial")}
    for _ in fesplit.steps(
        fesplit.Problem(u, reaction=-u, constraints=constraints), end=1, every=0.5
    ):
        weight.value = 4.0
    assert gap(u, 0.25) < 1e-12


def test_a_form_that_only_switches_is_assembled_once_for_each_side(monkeypatch):
    line, vector, calls = grid(8), Assembly.vector, []
    monkeypatch.setattr(Assembly, "vector", lambda self: calls.append(self) or vector(self))
    u, t = field(line, lambda x: np.cos(np.pi * x[0])), fem.Constant(line, 0.0)
    source = ufl.conditional(t < 0.3, 2.0, 0.0) * ufl.SpatialCoordinate(line)[0]
    problem = fesplit.Problem(u, stiffness=laplacian(u), source=source, time=t)
    result = fesplit.solve(problem, end=1, monitors={"sum": fesplit.Monitor.integral(u)})
    assert result.monitors["sum"] == pytest.approx(0.3)
    assert len(calls) < 8 < result.statistics.steps / 3
