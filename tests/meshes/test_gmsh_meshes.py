"""Files that gmsh itself writes, in each of its dialects."""

import re
import subprocess
import sys

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import ROOT, WORLD, integrate

import fesplit

SHARED = ROOT.parent / "shared/meshes"
SQUARE = """
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Transfinite Curve{:} = 4;
"""
GROUPS = """
Physical Curve("two sides", 1) = {1, 2}; Physical Curve(7) = {2}; Physical Point("part", 9) = {1};
Physical Surface("part", 1) = {1}; Physical Surface("again", 2) = {1};
Point(99) = {5, 5, 5}; Physical Point("stray", 10) = {99};
"""
QUADS = "Transfinite Surface{1}; Recombine Surface{1};"
SCRIPTS = {
    "triangle": SQUARE,
    "quadrilateral": SQUARE + QUADS,
    "tetrahedron": SQUARE + "Extrude{0, 0, 1}{Surface{1};}",
    "hexahedron": SQUARE + QUADS + "Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;}",
    "prism": SQUARE + "Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;}",
    "groups": SQUARE + GROUPS,
    "tilted": SQUARE + "Rotate{{1, 0, 0}, {0, 0, 0}, 1}{Surface{1};}",
    "mixed": SQUARE
    + QUADS
    + "Extrude{0, 1, 0}{Curve{3};} Physical Surface(3) = {1}; Physical Surface(4) = {8};",
    "disc": 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.4;',
}
DIALECTS = ["2.2-0", "2.2-1", "4.1-0", "4.1-1"]
WRITER = """
import gmsh, pathlib, sys
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
for script in pathlib.Path(sys.argv[1]).glob("*.geo"):
    gmsh.clear()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1)
    gmsh.open(str(script))
    gmsh.model.mesh.generate(3)
    for order in (1, 2, 3):
        gmsh.model.mesh.setOrder(order)
        numbers = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(numbers, 5 * numbers.max() - 3 * numbers)
        for dialect in sys.argv[2:]:
            gmsh.option.setNumber("Mesh.MshFileVersion", float(dialect[:3]))
            gmsh.option.setNumber("Mesh.Binary", int(dialect[4]))
            gmsh.write(f"{script.with_suffix('')}-{order}-{dialect}.msh")
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    folder = WORLD.bcast(tmp_path_factory.mktemp("gmsh"))
    if WORLD.rank == 0:
        for name, script in SCRIPTS.items():
            (folder / f"{name}.geo").write_text(script + "\n")
        subprocess.run([sys.executable, "-c", WRITER, folder, *DIALECTS], check=True)
    WORLD.Barrier()
    return folder


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_each_cell_and_order_has_its_nodes_in_the_right_places(made, cell, order):
    for dialect in DIALECTS:
        mesh = fesplit.read_mesh(made / f"{cell}-{order}-{dialect}.msh").mesh
        assert (mesh.topology.cell_type.name, mesh.geometry.cmaps[0].degree) == (cell, order)
        assert mesh.geometry.dim == mesh.topology.dim
        x = ufl.SpatialCoordinate(mesh)
        assert integrate(x[0] * x[1], mesh) == approx(1, abs=1e-8)


def test_curved_cells_come_closer_to_the_disc_with_each_order(made):
    errors = [
        abs(fesplit.read_mesh(made / f"disc-{k}-4.1-0.msh").measure() - np.pi) for k in (1, 2, 3)
    ]
    assert errors[0] > 0.03 > 3e-4 > errors[1] > errors[2]


@pytest.mark.parametrize(
    "name", [*(f"groups-2-{dialect}.msh" for dialect in DIALECTS), "groups.geo"]
)
def test_groups_may_overlap_share_names_lack_names_or_be_empty(made, name):
    with pytest.warns(fesplit.FesplitWarning, match="'stray' are no part of its cells"):
        domain = fesplit.read_mesh(made / name)
    assert domain.measure() == approx(2)
    keys = ["two sides", 7, ("part", 0), ("part", 2), "again", "boundary"]
    cells = domain.count()
    assert [domain.count(domain[key]) for key in keys] == [6, 3, 1, cells, cells, 12]
    for key, message in (
        ("part", r"dimensions \[0, 2\]"),
        ("two side", "Did you mean 'two sides'.*'again' 2"),
        ("stray", "selects nothing.*'two sides' 1"),
    ):
        with pytest.raises(fesplit.InputError, match=message):
            domain[key]


def test_a_true_surface_stays_in_space(made):
    domain = fesplit.read_mesh(made / "tilted-1-4.1-0.msh")
    assert (domain.mesh.topology.dim, domain.mesh.geometry.dim) == (2, 3)
    assert domain.measure() == approx(2)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_quadrilaterals_among_triangles_are_split_with_a_warning(made, order):
    with pytest.warns(fesplit.FesplitWarning, match="9 quadrilaterals were split"):
        domain = fesplit.read_mesh(made / f"mixed-{order}-4.1-0.msh")
    assert (domain.measure(), domain.count(domain[3])) == (approx(4), 18)


def test_an_unsupported_cell_is_named_beside_what_the_file_has(made):
    with pytest.raises(fesplit.InputError, match=r"prism with 6 nodes.*The file has .*triangle"):
        fesplit.read_mesh(made / "prism-1-4.1-0.msh")


@given(st.sampled_from(DIALECTS), st.floats(0, 0.99))
def test_a_file_cut_off_anywhere_is_refused(made, dialect, share):
    data = (made / f"triangle-1-{dialect}.msh").read_bytes()
    if WORLD.rank == 0:
        (made / "cut.msh").write_bytes(data[: int(share * len(data))])
    with pytest.raises(fesplit.InputError, match=r"cut.msh.*(truncated|empty)"):
        fesplit.read_mesh(made / "cut.msh")


def test_a_faulty_script_and_a_missing_file_are_named(made):
    if WORLD.rank == 0:
        (made / "faulty.geo").write_text("Line(1) = {1, ;\n")
    with pytest.raises(fesplit.InputError, match=r"faulty.geo.*gmsh failed"):
        fesplit.read_mesh(made / "faulty.geo")
    with pytest.raises(fesplit.InputError, match=r"no such file.*disc-1"):
        fesplit.read_mesh(made / "absent.msh")


@pytest.mark.parametrize(
    ("ending", "dimension", "measure"),
    [
        ("Physical Curve(1) = {1};", 2, 2),
        ("Extrude{0, 0, 3}{Surface{1};} Physical Volume(1) = {1}; Mesh 2;", 3, 6),
        ("Extrude{0, 0, 3}{Surface{1};} Mesh 2;", 2, 22),
    ],
)
def test_a_script_is_meshed_in_the_dimension_that_it_means(made, ending, dimension, measure):
    if WORLD.rank == 0:
        (made / "a.geo").write_text(SQUARE + ending + "\n")
    domain = fesplit.read_mesh(made / "a.geo")
    assert (domain.mesh.topology.dim, domain.measure()) == (dimension, approx(measure))


@pytest.mark.parametrize(
    ("script", "seconds", "message"),
    [
        (SCRIPTS["disc"].replace("0.4", "1e-6"), 60, "past the limit"),
        ("For k In {0:1e15}\nEndFor", 0.5, "did not finish"),
    ],
)
def test_a_script_may_not_take_any_size_or_time(monkeypatch, made, script, seconds, message):
    monkeypatch.setattr("fesplit.meshes.geo._SECONDS", seconds)
    if WORLD.rank == 0:
        (made / "a.geo").write_text(script + "\n")
    with pytest.raises(fesplit.InputError, match=message):
        fesplit.read_mesh(made / "a.geo")


def shared_rows():
    text = (SHARED / "README.md").read_text() if SHARED.exists() else ""
    return re.findall(r"(?m)^\| `(\S+)` \| \S+ \| (\d+) \| (\d) in (\d) \| (\S+) \|", text)


@pytest.mark.filterwarnings("ignore::fesplit.FesplitWarning")
@pytest.mark.parametrize(("name", "cells", "dimension", "space", "measure"), shared_rows())
def test_public_meshes_have_their_listed_size(name, cells, dimension, space, measure):
    domain = fesplit.read_mesh(SHARED / name)
    assert domain.count() == int(cells) + 36 * ("mixedtriquad" in name)
    assert (domain.mesh.topology.dim, domain.mesh.geometry.dim) == (int(dimension), int(space))
    # For the cubic mesh, the list gives the measure of straight cells.
    assert domain.measure() == (
        approx(np.pi / 2) if "periodic" in name else approx(float(measure), rel=1e-9)
    )
    if "tagged_gmsh4" in name:
        assert domain.count(domain["tagged"]) == domain.count(domain["test"]) == 8
    if "elasticFlag" in name:
        names = [group.name for group in domain.groups if domain.count(group)]
        assert len(names) - len(set(names)) == 4
