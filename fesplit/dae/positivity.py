"""Telling an undershoot from a value that is negative in truth. All is collective."""

import itertools
from collections.abc import Collection
from typing import TYPE_CHECKING, Protocol
from weakref import proxy

from mpi4py import MPI

import numpy as np

from fesplit.runtime.parallel import Array, anywhere, total

if TYPE_CHECKING:
    from fesplit.dae.system import DiscreteDAE

# Against the largest value of its kind, a negative one below this fraction is rounding.
_ROUNDING = 1e-12
# Below this fraction, the slope of a root would make the matrix singular.
_LEAST = 1e-16
# An iterate that would pass zero keeps this fraction of its value, as in interior point methods.
_APPROACH = 1e-2
# A steady field has lost its sign below this fraction, which is far beyond Newton's error.
_LOST = 1e-6


class Guards(Protocol):
    """Switches that make roots and denominators take a field's negative values for zero."""

    @property
    def names(self) -> list[str]:
        """The fields that have one."""

    def switch(self, name: str, least: float | None) -> None:
        """Give a field's least value that counts in a root, or None if it may be negative."""


class PositivitySafeguard:
    """Keeps a field's guard on while neither its data nor its terms at zero are negative.

    That is the usual condition of quasi-positivity, tested where the field is below zero. See
    `Positivity`.
    """

    def __init__(self, system: "DiscreteDAE", guards: Guards) -> None:
        # In parallel, PETSc's objects must not wait for the collector of cycles.
        self._system, self._guards, self._fields = proxy(system), guards, system.fields
        self._spans = dict(zip(self._fields.names, self._fields.spans, strict=True))
        self.kept: list[str] | None = None
        # A coupled mass, a storage that follows the time or a multiplier can have any sign.
        self._free = {
            name for x in system.subsystems for name in set(x.fields.names) - set(x.local_fields)
        }

    def keep(self, names: Collection[str]) -> None:
        names = set(names) - self._free
        self.kept = [name for name in self._guards.names if name in names]
        for name in self._guards.names:
            self._guards.switch(name, 0.0 if name in names else None)

    def note(self, u: Array) -> None:
        names = self._guards.names if self.kept is None else self.kept
        self.keep(set(names) - set(self._negative(u, names)))

    def _negative(self, u: Array, names: list[str]) -> list[str]:
        """Return those of some guarded fields that are negative, and adapt their guards."""
        if not names:
            return []
        parts = (u[self._spans[name]] for name in names)
        ends = total(
            self._fields.comm, [(-x.min(initial=0), x.max(initial=0)) for x in parts], MPI.MAX
        )
        for name, (_, high) in zip(names, ends, strict=True):
            self._guards.switch(
                name, _LEAST * 2.0 ** np.frexp(high)[1] if 0 < high < np.inf else 0.0
            )
        return [
            name for name, (low, high) in zip(names, ends, strict=True) if low > _ROUNDING * high
        ]

    def hold(self, old: Array, new: Array) -> Array | None:
        """Newton's method would cycle around the zero of a root, whose slope is infinite.

        From just above zero it converges.
        """
        if not self.kept:
            return None
        self._negative(new, self.kept)
        guarded = self._fields.spread(np.isin(self._fields.names, self.kept))
        if not anywhere(self._fields.comm, (guarded & (old * new < 0)).any()):
            return None
        return np.where(guarded & (old > 0) & (new < 0), _APPROACH * old, new)

    def review(self, u: Array, t: float) -> bool:
        kept = self.kept or []
        driven = [name for name in self._negative(u, kept) if self._is_driven(name, u, t, kept)]
        if driven:
            self.keep(set(kept) - set(driven))
        return bool(driven)

    def has_lost_sign(self, old: Array, new: Array, t: float) -> bool:
        fields = self._fields
        before, after = (
            fields.sizes(np.minimum(x, 0)) > _LOST * fields.sizes(x) for x in (old, new)
        )
        lost = set(itertools.compress(fields.names, after & ~before)) - self._free
        return any(not self._is_driven(name, new, t, lost) for name in sorted(lost))

    def _is_driven(self, name: str, u: Array, t: float, signed: Collection[str]) -> bool:
        """Judge a field where it is negative, with the `signed` fields taken at zero there."""
        span, state = self._spans[name], u.copy()
        for other in signed:
            np.maximum(state[self._spans[other]], 0, out=state[self._spans[other]])
        state[span] = 0
        rates = [self._system.reaction.rate(state, t), *np.zeros((4, len(u)))]
        for solver in self._system.implicit:
            if name in (subsystem := solver.subsystem).fields.names:
                rates[1][subsystem.span] = subsystem.force(state[subsystem.span], t)
                # A constraint that is not met at zero shows by its sign which way it pulls.
                missed = solver.values(t) - subsystem.constraints @ state[subsystem.span]
                rates[2][subsystem.span] = subsystem.constraints.transposed(missed)
                if solver.relations is not None:
                    rates[3][subsystem.span] = solver.relations.pull(state[subsystem.span], t)
                if subsystem.bounds is not None:
                    rates[4][subsystem.span] = np.minimum(subsystem.bounds.at(t)[1], 0)
        own = np.nan_to_num([rate[span] for rate in rates])
        sizes = total(self._fields.comm, np.abs(own).max(axis=1, initial=0), MPI.MAX)
        return anywhere(self._fields.comm, (-_ROUNDING * sizes > own[:, u[span] < 0].T).any())
