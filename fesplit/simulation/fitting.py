"""Finding the parameters for which monitors match measurements. All is collective."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from dolfinx import fem

from fesplit.errors import FesplitError, FesplitWarning, SolveError
from fesplit.io.pictures import draw_fit
from fesplit.model.problem import Problem
from fesplit.runtime.parallel import Array, on_root
from fesplit.simulation.readings import checked_readings
from fesplit.simulation.settings import Settings
from fesplit.simulation.solve import run_to_the_end, with_scales

# The fit ends once a further step would change the parameters by less than this fraction of their
# standard errors, or the monitors by less than the second fraction of the tolerance.
_OF_AN_ERROR, _OF_THE_TOLERANCE = 1e-2, 0.5
_MOST_RUNS = 100
# Sensitivities are good to about ten tolerances. A combination of parameters that has less effect
# than that is free, and a parameter belongs to it from the second fraction on.
_ACCURACY, _MEMBER = 10, 0.1
_UNUSED = ("output", "checkpoint_every", "resume", "overwrite", "every", "stop_when", "steady")


@dataclass(frozen=True)
class Fit:
    """The parameters that match the data best.

    Attributes:
        parameters: Their values, by name.
        errors: Their standard errors; infinite for one that the data leave free.
        correlation: Their correlation matrix, in the same order.
        rms: The root mean square of the residuals, in the units of the data.
        runs: The number of runs so far.
        curves: For each monitor, a row (time, reading, computed value) for each reading.
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    correlation: Array
    rms: float
    runs: int
    curves: dict[str, Array]
    _labels: dict[str, str] = field(repr=False)
    _comm: Any = field(repr=False)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the data, the fit and the residuals. Collective."""
        draw = lambda: draw_fit(self.curves, self._labels, Path(path))  # noqa: E731
        on_root(self._comm, f"Drawing {path}", draw)


class _Converged(Exception):
    """Ends SciPy's iteration, whose own tests would go on into the noise of adaptive steps."""


def fit(
    problem: Problem,
    *,
    parameters: Mapping[str, fem.Constant],
    data: Mapping[str, Any],
    end: float | Literal["steady"],
    callback: Callable[[Fit], None] | None = None,
    **options: Any,
) -> Fit:
    """Find the parameters for which monitors match readings, by least squares. Collective.

    The Constants hold the best values afterwards, also if the fit is interrupted. Each run starts
    from the fields' present values, or from those that `update` gives them.

    Args:
        problem: The problem.
        parameters: Named Constants, which hold the first guess. A positive one stays so.
        data: For some of the `monitors`, a CSV file or rows (time, reading). A third column holds
            standard deviations. A profile's rows are (distance, reading), at the end.
        end: The end time, or "steady".
        callback: Gets the best fit so far after each run.
        **options: Those of `solve`, with `monitors` and perhaps `update`.

    Returns:
        An object with the `parameters` and their standard `errors` by name, their `correlation`,
        the `rms` residual, the number of `runs`, the `curves`, and a method `plot(path)`.

    Raises:
        InputError: The parameters, the data or an option cannot be used.
        SolveError: The first guess cannot be solved, or the fit does not converge.
    """
    from scipy.optimize import least_squares

    kept = {name: item for name, item in options.items() if name not in _UNUSED}
    settings = Settings.of(end, kept | {"sensitivities": parameters, "multipliers": False})
    trials = _Trials(problem, settings, data, callback or (lambda best: None))
    try:
        # With these tolerances, SciPy stops only if no step helps any more.
        least_squares(
            trials.residuals,
            np.zeros(len(parameters)),
            trials.jacobian,
            ftol=None,
            xtol=trials.tolerance / 100,
            gtol=None,
            x_scale=1.0,
            max_nfev=_MOST_RUNS,
        )
        if trials.runs >= _MOST_RUNS:
            raise SolveError(
                f"The fit has not converged in {_MOST_RUNS} runs. Its best values are "
                f"{trials.best().parameters}. Start closer, or fit fewer parameters."
            )
    except _Converged:
        pass
    finally:
        trials.finish()
    best = trials.best()
    if free := [x for x, error in best.errors.items() if error >= abs(best.parameters[x])]:
        warnings.warn(
            f"The data do not determine {', '.join(map(repr, free))}: the standard error exceeds "
            "the value. Fix some parameters, or add readings that depend on them.",
            FesplitWarning,
            stacklevel=2,
        )
    return best


@dataclass(frozen=True, eq=False)
class _Trial:
    """A run at the scaled parameters x: the computed readings, and their derivatives by x."""

    x: Array
    values: Array
    slopes: Array
    warnings: list[warnings.WarningMessage]


