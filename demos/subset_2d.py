"""A plate with a heated patch, which is a group of the mesh file.

u' − Δu / 10 − u² + D⁻λ = 0,    u = 2 sin²(πt) on the patch,    u = 0 on the rim.
"""

from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem

import fesplit

domain = fesplit.read_mesh(Path(__file__).parents[1] / "meshes/plate.msh", comm=MPI.COMM_WORLD)
space = fem.functionspace(domain.mesh, ("Lagrange", 1))
u, t = fem.Function(space, name="u"), fem.Constant(domain.mesh, 0.0)
w, v = ufl.TrialFunction(space), ufl.TestFunction(space)

problem = fesplit.Problem(
    u,
    stiffness=0.1 * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
    reaction=u**2,
    constraints={
        "rim": fesplit.Dirichlet(u, on=domain["rim"]),
        "patch": fesplit.Subset(u, on=domain["patch"], value=2 * ufl.sin(ufl.pi * t) ** 2),
    },
    time=t,
)
centre = fesplit.Monitor.probe(u, at=[0.6, 0.5])
result = fesplit.solve(
    problem,
    end=0.75,
    tolerance=1e-6,
    every=0.05,
    monitors={"centre": centre},
    output="results/plate",
)
study = fesplit.convergence(problem, end=0.75, steps=[0.025, 0.0125], reference=result)

PETSc.Sys.Print(f"value in the patch: {result.monitors['centre']:.10f}")
PETSc.Sys.Print(f"order: {study.l2_order[-1]:.2f}")
