"""VTK's XML formats: unstructured, polygonal and structured data, whole or in parallel pieces."""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.pieces import POLY_TYPES, Piece, assemble, product, require_grid, structured
from fesplit.meshes.raw import Limit, RawMesh, companion, in_space, numbers_in, sized, whole
from fesplit.runtime.parallel import Array, Indices

_KINDS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
_NUMBER = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def _lz4(block: bytes, size: int) -> bytes:
    """Unpack an LZ4 block: runs of literal bytes, each followed by a copy of earlier output."""
    result, at = bytearray(), 0

    def length(value: int) -> int:
        nonlocal at
        more = value == 15
        while more:
            value, more, at = value + block[at], block[at] == 255, at + 1
        return value

    while at < len(block) and len(result) < size:
        token, at = block[at], at + 1
        count = length(token >> 4)
        result += block[at : at + count]
        at += count + 2
        if at <= len(block):
            back = int.from_bytes(block[at - 2 : at], "little")
            count = min(length(token & 15) + 4, size)
            if not 0 < back <= len(result):
                raise InputError("an LZ4 block in it is damaged. Export it again")
            start = len(result) - back
            result += (result[start : start + count] * (count // back + 1))[:count]
    return bytes(result)


def _unpack(compressor: str, block: bytes, size: int) -> bytes:
    # One byte more than is claimed shows a block that is too long, and takes in its checksum.
    if compressor == "vtkZLibDataCompressor":
        return zlib.decompressobj().decompress(block, size + 1)
    if compressor == "vtkLZMADataCompressor":
        return lzma.LZMADecompressor(memlimit=2**28).decompress(block, size + 1)
    if compressor == "vtkLZ4DataCompressor":
        return _lz4(block, size + 1)
    raise InputError(f"its compressor {compressor} is not supported. Save it with zlib")


def _from_base64(text: bytes) -> bytes:
    """Decode a header and its data, which writers encode either together or one by one."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


class VtkFile:
    """One XML file, whose arrays are decoded when they are asked for."""

    def __init__(self, path: Path, limit: Limit) -> None:
        data, self._limit, self._appended, self._raw = path.read_bytes(), limit, b"", True
        if found := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            if (end := data.rfind(b"</AppendedData>")) < 0:
                raise InputError("it is truncated within its AppendedData. Export it again")
            self._appended, self._raw = data[found.end() : end], b"base64" not in found[1]
            data = data[: found.start()] + b"</VTKFile>"
        self.root = root = ElementTree.fromstring(data.lstrip())
        self.kind = root.get("type", root.tag)
        self._big = root.get("byte_order") == "BigEndian"
        self._header = self._type(root.get("header_type", "UInt32"))
        self._offsets = {int(item.get("offset", 0)) for item in root.iter("DataArray")}

    def _type(self, name: str) -> np.dtype:
        if not _NUMBER.fullmatch(name):
            raise InputError(f"its type of numbers {name!r} is not supported. Export it again")
        return np.dtype(name.lower()).newbyteorder(">" if self._big else "<")

    def array(self, item: Element | None, rows: int, name: str) -> np.ndarray:
        """Return a DataArray, with shape (rows, components)."""
        if item is None:
            raise InputError(f"it lacks the array {name!r}. Export it again")
        kind, place = self._type(item.get("type", "")), f"array {name!r}"
        width, storage = int(item.get("NumberOfComponents") or 1), item.get("format", "ascii")
        self._limit.require_values(rows * width)
        # The numbers may stand before or behind an InformationKey.
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        values: np.ndarray
        if storage == "ascii":
            values = numbers_in(text, place)
            values = values if kind.kind == "f" else whole(values, place)
        else:
            data = self._stored(item) if storage == "appended" else _from_base64(text.encode())
            content = self._content(memoryview(data), rows * width * kind.itemsize, place)
            values = np.frombuffer(content, kind)
        return sized(values, rows * width, place).reshape(rows, width)

    def _stored(self, item: Element) -> bytes:
        start = int(item.get("offset", 0))
        data = self._appended[start : min((k for k in self._offsets if k > start), default=None)]
        return data if self._raw else _from_base64(data)

    def _content(self, data: memoryview, size: int, place: str) -> bytes:
        """Return the `size` bytes behind a header, which must claim just as many."""
        step, compressor = self._header.itemsize, self.root.get("compressor")
        damaged = InputError(
            f"its {place} is truncated, or does not have the {size} bytes that its piece needs. "
            "Export it again"
        )

        def header(count: int) -> list[int]:
            if count * step > len(data):
                raise damaged
            return list(np.frombuffer(data, self._header, count).tolist())

        if not compressor:
            if header(1) != [size] or len(data) < step + size:
                raise damaged
            return bytes(data[step : step + size])
        count, full, last, *packed = header(3 + header(1)[0])
        sizes = [*[full] * (count - 1), last or full][:count]
        self._limit.require(sum(sizes), "bytes in one array", 72)
        if sum(sizes) != size:
            raise damaged
        at, parts = step * (3 + count), []
        for length, claimed in zip(packed, sizes, strict=True):
            parts.append(_unpack(compressor, bytes(data[at : at + length]), claimed))
            at += length
            if len(parts[-1]) != claimed:
                raise damaged
        return b"".join(parts)

    def integers(self, parent: Element, path: str, name: str, count: int) -> Indices:
        """Return the array of a name below `path`."""
        if count == 0:
            return np.empty(0, np.int64)
        item = parent.find(f"{path}/DataArray[@Name='{name}']")
        # Some writers give the nodes of a cell as components.
        width = 1 if item is None else max(int(item.get("NumberOfComponents") or 1), 1)
        return whole(self.array(item, count // width, name).ravel(), f"array {name!r}")

    def points(self, piece: Element, count: int) -> Array:
        """Return the points that a piece lists."""
        if count == 0:
            return np.empty((0, 3))
        return in_space(self.array(piece.find("Points/DataArray"), count, "Points"))


def _listed(file: VtkFile, element: Element, limit: Limit) -> Piece:
    lists: dict[str, int | None] = {"Cells": None}
    if file.kind == "PolyData":
        lists = dict(zip(("Verts", "Lines", "Polys", "Strips"), POLY_TYPES, strict=True))
    types, sizes, nodes = [], [], []
    for tag, kind in lists.items():
        limit.require(count := int(element.get(f"NumberOf{tag}", 0)))
        ends = file.integers(element, tag, "offsets", count)
        sizes.append(np.diff(ends, prepend=0))
        nodes.append(file.integers(element, tag, "connectivity", int(ends[-1]) if count else 0))
        types.append(np.full(count, kind) if kind else file.integers(element, tag, "types", count))
    points = file.points(element, int(element.get("NumberOfPoints", 0)))
    return Piece(points, np.concatenate(types), np.concatenate(sizes), np.concatenate(nodes))


def _gridded(file: VtkFile, grid: Element, element: Element, limit: Limit) -> Piece:
    extent = whole(numbers_in(element.get("Extent", ""), "Extent"), "Extent")
    bounds = sized(extent, 6, "Extent").reshape(3, 2).tolist()
    counts = [high - low + 1 for low, high in bounds]
    require_grid(counts, limit)
    if file.kind == "StructuredGrid":
        return structured(file.points(element, math.prod(counts)), counts)
    if file.kind == "RectilinearGrid":
        items = zip(element.findall("Coordinates/DataArray"), counts, strict=True)
        axes = [file.array(item, count, "Coordinates").ravel() for item, count in items]
        return structured(in_space(product(axes)), counts)
    defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
    origin, spacing, turn = (numbers_in(grid.get(k, value), k) for k, value in defaults.items())
    indices = product([np.arange(low, high + 1) for low, high in bounds])
    return structured(origin + (indices * spacing) @ turn.reshape(3, 3).T, counts)


def _pieces(file: VtkFile, limit: Limit) -> Iterator[Piece]:
    if file.kind not in _KINDS:
        raise InputError(f"it holds a {file.kind}, and none of {', '.join(_KINDS)}")
    for grid in file.root.findall(file.kind):
        for element in grid.findall("Piece"):
            if file.kind in _KINDS[:2]:
                piece = _listed(file, element, limit)
            else:
                piece = _gridded(file, grid, element, limit)
            if not len(piece.types):
                continue
            for item in element.findall("CellData/DataArray"):
                name = item.get("Name", "")
                single = int(item.get("NumberOfComponents") or 1) == 1
                if _NUMBER.fullmatch(item.get("type", "")) and (single or "Degrees" in name):
                    piece.arrays[name] = file.array(item, len(piece.types), name)
            if element.find("PointData/DataArray[@Name='vtkGhostType']") is not None:
                count = len(piece.points)
                piece.hidden = file.integers(element, "PointData", "vtkGhostType", count)
            yield piece


def read_vtk_xml(path: Path, limit: Limit) -> RawMesh:
    """Parse a .vtu, .vtp, .vts, .vtr or .vti file, or the parallel index of such files."""
    index = VtkFile(path, limit)
    names = [item.get("Source", "") for item in index.root.findall("*/Piece[@Source]")]
    files = (VtkFile(companion(path.parent, name), limit) for name in dict.fromkeys(names))
    pieces, count = [], 0
    for file in files if names else [index]:
        for piece in _pieces(file, limit):
            pieces.append(piece)
            limit.require(count := count + len(piece.types))
    return assemble(pieces, same_arrays=True)
