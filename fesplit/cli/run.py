"""`fesplit run`."""

import argparse
import re
import warnings
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

import fesplit
from fesplit.cases.loading import located
from fesplit.cases.varying import variables
from fesplit.cli.common import as_json, open_case, say
from fesplit.errors import FesplitWarning
from fesplit.runtime.files import replacing
from fesplit.runtime.parallel import on_root
from fesplit.runtime.stack import versions

SUMMARY_FORMAT = 1


def main(options: argparse.Namespace) -> None:
    """Solve a case, and write its summary."""
    given: list[str] = []
    show = warnings.showwarning

    def note(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        given.extend([str(message)] * issubclass(category, FesplitWarning))
        show(message, category, *place, **more)

    # The caller restores this.
    warnings.showwarning = note
    content, case, folder = open_case(options)
    files = {"output": folder, "resume": options.resume, "overwrite": options.overwrite}
    with located(options.case):
        if options.sensitivities is not None:
            with located("--sensitivities"):
                names = re.split(r"[,;\s]+", options.sensitivities.strip(", "))
                files["sensitivities"], files["update"] = variables(content, case, names)
        result = fesplit.solve(
            case.problem, **case.method, **case.stepping, **case.reporting, **files
        )
    multipliers, unknowns = (
        {name: value for name, value in items.items() if isinstance(value, float)}
        for items in (result.multipliers, result.fields)
    )
    statistics, comm = result.statistics, MPI.COMM_WORLD
    stated = content.model_dump(exclude_none=True, by_alias=True, warnings=False)
    splitting = {"correction": "auto", "linear": "sdirk2"} if statistics.corrections else {}
    stated["time"] = (
        {"scheme": statistics.scheme.replace("steady", "multistep")} | splitting | stated["time"]
    )
    summary = {
        "format": SUMMARY_FORMAT,
        "t": result.t,
        "steps": result.step,
        "reason": result.reason,
        "monitors": result.monitors,
        "multipliers": multipliers,
        "lumped_unknowns": unknowns,
        "constraint_residual": result.constraint_residual,
        "warnings": given,
        "statistics": asdict(statistics),
        "ranks": comm.size,
        "case": stated,
        "versions": versions(),
    }
    slopes = {k: x for k, x in result.sensitivities.items() if k not in result.profiles}
    summary |= {"sensitivities": slopes} if options.sensitivities else {}

    def write() -> None:
        with replacing(folder / "summary.json") as file:
            file.write(f"{as_json(summary)}\n".encode())

    on_root(comm, f"Writing {folder / 'summary.json'}", write)
    why = {"end": "", "steady": " (a steady state)", "monitor": " (a monitor's level)"}[
        result.reason
    ]
    steps = f"{result.step} step{'s' * (result.step != 1)}"
    goal = "a steady state" if statistics.scheme == "steady" else f"t = {result.t:.6g}{why}"
    say(f"Reached {goal} in {steps} and {statistics.seconds:.1f} s.")
    lines = {"scheme": statistics.scheme}
    for label in ("corrections", "forms", "orders"):
        if counts := getattr(statistics, label):
            lines[label[:-1]] = ", ".join(f"{name} ({count}×)" for name, count in counts.items())
    lines |= {f"solver for {purpose}": solver for purpose, solver in statistics.solvers.items()}
    lines |= {name: f"{value:.8g}" for name, value in (result.monitors | unknowns).items()}
    lines |= {f"multiplier {name}": f"{value:.8g}" for name, value in multipliers.items()}
    lines |= {f"d({k})/d({p})": f"{x:.6g}" for k, row in slopes.items() for p, x in row.items()}
    lines["constraint residual"] = f"{result.constraint_residual:.1e}"
    for name, text in lines.items():
        say(f"  {name:<{max(map(len, lines))}}  {text}")
    assert result.path is not None
    series = ", ".join(map(str, [result.path, *sorted(folder.glob(f"{result.path.stem}-part*"))]))
    say(f"Open {series} in ParaView. The history and the summary lie beside it.")
