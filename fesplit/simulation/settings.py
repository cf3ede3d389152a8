"""The options of a run."""

import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypedDict

import numpy as np
from dolfinx import fem

from fesplit.bdf.parameters import HIGHEST_ORDER
from fesplit.errors import InputError, require_choice, require_number, unknown
from fesplit.io.paraview import FORMATS
from fesplit.model.monitors import Monitor
from fesplit.splitting.corrections import CORRECTIONS, NodalFunction
from fesplit.splitting.linear_flows import METHODS
from fesplit.splitting.schemes import SCHEMES

_MOST_STEPS = 1e9
_TOLERANCE = 1e-4
_OF_TIME = ("step", "max_step", "every", "checkpoint_every", "stops", "stop_when", "steady")


class Options(TypedDict, total=False):
    """The keyword arguments of `solve`, for type checkers."""

    start: float
    step: float | None
    max_step: float | None
    tolerance: float | None
    absolute_tolerance: float | Mapping[Any, float] | None
    reaction_tolerance: float | None
    scheme: str | None
    order: int | None
    correction: str | NodalFunction | None
    linear: str | None
    solver: str
    petsc_options: Mapping[str, Any]
    every: float | None
    stops: Sequence[float]
    monitors: Mapping[str, Monitor]
    stop_when: Mapping[str, float]
    steady: float | None
    sensitivities: Mapping[str, fem.Constant]
    update: Callable[[], None] | None
    multipliers: bool
    project: bool
    output: str | os.PathLike[str] | None
    format: str
    checkpoint_every: float | None
    resume: bool
    overwrite: bool
    progress: bool | None


