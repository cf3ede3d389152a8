"""The default solver beside the direct one, on problems that are hard for Krylov methods.

Each run starts a body from rest and ends long after its diffusion time, so its steps range from far
below that time to far above it. The meshes are distorted, and just too large for the defaults to
start with a factorisation. The exit status is 1 if some cell misses a bound.
"""

import argparse
import itertools
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit

COMM, TOLERANCE = MPI.COMM_WORLD, 1e-3
MOST_STEPS, MOST_TIME = 1.2, 2.0
CELLS = {"scalar-2d": (180, 180), "scalar-3d": (22, 22, 22)}
CELLS |= {"stokes-2d": (62, 62), "stokes-3d": (8, 8, 7)}
TRAITS = ("plain", "contrast", "aspect", "anisotropy", "graded")


def problem(kind, trait, cells):
    """Return the problem, and its diffusion time."""
    size, flow = len(cells), kind.startswith("stokes")
    box = (mesh.create_unit_square if size == 2 else mesh.create_unit_cube)(COMM, *cells)
    x = box.geometry.x[:, :size]
    x += 0.2 / max(cells) * np.sin(997 * x[:, ::-1] + 577 * x) * (x * (1 - x) > 1e-9)
    kappa = fem.Function(fem.functionspace(box, ("DG", 0)))
    inside = 1e8 if trait == "contrast" else 1
    kappa.interpolate(lambda x: np.where(np.abs(x[:size] - 0.45).max(axis=0) < 0.2, inside, 1))
    load = fem.Function(fem.functionspace(box, ("Lagrange", 1)))
    load.interpolate(lambda x: 1 + np.cos(3 * x[0] + 2 * x[1]))
    gap = 1e-3 if trait == "aspect" else 1
    x[:] = x**3 if trait == "graded" else x
    x[:, -1] *= gap
    slant = np.array([0.8, 0.6] if size == 2 else [0.48, 0.64, 0.6])
    tensor = fem.Constant(
        box, np.eye(size) + 1e6 * (trait == "anisotropy") * np.outer(slant, slant)
    )

    u = fem.Function(fem.functionspace(box, ("Lagrange", 1 + flow, (size,) * flow)), name="u")
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    stiffness = kappa * ufl.inner(ufl.dot(ufl.grad(w), tensor), ufl.grad(v)) * ufl.dx
    if flow:
        walls = fesplit.Dirichlet(u, on=lambda x: np.isclose(x[size - 1] / gap % 1, 0))
        constraints = {"walls": walls, "p": fesplit.Divergence(u)}
    else:
        constraints = {"sink": fesplit.Dirichlet(u, on=lambda x: np.abs(x[:2]).max(axis=0) < 0.1)}
    source = load * (v[0] if flow else v) * ufl.dx
    stated = fesplit.Problem(u, stiffness=stiffness, source=source, constraints=constraints)
    return stated, gap**2 if flow else 1


def compare(kind, trait, cells=None):
    """Return the default's difference from the direct run, and the statistics and times of both."""
    works, seconds, fields = [], [], []
    for solver in ("auto", "direct"):
        stated, diffusion_time = problem(kind, trait, cells or CELLS[kind])
        (u,), start, end = stated.fields, time.perf_counter(), 100 * diffusion_time
        monitors = {"size": fesplit.Monitor.integral(ufl.inner(u, u))}
        options = {"tolerance": TOLERANCE, "solver": solver, "monitors": monitors}
        # The state at the end is steady, and would hide the errors on the way to it.
        run = fesplit.solve(stated, end=end, stops=[end / 1e4], **options)
        seconds.append(COMM.bcast(time.perf_counter() - start))
        works.append(run.statistics)
        fields.append(
            (run.fields["u"].x.array, np.interp(end / 1e4, run.history["t"], run.history["size"]))
        )
    (ours, early), (direct, expected) = fields
    gap, size = (COMM.allreduce(np.abs(x).max(initial=0), MPI.MAX) for x in (ours - direct, direct))
    return max(gap / size, abs((early / expected) ** 0.5 - 1)), works, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=list(CELLS), choices=list(CELLS))
    parser.add_argument("--traits", nargs="+", default=TRAITS, choices=TRAITS)
    options, missed = parser.parse_args(), False
    for kind in options.kinds:
        compare(kind, "plain", (3,) * len(CELLS[kind]))  # This compiles the forms.
    for kind, trait in itertools.product(options.kinds, options.traits):
        gap, (ours, direct), seconds = compare(kind, trait)
        steps = [run.steps + run.rejected_steps for run in (ours, direct)]
        good = gap <= TOLERANCE and steps[0] <= MOST_STEPS * steps[1]
        good = good and seconds[0] <= MOST_TIME * seconds[1]
        missed = missed or not good
        if COMM.rank == 0:
            print(
                f"{kind} {trait:<10} difference {gap:.0e}  steps {steps[0]:>3} / {steps[1]:>3}  "
                f"time {seconds[0]:5.1f} / {seconds[1]:5.1f} s  {'ok    ' if good else 'MISSED'} "
                f"{ours.solvers['u: steps']}",
                flush=True,
            )
    sys.exit(missed)
