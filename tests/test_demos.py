"""Each demo runs on two ranks, and prints the numbers that theory or a reference gives."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import pyvista
from pytest import approx
from support import ROOT, launch

pytestmark = pytest.mark.launches


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    return tmp_path_factory.mktemp("demos")


@pytest.fixture(scope="module")
def demo(place):
    printed = {}

    def run(name):
        if name not in printed:
            output = launch(2, ROOT / "demos" / f"{name}.py", cwd=place).stdout
            printed[name] = {
                key: float(value) for key, value in re.findall(r"(?m)^(.+): ([-\d.e+]+)", output)
            }
        return printed[name]

    return run


def test_the_channel_lets_out_what_flows_in(demo, place):
    numbers = demo("stokes_2d")
    assert numbers["outflow"] == approx(1 / 3, abs=1e-9)
    assert numbers["constraint residual"] < 1e-12
    assert (place / "results/stokes-2d/final.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_duct_has_order_two_and_no_divergence(demo):
    numbers = demo("stokes_3d")
    assert 1.9 <= numbers["order of the velocity"] < 2.4
    assert 1.9 <= numbers["order of the pressure"] < 2.6
    assert numbers["constraint residual"] < 1e-9


def in_paraview(home, *arguments):
    run = subprocess.run(
        [shutil.which("pvpython"), *map(str, arguments)],
        env={"PATH": "/usr/bin:/bin", "HOME": str(home)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert run.returncode == 0, run.stderr
    last = run.stdout.splitlines()[-1]
    return json.loads(last) if last.startswith("{") else last


@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView")
@pytest.mark.slow
def test_paraview_opens_vtkhdf_from_two_ranks(place):
    if tuple(map(int, re.findall(r"\d+", in_paraview(place, "--version"))[:2])) < (5, 12):
        pytest.skip("needs ParaView 5.12")
    case = ROOT / "fesplit/cases/examples/stokes-2d.toml"
    changes = ["--set", "output.format=vtkhdf", "--set", "time.end=0.25"]
    launch(2, "-m", "fesplit", "run", case, *changes, "--out", place / "hdf")
    script, path = ROOT / "tests/data/open_in_paraview.py", place / "hdf/solution.vtkhdf"
    seen = in_paraview(place, script, path, 1e-9, 0.2371, 0)
    assert seen["times"] == approx(0.05 * np.arange(6))
    assert seen["velocity"] == approx([8 * 0.2371 * (0.5 - 0.2371), 0, 0], abs=1e-5)


@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView")
@pytest.mark.parametrize(("size", "every", "frames"), [(2, 0.05, 31), (3, 0.1, 5)])
@pytest.mark.slow
def test_paraview_finds_the_times_names_and_values(demo, place, size, every, frames):
    demo(f"stokes_{size}d")
    path = place / f"results/stokes-{size}d/solution.pvd"
    # Off every node, so that only a quadratic cell gives the inflow's parabola.
    point = [1e-9, 0.2371, 0.0 if size == 2 else 0.4113]
    seen = in_paraview(place, ROOT / "tests/data/open_in_paraview.py", path, *point)
    assert seen["times"] == approx(every * np.arange(frames))
    assert sorted(seen["ranges"]) == ["inflow", "no slip", "pressure", "velocity"]
    _, y, z = point
    peak = 16 * y * (0.5 - y) if size == 2 else 16 * y * (1 - y) * z * (1 - z)
    inflow = np.sin(np.pi * seen["times"][-1]) ** 2 * peak
    assert seen["velocity"] == approx([inflow, 0, 0], abs=1e-5 if size == 2 else 2e-3)
    pressure = pyvista.read(path.parent / f"frames/{frames - 1:06d}.vtu")["pressure"]
    assert seen["ranges"]["pressure"] == approx([pressure.min(), pressure.max()])


@pytest.mark.slow
def test_both_means_gain_an_order_from_the_correction(demo):
    numbers = demo("integral_mean")
    assert numbers["weighted, uncorrected order"] == approx(1, abs=0.15)
    for name in ("weighted", "periodic"):
        assert numbers[f"{name}, corrected order"] == approx(2, abs=0.15)


@pytest.mark.slow
def test_the_subset_gives_the_reference_errors_and_the_figure(demo, place):
    numbers = demo("subset")
    reference = {"none": 5.249e-4, "A": 2.727e-5, "B": 5.289e-4, "C": 2.703e-5}
    assert {name: numbers[f"{name}, error"] for name in reference} == approx(reference, rel=0.01)
    assert (place / "results/subset/figure-5.1.png").exists()


@pytest.mark.slow
def test_the_tagged_patch_holds_its_value_at_order_two(demo):
    numbers = demo("subset_2d")
    assert numbers["value in the patch"] == approx(1, abs=1e-10)
    assert numbers["order"] == approx(2, abs=0.2)


@pytest.mark.slow
def test_string_and_spring_have_the_orders_and_the_reference_state(demo):
    numbers = demo("string_and_spring")
    orders = [value for key, value in numbers.items() if key.startswith("order")]
    assert orders == approx([2, 1, 1], abs=0.1)
    assert [numbers["q"], numbers["p"]] == approx([-0.01364997, 0.04442661], abs=2e-8)


@pytest.mark.slow
def test_the_womersley_multiplier_matches_its_closed_form(demo):
    numbers = demo("womersley")
    assert numbers["relative error of the multiplier"] < 1e-3
    assert numbers["its order in time"] == approx(2, abs=0.15)


@pytest.mark.slow
def test_two_circles_keep_their_mass_and_approach_the_sharp_limit(demo):
    numbers = demo("two_circles")
    for name, limit in (("small", 0.06312732), ("large", 0.16886368)):
        wide, narrow = (abs(numbers[f"eps {eps}, {name} radius"] - limit) for eps in (0.012, 0.006))
        assert narrow < min(0.6 * wide, 6e-3)
    assert max(numbers[f"eps {eps}, drift of the mass"] for eps in (0.012, 0.006)) < 1e-10


@pytest.mark.slow
def test_pfhub_7_has_order_two_in_space_and_time(demo):
    numbers = demo("pfhub7")
    assert numbers["order in space"] == approx(2, abs=0.2)
    assert numbers["order in time"] == approx(2, abs=0.2)
    assert numbers["L2 error on 320 cells across"] < 3e-3


@pytest.mark.slow
def test_the_oregonator_wave_spreads_and_stays_positive(demo):
    numbers = demo("oregonator")
    assert 100 < numbers["integral of u"] < 160
    assert 1e-4 < numbers["lowest value of u"] < 3e-4


@pytest.mark.slow
def test_fast_traps_fill_behind_a_sharp_front(demo):
    numbers = demo("trapping")
    assert numbers["uptake over that of a sharp front"] == approx(1, abs=5e-3)
    assert numbers["linear solves"] < 2000


@pytest.mark.slow
def test_terzaghi_prints_its_fourier_series(demo):
    assert list(demo("terzaghi").values()) == approx([1, 0.9493054, 0.3707774, 0.1079770], rel=2e-4)
