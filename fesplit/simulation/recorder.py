"""Writing a run into its folder."""

import urllib.parse
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

from dolfinx import fem

from fesplit.dae.snapshot import Snapshot
from fesplit.discretization.spaces.layout import Layout
from fesplit.errors import InputError
from fesplit.io.canvas import Canvas, canvases
from fesplit.io.checkpoint import Checkpoints
from fesplit.io.folder import claim_folder, clear_folder, release_folder
from fesplit.io.history import TimeSeries
from fesplit.io.paraview import FORMATS, Series
from fesplit.io.pictures import arrange, field_panels, history_panels, profile_panels, save
from fesplit.model.constraints import Divergence, Weak
from fesplit.model.problem import Problem
from fesplit.runtime.parallel import on_root, together
from fesplit.simulation.results import State
from fesplit.simulation.settings import Settings

# Without `every`, a long run would fill the disk with a frame for each step.
_MOST_FRAMES = 100


def _split(state: State) -> tuple[dict[str, fem.Function], dict[str, float]]:
    items = state.fields | state.multipliers
    numbers = {name: item for name, item in items.items() if isinstance(item, float)}
    return {name: item for name, item in items.items() if name not in numbers}, numbers


class Recorder:
    """The frames, history, checkpoints and pictures of a run. All methods are collective."""

    def __init__(
        self, problem: Problem, layout: Layout, settings: Settings, history: TimeSeries
    ) -> None:
        assert settings.output is not None
        self.directory = Path(settings.output)
        self.checkpoints = Checkpoints(self.directory / "checkpoint.npz", layout)
        self._problem, self._settings, self._history = problem, settings, history
        self.series: Series | None = None
        self._profiles: dict[str, TimeSeries] = {}
        self._lock: BinaryIO | None = None

    def open(self, state: State, progress: Mapping[str, Any] | None) -> None:
        """Start the files for states like this one, or continue them from a checkpoint."""
        comm, directory, settings = self._problem.mesh.comm, self.directory, self._settings
        with together(comm, task := f"Preparing the folder {directory}", InputError):
            self._lock = claim_folder(directory) if comm.rank == 0 else None
        if progress is None:
            on_root(comm, task, lambda: clear_folder(directory, settings.overwrite), InputError)
        elif progress["format"] != settings.format:
            raise InputError(
                f"The first run wrote the format {progress['format']!r}. Resume with that."
            )
        self._history.attach(directory / "history.csv", progress["rows"] if progress else 0)
        for name, rows in state.profiles.items():
            table = self._profiles[name] = TimeSeries(comm, ["t", "distance", *"xyz", "value"])
            path = directory / f"profile-{urllib.parse.quote(name, safe=' ')}.csv"
            table.attach(path, len(rows) * len(progress["frames"]) if progress else 0)
        self._canvases = canvases(_split(state)[0]) or [Canvas(self._problem.mesh, {})]
        self.series = FORMATS[settings.format](
            directory, self._canvases, progress["frames"] if progress else []
        )

    def frame(self, state: State, last: bool) -> None:
        """Add a frame, unless it follows the previous one too closely."""
        assert self.series is not None
        settings, times = self._settings, self.series.times
        gap = (
            0 if settings.every or last else 0.999 * (settings.end - settings.start) / _MOST_FRAMES
        )
        if not times or state.t - times[-1] > gap:
            self.series.write(state.t, *_split(state))
            for name, table in self._profiles.items():
                table.extend([[state.t, *row] for row in state.profiles[name].tolist()])

    def checkpoint(self, snapshot: Snapshot, step: int) -> None:
        """Store the snapshot after so many steps, and how far the other files have come."""
        assert self.series is not None
        files = {
            "format": self._settings.format,
            "rows": len(self._history),
            "frames": self.series.times,
        }
        # The frames of the other formats cannot serve as another run's initial values.
        self.checkpoints.write(snapshot, {"step": step, **files}, mesh=files["format"] != "pvd")

    def draw(self, state: State) -> None:
        """Leave pictures of the history, and of the fields and the multipliers that are fields."""
        shown = {
            name: function
            for name, function in _split(state)[0].items()
            if name in state.fields
            or isinstance(self._problem.constraints[name], Divergence | Weak)
        }
        panels = field_panels(self._canvases, shown)

        def draw() -> None:
            save(arrange([history_panels(self._history.columns())]), self.directory / "history.png")
            if groups := [x for x in (panels, profile_panels(state.profiles)) if x]:
                save(
                    arrange(
                        groups,
                        "steady state" if self._settings.stationary else f"t = {state.t:.6g}",
                    ),
                    self.directory / "final.png",
                )

        on_root(self._problem.mesh.comm, f"Drawing the pictures in {self.directory}", draw)

    def close(self) -> None:
        """Finish the files."""
        if self.series is not None:
            self.series.close()
        if self._lock is not None:
            release_folder(self._lock)
