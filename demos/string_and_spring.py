"""A string that rests on a softening spring (Altmann and Ostermann, section 5.3).

    u' = v,    v' = u_xx / 2 − 10 v − 10 v²,    q' = p,    p' = −100 (1 − 100 q²) q − 3 p,

plus the forces that keep u = q + 0.05 and v = p on [0.65, 0.7]. As in the paper, the linear flow
damps p as it does v, and the reaction makes up the difference.

The argument `harmonic` chooses that right-inverse, with which the spring does not feel the string.
"""

import sys

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit


def contact(x):
    return (x[0] >= 0.65) & (x[0] <= 0.7)


def system(right_inverse):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 240)
    space = fem.functionspace(line, ("Lagrange", 1))
    u, v = fem.Function(space, name="u"), fem.Function(space, name="v")
    q, p = fesplit.lumped_unknown(line, "q", -0.05), fesplit.lumped_unknown(line, "p", 0.5)
    u.interpolate(lambda x: np.sin(2 * np.pi * x[0]) ** 3 / 5)
    tension = 0.5 * ufl.TrialFunction(space).dx(0) * ufl.TestFunction(space).dx(0) * ufl.dx
    problem = fesplit.Problem(
        [u, v, q, p],
        stiffness={(u, v): -1, (v, u): tension, v: 10, (q, p): -1, p: 10},
        reaction={v: -10 * v**2, p: -100 * (1 - 100 * q**2) * q + 7 * p},
        constraints={
            "u ends": fesplit.Dirichlet(u),
            "v ends": fesplit.Dirichlet(v),
            "position": fesplit.Coupling(u, to=q, on=contact, offset=0.05),
            "velocity": fesplit.Coupling(v, to=p, on=contact),
        },
        right_inverse=right_inverse,
    )
    # The orthogonal projection would leave the string with a jump.
    fesplit.project(problem, right_inverse="harmonic")
    return problem


problem, reference = system(sys.argv[1] if sys.argv[1:] else "orthogonal"), None
for scheme, correction in (("strang", "state"), ("strang", "none"), ("lie", "none")):
    # The string's kinks travel undamped, and only the exact linear flow keeps them sharp.
    study = fesplit.convergence(
        problem,
        end=0.6,
        steps=[0.0025, 0.00125],
        reference=reference,
        scheme=scheme,
        correction=correction,
        linear="exact",
        multipliers=False,
    )
    reference = study.reference
    PETSc.Sys.Print(f"order of {scheme} with {correction}: {study.order[-1]:.2f}")
for name in "qp":
    PETSc.Sys.Print(f"{name}: {reference.fields[name]:.8f}")
