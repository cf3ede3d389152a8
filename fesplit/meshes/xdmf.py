"""XDMF 2 and 3."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.pieces import (
    TYPES,
    Piece,
    assemble,
    product,
    require_grid,
    structured,
    uniform,
)
from fesplit.meshes.raw import Limit, RawMesh, companion, in_space, numbers_in, sized, whole
from fesplit.runtime.parallel import Array, Indices

# VTK's cell type for each name, and for each code in a mixed topology.
_NAMES = {
    "polyvertex": 2, "polyline": 4, "polygon": 7, "edge": 3, "triangle": 5, "quadrilateral": 9,
    "tetrahedron": 10, "pyramid": 14, "wedge": 13, "hexahedron": 12, "edge3": 21, "edge4": 35,
    "triangle6": 22, "quadrilateral8": 23, "quadrilateral9": 28, "tetrahedron10": 24,
    "pyramid13": 27, "wedge15": 26, "wedge18": 32, "hexahedron20": 25, "hexahedron24": 33,
    "hexahedron27": 29, "triangle10": 69, "quadrilateral16": 70, "tetrahedron20": 71,
}  # fmt: skip
_CODES = {
    1: 2, 2: 4, 3: 7, 4: 5, 5: 9, 6: 10, 7: 14, 8: 13, 9: 12, 34: 21, 35: 28, 36: 22, 37: 23,
    38: 24, 39: 27, 40: 26, 41: 32, 48: 25, 49: 33, 50: 29,
}  # fmt: skip
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_NUMBERS = {"float": "f", "int": "i", "uint": "u", "char": "i1", "uchar": "u1", "short": "i2",
            "ushort": "u2"}  # fmt: skip
_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^]]*\])*)")


def _option(element: Element, *keys: str, default: str = "") -> str:
    """Return the first of some synonymous attributes, in lower case."""
    return next((element.attrib[k] for k in keys if k in element.attrib), default).strip().lower()


def _select(root: Element, path: str) -> list[Element]:
    """Evaluate the part of XPath that XDMF's writers use."""
    path = re.sub(r"^xpointer\((.*)\)$", r"\1", path.strip(), flags=re.DOTALL).strip()
    if found := re.fullmatch(r"element\((.*)\)", path):
        path = re.sub(r"\d+", r"*[\g<0>]", found[1])
    unsupported = InputError(f"its reference {path!r} is not supported. Write the data in place")
    if not path or _STEP.sub("", path):
        raise unsupported
    chosen = [Element("document")]
    chosen[0].append(root)
    for slashes, tag, tests in _STEP.findall(path):
        parents = chosen if slashes == "/" else [item for top in chosen for item in top.iter()]
        chosen = []
        for parent in dict.fromkeys(parents):
            items = [item for item in parent if tag in ("*", item.tag)]
            for test in re.findall(r"\[([^]]*)\]", tests):
                if test.isdigit():
                    items = items[int(test) - 1 : int(test)]
                elif found := re.fullmatch(r"""@(\w+)\s*=\s*["']([^"']*)["']""", test):
                    items = [item for item in items if item.get(found[1]) == found[2]]
                elif re.fullmatch(r"self::\w+( or self::\w+)*", test):
                    items = [item for item in items if item.tag in re.findall(r"::(\w+)", test)]
                else:
                    raise unsupported
            chosen += items
    return chosen


