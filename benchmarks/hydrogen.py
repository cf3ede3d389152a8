"""Work and precision on two models of hydrogen in solids, against FESTIM.

`hydrogen_festim.py` states the same models, and runs in the Python that this script is given. Each
program's error is the largest distance from its own converged curve, over that curve's peak.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import case_text
import curves
import meshio
import numpy as np
from cases import meshed

WALL = """
[fields]
a = { where = "x <= 1", diffusion = 1, reaction = "-into_a" }
b = { where = "x >= 1 and x <= 2", diffusion = 0.3, reaction = "-into_b" }
c = { where = "x >= 2", diffusion = 2, reaction = "-into_c" }
trapped_a = { where = "x <= 1", reaction = "into_a" }
trapped_b = { where = "x >= 1 and x <= 2", reaction = "into_b" }
trapped_c = { where = "x >= 2", reaction = "into_c" }
[definitions]
into_a = "1e4*a*(5 - trapped_a) - 1e4*trapped_a"
into_b = "1e4*b*(2 - trapped_b) - 1e3*trapped_b"
into_c = "1e4*c*(1 - trapped_c) - 1e4*trapped_c"
[constraints]
gas = { type = "dirichlet", field = "a", where = "x < 1e-9", value = "(1 - exp(-5*t))*exp(-4*y^2)" }
vacuum = { type = "dirichlet", field = "c", where = "x > 3 - 1e-9" }
first = { type = "coupling", field = "a", to = "b", value = "b/3" }
second = { type = "coupling", field = "b", to = "c", value = "6*c" }
[monitors]
inventory = { integral = "trapped_b" }
[time]
end = 8
[output]
every = 0.5
"""
# For each model: its monitor, and FESTIM's steps. It has only the implicit Euler method.
MODELS = {
    "desorption spectrum": ("outflux", [1 / 2, 1 / 8, 1 / 32, 1 / 64]),
    "wall of three materials": ("inventory", [1 / 8, 1 / 32, 1 / 64]),
}


def with_fesplit(name, folder, tolerance):
    began = time.process_time()
    if name.startswith("wall"):
        case = case_text.build(f'mesh.file = "{folder}/wall.vtu"{WALL}')
    else:
        case = case_text.build(case_text.BUNDLED / "desorption.toml", "mesh.cells=[1000]")
    values = case_text.solve(case, tolerance=tolerance).history[MODELS[name][0]]
    return np.abs(values[1:]), time.process_time() - began


def with_festim(name, folder, step):
    script = Path(__file__).with_name("hydrogen_festim.py")
    command = [sys.argv[1], script, name.split()[0], folder, str(step)]
    environment = {"PATH": f"{Path(sys.argv[1]).parent}:/usr/bin:/bin", "OMP_NUM_THREADS": "1"}
    environment["HOME"] = str(Path.home())
    run = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment)
    values, seconds = json.loads(run.stdout.splitlines()[-1])
    return np.abs(values), seconds


def distance(values, limit):
    return float(np.abs(values - limit).max() / limit.max())


def compare(name, folder):
    steps, ours = MODELS[name][1], with_fesplit(name, folder, 1e-7)[0]
    with_festim(name, folder, steps[0])  # This compiles.
    runs = [with_festim(name, folder, step) for step in steps]
    theirs = 2 * runs[-1][0] - runs[-2][0]
    print(f"{name}: the two limits differ by {distance(theirs, ours):.1e}")
    found = {
        1 / x: with_fesplit(name, folder, x) for x in (0.1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
    }
    points = {
        "fesplit": [(x, distance(values, ours), t) for x, (values, t) in found.items()],
        "FESTIM": [
            (1 / x, distance(values, theirs), t) for x, (values, t) in zip(steps, runs, strict=True)
        ],
    }
    curves.store(name, 1e-4, points)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        points, cells = meshed(((0, 1, 2, 3), (0, 1)), 0.025)
        np.savez(f"{place}/wall.npz", points=points, cells=cells)
        meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)]).write(
            f"{place}/wall.vtu"
        )
        for model in sys.argv[2:] or MODELS:
            compare(model, place)
