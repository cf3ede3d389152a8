"""Real signals to real processes."""

import json
import os
import random
import signal
import time

import numpy as np
import pytest
import pyvista
from support import ROOT, command, family, finish, kill, start

pytestmark = pytest.mark.launches
RUN = ["run", ROOT / "tests/data/case-1.toml", "--set", "time.step=2e-4"]


def under_way(ranks, folder):
    process = start(ranks, "-m", "fesplit", *RUN, "--set", "time.end=50", "--out", folder)
    deadline = time.monotonic() + 90
    while not (folder / "frames/000003.vtu").exists():
        if process.poll() is not None or time.monotonic() > deadline:
            finish(process, status="a run that goes on", timeout=1)
        time.sleep(0.005)
    return process


def progress(folder):
    return json.loads(np.load(folder / "checkpoint.npz")["header.json"])["progress"]


def resumes_as_if_unbroken(capsys, folder):
    end = ["--set", f"time.end={progress(folder)['t'] // 0.05 * 0.05 + 0.1:.2f}"]
    command(capsys, *RUN, *end, "--out", folder, "--resume")
    command(capsys, *RUN, *end, "--out", folder / "whole")
    resumed, whole = (
        np.loadtxt(path / "history.csv", delimiter=",", skiprows=1)
        for path in (folder, folder / "whole")
    )
    assert resumed.shape == whole.shape
    assert np.abs(resumed - whole)[:, :4].max() < 1e-10
    assert pyvista.get_reader(folder / "solution.pvd").time_values == whole[:, 0].tolist()


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_after_sigkill_the_frames_open_and_the_run_resumes(capsys, tmp_path, seed):
    process = under_way(2, tmp_path)
    time.sleep(random.Random(seed).uniform(0, 0.6))
    kill(process)
    reader = pyvista.get_reader(tmp_path / "solution.pvd")
    assert len(reader.time_values) >= 3
    for t in reader.time_values:
        reader.set_active_time_value(t)
        assert len(reader.read()[0]["u"]) == 41
    resumes_as_if_unbroken(capsys, tmp_path)


@pytest.mark.parametrize(
    ("ranks", "number", "target"),
    [(0, signal.SIGINT, 0), (2, signal.SIGTERM, -1), (2, signal.SIGINT, 0), (2, signal.SIGUSR1, 0)],
    ids=["Ctrl-C", "SIGTERM to one rank", "Ctrl-C to mpirun", "SIGUSR1 to mpirun"],
)
def test_a_signal_writes_a_checkpoint(capsys, tmp_path, ranks, number, target):
    process = under_way(ranks, tmp_path)
    os.kill(family(process.pid)[target], number)
    errors = finish(process, status=None, timeout=60).stderr
    assert f"Stopped by {number.name} at t = {progress(tmp_path)['t']:.6g}" in errors
    assert "Traceback" not in errors
    resumes_as_if_unbroken(capsys, tmp_path)
