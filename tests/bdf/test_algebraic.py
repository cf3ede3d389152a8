"""Fields without a mass, and masses that couple fields."""

import bidomain
import numpy as np
import pytest
import terzaghi
import ufl
from dolfinx import fem
from pytest import approx
from support import field, gap, grid, laplacian, nodal, stokes, symbols

import fesplit


def pair(line, value=1.0):
    return field(line, lambda x: value + 0 * x[0]), field(line, name="z")


@pytest.mark.parametrize("zero", ["number", "form", "constant"])
@pytest.mark.parametrize("options", [{}, {"step": 0.01}])
def test_a_field_without_mass_obeys_its_equation_from_the_start(zero, options):
    u, z = pair(line := grid(4))
    product = ufl.TrialFunction(z.function_space) * ufl.TestFunction(z.function_space)
    mass = {"number": 0, "form": 0 * product * ufl.dx(line), "constant": fem.Constant(line, 0.0)}[
        zero
    ]
    problem = fesplit.Problem([u, z], mass={z: mass}, stiffness={(u, z): 1, z: 1, (z, u): -1})
    first, *_, last = fesplit.steps(problem, end=1, **options)
    assert gap(first.fields["u"], 1) == 0
    assert gap(first.fields["z"], 1) < 1e-10
    assert gap(last.fields["z"], 1 / np.e) < 1e-4
    with pytest.raises(fesplit.InputError, match="'z' has no mass"):
        fesplit.solve(problem, end=1, scheme="strang")


@pytest.mark.parametrize(
    ("size", "time", "end"), [(1, 1, 1), (1e-12, 1e9, 1), (1e9, 1e-9, 1), (1, 1, 1e12)]
)
def test_a_nonlinear_equation_is_solved_from_a_poor_guess_in_any_units(size, time, end):
    u, z = pair(line := grid(4), 1e4)
    unit, rate = fem.Constant(line, float(size)), fem.Constant(line, 1 / time)
    problem = fesplit.Problem(
        [u, z], mass={z: 0}, source={u: -rate * ufl.exp(z / unit), z: u - ufl.exp(z / unit)}
    )
    states = fesplit.steps(problem, end=end * time, every=time * (end if end > 1 else 0.5))
    assert gap(next(states).fields["z"], size * np.log(1e4)) < 1e-8 * size
    assert end > 1 or gap(list(states)[-1].fields["z"], size * (np.log(1e4) - 1)) < 1e-3 * size


def test_an_algebraic_field_follows_a_jump_and_a_changed_field_at_once():
    (u, z), (_, t) = pair(line := grid(4)), symbols(line)
    source = {u: z, z: ufl.conditional(t > 0.5, 2, 0) - u - z}
    for state in fesplit.steps(
        fesplit.Problem([u, z], mass={z: 0}, source=source, time=t),
        end=1,
        every=0.25,
        tolerance=1e-6,
    ):
        if state.t == 0.75:
            u.x.array[:] += 1
    assert gap(z, (2 * np.exp(-0.5) - np.exp(-1) - np.exp(-0.25))) < 1e-5


def test_a_mass_that_vanishes_on_a_part_makes_that_part_algebraic():
    u = field(line := grid(8), lambda x: 1 + 0 * x[0], degree=2)
    mass = fesplit.indicator(line, lambda x: x[0] <= 0.5)
    cold = fesplit.Dirichlet(u, on=lambda x: x[0] == 1)
    problem = fesplit.Problem(u, mass=mass, stiffness=laplacian(u, 1), constraints={"cold": cold})
    states = list(fesplit.steps(problem, end=2, every=1, tolerance=1e-6))
    # The slowest mode has k tan(k / 2) = 2.
    assert np.log(nodal(states[1].fields["u"])[1][0] / nodal(u)[1][0]) == approx(
        1.720667**2, rel=1e-4
    )


def test_a_singular_mass_without_a_zero_row_keeps_the_difference_of_its_fields():
    a, b = field(line := grid(32), lambda x: np.cos(np.pi * x[0])), field(line, name="b")
    problem = fesplit.Problem(
        [a, b],
        mass={(a, b): -1, (b, a): -1},
        stiffness={a: laplacian(a, 3), b: laplacian(b, 1)},
        constraints={"mean": fesplit.Integral(b)},
    )
    with pytest.warns(fesplit.FesplitWarning, match="projected"):
        fesplit.solve(problem, end=0.1)
    assert gap(b, -0.75 * np.cos(np.pi * nodal(b)[0][0]) * np.exp(-0.075 * np.pi**2)) < 5e-4


def test_a_pressure_may_be_a_field_of_its_own():
    known = stokes((4, 4), enclosed=True)
    expected = fesplit.solve(known, end=0.4, tolerance=1e-6)
    (u,), p = known.fields, field(known.mesh, name="p")
    v, q = ufl.TestFunction(u.function_space), ufl.TestFunction(p.function_space)
    u.x.array[:] = 0
    problem = fesplit.Problem(
        [u, p],
        mass={p: 0},
        stiffness=known.stiffness,
        source={u: p * ufl.div(v) * ufl.dx, p: ufl.div(u) * q * ufl.dx},
        reaction=known.reaction,
        constraints={"walls": known.constraints["walls"], "level": fesplit.Integral(p)},
    )
    assert fesplit.solve(problem, end=0.4, tolerance=1e-6).step < 2 * expected.step
    assert gap(p, expected.multipliers["pressure"]) < 1e-4


def test_what_has_no_unique_solution_is_refused_by_name():
    u, z = pair(grid(6, 6))
    for message, terms in [
        ("do not determine 'z'", {"stiffness": {u: laplacian(u), z: laplacian(z)}}),
        (
            "do not determine 'z'",
            {"stiffness": {(u, z): 0 * laplacian(u), z: laplacian(z), (z, u): 1}},
        ),
        ("Nothing determines 'z'", {"stiffness": {(u, z): 1}}),
        ("reaction is multiplied by the mass, and 'z'", {"stiffness": {z: 1}, "reaction": {z: u}}),
    ]:
        with pytest.raises(fesplit.InputError, match=message):
            fesplit.solve(fesplit.Problem([u, z], mass={z: 0}, **terms), end=1)
    with pytest.raises(fesplit.FesplitError, match="'z'"):
        fesplit.solve(fesplit.Problem([u, z], mass={z: 0}, source={z: u + (z - 1) ** 2}), end=1)


@pytest.mark.slow
def test_the_bidomain_equations_have_order_two():
    coarse, fine = bidomain.errors(12), bidomain.errors(24)
    assert np.log2(coarse / fine) == approx([2, 2], abs=0.1)
    assert fine.max() < 2e-2


@pytest.mark.slow
def test_terzaghi_has_its_fourier_series_also_after_a_resume(folder):
    pressures = terzaghi.consolidate(50, output=folder)
    assert pressures[[0, 1, 5, 10]] == approx([1, 0.9493054, 0.3707774, 0.1079770], rel=1e-3)
    assert terzaghi.consolidate(50, output=folder, resume=True) == approx(pressures)
