"""Fields in H(curl) and H(div)."""

from mpi4py import MPI

import eddy_currents
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from pytest import approx
from support import WORLD, grid, integrate, symbols

import fesplit


@pytest.mark.parametrize(("degree", "cells", "bound"), [(1, 4, 2e-2), (2, 2, 2e-3)])
@pytest.mark.slow
def test_eddy_currents_decay_at_their_rate_to_the_order_of_the_element(degree, cells, bound):
    (coarse, _), (fine, residual) = (eddy_currents.decay(n, degree) for n in (cells, 2 * cells))
    assert np.log2(coarse / fine) == approx(2 * degree, abs=0.7)
    assert fine < bound
    assert residual < 1e-12


def test_a_checkpoint_of_moments_resumes_on_another_number_of_ranks(folder):
    problem, monitors = eddy_currents.cube(2, 2)
    options = {"step": 0.01, "order": 3, "monitors": monitors}
    whole = fesplit.solve(problem, end=0.1, **options)
    fesplit.solve(problem, end=0.05, output=folder, **options)
    if WORLD.rank == 0:
        problem, options["monitors"] = eddy_currents.cube(2, 2, MPI.COMM_SELF)
        resumed = fesplit.solve(problem, end=0.1, output=folder, resume=True, **options)
        assert resumed.monitors == approx(whole.monitors, rel=1e-4)
        assert resumed.statistics.steps == 5


@pytest.mark.parametrize("family", ["N1curl", "RT"])
@pytest.mark.parametrize("by_numpy", [False, True])
def test_boundary_values_and_nonlinear_forms_give_a_field_that_the_element_holds(
    family, by_numpy, folder
):
    x, t = symbols(square := grid(3, 3))
    u = fem.Function(space := fem.functionspace(square, (family, 2)), name="u")
    shape = ufl.as_vector([x[0] + 2 * x[1], 3 * x[0] - x[1]])
    exact, derivative = ufl.sin(t) * shape, ufl.curl if family == "N1curl" else ufl.div
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    value = (
        (lambda x, t: np.sin(t) * np.array([x[0] + 2 * x[1], 3 * x[0] - x[1]]))
        if by_numpy
        else exact
    )
    constraints = {"sides": fesplit.Dirichlet(u, on=lambda x: x[0] > -1, value=value)}
    problem = fesplit.Problem(
        u,
        stiffness=derivative(w) * derivative(v) * ufl.dx,
        source=ufl.cos(t) * shape + ufl.dot(exact, exact) * exact - ufl.dot(u, u) * u,
        constraints=constraints | ({"p": fesplit.Divergence(u)} if family == "RT" else {}),
        time=t,
    )
    monitors = {
        "peak": fesplit.Monitor.maximum(u[0]),
        "probe": fesplit.Monitor.probe(u[1], at=[0.4, 0.1]),
    }
    result = fesplit.solve(
        problem, end=1, tolerance=1e-6, every=1, monitors=monitors, output=folder
    )
    assert integrate(ufl.dot(u - exact, u - exact), square) < 1e-11
    assert list(result.monitors.values()) == approx(np.sin(1) * np.array([3, 1.1]), abs=1e-5)
    frame = pyvista.read(folder / "frames/000001.vtu")
    assert frame["u"][:, 0] == approx(np.sin(1) * frame.points @ [1, 2, 0], abs=1e-5)
