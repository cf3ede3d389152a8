"""Flat views of a mesh with its values: lines, planes, surfaces, and cuts through a body."""

from dataclasses import dataclass

import numpy as np

from fesplit.discretization.geometry.regions import bounding_box
from fesplit.io.canvas import Canvas
from fesplit.runtime.parallel import Array, Indices

# Where the first k corners of a tetrahedron lie below a plane: the edges that its triangles join.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
# About so many span a picture. Rank 0 does not collect what they could not show.
_PIXELS = 300


@dataclass(frozen=True, eq=False)
class Section:
    """Segments or triangles, with values at their points.

    Attributes:
        label: Where it lies, if that needs saying.
        axes: The directions of the picture's axes.
        points: Their coordinates, as (points, 3).
        cells: The points of each segment or triangle, the farthest first.
        values: The values, as (points, columns).
    """

    label: str
    axes: tuple[int, int]
    points: Array
    cells: Indices
    values: Array


def sections(canvas: Canvas, values: Array, cuts: int) -> list[Section]:
    """Return views of values at the canvas's local nodes, on rank 0. Collective."""
    space, mesh = canvas.space, canvas.space.mesh
    top, (low, high) = mesh.topology.dim, bounding_box(mesh)
    owned = space.dofmap.list[: mesh.topology.index_map(top).size_local]
    cells = owned[:, _simplices(space.element.interpolation_points)].reshape(-1, top + 1)
    rows = np.hstack([space.tabulate_dof_coordinates(), values])
    # Look along the directions in which the mesh is thinnest.
    normals = np.argsort((high - low)[::-1], kind="stable")[: cuts if top == 3 else 1]
    found = []
    for normal in (2 - normals).tolist():
        axes, level = [k for k in range(3) if k != normal], (low + high)[normal] / 2
        part = (
            _cut(rows, cells, normal, level + 1e-7 * (high - low)[normal])
            if top == 3
            else (rows, cells)
        )
        if top > 1 and mesh.comm.allreduce(len(part[1])) > 2 * _PIXELS**2:
            part = _clustered(part[0], part[1], low, (high - low) / _PIXELS)
        if (parts := mesh.comm.gather(part)) is None:
            continue
        starts = np.cumsum([0, *(len(points) for points, _ in parts)])
        table = np.vstack([points for points, _ in parts])
        joined = np.vstack(
            [items + start for (_, items), start in zip(parts, starts, strict=False)]
        )
        label, points = f"{'xyz'[normal]} = {level:.3g}" if top == 3 else "", table[:, :3]
        if top < 3 and (high - low).min() > 1e-9 * (high - low).max():
            label, points, axes = "seen from (1, 1, 1)", points @ _OBLIQUE, [0, 1]
            joined = joined[np.argsort(points[joined, 2].sum(axis=1))]
        elif top > 1:
            joined = _needles_first(points[:, axes], joined)
        found += [Section(label, (axes[0], axes[1]), points, joined, table[:, 3:])] * bool(
            len(joined)
        )
    return found


_OBLIQUE = np.array([[-1, 1, 0], [-1, -1, 2], [1, 1, 1]]).T / np.sqrt([2, 6, 3])


def _clustered(rows: Array, cells: Indices, low: Array, pixel: Array) -> tuple[Array, Indices]:
    """Merge the points in each pixel, and drop the triangles that this collapses."""
    places = np.rint((rows[:, :3] - low) / np.where(pixel > 0, pixel, 1))
    keys = places @ (_PIXELS + 1.0) ** np.arange(3)
    _, kept, numbers = np.unique(keys, return_index=True, return_inverse=True)
    cells = numbers[cells]
    proper = (cells != np.roll(cells, 1, axis=1)).all(axis=1)
    return np.hstack([low + places[kept] * pixel, rows[kept, 3:]]), cells[proper]


def _needles_first(points: Array, cells: Indices) -> Indices:
    """Order triangles so that others cover the spikes that Matplotlib draws at sharp corners."""
    a, b = np.moveaxis(np.diff(points[cells], axis=1), 1, 0)
    areas = np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])
    return cells[np.argsort(areas / ((a * a + b * b).sum(axis=1) + 1e-300), kind="stable")]


def _simplices(points: Array) -> Indices:
    """Divide the reference cell between its nodes."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    if len(points) == points.shape[1] + 1:
        return np.arange(len(points))[None]
    from scipy.spatial import Delaunay

    return np.asarray(Delaunay(points, qhull_options="Qbb Qc Qz").simplices)


def _cut(rows: Array, cells: Indices, normal: int, level: float) -> tuple[Array, Indices]:
    heights = rows[:, normal] - level
    below = (heights < 0)[cells].sum(axis=1)
    found = []
    for count, edges in _CUTS.items():
        chosen = cells[below == count]
        ends = np.take_along_axis(chosen, np.argsort(heights[chosen], axis=1), axis=1)[:, edges]
        first, second = ends.reshape(-1, 2).T
        fractions = heights[first] / (heights[first] - heights[second])
        found.append(rows[first] + fractions[:, None] * (rows[second] - rows[first]))
    points = np.vstack(found)
    return points, np.arange(len(points)).reshape(-1, 3)
