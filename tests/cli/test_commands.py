import csv
import json
import shutil
import sys
import tomllib
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from pytest import approx
from support import ROOT, command, launch, on_first_rank, unsplit_rod

import fesplit

CASE = ROOT / "tests/data/case-1.toml"
X = np.linspace(0.5, 0.7, 101)
PATCH = np.sin(np.pi * X) * (1 + np.cos(7 * np.pi * X))
EXTRA = {"integral-mean": "u * sin(pi*x)", "womersley": "u"}


@pytest.fixture(autouse=True)
def _elsewhere(folder, monkeypatch):
    monkeypatch.chdir(folder)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_run_writes_a_summary_and_a_history_with_the_true_values(capsys, folder):
    printed = command(capsys, "run", CASE, "--out", "out", "--set", "time.step=0.001").out
    found, (exact, multipliers) = summary(folder / "out"), unsplit_rod(0.1)
    assert (found["t"], found["steps"], found["case"]["time"]["step"]) == (0.1, 100, 0.001)
    assert found["monitors"]["probe"] == approx(exact[10], abs=1e-6)
    assert found["multipliers"] == {"mean": approx(multipliers[2], abs=1e-5)}
    assert found["constraint_residual"] < 1e-14
    assert found["versions"]["fesplit"] == fesplit.__version__
    with (folder / "out/history.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["t"]) for row in rows] == approx(np.linspace(0, 0.1, 11))
    assert float(rows[-1]["mean"]) == found["multipliers"]["mean"]
    assert "Open out/solution.pvd" in printed


def test_converge_prints_json_alone_and_draws(capsys, folder):
    found = json.loads(command(capsys, "converge", CASE, "--steps", "0.01,0.005", "--json").out)
    assert list(found) == ["steps", "max_error", "l2_error", "order"]
    assert found["order"] == approx([2], abs=0.1)
    assert (folder / "results/case-1/convergence.png").exists()
    assert "decimal comma" in command(capsys, "converge", CASE, "--steps", "0,01", status=2).err


def test_mesh_describes_a_file(capsys):
    found = json.loads(command(capsys, "mesh", ROOT / "meshes/disc.msh", "--json").out)
    assert found["measure"] == approx(np.pi)
    assert (found["dimension"], found["geometric_dimension"]) == (2, 2)
    section = {"name": "section", "tag": 2, "dimension": 2, "entities": found["cells"]}
    assert found["groups"][1] == section
    assert "section" in command(capsys, "mesh", ROOT / "meshes/disc.msh").out


@pytest.mark.parametrize(
    ("name", "end", "monitor", "value"),
    [
        ("integral-mean", 0.1, "extra", approx(0.1)),
        ("subset", 0.1, "peak", approx(1.2 * PATCH.max())),
        ("allen-cahn", 0.0005, "small_area", approx(np.pi * 0.15**2, rel=0.03)),
        ("womersley", 0.25, "extra", approx(1)),
        ("stokes-2d", 0.25, "outflow", approx(1 / 6)),
        ("stokes-3d", 0.1, "outflow", approx(4 / 9 * np.sin(0.1 * np.pi) ** 2, rel=1e-3)),
    ],
)
@pytest.mark.slow
def test_each_bundled_case_is_listed_copied_and_runs(capsys, folder, name, end, monitor, value):
    assert name in command(capsys, "examples").out
    command(capsys, "examples", name)
    changes = ["--set", f"time.end={end}", "--set", f"monitors.extra.integral={EXTRA.get(name, 0)}"]
    assert command(capsys, "run", f"{name}.toml", *changes).err == ""
    found = summary(folder / "results" / name)
    assert found["monitors"][monitor] == value
    assert found["constraint_residual"] < 1e-9


def test_examples_does_not_overwrite_an_edited_case(capsys, folder):
    on_first_rank((folder / "subset.toml").write_text, "mine")
    assert "exists" in command(capsys, "examples", "subset", status=2).err
    assert (folder / "subset.toml").read_text() == "mine"
    assert "Did you mean 'stokes-2d'" in command(capsys, "examples", "stokes2d", status=2).err


def test_a_bad_case_leaves_earlier_results_in_place(capsys, folder):
    command(capsys, "run", CASE, "--out", "out")
    command(capsys, "run", CASE, "--out", "out", "--set", "monitors.probe.at=[7]", status=2)
    assert summary(folder / "out")["steps"] == 20


@pytest.mark.launches
def test_help_works_without_dolfinx_and_the_commands_name_the_remedy(folder):
    for name in ("dolfinx", "mpi4py", "petsc4py"):
        (folder / f"{name}.py").write_text("raise ImportError('absent')")
    assert "converge" in launch(0, "-m", "fesplit", "--help").stdout
    assert fesplit.__version__ in launch(0, "-m", "fesplit", "--version").stdout
    assert "[binary]" in launch(0, "-m", "fesplit", "run", CASE, status=2).stderr
    assert "[binary]" in launch(0, "-m", "fesplit", "doctor", status=2).stdout


@pytest.mark.launches
@pytest.mark.parametrize("names", [["OMPI_COMM_WORLD_SIZE"], ["PMI_SIZE", "MPI_LOCALNRANKS"]])
def test_run_refuses_the_launcher_of_another_mpi(capsys, monkeypatch, folder, names):
    for name in names:
        monkeypatch.setenv(name, "2")
    assert "belongs to another MPI" in command(capsys, "run", CASE, status=2).err
    assert not (folder / "results").exists()


@pytest.mark.launches
def test_doctor_accepts_this_mpirun_and_catches_one_that_starts_serial_copies(folder):
    report = launch(0, "-m", "fesplit", "doctor").stdout
    assert "dolfinx 0." in report and "mumps" in report and "see each other" in report
    foreign = folder / "mpirun"
    foreign.write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    foreign.chmod(0o755)
    path = {"PATH": f"{folder}:{Path(sys.executable).parent}"}
    assert "another MPI" in launch(0, "-m", "fesplit", "doctor", env=path, status=2).stdout


@pytest.mark.launches
@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["run", "absent.toml"], 2, "no such case file"),
        (["mesh", "case-1.toml"], 2, "its suffix is none of"),
        (["run", "case-1.toml", "--set", 'mesh={file="cut.msh"}'], 2, "truncated"),
        (["run", "case-1.toml", "--out", "cut.msh/out"], 2, "Not a directory"),
        (["run", "case-1.toml", "--set", "fields.u.reaction=sqrt(0.99-x)"], 1, "not finite"),
    ],
)
def test_a_fault_on_one_rank_ends_all_with_one_message(folder, arguments, status, message):
    shutil.copy(CASE, folder)
    (folder / "cut.msh").write_bytes((ROOT / "meshes/disc.msh").read_bytes()[:5000])
    run = launch(2, "-m", "fesplit", *arguments, status=status, timeout=60)
    assert message in run.stderr
    assert (len(run.stderr.splitlines()), run.stdout) == (1, "")