def _plain(value: Any) -> Any:
    """Replace NumPy's numbers by Python's, since a float32 would round each time that it meets."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _size() -> Any:
    """Declare an option that is a positive number, if it is given."""
    return field(default=None, metadata={"positive": True})


def _choice(kind: str, names: Iterable[str], default: str | None = None) -> Any:
    """Declare an option that is one of some names."""
    return field(default=default, metadata={"kind": kind, "choices": tuple(names)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The declaration of the options, with their checks; `solve` explains each.

    A test holds `Options`, the docstring, the case files and the manual to it.
    """

    end: float
    stationary: bool = field(default=False, metadata={"derived": True})
    start: float = 0.0
    step: float | None = _size()
    max_step: float | None = _size()
    tolerance: float | None = _size()
    absolute_tolerance: float | Mapping[Any, float] | None = _size()
    reaction_tolerance: float | None = _size()
    scheme: str | None = _choice("scheme", ["multistep", *SCHEMES])
    order: int | None = None
    correction: str | NodalFunction | None = field(
        default=None, metadata={"kind": "correction", "choices": tuple(CORRECTIONS)}
    )
    linear: str | None = _choice("linear flow", METHODS)
    solver: str = _choice("solver", ("auto", "direct", "iterative"), "auto")
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    every: float | None = _size()
    stops: Sequence[float] = ()
    monitors: Mapping[str, Monitor] = field(default_factory=dict)
    stop_when: Mapping[str, float] = field(default_factory=dict)
    steady: float | None = _size()
    sensitivities: Mapping[str, fem.Constant] = field(default_factory=dict)
    update: Callable[[], None] | None = None
    scales: Mapping[str, float] = field(default_factory=dict, metadata={"derived": True})
    times: Sequence[float] | None = field(default=None, metadata={"derived": True})
    multipliers: bool = True
    project: bool = True
    output: str | os.PathLike[str] | None = None
    format: str = _choice("format", FORMATS, "pvd")
    checkpoint_every: float | None = _size()
    resume: bool = False
    overwrite: bool = False
    progress: bool | None = None

    interactive: ClassVar[bool] = False

    @classmethod
    def of(cls, end: float | str, options: Mapping[str, Any]) -> "Settings":
        """Check the names of the options, and then their values."""
        names = [item.name for item in fields(cls) if not item.metadata.get("derived")]
        for name in options:
            if name not in names:
                raise unknown("option", name, names)
        given = {name: _plain(item) for name, item in options.items()}
        if not isinstance(end, str):
            return cls(end=_plain(end), **given)
        if end != "steady":
            raise InputError(f"`end` must be a number or 'steady', not {end!r}.")
        # A steady state takes no time, so what paces or watches a run has nothing to do.
        given = {name: item for name, item in given.items() if name not in _OF_TIME}
        require_number("start", start := given.get("start", 0.0))
        settings = cls(end=start + max(abs(start), 1), stationary=True, **given)
        if settings.names_splitting:
            raise InputError(
                "A splitting cannot solve for a steady state. Drop `scheme`, `correction` and "
                "`linear`, or give a number as `end`."
            )
        return settings

    def __post_init__(self) -> None:
        for option in fields(self):
            value, rules = getattr(self, option.name), option.metadata
            if value is option.default or (option.name == "correction" and callable(value)):
                continue
            if "choices" in rules:
                require_choice(rules["kind"], value, rules["choices"])
            by_field = option.name == "absolute_tolerance" and isinstance(value, Mapping)
            for number in (value.values() if by_field else [value]) if "positive" in rules else ():
                require_number(option.name, number, positive=True)
        self._check_numbers()
        self._check_method()
        for name in ("petsc_options", "monitors", "stop_when", "sensitivities"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"`{name}` must be a dictionary, not {getattr(self, name)!r}.")
        for name, level in self.stop_when.items():
            require_choice("monitor", name, [x for x in self.monitors if x not in self.profiles])
            require_number(f"stop_when[{name!r}]", level)
        if self.output is None and (self.resume or self.checkpoint_every):
            raise InputError("Checkpoints lie in the folder of the results. Name it with `output`.")
        self._check_sensitivities()

    def _check_sensitivities(self) -> None:
        for name, item in self.sensitivities.items():
            if not (isinstance(item, fem.Constant) and item.ufl_shape == ()):
                raise InputError(f"The parameter {name!r} must be a scalar fem.Constant.")
        if self.sensitivities and (self.resume or self.interactive):
            raise InputError("Sensitivities need one whole run of `solve`, and cannot be resumed.")
        if self.sensitivities and self.chosen_scheme() != "multistep" and self.step is None:
            raise InputError(
                "The sensitivities of a splitting need a given `step`. Give one, or drop `scheme`, "
                "`correction` and `linear`."
            )

    @property
    def relative_change(self) -> float:
        """That of a parameter, for its sensitivity. The error of the difference is about as large.

        A tenth of the tolerance leaves room for exponentials, and below 1e-7 rounding would win.
        """
        return float(np.clip((self.chosen_tolerance() or 1e-5) / 10, 1e-7, 1e-4))

    @property
    def tightening(self) -> float:
        """The factor of the solvers' tolerances, so that their errors spoil no difference."""
        return 10 * self.relative_change if self.sensitivities else 1.0

    def _check_numbers(self) -> None:
        require_number("start", self.start)
        require_number("end", self.end)
        if not isinstance(self.stops, Collection):
            raise InputError(f"`stops` must be a list of times, not {self.stops!r}.")
        for stop in self.stops:
            require_number("stops", stop)
        if self.end <= self.start:
            raise InputError(f"`end` ({self.end}) must lie after the start ({self.start}).")
        if self.step is not None and self.tolerance is not None:
            raise InputError("Give either `step` or `tolerance`, and not both.")
        if self.step is not None and self.max_step is not None:
            raise InputError("`max_step` limits the steps of a `tolerance`. Drop it, or `step`.")
        for name in ("tolerance", "reaction_tolerance"):
            if not 1e-13 <= (getattr(self, name) or 1e-6) < 1:
                raise InputError(
                    f"`{name}` must lie between 1e-13 and 1, not at {getattr(self, name)}."
                )
        for name in ("step", "max_step", "every"):
            if (self.end - self.start) / (getattr(self, name) or math.inf) > _MOST_STEPS:
                raise InputError(
                    f"This `{name}` needs more than {_MOST_STEPS:g} steps. Take a larger one."
                )

    def _check_method(self) -> None:
        splits = [name for name in ("correction", "linear") if getattr(self, name) is not None]
        if splits and (self.scheme == "multistep" or self.order is not None):
            raise InputError(
                f"`{splits[0]}` belongs to the splittings, and the scheme 'multistep' with its "
                "`order` has none. Drop one of them."
            )
        if self.order is not None and self.scheme in SCHEMES:
            raise InputError(
                f"The scheme {self.scheme!r} has a fixed order. Drop `order`, or take 'multistep'."
            )
        if isinstance(self.order, bool) or self.order not in (None, *range(1, HIGHEST_ORDER + 1)):
            raise InputError(f"`order` must be one of 1 to {HIGHEST_ORDER}, not {self.order!r}.")
        if self.correction == "flow" and SCHEMES[self.chosen_scheme()].order < 2:
            raise InputError(
                "The correction 'flow' is a form of Strang splitting. Use scheme='strang'."
            )

    def chosen_scheme(self) -> str:
        """Return the scheme that is named, or that the other options imply."""
        splits = self.correction or self.linear or (self.step and not self.order)
        return self.scheme or ("strang" if splits else "multistep")

    def chosen_tolerance(self) -> float | None:
        """Return the tolerance, or None for steps of a given size."""
        return None if self.step else self.tolerance or _TOLERANCE

    @property
    def names_splitting(self) -> bool:
        """Whether the user asks for a splitting, rather than for a given step."""
        return bool(self.scheme in SCHEMES or self.correction or self.linear)

    @property
    def profiles(self) -> list[str]:
        """The names of the monitors that sample along a line."""
        return [name for name, x in self.monitors.items() if getattr(x, "kind", None) == "profile"]

    @property
    def needs_multipliers(self) -> bool:
        """Whether the user or a monitor does."""
        kinds = [getattr(item, "kind", None) for item in self.monitors.values()]
        return self.multipliers or "force" in kinds

    @property
    def watched(self) -> bool:
        """Whether states before the last one are reported."""
        return any([self.interactive, self.output, self.monitors, self.every])

    @property
    def open_ended(self) -> bool:
        """Whether the run may end long before `end`."""
        return bool(self.steady or self.stop_when)


class InteractiveSettings(Settings):
    """Those of a run whose caller looks at each reported state, and may change the problem."""

    interactive = True
