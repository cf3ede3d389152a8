"""Arguments, messages and exit status. The commands load DOLFINx only when they need it."""

import argparse
import gc
import importlib
import io
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from fesplit.errors import FesplitError, FesplitWarning, InputError
from fesplit.runtime.stack import launcher_rank, load_stack
from fesplit.version import VERSION


class _Parser(argparse.ArgumentParser):
    """Speaks on the first rank alone."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if launcher_rank() == 0:
            super()._print_message(message, file)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line."""
    parser = _Parser(
        prog="fesplit",
        description="Solves diffusion, reaction and flow under constraints, by finite elements.",
        epilog="All commands run under mpirun. The exit status is 0 when done, 2 for bad input, "
        "and 1 for a failed run.",
    )
    parser.add_argument("--version", action="version", version=f"fesplit {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str, more: str = "") -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, epilog=more, allow_abbrev=False
        )

    run = add("run", "solve a case file")
    check = add("check", "validate a case file, and say how it is understood")
    converge = add(
        "converge",
        "measure a case's errors and orders, in time or in space",
        "With --steps, the JSON has the lists `steps`, `max_error`, `l2_error` and `order`. With "
        "--refine, it has the list `cells`, and in `monitors` each one's `values`, `order` and "
        "`extrapolated`.",
    )
    fit = add(
        "fit",
        "fit a case's parameters to measurements",
        "The JSON has `parameters` and `errors` by name, `correlation`, `rms` and `runs`.",
    )
    mesh = add(
        "mesh",
        "describe a mesh file",
        "The JSON has `cells`, `dimension`, `geometric_dimension`, `measure`, and `groups`, each "
        "with `name`, `tag`, `dimension` and `entities`.",
    )
    paper = add("paper", "recompute section 5 of Altmann and Ostermann's paper")
    examples = add("examples", "list the bundled cases, or copy one here")
    add(
        "schema",
        "print the JSON Schema of case files, for editors",
        "For an editor that uses Taplo, save it, and start a case with `#:schema FILE`.",
    )
    add("doctor", "check the installation")
    for command in (run, check, converge, fit):
        command.add_argument("case", type=Path, metavar="CASE", help="a TOML file")
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change a key, as in time.step=0.01",
        )
    for command in (run, converge, fit):
        command.add_argument(
            "--out", type=Path, metavar="DIR", help="the results' folder (default: results/NAME)"
        )
    run.add_argument(
        "--sensitivities",
        metavar="NAMES",
        help="differentiate the monitors by parameters, as in k,S",
    )
    earlier = run.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    earlier.add_argument(
        "--overwrite", action="store_true", help="delete earlier results instead of moving them"
    )
    study = converge.add_mutually_exclusive_group(required=True)
    study.add_argument("--steps", metavar="SIZES", help="step sizes, as in 0.02,0.01")
    study.add_argument("--refine", type=int, metavar="N", help="halve the cells N times, as in 2")
    mesh.add_argument("file", type=Path, metavar="FILE", help="the mesh")
    mesh.add_argument("--cell-tags", type=Path, metavar="FILE", help="a separate file of cell tags")
    mesh.add_argument(
        "--facet-tags", type=Path, metavar="FILE", help="a separate file of facet tags"
    )
    mesh.add_argument(
        "--xdmf", type=Path, metavar="FILE", help="also write it as XDMF, which all ranks can read"
    )
    for command in (converge, fit, mesh):
        command.add_argument("--json", action="store_true", help="print JSON and nothing else")
    paper.add_argument(
        "--out", type=Path, default=Path("results/paper"), metavar="DIR", help="the plots' folder"
    )
    examples.add_argument("name", nargs="?", metavar="NAME", help="the case to copy, with its mesh")
    return parser


def _world() -> Any:
    """Return MPI's world if it is loaded, and else None."""
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)


def _complain(kind: str, message: object) -> None:
    if launcher_rank() == 0:
        print(f"fesplit: {kind}: {message}", file=sys.stderr, flush=True)


def _load(command: str, alone: bool) -> ModuleType:
    """Import a command. If it is `alone` in its process, garbage collection skips the modules."""
    if alone:
        gc.disable()
    if command not in ("examples", "schema", "doctor"):
        load_stack()
        # PETSc would answer these signals with the report of a crash.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    module = importlib.import_module(f"fesplit.cli.{command}")
    if alone:
        gc.freeze()
        gc.enable()
    return module


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal in ASCII must not cost a finished run its report.
        sys.stdout.reconfigure(errors="replace")
    options = build_parser().parse_args(arguments)
    logging.basicConfig(format="fesplit: %(message)s")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", FesplitWarning)
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            _load(options.command, alone=arguments is None).main(options)
    except FesplitError as error:
        _complain("error", error)
        if _world() is not None:
            # A launcher may kill rank 0, and its message, as soon as another rank has failed.
            _world().Barrier()
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, KeyboardInterrupt):
            _complain("error", "Interrupted.")
        elif isinstance(error, MemoryError):
            _complain("error", "Out of memory. Take a coarser mesh, or more machines.")
        else:
            traceback.print_exc()
        # The other ranks may not know, and would wait for ever.
        if _world() is not None and _world().size > 1:
            _world().Abort(1)
        return 1
    return 0
