"""Telling when a fast reaction makes every splitting wrong."""

import warnings

import numpy as np

from fesplit.dae.system import DiscreteDAE
from fesplit.errors import FesplitWarning
from fesplit.reaction.linearised import Linearised
from fesplit.runtime.parallel import Array

_STIFF = 5
# The fractions of a field's size, in the mean square and at one node, that a reaction may undo.
_IN_THE_MEAN, _AT_A_NODE = 0.03, 0.25


def warn_of_fast_exchange(
    system: DiscreteDAE, u: Array, change: Array, t: float, tau: float
) -> bool:
    """Warn, and return True, if the reaction undoes much of what a linear flow has changed.

    In truth a fast reaction holds the state near its equilibrium all the time. A splitting lets
    the linear flow leave it, which is harmless only as long as that excursion is small. Its fast
    part is (I − (I − τf′)⁻¹) change. Collective.
    """
    fields, reaction = system.fields, system.reaction
    if tau * reaction.evaluate(u, t)[1] < _STIFF:
        return False
    _, radius, jacobians = reaction.linearise(u, t)
    slow = change.copy()
    with np.errstate(all="ignore"):
        for group, jacobian in zip(reaction.groups, jacobians, strict=True):
            Linearised(jacobian, tau, ()).damp(group.view(slow))
        sizes = np.maximum(fields.sizes(u), fields.sizes(u - change))
        # What the reaction passes on to another field is no excursion of that one.
        fast = np.nan_to_num(
            np.minimum(np.abs(change - slow), np.abs(change)) / fields.spread(sizes)
        )
    if fields.means(fast**2).max() < _IN_THE_MEAN**2 and fields.sizes(fast).max() < _AT_A_NODE:
        return False
    warnings.warn(
        f"The result may be far off: at t = {t:.6g}, the reaction of {fields.locate(fast)} is "
        f"{tau * radius:.2g} times as fast as the step, and undoes what the linear terms do. No "
        "splitting is right for such a fast exchange. Give `tolerance` in place of `step`, and no "
        "`scheme`, `correction` or `linear`.",
        FesplitWarning,
        stacklevel=2,
    )
    return True
