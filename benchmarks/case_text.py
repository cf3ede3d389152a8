"""Cases from the text of a case file, or from its path."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import fesplit
from fesplit.cases.building import build_case
from fesplit.cases.loading import load_case

BUNDLED = Path(fesplit.__file__).parent / "cases/examples"


def build(content, *changes):
    """Build a case, with changes like those of --set."""
    with tempfile.TemporaryDirectory() as folder:
        path = content
        if isinstance(content, str):
            (path := Path(folder, "case.toml")).write_text(content)
        return build_case(load_case(path, changes), path.parent, MPI.COMM_WORLD)


def solve(case, **options):
    """Solve a case as `fesplit run` does, but without files."""
    stated = case.method | case.stepping | case.reporting | {"checkpoint_every": None}
    return fesplit.solve(case.problem, **stated | options)
