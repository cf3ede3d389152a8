"""Stored quantities that are not linear in the fields, and masses that depend on them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fesplit.arrays.matrix import Matrix
from fesplit.discretization.assembly.lumping import StorageRules, ramp_start
from fesplit.discretization.assembly.masses import plain_mass
from fesplit.discretization.assembly.nonlinear import FormTerms
from fesplit.discretization.forms.compiling import compile_form, data_of, integrate
from fesplit.discretization.forms.guards import SignGuards
from fesplit.discretization.forms.terms import is_affine
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import assign
from fesplit.discretization.spaces.pointwise import nodal_function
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
        rules: The quadratures.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        linear: Matrix,
        clock: Clock,
        guards: SignGuards,
        rules: StorageRules,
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
            guarded = {row: guards.guard(rules.apply(x, row)) for row, x in forms.items()}
            return FormTerms(layout, guarded, problem.time, clock)

        self._stored, self._inertial = terms(stored), terms(inertial)
        self._parts = [
            x for x, forms in ((self._stored, stored), (self._inertial, inertial)) if forms
        ]
        self.differenced = np.array([field in stored for field in layout.fields])
        self.pointwise = np.array([x in rules.steps for x in layout.fields])
        self.lumped = np.array(
            [x in rules.steps and (x in rules.nodal or is_lumped(x)) for x in layout.fields]
        )
        self._clock, self._ramps = (
            clock,
            [
                (
                    layout.span(field),
                    nodal_function(
                        layout.nodes(field),
                        np.arange(layout.nodes(field).count),
                        ramp_start(jump),
                        (),
                        problem.time,
                        "A threshold",
                    ),
                )
                for field in stored
                for jump in rules.steps.get(field, ())
            ],
        )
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

    def stopped(self, u: Array, delta: Array, t: float) -> Array:
        """Return a change of u that ends on the first step that each node would pass."""
        delta = delta.copy()
        for span, threshold in self._ramps:
            way = np.ravel(threshold(self._clock(t))) - u[span]
            passes = (way * delta[span] > 0) & (np.abs(way) < np.abs(delta[span]))
            delta[span] = np.where(passes, way, delta[span])
        return delta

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
