"""The three systems of section 5, each on one rank."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit


def _laplacian(space: fem.FunctionSpace) -> ufl.Form:
    return ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx


def _field(cells: int) -> tuple[fem.Function, Any, fem.Constant]:
    line = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    u = fem.Function(fem.functionspace(line, ("Lagrange", 1)), name="u")
    return u, ufl.SpatialCoordinate(line)[0], fem.Constant(line, 0.0)


def _heat(u: fem.Function, t: fem.Constant, **constraints: Any) -> fesplit.Problem:
    stiffness = 0.1 * _laplacian(u.function_space)
    constraints["ends"] = fesplit.Dirichlet(u)
    return fesplit.Problem(u, stiffness=stiffness, reaction=u**2, constraints=constraints, time=t)


def integral_mean(slope: float) -> fesplit.Problem:
    """Section 5.1, with ∫ u sin(πx) = slope · t."""
    u, x, t = _field(500)
    u.interpolate(lambda x: np.sin(2 * np.pi * x[0]) ** 3)
    return _heat(u, t, mean=fesplit.Integral(u, weight=ufl.sin(np.pi * x), value=slope * t))


def subset() -> fesplit.Problem:
    """Section 5.2."""
    u, _, t = _field(500)

    def value(x: np.ndarray, t: float = 0.0) -> Any:
        return (1 + 2 * t) * np.sin(np.pi * x[0]) * (1 + np.cos(7 * np.pi * x[0]))

    u.interpolate(value)
    return _heat(
        u, t, patch=fesplit.Subset(u, on=lambda x: (x[0] >= 0.5) & (x[0] <= 0.7), value=value)
    )


def correction_b(u: np.ndarray, f: np.ndarray, x: np.ndarray, t: float) -> Any:
    """Correction B of section 5.2: f(uₙ), perturbed outside the subset."""
    left = np.sin(2 * np.pi * x[0]) * np.cos(42 * np.pi * x[0])
    right = -np.sin(10 / 3 * np.pi * (x[0] - 0.7)) * np.cos(70 * np.pi * (x[0] - 0.7))
    return f + left * (x[0] < 0.5) + right * (x[0] > 0.7)


def string_and_spring(right_inverse: str) -> fesplit.Problem:
    """Section 5.3, on 240 cells, so that the ends of the coupled interval are nodes."""
    u, _, _ = _field(240)
    space = u.function_space
    v = fem.Function(space, name="v")
    q, p = (
        fesplit.lumped_unknown(space.mesh, "q", -0.05),
        fesplit.lumped_unknown(space.mesh, "p", 0.5),
    )
    u.interpolate(lambda x: np.sin(2 * np.pi * x[0]) ** 3 / 5)

    def contact(x: np.ndarray) -> Any:
        return (x[0] >= 0.65) & (x[0] <= 0.7)

    problem = fesplit.Problem(
        [u, v, q, p],
        stiffness={(u, v): -1, (v, u): 0.5 * _laplacian(space), v: 10, (q, p): -1, p: 10},
        reaction={v: -10 * v**2, p: -100 * (1 - 100 * q**2) * q + 7 * p},
        constraints={
            "u ends": fesplit.Dirichlet(u),
            "v ends": fesplit.Dirichlet(v),
            "position": fesplit.Coupling(u, to=q, on=contact, offset=0.05),
            "velocity": fesplit.Coupling(v, to=p, on=contact),
        },
        right_inverse=right_inverse,
    )
    fesplit.project(problem, right_inverse="harmonic")
    return problem
