"""The warnings of a coarse mesh, and the means to mend and to measure it."""

import json
import math

import numpy as np
import pytest
import ufl
from pytest import approx
from support import ROOT, command, nodal, on_first_rank, values

import fesplit
from fesplit.discretization.forms.compiling import compile_form, integrate
from fesplit.discretization.geometry.regions import integral

BEAM = """
mesh = {{ shape = "{shape}", cells = {cells} }}
parameters.w = {width}
fields.c.diffusion = 1
time.end = 1
monitors.kept.integral = "c"
{term}
"""
NARROW = {
    "deep": ("interval", 10, 'fields.c.source = "exp(-pi*((x - 0.53)/w)^2)/w"', "0.53"),
    "skin": ("rectangle", [10, 10], 'fields.c.source = "exp(-x/w)/w*(1 + t - 0.5)"', ""),
    "nodal": ("interval", 10, 'fields.c.reaction = "exp(-pi*((x - 0.5)/w)^2)/w"', "0.5"),
    "spot": (
        "box",
        [8, 8, 1],
        'boundaries.b = { on = "front", influx = "exp(-pi*((x - 0.4)^2 + (y - 0.57)^2)/w^2)/w^2" }',
        "",
    ),
}


@pytest.mark.parametrize("kind", NARROW)
def test_a_source_is_either_taken_in_or_warned_of(solve, kind):
    shape, cells, term, place = NARROW[kind]
    with pytest.warns(fesplit.FesplitWarning, match=rf"too coarse .* 'c' near x = \({place[:3]}"):
        solve(BEAM.format(shape=shape, cells=cells, width=1e-3, term=term))
    wide = solve(BEAM.format(shape=shape, cells=cells, width=0.2, term=term))
    assert wide.monitors["kept"] == approx(1, rel=1e-2)


def test_stretches_resolve_a_thin_layer(solve):
    text = BEAM.format(shape="rectangle", cells=[[20, 3], 2], width=1e-6, term=NARROW["skin"][2])
    result = solve(text, "mesh.bounds=[[0, 2e-5, 1], [0, 1]]", "mesh.refine=1", tolerance=1e-3)
    assert result.monitors["kept"] == approx(1, rel=1e-3)
    x, y, _ = nodal(result.fields["c"])[0]
    assert np.unique(x.round(12)) == approx(
        [*np.linspace(0, 2e-5, 41), *np.linspace(2e-5, 1, 7)[1:]]
    )
    assert np.unique(y.round(12)) == approx(np.linspace(0, 1, 5))
    with pytest.raises(fesplit.InputError, match=r"mesh\.bounds: .* one more end"):
        solve(text)


DYE = """
mesh = { shape = "interval", cells = 20 }
fields.dye = { diffusion = 1e-3, advection = [1] }
constraints.inlet = { type = "dirichlet", on = "left", value = 1 }
constraints.outlet = { type = "dirichlet", on = "right" }
time = { end = 3, tolerance = 1e-2 }
"""


def test_convection_that_makes_new_extrema_is_warned_of(solve):
    with pytest.warns(fesplit.FesplitWarning, match=r"'dye' at x = .* is 50, .*`stabilised"):
        solve(DYE)
    # Neither a resolved layer nor a source that raises the maximum is a fault.
    assert values(solve(DYE, "fields.dye.diffusion=0.03").fields["dye"]).max() < 1.01
    fed = ["fields.dye.initial=1", "fields.dye.source=1", 'constraints.outlet.on="left"']
    found = solve(DYE, *fed, "constraints.outlet.value=1")
    assert values(found.fields["dye"]).max() == approx(2, rel=1e-2)


TANK = f"""
mesh.file = "{ROOT / "tests/data/cylinder-coarse.msh"}"
fields.u = {{ vector = true, degree = 2, density = 1000, diffusion = 1e-3, source = [0, "40*y"] }}
constraints = {{ p.type = "divergence", walls.type = "dirichlet" }}
time = {{ end = 60, tolerance = 1e-2 }}
monitors.speed.maximum = "norm(u)"
"""


@pytest.mark.slow
def test_a_spurious_flow_is_warned_of_and_stabilised_away(solve):
    with pytest.warns(fesplit.FesplitWarning, match=r"the flow 'u' .* at x = .*`stabilised"):
        spurious = solve(TANK).monitors["speed"]
    assert solve(TANK, "fields.u.stabilized=true").monitors["speed"] < spurious / 100


@pytest.mark.parametrize(
    "name", ["ball.msh", "meshes/assembly.inp", "meshes/graded.vtr", "cylinder-coarse.msh"]
)
@pytest.mark.filterwarnings("ignore:The mesh")
def test_refinement_keeps_the_shape_and_the_groups(name):
    coarse, fine = (fesplit.read_mesh(ROOT / "tests/data" / name, refine=k) for k in (0, 1))
    top = coarse.mesh.topology.dim
    assert fine.count() == 2**top * coarse.count()

    def moment(domain, region):
        x = ufl.SpatialCoordinate(domain.mesh)
        form = integral(domain.mesh, 1 + (x[0] + 2 * x[1]) ** 4, region, "")
        return integrate(domain.mesh.comm, compile_form(domain.mesh.comm, form))

    assert moment(fine, None) == approx(moment(coarse, None), rel=1e-8)
    # Cells that did not join up would add to the boundary.
    pairs = zip(*([*x.groups, x["boundary"]] for x in (coarse, fine)), strict=True)
    for old, new in pairs:
        assert (new.name, new.dimension) == (old.name, old.dimension)
        assert fine.count(new) == 2**old.dimension * coarse.count(old)
        if old.dimension >= top - 1 and coarse.count(old):
            assert moment(fine, new) == approx(moment(coarse, old), rel=1e-5)


def test_converge_gives_the_order_and_the_limit_in_space(folder, capsys):
    text = """
    mesh = { shape = "interval", cells = 8 }
    fields.u = { diffusion = 1, initial = "cos(pi*x)" }
    time.end = 0.2
    monitors = { end = { value = "u", at = 0 }, length = { integral = 1 } }
    """
    on_first_rank((folder / "rod.toml").write_text, text)
    found = json.loads(
        command(capsys, "converge", folder / "rod.toml", "--refine", 2, "--json").out
    )
    end, exact = found["monitors"]["end"], math.exp(-0.2 * math.pi**2)
    assert found["cells"] == [8, 16, 32]
    assert end["order"] == approx(2, abs=0.05)
    assert abs(end["extrapolated"] - exact) < abs(end["values"][-1] - exact) / 20
    assert found["monitors"]["length"]["order"] is None
    assert "extrapolated" in command(capsys, "converge", folder / "rod.toml", "--refine", 1).out


def test_the_summary_keeps_the_warnings(folder, capsys):
    on_first_rank((folder / "dye.toml").write_text, DYE)
    printed = command(capsys, "run", folder / "dye.toml", "--out", folder / "out")
    (warning,) = json.loads((folder / "out/summary.json").read_text())["warnings"]
    assert "Péclet" in warning
    assert warning in printed.err
