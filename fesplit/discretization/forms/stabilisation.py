"""Terms that keep convection and buoyancy in check on a coarse mesh."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fesplit.discretization.forms.compiling import as_expression
from fesplit.discretization.geometry.regions import bounding_box, quadrature
from fesplit.errors import InputError

# A third of this penalty leaves half as much overshoot again at a front, and three times it smears
# smooth humps by a tenth. It falls with this power of the degree, as the jumps of polynomials grow.
_PENALTY, _POWER = 0.05, 3.5
# A spurious flow falls like the inverse of this factor, and a real one on a coarse mesh is braked.
_GRAD_DIV = 5


def stabilisation(
    field: fem.Function, *, wind: Any = None, force: Any = None, density: Any = 1
) -> ufl.Form:
    """Return a bilinear form to add to a field's stiffness. Collective.

    It vanishes for the exact solution and for constant test functions, so it keeps the order and
    whatever is conserved. In parallel, the mesh needs `GhostMode.shared_facet`.

    Args:
        field: A continuous Lagrange field.
        wind: The velocity that carries it, which may be a field. The form penalises jumps of the
            gradient across the facets that it passes (continuous interior penalty).
        force: The body force on a velocity that is free of divergence. The form penalises the
            divergence (grad-div), so that a force which the pressure balances drives no flow.
        density: The factor of the field's time derivative.
    """
    space, mesh = field.function_space, field.function_space.mesh
    if space.ufl_element() not in ufl.H1 or (wind is None and force is None):
        raise InputError(
            f"The stabilisation of {field.name!r} needs a continuous Lagrange field, and a `wind` "
            "or a `force`."
        )
    w, v, degree = ufl.TrialFunction(space), ufl.TestFunction(space), space.ufl_element().degree
    density, terms = as_expression(density, "The density"), []
    if wind is not None:
        normal = ufl.FacetNormal(mesh)
        across = ufl.dot(ufl.JacobianInverse(mesh), normal)
        flow = abs(density * ufl.dot(as_expression(wind, "The wind"), normal))
        weight = _PENALTY / degree**_POWER * ufl.avg(flow / ufl.dot(across, across))
        jumps = (ufl.jump(ufl.grad(item), normal) for item in (w, v))
        terms.append(weight * ufl.inner(*jumps) * ufl.dS(mesh, degree=2 * degree))
    if force is not None:
        terms.append(grad_div(field, as_expression(force, "The force"), density))
    return sum(terms[1:], terms[0])


def grad_div(
    field: fem.Function, force: Any, density: Any, divergence: Any = ufl.div, weight: Any = 1
) -> ufl.Form:
    """Return the penalty of the divergence, in coordinates with this `divergence` and `weight`.

    Its viscosity scales with density · length · the speed of a free fall through the domain.
    """
    space, (low, high) = field.function_space, bounding_box(field.function_space.mesh)
    square = (density * fem.Constant(space.mesh, np.max(high - low) ** 3)) ** 2 * ufl.dot(
        force, force
    )
    integrand = _GRAD_DIV * weight * ufl.conditional(ufl.gt(square, 0), square**0.25, 0.0)
    integrand *= divergence(ufl.TrialFunction(space)) * divergence(ufl.TestFunction(space))
    rule = quadrature(integrand, 2 * space.ufl_element().degree)
    return integrand * ufl.dx(space.mesh, metadata=rule)
