"""Reading a plain XDMF mesh with each rank taking a fraction of its rows. All is collective.

Plain means linear simplices in HDF5, with grids of integer tags on the same points, as DOLFINx and
meshio write them. A file that is anything else, or faulty, is left to the reader on rank 0, which
mends it or names its fault.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.raw import MOST_TAG_VALUES, Cells, Limit, in_space, tag_array
from fesplit.meshes.tidy import check_cells, fingerprints, flattened
from fesplit.meshes.xdmf import Slab, plain_grids
from fesplit.runtime.parallel import Array, Indices, anywhere, exchange, offsets, together, total

_SHAPES = ("point", "interval", "triangle", "tetrahedron")


class _NotPlain(Exception):
    """Raised on all ranks."""


@dataclass(frozen=True, eq=False)
class Tags:
    """The tags of some entities of one dimension, spread over the ranks by their fingerprints."""

    dimension: int
    keys: np.ndarray
    values: Indices

    def of(self, comm: MPI.Comm, keys: np.ndarray) -> tuple[Indices, Indices]:
        """Return which of some fingerprints have a tag, and those tags."""

        def answer(asked: np.ndarray) -> Indices:
            if not len(self.keys):
                return np.zeros((len(asked), 2), np.int64)
            places = np.searchsorted(self.keys, asked).clip(max=len(self.keys) - 1)
            return np.column_stack([self.keys[places] == asked, self.values[places]])

        found = _ask(comm, keys, _home(comm, keys), answer)
        return np.flatnonzero(found[:, 0]), found[found[:, 0] > 0, 1]


@dataclass(frozen=True, eq=False)
class Share:
    """One rank's rows of the points and the cells; see `TidyMesh`."""

    points: Array
    cells: Cells
    tags: list[Tags]
    links: int
    notes: list[str]


def _home(comm: MPI.Comm, keys: np.ndarray) -> Indices:
    return (keys % np.uint64(comm.size)).astype(np.int64)


def _send(comm: MPI.Comm, rows: np.ndarray, ranks: Indices) -> tuple[np.ndarray, Indices]:
    order = np.argsort(ranks, kind="stable")
    return exchange(comm, rows[order], np.bincount(ranks, minlength=comm.size))


def _ask(comm: MPI.Comm, questions: np.ndarray, ranks: Indices, answer: Any) -> np.ndarray:
    """Return the row that `answer` gives for each question on its rank."""
    answers = exchange(comm, answer((asked := _send(comm, questions, ranks))[0]), asked[1])[0]
    answers[np.argsort(ranks, kind="stable")] = answers.copy()
    return answers


def _most_repeats(comm: MPI.Comm, keys: np.ndarray) -> int:
    counts = np.unique(_send(comm, keys, _home(comm, keys))[0], return_counts=True)[1]
    return int(total(comm, counts.max(initial=0), MPI.MAX))


def _require(comm: MPI.Comm, condition: object) -> None:
    if anywhere(comm, not condition):
        raise _NotPlain


def _tags(comm: MPI.Comm, grid: Slab) -> list[Tags]:
    if not grid.arrays:
        return []
    ((name, values),) = grid.arrays.items()
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(values)[: MOST_TAG_VALUES + 1])))
    _require(comm, tag_array({name: distinct}, []) == name)
    # meshio writes 0 for the cells that gmsh and Medit have in no group.
    kept = values != 0 if ":" in name else slice(None)
    keys, values = fingerprints(grid.nodes[kept]), values[kept].astype(np.int64)
    keys, values = (_send(comm, x, _home(comm, keys))[0] for x in (keys, values))
    keys, first = np.unique(keys, return_index=True)
    _require(comm, len(keys) == len(values))
    return [Tags(grid.nodes.shape[1] - 1, keys, values[first])]


def _fraction(comm: MPI.Comm, files: Sequence[Sequence[Slab]]) -> Share:
    grids, main = [grid for file in files for grid in file], files[0][0]
    edges, width = offsets(comm, len(main.points)), main.nodes.shape[1]
    for grid in grids:
        inside = grid.nodes.min(initial=0) >= 0 and grid.nodes.max(initial=0) < edges[-1]
        same = np.array_equal(in_space(grid.points), in_space(main.points))
        _require(comm, inside and same and grid.nodes.shape[1] <= width)
    _require(comm, width > 1 and all(any(x.arrays for x in file) for file in files[1:]))
    used, local = np.unique(main.nodes, return_inverse=True)
    points, owners = in_space(main.points), np.searchsorted(edges, used, side="right") - 1
    corners = _ask(comm, used, owners, lambda rows: points[rows - edges[comm.rank]])
    _require(comm, len(used) and np.isfinite(corners**2).all())
    with together(comm, "Checking the cells", InputError):
        check_cells(corners, Cells(_SHAPES[width - 1], local.reshape(main.nodes.shape)), [])
    cells = [fingerprints(x.nodes) for x in files[0] if x.nodes.shape[1] == width]
    _require(comm, _most_repeats(comm, cells[0]) == 1)
    # A further grid of cells may only repeat the first one's.
    known = np.sort(_send(comm, cells[0], _home(comm, cells[0]))[0])
    for keys in cells[1:]:
        _require(
            comm, len(Tags(0, known, np.zeros(len(known), int)).of(comm, keys)[0]) == len(keys)
        )
    facets = [fingerprints(np.delete(main.nodes, k, axis=1)) for k in range(width)]
    _require(comm, (links := _most_repeats(comm, np.concatenate(facets))) > 1)
    high, depth = total(comm, [corners.max(axis=0), -corners.min(axis=0)], MPI.MAX)
    notes: list[str] = []
    columns = flattened(np.array([high, -depth]), width - 1, notes).shape[1]
    tags = [item for grid in grids for item in _tags(comm, grid)]
    _require(comm, len({item.dimension for item in tags}) == len(tags))
    points = np.ascontiguousarray(points[:, :columns])
    return Share(points, Cells(_SHAPES[width - 1], main.nodes), tags, links, notes)


def read_share(comm: MPI.Comm, paths: Sequence[Path], limit: Limit) -> Share | None:
    """Return this rank's piece of a mesh with its files of tags, or None if it is not plain."""
    if comm.size == 1 or any(path.suffix.lower() not in (".xdmf", ".xmf") for path in paths):
        return None
    try:
        with np.errstate(all="ignore"):
            with together(comm, "Reading", InputError):
                files = [plain_grids(path, limit, comm.rank, comm.size) for path in paths]
            return _fraction(comm, files)
    except (_NotPlain, InputError):
        return None
