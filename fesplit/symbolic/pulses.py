"""Finding times at which to sample an expression of t, so that none of its pulses is missed."""

import warnings
from collections.abc import Callable, Container

import numpy as np

from fesplit.errors import FesplitWarning
from fesplit.runtime.parallel import Array
from fesplit.symbolic.graph import Graph

# What lies between two samples may exceed them by this fraction of the signal's spread.
_HIDDEN = 0.1
# Bounds are not sharp where terms cancel, as in sin² + cos². So a spread counts as at least this
# fraction of the signal's size.
_LEAST_SPREAD = 1e-2
_MOST_SAMPLES = 2**19


def summands(graph: Graph, index: int, varying: Container[int]) -> list[int]:
    """Split an expression into its terms among the `varying` nodes, without their other factors."""
    node = graph.nodes[index]
    moving = [arg for arg in node.args if arg in varying]
    scaled = node.op == "mul" and len(moving) == 1
    if node.op == "add" or scaled or (node.op == "select" and node.args[0] not in varying):
        return [term for arg in moving for term in summands(graph, arg, varying)]
    return [index] * (index in varying)


def resolve(bound: Callable[[Array, Array], Array], times: Array) -> tuple[Array, Array]:
    """Add samples until no pulse can hide between two, and each pulse has several.

    Args:
        bound: Gives a lower and an upper bound between the first times and the second, as
            (2, times). A NaN stands for none.
        times: The first samples.

    Returns:
        The times, and the bounds at them as (times, 2).
    """
    values, open_ = bound(times, times), np.ones(len(times) - 1, dtype=bool)
    while len(times) < _MOST_SAMPLES:
        known = np.nan_to_num(values)
        spread = max(np.ptp(known, axis=1).max(), _LEAST_SPREAD * np.abs(known).max())
        (low, high), at = bound(times[:-1][open_], times[1:][open_]), np.flatnonzero(open_)
        excess = np.fmax(
            np.minimum(values[0, at], values[0, at + 1]) - low,
            high - np.maximum(values[1, at], values[1, at + 1]),
        )
        split = np.zeros(len(open_), dtype=bool)
        split[at] = excess > _HIDDEN * spread
        rises = np.diff(known, axis=1)
        steep = np.abs(rises) > 2 * _HIDDEN * spread
        peaks = ((rises[:, :-1] * rises[:, 1:] < 0) & (steep[:, :-1] | steep[:, 1:])).any(axis=0)
        split[:-1] |= peaks
        split[1:] |= peaks
        split &= np.diff(times) > np.maximum(
            64 * np.spacing(np.abs(times[1:])), 1e-25 * np.ptp(times)
        )
        if not len(at := np.flatnonzero(split)):
            return times, known.T
        middles = (times[at] + times[at + 1]) / 2
        times = np.insert(times, at + 1, middles)
        values = np.insert(values, at + 1, bound(middles, middles), axis=1)
        open_ = np.insert(split, at + 1, True)
    warnings.warn(
        f"The data change too often before t = {times[-1]:.6g} to find each of their pulses. Give "
        "`max_step` below the shortest one, or check the units of their period.",
        FesplitWarning,
        stacklevel=2,
    )
    return times, np.nan_to_num(values).T
