"""Turning a form over several parts into forms that DOLFINx can assemble. All is collective.

An integral whose functions lie on one part stays there. Any other one moves to the whole mesh.
There an entity map serves a function on the cells of its own part, and its `Extension` serves it on
a surface, or from the far side of its border.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as meshes
from dolfinx.fem.forms import get_integration_domains
from ufl.algorithms import expand_derivatives, extract_type

from fesplit.discretization.forms.extension import Extended
from fesplit.discretization.forms.masking import differentiated, masked, patterns
from fesplit.discretization.geometry.marking import facets_of_cells
from fesplit.discretization.geometry.parts import cells_in, facets_in
from fesplit.errors import InputError
from fesplit.model.parts import (
    Part,
    functions_in,
    geometry_on,
    is_surface,
    part_of,
    part_of_integral,
    parts_in,
    place_of,
    surface_rule,
)
from fesplit.runtime.parallel import Indices, anywhere

# How a part relates to a cell or a side of one.
_ABSENT, _TOUCHING, _PRESENT = range(3)
_WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


@dataclass
class Summand:
    """Integrals over one mesh, with the same test and trial functions.

    Attributes:
        extended: Whether each argument is replaced by its extension.
        parts: Those whose entity maps it needs.
    """

    mesh: meshes.Mesh
    extended: tuple[bool, ...]
    parts: list[Part] = field(default_factory=list)
    integrals: list[ufl.Integral] = field(default_factory=list)
    _domains: dict[str, list[tuple[int, Indices]]] = field(default_factory=dict)

    def add(self, like: ufl.Integral, integrand: Any, kind: str, rows: Indices) -> None:
        """Add an integral over some cells or sides, with the quadrature of another."""
        domains = self._domains.setdefault(kind, [])
        domains.append((len(domains) + 1, rows.astype(np.int32).ravel()))
        self.parts += [x for x in parts_in(integrand) if x is not self.mesh and x not in self.parts]
        self.integrals.append(
            ufl.Integral(
                integrand, kind, self.mesh.ufl_domain(), len(domains), like.metadata(), domains
            )
        )


def involved(form: ufl.Form) -> list[Part]:
    """Return the parts that a form runs over, or takes functions or coordinates from."""
    geometry = extract_type(form, ufl.classes.GeometricQuantity)
    found = [*map(part_of_integral, form.integrals()), *parts_in(form), *map(part_of, geometry)]
    return [part for part in found if part]


def split(form: ufl.Form, stand_ins: Extended, label: str) -> list[Summand]:
    """Return the summands of a form that is `involved` with parts."""
    parent, arguments = involved(form)[0].parent, form.arguments()
    summands: dict[Any, Summand] = {}

    def summand(mesh: meshes.Mesh, extended: list[Any]) -> Summand:
        key = mesh, tuple(item in extended for item in arguments)
        return summands.setdefault(key, Summand(*key))

    for integral in expand_derivatives(form).integrals():
        mesh, term = part_of_integral(integral) or parent, integral.integrand()
        if integral.integral_type() not in _WIDTHS:
            raise InputError(f"{label} joins parts, so it can only run over cells and facets.")
        kind, rows = integral.integral_type(), entities_of_integral(mesh, integral)
        integral = integral.reconstruct(metadata=surface_rule(mesh, term) | integral.metadata())
        if _stays(mesh, term, kind):
            summand(mesh, []).add(integral, geometry_on(mesh, term), kind, rows)
            continue
        if is_surface(mesh) and kind != "cell":
            raise InputError(f"{label} can use only the surface's own fields on its rim.")
        if is_surface(mesh):
            kind, fractions = "exterior_facet", list(_sides(mesh, term, rows[:, 0], label))
            term = ufl.replace(term, {ufl.CellNormal(mesh): ufl.FacetNormal(parent)})
        else:
            if isinstance(mesh, Part):
                rows[:, ::2] = mesh.entities[rows[:, ::2]]
            fractions = [(1, rows)]
        for fraction, rows in fractions:
            for own, chosen, extended in _cases(mesh, parent, fraction * term, rows, label):
                own = stand_ins.replace(own, extended, ufl.FacetNormal(parent))
                summand(parent, extended).add(integral, geometry_on(parent, own), kind, chosen)
    return list(summands.values())


def _stays(mesh: meshes.Mesh, term: Any, kind: str) -> bool:
    """Tell whether an integral needs nothing but its own mesh."""
    if is_surface(mesh) and (
        mesh.topology.dim == 0 or (kind == "cell" and extract_type(term, ufl.FacetNormal))
    ):
        return False
    return all(item.ufl_function_space().mesh is mesh for item in functions_in(term))


def entities_of_integral(mesh: meshes.Mesh, integral: ufl.Integral) -> Indices:
    """Return an integral's cells, or its pairs (cell, side), or two such pairs, as rows."""
    kind, topology, top = integral.integral_type(), mesh.topology, mesh.topology.dim
    if integral.subdomain_id() != "everywhere":
        numbers = np.ravel(integral.subdomain_id()).tolist()
        parts = get_integration_domains(fem.IntegralType[kind], integral.subdomain_data(), numbers)
        found = np.concatenate([np.empty(0, int), *(x for k, x in parts if k in numbers)])
    elif kind == "cell":
        found = np.arange(topology.index_map(top).size_local)
    else:
        topology.create_connectivity(top - 1, top)
        topology.create_connectivity(top, top - 1)
        facets = meshes.exterior_facet_indices(topology)
        if kind == "interior_facet":
            owned = np.arange(topology.index_map(top - 1).size_local, dtype=np.int32)
            facets = np.setdiff1d(owned, facets)
        found = fem.compute_integration_domains(fem.IntegralType[kind], topology, facets)
    return np.array(found, dtype=np.int32).reshape(-1, _WIDTHS[kind])


