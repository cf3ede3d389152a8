"""How much each field varies, apart from any offset that it sits on."""

from collections.abc import Mapping

import numpy as np

from fesplit.arrays import passes
from fesplit.arrays.fields import Fields
from fesplit.runtime.parallel import Array

# A field that is the same everywhere still varies by what it covers in about so many steps.
_RECENT_STEPS = 10


class FadingMaximum:
    """A size for each field that rises at once, and falls slowly.

    It falls by `FORGETTING` in a step, so that it outlasts a passage through zero, and stops at
    the fraction `DEEPEST` of the largest size so far.
    """

    FORGETTING, DEEPEST = 0.8, 1e-5

    def __init__(self, count: int) -> None:
        self.peak, self.recent = np.zeros((2, count))

    def note(self, sizes: Array) -> None:
        """Learn the sizes after a step."""
        self.recent = np.maximum(sizes, self.FORGETTING * self.recent)
        self.peak = np.maximum(sizes, self.peak)

    @property
    def sizes(self) -> Array:
        """The present sizes."""
        return np.maximum(self.recent, self.DEEPEST * self.peak)


class FieldRanges:
    """The smaller of a field's recent range, in space and time, and its distance from the start.

    The range leaves out a constant, as of a temperature in kelvin. The distance leaves out a
    profile that stands still, such as a hydrostatic pressure or an unstable steady state.

    Attributes:
        start: The state at the start of the run, or None before that.
        last: The newest state.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields, self._envelope = fields, FadingMaximum(len(fields.names))
        self._distance = np.zeros(len(fields.names))
        self.start: Array | None = None
        self.last = np.zeros(fields.size)

    @property
    def sizes(self) -> Array:
        """The variation of each field."""
        return self._envelope.sizes

    def extents(self, u: Array) -> Array:
        """Return what `note` needs to know of a state, as maxima over this rank."""
        if self.start is None:
            self.start = self.last = u
        return passes.extents(u, self.start, self.last, self._fields.spans)

    def note(self, u: Array, extents: Array) -> None:
        """Learn a new state, with its `extents` over all ranks."""
        high, depth, distance, change = extents.T
        self.last, self._distance = u, np.maximum(self._distance, distance)
        widths = np.maximum(high + depth, _RECENT_STEPS * change)
        self._envelope.note(np.minimum(widths, self._distance))

    def save(self) -> dict[str, list[float]]:
        """Return the sizes by the fields' names."""
        rows = np.array([self._envelope.peak, self._envelope.recent, self._distance]).T
        return dict(zip(self._fields.names, rows.tolist(), strict=True))

    def load(self, notes: Mapping[str, list[float]], start: Array, last: Array) -> None:
        """Take over what `save` returned, and the two states."""
        rows = np.array([notes[name] for name in self._fields.names]).T
        self._envelope.peak, self._envelope.recent, self._distance = rows
        self.start, self.last = start, last
