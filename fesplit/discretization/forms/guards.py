"""Continuing roots and denominators from zero, for fields that cannot be negative.

A finite element solution undershoots at a front. There a root is not finite, and a term like
s / (K + s) lies on a false branch beyond its pole. So within such terms, a scalar field counts
as zero below a threshold. That is a Constant, which the stepper sets to about zero while the
equations keep the sign, and to −∞ otherwise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands

from fesplit.model.functions import is_uniform, number_of, tag_of

_UNBOUNDED = -np.finfo(float).max
_PLAIN, _POLE, _ROOT = range(3)
# Beyond this, tanh is ±1 to the last digit, whereas UFL's formula for its derivative overflows.
_SATURATED = 20.0


class SignGuards:
    """Rewrites terms, and holds the switch of each field that it has met in one."""

    def __init__(self, fields: Sequence[fem.Function]) -> None:
        self._fields = [field for field in fields if not field.ufl_shape]
        self._lower: dict[str, fem.Constant] = {}

    @property
    def names(self) -> list[str]:
        """The fields that stand in a root or a denominator."""
        return sorted(self._lower)

    def switch(self, name: str, least: float | None) -> None:
        """Give a field's least value that counts in a root, or None if it may be negative."""
        self._lower[name].value = [_UNBOUNDED] * 2 if least is None else [0.0, least]

    def guard(self, term: Any) -> Any:
        """Return a form or an expression with the guards in it."""
        done: dict[tuple[Any, int], Any] = {}

        def visit(node: Any, inside: int = _PLAIN) -> Any:
            if (node, inside) not in done:
                done[node, inside] = self._rewrite(node, inside, visit)
            return done[node, inside]

        if isinstance(term, ufl.Form):
            return map_integrands(visit, expand_derivatives(term))
        return visit(term) if isinstance(term, ufl.core.expr.Expr) else term

    def _rewrite(self, node: Any, inside: int, visit: Any) -> Any:
        operands = node.ufl_operands
        if inside and any(node is field for field in self._fields):
            mesh = node.function_space.mesh
            lower = self._lower.setdefault(node.name, fem.Constant(mesh, np.full(2, _UNBOUNDED)))
            return ufl.conditional(ufl.lt(node, lower[inside - _POLE]), 0.0, node)
        if not operands or isinstance(node, nodes.Derivative) or tag_of(node) is not None:
            return node
        exponent = 0.5 if isinstance(node, nodes.Sqrt) else 1.0
        if isinstance(node, nodes.Power):
            exponent = number_of(operands[1]) if is_uniform(operands[1]) else 0.5
        root = exponent > 0 and not exponent.is_integer()
        first = _ROOT if root else _POLE * (isinstance(node, nodes.Ln) or exponent < 0)
        marks = [first, _POLE * isinstance(node, nodes.Division)] + [_PLAIN] * len(operands)
        parts = [visit(item, inside or mark) for item, mark in zip(operands, marks, strict=False)]
        if isinstance(node, nodes.Tanh):
            parts = [ufl.max_value(ufl.min_value(parts[0], _SATURATED), -_SATURATED)]
        if all(new is old for new, old in zip(parts, operands, strict=True)):
            return node
        result = node._ufl_expr_reconstruct_(*parts)
        if root:
            # This gives the derivative 0 at zero, where the chain rule has ∞ · 0.
            return ufl.conditional(ufl.eq(parts[0], 0), 0.0, result)
        return result
