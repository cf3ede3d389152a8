"""Wall time to a given error, beside the peers; docs/performance.md gives the method."""

import argparse
import contextlib
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import matrices
import numpy as np
import peers
from cases import CASES
from newton import newton
from scipy.interpolate import BarycentricInterpolator

import fesplit


class OutOfTime(Exception):
    """Ends a run that has shown its pace."""


@dataclass
class Point:
    """One run. With `extrapolated`, only a part of it was timed, and its error is unknown."""

    effort: float
    seconds: float = math.inf
    error: float = math.inf
    extrapolated: bool = False
    solves: float = math.inf
    setups: float = math.inf


class Trial:
    """A case on one mesh, with its converged solution."""

    def __init__(self, build, size, target):
        self.build, self.target = partial(build, size), target
        self.case = case = self.build()
        self.early = {}
        for state in fesplit.steps(
            case.problem(),
            end=case.end,
            tolerance=target / (300 if case.convects else 30),
            multipliers=False,
        ):
            if state.t < case.end / 3 and len(self.early) < 200:
                self.early[state.t] = case.state()
        self.reference = case.state()

    def exact(self, t):
        """Interpolate the early states of the converged run."""
        times = sorted(self.early, key=lambda known: abs(known - t))[:6]
        weights = BarycentricInterpolator(times, np.eye(len(times)))(t)
        return sum(weight * self.early[known] for weight, known in zip(weights, times, strict=True))

    def distance(self, state):
        error = float(np.linalg.norm(state - self.reference) / np.linalg.norm(self.reference))
        return error if error < 1 else math.inf

    def measure(self, method, effort, kind=None, budget=math.inf):
        """Time a run; cut it short, and extrapolate, once it is bound to exceed `budget`."""
        # A new mesh keeps a run from living on what an earlier one has built.
        case, marks, cut, self.gift = self.build(), [], [], 0.0
        matrices.work.clear()
        start = time.perf_counter()

        def tick(share):
            marks.append((share, now := time.perf_counter() - start - self.gift))
            first, early = marks[len(marks) // 2]
            if len(marks) > 5 and now - marks[0][1] > budget / 8 and first < share < 1:
                seconds = now + (1 - share) * (now - early) / (share - first)
                if now > budget or (seconds > budget and not getattr(method, "adaptive", False)):
                    cut.append(Point(effort, seconds, extrapolated=True))
                    raise OutOfTime

        try:
            state = method(case, effort, kind, tick)
        except (OutOfTime, ArithmeticError, PETSc.Error, fesplit.SolveError):
            return cut[0] if cut else Point(effort)
        seconds = time.perf_counter() - start - self.gift
        return Point(effort, seconds, self.distance(state), **matrices.work)

    def imex(self, order):
        def free(t):
            start, state = time.perf_counter(), self.exact(t)
            self.gift += time.perf_counter() - start
            return state

        return peers.imex(order, free)

    def search(self, run, effort, tries, order=3, whole=True):
        """Find about the least effort that meets the target, and return that run."""
        points = []
        while len(points) < tries:
            points.append(last := run(math.ceil(effort) if whole else effort))
            high = min((p.effort for p in points if p.error <= self.target), default=math.inf)
            low = max(
                (p.effort for p in points if p.error > self.target and p.effort < high), default=1
            )
            # A method at its limit of stability has no smooth error, so the bracket has to close.
            if (
                last.extrapolated
                or high <= max(1.08 * low, low + whole)
                or 0.6 < last.error / self.target <= 1
            ):
                break
            ratio = last.error / (0.8 * self.target)
            effort = last.effort * (
                np.clip(ratio ** (1 / order), 0.4, 3) if ratio < math.inf else 2
            )
            effort = effort if low < effort < high else math.sqrt(low * high)
        good = [point for point in points if point.error <= self.target]
        return (
            min(good, key=lambda point: point.effort)
            if good
            else replace(last, seconds=last.seconds if last.extrapolated else math.inf)
        )


def ours(case, effort, kind, tick):
    fesplit.solve(case.problem(), end=case.end, tolerance=min(effort**-4.0, 0.5))
    return case.state()


@dataclass
class Finalist:
    """A method with its best settings; `run` takes the effort."""

    variant: str
    point: Point
    run: Callable | None = None


def race(finalists):
    """Time the short runs three times, in turns, so that a busy spell of the machine hits all."""
    short = [x for x in finalists if x.run and x.point.seconds < 100 and not x.point.extrapolated]
    rounds = [[x.run(x.point.effort).seconds for x in short] for _ in range(3)]
    for finalist, times in zip(short, zip(*rounds, strict=True), strict=True):
        finalist.point.seconds = statistics.median(times)


def limit(name, size, effort):
    """Return the seconds of a run's matrix products and back-substitutions."""
    events = (
        "MatMult",
        "MatMultAdd",
        "MatMultTranspose",
        "MatMatMultNum",
        "MatResidual",
        "MatSolve",
    )
    code = f"import accuracy as a; a.ours(a.CASES[{name!r}][0]({size!r}), {effort}, None, None)"
    with tempfile.NamedTemporaryFile("r") as log:
        # This format gives each event its own time, without that of the events within it.
        environment = os.environ | {"PETSC_OPTIONS": f"-log_view :{log.name}:ascii_flamegraph"}
        command = [sys.executable, "-c", code]
        subprocess.run(command, cwd=Path(__file__).parent, env=environment, check=True)
        stacks = [line.rsplit(maxsplit=1) for line in log if " " in line]
    return sum(int(micro) for stack, micro in stacks if stack.split(";")[-1] in events) / 1e6


def best_peer(small, large, variants, budget):
    """Choose the method by its solves on the small mesh, and its solver by a trial on the large."""
    case, found = small.case, {}
    for name, make in variants.items():
        kind = "mumps" if case.solenoidal else "cholesky"
        run = partial(small.measure, make(small), kind=kind, budget=100 if case.convects else 2.5)
        adaptive = "adaptive" in name
        first = 15 if adaptive else 8000 if case.convects else 40
        found[name] = small.search(run, first, 3 if case.convects else 9, whole=not adaptive)
        print(f"    small: {name}: {found[name]}", flush=True)
    # A new matrix costs about two solves with CG, and thirty with a factor.
    costs = {
        k: x.solves + (30 if case.solenoidal else 2) * x.setups
        for k, x in found.items()
        if x.error <= small.target
    }
    name = min(costs, key=costs.get, default=next(iter(found)))
    if not found[name].error <= small.target:
        return Finalist("none reaches the error", Point(0))
    method, effort, kinds = variants[name](large), found[name].effort, peers.solvers(case)
    trials = {}
    for kind in kinds:
        fastest = min(
            (x.seconds for x in trials.values() if x.error < 1.3 * small.target), default=budget
        )
        trials[kind] = large.measure(method, effort, kind, budget=fastest)
        print(f"    large: {name}, {kind}: {trials[kind]}", flush=True)
    kind = min(
        trials, key=lambda key: (trials[key].error > 1.3 * small.target, trials[key].seconds)
    )
    known = {effort: trials[kind]}

    def run(effort):
        return known.pop(effort, None) or large.measure(method, effort, kind, budget)

    point = large.search(run, effort, 4, whole="adaptive" not in name)
    solver = kind if isinstance(kind, str) else f"CG with {kind[0]} to {kind[1]}"
    return Finalist(f"{name}, {solver}", point, run)


def newton_loop(small, large):
    """Take the number of steps from runs on the small mesh, and their pace from the large."""
    states = []
    for steps in (16, 32, 64):
        try:
            states.append(newton(small.case, steps, lambda n: None))
        except ArithmeticError:
            return Finalist(f"does not converge at {steps} steps", Point(0))
    error = np.linalg.norm(states[-1] - states[-2]) / np.linalg.norm(states[-1]) / 3
    count = math.ceil(steps * math.sqrt(error / small.target))
    marks = [time.perf_counter()]

    def tick(n):
        marks.append(time.perf_counter())
        if n == 1:
            raise OutOfTime

    with contextlib.suppress(OutOfTime):
        newton(large.case, count, tick)
    seconds = marks[1] - marks[0] + count * (marks[2] - marks[1])
    return Finalist("Crank–Nicolson", Point(count, seconds, extrapolated=True))


def compare(name, quick, methods):
    build, full, size = CASES[name]
    small = Trial(build, size, 1e-3 if name == "cylinder" else 1e-5)
    large = small if quick else Trial(build, full, small.target)
    rows = {}
    if "fesplit" in methods:
        run = partial(large.measure, ours)
        point = large.search(run, 9 if name == "cylinder" else 5, 5, order=4, whole=False)
        rows["fesplit"] = Finalist(f"tolerance {point.effort**-4:.1e}", point, run)
    budget = 200 if name == "cylinder" else 60
    if "IMEX" in methods:
        orders = (3,) if name == "cylinder" else (2, 3, 4)
        variants = {f"SBDF{k}": partial(Trial.imex, order=k) for k in orders}
        rows["IMEX"] = best_peer(small, large, variants, budget)
    if "TS" in methods:
        variants = {key: lambda trial, x=x: x for key, x in peers.ts_variants(small.case).items()}
        rows["TS"] = best_peer(small, large, variants, budget)
    if "Newton" in methods and not small.case.convects:
        rows["Newton"] = newton_loop(small, large)
    race(rows.values())
    table = {key: {"variant": x.variant, **asdict(x.point)} for key, x in rows.items()}
    if "fesplit" in rows:
        table["fesplit"]["limit"] = limit(
            name, size if quick else full, rows["fesplit"].point.effort
        )
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--methods", default="fesplit,IMEX,TS,Newton")
    parser.add_argument("--quick", action="store_true", help="stay on the small meshes")
    parser.add_argument("--out", type=Path, default=Path("results/bench"))
    options = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("the peers run on one rank; start this without mpirun")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.cases:
        print(name, flush=True)
        rows = compare(name, options.quick, options.methods.split(","))
        (options.out / f"{name}.json").write_text(json.dumps(rows, indent=1))
        for method, row in rows.items():
            ratio = row["seconds"] / rows.get("fesplit", row)["seconds"]
            error = "extrapolated" if row["extrapolated"] else f"error {row['error']:.1e}"
            print(
                f"  {method:8}{row['seconds']:9.2f} s {ratio:7.2f}×  {error}  {row['variant']}",
                f"({row['limit']:.2f} s in products)" if "limit" in row else "",
                flush=True,
            )


if __name__ == "__main__":
    main()
