"""Work–precision curves beside hand-written peers; docs/performance.md gives the method."""

import argparse
import itertools
import math
import time
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import curves
import matrices
import numpy as np
import peers
from cases import CASES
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
            spaced = state.t > 1.05 * max(self.early, default=0) + 1e-7 * case.end
            if not self.early or (spaced and state.t < case.end / 3):
                self.early[state.t] = case.state()
        self.reference = case.state()

    def exact(self, t):
        """Interpolate the early states of the converged run."""
        if t in self.early:
            return self.early[t]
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
        start = time.process_time()

        def tick(share):
            marks.append((share, now := time.process_time() - start - self.gift))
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
        seconds = time.process_time() - start - self.gift
        return Point(effort, seconds, self.distance(state), **matrices.work)

    def imex(self, order):
        def free(t):
            start, state = time.process_time(), self.exact(t)
            self.gift += time.process_time() - start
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


def curve(run, effort, factor, target):
    """Return runs at efforts that differ by a factor, on both sides of the target error."""
    points = [run(effort)]
    while points[-1].error > target and not points[-1].extrapolated and len(points) < 6:
        points.append(run(points[-1].effort * factor))
    while points[0].error < math.inf and (points[0].error <= target or len(points) < 3):
        if points[0].effort < 1.2 * factor:
            break
        points.insert(0, run(points[0].effort / factor))
    # A method at its limit of stability has no smooth error, so that gap is narrowed.
    for low, high in itertools.pairwise(points[:]):
        if low.error > 100 * target and high.error <= target:
            points.append(run(math.sqrt(low.effort * high.effort)))
    return [(x.effort, x.error, x.seconds) for x in points if x.error < math.inf]


def best_peer(small, large, variants, budget):
    """Choose the method by its solves on the small mesh, and its solver by a trial on the large."""
    case, found = small.case, {}
    for name, make in variants.items():
        kind = "mumps" if case.solenoidal else "cholesky"
        run = partial(small.measure, make(small), kind=kind, budget=100 if case.convects else 10)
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
        return {}
    method, effort, kinds = variants[name](large), found[name].effort, peers.solvers(case)
    trials = {}
    for kind in kinds:
        fastest = min(
            (x.seconds for x in trials.values() if x.error <= small.target), default=budget
        )
        trials[kind] = large.measure(method, effort, kind, budget=fastest)
        print(f"    large: {name}, {kind}: {trials[kind]}", flush=True)
    enough = max(small.target, 1.3 * min(x.error for x in trials.values()))
    kind = min(trials, key=lambda key: (trials[key].error > enough, trials[key].seconds))
    known = {effort: trials[kind]}

    def run(effort):
        effort = effort if "adaptive" in name else math.ceil(effort)
        return known.pop(effort, None) or large.measure(method, effort, kind, budget)

    points = curve(run, effort, 1.4, large.target)
    return {f"{name}, {kind if isinstance(kind, str) else kind[0]}": points} if points[1:] else {}


def compare(name, quick, methods):
    build, full, size = CASES[name]
    convects = build(size).convects
    small = Trial(build, size, 1e-3 if convects else 1e-5)
    large, budget = small if quick else Trial(build, full, small.target), 300 if convects else 60
    found = {
        "fesplit": curve(partial(large.measure, ours), 9 if convects else 5, 1.4, large.target)
    }
    if "IMEX" in methods:
        orders = (3,) if convects else (2, 3, 4)
        variants = {f"SBDF{k}": partial(Trial.imex, order=k) for k in orders}
        found |= best_peer(small, large, variants, budget)
    if "TS" in methods:
        variants = {key: lambda trial, x=x: x for key, x in peers.ts_variants(small.case).items()}
        found |= {f"TS {k}": x for k, x in best_peer(small, large, variants, budget).items()}
    print(f"    {large.reference.size} unknowns without multipliers; {found}")
    curves.store(name, large.target, found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--methods", default="IMEX,TS")
    parser.add_argument("--quick", action="store_true", help="stay on the small meshes")
    options = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("the peers run on one rank; start this without mpirun")
    for case_name in options.cases:
        print(case_name, flush=True)
        compare(case_name, options.quick, options.methods.split(","))
