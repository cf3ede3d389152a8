"""Fields on submeshes, from Python."""

import pickle

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import WORLD, field, first_ranks, gap, grid, laplacian, nodal, orders, values

import fesplit
from fesplit.discretization.geometry.partition import cell_partitioner


def trial_and_test(u):
    return ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)


def created(cells, points, comm=WORLD):
    size, count = points.shape[1], None if comm.rank == 0 else 0
    element = basix.ufl.element("P", {2: "triangle", 3: "tetrahedron"}[size], 1, shape=(size,))
    return mesh.create_mesh(
        comm, np.array(cells)[:count], element, points[:count], cell_partitioner()
    )


def ball_errors(halvings):
    """u = exp(−t) (2 + xy) in the unit ball, and s = exp(−t) (1 + 3xy) on its surface."""
    corners = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    ball = created([[0, i, j, k] for i in (1, 4) for j in (2, 5) for k in (3, 6)], corners)
    for _ in range(halvings):
        ball.topology.create_entities(1)
        ball = mesh.refine(ball)[0]
    points = ball.geometry.x
    points *= (abs(points).sum(axis=1) / np.linalg.norm(points + 1e-30, axis=1))[:, None]
    sphere = fesplit.submesh(ball, "boundary")
    u = field(ball, lambda x: 2 + x[0] * x[1])
    s = field(sphere, lambda x: 1 + 3 * x[0] * x[1], name="s")
    (x, y, _), t = ufl.SpatialCoordinate(ball), fem.Constant(ball, 0.0)
    exact = {u: ufl.exp(-t) * (2 + x * y), s: ufl.exp(-t) * (1 + 3 * x * y)}
    v, z, surface = trial_and_test(u)[1], trial_and_test(s)[1], fesplit.interface(u, s)
    flux, known = s - u**2, exact[s] - exact[u] ** 2
    problem = fesplit.Problem(
        [u, s],
        stiffness={u: laplacian(u, 1), s: laplacian(s, 1)},
        source={
            u: -exact[u] * v * ufl.dx + (flux - known + 2 * x * y * ufl.exp(-t)) * v * surface,
            s: (known - flux - exact[s] + 18 * x * y * ufl.exp(-t)) * z * surface,
        },
        time=t,
    )
    errors = {w.name: fesplit.Monitor.integral((w - exact[w]) ** 2) for w in (u, s)}
    found = fesplit.solve(problem, end=0.3, tolerance=1e-5, monitors=errors).monitors
    return np.sqrt([found["u"], found["s"]])


@pytest.mark.slow
def test_a_ball_and_its_surface_converge_at_order_two():
    errors = np.array([ball_errors(halvings) for halvings in (3, 4)])
    assert orders(errors) == pytest.approx(2, abs=0.2)
    assert errors[-1].max() < 0.04


def shuffled_square(seed, comm=WORLD):
    """The same triangles, with their vertices and cells in a random order."""
    rng, serial = np.random.default_rng(seed), grid(6, 4, comm=MPI.COMM_SELF)
    order = rng.permutation(len(serial.geometry.x))
    cells = rng.permuted(rng.permutation(np.argsort(order)[serial.geometry.dofmaps[0]]), axis=1)
    return created(cells, serial.geometry.x[order, :2], comm)


def membrane(square, degree=1):
    """Two parts, with a species on their interface that drifts with the gradient in the first."""
    places = {
        "a": lambda x: x[0] <= 0.5,
        "b": lambda x: x[0] >= 0.5,
        "s": lambda x: x[0] == 0.5,
    }
    a, b, s = (
        field(fesplit.submesh(square, on), lambda x: 1 + x[0] * x[1] ** 2, degree, name=name)
        for name, on in places.items()
    )
    va, vb, vs = (trial_and_test(w)[1] for w in (a, b, s))
    left, right, normal = fesplit.interface(a, s), fesplit.interface(b, s), ufl.FacetNormal(square)
    binding, release = (3 + normal[0]) * a - s, 2 * s**2 - b
    return fesplit.Problem(
        [a, b, s],
        stiffness={w: laplacian(w) for w in (a, b, s)},
        source={
            a: -binding * va * left,
            b: release * vb * right,
            s: (binding * vs + s / 50 * ufl.dot(ufl.grad(a), ufl.grad(vs))) * left
            - release * vs * right,
        },
    )


