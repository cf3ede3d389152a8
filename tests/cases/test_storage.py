"""Stored quantities that are not linear in their fields, and densities that vary."""

import math

import numpy as np
import pytest
from case_text import BUNDLED
from pytest import approx
from support import field, grid, integrate, laplacian, nodal, orders, symbols, unused_names, values

import fesplit

LINE = 'mesh = { shape = "interval", cells = 8 }\n'


@pytest.mark.parametrize(
    "change",
    [
        "parameters.range=1",
        "parameters.range=0.01",
        "model.lumped=true",
        "definitions.liquid='T > melting'",
    ],
)
@unused_names
def test_a_bar_freezes_as_neumann_says(solve, change):
    result = solve(BUNDLED / "casting.toml", change)
    assert result.monitors["front"] == approx(11.188e-3, rel=5e-3)
    assert result.monitors["at_10_mm"] == approx(651.857, abs=0.5)
    assert result.statistics.linear_solves < 700


SOIL = """
mesh = { shape = "interval", cells = 80, bounds = [[0, 40]] }
time = { end = 360, tolerance = 1e-3 }
monitors.water.integral = "theta"
[definitions]
theta = "0.075 + 0.212*1.611e6/(1.611e6 + max(-h, 0)^3.96)"
K = "0.00944*1.175e6/(1.175e6 + max(-h, 0)^4.74)"
[fields.h]
storage = "theta"
diffusion = "K"
flux = ["-K"]
initial = -61.5
"""


def test_water_infiltrates_as_celia_says(solve):
    ends = 'constraints.ends={type = "dirichlet", value = "if(x > 20, -20.7, -61.5)"}'
    head = values(solve(SOIL, ends).fields["h"])
    assert head[[70, 60, 50]] == approx([-21.943, -25.074, -37.12], rel=3e-3)


@pytest.mark.parametrize("options", [{}, {"solver": "iterative"}, {"step": 30, "tolerance": None}])
@pytest.mark.parametrize("initial", ["-61.5", "'10 - x'"], ids=["dry", "saturated below"])
def test_the_soil_holds_the_rain_that_has_fallen(solve, folder, initial, options):
    changes = (
        f"fields.h.initial={initial}",
        'boundaries.rain={on = "right", influx = "1e-3*(t > 60)"}',
    )
    files = {"output": folder, "every": 30} | options
    solve(SOIL, *changes, "time.end=150", **files)
    history = solve(SOIL, *changes, resume=True, **files).history
    gains = history["water"] - history["water"][0]
    assert gains == approx(1e-3 * np.maximum(history["t"] - 60, 0), abs=1e-9 * 0.3)
    assert len(gains) == 13


@pytest.mark.slow
def test_a_storage_keeps_the_orders_of_the_formulas():
    u, (_, t) = field(line := grid(2), lambda x: 1 + 0 * x[0]), symbols(line)
    problem = fesplit.Problem(u, storage=(1 + t) * u**3, source=-(u**3), time=t)
    for order in (1, 2, 3):
        runs = (fesplit.solve(problem, end=1, step=step, order=order) for step in (0.04, 0.02))
        errors = [abs(values(run.fields["u"])[0] - 2 ** (-2 / 3)) for run in runs]
        assert orders(errors) == approx(order, abs=0.2)
        assert errors[1] < 0.02**order


def test_a_sorbed_amount_is_conserved_in_python():
    c = field(square := grid(6, 6), lambda x: 2 * x[0] * x[1], name="c")
    amount = c + 5 * c / (1 + c)
    monitors = {"amount": fesplit.Monitor.integral(amount)}
    result = fesplit.solve(
        fesplit.Problem(c, storage=amount, stiffness=laplacian(c)), end=1e3, monitors=monitors
    )
    assert np.ptp(result.history["amount"]) < 1e-9
    assert integrate(amount, square) == approx(result.history["amount"][0], rel=1e-9)


def test_the_field_jumps_where_the_formula_of_its_storage_does(solve):
    text = LINE + 'fields.c = { storage = "(1 + (t > 0.5) + t)*c", initial = 3 }\ntime.end = 1'
    assert values(solve(text).fields["c"]) == approx(1, rel=1e-8)


@pytest.mark.parametrize("lumped_unknown", ["false", "true"])
@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ('density = "u"', 3**0.5),
        ('density = "1 + t"', 1 + math.log(2)),
        ('storage = "u^3"', 2 ** (1 / 3)),
    ],
)
def test_a_density_may_follow_its_field_or_the_time(solve, lumped_unknown, term, exact):
    text = f"""
    mesh = {{ shape = "interval", cells = 3, bounds = [[0, 7]] }}
    fields.u = {{ {term}, lumped_unknown = {lumped_unknown}, initial = 1, reaction = 1 }}
    monitors.mean.integral = "u/7"
    time.end = 1
    """
    assert solve(text).monitors["mean"] == approx(exact, rel=1e-4)


