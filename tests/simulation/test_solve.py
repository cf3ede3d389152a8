import logging
import os
import pty
import termios

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from pytest import approx
from support import (
    WORLD,
    field,
    gap,
    grid,
    heated_rod,
    integrate,
    laplacian,
    stokes,
    unsplit_rod,
    values,
)

import fesplit
from fesplit.splitting.schemes import SCHEMES


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_reported_state_satisfies_the_constraints(scheme):
    problem = heated_rod()
    states = list(fesplit.steps(problem, end=0.2, step=0.05, scheme=scheme, correction="none"))
    assert [state.t for state in states] == approx([0, 0.05, 0.1, 0.15, 0.2])
    for state in states:
        u = state.fields["u"]
        assert integrate(u, problem.mesh) == approx(state.t**2, abs=1e-14)
        assert values(u)[[0, -1]] == approx([state.t, 0], abs=1e-14)
        assert state.constraint_residual < 1e-13


def test_the_raw_state_of_a_reversed_scheme_reports_its_true_residual():
    options = {"scheme": "lie-reversed", "correction": "none", "project": False}
    problem = heated_rod()
    result = fesplit.solve(problem, end=0.05, step=0.05, **options)
    missed = integrate(result.fields["u"], problem.mesh) - 0.05**2
    assert result.constraint_residual == approx(missed)
    assert missed > 1e-3


def one_end_held(comm, cells=30):
    u = field(grid(cells, comm=comm), lambda x: x[0])
    end = fesplit.Dirichlet(u, on=lambda x: x[0] == 0, value=lambda x, t: t)
    return fesplit.Problem(u, stiffness=laplacian(u), reaction=1 - u**2, constraints={"end": end})


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    "build",
    [
        one_end_held,
        lambda comm: one_end_held(comm, cells=1),
        lambda comm: heated_rod(comm=comm),
        lambda comm: stokes((4, 4), enclosed=True, comm=comm),
    ],
    ids=["ranks without constraints", "ranks without cells", "mean", "cavity"],
)
def test_results_do_not_depend_on_the_number_of_ranks(build, solver):
    alone = fesplit.solve(build(MPI.COMM_SELF), end=0.1, step=0.025)
    shared = fesplit.solve(build(WORLD), end=0.1, step=0.025, solver=solver)
    assert gap(alone.fields["u"], shared.fields["u"]) < 1e-9
    for name, multiplier in alone.multipliers.items():
        assert gap(multiplier, shared.multipliers[name]) < (1e-9 if solver == "direct" else 1e-6)


def test_a_second_run_starts_anew_and_a_later_start_goes_on():
    problem = heated_rod()
    whole = fesplit.solve(problem, end=0.2, step=0.01, correction="state")
    fesplit.solve(problem, end=0.1, step=0.01, correction="state")
    rest = fesplit.solve(problem, start=0.1, end=0.2, step=0.01, correction="state")
    assert gap(whole.fields["u"], rest.fields["u"]) < 1e-13


def test_a_convergence_study_measures_true_errors(folder):
    study = fesplit.convergence(heated_rod(), end=0.2, steps=[0.02, 0.01])
    run = fesplit.solve(heated_rod(), end=0.2, step=0.01)
    assert study.max_error[1] == approx(gap(run.fields["u"], unsplit_rod(0.2)[0]), rel=1e-2)
    assert f"{study.order[0]:.2f}" in study.table().splitlines()[2]
    study.plot(folder / "study.png")
    assert (folder / "study.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_says_what_it_chose(caplog):
    with caplog.at_level(logging.INFO, "fesplit"):
        result = fesplit.solve(stokes(), end=0.1, step=0.05)
    assert result.statistics.corrections == {"state": 2}
    assert bool(caplog.text) == (WORLD.rank == 0)
    text = WORLD.bcast(caplog.text)
    assert "correction: state" in text
    assert result.statistics.solvers["u: steps"] in text


def test_the_progress_bar_shows_on_a_terminal_alone(monkeypatch, capsys):
    fesplit.solve(heated_rod(), end=0.1, step=0.05)
    assert capsys.readouterr().err == ""
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 80))
    with open(device, "w") as terminal:
        monkeypatch.setattr("sys.stderr", terminal)
        fesplit.solve(heated_rod(), end=0.1, step=0.05)
        terminal.write("end\n")
        terminal.flush()
        assert (b"0%|" in os.read(screen, 1000)) == (WORLD.rank == 0)
    os.close(screen)


