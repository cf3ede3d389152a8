"""The heat equation with a prescribed mean (Altmann and Ostermann, sections 5.1 and 2.2.1).

    u' − Δu / 10 − u² + D⁻λ = 0    on (0, 1),

first with u = 0 at both ends and ∫ u sin(πx) = t, then periodic with ∫ u = t.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit

line = mesh.create_unit_interval(MPI.COMM_WORLD, 500)
space = fem.functionspace(line, ("Lagrange", 1))
u, t = fem.Function(space, name="u"), fem.Constant(line, 0.0)
w, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(line)[0]

variants = {
    "weighted": {
        "ends": fesplit.Dirichlet(u),
        "mean": fesplit.Integral(u, weight=ufl.sin(ufl.pi * x), value=t),
    },
    "periodic": {"ends": fesplit.Periodic(u), "mean": fesplit.Integral(u, value=t)},
}
for name, constraints in variants.items():
    u.interpolate(lambda x: np.sin(2 * np.pi * x[0]) ** 3)
    stiffness = 0.1 * w.dx(0) * v.dx(0) * ufl.dx
    problem = fesplit.Problem(
        u, stiffness=stiffness, reaction=u**2, constraints=constraints, time=t
    )
    options = {"end": 0.1, "steps": [0.02, 0.01, 0.005]}
    corrected = fesplit.convergence(problem, **options)
    plain = fesplit.convergence(
        problem, **options, correction="none", reference=corrected.reference
    )
    curves = {"corrected": corrected, "uncorrected": plain}
    corrected.plot(f"results/integral-mean/{name}.png", curves)
    for kind, study in curves.items():
        PETSc.Sys.Print(f"{name}, {kind} order: {study.order[-1]:.2f}")
    PETSc.Sys.Print(f"{name}, multiplier: {corrected.reference.multipliers['mean']:.7f}")