def _sides(surface: Part, term: Any, cells: Indices, label: str) -> Iterator[tuple[float, Indices]]:
    """Yield the sides from which to integrate over a surface, and what fraction each of them takes.

    They lie in the part of the term's smallest volume field. Where that is on both sides of a
    facet, each side gives its half.
    """
    parent, top = surface.parent, surface.parent.topology.dim
    slopes = [part_of(item) for item in differentiated(term)]
    side = surface.side or min(
        (part for part in parts_in(term) if not is_surface(part)),
        key=lambda x: (x not in slopes, x.topology.index_map(top).size_global),
        default=parent,
    )
    facets = facets_of_cells(parent)[: parent.topology.index_map(top).size_local]
    inside = np.broadcast_to(cells_in(side)[: len(facets), None], facets.shape)
    counts = la.vector(parent.topology.index_map(top - 1), 3)
    table = counts.array.reshape(-1, 3)
    table[surface.entities[cells], 0] = 1
    table[:, 1], table[:, 2] = (
        np.bincount(x.ravel(), minlength=len(table)) for x in (facets[inside], facets)
    )
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    chosen, own, every = table[facets].transpose(2, 0, 1)
    # Where the part does not reach, any side will do to say so.
    sides = (chosen > 0) * np.where(own > 0, inside * own, every)
    for count in (1, 2):
        if anywhere(parent.comm, (sides == count).any()):
            if count == 2 and extract_type(term, ufl.FacetNormal):
                raise InputError(
                    f"{label} uses the normal {surface.place}, which has no fixed sign between two "
                    "cells of one part. Write the direction out as a vector."
                )
            yield 1 / count, np.argwhere(sides == count)


def _cases(
    mesh: meshes.Mesh, parent: meshes.Mesh, term: Any, rows: Indices, label: str
) -> Iterator[tuple[Any, Indices, list[Any]]]:
    """Group the rows by the parts there; yield the term, the rows, and the functions to extend."""
    parts = parts_in(term)
    levels = np.zeros((len(rows), len(parts) + 1), dtype=int)
    for k, part in enumerate(parts):
        if rows.shape[1] > 1:
            levels[:, k] = facets_in(part)[facets_of_cells(parent)[rows[:, 0], rows[:, 1]]]
        levels[cells_in(part)[rows[:, ::2]].all(axis=1), k] = _PRESENT
    tests = [part_of(x) for x in ufl.algorithms.extract_arguments(term) if x.number() == 0]
    cases = patterns(parent, levels)
    for test in filter(None, tests):
        if cases and not (cases := [x for x in cases if x[0][parts.index(test)] != _ABSENT]):
            raise InputError(
                f"{label} is integrated where its field does not live: that lives {test.place}. "
                "Integrate over its own mesh, or over a fesplit.interface."
            )
    for pattern, chosen in cases:
        level = dict(zip(parts, pattern, strict=False))
        own = term
        if _ABSENT in level.values():
            own = masked(parent, term, rows[chosen][:, ::2].ravel())
        slopes, extended = differentiated(own), []
        for item in (x for x in functions_in(own) if part_of(x)):
            part, name = item.ufl_function_space().mesh, repr(getattr(item, "name", "a field"))
            if level[part] == _ABSENT:
                raise InputError(
                    f"{label} uses {name} {place_of(mesh)}, but {name} lives only {part.place}. "
                    "Give the term by region, with 0 for the rest, or join the fields by a flux."
                )
            if level[part] == _TOUCHING:
                if not is_surface(part) and (item in slopes or item.ufl_element() not in ufl.H1):
                    raise InputError(
                        f"{label} is evaluated from outside the cells of {name}, which lives "
                        f"{part.place}. There {name} has no gradient, and a value only if it is "
                        "continuous. State the term on that field's side."
                    )
                extended.append(item)
        if not isinstance(own, ufl.classes.Zero):
            yield own, rows[chosen], extended
