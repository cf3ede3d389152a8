"""Nodal values that are functions of other unknowns: a = g(b, x, t, …). All is collective."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fesplit.arrays.matrix import Matrix
from fesplit.discretization.forms.compiling import as_expression
from fesplit.discretization.forms.terms import is_affine
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import Nodes
from fesplit.discretization.spaces.pointwise import Translator
from fesplit.errors import InputError, SolveError
from fesplit.model.constraints import is_lumped
from fesplit.model.parts import place_of
from fesplit.model.problem import Problem
from fesplit.model.terms import fields_in
from fesplit.operators.constraints import Tangent
from fesplit.runtime.parallel import Array, Indices, anywhere, offsets

# This stands in for an infinite slope, against that at which two nodes hold each other alike.
_STEEPEST = 1e6
# The point of tangency only has to be near, since it converges with Newton's method.
_NEAR, _NEWTON_STEPS, _MOST_HALVINGS = 1e-2, 4, 128
_ROUNDING = 64 * np.finfo(float).eps


def partner_nodes(where: Nodes, other: fem.Function, label: str) -> Indices:
    """Return another field's global node at each of some nodes, or −1 where it does not live."""
    if is_lumped(other):
        return np.zeros(where.count, dtype=np.int64)
    elements = [space.ufl_element() for space in (where.space, other.function_space)]
    degrees = {x.degree for x in elements if x.cell.topological_dimension}
    if is_lumped(where.space) or len(degrees) > 1 or any(x.discontinuous for x in elements):
        raise InputError(
            f"{label} relates values node by node, so {other.name!r} needs continuous elements of "
            "the same degree as the constrained field."
        )
    return where.numbers_in(other.function_space)


class Relation:
    """The rows a = g at some nodes; see `system.constraints.Relation`.

    Args:
        constraint: The constraint, with g as its `value`. Its last field is b, if it has two.
        label: What messages call that value.
        layout: The subsystem.
        nodes: The nodes of a.
        dofs: Its constrained values there, one component after the other.
        problem: The problem.
    """

    def __init__(
        self,
        constraint: Any,
        label: str,
        layout: Layout,
        nodes: Indices,
        dofs: Indices,
        problem: Problem,
    ) -> None:
        field, where, self._label = constraint.field, layout.nodes(constraint.field), label
        value = as_expression(constraint.value, label)
        states = list(dict.fromkeys([*constraint.fields[1:], *fields_in(value, problem.fields)]))
        self._is_tie, self._dofs, self._layout = len(constraint.fields) > 1, dofs, layout
        self.is_affine = is_affine(value, states)
        translator = Translator(where, problem.time, states, chosen=nodes)
        shape = field.ufl_shape if constraint.component is None else ()
        self._formula = translator.formula(outputs := translator.translate(value, shape, label))
        numbers = [x for state in states for x in self._numbers(where, nodes, state)]
        self._shape, graph = (len(numbers), len(nodes)), translator.graph
        self._slopes = [
            graph.derivatives(outputs, graph.leaf("state", k)) for k in range(len(numbers))
        ]
        own = offsets(layout.comm, layout.size)[layout.comm.rank] + dofs
        self._columns = np.vstack([own, np.tile(numbers, len(outputs))])
        count = len(numbers) * len(nodes)
        self._gather = Matrix.from_entries(
            layout.comm, (count, layout.size), np.arange(count), np.ravel(numbers), np.ones(count)
        )

    def _numbers(self, where: Nodes, nodes: Indices, state: fem.Function) -> list[Indices]:
        partners = partner_nodes(where, state, self._label)[nodes]
        if anywhere(where.mesh.comm, (partners < 0).any()):
            raise InputError(
                f"{self._label} uses {state.name!r} where it does not live: it lives only "
                f"{place_of(state.function_space.mesh)}."
            )
        width = state.function_space.dofmap.bs
        return [self._layout.numbers(state, k, partners) for k in range(width)]

    def linearise(self, u: Array, t: float, weights: Array) -> Tangent:
        """Return the rows' tangents near u."""
        states, a = (self._gather @ u).reshape(self._shape), u[self._dofs]
        leaves = {"input": self._formula.inputs(), "time": [t]}

        def evaluate(outputs: Sequence[int], b: Array) -> Array:
            rows = self._formula.graph.evaluate(outputs, leaves | {"state": [b, *states[1:]]})
            return np.concatenate([np.broadcast_to(row, len(b)) for row in rows])

        def curve(b: Array) -> tuple[Array, Array]:
            """Return g and its slope. Below the zero of a root, g goes on as an odd function."""
            value, slope = evaluate(self._formula.outputs, b), evaluate(self._slopes[0], b)
            if self._is_tie and (beyond := np.isnan(value) & (b < 0)).any():
                mirrored = 2 * evaluate(self._formula.outputs, 0 * b) - evaluate(
                    self._formula.outputs, -b
                )
                value[beyond], slope[beyond] = (
                    mirrored[beyond],
                    evaluate(self._slopes[0], -b)[beyond],
                )
            return value, slope

        with np.errstate(all="ignore"):
            point, (value, slope) = states[0], curve(states[0])
            if self._is_tie:
                ratio = (self._gather @ weights)[: len(a)] / weights[self._dofs]
                ratio[~((ratio > 0) & (ratio < np.inf))] = 1
                if not self.is_affine:
                    point, value, slope = _nearest(curve, a, point, ratio)
                    slope = np.where(np.abs(slope) < 1e100 * ratio, slope, _STEEPEST * ratio)
                slope = np.where(np.abs(slope) > 0, slope, ratio / _STEEPEST)
            others = [
                np.nan_to_num(evaluate(x, point), posinf=0, neginf=0) for x in self._slopes[1:]
            ]
        slopes = np.array([np.ones(len(a)), -slope, *(-x for x in others)])
        if anywhere(self._layout.comm, not np.isfinite([value, slope]).all()):
            raise SolveError(f"{self._label} is not finite at t = {t:.6g}. Correct it.")
        return Tangent(
            value - a, point - states[0] if self._is_tie else 0 * a, self._columns, slopes
        )


