"""What would limit a run on a cluster: rank 0's memory, and the fixed costs of a step.

The ranks may outnumber the cores, since only one-rank runs are timed.
"""

import cProfile
import itertools
import json
import math
import os
import pstats
import resource
import statistics
import subprocess
import sys
import tempfile
import time

from mpi4py import MPI
from petsc4py import PETSc

import cases
import numpy as np
import ufl
from dolfinx import fem, io, mesh

import fesplit

COMM, RANKS = MPI.COMM_WORLD, 1000
# Assumed, not measured: the seconds of one message, and of an exchange with all neighbours; and the
# exchanges in the two multigrid cycles of an iteration, at four on each of eight levels.
LATENCY, EXCHANGE, EXCHANGES_OF_MULTIGRID = 3e-6, 3e-5, 64
SIZES = {"scalar": (8, 500), "stokes": ((4, 3, 3), (24, 12, 12))}


def write_mesh(folder):
    cube = mesh.create_unit_cube(COMM, 80, 80, 80)
    side = mesh.locate_entities_boundary(cube, 2, lambda x: x[0] == 0)
    cube.topology.create_connectivity(2, 3)
    with io.XDMFFile(COMM, f"{folder}/cube.xdmf", "w") as file:
        file.write_mesh(cube)
        file.write_meshtags(mesh.meshtags(cube, 2, np.sort(side), 1), cube.geometry)


def peaks(folder, kind):
    """Read 3 million cells, and take some steps with frames, checkpoints and pictures."""
    domain = fesplit.read_mesh(f"{folder}/cube.xdmf")
    u = fem.Function(space := fem.functionspace(domain.mesh, ("Lagrange", 1)), name="u")
    u.interpolate(lambda x: np.sin(x[0]))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = fesplit.Problem(
        u,
        stiffness=1e-3 * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        reaction=u - u**3,
        constraints={"side": fesplit.Dirichlet(u, on=domain[1])},
    )
    options = {"output": f"{folder}/{kind}", "format": kind, "checkpoint_every": 0.05}
    fesplit.solve(problem, end=0.1, every=0.05, tolerance=1e-2, **options)
    return COMM.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def step(kind, cells):
    """Return the unknowns, and the mean time and communication of a step after the third."""
    case = cases.allen_cahn(cells) if kind == "scalar" else cases.stokes(cells)
    PETSc.Log.begin()
    options = {"multipliers": False, "project": False, "solver": "iterative"}
    run, profile = fesplit.steps(case.problem(), end=case.end, **options), cProfile.Profile()
    for _ in itertools.islice(run, 4):
        pass

    def counts():
        solves, halos, cycles = (
            PETSc.Log.Event(name).getPerfInfo()
            for name in ("KSPSolve", "VecScatterBegin", "KSPGMRESOrthog")
        )
        return np.array(
            [time.process_time(), solves["numReductions"], halos["count"], cycles["count"]]
        )

    before = counts()
    steps = profile.runcall(lambda: sum(1 for _ in run)) if COMM.size > 1 else sum(1 for _ in run)
    seconds, reductions, halos, iterations = (counts() - before) / steps
    if COMM.size > 1:
        calls = pstats.Stats(profile).stats
        reductions += sum(x[0] for key, x in calls.items() if key[2] == "total") / steps
    space = case.fields[0].function_space
    unknowns = space.dofmap.index_map.size_global * space.dofmap.bs
    return unknowns, seconds, reductions, halos, iterations


def launch(ranks, *task):
    # Idle ranks have to give up their core.
    environment = os.environ | {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    command = ["mpirun", "-n", str(ranks), sys.executable, __file__, json.dumps(task)]
    run = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment)
    return json.loads(run.stdout.splitlines()[-1])


def estimate(kind):
    """Print the unknowns of a rank at which the work equals the fixed costs."""
    (few, fixed, *_), (many, seconds, *_) = (launch(1, "step", kind, x) for x in SIZES[kind])
    reductions, halos, iterations = launch(2, "step", kind, SIZES[kind][1])[2:]
    work = (seconds - fixed) / (many - few)
    halos += EXCHANGES_OF_MULTIGRID * iterations * (kind == "stokes")
    waits = reductions * 2 * math.log2(RANKS) * LATENCY + halos * EXCHANGE
    fixed -= few * work
    print(
        f"{kind}: a step takes {1e6 * work:.2g} µs for each unknown, {1e3 * fixed:.2g} ms besides, "
        f"{reductions:.0f} reductions and {halos:.0f} exchanges. {RANKS} ranks would be half "
        f"efficient at {(fixed + waits) / work:.2g} unknowns each."
    )


if __name__ == "__main__" and sys.argv[1:]:
    name, *arguments = json.loads(sys.argv[1])
    result = {task.__name__: task for task in (write_mesh, peaks, step)}[name](*arguments)
    if COMM.rank == 0:
        print(json.dumps(result))
elif __name__ == "__main__":
    for model in SIZES:
        estimate(model)
    with tempfile.TemporaryDirectory() as place:
        launch(1, "write_mesh", place)
        for series in ("pvd", "vtkhdf"):
            found = launch(8, "peaks", place, series)
            print(
                f"{series}: peaks {np.round(found)} MB; {max(found) / statistics.median(found):.2f}"
            )
