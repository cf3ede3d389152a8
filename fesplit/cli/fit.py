"""`fesplit fit`."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import tomlkit

import fesplit
from fesplit.cases.loading import beside, located, stated_text
from fesplit.cases.schema import CaseFile, Earlier
from fesplit.cases.symbols import table_readings
from fesplit.cases.varying import variables
from fesplit.cli.common import as_json, open_case, say
from fesplit.errors import InputError, require_choice
from fesplit.runtime.files import replacing
from fesplit.runtime.parallel import on_root

FIT_FORMAT = 1


def main(options: argparse.Namespace) -> None:
    """Fit the parameters of a case; the files always hold the best values so far."""
    content, case, folder = open_case(options)
    comm = MPI.COMM_WORLD

    def note(best: Any) -> None:
        def write() -> None:
            folder.mkdir(parents=True, exist_ok=True)
            texts = {
                "fitted.toml": _fitted_case(options, content, best.parameters, folder),
                "fit.json": f"{as_json({'format': FIT_FORMAT} | _numbers(best))}\n",
            }
            for name, text in texts.items():
                with replacing(folder / name) as file:
                    file.write(text.encode())
            values = ", ".join(f"{name} = {x:.6g}" for name, x in best.parameters.items())
            stream = sys.stderr if options.json else sys.stdout
            line = f"Run {best.runs}: the best rms so far is {best.rms:.6g}, with {values}"
            print(line, file=stream, flush=True)

        on_root(comm, f"Writing into {folder}", write)

    with located(options.case):
        if content.fit is None:
            raise InputError(
                "fit: This table is missing. It names the `parameters` and the `data`."
            )
        with located("fit.parameters"):
            parameters, update = variables(content, case, content.fit.parameters)
        data = {}
        for monitor, name in content.fit.data.items():
            with located(f"fit.data.{monitor}"):
                require_choice("table", name, content.tables)
                data[monitor] = table_readings(
                    content.tables[name], case.symbols.numbers, options.case.parent, comm
                )
        best = fesplit.fit(
            case.problem,
            parameters=parameters,
            data=data,
            update=update,
            callback=note,
            monitors=case.reporting["monitors"],
            **case.method,
            **case.stepping,
        )
    best.plot(folder / "fit.png")
    if options.json:
        say(as_json(_numbers(best)))
        return
    width = max(map(len, best.parameters))
    say(f"Fitted in {best.runs} runs, with an rms residual of {best.rms:.6g}.")
    say(f"  {'':<{width}}  {'value':>12}  {'error':>9}  correlation")
    for (name, value), row in zip(best.parameters.items(), best.correlation, strict=True):
        cells = " ".join(f"{x:6.3f}" for x in row)
        say(f"  {name:<{width}}  {value:12.6g}  {best.errors[name]:9.3g}  {cells}")
    weighted = [name for name, rows in data.items() if rows.shape[1] == 3]
    if weighted:
        say(f"The third column gave the standard deviations of {', '.join(weighted)}.")
    say(f"The picture is {folder / 'fit.png'}, and the fitted case {folder / 'fitted.toml'}.")


def _numbers(best: Any) -> dict[str, Any]:
    found = {
        key: getattr(best, key) for key in ("parameters", "errors", "correlation", "rms", "runs")
    }
    return found | {"correlation": best.correlation.tolist()}


def _fitted_case(
    options: argparse.Namespace, content: CaseFile, values: dict[str, float], folder: Path
) -> str:
    """Return the case file with these values, its comments, and paths that hold in the folder."""
    document: Any = tomlkit.parse(stated_text(options.case, options.set))

    def move(table: Any, key: str) -> None:
        if key in table and (path := beside(options.case.parent, table[key])).exists():
            table[key] = os.path.relpath(path.resolve(), folder.resolve())

    for name, value in values.items():
        document["parameters"][name] = float(f"{value:.10g}")
    for key in ("file", "cell_tags", "facet_tags"):
        move(document["mesh"], key)
    for name in content.tables:
        move(document["tables"][name], "file")
    for name in (x for x, table in content.fields.items() if isinstance(table.initial, Earlier)):
        move(document["fields"][name]["initial"], "from")
    return str(tomlkit.dumps(document))