class _Trials:
    """The runs of a fit, in x = log(p / p₀) for a positive p₀, and else in p − p₀ over its size."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        data: Mapping[str, Any],
        report: Callable[[Fit], None],
    ) -> None:
        self._problem, self._report, self._constants = problem, report, settings.sensitivities
        self._start = np.array([float(item.value) for item in self._constants.values()])
        self._tables = checked_readings(problem, settings, data)
        rows = np.vstack(
            [
                np.pad(x, ((0, 0), (0, 3 - x.shape[1])), constant_values=1)
                for x in self._tables.values()
            ]
        )
        self._readings, self._weights = rows[:, 1], 1 / rows[:, 2]
        self._is_weighted = all(x.shape[1] == 3 for x in self._tables.values())
        self._size = float(np.linalg.norm(self._weights * self._readings)) or 1.0
        times = [x[:, 0] for name, x in self._tables.items() if name not in settings.profiles]
        self._settings = replace(
            settings,
            monitors={name: settings.monitors[name] for name in data},
            times=[] if settings.stationary else np.unique(np.concatenate([[], *times])).tolist(),
        )
        self.tolerance, self.runs = settings.chosen_tolerance() or 1e-6, 0
        self._initial = [np.array(item.x.array) for item in problem.fields]
        self._best: _Trial | None = None
        self._sizes = np.abs(self._start)
        self._set(0 * self._start)
        self._settings = with_scales(problem, self._settings)
        self._sizes = self._sizes + [self._settings.scales.get(x, 0) for x in self._constants]

    def _values(self, x: Array) -> tuple[Array, Array]:
        """Return the parameters, and their derivatives by x."""
        positive, sizes = self._start > 0, self._sizes
        values = np.where(positive, sizes * np.exp(x * positive), self._start + sizes * x)
        return values, np.where(positive, values, sizes)

    def _set(self, x: Array) -> None:
        for constant, value in zip(self._constants.values(), self._values(x)[0], strict=True):
            constant.value = value
        for item, values in zip(self._problem.fields, self._initial, strict=True):
            item.x.array[:] = values
        if self._settings.update is not None:
            self._settings.update()

    def _run(self, x: Array) -> _Trial:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FesplitWarning)
            self._set(x)
            result = run_to_the_end(self._problem, self._settings)
        blocks = []
        for name, table in self._tables.items():
            if name in result.profiles:
                places, slopes = result.profiles[name][:, 0], result.sensitivities[name].values()
                columns = [result.profiles[name][:, -1], *slopes]
            else:
                places, keys = result.history["t"], (f"d({name})/d({x})" for x in self._constants)
                columns = [result.history[key] for key in (name, *keys)]
            blocks.append(np.array([np.interp(table[:, 0], places, y) for y in columns]).T)
        if not np.isfinite(rows := np.vstack(blocks)).all():
            raise SolveError("A monitor is not finite at some reading. Check its expression.")
        return _Trial(x.copy(), rows[:, 0], rows[:, 1:] * self._values(x)[1], caught)

    def _misses(self, trial: _Trial) -> Array:
        return np.asarray(self._weights * (trial.values - self._readings))

    def residuals(self, x: Array) -> Array:
        """Run the problem. Residuals that are not finite make SciPy shorten its step."""
        self.runs += 1
        try:
            self._last = trial = self._run(x)
        except (FesplitError, ArithmeticError):
            if self._best is None:
                raise
            self._report(self.best())
            return np.full(len(self._readings), np.nan)
        misses = self._misses(trial)
        if self._best is None or np.linalg.norm(misses) < np.linalg.norm(self._misses(self._best)):
            self._best = trial
        self._report(self.best())
        return misses / self._size

    def jacobian(self, x: Array) -> Array:
        """Return the derivatives from the last run, unless a further step would be in vain."""
        assert np.array_equal(x, self._last.x)
        slopes, misses = self._weights[:, None] * self._last.slopes, self._misses(self._last)
        left, values, _ = self._decomposed(slopes)
        gain = np.linalg.norm(misses @ left[:, values > 0])
        if gain <= max(
            _OF_AN_ERROR * self._scatter(misses), _OF_THE_TOLERANCE * self.tolerance * self._size
        ):
            raise _Converged
        return np.asarray(slopes / self._size)

    def _scatter(self, misses: Array) -> float:
        """Return the standard deviation of one weighted reading."""
        spare = len(misses) - len(self._start)
        return float(np.linalg.norm(misses) / np.sqrt(spare)) if spare else 0.0

    def _decomposed(self, slopes: Array) -> tuple[Array, Array, Array]:
        """Return the SVD for columns of length 1, with zeros for the values that are noise."""
        lengths = np.linalg.norm(slopes, axis=0)
        left, values, right = np.linalg.svd(
            slopes / np.where(lengths > 0, lengths, 1), full_matrices=False
        )
        return left, values * (values > min(_ACCURACY * self.tolerance, 1e-2)), right

    def best(self) -> Fit:
        """Return the best fit so far."""
        assert self._best is not None
        trial, names, (values, scales) = (
            self._best,
            list(self._constants),
            self._values(self._best.x),
        )
        slopes, misses = self._weights[:, None] * trial.slopes, self._misses(trial)
        _, singular, right = self._decomposed(slopes)
        shapes = right[singular > 0] / singular[singular > 0, None]
        spreads, lengths = np.linalg.norm(shapes, axis=0), np.linalg.norm(slopes, axis=0)
        scatter = (
            1.0
            if self._is_weighted
            else self._scatter(misses) or np.nan * (len(misses) == len(names))
        )
        with np.errstate(all="ignore"):
            errors, correlation = (
                scatter * spreads / lengths * scales,
                shapes.T @ shapes / np.outer(spreads, spreads),
            )
        errors[np.linalg.norm(right[singular == 0], axis=0) > _MEMBER] = np.inf
        ends = np.cumsum([len(table) for table in self._tables.values()])
        curves = zip(self._tables.items(), np.split(trial.values, ends[:-1]), strict=True)
        return Fit(
            dict(zip(names, values.tolist(), strict=True)),
            dict(zip(names, errors.tolist(), strict=True)),
            correlation,
            float(np.sqrt(np.mean((trial.values - self._readings) ** 2))),
            self.runs,
            {name: np.column_stack([table[:, :2], found]) for (name, table), found in curves},
            {name: "distance" if name in self._settings.profiles else "t" for name in self._tables},
            self._problem.mesh.comm,
        )

    def finish(self) -> None:
        """Leave the best values in the Constants, and pass on the warnings of their run."""
        self._set(np.zeros(len(self._start)) if self._best is None else self._best.x)
        for item in self._best.warnings if self._best else ():
            warnings.warn(item.message, stacklevel=3)
