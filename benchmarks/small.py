"""Work and precision on a small stiff problem, against SciPy's BDF with a sparse Jacobian.

It is the Brusselator on a line (Hairer and Wanner, Solving Ordinary Differential Equations II).
With a lumped mass, both programs solve the same ODEs. fesplit's time includes its set-up.
"""

import time

from mpi4py import MPI

import curves
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import fesplit

DIFFUSION, END = 0.02, 10


def with_fesplit(cells, tolerance):
    line = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    space = fem.functionspace(line, ("Lagrange", 1))
    u, v = fem.Function(space, name="u"), fem.Function(space, name="v")
    u.interpolate(lambda x: 1 + np.sin(2 * np.pi * x[0]))
    v.x.array[:] = 3
    form = DIFFUSION * ufl.TrialFunction(space).dx(0) * ufl.TestFunction(space).dx(0) * ufl.dx
    problem = fesplit.Problem(
        [u, v],
        stiffness={u: form, v: form},
        reaction={u: 1 + u**2 * v - 4 * u, v: 3 * u - u**2 * v},
        constraints={"a": fesplit.Dirichlet(u, value=1), "b": fesplit.Dirichlet(v, value=3)},
        lumped=True,
    )
    fesplit.solve(problem, end=END, tolerance=tolerance)
    inner = np.argsort(space.tabulate_dof_coordinates()[:, 0])[1:-1]
    return np.concatenate([u.x.array[inner], v.x.array[inner]])


def with_scipy(cells, tolerance):
    x, count = np.linspace(0, 1, cells + 1)[1:-1], cells - 1
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(count, count))
    spread = sp.block_diag([DIFFUSION * cells**2 * second] * 2, format="csr")
    walls = np.zeros((2, count))
    walls[:, [0, -1]] = DIFFUSION * cells**2 * np.array([[1], [3]])

    def rate(t, y):
        u, v = y.reshape(2, -1)
        return spread @ y + np.add(walls, [1 + u**2 * v - 4 * u, 3 * u - u**2 * v]).ravel()

    def jacobian(t, y):
        u, v = y.reshape(2, -1)
        bands = [3 - 2 * u * v, np.concatenate([2 * u * v - 4, -(u**2)]), u**2]
        return (spread + sp.diags_array(bands, offsets=[-count, 0, count])).tocsc()

    start = np.concatenate([1 + np.sin(2 * np.pi * x), np.full(count, 3)])
    options = {"method": "BDF", "jac": jacobian, "rtol": tolerance, "atol": tolerance}
    return solve_ivp(rate, (0, END), start, **options).y[:, -1]


def curve(program, cells, exact):
    """Return the error and the least of three times, for each tolerance."""
    points = []
    for tolerance in 10.0 ** -np.arange(1.5, 8):
        times = []
        for _ in range(3):
            began = time.process_time()
            found = program(cells, tolerance)
            times.append(time.process_time() - began)
        points.append(
            (1 / tolerance, np.abs(found - exact).max() / np.abs(exact).max(), min(times))
        )
    return points


if __name__ == "__main__":
    for cells in (100, 1000):
        exact, programs = with_scipy(cells, 1e-12), {"fesplit": with_fesplit, "SciPy": with_scipy}
        found = {name: curve(program, cells, exact) for name, program in programs.items()}
        curves.store(f"Brusselator on {cells} cells", 1e-5, found)
