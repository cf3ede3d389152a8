"""The terms of a case's equations, as forms."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants
from ufl.classes import Zero

import fesplit
from fesplit.cases.geometry import boundary_sides, choose_field, place
from fesplit.cases.loading import located
from fesplit.cases.schema import BoundaryTable, CaseFile, FieldTable
from fesplit.cases.symbols import Symbols
from fesplit.discretization.assembly.integrals import holds_everywhere
from fesplit.discretization.assembly.lumping import nodal_rule
from fesplit.discretization.forms.masking import defined_cells
from fesplit.discretization.forms.stabilisation import grad_div, stabilisation
from fesplit.discretization.forms.terms import is_affine
from fesplit.discretization.geometry.parts import cells_in
from fesplit.discretization.geometry.regions import quadrature, require_no_normal
from fesplit.errors import InputError, require_choice
from fesplit.model.parts import FieldIntegral, is_surface, parts_in
from fesplit.runtime.parallel import anywhere

_NEGATIVE = "It is negative, which makes the problem ill-posed."


class Equations:
    """density (u' + advection·∇u) − div(diffusion ∇u) + div(flux) = linear + reaction + source.

    Attributes:
        terms: The arguments of `Problem`.
    """

    def __init__(
        self, case: CaseFile, fields: Mapping[str, fem.Function], symbols: Symbols
    ) -> None:
        self._fields, self._symbols, self._mesh = fields, symbols, symbols.domain.mesh
        self._tables = case.fields
        self._solenoidal = [
            item.field or next(iter(fields))
            for item in case.constraints.values()
            if item.type == "divergence" and item.value in (0, "0")
        ]
        self._most = 2 * max(table.degree for table in case.fields.values()) + 6
        self.terms: dict[str, dict[Any, Any]] = {
            key: {} for key in ("mass", "storage", "stiffness", "source", "reaction")
        }
        self._lumped_mass, self._assembled = case.model.lumped, self._assembled_reactants()
        for name, table in case.fields.items():
            (self._lumped if table.lumped_unknown else self._distributed)(name, table)
        self._sides: dict[Any, list[tuple[int, Any]]] = {}
        for name, boundary in case.boundaries.items():
            self._boundary(f"boundaries.{name}", boundary)

    def _assembled_reactants(self) -> set[str]:
        """Return the fields in the nonlinear reactions that have to be assembled, beside a storage.

        What one field loses, another gains exactly only if both take the same quadrature, and the
        same Jacobian.
        """
        found: set[str] = set()
        reactions, symbols = [], self._symbols
        plain = all(x.storage is None and x.density == 1 for x in self._tables.values())
        for name, table in () if plain else self._tables.items():
            key, shape = f"fields.{name}", self._fields[name].ufl_shape
            if table.lumped_unknown or table.reaction == 0:
                continue
            reaction = symbols.expression(f"{key}.reaction", table.reaction, shape)
            reactions.append(used := set(self._used(reaction)))
            varies = table.storage is not None or self._varies(self._density(key, table))
            if varies and used and not is_affine(reaction, list(self._fields.values())):
                found |= used
        while more := {name for used in reactions if used & found for name in used} - found:
            found |= more
        return found

    def _add(self, role: str, key: Any, integrand: Any, measure: ufl.Measure | None = None) -> None:
        if measure is None:
            measure = ufl.dx((key[0] if isinstance(key, tuple) else key).function_space.mesh)
        if not isinstance(integrand := self._symbols.weight * ufl.as_ufl(integrand), Zero):
            rule = measure.metadata() or quadrature(integrand, self._most)
            form = integrand * measure.reconstruct(metadata=rule)
            self.terms[role][key] = self.terms[role].get(key, 0) + form

    def _density(self, key: str, table: FieldTable) -> Any:
        density = self._symbols.expression(f"{key}.density", table.density)
        if isinstance(density, ufl.classes.ScalarValue | fem.Constant) and float(density) < 0:
            raise InputError(f"{key}.density: {_NEGATIVE}")
        return density

    def _varies(self, density: Any) -> bool:
        return bool(self._used(density) or _has_integrals(density)) or any(
            x is self._symbols.time for x in extract_constants(density)
        )

    def _storage(self, key: str, table: FieldTable, field: fem.Function) -> Any:
        storage = self._symbols.expression(f"{key}.storage", table.storage, field.ufl_shape)
        if not (self._used(storage) or _has_integrals(storage)):
            raise InputError(
                f"{key}.storage: It holds no field. For a field without one, give `density = 0`."
            )
        if "density" in table.model_fields_set and table.advection is None:
            raise InputError(
                f"{key}.density: Beside `storage`, it only multiplies `advection`. Drop it."
            )
        return storage

    def _used(self, expression: Any) -> list[str]:
        used = extract_coefficients(expression)
        return [name for name, field in self._fields.items() if field in used]

    def _partner(self, key: str, name: str, other: str) -> fem.Function:
        with located(f"{key}.linear"):
            require_choice("field", other, self._fields)
            if self._fields[other].ufl_shape != self._fields[name].ufl_shape:
                raise InputError(f"{other!r} and {name!r} must both be scalars, or both vectors.")
        return self._fields[other]

    def _lumped(self, name: str, table: FieldTable) -> None:
        field, key, symbols = self._fields[name], f"fields.{name}", self._symbols
        density, test = self._density(key, table), ufl.TestFunction(field.function_space)
        if table.storage is None:
            self.terms["mass"][field] = stored = density
        else:
            self.terms["storage"][field] = stored = self._storage(key, table, field)
        parts = [
            symbols.expression(f"{key}.{x}", getattr(table, x)) for x in ("reaction", "source")
        ]
        for other, source in table.linear.items():
            factor = symbols.expression(f"{key}.linear.{other}", source)
            parts.append(factor * self._partner(key, name, other))
        others = [
            x
            for part in (stored, *parts)
            for x in extract_coefficients(part)
            if not x.ufl_element().is_real
        ]
        if others or any(extract_type(x, ufl.classes.GeometricQuantity) for x in (stored, *parts)):
            what = next((repr(x.name) for x in others if x.name in self._fields), "the place")
            raise InputError(
                f"{key}: A lumped unknown is one number, so its terms cannot depend on {what}. "
                "Use integral(), a flux `from` it, or a constraint of the type `coupling`."
            )
        if not (isinstance(parts[0], Zero) or self._varies(stored)) and self._is_positive(
            density, field
        ):
            self.terms["reaction"][field] = parts.pop(0) / density
        if not isinstance(rate := sum(parts), Zero):
            # A form is integrated over the mesh, and a lumped unknown's mass is not.
            fraction = fem.Constant(self._mesh, 1 / symbols.domain.measure())
            self.terms["source"][field] = fraction * rate * test * ufl.dx(self._mesh)

    def _distributed(self, name: str, table: FieldTable) -> None:
        field, key, symbols = self._fields[name], f"fields.{name}", self._symbols
        space, shape, size = field.function_space, field.ufl_shape, self._mesh.geometry.dim
        w, v, density = ufl.TrialFunction(space), ufl.TestFunction(space), self._density(key, table)
        constant = table.storage is None and not self._varies(density)
        if table.storage is not None:
            self._add("storage", field, ufl.inner(self._storage(key, table, field), v))
        elif not constant:
            self._add("mass", field, density * ufl.inner(w, v))
        elif table.density != 1 or symbols.axisymmetric:
            self.terms["mass"][field] = symbols.weight * density
        if space.mesh.topology.dim:
            self._add("stiffness", (field, field), self._diffusion(key, table, w, v))
        elif table.advection is not None or table.flux is not None:
            raise InputError(f"{key}: It lives on points, so nothing can move along it.")
        if table.advection is not None:
            wind = self._wind(key, table, field)
            if isinstance(density, Zero):
                raise InputError(
                    f"{key}.advection: The density 0 cancels it. State it in `source`."
                )
            self._add(
                "stiffness", (field, field), density * ufl.inner(ufl.dot(ufl.grad(w), wind), v)
            )
        for other, source in table.linear.items():
            partner = self._partner(key, name, other)
            product = ufl.inner(ufl.TrialFunction(partner.function_space), v)
            self._add(
                "stiffness",
                (field, partner),
                -symbols.expression(f"{key}.linear.{other}", source) * product,
            )
        if table.flux is not None:
            around = symbols.axisymmetric and bool(shape)
            flux = symbols.expression(f"{key}.flux", table.flux, None if shape else (size,))
            if shape and flux.ufl_shape not in [(size, size), *[(3, 3)] * around]:
                raise InputError(
                    f"{key}.flux: A vector field needs a matrix, with a row for each component."
                )
            self._add("source", field, symbols.apply("inner", flux, symbols.apply("grad", v)))
        source = symbols.expression(f"{key}.source", table.source, shape)
        reaction = symbols.expression(f"{key}.reaction", table.reaction, shape)
        pointwise = not isinstance(reaction, Zero) and self._is_pointwise(reaction, name)
        if (
            pointwise
            and constant
            and (table.density == 1 or (self._used(reaction) and self._is_positive(density, field)))
            and self._assembled.isdisjoint(self._used(reaction))
        ):
            self.terms["reaction"][field] = reaction / density
        elif pointwise and self._lumped_mass and self._used(reaction) and space.mesh.topology.dim:
            self._add(
                "source",
                field,
                ufl.inner(reaction, v),
                ufl.dx(space.mesh, metadata=nodal_rule(field)),
            )
        else:
            self._add("source", field, ufl.inner(reaction, v))
        self._add("source", field, ufl.inner(source, v))
        if table.stabilised:
            self._stabilise(name, table, density, source + reaction)

    def _wind(self, key: str, table: FieldTable, field: fem.Function) -> Any:
        """Return the velocity of the advection, which is zero where a part of it does not live."""
        size, own = self._mesh.geometry.dim, field.function_space.mesh
        wind = self._symbols.expression(f"{key}.advection", table.advection, (size,))
        if is_surface(own) or all(part is own for part in parts_in(wind)):
            return wind
        moving = defined_cells(self._mesh, wind) & cells_in(own)
        if not anywhere(self._mesh.comm, moving.any()):
            return wind
        cells = fesplit.Region(self._mesh.topology.dim, np.flatnonzero(moving))
        return fesplit.indicator(self._mesh, cells) * wind

    def _stabilise(self, name: str, table: FieldTable, density: Any, force: Any) -> None:
        field, key, symbols = self._fields[name], f"fields.{name}", self._symbols
        winds, size = [], self._mesh.geometry.dim
        if table.advection is not None:
            winds.append(density * self._wind(key, table, field))
        if table.flux is not None and not field.ufl_shape:
            flux = symbols.expression(f"{key}.flux", table.flux, (size,))
            winds.append(expand_derivatives(ufl.diff(flux, field)))
        for other, source in table.linear.items():
            force += symbols.expression(f"{key}.linear.{other}", source) * self._fields[other]
        forced = name in self._solenoidal and not isinstance(density * force, Zero)
        wind = sum(winds, ufl.zero(size))
        if isinstance(wind, Zero) and not forced:
            raise InputError(
                f"{key}.stabilised: This needs `advection`, a `flux` that carries the field, or a "
                "body force on a velocity with a density and without divergence."
            )
        forms = [] if isinstance(wind, Zero) else [stabilisation(field, wind=symbols.weight * wind)]
        if forced:
            divergence = partial(symbols.apply, "div")
            forms.append(grad_div(field, force, density, divergence, symbols.weight))
        self.terms["stiffness"][field, field] = sum(
            forms, self.terms["stiffness"].get((field, field), 0)
        )

    def _diffusion(self, key: str, table: FieldTable, w: Any, v: Any) -> Any:
        symbols, size, shape = self._symbols, self._mesh.geometry.dim, w.ufl_shape
        kappa = symbols.expression(f"{key}.diffusion", table.diffusion, None)
        kappa = kappa[0] if kappa.ufl_shape == (1,) else kappa
        slope, test = symbols.apply("grad", w), symbols.apply("grad", v)
        if isinstance(kappa, ufl.classes.ScalarValue | fem.Constant) and float(kappa) < 0:
            raise InputError(f"{key}.diffusion: {_NEGATIVE}")
        if isinstance(kappa, ufl.classes.ScalarValue):
            # With Constants, the fields of a large model share one compiled form.
            kappa = fem.Constant(self._mesh, float(kappa))
        if not kappa.ufl_shape:
            return kappa * ufl.inner(slope, test)
        if kappa.ufl_shape not in ((size,), (size, size)) or (shape and symbols.axisymmetric):
            raise InputError(
                f"{key}.diffusion: This needs one value, a list of {size}, or a {size} × {size} "
                "matrix; for a vector around an axis, one value or a `flux`."
            )
        if len(kappa.ufl_shape) == 1:
            return ufl.inner(ufl.diag(kappa) * slope, test)
        self._require_definite(f"{key}.diffusion", kappa)
        return ufl.inner(ufl.dot(slope, kappa.T), test)

    def _require_definite(self, key: str, matrix: Any) -> None:
        entries = [matrix[index] for index in np.ndindex(matrix.ufl_shape)]
        if all(isinstance(x, ufl.classes.ConstantValue | fem.Constant) for x in entries):
            values = np.reshape([float(x) for x in entries], matrix.ufl_shape)
            if np.linalg.eigvalsh(values + values.T)[0] < -1e-12 * np.abs(values).max():
                raise InputError(f"{key}: In some direction, {_NEGATIVE[0].lower()}{_NEGATIVE[1:]}")

    def _is_pointwise(self, reaction: Any, name: str) -> bool:
        def nodes(name: str) -> tuple[Any, int]:
            return self._fields[name].function_space.mesh, self._fields[name].ufl_element().degree

        alike = all(nodes(other) == nodes(name) for other in self._used(reaction))
        slopes = any(map(self._used, extract_type(reaction, ufl.classes.Derivative)))
        normals = extract_type(reaction, ufl.FacetNormal)
        return alike and not (slopes or normals or _has_integrals(reaction))

    def _is_positive(self, density: Any, field: fem.Function) -> bool:
        if isinstance(density, ufl.classes.ConstantValue | fem.Constant):
            return float(density) > 0
        return holds_everywhere(field, ufl.gt(density, 0))

    def _boundary(self, key: str, table: BoundaryTable) -> None:
        field, symbols = choose_field(key, table.field, self._fields), self._symbols
        wanted, other = ("traction", "influx") if field.ufl_shape else ("influx", "traction")
        if getattr(table, wanted) is None or getattr(table, other) is not None:
            kind = "vector" if field.ufl_shape else "scalar"
            raise InputError(
                f"{key}: The {kind} field {field.name!r} takes `{wanted}`, and no `{other}`."
            )
        value = symbols.expression(f"{key}.{wanted}", getattr(table, wanted), field.ufl_shape)
        signs, mesh = {field: 1}, field.function_space.mesh
        if table.origin is not None:
            with located(f"{key}.from"):
                require_choice("field", table.origin, self._fields)
                origin = self._fields[table.origin]
                if origin is field or origin.ufl_shape != field.ufl_shape:
                    raise InputError(f"This needs another field of the shape of {field.name!r}.")
            with located(key):
                own = origin.function_space.mesh if field.ufl_element().is_real else mesh
                on = place(table, symbols, facets=True, mesh=own)
                signs[origin], measure = -1, fesplit.interface(field, origin, on)
        elif field.ufl_element().is_real or not mesh.topology.dim:
            raise InputError(
                f"{key}.field: {field.name!r} has no boundary. Name a field in `from`."
            )
        else:
            with located(key):
                self._flux(field, value, table, wanted)
            return
        for row, sign in signs.items():
            test = ufl.TestFunction(row.function_space)
            self._add("source", row, sign * ufl.inner(value, test), measure)

    def _flux(self, field: fem.Function, value: Any, table: BoundaryTable, wanted: str) -> None:
        """Add what enters a field through facets. Inside the mesh, each of two cells gets half."""
        mesh, test = field.function_space.mesh, ufl.TestFunction(field.function_space)
        try:
            outer, inner = boundary_sides(table, self._symbols, mesh)
        except InputError:
            if not is_surface(mesh):
                raise
            raise InputError(
                f"{field.name!r} lives on a surface, so its `{wanted}` acts on a rim, and "
                "this selects none. For the surface itself, use `source` or `from`."
            ) from None
        sides = self._sides.setdefault(mesh, [])
        for found, fraction in ((outer, 1), (inner, 0.5)):
            if anywhere(mesh.comm, len(found)):
                if found is inner:
                    require_no_normal(value, "this table")
                sides.append((len(sides) + 1, found.ravel()))
                measure = ufl.ds(len(sides), domain=mesh, subdomain_data=sides)
                self._add("source", field, fraction * ufl.inner(value, test), measure)


def _has_integrals(expression: Any) -> bool:
    return any(isinstance(item, FieldIntegral) for item in extract_coefficients(expression))
