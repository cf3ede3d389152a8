"""Translating UFL expressions into graphs over nodal values."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from fesplit.discretization.forms.compiling import Tracked, as_expression, data_of
from fesplit.discretization.spaces.nodes import Nodes, stored_components
from fesplit.errors import InputError
from fesplit.model.constraints import is_lumped
from fesplit.model.functions import Signal, tag_of
from fesplit.model.terms import is_function
from fesplit.runtime.parallel import Array, Checks, Indices, raise_together
from fesplit.symbolic.graph import FUNCTIONS, Formula, Graph

_OPERATORS = {
    nodes.Sum: "add",
    nodes.Product: "mul",
    nodes.Division: "div",
    nodes.Power: "pow",
    nodes.Abs: "abs",
    nodes.Atan2: "atan2",
    nodes.MinValue: "min",
    nodes.MaxValue: "max",
    nodes.LT: "less",
    nodes.EQ: "equal",
    nodes.AndCondition: "min",
    nodes.OrCondition: "max",
    nodes.Conditional: "select",
    nodes.Ln: "log",
    **{getattr(nodes, name.title()): name for name in FUNCTIONS if name != "log"},
}
type _Bound = dict[int, int]


class Translator:
    """Builds a Formula from expressions of x, t, Constants, coefficients and the species.

    Args:
        where: The nodes at which the expressions are evaluated.
        time: What stands for t: a Constant, or a scalar field that the caller is to vary.
        species: The fields whose components are the graph's states.
        others: Unknown fields that are out of reach, since they have other nodes.
        chosen: The nodes to evaluate at; by default all.
    """

    def __init__(
        self,
        where: Nodes,
        time: fem.Constant | None,
        species: Sequence[fem.Function] = (),
        others: Sequence[fem.Function] = (),
        chosen: Indices | slice = slice(None),
    ) -> None:
        self.graph = Graph()
        self._where, self._time, self._chosen = where, time, chosen
        widths = [field.function_space.dofmap.bs for field in species]
        self._states = {
            field: first + stored_components(field.function_space)
            for field, first in zip(species, itertools.accumulate([0, *widths]), strict=False)
        }
        self._unknown = {*species, *others}
        self._sources: dict[Any, Callable[[], Any]] = {}
        self._inputs: dict[tuple[Any, int], int] = {}
        self._done: dict[Any, int] = {}
        self._lowered: list[Any] = []
        self._label, self._place = "", None

    def vary(self, term: Any) -> None:
        """Make the coordinates, on whichever part, the graph's states in place of any species."""
        self._states, self._place = {term: np.arange(term.ufl_shape[0])}, term

    def translate(self, value: Any, shape: tuple[int, ...], label: str) -> list[int]:
        """Translate each component of an expression; a plain number fills any shape."""
        expression = as_expression(value, label)
        self._label = label
        if isinstance(expression, nodes.ScalarValue | nodes.Zero) and not expression.ufl_shape:
            return [self.graph.number(float(expression))] * int(np.prod(shape))
        if expression.ufl_shape != shape:
            raise InputError(f"{label} has the shape {expression.ufl_shape}, but needs {shape}.")
        # The memo is keyed by id, so the lowered expressions have to stay alive.
        self._lowered.append(apply_derivatives(apply_algebra_lowering(expression)))
        return [self._visit(self._lowered[-1], index, {}) for index in np.ndindex(shape)]

    def translate_like(self, value: Any, field: fem.Function, label: str) -> list[int]:
        """Translate what a field keeps of a value: for a symmetric tensor, the symmetric part."""
        graph, places = self.graph, stored_components(field.function_space)
        entries, kept = np.array(self.translate(value, field.ufl_shape, label)), []
        for place in range(places.max() + 1):
            first, last = entries[places == place][[0, -1]].tolist()
            mean = (
                graph.apply("mul", graph.number(0.5), graph.apply("add", first, last))
                if first != last
                else first
            )
            kept.append(mean)
        return kept

    def formula(self, outputs: Sequence[int]) -> Formula:
        """Return the formula of translated expressions."""
        sources, inputs, chosen = self._sources, self._inputs, self._chosen

        def read() -> list[float | Array]:
            values = {term: source() for term, source in sources.items()}
            picked = (values[term][component] for term, component in inputs)
            return [np.array(item[chosen]) if np.ndim(item) else float(item) for item in picked]

        return Formula(self.graph, outputs, Tracked(self._where.mesh.comm, data_of(sources), read))

    def _visit(self, term: Any, component: tuple[int, ...], bound: _Bound) -> int:
        key = (id(term), component, tuple(bound[index] for index in term.ufl_free_indices))
        if key not in self._done:
            self._done[key] = self._translate(term, component, bound)
        return self._done[key]

    def _translate(self, term: Any, component: tuple[int, ...], bound: _Bound) -> int:
        graph, operands = self.graph, term.ufl_operands

        def scalar(op: str, arguments: Sequence[Any]) -> int:
            parts = [self._visit(x, component if _shape(x) else (), bound) for x in arguments]
            return graph.apply(op, *parts)

        match term:
            case nodes.Zero():
                return graph.zero
            case nodes.RealValue():
                return graph.number(term.value())
            case nodes.Identity():
                return graph.number(component[0] == component[1])
            case nodes.Variable() | nodes.Conj() | nodes.Real():
                return self._visit(operands[0], component, bound)
            case nodes.ListTensor():
                return self._visit(operands[component[0]], component[1:], bound)
            case nodes.Indexed():
                fixed = (
                    int(i) if isinstance(i, nodes.FixedIndex) else bound[i.count()]
                    for i in operands[1]
                )
                return self._visit(operands[0], tuple(fixed), bound)
            case nodes.ComponentTensor():
                free = dict(zip((i.count() for i in operands[1]), component, strict=True))
                return self._visit(operands[0], (), bound | free)
            case nodes.IndexSum():
                scopes = (bound | {term.index().count(): k} for k in range(term.dimension()))
                summands = (self._visit(operands[0], component, scope) for scope in scopes)
                return functools.reduce(functools.partial(graph.apply, "add"), summands)
            case nodes.Conditional() if (tag := tag_of(term)) is not None:
                argument = self._visit(operands[0].ufl_operands[0], (), bound)
                return (
                    graph.look_up(tag.curve, argument)
                    if tag.curve
                    else graph.apply("floor", argument)
                )
            case nodes.GT():
                return scalar("less", operands[::-1])
            case nodes.LE():
                return graph.minus(graph.one, scalar("less", operands[::-1]))
            case nodes.GE():
                return graph.minus(graph.one, scalar("less", operands))
            case nodes.NE():
                return graph.minus(graph.one, scalar("equal", operands))
            case nodes.NotCondition():
                return graph.minus(graph.one, self._visit(operands[0], (), bound))
        if type(term) in _OPERATORS:
            return scalar(_OPERATORS[type(term)], operands)
        flat = int(np.ravel_multi_index(component, term.ufl_shape)) if component else 0
        return self._leaf(term, flat)

    def _leaf(self, term: Any, component: int) -> int:
        if term is self._time:
            return self.graph.leaf("time")
        if isinstance(term, Signal):
            return self.graph.look_up(term.curve, self._visit(term.argument, (), {}))
        if isinstance(term, ufl.SpatialCoordinate) and self._place is not None:
            term = self._place
        if term in self._states:
            return self.graph.leaf("state", int(self._states[term][component]))
        if term not in self._sources:
            self._sources[term] = self._source(term)
        return self.graph.leaf(
            "input", self._inputs.setdefault((term, component), len(self._inputs))
        )

    def _source(self, term: Any) -> Callable[[], Any]:
        """Return what gives the values of a term that the graph takes as data."""
        where = self._where
        if isinstance(term, fem.Constant):
            return lambda: np.ravel(term.value)
        self._refuse_unknowns(term)
        if is_lumped(where.space):
            raise InputError(f"{self._label} varies in space, but a lumped unknown has no place.")
        if isinstance(term, ufl.SpatialCoordinate):
            return lambda: where.points
        timed = any(item is self._time for item in data_of([term]))
        if timed or term.ufl_free_indices or ufl.algorithms.extract_arguments(term):
            raise InputError(f"{self._label} holds {term}, which has no nodal value. Rewrite it.")
        return where.sampler(term)

    def _refuse_unknowns(self, term: Any) -> None:
        for field in extract_coefficients(term):
            if field is term and field in self._unknown:
                raise InputError(
                    f"{self._label} uses {field.name!r}, which has other nodes. A reaction couples "
                    "fields node by node: give them the same degree and part, or move the term to "
                    "`source`."
                )
            if field in self._unknown and isinstance(term, nodes.Derivative):
                raise InputError(
                    f"{self._label} has derivatives of {field.name!r}. A reaction is one "
                    "ODE for each node. Give a term such as the Navier–Stokes convection as a "
                    "form, in `stiffness` or `source`."
                )
            if field in self._unknown:
                raise InputError(
                    f"{self._label} applies {type(term).__name__} to {field.name!r}, which the "
                    "kernels lack. Give the reaction as a NumPy function."
                )


