"""Fits, on data whose parameters are known."""

import json
import shutil

import numpy as np
import pytest
import ufl
from case_text import BUNDLED
from dolfinx import fem
from scipy.optimize import curve_fit
from scipy.special import exp1
from support import command, field, grid, laplacian, on_first_rank

import fesplit

TIMES = np.linspace(0.1, 2, 20)


class Decay:
    """u' = −rate · other · u on two cells, from u = height."""

    def __init__(self, reaction=lambda u, rate: -rate * u, **start):
        line = grid(2)
        self.u = u = field(line)
        values = {"rate": 1.0, "height": 1e28, "other": 1.0} | start
        self.constants = {name: fem.Constant(line, x) for name, x in values.items()}
        rate = self.constants["rate"] * self.constants["other"]
        self.problem = fesplit.Problem(u, reaction=reaction(u, rate))

    def update(self):
        self.u.x.array[:] = self.constants["height"].value

    def fit(self, rows, names=("rate", "height"), **options):
        return fesplit.fit(
            self.problem,
            parameters={name: self.constants[name] for name in names},
            update=self.update,
            monitors={"mean": fesplit.Monitor.integral(self.u)},
            **{"end": 2, "data": {"mean": rows}} | options,
        )


def rows(*columns):
    return np.column_stack([TIMES, *columns])


def test_parameters_of_any_size_are_fitted_together():
    decay = Decay(lambda u, rate: -1e19 * rate * u, rate=1e-18, height=1e27)
    found = decay.fit(rows(3e28 * np.exp(-2 * TIMES)))
    assert found.parameters == pytest.approx({"rate": 2e-19, "height": 3e28}, rel=1e-3, abs=0)
    assert float(decay.constants["rate"]) == found.parameters["rate"]
    assert found.runs < 12


