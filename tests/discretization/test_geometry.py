"""Regions, and meshes that are out of the ordinary."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pytest import approx
from support import WORLD, field, gap, grid, laplacian, nodal, values

import fesplit
from fesplit import Monitor


def measured(domain, on, integrand=1.0):
    monitors = {"size": Monitor.integral(integrand, on=on)}
    return next(fesplit.steps(fesplit.Problem(field(domain)), end=1, monitors=monitors)).monitors[
        "size"
    ]


def squares(*placed):
    """Return one mesh of squares (cells across, side, corner), each with nodes of its own."""
    points, cells = np.empty((0, 2)), np.empty((0, 3), dtype=np.int64)
    for count, side, corner in placed if WORLD.rank == 0 else ():
        one = grid(count, count, comm=MPI.COMM_SELF)
        cells = np.vstack([cells, one.geometry.dofmaps[0] + len(points)])
        points = np.vstack([points, side * one.geometry.x[:, :2] + corner])
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(WORLD, cells, geometry, points)


@pytest.mark.parametrize(
    ("cells", "marker", "size"),
    [
        ((6, 6), lambda x: (x[0] == 0) | (x[1] == 1), 2),
        ((6, 6), lambda x: (x[:2] % 1 == 0).any(axis=0), 4),
        ((6, 1), lambda x: x[1] % 1 == 0, 2),
        ((6, 6), lambda x: (x[0] == 0.5) | (x[1] == 0.5), 2),
        ((3, 3, 3), lambda x: (x % 1 == 0).any(axis=0), 6),
        ((3, 3, 3), lambda x: (x[0] == 0) | (x[2] == 1), 2),
        ((6, 6), lambda x: (x[0] <= 0.5) | (x[1] >= 0.5), 0.75),
    ],
)
def test_a_marker_selects_what_it_describes_and_no_corner_cell(cells, marker, size):
    assert measured(grid(*cells), marker) == approx(size, rel=1e-13)


def test_a_marker_follows_a_curved_boundary_without_short_cuts():
    disc = grid(8, 8)
    x = 2 * disc.geometry.x[:, :2] - 1
    disc.geometry.x[:, :2] = x * np.sqrt(1 - x[:, ::-1] ** 2 / 2)
    rim = measured(disc, lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    assert rim == approx(measured(disc, "boundary"), rel=1e-13)


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_inner_facets_count_the_mean_of_their_sides_with_or_without_ghosts(ghosts):
    strip = mesh.create_unit_square(WORLD, 8, 1, ghost_mode=ghosts)
    step = 1 + 2 * fesplit.indicator(strip, lambda x: x[0] >= 0.5)
    assert measured(strip, lambda x: x[0] == 0.5, step) == approx(2)


def test_a_form_on_inner_facets_asks_for_ghosts_in_parallel():
    u = field(mesh.create_unit_square(WORLD, 8, 1, ghost_mode=mesh.GhostMode.none))
    source = ufl.avg(ufl.TestFunction(u.function_space)) * ufl.dS
    problem, monitors = fesplit.Problem(u, source=source), {"all": Monitor.integral(u)}
    if WORLD.size > 1:
        with pytest.raises(fesplit.InputError, match="shared_facet"):
            fesplit.solve(problem, end=1)
    else:
        length = fesplit.solve(problem, end=1, monitors=monitors).monitors["all"]
        assert length == approx(7 + np.sqrt(65))


def test_a_list_may_mix_tags_markers_and_regions():
    square = grid(4, 4)
    outer = np.sort(mesh.locate_entities_boundary(square, 1, lambda x: x[0] > -1))
    middles = mesh.compute_midpoints(square, 1, outer)
    numbers = 1 * (middles[:, 0] == 0) + 2 * (middles[:, 0] == 1)
    tags = mesh.meshtags(square, 1, outer, numbers.astype(np.int32))
    assert measured(square, [(tags, 1), (tags, 2)]) == approx(2)
    assert measured(square, [[tags, {1, 2}], lambda x: x[1] == 0, (tags, 1)]) == approx(3)
    u = field(square)
    held = fesplit.Dirichlet(u, on=[(tags, 1), lambda x: x[0] > 0.99], value=lambda x, t: x[0])
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1), constraints={"sides": held})
    fesplit.project(problem)
    fesplit.solve(problem, end=10)
    assert gap(u, nodal(u)[0][0]) < 1e-5
    with pytest.raises(fesplit.InputError, match="another mesh"):
        measured(grid(4, 4), (tags, 1))


@pytest.mark.parametrize("dimension", [3, 2])
def test_a_submesh_has_probes_frames_and_checkpoints(dimension, folder):
    def half(comm):
        cube = grid(4, 3, 2, comm=comm)
        chosen = mesh.locate_entities(
            cube, dimension, lambda x: (x[0] < 0.6) & (x[2] <= dimension - 2)
        )
        u = field(mesh.create_submesh(cube, dimension, chosen)[0], lambda x: x[0] + x[1] ** 2, 2)
        return fesplit.Problem(u, reaction=-u), {"at": Monitor.probe(u, at=[0.2, 0.3, 0])}

    problem, monitors = half(WORLD)
    fesplit.solve(problem, end=0.5, step=0.25, monitors=monitors, output=folder)
    if WORLD.rank == 0:
        problem, monitors = half(MPI.COMM_SELF)
        options = {"monitors": monitors, "output": folder, "resume": True}
        result = fesplit.solve(problem, end=1, step=0.25, **options)
        assert result.monitors["at"] == approx(0.29 / np.e)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("count", [3, 25])
def test_each_closed_cavity_gets_a_pressure_of_mean_zero(solver, count):
    u = field(squares(*[(2, 1, (2 * k, k)) for k in range(count)]), degree=2, shape=(2,))
    problem = fesplit.Problem(
        u,
        stiffness=laplacian(u),
        source=ufl.as_vector([0, -1.0]),
        constraints={"walls": fesplit.Dirichlet(u), "p": fesplit.Divergence(u)},
    )
    x, pressure = nodal(fesplit.solve(problem, end=1, solver=solver).multipliers["p"])
    assert gap(pressure, (x[0] + 0.5) // 2 + 0.5 - x[1]) < 1e-6
    assert gap(u, 0) < 1e-8


def test_a_cavity_that_is_filled_is_refused_although_another_one_is_drained():
    u = field(squares((2, 1, (0, 0)), (2, 1, (2, 0))), degree=2, shape=(2,))
    walls = fesplit.Dirichlet(u, value=lambda x, t: [t * abs(x[0] - 1.5), 0 * x[0]])
    constraints = {"walls": walls, "p": fesplit.Divergence(u)}
    with pytest.raises(fesplit.InputError, match="what enters must leave"):
        fesplit.solve(fesplit.Problem(u, stiffness=laplacian(u), constraints=constraints), end=1)


@pytest.mark.parametrize("unit", [1e-9, 1])
@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((2, 1, (1, 0)), "3 nodes of the mesh coincide"),
        ((2, 0.2, (1, 0.1)), "3 nodes of the mesh lie on"),
        ((2, 1, (1.001, 0)), None),
    ],
)
def test_parts_that_touch_without_sharing_nodes_get_a_warning(unit, second, message):
    both = squares((2, 1, (0, 0)), second)
    both.geometry.x[:] *= unit
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fesplit.solve(fesplit.Problem(u := field(both), stiffness=laplacian(u)), end=unit**2)
    assert [str(item.message)[: len(message or "")] for item in caught] == [message] * bool(message)


@pytest.mark.parametrize("options", [{"tolerance": 1e-7}, {"step": 0.002}])
@pytest.mark.slow
def test_a_symmetric_tensor_equals_the_full_one(options, folder):
    square, found = grid(4, 4), []
    x = ufl.SpatialCoordinate(square)
    start = ufl.as_matrix([[x[0] ** 2, x[0] * x[1]], [x[0] * x[1], 3 - x[1]]])
    for symmetry in (None, True):
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=symmetry)
        s = fem.Function(fem.functionspace(square, element), name="s")
        fixed = fesplit.Subset(s, on=lambda x: x[0] > -1, value=start)
        fesplit.project(fesplit.Problem(s, constraints={"all": fixed}))
        side = fesplit.Dirichlet(s, on=lambda x: x[1] == 1, value=start)
        problem = fesplit.Problem(
            s, stiffness=laplacian(s), reaction=-s * s / 4, constraints={"side": side}
        )
        monitors = {f"{i}{j}": Monitor.minimum(s[i, j] - x[0]) for i, j in np.ndindex(2, 2)}
        result = fesplit.solve(
            problem, end=0.2, monitors=monitors, output=folder, overwrite=True, **options
        )
        found.append((values(s), result.monitors))
    assert gap(found[0][0][[0, 1, 3]], found[1][0]) < 1e-6
    assert found[0][1] == approx(found[1][1], abs=1e-6)
