"""The system that is to be integrated."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from fesplit.errors import InputError, require_choice
from fesplit.model.constraints import Constraint, Coupling, Periodic, Slip, is_lumped, is_nodal
from fesplit.model.functions import is_uniform

_CONSTRAINT_DATA = ("value", "weight", "offset", "form")


class Problem:
    """M u' + K u + N(u, t) + Bᵀλ = M f(u, x, t) + F(t), with B u = G(t).

    With several fields, `stiffness`, `mass`, `source` and `reaction` are dictionaries whose keys
    are the fields. Stiffness and mass also take keys (row, column), for the term in the equation of
    `row` that acts on `column`. A field that is left out has the density 1, and no other term.
    Stiffness and source may contain the fields; what is not linear in them makes up N.

    Args:
        fields: A Function that holds the initial value, or several with different names.
        stiffness: The bilinear form of K. A number stands for that multiple of the mass.
        mass: The bilinear form of M, or its density as a number or expression; by default 1.
            Zero makes a field algebraic.
        lumped: Whether to replace M by the diagonal matrix of its row sums.
        source: The linear form of F, or its density.
        reaction: f: a UFL expression without derivatives of the fields, or a NumPy function of
            `(u, x, t)`. There x has the shape (3, nodes), and u has the shape (nodes,) for one
            scalar field and else (components of all fields, nodes).
        coefficients: Fields whose nodal values a NumPy reaction gets as keyword arguments.
        constraints: The constraints, under the names that their multipliers are to have.
        time: The Constant that stands for t in forms and expressions. Runs set its value.
        right_inverse: D⁻: "orthogonal" (in M), "harmonic", or a function that takes one
            Function w for each field and overwrites them with D⁻D w.
    """

    def __init__(
        self,
        fields: fem.Function | Sequence[fem.Function],
        *,
        stiffness: Any = None,
        mass: Any = None,
        lumped: bool = False,
        source: Any = None,
        reaction: Any = None,
        coefficients: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Constraint] | None = None,
        time: fem.Constant | None = None,
        right_inverse: str | Callable[..., None] = "orthogonal",
    ) -> None:
        self.fields = tuple(fields) if isinstance(fields, list | tuple) else (fields,)
        _check_fields(self.fields)
        self.mesh = self.fields[0].function_space.mesh
        self.lumped = lumped
        self.time = time
        self.right_inverse = right_inverse
        self.coefficients = dict(coefficients or {})
        self.stiffness = {
            key if isinstance(key, tuple) else (key, key): term
            for key, term in self._by_field("stiffness", stiffness).items()
        }
        self.mass = {
            key[0] if isinstance(key, tuple) and key[0] is key[1] else key: term
            for key, term in self._by_field("mass", mass).items()
        }
        self.source = self._by_field("source", source)
        self.reaction = reaction if is_function(reaction) else self._by_field("reaction", reaction)
        if not isinstance(constraints or {}, Mapping):
            raise InputError("`constraints` must be a dictionary from names to constraints.")
        self.constraints = dict(constraints or {})
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise InputError("`time` must be a scalar Constant, such as fem.Constant(mesh, 0.0).")
        if not callable(right_inverse):
            require_choice("right-inverse", right_inverse, ("orthogonal", "harmonic"))
        self._state_as_forms()
        self._check_forms()
        self._check_reaction()
        self._check_constraints()
        _check_data([*self.fields, *terms_of(self)], self.mesh)

    def __repr__(self) -> str:
        fields = ", ".join(repr(field.name) for field in self.fields)
        return f"Problem(fields=[{fields}], constraints={list(self.constraints)})"

    def _repr_markdown_(self) -> str:
        topology, rows = self.mesh.topology, []
        for field in self.fields:
            dofmap, element = field.function_space.dofmap, field.ufl_element()
            terms = {
                "stiffness": any(row is field for row, _ in self.stiffness),
                "source": field in self.source,
                "reaction": callable(self.reaction) or field in self.reaction,
                "no mass": isinstance(mass := self.mass.get(field), numbers.Real) and not mass,
            }
            cells = (
                f"`{field.name}`",
                "lumped" if is_lumped(field) else f"{element.family_name}{element.degree}",
                dofmap.index_map.size_global * dofmap.bs,
                ", ".join(name for name, present in terms.items() if present),
                ", ".join(
                    f"`{k}` ({type(x).__name__})"
                    for k, x in self.constraints.items()
                    if x.field is field
                ),
            )
            rows.append(f"| {' | '.join(map(str, cells))} |\n")
        return (
            f"**Problem** on {topology.index_map(topology.dim).size_global} cells "
            f"({topology.cell_type.name})\n\n| field | element | unknowns | terms | constraints |\n"
            f"{'| --- ' * 5}|\n{''.join(rows)}"
        )

    def _is_field(self, item: object) -> bool:
        return any(item is field for field in self.fields)

    def _by_field(self, role: str, terms: Any) -> dict[Any, Any]:
        if terms is None:
            return {}
        if not isinstance(terms, Mapping):
            if len(self.fields) > 1:
                raise InputError(f"With several fields, give `{role}` as {{field: term, ...}}.")
            terms = {self.fields[0]: terms}
        for key in terms:
            paired = role in ("stiffness", "mass") and isinstance(key, tuple) and len(key) == 2
            if not all(self._is_field(item) for item in (key if paired else [key])):
                raise InputError(
                    f"The keys of `{role}` must be the problem's Functions, not {key}."
                )
        kept = {key: term for key, term in terms.items() if not vanishes(term)}
        # A mass that UFL has simplified to zero is none, and not the default.
        zeros = {key: 0.0 for key, term in terms.items() if role == "mass" and term is not None}
        return zeros | kept

    def _state_as_forms(self) -> None:
        """Integrate the expressions that stand for forms. Those of Constants stay factors."""
        for field, term in self.source.items():
            if _is_expression(term) and ufl.as_ufl(term).ufl_shape == field.ufl_shape:
                test = ufl.TestFunction(field.function_space)
                self.source[field] = ufl.inner(term, test) * ufl.dx(self.mesh)
        self.source = {key: term for key, term in self.source.items() if not vanishes(term)}
        for key, term in self.mass.items():
            if _is_expression(term) and not is_factor(term) and not isinstance(key, tuple):
                self.mass[key] = _weighted(term, key)

    def _check_forms(self) -> None:
        for (row, column), term in self.stiffness.items():
            self._check_form("stiffness", term, row, column)
        for key, term in self.mass.items():
            row, column = key if isinstance(key, tuple) else (key, key)
            self._check_form("mass", term, row, column)
            self.require_data(f"The mass of {row.name!r}", term)
            if any(item is self.time for x in _flattened([term]) for item in extract_constants(x)):
                raise InputError(
                    f"The mass of {row.name!r} depends on time, which it must not. Divide the "
                    "equation by the factor that does."
                )
        for field, term in self.source.items():
            self._check_form("source", term, field)

    def _check_form(self, role: str, term: Any, *fields: fem.Function) -> None:
        label = f"The {role} of {fields[0].name!r}"
        if is_factor(term) and len(fields) == 2:
            if fields[0].ufl_element() != fields[1].ufl_element():
                raise InputError(
                    f"{label} is a number, but couples different elements. Give a form."
                )
            return
        if not isinstance(term, ufl.Form) or len(term.arguments()) != len(fields):
            kind = "linear form, such as g * v * dx" if len(fields) == 1 else "bilinear form"
            raise InputError(
                f"{label} must be a {kind}. Use a TrialFunction for the unknown, and end in dx."
            )
        for argument, field in zip(term.arguments(), fields, strict=True):
            if argument.ufl_function_space() != field.function_space:
                raise InputError(
                    f"{label} has a test or trial function outside the space of {field.name!r}."
                )

    def require_data(self, label: str, term: Any) -> None:
        """Raise an InputError if a form or an expression depends on the unknown fields."""
        if not isinstance(term, ufl.Form | ufl.core.expr.Expr):
            return
        for item in extract_coefficients(term):
            if self._is_field(item):
                raise InputError(
                    f"{label} depends on the unknown {item.name!r}, but only reaction, stiffness "
                    "and source may. Use a copy of the Function for fixed data, or state what "
                    "depends on it as a further field."
                )

    def _check_reaction(self) -> None:
        for field in self.fields if callable(self.reaction) else self.reaction:
            if not is_nodal(field):
                raise InputError(
                    f"The degrees of freedom of {field.name!r} ({field.ufl_element().family_name}) "
                    "are not point values, as with all H(curl) and H(div) elements, so a reaction "
                    "cannot act node by node. Give it as a form in `source`."
                )

    def _check_constraints(self) -> None:
        for name, constraint in self.constraints.items():
            if not isinstance(name, str) or not isinstance(constraint, Constraint):
                raise InputError(
                    f"Constraint {name!r} must be a fesplit constraint, named by text."
                )
            if any(name == field.name for field in self.fields):
                raise InputError(f"{name!r} names both a field and a constraint. Rename one.")
            if not all(self._is_field(field) for field in constraint.fields):
                raise InputError(f"Constraint {name!r} acts on a Function that is not in `fields`.")
            by_node = isinstance(constraint, Coupling | Periodic | Slip)
            if not is_nodal(constraint.field) and (
                by_node or getattr(constraint, "component", None) is not None
            ):
                raise InputError(
                    f"Constraint {name!r} acts on point values, which {constraint.field.name!r} "
                    "does not have. Its Dirichlet values are tangential in H(curl), and normal in "
                    "H(div); give them as a whole vector."
                )
            if isinstance(constraint, Coupling) and not is_lumped(constraint.to):
                raise InputError(f"Constraint {name!r} must couple `to` a fesplit.lumped_unknown.")
            for term in _CONSTRAINT_DATA:
                self.require_data(f"The {term} of {name!r}", getattr(constraint, term, None))


def terms_of(problem: Problem) -> list[Any]:
    """Return all forms and UFL expressions of a problem."""
    reaction = problem.coefficients if callable(problem.reaction) else problem.reaction
    groups = (problem.stiffness, problem.mass, problem.source, reaction)
    found = [term for group in groups for term in group.values()]
    for constraint in problem.constraints.values():
        found += [getattr(constraint, name, None) for name in _CONSTRAINT_DATA]
    return list(_flattened(found))


def is_function(term: Any) -> bool:
    """Tell whether a term is a Python function; UFL's objects can be called too."""
    return callable(term) and not isinstance(term, ufl.core.expr.Expr | ufl.Form)


