"""Pulsed flow past a cylinder, through a medium with Forchheimer drag.

    u' − ν Δu + ∇p = −β |u| u,    div u = 0,

with the inflow sin²(πt) times a parabola, no slip on walls and cylinder, and a free outlet.
"""

from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem

import fesplit

domain = fesplit.read_mesh(Path(__file__).parents[1] / "meshes/channel.msh", comm=MPI.COMM_WORLD)
space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
u, t = fem.Function(space, name="velocity"), fem.Constant(domain.mesh, 0.0)
w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
y, normal = ufl.SpatialCoordinate(domain.mesh)[1], ufl.FacetNormal(domain.mesh)
inflow = [ufl.sin(ufl.pi * t) ** 2 * 16 * y * (0.5 - y), 0]

problem = fesplit.Problem(
    u,
    stiffness=0.01 * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
    reaction=-2 * ufl.sqrt(ufl.dot(u, u)) * u,
    constraints={
        "pressure": fesplit.Divergence(u),
        "inflow": fesplit.Dirichlet(u, on=domain["inlet"], value=inflow),
        "no slip": fesplit.Dirichlet(u, on=[domain["walls"], domain["obstacle"]]),
    },
    time=t,
)
outflow = fesplit.Monitor.integral(ufl.dot(u, normal), on=domain["outlet"])
result = fesplit.solve(
    problem,
    end=1.5,
    step=0.01,
    every=0.05,
    monitors={"outflow": outflow},
    output="results/stokes-2d",
)

PETSc.Sys.Print(f"outflow: {result.monitors['outflow']:.10f}   (the inflow is 1/3)")
PETSc.Sys.Print(f"constraint residual: {result.history['constraint_residual'].max():.1e}")
PETSc.Sys.Print(f"Open {result.path} in ParaView.")
