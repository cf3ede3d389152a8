"""VTK's legacy format up to version 5.1, as text or binary."""

import re
from pathlib import Path

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.pieces import POLY_TYPES, Piece, assemble, product, require_grid, structured
from fesplit.meshes.raw import Limit, RawMesh, in_space, numbers_in, sized, whole
from fesplit.runtime.parallel import Indices
from fesplit.runtime.text import decode

_NUMBERS = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2",
    "int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4",
    "float": "f4", "double": "f8", "bit": "u1",
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
}  # fmt: skip
_POLY_LISTS = dict(
    zip(("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"), POLY_TYPES, strict=True)
)
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
# Attributes that cannot be tags, with their numbers of components.
_FIELDS = {
    "VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}  # fmt: skip
_LINE = re.compile(rb"\s*([^\n]*)\n?")


class _Stream:
    """Reads lines of words, and the arrays between them."""

    def __init__(self, data: bytes, limit: Limit) -> None:
        header = rb"(?i)\s*# *vtk[^\n]*\n(?:[^\n]*\n)??\s*(ASCII|BINARY)[ \t\r]*\n"
        found = re.match(header, data)
        if not found or found[1].upper() == b"ASCII":
            found = re.match(header, data := decode(data).replace("\xa0", " ").encode())
        if not found:
            raise InputError("it is truncated, or lacks the three lines that open a VTK file")
        self._data, self._at, self._limit = data, found.end(), limit
        self._width = 1
        self.binary = found[1].upper() == b"BINARY"

    def words(self) -> list[str]:
        """Return the next line that is not blank; at the end of the file, nothing."""
        while True:
            line = _LINE.match(self._data, self._at)
            assert line is not None
            self._at = line.end()
            if line[1].strip().upper() == b"METADATA":
                self._skip_metadata()
            elif not line[1].startswith(b"#"):
                return line[1].decode(errors="replace").split()

    def _line(self) -> bytes:
        end = self._data.find(b"\n", self._at)
        return self._bytes((len(self._data) if end < 0 else end) + 1 - self._at, "a text").strip()

    def _skip_metadata(self) -> None:
        """Pass the remarks on the last array. A blank line ends them, or is a name not given."""
        while self._at < len(self._data) and (line := self._line()):
            if line.upper() == b"COMPONENT_NAMES":
                for _ in range(self._width):
                    self._line()

    def comes(self, keyword: bytes) -> bool:
        """Tell whether the next line starts with a keyword."""
        return bool(re.compile(rb"(?i)\s*" + keyword).match(self._data, self._at))

    def _bytes(self, count: int, place: str) -> bytes:
        start, self._at = self._at, self._at + count
        if self._at > len(self._data):
            raise InputError(f"it is truncated within {place}, or has a wrong count there")
        return self._data[start : self._at]

    def array(self, rows: int, kind: str, place: str, width: int = 1) -> np.ndarray:
        """Return the next `rows` times `width` values. Strings come as NaN."""
        self._limit.require_values(count := rows * width)
        self._width = width
        if (kind := kind.lower()) in ("string", "utf8_string"):
            return self._strings(count, place)
        if kind not in _NUMBERS:
            raise InputError(f"its {place} is truncated, or has the unknown type {kind!r}")
        stored = np.dtype(">" + _NUMBERS[kind])
        if self.binary and kind == "bit":
            packed = np.frombuffer(self._bytes(-(-count // 8), place), np.uint8)
            return np.unpackbits(packed)[:count]
        if self.binary:
            return np.frombuffer(self._bytes(count * stored.itemsize, place), stored)
        words = re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self._data, self._at)
        length = words.end() - self._at if words else len(self._data)
        values = sized(numbers_in(self._bytes(length, place), place), count, place)
        return values if stored.kind == "f" else whole(values, place)

    def _strings(self, count: int, place: str) -> np.ndarray:
        for _ in range(count):
            if self.binary:
                # The first two bits tell how many bytes the length takes.
                first = self._bytes(1, place)[0]
                rest = self._bytes((7, 3, 1, 0)[first >> 6], place)
                self._bytes(int.from_bytes(bytes([first & 63]) + rest), place)
            else:
                self._line()
        return np.full(count, np.nan)

    def cells(self, count: int, total: int, place: str) -> tuple[Indices, Indices]:
        """Return the sizes of the cells of a list, and their nodes."""
        self._limit.require(count - (count > 0))
        if self.comes(b"OFFSETS"):
            offsets = whole(self.array(count, self.words()[-1], place), place)
            return np.diff(offsets), whole(self.array(total, self.words()[-1], place), place)
        values = self.array(total, "int", place).astype(np.int64)
        listed, heads, at = values.tolist(), [], 0
        while at < total and listed[at] >= 0:
            heads.append(at)
            at += 1 + listed[at]
        if (len(heads), at) != (count, total):
            raise InputError(f"its {place} has wrong counts. Export it again")
        return values[heads], np.delete(values, heads)


def _attributes(stream: _Stream, key: str, words: list[str], rows: int) -> dict[str, np.ndarray]:
    """Read one attribute; return those of its arrays that may say something about the mesh."""
    arrays, colour = {}, "unsigned_char" if stream.binary else "float"
    if key == "SCALARS":
        width = int(words[2]) if words[2:] else 1
        if stream.comes(b"LOOKUP_TABLE"):
            stream.words()
        arrays[words[0]] = stream.array(rows, words[1], key, width).reshape(rows, width)
    elif key == "FIELD":
        for _ in range(int(words[1])):
            if (line := stream.words()) != ["NULL_ARRAY"]:
                name, components, count, kind = line
                values = stream.array(int(count), kind, f"array {name!r}", int(components))
                arrays[name] = values.reshape(int(count), int(components))
    elif key in _FIELDS:
        stream.array(rows, words[1], key, _FIELDS[key])
    elif key == "TEXTURE_COORDINATES":
        stream.array(rows, words[2], key, int(words[1]))
    elif key == "COLOR_SCALARS":
        stream.array(rows, colour, key, int(words[1]))
    elif key == "LOOKUP_TABLE":
        stream.array(4 * int(words[1]), colour, key)
    else:
        raise InputError(
            f"it is truncated, has a wrong count before {key[:40]!r}, or that keyword is not "
            "supported. Save it as .vtu"
        )
    return arrays


def read_vtk(path: Path, limit: Limit) -> RawMesh:
    """Parse a .vtk file."""
    stream = _Stream(path.read_bytes(), limit)
    parts: dict[str, np.ndarray] = {}
    lists: dict[str, tuple[Indices, Indices]] = {}
    data: dict[str, dict[str, np.ndarray]] = {"": {}, "CELL_DATA": {}, "POINT_DATA": {}}
    dataset, owner, rows = "", "", 0
    while line := stream.words():
        key, words = line[0].upper().replace("ASPECT_RATIO", "SPACING"), line[1:]
        if key in parts or key in lists or (key == "DATASET" and dataset):
            raise InputError(f"it has {key} twice. Export one dataset in each file")
        if key == "DATASET":
            dataset = words[0].upper()
        elif key in ("DIMENSIONS", "EXTENT", "ORIGIN", "SPACING"):
            parts[key] = sized(numbers_in(" ".join(words), key), 6 if key == "EXTENT" else 3, key)
        elif key == "POINTS" or key in _AXES:
            parts[key] = stream.array(int(words[0]), words[1], key, 3 if key == "POINTS" else 1)
        elif key == "CELL_TYPES":
            parts[key] = stream.array(int(words[0]), "int", key).astype(np.int64)
        elif key == "CELLS" or key in _POLY_LISTS:
            lists[key] = stream.cells(int(words[0]), int(words[1]), key)
        elif key in data:
            owner, rows = key, int(words[0])
        else:
            data[owner] |= _attributes(stream, key, words, rows)
    try:
        piece = _piece(dataset, parts, lists, limit)
    except KeyError as error:
        raise InputError(f"it is truncated: it lacks {error.args[0]}. Export it again") from None
    piece.arrays = data["CELL_DATA"]
    if (hidden := data["POINT_DATA"].get("vtkGhostType")) is not None:
        piece.hidden = whole(hidden.ravel(), "vtkGhostType")
    return assemble([piece], same_arrays=True)


def _piece(
    dataset: str,
    parts: dict[str, np.ndarray],
    lists: dict[str, tuple[Indices, Indices]],
    limit: Limit,
) -> Piece:
    points = in_space(parts.get("POINTS", np.empty(0)).reshape(-1, 3))
    allowed = {"UNSTRUCTURED_GRID": ["CELLS"], "POLYDATA": list(_POLY_LISTS)}.get(dataset, [])
    if stray := [key for key in lists if key not in allowed]:
        raise InputError(f"its DATASET {dataset} cannot have {stray[0]}. Export it again")
    if dataset == "UNSTRUCTURED_GRID":
        sizes, nodes = lists["CELLS"]
        return Piece(points, parts["CELL_TYPES"], sizes, nodes)
    if dataset == "POLYDATA":
        none = np.empty(0, np.int64)
        columns = list(zip(*(lists.get(key, (none, none)) for key in allowed), strict=True))
        types = np.repeat(POLY_TYPES, [len(item) for item in columns[0]])
        return Piece(points, types, np.concatenate(columns[0]), np.concatenate(columns[1]))
    if dataset not in ("STRUCTURED_GRID", "RECTILINEAR_GRID", "STRUCTURED_POINTS"):
        raise InputError(f"it is truncated, or its DATASET {dataset} is no mesh. Save it as .vtu")
    low, high = parts.get("EXTENT", np.zeros(6)).reshape(3, 2).T
    counts = whole(high - low + 1 if "EXTENT" in parts else parts["DIMENSIONS"], "grid").tolist()
    require_grid(counts, limit)
    if dataset == "RECTILINEAR_GRID":
        axes = [sized(parts[key], count, key) for key, count in zip(_AXES, counts, strict=True)]
        points = in_space(product(axes))
    elif dataset == "STRUCTURED_POINTS":
        indices = low + product([np.arange(count) for count in counts])
        points = parts.get("ORIGIN", 0) + parts.get("SPACING", 1) * indices
    return structured(points, counts)
