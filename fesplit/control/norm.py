"""The weighted maximum norm of errors, with weights that follow each field's own scales."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from fesplit.arrays import passes
from fesplit.control.ranges import FadingMaximum, FieldRanges
from fesplit.dae.interface import DAE
from fesplit.runtime.parallel import Array, Mask, total

_ROUNDING = 200 * np.finfo(float).eps
_TINY = 1e-290
# An offset counts once a field exceeds so many times its variation, as 1 + cos x does not.
_OFFSET = 2
# The first change of a field goes on for about this fraction of the time that its curvature allows.
_STEADINESS = 0.3
# A solve amplifies rounding errors by up to the root of its condition number, which is below this.
_AMPLIFICATION = 1e6


@dataclass(frozen=True, eq=False)
class FieldStatistics:
    """A state, the largest magnitude in each of its fields, and their `FieldRanges.extents`."""

    u: Array
    sizes: Array
    extents: Array


class ErrorNorm:
    """The largest of |error| / (absolute + relative · min(|u|, cap)) over all nodes.

    The maximum sees a front on any mesh, and one lumped unknown among a million values. The cap
    follows a field's `FieldRanges`, so that an offset does not loosen the test. All is collective.

    Args:
        system: The system.
        relative: The relative tolerance of a step.
        absolute: The absolute one of each field, or zero where it is to follow the field's scale.
        small: Values below this fraction of that scale count as small.
        capped: Whether there is a cap.

    Attributes:
        index_two: The fields of index 2 and the integrals, whose errors do not count.
        foreseen: Changes that the fields are known to make.
        round_off: The round-off level of each field, as far as `find_round_off` has seen it.
    """

    def __init__(
        self,
        system: DAE,
        relative: float,
        absolute: Array | None = None,
        small: float = 1.0,
        capped: bool = False,
    ) -> None:
        self._system, self._fields, self.comm = system, system.fields, system.fields.comm
        absolute = np.zeros(len(system.fields.names)) if absolute is None else absolute
        self.relative, self._given, self._small, self._capped = relative, absolute, small, capped
        self._sizes, self._ranges = FadingMaximum(len(absolute)), FieldRanges(self._fields)
        self.foreseen, self.round_off, self._reach, self._reached = np.zeros((4, len(absolute)))
        passes.prepare(self.comm)
        self.index_two = np.zeros(len(absolute), dtype=bool)
        self._gain, self._gain_step = np.ones(len(absolute)), 0.0

    def restart(self, u: Array, t: float) -> None:
        """Learn the state and the index of the fields, at the start or after a jump."""
        self.index_two = self._system.index_two(t)
        self.note(self.examine([], u)[1], t)

    def expect(self, changes: Array) -> None:
        """Learn changes that the fields are going to make."""
        self.foreseen = changes

    def note(self, statistics: FieldStatistics, t: float) -> None:
        """Learn the state at t."""
        self._reach[self._reached <= t] = 0
        self._sizes.note(statistics.sizes)
        if self._capped:
            self._ranges.note(statistics.u, statistics.extents)

    @property
    def _ahead(self) -> Array:
        return np.maximum(self.foreseen, self._reach)

    @property
    def scales(self) -> Array:
        """The magnitude of each field; zero for one that has had no value yet."""
        return np.maximum(self._sizes.sizes, self._ahead)

    def _caps(self, ahead: Array | float) -> Array:
        if not self._capped:
            return np.full(len(self._given), np.inf)
        varied = _OFFSET * np.maximum(self._ranges.sizes, ahead)
        return np.maximum(varied, _ROUNDING / self.relative * self._sizes.sizes)

    @property
    def sizes(self) -> dict[str, tuple[float, float]]:
        """The recent size and the cap of each field."""
        caps = np.where(self._unmoved, np.inf, self._caps(self._ahead))
        rows = zip(np.minimum(self._sizes.recent, caps).tolist(), caps.tolist(), strict=True)
        return dict(zip(self._fields.names, rows, strict=True))

    @property
    def _unmoved(self) -> Mask:
        """Which fields have shown no more than rounding so far."""
        if not self._capped:
            return np.asarray(self.scales == 0)
        return np.maximum(self._ranges.sizes, self._ahead) <= _ROUNDING * self._sizes.sizes

    def _tolerances(self, first: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the error that each field may have near zero, and its cap."""
        ahead = np.maximum(self._ahead, first)
        caps = self._caps(ahead)
        scales = np.minimum(np.maximum(self._sizes.sizes, ahead), caps)
        absolute = np.where(self._given > 0, self._given, self._small * self.relative * scales)
        absolute = np.maximum(np.maximum(absolute, self.round_off), _TINY)
        return np.where(self.index_two, np.inf, absolute), caps

    def _first_changes(self, u: Array) -> Array | float:
        """Return how far u has taken the fields that had not moved; without a cap, its sizes."""
        if not self._capped:
            return np.nan_to_num(self._fields.sizes(u), posinf=0)
        if not (unmoved := self._unmoved).any():
            return 0.0
        return np.nan_to_num(self._fields.sizes(u - self._ranges.last), posinf=0) * unmoved

    def awakens(self, u: Array, change: Array) -> bool:
        """Tell whether a change of u is the first one of some field."""
        if not (still := self._unmoved).any():
            return False
        return bool(
            (still & (self._first_changes(u) == 0) & (self._fields.sizes(change) > 0)).any()
        )

    @property
    def units(self) -> Array:
        """A typical error of each field at its present size, which may govern other fields."""
        ahead = self._ahead * (len(self._given) == 1)
        present = np.minimum(np.maximum(self._sizes.sizes, ahead), self._caps(ahead))
        present = np.where(self._unmoved, self._sizes.sizes, present)
        return np.maximum(self._small * self.relative * present, self.round_off)

    @property
    def largest_allowed(self) -> Array:
        """The error that each field may have where it is largest; zero for one that is exempt."""
        absolute, caps = self._tolerances()
        return np.where(self.index_two, 0, absolute + self.relative * np.minimum(self.scales, caps))

    def measure(self, errors: Iterable[Array], u: Array) -> Array:
        """Return the norm of each of the `errors` for the new state u."""
        return total(self.comm, self.measure_here(errors, u), MPI.MAX)

    def measure_here(self, errors: Iterable[Array], u: Array) -> list[float]:
        """Return the norms that `measure` would on this rank alone."""
        absolute, caps = self._tolerances(self._first_changes(u))
        spans = self._fields.spans
        return passes.weighted_maxima(list(errors), u, spans, absolute, self.relative, caps)

    def examine(self, errors: Sequence[Array], u: Array) -> tuple[Array, FieldStatistics]:
        """Return what `measure` does and what `note` needs, in one reduction."""
        norms = self.measure_here(errors, u) if errors else []
        spans = self._fields.spans
        own = self._ranges.extents(u) if self._capped else passes.extents(u, u, u, spans)
        found = total(self.comm, np.concatenate([norms, own.ravel()]), MPI.MAX)
        extents = found[len(norms) :].reshape(-1, 4)
        return found[: len(norms)], FieldStatistics(
            u, np.abs(extents[:, :2].max(axis=1, initial=0)), extents
        )

    def extend(self, error: Array, u: Array, t: float, length: float) -> None:
        """Give a scale to the fields that an attempt from t has moved for the first time.

        A field that starts like a power of t has the same relative error in every first step. So
        the first attempt's change counts up to its end, or further if its `error` shows a steady
        drift.
        """
        if np.any(first := self._first_changes(u)):
            with np.errstate(all="ignore"):
                drift = np.nan_to_num(_STEADINESS * first / self._fields.sizes(error))
            drift = np.clip(drift, 1, max(_STEADINESS / np.sqrt(self.relative), 1))
            self._reach = np.where(first, drift * first, self._reach)
            self._reached = np.where(first, t + drift * length, self._reached)

    def locate(self, error: Array, u: Array) -> str:
        """Give the field and the place where an error counts most."""
        absolute, caps = map(self._fields.spread, self._tolerances())
        with np.errstate(all="ignore"):
            allowed = absolute + self.relative * np.minimum(np.abs(u), caps)
            return self._fields.locate(np.abs(error) / allowed)

    def start(self, u: Array) -> Array:
        """Return the first state of the run, which is u if there was none before."""
        return u if self._ranges.start is None else self._ranges.start

    def growth(self, u: Array) -> float:
        """Return the largest factor by which a field at its peak has outgrown its first size."""
        sizes, first = self._fields.sizes(u), self._fields.sizes(self.start(u))
        return float(
            max((sizes / np.where(first > 0, first, np.inf))[sizes >= self._sizes.peak], default=1)
        )

    @property
    def at_round_off(self) -> bool:
        """Whether the round-off level decides the tolerance of some field."""
        return bool(((self.round_off > 0) & (self.round_off >= self._tolerances()[0])).any())

    def find_round_off(
        self, u: Array, t: float, tau: float, solve: bool = False, trusted: bool = True
    ) -> None:
        """Estimate the rounding errors of a step τ from u, and allow them.

        They include what those of the other fields would cause anywhere. Without this, a field
        that is zero in truth, or that a distant front has not reached, would set the step. The
        diagonal stands in for the step's matrix. Where that could matter, the estimate may `solve`
        with the matrix itself, whenever the step has changed fourfold. See `term_sizes` for
        `trusted`.
        """
        fields, point = self._fields, self._system.linearize(t, u)
        signs = np.random.default_rng(self.comm.rank).choice([-1, 1], (2, len(u)))
        loads = point.term_sizes(tau, fields.spread(self.scales) * signs[0], trusted)
        mass, stiffness = point.diagonals()
        diagonal = mass + tau * stiffness
        noise = _ROUNDING * fields.sizes(loads / np.where(diagonal > 0, diagonal, np.inf))
        self.round_off = noise
        close = (noise > 0) & (_AMPLIFICATION * noise > self._tolerances()[0])
        if solve and close.any() and not self._gain_step / 4 < tau < 4 * self._gain_step:
            response = _ROUNDING * fields.sizes(self._system.solver.respond(loads * signs[1]))
            self._gain = np.clip(response / np.where(close, noise, np.inf), 1, _AMPLIFICATION)
            self._gain_step = tau
        self.round_off = self._gain * noise
        allowed = self._tolerances(first := self._first_changes(u))[0]
        self.allow(point.propagated_errors(tau, np.maximum(self.scales, first), allowed))

    def allow(self, errors: Array) -> None:
        """Raise the round-off level of the fields to errors that no shorter step would lessen."""
        self.round_off = np.maximum(self.round_off, errors)

    def shorten(self, factor: float) -> None:
        """Adapt the round-off level to a step that is shorter by a factor."""
        self.round_off = self.round_off * min(factor, 1)

    def save(self) -> tuple[list[Array], dict[str, Any]]:
        """Return the vectors and the notes for a checkpoint."""
        rows = np.array([self._sizes.peak, self._sizes.recent, self.round_off]).T.tolist()
        notes: dict[str, Any] = {"norm": dict(zip(self._fields.names, rows, strict=True))}
        if self._ranges.start is None:
            return [], notes
        return [self._ranges.start], notes | {"variation": self._ranges.save()}

    def load(self, u: Array, vectors: Sequence[Array], notes: dict[str, Any]) -> list[Array]:
        """Take over what `save` added to a checkpoint of u, and return the other vectors."""
        names, vectors = self._fields.names, list(vectors)
        self.index_two = np.isin(names, notes.get("exempt", []))
        rows = np.array([notes["norm"][name] for name in names]).T
        self._sizes.peak, self._sizes.recent, self.round_off = rows
        if "variation" in notes:
            self._ranges.load(notes["variation"], vectors.pop(), u)
        elif self._sizes.peak.any():
            # Without a record of the ranges, the sizes bound them.
            bounds = {name: [*notes["norm"][name][:2], notes["norm"][name][0]] for name in names}
            self._ranges.load(bounds, u, u)
        return vectors
