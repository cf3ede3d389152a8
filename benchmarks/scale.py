"""Time and memory against size and ranks. Each measurement is an mpirun of its own."""

import argparse
import cProfile
import json
import pstats
import resource
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import cases
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

import fesplit

COMM = MPI.COMM_WORLD
STOKES_STEP = 0.01
FIRST_STAGE = (1 - 0.5**0.5) * STOKES_STEP / 2
ONE_SOLVE = {"scheme": "lie", "linear": "euler", "correction": "none", "multipliers": False}


def peak_megabytes():
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def megabytes():
    return COMM.allreduce(
        int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20
    )


def build(kind, cells):
    """Return a case and its step. The scalar one keeps τ/h², and so its iteration count."""
    if kind == "scalar":
        return cases.allen_cahn(cells), 2.0 / cells**2
    return cases.stokes(cells), STOKES_STEP


def stepping(kind, cells, steps):
    """Time the steps after the first, which holds the set-up."""
    case, step = build(kind, cells)
    run = fesplit.steps(
        case.problem(), end=steps * step, step=step, multipliers=False, solver="iterative"
    )
    marks = [(time.perf_counter(), state.constraint_residual) for state in run]
    space = case.fields[0].function_space
    return {
        "field_unknowns": space.dofmap.index_map.size_global * space.dofmap.bs,
        "seconds_per_step": (marks[-1][0] - marks[1][0]) / (steps - 1),
        "megabytes": peak_megabytes(),
        "constraint_residual": max(residual for _, residual in marks),
    }


