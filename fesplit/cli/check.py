"""`fesplit check`."""

import argparse
import re
from typing import Any

import numpy as np

import fesplit
from fesplit.cases.building import Case
from fesplit.cases.geometry import boundary_sides, outer_boundary, place
from fesplit.cases.loading import located
from fesplit.cases.schema import CaseFile, ConstraintTable, FieldTable, Placed
from fesplit.cli.common import open_case, say
from fesplit.discretization.geometry.parts import within
from fesplit.discretization.geometry.regions import bounding_box, entities_of
from fesplit.discretization.spaces.submeshes import meeting
from fesplit.model.parts import Part, is_surface
from fesplit.runtime.parallel import total


def main(options: argparse.Namespace) -> None:
    """Set a case up as for a run, and say how it was understood."""
    content, case, _ = open_case(options)
    with located(options.case):
        reporting: dict[str, Any] = case.reporting | {"checkpoint_every": None}
        steady = case.method["end"] == "steady"
        # Setting up a steady state ends before its only report.
        states = fesplit.steps(case.problem, **case.method, **case.stepping, **reporting)
        monitors = {} if steady else next(states).monitors
    domain, mesh = case.symbols.domain, case.problem.mesh
    around = ", turned around x = 0" * case.symbols.axisymmetric
    kind = f"({mesh.topology.cell_type.name}) in {mesh.geometry.dim}D{around}"
    say(f"Mesh\n  {domain.count()} cells {kind}")
    if names := [f"{name} = {case.symbols.numbers.names[name]:.6g}" for name in content.parameters]:
        say(f"Parameters\n  {', '.join(names)}")
    if content.definitions:
        say(
            "Definitions\n"
            + "\n".join(f"  {k} = {_text(x)}" for k, x in content.definitions.items())
        )
    say("Equations")
    for field, table in zip(case.problem.fields, content.fields.values(), strict=False):
        count = field.function_space.dofmap.index_map.size_global * field.function_space.dofmap.bs
        kind = "lumped" if table.lumped_unknown else f"degree {table.degree}"
        algebraic = ", algebraic" * (table.density in (0, "0"))
        own = field.function_space.mesh
        kind += f", {'a surface ' * is_surface(own)}{own.place}" if isinstance(own, Part) else ""
        say(f"  {field.name}: {count} unknowns, {kind}{algebraic}")
        say(f"    {_equation(field.name, table, content)}")
    _conditions(content, case)
    if monitors:
        say("Monitors at the start\n" + "\n".join(f"  {k} = {x:.8g}" for k, x in monitors.items()))
    control = next(
        (f"the {k} {case.stepping[k]:g}" for k in ("step", "tolerance") if k in case.stepping),
        "the default tolerance",
    )
    span = (
        "the steady state" if steady else f"from {case.method['start']:g} to {case.method['end']:g}"
    )
    say(f"Time\n  {span}, with {control}")
    say("The case is valid.")


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_text(item)} in {group}" for group, item in value.items()) + "}"
    return " ".join(str(value).split())


def _times(factor: Any, text: str) -> str:
    shown = _text(factor)
    plain = re.fullmatch(r"[\w.]+|[\[{].*", shown)
    return text if shown == "1" else f"{shown if plain else f'({shown})'} {text}"


def _equation(name: str, table: FieldTable, content: CaseFile) -> str:
    rate = (
        f"{name}'"
        if table.advection is None
        else f"{name}' + {_times(table.advection, f'· ∇{name}')}"
    )
    left = [
        _times(
            table.density, rate if table.advection is None or table.density == 1 else f"({rate})"
        )
    ] * (table.density not in (0, "0"))
    if table.storage is not None:
        left = [f"({_text(table.storage)})'"]
        left += [f"+ {_times(table.density, rate.partition('+ ')[2])}"] * (
            table.advection is not None
        )
    left += [f"− div({_times(table.diffusion, f'∇{name}')})"] * (table.diffusion != 0)
    left += [f"+ div({_text(table.flux)})"] * (table.flux is not None)
    left += [
        f"+ ∇{key}"
        for key, item in content.constraints.items()
        if item.type == "divergence" and item.field in (None, name)
    ]
    right = [_times(factor, other) for other, factor in table.linear.items()]
    right += [_text(term) for term in (table.reaction, table.source) if term != 0]
    return f"{' '.join(left).removeprefix('+ ') or 0} = {' + '.join(right) or 0}"


def _statement(table: ConstraintTable, name: str) -> str:
    part, value = (
        name if table.component is None else f"{name}[{table.component}]",
        _text(table.value),
    )
    return {
        "integral": f"∫ {_times(table.weight, name)} = {value}",
        "divergence": f"div {name} = {value}",
        "slip": f"{name} · n = {value}",
        "bounds": " ≤ ".join(_text(x) for x in (table.lower, part, table.upper) if x is not None),
        "periodic": f"{name} is periodic",
        "coupling": f"{part} = {value}, with the flux into {table.to}"
        if "value" in table.model_fields_set
        else f"{part} = {table.to} + {_text(table.offset)}",
    }.get(table.type, f"{part} = {value}")


