"""The load of a source at a point."""

from collections.abc import Callable

import numpy as np
from dolfinx import la

from fesplit.discretization.forms.compiling import as_expression
from fesplit.discretization.geometry.locating import locate
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import nodal_values
from fesplit.errors import InputError
from fesplit.model.functions import number_of
from fesplit.model.parts import Part
from fesplit.model.sources import PointSource
from fesplit.runtime.parallel import Array


def point_load(source: PointSource, name: str, layout: Layout) -> Callable[[], Array]:
    """Return what gives rate · v(at) for the present values of the Constants. Collective."""
    field, space = source.field, source.field.function_space
    place, rate = (as_expression(x, f"The source {name!r}") for x in (source.at, source.rate))
    weights, known = field.copy(), [np.empty(0)]

    def numbers(expression: object) -> Array:
        parts = expression if getattr(expression, "ufl_shape", ()) else [expression]
        return np.array([number_of(part) for part in parts])  # type: ignore[attr-defined]

    def spread(point: Array) -> None:
        (cell,), reference, found = locate(space.mesh, np.pad(point, (0, 3 - len(point)))[None])
        if not found.all():
            own = f"the part of {field.name!r}" if isinstance(space.mesh, Part) else "the mesh"
            raise InputError(
                f"`at` of the source {name!r} is {point.tolist()}, which lies outside {own}. "
                "Move it inside."
            )
        weights.x.array[:] = 0
        if cell >= 0:
            values = space.element.basix_element.tabulate(0, reference)[0, 0, :, 0]
            weights.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cell]] = values[:, None]
        weights.x.scatter_reverse(la.InsertMode.add)

    def load() -> Array:
        if not np.array_equal(point := numbers(place), known[0]):
            spread(point)
            known[0] = point
        result = np.zeros(layout.size)
        result[layout.span(field)] = (nodal_values(weights) * numbers(rate)[:, None]).ravel()
        return result

    return load
