"""Finding the times at which an expression of t jumps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fesplit.errors import InputError
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import Array
from fesplit.symbolic.graph import Graph

_SAMPLES = 4096
_MOST_SAMPLES = 2**21
_MOST_JUMPS = 10**6
_JUMPS = ("less", "floor", "table")
_KINKS = ("abs", "min", "max")

type _Function = Callable[[Array], Array]


def switching_times(
    graph: Graph, outputs: Sequence[int], inputs: Sequence[float | Array], start: float, end: float
) -> list[float]:
    """Return the sorted times within (start, end) at which a condition on t alone changes.

    Inner expressions come first, and their jumps and kinks join the samples of the outer ones. So
    a pulse such as |t − c| < ε is found however short it is.
    """
    varying: set[int] = set()
    marks, found = np.empty(0), np.empty(0)
    for index in graph.needed(outputs):
        node = graph.nodes[index]
        local = node.op == "input" and np.ndim(inputs[int(node.value)])
        if local or node.op == "state" or not varying.isdisjoint(node.args):
            varying.add(index)
        elif node.dynamic and node.op in _JUMPS + _KINKS:

            def gap(times: Array, args: tuple[int, ...] = node.args) -> Array:
                sides = graph.evaluate(args, {"input": inputs, "time": [times]})
                with np.errstate(invalid="ignore"):
                    return np.asarray(sides[0] - sum(sides[1:]))

            # Whole numbers part the pieces of a floor, corners those of a table, and else zero.
            edges = graph.curves[int(node.value)].corners if node.op == "table" else np.zeros(1)
            piece = (
                np.floor if node.op == "floor" else partial(np.searchsorted, edges, side="right")
            )
            changes = _changes(gap, piece, marks, start, end)
            marks = np.concatenate([marks, changes, np.nextafter(changes, -np.inf)])
            found = np.concatenate([found, changes]) if node.op in _JUMPS else found
    times = [start]
    for t in np.unique(found).tolist():
        if times[-1] + 2 * slack(t, 0) + 1e-25 * (end - start) < t < end - 2 * slack(end, 0):
            times.append(t)
    return times[1:]


def _changes(
    gap: _Function, piece: Callable[[Array], Any], marks: Array, start: float, end: float
) -> Array:
    """Return the first time of each new value of piece(gap), which is a step function."""
    count = _SAMPLES
    while True:
        # Uneven samples cannot keep step with a periodic signal.
        fractions = (np.arange(1, count) + 0.5 * np.sin(np.arange(1, count) ** 2.0)) / count
        times = np.unique(np.concatenate([[start, end], start + (end - start) * fractions, marks]))
        slopes = np.sign(np.diff(gap(times)))
        turns = np.flatnonzero(slopes[:-1] * slopes[1:] < 0)
        if 16 * len(turns) < len(times) or count >= _MOST_SAMPLES:
            break
        count *= 8
    times = np.union1d(times, _extrema(gap, times[turns], times[turns + 2], slopes[turns]))
    points = np.array([times, piece(np.nan_to_num(gap(times)))])
    low, high, found = points[:, :-1], points[:, 1:], []
    for _ in range(120):
        times = (low[0] + high[0]) / 2
        differs, close = low[1] != high[1], (times == low[0]) | (times == high[0])
        found.append(high[0, differs & close])
        low, high, times = low[:, (kept := differs & ~close)], high[:, kept], times[kept]
        if not len(times):
            break
        if len(times) > _MOST_JUMPS:
            raise InputError(
                f"The data jump more than {_MOST_JUMPS} times before t = {end:.6g}. Check the "
                "units of their period, or end the run earlier."
            )
        middle = np.array([times, piece(np.nan_to_num(gap(times)))])
        low, high = np.hstack([low, middle]), np.hstack([middle, high])
    return np.concatenate([*found, high[0, low[1] != high[1]]])


def _extrema(function: _Function, low: Array, high: Array, signs: Array) -> Array:
    """Close in on the maximum of signs · function in each interval."""
    for _ in range(50 if len(low) else 0):
        left, right = 0.51 * low + 0.49 * high, 0.49 * low + 0.51 * high
        rising = signs * (function(right) - function(left)) > 0
        low, high = np.where(rising, left, low), np.where(rising, high, right)
    return low
