"""Pulsed flow in a round pipe, driven by its flow rate.

    u' − ν Δu + λ = 0 on the unit disc,    u = 0 on the wall,    ∫ u = sin ωt.

The multiplier λ is the pressure gradient. Once the start is forgotten, it is −Im(k exp(iωt)), with
k = iω / (π (1 − 2 J₁(g) / (g J₀(g)))) and g = i^(3/2) √(ω/ν).
"""

from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import jv

import fesplit

nu, omega = 0.25, 2 * np.pi
domain = fesplit.read_mesh(Path(__file__).parents[1] / "meshes/disc.msh", comm=MPI.COMM_WORLD)
space = fem.functionspace(domain.mesh, ("Lagrange", 2))
u, t = fem.Function(space, name="u"), fem.Constant(domain.mesh, 0.0)
w, v = ufl.TrialFunction(space), ufl.TestFunction(space)

problem = fesplit.Problem(
    u,
    stiffness=nu * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
    constraints={
        "wall": fesplit.Dirichlet(u, on=domain["wall"]),
        "gradient": fesplit.Integral(u, value=ufl.sin(omega * t)),
    },
    time=t,
)
result = fesplit.solve(problem, end=2.5, step=0.01, every=0.05, output="results/womersley")
study = fesplit.convergence(problem, end=2.5, steps=[0.02, 0.01])

g = 1j**1.5 * np.sqrt(omega / nu)
k = 1j * omega / (np.pi * (1 - 2 * jv(1, g) / (g * jv(0, g))))
late = result.history["t"] >= 1.5
exact = -(k * np.exp(1j * omega * result.history["t"][late])).imag
error = np.abs(result.history["gradient"][late] - exact).max() / abs(k)
PETSc.Sys.Print(f"relative error of the multiplier: {error:.2e}")
PETSc.Sys.Print(f"its order in time: {study.multiplier_order['gradient'][-1]:.2f}")
