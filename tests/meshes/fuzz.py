"""Read seeded mutations of the sample meshes: `python fuzz.py FIRST_SEED COUNT [FOLDER]`.

A mutation must give a mesh or an InputError, in bounded time and memory. A crash leaves its input
in the folder that is printed first.
"""

import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import fesplit
from fesplit.meshes import domain

SAMPLES = Path(__file__).parents[1] / "data/meshes"
NUMBERS = b"0 1 2 3 4 7 8 -1 27 72 255 0.5 1e-300 1e300 nan 40000 2000000000 99999999999999999999"
CELLS, MEMORY, SECONDS = 50_000, 2**29, 10


def mutated(data, draw):
    for _ in range(draw.choice([1, 1, 1, 2, 4])):
        at, lines = draw.randrange(len(data) + 1), data.splitlines(keepends=True) or [b""]
        numbers, line = list(re.finditer(rb"-?\d+\.?\d*", data)), draw.randrange(len(lines))
        match draw.randrange(10):
            case 0:
                data = data[:at] + data[at + draw.choice([1, 4, 30, len(data)]) :]
            case 1 | 2:
                patch = draw.choice([draw.randbytes(1), b"\x01", b"\x02", b"\xff\xff\xff\x7f"])
                data = data[:at] + patch + data[at + len(patch) :]
            case 3:
                data = b"".join(lines[:line] + lines[line + 1 :])
            case 4:
                data = b"".join([*lines[:line], draw.choice(lines), *lines[line:]])
            case _ if numbers:
                old = draw.choice(numbers)
                new = draw.choice([draw.choice(NUMBERS.split()), draw.choice(numbers)[0]])
                data = data[: old.start()] + new + data[old.end() :]
    return data


def main(first, count, folder=SAMPLES):
    domain.MAX_CELLS_PER_RANK = CELLS
    warnings.simplefilter("ignore", fesplit.FesplitWarning)
    samples, outcomes = sorted(Path(folder).iterdir()), Counter()
    scratch = Path(tempfile.mkdtemp())
    print(scratch, flush=True)
    taken = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (taken + MEMORY, taken + MEMORY))
    for seed in range(int(first), int(first) + int(count)):
        sample = samples[seed % len(samples)]
        path = scratch / f"{seed}-{sample.name}"
        path.write_bytes(mutated(sample.read_bytes(), random.Random(seed)))
        # With no handler, the alarm ends even a loop in compiled code.
        signal.alarm(SECONDS)
        try:
            fesplit.read_mesh(path, comm=MPI.COMM_SELF)
            outcomes["read"] += 1
        except fesplit.InputError as error:
            if "into the memory" in str(error):
                raise
            outcomes["refused"] += 1
        path.unlink()
    signal.alarm(0)
    shutil.rmtree(scratch)
    print(f"{outcomes['read']} read, {outcomes['refused']} refused")


if __name__ == "__main__":
    main(*sys.argv[1:])
