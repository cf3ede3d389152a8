"""The matrices and vectors of fields that are coupled with each other. All is collective."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from fesplit.arrays.matrix import Matrix
from fesplit.discretization.assembly.lumping import StorageRules
from fesplit.discretization.assembly.masses import (
    auxiliary_spaces,
    coarsening,
    laplacian,
    mass_matrix,
    own_mass,
    plain_mass,
    ramp,
    spare_matrix,
    unit_mass,
)
from fesplit.discretization.assembly.nonlinear import FormTerms
from fesplit.discretization.assembly.pieces import (
    Assembly,
    Pieces,
    is_finite,
    join,
    scaled,
)
from fesplit.discretization.assembly.points import point_load
from fesplit.discretization.assembly.storage import StorageTerms
from fesplit.discretization.constraints.bounds import NodalBounds
from fesplit.discretization.constraints.rows import Discrete
from fesplit.discretization.forms.compiling import Tracked, as_expression, at_time, data_of
from fesplit.discretization.forms.guards import SignGuards
from fesplit.discretization.forms.switching import Switches
from fesplit.discretization.forms.terms import Terms, tested_with_one
from fesplit.discretization.geometry.parts import overlap
from fesplit.discretization.spaces.layout import Layout
from fesplit.errors import SolveError
from fesplit.model.constraints import Bounds, is_lumped, is_nodal
from fesplit.model.functions import number_of
from fesplit.model.parts import FieldIntegral
from fesplit.model.problem import Problem, follows_time
from fesplit.model.sources import PointSource
from fesplit.model.terms import is_factor, vanishes
from fesplit.operators.constraints import ConstraintMatrix
from fesplit.operators.subsystem import Spaces, Subsystem
from fesplit.runtime.clock import Clock
from fesplit.runtime.parallel import Array, Checks, anywhere, largest


def build_subsystem(
    problem: Problem,
    terms: Terms,
    layout: Layout,
    whole: Layout,
    constraints: Mapping[str, Discrete],
    clock: Clock,
    guards: SignGuards,
    rules: StorageRules,
    start: float,
) -> Subsystem:
    """Return the subsystem of the fields in `layout`. Its matrices are assembled on demand."""
    of_stiffness, of_source = Switches(problem.time), Switches(problem.time)
    stiffness = {
        key: list(map(of_stiffness.replace, x))
        for key, x in terms.stiffness.items()
        if key[0] in layout
    }
    source = {key: of_source.replace(x) for key, x in terms.source.items() if key in layout}
    nonlinear = {key: term for key, term in terms.nonlinear.items() if key in layout}
    matrix = ConstraintMatrix(
        layout.comm, layout.size, [item.rows for item in constraints.values()]
    )

    def values(t: float) -> Array:
        result, t = np.empty(matrix.size), clock(t)
        for name, item in constraints.items():
            result[matrix.spans[name]] = item.values(t)

        def refuse() -> None:
            bad = [
                name
                for name, at in matrix.spans.items()
                if largest(layout.comm, result[at]) == np.inf
            ]
            raise SolveError(f"The value of {bad[0]!r} is not finite at t = {t:.6g}. Correct it.")

        if constraints:
            Checks.suspect(layout.comm, not np.isfinite(result).all(), refuse)
        return result

    mass: Callable[[], Matrix] = cache(lambda: mass_matrix(problem, layout))
    coupled = any(isinstance(key, tuple) and key[0] in layout for key in problem.mass)
    stated, storage = any(key in layout for key in problem.mass), None
    if any(row in layout for row in [*problem.storage, *(row for row, _ in problem.varying_mass)]):
        storage = StorageTerms(problem, layout, mass(), clock, guards, rules)
        storage.start(layout.read(), start)
        coupled = coupled or storage.couples
    massless = stated and anywhere(
        layout.comm, not (storage.latest if storage else mass()).diagonal().all()
    )
    algebraic = coupled or massless
    # With an N, even one that is zero, the stepper iterates.
    iterates = bool(nonlinear) or not all(item.is_affine for item in matrix.relations.values())
    limits = {
        k: x for k, x in problem.constraints.items() if isinstance(x, Bounds) and x.field in layout
    }
    points = {k: x for k, x in problem.point_sources.items() if x.field in layout}

    acts_on = {
        name: [layout.position(field) for field in problem.constraints[name].fields]
        for name in constraints
    }

    def extent(t: float) -> Array:
        sizes = np.zeros(len(layout.fields))
        for name, item in constraints.items():
            sizes[acts_on[name][0]] = max(sizes[acts_on[name][0]], item.extent(t))
        return sizes

    stiffness_at = at_time(
        problem.time, of_stiffness.before(_stiffness(problem, layout, stiffness))
    )
    source_at = at_time(problem.time, of_source.before(_source(layout, source, points)))

    def exchange() -> tuple[Callable[[float], Matrix | None], FormTerms | None]:
        parts = {
            key: [x for x in map(tested_with_one, terms) if not vanishes(x)]
            for key, terms in stiffness.items()
        }
        linear = _stiffness(problem, layout, {key: terms for key, terms in parts.items() if terms})
        at = at_time(problem.time, of_stiffness.before(linear))
        forms = {key: y for key, x in nonlinear.items() if not vanishes(y := tested_with_one(x))}
        return lambda t: at(clock(t)), FormTerms(
            layout, forms, problem.time, clock
        ) if forms else None

    return Subsystem(
        fields=layout.parts(),
        positions=[whole.position(field) for field in layout.fields],
        span=whole.place(layout.fields),
        species=layout.components(),
        spaces=_spaces(problem, layout),
        massless=massless,
        coupled_mass=coupled,
        inert=not any(
            [stiffness, source, points, constraints, limits, nonlinear, storage, algebraic]
        ),
        constant_mass=mass,
        storage=storage,
        metric=cache(lambda: plain_mass(layout)) if algebraic or storage else mass,
        stiffness=lambda t: stiffness_at(clock(t)),
        nonlinear=FormTerms(layout, nonlinear, problem.time, clock) if iterates else None,
        source=lambda t: source_at(clock(t)),
        exchange=exchange,
        bounds=NodalBounds(problem, limits, layout, clock, matrix) if limits else None,
        constraints=matrix,
        acts_on=acts_on,
        values=values,
        timed=any(follows_time(problem, problem.constraints[name]) for name in constraints),
        extent=extent,
        clock=clock,
    )


def _spaces(problem: Problem, layout: Layout) -> Spaces:
    dimension, nodes = problem.mesh.topology.dim, [layout.nodes(x) for x in layout.fields]
    homes = [None if is_lumped(field) else field.function_space.mesh for field in layout.fields]
    kinds = [(x.ufl_element().family_name, x.ufl_shape) for x in layout.fields]
    return Spaces(
        dimension=dimension,
        nodal=all(map(is_nodal, layout.fields)),
        edges=kinds == [("N1E", (dimension,))],
        node_sets=[nodes.index(item) for item in nodes],
        overlaps=np.array([[bool(x and y) and overlap(x, y) for x in homes] for y in homes]),
        lumped=np.array([x is None for x in homes]),
        integrals=np.array([isinstance(x, FieldIntegral) for x in layout.fields]),
        laplacian=lambda: laplacian(problem, layout),
        coarsening=cache(lambda: coarsening(layout)),
        auxiliary_spaces=cache(lambda: auxiliary_spaces(layout.fields[0])),
        ramp=cache(lambda: ramp(layout)),
    )


def _stiffness(
    problem: Problem, layout: Layout, terms: Mapping[Any, list[Any]]
) -> Callable[[], Matrix | None]:
    def assembler(row: fem.Function, column: fem.Function, term: Any) -> Callable[[], Pieces]:
        if isinstance(term, ufl.Form):
            form = Assembly(layout.comm, term, f"The stiffness of {row.name!r}")
            kinds = {item.integral_type() for item in term.integrals()}
            fits = row is column and kinds <= {"cell", "exterior_facet"}
            return lambda: form.pieces(spare_matrix(row) if fits else None)
        stated = problem.mass.get(row, 1.0)
        massless = is_factor(stated) and not number_of(stated)
        mass = unit_mass(row) if massless else own_mass(problem, row)
        return lambda: scaled(number_of(term), mass)

    parts = [
        (key, assembler(key[0], key[1], term)) for key, items in terms.items() for term in items
    ]

    def assemble() -> Matrix | None:
        if not terms:
            return None
        PETSc.garbage_cleanup(layout.comm)
        pieces = [(key, part()) for key, part in parts]
        if not is_finite(layout.comm, (item for _, item in pieces)):
            raise SolveError(
                f"The stiffness of {layout.fields[0].name!r} is not finite. Check its data."
            )
        return join(layout, layout, pieces)

    return Tracked(layout.comm, data_of(x for items in terms.values() for x in items), assemble)


def _source(
    layout: Layout, terms: Mapping[Any, ufl.Form], points: Mapping[str, PointSource]
) -> Callable[[], Array | None]:
    loads = [point_load(item, name, layout) for name, item in points.items()]
    numbers = [
        as_expression(x, "A point source") for item in points.values() for x in (item.at, item.rate)
    ]
    forms = {
        field: Assembly(layout.comm, term, f"The source of {field.name!r}")
        for field, term in terms.items()
    }

    def assemble() -> Array | None:
        if not (forms or loads):
            return None
        load = np.zeros(layout.size)
        for field, form in forms.items():
            load[layout.span(field)] = form.vector()
        for point in loads:
            load += point()

        def refuse() -> None:
            name = layout.fields[layout.parts().sizes(load).argmax()].name
            raise SolveError(f"The source of {name!r} is not finite. Check its data.")

        Checks.suspect(layout.comm, not np.isfinite(load).all(), refuse)
        return load

    return Tracked(layout.comm, data_of([*terms.values(), *numbers]), assemble)
