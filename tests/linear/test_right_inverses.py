import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import (
    field,
    gap,
    grid,
    heated_rod,
    laplacian,
    line_matrices,
    nodal,
    unsplit,
    values,
)

import fesplit

X, MASS, STIFFNESS = line_matrices(20)
HAT = np.interp(X, [0, 0.5, 1], [0, 1, 0])


def middle_held(right_inverse):
    u = field(grid(20), lambda x: np.sin(np.pi * x[0]))
    constraints = {
        "ends": fesplit.Dirichlet(u),
        "middle": fesplit.Subset(u, on=lambda x: x[0] == 0.5, value=lambda x, t: 1 + t**2),
    }
    return fesplit.Problem(
        u,
        stiffness=laplacian(u),
        reaction=u**2,
        constraints=constraints,
        right_inverse=right_inverse,
    )


def by_parabola(w):
    middle = values(w)[10]
    w.interpolate(lambda x: 4 * middle * x[0] * (1 - x[0]))


@pytest.mark.parametrize(
    ("right_inverse", "force"),
    [
        ("orthogonal", np.eye(21)[10]),
        ("harmonic", MASS @ HAT),
        (by_parabola, MASS @ (4 * X * (1 - X))),
    ],
)
def test_each_right_inverse_gives_its_own_dense_solution(right_inverse, force):
    rows = np.eye(21)[[0, 20, 10]]
    exact, multipliers = unsplit(
        MASS,
        0.1 * STIFFNESS,
        rows,
        lambda t: [0, 0, 2 * t],
        lambda u, t: u**2,
        np.sin(np.pi * X),
        0.3,
        forces=np.column_stack([*rows[:2], force]),
    )
    result = fesplit.solve(middle_held(right_inverse), end=0.3, step=0.005)
    assert gap(result.fields["u"], exact) < 2e-5
    assert values(result.multipliers["middle"])[10] == approx(multipliers[2], abs=2e-3)


def test_the_harmonic_extension_of_a_point_value_is_a_hat():
    problem = middle_held("orthogonal")
    fesplit.extend(problem, t=1, right_inverse="harmonic")
    assert gap(problem.fields[0], 2 * HAT) < 1e-12


def test_a_function_that_is_no_right_inverse_is_refused():
    def halve(w):
        w.x.array[:] /= 2

    with pytest.raises(fesplit.InputError, match="is not one"):
        fesplit.solve(middle_held(halve), end=0.1, step=0.1)


@given(st.integers(0, 10**6))
def test_the_default_projection_is_the_mass_orthogonal_one(seed):
    start, problem = np.random.default_rng(seed).normal(size=21), heated_rod(20)
    problem.fields[0].interpolate(lambda x: np.interp(x[0], X, start))
    fesplit.project(problem, t=3, homogeneous=True)
    rows = np.vstack([np.eye(21)[[0, -1]], MASS.sum(axis=0)])
    lifted = np.linalg.solve(MASS, rows.T)
    assert (
        gap(problem.fields[0], start - lifted @ np.linalg.solve(rows @ lifted, rows @ start))
        < 1e-12
    )


def test_inconsistent_initial_data_are_projected_with_a_warning_that_gives_the_change():
    u = field(grid(8), lambda x: x[0])
    problem = fesplit.Problem(u, constraints={"mean": fesplit.Integral(u, value=0.75)})
    with pytest.warns(fesplit.FesplitWarning, match="changed by up to 0.25"):
        first = next(fesplit.steps(problem, end=1, step=1))
    assert gap(first.fields["u"], nodal(u)[0][0] + 0.25) < 1e-13