def _is_expression(term: Any) -> bool:
    is_ufl = isinstance(term, ufl.core.expr.Expr)
    return isinstance(term, numbers.Real) or (is_ufl and not extract_arguments(term))


def is_factor(term: Any) -> bool:
    """Tell whether a term is one number for the whole mesh, which Constants may make up."""
    if not _is_expression(term) or (term := ufl.as_ufl(term)).ufl_shape:
        return False
    return is_uniform(term)


def _weighted(density: Any, field: fem.Function) -> ufl.Form:
    w, v = ufl.TrialFunction(field.function_space), ufl.TestFunction(field.function_space)
    if density.ufl_shape not in ((), 2 * field.ufl_shape[:1]) or is_lumped(field):
        raise InputError(
            f"The density of {field.name!r} must be a scalar, or a matrix for a vector field, and "
            "for a lumped unknown the same everywhere."
        )
    return ufl.inner(density * w, v) * ufl.dx(field.function_space.mesh)


def _check_data(terms: Iterable[Any], mesh: Any) -> None:
    kinds = {"The mesh": mesh.geometry.x.dtype}
    for term in terms:
        for item in [*extract_coefficients(term), *extract_constants(term)]:
            is_constant = isinstance(item, fem.Constant)
            if isinstance(item, fem.Function) and item.function_space.mesh is not mesh:
                raise InputError(
                    f"The Function {item.name!r} lies on another mesh than the fields. Interpolate "
                    "it onto theirs."
                )
            label = "A Constant" if is_constant else f"The Function {getattr(item, 'name', '')!r}"
            if getattr(item, "dtype", np.float64) != np.float64:
                kinds[label] = item.dtype
    for label, kind in kinds.items():
        if kind != np.float64:
            raise InputError(
                f"{label} has the type {np.dtype(kind).name}, but fesplit computes in float64. "
                "Create the mesh, its Functions and its Constants with dtype=np.float64."
            )