@pytest.mark.launches
def test_a_run_reports_on_a_terminal_that_knows_only_ascii():
    run = launch(0, "-m", "fesplit", "run", CASE, env={"PYTHONIOENCODING": "ascii"})
    assert "in ParaView" in run.stdout


@pytest.mark.launches
def test_json_on_two_ranks_is_printed_once_and_equals_that_of_one(capsys):
    for key, *arguments in (
        ("max_error", "converge", CASE, "--steps", "0.02,0.01", "--json"),
        ("measure", "mesh", ROOT / "meshes/disc.msh", "--json"),
    ):
        shared = json.loads(launch(2, "-m", "fesplit", *arguments).stdout)
        assert shared[key] == approx(json.loads(command(capsys, *arguments).out)[key], abs=1e-9)


def test_check_says_how_a_case_is_understood_and_writes_nothing(capsys, folder):
    command(capsys, "examples", "mantle")
    printed = command(capsys, "check", "mantle.toml", "--set", "mesh.cells=[4, 6]").out
    for line in [
        "48 cells (triangle) in 2D",
        "velocity: 234 unknowns, degree 2, algebraic",
        "div(-2 * sym(grad(velocity))) + ∇pressure = [0, Ra * T]",
        "T' + velocity · ∇T − div(∇T) = 0",
        "core: T = 1 on bottom: 4 facets",
        "T has no condition on 12 boundary facets (on left, right)",
    ]:
        assert line in printed
    assert "velocity has no condition" not in printed
    assert not (folder / "results").exists()
    faulty = ["--set", 'constraints.core.on=["bottom", "top"]']
    assert "contradict" in command(capsys, "check", "mantle.toml", *faulty, status=2).err


def test_the_schema_takes_the_bundled_cases_and_no_misspelt_key(capsys):
    validator = jsonschema.Draft202012Validator(json.loads(command(capsys, "schema").out))
    for path in (ROOT / "fesplit/cases/examples").glob("*.toml"):
        validator.validate(case := tomllib.loads(path.read_text()))
    assert not validator.is_valid(case | {"fields": {"u": {"difusion": 1}}})


@pytest.mark.parametrize("name", ["duct", "pin", "plate"])
def test_a_mesh_keeps_its_groups_as_xdmf_and_replaces_no_file(capsys, name):
    arguments = "mesh", ROOT / f"meshes/{name}.msh", "--xdmf", "a.xdmf", "--json"
    given = json.loads(command(capsys, *arguments).out)
    found = json.loads(command(capsys, "mesh", "a.xdmf", "--json").out)
    assert found["groups"] == [group | {"name": None} for group in given["groups"]]
    assert (found["cells"], found["measure"]) == (given["cells"], approx(given["measure"]))
    assert "Give a new name" in command(capsys, *arguments, status=2).err


def test_groups_without_numbers_are_not_written_as_xdmf(capsys):
    arguments = "mesh", ROOT / "tests/data/meshes/collection.xdmf", "--xdmf", "a.xdmf"
    assert "no numbers" in command(capsys, *arguments, status=2).err
    assert not Path("a.xdmf").exists()


def test_a_run_names_the_file_of_each_part(capsys):
    case = ROOT / "fesplit/cases/examples/wall.toml"
    printed = command(capsys, "run", case, "--set", "output.format=vtkhdf", "--set", "time.end=40")
    assert "solution-part1.vtkhdf, results/wall/solution-part2.vtkhdf in" in printed.out
