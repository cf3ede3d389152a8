"""The parts of a problem's UFL data that are known functions of time."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import ufl
import ufl.classes as ufl_nodes
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.corealg.traversal import unique_post_traversal

from fesplit.discretization.geometry.regions import bounding_box
from fesplit.discretization.spaces.nodes import Nodes
from fesplit.discretization.spaces.pointwise import Translator
from fesplit.errors import InputError
from fesplit.model.problem import Problem, terms_of
from fesplit.runtime.parallel import Array
from fesplit.symbolic.graph import Formula
from fesplit.symbolic.intervals import bounds
from fesplit.symbolic.pulses import resolve, summands
from fesplit.symbolic.switches import switching_times

# The steps of a sequence that fills a box evenly: powers of the root of x⁴ = x + 1.
_STRIDES = 1.2207440846 ** -np.arange(1.0, 4)
_POINTS = 24
# The fraction of its size by which a term may still change, and count as constant.
_SETTLED = 1e-8
_KNOWN = (fem.Constant, ufl_nodes.ConstantValue, ufl_nodes.SpatialCoordinate, ufl_nodes.MultiIndex)


class Timeline:
    """The largest expressions of t, x and Constants alone. All ranks get the same answers."""

    def __init__(self, problem: Problem) -> None:
        self._formula = known_formula(problem, terms_of(problem), problem.time)
        low, high = bounding_box(problem.mesh)
        self._box = list(zip(low, high, strict=True))
        fractions = np.outer(_STRIDES, np.arange(_POINTS)) % 1
        self._points = low[:, None] + (high - low)[:, None] * fractions

    def settling_time(self, late: float) -> float | None:
        """Return about when the expressions stop changing; None if they have not by a late time.

        It is zero if there are none.
        """
        graph, outputs = self._formula.graph, self._formula.outputs
        if any(
            graph.nodes[k].op == "floor" and graph.nodes[k].dynamic for k in graph.needed(outputs)
        ):
            return None
        times = late * np.concatenate([np.logspace(-30, 0, 61), np.linspace(1, np.pi, 8)])
        inputs, last = self._formula.inputs(), 0.0
        leaves = {"input": inputs, "state": list(self._points), "time": [times[:, None]]}
        known = {"input": [(x, x) for x in inputs], "state": self._box}
        with np.errstate(invalid="ignore"):
            for output, x in zip(outputs, graph.evaluate(outputs, leaves), strict=True):
                if np.ndim(x) < 2:
                    continue
                # What fades like 1 / t still changes, but by nothing against its earlier values.
                least = _SETTLED * np.nanmax(np.abs(x))
                if not np.ptp(x[-8:], axis=0).max() <= least:
                    return None
                # Bounds between the samples show a pulse that none of them has met.
                ranges = [(times[:60], times[1:61]), (times[-1:], times[-1:])]
                early, final = (bounds(graph, [output], known | {"time": [y]})[0] for y in ranges)
                changes = np.abs(np.array(np.broadcast_arrays(*early)) - np.reshape(final, (2, -1)))
                moving = (changes > least).any(axis=0) | (np.abs(x[:60] - x[-1]) > least).any(
                    axis=1
                )
                last = max(last, times[0], *times[1:61][moving])
        return last

    def switches(self, start: float, end: float) -> list[float]:
        """Return the times at which a condition on t alone changes."""
        formula = self._formula
        return switching_times(formula.graph, formula.outputs, formula.inputs(), start, end)

    def signals(self, times: Array) -> Iterator[tuple[Array, Array]]:
        """Yield samples of each term, as times and (times, values). More times are added as needed.

        The values are a term's bounds over the mesh's box, and then those at some points in it.
        """
        graph, inputs = self._formula.graph, self._formula.inputs()
        known = {"input": [(x, x) for x in inputs], "state": self._box}
        timed, outputs = graph.dependents("time"), self._formula.outputs
        for term in sorted({x for output in outputs for x in summands(graph, output, timed)}):

            def bound(first: Array, last: Array, term: int = term) -> Array:
                (found,) = bounds(graph, [term], known | {"time": [(first, last)]})
                return np.where(np.isfinite(found), found, np.nan)

            yield resolve(bound, times)
            (values,) = graph.evaluate(
                [term], {"input": inputs, "state": list(self._points), "time": [times[:, None]]}
            )
            if values.shape[1] > 1:
                yield times, values


def known_formula(problem: Problem, terms: Iterable[Any], variable: Any) -> Formula:
    """Return the largest known expressions that hold a variable, with x as the graph's state."""
    translator, outputs = Translator(Nodes(problem.fields[0].function_space), problem.time), []
    translator.vary(ufl.SpatialCoordinate(problem.mesh))
    for part in (part for term in terms for part in _known_parts(term, variable)):
        # Some have no graph, such as a Bessel function of t, which only a form can evaluate.
        if not extract_type(part, ufl_nodes.BesselFunction):
            with contextlib.suppress(InputError):
                outputs += translator.translate(part, part.ufl_shape, "")
    return translator.formula(sorted(set(outputs)))


def _known_parts(term: Any, variable: Any) -> Iterator[Any]:
    roots = (
        [item.integrand() for item in term.integrals()] if isinstance(term, ufl.Form) else [term]
    )
    for root in roots:
        known: set[Any] = set()
        holding: set[Any] = set()
        for node in unique_post_traversal(root):
            operands = node.ufl_operands
            if (not operands and node == variable) or not holding.isdisjoint(operands):
                holding.add(node)
            if known.issuperset(operands) if operands else isinstance(node, _KNOWN):
                known.add(node)
        pending = [root]
        while pending:
            if (node := pending.pop()) not in holding:
                continue
            holding.remove(node)
            if node in known and isinstance(node, ufl_nodes.Condition):
                yield ufl.conditional(node, 1.0, 0.0)
            elif node in known and not node.ufl_free_indices:
                yield node
            else:
                pending += node.ufl_operands
