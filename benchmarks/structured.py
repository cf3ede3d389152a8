"""Krylov iterations against the size of the mesh, for the systems that need a block preconditioner.

The step is long against the diffusion time of a cell. The count is that for three digits, as a
solve of the default stepper needs them.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import eddy_currents
from case_text import build

from fesplit.discretization.problem import DiscreteProblem
from fesplit.linear.context import SolverContext
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.reduction import Reduction
from fesplit.linear.saddle import SaddleSolver

SQUARE = 'mesh = {{shape = "rectangle", cells = [{n}, {n}]}}\ntime.end = 1\n'
# For each model: its text, its unknowns for each cell of the grid, and γ.
MODELS = {
    "Cahn–Hilliard": (
        """fields.c = {flux = "-grad(mu)", initial = "0.6*cos(7*x)*cos(5*y)"}
        fields.mu = {density = 0, flux = "1e-3*grad(c)", source = "c^3 - c - mu"}""",
        2,
        1e-3,
    ),
    "bidomain": (
        """definitions = {si = "[[1.7, 0], [0, 0.19]]", se = "[[6.2, 0], [0, 2.4]]"}
        fields.v = {flux = "-si*grad(v + phi)", initial = "cos(3*x*y)"}
        fields.phi = {density = 0, flux = "-si*grad(v + phi) - se*grad(phi)"}
        constraints.mean = {type = "integral", field = "phi", value = 0}""",
        2,
        1e-2,
    ),
    "Biot": (None, 9, 1e-4),
    "axisymmetric flow": (
        """model.axisymmetric = true
        fields.u = {vector = true, degree = 2, flux = "-2*sym(grad(u))", source = [0, "x*y"]}
        constraints.p.type = "divergence"
        constraints.wall = {type = "dirichlet", on = ["right", "bottom"]}""",
        9,
        1e-2,
    ),
    "eddy currents, Weak": (None, 8, 1e-2),
}


def biot(n):
    """A soil of incompressible grains and water, fixed below and drained above."""
    soil = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    solid, fluid = fem.functionspace(soil, ("P", 2, (2,))), fem.functionspace(soil, ("P", 1))
    u, p = fem.Function(solid, name="u"), fem.Function(fluid, name="p")
    (du, dp), (v, q) = map(ufl.TrialFunction, (solid, fluid)), map(ufl.TestFunction, (solid, fluid))
    elastic = 2 * ufl.inner(ufl.sym(ufl.grad(du)), ufl.grad(v)) + 1.5 * ufl.div(du) * ufl.div(v)
    return fesplit.Problem(
        [u, p],
        mass={u: 0, p: 0, (p, u): ufl.div(du) * q * ufl.dx},
        stiffness={
            u: elastic * ufl.dx,
            (u, p): -dp * ufl.div(v) * ufl.dx,
            p: ufl.dot(ufl.grad(dp), ufl.grad(q)) * ufl.dx,
        },
        source={u: -v[1] * ufl.ds},
        constraints={
            "rock": fesplit.Dirichlet(u, on=lambda x: x[1] == 0),
            "drain": fesplit.Dirichlet(p, on=lambda x: x[1] == 1),
        },
    )


def problem_of(name, unknowns):
    text, each, _ = MODELS[name]
    if name.startswith("eddy"):
        return eddy_currents.cube(round((unknowns / each) ** (1 / 3)), 1)[0]
    n = round((unknowns / each) ** 0.5)
    return biot(n) if text is None else build(SQUARE.format(n=n) + text).problem


def iterations(name, unknowns):
    """Return the iterations of one solve for a smooth load, and the solver."""
    discrete = DiscreteProblem(problem_of(name, unknowns), reacting=True)
    (subsystem,), context = discrete.subsystems, SolverContext("iterative")
    if subsystem.nonlinear:
        subsystem.nonlinear.jacobian(discrete.layout.read(), 0)
    first, *others = subsystem.tangents(0)
    solver = SaddleSolver(subsystem, Reduction(subsystem.constraints, subsystem), context)
    solver.use(
        IterationMatrix(subsystem.mass(), first.plus(1, next(iter(others), None)), MODELS[name][2])
    )
    load, zero = (
        subsystem.metric() @ np.sin(5 * subsystem.spaces.ramp() + 1),
        np.zeros(subsystem.constraints.size),
    )
    for _ in range(12):  # By then, the solver has found its method.
        solver.use(solver.matrix)
        before = context.work.iterations
        solver.correct(load, zero, 1e-3)
    return context.work.iterations - before, solver.description


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e4, 1e5, 1e6])
    parser.add_argument("models", nargs="*", default=list(MODELS))
    options = parser.parse_args()
    for name in options.models:
        found = [iterations(name, size) for size in options.sizes]
        if MPI.COMM_WORLD.rank == 0:
            print(f"{name:<20} {[count for count, _ in found]}  {found[-1][1]}", flush=True)
