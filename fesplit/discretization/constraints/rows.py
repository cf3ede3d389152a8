"""The rows of B and the values G(t) of each kind of constraint. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fesplit.discretization.assembly.pieces import Assembly, assemble_pieces, join
from fesplit.discretization.constraints.periodic import periodic_pairs
from fesplit.discretization.constraints.relations import Relation, partner_nodes
from fesplit.discretization.constraints.walls import slip_rows
from fesplit.discretization.forms.compiling import (
    Tracked,
    as_expression,
    at_time,
    compile_form,
    data_of,
)
from fesplit.discretization.geometry.regions import integral, nodes_on, regions_of
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.moments import moment_function
from fesplit.discretization.spaces.nodes import Nodes, assign, copy_of, stored_components
from fesplit.discretization.spaces.pointwise import nodal_function
from fesplit.discretization.spaces.submeshes import meeting, never_meet
from fesplit.errors import FesplitError, InputError
from fesplit.model import constraints as model
from fesplit.model.checks import is_relation
from fesplit.model.problem import Problem
from fesplit.model.terms import is_function, vanishes
from fesplit.operators.constraints import DenseRow, NodalRows, Rows, SparseRows
from fesplit.runtime.parallel import Array, Indices, anywhere, largest, together, total


@dataclass(frozen=True, eq=False)
class Discrete:
    """A constraint in numbers.

    Attributes:
        rows: Its rows of B.
        values: Gives its part of G(t).
        multiplier: Turns its part of λ into what the user is handed.
        extent: Gives the largest value at t that its formula has at any node of the field.
    """

    rows: Rows
    values: Callable[[float], Array]
    multiplier: Callable[[Array], float | fem.Function]
    extent: Callable[[float], float] = lambda t: 0.0


@singledispatch
def discretize(
    constraint: model.Constraint, name: str, layout: Layout, problem: Problem
) -> Discrete:
    """Discretize a constraint on fields of `layout`."""
    raise InputError(f"Constraint {name!r} has the unknown type {type(constraint).__name__}.")


def components_of(constraint: Any, name: str) -> list[int]:
    """Return the components that a nodal constraint acts on."""
    everything = list(range(constraint.field.function_space.dofmap.bs))
    if getattr(constraint, "component", None) is None:
        return everything
    if constraint.component not in everything:
        raise InputError(f"The component of {name!r} must be one of {everything}.")
    return [constraint.component]


def values_at(
    constraint: Any, value: Any, where: Nodes, nodes: Indices, problem: Problem, label: str
) -> Callable[[float], Array]:
    """Return the function of t that gives a value at nodes, one component after the other."""
    if not model.is_nodal(constraint.field):
        return moment_function(constraint.field.function_space, nodes, value, problem.time, label)
    shape, entries = (), np.zeros(1, dtype=int)
    if constraint.component is None:
        shape = constraint.field.ufl_shape
        entries = np.unique(stored_components(constraint.field.function_space), return_index=True)[
            1
        ]
    function = nodal_function(where, nodes, value, shape, problem.time, label)
    return lambda t: function(t)[entries].ravel()


def dofs_of(layout: Layout, field: fem.Function, components: list[int], nodes: Indices) -> Indices:
    return np.concatenate([layout.local(field, component, nodes) for component in components])


def _nodal(
    rows: NodalRows, values: Callable[[float], Array], layout: Layout, field: Any
) -> Discrete:
    def forces(multipliers: Array) -> fem.Function:
        function = copy_of(field, rows.name)
        columns, weights = rows.slants or (rows.dofs[:, None], 1.0)
        force = np.bincount(columns.ravel(), (weights * multipliers[:, None]).ravel(), layout.size)
        assign(function, force[layout.span(field)])
        return function

    return Discrete(rows, values, forces)


def _prescribed_nodes(constraint: model.Prescribed, name: str, layout: Layout) -> Indices:
    exterior = isinstance(constraint, model.Dirichlet)
    return layout.nodes(constraint.field).select(constraint.on, repr(name), exterior=exterior)


@discretize.register
def _prescribed(
    constraint: model.Prescribed, name: str, layout: Layout, problem: Problem
) -> Discrete:
    field = constraint.field
    where, nodes = layout.nodes(field), _prescribed_nodes(constraint, name, layout)
    dofs = dofs_of(layout, field, components_of(constraint, name), nodes)
    kept = np.ones(len(dofs), dtype=bool)
    for key, other in problem.constraints.items():
        rival = isinstance(other, model.Prescribed) and other.field is field
        if rival and isinstance(other, model.Prescribed) and other.priority > constraint.priority:
            taken = dofs_of(
                layout, field, components_of(other, key), _prescribed_nodes(other, key, layout)
            )
            kept &= ~np.isin(dofs, taken)
    label = f"The value of {name!r}"
    if is_relation(constraint, problem.fields):
        nodes = nodes[kept.reshape(-1, len(nodes)).all(axis=0)] if len(nodes) else nodes
        dofs = dofs_of(layout, field, components_of(constraint, name), nodes)
        relation = Relation(constraint, label, layout, nodes, dofs, problem)
        rows = NodalRows(name, dofs, np.full(len(dofs), -1), True, relation=relation)
        return _nodal(rows, lambda t: np.zeros(len(dofs)), layout, field)
    value = values_at(constraint, constraint.value, where, nodes, problem, label)
    rows = NodalRows(
        name, dofs[kept], np.full(kept.sum(), -1), isinstance(constraint, model.Dirichlet)
    )

    def extent(t: float) -> float:
        everywhere = np.arange(where.count)
        try:
            with np.errstate(all="ignore"):
                found = values_at(constraint, constraint.value, where, everywhere, problem, "")(t)
        except FesplitError:
            return 0.0
        return largest(layout.comm, found[np.isfinite(found)])

    return replace(_nodal(rows, lambda t: value(t)[kept], layout, field), extent=extent)


@discretize.register
def _coupling(constraint: model.Coupling, name: str, layout: Layout, problem: Problem) -> Discrete:
    (field, to), where = constraint.fields, layout.nodes(constraint.field)
    lumped, components = model.is_lumped(to), components_of(constraint, name)
    others = partner_nodes(where, to, f"Constraint {name!r}")
    if constraint.on is not None:
        nodes = where.select(constraint.on, repr(name))
    else:
        nodes = np.arange(where.count) if lumped else where.select(meeting(field, to), repr(name))
    if not anywhere(layout.comm, len(nodes := nodes[others[nodes] >= 0])):
        raise never_meet(field, to, constraint.on)
    dofs = dofs_of(layout, field, components, nodes)
    partners = [layout.numbers(to, 0 if lumped else k, others[nodes]) for k in components]
    rows = NodalRows(name, dofs, np.concatenate(partners), boundary=False, lumped=lumped)
    if constraint.value is None:
        label = f"The offset of {name!r}"
        offset = values_at(constraint, constraint.offset, where, nodes, problem, label)
        return _nodal(rows, offset, layout, field)
    relation = Relation(constraint, f"The value of {name!r}", layout, nodes, dofs, problem)
    return _nodal(replace(rows, relation=relation), lambda t: np.zeros(len(dofs)), layout, field)


@discretize.register
def _periodic(constraint: model.Periodic, name: str, layout: Layout, problem: Problem) -> Discrete:
    field = constraint.field
    components = components_of(constraint, name)
    nodes, images = periodic_pairs(constraint, layout.nodes(field), repr(name))
    partners = np.concatenate(
        [layout.numbers(field, component, images) for component in components]
    )
    rows = NodalRows(name, dofs_of(layout, field, components, nodes), partners, True)
    return _nodal(rows, lambda t: np.zeros(len(partners)), layout, field)


@discretize.register
def _slip(constraint: model.Slip, name: str, layout: Layout, problem: Problem) -> Discrete:
    field, where = constraint.field, layout.nodes(constraint.field)
    own = {key: item for key, item in problem.constraints.items() if item.field is field}
    free = np.ones((where.count, field.function_space.dofmap.bs), dtype=bool)
    for key, other in own.items():
        if isinstance(other, model.Prescribed | model.Coupling):
            on = other.on or meeting(*other.fields)
            taken = where.select(on, repr(key), exterior=isinstance(other, model.Dirichlet))
            free[np.ix_(taken, components_of(other, key))] = False
    walls = {key: item.on for key, item in own.items() if isinstance(item, model.Slip)}
    pairs = [
        periodic_pairs(x, where, repr(key))
        for key, x in own.items()
        if isinstance(x, model.Periodic)
    ]
    nodes, normals, pivots = slip_rows(where, walls, name, free, pairs)
    columns = (
        dofs_of(layout, field, components_of(constraint, name), nodes).reshape(normals.T.shape).T
    )
    dofs = columns[np.arange(len(nodes)), pivots]
    rows = NodalRows(name, dofs, np.full(len(nodes), -1), boundary=True, slants=(columns, normals))
    value = nodal_function(
        where, nodes, constraint.value, (), problem.time, f"The value of {name!r}"
    )
    return _nodal(rows, lambda t: value(t)[0], layout, field)


def _require_constant_rows(form: Any, name: str, problem: Problem) -> None:
    if any(item is problem.time for item in data_of([form])):
        raise InputError(
            f"The left side of {name!r} depends on time, but the method needs a fixed operator D. "
            "Only a constraint's value may depend on time."
        )


@discretize.register
def _integral(constraint: model.Integral, name: str, layout: Layout, problem: Problem) -> Discrete:
    field, comm = constraint.field, layout.comm
    weight = as_expression(constraint.weight, f"The weight of {name!r}")
    if weight.ufl_shape != field.ufl_shape:
        raise InputError(
            f"The weight of {name!r} has the shape {weight.ufl_shape}, but {field.name!r} has "
            f"{field.ufl_shape}. Give a weight of the field's shape: the normal for a flow rate."
        )
    _require_constant_rows(weight, name, problem)
    integrand = ufl.inner(weight, ufl.TestFunction(field.function_space))
    form = integral(field.function_space.mesh, integrand, constraint.on, repr(name))
    weights = np.zeros(layout.size)
    if not vanishes(form):
        weights[layout.span(field)] = Assembly(comm, form, f"The weight of {name!r}").vector()
    if not 0 < largest(comm, weights) < np.inf:
        raise InputError(f"The weight of {name!r} is zero everywhere, or not finite. Correct it.")
    value, label = constraint.value, f"The value of {name!r}"
    if model.is_conserved(constraint):
        value = float(total(comm, weights @ layout.read()))
    if is_function(value):

        def values(t: float) -> Array:
            with together(comm, label):
                number = np.array([value(t)], dtype=float).reshape(1)
            return number

        return Discrete(DenseRow(name, weights), values, lambda multiplier: float(multiplier[0]))
    expression = as_expression(value, label)
    if ufl.algorithms.extract_type(expression, (ufl.classes.GeometricQuantity, ufl.Coefficient)):
        raise InputError(f"{label} varies in space, but an integral is one number. Use only t.")
    # Without x in it, the value needs no node; a stand-in gives the result its one entry.
    single = nodal_function(
        layout.nodes(field), np.zeros(1, int), expression, (), problem.time, label
    )
    return Discrete(
        DenseRow(name, weights), lambda t: single(t)[0], lambda multiplier: float(multiplier[0])
    )


def _tested_nodes(field: fem.Function, tested: Layout, problem: Problem) -> Array:
    """Return 1 for each multiplier in use. A potential's gradient must be a test function too."""
    kept, potential = np.ones(tested.size), tested.fields[0]
    spaces = [item.ufl_element().sobolev_space for item in (field, potential)]
    if spaces == [ufl.HCurl, ufl.H1] and not potential.ufl_shape:
        for name, item in problem.constraints.items():
            if isinstance(item, model.Prescribed) and item.field is field:
                exterior = isinstance(item, model.Dirichlet)
                regions = regions_of(
                    field.function_space.mesh, item.on, repr(name), exterior=exterior
                )
                kept[nodes_on(potential.function_space, regions)] = 0
    return kept


