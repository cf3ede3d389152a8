"""Sorting the user's forms into K, F and N."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type
from ufl.corealg.traversal import unique_post_traversal

from fesplit.model.checks import is_relation
from fesplit.model.constraints import Bounds
from fesplit.model.problem import Problem
from fesplit.model.terms import fields_in, vanishes

_DATA, _AFFINE, _NONLINEAR = range(3)
_PRODUCTS = (nodes.Product, nodes.Inner, nodes.Dot, nodes.Outer, nodes.Cross)
_LINEAR = (
    nodes.Sum, nodes.Indexed, nodes.IndexSum, nodes.ComponentTensor, nodes.ListTensor,
    nodes.CompoundDerivative, nodes.Restricted, nodes.Conj, nodes.Real, nodes.Variable,
    nodes.Transposed, nodes.Trace, nodes.Sym, nodes.Skew, nodes.Deviatoric,
)  # fmt: skip


@dataclass
class Terms:
    """The terms of each equation, whichever argument the user gave them in.

    Attributes:
        stiffness: For each pair (row, column), forms and factors of the mass.
        source: For each field, the form of F.
        nonlinear: For each field, the form of N.
        causes: Why no splitting can solve the problem, for messages.
    """

    stiffness: dict[tuple[Any, Any], list[Any]] = field(default_factory=dict)
    source: dict[Any, ufl.Form] = field(default_factory=dict)
    nonlinear: dict[Any, ufl.Form] = field(default_factory=dict)
    causes: list[str] = field(default_factory=list)

    def add(self, group: dict[Any, ufl.Form], row: fem.Function, form: ufl.Form) -> None:
        """Add a form to a field's source or nonlinear term."""
        if not vanishes(form):
            group[row] = group[row] + form if row in group else form

    def add_stiffness(self, key: tuple[Any, Any], term: Any) -> None:
        """Add a term to K; forms are summed, so that they are assembled in one pass."""
        if vanishes(term):
            return
        terms = self.stiffness.setdefault(key, [])
        if terms and isinstance(terms[-1], ufl.Form) and isinstance(term, ufl.Form):
            terms[-1] += term
        else:
            terms.append(term)


def sort_terms(problem: Problem) -> Terms:
    """Put what is linear in the fields into K, what is free of them into F, and the rest into N.

    Where there is an N, it takes the linear terms that follow the time too, which spares a matrix
    in each step.
    """
    terms = _sorted(problem, None)
    return _sorted(problem, problem.time) if terms.nonlinear and problem.time is not None else terms


def _sorted(problem: Problem, time: fem.Constant | None) -> Terms:
    terms, fields = Terms(), problem.fields
    terms.causes += [f"{field.name!r} has a `storage`" for field in problem.storage]
    terms.causes += [f"the density of {row.name!r} varies" for row, _ in problem.varying_mass]
    terms.causes += [
        f"{k!r} sets bounds" for k, x in problem.constraints.items() if isinstance(x, Bounds)
    ]
    terms.causes += [
        f"the value of {name!r} depends on an unknown"
        for name, item in problem.constraints.items()
        if is_relation(item, fields)
    ]

    def is_timed(term: Any) -> bool:
        return isinstance(term, ufl.Form) and any(item is time for item in term.constants())

    for (row, column), term in problem.stiffness.items():
        for part in summands(term) if fields_in(term, fields) or is_timed(term) else [term]:
            if used := fields_in(part, fields):
                terms.add(terms.nonlinear, row, ufl.action(part, column))
                terms.causes.append(f"the stiffness of {row.name!r} depends on {used[0].name!r}")
            elif is_timed(part):
                terms.add(terms.nonlinear, row, ufl.action(part, column))
            else:
                terms.add_stiffness((row, column), part)
    for row, term in problem.source.items():
        for part in summands(term) if fields_in(term, fields) else [term]:
            if not (used := fields_in(part, fields)):
                terms.add(terms.source, row, part)
            elif not is_affine(part.integrals()[0].integrand(), used):
                terms.add(terms.nonlinear, row, -part)
                terms.causes.append(f"the source of {row.name!r} is not linear in {used[0].name!r}")
            elif is_timed(part):
                terms.add(terms.nonlinear, row, -part)
            else:
                for column in used:
                    terms.add_stiffness((row, column), derivative(-part, column))
                terms.add(terms.source, row, at_zero(part, used))
    return terms


def tested_with_one(term: Any) -> Any:
    """Return what is left of a form if its test function is constant in space."""
    if not isinstance(term, ufl.Form):
        return term
    term = expand_derivatives(term)
    slopes = [
        x
        for x in extract_type(term, nodes.Grad)
        if any(y.number() == 0 for y in extract_arguments(x))
    ]
    return ufl.replace(term, {x: ufl.zero(*x.ufl_shape) for x in slopes})


def derivative(form: ufl.Form, by: fem.Function) -> ufl.Form:
    """Return the bilinear form of a linear form's derivative."""
    return expand_derivatives(ufl.derivative(form, by, ufl.TrialFunction(by.function_space)))


def summands(form: ufl.Form) -> Iterator[ufl.Form]:
    """Yield each term of a form as a form of its own."""
    for integral in form.integrals():
        pending = [integral.integrand()]
        while pending:
            if isinstance(item := pending.pop(), nodes.Sum):
                pending += item.ufl_operands
            else:
                yield ufl.Form([integral.reconstruct(integrand=item)])


def is_affine(integrand: Any, fields: Sequence[fem.Function]) -> bool:
    """Tell whether an expression is affine in the fields, and not free of them."""
    degrees: dict[Any, int] = dict.fromkeys(fields, _AFFINE)
    for node in unique_post_traversal(integrand):
        if not (inner := [degrees.get(item, _DATA) for item in node.ufl_operands]):
            continue
        if isinstance(node, _PRODUCTS):
            degrees[node] = min(sum(inner), _NONLINEAR)
        elif (
            isinstance(node, _LINEAR)
            or (isinstance(node, nodes.Division) and inner[1] == _DATA)
            or (isinstance(node, nodes.Conditional) and inner[0] == _DATA)
        ):
            degrees[node] = max(inner)
        else:
            degrees[node] = _NONLINEAR if any(inner) else _DATA
    return degrees[integrand] == _AFFINE


def at_zero(term: Any, fields: Sequence[fem.Function]) -> Any:
    """Return a form or an expression with zeros in place of the fields."""
    term = expand_derivatives(term)
    # UFL cannot take the gradient of a zero, which has no mesh.
    slopes = [x for x in extract_type(term, nodes.Grad) if fields_in(x, fields)]
    return ufl.replace(term, {x: ufl.zero(*x.ufl_shape) for x in (*fields, *slopes)})
