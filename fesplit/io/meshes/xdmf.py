"""XDMF as DOLFINx, legacy DOLFIN and meshio write it."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fesplit.core.errors import InputError
from fesplit.core.parallel import Indices
from fesplit.io.meshes.raw import SHAPES, RawMesh, in_space, require_supported

_NAMES = {
    "polyvertex": "point", "polyline": "interval", "edge": "interval", "tri": "triangle",
    "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron",
}  # fmt: skip
_CODES = {
    1: ("point", 1), 2: ("interval", 2), 4: ("triangle", 3), 5: ("quadrilateral", 4),
    6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("prism", 6), 9: ("hexahedron", 8),
    34: ("interval", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6), 37: ("quadrilateral", 8),
    38: ("tetrahedron", 10), 50: ("hexahedron", 27),
}  # fmt: skip


def _data(parent: ElementTree.Element, folder: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None:
        raise InputError(f"its {parent.tag} has no DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    kind = {"Int": "i", "UInt": "u"}.get(item.get("DataType") or item.get("NumberType") or "", "f")
    if storage == "XML":
        return (
            np.array(text.split(), dtype=float).astype(float if kind == "f" else int).reshape(shape)
        )
    name, _, dataset = text.partition(":") if storage == "HDF" else (text, "", "")
    if not (folder / name).is_file():
        raise InputError(f"its data file {folder / name} is missing. Keep the two files together")
    if storage != "HDF":
        return np.fromfile(folder / name, f"{kind}{item.get('Precision', '4')}").reshape(shape)
    import h5py

    with h5py.File(folder / name, "r") as file:
        return np.asarray(file[dataset])


def _blocks(topology: ElementTree.Element, values: Indices) -> list[tuple[str, Indices, Indices]]:
    """Return for each kind of cell its shape, its nodes, and its positions among all cells."""
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if name != "mixed":
        shape = next((shape for start, shape in _NAMES.items() if name.startswith(start)), name)
        suffix = re.search(r"\d+$", name)
        width = (
            values.shape[1]
            if values.ndim == 2
            else int(suffix[0])
            if suffix
            else SHAPES[shape][1][0]
        )
        return [(shape, values.reshape(-1, width), np.arange(values.size // width))]
    found: dict[int, list[tuple[int, int]]] = {}
    listed, at, count = values.ravel().tolist(), 0, 0
    while at < len(listed):
        if (code := listed[at]) not in _CODES:
            raise InputError(f"the XDMF cell type {code} is not supported")
        # Points and lines carry their number of nodes.
        at += 2 if code <= 2 else 1
        found.setdefault(code, []).append((at, count))
        at, count = at + _CODES[code][1], count + 1
    return [
        (
            _CODES[code][0],
            values.ravel()[np.array(rows)[:, :1] + np.arange(_CODES[code][1])],
            np.array(rows)[:, 1],
        )
        for code, rows in found.items()
    ]


def read_xdmf(path: Path) -> RawMesh:
    """Parse an .xdmf file. The first integer attribute on a grid's cells gives its groups."""
    root = ElementTree.parse(path).getroot()
    geometry = root.find(".//Geometry")
    if geometry is None:
        raise InputError("it has no Geometry. Give a file of tags together with its mesh")
    points = _data(geometry, path.parent)
    mesh = RawMesh(in_space(points.reshape(-1, 2 if geometry.get("GeometryType") == "XY" else 3)))
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is None:
            continue
        blocks = _blocks(topology, _data(topology, path.parent).astype(np.int64))
        require_supported((shape, nodes.shape[1], len(nodes)) for shape, nodes, _ in blocks)
        attributes = {
            item.get("Name", ""): _data(item, path.parent)
            for item in grid.findall("Attribute")
            if item.get("Center") == "Cell"
        }
        name = tag_array(attributes)
        for shape, nodes, positions in blocks:
            cells = mesh.add(shape, nodes, "vtk")
            if name is not None:
                mesh.tag(
                    cells,
                    attributes[name].ravel()[positions],
                    0 if name == "gmsh:physical" else None,
                )
    return mesh


def tag_array(arrays: dict[str, np.ndarray]) -> str | None:
    """Return the name of the first array over the cells that can be their tags."""
    for name, values in arrays.items():
        numbering = re.search(r"geometrical|original|global|ghost", name, re.IGNORECASE)
        whole = values.size == len(values) and (
            values.dtype.kind in "iu" or (values % 1 == 0).all()
        )
        if whole and not numbering and len(np.unique(values)) <= 1000:
            return name
    return None
