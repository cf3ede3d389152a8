"""Noticing a run that gets nowhere.

Short steps now say little about later ones, since a sharp front may yet run out. So a run only ends
if no likely change would help, and otherwise it goes on with a warning.
"""

import warnings
from collections.abc import Callable

from fesplit.errors import FesplitWarning, SolveError

_WINDOW = 500
# Steps that would still be needed, and the windows without improvement after which that counts:
# where attempts keep failing, where the solution is merely fast, and for a splitting.
_ROUGH = (1e5, 2)
_SMOOTH = (1e8, 20)
_SPLIT = (1e7, 3)
# Where attempts keep failing, a run is stuck if a window adds less than this fraction to its time,
# or if it needs more steps than the second number. Otherwise it warns after the third many windows.
_STUCK, _ENDLESS, _SLOW = 1e-3, 1e10, 10
# A field that has grown so many times when the step collapses is likely to be unbounded.
_BLOW_UP = 100


class StagnationCheck:
    """Watches the attempts of an adaptive stepper. It is collective where it raises.

    Args:
        open_ended: Whether the run may end long before its end time.
        splits: Whether the stepper is a splitting, which a fast exchange would hold up.
    """

    def __init__(self, open_ended: bool, splits: bool = False) -> None:
        self._open_ended, self._splits = open_ended, splits
        self._attempts = self._failures = self._stagnant = 0
        self._way = self._best = self._elapsed = 0.0
        self._fault, self._lasting, self._warned = "", False, False

    def note(
        self,
        t: float,
        tau: float,
        stop: float,
        taken: bool,
        where: Callable[[], str],
        fault: str = "",
        lasting: bool = False,
    ) -> None:
        """Count an attempt from t; warn or raise if the steps have long been hopelessly short.

        `where` names the place of its largest error, and `fault` an error that it ended in. That
        is `lasting` if the model causes it, rather than an iteration.
        """
        self._fault, self._lasting = fault or self._fault, lasting or self._lasting
        self._attempts, self._failures = self._attempts + 1, self._failures + (not taken)
        self._way, self._elapsed = self._way + tau * taken, self._elapsed + tau * taken
        if self._attempts < _WINDOW:
            return
        rough, mean = self._failures > _WINDOW / 5, self._way / _WINDOW
        most, patience = _ROUGH if rough else _SPLIT if self._splits else _SMOOTH
        hopeless = stop - t > most * mean and (rough or not self._open_ended)
        self._stagnant = self._stagnant + 1 if hopeless and mean < 2 * self._best else 0
        self._best = self._best if self._stagnant else mean
        fault, lasting, self._fault, self._lasting = self._fault, self._lasting, "", False
        self._attempts, self._failures, self._way = 0, 0, 0.0
        if self._stagnant < patience:
            return
        crawls = _WINDOW * mean < _STUCK * self._elapsed or stop - t > _ENDLESS * mean
        is_stuck = self._splits or lasting or crawls
        if not is_stuck and (self._warned or self._stagnant < _SLOW):
            return
        cause = (
            f"Longer ones fail: {fault.rstrip('.')}"
            if fault
            else "Its data or its reaction keep jumping: smooth them, or loosen the tolerance"
            if rough
            else "A fast exchange stalls a splitting: drop `scheme`, `correction` and `linear`"
            if self._splits
            else "It changes that fast: check the units of its data, or loosen the tolerance"
        )
        holder = (
            f"the field {place} has long held the steps"
            if (place := where())
            else "the steps have long stayed"
        )
        finding = f"At t = {t:.6g}, {holder} near {mean:.2g}, so that t = {stop:.6g}"
        if is_stuck:
            raise SolveError(f"{finding} is out of reach. {cause}.")
        self._warned = True
        warnings.warn(f"{finding} may be out of reach. {cause}.", FesplitWarning, stacklevel=2)


def too_short(t: float, tau: float, reason: str, growth: float, fresh: bool) -> SolveError:
    """Return the error of a step that cannot be shortened any further.

    Args:
        t: The time reached.
        tau: The step.
        reason: What has failed, with the field and the place.
        growth: The factor by which a field that still grows has outgrown its first size.
        fresh: Whether no step has passed since the start or the last jump.
    """
    if fresh:
        cause = (
            "Not even the first step succeeds, so its terms are probably singular at these values. "
            "Check the initial values, and the data just after this time"
        )
    elif growth > _BLOW_UP:
        cause = (
            f"It has grown {growth:.0e} times, so it probably blows up. End the run earlier, or "
            "check the signs and units of the terms that feed it. An undershoot on a coarse mesh "
            "can start that too, which a lumped mass prevents"
        )
    else:
        cause = (
            "Its data or its terms probably jump or are singular there, or it blows up. Smooth "
            "such a term, or end the run earlier"
        )
    return SolveError(f"The step fell to {tau:.3g} at t = {t:.6g}, and still {reason}. {cause}.")
