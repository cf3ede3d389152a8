"""The step limit from the forcing, since an error estimate knows only the past."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from mpi4py import MPI

import numpy as np

from fesplit.control.windows import Windows
from fesplit.dae.interface import DAE
from fesplit.errors import FesplitError
from fesplit.runtime.clock import slack
from fesplit.runtime.parallel import Array, total

# Samples over the whole run: of expressions, which are cheap, and of Python functions.
_FINE, _COARSE, _FEWEST = 2048, 128, 8
# What a source would do in one sample's time is a rough guess, of which this fraction is trusted.
_CAUTION = 1e-4

type Signals = Callable[[Array], Iterable[tuple[Array, Array]]]


class Forcing:
    """Samples the data up to the next stop. All methods are collective.

    A quiet solution invites steps that would pass over a later pulse, so the curvature of the data
    limits them. And a field that starts from rest is measured by the change that it will make.

    Args:
        system: The system.
        signals: Gives samples of the expressions of time, each as times and (times, values).
        span: The length of the run.
        open_ended: Whether the run may end long before that, and never meet the later sizes.
        longest: The user's limit of the steps.
        windows: The like limit from the terms that are functions of a field, if there are any.
    """

    def __init__(
        self,
        system: DAE,
        signals: Signals,
        span: float,
        open_ended: bool,
        longest: float,
        windows: Windows | None = None,
    ) -> None:
        self.windows = windows
        self._system, self._signals = system, signals
        self._span, self._open_ended, self._longest = span, open_ended, longest
        self._limits: list[tuple[Array, Array]] = []
        self._sizes: list[tuple[float, Array]] = []

    def scan(self, u: Array, t: float, stop: float, start: Array) -> None:
        """Sample the data from the state u at t on; changes count from the state `start`."""
        self._limits, self._sizes = [], []
        fine, coarse = (
            np.linspace(t, stop, max(int(count * min((stop - t) / self._span, 1)), _FEWEST) + 2)
            for count in (_FINE, _COARSE)
        )
        # At its ends, the interval borders on jumps.
        fine[[0, -1]] += 1e-3 * (fine[1] - t) * np.array([1, -1])
        peaks = {}
        for times, values in self._signals(fine):
            values = _finite(values)
            before, after = np.diff(times)[:-1, None], np.diff(times)[1:, None]
            rises = np.diff(values, axis=0)
            bends = np.abs(rises[1:] / after - rises[:-1] / before) * np.minimum(before, after)
            self._limit(times, bends.max(axis=1), np.ptp(values, axis=0).max(), abs(values).max())
            peak = np.abs(values - values[0]).max(axis=1).argmax()
            peaks[float(times[peak])] = np.gradient(times)[peak]
        fields, constraints = self._system.fields, self._system.constraints
        reaction = self._system.reaction
        if constraints.timed:
            with _tolerant():
                sample = partial(constraints.values, checked=False)
                sizes = self._follow(coarse, sample, constraints.local_sizes, constraints @ start)
                # Where fields react, one that is still small may govern another.
                mixed = len(fields.names) > 1 and reaction.groups
                self._sizes += zip(coarse, sizes * (_CAUTION if mixed else 1), strict=True)
        if any(callable(group.rate) for group in reaction.groups):
            with _tolerant():
                sizes = self._follow(coarse, partial(reaction.rate, u), fields.local_sizes)
                peaks |= dict.fromkeys(coarse[sizes.argmax(axis=0)].tolist(), fine[2] - fine[1])
        for peak in sorted(peaks.keys() - {t, fine[0]})[:4]:
            with _tolerant():
                self._sizes.append((peak, _CAUTION * self._response(u, fine[0], peak, peaks[peak])))
        self._until = np.array([time for time, _ in self._sizes])
        self._reached = np.reshape([sizes for _, sizes in self._sizes], (-1, len(fields.names)))

    def _follow(
        self,
        times: Array,
        sample: Callable[[float], Array],
        measure: Callable[[Array], list[float]],
        origin: Array | None = None,
    ) -> Array:
        """Limit the steps by a function's samples, and return their changes, as (times, fields)."""
        first = older = old = sample(times[0])
        rows, base = [], first if origin is None else origin
        for t in times:
            new = sample(t)
            rows.append(
                [
                    measure(new),
                    measure(new - first),
                    measure(new - 2 * old + older),
                    measure(new - base),
                ]
            )
            older, old = old, new
        found = _finite(total(self._system.fields.comm, rows, MPI.MAX))
        for sizes, changes, bends, _ in found.transpose(2, 1, 0):
            self._limit(times, bends[2:], changes.max(), sizes.max())
        return np.minimum(found[:, 0], found[:, 3])

    def _limit(self, times: Array, bends: Array, spread: float, size: float) -> None:
        """Allow half the time in which the curvature alone would cover the signal's spread."""
        if (curved := bends > 1e-12 * size).any():
            spacing = np.minimum(np.diff(times)[:-1], np.diff(times)[1:])[curved]
            lengths = spacing * np.maximum(0.5 * np.sqrt(spread / bends[curved]), 0.5)
            self._limits.append((times[1:-1][curved], lengths))

    def _response(self, u: Array, now: float, t: float, tau: float) -> Array:
        """Estimate how far the change in the sources up to t would move each field within τ."""
        system, present = self._system, self._system.residual(now, u)
        mass, stiffness = system.linearize(now, u, reaction=False).diagonals()
        change = tau * np.abs(system.residual(t, u) - present) / (mass + tau * stiffness)
        return _finite(system.fields.sizes(change) / (1 + tau * system.reaction.evaluate(u, t)[1]))

    def longest(self, t: float) -> float:
        """Return the longest step from t that passes over nothing. Not collective."""
        longest = self._longest
        for times, lengths in self._limits:
            later = np.searchsorted(times, t)
            reach = np.maximum(lengths[later:], times[later:] - t - lengths[later:])
            longest = min(longest, reach.min(initial=np.inf))
        return float(longest)

    def sizes(self, t: float) -> Array:
        """Return changes that the fields will make after t. Not collective."""
        ahead = (self._until >= t) & (not self._open_ended)
        return np.asarray(self._reached[ahead].max(axis=0, initial=0))

    def jump(self, start: float, stop: float) -> tuple[float, float] | None:
        """Return times just before and after a jump of G in an interval, if there is one."""
        constraints, comm = self._system.constraints, self._system.fields.comm
        if not constraints.timed:
            return None
        values = partial(constraints.values, checked=False)

        def sizes(x: Array) -> Array:
            return total(comm, constraints.local_sizes(x), MPI.MAX)

        first, last = values(start), values(stop)
        for field, least in enumerate(np.maximum(0.3 * sizes(last - first), 1e-12 * sizes(first))):
            ends, samples = [start, stop], [first, last]
            while sizes(samples[1] - samples[0])[field] > least:
                if ends[1] - ends[0] <= slack(ends[1], 0) / 4 + 1e-25 * (stop - start):
                    return ends[0], ends[1]
                middle = values(t := sum(ends) / 2)
                side = int(sizes(middle - samples[0])[field] > sizes(samples[1] - middle)[field])
                ends[side], samples[side] = t, middle
        return None


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


@contextlib.contextmanager
def _tolerant() -> Iterator[None]:
    """Pass over faults in data that the run may never reach; if it does, it reports them."""
    with warnings.catch_warnings(), np.errstate(all="ignore"), contextlib.suppress(FesplitError):
        warnings.simplefilter("ignore")
        yield
