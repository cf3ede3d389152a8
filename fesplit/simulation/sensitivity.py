"""Derivatives of the monitors, from runs with slightly changed parameters. All is collective."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from fesplit.bdf.sensitivities import PerturbedBDF, SensitivityBDF
from fesplit.dae.snapshot import Snapshot
from fesplit.discretization.forms.compiling import array_of, data_of
from fesplit.errors import FesplitWarning, InputError, SolveError
from fesplit.model.problem import Problem, terms_of
from fesplit.model.terms import flattened
from fesplit.runtime.parallel import Array, anywhere
from fesplit.simulation.integrator import Integrator, build_integrator
from fesplit.simulation.results import State
from fesplit.simulation.settings import Settings

# Beyond these fractions of the results, rounding or curvature spoils a difference by 1e-3 or more.
_LEAST_EFFECT, _LARGEST_EFFECT = 1e-11, 1e-2
# These cover sizes from 1e-45 to 1e60.
_MOST_PILOT_RUNS = 6


def _store(item: Any, values: Array) -> None:
    if isinstance(item, fem.Constant):
        item.value = values
    else:
        item.x.array[:] = values


class _Perturbation:
    """The problem with one parameter changed.

    Attributes:
        change: By how much.
        integrator: Its own discrete problem and stepper.
        initial: Its initial values.
    """

    def __init__(self, problem: Problem, settings: Settings, name: str, run: Integrator) -> None:
        parameter, update = settings.sensitivities[name], settings.update or (lambda: None)
        terms = [*terms_of(problem), *(item.expression for item in settings.monitors.values())]
        data = [x for x in data_of([parameter, *problem.fields, *terms]) if x is not problem.time]
        value, present = float(parameter.value), [np.array(array_of(item)) for item in data]
        size = max(abs(value), settings.scales.get(name, 0))
        self.change = (value + settings.relative_change * size) - value
        looks = []
        for trial in (value + self.change, value):
            parameter.value = trial
            update()
            looks.append([np.array(array_of(item)) for item in data])
        self._data: list[tuple[Any, Array]] = []
        self._fields: list[tuple[Any, Array]] = []
        for item, now, changed, plain in zip(data, present, *looks, strict=True):
            _store(item, now)
            if anywhere(problem.mesh.comm, (changed != plain).any()):
                is_field = any(item is field for field in problem.fields)
                (self._fields if is_field else self._data).append((item, now + (changed - plain)))
        _require_smooth(name, [item for item, _ in self._data], terms)
        with self.changed(self._fields):
            self.integrator = own = build_integrator(
                problem, settings, run.system.context.signal, base=run
            )
            self._switches = _switches(own, settings)
            self.initial = own.layout.read()

    @contextmanager
    def changed(self, further: Any = ()) -> Iterator[None]:
        """Put the changed data in force."""
        items = [*self._data, *further]
        kept = [np.array(array_of(item)) for item, _ in items]
        for item, values in items:
            _store(item, values)
        try:
            yield
        finally:
            for (item, _), values in zip(items, kept, strict=True):
                _store(item, values)

    def align(self, switches: list[float], name: str, adaptive: bool) -> None:
        """Learn at which times the data of the unchanged problem jump."""
        if len(switches) != len(self._switches) or (switches != self._switches and not adaptive):
            raise InputError(
                f"{name!r} moves a jump of the data. Its sensitivity needs a `tolerance`, and a "
                "jump that lies apart from the others, from the start and from the end."
            )
        self.warp: Callable[[float], float] = float
        if switches != self._switches:
            interpolate = partial(np.interp, xp=switches, fp=self._switches)
            self.warp = lambda t: float(interpolate(t))


def _require_smooth(name: str, changed: list[Any], terms: list[Any]) -> None:
    """Refuse to move a jump in space, which the quadrature follows only from point to point."""
    for condition in (
        x for term in flattened(terms) for x in extract_type(term, ufl.classes.Condition)
    ):
        if extract_type(condition, ufl.SpatialCoordinate) and set(changed) & set(
            data_of([condition])
        ):
            raise InputError(
                f"{name!r} stands in a condition on the place, which has no derivative on a mesh. "
                "Smooth that step over a few cells, as with tanh; for a kink, use min or max."
            )


def _switches(integrator: Integrator, settings: Settings) -> list[float]:
    span = float(settings.start), float(settings.end)
    found = [] if settings.stationary else integrator.timeline.switches(*span)
    return sorted({*span, *found})


class Sensitivities:
    """Keeps a perturbed run for each parameter in step with a run that has yet to start."""

    def __init__(self, problem: Problem, settings: Settings, run: Integrator) -> None:
        self._runs = {x: _Perturbation(problem, settings, x, run) for x in settings.sensitivities}
        self._base = run.stepper if isinstance(run.stepper, SensitivityBDF) else None
        self._peaks: dict[str, Array] = {}
        switches = _switches(run, settings) if self._runs else []
        for name, item in self._runs.items():
            item.align(switches, name, adaptive=self._base is not None)
        for item in self._runs.values() if self._base else ():
            other = item.integrator.stepper
            assert isinstance(other, PerturbedBDF) and self._base is not None
            other.changed, other.warp = item.changed, item.warp
            self._base.perturbed = [*self._base.perturbed, other]

    def initial(self, start: Snapshot) -> list[Snapshot]:
        """Return where the perturbed runs start, given that of the base run."""
        return [replace(start, u=item.initial) for item in self._runs.values()]

    def snapshots(self, t: float, whole: bool) -> list[Snapshot]:
        """Return their left limits at the time that belongs to the base run's t."""
        found = []
        for item in self._runs.values():
            with item.changed():
                stepper = item.integrator.stepper
                found.append(replace(stepper.snapshot(stepper.t, whole), t=item.warp(t)))
        return found

    def restart(self, snapshots: Sequence[Snapshot], segment: tuple[float, float] | None) -> None:
        """Let them go on from their snapshots, in the segment that belongs to the base run's."""
        for item, before in zip(self._runs.values(), snapshots, strict=True):
            if segment is not None:
                item.integrator.discrete.clock.confine(*map(item.warp, segment))
            with item.changed():
                item.integrator.stepper.restart(before)

    def repeat(self, action: Callable[[Any], None]) -> None:
        """Do with each stepper what the run does with its own, unless that sees to it."""
        for item in () if self._base else self._runs.values():
            with item.changed():
                action(item.integrator.stepper)

    def observe(self, observe: Callable[[Integrator], State], run: Integrator) -> State:
        """Return the run's state with the derivatives of its monitors and lumped unknowns."""
        if not self._runs:
            return observe(run)
        others = {}
        for name, item in self._runs.items():
            with item.changed():
                others[name] = _numbers(observe(item.integrator))
        state = observe(run)
        numbers, u, sizes = _numbers(state), run.stepper.u, run.system.fields.sizes
        for name, item in self._runs.items():
            pairs = [(others[name][key] - x, x) for key, x in numbers.items()]
            rows = [np.nan_to_num(np.abs(pair)).reshape(2, -1).max(axis=1) for pair in pairs]
            rows += list(np.column_stack([sizes(item.integrator.stepper.u - u), sizes(u)]))
            self._peaks[name] = np.maximum(self._peaks.get(name, 0), rows)
        found = {
            key: {name: (others[name][key] - x) / self._runs[name].change for name in others}
            for key, x in numbers.items()
        }
        return replace(state, sensitivities=found)

    def effects(self) -> dict[str, float]:
        """Return the largest fraction by which each change has moved a field or a monitor.

        It is NaN if all that has moved is zero in the run itself.
        """
        found = {}
        for name, (changes, sizes) in ((name, rows.T) for name, rows in self._peaks.items()):
            found[name] = float((changes[sizes > 0] / sizes[sizes > 0]).max(initial=0))
            found[name] = np.nan if changes.any() and not found[name] else found[name]
        return found


