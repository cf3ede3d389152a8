"""What the solution of any generated model must obey.

A draw is a model and one of the `LAWS`. Its plain run is also held to `always`.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import fesplit
from fesplit.cases.building import build_case
from fesplit.cases.loading import load_case
from fesplit.splitting.corrections import CORRECTIONS
from fesplit.splitting.linear_flows import METHODS
from fesplit.splitting.schemes import SCHEMES
from generated.models import JUMP, SIDES, case_file, draw
from generated.volumes import Volumes, stored

TOLERANCE = 1e-4
# Two runs may differ by so much, in units of the fields: each has up to ten tolerances of error.
CLOSE = 20 * TOLERANCE
# A step in a storage makes its front jerk from node to node, and the error control allows that.
CLOSE_AT_A_FRONT = 2e-2
BUDGET = 3000
SPLITTINGS = {"scheme": list(SCHEMES), "correction": list(CORRECTIONS), "linear": list(METHODS)}
LAWS = {}


class Broken(AssertionError):
    """A law does not hold."""


def require(holds, message):
    if not holds:
        raise Broken(message)


class Trial:
    """The runs of one model.

    Attributes:
        texts: The case files that have run so far.
        history: That of the plain run.
    """

    def __init__(self, model, folder, comm):
        self.model, self.folder, self.comm, self.texts = model, Path(folder), comm, []

    def case(self, model=None, **printing):
        self.texts.append(text := case_file(model or self.model, **printing))
        (path := self.folder / f"case-{self.comm.rank}.toml").write_text(text)
        case = build_case(load_case(path), self.folder, self.comm)
        return case, case.method | case.stepping | case.reporting

    def run(self, model=None, options=None, **printing):
        case, stated = self.case(model, **printing)
        result = fesplit.solve(case.problem, **stated | (options or {}))
        require(result.step <= BUDGET, f"{result.step} steps exceed the budget")
        return result

    def files(self, **more):
        return {"output": self.folder / "run", "overwrite": True} | more

    def agree(self, found, expected, what, bound=0.0):
        bound = max(bound, CLOSE_AT_A_FRONT if self.model.has("step", "flat") else CLOSE)
        for key in (x for x in expected if x.startswith(("mean", "moment"))):
            miss = abs(found[key] - expected[key]) / max(abs(expected[key]), 1)
            require(
                miss <= bound, f"{what}: {key} is {found[key]:.6g}, and not {expected[key]:.6g}"
            )


def law(applies=lambda model: True):
    def register(check):
        LAWS[check.__name__] = applies, check
        return check

    return register


def always(trial):
    """A well-posed model runs within a budget, keeps its signs and bounds, and balances its Q."""
    model, tau = trial.model, trial.model.units[1]
    result = trial.run(options={"every": tau / 16})
    trial.history = result.history
    history, times = result.history, result.history["t"] / tau
    numbers = [model.after() if t > JUMP * (1 + 1e-9) else model.numbers for t in times]
    signed = (
        model.lumped
        and not model.has("coupled")
        and not model.after().get("tie", 0) * (model.interface == "tie")
    )
    for item in model.fields:
        least = history[f"least_{item.name}"]
        require(not signed or least.min() >= -CLOSE, f"{item.name} falls to {least.min():.3g}")
        if item.bounded:
            gap = least - [x[f"lower_{item.name}"] for x in numbers]
            require(gap.min() >= -1e-9, f"{item.name} passes its bound by {-gap.min():.3g}")
    linked = model.interface or model.network
    for group in [model.fields] if linked else [[item] for item in model.fields]:
        if not any(item.bounded or "value" in item.walls for item in group):
            _balance(model, group, history, times)
    return result.monitors


def _balance(model, group, history, times):
    """Without a force, the stored amount changes by what the walls let in, through every jump."""
    length, _, unit = model.units
    amounts = sum(history[f"stored_{item.name}"] for item in group) / (unit * length)
    expected = np.full(len(times), amounts[0])
    if not any(model.numbers[f"wave_{item.name}"] for item in model.fields):
        values = {item.name: model.numbers[f"mean_{item.name}"] for item in model.fields}
        # Whether a value lies on a step or just above it is a matter of rounding.
        if not any(
            x.storage == "step" and values[x.name] == model.numbers[f"m_{x.name}"] for x in group
        ):
            parts = (
                np.ptp(model.extent(x.name)) * stored(x, values, model.numbers, 0) for x in group
            )
            expected[:] = sum(parts)
    for item in group:
        for key in (
            f"{s}_{item.name}" for s, x in zip(SIDES, item.walls, strict=True) if x == "influx"
        ):
            expected += model.numbers[key] * np.minimum(times, JUMP)
            expected += model.after()[key] * np.maximum(times - JUMP, 0)
    miss = np.abs(amounts - expected).max() / max(np.abs(expected).max(), 1)
    require(miss <= 1e-7, f"the stored amount misses its balance by {miss:.3g}")


def _is_calm(model):
    """Tell whether the forces are smooth at the end, so that a few samples integrate them."""
    return not model.has("step", "flat", "kinked") and not any(x.bounded for x in model.fields)


@law(lambda model: _is_calm(model) and any("value" in item.walls for item in model.fields))
def the_forces_balance(trial, plain):
    length, tau, unit = trial.model.units
    history = trial.run(options={"every": tau / 128}).history
    amounts = sum(history[f"stored_{item.name}"] for item in trial.model.fields) / (unit * length)
    forces = sum(x for key, x in history.items() if key.startswith("force")) * tau / (unit * length)
    influx = sum(
        trial.model.after()[f"{side}_{item.name}"]
        for item in trial.model.fields
        for side, kind in zip(SIDES, item.walls, strict=True)
        if kind == "influx"
    )
    gain, passed = amounts[-1] - amounts[-33], np.trapezoid(influx - forces[-33:], dx=1 / 128)
    bound = CLOSE * max(np.abs(amounts).max(), np.abs(forces[-33:]).max(), 1)
    require(abs(gain - passed) <= bound, f"Q gains {gain:.6g}, but {passed:.6g} has entered")


def _fastest(model):
    return max([model.after()[key] for key, *_ in model.network], default=0)


@law(lambda model: model.jump and _fastest(model) < 1e3)
def a_jump_is_the_limit_of_a_ramp(trial, plain):
    trial.agree(trial.run(change=1e-7).monitors, plain, "after a ramp")


def _changed(model):
    return replace(model, numbers=model.after(), jump=None)


@law(lambda model: model.jump)
def a_resume_with_a_change_equals_a_jump(trial, plain):
    trial.run(options=trial.files(), change=None, end=JUMP)
    resumed = trial.run(_changed(trial.model), trial.files(resume=True))
    trial.agree(resumed.monitors, plain, "after a resume with the change")


@law(lambda model: model.jump and not model.jump[0].startswith("k_"))
def a_start_from_an_earlier_run_equals_a_jump(trial, plain):
    kind = "vtkhdf" if trial.model.cells % 2 else "pvd"
    trial.run(options=trial.files(format=kind), change=None, end=JUMP)
    second = trial.run(_changed(trial.model), initial=trial.folder / "run")
    trial.agree(second.monitors, plain, "from an earlier run")


@law(lambda model: model.jump)
def a_change_in_the_loop_equals_a_jump(trial, plain):
    (case, stated), tau = trial.case(change=None), trial.model.units[1]
    for k, state in enumerate(fesplit.steps(case.problem, **stated | {"every": tau / 8})):
        if k == 8 * JUMP:
            case.symbols.scope.names[trial.model.jump[0]].value = trial.model.jump[1]
        last = state
    trial.agree(last.monitors, plain, "after a change in the loop")


@law()
def restarts_that_change_nothing_change_nothing(trial, plain):
    stops = {"stops": [x * trial.model.units[1] for x in (0.1, 0.8)]}
    trial.run(options=trial.files() | stops, end=0.6)
    trial.agree(trial.run(options=trial.files(resume=True) | stops).monitors, plain, "after stops")


def _on_a_step(model):
    numbers = model.numbers
    on = (x for x in model.fields if numbers[f"mean_{x.name}"] == numbers[f"m_{x.name}"])
    return any(x.storage == "step" and not numbers[f"wave_{x.name}"] for x in on)


@law(lambda model: not _on_a_step(model))
def a_tiny_change_of_the_start_changes_little(trial, plain):
    numbers = {k: x + 1e-9 * k.startswith("mean") for k, x in trial.model.numbers.items()}
    nearby = trial.run(replace(trial.model, numbers=numbers))
    trial.agree(nearby.monitors, plain, "from a nearby start")


def _is_closed(model):
    return not model.interface and all(item.walls == ("closed",) * 2 for item in model.fields)


@law(lambda model: _is_closed(model) and (model.jump or model.network) and not _on_a_step(model))
def a_uniform_state_follows_its_ode(trial, plain):
    numbers = {k: 0.0 if k.startswith("wave") else x for k, x in trial.model.numbers.items()}
    uniform = replace(trial.model, numbers=numbers)
    if not _on_a_step(uniform) and (expected := Volumes(uniform, 2).solve(1e-8)):
        degree = 1 + uniform.cells % 3
        found = trial.run(replace(uniform, degree=degree, lumped=uniform.lumped and degree == 1))
        trial.agree(found.monitors, expected, f"at degree {degree}")


def _is_resolved(model):
    """Tell whether finite volumes can state a model, and resolve a reaction's layer at a wall."""
    walls = any("value" in item.walls for item in model.fields)
    slowest = min(x for key, x in model.after().items() if key.startswith("D_"))
    return not (
        model.has("flat") or _on_a_step(model) or (walls and _fastest(model) > 100 * slowest)
    )


