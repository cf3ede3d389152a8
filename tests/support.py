"""Small problems, an unsplit solver that shares no code with fesplit, and a launcher."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import fesplit
from fesplit.cli.main import main
from fesplit.discretization.geometry.partition import cell_partitioner

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
# For a test whose changes to a case leave one of its names without a use.
unused_names = pytest.mark.filterwarnings("ignore:.*Nothing uses it")


def grid(*cells, cell=None, comm=WORLD):
    """The unit interval, square or cube. Of three or more ranks, the last one gets no cell."""
    options = {"cell_type": mesh.to_type(cell)} if cell else {}
    usual, idle = cell_partitioner(), comm.size > 2
    options["partitioner"] = lambda ranks, parts, *rest: usual(ranks, parts - idle, *rest)
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
    return create[len(cells) - 1](comm, *cells, **options)


def first_ranks(count):
    """Split off so many ranks from the others."""
    return WORLD.Split(int(WORLD.rank >= count))


def field(domain, initial=None, degree=1, shape=(), name="u"):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree, shape)), name=name)
    if initial is not None:
        u.interpolate(initial)
    return u


def symbols(domain):
    return ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)


def laplacian(u, kappa=0.1):
    space = u.function_space
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return fem.Constant(space.mesh, float(kappa)) * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx


def integrate(integrand, domain):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(domain))))


def nodal(function):
    """Return all nodes (3, n) and their values, sorted by place, on every rank."""
    space = function.function_space
    count, width = space.dofmap.index_map.size_local, space.dofmap.bs
    own = function.x.array[: count * width].reshape(count, width)
    rows = np.vstack(
        space.mesh.comm.allgather(np.hstack([space.tabulate_dof_coordinates()[:count], own]))
    )
    rows = rows[np.lexsort(rows[:, :3].round(9).T)]
    return rows[:, :3].T, rows[:, 3] if width == 1 else rows[:, 3:].T


def values(function):
    return nodal(function)[1]


def gap(first, second):
    first, second = (values(x) if isinstance(x, fem.Function) else x for x in (first, second))
    return np.abs(first - second).max()


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def heated_rod(cells=40, comm=WORLD, **changes):
    """u' = u_xx / 10 + u², with u(0) = t, u(1) = 0 and ∫ u = t²."""
    line = grid(cells, comm=comm)
    u, t = field(line, lambda x: np.sin(2 * np.pi * x[0]) ** 3), fem.Constant(line, 0.0)
    constraints = {
        "ends": fesplit.Dirichlet(u, value=lambda x, t: t * (1 - x[0])),
        "mean": fesplit.Integral(u, value=t**2),
    }
    terms = {"stiffness": laplacian(u), "reaction": u**2, "constraints": constraints, "time": t}
    return fesplit.Problem(u, **terms | changes)


def stokes(cells=(6, 6), *, enclosed=False, comm=WORLD, viscosity=0.1, drag=2.0):
    """Flow with quadratic drag: from a pulsed inlet on the left, or under a moving lid."""
    box = grid(*cells, comm=comm)
    u, size = field(box, degree=2, shape=(len(cells),)), len(cells)

    def boundary(x, t):
        result = np.zeros((size, x.shape[1]))
        bump = 4 * x[:size] * (1 - x[:size])
        if enclosed:
            result[0] = np.isclose(x[1], 1) * np.delete(bump, 1, axis=0).prod(axis=0) ** 2
        else:
            result[0] = np.isclose(x[0], 0) * bump[1:].prod(axis=0)
        return np.sin(np.pi * t) ** 2 * result

    def held(x):
        return enclosed | (x[0] < 1) | (np.abs(x[1:size] - 0.5).max(axis=0) == 0.5)

    return fesplit.Problem(
        u,
        stiffness=laplacian(u, viscosity),
        reaction=-drag * ufl.sqrt(ufl.dot(u, u)) * u,
        constraints={
            "pressure": fesplit.Divergence(u),
            "walls": fesplit.Dirichlet(u, on=held, value=boundary),
        },
    )


def line_matrices(cells):
    """Return the nodes, the mass and the Laplacian of P1 on the unit interval."""
    ends = np.r_[1, np.full(cells - 1, 2), 1]
    neighbours = np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1)
    mass = (2 * np.diag(ends) + neighbours) / (6 * cells)
    return np.linspace(0, 1, cells + 1), mass, cells * (np.diag(ends) - neighbours)


def unsplit(mass, stiffness, rows, slope, rate, start, end, forces=None):
    """Solve M u' + K u + forces · λ = M rate(u, t), B u' = slope(t); return u and λ at the end."""
    size, count = len(start), len(rows)
    forces = rows.T if forces is None else forces
    inverse = np.linalg.inv(np.block([[mass, forces], [rows, np.zeros((count, count))]]))

    def both(t, u):
        return inverse @ np.concatenate([mass @ rate(u, t) - stiffness @ u, slope(t)])

    options = {"method": "Radau", "rtol": 1e-10, "atol": 1e-12}
    u = solve_ivp(lambda t, u: both(t, u)[:size], (0, end), start, **options).y[:, -1]
    return u, both(end, u)[size:]


def unsplit_rod(end, cells=40):
    """The solution of `heated_rod`, and the multipliers of its two ends and its mean."""
    x, mass, stiffness = line_matrices(cells)
    rows = np.vstack([np.eye(cells + 1)[[0, -1]], mass.sum(axis=0)])
    start = np.sin(2 * np.pi * x) ** 3
    return unsplit(
        mass, 0.1 * stiffness, rows, lambda t: [1, 0, 2 * t], lambda u, t: u**2, start, end
    )


def start(ranks, *arguments, cwd=None, env=None):
    """Start Python under mpirun, or alone for no ranks, in a process group of its own."""
    tools = Path(sys.executable).parent
    environment = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"} | (env or {})
    if ranks > (os.cpu_count() or 1):
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "16"
        environment["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    return subprocess.Popen(
        [*(["mpirun", "-n", str(ranks)] if ranks else []), sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )


def family(pid):
    """List a process and its descendants; a launcher gives its ranks groups of their own."""
    parents = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            parents[int(path.parent.name)] = int(path.read_text().rpartition(")")[2].split()[1])
        except OSError:
            continue
    found = [pid]
    for member in found:
        found += [child for child, parent in parents.items() if parent == member]
    return found


def kill(process):
    for pid in reversed(family(process.pid)):
        try:
            os.kill(pid, signal.SIGKILL)
        except ProcessLookupError:
            continue
    process.communicate()


def finish(process, status=0, timeout=240):
    try:
        output, errors = process.communicate(timeout=timeout)
    except BaseException:
        kill(process)
        raise
    assert status in (None, process.returncode), f"{output[-6000:]}\n{errors[-3000:]}"
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def launch(ranks, *arguments, status=0, timeout=240, **options):
    return finish(start(ranks, *arguments, **options), status, timeout)


def on_first_rank(work, *arguments):
    """Let one rank change a shared file, while no other one reads it."""
    WORLD.Barrier()
    if WORLD.rank == 0:
        work(*arguments)
    WORLD.Barrier()


def command(capsys, *arguments, status=0):
    """Run the command line in this process; return its output and its complaints."""
    capsys.readouterr()
    WORLD.Barrier()
    returned = main([str(item) for item in arguments])
    printed, *others = WORLD.allgather(capsys.readouterr())
    assert not any(item.out or item.err for item in others)
    assert returned == status, printed.err
    return printed
