"""Values prescribed on a subinterval (Altmann and Ostermann, section 5.2 and Figure 5.1).

    u' − Δu / 10 − u² + D⁻λ = 0    on (0, 1),    u = (1 + 2t) u₀    on [0.5, 0.7].

Correction A is f(uₙ), B adds an oscillation outside the subinterval, and C is f(D⁻G).
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit


def prescribed(x, t=0.0):
    return (1 + 2 * t) * np.sin(np.pi * x[0]) * (1 + np.cos(7 * np.pi * x[0]))


def perturbed(u, f, x, t):
    left = np.sin(2 * np.pi * x[0]) * np.cos(42 * np.pi * x[0])
    right = -np.sin(10 / 3 * np.pi * (x[0] - 0.7)) * np.cos(70 * np.pi * (x[0] - 0.7))
    return f + left * (x[0] < 0.5) + right * (x[0] > 0.7)


space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 500), ("Lagrange", 1))
u, w, v = fem.Function(space, name="u"), ufl.TrialFunction(space), ufl.TestFunction(space)
u.interpolate(prescribed)
problem = fesplit.Problem(
    u,
    stiffness=0.1 * w.dx(0) * v.dx(0) * ufl.dx,
    reaction=u**2,
    constraints={
        "ends": fesplit.Dirichlet(u),
        "patch": fesplit.Subset(u, on=lambda x: (x[0] >= 0.5) & (x[0] <= 0.7), value=prescribed),
    },
)

studies, reference = {}, None
for name, correction in {"none": "none", "A": "state", "B": perturbed, "C": "constraint"}.items():
    study = studies[f"correction {name}"] = fesplit.convergence(
        problem,
        end=0.1,
        steps=[0.02, 0.01, 0.005],
        reference=reference,
        correction=correction,
        linear="exact",
    )
    reference = study.reference
    PETSc.Sys.Print(f"{name}, error: {study.max_error[-1]:.3e}")
    PETSc.Sys.Print(f"{name}, order: {study.order[-1]:.2f}")
study.plot("results/subset/figure-5.1.png", studies)
