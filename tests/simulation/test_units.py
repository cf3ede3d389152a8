"""The same problem in other units has the same result, in about as many steps."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problems import LINES
from pytest import approx
from support import field, gap, grid, laplacian, values

import fesplit

FACTORS = st.integers(-12, 12).map(lambda power: 10.0**power)
SMALL = {name: replace(line, cells=60) for name, line in LINES.items() if name != "merging phases"}


@settings(max_examples=12)
@given(st.sampled_from(sorted(SMALL)), FACTORS, FACTORS, FACTORS, FACTORS, st.booleans())
@example("fast trapping", 1e-12, 1e12, 1e12, 1e-12, False)
@example("two that diffuse", 1e12, 1e-12, 1e-12, 1e12, True)
@pytest.mark.slow
def test_the_default_stepper_does_not_see_the_units(name, length, time, first, second, iterative):
    line, solver = SMALL[name], "iterative" if iterative else "direct"
    plain = fesplit.solve(line.problem(), end=line.end, solver=solver)
    scaled = fesplit.solve(
        line.problem(length, time, (first, second)), end=line.end * time, solver=solver
    )
    assert scaled.step == approx(plain.step, rel=0.2)
    for (key, u), size in zip(plain.fields.items(), (first, second), strict=False):
        found = scaled.fields[key].x.array / size
        assert found == approx(u.x.array, abs=1e-4 * np.abs(values(u)).max())


def channel(length, time, speed, **options):
    box = grid(6, 4)
    box.geometry.x[:] *= length
    u = field(box, degree=2, shape=(2,))

    def walls(x, t):
        y = x[1] / length
        return speed * np.array([4 * y * (1 - y) * np.sin(t / time) ** 2, 0 * y])

    constraints = {
        "walls": fesplit.Dirichlet(u, value=walls),
        "p": fesplit.Divergence(u),
    }
    drag = fem.Constant(box, -1 / (speed * time)) * ufl.sqrt(ufl.dot(u, u)) * u
    stiffness = laplacian(u, 0.1 * length**2 / time)
    problem = fesplit.Problem(u, stiffness=stiffness, reaction=drag, constraints=constraints)
    monitors = {"centre": fesplit.Monitor.probe(u[0], at=[0.37 * length, 0.41 * length])}
    result = fesplit.solve(problem, end=time, monitors=monitors, **options)
    pressure = result.multipliers["p"].x.array * time / (speed * length)
    return result.step, result.monitors["centre"] / speed, pressure


@settings(max_examples=6)
@given(FACTORS, FACTORS, FACTORS, st.sampled_from(["direct", "iterative"]), st.booleans())
@example(1e-12, 1e12, 1e-12, "direct", True)
@example(1e12, 1e-12, 1e12, "iterative", False)
@pytest.mark.slow
def test_saddle_points_and_probes_do_not_see_the_units(length, time, speed, solver, fixed):
    plain = channel(1, 1, 1, solver=solver, step=0.1 if fixed else None)
    scaled = channel(length, time, speed, solver=solver, step=0.1 * time if fixed else None)
    assert scaled[0] == approx(plain[0], rel=0.2)
    assert scaled[1] == approx(plain[1], rel=1e-5)
    assert scaled[2] == approx(plain[2], abs=1e-4)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("control", [{"step": 0.1}, {"scheme": "strang"}])
def test_the_splittings_do_not_see_the_units(factor, control):
    line = SMALL["Fisher front"]
    plain = fesplit.solve(line.problem(), end=1, **control)
    control = {key: x * factor if key == "step" else x for key, x in control.items()}
    scaled = fesplit.solve(line.problem(1 / factor, factor, (factor, 1)), end=factor, **control)
    assert scaled.step == plain.step
    assert scaled.fields["u"].x.array / factor == approx(plain.fields["u"].x.array, abs=1e-9)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
@pytest.mark.parametrize("step", [None, 0.01])
def test_a_steady_state_is_judged_by_the_size_of_the_field(size, step):
    u = field(grid(10), lambda x: size * x[0] ** 8)
    ends = fesplit.Dirichlet(u, value=lambda x, t: size * x[0])
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1), constraints={"ends": ends})
    result = fesplit.solve(problem, end=1e3, steady=1e-6, step=step)
    assert (result.reason, result.t) == ("steady", approx(2.5, abs=1.2))
    assert gap(values(u) / size, np.linspace(0, 1, 11)) < 1e-6


def test_a_slow_start_is_not_a_steady_state():
    u = field(grid(4), lambda x: 1e-3 + 0 * x[0])
    result = fesplit.solve(fesplit.Problem(u, reaction=1e-9 * u * (1 - u)), end=1e12, steady=1e-6)
    assert result.reason == "steady"
    assert values(u) == approx(1, abs=0.011)


def test_each_field_may_have_its_own_absolute_tolerance():
    line = grid(2)
    a, b = fesplit.lumped_unknown(line, "a", 1), fesplit.lumped_unknown(line, "b", 1e-6)
    problem = fesplit.Problem([a, b], stiffness={a: 0.1, b: 10})

    def error(absolute):
        result = fesplit.solve(problem, end=1, tolerance=1e-6, absolute_tolerance=absolute)
        return abs(result.fields["b"] - 1e-6 * np.exp(-10))

    assert error({"b": 1e-18}) < 1e-14 < error({"b": 1e-7}) < 1e-7
    assert error(1e-7) > 1e-14 > error({"a": 1e-7})
    with pytest.raises(fesplit.InputError, match="Unknown field in `absolute_tolerance` 'c'"):
        error({"c": 1})
