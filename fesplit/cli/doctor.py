"""`fesplit doctor`. It reports what it can even without DOLFINx."""

import argparse
import importlib.util
import math
import platform
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path

import fesplit
from fesplit.errors import FesplitError, InputError
from fesplit.runtime import stack


def _versions() -> str:
    stack.load_stack()
    return ", ".join(f"{name} {version}" for name, version in stack.versions().items())


def _solvers() -> str:
    stack.load_stack()
    from petsc4py import PETSc

    found = {
        name: PETSc.Sys.hasExternalPackage(name) for name in ("mumps", "superlu_dist", "hypre")
    }
    return ", ".join(f"{name} {'yes' if present else 'no'}" for name, present in found.items())


def _compiler() -> str:
    command = stack.find_compiler()
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise InputError(
            "Python.h is missing, and FFCx needs it. On Debian: apt install python3-dev."
        )
    run = subprocess.run([*command, "--version"], capture_output=True, text=True)
    return run.stdout.partition("\n")[0] or command[0]


def _trial() -> str:
    """Compile forms and a kernel, and solve u' = exp(−u) from zero with them."""
    stack.load_stack()
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    u = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("P", 1)))
    problem = fesplit.Problem(u, stiffness=0.0, reaction=ufl.exp(-u))
    monitors = {"mean": fesplit.Monitor.integral(u)}
    mean = fesplit.solve(problem, end=1, monitors=monitors, progress=False).monitors["mean"]
    if not math.isclose(mean, math.log(2), rel_tol=1e-3):
        raise InputError(f"A trial run gives {mean}, and not ln 2. Check CC and CFLAGS.")
    return "forms and kernels compile, and a small run is right"


def _mpi() -> str:
    stack.load_stack()
    from mpi4py import MPI

    stack.check_launcher()
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}, {MPI.COMM_WORLD.size} rank(s) now"


def _launcher() -> str:
    stack.load_stack()
    if stack.launched():
        return "in use now"
    own = Path(sys.executable).with_name("mpirun")
    remedy = (
        f"Put {own.parent} first on PATH."
        if own.exists()
        else "Load the MPI that mpi4py was built with."
    )
    if (launcher := shutil.which("mpirun")) is None:
        return f"not on PATH, so only one rank can run. {remedy}"
    probe = [
        launcher,
        "-n",
        "2",
        sys.executable,
        "-c",
        "from mpi4py import MPI; print(MPI.COMM_WORLD.size)",
    ]
    try:
        run = subprocess.run(
            probe, capture_output=True, text=True, timeout=60, stdin=subprocess.DEVNULL
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{launcher} did not start two ranks within a minute. {remedy}") from None
    sizes = "".join(run.stdout.split())
    if sizes == "11":
        raise InputError(f"{launcher} belongs to another MPI: it starts serial copies. {remedy}")
    if sizes != "22":
        raise InputError(
            f"{launcher} could not start two ranks: {run.stderr.strip()[-300:]} {remedy}"
        )
    return f"{launcher} starts two ranks that see each other"


def main(options: argparse.Namespace) -> None:
    """Print a line for each check, and fail if one does."""
    checks: dict[str, Callable[[], str]] = {
        "python": lambda: f"{platform.python_version()} at {sys.executable}",
        "versions": _versions,
        "solvers": _solvers,
        "compiler": _compiler,
        "trial": _trial,
        "MPI": _mpi,
        "mpirun": _launcher,
        "gmsh": lambda: (
            "installed" if importlib.util.find_spec("gmsh") else "absent; only .geo files need it"
        ),
    }
    failed = []
    for name, check in checks.items():
        try:
            line = check()
        except FesplitError as error:
            line = f"FAILED: {error}"
            failed.append(name)
        if stack.launcher_rank() == 0:
            print(f"{name:<9} {line}", flush=True)
    if failed:
        raise InputError(f"These checks failed: {', '.join(failed)}. Their lines give the remedy.")
