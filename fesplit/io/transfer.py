"""Starting from the last state of an earlier run, on any mesh."""

import os
import re
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import basix
import dolfinx
import numpy as np
from dolfinx import fem

from fesplit.discretization.geometry.locating import nearest_cells
from fesplit.discretization.spaces.nodes import stored_components
from fesplit.errors import InputError, require_choice
from fesplit.io.canvas import equispaced
from fesplit.io.checkpoint import read_header
from fesplit.io.grid import CELL_TYPES
from fesplit.meshes.raw import Limit
from fesplit.meshes.vtk_xml import VtkFile
from fesplit.model.constraints import is_lumped, is_nodal
from fesplit.runtime.limits import MAX_CELLS_PER_RANK
from fesplit.runtime.parallel import Array, Indices, anywhere, together

# Two meshes of a curved body differ by less than this fraction of a cell.
_OVERHANG = 0.5
_restored: weakref.WeakKeyDictionary[fem.Function, Array] = weakref.WeakKeyDictionary()


def restore(field: fem.Function, folder: str | os.PathLike[str], name: str | None = None) -> None:
    """Fill a field with the last state of an earlier run, which may have had another mesh.

    A run that starts from these values treats a new boundary value as a jump, and so keeps the
    field's content. Collective. Each rank reads the whole state.

    Args:
        field: The Function to fill.
        folder: The earlier run's `output`.
        name: The field's name there; by default its present one.
    """
    space, name, folder = field.function_space, name or field.name, Path(folder)
    with together(space.mesh.comm, f"Reading the results in {folder}", InputError):
        earlier = _open(folder.parent if folder.is_file() else folder, name)
        if is_lumped(field):
            require_choice("lumped unknown of the earlier run", name, earlier.numbers)
            field.x.array[:] = earlier.numbers[name]
        elif is_nodal(field):
            kept = np.unique(stored_components(space), return_index=True)[1]
            values = earlier.field(name, field.ufl_shape).sample(space.tabulate_dof_coordinates())
            field.x.array[:] = values[:, kept].ravel()
        else:
            sample = earlier.field(name, field.ufl_shape).sample
            field.interpolate(lambda x: sample(x.T).T)
    field.x.scatter_forward()
    _restored[field] = field.x.array.copy()


def is_restored(field: fem.Function) -> bool:
    """Tell whether a field still holds what `restore` has put into it. Collective."""
    changed = field not in _restored or not np.array_equal(field.x.array, _restored[field])
    return not anywhere(field.function_space.mesh.comm, changed)


def _open(folder: Path, name: str) -> "_Frame | _Checkpoint":
    path = folder / "checkpoint.npz"
    if path.is_file() and not (folder / "solution.pvd").is_file():
        header = read_header(path)
        if header["format"] >= 4 and header["progress"]["format"] != "pvd":
            return _Checkpoint(path, header)
    return _Frame(folder, name)


@dataclass(frozen=True, eq=False)
class _Field:
    """A field of an earlier run on that run's mesh.

    Attributes:
        geometry: The element that maps the reference cell, or None if the cells are points.
        corners: The geometry's nodes, as (cells, nodes, 3).
        element: The field's scalar element.
        values: Its values, as (cells, nodes, components).
    """

    geometry: Any
    corners: Array
    element: Any
    values: Array

    def sample(self, points: Array) -> Array:
        if self.geometry is None:
            nearest = np.linalg.norm(points[:, None] - self.corners[:, 0], axis=2).argmin(axis=1)
            return np.asarray(self.values[nearest, 0])
        cells, reference, distances = nearest_cells(self.geometry, self.corners, points)
        for point in points[distances > _OVERHANG][:1]:
            raise InputError(
                f"The point ({', '.join(f'{x:.6g}' for x in point)}) lies outside the mesh of the "
                "earlier run. Both meshes must cover the same body, in the same units."
            )
        weights = self.element.tabulate(0, reference)[0, ..., 0]
        return np.asarray(np.einsum("pn,pnk->pk", weights, self.values[cells]))


