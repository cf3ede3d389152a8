import csv

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import pyvista
from pytest import approx
from support import WORLD, field, gap, grid, heated_rod, integrate, nodal, stokes

import fesplit


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("cells", "cell"),
    [
        ((3,), None),
        ((2, 2), "triangle"),
        ((2, 2), "quadrilateral"),
        ((2, 1, 2), "tetrahedron"),
        ((2, 1, 2), "hexahedron"),
    ],
)
def test_vtk_interpolates_the_written_field_exactly_between_the_nodes(folder, cells, cell, degree):
    def polynomial(x):
        return (1 + x[0] - 0.6 * x[1] + 0.3 * x[2]) ** degree

    u = field(grid(*cells, cell=cell), polynomial, degree)
    result = fesplit.solve(fesplit.Problem(u), end=1, step=1, output=folder)
    frame, points = pyvista.read(result.path)[0], np.zeros((20, 3))
    assert frame["u"] == approx(polynomial(frame.points.T), abs=1e-12)
    points[:, : len(cells)] = np.random.default_rng(0).uniform(0.02, 0.98, (20, len(cells)))
    assert pyvista.PolyData(points).sample(frame)["u"] == approx(polynomial(points.T), abs=1e-4)


@pytest.mark.parametrize(("family", "degree"), [("CR", 1), ("DG", 0), ("DG", 1)])
def test_a_field_that_jumps_between_cells_is_written_with_its_jumps(folder, family, degree):
    u = dolfinx.fem.Function(
        dolfinx.fem.functionspace(square := grid(2, 2), (family, degree)), name="u"
    )
    u.interpolate(lambda x: np.exp(3 * x[0] * x[1]))
    frame = pyvista.read(fesplit.solve(fesplit.Problem(u), end=1, step=1, output=folder).path)[0]
    assert frame.integrate_data()["u"][0] == approx(integrate(u, square), rel=1e-13)


def test_frames_hold_state_and_multipliers_and_are_alike_on_any_number_of_ranks(folder):
    options = {"end": 0.2, "step": 0.05, "every": 0.1}
    states = list(fesplit.steps(stokes((4, 4)), output=folder, **options))
    own = folder / str(WORLD.rank)
    fesplit.solve(stokes((4, 4), comm=MPI.COMM_SELF), output=own, **options)
    shared, alone = (pyvista.get_reader(path / "solution.pvd") for path in (folder, own))
    assert shared.time_values == [0, 0.1, 0.2]
    for state in states:
        shared.set_active_time_value(state.t), alone.set_active_time_value(state.t)
        frame, other = shared.read()[0], alone.read()[0]
        assert np.array_equal(frame.cells, other.cells)
        assert gap(frame.points, other.points) < 1e-14
        assert gap(frame["pressure"], other["pressure"]) < 1e-9
        for name, function in (state.fields | state.multipliers).items():
            x, expected = nodal(function)
            found = frame[name][[frame.find_closest_point(point) for point in x.T]]
            assert gap(found.T[:2] if found.ndim > 1 else found, expected) < 1e-12
    assert b'<AppendedData encoding="raw">' in (folder / "frames/000002.vtu").read_bytes()


def test_names_stay_text_in_xml_csv_and_pictures(folder):
    names = ['<a & "b">', "=1+1, $x^$ ../é\n"]
    u = field(grid(4), lambda x: x[0], name=names[0])
    monitors = {names[1]: fesplit.Monitor.maximum(u)}
    result = fesplit.solve(fesplit.Problem(u), end=1, step=1, monitors=monitors, output=folder)
    assert pyvista.read(result.path)[0][names[0]].max() == 1
    with (folder / "history.csv").open(newline="", encoding="utf-8") as file:
        assert [row["'" + names[1]] for row in csv.DictReader(file)] == ["1.0", "1.0"]
    written = {
        "solution.pvd",
        "frames",
        "history.csv",
        "history.png",
        "final.png",
        "checkpoint.npz",
    }
    assert {path.name for path in folder.iterdir()} == written


def test_earlier_results_are_moved_aside_unless_they_are_to_be_overwritten(folder):
    for end in (0.1, 0.2):
        fesplit.solve(heated_rod(), end=end, step=0.1, output=folder)
    fesplit.solve(heated_rod(), end=0.3, step=0.1, output=folder, overwrite=True)
    assert [path.name for path in folder.glob("earlier*")] == ["earlier-1"]
    assert pyvista.get_reader(folder / "earlier-1/solution.pvd").time_values == [0, 0.1]
    assert len(list((folder / "frames").iterdir())) == 4


@pytest.mark.skipif(not dolfinx.has_adios2, reason="needs ADIOS2")
def test_vtx_output_holds_the_values_and_a_resumed_run_adds_a_file(folder):
    options = {"step": 0.1, "output": folder, "format": "vtx"}
    for end, resume in ((0.1, False), (0.2, True)):
        result = fesplit.solve(stokes((3, 3)), end=end, resume=resume, **options)
        stored = b"".join(path.read_bytes() for path in result.path.glob("data.*"))
        assert nodal(result.fields["u"])[1].max().tobytes() in stored
    assert len(list(folder.glob("*.bp"))) == 2


def test_vtkhdf_holds_what_pvd_does_with_one_mesh_and_is_resumed(folder):
    options = {"step": 0.1, "output": folder / "hdf", "format": "vtkhdf", "checkpoint_every": 0.2}
    for state in fesplit.steps(stokes((3, 3)), end=0.5, **options):
        if state.t > 0.25:
            break
    path = fesplit.solve(stokes((3, 3)), end=0.4, resume=True, **options).path
    plain = fesplit.solve(stokes((3, 3)), end=0.4, step=0.1, output=folder / "pvd").path
    reader, other = pyvista.get_reader(path).reader, pyvista.get_reader(plain)
    for step in (0, 2, 3, 4):
        reader.SetStep(step)
        reader.Update()
        other.set_active_time_point(step)
        assert (reader.GetNumberOfSteps(), reader.GetTimeValue()) == (5, approx(step / 10))
        found, expected = pyvista.wrap(reader.GetOutput()), other.read()[0]
        assert (found.points == expected.points).all() and (found.cells == expected.cells).all()
        assert (found.celltypes == expected.celltypes).all()
        assert sorted(found.point_data) == sorted(expected.point_data)
        for name in expected.point_data:
            assert found[name] == approx(expected[name], abs=1e-7)


def test_a_frame_takes_under_three_times_its_values(folder):
    u = field(grid(256, 256), lambda x: np.sin(9 * x[0] * x[1] + 1))
    next(fesplit.steps(fesplit.Problem(u), end=1, output=folder))
    assert (folder / "frames/000000.vtu").stat().st_size < 3 * 8 * 257**2
    assert (
        np.sort(pyvista.read(folder / "frames/000000.vtu")["u"]).tolist()
        == np.sort(nodal(u)[1]).tolist()
    )
