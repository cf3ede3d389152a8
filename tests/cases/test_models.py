"""What a case file can state, each against a closed form."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from pytest import approx
from scipy import special
from scipy.optimize import brentq
from support import ROOT, field, gap, grid, nodal, unused_names, values

import fesplit

ROD = 'mesh = { shape = "interval", cells = 16 }\n'
SQUARE = 'mesh = { shape = "rectangle", cells = [6, 6] }\n'
PIN = f'mesh.file = "{ROOT / "meshes/pin.msh"}"\n'
TIME = "time = { end = 1, tolerance = 1e-6 }\n"
STEADY = "time = { end = 1e4, tolerance = 1e-5 }\n"
TOTAL = 'monitors.total.integral = "u"\n'


def test_a_wall_is_heated_on_one_side_and_cools_and_radiates_on_the_other(solve):
    text = """
    fields.T = { diffusion = 2, initial = 1 }
    boundaries.heater = { on = "left", influx = 5 }
    boundaries.air = { where = "x > 0.5", influx = "3 * (1 - T) - T^4" }
    """
    x, found = nodal(solve(ROD + STEADY + text).fields["T"])
    outer = brentq(lambda t: 5 + 3 * (1 - t) - t**4, 1, 3)
    assert gap(found, outer + 2.5 * (1 - x[0])) < 1e-6


def test_a_surface_recombines_what_a_splitting_cannot_treat(solve):
    text = (
        ROD
        + TOTAL
        + 'fields.u = { diffusion = 1e5, initial = 1 }\nboundaries.both.influx = "-u^2"\n'
    )
    assert solve(text + "time = { end = 1, step = 0.005 }").monitors["total"] == approx(
        1 / 3, abs=2e-5
    )
    with pytest.raises(fesplit.InputError, match="source of 'u' is not linear"):
        solve(text + 'time = { end = 1, scheme = "strang" }')


@pytest.mark.parametrize(
    "tensor", ["[[2, 0.5], [0.5, 1]]", '"identity + outer(a, a) - [[0, 0], [0, 0.25]]"']
)
@unused_names
def test_anisotropic_diffusion_turns_the_flux(solve, tensor):
    text = f"""
    definitions.a = [1, 0.5]
    fields.u = {{ degree = 2, diffusion = {tensor}, initial = "x^2 + 3*x*y" }}
    constraints.rim = {{ type = "dirichlet", value = "x^2 + 3*x*y + 7*t" }}
    """
    x, found = nodal(solve(SQUARE + TIME + text).fields["u"])
    assert gap(found, x[0] ** 2 + 3 * x[0] * x[1] + 7) < 1e-9


def test_two_materials_share_their_heat_by_their_capacities_around_an_axis(solve):
    text = """
    model.axisymmetric = true
    definitions.rho = { steel = 2, default = 5 }
    monitors.heat.integral = "rho * u"
    [fields.u]
    density = "rho"
    diffusion = { steel = 1, 2 = 9 }
    initial = { copper = 1, steel = 1 }
    reaction = "inside('steel') * (t < 0.5)"
    """
    steel, copper = np.pi * 0.012**2 * 0.08, np.pi * (0.022**2 - 0.012**2) * 0.03
    result = solve(PIN + TIME + text)
    assert result.history["heat"][0] == approx(2 * steel + 5 * copper)
    assert gap(result.fields["u"], 1 + 0.5 * steel / (2 * steel + 5 * copper)) < 1e-6
    with pytest.raises(
        fesplit.InputError, match=r"definitions\.rho: Some cells are in none of steel"
    ):
        solve(PIN + TIME + text.replace(", default = 5", ""))


def test_a_cylinder_cools_as_bessel_says_and_its_axis_is_no_wall(solve):
    text = """
    model.axisymmetric = true
    fields.u = { degree = 3, diffusion = 1, initial = "(1 - x^2) * sin(pi*y)" }
    constraints.skin.type = "dirichlet"
    monitors.core = { value = "u", at = [0, 0.5] }
    time = { end = 0.3, tolerance = 1e-5 }
    """
    roots = special.jn_zeros(0, 5)
    series = 8 / (roots**3 * special.j1(roots)) @ np.exp(-0.3 * (roots**2 + np.pi**2))
    assert solve(SQUARE + text).monitors["core"] == approx(series, rel=3e-4)


@pytest.mark.parametrize("viscous", ["diffusion = 1", 'flux = "-2 * sym(grad(u))"'])
def test_a_flow_around_an_axis_has_its_hoop_stress(solve, viscous):
    """u = (r z, 1 − z² − r²) has no divergence, and its Laplacian is (0, −6)."""
    text = f"""
    model.axisymmetric = true
    definitions.known = ["x*y", "1 - y^2 - x^2"]
    constraints.p.type = "divergence"
    constraints.rim = {{ type = "dirichlet", value = "known" }}
    monitors.miss.maximum = "norm(u - known) + abs(div(u)) + abs(trace(grad(u)))"
    [fields.u]
    vector = true
    degree = 2
    {viscous}
    advection = "u"
    source = "dot(grad(known), known)"
    initial = "known"
    """
    result = solve(SQUARE + TIME + text)
    assert result.monitors["miss"] < 1e-8
    assert gap(result.multipliers["p"], 3 - 6 * nodal(result.multipliers["p"])[0][1]) < 1e-8


def test_a_traction_drives_a_flow_between_a_wall_and_a_slip_wall(solve):
    text = """
    fields.u = { vector = true, degree = 2, density = 3, diffusion = 2, advection = "u" }
    boundaries.pump = { on = "left", traction = "-8 * normal" }
    constraints.p.type = "divergence"
    constraints.floor = { type = "dirichlet", on = "bottom" }
    constraints.lid = { type = "slip", on = "top" }
    monitors.drag = { force = "floor", component = 0 }
    monitors.spin = { value = "curl(u) + cross(u, [0, 1])", at = [0.5, 0.5] }
    """
    assert solve(SQUARE + STEADY + text).monitors == approx({"drag": 8, "spin": -2 + 1.5}, abs=1e-6)


def test_a_reaction_may_hold_gradients_and_fields_of_another_degree(solve):
    text = """
    fields.u = { reaction = "dot(grad(c), grad(c)) + c + q", density = 2 }
    fields.c = { degree = 2, initial = "3*x" }
    fields.q = { lumped_unknown = true, density = 4, initial = 1, reaction = 8 }
    """
    assert solve(ROD + TIME + TOTAL + text).monitors["total"] == approx((9 + 1.5 + 2) / 2)


@pytest.mark.parametrize("place", ["source", "reaction"])
@pytest.mark.parametrize(
    ("signal", "dose"),
    [
        ("mod(t, 0.07) < 0.01", 0.15),
        ("floor(7*t) + ceil(-3*t)", 2),
        ("mod(floor(40*t), 2) * floor(2*x)", 0.25),
    ],
)
@pytest.mark.parametrize("control", ["tolerance = 1e-4", "step = 0.3"])
def test_a_square_wave_gives_its_exact_dose(solve, place, signal, dose, control):
    found = solve(ROD + TOTAL + f'fields.u.{place} = "{signal}"\ntime = {{ end = 1, {control} }}')
    nodal_share = 1 + 3 / 16 * ("x" in signal and place == "reaction") * (2 / 3)
    assert found.monitors["total"] == approx(dose * nodal_share, abs=1e-11)


@pytest.mark.parametrize("place", ["source", "reaction"])
@pytest.mark.parametrize("rows", [5, 3000])
def test_no_step_skips_a_short_peak_in_a_table_of_time(solve, tmp_path, place, rows):
    times = np.sort(np.r_[np.linspace(0, 0.9, rows), 0.6181 + 1e-7 * np.arange(3)])
    powers = np.sin(5 * times) ** 2 + 1e7 * (times == 0.6181 + 1e-7)
    np.savetxt(
        tmp_path / "power.csv", np.c_[times, powers], delimiter=";", header="t;P", comments=""
    )
    text = f'tables.power.file = "power.csv"\nfields.u.{place} = "power(t)"\n'
    result = solve(ROD + TOTAL + text + "time.end = 1")
    assert result.monitors["total"] == approx(
        np.trapezoid(powers, times) + 0.1 * powers[-1], rel=1e-4
    )
    assert result.step < 1000


@pytest.mark.slow
def test_a_long_table_may_repeat_in_time(solve):
    rows = [[k / 100, (k / 100) ** 2] for k in range(101)]
    text = f'tables.f.points = {rows}\nfields.u.source = "f(mod(2 * t, 1))"\ntime.end = 1'
    assert solve(ROD + TOTAL + text).monitors["total"] == approx(1 / 3 + 1e-4 / 6, rel=1e-3)


@pytest.mark.slow
def test_tables_may_follow_a_place_or_a_field(solve):
    text = """
    parameters.top = "k(9)"
    tables.k.points = [[0, 1], [1, 3]]
    tables.ramp.points = [[0, 0], [0.5, 0], [0.5, 1], [1, 2]]
    fields.u = { degree = 2, diffusion = "k(u)", initial = "x" }
    fields.v = { degree = 2, reaction = "top - k(v)" }
    fields.w = { degree = 2, source = "ramp(x) + dot(grad(ramp(x / 2 + 0.5)), [1])" }
    constraints.ends = { type = "dirichlet", field = "u", value = "x" }
    monitors = { u = { value = "u", at = 0.5 }, v.maximum = "v", w.integral = "w" }
    """
    exact = {"u": (5**0.5 - 1) / 2, "v": 1 - np.exp(-2), "w": 1.75}
    assert solve(ROD + TIME + text).monitors == approx(exact, abs=2e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'definitions = { a = "b + 1", b = "c", c = "2 * a" }',
            "definitions: (. → ){3}. define each",
        ),
        (
            'definitions.a = "u"\nparameters.k = "a"',
            r"parameters\.k: definitions\.a: Unknown name 'u'",
        ),
        ('definitions.u = "1"', r"definitions\.u: The name is also in \[fields\]"),
        ('fields.v.source = "random(0, 1)"', r"fields\.v\.source: random.*`initial`"),
        ('fields.v.storage = "x"', r"fields\.v\.storage: It holds no field"),
        ("fields.v.diffusion = [[1, 3], [3, 1]]", r"fields\.v\.diffusion: In some direction"),
        ('fields.v.flux = "u"', r"fields\.v\.flux: This needs a list of 2"),
        ('fields.v.source = "sym(u)"', r"'sym' does not fit its arguments \(a scalar\)"),
        ('fields.v.initial = { from = "nowhere" }', r"fields\.v\.initial: .*no solution\.pvd"),
        ("boundaries.b.traction = [0, 1]", r"boundaries\.b: The scalar field 'u' takes `influx`"),
        ('boundaries.b = { where = "x == 7", influx = 1 }', r"boundaries\.b: .*selects nothing"),
        ("tables.sin.points = [[0, 0], [1, 1]]", r"tables\.sin: .*Rename"),
        ("tables.f.points = [[0, 0], [2, 1], [1, 1]]", r"tables\.f: Point 3 .*Sort"),
        ('monitors.f.force = "wall"', "constraint in monitor 'f'"),
    ],
)
def test_a_mistake_is_answered_with_its_key(solve, text, message):
    with pytest.raises(fesplit.InputError, match=message):
        solve(f"{SQUARE}{TIME}fields.u.diffusion = 1\n{text}")


def test_names_of_released_cases_keep_their_meaning(solve):
    text = """
    parameters = { identity = 2, trace = 3, floor = 4 }
    fields.u.source = "identity * trace + floor(floor + 0.5)"
    """
    assert solve(ROD + TIME + TOTAL + text).monitors["total"] == approx(10)


def test_random_data_are_uniform_seeded_and_alike_on_any_ranks(solve):
    text = """
    mesh = { shape = "rectangle", cells = [40, 40] }
    definitions.shared = "random(0, 1)"
    fields = { a.initial = "random(2, 4)", b.initial = "shared", c.initial = "1 - shared" }
    """
    first, second = (solve(TIME + text, f"model.seed={seed}").fields for seed in (0, 1))
    a, b, c = map(values, first.values())
    assert np.abs(np.sort(a) - np.linspace(2, 4, len(a))).max() < 0.08
    assert b + c == approx(1)
    others = np.corrcoef([a, b, values(second["a"]), np.roll(a, 1), np.roll(a, 41)])[0, 1:]
    assert np.abs(others).max() < 0.08
    alone = field(grid(40, 40, comm=MPI.COMM_SELF))
    alone.x.array[:] = fesplit.noise(alone.function_space, "0 fields.a 1")
    assert (2 + 2 * values(alone) == a).all()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_run_starts_from_the_end_of_one_on_another_mesh(solve, folder, cell):
    first = """
    fields.u = { vector = true, degree = 3, initial = ["x^3 - y", "x*y^2"], reaction = [1, 0] }
    fields.q = { lumped_unknown = true, reaction = 5 }
    """
    solve(SQUARE + TIME + first, f"mesh.cell={cell}", output=folder)
    second = f"""
    fields.v = {{ vector = true, degree = 2, initial = {{ from = "{folder}", field = "u" }} }}
    fields.q = {{ lumped_unknown = true, initial = {{ from = "{folder}" }} }}
    """
    fields = solve(SQUARE + TIME + second, "mesh.cells=[5, 11]").fields
    x = nodal(fields["v"])[0]
    assert gap(fields["v"], np.array([x[0] ** 3 - x[1] + 1, x[0] * x[1] ** 2])) < 1e-12
    assert fields["q"] == approx(5)
    with pytest.raises(fesplit.InputError, match="outside the mesh of the earlier run"):
        solve(SQUARE + TIME + second, "mesh.bounds=[[0, 2], [0, 1]]")


def test_a_profile_goes_into_its_file_and_survives_a_resume(solve, folder):
    text = """
    fields.u = { degree = 2, source = "x^2 + y" }
    monitors.cut = { value = "2 * u", along = [[0, 0], [1.2, 0.9]], points = 7 }
    output.every = 0.5
    """
    solve(SQUARE + TIME + text, output=folder)
    result = solve(SQUARE + TIME + text, "time.end=2", output=folder, resume=True)
    rows = np.genfromtxt(folder / "profile-cut.csv", delimiter=",", names=True)
    expected = np.where(rows["x"] < 1.1, 2 * rows["t"] * (rows["x"] ** 2 + rows["y"]), np.nan)
    assert rows["t"].tolist() == np.repeat(np.arange(5) / 2, 7).tolist()
    assert rows["value"] == approx(expected, nan_ok=True)
    assert result.profiles["cut"][:, 0] == approx(np.linspace(0, 1.5, 7))


@pytest.mark.slow
def test_a_chain_of_seventy_species_has_poisson_s_distribution(solve):
    names = ["0", *(f"c{k}" for k in range(70))]
    lines = [
        f'[fields.{b}]\ndiffusion = {k % 2 * k}\ninitial = {k == 0:d}\nreaction = "30*({a} - {b})"'
        for k, (a, b) in enumerate(itertools.pairwise(names))
    ]
    fields = solve(ROD + "time.end = 1\n" + "\n".join(lines)).fields
    counts = np.arange(70)
    assert (
        gap(
            np.array([values(x)[0] for x in fields.values()]),
            30.0**counts / special.factorial(counts) / np.e**30,
        )
        < 2e-5
    )


def test_a_phase_with_a_lumped_mass_is_conserved_by_an_iterative_solver(solve):
    text = """mesh = {shape = "rectangle", cells = [24, 24]}
        model.lumped = true
        fields.c = {flux = "-grad(mu)", initial = "0.2 + 0.5*cos(7*x)*cos(5*y)"}
        fields.mu = {density = 0, flux = "1e-2*grad(c)", source = "c^3 - c - mu"}
        monitors.mass.integral = "c"
        time = {end = 0.1, tolerance = 3e-2}"""
    mass = solve(text, solver="iterative").history["mass"]
    assert np.ptp(mass) < 1e-12 * mass[0]
