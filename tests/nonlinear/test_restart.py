"""The restart on small dense systems: what it keeps, and when it does nothing."""

from dataclasses import replace

import numpy as np
import pytest
from dense import DenseDAE, advance, start, stepper
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from fesplit.dae.snapshot import Snapshot
from fesplit.errors import SolveError
from fesplit.nonlinear.restart import has_jumped, reinitialize, signature

MASS = np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]]) / 6
LAPLACIAN = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])


def diffusion(t, u):
    return LAPLACIAN @ u


def wall(value, **more):
    return DenseDAE(MASS, diffusion, rows=[1, 0, 0], values=lambda t: [value(t)], **more)


def test_a_wall_is_set_at_the_start_and_keeps_the_other_amounts_later():
    system = wall(lambda t: 1)
    assert reinitialize(system, start([0, 0, 0]), 1).u.tolist() == [1, 0, 0]
    u = reinitialize(system, Snapshot(0.5, np.zeros(3)), 1).u
    assert (u[0], *system.conserved(0.5, u)[1:]) == approx([1, 0, 0], abs=1e-15)


@given(st.integers(0, 999))
def test_a_tie_keeps_the_total_of_a_nonlinear_storage(seed):
    u, strengths = np.random.default_rng(seed).uniform(0.1, 3, (2, 3))
    tie = {"rows": [1, -1, 0], "values": lambda t: [0.5]}
    system = DenseDAE(0 * MASS, diffusion, stored=lambda t, u: u + strengths * u**3, **tie)
    before, found = system.conserved(0, u), reinitialize(system, start(u), 1).u
    after = system.conserved(0, found)
    assert (found[0] - found[1], after[:2].sum(), after[2]) == approx(
        (0.5, before[:2].sum(), before[2]), rel=1e-9
    )


def test_a_jump_is_the_limit_of_a_ramp():
    ramp = wall(lambda t: min(t / 1e-8, 1), stored=lambda t, u: u**3)
    (bdf := stepper(ramp, 1e-8, 1e-7)[0]).restart(start([0, 0.5, 1]))
    jump = Snapshot(1, bdf.u, ramp.stored(0, bdf.u))
    assert reinitialize(ramp, jump, 1).u == approx(advance(bdf, 1e-8), abs=1e-6)


def test_a_field_makes_up_for_a_bound_that_moves_another_part_of_its_storage():
    stored = lambda t, u: [u[0] + 3 * u[1], u[1]]  # noqa: E731
    system = DenseDAE(np.zeros((2, 2)), lambda t, u: 0 * u, stored, lower=lambda t: [-np.inf, 0.8])
    before = Snapshot(1, u := np.array([1, 0.5]), system.stored(1, u))
    assert reinitialize(system, before, 1).u == approx([0.1, 0.8])


def test_an_assigned_field_takes_its_value_and_the_others_keep_their_amounts():
    system = DenseDAE(np.zeros((2, 2)), lambda t, u: 0 * u, lambda t, u: [u[0] + 3 * u[1], u[1]])
    before = Snapshot(1, np.array([1.0, 2]), np.array([4.0, 1]), assigned=np.array([False, True]))
    assert reinitialize(system, before, 1).u == approx([-2, 2])


def test_algebraic_fields_of_index_one_and_two_get_their_values():
    def residual(t, u):
        return [u[0] - u[2], u[1] ** 3 - u[0], u[0] - 8 - 5 * t]

    found = reinitialize(DenseDAE(np.diag([1, 0, 0]), residual), start([8, 1, 0]), 1).u
    assert found == approx([8, 2, 13], rel=1e-6)


def test_an_equation_without_a_solution_names_its_field():
    system = DenseDAE(np.diag([1, 0]), lambda t, u: [u[0], u[1] ** 2 + u[0]])
    with pytest.raises(SolveError, match="No consistent value of 'u1'"):
        reinitialize(system, start([1, 0.7]), 1)


@pytest.mark.parametrize("stored", [None, lambda t, u: (1 + t) * u**3])
def test_nothing_is_solved_where_nothing_has_jumped(stored):
    system, u = wall(lambda t: 1, stored=stored), np.array([1, 0.3, 0.2])
    assert reinitialize(system, Snapshot(1, u, system.stored(1, u)), 1).u is u
    assert system.solves == 0


def test_data_that_rise_from_rest_do_not_jump():
    u = np.zeros(3)
    assert reinitialize(wall(lambda t: t), Snapshot(1e-30, u), 1).u is u


def test_any_change_of_the_equations_shows_in_the_signature():
    u, system = np.array([1, 0.3, 0.2]), wall(lambda t: 1)
    before = Snapshot(1, u, signature=signature(system, 1, u))
    assert not has_jumped(wall(lambda t: 1), before)
    row = {"rows": [1, 0, 0], "values": lambda t: [1]}
    for changed in (
        wall(lambda t: 1 + 1e-6),
        DenseDAE(MASS * (1 + 1e-6), diffusion, **row),
        DenseDAE(MASS, lambda t, u: diffusion(t, u) + 1e-6 * np.eye(3)[2], **row),
    ):
        assert has_jumped(changed, before)
    older = replace(before, signature=None)
    assert has_jumped(wall(lambda t: 2), older) and not has_jumped(system, older)
