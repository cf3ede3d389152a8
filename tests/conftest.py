import gc
import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI
from petsc4py import PETSc

import pytest
from hypothesis import HealthCheck, Phase, settings

# All ranks must draw the same examples, and no example may be dropped for being slow.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15 if MPI.COMM_WORLD.size == 1 else 5,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# A rank that has failed waits so many seconds for the others to finish the test.
PATIENCE = 5
_ends = MPI.COMM_WORLD.Dup()


def pytest_addoption(parser):
    parser.addoption("--sample", action="store_true", help="take one variant of each test")
    parser.addoption("--rest", action="store_true", help="leave out what `make test` has run")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("launches")]
    if config.getoption("sample"):
        items[:] = _sample(items)
    if config.getoption("rest"):
        done = set(_sample(item for item in items if not item.get_closest_marker("slow")))
        items[:] = [item for item in items if item not in done]


def _sample(items):
    return {(item.path, item.originalname): item for item in items}.values()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """End all ranks if one has failed while the others wait for it."""
    report = yield
    if call.when == "call" and _ends.size > 1:
        arrival, deadline = _ends.Ibarrier(), time.monotonic() + PATIENCE
        while not arrival.Test():
            time.sleep(1e-3)
            if report.failed and time.monotonic() > deadline:
                text = f"\nFAILED {item.nodeid} on rank {_ends.rank}\n{report.longreprtext}\n"
                capture = item.config.pluginmanager.getplugin("capturemanager")
                with capture.global_and_fixture_disabled():
                    print(text, file=sys.stderr, flush=True)
                _ends.Abort(1)
        gc.collect(1)
        PETSc.garbage_cleanup(MPI.COMM_WORLD)
    return report


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path))
