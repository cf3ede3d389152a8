"""One rectangle of two triangles, with a tagged cell and a tagged side, in each other format."""

import gzip

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from pytest import approx
from support import WORLD, field, grid

import fesplit

POINTS = np.array([[9, 9, 0], [0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]], dtype=float)
CELLS, SIDE = ("triangle", np.array([[1, 2, 3], [1, 3, 4]])), ("line", np.array([[2, 3]]))
VERTICES = "".join(f'<vertex index="{k}" x="{x}" y="{y}"/>' for k, (x, y, _) in enumerate(POINTS))
DOLFIN = f"""<?xml version="1.0"?><dolfin><mesh celltype="triangle" dim="2">
<vertices size="5">{VERTICES}</vertices><cells size="2">
<triangle index="0" v0="1" v1="2" v2="3"/><triangle index="1" v0="1" v1="3" v2="4"/></cells>
<domains><mesh_value_collection type="uint" dim="2" size="1">
<value cell_index="0" local_entity="0" value="5"/></mesh_value_collection>
<mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="0" local_entity="0" value="8"/></mesh_value_collection>
</domains></mesh></dolfin>""".encode()
ABAQUS = b"""*Heading\r
** a comment\r
*Part, name=Plate\r
*Node\r
10, 0., 0.\r
20, 2., 0.\r
30, 2., 1.\r
45, 0., 1.\r
*Element, type=CPE3\r
1, 10, 20, 30\r
2, 10, 30, 45\r
*Elset, elset=5\r
1,\r
*Nset, nset="8", generate\r
20, 30, 10\r
*End Part\r
"""


def write(path, content):
    if WORLD.rank == 0:
        path.write_bytes(content) if isinstance(content, bytes) else content.write(path)
    WORLD.Barrier()
    return path


def tagged(*blocks, key="region"):
    tags = [np.array([5, 6] if block is CELLS else [8], dtype=np.int32) for block in blocks]
    return meshio.Mesh(POINTS, list(blocks), cell_data={key: tags})


def moments(domain, *keys):
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    monitors = {str(key): fesplit.Monitor.integral(x, on=domain[key]) for key in keys}
    problem = fesplit.Problem(field(domain.mesh))
    return list(fesplit.solve(problem, end=1, step=1, monitors=monitors).monitors.values())


FILES = {
    "a.xml": DOLFIN,
    "a.xml.gz": gzip.compress(DOLFIN),
    "a.inp": ABAQUS,
    "a.vtk": tagged(CELLS, SIDE),
    "a.vtu": tagged(CELLS, SIDE),
    "a.xdmf": tagged(CELLS, SIDE),
    "a.mesh": tagged(CELLS, SIDE, key="medit:ref"),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_mesh_and_its_groups(folder, name):
    domain = fesplit.read_mesh(write(folder / name, FILES[name]))
    assert (domain.count(), domain.mesh.geometry.dim, domain.measure()) == (2, 2, approx(2))
    assert moments(domain, "5", "8") == approx([4 / 3, 2])


@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("name", FILES)
def test_a_truncated_or_empty_file_is_refused(folder, name, share):
    data = write(folder / name, FILES[name]).read_bytes()
    path = write(folder / f"cut-{name}", data[: int(share * len(data))])
    with pytest.raises(fesplit.InputError, match=f"cut-{name}.*(truncated|empty)"):
        fesplit.read_mesh(path)


def test_xdmf_takes_its_tags_from_separate_files(folder):
    domain = fesplit.read_mesh(
        write(folder / "mesh.xdmf", meshio.Mesh(POINTS, [CELLS])),
        cell_tags=write(folder / "cells.xdmf", tagged(CELLS)),
        facet_tags=write(folder / "facets.xdmf", tagged(SIDE)),
    )
    assert moments(domain, 5, 8) == approx([4 / 3, 2])


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx_keeps_its_tags(folder, cell):
    cube = grid(2, 2, 2, cell=cell)
    cube.topology.create_connectivity(2, 3)
    facets = meshes.locate_entities_boundary(cube, 2, lambda x: x[0] > 0.99)
    tags = meshes.meshtags(cube, 2, facets, np.full_like(facets, 4))
    with dolfinx.io.XDMFFile(WORLD, folder / "cube.xdmf", "w") as file:
        file.write_mesh(cube)
        file.write_meshtags(tags, cube.geometry)
        for t in (0, 1):
            file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(cube, ("P", 1))), t)
    domain = fesplit.read_mesh(folder / "cube.xdmf")
    assert [domain.measure(), *moments(domain, 4)] == approx([1, 1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["a.vtk", "a.mesh"])
def test_text_formats_may_come_from_a_windows_editor(tmp_path, folder, name, encoding):
    FILES[name].write(
        own := tmp_path / f"{WORLD.rank}{name}", **{"binary": False} if "vtk" in name else {}
    )
    data = own.read_text().replace("\n", "\r\n").encode(encoding)
    assert moments(fesplit.read_mesh(write(folder / name, data)), 5, 8) == approx([4 / 3, 2])