def follows_time(problem: Problem, constraint: Constraint) -> bool:
    """Tell whether a constraint's value may depend on time."""
    values = [getattr(constraint, name, None) for name in _CONSTRAINT_DATA]
    constants = [item for term in _flattened(values) for item in extract_constants(term)]
    return any(map(is_function, values)) or any(item is problem.time for item in constants)


def _flattened(terms: Iterable[Any]) -> Iterator[Any]:
    for term in terms:
        if isinstance(term, ufl.Form | ufl.core.expr.Expr):
            yield term
        elif isinstance(term, list | tuple):
            yield from _flattened(term)


def vanishes(term: Any) -> bool:
    """Tell whether a term is absent, or a form that UFL has simplified to zero."""
    if not isinstance(term, ufl.Form):
        return term is None
    return all(isinstance(item.integrand(), ufl.classes.Zero) for item in term.integrals())


def _check_fields(fields: tuple[fem.Function, ...]) -> None:
    if not fields or not all(isinstance(field, fem.Function) for field in fields):
        raise InputError("`fields` must be a dolfinx.fem.Function, or a list of them.")
    names = [field.name for field in fields]
    if len(set(names)) < len(names):
        raise InputError(f"The fields are named {names}. Give each its own: Function(V, name=...).")
    for field in fields:
        if field.function_space.mesh is not fields[0].function_space.mesh:
            raise InputError(f"{field.name!r} and {names[0]!r} lie on different meshes. Use one.")
        element = field.ufl_element()
        if element.is_mixed or field.function_space.component():
            raise InputError(
                f"{field.name!r} belongs to a mixed space. Pass one Function for each field; a "
                "pressure is the multiplier of fesplit.Divergence, and not a field."
            )
