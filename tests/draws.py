"""Checks the laws on generated models, and saves each failure as a case file.

Under mpirun the ranks divide the draws among them, unless they are to solve each one `--together`.
"""

import argparse
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest import mock

from mpi4py import MPI

from generated import laws

import fesplit
from fesplit.simulation.recorder import Recorder

WORLD = MPI.COMM_WORLD


def out_of_time(*_):
    raise laws.Broken("the draw does not end in time")


def fault_of(seed, number, comm, out, patience):
    """Return a draw's law, and what is wrong or else None."""
    name, model = laws.drawn(seed, number)
    with tempfile.TemporaryDirectory() as folder:
        trial = laws.Trial(model, comm.bcast(folder), comm)
        try:
            signal.alarm(patience if comm.size == 1 else 0)
            laws.check(name, trial)
            return name, None
        except (laws.Broken, fesplit.FesplitError, fesplit.FesplitWarning) as error:
            fault = f"{name}: {error}"
        finally:
            signal.alarm(0)
            comm.Barrier()
    if comm.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        for k, text in enumerate(trial.texts):
            head = f"# Run {k + 1} of draw {number} from the seed {seed}.\n# {fault}\n"
            (out / f"{seed}-{number}-run{k + 1}.toml").write_text(head + text)
        print(f"draw {number}: {fault}", flush=True)
    return name, fault


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of single draws")
    parser.add_argument("--out", type=Path, default=Path("results/draws"))
    parser.add_argument("--patience", type=int, default=120, help="the seconds for one draw")
    parser.add_argument("--together", action="store_true")
    options, began = parser.parse_args(), time.monotonic()
    signal.signal(signal.SIGALRM, out_of_time)
    comm, numbers = (
        WORLD if options.together else MPI.COMM_SELF,
        options.only or range(options.count),
    )
    # No law looks at the pictures, which would take most of the time.
    with mock.patch.object(Recorder, "draw"):
        found = [
            fault_of(options.seed, number, comm, options.out, options.patience)
            for number in (numbers if options.together else numbers[WORLD.rank :: WORLD.size])
        ]
    found = found if options.together else WORLD.allreduce(found)
    drawn, broken = Counter(x for x, _ in found), Counter(x for x, fault in found if fault)
    if WORLD.rank == 0:
        for name, count in drawn.items():
            print(f"{name}: {count} draws, {broken[name]} broken")
        seconds = time.monotonic() - began
        print(f"seed {options.seed}: {len(found)} draws, {broken.total()} broken, {seconds:.0f} s")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main())
