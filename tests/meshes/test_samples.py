"""A small file in each dialect. VTK, gmsh and meshio wrote those that are not typed."""

import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support import ROOT, launch

import fesplit
from fesplit.meshes import domain as domains

SAMPLES = ROOT / "tests/data/meshes"
PLATE = {"plate": (2, 8), "side": (1, 2)}
STRIP = {1: (2, 2), 2: (2, 2), 7: (1, 2)}
# Cells, vertices, measure, groups.
RIGHT = {
    "assembly.inp": (
        2, 16, 4,
        {"A.Body": (3, 1), "B.Body": (3, 1), "Body": (3, 1), "Foot": (2, 1), "Head": (2, 1),
         "Front": (2, 1)},
    ),
    "generated.inp": (
        12, 24, 18,
        {"Low": (1, 3), "High": (1, 3), "All": (1, 10), "Copy": (1, 10), "Near": (2, 6),
         "Far": (2, 6), "Row": (2, 3), "Lid": (1, 3), "Rim": (1, 10), "Both": (1, 13)},
    ),
    "base64-lz4.vtu": (2, 12, 2, {1: (3, 1), 2: (3, 1)}),
    "inline-lzma.vtu": (2, 12, 2, {1: (3, 1), 2: (3, 1)}),
    "raw-zlib.vtu": (12, 9, 1, {1: (3, 6), 2: (3, 6)}),
    "raw.vtu": (2, 6, 2, {1: (2, 1), 2: (2, 1)}),
    "text.vtu": (4, 6, 2, {1: (2, 2), 2: (2, 2)}),
    "binary-42.vtk": (12, 9, 1, {1: (3, 6), 2: (3, 6)}),
    "binary-51.vtk": (12, 9, 1, {1: (3, 6), 2: (3, 6)}),
    "image.vtk": (2, 12, 6, {1: (3, 1), 2: (3, 1)}),
    "polygons.vtk": (4, 6, 6, STRIP),
    "polygons.vtp": (4, 6, 6, STRIP),
    "turned.vti": (2, 12, 2, {}),
    "blanked.vts": (1, 8, 1, {}),
    "graded.vtr": (2, 6, 6, {}),
    "collection.xdmf": (4, 6, 6, {"corner": (2, 1), "side": (1, 1), 5: (2, 2)}),
    "grid.xdmf": (2, 6, 6, {}),
    "repeated.msh": (2, 4, 6, {"first": (2, 1), "second": (2, 1)}),
    "text-4.0.msh": (8, 9, 6, PLATE),
    "parametric-2.2.msh": (8, 9, 6, PLATE),
    "partitioned-4.1.msh": (8, 9, 6, PLATE),
    "hints.mesh": (1, 3, 0.3, {2: (2, 1), 8: (1, 1)}),
    "binary.meshb": (2, 4, 6, {1: (2, 1), 2: (2, 1)}),
    "markers.xml": (1, 3, 6, {8: (1, 1)}),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:.*the node set '(All|Copy)'")
@pytest.mark.parametrize("name", sorted(path.name for path in SAMPLES.iterdir()))
def test_each_sample_has_its_cells_vertices_measure_and_groups(groups, name):
    domain = fesplit.read_mesh(SAMPLES / name)
    vertices = domain.mesh.topology.index_map(0).size_global
    cells, corners, measure, named = RIGHT[name]
    assert (domain.count(), vertices, groups(domain)) == (cells, corners, named)
    assert domain.measure() == approx(measure, rel=1e-5)


@pytest.mark.parametrize("name", [name for name, right in RIGHT.items() if right[0] > 3])
def test_each_format_keeps_to_the_limit_on_cells(monkeypatch, name):
    monkeypatch.setattr(domains, "MAX_CELLS_PER_RANK", 1)
    with pytest.raises(fesplit.InputError, match="past the limit"):
        fesplit.read_mesh(SAMPLES / name)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("generated.inp", "1, 3, 1, 1, 2, 10, 3", "1, 90000, 1, 1, 90000, 10, 3"),
        ("generated.inp", "\n4, 6", "\n4, 2000000000"),
        ("generated.inp", "HIGH, 2,", "HIGH, 900000000,"),
        ("text.vtu", 'NumberOfCells="4"', 'NumberOfCells="4000000000"'),
        ("raw-zlib.vtu", 'NumberOfPoints="', 'NumberOfPoints="99999999'),
        ("turned.vti", '<Piece Extent="1 3 0 1', '<Piece Extent="1 90000 0 90000'),
        ("image.vtk", "DIMENSIONS 3 2 2", "DIMENSIONS 9000 9000 9000"),
        ("polygons.vtk", "POINTS 6", "POINTS 6000000000"),
        ("grid.xdmf", 'Dimensions="3"', 'Dimensions="3000000000"'),
        ("repeated.msh", "$Nodes\n3", "$Nodes\n3000000000"),
        ("hints.mesh", "Triangles 1", "Triangles 1000000000"),
        ("markers.xml", 'cells size="1', 'cells size="1000000000'),
    ],
)
def test_a_claimed_size_is_held_to_the_limit(read, name, old, new):
    with pytest.raises(fesplit.InputError, match="past the limit"):
        read(name, (SAMPLES / name).read_bytes().replace(old.encode(), new.encode()))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("hints.mesh", "Corners", "TrianglesP3", "keyword TrianglesP3"),
        ("hints.mesh", "1 2 3 2", "1 2 2.5 2", "2.5 where a whole number"),
        ("hints.mesh", "1 2 3 2", "1 2 2 2", "collapsed"),
        ("repeated.msh", "50 1 1 0", "10 1 1 0", "two different nodes 10"),
        ("polygons.vtk", "2 8\n3 0 1 4", "2 10\n5 0 1 2 5 4", "polygon with 5 nodes"),
        ("text.vtu", "69 69 69 69", "69 69 69 76", "Bezier"),
        ("text.vtu", "69 69 69 69", "69 69 69 10", r"type 10 \(tetrahedron\) has 6 nodes"),
        ("raw-zlib.vtu", "vtkZLib", "vtkOther", "vtkOtherDataCompressor"),
        ("collection.xdmf", '"HyperSlab"', '"Function"', "ItemType function"),
        ("collection.xdmf", 'SetType="Node"', 'SetType="Face"', "Set 'side'"),
        ("collection.xdmf", 'Name="b"', 'GridType="Subset"', "GridType subset"),
        ("collection.xdmf", "[@Name='a']/Topology", "[@Name='b']/Topology", "points at nothing"),
        ("markers.xml", 'cell_index="0"', 'cell_index="-1"', "number -1"),
    ],
)
def test_what_is_not_understood_is_named(read, name, old, new, message):
    with pytest.raises(fesplit.InputError, match=message):
        read(name, (SAMPLES / name).read_bytes().replace(old.encode(), new.encode()))


