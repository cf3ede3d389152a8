import dolfinx
import numpy as np
import pytest
import ufl
from pytest import approx
from support import WORLD, integrate

import fesplit
from fesplit.meshes.abaqus.elements import kind_of

CORNERS = {
    "CPS3": [(0, 0, 0), (3, 0, 0), (0, 3, 0)],
    "CAX4R": [(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0)],
    "C3D4": [(0, 0, 0), (3, 0, 0), (0, 3, 0), (0, 0, 3)],
    "C3D8": [(x, y, z) for z in (0, 2) for x, y in ((0, 0), (2, 0), (2, 2), (0, 2))],
}


def single(kind, points):
    nodes = "".join(f"{k + 1}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(points))
    numbers = ", ".join(str(k + 1) for k in range(len(points)))
    return f"*Node\n{nodes}*Element, type={kind}\n1, {numbers}\n"


def places(domain, region=None):
    """Return the sorted points of the mesh, or of a region."""
    mesh = domain.mesh
    nodes = slice(None)
    if region is not None:
        mesh.topology.create_connectivity(region.dimension, mesh.topology.dim)
        nodes = dolfinx.mesh.entities_to_geometry(mesh, region.dimension, region.entities).ravel()
    return np.unique(np.concatenate(WORLD.allgather(mesh.geometry.x[nodes])).round(9), axis=0)


@pytest.mark.parametrize(
    ("names", "shape", "nodes"),
    [
        ("SC8R COH3D8 Q3D8 CSS8 GK3D8 EC3D8R DCC3D8D C3D8RHT", "hexahedron", 8),
        ("Q3D4 AC3D4 DC3D4E C3D4H", "tetrahedron", 4),
        ("C3D10MHT Q3D10M", "tetrahedron", 10),
        ("S4R5 CPEG4 COH2D4 M3D4R R3D4 DS4 CGAX4 ACAX4", "quadrilateral", 4),
        ("S8R5 CPS8R DC2D8", "quadrilateral", 8),
        ("STRI65 CPE6M DS6", "triangle", 6),
        ("SC6R COH3D6 C3D6", "prism", 6),
        ("B31 B33H PIPE21 SAX1 T3D2 RAX2 DC1D2 DCCAX2", "interval", 2),
        ("B32 SAX2 T2D3 DC1D3", "interval", 3),
    ],
)
def test_an_element_has_the_shape_of_its_name(names, shape, nodes):
    assert {(kind.shape, kind.nodes) for kind in map(kind_of, names.split())} == {(shape, nodes)}


@pytest.mark.parametrize(
    ("kind", "centres"),
    [
        ("CPS3", [(1.5, 0, 0), (1.5, 1.5, 0), (0, 1.5, 0)]),
        ("CAX4R", [(1, 0, 0), (2, 1, 0), (1, 2, 0), (0, 1, 0)]),
        ("C3D4", [(1, 1, 0), (1, 0, 1), (1, 1, 1), (0, 1, 1)]),
        ("C3D8", [(1, 1, 0), (1, 1, 2), (1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1)]),
    ],
)
def test_each_label_of_a_surface_names_its_face(read, kind, centres):
    labels = [f"S{k + 1}" for k in range(len(centres))]
    surfaces = "".join(f"*Surface, name={label}\n1, {label}\n" for label in labels)
    domain = read("a.inp", single(kind, CORNERS[kind]) + surfaces)
    found = [places(domain, domain[label]).mean(axis=0) for label in labels]
    assert np.array(found) == approx(np.array(centres))


def test_a_shell_is_its_own_surface_and_has_edges(read, groups):
    surfaces = "*Surface, name=Up\n1, SPOS\n*Surface, name=Hem\n1, E2\n"
    assert groups(read("a.inp", single("S4", CORNERS["CAX4R"]) + surfaces)) == {
        "Up": (2, 1),
        "Hem": (1, 1),
    }


def test_a_brick_of_twenty_nodes_keeps_its_curved_edge(read):
    corners = np.array(CORNERS["C3D8"], float)
    edges = ["01", "12", "23", "30", "45", "56", "67", "74", "04", "15", "26", "37"]
    middles = np.array([corners[[int(a), int(b)]].mean(axis=0) for a, b in edges])
    middles[4, 2] += 0.3
    # The basis function of that node has the integral 4/3 over the top face.
    assert read("a.inp", single("C3D20R", [*corners, *middles])).measure() == approx(8.4)


ENDS = "*Node, nset=Ends\n1, 2, 0\n3, 0, 2\n"
ROOT2 = 2**0.5


@pytest.mark.parametrize(
    ("cards", "point"),
    [
        ("*Node, system=C\n2, 2, 30, 1", (3**0.5, 1, 1)),
        ("*Node, system=S\n2, 2, 90, 30", (0, 3**0.5, 1)),
        ("*System\n1, 1, 0, 1, 5, 7\n*Node\n2, 3, 2, 1", (-1, 4, 1)),
        ("*System\n0, 0, 0, 0, 1, 0\n0, 0, 1\n*Node\n2, 1, 2, 3", (3, 1, 2)),
        ("*System\n9, 9, 9\n*System\n*Node\n2, 1, 2, 3", (1, 2, 3)),
        ("*Node\n2, 9, 9\n2, 1, 2, 3", (1, 2, 3)),
        ("*Ngen, line=C\n1, 3, 1, , 0, 0, 0", (ROOT2, ROOT2, 0)),
        ("*Ngen, line=C\n1, 3, 1, , 0, 0, 0, 0, 0, -1", (-ROOT2, -ROOT2, 0)),
        ("*Ngen, line=P\n1, 3, 1, , 3, 4, 0", (3, 4, 0)),
        ("*Nset, nset=A\n1\n*Nset, nset=B\n3\n*Nfill, bias=0.5\nA, B, 2, 1", (4 / 3, 2 / 3, 0)),
        ("*Ncopy, old set=Ends, change number=1, shift\n1, 0, 1\n0,0,0, 0,0,1, 90", (0, 3, 1)),
        ("*Ncopy, old set=Ends, change number=1, shift\n\n0,0,0, 0,0,1, 180", (-2, 0, 0)),
        ("*Ncopy, old set=Ends, change number=1, reflect=point\n3, 1, 1", (4, 2, 2)),
        ("*Ncopy, old set=Ends, change number=1, reflect=line\n0,0,1, 0,1,1", (-2, 0, 2)),
        ("*Ncopy, old set=Ends, change number=1, reflect=mirror\n0,0,1, 0,1,1\n1,0,1", (2, 0, 2)),
        ("*Ncopy, old set=Ends, change number=1, pole\n, 1, 1, 0", (3, -1, 0)),
        ("*Node, nset=M\n2, 1, 1\n*Nmap, nset=M, type=translation\n0,0,0, 0,0,5\n2", (1, 1, 2)),
        ("*Node,nset=M\n2,2,1\n*Nmap,nset=M,type=rotation\n0,0,0, 0,0,1\n1,1,0\n180", (0, 1, 0)),
        ("*Node,nset=M\n2,2,90,1\n*Nmap,nset=M,type=cylindrical\n0,0,0, 1,0,0\n0,1,0", (1, 0, 2)),
    ],
)  # fmt: skip
def test_a_generated_node_lies_where_its_keyword_says(read, cards, point):
    domain = read("a.inp", f"{ENDS}{cards}\n*Element, type=T3D2\n1, 1, 2\n2, 2, 3\n")
    assert places(domain) == approx(np.unique([(2, 0, 0), point, (0, 2, 0)], axis=0))


def test_an_instance_is_shifted_and_then_turned(read):
    part = f"*Part, name=P\n{single('CAX4R', CORNERS['CAX4R'])}*End Part\n"
    instance = "*Instance, name=I, part=P\n3, 0\n1, 0, 0, 1, 0, 1, 90\n*End Instance\n"
    mesh = read("a.inp", f"{part}*Assembly\n{instance}*End Assembly\n").mesh
    assert integrate(ufl.SpatialCoordinate(mesh)[1], mesh) == approx(4 * 3)


def test_other_files_may_hold_keywords_or_data(read):
    text = "*Node\n1, 0, 0\n*Include, input=more\n*Element, type=CPS3, input=cells\n"
    assert read("a.inp", text, more="2, 3, 0\n*Node\n3, 0, 4", cells="1, 1, 2, 3").measure() == 6


def test_a_quadrilateral_that_repeats_a_corner_is_a_triangle(read):
    domain = read("a.inp", single("CPS3", CORNERS["CPS3"]).replace("CPS3", "CPS4")[:-1] + ", 3\n")
    assert (domain.mesh.topology.cell_type.name, domain.measure()) == ("triangle", approx(4.5))


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("*Nset, nset=Held\n1, 2, 3\n*Element, type=CPS4\n2, 3, 5, 6, 7\n*Nset, nset=HELD\n6\n"
         "*Node\n5, 3, 2\n6, 3, 3\n7, 2, 3", "'Held'.*1 of its nodes"),
        ("*Elset, elset=Some\n1, 5", "1 members of 'Some' are not defined"),
        ("*Element, type=SPRINGA\n2, 1, 3", "1 springs"),
        ("*Node\n3, 0.5, 0.5", "1 of its cells are twisted or not convex"),
    ],
)  # fmt: skip
def test_what_is_left_out_or_doubtful_comes_with_a_warning(read, cards, message):
    with pytest.warns(fesplit.FesplitWarning, match=message):
        read("a.inp", single("CAX4R", CORNERS["CAX4R"]) + cards)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("*Element, type=U7\n2, 1, 2, 3, 4", "type U7"),
        ("*Element, type=CPS3\n2, 1, 2, 3, 4", "4 nodes where the type CPS3 has 3"),
        ("*Element, type=COH2D4, offset=2\n2, 1, 2", "parameter 'offset'"),
        ("*Imperfection\n1, 0.1, 0", "Imperfection"),
        ("*Nmap, nset=A, type=toroidal", "type=toroidal"),
        ("*Surface, name=Cut, type=cutting surface", "type=cuttingsurface"),
        ("*Surface, name=Far\n1, S5", "face S5"),
        ("*Include, input=a.inp", "has no end"),
        ("*Include, input=absent.inp", "absent.inp is missing"),
        ("*Parameter\nx = 1/2\n*Node\n3, <x>, 1", "<x>"),
        ("*Elset, elset=A\nB", "elset 'B'"),
    ],
)
def test_what_is_not_understood_is_named(read, cards, message):
    with pytest.raises(fesplit.InputError, match=message):
        read("a.inp", single("CAX4R", CORNERS["CAX4R"]) + cards)
