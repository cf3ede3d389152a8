"""Derivatives of monitors by parameters, against closed forms."""

import numpy as np
import pytest
from support import WORLD, unused_names

import fesplit
from fesplit.cases.building import build_case
from fesplit.cases.loading import load_case
from fesplit.cases.varying import variables


@pytest.fixture
def slopes(tmp_path):
    def run(text, names, *changes, **options):
        (path := tmp_path / "case.toml").write_text(text)
        case = build_case(content := load_case(path, changes), tmp_path, WORLD)
        constants, update = variables(content, case, names.split())
        stated = case.method | case.stepping | case.reporting | {"checkpoint_every": None}
        return fesplit.solve(
            case.problem, sensitivities=constants, update=update, **stated | options
        )

    return run


def derivative(formula, values, name):
    """By a complex step, which is exact."""
    return formula(**values | {name: values[name] + 1e-30j}).imag / 1e-30


def compare(result, monitor, formula, values, tolerance):
    t = result.history["t"]
    for name in values:
        exact = derivative(lambda **given: formula(t, **given), values, name)
        found = result.history[f"d({monitor})/d({name})"]
        assert found == pytest.approx(exact, abs=10 * tolerance * abs(exact).max()), name


MODE = """
[parameters]
D0 = 3e7
E = 0.5
rate = 0.7
height = 2e19
wall = 1e19
D = "D0*exp(-E/0.025)"
[mesh]
shape = "interval"
cells = 6
[fields.c]
degree = 5
diffusion = "D"
reaction = "-rate*(c - wall)"
initial = "wall + height*sin(pi*x)"
[constraints]
ends = { type = "dirichlet", value = "wall" }
[monitors]
middle = { value = "c", at = 0.5 }
flux = { force = "ends" }
[time]
end = 2
[output]
every = 0.25
"""


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 1e-6},
        {"solver": "iterative"},
        {"step": 0.0125, "scheme": "strang"},
        {"step": 0.0125, "order": 3},
        {},
    ],
    ids=str,
)
def test_a_parameter_may_stand_anywhere(slopes, options):
    def middle(t, D0, E, rate, height, wall):
        return wall + height * np.exp(-(np.pi**2 * D0 * np.exp(-E / 0.025) + rate) * t)

    def flux(t, D0, E, wall, **others):
        return 2 * np.pi * D0 * np.exp(-E / 0.025) * (middle(t, D0, E, wall=wall, **others) - wall)

    values = {"D0": 3e7, "E": 0.5, "rate": 0.7, "height": 2e19, "wall": 1e19}
    result, tolerance = slopes(MODE, " ".join(values), **options), options.get("tolerance", 1e-4)
    compare(result, "middle", middle, values, tolerance)
    del values["wall"]
    compare(result, "flux", lambda t, **x: flux(t, wall=1e19, **x), values, max(tolerance, 1e-5))
    assert result.sensitivities["middle"]["E"] == result.history["d(middle)/d(E)"][-1]


TANK = """
[parameters]
a = 3
off = 0.6
feed = 2
[mesh]
shape = "interval"
cells = 4
[fields.u]
storage = "u + a*u**2"
diffusion = 1
source = "feed*(t < off)"
[monitors]
mean = { integral = "u" }
[time]
end = 1
[output]
every = 0.25
"""


def test_a_storage_and_a_jump_that_moves(slopes):
    def mean(t, a, off, feed):
        return (np.sqrt(1 + 4 * a * feed * np.where(t < 0.6, t, off)) - 1) / (2 * a)

    compare(slopes(TANK, "a off feed"), "mean", mean, {"a": 3, "off": 0.6, "feed": 2}, 1e-4)


@unused_names
def test_a_state_at_rest_still_resolves_its_sensitivity(slopes):
    changes = "parameters.feed=0", 'fields.u.source="feed - 9*u"'
    result = slopes(TANK, "feed", *changes, "parameters.a=0")
    compare(result, "mean", lambda t, feed: feed * (1 - np.exp(-9 * t)) / 9, {"feed": 0}, 1e-4)


LAYERS = """
[parameters]
K = 3
D = 0.5
[mesh]
shape = "rectangle"
bounds = [[-1, 1], [0, 1]]
cells = [6, 2]
[fields]
a = { where = "x >= 0", diffusion = "D" }
b = { where = "x <= 0", diffusion = 1 }
[constraints]
surface = { type = "coupling", field = "a", to = "b", value = "K*sqrt(b)" }
full = { type = "dirichlet", field = "b", on = "left", value = 1 }
empty = { type = "dirichlet", field = "a", on = "right" }
[monitors]
flux = { force = "empty" }
line = { value = "b", along = [[-1, 0], [0, 0]], points = 3 }
[time]
end = "steady"
"""


