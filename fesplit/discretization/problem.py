"""The whole discrete problem."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fesplit.discretization.assembly.integrals import evaluation
from fesplit.discretization.assembly.lumping import StorageRules
from fesplit.discretization.constraints.rows import Discrete, discretize
from fesplit.discretization.forms.compiling import as_expression, at_time
from fesplit.discretization.forms.cut_cells import with_cut_cells
from fesplit.discretization.forms.extension import Extended
from fesplit.discretization.forms.guards import SignGuards
from fesplit.discretization.forms.mixed import involved, split
from fesplit.discretization.forms.terms import Terms, sort_terms
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import Nodes
from fesplit.discretization.spaces.pointwise import Translator
from fesplit.discretization.subsystems import build_subsystem
from fesplit.errors import InputError
from fesplit.model.constraints import Bounds, is_conserved
from fesplit.model.problem import Problem, terms_of
from fesplit.model.terms import fields_in
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.clock import Clock
from fesplit.runtime.parallel import Array, together
from fesplit.symbolic.graph import Formula, Kinetics

type _Link = Sequence[fem.Function]


class DiscreteProblem:
    """A Problem as arrays and matrices. Building it is collective.

    Args:
        problem: The problem.
        joined: Whether all fields form one subsystem, as a right-inverse of the user's needs.
        reacting: Whether fields that react with each other share a subsystem.
        conserved: Values of integrals to keep, in place of those that the fields hold now.
        start: The time that belongs to the fields' values.
        rules: The quadratures of the storages, if an earlier part of the run has chosen them.

    Attributes:
        clock: Confines the times at which all data are evaluated.
        reacting: Whether fields that react with each other share a subsystem.
        guards: The switches that keep undershoots out of roots and denominators.
        transports: Whether some assembled term holds a field.
        layout: The order of the state.
        subsystems: The independent parts of the assembled terms.
        kinetics: The independent parts of the reaction flow.
        constraints: Each constraint's rows, values and multiplier.
        conserved: The value of each integral that keeps its initial one.
        obstacle: Why no splitting can solve the problem, or None.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        joined: bool = False,
        reacting: bool = False,
        conserved: Mapping[str, float] | None = None,
        start: float = 0.0,
        rules: StorageRules | None = None,
    ) -> None:
        self.clock, groups = Clock(), _by_nodes(problem.fields)
        self.layout = layout = Layout(
            [field for _, fields in groups for field in fields],
            [nodes for nodes, fields in groups for _ in fields],
        )
        if callable(problem.reaction) and len(groups) > 1:
            raise InputError(
                "A NumPy reaction needs all fields on the same nodes. Give them the same degree, "
                "or state the reaction in UFL."
            )
        _require_fields_present(problem)
        evaluation(terms_of(problem))()
        terms, self.rules = sort_terms(problem), rules or StorageRules(problem, start)
        self.reacting = reacting = reacting or bool(terms.causes)
        self.guards = SignGuards(problem.fields if reacting else ())
        for field, form in terms.nonlinear.items():
            form = self.rules.fluxes(with_cut_cells(form, problem.fields), field)
            terms.nonlinear[field] = self.guards.guard(form)
        self.transports = bool(terms.stiffness or terms.nonlinear)
        self.kinetics = [
            _kinetics(problem, layout, fields, self.clock, self.guards) for _, fields in groups
        ]
        self.subsystems: list[Subsystem] = []
        self.constraints: dict[str, Discrete] = {}
        kept = [name for name, item in problem.constraints.items() if is_conserved(item)]
        stated = problem.constraints | {
            name: replace(problem.constraints[name], value=value)  # type: ignore[call-arg]
            for name, value in (conserved or {}).items()
        }
        links = [
            link
            for kinetics, (_, fields) in zip(self.kinetics, groups, strict=True)
            for link in (_partners(kinetics, fields) if reacting else ())
        ]
        for fields in [layout.fields] if joined else _coupled(problem, terms, layout.fields, links):
            part = layout.part(fields)
            found = {
                name: discretize(constraint, name, part, problem)
                for name, constraint in stated.items()
                if constraint.field in part and not isinstance(constraint, Bounds)
            }
            self.subsystems.append(
                build_subsystem(
                    problem,
                    terms,
                    part,
                    layout,
                    found,
                    self.clock,
                    self.guards,
                    self.rules,
                    start,
                )
            )
            self.constraints |= found
        self.conserved = {name: float(self.constraints[name].values(0.0)[0]) for name in kept}
        for field in [*problem.storage, *(row for row, _ in problem.varying_mass)]:
            if callable(problem.reaction) or field in problem.reaction:
                raise InputError(
                    f"A reaction is multiplied by a constant mass, but that of {field.name!r} "
                    "varies. Give that term in `source`, which may contain the fields."
                )
        causes = [
            _check_algebraic(problem, terms, subsystem)
            for subsystem in self.subsystems
            if subsystem.algebraic
        ]
        self.obstacle = next(iter(terms.causes + causes), None)


def _require_fields_present(problem: Problem) -> None:
    """Refuse a term that uses a field where it does not live, while the term still names it."""
    forms = [(row, "source", x) for row, x in problem.source.items()] + [
        (row, "stiffness", ufl.action(x, column))
        for (row, column), x in problem.stiffness.items()
        if isinstance(x, ufl.Form)
    ]
    for row, role, form in forms:
        if involved(form):
            split(form, Extended(), f"The {role} of {row.name!r}")