@pytest.mark.parametrize("degree", [1, 3])
def test_the_order_of_the_cells_does_not_matter(degree):
    results = []
    for seed in range(3):
        problem = membrane(shuffled_square(seed), degree)
        amount = {"amount": fesplit.Monitor.probe(sum(map(fesplit.integral, problem.fields)))}
        results.append(fesplit.solve(problem, end=0.2, step=0.05, monitors=amount))
        assert np.ptp(results[-1].history["amount"]) < 1e-12
    for name in "abs":
        assert max(gap(results[0].fields[name], x.fields[name]) for x in results[1:]) < 1e-7


def test_the_gradient_on_a_surface_is_tangential_beside_other_fields():
    cube = grid(3, 3, 3)
    cube.geometry.x[:, 2] += cube.geometry.x[:, 0]
    lid = fesplit.submesh(cube, lambda x: np.isclose(x[2] - x[0], 1))
    s, u = field(lid, lambda x: x[0] + 2 * x[1], name="s"), field(cube, lambda x: 1 + 0 * x[0])
    monitors = {"slope": fesplit.Monitor.integral(u * ufl.dot(ufl.grad(s), ufl.grad(s)))}
    found = fesplit.solve(fesplit.Problem([u, s]), end=1, monitors=monitors).monitors
    assert found["slope"] == pytest.approx(2**0.5 * 4.5)


def test_a_membrane_inside_one_field_counts_once():
    square = grid(4, 4)
    u = field(square, lambda x: 1 + 0 * x[0])
    s = field(fesplit.submesh(square, lambda x: x[0] == 0.5), name="s")
    surface, (v, z) = fesplit.interface(s, u), (trial_and_test(w)[1] for w in (u, s))
    source = {u: (s - 3 * u) * v * surface, s: (3 * u - s) * z * surface}
    problem = fesplit.Problem([u, s], stiffness={u: laplacian(u)}, source=source)
    assert values(fesplit.solve(problem, end="steady").fields["s"]) == pytest.approx(0.75)


def test_a_run_resumes_on_other_ranks_and_shows_each_part(folder):
    import pyvista

    options = {"every": 0.1, "tolerance": 1e-7}
    whole = fesplit.solve(membrane(shuffled_square(0)), end=0.2, **options)
    alone = first_ranks(1)
    if WORLD.rank == 0:
        fesplit.solve(membrane(shuffled_square(0, alone)), end=0.1, output=folder, **options)
    WORLD.Barrier()
    resumed = fesplit.solve(
        membrane(shuffled_square(0)), end=0.2, output=folder, resume=True, **options
    )
    (reader := pyvista.get_reader(resumed.path)).set_active_time_value(0.2)
    for name, part, cells in zip("abs", reader.read(), (24, 24, 4), strict=True):
        assert gap(whole.fields[name], resumed.fields[name]) < 1e-6
        assert (part.n_cells, list(part.point_data)) == (cells, [name])
        assert np.sort(part[name]) == pytest.approx(np.sort(values(resumed.fields[name])))
    if WORLD.size == 1:
        assert gap(pickle.loads(pickle.dumps(whole)).fields["s"], whole.fields["s"]) == 0


def test_parts_of_different_meshes_are_refused():
    square = grid(2, 2)
    raw = mesh.create_submesh(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] < 0.6))[0]
    with pytest.raises(fesplit.InputError, match=r"cut their parts from one with fesplit\.submesh"):
        fesplit.Problem([field(square), field(raw, name="v")])


def test_flow_in_a_part_that_a_rank_only_touches():
    square = grid(6, 6)
    owned = square.topology.index_map(2).size_local
    cells = np.arange(owned if WORLD.rank == min(WORLD.size - 1, 1) else 0, dtype=np.int32)
    u = field(fesplit.submesh(square, fesplit.Region(2, cells)), degree=2, shape=(2,))
    held = {
        "walls": fesplit.Dirichlet(u, value=lambda x, t: [x[1], x[0]]),
        "p": fesplit.Divergence(u),
    }
    problem = fesplit.Problem(u, stiffness=laplacian(u), constraints=held)
    x, found = nodal(fesplit.solve(problem, end="steady", solver="iterative").fields["u"])
    assert found == pytest.approx(x[1::-1], abs=1e-6)
