"""The XML format of legacy DOLFIN, plain or gzipped."""

import gzip
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.raw import (
    SHAPES,
    Cells,
    Limit,
    RawMesh,
    look_up,
    require_supported,
    sized,
    whole,
)

_SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
# Unmarked entities hold the largest size_t.
_UNMARKED = 2**31


def _root(path: Path, limit: Limit) -> ElementTree.Element:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    if packed:
        # A first pass that keeps nothing, since a small file may unpack to any size.
        with gzip.open(path) as stream:
            while stream.read(2**20):
                limit.require(stream.tell(), "bytes when unpacked", 150)
    with gzip.open(path) if packed else path.open("rb") as stream:
        return ElementTree.parse(stream).getroot()


def _table(parent: ElementTree.Element, tag: str, keys: list[str]) -> np.ndarray:
    rows = [[float(item.get(key, 0)) for key in keys] for item in parent.iter(tag)]
    return np.array(rows).reshape(-1, len(keys))


def read_xml(path: Path, limit: Limit) -> RawMesh:
    """Parse a mesh, with the markers that it holds."""
    root = _root(path, limit)
    if (element := root.find(".//mesh")) is None:
        raise InputError(f"it has no <mesh>, only {sorted({f'<{item.tag}>' for item in root})}")
    shape = element.get("celltype", "")
    count = SHAPES[shape][1][0] if shape in SHAPES else 0
    require_supported([(shape, count, len(list(element.iter(shape))))])
    vertices = _table(element, "vertex", ["index", "x", "y", "z"])
    cells = whole(_table(element, shape, ["index", *(f"v{k}" for k in range(count))]), "<cells>")
    for tag, table in (("vertices", vertices), ("cells", cells)):
        listed = element.find(tag)
        claim = len(table) if listed is None else int(listed.get("size", len(listed)))
        limit.require(claim, tag, 1 if tag == "cells" else 3)
        sized(np.unique(table[:, 0]), claim, f"<{tag}>")
    nodes = look_up(whole(vertices[:, 0], "<vertices>"), cells[np.argsort(cells[:, 0]), 1:])
    mesh = RawMesh(vertices[:, 1:], [Cells(shape, nodes)])
    _add_markers(mesh, root, path)
    return mesh


def add_xml_tags(mesh: RawMesh, path: Path, limit: Limit) -> None:
    """Add the markers of a separate file to a mesh that was read from XML."""
    count = sum(len(group.members) for group in mesh.groups)
    _add_markers(mesh, _root(path, limit), path)
    if count == sum(len(group.members) for group in mesh.groups):
        mesh.notes.append(f"{path.name} marks nothing")


def _add_markers(mesh: RawMesh, parent: ElementTree.Element, path: Path) -> None:
    cells = mesh.cells[0]
    indices = np.arange(len(cells.nodes))
    for function in parent.iter("mesh_function"):
        table = _table(function, "entity", ["index", "value"])
        if len(table) and function.get("dim") != str(cells.dimension):
            raise InputError(
                f"{path.name} numbers its facets in an order that only legacy DOLFIN knows. Save "
                "the markers there as a MeshValueCollection, or as XDMF"
            )
        owners, tags = whole(table[table[:, 1] < _UNMARKED], "<mesh_function>").T
        mesh.tag(Cells(cells.shape, cells.nodes[look_up(indices, owners)]), tags)
    for collection in parent.iter("mesh_value_collection"):
        table = _table(collection, "value", ["cell_index", "local_entity", "value"])
        owners, entities, tags = whole(table[table[:, 2] < _UNMARKED], "collection of markers").T
        owners = look_up(indices, owners)
        dimension = int(collection.get("dim", -1))
        if dimension == cells.dimension:
            mesh.tag(Cells(cells.shape, cells.nodes[owners]), tags)
        elif dimension == cells.dimension - 1 and cells.shape in _SIMPLICES:
            # Facet k lies opposite the k-th smallest vertex; on an interval, it is that vertex.
            look_up(np.arange(dimension + 2), entities)
            vertices = np.sort(cells.nodes[owners], axis=1)
            kept = (np.arange(dimension + 2) != entities[:, None]) ^ (dimension == 0)
            mesh.tag(Cells(_SIMPLICES[dimension], vertices[kept].reshape(-1, dimension + 1)), tags)
        elif len(tags):
            raise InputError(f"it marks entities of dimension {dimension}. Save it as XDMF")
