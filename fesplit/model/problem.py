"""The system that is to be integrated."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from fesplit.errors import FesplitWarning, InputError, require_choice
from fesplit.model.checks import (
    CONSTRAINT_DATA,
    check_constraints,
    check_data,
    check_fields,
)
from fesplit.model.constraints import Constraint, is_lumped, is_nodal
from fesplit.model.parts import FieldIntegral, whole
from fesplit.model.sources import PointSource
from fesplit.model.terms import (
    fields_in,
    flattened,
    integrals_in,
    is_expression,
    is_factor,
    is_function,
    tested,
    vanishes,
    weighted,
)


class Problem:
    """M u' + S(u, t)' + K u + N(u, t) + Bᵀλ = M f(u, x, t) + F(t), with B u = G(t).

    With several fields, `stiffness`, `mass`, `source` and `reaction` are dictionaries whose keys
    are the fields. Stiffness and mass also take keys (row, column), for the term in the equation of
    `row` that acts on `column`. A field that is left out has the density 1, and no other term.
    Stiffness and source may contain the fields; what is not linear in them makes up N.

    Args:
        fields: A Function that holds the initial value, or several with different names. Each
            lies on the whole mesh or on a `submesh` of it, or is a `lumped_unknown`.
        stiffness: The bilinear form of K. A number stands for that multiple of the mass, or of the
            density 1 for a field without a mass.
        mass: The bilinear form of M, or its density as a number or expression; by default 1.
            Zero makes a field algebraic. It may depend on the fields and on time.
        storage: The linear form of S, or its density: a stored quantity such as the enthalpy,
            which may contain fields and their gradients. It replaces the default mass.
        lumped: Whether to replace M by the diagonal matrix of its row sums.
        source: The linear form of F, or its density.
        point_sources: Named sources at single points.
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
        storage: Any = None,
        lumped: bool = False,
        point_sources: Mapping[str, PointSource] | None = None,
        source: Any = None,
        reaction: Any = None,
        coefficients: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Constraint] | None = None,
        time: fem.Constant | None = None,
        right_inverse: str | Callable[..., None] = "orthogonal",
    ) -> None:
        self.fields = tuple(fields) if isinstance(fields, list | tuple) else (fields,)
        check_fields(self.fields)
        self.mesh = whole(self.fields[0].function_space.mesh)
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
        self.storage, self.point_sources = (
            self._by_field("storage", storage),
            dict(point_sources or {}),
        )
        self.varying_mass: dict[Any, ufl.Form] = {}
        self.mass = dict.fromkeys(self.storage, 0.0) | self.mass
        self.source = self._by_field("source", source)
        self.reaction = reaction if is_function(reaction) else self._by_field("reaction", reaction)
        if not isinstance(constraints or {}, Mapping):
            raise InputError("`constraints` must be a dictionary from names to constraints.")
        self.constraints = dict(constraints or {})
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise InputError("`time` must be a scalar Constant, such as fem.Constant(mesh, 0.0).")
        if not callable(right_inverse):
            require_choice("right-inverse", right_inverse, ("orthogonal", "harmonic"))
        self._add_integrals()
        self._state_as_forms()
        self._check_forms()
        self._check_reaction()
        self._check_points()
        check_constraints(self.constraints, self.fields)
        check_data([*self.fields, *terms_of(self)], self.mesh)

    def __repr__(self) -> str:
        fields = ", ".join(repr(field.name) for field in stated_fields(self))
        return f"Problem(fields=[{fields}], constraints={list(self.constraints)})"

    def _repr_markdown_(self) -> str:
        topology, rows = self.mesh.topology, []
        for field in stated_fields(self):
            dofmap, element = field.function_space.dofmap, field.ufl_element()
            terms = {
                "stiffness": any(row is field for row, _ in self.stiffness),
                "source": field in self.source,
                "reaction": callable(self.reaction) or field in self.reaction,
                "storage": field in self.storage,
                "no mass": field not in self.storage
                and isinstance(mass := self.mass.get(field), numbers.Real)
                and not mass,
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

    def _add_integrals(self) -> None:
        """Add each `fesplit.integral` in the terms as an unknown, with its algebraic equation."""
        for k, item in enumerate(x for x in integrals_in(terms_of(self)) if not self._is_field(x)):
            item.name, self.fields = f"integral {k + 1}", (*self.fields, item)
            self.mass[item], self.stiffness[item, item], self.source[item] = 0.0, 1.0, item.load

    def _state_as_forms(self) -> None:
        """Integrate the expressions that stand for forms. Those of Constants stay factors."""
        for field, term in self.source.items():
            if is_expression(term) and ufl.as_ufl(term).ufl_shape == field.ufl_shape:
                test = ufl.TestFunction(field.function_space)
                if is_lumped(field) and not isinstance(ufl.as_ufl(term), ufl.classes.Zero):
                    warnings.warn(
                        f"The source of the lumped unknown {field.name!r} is a density: it is "
                        "multiplied by the length, area or volume of the mesh, and the mass is "
                        "not. For a total, give it over the mass as the `reaction`; for a density, "
                        "write it as a form with dx.",
                        FesplitWarning,
                        stacklevel=3,
                    )
                self.source[field] = ufl.inner(term, test) * ufl.dx(field.function_space.mesh)
        self.source = {key: term for key, term in self.source.items() if not vanishes(term)}
        for field, term in self.storage.items():
            if is_expression(term) and ufl.as_ufl(term).ufl_shape == field.ufl_shape:
                self.storage[field] = tested(term, ufl.TestFunction(field.function_space))
        for key, term in self.mass.items():
            if isinstance(key, tuple) or not is_expression(term):
                continue
            if self._varies(term) and is_lumped(key):
                space = key.function_space
                self.mass[key] = tested(term * ufl.TrialFunction(space), ufl.TestFunction(space))
            elif self._varies(term) or not is_factor(term):
                self.mass[key] = weighted(term, key)

    def _varies(self, term: Any) -> bool:
        """Tell whether a term depends on the fields or on time."""
        data = [
            item
            for x in flattened([term])
            for item in (*extract_constants(x), *extract_coefficients(x))
        ]
        return any(item is self.time or self._is_field(item) for item in data)

    def _check_forms(self) -> None:
        for (row, column), term in self.stiffness.items():
            self._check_form("stiffness", term, row, column)
        for key, term in list(self.mass.items()):
            row, column = key if isinstance(key, tuple) else (key, key)
            self._check_form("mass", term, row, column)
            if self._varies(term):
                if row in self.storage or not isinstance(term, ufl.Form):
                    raise InputError(
                        f"The mass of {row.name!r} varies, so it must be a form, and the field "
                        "cannot have a `storage` too."
                    )
                self.varying_mass[row, column], self.mass[key] = term, 0.0
        for field, term in self.storage.items():
            self._check_form("storage", term, field)
        for field in [*self.storage, *(row for row, _ in self.varying_mass)]:
            if not is_nodal(field):
                raise InputError(
                    f"A storage needs point values, which {field.name!r} does not have."
                )
        for field, term in self.source.items():
            self._check_form("source", term, field)

    def _check_form(self, role: str, term: Any, *fields: fem.Function) -> None:
        label = f"The {role} of {fields[0].name!r}"
        if is_factor(term) and len(fields) == 2:
            if len({(x.ufl_element(), x.function_space.mesh) for x in fields}) > 1:
                raise InputError(
                    f"{label} is a number, but couples different elements or parts. Give a form."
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
        for item in fields_in(term, self.fields):
            raise InputError(f"{label} depends on the unknown {item.name!r}, but must be known.")

    def _check_reaction(self) -> None:
        for field in self.fields if callable(self.reaction) else self.reaction:
            if not is_nodal(field):
                raise InputError(
                    f"The degrees of freedom of {field.name!r} ({field.ufl_element().family_name}) "
                    "are not point values, as with all H(curl) and H(div) elements, so a reaction "
                    "cannot act node by node. Give it as a form in `source`."
                )

    def _check_points(self) -> None:
        size = self.mesh.geometry.dim
        for name, item in self.point_sources.items():
            if not (
                isinstance(item, PointSource)
                and self._is_field(item.field)
                and is_nodal(item.field)
            ):
                raise InputError(
                    f"The source {name!r} must be a PointSource on a field with point values."
                )
            for key, shape in (("at", (size,)), ("rate", item.field.ufl_shape)):
                value = getattr(item, key)
                listed = isinstance(value, list | tuple | np.ndarray) or len(
                    getattr(value, "ufl_shape", ())
                )
                parts = list(value) if listed else [value]
                if len(parts) != np.prod(shape) or not all(map(is_factor, parts)):
                    raise InputError(
                        f"`{key}` of the source {name!r} needs {int(np.prod(shape))} number(s), "
                        "which may depend on time, but not on the place or a field."
                    )


def stated_fields(problem: Problem) -> list[fem.Function]:
    """Return the fields that the user has given, without the integrals."""
    return [field for field in problem.fields if not isinstance(field, FieldIntegral)]


def terms_of(problem: Problem) -> list[Any]:
    """Return all forms and UFL expressions of a problem."""
    reaction = problem.coefficients if callable(problem.reaction) else problem.reaction
    groups = (
        problem.stiffness,
        problem.mass,
        problem.varying_mass,
        problem.storage,
        problem.source,
        reaction,
    )
    found = [term for group in groups for term in group.values()]
    found += [[x.at, x.rate] for x in problem.point_sources.values() if isinstance(x, PointSource)]
    for constraint in problem.constraints.values():
        found += [getattr(constraint, name, None) for name in CONSTRAINT_DATA]
    return list(flattened(found))


def follows_time(problem: Problem, constraint: Constraint) -> bool:
    """Tell whether a constraint's value may depend on time."""
    values = [getattr(constraint, name, None) for name in CONSTRAINT_DATA]
    constants = [item for term in flattened(values) for item in extract_constants(term)]
    return any(map(is_function, values)) or any(item is problem.time for item in constants)
