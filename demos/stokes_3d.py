"""Pulsed flow past a ball in a square duct, with Forchheimer drag.

    u' − ν Δu + ∇p = −β |u| u,    div u = 0,

with the inflow sin²(πt) times a paraboloid, no slip on walls and ball, and a free outlet.
"""

from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem

import fesplit

domain = fesplit.read_mesh(Path(__file__).parents[1] / "meshes/duct.msh", comm=MPI.COMM_WORLD)
space = fem.functionspace(domain.mesh, ("Lagrange", 2, (3,)))
u, t = fem.Function(space, name="velocity"), fem.Constant(domain.mesh, 0.0)
w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
_, y, z = ufl.SpatialCoordinate(domain.mesh)
inflow = [ufl.sin(ufl.pi * t) ** 2 * 16 * y * (1 - y) * z * (1 - z), 0, 0]

problem = fesplit.Problem(
    u,
    stiffness=0.05 * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
    reaction=-2 * ufl.sqrt(ufl.dot(u, u)) * u,
    constraints={
        "pressure": fesplit.Divergence(u),
        "inflow": fesplit.Dirichlet(u, on=domain["inlet"], value=inflow),
        "no slip": fesplit.Dirichlet(u, on=[domain["walls"], domain["obstacle"]]),
    },
    time=t,
)
result = fesplit.solve(problem, end=0.4, step=0.00625, every=0.1, output="results/stokes-3d")
study = fesplit.convergence(problem, end=0.4, steps=[0.1, 0.05], reference=result)

PETSc.Sys.Print(study.table())
PETSc.Sys.Print(f"order of the velocity: {study.l2_order[-1]:.2f}")
PETSc.Sys.Print(f"order of the pressure: {study.multiplier_order['pressure'][-1]:.2f}")
PETSc.Sys.Print(f"constraint residual: {result.history['constraint_residual'].max():.1e}")
PETSc.Sys.Print(f"Open {result.path} in ParaView.")
