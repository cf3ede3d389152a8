"""Values for elements whose degrees of freedom are moments, as in H(curl) and H(div)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fesplit.discretization.forms.compiling import (
    Tracked,
    as_expression,
    at_time,
    compile_expression,
    data_of,
)
from fesplit.discretization.spaces.nodes import nodal_values
from fesplit.errors import InputError
from fesplit.model.terms import is_function
from fesplit.runtime.parallel import Array, Indices, together


def moment_function(
    space: fem.FunctionSpace, chosen: Indices, value: Any, time: fem.Constant | None, label: str
) -> Callable[[float], Array]:
    """Return the function of t that gives chosen degrees of freedom of `value`. Collective."""
    mesh, function, shape = space.mesh, fem.Function(space), tuple(space.value_shape)
    cells = np.flatnonzero(np.isin(space.dofmap.list, chosen).any(axis=1)).astype(np.int32)

    def interpolate(source: Any) -> Array:
        with together(mesh.comm, label):
            function.interpolate(source, cells)
        return nodal_values(function)[:, chosen].ravel()

    if is_function(value):
        size = int(np.prod(shape))
        return lambda t: interpolate(
            lambda x: np.array(np.broadcast_to(value(x, t), (size, x.shape[1])), dtype=float)
        )
    expression = as_expression(value, label)
    if isinstance(expression, ufl.classes.Zero):
        return lambda t: np.zeros(space.dofmap.bs * len(chosen))
    if expression.ufl_shape != shape:
        raise InputError(f"{label} has the shape {expression.ufl_shape}, but needs {shape}.")
    # The one ties an expression of numbers alone to the mesh.
    placed = expression * (1 + fem.Constant(mesh, 0.0) * ufl.SpatialCoordinate(mesh)[0])
    compiled = compile_expression(mesh.comm, placed, space.element.interpolation_points)
    return at_time(time, Tracked(mesh.comm, data_of([placed]), lambda: interpolate(compiled)))
