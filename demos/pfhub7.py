"""NIST's PFHub benchmark 7: Allen–Cahn with a manufactured solution, periodic in x.

    η' = −4η (η − 1) (η − ½) + κ Δη + S,    η = (1 − tanh((y − α(x, t)) / √(2κ))) / 2.

UFL derives the source S from the solution.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit

KAPPA, END = 4e-4, 8.0


def solution(x, t, sin=np.sin, tanh=np.tanh):
    alpha = 0.25 + 0.0075 * t * sin(8 * np.pi * x[0]) + 0.03 * sin(np.pi * (22 * x[0] + t / 16))
    return (1 - tanh((x[1] - alpha) / (2 * KAPPA) ** 0.5)) / 2


def well(eta):
    return -4 * eta * (eta - 1) * (eta - 0.5)


def build(cells):
    """Return the problem, and the monitor of its squared error."""
    strip = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.5]], [cells, cells // 2])
    space = fem.functionspace(strip, ("Lagrange", 1))
    eta, t = fem.Function(space, name="eta"), fem.Constant(strip, 0.0)
    w, v, clock = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.variable(t)
    exact = solution(ufl.SpatialCoordinate(strip), clock, ufl.sin, ufl.tanh)
    source = ufl.diff(exact, clock) - well(exact) - KAPPA * ufl.div(ufl.grad(exact))
    eta.interpolate(lambda x: solution(x, 0))
    problem = fesplit.Problem(
        eta,
        stiffness=KAPPA * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        reaction=well(eta) + source,
        constraints={
            "sides": fesplit.Periodic(eta, directions="x"),
            "lids": fesplit.Dirichlet(eta, on=lambda x: x[1] % 0.5 == 0, value=solution),
        },
        time=t,
    )
    return problem, {"error": fesplit.Monitor.integral((eta - exact) ** 2)}


errors = []
for cells in (160, 320):
    problem, monitors = build(cells)
    output = f"results/pfhub7/{cells}"
    result = fesplit.solve(
        problem,
        end=END,
        step=0.08,
        reaction_tolerance=1e-5,
        every=2,
        monitors=monitors,
        output=output,
    )
    errors.append(np.sqrt(result.monitors["error"]))
    PETSc.Sys.Print(f"L2 error on {cells} cells across: {errors[-1]:.3e}")
PETSc.Sys.Print(f"order in space: {np.log2(errors[0] / errors[1]):.2f}")
study = fesplit.convergence(build(48)[0], end=END, steps=[0.1, 0.05])
PETSc.Sys.Print(f"order in time: {study.l2_order[-1]:.2f}")
