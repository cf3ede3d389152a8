"""Integrating a coefficient with a step in it over the cells that the step passes through.

Quadrature sees a step such as `H > latent` only once it has passed a point, so a front can stay in
its cell for ever, and the residual jumps. In the flux terms, the step is therefore replaced by the
fraction of the cell that lies beyond the threshold. For degree 1 in 1D that is exact, and the same
as Kirchhoff's transformation. Cells on one side of the threshold are unchanged.
"""

from collections.abc import Sequence
from typing import Any

import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type

from fesplit.discretization.forms.terms import at_zero, is_affine, summands
from fesplit.model.constraints import is_lumped
from fesplit.model.parts import is_surface, part_of_integral
from fesplit.model.terms import fields_in

_ORDERS = (nodes.LT, nodes.LE, nodes.GT, nodes.GE)
# The work grows with the square of the thresholds in a coefficient, and a long table has many.
_MOST_THRESHOLDS = 8


def with_cut_cells(
    form: ufl.Form, fields: Sequence[fem.Function], everywhere: bool = False
) -> ufl.Form:
    """Return a linear form whose flux terms, or all terms, see thresholds anywhere in a cell."""
    if not extract_type(form, nodes.Conditional):
        return form
    integrals = []
    for part in summands(form):
        (integral,) = part.integrals()
        slopes = extract_type(part, nodes.Derivative)
        in_cells = integral.integral_type() == "cell" and not is_surface(part_of_integral(integral))
        if in_cells and (everywhere or any(map(extract_arguments, slopes))):
            integral = integral.reconstruct(integrand=_visit(integral.integrand(), fields))
        integrals.append(integral)
    return ufl.Form(integrals)


def _visit(node: Any, fields: Sequence[fem.Function]) -> Any:
    """Correct the largest expressions that hold a threshold, and no gradient or test function."""
    if not extract_type(node, nodes.Conditional) or isinstance(node, nodes.Condition):
        return node
    slopes = extract_type(node, nodes.Derivative)
    if extract_arguments(node) or node.ufl_free_indices or slopes:
        if isinstance(node, nodes.Derivative):
            return node
        return node._ufl_expr_reconstruct_(*(_visit(x, fields) for x in node.ufl_operands))
    found = [x for x in ufl.corealg.traversal.unique_post_traversal(node) if isinstance(x, _ORDERS)]
    corrections = [_correction(node, condition, fields) for condition in found[:_MOST_THRESHOLDS]]
    return sum((x for x in corrections if x is not None), node)


def _correction(coefficient: Any, condition: Any, fields: Sequence[fem.Function]) -> Any:
    """Return the coefficient's jump at a threshold, times the cell's fraction less the step."""
    left, right = condition.ufl_operands
    gap = right - left if isinstance(condition, nodes.LT | nodes.LE) else left - right
    used = fields_in(gap, fields)
    if len(used) != 1 or used[0].ufl_shape or is_lumped(used[0]) or not is_affine(gap, used):
        return None
    (field,), base = used, at_zero(gap, used)
    true, false = (ufl.classes.LT(ufl.as_ufl(k), ufl.as_ufl(1 - k)) for k in (0, 1))
    try:
        slope = expand_derivatives(ufl.diff(gap, field))
        sides = [ufl.replace(coefficient, {condition: side}) for side in (true, false)]
        jump = ufl.replace(sides[0] - sides[1], {field: -base / slope})
    except (ValueError, ZeroDivisionError):
        # A branch is not defined at the threshold, which is there to guard it.
        return None
    mesh = field.function_space.mesh
    corners, x = nodes.CellVertices(mesh.ufl_domain()), ufl.SpatialCoordinate(mesh)
    gaps = [
        gap + slope * sum(field.dx(i) * (corners[k, i] - x[i]) for i in range(len(x)))
        for k in range(corners.ufl_shape[0])
    ]
    beyond, whole = sum(ufl.max_value(g, 0) for g in gaps), sum(map(abs, gaps))
    cut = ufl.And(ufl.gt(beyond, 0), ufl.lt(beyond, whole))
    counts = ufl.And(cut, ufl.lt(ufl.inner(jump, jump), 1e300))
    change = (beyond / whole - ufl.conditional(condition, 1.0, 0.0)) * jump
    return ufl.conditional(counts, change, 0 * jump)
