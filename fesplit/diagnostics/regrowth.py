"""Warning of a field that has fallen below its absolute tolerance, and grows back from there."""

import contextlib
import warnings

import numpy as np

from fesplit.control.ranges import FadingMaximum
from fesplit.dae.interface import DAE
from fesplit.errors import FesplitWarning, SolveError
from fesplit.runtime.parallel import Array, Mask

# The absolute tolerance stops following a field at `DEEPEST` of its peak. At this fraction of that,
# a step may err by some tolerances of what is left.
_UNCONTROLLED = 1e-2
# A field has grown back once it is so many times its least size.
_REGROWTH = 100


class Regrowth:
    """Such a field's error grows with it, unless a source brings it back. All is collective.

    Args:
        absolute: The user's absolute tolerance of each field, or zero.
        tolerance: The relative one.
    """

    def __init__(self, absolute: Array, tolerance: float) -> None:
        self._levels = absolute / (10 * tolerance)
        self._peaks, self._troughs = np.zeros(len(absolute)), np.full(len(absolute), np.inf)

    def check(self, system: DAE, t: float, u: Array) -> None:
        """Look at the state after a step."""
        sizes = system.fields.sizes(u)
        self._peaks = np.maximum(self._peaks, sizes)
        own = _UNCONTROLLED * FadingMaximum.DEEPEST * self._peaks
        levels = np.where(self._levels > 0, self._levels, own)
        dipped = (sizes < levels) & (levels < self._peaks) & (sizes > 0)
        self._troughs = np.where(dipped, np.minimum(self._troughs, sizes), self._troughs)
        if not (back := sizes > np.maximum(_REGROWTH * self._troughs, levels)).any():
            return
        with contextlib.suppress(SolveError):
            for k in np.flatnonzero(back & _feed_themselves(system, t, u, self._troughs < np.inf))[
                :1
            ]:
                warnings.warn(
                    f"The result may be far off: the field {system.fields.names[k]!r} fell to "
                    f"{self._troughs[k]:.1e}, which is below what the error control follows, and "
                    f"by t = {t:.6g} it has grown back from there. Give an `absolute_tolerance` "
                    "well below its true least value.",
                    FesplitWarning,
                    stacklevel=2,
                )
        self._troughs[back] = np.inf


def _feed_themselves(system: DAE, t: float, u: Array, small: Mask) -> Mask:
    """Tell which fields would hardly move if the `small` ones were zero."""
    sizes, without = system.fields.sizes, np.where(system.fields.spread(small), 0, u)
    is_forced = system.constraints.violation(without, t, u) > _UNCONTROLLED
    return (sizes(system.residual(t, without)) < sizes(system.residual(t, u)) / 2) & (not is_forced)