@pytest.mark.parametrize("end", ["30", '"steady"'])
def test_an_interface_and_a_steady_state(slopes, end):
    def flux(K, D):
        return D * K * (np.sqrt((D * K) ** 2 + 4) - D * K) / 2

    found = slopes(LAYERS, "K D", f"time.end={end}").sensitivities
    for name in "KD":
        exact = derivative(flux, {"K": 3, "D": 0.5}, name)
        assert found["flux"][name] == pytest.approx(exact, rel=1e-3)
        assert found["line"][name] == pytest.approx([0, -exact / 2, -exact], rel=1e-3)


CHANNEL = """
[parameters]
nu = 0.3
[mesh]
shape = "rectangle"
cells = [2, 12]
[fields]
u = { vector = true, degree = 3, diffusion = "nu", advection = "u", initial = ["sin(pi*y)", 0] }
[constraints]
p = { type = "divergence" }
walls = { type = "dirichlet", on = ["top", "bottom"] }
[monitors]
rate = { integral = "u[0]" }
[time]
end = 0.5
"""


@pytest.mark.filterwarnings("ignore:The initial data")
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_flow_with_its_pressure(slopes, solver):
    result = slopes(CHANNEL, "nu", solver=solver)
    compare(result, "rate", lambda t, nu: 2 / np.pi * np.exp(-nu * np.pi**2 * t), {"nu": 0.3}, 1e-4)


@pytest.mark.parametrize(
    ("change", "names", "message"),
    [
        ("parameters.a=3", "feet", "Unknown parameter 'feet'. Did you mean 'feed'"),
        ('mesh.bounds=[[0, "2*a"]]', "a", r"'a' changes the mesh \(mesh.bounds\)"),
        ('monitors.mean.where="x < off"', "off", "'off' changes a place in the mesh"),
        ('fields.u.initial="x < off"', "off", "'off' moves a step in fields.u.initial"),
        ('fields.u.source="x < off"', "off", "'off' stands in a condition on the place"),
        ("time.step=0.1", "off", "'off' moves a jump of the data"),
        ('time.scheme="lie"', "a", "need a given `step`"),
    ],
)
@unused_names
def test_what_cannot_be_differentiated_is_refused(slopes, change, names, message):
    with pytest.raises(fesplit.InputError, match=message):
        slopes(TANK, names, change)


@unused_names
@pytest.mark.slow
def test_a_parameter_that_is_zero_gets_a_size_from_its_effect(slopes):
    changes = "parameters.feed=0", "parameters.a=0", "fields.u.initial=1e20"
    result = slopes(TANK, "feed a", *changes, 'fields.u.source="feed - 1e30*a*u"')
    assert result.sensitivities["mean"] == pytest.approx({"feed": 1, "a": -1e50}, rel=1e-3)


def test_a_change_that_is_lost_in_rounding_is_reported(slopes):
    with pytest.warns(fesplit.FesplitWarning, match="'feed' may be far off.*rounding"):
        slopes(TANK, "feed", "parameters.a=0", "fields.u.initial=1e12")


def test_a_change_that_is_no_longer_linear_is_reported(slopes):
    with pytest.warns(fesplit.FesplitWarning, match="'a' may be far off.*no longer linear"):
        slopes(TANK, "a", 'monitors.wave={value="sin(1e4*a)"}')


@unused_names
def test_a_membrane_comes_to_lie_on_a_bound(slopes):
    changes = [
        "mesh.cells=60",
        "time.end=3",
        "fields.u={diffusion=1, source='4*feed'}",
        "constraints={ends={type='dirichlet'}, lid={type='bounds', upper='0.15*off'}}",
    ]
    found = slopes(TANK, "feed off", *changes).sensitivities["mean"]
    for name, value in found.items():
        exact = derivative(
            lambda feed, off: 0.15 * off * (1 - np.sqrt(off / 30 / feed)),
            {"feed": 2, "off": 0.6},
            name,
        )
        assert value == pytest.approx(exact, rel=0.02)


ENCLOSURE = """
[parameters]
S = 5e23
[mesh]
shape = "interval"
bounds = [[0, 2e-3]]
cells = 20
[fields]
P = { lumped_unknown = true, density = 2.9e20, initial = 1e4 }
a = { where = "x <= 1e-3", diffusion = 1e-8 }
b = { where = "x >= 1e-3", diffusion = 1e-8, initial = 1 }
[constraints]
gas = { type = "coupling", field = "a", to = "P", on = "left", value = "S*sqrt(P)" }
henry = { type = "coupling", field = "b", to = "a", value = "2*a" }
[time]
end = "steady"
"""


@pytest.mark.parametrize("end", ["1e5", '"steady"'])
@pytest.mark.slow
def test_a_closed_vessel_with_relations(slopes, end):
    def pressure(S):
        return (np.sqrt((1.5e-3 * S / 2.9e20) ** 2 + 1e4) - 1.5e-3 * S / 2.9e20) ** 2

    result = slopes(ENCLOSURE, "S", f"time.end={end}")
    assert result.fields["P"] == pytest.approx(pressure(5e23), rel=1e-7)
    exact = derivative(pressure, {"S": 5e23}, "S")
    assert result.sensitivities["P"]["S"] == pytest.approx(exact, rel=1e-3, abs=0)
