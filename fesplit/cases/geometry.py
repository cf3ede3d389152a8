"""The mesh of a case, and its parts."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes

import fesplit
from fesplit.cases.expressions import Scope
from fesplit.cases.loading import beside, located
from fesplit.cases.operations import OPERATORS
from fesplit.cases.schema import MeshTable, ModelTable, Placed
from fesplit.cases.symbols import Symbols, number
from fesplit.cases.syntax import DECIMAL_COMMA
from fesplit.discretization.geometry.partition import cell_partitioner
from fesplit.discretization.geometry.parts import border
from fesplit.discretization.geometry.regions import surface_sides
from fesplit.errors import InputError, require_choice
from fesplit.model.parts import is_surface
from fesplit.runtime.limits import MAX_CELLS_PER_RANK
from fesplit.runtime.parallel import anywhere, largest

_CELLS = {
    "interval": ["interval"],
    "rectangle": ["triangle", "quadrilateral"],
    "box": ["tetrahedron", "hexahedron"],
}
_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# The nodes that gmsh writes are off by up to some 1e-12 of the mesh's size.
_ROUNDING = 2e-11
# So many points are evaluated at once, which bounds the memory.
_MOST_POINTS = 100_000


def build_domain(table: MeshTable, folder: Path, numbers: Scope, comm: MPI.Comm) -> fesplit.Domain:
    """Read the mesh file, or build the shape. Collective."""
    if (table.file is None) == (table.shape is None):
        raise InputError("mesh: Give either `file` or `shape`.")
    own = {"file", "cell_tags", "facet_tags"}
    if stray := (
        table.model_fields_set - own - {"refine"}
        if table.file is not None
        else table.model_fields_set & own
    ):
        raise InputError(
            f"mesh.{min(stray)}: This does not go with `{'shape' if table.shape else 'file'}`. "
            "Drop it."
        )
    if table.shape is not None:
        return _shape(table, table.shape, numbers, comm)
    file, cell_tags, facet_tags = (
        None if name is None else beside(folder, name)
        for name in (table.file, table.cell_tags, table.facet_tags)
    )
    assert file is not None
    with located("mesh.file"):
        return fesplit.read_mesh(
            file, comm=comm, cell_tags=cell_tags, facet_tags=facet_tags, refine=table.refine
        )


def _shape(table: MeshTable, shape: str, numbers: Scope, comm: MPI.Comm) -> fesplit.Domain:
    dimension, cell = list(_CELLS).index(shape) + 1, table.cell or _CELLS[shape][0]
    with located("mesh.cell"):
        require_choice(f"cell of a {shape}", cell, _CELLS[shape])
    with located("mesh.cells"):
        sizes = [_numbers(numbers, item) for item in table.cells or []]
        if len(sizes) != dimension or not all(
            x and x == [max(k // 1, 1) for k in x] for x in sizes
        ):
            raise InputError(
                f"A {shape} needs {dimension} positive whole number(s), such as {[32] * dimension}."
            )
        count = math.prod(map(sum, sizes)) * {"triangle": 2, "tetrahedron": 6}.get(cell, 1)
        if (count := count * 2 ** (table.refine * dimension)) > MAX_CELLS_PER_RANK * comm.size:
            raise InputError(
                f"{count:.3g} cells are past the limit of {MAX_CELLS_PER_RANK} for each rank. "
                "Take fewer."
            )
    with located("mesh.bounds"):
        bounds = [_numbers(numbers, ends) for ends in table.bounds or [[0, 1]] * dimension]
        if [len(x) - 1 for x in bounds] != list(map(len, sizes)) or any(
            min(np.diff(x)) <= 0 for x in bounds
        ):
            comma = f" {DECIMAL_COMMA}" if any(len(ends) > 2 for ends in bounds) else ""
            raise InputError(
                f"A {shape} needs {dimension} rising pair(s), such as {[[0, 1]] * dimension}, or "
                f"one more end than `cells` has stretches in each direction.{comma}"
            )
    counts = [int(sum(size)) << table.refine for size in sizes]
    corners = np.array([(ends[0], ends[-1]) for ends in bounds]).T
    if dimension == 1:
        mesh = meshes.create_interval(
            comm, counts[0], corners[:, 0], partitioner=cell_partitioner()
        )
    else:
        create = meshes.create_rectangle if dimension == 2 else meshes.create_box
        mesh = create(comm, corners, counts, meshes.to_type(cell), partitioner=cell_partitioner())

    def side(name: str, axis: int, level: float) -> fesplit.Region:
        margin = np.ptp(corners[:, axis]) / counts[axis] / 4
        facets = meshes.locate_entities_boundary(
            mesh, dimension - 1, lambda x: abs(x[axis] - level) < margin
        )
        return fesplit.Region(dimension - 1, facets, name)

    sides = [
        side(_SIDES[axis][end], axis, corners[end, axis])
        for axis in range(dimension)
        for end in (0, 1)
    ]
    for x, ends, size, count in zip(mesh.geometry.x.T, bounds, sizes, counts, strict=False):
        if len(size) > 1:
            numbers_along = np.rint((x - ends[0]) / (ends[-1] - ends[0]) * count)
            x[:] = np.interp(numbers_along / 2**table.refine, np.cumsum([0, *size]), ends)
    return fesplit.Domain(mesh, sides)


def _numbers(scope: Scope, source: Any) -> list[float]:
    return [number(scope, item) for item in (source if isinstance(source, list) else [source])]


def at_points(
    source: str | float, numbers: Scope, size: float
) -> Callable[[np.ndarray], np.ndarray]:
    """Turn a condition on x, y and z into a function of points, after checking it.

    Its comparisons hold within the rounding of the points of a mesh of that `size`.
    """
    shifts = _ROUNDING * size * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]).T[..., None]
    operations = {name: (2, _within_rounding(name), OPERATORS[name][2]) for name in _COMPARISONS}

    def function(points: np.ndarray) -> np.ndarray:
        found = []
        for piece in np.array_split(points, points.shape[1] // _MOST_POINTS + 1, axis=1):
            places = dict(zip("xyz", piece[:, None] + shifts, strict=True))
            scope = numbers.having(places, operations={**numbers.operations, **operations})
            values = scope.evaluate(source)
            found.append(np.broadcast_to(values, (shifts.shape[1], piece.shape[1]))[0])
        return np.concatenate(found)

    function(np.empty((3, 0)))
    return function


def _within_rounding(name: str) -> Callable[[Any, Any], Any]:
    """Return a comparison of values at some points, and at those points shifted along each axis.

    Two sides are equal if they differ by no more than a shift changes their difference. Of two
    opposite shifts the smaller change counts, since a side may jump, as `mod` does.
    """

    def compare(left: Any, right: Any) -> Any:
        gaps = np.subtract(left, right)
        if np.ndim(gaps):
            reach = np.abs(gaps[1:] - gaps[0]).reshape(2, 3, -1).min(axis=0).sum(axis=0)
            gaps = np.broadcast_to(
                np.where(np.abs(gaps).min(axis=0) <= reach, 0, gaps[0]), gaps.shape
            )
        numeric = OPERATORS[name][1]
        assert numeric is not None
        return numeric(gaps, 0)

    return compare


def place(table: Placed, symbols: Symbols, *, facets: bool = False, mesh: Any = None) -> Any:
    """Return `on` for the library, or None.

    With `facets`, an ambiguous group means its facets. "boundary" is that of `mesh`.
    """
    domain = symbols.domain
    if table.on is not None and table.where is not None:
        raise InputError("Give either `on` or `where`, and not both.")
    if table.where is not None:
        with located("where"):
            return at_points(
                table.where, symbols.numbers, largest(domain.mesh.comm, domain.mesh.geometry.x)
            )
    if table.on is None:
        return None
    if not table.on:
        raise InputError("on: The list is empty, so it selects nothing.")
    regions = []
    for key in table.on:
        with located("on"):
            found = domain.find(str(key), table.dimension)
        if key == "boundary" and all(group.name != key for group in domain.groups):
            regions.append(outer_boundary(symbols, mesh))
            continue
        lower = [region for region in found if region.dimension < domain.mesh.topology.dim]
        found = lower if facets and lower else found
        # Groups that share a name belong together; those that share a number do so by chance.
        regions += [
            item
            for item in found
            if item.dimension == found[0].dimension or (facets and item.name == key)
        ]
    return regions


def choose_field(key: str, name: str | None, fields: Mapping[str, fem.Function]) -> fem.Function:
    """Return the field that a table names, or the only one."""
    with located(f"{key}.field"):
        if name is None and len(fields) > 1:
            raise InputError(f"This is missing. Choose from: {', '.join(fields)}.")
        require_choice("field", chosen := name or next(iter(fields)), fields)
    return fields[chosen]


def require_half_plane(domain: fesplit.Domain, model: ModelTable) -> None:
    """Refuse a mesh that cannot be turned around the line, or the point, x = 0."""
    mesh, x = domain.mesh, domain.mesh.geometry.x[:, 0]
    flat = mesh.topology.dim == mesh.geometry.dim < 3
    negative = anywhere(mesh.comm, (x < -1e-10 * largest(mesh.comm, x)).any())
    if model.spherical and (negative or mesh.geometry.dim > 1 or model.axisymmetric):
        raise InputError(
            "model.spherical: This needs a mesh in 1D whose x, the radius, is not negative, and "
            "does not go with `axisymmetric`."
        )
    if negative or not flat:
        raise InputError(
            "model.axisymmetric: This needs a mesh in 1D or 2D whose x, the radius, is not "
            "negative. Mesh one half of the section."
        )


def axis_of(domain: fesplit.Domain) -> fesplit.Region | None:
    """Return the facets on x = 0, if there are any."""
    mesh, top = domain.mesh, domain.mesh.topology.dim
    reach = 1e-10 * largest(mesh.comm, mesh.geometry.x[:, 0])
    facets = meshes.locate_entities_boundary(mesh, top - 1, lambda x: x[0] <= reach)
    return fesplit.Region(top - 1, facets, "axis") if anywhere(mesh.comm, len(facets)) else None


def outer_boundary(symbols: Symbols, mesh: Any = None) -> Any:
    """Return the facets that bound a part or the whole mesh. An axis lies within the body."""
    if is_surface(mesh):
        return "boundary"
    mesh = mesh or symbols.domain.mesh
    # The axis lists only owned facets, so its ghosts would stay.
    mask = border(mesh)
    count = symbols.domain.mesh.topology.index_map(mesh.topology.dim - 1).size_local
    facets = np.flatnonzero(mask[:count])
    if symbols.axisymmetric and (axis := axis_of(symbols.domain)) is not None:
        facets = np.setdiff1d(facets, axis.entities)
    return fesplit.Region(mesh.topology.dim - 1, facets.astype(np.int32), "boundary")


def boundary_sides(table: Placed, symbols: Symbols, mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the `surface_sides` of the facets that a table names."""
    on = place(table, symbols, facets=True, mesh=mesh) or outer_boundary(symbols, mesh)
    return surface_sides(mesh, on, "this table")