def _shape(term: Any) -> tuple[int, ...]:
    return () if isinstance(term, nodes.Condition) else term.ufl_shape


def nodal_function(
    where: Nodes,
    chosen: Indices,
    value: Any,
    shape: tuple[int, ...],
    time: fem.Constant | None,
    label: str,
) -> Callable[[float], Array]:
    """Return the function of t that gives `value` at chosen nodes, as (components, nodes)."""
    comm, size = where.mesh.comm, (int(np.prod(shape)), len(chosen))
    if is_function(value):
        points = where.points[:, chosen]

        def by_numpy(t: float) -> Array:
            values, cause = np.zeros(size), None
            try:
                values[:] = np.broadcast_to(np.asarray(value(points, t), dtype=float), size)
            except Exception as error:
                cause = error
            Checks.suspect(comm, cause, lambda: raise_together(comm, label, cause))
            return values

        return by_numpy
    translator = Translator(where, time, chosen=chosen)
    formula = translator.formula(translator.translate(value, shape, label))
    timed = any(formula.graph.nodes[index].dynamic for index in formula.outputs)
    last: list[Any] = [None, None, None]

    def by_graph(t: float) -> Array:
        inputs = formula.inputs()
        if inputs is not last[0] or (timed and t != last[1]):
            values = np.empty(size)
            rows = formula.graph.evaluate(formula.outputs, {"input": inputs, "time": [t]})
            for component, row in enumerate(rows):
                values[component] = row
            last[:] = inputs, t, values
        return np.asarray(last[2])

    return by_graph
