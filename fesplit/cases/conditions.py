"""The constraints and monitors of a case."""

from typing import Any

import ufl
from dolfinx import fem

import fesplit
from fesplit.cases.geometry import axis_of, choose_field, outer_boundary, place
from fesplit.cases.loading import located
from fesplit.cases.schema import CaseFile, ConstraintTable, MonitorTable, SourceTable
from fesplit.cases.symbols import Symbols
from fesplit.cases.syntax import DECIMAL_COMMA
from fesplit.discretization.forms.masking import home
from fesplit.discretization.geometry.parts import facets_in
from fesplit.errors import InputError, require_choice
from fesplit.model.parts import parts_in
from fesplit.runtime.parallel import anywhere

_PLACE = {"on", "where", "dimension"}
_MONITOR_KEYS = {
    **dict.fromkeys(("integral", "maximum", "minimum"), _PLACE),
    "value": {"at", "along", "points"},
    "force": {"component"},
}
_CONSTRAINT_KEYS = {
    "dirichlet": {*_PLACE, "value", "component", "priority"},
    "subset": {*_PLACE, "value", "component", "priority"},
    "integral": {*_PLACE, "value", "weight"},
    "divergence": {"value"},
    "slip": {*_PLACE, "value"},
    "bounds": {*_PLACE, "lower", "upper", "component"},
    "periodic": {"on", "directions"},
    "coupling": {*_PLACE, "to", "offset", "value", "component"},
}


def build_constraints(case: CaseFile, fields: dict[str, Any], symbols: Symbols) -> dict[str, Any]:
    """Return the stated constraints, and those that keep a vector from leaving the axis."""
    found = {
        name: _constraint(name, table, fields, symbols) for name, table in case.constraints.items()
    }
    if symbols.axisymmetric and (axis := axis_of(symbols.domain)) is not None:
        lowest = min((table.priority for table in case.constraints.values()), default=0) - 1
        found |= {
            f"axis of {name}": fesplit.Dirichlet(field, on=axis, component=0, priority=lowest)
            for name, field in fields.items()
            if field.ufl_shape and _reaches(field, axis)
        }
    return found


def _reaches(field: fem.Function, facets: fesplit.Region) -> bool:
    mesh = field.function_space.mesh
    return anywhere(mesh.comm, facets_in(mesh)[facets.entities].any())


def _constraint(name: str, table: ConstraintTable, fields: dict[str, Any], symbols: Symbols) -> Any:
    key, kind, allowed = f"constraints.{name}", table.type, _CONSTRAINT_KEYS[table.type]
    if stray := table.model_fields_set - allowed - {"type", "field"}:
        raise InputError(
            f"{key}.{min(stray)}: The type {kind!r} takes only {', '.join(sorted(allowed))}."
        )
    field = choose_field(key, table.field, fields)
    mesh = field.function_space.mesh
    shape = (
        field.ufl_shape
        if table.component is None and kind not in ("integral", "divergence", "slip")
        else ()
    )
    conserved = kind == "integral" and str(table.value).strip().lower() == "initial"
    value = "initial" if conserved else symbols.expression(f"{key}.value", table.value, shape)
    weight = (
        symbols.expression(f"{key}.weight", table.weight, field.ufl_shape)
        if kind == "integral"
        else 1
    )
    offset = symbols.expression(f"{key}.offset", table.offset, shape)
    limits = {
        x: symbols.expression(f"{key}.{x}", getattr(table, x), shape)
        for x in ("lower", "upper")
        if getattr(table, x) is not None
    }
    with located(key):
        if kind == "periodic":
            return _periodic(field, table, symbols)
        if kind == "divergence":
            return _divergence(field, value, symbols)
        on_facets = kind in ("dirichlet", "slip") or bool(
            ufl.algorithms.extract_type(ufl.as_ufl(weight), ufl.FacetNormal)
        )
        on = place(table, symbols, facets=on_facets, mesh=mesh)
        if kind == "integral":
            return fesplit.Integral(field, weight=symbols.weight * weight, value=value, on=on)
        if kind == "bounds":
            return fesplit.Bounds(field, **limits, on=on, component=table.component)
        if kind == "slip":
            return fesplit.Slip(field, on=on or outer_boundary(symbols, mesh), value=value)
        if kind == "coupling":
            require_choice("field in `to`", table.to, fields)
            relation = value if "value" in table.model_fields_set else None
            return fesplit.Coupling(
                field,
                to=fields[str(table.to)],
                on=on,
                offset=offset,
                component=table.component,
                value=relation,
            )
        if on is None and kind != "dirichlet":
            raise InputError("Name its region with `on` or `where`.")
        prescribed = fesplit.Dirichlet if kind == "dirichlet" else fesplit.Subset
        return prescribed(
            field,
            on=on or outer_boundary(symbols, mesh),
            value=value,
            component=table.component,
            priority=table.priority,
        )