def fieldsplit(cells):
    """One solve of the first stage's system by PCFIELDSPLIT, with GAMG on both blocks."""
    case, a = cases.stokes(cells), FIRST_STAGE
    velocity = case.fields[0].function_space
    pressure = fem.functionspace(velocity.mesh, ("Lagrange", 1))
    w, v, p, q = (
        kind(space)
        for space in (velocity, pressure)
        for kind in (ufl.TrialFunction, ufl.TestFunction)
    )
    weight, zero = fem.Constant(velocity.mesh, a * case.viscosity), fem.Constant(velocity.mesh, 0.0)
    value = fem.Function(velocity)
    value.interpolate(case.profile)
    conditions = [
        fem.dirichletbc(value, fem.locate_dofs_geometrical(velocity, case.held)),
        # Inside the block, the pressure acts on no free velocity.
        fem.dirichletbc(
            zero,
            fem.locate_dofs_geometrical(
                pressure,
                lambda x: (
                    case.held(x) & (abs(x[0] - 0.75) < 0.2) & (abs(x[1:] - 0.5).max(axis=0) < 0.15)
                ),
            ),
            pressure,
        ),
    ]
    options = {
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-10,
        "ksp_gmres_restart": 60,
        "ksp_max_it": 600,
        "pc_type": "fieldsplit",
    }
    options |= {
        f"pc_fieldsplit_{k}": x
        for k, x in {
            "type": "schur",
            "schur_fact_type": "upper",
            "schur_precondition": "selfp",
        }.items()
    }
    options |= {
        f"fieldsplit_{k}_{key}": x
        for k in ("u_0", "p_1")
        for key, x in {"ksp_type": "preonly", "pc_type": "gamg"}.items()
    }
    problem = dolfinx.fem.petsc.LinearProblem(
        [
            [
                (ufl.inner(w, v) + weight * ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx,
                -p * ufl.div(v) * ufl.dx,
            ],
            [-q * ufl.div(w) * ufl.dx, zero * p * q * ufl.dx],
        ],
        [ufl.ZeroBaseForm((v,)), ufl.ZeroBaseForm((q,))],
        u=[case.fields[0], fem.Function(pressure, name="p")],
        bcs=conditions,
        kind="nest",
        petsc_options_prefix="stock_",
        petsc_options=options,
    )
    # The blocks read their options during the solve, when DOLFINx has removed them.
    for key, x in options.items():
        PETSc.Options("stock_")[key] = x
    PETSc.Log.begin()
    problem.solve()
    solver = problem.solver
    seconds = {
        name: PETSc.Log.Event(name).getPerfInfo()["time"] for name in ("KSPSolve", "PCSetUp_GAMG+")
    }
    return {
        "seconds": seconds["KSPSolve"] - seconds["PCSetUp_GAMG+"],
        "iterations": solver.getIterationNumber(),
        "converged": solver.getConvergedReason() > 0,
    }


def cold_solve(cells):
    """The seconds of fesplit's solve of that system from a zero guess, without the set-up."""
    a, problem = FIRST_STAGE, cases.stokes(cells).problem()
    PETSc.Log.begin()
    fesplit.solve(problem, end=a, step=a, solver="iterative", **ONE_SOLVE)
    return PETSc.Log.Event("KSPSolve").getPerfInfo()["time"]


def overhead(kind, cells):
    """The share of the steps' time that is spent outside PETSc and the compiled kernel."""
    case, step = build(kind, cells)
    run = fesplit.steps(
        case.problem(), end=40 * step, step=step, every=20 * step, multipliers=False
    )
    next(run), next(run)
    profile = cProfile.Profile()
    profile.runcall(next, run)
    times = {
        (Path(file).name, name): entry[2]
        for (file, _, name), entry in pstats.Stats(profile).stats.items()
    }
    native = [("matrix.py", "call"), ("native.py", "advance"), ("native.py", "evaluate")]
    return 1 - sum(times[key] for key in native) / sum(times.values())


def growth(steps):
    """The memory after a tenth of a long run and of a sweep, and at their ends."""
    problem, marks = cases.allen_cahn(32).problem(), []
    for _ in fesplit.steps(
        problem, end=steps * 1e-7, step=1e-7, every=steps * 1e-8, solver="iterative"
    ):
        marks.append(megabytes())
    problem, sweep = cases.stokes((12, 6)).problem(), []
    for k in range(steps // 100):
        fesplit.solve(problem, end=0.02, step=0.01, solver=("direct", "iterative")[k % 2])
        sweep.append(megabytes())
    return {"steps": [marks[1], marks[-1]], "sweep": [sweep[len(sweep) // 10], sweep[-1]]}


def iterations(cells):
    """Krylov iterations of a Stokes solve from a zero guess, for each ντ."""
    counts = {}
    for product in (1e-6, 1e-4, 1e-2, 1.0):
        problem = cases.stokes(cells, viscosity=product / 0.5).problem()
        run = fesplit.solve(problem, end=0.5, step=0.5, solver="iterative", **ONE_SOLVE)
        statistics = run.statistics
        counts[product] = statistics.krylov_iterations / statistics.linear_solves
    return counts


def measure_all(quick, path):
    def launch(ranks, task, *arguments):
        command = [
            "mpirun",
            "-n",
            str(ranks),
            sys.executable,
            __file__,
            "--task",
            json.dumps([task, *arguments]),
        ]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        print(ranks, task, arguments, output.strip(), flush=True)
        return json.loads(output.splitlines()[-1])

    sizes = (
        {"scalar": (100, 316), "stokes": ((6, 3, 3), (12, 6, 6))}
        if quick
        else {"scalar": (316, 1000), "stokes": ((28, 12, 12), (60, 26, 26))}
    )
    results = {}
    for kind, (small, large) in sizes.items():
        steps = 4 if kind == "stokes" else 20
        base, two, one = (
            launch(n, "stepping", kind, cells, steps)
            for n, cells in ((2, small), (2, large), (1, large))
        )
        results[kind] = {
            f"{key}_ratio": two[key] / base[key]
            for key in ("field_unknowns", "seconds_per_step", "megabytes")
        }
        results[kind]["two_rank_speedup"] = one["seconds_per_step"] / two["seconds_per_step"]
    results["large_stokes"] = launch(2, "stepping", "stokes", large, 20)
    results["fieldsplit"] = launch(2, "fieldsplit", large)
    results["fieldsplit"]["fesplit_seconds"] = own = launch(2, "cold_solve", large)
    results["fieldsplit"]["ratio"] = results["fieldsplit"]["seconds"] / own
    results["overhead"] = {
        kind: launch(1, "overhead", kind, cells)
        for kind, cells in (("scalar", 316), ("stokes", (148, 78)))
    }
    results["growth"] = launch(2, "growth", 1000 if quick else 10_000)
    meshes = [(24 * k, 12 * k) for k in (1, 2, 4)] + [
        (8 * k, 3 * k, 3 * k) for k in (1, 2, 4, 8)[: 2 if quick else 4]
    ]
    results["iterations"] = {str(cells): launch(2, "iterations", cells) for cells in meshes}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text := json.dumps(results, indent=1))
    print(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take small meshes")
    parser.add_argument("--out", type=Path, default=Path("results/bench"))
    parser.add_argument("--task", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.task is None:
        measure_all(options.quick, options.out / "scale.json")
    else:
        tasks = {
            task.__name__: task
            for task in (stepping, fieldsplit, cold_solve, overhead, growth, iterations)
        }
        result = tasks[options.task[0]](*options.task[1:])
        if COMM.rank == 0:
            print(json.dumps(result, default=np.ndarray.tolist))
