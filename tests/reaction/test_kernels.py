import re
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import expm
from scipy.special import expi
from support import WORLD, field, gap, grid, laplacian, nodal, symbols, values

import fesplit
from fesplit.discretization.problem import DiscreteProblem
from fesplit.reaction.flow import ReactionFlow
from fesplit.reaction.sparsity import patterns
from fesplit.runtime import compiler
from fesplit.symbolic.graph import FUNCTIONS, Graph

LANGUAGES = pytest.mark.parametrize("language", ["ufl", "numpy"])


def kinetics(language, fields, rates, **terms):
    def by_numpy(u, x, t):
        return np.array(rates(*np.atleast_2d(u)))

    reaction = dict(zip(fields, rates(*fields), strict=True)) if language == "ufl" else by_numpy
    return fesplit.Problem(fields, reaction=reaction, **terms)


@LANGUAGES
@pytest.mark.slow
def test_robertsons_kinetics_reach_the_published_values(language):
    line = grid(4)
    fields = [
        field(line, lambda x, name=name: (name == "a") + 0 * x[0], name=name) for name in "abc"
    ]

    def rates(a, b, c):
        return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2

    problem = kinetics(language, fields, rates, stiffness={u: laplacian(u) for u in fields})
    fesplit.solve(problem, end=1e11, tolerance=1e-6)
    published = (2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050)
    for u, value in zip(fields, published, strict=True):
        assert gap(values(u) / value, 1) < 1e-4


def test_twenty_species_follow_the_matrix_exponential_and_too_many_are_refused():
    line, rates = grid(3), np.logspace(0, 5, 20)
    u = field(line, lambda x: np.ones((20, x.shape[1])), shape=(20,))
    matrix = np.diag(rates[:-1], -1) - np.diag(rates)
    fesplit.solve(fesplit.Problem(u, reaction=ufl.as_matrix(matrix.tolist()) * u), end=1, step=1)
    assert values(u)[:, 0] == approx(expm(matrix).sum(axis=1), rel=1e-6)
    u = field(line, shape=(129,))
    with pytest.raises(fesplit.InputError, match="128 at most"):
        fesplit.solve(fesplit.Problem(u, reaction=-u), end=1, step=1)


def test_only_the_stiff_nodes_pay_for_their_stiffness():
    line = grid(999)
    (x, t), u = symbols(line), field(line)
    rate = ufl.conditional(x[0] < 0.01, 1e8, 1.0)
    problem = fesplit.Problem(u, reaction=rate * (ufl.sin(t) - u) + ufl.cos(t), time=t)
    work = fesplit.solve(problem, end=1, step=1).statistics
    assert gap(u, np.sin(1)) < 1e-7
    assert 10 <= work.implicit_substeps < 10 * 200
    assert 990 <= work.explicit_substeps < 990 * 30


@LANGUAGES
def test_a_blow_up_reports_its_time_place_and_field(language):
    line = grid(10)
    calm, hot = field(line, name="calm"), field(line, lambda x: 2 * x[0], name="hot")
    with pytest.raises(fesplit.SolveError, match=r"'hot' at x = \(1\) blows up") as caught:
        fesplit.solve(kinetics(language, [calm, hot], lambda a, b: (-a, b**2)), end=0.52, step=0.13)
    assert float(re.search(r"t = ([\d.]+)", str(caught.value))[1]) == approx(0.5, abs=1e-4)


def test_of_several_blow_ups_in_a_step_the_earliest_is_reported():
    u = field(grid(200), lambda x: 2 - np.abs(x[0] - 0.7))
    with pytest.raises(fesplit.SolveError, match=r"x = \(0.7\) blows up at t = 0.5\b"):
        fesplit.solve(fesplit.Problem(u, reaction=u**2), end=1, step=1)


