"""Starting from the last state of an earlier run, on any mesh."""

import os
import re
from pathlib import Path

import basix
import dolfinx
import numpy as np
from dolfinx import fem

from fesplit.discretization.locating import nearest_cells
from fesplit.discretization.nodes import stored_components
from fesplit.errors import InputError, require_choice
from fesplit.io.canvas import equispaced
from fesplit.io.grid import CELL_TYPES
from fesplit.meshes.raw import Limit
from fesplit.meshes.vtk_xml import VtkFile
from fesplit.model.constraints import is_lumped, is_nodal
from fesplit.runtime.limits import MAX_CELLS_PER_RANK
from fesplit.runtime.parallel import Array, Indices, together

# Two meshes of a curved body differ by less than this share of a cell.
_OVERHANG = 0.5


def restore(field: fem.Function, folder: str | os.PathLike[str], name: str | None = None) -> None:
    """Fill a field with the last frame of an earlier run, which may have had another mesh.

    Collective. Each rank reads the whole frame.

    Args:
        field: The Function to fill.
        folder: The earlier run's `output`.
        name: The field's name there; by default its present one.
    """
    space, name, folder = field.function_space, name or field.name, Path(folder)
    with together(space.mesh.comm, f"Reading the results in {folder}", InputError):
        frame = _Frame(folder.parent if folder.is_file() else folder, name)
        if is_lumped(field):
            require_choice("lumped unknown of the earlier run", name, frame.numbers)
            field.x.array[:] = frame.numbers[name]
        elif is_nodal(field):
            kept = np.unique(stored_components(space), return_index=True)[1]
            values = frame.sample(name, field.ufl_shape, space.tabulate_dof_coordinates())
            field.x.array[:] = values[:, kept].ravel()
        else:
            field.interpolate(lambda x: frame.sample(name, field.ufl_shape, x.T).T)
    field.x.scatter_forward()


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
                f"{folder} holds no solution.pvd with frames. Name the folder of an earlier run "
                "that wrote the format 'pvd'."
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
            return
        elements = (
            equispaced(basix.CellType[shape], degree).basix_element for degree in range(1, 30)
        )
        self._element = next(element for element in elements if element.dim == width)
        nodes = file.integers(piece, "Cells", "connectivity", cells * width).reshape(cells, width)
        self._cells: Indices = nodes[:, dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(shape), width)]

    def sample(self, name: str, shape: tuple[int, ...], points: Array) -> Array:
        require_choice("field of the earlier run", name, self._homes)
        values, width = self._file.array(self._arrays[name], self._count, name), int(np.prod(shape))
        if values.shape[1] != (max(width, 3) if len(shape) == 1 else width):
            raise InputError(f"In the earlier run, {name!r} has another shape. Name another field.")
        if self._element is None:
            nearest = np.linalg.norm(points[:, None] - self._points, axis=2).argmin(axis=1)
            return np.asarray(values[nearest, :width])
        cells, reference, distances = nearest_cells(
            self._element, self._points[self._cells], points
        )
        for point in points[distances > _OVERHANG][:1]:
            raise InputError(
                f"The point ({', '.join(f'{x:.6g}' for x in point)}) lies outside the mesh of the "
                "earlier run. Both meshes must cover the same body, in the same units."
            )
        weights = self._element.tabulate(0, reference)[0, ..., 0]
        return np.asarray(np.einsum("pn,pnk->pk", weights, values[self._cells[cells], :width]))
