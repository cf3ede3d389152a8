"""What an expert would write instead of fesplit.

A peer takes the case, its effort, a solver of `Matrices.solver`, and a function that it calls with
the share of the run that it has done. It returns the final state as (components, nodes).
"""

import itertools
import math

from petsc4py import PETSc

import numpy as np
from matrices import Matrices

# By order: the new value's weight in the derivative, the old ones', and those that extrapolate.
SBDF = {
    2: (3 / 2, [2, -1 / 2], [2, -1]),
    3: (11 / 6, [3, -3 / 2, 1 / 3], [3, -3, 1]),
    4: (25 / 12, [4, -3, 4 / 3, -1 / 4], [4, -6, 4, -1]),
}


def imex(order, exact):
    """SBDF with one matrix. Its starting values are a gift: `exact` gives them for nothing."""

    def run(case, steps, kind, tick):
        system, tau, (shift, past, ahead) = Matrices(case), case.end / steps, SBDF[order]
        solve = system.solver(shift / tau, kind)
        states, terms = np.zeros((2, order, len(system.y)))
        for n in range(steps + 1):
            slots = (n - 1 - np.arange(order)) % order
            past_weights, weights = np.zeros((2, order))
            past_weights[slots], weights[slots] = np.divide(past, tau), ahead
            if n < order:
                y = system.y.copy()
                system.fields(y)[:] = exact(n * tau)
            else:
                history = past_weights @ states
                if case.convects:
                    load = system.load(history) - weights @ terms
                else:
                    load = system.load(history + weights @ terms)
                load[system.held] = case.amplitude(n * tau) * system.profile
                y = solve(load, None if isinstance(kind, str) else weights @ states)
            if not y @ y < 1e30:
                raise ArithmeticError("unstable")
            states[n % order] = y
            terms[n % order] = system.convection(y) if case.convects else system.rate(y)
            tick(n / steps)
        return system.fields(y)

    return run


class _Lagged:
    """A preconditioner that keeps its matrix for `lag` steps, and while the shift stays close."""

    def __init__(self, system, kind, lag, reach):
        self.system, self.kind, self.lag, self.reach = system, kind, lag, reach
        self.shift, self.step = 0.0, 0

    def update(self, ts, t, y, dy, shift, jacobian, preconditioner):
        stale = self.lag and ts.getStepNumber() >= self.step + self.lag
        if stale or abs(shift - self.shift) > self.reach * shift:
            self.solve = self.system.solver(
                shift, self.kind, y.array_r.copy() if self.lag else None
            )
            self.shift, self.step = shift, ts.getStepNumber()

    def apply(self, pc, x, y):
        y.array[:] = self.solve(x.array_r)


def petsc_ts(family, variant, lag=0, adaptive=False):
    """A TS. With `lag`, the matrix holds the exact Jacobian, renewed after so many steps.

    Its effort is the number of steps or, if it is `adaptive`, the tolerance to the power −1/4.
    """

    def run(case, effort, kind, tick):
        system, explicit = Matrices(case), family == "arkimex"
        size, fixed = system.size, np.flatnonzero(~system.free)

        def residual(ts, t, y, dy, result):
            y = y.array_r
            r = system.load(dy.array_r if explicit else dy.array_r - system.rate(y))
            r[:size] += system.stiffness @ y[:size]
            if case.convects:
                r += system.convection(y)
            r[fixed] = y[fixed]
            r[system.held] -= case.amplitude(t) * system.profile
            result.array[:] = r

        def monitor(ts, step, t, y):
            if not y.norm() < 1e15:
                raise ArithmeticError("unstable")
            tick(t / case.end)

        y = PETSc.Vec().createWithArray(system.y)
        lagged = _Lagged(system, kind, lag, 0.3 if family == "bdf" and lag != 1 else 1e-8)
        ts = PETSc.TS().create()
        ts.setIFunction(residual, y.duplicate())
        ts.setIJacobian(lagged.update, PETSc.Mat().createConstantDiagonal((y.size, y.size), 1.0))
        if explicit:
            ts.setRHSFunction(lambda ts, t, y, f: f.setArray(system.rate(y.array_r)), y.duplicate())
        options = {"ts_type": family, "ksp_type": "preonly", "ts_exact_final_time": "matchstep"}
        options |= {
            "ts_adapt_type": "basic" if adaptive else "none",
            "ts_max_snes_failures": -1 if adaptive else 1,
        }
        if family == "bdf":
            options |= {"ts_bdf_order": variant, "snes_linesearch_type": "basic", "snes_max_it": 12}
            options |= {"snes_rtol": 2e-2 if case.convects else 1e-3, "snes_stol": 1e-8}
        else:
            options |= {f"ts_{family}_type": variant, "snes_type": "ksponly"}
        database = PETSc.Options(prefix := f"{family}{variant}_")
        for key, value in options.items():
            database[key] = value
        ts.setOptionsPrefix(prefix)
        ts.setTimeStep(case.end / effort / (100 if adaptive else 1))
        ts.setMaxTime(case.end)
        if adaptive:
            # A pressure is no part of the error.
            absolute = y.duplicate()
            absolute.array[:] = math.inf
            system.fields(absolute.array)[:] = 0.1 * effort**-4.0
            ts.setTolerances(rtol=effort**-4.0, atol=absolute)
        ts.setMonitor(monitor)
        ts.setFromOptions()
        pc = ts.getSNES().getKSP().getPC()
        pc.setType("python")
        pc.setPythonContext(lagged)
        try:
            ts.solve(y)
        finally:
            ts.destroy()
        return system.fields(y.array)

    run.adaptive = adaptive
    return run


def ts_variants(case):
    """The candidates. ARKIMEX methods with an explicit first stage need an invertible mass."""
    if case.convects:
        return {
            f"BDF{k}, Jacobian for 25 steps, adaptive": petsc_ts("bdf", k, 25, True) for k in (3, 4)
        }
    variants = {"ARKIMEX ars443": petsc_ts("arkimex", "ars443")}
    variants |= {"Rosenbrock-W ra34pw2": petsc_ts("rosw", "ra34pw2"), "BDF3": petsc_ts("bdf", 3)}
    for name in ("ra34pw2", "rodas3") if case.slopes else ():
        variants[f"Rosenbrock {name}"] = petsc_ts("rosw", name, 1)
        variants[f"Rosenbrock {name}, adaptive"] = petsc_ts("rosw", name, 1, True)
    for order in (3, 4) if case.slopes else ():
        variants[f"BDF{order}, adaptive"] = petsc_ts("bdf", order, 1, True)
    return variants


def solvers(case):
    """The candidates among the linear solvers."""
    if case.convects:
        return ["mumps"]
    if case.solenoidal:
        return ["mumps", ("fieldsplit with hypre", 1e-3), ("fieldsplit with icc", 1e-3)]
    if case.conserving:
        return [("squared hypre", 1e-2), ("jacobi", 1e-2), ("icc", 1e-2), "mumps"]
    return [("jacobi", 1e-2), *itertools.product(("icc", "hypre"), (1e-2, 1e-3, 1e-4)), "cholesky"]
