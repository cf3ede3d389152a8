"""The XML format of legacy DOLFIN, plain or gzipped."""

import gzip
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fesplit.core.errors import InputError
from fesplit.io.meshes.raw import SHAPES, Cells, RawMesh, look_up, require_supported

_SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
# Unmarked entities hold the largest size_t.
_UNMARKED = 2**31


def _root(path: Path) -> ElementTree.Element:
    data = path.read_bytes()
    return ElementTree.fromstring(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)


def _table(parent: ElementTree.Element, tag: str, keys: list[str]) -> np.ndarray:
    rows = [[float(item.get(key, 0)) for key in keys] for item in parent.iter(tag)]
    return np.array(rows).reshape(-1, len(keys))


def read_xml(path: Path) -> RawMesh:
    """Parse a mesh, with the markers that it holds."""
    root = _root(path)
    if (element := root.find(".//mesh")) is None:
        raise InputError(f"it has no <mesh>, only {sorted({f'<{item.tag}>' for item in root})}")
    shape = element.get("celltype", "")
    count = SHAPES[shape][1][0] if shape in SHAPES else 0
    require_supported([(shape, count, len(list(element.iter(shape))))])
    vertices = _table(element, "vertex", ["index", "x", "y", "z"])
    cells = _table(element, shape, ["index", *(f"v{k}" for k in range(count))]).astype(np.int64)
    nodes = look_up(vertices[:, 0].astype(np.int64), cells[np.argsort(cells[:, 0]), 1:])
    mesh = RawMesh(vertices[:, 1:], [Cells(shape, nodes)])
    _add_markers(mesh, element)
    return mesh


def add_xml_tags(mesh: RawMesh, path: Path) -> None:
    """Add the markers of a separate file to a mesh that was read from XML."""
    root = _root(path)
    _add_markers(mesh, root)
    cells = mesh.cells[0]
    for function in root.iter("mesh_function"):
        table = _table(function, "entity", ["index", "value"])
        if len(table) and function.get("dim") != str(cells.dimension):
            raise InputError(
                f"{path.name} numbers its facets in an order that only legacy DOLFIN knows. Save "
                "the markers there as a MeshValueCollection, or as XDMF"
            )
        table = table[table[:, 1] < _UNMARKED].astype(np.int64)
        mesh.tag(Cells(cells.shape, cells.nodes[table[:, 0]]), table[:, 1])


def _add_markers(mesh: RawMesh, parent: ElementTree.Element) -> None:
    cells = mesh.cells[0]
    for collection in parent.iter("mesh_value_collection"):
        table = _table(collection, "value", ["cell_index", "local_entity", "value"])
        owners, entities, tags = table[table[:, 2] < _UNMARKED].astype(np.int64).T
        dimension = int(collection.get("dim", -1))
        if dimension == cells.dimension:
            mesh.tag(Cells(cells.shape, cells.nodes[owners]), tags)
        elif dimension == cells.dimension - 1 and cells.shape in _SIMPLICES:
            # Facet k lies opposite the k-th smallest vertex; on an interval, it is that vertex.
            vertices = np.sort(cells.nodes[owners], axis=1)
            kept = (np.arange(dimension + 2) != entities[:, None]) ^ (dimension == 0)
            mesh.tag(Cells(_SIMPLICES[dimension], vertices[kept].reshape(-1, dimension + 1)), tags)
        elif len(tags):
            raise InputError(f"it marks entities of dimension {dimension}. Save it as XDMF")