def test_a_parameter_that_starts_at_zero_may_turn_negative():
    found = Decay(rate=0.0).fit(rows(1e28 * np.exp(TIMES / 2)), ["rate"])
    assert found.parameters["rate"] == pytest.approx(-0.5, rel=1e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_errors_and_correlations_are_those_of_the_closed_form(weighted):
    spread = 0.01 * (1 + TIMES * weighted)
    readings = np.exp(-2 * TIMES) + spread * np.random.default_rng(0).standard_normal(20)
    found = Decay(height=2.0).fit(rows(readings, *[spread] * weighted)[::-1])
    options = {"sigma": spread, "absolute_sigma": weighted}
    best, covariance = curve_fit(lambda t, a, b: b * np.exp(-a * t), TIMES, readings, **options)
    errors = np.sqrt(np.diag(covariance))
    assert list(found.parameters.values()) == pytest.approx(best, rel=1e-3)
    assert list(found.errors.values()) == pytest.approx(errors, rel=3e-3)
    assert found.correlation == pytest.approx(covariance / np.outer(errors, errors), abs=1e-3)
    assert found.rms == pytest.approx(
        np.sqrt(np.mean((best[1] * np.exp(-best[0] * TIMES) - readings) ** 2)), rel=1e-3
    )


@pytest.mark.slow
def test_the_errors_match_the_scatter_over_fifty_sets_of_noise():
    decay, found = Decay(rate=2.0, height=1.0), []
    for seed in range(50):
        readings = np.exp(-2 * TIMES) + 0.02 * np.random.default_rng(seed).standard_normal(20)
        best = decay.fit(rows(readings), tolerance=1e-3)
        found.append([list(best.parameters.values()), list(best.errors.values())])
    values, errors = np.transpose(found, (1, 0, 2))
    # The scatter of 50 values is itself uncertain by a tenth.
    assert values.std(axis=0, ddof=1) == pytest.approx(errors.mean(axis=0), rel=0.25)


def test_parameters_that_the_data_leave_free_are_named():
    with pytest.warns(fesplit.FesplitWarning, match="do not determine 'rate', 'other':"):
        found = Decay().fit(rows(2e28 * np.exp(-3 * TIMES)), ["rate", "height", "other"])
    assert found.parameters["rate"] * found.parameters["other"] == pytest.approx(3, rel=1e-3)
    assert found.errors["rate"] == np.inf
    assert found.errors["height"] < 1e25


def test_a_trial_that_blows_up_shortens_the_step():
    decay, seen = Decay(lambda u, rate: rate * u**2, rate=0.25, height=1.0), []
    found = decay.fit(rows(1 / (1 - 0.45 * TIMES)), ["rate"], callback=seen.append)
    assert found.parameters["rate"] == pytest.approx(0.45, rel=1e-3)
    assert seen[1].parameters == seen[0].parameters


def test_an_interrupted_fit_keeps_its_best_values():
    decay, seen = Decay(), []

    def interrupt(best):
        seen.append(best.parameters["rate"])
        if best.runs == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        decay.fit(rows(1e28 * np.exp(-2 * TIMES)), ["rate"], callback=interrupt)
    assert float(decay.constants["rate"]) == seen[1] > 1.5


def test_a_steady_profile_is_fitted():
    line = grid(8)
    u, rate = field(line, degree=3), fem.Constant(line, 1.0)
    held = {"left": fesplit.Dirichlet(u, on=lambda x: x[0] == 0, value=1)}
    source = -rate * u * ufl.TestFunction(u.function_space) * ufl.dx
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1), source=source, constraints=held)
    x = np.linspace(0, 1, 6)
    found = fesplit.fit(
        problem,
        parameters={"rate": rate},
        data={"line": np.column_stack([x, np.cosh(3 * (1 - x)) / np.cosh(3)])},
        monitors={"line": fesplit.Monitor.profile(u, along=[[0], [1]])},
        end="steady",
    )
    assert found.parameters["rate"] == pytest.approx(9, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": {"men": [[1, 1], [2, 1]]}}, "Unknown monitor in `data` 'men'"),
        ({"end": 1}, "'mean' has a reading at the time 1.1, outside the run from 0 to 1"),
        ({"data": {"mean": [[1, 1]]}}, r"1 reading\(s\) cannot determine 2 parameters"),
        ({"data": {"mean": [[1, 1, 0], [2, 1, 1]]}}, "a positive standard deviation"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(fesplit.InputError, match=message):
        Decay().fit(rows(TIMES), **options)


@pytest.mark.slow
def test_the_command_fits_the_pumping_test_and_writes_a_case_that_runs(folder, capsys, monkeypatch):
    for name in ("pumping.toml", "heads.csv"):
        on_first_rank(shutil.copy, BUNDLED / name, folder)
    monkeypatch.chdir(folder)
    printed = command(capsys, "fit", "pumping.toml", "--json", "--set", "time.tolerance=1e-3").out
    minutes, *heads = np.loadtxt("heads.csv", delimiter=",", skiprows=1).T

    def theis(_, k, storage):
        argument = np.outer([30**2, 90**2], storage * 360 / (k * minutes))
        return -788 / (28 * np.pi * k) * exp1(argument).ravel()

    best, covariance = curve_fit(theis, None, np.ravel(heads), [50, 4e-5])
    stored = json.loads((folder / "results/pumping/fit.json").read_text())
    assert list(stored["parameters"].values()) == pytest.approx(best, rel=5e-3)
    assert list(stored["errors"].values()) == pytest.approx(np.diag(covariance) ** 0.5, rel=0.05)
    assert not printed or json.loads(printed) | {"format": 1} == stored
    assert (folder / "results/pumping/fit.png").exists()
    assert "# m/d" in (folder / "results/pumping/fitted.toml").read_text()
    command(capsys, "run", "results/pumping/fitted.toml", "--sensitivities", "k,Q")
    summary = json.loads((folder / "results/fitted/summary.json").read_text())
    assert summary["case"]["time"]["tolerance"] == 1e-3
    near = summary["monitors"]["near"]
    assert summary["sensitivities"]["near"]["Q"] == pytest.approx(near / 788, rel=1e-3)
