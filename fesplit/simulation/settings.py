"""The options of a run."""

import math
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

from fesplit.core.errors import InputError, require_choice, require_number, unknown
from fesplit.core.parallel import Array
from fesplit.io.paraview import FORMATS
from fesplit.linear.flows import METHODS
from fesplit.model.monitors import Monitor
from fesplit.splitting.control import slack
from fesplit.splitting.corrections import CORRECTIONS
from fesplit.splitting.schemes import SCHEMES

_MOST_STEPS = 1e9


class Options(TypedDict, total=False):
    """The keyword arguments of `solve`, for type checkers."""

    start: float
    step: float | None
    tolerance: float | None
    absolute_tolerance: float | None
    reaction_tolerance: float | None
    scheme: str
    correction: str | Callable[[Array, Array, Array, float], Array]
    linear: str
    solver: str
    petsc_options: Mapping[str, Any]
    every: float | None
    stops: Sequence[float]
    monitors: Mapping[str, Monitor]
    stop_when: Mapping[str, float]
    steady: float | None
    multipliers: bool
    project: bool
    output: str | os.PathLike[str] | None
    format: str
    checkpoint_every: float | None
    resume: bool
    overwrite: bool
    progress: bool | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options with their defaults, checked; `solve` explains each."""

    end: float
    start: float = 0.0
    step: float | None = None
    tolerance: float | None = None
    absolute_tolerance: float | None = None
    reaction_tolerance: float | None = None
    scheme: str = "strang"
    correction: str | Callable[[Array, Array, Array, float], Array] = "auto"
    linear: str = "sdirk2"
    solver: str = "auto"
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    every: float | None = None
    stops: Sequence[float] = ()
    monitors: Mapping[str, Monitor] = field(default_factory=dict)
    stop_when: Mapping[str, float] = field(default_factory=dict)
    steady: float | None = None
    multipliers: bool = True
    project: bool = True
    output: str | os.PathLike[str] | None = None
    format: str = "pvd"
    checkpoint_every: float | None = None
    resume: bool = False
    overwrite: bool = False
    progress: bool | None = None

    @classmethod
    def of(cls, end: float, options: Mapping[str, Any]) -> "Settings":
        """Check the names of the options, and then their values."""
        names = [item.name for item in fields(cls)]
        for name in options:
            if name not in names:
                raise unknown("option", name, names)
        return cls(end=end, **options)

    def __post_init__(self) -> None:
        self._check_numbers()
        require_choice("scheme", self.scheme, SCHEMES)
        require_choice("linear flow", self.linear, METHODS)
        require_choice("solver", self.solver, ("auto", "direct", "iterative"))
        require_choice("format", self.format, FORMATS)
        if not callable(self.correction):
            require_choice("correction", self.correction, CORRECTIONS)
        if self.correction == "flow" and SCHEMES[self.scheme].order < 2:
            raise InputError(
                "The correction 'flow' is a form of Strang splitting. Use scheme='strang'."
            )
        for name in ("petsc_options", "monitors", "stop_when"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"`{name}` must be a dictionary, not {getattr(self, name)!r}.")
        for name, level in self.stop_when.items():
            require_choice("monitor", name, self.monitors)
            require_number(f"stop_when[{name!r}]", level)
        if self.output is None and (self.resume or self.checkpoint_every):
            raise InputError("Checkpoints lie in the folder of the results. Name it with `output`.")

    def _check_numbers(self) -> None:
        require_number("start", self.start)
        require_number("end", self.end)
        if not isinstance(self.stops, Collection):
            raise InputError(f"`stops` must be a list of times, not {self.stops!r}.")
        for stop in self.stops:
            require_number("stops", stop)
        for name in Options.__annotations__:
            sized = name.endswith(("tolerance", "every")) or name in ("step", "steady")
            if sized and getattr(self, name) is not None:
                require_number(name, getattr(self, name), positive=True)
        if self.end <= self.start:
            raise InputError(f"`end` ({self.end}) must lie after the start ({self.start}).")
        if (self.step is None) == (self.tolerance is None):
            raise InputError("Give either `step` or `tolerance`, and not both.")
        for name in ("tolerance", "reaction_tolerance"):
            if not 1e-13 <= (getattr(self, name) or 1e-6) < 1:
                raise InputError(
                    f"`{name}` must lie between 1e-13 and 1, not at {getattr(self, name)}."
                )
        for name in ("step", "every"):
            if (self.end - self.start) / (getattr(self, name) or math.inf) > _MOST_STEPS:
                raise InputError(
                    f"This `{name}` needs more than {_MOST_STEPS:g} steps. Take a larger one."
                )

    def next_multiple(self, interval: float, t: float) -> float:
        """Return the first time start + k · interval after t."""
        count = math.floor((t - self.start + slack(t, interval)) / interval) + 1
        # With 15 digits, three times 0.1 is 0.3.
        return float(f"{self.start + count * interval:.15g}")

    def next_stop(self, t: float) -> tuple[float, bool]:
        """Return the next time that a step must hit, and whether it is an output time."""
        output = (
            self.end if self.every is None else min(self.next_multiple(self.every, t), self.end)
        )
        if self.end - output <= slack(self.end, self.every or 0):
            output = self.end
        margin = slack(output, self.step or 0)
        stops = [
            float(stop)
            for stop in self.stops
            if t + slack(t, self.step or 0) < stop < output - margin
        ]
        return min(stops, default=float(output)), not stops
