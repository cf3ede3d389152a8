"""Work and precision on the slab of Niederer et al. (2011), against fenicsx-beat.

Both programs get the same mesh, the same stimulated cells, and cell models from the same file.
The figure is the time at which the far corner is activated. `make bench-peers` installs the peer.
"""

import ctypes
import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import beat
import curves
import gotranx
import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit
from fesplit.runtime.compiler import find_compiler

MODELS = {
    "luo-rudy": (Path(__file__).parent / "models/luo-rudy.ode", 50.0),
    "ten-tusscher": (
        next(Path(beat.__file__).parent.glob("cli/templates/niederer_benchmark/*.ode")),
        35.71,
    ),
}
CORNER, DIFFUSION = [20, 7, 3], ufl.diag(ufl.as_vector([0.0953, 0.01258, 0.01258]))
SCHEME = [gotranx.schemes.Scheme.generalized_rush_larsen]
LOOP = """
__attribute__((flatten)) void advance(
    int n, const double *restrict y, double t, double dt, const double *p, double *restrict next) {
  for (int node = 0; node < n; node++) {
    double own[COUNT], result[COUNT];
    for (int i = 0; i < COUNT; i++) own[i] = y[i * n + node];
    generalized_rush_larsen(own, t, dt, p, result);
    for (int i = 0; i < COUNT; i++) next[i * n + node] = result[i];
  }
}
"""
# What gotranx's code for NumPy calls, for UFL.
SYMBOLIC = SimpleNamespace(
    abs=abs,
    exp=ufl.exp,
    log=ufl.ln,
    sqrt=ufl.sqrt,
    floor=np.floor,
    float64=float,
    where=lambda test, a, b: (
        (a if test else b) if isinstance(test, np.bool) else ufl.conditional(test, a, b)
    ),
    logical_and=np.logical_and,
    zeros_like=lambda states, dtype: [0] * len(states),
)


@functools.cache
def cell_model(name):
    """Return the functions that gotranx generates, and the parameters without a stimulus."""
    code = gotranx.cli.gotran2py.get_code(
        gotranx.load_ode(MODELS[name][0]), scheme=SCHEME, format=gotranx.codegen.PythonFormat.none
    )
    numeric, symbolic = {}, {}
    for names in (numeric, symbolic):
        exec(code, names)
    symbolic["numpy"] = SYMBOLIC
    silent = {"stim_amplitude": 0} if name == "ten-tusscher" else {}
    return numeric, symbolic["rhs"], numeric["init_parameter_values"](**silent)


def slab(name):
    box = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], CORNER], [40, 14, 6])
    t, cube = fem.Constant(box, 0.0), fesplit.indicator(box, lambda x: x.max(axis=0) <= 1.5)
    return box, t, ufl.conditional(t < 2, MODELS[name][1], 0) * cube


def with_fesplit(name, tolerance):
    (box, t, stimulus), (model, rates, parameters) = slab(name), cell_model(name)
    space = fem.functionspace(box, ("Lagrange", 1))
    fields = [fem.Function(space, name=key) for key in model["state"]]
    for field, value in zip(fields, model["init_state_values"](), strict=True):
        field.x.array[:] = value
    voltage, w, v = fields[model["state"]["V"]], ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = fesplit.Problem(
        fields,
        stiffness={voltage: ufl.dot(DIFFUSION * ufl.grad(w), ufl.grad(v)) * ufl.dx},
        source={voltage: stimulus},
        reaction=dict(zip(fields, rates(0.0, fields, parameters.tolist()), strict=True)),
        time=t,
    )
    far = {"far": fesplit.Monitor.probe(voltage, at=CORNER)}
    return fesplit.solve(
        problem, end=150, tolerance=tolerance, monitors=far, stop_when={"far": 0}
    ).t


@functools.cache
def compiled_scheme(name):
    """The generalised Rush–Larsen step from gotranx's C, in a loop over the nodes."""
    code = gotranx.cli.gotran2c.get_code(
        gotranx.load_ode(MODELS[name][0]), scheme=SCHEME, format=gotranx.codegen.CFormat.none
    )
    code += LOOP.replace("COUNT", str(len(cell_model(name)[0]["state"])))
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-Ofast",
            "-march=native",
            "-fno-semantic-interposition",
            "-fPIC",
            "-c",
            "-o",
            f"{folder}/a.o",
        ]
        subprocess.run([*find_compiler(), "-xc", "-", *flags], input=code.encode(), check=True)
        link = ["-shared", f"{folder}/a.o", "-o", f"{folder}/a.so", "-lmvec", "-lm"]
        subprocess.run([*find_compiler(), *link], check=True)
        advance = ctypes.CDLL(f"{folder}/a.so").advance
    array = np.ctypeslib.ndpointer(float, flags="C")
    advance.argtypes = [ctypes.c_int, array, ctypes.c_double, ctypes.c_double, array, array]

    def scheme(states, t, dt, parameters):
        advance(states.shape[1], states, t, dt, parameters, result := np.empty_like(states))
        return result

    return scheme


def with_beat(name, step):
    """Strang splitting and the generalised Rush–Larsen method, as in its own template."""
    (box, t, stimulus), (model, _, parameters) = slab(name), cell_model(name)
    pde = beat.MonodomainModel(time=t, mesh=box, M=DIFFUSION, I_s=stimulus)
    ode = beat.odesolver.DolfinODESolver(
        v_ode=fem.Function(pde.V),
        v_pde=pde.state,
        init_states=model["init_state_values"](),
        parameters=parameters,
        fun=compiled_scheme(name),
        num_states=len(model["state"]),
        v_index=model["state"]["V"],
    )
    solver = beat.MonodomainSplittingSolver(pde=pde, ode=ode, theta=0.5)
    far = np.linalg.norm(pde.V.tabulate_dof_coordinates() - CORNER, axis=1).argmin()
    for k in range(round(150 / step)):
        before = pde.state.x.array[far]
        solver.step((k * step, (k + 1) * step))
        if (after := pde.state.x.array[far]) > 0:
            return (k + before / (before - after)) * step
    raise RuntimeError("The far corner was never activated.")


def curve(program, name, settings):
    """Return the activation time and the processor time for each setting."""
    runs = []
    for setting in settings:
        began = time.process_time()
        runs.append((1 / setting, program(name, setting), time.process_time() - began))
        print(f"    {name}, {setting:g}: {runs[-1][1]:.3f} ms in {runs[-1][2]:.1f} s", flush=True)
    return runs


def errors(runs, limit):
    return [(effort, abs(value / limit - 1), seconds) for effort, value, seconds in runs]


if __name__ == "__main__":
    for model in sys.argv[1:] or MODELS:
        compiled_scheme(model)
        # Luo and Rudy's rates jump, so the peer converges slowly.
        count = 6 if model == "luo-rudy" else 4
        with_fesplit(model, 0.5)  # This compiles.
        *ours, converged = curve(with_fesplit, model, [0.5, 0.3, 0.1, 3e-2, 1e-3])
        theirs = curve(with_beat, model, 0.05 / 2 ** np.arange(count))
        # Its values converge geometrically, so Aitken's method gives their limit.
        a, b, c = (value for _, value, _ in theirs[-3:])
        limit = c - (c - b) ** 2 / (c - 2 * b + a)
        print(f"    limits: {converged[1]:.3f} ms and {limit:.3f} ms")
        found = {"fesplit": errors(ours, converged[1]), "fenicsx-beat": errors(theirs, limit)}
        curves.store(f"cardiac slab, {model}", 5e-3, found)
