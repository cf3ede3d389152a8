"""The names that the expressions of a case may use."""

import graphlib
import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import ufl
from dolfinx import fem

import fesplit
from fesplit.cases.expressions import evaluate
from fesplit.cases.loading import located
from fesplit.cases.schema import Scalar, Value
from fesplit.cases.syntax import names_in, parse
from fesplit.core.errors import InputError

RESERVED = ("x", "y", "z", "t", "pi", "normal")


def resolve_parameters(parameters: Mapping[str, Scalar]) -> dict[str, float]:
    """Evaluate parameters, which may use each other in any order."""
    uses = {}
    for name, source in parameters.items():
        with located(f"parameters.{name}"):
            if name in RESERVED or not name.isidentifier():
                raise InputError(
                    f"A name is letters, digits and _, and none of {', '.join(RESERVED)}. "
                    "Rename it."
                )
            uses[name] = names_in(parse(source)) & set(parameters)
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"parameters: {' → '.join(error.args[1])} define each other. Give one a number."
        ) from None
    numbers = {"pi": math.pi}
    for name in order:
        with located(f"parameters.{name}"):
            numbers[name] = evaluate(parameters[name], numbers)
    return numbers


class Symbols:
    """Turns expressions into UFL. Parameters are Constants, so a new value compiles nothing.

    Attributes:
        numbers: The values of pi and the parameters.
        time: The Constant for t.
        names: All variables.
    """

    def __init__(self, domain: fesplit.Domain, numbers: Mapping[str, float]) -> None:
        self.domain, self.numbers, mesh = domain, numbers, domain.mesh
        self.time = fem.Constant(mesh, 0.0)
        coordinates = [*ufl.SpatialCoordinate(mesh), ufl.zero(), ufl.zero()]
        self.names: dict[str, Any] = {
            name: fem.Constant(mesh, value) for name, value in numbers.items()
        }
        self.names |= dict(zip("xyz", coordinates, strict=False))
        self.names |= {"pi": math.pi, "t": self.time, "normal": ufl.FacetNormal(mesh)}
        self._inside = cache(
            lambda key: fesplit.indicator(mesh, domain.find(key, mesh.topology.dim))
        )

    def number(self, key: str, source: Scalar | None) -> Any:
        """Evaluate an expression of the parameters alone; None stays None."""
        with located(key):
            return None if source is None else evaluate(source, self.numbers)

    def expression(self, key: str, source: Value, shape: tuple[int, ...] | None = ()) -> Any:
        """Evaluate an expression, or a list of them, of a given shape. A plain 0 fits any."""
        with located(key):
            if isinstance(source, list):
                parts = [ufl.as_ufl(evaluate(item, self.names, self._inside)) for item in source]
                if not parts or any(part.ufl_shape for part in parts):
                    raise InputError("Each entry of the list must be a scalar, such as u[0].")
                value = parts[0] if len(parts) == 1 and shape == () else ufl.as_vector(parts)
            else:
                value = ufl.as_ufl(evaluate(source, self.names, self._inside))
            if shape is None or value.ufl_shape == shape:
                return value
            if isinstance(value, ufl.classes.Zero) and not value.ufl_shape:
                return ufl.zero(*shape)
            wanted = f"a list of {shape[0]} values" if shape else "one scalar value"
            raise InputError(f"This needs {wanted}, but has the shape {value.ufl_shape}.")