def find_scales(settings: Settings, effects: Callable[[Settings], dict[str, float]]) -> Settings:
    """Give each parameter that is zero a size, at which it would move the results by their own."""
    scales, wanted = dict(settings.scales), settings.relative_change
    for name, constant in settings.sensitivities.items():
        for _ in range(0 if float(constant.value) or name in scales else _MOST_PILOT_RUNS):
            size = scales.setdefault(name, 1.0)
            pilot = replace(
                settings,
                sensitivities={name: constant},
                scales=scales,
                output=None,
                checkpoint_every=None,
            )
            try:
                effect = effects(pilot)[name]
            except SolveError:
                effect = 1.0
            if np.isnan(effect) or 1 / 30 <= effect / wanted <= 30:
                break
            # An effect that is lost in rounding, or that saturates, only tells the direction.
            scales[name] = size * (
                1e12 if effect < 1e-14 else 1e-9 if effect > 0.05 else wanted / effect
            )
    return replace(settings, scales=scales)


def warn_of_poor_differences(effects: dict[str, float], settings: Settings) -> None:
    """Warn where the change of a parameter did too little or too much for a good difference."""
    for name, effect in effects.items():
        if effect < _LEAST_EFFECT or effect > _LARGEST_EFFECT:
            cause = (
                "is close to the rounding errors. Only their smallness is certain"
                if effect < _LEAST_EFFECT
                else "is no longer linear. Tighten the tolerance, or end the run earlier"
            )
            warnings.warn(
                f"The sensitivities to {name!r} may be far off: a relative change of "
                f"{settings.relative_change:g} moves the results by {effect:.1g} of their size, "
                f"which {cause}.",
                FesplitWarning,
                stacklevel=2,
            )


def _numbers(state: State) -> dict[str, Any]:
    lumped = {name: x for name, x in state.fields.items() if isinstance(x, float)}
    return lumped | state.monitors | {name: x[:, -1] for name, x in state.profiles.items()}