@law(_is_resolved)
def finite_volumes_agree_in_the_limit(trial, plain):
    """The limit lies within about the last change of either method."""
    model = trial.model
    fine = trial.run(replace(model, cells=4 * model.cells, split=4 * model.split)).monitors
    coarse, expected = (Volumes(model, cells).solve(1e-5) for cells in (32, 64))
    if coarse and expected:
        changes = (abs(fine[x] - plain[x]) / 2 + 2 * abs(expected[x] - coarse[x]) for x in expected)
        trial.agree(fine, expected, "against finite volumes", bound=CLOSE + max(changes))


def _settles(model):
    """Tell whether nothing feeds a field for ever that has no way out."""
    held = ["value" in item.walls for item in model.fields]
    fed = [
        any(
            x == "influx" and model.after()[f"{s}_{item.name}"]
            for s, x in zip(SIDES, item.walls, strict=True)
        )
        for item in model.fields
    ]
    bounded = any(item.bounded for item in model.fields)
    if model.network or model.interface:
        return all(held) or not (any(fed) or bounded or (model.network and any(held)))
    return all(way or not influx for way, influx in zip(held, fed, strict=True))


@law(_settles)
def a_steady_state_equals_a_long_run(trial, plain):
    trial.agree(
        trial.run(end="steady").monitors, trial.run(end=1e12).monitors, "at the steady state"
    )


