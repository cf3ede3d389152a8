"""Work–precision curves: recording them, reading a time from one, and drawing them all.

Run by itself, it prints the table of ratios and draws the curves that other scripts have stored.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

FOLDER = Path("results/bench")


def time_at(points, target):
    """Return the time at which a curve of (setting, error, seconds) reaches an error for good.

    Between two runs it is read off the straight line in logarithms. If no run is so exact, the line
    through the last two is extended; `extrapolates` tells that.
    """
    errors, seconds = np.log([point[1:] for point in sorted(points) if point[1] < math.inf]).T
    missed = np.flatnonzero(errors > math.log(target))
    if not len(missed):
        return math.exp(seconds.min())
    k = min(missed[-1], len(errors) - 2)
    share = (math.log(target) - errors[k]) / (errors[k + 1] - errors[k])
    return math.exp(seconds[k] + share * max(seconds[k + 1] - seconds[k], 0))


def extrapolates(points, target):
    return bool(max(points)[1] > target)


def ratios(record):
    """Return a line that compares fesplit with each other program."""
    target, curves = record["target"], record["curves"]
    ours = time_at(curves["fesplit"], target)
    others = [
        f"{name} {time_at(points, target):.3g} s = {time_at(points, target) / ours:.3g}×"
        + " (extrapolated)" * extrapolates(points, target)
        for name, points in curves.items()
        if name != "fesplit"
    ]
    return f"{record['case']}, to {target:g}: fesplit {ours:.3g} s; {'; '.join(others)}"


def store(case, target, curves):
    """Keep the curves of a case. Each setting is a number that grows with the effort."""
    record = {"case": case, "target": target, "curves": curves}
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / f"curve {case}.json").write_text(json.dumps(record))
    print(ratios(record), flush=True)


def draw(records, path):

    rows = math.ceil(len(records) / 3)
    figure = Figure(figsize=(11, 2.7 * rows), layout="constrained")
    for k, record in enumerate(records):
        axes = figure.add_subplot(rows, 3, k + 1, title=record["case"])
        for name, points in record["curves"].items():
            _, errors, seconds = np.transpose(sorted(points))
            axes.loglog(seconds, errors, "o-", markersize=3, label=name.split(",")[0])
        axes.axhline(record["target"], color="grey", linestyle=":")
        low, high = axes.get_xlim()
        axes.set(xlabel="seconds", ylabel="error", xlim=(low / 1.5, max(high, 30 * low)))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.legend(fontsize=7)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=FOLDER / "work-precision.png")
    stored = [json.loads(path.read_text()) for path in sorted(FOLDER.glob("curve *.json"))]
    print("\n".join(map(ratios, stored)))
    draw(stored, parser.parse_args().picture)
