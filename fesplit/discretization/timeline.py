"""The parts of a problem's UFL data that are known functions of time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
import ufl.classes as ufl_nodes
from dolfinx import fem
from ufl.corealg.traversal import unique_post_traversal

from fesplit.discretization.nodes import Nodes
from fesplit.discretization.pointwise import Translator
from fesplit.discretization.regions import bounding_box
from fesplit.errors import InputError
from fesplit.model.constraints import is_lumped
from fesplit.model.problem import Problem, terms_of
from fesplit.runtime.parallel import Array
from fesplit.symbolic.graph import Formula, Graph
from fesplit.symbolic.switches import switching_times

# The steps of a sequence that fills a box evenly: powers of the root of x⁴ = x + 1.
_STRIDES = 1.2207440846 ** -np.arange(1.0, 4)
_POINTS = 24
_KNOWN = (fem.Constant, ufl_nodes.ConstantValue, ufl_nodes.SpatialCoordinate, ufl_nodes.MultiIndex)


class Timeline:
    """The largest expressions of t, x and Constants alone. All ranks get the same answers."""

    def __init__(self, problem: Problem) -> None:
        self._formula = Formula(Graph(), [], list)
        parts = [part for term in terms_of(problem) for part in _timed_parts(term, problem.time)]
        if not parts:
            return
        where = Nodes(min(problem.fields, key=is_lumped).function_space)
        low, high = bounding_box(problem.mesh)
        shares = np.outer(_STRIDES, np.arange(_POINTS)) % 1
        where.points = low[:, None] + (high - low)[:, None] * shares
        translator, outputs = Translator(where, problem.time), []
        for part in parts:
            try:
                outputs += translator.translate(part, part.ufl_shape, "")
            except InputError:
                # Such as a Bessel function of t, which only a form can evaluate.
                continue
        self._formula = translator.formula(sorted(set(outputs)))

    def switches(self, start: float, end: float) -> list[float]:
        """Return the times at which a condition on t alone changes."""
        formula = self._formula
        return switching_times(formula.graph, formula.outputs, formula.inputs(), start, end)

    def signals(self, times: Array) -> list[Array]:
        """Return each expression's values, as (times, some points in the mesh's box)."""
        formula = self._formula
        leaves = {"input": formula.inputs(), "time": [times[:, None]]}
        return [
            item for item in formula.graph.evaluate(formula.outputs, leaves) if np.ndim(item) > 1
        ]


def _timed_parts(term: Any, time: fem.Constant | None) -> Iterator[Any]:
    if time is None:
        return
    roots = (
        [item.integrand() for item in term.integrals()] if isinstance(term, ufl.Form) else [term]
    )
    for root in roots:
        known: set[Any] = set()
        timed: set[Any] = set()
        for node in unique_post_traversal(root):
            operands = node.ufl_operands
            if node is time or not timed.isdisjoint(operands):
                timed.add(node)
            if known.issuperset(operands) if operands else isinstance(node, _KNOWN):
                known.add(node)
        pending = [root]
        while pending:
            if (node := pending.pop()) not in timed:
                continue
            timed.remove(node)
            if node in known and isinstance(node, ufl_nodes.Condition):
                yield ufl.conditional(node, 1.0, 0.0)
            elif node in known and not node.ufl_free_indices:
                yield node
            else:
                pending += node.ufl_operands