def test_a_group_may_take_several_messages(monkeypatch, groups):
    monkeypatch.setattr(domains, "_KEYS_PER_MESSAGE", 3)
    assert groups(fesplit.read_mesh(SAMPLES / "text-4.0.msh")) == PLATE


@pytest.mark.parametrize(("endian", "order"), [("Big", ">"), ("Little", "<")])
def test_binary_xdmf_data_has_its_byte_order_and_its_place(read, endian, order):
    item = f'<DataItem Format="Binary" Endian="{endian}" '
    text = f"""<Xdmf><Domain><Grid><Topology TopologyType="Triangle">
    {item} Seek="53" NumberType="Int" Dimensions="1 3">heavy</DataItem></Topology>
    <Geometry GeometryType="XY">{item} Seek="5" Precision="8" Dimensions="3 2">heavy</DataItem>
    </Geometry></Grid></Domain></Xdmf>"""
    arrays = np.array([0, 0, 3, 0, 0, 4], order + "f8"), np.array([0, 1, 2], order + "i4")
    heavy = b"head:" + b"".join(array.tobytes() for array in arrays)
    assert read("a.xdmf", text, heavy=heavy).measure() == approx(6)


@pytest.mark.slow
@pytest.mark.launches
def test_mutated_samples_give_a_mesh_or_a_message():
    run = launch(0, str(Path(__file__).with_name("fuzz.py")), "0", "1500", timeout=120)
    read, refused = map(int, re.findall(r"(\d+) re", run.stdout))
    assert read + refused == 1500
    assert min(read, refused) > 150
