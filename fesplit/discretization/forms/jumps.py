"""Finding where a coefficient jumps as a field passes a threshold."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type
from ufl.corealg.traversal import unique_post_traversal

from fesplit.discretization.forms.terms import at_zero, is_affine
from fesplit.model.terms import fields_in

_ORDERS = (nodes.LT, nodes.LE, nodes.GT, nodes.GE)
# The work grows with the square of the thresholds in a coefficient, and a long table has many.
_MOST_THRESHOLDS = 8


@dataclass(frozen=True, eq=False)
class Jump:
    """A condition that is linear in one scalar field, and what it does to a coefficient.

    Attributes:
        condition: The condition.
        field: The field.
        gap: An expression that is positive where the condition holds.
        slope: Its derivative by the field.
        threshold: The field's value at which it is zero.
        sides: The coefficient where the condition holds, and where it does not.
        height: Their difference at the threshold.
    """

    condition: Any
    field: fem.Function
    gap: Any
    slope: Any
    threshold: Any
    sides: Sequence[Any]
    height: Any


def corrected(node: Any, fields: Sequence[fem.Function], correct: Callable[[Jump], Any]) -> Any:
    """Add a correction for each jump, unless it is None.

    A coefficient is a largest expression with a threshold, and with no gradient or test function.
    """
    if not extract_type(node, nodes.Conditional) or isinstance(node, nodes.Condition):
        return node
    if extract_arguments(node) or node.ufl_free_indices or extract_type(node, nodes.Derivative):
        if isinstance(node, nodes.Derivative):
            return node
        parts = (corrected(x, fields, correct) for x in node.ufl_operands)
        return node._ufl_expr_reconstruct_(*parts)
    return sum((x for x in map(correct, _jumps(node, fields)) if x is not None), node)


def _jumps(coefficient: Any, fields: Sequence[fem.Function]) -> Iterator[Jump]:
    found = [x for x in unique_post_traversal(coefficient) if isinstance(x, _ORDERS)]
    true, false = (nodes.LT(ufl.as_ufl(k), ufl.as_ufl(1 - k)) for k in (0, 1))
    for condition in found[:_MOST_THRESHOLDS]:
        left, right = condition.ufl_operands
        gap = right - left if isinstance(condition, nodes.LT | nodes.LE) else left - right
        used = fields_in(gap, fields)
        if len(used) != 1 or used[0].ufl_shape or not is_affine(gap, used):
            continue
        try:
            slope = expand_derivatives(ufl.diff(gap, used[0]))
            threshold = -at_zero(gap, used) / slope
            sides = [ufl.replace(coefficient, {condition: side}) for side in (true, false)]
            height = ufl.replace(sides[0] - sides[1], {used[0]: threshold})
        except (ValueError, ZeroDivisionError):
            # A branch is not defined at the threshold, which is there to guard it.
            continue
        yield Jump(condition, used[0], gap, slope, threshold, sides, height)
