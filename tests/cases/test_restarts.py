"""Every way from one segment to the next keeps what the equations conserve."""

import shutil

import numpy as np
import pytest
from dolfinx import fem
from pytest import approx
from support import ROOT, WORLD, field, gap, grid, laplacian, nodal, on_first_rank, values

import fesplit

ROD = 'mesh = { shape = "interval", cells = 10 }\n'


@pytest.mark.parametrize(
    "method", [{}, {"step": 0.1, "order": 2}, {"step": 0.1}, {"solver": "iterative"}]
)
def test_a_wall_that_jumps_and_returns_leaves_nothing_behind(solve, method):
    text = """
    fields.c.diffusion = 1e-13
    constraints.wall = { type = "dirichlet", on = "right", value = "(t > 1)*max(2 - t, 0)" }
    time = { end = 2.5, stops = [2] }
    """
    assert gap(solve(ROD + text, **method).fields["c"], 0) < 1e-7


def test_a_field_makes_up_for_a_bound_that_jumps_in_its_storage(solve):
    text = """
    fields.heat = { diffusion = 2, storage = "heat + 4*ice", initial = "2*x" }
    fields.ice = { diffusion = 1, reaction = "-2*ice", initial = 1 }
    constraints.refill = { type = "bounds", field = "ice", lower = "0.9*(t > 0.7)" }
    monitors.total.integral = "heat + 4*ice"
    time.end = 1
    """
    assert solve(ROD + text).history["total"] == approx(5, rel=1e-7)


@pytest.mark.parametrize("lumped", ["true", "false"])
def test_two_bodies_that_touch_at_the_start_keep_their_heat(solve, lumped):
    text = f"""
    mesh = {{ shape = "interval", cells = 20, bounds = [[0, 0.02]] }}
    model.lumped = {lumped}
    definitions.H = "2e6*min(b, 0) + 4e6*max(b, 0) + 3e8*min(max(5*b + 1, 0), 1)"
    fields.a = {{ where = "x < 0.01", diffusion = 50, density = 4e6, initial = 180 }}
    fields.b = {{ where = "x > 0.01", diffusion = 2, storage = "H", initial = -10 }}
    constraints.contact = {{ type = "coupling", field = "b", to = "a" }}
    monitors.heat.value = "integral(4e6*a) + integral(H)"
    time = {{ end = 1e4, tolerance = 1e-3 }}
    """
    assert values(solve(text).fields["a"]) == approx((7.2e8 - 2e7 - 3e8) / 8e6, rel=1e-6)


@pytest.mark.slow
def test_a_wafer_whose_gas_is_pumped_off_releases_the_flux_of_tmap8(solve):
    """Its case val-2b: deuterium in beryllium under an oxide, at the peak of the desorption."""
    text = """
    mesh = { shape = "interval", bounds = [[0, 18e-9, 2.00018e-4]], cells = [[18, 40]] }
    time.end = 208108.347
    monitors.flux.force = "gas"
    [definitions]
    heated = "t >= 198000"
    T = "if(heated, 0.05*t - 9600, 300 + 473*exp(min(180000 - t, 0)/2700))"
    pressure = "if(heated, 1e-3, if(t < 180000, 13300, 1e-6))"
    in_oxide = "5e20*exp(9377.7/T)"
    [fields]
    o = { where = "x < 18e-9", diffusion = "if(heated, 7e-5*exp(-27000/T), 1.4e-4*exp(-24408/T))" }
    m = { where = "x > 18e-9", diffusion = "8e-9*exp(-4220/T)" }
    [constraints]
    gas = { type = "dirichlet", field = "o", on = "left", value = "in_oxide*sqrt(pressure)" }
    joint = { type = "coupling", field = "o", to = "m", value = "m*in_oxide*exp(11606/T)/7.156e27" }
    """
    assert solve(text).monitors["flux"] == approx(2.46328e16, rel=0.02)


CAPACITY = """
parameters.c = 1
fields.stored = { storage = "c*stored^3", diffusion = 1, initial = 2 }
fields.dense = { density = "c", diffusion = 1, initial = 2 }
time.end = 1
"""


