"""Stored quantities that are not linear in the fields, and masses that depend on them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from fesplit.arrays.matrix import Matrix
from fesplit.discretization.assembly.masses import plain_mass
from fesplit.discretization.assembly.nonlinear import FormTerms
from fesplit.discretization.forms.compiling import compile_form, data_of, integrate
from fesplit.discretization.forms.cut_cells import with_cut_cells
from fesplit.discretization.forms.guards import SignGuards
from fesplit.discretization.forms.terms import is_affine
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import assign
from fesplit.errors import InputError, SolveError
from fesplit.model.constraints import is_lumped
from fesplit.model.problem import Problem
from fesplit.model.terms import PerVolume, fields_in
from fesplit.runtime.clock import Clock
from fesplit.runtime.parallel import Array, total


class StorageTerms:
    """S(u, t) and M(u, t) from forms; see `Storage`. Collective.

    Args:
        problem: The problem.
        layout: The fields of the subsystem.
        linear: The constant part of M.
        clock: Confines the times.
        guards: Those of roots and denominators.
    """

    def __init__(
        self, problem: Problem, layout: Layout, linear: Matrix, clock: Clock, guards: SignGuards
    ) -> None:
        self._layout, self._fields, self.linear, self.latest = (
            layout,
            layout.parts(),
            linear,
            linear,
        )
        stored = {row: form for row, form in problem.storage.items() if row in layout}
        masses = {key: form for key, form in problem.varying_mass.items() if key[0] in layout}
        for item in data_of([*stored.values(), *masses.values()]):
            if isinstance(item, PerVolume):
                volume = compile_form(layout.comm, 1 * ufl.dx(problem.mesh))
                item.value = 1 / integrate(layout.comm, volume)
        self._bases = {column: column.copy() for _, column in masses}
        inertial: dict[Any, ufl.Form] = {}
        for (row, column), form in masses.items():
            change = {form.arguments()[1]: column - self._bases[column]}
            inertial[row] = ufl.replace(expand_derivatives(form), change) + inertial.get(row, 0)

        def terms(forms: Mapping[Any, ufl.Form]) -> FormTerms:
            guarded = {row: guards.guard(ruled(x, x, row, problem)) for row, x in forms.items()}
            return FormTerms(layout, guarded, problem.time, clock)

        self._stored, self._inertial = terms(stored), terms(inertial)
        self._parts = [
            x for x, forms in ((self._stored, stored), (self._inertial, inertial)) if forms
        ]
        self.differenced = np.array([field in stored for field in layout.fields])
        self.couples = any(row is not column for row, column in masses) or any(
            field is not row for row, x in stored.items() for field in fields_in(x, layout.fields)
        )
        self.singular = False
        self.timed = any(item is problem.time for item in data_of(stored.values()))
        integrands = (item.integrand() for form in stored.values() for item in form.integrals())
        self._is_linear = not (masses or self.timed) and all(
            is_affine(x, layout.fields) for x in integrands
        )
        self._neighbours = plain_mass(layout).absolute()
        self._weights = self._neighbours @ np.ones(layout.size)

    def start(self, u: Array, t: float) -> None:
        """Evaluate the first Jacobian, and refuse a storage that is ill-posed from the start."""
        try:
            self.jacobian(u, t, u)
        except SolveError as error:
            raise InputError(str(error)) from None

    def stored(self, u: Array, t: float) -> Array:
        """Return S(u, t)."""
        return self._stored.residual(u, t)

    def _aim(self, base: Array) -> None:
        for field, function in self._bases.items():
            assign(function, base[self._layout.span(field)])

    def residual(self, u: Array, t: float, base: Array) -> Array:
        """Return S(u, t) + M(u, t) (u − base)."""
        self._aim(base)
        return np.sum([part.residual(u, t) for part in self._parts], axis=0)

    def jacobian(self, u: Array, t: float, base: Array) -> None:
        """Put the derivative of the `residual`, with the constant M, into `latest`."""
        if self._is_linear and self.latest is not self.linear:
            return
        self._aim(base)
        matrix = self.linear
        for part in self._parts:
            matrix = matrix.plus(1.0, part.jacobian(u, t))
        diagonal = matrix.diagonal()
        # The derivative of M(u) may outweigh M in an iterate, so a mass is judged at rest.
        judged = self._fields.spread(self.differenced | (base is u))
        falls = judged & (diagonal < -1e-12 * self._fields.spread(self._fields.sizes(diagonal)))
        negative, zero = total(self._layout.comm, [falls.any(), not diagonal.all()])
        if negative:
            raise SolveError(
                f"The `storage` of {self._fields.locate(falls * 1.0)} falls as that field rises, "
                f"or its density is negative, at t = {t:.6g}. That is ill-posed: check their signs."
            )
        self.latest, self.singular = matrix, bool(zero)

    def steps(self, u: Array) -> Array:
        """Return about how much u changes from each node to its neighbours."""
        u = u - self._fields.spread(self._fields.means(u))
        mean, square = (self._neighbours @ x / self._weights for x in (u, u * u))
        return np.asarray(2 * np.sqrt(np.maximum(square - mean**2, 0)))


def like_storage(form: ufl.Form, problem: Problem) -> ufl.Form:
    """Integrate a monitor as a storage is, if both have a nonlinear term in common.

    The stored amount is then conserved in the monitor too, and not just up to two quadratures.
    """
    own = {x for item in form.integrals() for x in unique_post_traversal(item.integrand())}
    for field, stored in problem.storage.items():
        terms = (x for item in stored.integrals() for x in unique_post_traversal(item.integrand()))
        shared = (x for x in terms if x in own and fields_in(x, problem.fields))
        if not all(is_affine(x, problem.fields) for x in shared):
            return ruled(form, stored, field, problem)
    return form


def ruled(form: ufl.Form, stored: ufl.Form, field: fem.Function, problem: Problem) -> ufl.Form:
    """Give a form's cell integrals the quadrature of a field's storage; if lumped, its nodes."""
    degree, mesh = field.ufl_element().degree, field.function_space.mesh
    if not mesh.topology.dim:
        return form
    rule: dict[str, Any] = {"quadrature_rule": "vertex", "quadrature_degree": 1}
    if not problem.lumped or is_lumped(field):
        first = (stored.integrals_by_type("cell") or stored.integrals())[0]
        estimate = estimate_total_polynomial_degree(expand_derivatives(stored))
        rule = {"quadrature_degree": max(estimate, 2 * degree)} | first.metadata()
        form = with_cut_cells(form, problem.fields, everywhere=True)
    elif degree > 1:
        rule = {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}
        if mesh.topology.dim > 1 and mesh.ufl_cell().is_simplex:
            raise InputError(
                f"The storage of {field.name!r} cannot be lumped at degree {degree} on triangles "
                "and tetrahedra. Use degree 1, or the full mass."
            )
    return ufl.Form(
        [
            x.reconstruct(metadata=rule) if x.integral_type() == "cell" else x
            for x in form.integrals()
        ]
    )
