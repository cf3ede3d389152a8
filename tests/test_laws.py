"""A seeded sample of the generated models; `draws.py` runs any number of them."""

from unittest import mock

import pytest
from generated import laws
from generated.models import Field, Model
from support import ROOT, WORLD, launch

from fesplit.nonlinear import restart
from fesplit.simulation.recorder import Recorder

SEED = 0


@pytest.fixture(autouse=True)
def no_pictures():
    with mock.patch.object(Recorder, "draw"):
        yield


@pytest.mark.parametrize("number", range(len(laws.LAWS)), ids=list(laws.LAWS))
def test_a_generated_model_obeys_its_laws(folder, number):
    name, model = laws.drawn(SEED, number)
    laws.check(name, laws.Trial(model, folder, WORLD))


WALL = Model(
    (Field("a", "density", "constant", ("value", "closed"), False),),
    {"k_a": 1.0, "m_a": 0.5, "D_a": 1e-3, "mean_a": 0.0, "wave_a": 0.0, "left_a": 0.0},
    cells=8,
    degree=1,
    lumped=False,
    jump=("left_a", 1.0),
)


def test_the_laws_notice_a_restart_that_only_sets_the_wall(folder):
    laws.check("a_jump_is_the_limit_of_a_ramp", laws.Trial(WALL, folder, WORLD))

    def setting(system, before):
        return system.constraints.prescribe(before.u, before.t), None

    with mock.patch.object(restart, "assign", setting), pytest.raises(laws.Broken, match="ramp"):
        laws.check("a_jump_is_the_limit_of_a_ramp", laws.Trial(WALL, folder, WORLD))


@pytest.mark.launches
@pytest.mark.slow
def test_the_command_saves_a_failure_as_a_case_file_that_runs(tmp_path):
    script = (
        "import sys; sys.path.insert(0, 'tests'); import draws\n"
        "draws.laws.BUDGET = 0; sys.exit(draws.main())"
    )
    run = launch(2, "-c", script, "--count", 2, "--out", tmp_path, cwd=ROOT, status=1)
    assert "2 draws, 2 broken" in run.stdout
    launch(0, "-m", "fesplit", "check", tmp_path / "0-1-run1.toml")
