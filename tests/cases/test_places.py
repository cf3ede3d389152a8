"""Conditions select what a person means, and names that mislead get a warning."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import field, grid

import fesplit


@settings(max_examples=8)
@given(st.integers(3, 23), st.floats(0.1, 0.9), st.sampled_from([1, 3.7e-6, 1234.5]))
def test_any_way_to_name_a_mesh_line_takes_the_same_cells_and_facets(solve, cells, place, size):
    k = min(max(round(place * cells), 1), cells - 1)
    line, length = f"{k}*L/{cells}", k / cells
    places = {
        f"x < {line}": length,
        f"x <= {line}": length,
        f"not (x > {line})": length,
        f"x - {line} >= 0": 1 - length,
        f"y == 1 and x > {line}": 1 - length,
        f"x == {line}": 1 / size,
    }
    text = f"""
    parameters.L = {size}
    mesh = {{ shape = "rectangle", bounds = [[0, "L"], [0, 1]], cells = [{cells}, 2] }}
    fields.u.initial = 1
    time = {{ end = 1, step = 1 }}
    """
    text += "".join(
        f'monitors.m{i} = {{ integral = "u/L", where = "{x}" }}\n' for i, x in enumerate(places)
    )
    assert list(solve(text).monitors.values()) == approx(list(places.values()), rel=1e-9)


def test_a_python_function_may_be_strict_at_a_mesh_line():
    u = field(grid(6, 2), lambda x: 1 + 0 * x[0])
    monitors = {"left": fesplit.Monitor.integral(u, on=lambda x: x[0] < 2 / 3)}
    result = fesplit.solve(fesplit.Problem(u), end=1, step=1, monitors=monitors)
    assert result.monitors["left"] == approx(2 / 3)


@pytest.mark.parametrize(("test", "flux"), [("<=", 3), ("<", 2.4)])
def test_a_subset_takes_the_node_on_its_border_unless_it_is_strict(solve, test, flux):
    text = f"""
    mesh = {{ shape = "interval", cells = 12 }}
    fields.u.diffusion = 1
    constraints.held = {{ type = "subset", where = "x {test} 2/3", value = 1 }}
    constraints.end = {{ type = "dirichlet", on = "right" }}
    monitors.flux.force = "end"
    time.end = "steady"
    """
    assert solve(text).monitors["flux"] == approx(flux)


PLATE = """
mesh = { shape = "rectangle", bounds = [[0, 0.03], [0, 0.02]], cells = [9, 4] }
time.end = "steady"
"""


@pytest.mark.parametrize(("where", "rise"), [("x == 0.01", 5), ("x == 0.01 or x == 0.03", 10)])
def test_a_flux_enters_on_an_inner_surface(solve, where, rise):
    text = f"""
    fields.T.diffusion = 2
    constraints.cold = {{ type = "dirichlet", on = "left" }}
    boundaries.foil = {{ where = "{where}", influx = 1000 }}
    monitors.foil = {{ value = "T", at = [0.01, 0.01] }}
    """
    assert solve(PLATE + text).monitors["foil"] == approx(rise)
    with pytest.raises(fesplit.InputError, match="normal has no fixed sign"):
        solve(PLATE + text, "boundaries.foil.influx='normal[0]'")


def test_a_field_on_an_inner_surface_passes_a_flux_on(solve):
    text = """
    fields.a = { where = "x < 0.01", diffusion = 0.02 }
    fields.b = { where = "x > 0.01", diffusion = 0.01 }
    fields.s = { where = "x == 0.03/3", diffusion = 1 }
    constraints.high = { type = "dirichlet", field = "a", on = "left", value = 1 }
    constraints.low = { type = "dirichlet", field = "b", on = "right" }
    boundaries.on = { field = "s", from = "a", influx = "4*(a - s)" }
    boundaries.off = { field = "b", from = "s", influx = "4*(s - b)" }
    monitors = { flux.force = "low", area.integral = "1 + 0*s", again.value = "integral(2 + s*0)" }
    """
    assert solve(PLATE + text).monitors == approx({"flux": 0.02 / 3, "area": 0.02, "again": 0.04})


def test_two_fields_exchange_on_an_inner_surface(solve):
    text = """
    fields = { a = { diffusion = 1e3, initial = 1 }, b.diffusion = 1e3 }
    boundaries.gate = { field = "b", from = "a", where = "x == 0.02", influx = "0.03*a" }
    monitors.left.integral = "a/6e-4"
    """
    assert solve(PLATE + text, "time.end=1").monitors["left"] == approx(0.36788, rel=1e-3)


@pytest.mark.parametrize(
    ("where", "kind"), [("0.008 < x < 0.015", "cells"), ("y == 0 and x < 0.005", "facets")]
)
def test_a_region_that_cuts_much_off_says_so(solve, where, kind):
    with pytest.warns(fesplit.FesplitWarning, match=f"cuts through {kind}.* about [4-7]\\d%"):
        solve(PLATE + f'fields.u.initial = 1\nmonitors.m = {{ integral = "u", where = "{where}" }}')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('fields.u.initial = "z"', "uses z, which is 0 on a mesh in 2D"),
        ("fields.u.initial = 1\nparameters.rate = 2", r"parameters\.rate: Nothing uses it"),
        ('fields.u.initial = 1\ndefinitions.k = "x"', r"definitions\.k: Nothing uses it"),
        ("fields.u.initial = 1\ntables.f.points = [[0, 1], [1, 2]]", r"tables\.f: Nothing uses"),
        (
            "fields.u = { vector = true, degree = 2, diffusion = 'p' }\nparameters.p = 1\n"
            "constraints = { p.type = 'divergence', walls.type = 'dirichlet' }",
            r"parameters\.p: It hides the multiplier",
        ),
    ],
)
def test_a_misleading_name_gets_a_warning(solve, text, message):
    with pytest.warns(fesplit.FesplitWarning, match=message):
        solve(PLATE + text, "time.end=1")
