"""The terms that depend on the solution and are not pointwise."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fesplit.arrays.matrix import Matrix
from fesplit.discretization.assembly.pieces import Assembly, Pieces, is_finite, join
from fesplit.discretization.forms.compiling import at_time
from fesplit.discretization.forms.terms import derivative
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import assign
from fesplit.errors import SolveError
from fesplit.model.terms import fields_in, vanishes
from fesplit.runtime.clock import Clock
from fesplit.runtime.parallel import Array, anywhere


class FormTerms:
    """N(u, t) from linear forms; see `Nonlinear`. It works on copies of the user's fields."""

    def __init__(
        self, layout: Layout, forms: Mapping[Any, ufl.Form], time: fem.Constant | None, clock: Clock
    ) -> None:
        self._layout, self._time, self._clock = layout, time, clock
        used = [field for form in forms.values() for field in fields_in(form, layout.fields)]
        self._copies = {field: field.copy() for field in used}
        self._forms = {
            row: ufl.replace(expand_derivatives(f), self._copies) for row, f in forms.items()
        }
        self._residuals = {row: self._compile(row, form) for row, form in self._forms.items()}
        self.latest: Matrix | None = None

    def _compile(self, row: fem.Function, form: ufl.Form) -> Assembly:
        return Assembly(self._layout.comm, form, f"The nonlinear terms of {row.name!r}")

    @cached_property
    def _derivatives(self) -> dict[tuple[Any, Any], Assembly]:
        found = {
            (row, column): derivative(form, copy)
            for row, form in self._forms.items()
            for column, copy in self._copies.items()
            if fields_in(form, [copy])
        }
        return {key: self._compile(key[0], x) for key, x in found.items() if not vanishes(x)}

    def _load(self, u: Array) -> None:
        for field, copy in self._copies.items():
            assign(copy, u[self._layout.span(field)])

    def residual(self, u: Array, t: float) -> Array:
        """Return N(u, t)."""
        layout, result = self._layout, np.zeros(self._layout.size)

        def assemble() -> None:
            for row, form in self._residuals.items():
                result[layout.span(row)] = form.vector()

        self._load(u)
        at_time(self._time, assemble)(self._clock(t))
        if anywhere(layout.comm, not np.isfinite(result).all()):
            raise SolveError(
                f"The terms of {layout.parts().locate(~np.isfinite(result) * 1.0)} are not finite "
                f"at t = {t:.6g}. Either it blows up there, or they divide by zero or take a root "
                "or logarithm of a negative value. Guard that, as in sqrt(max(u, 0))."
            )
        return result

    def jacobian(self, u: Array, t: float) -> Matrix:
        """Return N′(u, t), and keep it as the `latest`."""
        self.latest = None
        self.latest = self.derivative(u, t)
        return self.latest

    def derivative(self, u: Array, t: float) -> Matrix:
        """Return N′(u, t). At a kink, as of |u| at zero, take that of a state close by."""
        layout = self._layout
        PETSc.garbage_cleanup(layout.comm)

        def assemble() -> dict[tuple[Any, Any], Pieces]:
            return {key: form.pieces() for key, form in self._derivatives.items()}

        for _ in range(2):
            self._load(u)
            pieces = at_time(self._time, assemble)(self._clock(t))
            if is_finite(layout.comm, pieces.values()):
                return join(layout, layout, pieces)
            fields = layout.parts()
            sizes = np.maximum(1e-10 * fields.sizes(u), 1e-60)
            u = u + fields.spread(sizes) * np.random.default_rng(0).random(len(u))
        raise SolveError(
            f"The derivative of the terms of {', '.join(map(repr, fields.names))} is not finite at "
            f"t = {t:.6g}. Smooth their roots and powers, as in sqrt(u + small)."
        )
