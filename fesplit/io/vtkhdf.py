"""A time series in VTKHDF, which holds its mesh once.

Most builds of h5py are serial. So rank 0 has HDF5 lay out the file, and all ranks fill in the data.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fesplit.io.canvas import Canvas
from fesplit.io.grid import Grid
from fesplit.io.sharing import write_at
from fesplit.runtime.parallel import offsets, on_root

# With one piece and one mesh, these are the same for each frame.
_CONSTANT = {
    "NumberOfParts": 1, "PartOffsets": 0, "PointOffsets": 0, "CellOffsets": 0,
    "ConnectivityIdOffsets": 0,
}  # fmt: skip


def _open(path: Path, mode: str = "r+") -> Any:
    import h5py

    # ParaView may have the file open, and some cluster file systems have no locks.
    return h5py.File(path, mode, locking=False)


def _reserved() -> dict[str, Any]:
    """Return the options of a dataset that takes its room at once, and leaves it unwritten."""
    import h5py

    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return {"dcpl": properties}


class _File:
    """The frames of one canvas. All is collective."""

    def __init__(self, path: Path, canvas: Canvas, times: Sequence[float]) -> None:
        self._path, self._grid, self._task = path, Grid(canvas), f"Writing {path}"
        self._comm = comm = self._grid.comm
        if not times:
            mesh = {name.capitalize(): slab for name, slab in self._grid.mesh().items()}
            mesh["Offsets"] = np.insert(mesh["Offsets"], [0] * (comm.rank == 0), 0)
            edges = {name: offsets(comm, len(slab)) for name, slab in mesh.items()}
            starts = on_root(comm, self._task, partial(self._create, mesh, edges))
            self._fill(mesh, starts, {name: x[comm.rank] for name, x in edges.items()})
        on_root(comm, self._task, partial(self._list, times))

    def _fill(self, slabs: Mapping[str, np.ndarray], starts: Any, rows: Mapping[str, int]) -> None:
        parts = [
            (starts[name] + rows[name] * slab.itemsize * int(np.prod(slab.shape[1:])), slab)
            for name, slab in slabs.items()
        ]
        write_at(self._comm, self._task, self._path, parts)

    def _create(self, mesh: Mapping[str, np.ndarray], edges: Any) -> dict[str, int]:
        with _open(self._path, "w") as file:
            root = file.create_group("VTKHDF")
            root.attrs["Version"], root.attrs["Type"] = (2, 0), np.bytes_("UnstructuredGrid")
            counts = {"Points": "Points", "Cells": "Types", "ConnectivityIds": "Connectivity"}
            for label, name in counts.items():
                root[f"NumberOf{label}"] = edges[name][-1:]
            for group in ("PointData", "Steps/PointDataOffsets"):
                root.create_group(group)
            return {
                name: root.create_dataset(
                    name, (edges[name][-1], *slab.shape[1:]), slab.dtype, **_reserved()
                ).id.get_offset()
                for name, slab in mesh.items()
            }

    def _reserve(self, fields: Mapping[str, np.ndarray], frame: int) -> dict[str, int]:
        count, starts = self._grid.nodes.count, {}
        with _open(self._path) as file:
            group = file["VTKHDF/PointData"]
            for name, slab in fields.items():
                # A slash would start a group.
                key, rest = name.replace("/", "∕"), slab.shape[1:] if slab.shape[1] > 1 else ()
                if key not in group:
                    layout = {"maxshape": (None, *rest), "chunks": (count, *rest)}
                    group.create_dataset(key, (0, *rest), float, **layout, **_reserved())
                group[key].resize((frame + 1) * count, axis=0)
                corner = (frame * count, *[0] * len(rest))
                starts[name] = group[key].id.get_chunk_info_by_coord(corner).byte_offset
        return starts

    def _list(self, times: Sequence[float]) -> None:
        """Enter the frames that are complete."""
        with _open(self._path) as file:
            steps, frames = file["VTKHDF/Steps"], np.arange(len(times))
            columns = {name: value + 0 * frames for name, value in _CONSTANT.items()}
            columns["Values"] = np.array(times, float)
            for name in file["VTKHDF/PointData"]:
                columns[f"PointDataOffsets/{name}"] = self._grid.nodes.count * frames
            for name, values in columns.items():
                if name not in steps:
                    steps.create_dataset(name, (0,), values.dtype, maxshape=(None,))
                steps[name].resize(len(times), axis=0)
                steps[name][-1:] = values[-1:]
            steps.attrs.modify("NSteps", len(times))

    def write(self, times: Sequence[float], functions: Mapping[str, fem.Function]) -> None:
        """Add the frame for the last of the times."""
        fields = self._grid.values(functions)
        starts = on_root(self._comm, self._task, partial(self._reserve, fields, len(times) - 1))
        self._fill(fields, starts, dict.fromkeys(fields, self._grid.nodes.edges[self._comm.rank]))
        on_root(self._comm, self._task, partial(self._list, times))


class HdfSeries:
    """A file for each part, which a resumed run continues. All is collective."""

    def __init__(self, directory: Path, canvases: Sequence[Canvas], times: Sequence[float]) -> None:
        self.path, self.times = directory / "solution.vtkhdf", list(times)
        self._files = [
            _File(directory / f"solution-part{part}.vtkhdf" if part else self.path, canvas, times)
            for part, canvas in enumerate(canvases)
        ]

    def write(
        self, t: float, functions: Mapping[str, fem.Function], numbers: Mapping[str, float]
    ) -> None:
        """Add a frame; the numbers are in the history alone."""
        for file in self._files:
            file.write([*self.times, t], functions)
        self.times.append(t)

    def close(self) -> None:
        """Do nothing: each frame is complete once it is written."""
