"""`fesplit converge`."""

import argparse
import math
import re
from typing import Any

import fesplit
from fesplit.cases.expressions import Scope
from fesplit.cases.loading import located
from fesplit.cases.symbols import number
from fesplit.cases.syntax import DECIMAL_COMMA
from fesplit.cli.common import as_json, open_case, say

# The default tolerance would blur the differences between fine meshes.
_TOLERANCE = 1e-7


def main(options: argparse.Namespace) -> None:
    """Print a case's errors and orders, in time or in space."""
    (_in_time if options.refine is None else _in_space)(options)


def _in_time(options: argparse.Namespace) -> None:
    with located(f"--steps {options.steps}"):
        steps = [
            number(Scope({}), item) for item in re.split(r"[,;\s]+", options.steps.strip(", "))
        ]
        if min(steps) <= 0:
            comma = f" {DECIMAL_COMMA}" if re.search(r"\b0,\d", options.steps) else ""
            raise fesplit.InputError(f"Give positive sizes, as in 0.02,0.01.{comma}")
    _, case, folder = open_case(options)
    with located(options.case):
        study = fesplit.convergence(case.problem, steps=steps, multipliers=False, **case.method)
    study.plot(folder / "convergence.png")
    if options.json:
        say(
            as_json(
                {key: getattr(study, key) for key in ("steps", "max_error", "l2_error", "order")}
            )
        )
    else:
        say(f"{study.table()}\nThe plot is {folder / 'convergence.png'}.")


def _in_space(options: argparse.Namespace) -> None:
    if options.refine < 1:
        raise fesplit.InputError("--refine: Give the number of halvings; an order needs 2 or more.")
    cells, rows = [], []
    for level in range(options.refine + 1):
        _, case, _ = open_case(options, refine=level)
        monitors = {k: x for k, x in case.reporting["monitors"].items() if x.kind != "profile"}
        stepping = dict(case.stepping)
        if "step" not in stepping:
            stepping.setdefault("tolerance", _TOLERANCE)
        with located(options.case):
            if not monitors:
                raise fesplit.InputError("monitors: --refine compares monitors. Add one.")
            result = fesplit.solve(case.problem, **case.method, **stepping, monitors=monitors)
        cells.append(case.symbols.domain.count())
        rows.append(result.monitors)
    noise = stepping.get("tolerance", 1e-12)
    found = {name: richardson([row[name] for row in rows], noise) for name in monitors}
    if options.json:
        say(as_json({"cells": cells, "monitors": found}))
        return
    table = [["cells", *map(str, cells), "order", "extrapolated"]]
    for name, item in found.items():
        numbers = [f"{x:.8g}" for x in item["values"]]
        numbers += [f"{item['order']:.2f}", f"{item['extrapolated']:.8g}"]
        table.append([name, *(text.replace("nan", "-") for text in numbers)])
    widths = [max(map(len, column)) for column in table]
    for line in zip(*table, strict=True):
        say("  ".join(f"{text:>{width}}" for text, width in zip(line, widths, strict=True)))
    if any(math.isnan(item["order"]) for item in found.values()):
        say(
            "A monitor has no order if it is the same on the meshes, to the tolerance, or if its "
            "changes do not yet fall with one sign. In that case, refine further."
        )


def richardson(values: list[float], noise: float) -> dict[str, Any]:
    """Return the order and the limit that the last three values show, or NaN where there is none.

    Changes below the fraction `noise` of the value count as none.
    """
    order, limit, last = math.nan, math.nan, values[-1] - values[-2]
    if abs(last) <= noise * abs(values[-1]):
        limit = values[-1]
    elif len(values) > 2 and (ratio := (values[-2] - values[-3]) / last) > 1:
        order, limit = math.log2(ratio), values[-1] + last / (ratio - 1)
    return {"values": values, "order": order, "extrapolated": limit}
