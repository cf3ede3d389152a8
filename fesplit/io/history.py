"""The table of numbers over time."""

import csv
import io
from array import array
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fesplit.errors import InputError
from fesplit.runtime.files import replacing
from fesplit.runtime.parallel import Array, on_root


def _line(cells: Sequence[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode(errors="replace")


def _heading(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula."""
    return "'" + name if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


class TimeSeries:
    """Rows of named numbers, in memory and, with a path, in a CSV file. All is collective."""

    def __init__(self, comm: MPI.Comm, names: Sequence[str]) -> None:
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{repeated[0]!r} would head two columns of the history. Rename one.")
        self._comm, self._names = comm, list(names)
        self._values = array("d")
        self._path: Path | None = None

    def __len__(self) -> int:
        return len(self._values) // len(self._names)

    def attach(self, path: Path, kept: int) -> None:
        """Write to a file from now on, after the first `kept` rows that it holds."""
        headings = [_heading(name) for name in self._names]

        def rewrite() -> list[float]:
            rows = [headings]
            if kept and path.exists():
                with path.open(encoding="utf-8", newline="") as file:
                    rows = list(csv.reader(file))[: kept + 1]
            if rows[:1] != [headings]:
                raise InputError(
                    f"{path} has other columns than this run's {self._names}. Resume with the "
                    "monitors and constraints of the first run, or move that file away."
                )
            values = [float(cell) for row in rows[1:] for cell in row]
            with replacing(path) as file:
                file.writelines(_line(row) for row in rows)
            return values

        self._values = array("d", on_root(self._comm, f"Opening {path}", rewrite, InputError))
        self._path = path

    def append(self, row: Mapping[str, float]) -> None:
        """Add a row."""
        self.extend([[float(row[name]) for name in self._names]])

    def extend(self, rows: Sequence[Sequence[float]]) -> None:
        """Add rows that are in the order of the names."""
        path = self._path
        self._values.extend(value for row in rows for value in row)
        if path is not None:

            def write() -> None:
                with path.open("ab") as file:
                    file.writelines(map(_line, rows))

            on_root(self._comm, f"Writing {path}", write)

    def columns(self) -> dict[str, Array]:
        """Return each column under its name. Not collective."""
        return dict(
            zip(self._names, np.array(self._values).reshape(-1, len(self._names)).T, strict=True)
        )
