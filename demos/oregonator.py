"""A Belousov–Zhabotinsky wave curls around its free end, and passes a disc that is held at rest.

    u' = Δu + (u − u² − f v (u − q) / (u + q)) / ε,    v' = u − v,    u = u_rest on the disc.

Behind the wave, u relaxes at a rate of up to f v / (2εq), which is over 10⁴.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit

EPS, Q, F = 0.02, 2e-4, 1.4
REST = (1 - F - Q + np.sqrt((1 - F - Q) ** 2 + 4 * Q * (1 + F))) / 2


def rates(u, v):
    return (u - u**2 - F * v * (u - Q) / (u + Q)) / EPS, u - v


def build(size, cells, comm=MPI.COMM_WORLD):
    """Start from a front with a free end, and a refractory zone behind it."""
    square = mesh.create_rectangle(comm, [[0, 0], [size, size]], [cells, cells])
    space = fem.functionspace(square, ("Lagrange", 1))
    u, v = fem.Function(space, name="u"), fem.Function(space, name="v")
    w, test = ufl.TrialFunction(space), ufl.TestFunction(space)

    def strip(x, position):
        return np.exp(-(((x[0] - position) / 0.5) ** 4)) * (1 - np.tanh(4 * x[1] - 2 * size)) / 2

    def disc(x):
        return np.hypot(x[0] - 0.78 * size, x[1] - 0.25 * size) <= 0.1 * size

    u.interpolate(lambda x: REST + 0.8 * strip(x, 0.4 * size) * ~disc(x))
    v.interpolate(lambda x: REST + 0.15 * strip(x, 0.4 * size - 0.6))
    return fesplit.Problem(
        [u, v],
        stiffness={u: ufl.inner(ufl.grad(w), ufl.grad(test)) * ufl.dx},
        reaction=dict(zip([u, v], rates(u, v), strict=True)),
        constraints={"disc": fesplit.Subset(u, on=disc, value=REST)},
        # With the full mass, u would dip below zero at the front, where f has its pole.
        lumped=True,
    )


if __name__ == "__main__":
    problem = build(size=20, cells=200)
    u = problem.fields[0]
    monitors = {"excited": fesplit.Monitor.integral(u), "lowest": fesplit.Monitor.minimum(u)}
    result = fesplit.solve(
        problem,
        end=0.8,
        step=0.005,
        reaction_tolerance=1e-5,
        every=0.05,
        monitors=monitors,
        output="results/oregonator",
    )
    PETSc.Sys.Print(f"integral of u: {result.monitors['excited']:.3f}")
    PETSc.Sys.Print(f"lowest value of u: {result.history['lowest'].min():.2e}")
