import re

import numpy as np
import pytest
from pytest import approx
from support import ROOT, gap, nodal, unsplit_rod

import fesplit
from fesplit.cases import operations, schema

TEXT = (ROOT / "tests/data/case-1.toml").read_text()


@pytest.fixture(scope="module")
def exact():
    return unsplit_rod(0.1)[0]


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("**", "^"),
        TEXT.replace("0.005", '"5e-3"')
        .replace("[40]", '"40"')
        .replace("degree = 1", 'degree = "1"'),
        TEXT.replace('"strang"', '"Strang"')
        .replace("sdirk2", "SDIRK2")
        .replace('"integral"', '"INTEGRAL"'),
        TEXT.replace('"boundary"', '["left", "right"]'),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        ("# Größe in µm – 5 €\n" + TEXT).encode("cp1252"),
    ],
    ids=["plain", "carets", "quotes", "case", "sides", "bom", "utf-16", "utf-16-be", "cp1252"],
)
def test_a_case_means_the_same_however_it_was_typed_or_saved(solve, exact, content):
    assert gap(solve(content).fields["u"], exact) < 2e-5


@pytest.mark.timeout(30)
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("diffusion", "difusion", "fields.u.difusion: .*Did you mean 'diffusion'"),
        ("[time]", "[times]", "times: .*Did you mean 'time'"),
        ('"strang"', '"strong"', "time.scheme: .*Did you mean 'strang'"),
        ('"kappa"', '"kapa"', "fields.u.diffusion: .*Did you mean 'kappa'"),
        ('"boundary"', '"lefft"', "constraints.walls: on: .*Did you mean 'left'.*'right'"),
        ('field = "u"', 'field = "U"', "constraints.walls.field: .*Did you mean 'u'"),
        ('on = "boundary"', 'where = "x > 2"', "'walls' selects no node"),
        ("kappa = 0.1", "kappa = 0,1", "line 3.*decimal comma"),
        ("kappa = 0.1", 'kappa = "0,1"', "parameters.kappa: .*decimal comma"),
        ("[0.25]", "[0,25]", "monitors.probe.at: .*decimal comma"),
        ("kappa = 0.1", "kappa = -0.1", "fields.u.diffusion: It is negative"),
        ("kappa = 0.1", 'kappa = "2 * kappa"', "define each other"),
        ("kappa = 0.1", "kappa = 1" + "0" * 400, "parameters.kappa: .*not a finite"),
        ("end = 0.1", "", "time.end: This is missing"),
        ("step = 0.005", "step = nan", "time.step: .*not a finite"),
        ('"u**2"', '"u + 9**9**9**9"', "fields.u.reaction: .*not a finite"),
        ('"u**2"', '["u", "u"]', "fields.u.reaction: This needs one scalar"),
        ("[40]", "[1e12]", "mesh.cells: .*past the limit"),
        ("[40]", "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("source = 0", "#" * 2_000_000, "larger than the limit"),
        ("[parameters]", "version = 2\n[parameters]", "Upgrade fesplit"),
    ],
    ids=lambda item: item[:24],
)
def test_a_fault_names_the_file_the_key_and_the_remedy(solve, old, new, message):
    with pytest.raises(fesplit.InputError, match=f"case.toml: .*{message}"):
        solve(TEXT.replace(old, new, 1))


def test_a_change_replaces_a_key_and_a_tolerance_replaces_the_step(solve, exact):
    result = solve(TEXT, "time.tolerance=1e-7", "time.scheme=strang", "monitors.probe.at=[0.5]")
    assert result.monitors["probe"] == approx(exact[20], abs=1e-7)
    with pytest.raises(fesplit.InputError, match="Did you mean 'kappa'"):
        solve(TEXT, "parameters.kapa=1")


def test_periodic_advection_with_a_source_and_a_second_species(solve):
    result = solve("""
        mesh = {shape = "rectangle", cells = [12, 2], cell = "quadrilateral"}
        fields.u = {degree = 3, advection = [1, 0], initial = "sin(2*pi*x)", source = "2*t"}
        fields.v = {degree = 3, linear = {v = -1}, reaction = "y", initial = 1}
        constraints.sides = {type = "periodic", field = "u", on = ["left", "right"]}
        time = {end = 0.25, step = 0.005}
    """)
    x, y, _ = nodal(result.fields["u"])[0]
    assert gap(result.fields["u"], 0.25**2 - np.cos(2 * np.pi * x)) < 1e-3
    assert gap(result.fields["v"], y + (1 - y) * np.exp(-0.25)) < 1e-6


def test_a_coupled_lumped_unknown_shares_its_heat_and_a_monitor_stops_the_run(solve):
    result = solve("""
        mesh = {shape = "interval", cells = 10}
        fields.u = {diffusion = 1}
        fields.q = {lumped_unknown = true, reaction = 2}
        constraints.tie = {type = "coupling", field = "u", to = "q", on = "left"}
        monitors.heat = {integral = "u + q", stop_at = 0.5}
        time = {end = 1, step = 0.02}
    """)
    assert (result.reason, result.t) == ("monitor", approx(0.25))


def test_a_reaction_may_differ_by_mesh_group(solve):
    result = solve(f"""
        mesh.file = "{ROOT / "meshes/plate.msh"}"
        fields.u = {{reaction = "2 * inside('patch') + inside(2)"}}
        monitors.inner = {{value = "u", at = [0.6, 0.5]}}
        monitors.outer = {{maximum = "u", on = "rim"}}
        time = {{end = 1, step = 1}}
    """)
    assert result.monitors == approx({"inner": 2, "outer": 1})


def test_the_manual_lists_every_key_and_function():
    manual = set(re.findall(r"\w+", (ROOT / "docs/case-files.md").read_text()))
    manual |= set(re.findall(r"\w+", (ROOT / "docs/keys.md").read_text()))
    tables = [item for item in vars(schema).values() if isinstance(item, type(schema.Table))]
    assert {
        item.alias or key for table in tables for key, item in table.model_fields.items()
    } - manual == set()
    assert set(operations.FUNCTIONS) - manual == set()


@pytest.mark.parametrize("shape", ['"interval"', '"rectangle", cell = "quadrilateral"'])
def test_a_mesh_of_one_cell_runs_on_any_number_of_ranks(solve, shape):
    cells = [1] * (1 + ("rectangle" in shape))
    text = f"mesh = {{shape = {shape}, cells = {cells}}}\nfields.u = {{diffusion = 1, source = 2}}"
    result = solve(text, "time.end=1", "monitors.mean.integral=u")
    assert result.monitors["mean"] == approx(2)
