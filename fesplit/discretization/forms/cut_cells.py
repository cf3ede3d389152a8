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
from ufl.algorithms import extract_arguments, extract_type

from fesplit.discretization.forms.jumps import Jump, corrected
from fesplit.discretization.forms.terms import summands
from fesplit.model.constraints import is_lumped
from fesplit.model.parts import is_surface, part_of_integral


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
            integral = integral.reconstruct(
                integrand=corrected(integral.integrand(), fields, _correction)
            )
        integrals.append(integral)
    return ufl.Form(integrals)


def _correction(found: Jump) -> Any:
    """Return the coefficient's jump at a threshold, times the cell's fraction less the step."""
    field, gap, slope, jump = found.field, found.gap, found.slope, found.height
    if is_lumped(field):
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
    change = (beyond / whole - ufl.conditional(found.condition, 1.0, 0.0)) * jump
    return ufl.conditional(counts, change, 0 * jump)
