"""Telling where a step has jumped over a pole of the reaction."""

import numpy as np

from fesplit.runtime.parallel import Array, Indices
from fesplit.symbolic.graph import Formula, Graph

# Across a pole, f jumps more between the closer pair of points; these are fractions of the step.
_OFFSETS = (2e-4, 2e-3)


def divisors(graph: Graph, rates: list[int]) -> list[int]:
    """Return the factors of denominators that change during a step, and may pass zero."""
    nodes, found = graph.nodes, set()
    pending = [nodes[index].args[1] for index in graph.needed(rates) if nodes[index].op == "div"]
    while pending:
        if nodes[index := pending.pop()].dynamic and index not in found:
            found.add(index)
            pending += nodes[index].args if nodes[index].op == "mul" else ()
    positive: set[int] = set()
    for index in graph.needed(found):
        node = nodes[index]
        kept = node.op in ("add", "mul", "div") and positive.issuperset(node.args)
        if kept or node.op in ("exp", "cosh") or (node.op == "number" and node.value > 0):
            positive.add(index)
    return [index for index in sorted(found - positive) if nodes[index].op != "mul"]


class Poles:
    """The denominators of a formula.

    Beyond the pole of a term like u / (K + u) lies a false branch, on which an implicit step
    converges just as well. No error estimate sees that if K is below the absolute tolerance.
    """

    def __init__(self, formula: Formula) -> None:
        self._formula = formula
        self.divisors = divisors(formula.graph, list(formula.outputs))

    def passed(self, old: Array, new: Array, t: float) -> Indices:
        """Return the nodes with a pole between two states (species, nodes). Collective."""
        graph, outputs, inputs = self._formula.graph, self._formula.outputs, self._formula.inputs()
        before, after = (
            graph.evaluate(self.divisors, {"state": list(w), "input": inputs, "time": [t]})
            for w in (old, new)
        )
        found = [np.empty(0, dtype=np.int64)]
        for divisor, first, last in zip(self.divisors, before, after, strict=True):
            if not len(nodes := np.flatnonzero(np.sign(first) * last < 0)):
                continue
            data = [item[nodes] if isinstance(item, np.ndarray) else item for item in inputs]
            start, way = old[:, nodes], (new - old)[:, nodes]

            def at(what: list[int], fraction: Array | float) -> Array:
                leaves = {"state": list(start + fraction * way), "input": data, "time": [t]}  # noqa: B023
                return np.array(np.broadcast_arrays(*graph.evaluate(what, leaves)))

            fraction = np.full(len(nodes), 0.5)
            for halving in range(2, 16):
                fraction += np.sign(at([divisor], fraction)[0] * first[nodes]) / 2**halving
            # A removable singularity, as in x / (1 − exp(−x)), has no jump.
            near, far = (
                np.abs(at(list(outputs), fraction + s) - at(list(outputs), fraction - s))
                for s in _OFFSETS
            )
            found.append(nodes[(near > 2 * far).any(axis=0)])
        return np.concatenate(found)