@LANGUAGES
def test_a_root_of_a_negative_value_reports_its_time_place_and_field(language):
    line = grid(10)
    u, v = field(line, lambda x: 2 - 1.5 * (x[0] > 0.99)), field(line, name="v")
    problem = kinetics(language, [u, v], lambda u, v: (0 * u - 1, u**0.5))
    with pytest.raises(fesplit.SolveError, match=r"at x = \(1\).* t = 0\.5.*sqrt\(max") as caught:
        fesplit.solve(problem, end=1, step=0.2)
    assert re.search("reaction of '[uv]'", str(caught.value))


@pytest.mark.parametrize("lumped", [True, False])
def test_lumping_and_euler_keep_step_data_non_negative(lumped):
    u = field(grid(16, 16), lambda x: 1.0 * (x[0] < 0.3))
    problem = fesplit.Problem(u, stiffness=laplacian(u), reaction=u * (1 - u), lumped=lumped)
    states = fesplit.steps(problem, end=0.005, step=0.001, linear="euler")
    lowest = min(values(state.fields["u"]).min() for state in states)
    assert lowest >= 0 if lumped else lowest < -1e-3


@pytest.mark.slow
def test_compiled_functions_and_their_slopes_agree_with_dolfinx():
    line = grid(16)
    u = field(line, lambda x: 0.1 + 0.8 * x[0])
    names = [name for name in FUNCTIONS if name not in ("log", "abs")]
    rate = sum(k * getattr(ufl, name)(u) for k, name in enumerate(names, start=1))
    rate += ufl.ln(u) * abs(u - 0.33) + u**u + 2**u / u**1.5 + ufl.atan2(u, 1 - u) + u**2.2
    rate += ufl.conditional(ufl.And(u >= 0.42, ufl.Not(u > 0.72)), u**3, ufl.max_value(u, 0.27))
    discrete = DiscreteProblem(fesplit.Problem(u, reaction=rate))
    state = discrete.layout.read()
    found, _, (slope,) = ReactionFlow(discrete.kinetics, 1e-8).linearise(state, 0)
    points, expected = u.function_space.element.interpolation_points, field(line)
    for computed, expression in ((found, rate), (slope[0, 0], ufl.diff(rate, u))):
        expected.interpolate(fem.Expression(expression, points))
        assert computed == approx(expected.x.array[: len(state)], rel=1e-11)


def test_the_kernels_exponential_is_exact_to_rounding_up_to_overflow():
    u = field(grid(4000), lambda x: 1460 * x[0] - 750.1)
    discrete = DiscreteProblem(fesplit.Problem(u, reaction=ufl.exp(u)))
    state = discrete.layout.read()
    state[:3] = np.nan, np.inf, -np.inf
    with np.errstate(over="ignore"):
        expected = np.exp(state)
    found = ReactionFlow(discrete.kinetics, 1e-8).rate(state, 0)
    np.testing.assert_allclose(found, expected, rtol=1e-15, atol=1e-323)


@given(st.lists(st.sampled_from(["add", "mul", "div", "sin", "tanh", "atan", "erf"]), max_size=8))
def test_symbolic_slopes_of_any_composition_match_difference_quotients(operations):
    graph = Graph()
    node = x = graph.leaf("state")
    for op in operations:
        other = [graph.apply("exp", x)] if op in ("add", "mul", "div") else []
        node = graph.apply(op, node, *other)
    points = np.array([0.3 - 1e-6, 0.3, 0.3 + 1e-6])
    value, slope = graph.evaluate([node, *graph.derivatives([node], x)], {"state": [points]})
    assert np.broadcast_to(slope, 3)[1] == approx((value[2] - value[0]) / 2e-6, rel=1e-6, abs=1e-8)


@pytest.fixture
def decay(folder, monkeypatch):
    """Solve u' = −rate · u with an empty cache, and list the cache."""
    monkeypatch.setattr(compiler, "cache_directory", lambda: folder)

    def run(rate):
        u = field(grid(4), lambda x: x[0])
        fesplit.solve(fesplit.Problem(u, reaction=-rate * u), end=1, step=1)
        assert gap(u, np.exp(-rate) * nodal(u)[0][0]) < 1e-7
        return WORLD.bcast({path: path.stat().st_mtime_ns for path in folder.glob("*.so")})

    return run