def _weak_rows(
    constraint: model.Weak | model.Divergence,
    form: ufl.Form,
    value: ufl.Form | None,
    name: str,
    layout: Layout,
    problem: Problem,
) -> Discrete:
    field, multiplier, comm = constraint.field, constraint.multiplier, layout.comm
    space, tested = multiplier.function_space, Layout([multiplier])
    multiplier.name = name
    label = f"Constraint {name!r}"
    matrix = join(tested, layout, {(multiplier, field): Assembly(comm, form, label).pieces()})
    kept = _tested_nodes(field, tested, problem)
    if anywhere(comm, not kept.all()):
        matrix = matrix.scaled(left=kept)
    gram = compile_form(comm, ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx)
    mass = join(tested, tested, {(multiplier, multiplier): assemble_pieces(gram)})
    load = None if vanishes(value) else Assembly(comm, value, label)
    values = Tracked(
        comm,
        data_of([value]),
        lambda: np.zeros(tested.size) if load is None else kept * load.vector(),
    )

    def function(multipliers: Array) -> fem.Function:
        tested.write(multipliers)
        return copy_of(multiplier, name)

    rows = SparseRows(name, matrix, mass, space.dofmap.bs)
    return Discrete(rows, at_time(problem.time, values), function)


@discretize.register
def _divergence(
    constraint: model.Divergence, name: str, layout: Layout, problem: Problem
) -> Discrete:
    # With this sign the multiplier is the pressure.
    test = -ufl.TestFunction(constraint.multiplier.function_space)
    form = ufl.div(ufl.TrialFunction(constraint.field.function_space)) * test * ufl.dx
    value = as_expression(constraint.value, f"The value of {name!r}")
    if value.ufl_shape:
        raise InputError(f"The value of {name!r} is a divergence, and so must be a scalar.")
    load = value * test * ufl.dx(constraint.field.function_space.mesh)
    return _weak_rows(constraint, form, load, name, layout, problem)


@discretize.register
def _weak(constraint: model.Weak, name: str, layout: Layout, problem: Problem) -> Discrete:
    test, trial = constraint.form.arguments()
    value = constraint.value
    if trial.ufl_function_space() != constraint.field.function_space:
        raise InputError(f"The form of {name!r} needs its trial function in the field's space.")
    if value is not None and not (
        isinstance(value, ufl.Form) and value.arguments() in ((), (test,))
    ):
        raise InputError(f"The value of {name!r} must be a linear form in the multiplier's space.")
    _require_constant_rows(constraint.form, name, problem)
    return _weak_rows(constraint, constraint.form, value, name, layout, problem)
