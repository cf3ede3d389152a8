"""Runs that cannot be right say so."""

import gc

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from problems import LINES
from pytest import approx
from support import field, grid, laplacian, stokes, symbols, values

import fesplit


@pytest.mark.parametrize("name", ["fast trapping", "retarded diffusion", "two that diffuse"])
@pytest.mark.parametrize("count", [1, 50])
def test_a_splitting_warns_of_a_fast_exchange_which_multistep_gets_right(name, count):
    line = LINES[name]
    with pytest.warns(fesplit.FesplitWarning, match="fast exchange. Give `tolerance`"):
        fesplit.solve(line.problem(), end=line.end, step=line.end / count, correction="none")
    result = fesplit.solve(line.problem(), end=line.end, step=line.end / 50, scheme="multistep")
    assert line.error(result) < 1e-3


@pytest.mark.slow
def test_step_doubling_gives_up_on_a_fast_exchange():
    line = LINES["retarded diffusion"]
    with pytest.raises(fesplit.SolveError, match=r"out of reach.*fast exchange.*drop `scheme`"):
        fesplit.solve(line.problem(), end=line.end, scheme="strang")


def test_a_blow_up_is_located_and_the_last_state_is_kept(folder):
    u = field(grid(8), lambda x: 1 + x[0])
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1e-9), reaction=u**2)
    with pytest.raises(fesplit.SolveError, match=r"'u' at x = \(1\).* blows up") as caught:
        fesplit.solve(problem, end=1, output=folder, every=0.1)
    assert "t = 0.5" in str(caught.value) or "t = 0.49" in str(caught.value)
    with pytest.raises(fesplit.InputError, match=r"checkpoint is at t = 0\.(5|49)"):
        fesplit.solve(problem, end=0.4, output=folder, resume=True)


@pytest.mark.slow
def test_noisy_data_end_a_run_soon():
    u = field(grid(4), lambda x: 1 + 0 * x[0])
    noise = fesplit.Dirichlet(u, value=lambda x, t: 1 + 0.1 * np.sin(1e9 * t) ** 9)
    problem = fesplit.Problem(u, stiffness=laplacian(u), constraints={"ends": noise})
    with pytest.raises(fesplit.SolveError, match=r"'u' at x = .* t = 1 is out of reach"):
        fesplit.solve(problem, end=1)


@pytest.mark.slow
def test_a_reaction_that_chatters_ends_a_run_soon():
    x, _ = symbols(line := grid(4))
    u = field(line, lambda x: 0.1 + x[0])
    problem = fesplit.Problem(u, stiffness=laplacian(u), reaction=x[0] / 2 - ufl.sign(u))
    with pytest.raises(fesplit.SolveError, match=r"'u' at x = .*jump"):
        fesplit.solve(problem, end=10)


def test_the_steps_to_a_steady_state_grow_ever_longer():
    u = field(grid(20))
    problem = fesplit.Problem(u, stiffness=laplacian(u), reaction=1 - u**3)
    times = [state.t for state in fesplit.steps(problem, end=1e12)]
    assert len(times) < 80
    assert values(u) == approx(1, abs=1e-10)


@pytest.mark.parametrize("options", [{}, {"step": 0.05}, {"solver": "iterative"}])
def test_a_finished_run_leaves_no_matrix_to_the_cycle_collector(options):
    """In parallel it would never be freed, and a sweep would use up MPI's communicators."""

    def matrices():
        return sum(type(item) is PETSc.Mat for item in gc.get_objects())

    problem = stokes((3, 3))
    gc.collect()
    gc.disable()
    try:
        before = matrices()
        fesplit.solve(problem, end=0.1, **options)
        list(fesplit.steps(problem, end=0.1, **options))
        assert matrices() == before
    finally:
        gc.enable()
