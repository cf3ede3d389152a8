import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import WORLD, field, gap, grid, laplacian, stokes, symbols, values

import fesplit
from fesplit.algebra import passes
from fesplit.algebra.matrix import Matrix
from fesplit.linear.packed.krylov import Krylov
from fesplit.linear.packed.matrix import Packed
from fesplit.linear.triangular import Factors


@given(st.integers(1, 70), st.sampled_from([1, 2, 4]), st.floats(0, 0.6), st.integers(0, 99))
def test_a_packed_update_is_that_of_scipy(size, width, density, seed):
    random = np.random.default_rng(seed)
    pair = [sp.random_array((size, size), density=density, rng=random, format="csr") for _ in "MK"]
    pair[0] += sp.diags_array([1.0, 2.0], offsets=[0, min(3, size)], shape=(size, size))
    # The last rank may own nothing.
    edges = np.minimum(np.arange(WORLD.size + 1) * random.integers(size, 2 * size) // 2, size)
    own = slice(edges[WORLD.rank], size if WORLD.rank == WORLD.size - 1 else edges[WORLD.rank + 1])
    s, d = random.random((2, size), np.float32)
    x, y, b = random.random((3, size, width), np.float32)
    matrices = [Matrix.from_rows(WORLD, item[own], len(s[own])) for item in pair]
    packed = Packed(*matrices, width=width)
    packed.combine(s[own], 0.3)
    expected = 2 * d[:, None] * ((pair[0] * s + 0.3 * pair[1]) @ x - b) - x + 0.5 * y
    found = packed.update(y[own].ravel(), x[own].ravel(), b[own].ravel(), d[own], (2, -1, 0.5))
    assert found == approx(expected[own].ravel(), abs=1e-6 * np.abs(expected).max() + 1e-6)


@given(st.integers(0, 600), st.integers(0, 99))
def test_the_compiled_passes_are_those_of_numpy(size, seed):
    random = np.random.default_rng(seed)
    rows, weights = random.normal(size=(6, size)), random.integers(-2, 3, (3, 6)).astype(float)
    assert passes.combine(weights, rows) == approx(weights @ rows)
    spans, absolute = [slice(0, size // 3), slice(size // 3, size)], np.array([0.1, np.inf])
    scale = np.repeat(absolute, [size // 3, size - size // 3]) + 0.5 * np.abs(rows[0])
    expected = np.abs(rows[1:] / scale).max(axis=1, initial=0)
    if size:
        rows[2, seed % size], expected[1] = np.nan, np.inf
    assert passes.weighted_maxima(rows[1:], rows[0], spans, absolute, 0.5) == approx(expected)


def heat(kind):
    domain = grid(7, 7, 7) if kind == "3D" else grid(24, 24)
    if kind == "graded":
        domain.geometry.x[:] **= 3
    degree, shape = 1 + (kind == "degree 2"), (2,) * (kind == "elastic")
    u = field(domain, None, degree, shape)
    u.interpolate(lambda x: np.tile(np.cos(2 * np.pi * x[0]) + x[1], (*shape, 1)))
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    (x, _), stiffness = symbols(domain), laplacian(u, 1)
    constraints = {"side": fesplit.Dirichlet(u, on=lambda x: x[1] < 1e-9, value=u.copy())}
    if kind == "jump":
        kappa = ufl.conditional(abs(x[0] - 0.5) < 0.25, 1e2, 1e-3)
        stiffness = kappa * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
    elif kind == "anisotropic":
        stiffness = laplacian(u, 1e-3) + w.dx(0) * v.dx(0) * ufl.dx
    elif kind == "elastic":
        stiffness += 20 * ufl.div(w) * ufl.div(v) * ufl.dx
    elif kind == "mean":
        constraints = {"mean": fesplit.Integral(u, value="initial")}
    reaction = -fem.Constant(domain, 30.0) * ufl.inner(u, u) * u
    return fesplit.Problem(u, stiffness=stiffness, reaction=reaction, constraints=constraints)


@pytest.mark.parametrize(
    "kind", ["jump", "anisotropic", "elastic", "mean", "degree 2", "3D", "graded"]
)
def test_single_precision_costs_neither_digits_nor_steps(kind):
    problem = heat(kind)
    direct, packed = (
        fesplit.solve(problem, end=0.3, tolerance=1e-7, solver=solver)
        for solver in ("direct", "iterative")
    )
    assert packed.statistics.solvers["u: steps"].startswith("GCR")
    assert gap(direct.fields["u"], packed.fields["u"]) < 1e-7
    assert packed.statistics.steps < 1.15 * direct.statistics.steps


@pytest.mark.parametrize("cells", [(1, 1), (2, 1, 1), (16, 16)])
@pytest.mark.parametrize(("viscosity", "drag"), [(0.01, 300), (10, 1)])
def test_a_flow_in_single_precision_is_that_of_the_direct_route(cells, viscosity, drag):
    problem = stokes(np.add(cells, 1), enclosed=len(cells) == 2, viscosity=viscosity, drag=drag)
    direct, packed = (
        fesplit.solve(problem, end=0.3, tolerance=1e-6, solver=solver)
        for solver in ("direct", "iterative")
    )
    assert packed.statistics.solvers["u: steps"].startswith("GCR with Cahouet")
    assert gap(direct.fields["u"], packed.fields["u"]) < 1e-6
    assert packed.constraint_residual < 1e-8


def test_steps_that_outgrow_single_precision_go_on_in_double():
    u = field(grid(16, 16), lambda x: x[0] ** 2)
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1))
    run = fesplit.solve(problem, end=1e7, tolerance=1e-6, solver="iterative")
    assert run.statistics.solvers["u: steps"].startswith("CG")
    assert values(run.fields["u"]) == approx(1 / 3 + 1 / (6 * 16**2), abs=1e-5)


def test_petsc_takes_over_where_the_iteration_fails(monkeypatch):
    problem = heat("mean")
    expected = fesplit.solve(problem, end=0.1, solver="direct").fields["u"]
    monkeypatch.setattr(Krylov, "solve", lambda self, system, r, *_: (0 * r, 1, False))
    run = fesplit.solve(problem, end=0.1, solver="iterative")
    assert not run.statistics.solvers["u: steps"].startswith("GCR")
    assert gap(run.fields["u"], expected) < 1e-4


@given(st.integers(2, 60), st.integers(0, 99))
def test_rounded_factors_solve_a_saddle_point_matrix_and_decline_a_singular_one(size, seed):
    random = np.random.default_rng(seed)
    rows = sp.eye_array(size // 2, size) + sp.eye_array(size // 2, size, k=size // 2)
    main = sp.random_array((size, size), density=0.15, rng=random) + 5 * sp.eye_array(size)
    whole = sp.block_array([[main, rows.T], [rows, None]], format="csr")
    own, rhs = np.array_split(np.arange(whole.shape[0]), WORLD.size)[WORLD.rank], whole.sum(axis=0)
    found = Factors.of(Matrix.from_rows(WORLD, whole[own], len(own))).solve(rhs)
    assert found == approx(np.linalg.solve(whole.toarray(), rhs), abs=1e-4)
    repeating = whole[np.maximum(own, 1)]
    assert Factors.of(Matrix.from_rows(WORLD, repeating, len(own))) is None
