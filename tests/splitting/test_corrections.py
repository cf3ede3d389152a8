import runpy

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from pytest import approx
from scipy.integrate import solve_ivp
from support import (
    ROOT,
    field,
    gap,
    grid,
    heated_rod,
    laplacian,
    line_matrices,
    nodal,
    orders,
    stokes,
    symbols,
    unsplit,
    unsplit_rod,
    values,
)

import fesplit
from fesplit.paper import systems
from fesplit.splitting.schemes import SCHEMES


@pytest.fixture(scope="module")
def exact():
    return unsplit_rod(0.2)[0]


def rod_errors(exact, **options):
    runs = (fesplit.solve(heated_rod(), end=0.2, step=k, **options) for k in (0.005, 0.0025))
    return [gap(run.fields["u"], exact) for run in runs]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_has_the_order_that_it_declares(exact, scheme):
    errors, order = rod_errors(exact, scheme=scheme), SCHEMES[scheme].order
    assert orders(errors) == approx([order], abs=0.1)
    assert errors[-1] < {1: 5e-4, 2: 1e-5}[order]


@pytest.mark.parametrize(
    ("correction", "order"),
    [
        ("none", 1),
        ("state", 2),
        ("lift", 2),
        ("flow", 2),
        (lambda u, f, x, t: f + 0.1 * np.sin(x[0] * 2 * np.pi), 2),
    ],
)
def test_strang_has_order_two_only_with_a_correction(exact, correction, order):
    errors = rod_errors(exact, correction=correction)
    assert orders(errors) == approx([order], abs=0.15)
    assert errors[-1] < {1: 5e-4, 2: 1e-5}[order]


@pytest.mark.parametrize("enclosed", [False, True])
@pytest.mark.slow
def test_stokes_has_order_two_in_velocity_and_pressure_only_with_a_correction(enclosed):
    problem = stokes((8, 8), enclosed=enclosed, drag=10)
    options = {"end": 0.4, "steps": [0.00625, 0.003125]}
    best = fesplit.convergence(problem, **options)
    assert 1.9 <= best.l2_order[-1] < 2.2
    assert 1.9 <= best.multiplier_order["pressure"][-1] < 2.2
    assert best.max_error[-1] < 3e-5
    options["reference"] = best.reference
    for name in ("lift",) if enclosed else ("lift", "flow"):
        study = fesplit.convergence(problem, **options, correction=name)
        assert study.l2_order[-1] == approx(2, abs=0.1)
    plain = fesplit.convergence(problem, **options, correction="none")
    assert plain.max_error[-1] > 20 * best.max_error[-1]
    if not enclosed:
        assert plain.l2_order[-1] == approx(1, abs=0.15)
        assert plain.multiplier_order["pressure"][-1] < 1.5


@pytest.mark.parametrize("correction", ["auto", "lift", "flow"])
@pytest.mark.parametrize(
    ("build", "end", "step"),
    [
        (lambda: systems.integral_mean(1), 0.1, 0.005),
        (systems.subset, 0.1, 0.0025),
        (lambda: systems.string_and_spring("orthogonal"), 0.15, 0.0025),
    ],
)
@pytest.mark.slow
def test_the_stable_corrections_have_order_two_on_the_papers_examples(build, end, step, correction):
    options = {"correction": correction, "linear": "exact", "multipliers": False}
    study = fesplit.convergence(build(), end=end, steps=[step, step / 2], **options)
    assert study.l2_order[-1] == approx(2, abs=0.2)
    assert study.max_error[-1] < 1e-4


@pytest.mark.parametrize("kind", ["mean", "ends"])
@pytest.mark.parametrize("stiffness", [1e1, 1e4])
@pytest.mark.filterwarnings("ignore:The result may be far off")
def test_auto_stays_accurate_on_stiff_reactions_where_state_does_not(kind, stiffness):
    line, rate = grid(40), stiffness / 0.01
    (x, t), u = symbols(line), field(line, lambda x: np.cos(np.pi * x[0]))
    held = {
        "mean": fesplit.Integral(u, value=t / 2),
        "ends": fesplit.Dirichlet(u, value=ufl.cos(ufl.pi * x[0]) + t / 2),
    }
    reaction = -rate * (u - ufl.cos(ufl.pi * x[0]))
    problem = fesplit.Problem(
        u, stiffness=laplacian(u), reaction=reaction, constraints={kind: held[kind]}, time=t
    )
    x, mass, laplace = line_matrices(40)
    rows, start = (
        mass.sum(axis=0)[None] if kind == "mean" else np.eye(41)[[0, -1]],
        np.cos(np.pi * x),
    )
    exact, _ = unsplit(
        mass,
        0.1 * laplace,
        rows,
        lambda t: [0.5] * len(rows),
        lambda u, t: -rate * (u - start),
        start,
        1,
    )
    assert gap(fesplit.solve(problem, end=1, step=0.01).fields["u"], exact) < (
        0.02 if kind == "mean" else 0.3
    )
    try:
        unstable = gap(
            fesplit.solve(problem, end=1, step=0.01, correction="state").fields["u"], exact
        )
    except fesplit.SolveError:
        unstable = np.inf
    assert unstable > 10


def test_auto_keeps_stokes_flow_bounded_under_stiff_drag():
    with pytest.warns(fesplit.FesplitWarning, match="fast exchange"):
        result = fesplit.solve(stokes(drag=1e5), end=0.5, step=0.05)
    assert np.abs(values(result.fields["u"])).max() < 1.5
    assert result.statistics.corrections["lift"] > 5


@pytest.mark.slow
def test_oregonator_waves_agree_with_an_unsplit_implicit_solution():
    demo, cells, h = runpy.run_path(ROOT / "demos/oregonator.py"), 16, 0.25
    problem = demo["build"](4, cells, MPI.COMM_SELF)
    x, count = nodal(problem.fields[0])[0], cells + 1
    held = problem.constraints["disc"].on(x)
    # Lumped P1 on this mesh is the five-point stencil, apart from the masses of the corners.
    share, laplace = np.r_[0.5, np.ones(cells - 1), 0.5], line_matrices(cells)[2] / cells
    laplace = np.kron(laplace, np.diag(share)) + np.kron(np.diag(share), laplace)
    mass = np.outer(share, share)
    mass[0, 0] = mass[-1, -1] = 1 / 3
    mass[0, -1] = mass[-1, 0] = 1 / 6

    def slope(t, y):
        u, v = y.reshape(2, -1)
        du, dv = demo["rates"](u, v)
        return np.r_[~held * (du - laplace @ u / (h**2 * mass.ravel())), dv]

    pattern = np.kron([[1, 0], [0, 0]], laplace != 0) + np.kron(np.ones((2, 2)), np.eye(count**2))
    start = np.concatenate([values(item) for item in problem.fields])
    exact = solve_ivp(slope, (0, 0.2), start, "BDF", rtol=1e-8, atol=1e-11, jac_sparsity=pattern).y
    fesplit.solve(problem, end=0.2, step=1e-4)
    assert held.any() and gap(exact[:, -1], start) > 0.5
    assert gap(np.concatenate([values(item) for item in problem.fields]), exact[:, -1]) < 2e-3
