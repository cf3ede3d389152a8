"""The parts of a problem's terms that are known functions of one scalar field."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.corealg.traversal import unique_post_traversal

from fesplit.discretization.spaces.nodes import Nodes
from fesplit.discretization.spaces.pointwise import Translator
from fesplit.errors import FesplitWarning, InputError
from fesplit.model.functions import Signal
from fesplit.model.problem import Problem, terms_of
from fesplit.runtime.parallel import Array
from fesplit.symbolic.graph import Formula
from fesplit.symbolic.intervals import bounds
from fesplit.symbolic.pulses import resolve, summands

_NUMBERS = (fem.Constant, nodes.ConstantValue, nodes.MultiIndex)
# Without one of these an expression is a polynomial, which has no narrow features.
_SHAPING = (nodes.MathFunction, nodes.Conditional, nodes.MinValue, nodes.MaxValue, nodes.Abs)


class FieldTerms:
    """The largest expressions of one field and Constants alone. All ranks get the same answers.

    Storages are left out, since a step balances the stored amount whatever it passes over.

    Attributes:
        names: The fields that have such an expression.
    """

    def __init__(self, problem: Problem) -> None:
        stored = {id(form) for form in problem.storage.values()}
        terms = [term for term in terms_of(problem) if id(term) not in stored]
        self._formulas: dict[str, Formula] = {}
        for field, parts in _parts(problem, terms).items():
            # In the graph, the field takes the place of the time.
            translator, outputs = Translator(Nodes(field.function_space), field), []
            for part in parts:
                with contextlib.suppress(InputError):
                    outputs += translator.translate(part, (), "")
            timed = translator.graph.dependents("time")
            outputs += [x for output in outputs for x in summands(translator.graph, output, timed)]
            self._formulas[field.name] = translator.formula(sorted(set(outputs)))
        self.names = list(self._formulas)

    def samples(self, name: str, values: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each expression that is not monotone, at some values and at more where needed."""
        formula = self._formulas[name]
        known = {"input": [(x, x) for x in formula.inputs()]}

        def bound(outputs: list[int], first: Array, last: Array) -> Array:
            found = bounds(formula.graph, outputs, known | {"time": [(first, last)]})
            stacked = np.array([np.broadcast_arrays(*pair, first)[:2] for pair in found])
            return np.where(np.isfinite(stacked), stacked, np.nan)

        def single(output: int, first: Array, last: Array) -> Array:
            return np.asarray(bound([output], first, last)[0])

        outputs = list(formula.outputs)
        at, between = bound(outputs, values, values)[:, 0], bound(outputs, values[:-1], values[1:])
        for output, row, (low, high) in zip(outputs, at, between, strict=True):
            rises, spread = np.diff(row), np.fmax.reduce(row) - np.fmin.reduce(row)
            hides = np.fmax.reduce(high - low - np.abs(rises)) > spread / 10
            if hides or ((rises > 0).any() and (rises < 0).any()):
                with warnings.catch_warnings(action="ignore", category=FesplitWarning):
                    points = resolve(partial(single, output), values)[0]
                yield points, single(output, points, points)[0]


def _parts(problem: Problem, terms: Iterable[Any]) -> dict[fem.Function, list[Any]]:
    scalars = {id(x): x for x in problem.fields if not x.ufl_shape}
    # The fields in each expression that holds nothing else, and which of those are no polynomials.
    held: dict[Any, frozenset[int]] = {}
    shaped: set[Any] = set()
    found: dict[fem.Function, list[Any]] = {}

    def take(node: Any) -> None:
        if node not in shaped:
            return
        if node.ufl_shape or node.ufl_free_indices or isinstance(node, nodes.Condition):
            parts = [ufl.conditional(node, 1.0, 0.0)] if isinstance(node, nodes.Condition) else []
            found.setdefault(scalars[min(held[node])], []).extend(parts)
        else:
            found.setdefault(scalars[min(held[node])], []).append(node)

    for term in terms:
        is_form = isinstance(term, ufl.Form)
        for root in [x.integrand() for x in term.integrals()] if is_form else [term]:
            for node in unique_post_traversal(root):
                operands = node.ufl_operands
                if id(node) in scalars:
                    held[node] = frozenset([id(node)])
                elif not operands:
                    is_timed = node is problem.time or isinstance(node, Signal)
                    held |= (
                        {node: frozenset()} if isinstance(node, _NUMBERS) and not is_timed else {}
                    )
                elif _holds_one(node, held):
                    held[node] = frozenset().union(*(held[x] for x in operands))
                    shaped |= {node} if held[node] and _shapes(node, held, shaped) else set()
                else:
                    for operand in operands:
                        take(operand)
            take(root)
    return {field: list(dict.fromkeys(parts)) for field, parts in found.items() if parts}


def _holds_one(node: Any, held: dict[Any, frozenset[int]]) -> bool:
    operands = node.ufl_operands
    if isinstance(node, nodes.Derivative | nodes.BesselFunction | nodes.Restricted):
        return False
    return all(x in held for x in operands) and len(set().union(*map(held.get, operands))) <= 1  # type: ignore[arg-type]


def _shapes(node: Any, held: dict[Any, frozenset[int]], shaped: set[Any]) -> bool:
    """Tell whether an expression of a field is no polynomial in it."""
    last = node.ufl_operands[-1]
    is_whole = isinstance(last, nodes.IntValue) and int(last) >= 0
    return (
        isinstance(node, (*_SHAPING, nodes.Condition))
        or (isinstance(node, nodes.Division) and bool(held[last]))
        or (isinstance(node, nodes.Power) and not is_whole)
        or not shaped.isdisjoint(node.ufl_operands)
    )
