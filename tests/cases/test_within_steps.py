"""What happens between the two ends of a step is not lost."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq
from support import values

import fesplit
from fesplit.simulation.observers import first_root

ROD = 'mesh = { shape = "interval", cells = 3 }\n'
# Each has the integral 1 over T.
WINDOWS = {
    "smooth": "exp(-pi*((T - c)/w)^2)/w",
    "box": "(c < T < c + w)/w",
    "two flanks": "(tanh((T - c)/w) - tanh((T - c)/w - 2))/(4*w)",
    "tent": "max(1 - abs(T - c)/w, 0)/w",
}


@pytest.mark.parametrize("kind", WINDOWS)
@settings(max_examples=2)
@given(seed=st.integers(0, 999))
def test_a_peak_of_the_heat_capacity_takes_its_heat(solve, kind, seed):
    centre, width = np.random.default_rng(seed).uniform([100, -2], [800, 1])
    text = f"""
    parameters = {{ c = {centre}, w = {10**width} }}
    fields.T = {{ density = "2 + 100*{WINDOWS[kind]}", diffusion = 1, source = 20, initial = 10 }}
    time.end = 100
    """
    assert values(solve(ROD + text).fields["T"]) == approx(960, rel=1e-3)


@pytest.mark.parametrize("place", ["reaction", "source"])
def test_a_reaction_in_a_narrow_range_of_temperature_takes_place(solve, place):
    text = f"""
    parameters = {{ c = 613, w = 0.5 }}
    fields.T.source = 10
    fields.cured.{place} = "10*{WINDOWS["smooth"]}"
    time.end = 100
    """
    assert values(solve(ROD + text).fields["cured"]) == approx(1, rel=5e-3)


@given(st.floats(0.05, 0.95), st.floats(-4, -1), st.floats(0, 3))
def test_the_first_of_two_roots_of_a_polynomial_is_found(centre, decades, skew):
    half = 10**decades * 20 * min(centre, 1 - centre) / 2.1

    def polynomial(t):
        return ((t - centre) ** 2 - half**2) * (1 + skew * t**3)

    assert first_root(polynomial, 0, 1) == approx(centre - half, abs=1e-8) or half < 1e-3
    assert first_root(lambda t: polynomial(t) + 5 * half**2, 0, 1) is None


def test_a_level_that_is_crossed_twice_in_a_step_ends_the_run(solve):
    text = """
    fields = { a = { initial = 1, reaction = "-2*a" }, b.reaction = "2*(a - b)" }
    monitors.b = { value = "b", at = [0], stop_at = 0.365 }
    time.end = 500
    """
    first = brentq(lambda t: 2 * t * math.exp(-2 * t) - 0.365, 0, 0.5)
    assert solve(ROD + text).t == approx(first, rel=1e-4)


DIP = 'fields.u = { initial = 1, reaction = "if(t < 8, -4, 4)*u*(1 - u/5)" }\ntime.end = 16\n'


def test_a_field_that_grows_back_from_nothing_asks_for_an_absolute_tolerance(solve):
    with pytest.warns(fesplit.FesplitWarning, match="'u' fell to .*`absolute_tolerance`"):
        solve(ROD + DIP)
    assert values(solve(ROD + DIP, absolute_tolerance=1e-19).fields["u"]) == approx(1, rel=3e-3)


@pytest.mark.parametrize(
    "feed",
    ['fields.u.source="t > 30"', 'constraints.driver={type = "dirichlet", value = "t > 30"}'],
)
def test_a_field_that_is_fed_again_gets_no_such_warning(solve, feed):
    text = 'fields.u = { initial = 1, diffusion = 1e3, reaction = "-u" }\ntime.end = 50'
    assert values(solve(ROD + text, feed).fields["u"]) == approx(1, rel=1e-3)


@pytest.mark.parametrize(
    "driver",
    [
        'constraints.driver={type = "dirichlet", field = "u", value = "level"}',
        'constraints.driver={type = "coupling", field = "u", to = "level", on = "left"}',
        'constraints.driver={type = "bounds", field = "u", upper = "-t/4"}',
    ],
)
def test_a_field_that_a_constraint_draws_below_zero_is_not_taken_for_zero(solve, driver):
    text = """
    fields.u = { diffusion = 1, density = 1e-9 }
    fields.level = { lumped_unknown = true, source = -0.25 }
    fields.w.reaction = "1/(1 + u)"
    time.end = 2
    """
    assert values(solve(ROD + text, driver).fields["w"]) == approx(4 * math.log(2), rel=1e-3)
