"""Pictures, and what a notebook shows."""

import numpy as np
import pytest
from dolfinx import mesh
from matplotlib import image
from pytest import approx
from support import WORLD, field, grid, stokes

import fesplit
from fesplit.io.canvas import Canvas
from fesplit.io.sections import sections


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_the_cuts_through_a_body_cover_it_and_hold_its_values(cell):
    u = field(cube := grid(3, 2, 3, cell=cell), lambda x: x[0] + 2 * x[1] + 3 * x[2], degree=2)
    views = sections(Canvas(cube, {"u": u}), u.x.array[:, None], cuts=2)
    assert [view.label for view in views] == ["z = 0.5", "y = 0.5"] * (WORLD.rank == 0)
    for view in views:
        edges = np.diff(view.points[:, view.axes][view.cells], axis=1)
        assert np.abs(np.linalg.det(edges)).sum() / 2 == approx(1)
        assert view.values[:, 0] == approx(view.points @ [1, 2, 3])


@pytest.mark.parametrize("kind", ["body", "surface", "curve"])
def test_every_run_leaves_a_picture(kind, folder):
    domain = grid(3, 3) if kind == "curve" else grid(2, 2, 2)
    if kind != "body":
        facets = fesplit.Domain(domain)["boundary"]
        domain = mesh.create_submesh(domain, facets.dimension, facets.entities)[0]
    fesplit.solve(
        fesplit.Problem(field(domain, lambda x: x[0] + x[1])), end=1, step=1, output=folder
    )
    pixels = image.imread(folder / "final.png")[:, :, :3]
    assert (np.ptp(pixels, axis=2) > 0.2).mean() > (0.02 if kind == "curve" else 0.15)


def test_a_notebook_gets_summaries_and_a_plot():
    problem = stokes((3, 3))
    result = fesplit.solve(
        problem, end=0.2, monitors={"top": fesplit.Monitor.maximum(problem.fields[0][0])}
    )
    assert (
        "| `u` | P2 | 98 | stiffness, reaction | `pressure` (Divergence)"
        in problem._repr_markdown_()
    )
    assert f"| `top` | {result.monitors['top']:.8g} |" in result._repr_markdown_()
    if (figure := result.plot()) is not None:
        assert [axes.get_title() for axes in figure.axes] == ["|u|", "pressure", "top"]
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_fine_mesh_reaches_rank_0_at_the_resolution_of_the_picture(monkeypatch):
    monkeypatch.setattr("fesplit.io.sections._PIXELS", 10)
    u = field(grid(57, 43), lambda x: x[0] + 2 * x[1])
    canvas = Canvas(u.function_space.mesh, {"u": u})
    for view in sections(canvas, u.x.array[:, None], 1):
        a, b = np.moveaxis(np.diff(view.points[view.cells], axis=1), 1, 0)
        assert abs(np.cross(a, b)).sum() / 2 == pytest.approx(1, abs=0.05)
        assert len(view.cells) < 250
        assert view.values[:, 0] == pytest.approx(view.points @ [1, 2, 0], abs=0.151)