def test_mandels_problem_from_a_case_file(solve):
    text = """
    parameters = { G = 2e9, alpha = 0.8, M = 1.2e10, k = 1e-15, lam = "4e9/3" }
    mesh = { shape = "rectangle", cells = [40, 2], bounds = [[0, 1], [0, 0.2]] }
    time.end = "0.1*(lam + 2*G + alpha^2*M)/(k*M*(lam + 2*G))"
    monitors.centre = { value = "p", at = [0, 0.1] }
    [fields]
    p = { storage = "p/M + alpha*div(u)", diffusion = "k" }
    plate = { lumped_unknown = true, density = 0, source = -1e7 }
    [fields.u]
    vector = true
    degree = 2
    density = 0
    flux = "(alpha*p - lam*div(u))*identity - 2*G*sym(grad(u))"
    [constraints]
    mirror = { type = "dirichlet", field = "u", on = "left", component = 0 }
    floor = { type = "dirichlet", field = "u", on = "bottom", component = 1 }
    drain = { type = "dirichlet", field = "p", on = "right" }
    contact = { type = "coupling", field = "u", to = "plate", on = "top", component = 1 }
    """
    assert solve(text).monitors["centre"] == approx(4_566_515, rel=1e-3)


@pytest.mark.parametrize(
    ("terms", "time", "message"),
    [
        ('storage = "-u^3", initial = 1', "", "`storage` of 'u' at x = .* falls"),
        ('storage = "x"', "", r"fields\.u\.storage: It holds no field"),
        ('storage = "u", density = 2', "", r"fields\.u\.density: Beside `storage`"),
        (
            'storage = "u"',
            ', scheme = "lie"',
            "'lie' cannot solve this problem: 'u' has a `storage`",
        ),
    ],
)
def test_a_bad_storage_is_refused(solve, terms, time, message):
    with pytest.raises(fesplit.InputError, match=message):
        solve(f"{LINE}fields.u = {{ {terms} }}\ntime = {{ end = 1{time} }}")


def test_a_sphere_empties_as_its_series_says(solve):
    text = """
    model.spherical = true
    mesh = { shape = "interval", cells = 20, bounds = [[0, 5e-6]] }
    fields.c = { degree = 2, diffusion = 1e-14, initial = 1 }
    constraints.surface.type = "dirichlet"
    monitors.left.integral = "c/(4/3*pi*5e-6^3)"
    time.end = 250
    """
    series = sum(6 / (math.pi * n) ** 2 * math.exp(-((math.pi * n) ** 2) / 10) for n in (1, 2, 3))
    assert solve(text).monitors["left"] == approx(series, rel=3e-4)
    with pytest.raises(fesplit.InputError, match=r"model\.spherical: This needs a mesh in 1D"):
        solve(text, 'mesh={shape = "rectangle", cells = [2, 2]}')


def test_a_sphere_under_pressure_has_lames_displacement(solve):
    text = """
    model.spherical = true
    mesh = { shape = "interval", cells = 20, bounds = [[1, 2]] }
    fields.u = { vector = true, degree = 2, flux = "-2*sym(grad(u)) - div(u)*identity" }
    boundaries.inside = { on = "left", traction = [7] }
    time.end = "steady"
    """
    (radius, _, _), found = nodal(solve(text).fields["u"])
    assert found == approx(radius / 5 + 2 / radius**2, rel=1e-4)


WELL = """
mesh = { shape = "rectangle", cells = [5, 4] }
fields.s = { degree = 2, density = 2 }
sources.well = { at = ["0.1 + 0.6*t", 0.5], rate = "2*t" }
monitors = { amount.integral = "2*s", moment.integral = "2*s*x^2" }
time.end = 1
"""


@pytest.mark.parametrize("options", [{}, {"step": 0.01}])
def test_a_point_source_leaves_its_amount_along_its_path(solve, options):
    found = solve(WELL, **options).monitors
    assert (found["amount"], found["moment"]) == approx((1, 0.27), rel=1e-4)


def test_a_point_source_outside_the_mesh_is_refused(solve):
    with pytest.raises(fesplit.InputError, match=r"`at` of the source 'well' is \[2.0, 0.5\]"):
        solve(WELL, "sources.well.at=[2, 0.5]")
    with pytest.raises(fesplit.InputError, match="`rate` of the source 'well'"):
        solve(WELL, "sources.well.rate='s'")
    u = field(grid(4))
    force = fesplit.PointSource(u, at=[0.25], rate=3)
    walls, stiffness = {"walls": fesplit.Dirichlet(u)}, laplacian(u, 1)
    problem = fesplit.Problem(u, stiffness=stiffness, constraints=walls, point_sources={"f": force})
    assert values(fesplit.solve(problem, end="steady").fields["u"])[1] == approx(3 * 0.25 * 0.75)