def _nearest(
    curve: Callable[[Array], tuple[Array, Array]], a: Array, b: Array, ratio: Array
) -> tuple[Array, Array, Array]:
    """Return the point x of the curve, with g and g′, that a flux between the two nodes leads to.

    It solves g(x) − a = ratio · (b − x). Along that line Newton's method sees bounded slopes, also
    where g′ is infinite. For a rising g, the root lies between b and b + (a − g(b)) / ratio.
    """
    x, (value, slope) = b.copy(), curve(b)
    low, high = np.sort([b, b + (a - value) / ratio], axis=0)
    rounding = _ROUNDING * (np.abs(a) + ratio * np.abs(b))
    rounding[(slope < 0) | (high - low <= _ROUNDING * np.abs(b))] = np.inf
    for k in range(_MOST_HALVINGS):
        miss = value - a + ratio * (x - b)
        if not (open_ := np.abs(miss) > _NEAR * np.abs(value - a) + rounding).any():
            break
        low, high = np.where(miss < 0, x, low), np.where(miss > 0, x, high)
        trial = x - miss / (slope + ratio)
        # Newton's method alone would cycle around the zero of a root.
        trial = np.where(
            (low <= trial) & (trial <= high) & (trial != x) & (k < _NEWTON_STEPS or k % 2 == 1),
            trial,
            _between(low, high),
        )
        x = np.where(open_, trial, x)
        value, slope = curve(x)
    return x, value, slope


def _between(low: Array, high: Array) -> Array:
    """Return a point that halves the orders of magnitude between two others."""
    small = np.maximum(np.minimum(np.abs(low), np.abs(high)), 1e-30 * (high - low))
    middle = np.sign(low + high) * np.sqrt(small) * np.sqrt(np.maximum(np.abs(low), np.abs(high)))
    return np.where((low < 0) & (high > 0), 0.0, middle)
