"""Integrals of the fields, as numbers that any term may use. All is collective."""

from collections.abc import Callable, Iterable
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from fesplit.discretization.assembly.pieces import Assembly
from fesplit.discretization.forms.compiling import as_expression
from fesplit.discretization.forms.masking import home
from fesplit.discretization.geometry import regions
from fesplit.discretization.spaces.nodes import assign
from fesplit.errors import InputError
from fesplit.model.parts import FieldIntegral, whole
from fesplit.model.regions import Where
from fesplit.model.terms import integrals_in, vanishes


def integral(expression: Any, *, on: Where | None = None) -> Any:
    """Return the integral of a scalar expression of the fields, for use in any term. Collective.

    It is a lumped unknown that a `Problem` solves for with the fields, so its derivative is exact.

    Args:
        expression: The integrand, which holds at least one Function.
        on: The cells or facets; by default all cells on which its fields live.
    """
    expression = as_expression(expression, "The integrand")
    if expression.ufl_shape or not (functions := extract_coefficients(expression)):
        raise InputError("An integral needs a scalar expression that holds a field.")
    return integral_on(whole(functions[0].function_space.mesh), expression, on)


def integral_on(mesh: Any, expression: Any, on: Where | None) -> FieldIntegral:
    """Return the `integral` of any scalar expression, given the whole mesh."""
    space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), ()))
    unknown = FieldIntegral(space, name="integral")
    integrand = expression * ufl.TestFunction(space)
    unknown.load = regions.integral(home(mesh, expression), integrand, on, "an integral")
    return unknown


def evaluation(terms: Iterable[Any], but: Iterable[Any] = ()) -> Callable[[], None]:
    """Return the function that brings the integrals in some terms up to date, `but` for some."""
    skipped = set(but)
    loads = [
        (item, Assembly(item.function_space.mesh.comm, item.load, "An integral"))
        for item in integrals_in(terms)
        if item not in skipped and not vanishes(item.load)
    ]

    def evaluate() -> None:
        for item, load in loads:
            assign(item, load.vector())

    return evaluate


def holds_everywhere(field: fem.Function, condition: Any) -> bool:
    """Tell whether a UFL condition holds at the quadrature points of all cells of a field."""
    mesh = field.function_space.mesh
    violated = ufl.conditional(condition, 0.0, 1.0) * ufl.dx(mesh, degree=2)
    return not Assembly(mesh.comm, violated, f"A term of {field.name!r}").number()