def _check_algebraic(problem: Problem, terms: Terms, subsystem: Subsystem) -> str:
    """Refuse what a singular mass cannot mean, and return what makes it singular."""
    mass, fields = subsystem.mass().absolute(), {field.name: field for field in problem.fields}
    ones = np.ones(mass.rows)
    rows, columns = (subsystem.fields.sizes(x) for x in (mass @ ones, mass.transposed(ones)))
    stated = {row for row, _ in terms.stiffness} | {*terms.nonlinear}
    stated |= {field for constraint in problem.constraints.values() for field in constraint.fields}
    for name, row, column in zip(subsystem.fields.names, rows, columns, strict=True):
        if not column and not callable(problem.reaction) and fields[name] in problem.reaction:
            raise InputError(
                f"A reaction is multiplied by the mass, and {name!r} has none. Give that term in "
                "`source`, which may contain the fields."
            )
        if not row and fields[name] not in stated:
            raise InputError(
                f"Nothing determines {name!r}: it has no mass, and no term that depends on a field."
            )
    if problem.right_inverse != "orthogonal":
        raise InputError(
            f"The mass of {subsystem.name} is singular, which needs the default right-inverse."
        )
    for key in problem.mass:
        if isinstance(key, tuple) and key[0].name in subsystem.fields.names:
            return f"the mass couples {key[0].name!r} with {key[1].name!r}"
    name = subsystem.fields.names[
        int(subsystem.fields.sizes((mass.diagonal() == 0).astype(float)).argmax())
    ]
    return f"{name!r} has no mass, and so is algebraic"


def _by_nodes(fields: Sequence[fem.Function]) -> list[tuple[Nodes, list[fem.Function]]]:
    groups: list[tuple[Nodes, list[fem.Function]]] = []
    for field in fields:
        members = next(
            (group for nodes, group in groups if nodes.shared_with(field.function_space)), None
        )
        if members is None:
            groups.append((Nodes(field.function_space), [field]))
        else:
            members.append(field)
    return groups


def _partners(kinetics: Kinetics, fields: Sequence[fem.Function]) -> Iterator[_Link]:
    """Yield the fields that a reaction couples."""
    owners = [field for field in fields for _ in range(field.function_space.dofmap.bs)]
    if isinstance(kinetics.rate, Formula):
        graph = kinetics.rate.graph
        for owner, output in zip(owners, kinetics.rate.outputs, strict=True):
            used = (graph.nodes[index] for index in graph.needed([output]))
            yield [owner, *(owners[int(node.value)] for node in used if node.op == "state")]
    elif kinetics.rate is not None:
        yield fields


def _coupled(
    problem: Problem, terms: Terms, fields: _Link, reactions: Sequence[_Link]
) -> list[_Link]:
    """Group the fields that are linked. One without linear terms stays alone: it needs no solve."""
    links = [
        *terms.stiffness,
        *(key for key in problem.mass if isinstance(key, tuple)),
        *([field] for field in terms.source),
        *([field, *fields_in(form, fields)] for field, form in terms.nonlinear.items()),
        *([field, *fields_in(form, fields)] for field, form in problem.storage.items()),
        *([*key, *fields_in(form, fields)] for key, form in problem.varying_mass.items()),
        *([item.field] for item in problem.point_sources.values()),
        *(
            [*item.fields, *fields_in(getattr(item, "value", None), fields)]
            for item in problem.constraints.values()
        ),
    ]
    active = {field for link in links for field in link}
    labels = {field: k for k, field in enumerate(fields)}
    for link in [*links, *reactions]:
        merged = {labels[field] for field in link}
        labels = {key: min(merged) if label in merged else label for key, label in labels.items()}
    groups: dict[int, list[fem.Function]] = {}
    for k, field in enumerate(fields):
        groups.setdefault(labels[field] if field in active else -1 - k, []).append(field)
    return list(groups.values())


def _kinetics(
    problem: Problem, layout: Layout, fields: list[fem.Function], clock: Clock, guards: SignGuards
) -> Kinetics:
    part, nodes = layout.part(fields), layout.nodes(fields[0])
    rate: Formula | Callable[[Array, float], Array] | None = None
    if callable(problem.reaction):
        rate = _numpy_rate(problem, nodes, problem.reaction)
    elif any(field in problem.reaction for field in fields):
        others = [field for field in problem.fields if field not in part]
        translator = Translator(nodes, problem.time, fields, others)
        outputs = []
        for field in fields:
            label = f"The reaction of {field.name!r}"
            outputs += translator.translate_like(
                guards.guard(problem.reaction.get(field, 0)), field, label
            )
        rate = translator.formula(outputs)
    return Kinetics(
        layout.comm, layout.span(*fields), part.species(), nodes.points, rate, part.describe, clock
    )


def _numpy_rate(
    problem: Problem, nodes: Nodes, reaction: Callable[..., Array]
) -> Callable[[Array, float], Array]:
    samplers = {
        name: at_time(problem.time, nodes.sampler(as_expression(item, f"Coefficient {name!r}")))
        for name, item in problem.coefficients.items()
    }

    def rate(w: Array, t: float) -> Array:
        data = {name: _squeezed(sample(t)) for name, sample in samplers.items()}
        with together(nodes.mesh.comm, f"The reaction at t = {t:.6g}"), np.errstate(all="ignore"):
            values = call_nodal(reaction, [w], nodes.points, t, data)
        return values

    return rate


def _squeezed(values: Array) -> Array:
    return values[0] if len(values) == 1 else values


def call_nodal(
    function: Callable[..., Array],
    arrays: Sequence[Array],
    x: Array,
    t: float,
    data: dict[str, Array],
) -> Array:
    """Call a user's function of arrays (species, nodes); one species has no first axis."""
    result = np.empty_like(arrays[0])
    if result.size:
        values = function(*(_squeezed(array) for array in arrays), x, t, **data)
        if values is None:
            raise TypeError("the function returned None instead of an array")
        result[:] = values
    return result