class _Document:
    """An XDMF file with the files that it includes. References are followed on the way down."""

    def __init__(self, path: Path, limit: Limit) -> None:
        self._limit = limit
        self._roots: dict[Path, Element] = {}
        self._homes: dict[Element, Path] = {}
        self._points: dict[tuple[Element, ...], Array] = {}
        self._seen: set[Element] = set()
        # Each step of a long series repeats the same reference.
        self._select = cache(_select)
        self._resolved: dict[Element, list[Element]] = {}
        self.root = self._load(path)

    def _load(self, path: Path) -> Element:
        if (path := path.parent.resolve() / path.name) not in self._roots:
            self._roots[path] = ElementTree.fromstring(path.read_bytes().lstrip())
            self._homes |= dict.fromkeys(self._roots[path].iter(), path)
        return self._roots[path]

    def _targets(self, element: Element, trail: tuple[Element, ...] = ()) -> list[Element]:
        """Return what an element stands for."""
        home, path = self._homes[element], element.get("Reference")
        including = element.tag.endswith("}include")
        if not including and path is None:
            return [element]
        if element in self._resolved:
            return self._resolved[element]
        if element in trail:
            raise InputError("its references run in a circle. Write the data in place")
        if including:
            if element.get("parse") == "text":
                raise InputError("it includes a file as text. Write the data in place")
            href, path = element.get("href"), element.get("xpointer", "/*")
            home = companion(home.parent, href) if href else home
        elif path == "XML":
            path = element.text
        root, path = self._load(home), (path or "").strip()
        found = [item for item in self._select(root, path) if item is not element]
        if not found and re.search(r"/Geometry\)?$", path):
            # DOLFINx leaves this path to its users; with one Geometry, a slip in it is harmless.
            found = [item for item in root.iter("Geometry") if len(item)]
            if len(found) != 1:
                raise InputError("it has no Geometry. Give a file of tags together with its mesh")
        if not found:
            raise InputError(f"its reference {path!r} points at nothing")
        found = found if including else found[:1]
        targets = (target for item in found for target in self._targets(item, (*trail, element)))
        return self._resolved.setdefault(element, list(dict.fromkeys(targets)))

    def children(self, parent: Element, *tags: str) -> list[Element]:
        """Return the children of some kinds."""
        candidates = (item for item in parent if item.tag in tags or item.tag.endswith("}include"))
        return [item for child in candidates for item in self._targets(child) if item.tag in tags]

    def grids(self, parent: Element, notes: list[str]) -> Iterator[Element]:
        """Yield the uniform grids below an element, each once, and of a time series the first."""
        items = self.children(parent, "Xdmf", "Domain", "Grid")
        if _option(parent, "CollectionType") == "temporal":
            if len({self._fingerprint(item) for item in items}) > 1:
                notes.append("its time steps have their own meshes, and the first was taken")
            items = items[:1]
        for item in items:
            if item in self._seen:
                continue
            self._seen.add(item)
            kind = _option(item, "GridType", default="uniform")
            if kind not in ("uniform", "collection", "tree"):
                raise InputError(f"its GridType {kind} is not supported. Write it as Uniform")
            if item.tag == "Grid" and kind == "uniform" and item.find("Grid") is None:
                yield item
            else:
                yield from self.grids(item, notes)

    def _fingerprint(self, grid: Element) -> str:
        parts = self.children(grid, "Geometry", "Topology")
        return " ".join(" ".join(part.itertext()) for part in parts).strip()

    def values(self, parent: Element) -> np.ndarray:
        """Return the content of an element's DataItem."""
        if not (items := self.children(parent, "DataItem")):
            raise InputError(f"its {parent.tag} has no DataItem")
        return self._data(items[0], f"{parent.tag} {parent.get('Name', '')}".strip())

    def _data(self, item: Element, place: str) -> np.ndarray:
        shape = [int(n) for n in item.get("Dimensions", "").split()]
        self._limit.require_values(count := math.prod(shape))
        kind = _option(item, "ItemType", "Type", default="uniform")
        if kind == "hyperslab":
            slab, source = (self._data(part, place) for part in self.children(item, "DataItem"))
            bounds = whole(slab, place).reshape(3, -1).T.tolist()
            values = source[tuple(slice(a, a + step * n, step) for a, step, n in bounds)]
            return sized(values, count, place).reshape(shape) if shape else values
        if kind != "uniform":
            raise InputError(f"its ItemType {kind} is not supported. Write the values out")
        if any(child.tag.endswith("}include") for child in item):
            raise InputError("it includes a file as text. Write the data in place")
        code = _NUMBERS[_option(item, "NumberType", "DataType", default="float")]
        text, storage = (item.text or "").strip(), _option(item, "Format", default="xml")
        folder = self._homes[item].parent
        if storage == "xml":
            values = numbers_in(text, place)
            values = values if code == "f" else whole(values, place)
        elif storage == "binary":
            values = _binary(item, companion(folder, text), code, count if shape else None)
        elif storage in ("hdf", "hdf5", "h5"):
            import h5py

            name, _, dataset = text.rpartition(":")
            # Some cluster file systems have no locks, and reading needs none.
            with h5py.File(companion(folder, name), "r", locking=False) as file:
                self._limit.require_values(file[dataset].size)
                values = np.asarray(file[dataset])
        else:
            raise InputError(f"its Format {storage} is none of XML, HDF and Binary")
        return sized(values, count, place).reshape(shape) if shape else values

    def rows(self, parent: Element, part: int, parts: int) -> np.ndarray:
        """Return one of so many pieces of the rows of an element's one table in HDF5."""
        import h5py

        (item,) = self.children(parent, "DataItem")
        name, _, key = (item.text or "").strip().rpartition(":")
        with h5py.File(companion(self._homes[item].parent, name), "r", locking=False) as file:
            count, shape = (
                len(table := file[key]),
                tuple(map(int, item.attrib["Dimensions"].split())),
            )
            if table.shape != shape or _option(item, "Format") not in ("hdf", "hdf5", "h5"):
                raise InputError("its data are no table in HDF5")
            self._limit.require_values(table.size)
            return np.asarray(table[count * part // parts : count * (part + 1) // parts])

    def points(self, grid: Element) -> Array:
        """Return a grid's points; grids with equal points get the same array."""
        found = self.children(grid, "Geometry") or list(self.root.iter("Geometry"))
        if not found:
            raise InputError("it has no Geometry. Give a file of tags together with its mesh")
        items = tuple(self.children(found[0], "DataItem"))
        if items not in self._points:
            kind = _option(found[0], "GeometryType", "Type", default="xyz")
            if kind in ("xyz", "xy"):
                points = self.values(found[0])
                if points.ndim > 1 and points.shape[-1] in {2, 3} - {len(kind)}:
                    raise InputError(f"its {kind.upper()} Geometry has {points.shape[-1]} columns")
                points = points.reshape(-1, len(kind))
            elif kind in ("x_y_z", "x_y"):
                points = np.column_stack([self._data(item, "Geometry").ravel() for item in items])
            elif kind in ("vxvyvz", "vxvy"):
                axes = [self._data(item, "Geometry").ravel() for item in items]
                require_grid([len(axis) for axis in axes], self._limit)
                points = product(axes)
            else:
                # Readers disagree on the order of the axes in ORIGIN_DXDYDZ.
                raise InputError(
                    f"its GeometryType {kind.upper()} is not supported. List the points"
                )
            points = in_space(points)
            equal = (known for known in self._points.values() if np.array_equal(known, points))
            self._points[items] = next(equal, points)
        return self._points[items]


def _binary(item: Element, path: Path, code: str, count: int | None) -> np.ndarray:
    if (packing := _option(item, "Compression", default="raw")) != "raw":
        raise InputError(f"its Compression {packing} is not supported. Write the data raw")
    order = {"big": ">", "little": "<", "native": "="}[_option(item, "Endian", default="native")]
    kind = np.dtype(order + code + ("" if code[1:] else item.get("Precision", "4")))
    start = int(item.get("Seek", 0))
    available = max(path.stat().st_size - start, 0) // kind.itemsize
    return np.fromfile(
        path, kind, available if count is None else min(count, available), offset=start
    )


def _mixed(points: Array, values: Indices) -> Piece:
    listed, at, types, sizes, heads = values.tolist(), 0, [], [], []
    while at < len(listed):
        if (code := listed[at]) not in _CODES:
            raise InputError(f"the XDMF cell type {code} is not supported")
        types.append(_CODES[code])
        # Points, lines and polygons carry their number of nodes.
        fixed = TYPES[types[-1]][1]
        heads += [at] if fixed else [at, at + 1]
        sizes.append(fixed or max(listed[at + 1], 0))
        at = heads[-1] + 1 + sizes[-1]
    return Piece(points, np.array(types, int), np.array(sizes, int), np.delete(values, heads))


def _cells(document: _Document, topology: Element, points: Array, limit: Limit) -> Piece:
    label = topology.get("TopologyType") or topology.get("Type") or ""
    name = re.sub(r"^[a-z]+", lambda word: _SHORT.get(word[0], word[0]), label.lower())
    name = name.replace("_", "")
    claim = [int(n) for n in _option(topology, "NumberOfElements", "Dimensions").split()]
    if re.fullmatch(r"[23]d(s|rect)mesh", name):
        require_grid(claim, limit)
        return structured(points, claim[::-1])
    if name not in (*_NAMES, "mixed"):
        raise InputError(f"its TopologyType {label} is not supported")
    if "Order" in topology.attrib:
        raise InputError("its Topology has an Order of its own. Write the nodes in XDMF's order")
    limit.require(math.prod(claim))
    values = whole(document.values(topology), "Topology")
    if name == "mixed":
        piece = _mixed(points, values.ravel())
    else:
        columns = values.shape[1] if values.ndim == 2 else {2: 1, 4: 2}.get(_NAMES[name], 0)
        stated = re.sub(r"\D", "", name) or topology.get("NodesPerElement") or columns
        width = TYPES[_NAMES[name]][1] or int(stated)
        if width < 1 or values.size % width or (values.ndim == 2 and columns not in (1, width)):
            raise InputError(f"the shape {values.shape} of its Topology does not fit {label}")
        piece = uniform(points, _NAMES[name], values.reshape(-1, width))
    if len(claim) == 1:
        sized(piece.types, claim[0], "Topology")
    piece.nodes = piece.nodes - int(topology.get("BaseOffset") or topology.get("Offset") or 0)
    return piece


def read_xdmf(path: Path, limit: Limit) -> RawMesh:
    """Parse an .xdmf file. A grid's sets and an integer attribute on its cells give its groups."""
    document, pieces, total = _Document(path, limit), [], 0
    notes: list[str] = []
    for grid in document.grids(document.root, notes):
        if not (topologies := document.children(grid, "Topology")):
            raise InputError(f"its Grid {grid.get('Name', '')!r} has no Topology")
        piece = _cells(document, topologies[0], document.points(grid), limit)
        # Grids of tags list the cells again.
        limit.require(total := total + len(piece.types), "cells in all its grids", 4)
        for item in document.children(grid, "Attribute"):
            scalar = not _option(item, "AttributeType", "Type").startswith(("vector", "tensor"))
            if _option(item, "Center") == "cell" and scalar and len(piece.types):
                name, values = item.get("Name", ""), document.values(item)
                sized(values, max(values.size // len(piece.types), 1) * len(piece.types), name)
                piece.arrays[name] = values.reshape(len(piece.types), -1)
        for item in document.children(grid, "Set"):
            kind, name = _option(item, "SetType", "Type"), item.get("Name", "")
            if kind not in ("cell", "node") or item.get("Ghost", "0") != "0":
                raise InputError(
                    f"its Set {name!r} is no plain set of cells or nodes. Write it as tags"
                )
            sets = piece.cell_sets if kind == "cell" else piece.point_sets
            sets.append((name, whole(document.values(item).ravel(), f"Set {name}")))
        pieces.append(piece)
    mesh = assemble(pieces, same_arrays=False)
    mesh.notes += notes
    return mesh


@dataclass(frozen=True, eq=False)
class Slab:
    """Some rows of a grid's points, of its simplices, and of the arrays on those."""

    points: Array
    nodes: Indices
    arrays: dict[str, np.ndarray]


def plain_grids(path: Path, limit: Limit, part: int, parts: int) -> list[Slab]:
    """Return one of so many pieces of each grid. Anything but linear simplices in HDF5 fails."""
    document, slabs, notes = _Document(path, limit), [], list[str]()
    widths = {"polyvertex": 1, "polyline": 2, "triangle": 3, "tetrahedron": 4}
    for grid in document.grids(document.root, notes):
        (topology,), (geometry,) = (document.children(grid, x) for x in ("Topology", "Geometry"))
        points, nodes = (document.rows(x, part, parts) for x in (geometry, topology))
        count = int(document.children(topology, "DataItem")[0].attrib["Dimensions"].split()[0])
        limit.require(count)
        arrays = {
            item.get("Name", ""): document.rows(item, part, parts).reshape(len(nodes))
            for item in document.children(grid, "Attribute")
            if _option(item, "Center") == "cell"
        }
        if (
            notes
            or len(arrays) > 1
            or document.children(grid, "Set")
            or {"Order", "BaseOffset", "Offset"} & set(topology.attrib)
            or _option(topology, "NumberOfElements", "Dimensions") not in ("", str(count))
            or nodes.shape[1:] != (widths[_option(topology, "TopologyType", "Type")],)
            or _option(geometry, "GeometryType", "Type", default="xyz") != "xyz"[: points.shape[1]]
            or points.shape[1:] not in ((2,), (3,))
        ):
            raise InputError("it is no plain mesh")
        slabs.append(Slab(points, whole(nodes, "Topology"), arrays))
    if not slabs:
        raise InputError("it has no grid")
    return slabs