def test_a_resume_with_a_new_parameter_keeps_a_stored_amount_and_the_value_beside_a_density(
    solve, folder
):
    solve(ROD + CAPACITY, output=folder)
    resumed = solve(ROD + CAPACITY, "parameters.c=8", "time.end=2", output=folder, resume=True)
    assert (*values(resumed.fields["stored"]), *values(resumed.fields["dense"])) == approx(
        [1] * 11 + [2] * 11
    )


def test_a_resume_with_a_new_source_does_not_extrapolate_the_old_one(solve, folder):
    text, method = ROD + "parameters.s = 1\nfields.u.source = 's'", {"step": 0.25, "order": 2}
    solve(text, "time.end=1", output=folder, **method)
    resumed = solve(text, "time.end=2", "parameters.s=3", output=folder, resume=True, **method)
    assert values(resumed.fields["u"]) == approx(4, rel=1e-10)


def test_an_assigned_field_takes_its_value_and_another_keeps_its_stored_amount():
    heat, ice = field(line := grid(4), name="heat"), field(line, name="ice")
    problem = fesplit.Problem([heat, ice], storage={heat: heat + 3 * ice})
    for state in fesplit.steps(problem, end=1, every=0.5):
        if state.t == 0.5:
            ice.x.array[:] = 2
    assert (*values(heat), *values(ice)) == approx([-6] * 5 + [2] * 5)


@pytest.mark.parametrize("kind", ["pvd", "vtkhdf"])
@pytest.mark.parametrize(("cells", "degree"), [((5,), 3), ((3, 2), 2), ((2, 1, 2), 3)])
def test_a_run_starts_from_an_earlier_one_of_any_format_on_another_mesh(
    folder, kind, cells, degree
):
    def shape(x):
        return np.array([x[0] ** degree - x[1], x[0] * x[-1] + x[1] ** 2, 1 + 0 * x[0]])[
            : len(cells)
        ]

    first = field(old := grid(*cells), shape, degree, (len(cells),))
    fields = [first, fesplit.lumped_unknown(old, "q", 7.0)]
    fesplit.solve(fesplit.Problem(fields), end=1, step=1, output=folder, format=kind)
    second = field(new := grid(*(n + 1 for n in cells)), None, degree, (len(cells),))
    fesplit.restore(second, folder)
    fesplit.restore(number := fesplit.lumped_unknown(new, "q"), folder)
    points, found = nodal(second)
    assert gap(found, shape(points).squeeze()) < 1e-12
    assert WORLD.allreduce(number.x.array.max(initial=0), max) == 7


def sorbing(wall):
    c = field(line := grid(8), lambda x: 1 + x[0], name="c")
    constraints = {"wall": fesplit.Dirichlet(c, on=lambda x: x[0] == 0, value=float(wall))}
    capacity = fem.Constant(line, 2.0)
    return fesplit.Problem(
        c, storage=c + capacity * c**3, stiffness=laplacian(c), constraints=constraints
    )


@pytest.mark.parametrize("version", ["3-storage", "4"])
@pytest.mark.parametrize("wall", [1, 2])
def test_a_stored_checkpoint_with_a_storage_goes_on_also_after_a_change(folder, version, wall):
    """The files hold `sorbing(1)` at t = 0.5, with the format "vtkhdf"."""
    options = {"output": folder, "tolerance": 1e-6, "format": "vtkhdf"}
    fesplit.solve(sorbing(1), end=0.5, **options)
    on_first_rank(shutil.copytree, folder, copy := folder.with_name(f"{folder.name}-copy"))
    expected = fesplit.solve(sorbing(wall), end=1, resume=True, **options | {"output": copy})
    stored = ROOT / f"tests/data/checkpoint-{version}.npz"
    on_first_rank(shutil.copy, stored, folder / "checkpoint.npz")
    resumed = fesplit.solve(sorbing(wall), end=1, resume=True, **options)
    assert gap(resumed.fields["c"], expected.fields["c"]) < 1e-5
    assert (1 in resumed.statistics.orders) == (wall != 1)
