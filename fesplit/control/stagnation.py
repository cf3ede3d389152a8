"""Stopping a run that gets nowhere."""

from collections.abc import Callable

from fesplit.errors import SolveError

_WINDOW = 500
# Steps that would still be needed, and the windows without improvement after which that ends a
# run: where attempts keep failing, where the solution is merely fast, and for a splitting.
_ROUGH = (1e5, 2)
_SMOOTH = (1e8, 20)
_SPLIT = (1e7, 3)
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
        self._way = self._best = 0.0
        self._fault = ""

    def note(
        self,
        t: float,
        tau: float,
        stop: float,
        taken: bool,
        where: Callable[[], str],
        fault: str = "",
    ) -> None:
        """Count an attempt from t; raise if the steps have long been hopelessly short.

        `where` names the place of its largest error, and `fault` an error that it ended in.
        """
        self._fault = fault or self._fault
        self._attempts, self._failures = self._attempts + 1, self._failures + (not taken)
        self._way += tau * taken
        if self._attempts < _WINDOW:
            return
        rough, mean = self._failures > _WINDOW / 5, self._way / _WINDOW
        most, patience = _ROUGH if rough else _SPLIT if self._splits else _SMOOTH
        hopeless = stop - t > most * mean and (rough or not self._open_ended)
        self._stagnant = self._stagnant + 1 if hopeless and mean < 2 * self._best else 0
        self._best = self._best if self._stagnant else mean
        fault, self._fault = self._fault, ""
        self._attempts, self._failures, self._way = 0, 0, 0.0
        if self._stagnant >= patience and fault:
            raise SolveError(
                f"The steps have long stayed near {mean:.2g}, so that t = {stop:.6g} is out of "
                f"reach. Longer ones fail: {fault}"
            )
        if self._stagnant >= patience:
            cause = (
                "Its data or its reaction jump again and again: smooth them"
                if rough
                else "A fast exchange stalls a splitting: drop `scheme`, `correction` and `linear`"
                if self._splits
                else "It changes that fast: check the units of its data, or end the run earlier"
            )
            raise SolveError(
                f"At t = {t:.6g}, the field {where()} has long held the steps near {mean:.2g}, so "
                f"that t = {stop:.6g} is out of reach. {cause}, or loosen the tolerance."
            )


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
            "check the signs and units of the terms that feed it"
        )
    else:
        cause = (
            "Its data or its terms probably jump or are singular there, or it blows up. Smooth "
            "such a term, or end the run earlier"
        )
    return SolveError(f"The step fell to {tau:.3g} at t = {t:.6g}, and still {reason}. {cause}.")
