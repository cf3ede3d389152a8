"""Caches, compilers and versions, as clusters have them."""

import os
import signal
import time

import pytest
from dolfinx import jit
from pytest import approx
from support import WORLD, field, finish, grid, integrate, kill, launch, start, symbols

import fesplit
from fesplit.runtime.stack import check_versions

FLOOR = """
from mpi4py import MPI
import ufl, fesplit
from dolfinx import fem, mesh
line = mesh.create_unit_interval(MPI.COMM_WORLD, 10)
u = fem.Function(fem.functionspace(line, ("Lagrange", 1)))
stairs = fesplit.Monitor.integral(fesplit.floor(10 * ufl.SpatialCoordinate(line)[0]))
found = fesplit.solve(fesplit.Problem(u), end=1, step=1, monitors={"m": stairs}).monitors["m"]
assert abs(found - 4.5) < 1e-12, found
"""


def compiling(cache):
    """Start a run on a cold cache, and return it in the middle of its first compilation."""
    process = start(0, "-c", FLOOR, env={"XDG_CACHE_HOME": str(cache)})
    while not any(name.startswith("libffcx") for *_, names in os.walk(cache) for name in names):
        assert process.poll() is None
        time.sleep(0.002)
    return process


@pytest.mark.launches
@pytest.mark.slow
def test_a_run_does_not_wait_for_a_slow_one_that_compiles_the_same_form(tmp_path):
    slow = compiling(tmp_path)
    try:
        slow.send_signal(signal.SIGSTOP)
        launch(0, "-c", FLOOR, env={"XDG_CACHE_HOME": str(tmp_path)})
    finally:
        slow.send_signal(signal.SIGCONT)
    finish(slow)
    built = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.so")}
    launch(0, "-c", FLOOR, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert built == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.so")}


@pytest.mark.launches
@pytest.mark.slow
def test_neither_a_killed_compilation_nor_fast_math_spoils_the_cache(tmp_path):
    kill(compiling(tmp_path))
    launch(0, "-c", FLOOR, env={"XDG_CACHE_HOME": str(tmp_path), "CFLAGS": "-ffast-math"})
    launch(0, "-c", FLOOR, env={"XDG_CACHE_HOME": str(tmp_path)})


def test_each_rank_may_have_a_cache_of_its_own(folder, monkeypatch):
    cache = folder / str(WORLD.rank)
    x, _ = symbols(line := grid(4))
    expected = integrate(x[0] ** 2, line)
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (cache, ""))
    monitors = {"m": fesplit.Monitor.integral(x[0] ** 2)}
    result = fesplit.solve(fesplit.Problem(field(line)), end=1, step=1, monitors=monitors)
    assert result.monitors["m"] == approx(expected)
    # A second library would mean that FFCx has compiled once more, in the shared folder.
    assert {len(list(item.glob("*.so"))) for item in (cache / "fesplit").iterdir()} == {1}


def test_an_old_stack_is_refused_and_a_newer_dolfinx_gets_a_warning():
    check_versions("0.11.0.post0", (3, 23, 0))
    with pytest.raises(fesplit.InputError, match=r"DOLFINx 0\.10\.0 is too old"):
        check_versions("0.10.0", (3, 25, 0))
    with pytest.raises(fesplit.InputError, match=r"PETSc 3\.22\.4 is too old"):
        check_versions("0.11.0", (3, 22, 4))
    with pytest.warns(fesplit.FesplitWarning, match=r"not with 0\.12"):
        check_versions("0.12.0.dev0", (3, 25, 0))
