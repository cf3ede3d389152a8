"""The limits that `Bounds` set on a subsystem's unknowns. All is collective."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from dolfinx import fem

from fesplit.arrays.matrix import Matrix
from fesplit.discretization.assembly.masses import bernstein_basis, has_negative_weights
from fesplit.discretization.constraints.rows import components_of, dofs_of, values_at
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import assign, copy_of
from fesplit.errors import FesplitWarning, InputError
from fesplit.model.constraints import Bounds
from fesplit.model.problem import Problem
from fesplit.operators.constraints import ConstraintMatrix
from fesplit.runtime.clock import Clock
from fesplit.runtime.parallel import Array, Indices, anywhere

# A value may lie outside by this fraction of its field's size, as two ways to evaluate one formula
# do.
_ROUNDING = 1e-12


class NodalBounds:
    """A subsystem's `Bounds`. Where several constraints cover a node, the tightest limits hold."""

    def __init__(
        self,
        problem: Problem,
        constraints: Mapping[str, Bounds],
        layout: Layout,
        clock: Clock,
        rows: ConstraintMatrix,
    ) -> None:
        self._layout, self._clock, self._constraints = layout, clock, constraints
        self._dofs: dict[str, Indices] = {}
        self._sides: list[tuple[str, int, Callable[[float], Array]]] = []
        for name, item in constraints.items():
            where = layout.nodes(item.field)
            nodes = np.arange(where.count) if item.on is None else where.select(item.on, repr(name))
            self._dofs[name] = dofs_of(layout, item.field, components_of(item, name), nodes)
            for side, key in enumerate(("lower", "upper")):
                if (value := getattr(item, key)) is not None:
                    label = f"`{key}` of {name!r}"
                    self._sides += [
                        (name, side, values_at(item, value, where, nodes, problem, label))
                    ]

        self.basis: tuple[Matrix, Matrix] | None = None
        fields = [x.field for x in constraints.values() if has_negative_weights(x.field)]
        if fields and (rows.sparse or rows.dense or rows.relations or rows.slants):
            warnings.warn(
                f"The bounds of {fields[0].name!r} may be far off where they are reached: its "
                "element has nodes of negative weight, and its other constraints need the values "
                "there. Give it the degree 1, or use quadrilaterals or hexahedra.",
                FesplitWarning,
                stacklevel=2,
            )
        elif fields:
            self.basis = bernstein_basis(layout, fields)

    def room(self, u: Array, t: float) -> Array:
        """Return how far each coefficient may change downwards and upwards, as two rows."""
        room = self.at(t) - u
        if self.basis is None:
            return room
        for sign, side in zip((-1, 1), room, strict=True):
            limited, inverse = np.isfinite(side), self.basis[1]
            # A coefficient is free if one of the nodes that make it up is.
            free = inverse.absolute() @ (~limited).astype(float) > 0
            side[:] = np.where(free, sign * np.inf, inverse @ np.where(limited, side, 0))
        return room

    def at(self, t: float) -> Array:
        """Return the lower and the upper limit of each unknown, as two rows."""
        limits = np.repeat([[-np.inf], [np.inf]], self._layout.size, axis=1)
        for name, side, values in self._sides:
            dofs, tighter = self._dofs[name], (np.maximum, np.minimum)[side]
            limits[side, dofs] = tighter(limits[side, dofs], values(self._clock(t)))
        with np.errstate(invalid="ignore"):
            crossed = ~(limits[0] - limits[1] <= _ROUNDING * np.abs(limits).min(axis=0))
        if anywhere(self._layout.comm, crossed.any()):
            raise InputError(
                f"In {self._names(crossed)}, `lower` lies above `upper` or is not a number, for "
                f"{self._layout.parts().locate(crossed * 1.0)} at t = {t:.6g}. Correct them."
            )
        return limits

    def _names(self, mask: np.ndarray) -> str:
        comm = self._layout.comm
        return ", ".join(
            repr(k) for k, dofs in self._dofs.items() if anywhere(comm, mask[dofs].any())
        )

    def require(self, u: Array, t: float, chosen: np.ndarray, label: str) -> None:
        """Raise an InputError if u lies outside at some of the `chosen` unknowns."""
        fields, (low, high) = self._layout.parts(), self.at(t)
        excess = np.where(chosen, np.maximum(low - u, u - high), 0)
        outside = excess > _ROUNDING * fields.spread(fields.sizes(u))
        if anywhere(self._layout.comm, outside.any()):
            raise InputError(
                f"The {label} of {fields.locate(excess * outside)} lies outside `lower` and "
                f"`upper` of {self._names(outside)} at t = {t:.6g}. Change one of them."
            )

    def multipliers(self, contact: Array, t: float) -> dict[str, tuple[Array, fem.Function]]:
        """Hand each constraint its part of the contact forces, as rows and as a Function."""
        limits, rest, found = self.at(t), contact.copy(), {}
        if self.basis is not None:
            rest = self.basis[0].transposed(rest)
        for name, item in self._constraints.items():
            own, dofs = np.zeros(len(rest)), self._dofs[name]
            for _, side, values in (x for x in self._sides if x[0] == name):
                holds = dofs[
                    (values(self._clock(t)) == limits[side, dofs]) & ((rest[dofs] > 0) == side)
                ]
                own[holds] += rest[holds]
                rest[holds] = 0
            if self.basis is not None:
                own = self.basis[1].transposed(own)
            assign(function := copy_of(item.field, name), own[self._layout.span(item.field)])
            found[name] = own[dofs], function
        return found
