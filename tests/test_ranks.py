"""One variant of each quick test that starts no process of its own runs again under mpirun.

From three ranks on, `support.grid` leaves the last rank without a cell.
"""

import os
import re

import pytest
from support import ROOT, launch

pytestmark = pytest.mark.launches
ACROSS_THE_PRODUCT = [
    "tests/discretization/test_constraints.py",
    "tests/io/test_checkpoint.py",
    "tests/linear/test_solvers.py",
    "tests/meshes/test_gmsh_meshes.py",
    "tests/simulation/test_solve.py",
]
# These have no distributed data.
ON_ONE_RANK = ["tests/bdf/test_dense.py", "tests/nonlinear", "tests/test_package.py"]


def passes_on(ranks, *selection, minutes):
    options = ["-x", "-q", "-p", "no:cacheprovider", "--timeout", "600", *selection]
    run = launch(ranks, "-m", "pytest", *options, cwd=ROOT, timeout=60 * minutes)
    return len(re.findall(r"\d+ passed", run.stdout)) == ranks


def test_a_sample_passes_on_two_ranks():
    assert passes_on(2, "--sample", "-m", "not slow", *ACROSS_THE_PRODUCT, minutes=4)


@pytest.mark.slow
@pytest.mark.timeout(0)
@pytest.mark.parametrize(
    ("ranks", "sample"),
    [
        (2, [f"--ignore={path}" for path in ACROSS_THE_PRODUCT + ON_ONE_RANK]),
        (3, ["tests/discretization", "tests/io", "tests/meshes/test_gmsh_meshes.py"]),
        (5, ACROSS_THE_PRODUCT[1:-1]),
    ],
    ids=["2", "3", "5"],
)
def test_the_suite_passes(ranks, sample):
    """One variant of a test shows what depends on the ranks, so the others run only on request."""
    if os.environ.get("FESPLIT_ALL_VARIANTS"):
        assert passes_on(ranks, minutes=120)
    else:
        assert passes_on(ranks, "--sample", "-m", "not slow", *sample, minutes=15)
