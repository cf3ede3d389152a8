"""Storages that are flat or that jump, and bounds, all with the defaults."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import values

import fesplit

both_dimensions = pytest.mark.parametrize("dimension", [2, 1])


def column(length, cells, dimension):
    """A mesh along x; in 2D it is a strip of triangles."""
    shape, across = ("interval", "rectangle")[dimension - 1], dimension - 1
    bounds = [[0, length], *[[0, 2 * length / cells]] * across]
    return (
        f'mesh = {{ shape = "{shape}", bounds = {bounds}, cells = {[cells, *[2] * across]} }}\n'
        f"parameters.width = {2 * length / cells if across else 1}\n"
    )


@both_dimensions
@pytest.mark.parametrize("melting", [0, 301])
def test_a_solid_at_its_melting_point_melts_as_neumann_says(solve, melting, dimension):
    text = f"""
    fields.T = {{ storage = "2e6*T + 2e8*(T > {melting})", diffusion = 0.2, initial = {melting} }}
    constraints.wall = {{ type = "dirichlet", on = "left", value = {melting + 25} }}
    monitors.depth.integral = "(T > {melting})/width"
    time.end = 3000
    output.every = 1000
    """
    root = brentq(lambda x: x * math.exp(x**2) * math.erf(x) - 0.25 / math.pi**0.5, 0, 1)
    depths = solve(column(0.02, 50, dimension) + text).history["depth"][1:]
    assert depths == approx(2 * root * np.sqrt(1e-7 * np.array([1000, 2000, 3000])), rel=0.01)


def test_a_uniform_body_takes_up_its_latent_heat_to_the_tolerance(solve):
    text = """
    mesh = { shape = "interval", cells = 4 }
    fields.T = { storage = "T + 5*(T > 1)", diffusion = 1, source = "exp(t)", initial = 1 }
    monitors.liquid.integral = "T > 1"
    time.end = 1.5
    """
    assert solve(text).monitors["liquid"] == approx((math.exp(1.5) - 1) / 5, rel=1e-3)


@both_dimensions
def test_a_dry_gardner_soil_takes_up_water_as_the_heat_equation_says(solve, dimension):
    text = """
    definitions.wet = "exp(4*min(h, 0))"
    fields.h = { storage = "0.25*wet", diffusion = "1e-7*wet", initial = -12 }
    constraints.face = { type = "dirichlet", on = "left" }
    monitors.water.integral = "0.25*wet/width"
    time.end = 1e5
    """
    found = solve(column(0.5, 50, dimension) + text).monitors["water"]
    assert found == approx(2 * 0.25 * math.sqrt(1e-7 * 1e5 / math.pi), rel=0.01)


def soil(residual, alpha, n, conductivity, initial, end, dimension, cells=50):
    """Van Genuchten and Mualem's soil in a column of 1 m, which drains freely on the left."""
    gravity = ["-K", 0][:dimension]
    return f"""{column(1, cells, dimension)}
    model.lumped = true
    definitions.S = "(1 + ({alpha}*max(-h, 0))^{n})^(1/{n} - 1)"
    definitions.K = "{conductivity}*sqrt(S)*(1 - (1 - S^({n}/({n} - 1)))^(1 - 1/{n}))^2"
    definitions.water = "{residual} + (0.43 - {residual})*S"
    fields.h = {{ storage = "water", diffusion = "K", flux = {gravity}, initial = {initial} }}
    boundaries.drain = {{ on = "left", influx = "-K" }}
    monitors.water.integral = "water/width"
    time.end = {end}
    """


# The references are finite volumes on 400 cells.
@both_dimensions
@pytest.mark.slow
def test_a_flooded_dry_sand_takes_up_water(solve, dimension):
    pond = 'constraints.pond={type = "dirichlet", on = "right"}'
    found = solve(soil(0.045, 14.5, 2.68, 7.13, -100, 0.02, dimension), pond)
    assert found.monitors["water"] - 0.045 == approx(0.1648, rel=0.02)


@both_dimensions
def test_a_saturated_sand_drains(solve, dimension):
    found = solve(soil(0.045, 14.5, 2.68, 7.13, 0, 1, dimension))
    assert found.monitors["water"] == approx(0.13045, rel=0.01)


@both_dimensions
@pytest.mark.slow
def test_rain_that_a_loam_cannot_take_runs_off(solve, dimension):
    rain = 'boundaries.rain={on = "right", influx = 1}'
    runoff = 'constraints.runoff={type = "bounds", on = "right", upper = 0}'
    water = solve(soil(0.078, 3.6, 1.56, 0.25, -2, 0.25, dimension, 100), rain, runoff).history[
        "water"
    ]
    assert water[-1] - water[0] == approx(0.0743, rel=0.02)


def test_a_reaction_beside_a_storage_keeps_the_total(solve):
    text = """
    mesh = { shape = "interval", cells = 6 }
    fields.a = { diffusion = 1e-2, reaction = "-3*a^2", initial = "1 + x^2" }
    fields.b = { storage = "b + b^3", diffusion = 1e-2, reaction = "3*a^2" }
    monitors = { a.integral = "a", b.integral = "b + b^3" }
    time.end = 1
    """
    history = solve(text).history
    assert np.ptp(history["a"] + history["b"]) < 1e-9


DRAINED = """
mesh = { shape = "box", cells = [2, 2, 2] }
fields.u = { degree = 2, diffusion = 0.1, source = -2, initial = 1 }
constraints.empty = { type = "bounds", lower = 0 }
monitors.force.force = "empty"
time.end = 1
"""


@pytest.mark.parametrize("changes", [['fields.u.reaction="-u^2"'], ["fields.u.degree=3"], []])
def test_a_drained_body_is_empty_also_on_nodes_of_negative_weight(solve, changes):
    result = solve(DRAINED, *changes)
    assert values(result.fields["u"]) == approx(0, abs=1e-6)
    assert result.monitors["force"] == approx(-2, rel=1e-4)


def test_bounds_that_cannot_leave_the_nodal_basis_say_so(solve):
    mean = 'constraints.mean={type = "integral", value = 1}'
    with pytest.warns(fesplit.FesplitWarning, match="negative weight.*degree 1"):
        solve(DRAINED, mean)


def test_a_node_that_has_filled_up_passes_its_inflow_on_at_once(solve):
    """Its value then jumps, however short the step is, and its diffusivity is exponential."""
    text = """
    mesh = { shape = "interval", cells = 13 }
    model.lumped = true
    fields.u = { storage = "0.85*min(u, 0.73)", diffusion = "0.005*exp(3*u - 3)", initial = 0.56 }
    boundaries.rain = { on = "left", influx = 0.028 }
    monitors.water.integral = "0.85*min(u, 0.73)"
    time.end = 1
    """
    assert solve(text).monitors["water"] == approx(0.85 * 0.56 + 0.028, rel=1e-8)