def _divergence(field: fem.Function, value: Any, symbols: Symbols) -> Any:
    plane = fesplit.Divergence(field, value=value)
    if not symbols.axisymmetric:
        return plane
    test = -symbols.weight * ufl.TestFunction(plane.multiplier.function_space)
    mesh = field.function_space.mesh
    form = symbols.apply("div", ufl.TrialFunction(field.function_space)) * test * ufl.dx(mesh)
    return fesplit.Weak(field, form=form, value=value * test * ufl.dx(mesh))


def _periodic(field: fem.Function, table: ConstraintTable, symbols: Symbols) -> fesplit.Periodic:
    directions = (
        "".join(table.directions).lower().replace(",", "").replace(" ", "")
        if table.directions
        else None
    )
    if table.on in (None, ["boundary"]):
        return fesplit.Periodic(field, directions=directions)
    if len(table.on or []) != 2:
        raise InputError('on: Name two sides, such as ["left", "right"], or give `directions`.')
    first, second = (
        place(table.model_copy(update={"on": [side]}), symbols, facets=True)
        for side in table.on or []
    )
    return fesplit.Periodic(field, directions=directions, between=(first, second))


def build_source(
    name: str, table: SourceTable, fields: dict[str, Any], symbols: Symbols
) -> fesplit.PointSource:
    """Return a point source."""
    key, size = f"sources.{name}", symbols.domain.mesh.geometry.dim
    field = choose_field(key, table.field, fields)
    return fesplit.PointSource(
        field,
        at=symbols.expression(f"{key}.at", table.at, (size,)),
        rate=symbols.expression(f"{key}.rate", table.rate, field.ufl_shape),
    )


def build_monitor(name: str, table: MonitorTable, symbols: Symbols) -> fesplit.Monitor:
    """Return a monitor. Collective."""
    key, given = f"monitors.{name}", table.model_fields_set
    if len(kinds := sorted(given & _MONITOR_KEYS.keys())) != 1:
        raise InputError(
            f"{key}: Give one of `integral`, `value`, `maximum`, `minimum` and `force`."
        )
    kind, points = kinds[0], given & {"at", "along"}
    if given - {kind, "stop_at", *_MONITOR_KEYS[kind]} or len(points) > 1:
        raise InputError(
            f"{key}: A `value` needs the point `at` or the line `along`, a `force` takes "
            "`component`, and the other monitors take `on` or `where`."
        )
    if table.force is not None:
        return fesplit.Monitor.force(table.force, table.component)
    expression = symbols.expression(f"{key}.{kind}", getattr(table, kind))
    if table.at is not None:
        return fesplit.Monitor.probe(expression, at=_point(f"{key}.at", table.at, symbols))
    if table.along is not None:
        along = [_point(f"{key}.along", point, symbols) for point in table.along]
        return fesplit.Monitor.profile(expression, along=along, points=table.points)
    if kind == "value":
        return fesplit.Monitor.probe(expression)
    if not parts_in(expression) and parts_in(
        placed := symbols.scope.integrand(getattr(table, kind))
    ):
        expression = placed
    with located(key):
        facets = bool(ufl.algorithms.extract_type(expression, ufl.FacetNormal))
        on = place(table, symbols, facets=facets, mesh=home(symbols.domain.mesh, expression))
    weight = symbols.weight if kind == "integral" else 1
    monitor: fesplit.Monitor = getattr(fesplit.Monitor, kind)(weight * expression, on=on)
    return monitor


def _point(key: str, items: list[Any], symbols: Symbols) -> list[float]:
    point, dimension = (
        [symbols.number(key, item) for item in items],
        symbols.domain.mesh.geometry.dim,
    )
    if len(point) < dimension or any(point[dimension:]):
        comma = f" {DECIMAL_COMMA}" if len(point) > dimension else ""
        raise InputError(f"{key}: The point needs {dimension} coordinate(s).{comma}")
    return point[:dimension]
