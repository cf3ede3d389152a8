import dataclasses
import inspect
import re
import subprocess

import pytest
from support import ROOT, launch

import fesplit
from fesplit.cases.schema import OutputTable, TimeTable
from fesplit.simulation.settings import Options, Settings


def test_each_public_name_loads_and_is_documented():
    manual = (ROOT / "docs/api.md").read_text()
    for name in fesplit.__all__:
        assert inspect.getdoc(getattr(fesplit, name))
        assert f"### {name}\n" in manual


def test_the_options_agree_between_types_defaults_docstring_and_manual():
    names = set(Options.__annotations__)
    assert names == {item.name for item in dataclasses.fields(Settings)} - {
        "end",
        "stationary",
        "times",
        "scales",
    }
    described = inspect.getdoc(fesplit.solve).split("Keyword Args:")[1].split("Raises:")[0]
    assert names == set(re.findall(r"(?m)^    (\w+):", described))
    manual = (ROOT / "docs/api.md").read_text()
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_case_files_have_the_options_and_their_choices():
    keys = TimeTable.model_fields | OutputTable.model_fields
    options = {item.name: item for item in dataclasses.fields(Settings)}
    for name, key in keys.items():
        listed = re.findall(r"'(.*?)'", str(key.annotation))
        assert sorted(listed) == sorted(options[name].metadata.get("choices", ()))
        assert key.is_required() or (key.default or None) == (options[name].default or None)
    elsewhere = {"petsc_options", "monitors", "stop_when", "output", "resume", "overwrite"}
    elsewhere |= {"stationary", "times", "scales", "sensitivities", "update"}
    assert set(options) - set(keys) == elsewhere | {"multipliers", "project", "progress"}


def test_the_citation_has_the_version():
    assert f"\nversion: {fesplit.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.launches
@pytest.mark.parametrize(("chosen", "threads"), [(None, 1), ("2", 2)])
def test_blas_has_one_thread_unless_the_user_chose(monkeypatch, chosen, threads):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    script = (
        "import numpy, threadpoolctl, fesplit; fesplit.solve\n"
        "print(max(pool['num_threads'] for pool in threadpoolctl.threadpool_info()))"
    )
    run = launch(0, "-c", script, env={"OMP_NUM_THREADS": chosen} if chosen else {})
    assert int(run.stdout) == threads


@pytest.mark.launches
def test_the_setup_names_a_missing_tool_and_leaves_no_environment(tmp_path):
    run = subprocess.run(
        ["sh", "scripts/setup.sh", tmp_path / "venv"],
        cwd=ROOT,
        env={"PATH": "/usr/bin:/bin", "PYTHON": "/bin/false", "CONDA": "none"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 2
    assert re.search("/bin/false cannot install.*apt install python3-venv", run.stderr)
    assert not (tmp_path / "venv").exists()


def test_each_claim_of_the_verification_names_a_test_or_command_that_exists():
    claims = (ROOT / "docs/verification.md").read_text().partition("## The splittings")[2]
    rows = re.findall(r"(?m)^\|(?! claim| ---).*\| (.*) \|$", claims)
    assert len(rows) > 30
    for cell in rows:
        names = re.findall(r"`(.*?)`", cell)
        assert names
        for name in names:
            if name.startswith("reference "):
                assert f'"{name.split()[1]}"' in (ROOT / "benchmarks/reference.py").read_text()
            else:
                path, _, test = name.partition("::")
                assert f"def {test or 'test_'}" in (ROOT / "tests" / path).read_text(), name
