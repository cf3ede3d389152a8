"""Measuring errors, with a scale for each field."""

from collections.abc import Iterable, Mapping

from mpi4py import MPI

import numpy as np

from fesplit.algebra import passes
from fesplit.reaction.linearised import Linearised
from fesplit.runtime.parallel import Array, magnitude, total
from fesplit.stepping.interface import Flows

# A field's scale follows its size down by this factor in a step, so that it outlasts a passage
# through zero, and stops at a share of the largest size so far.
_FORGETTING = 0.8
_DEEPEST = 1e-5
_ROUNDING = 200 * np.finfo(float).eps
_TINY = 1e-290


class ErrorNorm:
    """The largest of |error| / (absolute + relative · |u|) over all nodes. All is collective.

    The maximum sees a front on any mesh, and one lumped unknown among a million values.

    Args:
        flows: The system.
        relative: The relative tolerance of a step.
        absolute: The absolute one of each field, or zero where it is to follow the field's scale.
        share: Values below this share of that scale count as small.

    Attributes:
        index_two: The fields of index 2, whose errors do not count.
        foreseen: Sizes that the fields are known to reach.
        floor: The rounding errors of each field, as far as `find_floor` has seen them.
    """

    def __init__(self, flows: Flows, relative: float, absolute: Array, share: float) -> None:
        self._flows, self._fields, self.comm = flows, flows.fields, flows.fields.comm
        self.relative, self._given, self._share = relative, absolute, share
        self.foreseen, self._peak, self._recent, self.floor = np.zeros((4, len(absolute)))
        passes.prepare(self.comm)
        self.index_two = np.zeros(len(absolute), dtype=bool)
        self._reach, self._reached = np.zeros((2, len(absolute)))

    def restart(self, sizes: Array, t: float) -> None:
        """Learn the sizes and the index of the fields, at the start or after a jump."""
        self.index_two = self._flows.index_two(t)
        self.note(sizes, t)

    def expect(self, sizes: Array) -> None:
        """Learn sizes that the fields are going to reach."""
        self.foreseen = sizes

    def note(self, sizes: Array, t: float) -> None:
        """Learn the sizes of the fields at t."""
        self._reach[self._reached <= t] = 0
        self._recent = np.maximum(sizes, _FORGETTING * self._recent)
        self._peak = np.maximum(sizes, self._peak)

    @property
    def scales(self) -> Array:
        """The scale of each field; zero for one that has had no value yet."""
        return np.maximum(
            np.maximum(self._recent, _DEEPEST * self._peak), np.maximum(self.foreseen, self._reach)
        )

    @property
    def sizes(self) -> dict[str, float]:
        """The recent size of the field of each reacting species."""
        recent = dict(zip(self._fields.names, self._recent.tolist(), strict=True))
        species = (name for group in self._flows.reaction.groups for name in group.species)
        return {
            name: recent.get(name, recent.get(name.rpartition("[")[0], 0.0)) for name in species
        }

    @property
    def absolute(self) -> Array:
        """The error that each field may have near zero."""
        default = self._share * self.relative * self.scales
        absolute = np.maximum(np.where(self._given > 0, self._given, default), self.floor)
        return np.where(self.index_two, np.inf, absolute)

    @property
    def units(self) -> Array:
        """A typical error of each field at its present size, which may govern other fields."""
        present = np.maximum(self._recent, _DEEPEST * self._peak)
        present = present if len(present) > 1 else self.scales
        return np.maximum(self._share * self.relative * present, self.floor)

    def measure(
        self, errors: Iterable[Array], u: Array, trial: float | None = None
    ) -> tuple[Array, Array]:
        """Return the norm of each of the `errors` for the new state u, and the sizes of u.

        A field that leaves zero like a power of t has the same relative error in every first
        step. So the first attempt gives it a scale up to that attempt's end, the time `trial`.
        """
        norms, spans = self.measure_here(errors, u, trial), self._fields.spans
        found = total(self.comm, [*norms, *(magnitude(u[at]) for at in spans)], MPI.MAX)
        return found[: len(norms)], found[len(norms) :]

    def measure_here(
        self, errors: Iterable[Array], u: Array, trial: float | None = None
    ) -> list[float]:
        """Return the norms that `measure` would on this rank alone."""
        absolute = self.absolute
        if not self.scales.all():
            first = np.nan_to_num(self._fields.sizes(u), posinf=0) * (self.scales == 0)
            absolute = np.maximum(
                absolute, self._share * self.relative * first * (self._given == 0)
            )
            if trial is not None:
                self._reach[first > 0], self._reached[first > 0] = first[first > 0], trial
        small = np.maximum(absolute, _TINY)
        return passes.weighted_maxima(list(errors), u, self._fields.spans, small, self.relative)

    def weights(self, u: Array, absolute: Array | None = None) -> Array:
        """Return the inverse of each entry's tolerance; a field without a scale takes that of u."""
        if absolute is None:
            absolute = self.absolute
            if not self.scales.all():
                absolute = np.maximum(absolute, self.relative * self._share * self._fields.sizes(u))
        weights = np.abs(u)
        weights *= self.relative
        for span, small in zip(self._fields.spans, absolute, strict=True):
            weights[span] += max(small, _TINY)
        return np.reciprocal(weights, out=weights)

    def locate(self, error: Array, u: Array) -> str:
        """Give the field and the place where an error counts most."""
        with np.errstate(all="ignore"):
            return self._fields.locate(np.abs(error) * self.weights(u, self.absolute))

    @property
    def floored(self) -> bool:
        """Whether the floor decides the tolerance of some field."""
        return bool(((self.floor > 0) & (self.floor >= self.absolute)).any())

    def find_floor(self, u: Array, t: float, tau: float) -> None:
        """Estimate the rounding errors of a step τ from u, and allow them.

        They include what those of the other fields would cause anywhere. Without this floor, a
        field that is zero in truth, or that a distant front has not reached, would set the step.
        """
        fields, reaction = self._fields, self._flows.reaction
        scales = fields.spread(self.scales) * np.random.default_rng(0).choice([-1, 1], len(u))
        rate, _, jacobians = reaction.linearise(u, t)
        rate *= tau
        for group, jacobian in zip(reaction.groups, jacobians, strict=True):
            group.view(rate)[:] += tau * np.einsum("ijn,jn->in", jacobian, group.view(scales))
            with np.errstate(all="ignore"):
                Linearised(jacobian, tau, ()).damp(group.view(rate))
        noise = np.abs(np.nan_to_num(rate, posinf=0, neginf=0))
        for solver in self._flows.linear.solvers:
            block, span = solver.block, solver.block.span
            diagonal = block.mass().diagonal()
            force = noise[span] * diagonal
            if (source := block.source(t)) is not None:
                force += tau * np.abs(source)
            for stiffness in block.tangents(t):
                force += tau * np.abs(stiffness @ scales[span])
                diagonal += tau * np.abs(stiffness.diagonal())
            noise[span] = force / np.where(diagonal > 0, diagonal, np.inf)
        self.floor = _ROUNDING * fields.sizes(noise)

    def lower_floor(self, factor: float) -> None:
        """Adapt the floor to a step that is shorter by a factor."""
        self.floor = self.floor * min(factor, 1)

    def save(self) -> dict[str, list[float]]:
        """Return the scales by the fields' names."""
        rows = np.array([self._peak, self._recent, self.floor]).T.tolist()
        return dict(zip(self._fields.names, rows, strict=True))

    def load(self, notes: Mapping[str, list[float]], index_two: Iterable[str] = ()) -> None:
        """Take over what `save` returned, and the names of the fields of index 2."""
        self.index_two = np.isin(self._fields.names, list(index_two))
        self._peak, self._recent, self.floor = np.array([notes[n] for n in self._fields.names]).T
