"""Time series for ParaView."""

import html
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from fesplit.errors import InputError
from fesplit.io.canvas import Canvas
from fesplit.io.grid import Grid
from fesplit.io.sharing import in_blocks, write_segments
from fesplit.io.vtkhdf import HdfSeries
from fesplit.runtime.files import replacing
from fesplit.runtime.parallel import on_root

_BLOCK, _MESH_LEVEL = 2**20, 4
_TYPE_NAMES = {"float64": "Float64", "int64": "Int64", "int32": "Int32", "uint8": "UInt8"}


def _name(text: str) -> str:
    """Quote a name for XML, which cannot hold control characters even when escaped."""
    plain = re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)
    return f'"{html.escape(plain)}"'


@dataclass(frozen=True, eq=False)
class _Encoded:
    """The start of an array's tag, this rank's two segments of it, and its bytes on all ranks."""

    tag: str
    segments: tuple[bytes, bytes]
    size: int


def _encoded(comm: MPI.Comm, name: str, slab: np.ndarray, level: int | None) -> _Encoded:
    """Put a distributed array into VTK's blocks. Collective.

    Without a `level`, only a block that is mostly zeros is compressed: other doubles gain little.
    """
    blocks, count = in_blocks(comm, slab, _BLOCK)
    packed = [zlib.compress(x.data, level or int(np.count_nonzero(x) < len(x) / 2)) for x in blocks]
    sizes = [size for own in comm.allgather(list(map(len, packed))) for size in own]
    head = np.array([len(sizes), _BLOCK, count % _BLOCK, *sizes], "<u8").tobytes()
    tag = (
        f'<DataArray type="{_TYPE_NAMES[slab.dtype.name]}" Name={_name(name)} '
        f'format="appended" NumberOfComponents="{int(np.prod(slab.shape[1:]))}"'
    )
    return _Encoded(tag, (head * (comm.rank == 0), b"".join(packed)), len(head) + sum(sizes))


class _Frames:
    """The functions of one canvas as binary VTU files. Collective."""

    def __init__(self, canvas: Canvas) -> None:
        self._grid = grid = Grid(canvas)
        self._mesh = [_encoded(grid.comm, *item, _MESH_LEVEL) for item in grid.mesh().items()]

    def write(
        self, path: Path, functions: Mapping[str, fem.Function], numbers: Mapping[str, float]
    ) -> None:
        grid, first = self._grid, self._grid.comm.rank == 0
        arrays = self._mesh + [
            _encoded(grid.comm, *x, None) for x in grid.values(functions).items()
        ]
        scalars = "".join(
            f'<DataArray type="Float64" Name={_name(name)} NumberOfTuples="1" '
            f'format="ascii">{value!r}</DataArray>\n'
            for name, value in numbers.items()
        )
        starts = np.cumsum([0, *(item.size for item in arrays)])
        tags = [f'{item.tag} offset="{at}"/>\n' for item, at in zip(arrays, starts, strict=False)]
        # From version 2.2 on, VTK numbers the nodes of Lagrange hexahedra as DOLFINx does.
        head = (
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="2.2" '
            'byte_order="LittleEndian" header_type="UInt64" '
            'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
            f"<FieldData>\n{scalars}</FieldData>\n"
            f'<Piece NumberOfPoints="{grid.nodes.count}" NumberOfCells="{grid.cells.count}">\n'
            f"<Points>\n{tags[0]}</Points>\n<Cells>\n{''.join(tags[1:4])}</Cells>\n"
            f"<PointData>\n{''.join(tags[4:])}</PointData>\n</Piece>\n</UnstructuredGrid>\n"
            '<AppendedData encoding="raw">\n_'
        )
        data = [segment for item in arrays for segment in item.segments]
        segments = [head.encode() * first, *data, b"\n</AppendedData>\n</VTKFile>\n" * first]
        write_segments(grid.comm, f"Writing {path}", path, segments)


class PvdSeries:
    """A VTU file for each time and part, and an index that lists the finished ones. Collective.

    Attributes:
        path: The file to open.
        times: The times of the frames.
    """

    def __init__(self, directory: Path, canvases: Sequence[Canvas], times: Sequence[float]) -> None:
        self.path, self.times = directory / "solution.pvd", list(times)
        self._comm, self._task = canvases[0].space.mesh.comm, f"Writing {self.path}"
        self._grids = [_Frames(canvas) for canvas in canvases]
        self._names = [
            f" name={_name(', '.join(x.functions))}" * bool(canvases[1:]) for x in canvases
        ]
        on_root(self._comm, self._task, self._start)

    def _frame(self, number: int, part: int) -> str:
        return f"frames/{number:06d}{f'-{part}' * bool(part)}.vtu"

    def _start(self) -> None:
        """Drop the frames that a killed run wrote after its last checkpoint."""
        frames = self.path.parent / "frames"
        frames.mkdir(exist_ok=True)
        self._write_index()
        for path in frames.glob("*.vtu"):
            if (number := path.stem.partition("-")[0]).isdigit() and int(number) >= len(self.times):
                path.unlink()

    def _write_index(self) -> None:
        entries = (
            f'<DataSet timestep="{t!r}" part="{part}"{name} file="{self._frame(k, part)}"/>\n'
            for k, t in enumerate(self.times)
            for part, name in enumerate(self._names)
        )
        with replacing(self.path) as file:
            file.write(
                '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
                f"{''.join(entries)}</Collection>\n</VTKFile>\n".encode()
            )

    def write(
        self, t: float, functions: Mapping[str, fem.Function], numbers: Mapping[str, float]
    ) -> None:
        """Add a frame."""
        for part, grid in enumerate(self._grids):
            path = self.path.parent / self._frame(len(self.times), part)
            grid.write(path, functions, {**numbers, "TimeValue": t})
        self.times.append(t)
        on_root(self._comm, self._task, self._write_index)

    def close(self) -> None:
        """Do nothing: each frame is complete once it is written."""


class VtxSeries:
    """ADIOS2's format, which all ranks write at once. A resumed run starts further files."""

    def __init__(self, directory: Path, canvases: Sequence[Canvas], times: Sequence[float]) -> None:
        if not dolfinx.has_adios2:
            raise InputError("This DOLFINx was built without ADIOS2. Use the format 'pvd'.")
        self.times, stem = list(times), f"solution-{len(times):06d}" if times else "solution"
        self.path, self._canvases = directory / f"{stem}.bp", canvases
        self._writers = [
            dolfinx.io.VTXWriter(
                canvas.space.mesh.comm,
                directory / f"{stem}-part{part}.bp" if part else self.path,
                list(canvas.functions.values()),
                mesh_policy=dolfinx.io.VTXMeshPolicy.reuse,
            )
            for part, canvas in enumerate(canvases)
        ]

    def write(
        self, t: float, functions: Mapping[str, fem.Function], numbers: Mapping[str, float]
    ) -> None:
        """Add a frame; the numbers are in the history alone."""
        for canvas, writer in zip(self._canvases, self._writers, strict=True):
            canvas.draw(functions)
            writer.write(t)
        self.times.append(t)

    def close(self) -> None:
        """Finish the files."""
        for writer in self._writers:
            writer.close()


type Series = PvdSeries | HdfSeries | VtxSeries
FORMATS: dict[str, type[Series]] = {"pvd": PvdSeries, "vtkhdf": HdfSeries, "vtx": VtxSeries}
