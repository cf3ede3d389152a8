import re

import pytest
from support import ROOT, launch


@pytest.mark.launches
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("ranks", "marker"), [(2, "mpi or three"), (3, "three")])
def test_the_marked_tests_pass_under_mpirun(ranks, marker):
    options = ["-x", "-q", "-p", "no:cacheprovider", "--timeout", "150", "-m", marker]
    run = launch(ranks, "-m", "pytest", *options, cwd=ROOT, timeout=580)
    assert len(re.findall(r"\d+ passed", run.stdout)) == ranks
