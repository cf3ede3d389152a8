"""Fields on parts that meet: fluxes and relations between them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import erfc
from support import ROOT, nodal, unused_names, values

import fesplit

CONTACT = """
[mesh]
shape = "rectangle"
bounds = [[0, 0.99], [0, 0.2]]
cells = [10, 3]
[fields.T1]
where = "x <= 0.495"
diffusion = 40
[fields.T2]
where = "x >= 0.495"
diffusion = 40
[boundaries.contact]
field = "T1"
from = "T2"
influx = "80*(T2 - T1)"
[constraints]
cold = { type = "dirichlet", field = "T1", on = "left", value = 100 }
hot = { type = "dirichlet", field = "T2", on = "right", value = 300 }
[monitors]
first = { value = "T1", at = [0.495, 0.07] }
second = { value = "T2", at = [0.495, 0.07] }
jump = { maximum = "T2 - T1" }
heat = { integral = "40*dot(grad(T1), normal)", where = "x == 0.495" }
line = { value = "T1*(x < 0.495) + T2*(x >= 0.495)", along = [[0, 0.1], [0.99, 0.1]], points = 4 }
[time]
end = "steady"
"""


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_contact_resistance(solve, solver):
    result = solve(CONTACT, solver=solver)
    found = result.monitors
    assert [found["first"], found["second"]] == pytest.approx([166.442953, 233.557047], rel=1e-8)
    assert found["jump"] == pytest.approx(67.114094)
    assert found["heat"] == pytest.approx(0.2 * 80 * 67.114094)
    slope = 66.442953 / 0.495
    expected = [100, 100 + 0.33 * slope, 300 - 0.33 * slope, 300]
    assert result.profiles["line"][:, -1] == pytest.approx(expected)
    assert len(values(result.fields["T1"])) == 6 * 4


BARRIER = """
[parameters]
D = 1.5e-10
K = 3.4e15
[mesh]
shape = "interval"
bounds = [[0, 1e-6, 3.001e-3, 3.002e-3]]
cells = [[5, 20, 5]]
[fields]
front = { where = "x <= 1e-6", diffusion = "D/41" }
metal = { where = "x >= 1e-6 and x <= 3.001e-3", diffusion = "D" }
back = { where = "x >= 3.001e-3", diffusion = "D/41" }
[constraints]
gas = { type = "dirichlet", field = "front", on = "left", value = "K/187" }
vacuum = { type = "dirichlet", field = "back", on = "right" }
entry = { type = "coupling", field = "front", to = "metal", value = "metal/187" }
exit = { type = "coupling", field = "metal", to = "back", value = "187*back" }
[monitors]
entering = { force = "entry" }
passing = { force = "exit" }
leaving = { force = "vacuum" }
[time]
end = "steady"
"""


@pytest.mark.parametrize("end", ['"steady"', "3e6"])
def test_permeation_barrier(solve, end):
    fluxes = np.array(list(solve(BARRIER, f"time.end={end}").monitors.values()))
    assert 1.5e-10 * 3.4e15 / 3e-3 / fluxes == pytest.approx([6.11133] * 3, rel=1e-5)


SIEVERTS = """
[parameters]
K = 3
unit = 1
a0 = 0
b0 = 1
[mesh]
shape = "interval"
bounds = [[-1, 1]]
cells = 200
[fields]
a = { where = "x >= 0", diffusion = 0.25, initial = "a0*unit" }
b = { where = "x <= 0", diffusion = 1, initial = "b0*unit" }
[constraints.surface]
type = "coupling"
field = "a"
to = "b"
value = "K*sqrt(b*unit)"
[monitors]
atoms = { value = "(integral(a) + integral(b))/unit" }
flux = { force = "surface" }
[time]
end = 0.02
"""


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("a0", "b0", "unit"), [(0, 1, 1), (1, 0, 1e22)])
def test_sieverts_law_between_two_half_spaces(solve, a0, b0, unit, solver):
    changes = (f"parameters.{k}={x}" for k, x in {"a0": a0, "b0": b0, "unit": unit}.items())
    result = solve(SIEVERTS, *changes, solver=solver)
    face = brentq(lambda b: 0.5 * (3 * np.sqrt(b) - a0) - (b0 - b), 0, 1, xtol=1e-14)
    for name, start, edge, diffusion in (("a", a0, 3 * face**0.5, 0.25), ("b", b0, face, 1)):
        (x, *_), found = nodal(result.fields[name])
        exact = start + (edge - start) * erfc(abs(x) / np.sqrt(4 * diffusion * 0.02))
        assert found / unit == pytest.approx(exact, abs=4e-3 * abs(edge - start))
    flux = (face - b0) / np.sqrt(np.pi * 0.02)
    assert result.monitors["flux"] / unit == pytest.approx(flux, rel=3e-3)
    assert result.history["atoms"] == pytest.approx(1, abs=1e-10)
    assert result.statistics.steps < 150


@pytest.mark.parametrize("fed", ["a", "b"])
@unused_names
@pytest.mark.slow
def test_a_front_arrives_at_a_root_of_zero(solve, fed):
    side, other = {"a": ("right", "b"), "b": ("left", "a")}[fed]
    feed = f'boundaries.feed={{field="{fed}", on="{side}", influx="(t < 1)*1"}}'
    changes = "parameters.b0=0", "mesh.cells=20", "time.end=60", feed
    result, linear = (
        solve(SIEVERTS, *changes, *x) for x in ([], ['constraints.surface.value="b"'])
    )
    b = brentq(lambda b: b + 3 * np.sqrt(b) - 1, 0, 1)
    assert values(result.fields[other]) == pytest.approx(b if other == "b" else 1 - b, rel=1e-4)
    assert result.monitors["atoms"] == pytest.approx(1, abs=1e-10)
    assert result.statistics.steps < 1.5 * linear.statistics.steps


JUNCTION = """
[parameters]
ab = 2
bc = 5
[mesh]
shape = "rectangle"
cells = [6, 6]
[fields]
a = { where = "x <= 0.5", diffusion = 1, initial = "2*x" }
b = { where = "x >= 0.5 and y <= 0.5", diffusion = 3 }
c = { where = "x >= 0.5 and y >= 0.5", diffusion = 0.5 }
[constraints]
ab = { type = "coupling", field = "a", to = "b", value = "ab*sqrt(b)" }
bc = { type = "coupling", field = "b", to = "c", value = "bc*c" }
ac = { type = "coupling", field = "a", to = "c", value = "ab*sqrt(bc*c)" }
[monitors]
atoms = { value = "integral(a) + integral(b) + integral(c)" }
[time]
end = 300
"""


@settings(max_examples=4)
@given(
    ab=st.floats(-2, 2),
    bc=st.floats(-3, 3),
    solver=st.sampled_from(["direct", "iterative"]),
    end=st.sampled_from(['"steady"', "1e6"]),
)
@pytest.mark.slow
def test_three_materials_reach_their_equilibrium(solve, ab, bc, solver, end):
    ab, bc = 10**ab, 10**bc
    changes = f"parameters.ab={ab}", f"parameters.bc={bc}", f"time.end={end}"
    result = solve(JUNCTION, *changes, solver=solver)
    b = brentq(lambda b: ab * b**0.5 / 2 + (b + b / bc) / 4 - 0.25, 0, 1, xtol=1e-30)
    for name, level in {"a": ab * b**0.5, "b": b, "c": b / bc}.items():
        assert values(result.fields[name]) == pytest.approx(level, rel=2e-4)
    assert result.history["atoms"] == pytest.approx(0.25, rel=1e-10)


KINETICS = """
[mesh]
shape = "interval"
cells = 4
[fields]
c = { degree = 2, diffusion = 5, source = -18, initial = "1 + x + 2*x**2" }
layer = { on = "left", density = 2, initial = 1 }
s = { on = "left", source = "390/(39 - 2*t)**2 - 1" }
[boundaries.adsorption]
field = "s"
from = "c"
influx = "c*(1 - s/5) - 8*s*(1 - c/20)"
[constraints]
far = { type = "dirichlet", field = "c", on = "right", value = "4 + 2*t" }
layer_follows = { type = "coupling", field = "layer", to = "c" }
[monitors]
s = { value = "s", at = 0 }
[time]
end = 5
"""


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
@pytest.mark.slow
def test_surface_kinetics(solve, folder, tolerance):
    result = solve(KINETICS, tolerance=tolerance, output=folder)
    (x, *_), c = nodal(result.fields["c"])
    assert c == pytest.approx(11 + x + 2 * x**2, rel=tolerance)
    assert result.monitors["s"] == pytest.approx(50 / 29, rel=tolerance)
    start = f'fields.s.initial={{from="{folder}"}}', "time.start=5", "time.end=5.001"
    assert solve(KINETICS, *start).history["s"][0] == result.monitors["s"]


PIN = f"""
[parameters]
h = 2e3
[model]
axisymmetric = true
[mesh]
file = "{ROOT / "meshes/pin.msh"}"
[fields]
steel = {{ on = "steel", storage = "3.6e6*steel + 2e2*steel**2", diffusion = 20, initial = 900 }}
copper = {{ on = "copper", density = 3.4e6, diffusion = 390, initial = 300, degree = 2 }}
[boundaries.gap]
field = "copper"
from = "steel"
influx = "h*(steel - copper) + 5e-8*(steel**4 - copper**4)"
[monitors]
heat = {{ value = "integral(3.6e6*steel + 2e2*steel**2) + integral(3.4e6*copper)" }}
sleeve = {{ maximum = "copper" }}
[time]
end = 20
"""


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.slow
def test_what_leaves_one_part_enters_the_other(solve, solver):
    history = solve(PIN, solver=solver).history
    steel, copper = np.pi * 0.012**2 * 0.08, np.pi * (0.022**2 - 0.012**2) * 0.03
    heat = steel * (3.6e6 * 900 + 2e2 * 900**2) + copper * 3.4e6 * 300
    assert history["heat"] == pytest.approx(heat, rel=1e-10)
    assert 400 < history["sleeve"][-1] < 550


def test_a_tie_makes_two_fields_one(solve):
    common = """
    [mesh]
    shape = "box"
    cells = [4, 2, 2]
    [time]
    end = 0.1
    tolerance = 1e-7
    """
    terms = 'degree = 2, initial = "x*y + z", reaction = "-{0}**2", diffusion = "{1}"'
    one = solve(f"{common}[fields]\nu = {{ {terms.format('u', '1 + 9*(x > 0.5)')} }}")
    two = f"""{common}[fields]
    a = {{ where = "x <= 0.5", {terms.format("a", 1)} }}
    b = {{ where = "x >= 0.5", {terms.format("b", 10)} }}
    [constraints]
    tie = {{ type = "coupling", field = "a", to = "b" }}
    """
    (x, *_), u = nodal(one.fields["u"])
    for options in ({}, {"solver": "iterative"}, {"scheme": "strang", "tolerance": 1e-6}):
        assert values(solve(two, **options).fields["b"]) == pytest.approx(u[x > 0.49], abs=1e-5)


def test_bounds_hold_at_the_nodes_that_a_relation_gives(solve):
    changes = "parameters.b0=0", "mesh.cells=20", 'time.end="steady"'
    feed = 'constraints.feed={type="dirichlet", field="b", on="left", value=1}'
    for name, limit, face in (("a", 1.5, 0.25), ("b", 0.25, 0.25)):
        cap = f'constraints.cap={{type="bounds", field="{name}", upper={limit}, where="x == 0"}}'
        result = solve(SIEVERTS, *changes, feed, cap, 'monitors.lost={force="cap"}')
        assert values(result.fields["b"])[-1] == pytest.approx(face)
        assert values(result.fields["a"]) == pytest.approx(1.5)
        assert abs(result.monitors["lost"]) == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ('fields.T2.where="x >= 0.594"', "'T1' and 'T2' never meet: 'T1' lives on 'x <= 0.495'"),
        ('boundaries.contact.on="top"', "'T1' and 'T2' never meet on 'top'"),
        ('fields.T1.source="T2"', "source of 'T1' uses 'T2' on 'x <= 0.495', but 'T2' lives only"),
        ("fields.T1.linear.T2=1", "of 'T1' uses 'T2' on 'x <= 0.495'"),
        ('fields.T2.where="x > 7"', "fields.T2: .*'x > 7' selects nothing"),
        ('constraints.hot.on="left"', "'hot', 'left', selects nothing where its field lives"),
        ('boundaries.contact.from="T1"', "contact.from: This needs another field"),
        ('boundaries.contact.influx="grad(T2)[0]"', "outside the cells of 'T2'"),
        ("monitors.first.at=[0.7, 0]", "'first' lies where a field does not live: 'T1' lives on"),
        ('monitors.sum={integral="T1 + T2"}', "'sum' uses 'T.' on"),
        ('monitors.level={value="T1"}', "'level' varies in space"),
        ('constraints.tie={type="coupling", field="T1", to="T2", on="left"}', "never meet"),
        ('constraints.tie={type="coupling", field="T1", to="T2", value=1}', "not depend on 'T2'"),
    ],
)
def test_bad_input_names_the_fields_and_the_group(solve, change, message):
    with pytest.raises(fesplit.InputError, match=message):
        solve(CONTACT, change)


@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.slow
def test_empty_layers_with_traps_fill_up_though_the_front_is_far_from_the_last(solve, solver):
    layers = "\n".join(
        f"""{name} = {{where = "{k} <= x <= {k + 1}", diffusion = 1, reaction = "-into_{name}"}}
        held_{name} = {{where = "{k} <= x <= {k + 1}", reaction = "into_{name}"}}"""
        for k, name in enumerate("abc")
    )
    traps = "\n".join(f'into_{x} = "1e4*({x}*(1 - held_{x}) - held_{x})"' for x in "abc")
    text = f"""mesh = {{shape = "rectangle", bounds = [[0, 3], [0, 0.1]], cells = [120, 2]}}
        time = {{end = 200, tolerance = 1e-3}}
        monitors.held = {{value = "held_c", at = [2.5, 0.05]}}
        [fields]\n{layers}\n[definitions]\n{traps}\n[constraints]
        gas = {{type = "dirichlet", field = "a", on = "left", value = "1 - exp(-5*t)"}}
        vacuum = {{type = "dirichlet", field = "c", on = "right"}}
        first = {{type = "coupling", field = "a", to = "b", value = "b/3"}}
        second = {{type = "coupling", field = "b", to = "c", value = "6*c"}}"""
    result = solve(text, solver=solver)
    # The layers' resistances 1, 1/3 and 2 lie in series.
    assert result.monitors["held"] == pytest.approx(0.15 / 1.15, rel=1e-4)
    assert result.statistics.steps < 400
