"""The work of each linear solver in products with the matrix, beside `fesplit.linear.costs`."""

import time

from mpi4py import MPI

import cases
import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit
from fesplit.discretization.problem import DiscreteProblem
from fesplit.linear import costs
from fesplit.linear.context import SolverContext
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.options import Method
from fesplit.linear.reduction import Reduction
from fesplit.linear.saddle import SaddleSolver


def heat(cells, degree=1):
    create = mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube
    space = fem.functionspace(create(MPI.COMM_WORLD, *cells), ("Lagrange", degree))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return fesplit.Problem(
        fem.Function(space), stiffness=ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
    )


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def measure(name, problem, gamma):
    (subsystem,) = DiscreteProblem(problem).subsystems
    reduction, mass = Reduction(subsystem.constraints, subsystem), subsystem.mass()
    load, zero = mass @ np.sin(7 * subsystem.spaces.ramp()), np.zeros(subsystem.constraints.size)
    product = min(seconds(mass.__matmul__, load) for _ in range(10))
    for method in Method:
        context = SolverContext()
        solver = SaddleSolver(subsystem, reduction, context)
        solver._strategy._ladder = [method]
        matrix = IterationMatrix(mass, subsystem.stiffness(0), gamma / (100 if method == 0 else 1))
        first = seconds(solver.use, matrix)
        solver.correct(load, zero, 1e-3)
        before = context.work.iterations
        iteration = seconds(solver.correct, load, zero, 1e-3) / (
            count := context.work.iterations - before
        )
        solver.expire()
        again = (
            seconds(solver.use, matrix)
            + seconds(solver.correct, load, zero, 1e-3)
            - count * iteration
        )
        model = costs.cost(
            method, mass.rows, subsystem.spaces.dimension, bool(subsystem.constraints.sparse)
        )
        print(
            f"{name:<10} {mass.rows:>7} {method.name.lower():<14} set-up {again / product:>6.0f} "
            f"(first {first / product:>6.0f}, model {model.setup:>6.0f})  iteration "
            f"{iteration / product:>5.1f} (model {model.iteration:>5.1f})",
            flush=True,
        )


if __name__ == "__main__":
    for n in (180, 500):
        measure("heat 2D", heat((n, n)), 1e-2)
    measure("degree 2", heat((130, 130), 2), 1e-2)
    for n in (24, 40):
        measure("heat 3D", heat((n, n, n)), 1e-1)
    for cells in ((90, 48), (184, 96), (12, 6, 6), (22, 10, 10)):
        measure(f"Stokes {len(cells)}D", cases.stokes(cells).problem(), 0.5)
