"""The time of fesplit alone on the cases of `accuracy.py`, at a fixed tolerance for each."""

import sys
import time

from cases import CASES

import fesplit

TOLERANCES = {"allen-cahn": 1.5e-2, "oregonator": 4e-4, "trapping": 1e-3}
TOLERANCES |= {"stokes-2d": 9e-4, "stokes-3d": 3e-4, "cylinder": 3.3e-5}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        build, full, small = CASES[name]
        fesplit.solve((case := build(small)).problem(), end=case.end / 100)  # This compiles.
        problem, start = build(full).problem(), time.perf_counter()
        work = fesplit.solve(problem, end=case.end, tolerance=TOLERANCES[name]).statistics
        print(
            f"{name:<11} {time.perf_counter() - start:5.1f} s, {work.linear_solves} solves, "
            f"{work.krylov_iterations} iterations: {work.solvers['u: steps']}",
            flush=True,
        )