def _splits(model):
    plain = (
        x.storage == "density" and x.diffusion == "constant" and not x.bounded for x in model.fields
    )
    lightest = min(x for key, x in model.after().items() if key.startswith("k_"))
    return all(plain) and model.interface != "ratio" and 0 < _fastest(model) < 4 * lightest


@law(_splits)
def each_splitting_agrees(trial, plain):
    """Orders 1 and 2 alike are within about a step, at the rates of these models."""
    random = np.random.default_rng(trial.model.cells + int(1e6 * trial.model.numbers["m_a"]))
    method = {key: str(random.choice(choices)) for key, choices in SPLITTINGS.items()}
    if method["correction"] == "flow":
        method["scheme"] = "strang"
    controlled = method["scheme"].startswith("strang") and method["linear"] == "sdirk2"
    method |= {"tolerance": 1e-3} if controlled else {"step": trial.model.units[1] / 400}
    found = trial.run(replace(trial.model, method=method)).monitors
    trial.agree(found, plain, f"with {method}", bound=1e-2)


@law(lambda model: model.network and _is_calm(model))
def a_level_that_is_reached_ends_the_run(trial, plain):
    """The level lies just inside the most extreme value that a monitor has between the ends."""
    history = trial.history

    def excess(key, sign):
        return (sign * history[key]).max() - (sign * history[key][[0, -1]]).max()

    choices = [
        (key, sign) for key in history if key.startswith(("mean", "moment")) for sign in (1, -1)
    ]
    key, sign = max(choices, key=lambda choice: excess(*choice))
    peak = (sign * history[key]).argmax()
    scale = CLOSE * max(np.abs(history[key]).max(), 1)
    level = history[key][peak] - sign * scale
    if excess(key, sign) <= scale:
        key = max((key for key, _ in choices), key=lambda key: np.ptp(history[key][[0, -1]]))
        peak, level = -1, history[key][[0, -1]].mean()
        if np.ptp(history[key][[0, -1]]) <= 2 * scale:
            return
    found = trial.run(options={"stop_when": {key: level}})
    in_time = found.reason == "monitor" and found.t <= history["t"][peak]
    require(in_time, f"{key} passes {level:.6g}, but the run goes on to {found.t:.6g}")


def drawn(seed, number):
    """Return the name of a draw's law, and a model to which that applies."""
    random, name = np.random.default_rng([seed, number]), list(LAWS)[number % len(LAWS)]
    while not LAWS[name][0](model := draw(random)):
        pass
    return name, model


def check(name, trial):
    """Raise unless the model obeys a law. A warning about a well-posed model breaks it too."""
    with warnings.catch_warnings(action="error", category=fesplit.FesplitWarning):
        LAWS[name][1](trial, always(trial))