def fails_alike(kind, message, problem, **options):
    with pytest.raises(kind, match=message) as caught:
        fesplit.solve(problem, end=0.2, step=0.05, **options)
    assert len(set(WORLD.allgather(str(caught.value)))) == 1


class TestOneFaultEndsAllRanks:
    def test_a_nan_in_the_reaction_of_one_node(self):
        problem = heated_rod(
            reaction=lambda u, x, t: np.where((x[0] == 0.5) & (t > 0.1), np.nan, u)
        )
        fails_alike(fesplit.SolveError, r"'u' at x = \(0.5\).* t = 0.1", problem)

    def test_an_exception_in_the_reaction_of_one_rank(self):
        problem = heated_rod(
            reaction=lambda u, x, t: {}["oops"] if t > 0.1 and x[0].max() == 1 else u
        )
        fails_alike(fesplit.SolveError, "The reaction at t = .*KeyError: 'oops'", problem)

    def test_an_exception_in_the_correction_of_one_rank(self):
        def correction(u, f, x, t):
            return f * (1 // int(x[0].max() < 1))

        fails_alike(fesplit.SolveError, "ZeroDivisionError", heated_rod(), correction=correction)

    def test_a_nan_in_the_initial_data(self):
        problem = heated_rod()
        problem.fields[0].interpolate(lambda x: np.where(x[0] > 0.99, np.nan, 0))
        fails_alike(fesplit.InputError, r"initial value of 'u' at x = \(1\)", problem)

    def test_a_nan_in_a_boundary_value_or_a_source(self):
        u = field(grid(9))
        ends = fesplit.Dirichlet(u, value=lambda x, t: np.where(x[0] * t > 0.1, np.nan, 0))
        problem = fesplit.Problem(u, constraints={"ends": ends})
        fails_alike(fesplit.SolveError, "value of 'ends' is not finite", problem)
        x = ufl.SpatialCoordinate(problem.mesh)[0]
        source = ufl.sqrt(0.95 - x) * ufl.TestFunction(u.function_space) * ufl.dx
        fails_alike(fesplit.SolveError, "source of 'u'", fesplit.Problem(u, source=source))

    def test_a_solve_that_does_not_converge(self):
        options = {"solver": "iterative", "petsc_options": {"ksp_max_it": 1}}
        fails_alike(
            fesplit.SolveError, "linear solve .*DIVERGED_(ITS|MAX_IT)", heated_rod(), **options
        )

    def test_values_that_contradict_each_other(self):
        u = field(grid(9))
        patch = fesplit.Subset(u, on=lambda x: x[0] > 0.8, value=lambda x, t: t)
        problem = fesplit.Problem(u, constraints={"ends": fesplit.Dirichlet(u), "patch": patch})
        fails_alike(fesplit.InputError, r"'ends', 'patch' contradict.*x = \(1\)", problem)
        means = {"one": fesplit.Integral(u, value=1), "two": fesplit.Integral(u, value=2)}
        fails_alike(
            fesplit.InputError, "'one', 'two' contradict", fesplit.Problem(u, constraints=means)
        )

    def test_net_inflow_into_a_closed_box(self):
        u = field(grid(4, 4), degree=2, shape=(2,))
        walls = fesplit.Dirichlet(u, value=lambda x, t: t * x[:2])
        problem = fesplit.Problem(u, constraints={"walls": walls, "p": fesplit.Divergence(u)})
        fails_alike(fesplit.InputError, "'walls', 'p' contradict.*what enters must leave", problem)