def _count(mesh: Any, dimension: int, entities: np.ndarray) -> int:
    return int(total(mesh.comm, (entities < mesh.topology.index_map(dimension).size_local).sum()))


def _conditions(content: CaseFile, case: Case) -> None:
    """List each condition with what it selects, and the boundaries that are left without one."""
    symbols, only = case.symbols, next(iter(content.fields))
    fields = {field.name: field for field in case.problem.fields}
    covered: dict[str, list[np.ndarray]] = {name: [np.empty(0, int)] for name in fields}

    def selected(table: Placed, on: Any, name: str, exterior: bool, covers: bool = True) -> str:
        mesh = fields[name].function_space.mesh
        try:
            dimension, entities = entities_of(mesh, on, "", exterior)
        except fesplit.InputError:
            return f" at single nodes where {_text(table.where)}"
        lower = mesh.topology.dim - dimension
        covered[name] += [entities] * (covers and lower == 1)
        kind = ["cells", "facets", "points or edges"][min(lower + is_surface(mesh), 2)]
        named = (
            f"where {_text(table.where)}"
            if table.where
            else f"on {', '.join(map(str, table.on or ['boundary']))}"
        )
        return f" {named}: {_count(mesh, dimension, entities)} {kind}"

    def joined(table: Placed, on: Any, *names: str) -> str:
        try:
            region = meeting(fields[names[0]], fields[names[1]], on)
        except fesplit.InputError:
            return selected(table, on, names[0], False)
        for name in names:
            selected(table, region, name, False)
        count = _count(case.problem.mesh, region.dimension, region.entities)
        return f" where they meet: {count} facets"

    say("Conditions")
    for key, table in content.constraints.items():
        name, constraint, where = table.field or only, case.problem.constraints[key], ""
        if isinstance(constraint, fesplit.Periodic):
            covered[name] += [_periodic_facets(constraint)]
        elif isinstance(constraint, fesplit.Coupling) and not constraint.to.ufl_element().is_real:
            where = joined(table, constraint.on, name, constraint.to.name)
        elif (on := getattr(constraint, "on", None)) is not None:
            exterior = table.type in ("dirichlet", "slip")
            where = selected(table, on, name, exterior, table.type not in ("integral", "bounds"))
        say(f"  {key}: {_statement(table, name)}{where}")
    for key, boundary in content.boundaries.items():
        name, kind = boundary.field or only, "traction" if boundary.influx is None else "influx"
        mesh = fields[name].function_space.mesh
        on = place(boundary, symbols, facets=True, mesh=mesh)
        if boundary.origin is None:
            inner = mesh.comm.allreduce(len(boundary_sides(boundary, symbols, mesh)[1])) // 2
            where = selected(boundary, on or outer_boundary(symbols, mesh), name, not inner)
        else:
            where = f", from {boundary.origin}{joined(boundary, on, name, boundary.origin)}"
        say(f"  {key}: the {kind} of {name} is {_text(getattr(boundary, kind))}{where}")
    for key, source in content.sources.items():
        say(f"  {key}: {source.field or only} gets {_text(source.rate)} at {_text(source.at)}")
    for name, own in content.fields.items():
        mesh = fields[name].function_space.mesh
        if (own.diffusion != 0 or own.flux is not None) and not is_surface(mesh):
            _open_boundary(name, own, mesh, np.concatenate(covered[name]), symbols)


def _open_boundary(name: str, table: FieldTable, mesh: Any, covered: Any, symbols: Any) -> None:
    def own(region: fesplit.Region) -> np.ndarray:
        return (within(mesh, region) if isinstance(mesh, Part) else region).entities

    lower, rest = mesh.topology.dim - 1, np.setdiff1d(own(outer_boundary(symbols, mesh)), covered)
    if left := _count(mesh, lower, rest):
        groups = [
            str(group.name or group.tag)
            for group in symbols.domain.groups
            if group.dimension == lower and _count(mesh, lower, np.intersect1d(own(group), rest))
        ]
        among = f" (on {', '.join(groups)})" * bool(groups)
        effect = "its traction" if table.vector else "its diffusive flux"
        say(
            f"  {name} has no condition on {left} boundary facets{among}, so {effect} is zero there"
        )


def _periodic_facets(constraint: Any) -> np.ndarray:
    mesh = constraint.field.function_space.mesh
    low, high = bounding_box(mesh)
    axes = ["xyz".index(letter) for letter in constraint.directions or "xyz"[: mesh.geometry.dim]]
    sides = constraint.between or [
        lambda x, k=k, end=end: abs(x[k] - end[k]) <= 1e-7 * (high - low).max()
        for k in axes
        for end in (low, high)
    ]
    return entities_of(mesh, list(sides), "", True)[1]