def test_a_new_parameter_value_compiles_nothing(decay):
    first = decay(2.0)
    assert len(first) == 1
    assert decay(3.5) == first


def test_another_processor_gets_its_own_kernel(decay, monkeypatch):
    decay(2.0)
    monkeypatch.setattr(compiler, "processor", lambda: "" if WORLD.rank == WORLD.size - 1 else "x")
    assert len(decay(2.0)) == 1 + min(WORLD.size, 2)


def test_a_truncated_kernel_is_compiled_again(decay):
    (path,) = decay(2.0)
    size = path.stat().st_size
    WORLD.Barrier()
    if WORLD.rank == 0:
        stump = Path(f"{path}.stump")
        stump.write_bytes(path.read_bytes()[:5000])
        stump.replace(path)
    decay(2.0)
    assert path.stat().st_size == size


def test_a_missing_compiler_is_named(decay, monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(fesplit.InputError, match="'no-such-cc' was not found"):
        decay(2.0)


def test_no_step_jumps_over_a_pole_but_a_removable_one_is_passed():
    line = grid(20_000)
    u = field(line, lambda x: 0.01 + 0.5 * x[0])
    fesplit.solve(
        fesplit.Problem(u, reaction=-u / (1e-4 + u)), end=1, step=1, reaction_tolerance=1e-3
    )
    assert gap(u, 0) < 1e-5
    u = field(grid(10), lambda x: -1 + 0.1 * x[0])
    fesplit.solve(fesplit.Problem(u, reaction=u / (ufl.exp(u) - 1)), end=2, step=2)
    # The time from a to b is ∫ (eᵘ − 1) / u = [Ei(u) − ln |u|].
    ends = np.array([-1 + 0.1 * nodal(u)[0][0], values(u)])
    assert gap(np.diff(expi(ends) - np.log(np.abs(ends)), axis=0), 2) < 1e-7


@pytest.mark.slow
def test_a_compiler_without_a_tuning_flag_or_with_fast_math_serves(decay, monkeypatch, tmp_path):
    (old := tmp_path / "cc").write_text(
        '#!/bin/sh\ncase "$*" in *prefer-vector*) exit 1;; esac\nexec cc -ffast-math "$@"\n'
    )
    old.chmod(0o755)
    monkeypatch.setenv("CC", WORLD.bcast(str(old)))
    assert len(decay(2.0)) == 1
    with pytest.raises(fesplit.SolveError, match="not finite"):
        u = field(grid(4), lambda x: x[0])
        fesplit.solve(fesplit.Problem(u, reaction=-ufl.sqrt(u)), end=3, step=3)


@given(count=st.integers(1, 12), seed=st.integers(0, 1000))
def test_the_sparse_factors_hold_all_fill(count, seed):
    rng = np.random.default_rng(seed)
    present = rng.random((count, count)) < 0.25
    tables, matrix = patterns(present), present * rng.random((count, count)) + count * np.eye(count)
    order, kept = tables["ORDER"], np.eye(count, dtype=bool)
    for name in ("LOWER", "UPPER"):
        rows = np.repeat(np.arange(count), np.diff(tables[f"{name}_STARTS"]))
        kept[rows, tables[name][:-1]] = True
    _, lower, upper = scipy.linalg.lu(matrix[np.ix_(order, order)])
    assert np.array_equal(lower + upper != 0, kept[np.ix_(order, order)])


def test_an_arrow_does_not_fill_in():
    arrow = np.eye(9, dtype=bool)
    arrow[0] = arrow[:, 0] = True
    assert patterns(arrow)["LOWER_STARTS"][-1] == 8
