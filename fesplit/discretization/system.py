"""The whole discrete problem."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from fesplit.core.errors import InputError
from fesplit.core.graph import Formula, Kinetics
from fesplit.core.parallel import Array, together
from fesplit.core.system import Block
from fesplit.discretization.forms import as_expression
from fesplit.discretization.layout import Layout
from fesplit.discretization.nodes import Nodes
from fesplit.discretization.operators import build_block
from fesplit.discretization.pointwise import Translator
from fesplit.discretization.rows import Discrete, discretize
from fesplit.model.problem import Problem


class DiscreteProblem:
    """A Problem as arrays and matrices. Building it is collective.

    With `joined`, all fields form one block, as a right-inverse of the user's needs.

    Attributes:
        layout: The order of the state.
        blocks: The independent parts of the linear flow.
        kinetics: The independent parts of the reaction flow.
        constraints: Each constraint's rows, values and multiplier.
    """

    def __init__(self, problem: Problem, *, joined: bool = False) -> None:
        groups = _by_nodes(problem.fields)
        self.layout = layout = Layout(
            [field for _, fields in groups for field in fields],
            [nodes for nodes, fields in groups for _ in fields],
        )
        if callable(problem.reaction) and len(groups) > 1:
            raise InputError(
                "A NumPy reaction needs all fields on the same nodes. Give them the same degree, "
                "or state the reaction in UFL."
            )
        self.kinetics = [_kinetics(problem, layout, fields) for _, fields in groups]
        self.blocks: list[Block] = []
        self.constraints: dict[str, Discrete] = {}
        for fields in [layout.fields] if joined else _coupled(problem, layout.fields):
            part = layout.part(fields)
            found = {
                name: discretize(constraint, name, part, problem)
                for name, constraint in problem.constraints.items()
                if constraint.field in part
            }
            self.blocks.append(build_block(problem, part, layout.span(*fields), found))
            self.constraints |= found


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


def _coupled(problem: Problem, fields: Sequence[fem.Function]) -> list[Sequence[fem.Function]]:
    """Cut the list of fields wherever no linear term and no constraint reaches across."""
    position = {field: k for k, field in enumerate(fields)}
    links = [
        *problem.stiffness,
        *(constraint.fields for constraint in problem.constraints.values()),
    ]
    cuts = set(range(len(fields) + 1))
    for link in links:
        places = [position[field] for field in link]
        cuts -= set(range(min(places) + 1, max(places) + 1))
    edges = sorted(cuts)
    return [fields[start:stop] for start, stop in itertools.pairwise(edges)]


def _kinetics(problem: Problem, layout: Layout, fields: list[fem.Function]) -> Kinetics:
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
            outputs += translator.translate(problem.reaction.get(field, 0), field.ufl_shape, label)
        rate = translator.formula(outputs)
    return Kinetics(
        layout.comm, layout.span(*fields), part.species(), nodes.points, rate, part.describe
    )


def _numpy_rate(
    problem: Problem, nodes: Nodes, reaction: Callable[..., Array]
) -> Callable[[Array, float], Array]:
    samplers = {
        name: nodes.sampler(as_expression(item, f"Coefficient {name!r}"))
        for name, item in problem.coefficients.items()
    }

    def rate(w: Array, t: float) -> Array:
        data = {name: _squeezed(sample()) for name, sample in samplers.items()}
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
