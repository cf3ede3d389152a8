"""Choosing the parser of a file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.abaqus.reader import read_inp
from fesplit.meshes.dolfin import add_xml_tags, read_xml
from fesplit.meshes.geo import read_geo
from fesplit.meshes.gmsh import read_msh
from fesplit.meshes.medit import read_medit
from fesplit.meshes.raw import Cells, Group, Limit, RawMesh
from fesplit.meshes.vtk_legacy import read_vtk
from fesplit.meshes.vtk_xml import read_vtk_xml
from fesplit.meshes.xdmf import read_xdmf

type _Parser = Callable[[Path, Limit], RawMesh]

_PARSERS: dict[str, _Parser] = {
    ".msh": read_msh,
    ".geo": read_geo,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".xml": read_xml,
    ".xml.gz": read_xml,
    ".vtk": read_vtk,
    **{f".{parallel}vt{kind}": read_vtk_xml for parallel in ("", "p") for kind in "upsri"},
    ".inp": read_inp,
    ".mesh": read_medit,
    ".meshb": read_medit,
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into one message that names it."""
    try:
        # What overflows ends as a coordinate that is not finite, and is refused as such.
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"The mesh {path} cannot be used: {error}.") from None
    except OSError as error:
        raise InputError(f"The mesh {path} cannot be read: {error.strerror or error}.") from None
    except MemoryError:
        raise InputError(
            f"The mesh {path} does not fit into the memory of one rank. Take a coarser mesh."
        ) from None
    except Exception as error:
        raise InputError(
            f"The mesh {path} is truncated or damaged ({type(error).__name__}: {error}). "
            "Export it again."
        ) from None


def _parser(path: Path) -> _Parser:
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


def parse(path: Path, tag_files: Sequence[Path], limit: Limit) -> RawMesh:
    """Return the content of a mesh file, with the groups of further files."""
    with reading(path):
        parser = _parser(path)
        mesh = parser(path, limit)
    for extra in tag_files:
        with reading(extra):
            if _parser(extra) is read_xml and parser is read_xml:
                add_xml_tags(mesh, extra, limit)
            else:
                _merge_groups(mesh, _parser(extra)(extra, limit))
    return mesh


def _merge_groups(mesh: RawMesh, other: RawMesh) -> None:
    """Take over the groups of a file that may number the same points differently."""
    if not other.groups:
        raise InputError("it has no integer tags on its cells")
    from scipy.spatial import KDTree

    distances, numbers = KDTree(mesh.points).query(other.points)
    if other.points.shape == mesh.points.shape and np.array_equal(other.points, mesh.points):
        numbers = np.arange(len(mesh.points))
    mesh.notes += other.notes
    reach = 1e-6 * np.ptp(mesh.points, axis=0).max()
    for group in other.groups:
        if group.tag is None or group.dimension is None:
            mesh.groups.append(target := Group(group.name, group.tag, group.dimension))
        else:
            target = mesh.group(group.dimension, group.tag)
            target.name = target.name or group.name
        for cells in group.members:
            if distances[cells.vertices].max(initial=0) > reach:
                raise InputError("its points are not those of the mesh. Export both together")
            target.members.append(Cells(cells.shape, numbers[cells.nodes]))
