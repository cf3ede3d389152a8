"""What a run needs from a stepper."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

from fesplit.dae.snapshot import Snapshot
from fesplit.runtime.parallel import Array


@dataclass
class Counts:
    """The work of the steppers of a run; `Statistics` explains the entries."""

    steps: int = 0
    rejected: int = 0
    corrections: Counter[str] = field(default_factory=Counter)
    forms: Counter[str] = field(default_factory=Counter)
    orders: Counter[int] = field(default_factory=Counter)


class Stepper(Protocol):
    """A method in time. All calls are collective.

    Attributes:
        t: The time that it has reached.
    """

    t: float

    @property
    def dense(self) -> bool:
        """Whether its steps pass over the reported times, and interpolate."""

    @property
    def u(self) -> Array:
        """Its own state at that time, which may lie off the constraints."""

    @property
    def noise(self) -> Array | float:
        """For each field, the change in a step that it cannot tell from its errors."""

    def snapshot(self, t: float, whole: bool = False) -> Snapshot:
        """Return the left limit at a time in the last step; a `whole` one holds the history too."""

    def restart(self, before: Snapshot) -> None:
        """Begin a segment: with the snapshot's history if that still holds, and else anew."""

    def step(self, stop: float) -> None:
        """Advance towards `stop`, and not beyond."""

    def state(self, t: float, project: bool) -> Array:
        """Return the state at a time in the last step. The caller must not write to it."""

    def multipliers(self, u: Array, t: float, ahead: float) -> Array:
        """Return λ for that state; the data are smooth for `ahead`."""

    def contact(self, t: float) -> Array:
        """Return the contact forces of the bounds, in the layout of the state."""