def _another_shape(name: str) -> InputError:
    return InputError(f"In the earlier run, {name!r} has another shape. Name another field.")


class _Checkpoint:
    """A checkpoint that holds its mesh."""

    def __init__(self, path: Path, header: dict[str, Any]) -> None:
        self._path, self._entries = (
            path,
            {x["name"]: (k, x) for k, x in enumerate(header["fields"])},
        )
        self._homes = {
            x: (m, mesh) for m, mesh in enumerate(header["meshes"]) for x in mesh["fields"]
        }
        with np.load(path) as arrays:
            self.numbers = {
                name: float(arrays[f"field{k}"][0, 3])
                for name, (k, entry) in self._entries.items()
                if name not in self._homes and "family" not in entry
            }

    def field(self, name: str, shape: tuple[int, ...]) -> _Field:
        require_choice("Lagrange field of the earlier run", name, self._homes)
        (k, entry), (m, mesh) = self._entries[name], self._homes[name]
        if entry["components"] != np.prod(shape):
            raise _another_shape(name)
        with np.load(self._path) as arrays:
            corners = arrays[f"mesh{m}-points"][arrays[f"mesh{m}-cells"]]
            values = arrays[f"field{k}"][:, 3 : 3 + entry["components"]][arrays[f"field{k}-cells"]]
        if entry["cell"] == "point":
            return _Field(None, corners, None, values)
        cell, variant = basix.CellType[entry["cell"]], basix.LagrangeVariant[mesh["fields"][name]]
        element = basix.create_element(
            basix.ElementFamily.P,
            cell,
            entry["degree"],
            variant,
            discontinuous=entry["discontinuous"],
        )
        return _Field(equispaced(cell, mesh["degree"]).basix_element, corners, element, values)


class _Frame:
    """The part of the last frame that holds a field, or else the first part."""

    def __init__(self, folder: Path, name: str) -> None:
        index = folder / "solution.pvd"
        if not (
            names := re.findall(
                r'file="(frames/\d+)\.vtu"', index.read_text() if index.is_file() else ""
            )
        ):
            raise InputError(
                f"{folder} holds no solution.pvd with frames, and no checkpoint with a mesh. Name "
                "the folder of an earlier run."
            )
        paths = [folder / f"{names[-1]}.vtu", *folder.glob(f"{names[-1]}-*.vtu")]
        files = [VtkFile(path, Limit(100 * MAX_CELLS_PER_RANK)) for path in paths]
        self._homes = {
            item.attrib["Name"]: file
            for file in files
            for item in file.root.findall("*/Piece/PointData/DataArray")
        }
        self._file = file = self._homes.get(name, files[0])
        (piece,) = file.root.iter("Piece")
        self._count, cells = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
        self._points = file.points(piece, self._count)
        self._arrays = {item.attrib["Name"]: item for item in piece.findall("PointData/DataArray")}
        self.numbers = {
            x.attrib["Name"]: float(x.text or "") for x in file.root.findall("*/FieldData/*")
        }
        kind, width = (
            int(file.integers(piece, "Cells", key, cells)[0]) for key in ("types", "offsets")
        )
        shape = next(name for name, kinds in CELL_TYPES.items() if kind in kinds)
        if shape == "point":
            self._element = None
            self._cells: Indices = np.arange(self._count)[:, None]
            return
        elements = (
            equispaced(basix.CellType[shape], degree).basix_element for degree in range(1, 30)
        )
        self._element = next(element for element in elements if element.dim == width)
        nodes = file.integers(piece, "Cells", "connectivity", cells * width).reshape(cells, width)
        self._cells = nodes[:, dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(shape), width)]

    def field(self, name: str, shape: tuple[int, ...]) -> _Field:
        require_choice("field of the earlier run", name, self._homes)
        values, width = self._file.array(self._arrays[name], self._count, name), int(np.prod(shape))
        if values.shape[1] != (max(width, 3) if len(shape) == 1 else width):
            raise _another_shape(name)
        element, cells = self._element, self._cells
        return _Field(element, self._points[cells], element, values[cells, :width])
