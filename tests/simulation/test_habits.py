"""What users of DOLFINx and of clusters do."""

import copy
import pickle

import numpy as np
import pytest
from dolfinx import fem, mesh
from pytest import approx
from support import (
    WORLD,
    command,
    field,
    gap,
    grid,
    heated_rod,
    integrate,
    launch,
    on_first_rank,
    stokes,
    symbols,
)

import fesplit

CASE = """[mesh]
shape = "interval"
cells = 20
[fields.u]
diffusion = 1
initial = "cos(pi*x)"
[time]
end = 0.1
step = 0.005
[monitors.left]
value = "u"
at = 0
"""


def left(printed):
    return float(next(line for line in printed.out.splitlines() if "left" in line).split()[1])


@pytest.mark.parametrize("kind", ["constant", "product", "expression", "function"])
def test_a_density_may_be_any_expression(kind):
    (x, _), u = symbols(line := grid(6)), field(line, lambda x: 1 + 0 * x[0])
    density = {
        "constant": fem.Constant(line, 4.0),
        "product": fem.Constant(line, 2.0) ** 2,
        "expression": 2 + x[0],
        "function": field(line, lambda x: 1 + x[0], name="rho"),
    }[kind]
    problem = fesplit.Problem(u, mass=density, stiffness=fem.Constant(line, 2.0), source=density)
    assert (
        gap(fesplit.solve(problem, end=1, tolerance=1e-7).fields["u"], (1 + np.exp(-2)) / 2) < 1e-6
    )


def test_single_precision_is_refused_by_name():
    line = mesh.create_unit_interval(WORLD, 4, dtype=np.float32)
    with pytest.raises(
        fesplit.InputError, match=r"The mesh has the type float32.*dtype=np.float64"
    ):
        fesplit.Problem(fem.Function(fem.functionspace(line, ("Lagrange", 1)), dtype=np.float32))
    u = field(line := grid(4))
    with pytest.raises(fesplit.InputError, match="A Constant has the type float32"):
        fesplit.Problem(u, reaction=fem.Constant(line, np.float32(2)) * u)


def test_a_pickled_result_keeps_its_numbers_and_functions():
    result = fesplit.solve(stokes((3, 3)), end=0.2)
    again = pickle.loads(pickle.dumps(result))
    assert again.statistics == result.statistics
    assert copy.copy(result).fields["u"] is result.fields["u"]
    squares = [
        integrate(
            state.multipliers["pressure"] * state.fields["u"][0],
            state.fields["u"].function_space.mesh,
        )
        for state in (result, again)
    ]
    assert WORLD.allreduce(squares[1]) == approx(squares[0], rel=1e-12)
    assert WORLD.size > 1 or (again.fields["u"].x.array == result.fields["u"].x.array).all()
    study = fesplit.convergence(heated_rod(8), end=0.1, steps=[0.05, 0.025])
    assert pickle.loads(pickle.dumps(study)).order == study.order


def test_one_process_runs_within_a_slurm_step(capsys, monkeypatch, folder):
    for name in ("SLURM_STEP_NUM_TASKS", "PMI_SIZE"):
        monkeypatch.setenv(name, "4")
    for name in ("SLURM_PROCID", "PMI_RANK"):
        monkeypatch.setenv(name, "3")
    on_first_rank((case := folder / "rod.toml").write_text, CASE)
    assert left(command(capsys, "run", case, "--out", folder)) == approx(0.372, abs=1e-3)
    assert "no such case" in command(capsys, "run", folder / "other.toml", status=2).err


@pytest.mark.launches
def test_two_processes_cannot_write_to_one_folder(folder):
    on_first_rank((case := folder / "rod.toml").write_text, CASE)
    first = fesplit.steps(heated_rod(8), end=1, step=0.5, output=folder)
    next(first)
    second = launch(0, "-m", "fesplit", "run", case, "--out", folder, status=2)
    assert "Another run is writing" in second.stderr
    assert [state.t for state in first] == [0.5, 1]
    assert not list(folder.glob(".*")) + list(folder.glob("earlier*"))


def test_a_case_copied_from_a_web_page_may_have_its_spaces(capsys, folder):
    text = CASE.replace(" = ", "\xa0=\u2009").replace("\n[", "\u200b\xa0\n\xa0[")
    on_first_rank((case := folder / "rod.toml").write_text, text)
    assert left(command(capsys, "run", case, "--out", folder)) == approx(0.372, abs=1e-3)


@pytest.mark.launches
@pytest.mark.parametrize("option", ["jacobi", "none -fesplit_ksp_type preonly"])
def test_a_preconditioner_from_the_environment_gives_no_unchecked_result(option, folder):
    on_first_rank((case := folder / "rod.toml").write_text, CASE)
    env = {"PETSC_OPTIONS": f"-fesplit_pc_type {option}"}
    run = launch(0, "-m", "fesplit", "run", case, "--out", folder, env=env, status=None)
    if option == "jacobi":
        assert "CG with jacobi" in run.stdout and "0.3719" in run.stdout
    else:
        assert run.returncode == 1 and "does not solve the system" in run.stderr
