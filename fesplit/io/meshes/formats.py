"""Choosing the parser of a file."""

import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fesplit.core.errors import InputError
from fesplit.core.text import decode
from fesplit.io.meshes.abaqus import read_inp
from fesplit.io.meshes.dolfin import add_xml_tags, read_xml
from fesplit.io.meshes.gmsh import read_geo, read_msh
from fesplit.io.meshes.raw import Cells, RawMesh, in_space, require_supported
from fesplit.io.meshes.xdmf import read_xdmf, tag_array

_MESHIO_SHAPES = {
    "vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral",
    "tetra": "tetrahedron", "wedge": "prism",
}  # fmt: skip


def _through_meshio(path: Path) -> RawMesh:
    import meshio

    suffix = path.suffix.lower()
    # meshio.read ends the process on a bad file, which the readers of the formats do not.
    module = {".vtk": meshio.vtk, ".vtu": meshio.vtu}.get(suffix, meshio.medit)
    with path.open("rb") as file:
        head = decode(file.read(1000))
    if suffix == ".mesh" or (suffix == ".vtk" and re.search(r"(?im)^ASCII\s", head)):
        # meshio reads text in one encoding only.
        with tempfile.NamedTemporaryFile(suffix=suffix) as copy:
            Path(copy.name).write_bytes(decode(path.read_bytes()).encode("ascii", errors="replace"))
            content = module.read(copy.name)
    else:
        content = module.read(str(path))
    names = [re.sub(r"vtk_lagrange_|\d+$", "", block.type.lower()) for block in content.cells]
    shapes = [_MESHIO_SHAPES.get(name, name) for name in names]
    blocks = [np.asarray(block.data) for block in content.cells]
    require_supported(
        (shape, block.shape[1], len(block)) for shape, block in zip(shapes, blocks, strict=True)
    )
    mesh = RawMesh(in_space(content.points))
    name = tag_array(
        {key: np.concatenate(parts) for key, parts in content.cell_data.items() if parts}
    )
    for k, (shape, block) in enumerate(zip(shapes, blocks, strict=True)):
        cells = mesh.add(shape, block, "vtk")
        if name is not None:
            mesh.tag(cells, content.cell_data[name][k].ravel(), 0 if ":" in name else None)
    return mesh


_PARSERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": read_msh,
    ".geo": read_geo,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".xml": read_xml,
    ".xml.gz": read_xml,
    ".vtk": _through_meshio,
    ".vtu": _through_meshio,
    ".inp": read_inp,
    ".mesh": _through_meshio,
    ".meshb": _through_meshio,
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into one message that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"The mesh {path} cannot be used: {error}.") from None
    except OSError as error:
        raise InputError(f"The mesh {path} cannot be read: {error.strerror or error}.") from None
    except Exception as error:
        raise InputError(
            f"The mesh {path} is truncated or damaged ({type(error).__name__}: {error}). "
            "Export it again."
        ) from None


def _parser(path: Path) -> Callable[[Path], RawMesh]:
    parser = next(
        (item for suffix, item in _PARSERS.items() if path.name.lower().endswith(suffix)), None
    )
    if not path.is_file():
        nearby = sorted(
            item.name for item in path.parent.glob("*") if item.name.endswith(tuple(_PARSERS))
        )
        raise InputError(
            f"there is no such file. Meshes in that folder: {', '.join(nearby[:20]) or 'none'}"
        )
    if parser is None:
        raise InputError(f"its suffix is none of {', '.join(_PARSERS)}")
    with path.open("rb") as file:
        if not file.read(4096).strip():
            raise InputError("the file is empty. Export it again")
    return parser


def parse(path: Path, tag_files: Sequence[Path]) -> RawMesh:
    """Return the content of a mesh file, with the groups of further files."""
    with reading(path):
        parser = _parser(path)
        mesh = parser(path)
    for extra in tag_files:
        with reading(extra):
            if _parser(extra) is read_xml and parser is read_xml:
                add_xml_tags(mesh, extra)
            else:
                _merge_groups(mesh, _parser(extra)(extra))
    return mesh


def _merge_groups(mesh: RawMesh, other: RawMesh) -> None:
    """Take over the groups of a file that may number the same points differently."""
    if not other.groups:
        raise InputError("it has no integer tags on its cells")
    distances, numbers = KDTree(mesh.points).query(other.points)
    if other.points.shape == mesh.points.shape and np.array_equal(other.points, mesh.points):
        numbers = np.arange(len(mesh.points))
    for group in other.groups:
        for cells in group.members:
            if distances[cells.vertices].max(initial=0) > 1e-6 * np.ptp(mesh.points, axis=0).max():
                raise InputError("its points are not those of the mesh. Export both together")
            assert group.tag is not None
            mesh.group(cells.dimension, group.tag).members.append(
                Cells(cells.shape, numbers[cells.nodes])
            )
