"""The compiled kernels against NumPy on 10⁶ nodes, and adaptive steps against fixed ones."""

import argparse
import json
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from cases import oregonator_rate, oregonator_reaction, oregonator_slopes
from dolfinx import fem, mesh

import fesplit
from fesplit.discretization.problem import DiscreteProblem
from fesplit.reaction import tableaux as rule
from fesplit.reaction.flow import ReactionFlow

# NumPy is fastest on pieces that stay in the cache.
CHUNK = 16_384


def numpy_cubic(y, tau, steps):
    """The classical Runge–Kutta method. For a mild reaction, error control would only slow it."""
    h = tau / steps
    for _ in range(steps):
        k1 = y - y * y * y
        k2 = (z := y + h / 2 * k1) - z * z * z
        k3 = (z := y + h / 2 * k2) - z * z * z
        k4 = (z := y + h * k3) - z * z * z
        y = y + h / 6 * (k1 + k4 + 2 * (k2 + k3))
    return y


def numpy_oregonator(y, tau, rtol):
    """RODAS with the exact Jacobian and a step for each node. Finished nodes leave the arrays."""
    result, index = y.copy(), np.arange(y.shape[1])
    left, h = np.full(len(index), tau), np.full(len(index), tau)
    while len(index):
        h = np.minimum(h, left)
        (a, b), _ = oregonator_slopes(y)
        shift = 1 / (rule.ROSENBROCK_GAMMA * h)
        a, d = shift - a, shift + 1
        scale, k = 1 / (a * d - b), np.empty((6, *y.shape))
        for stage in range(6):
            z = y + np.tensordot(rule.ROSENBROCK_A[stage, :stage], k[:stage], 1)
            r = (
                oregonator_rate(z)
                + np.tensordot(rule.ROSENBROCK_C[stage, :stage], k[:stage], 1) / h
            )
            k[stage] = (d * r[0] + b * r[1]) * scale, (r[0] + a * r[1]) * scale
        error = (np.abs(k[5]) / (rtol * (5e-3 + np.abs(y)))).max(axis=0)
        taken = (error <= 1) & (scale > 0)
        y, left = np.where(taken, z + k[5], y), left - taken * h
        h = h * np.where(scale > 0, np.maximum(0.85 / np.sqrt(np.sqrt(error + 1e-4)), 0.15), 0.15)
        if not (going := left > 0).all():
            result[:, index[~going]] = y[:, ~going]
            y, index, left, h = y[:, going], index[going], left[going], h[going]
    return result


def fastest(work, repeats=3):
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        runs.append(time.perf_counter() - start)
    return min(runs), result


def kernel_race(fields, reactions, tau, by_numpy):
    """Time NumPy, and the kernel at the loosest tolerance that is at least as accurate."""
    discrete = DiscreteProblem(
        fesplit.Problem(fields, reaction=dict(zip(fields, reactions, strict=True)))
    )
    start = discrete.layout.read().reshape(len(fields), -1)

    def compiled(flow):
        state = start.ravel().copy()
        flow.advance(state, None, 0.0, tau)
        return state.reshape(start.shape)

    exact = compiled(ReactionFlow(discrete.kinetics, 1e-12))
    pieces = range(0, start.shape[1], CHUNK)
    peer, state = fastest(lambda: np.hstack([by_numpy(start[:, k : k + CHUNK]) for k in pieces]))
    bound = np.abs(state - exact).max()
    for tolerance in 10 ** np.arange(-3, -12, -0.125):
        flow = ReactionFlow(discrete.kinetics, tolerance)
        if (error := np.abs(compiled(flow) - exact).max()) <= bound:
            break
    own = fastest(lambda: compiled(flow))[0]
    return {
        "numpy_seconds": peer,
        "numpy_error": bound,
        "seconds": own,
        "error": error,
        "ratio": peer / own,
    }


def kernels(nodes):
    line = mesh.create_unit_interval(MPI.COMM_SELF, nodes - 1)
    space = fem.functionspace(line, ("Lagrange", 1))
    u, v = fem.Function(space, name="u"), fem.Function(space, name="v")
    u.interpolate(lambda x: 1.2 * np.sin(40 * x[0]))
    cubic = kernel_race([u], [u - u**3], 0.25, lambda y: numpy_cubic(y, 0.25, 4))
    # Ten waves: excited nodes, then stiff refractory ones, then nodes at rest.
    u.interpolate(lambda x: 1e-3 + 0.8 * np.exp(-(((x[0] * 10 % 1 - 0.7) / 0.08) ** 4)))
    v.interpolate(lambda x: 1e-3 + 0.25 * np.exp(-(((x[0] * 10 % 1 - 0.55) / 0.15) ** 2)))
    stiff = kernel_race(
        [u, v], oregonator_reaction(u, v), 5e-3, lambda y: numpy_oregonator(y, 5e-3, 1e-6)
    )
    return {"cubic": cubic, "oregonator": stiff}


def adaptivity(cells):
    """A short pulse heats one side of a plate, which then cools for far longer."""
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    u = fem.Function(fem.functionspace(square, ("Lagrange", 1)), name="u")
    w, v, t = (
        ufl.TrialFunction(u.function_space),
        ufl.TestFunction(u.function_space),
        fem.Constant(square, 0.0),
    )
    side = fesplit.Dirichlet(
        u, on=lambda x: x[0] == 0, value=20 * (t / 5e-3) ** 2 * ufl.exp(-t / 5e-3)
    )
    stiffness = 0.02 * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
    problem = fesplit.Problem(
        u, stiffness=stiffness, reaction=-(u**3), constraints={"side": side}, time=t
    )

    def run(**control):
        result = fesplit.solve(problem, end=10, multipliers=False, **control)
        return result.statistics, result.fields["u"].x.array

    exact = run(tolerance=1e-7)[1]
    adaptive, state = run(tolerance=1e-3)
    error, steps = np.abs(state - exact).max(), 1000
    # The fixed steps stop at the last count that is still too inaccurate, in their favour.
    fixed, state = run(step=10 / steps)
    while steps < 16_000:
        steps *= 2
        attempt = run(step=10 / steps)
        if np.abs(attempt[1] - exact).max() <= error:
            break
        fixed, state = attempt
    return {
        "adaptive": {"steps": adaptive.steps, "seconds": adaptive.seconds, "error": error},
        "fixed": {
            "steps": fixed.steps,
            "seconds": fixed.seconds,
            "error": np.abs(state - exact).max(),
        },
        "ratio": fixed.seconds / adaptive.seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take small meshes")
    parser.add_argument("--out", type=Path, default=Path("results/bench"))
    options = parser.parse_args()
    results = kernels(10**5 if options.quick else 10**6) | {
        "adaptivity": adaptivity(12 if options.quick else 48)
    }
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "kernels.json").write_text(text := json.dumps(results, indent=1))
    print(text)
