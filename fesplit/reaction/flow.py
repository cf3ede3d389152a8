"""The flow of w' = f(w, x, t) − q over the whole state."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fesplit.core.errors import InputError, SolveError
from fesplit.core.graph import Formula, Kinetics
from fesplit.core.parallel import Array, anywhere, together, total
from fesplit.reaction.interpreted import NumpyKernel
from fesplit.reaction.kernel import Kernel, Outcome
from fesplit.reaction.native import NativeKernel

MAX_SPECIES = 20
# Values below this share of their species' maximum get an absolute tolerance...
_SMALL_VALUE = 1e-2
# ...and so do species below this share of the largest one.
_SMALL_SPECIES = 1e-8


class ReactionFlow:
    """Runs a kernel for each group of species that share their nodes. All is collective.

    Attributes:
        active: Whether there is a reaction at all.
        steps: The explicit and the Rosenbrock steps on this rank, summed over the nodes.
    """

    def __init__(self, kinetics: Sequence[Kinetics], tolerance: float) -> None:
        self.comm = kinetics[0].comm
        self.kinetics = kinetics
        self.steps = np.zeros(2)
        self._tolerance = tolerance
        self._kernels = [(group, _kernel(group)) for group in kinetics if group.rate is not None]
        self._idle = [group.span for group in kinetics if group.rate is None]
        self.active = bool(self._kernels)

    def evaluate(self, u: Array, t: float, diagonal: Array | None = None) -> tuple[Array, float]:
        """Return f(u, t) and an estimate of the spectral radius of f′; fill in its `diagonal`."""
        rate, radius = np.empty_like(u), 0.0
        for span in self._idle:
            rate[span] = 0
        for group, kernel in self._kernels:
            slopes = None if diagonal is None else group.view(diagonal)
            radius = max(radius, kernel.evaluate(group.view(u), t, group.view(rate), slopes))
        radius, broken = total(self.comm, [radius, not np.isfinite(rate.sum())], MPI.MAX)
        if broken:
            with together(self.comm, "The reaction"):
                for group, _ in self._kernels:
                    for entry in np.flatnonzero(~np.isfinite(rate[group.span]))[:1]:
                        raise SolveError(_undefined(group, group.view(u), int(entry), t))
        return rate, float(radius)

    def advance(self, u: Array, q: Array | None, t: float, tau: float) -> None:
        """Advance u in place from t by τ."""
        for span in self._idle:
            if q is not None:
                u[span] -= tau * q[span]
        for group, kernel in self._kernels:
            w = group.view(u)
            sizes = np.maximum(w.max(axis=1, initial=0), -w.min(axis=1, initial=0))
            sizes = total(self.comm, sizes, MPI.MAX)
            sizes = np.maximum(sizes, _SMALL_SPECIES * (sizes.max() or 1.0))
            atol = self._tolerance * _SMALL_VALUE * sizes
            outcome = kernel.advance(
                w, None if q is None else group.view(q), t, tau, self._tolerance, atol
            )
            self.steps += (outcome.explicit, outcome.implicit)
            if anywhere(self.comm, outcome.node >= 0):
                rate, reached = np.empty_like(w), outcome.time if outcome.node >= 0 else np.inf
                earliest = self.comm.allreduce(reached, MPI.MIN)
                kernel.evaluate(w, earliest, rate, None)
                with together(self.comm, "The reaction"):
                    if reached == earliest:
                        raise SolveError(_diagnosis(group, w, rate, sizes, outcome))


def _kernel(group: Kinetics) -> Kernel:
    if len(group.species) > MAX_SPECIES:
        raise InputError(
            f"The reaction has {len(group.species)} components on the same nodes, but the kernels "
            f"take {MAX_SPECIES} at most, as their cost grows with the cube. Reduce the mechanism."
        )
    if isinstance(group.rate, Formula):
        return NativeKernel(group.comm, group.rate)
    assert group.rate is not None
    return NumpyKernel(group.comm, group.rate)


def _values(group: Kinetics, w: Array, node: int) -> str:
    return ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(group.species, w[:, node], strict=True)
    )


def _undefined(group: Kinetics, w: Array, entry: int, t: float) -> str:
    return (
        f"The reaction of {group.describe(entry)} is not finite at t = {t:.6g}, where "
        f"{_values(group, w, entry % w.shape[1])}. Look for a root or logarithm of a negative "
        "value, or a division by zero, and guard it, as in sqrt(max(u, 0))."
    )


def _diagnosis(group: Kinetics, w: Array, rate: Array, sizes: Array, outcome: Outcome) -> str:
    node = outcome.node
    with np.errstate(all="ignore"):
        speeds = np.abs(rate[:, node]) / (np.abs(w[:, node]) + 1e-30 * sizes)
    species = int(np.argmax(np.where(np.isfinite(speeds), speeds, np.inf)))
    entry = species * w.shape[1] + node
    if abs(w[species, node]) > 10 * sizes[species] and rate[species, node] * w[species, node] > 0:
        return (
            f"The field {group.describe(entry)} blows up at t = {outcome.time:.6g}, where "
            f"{_values(group, w, node)}. If the true solution does not, take a smaller step or "
            "correction='auto'; else end the run earlier."
        )
    if not np.isfinite(rate[species, node]):
        return _undefined(group, w, entry, outcome.time)
    return (
        f"The reaction of {group.describe(entry)} cannot go on at t = {outcome.time:.6g}, where "
        f"{_values(group, w, node)}: just beyond, it is not finite or it jumps. Guard a root or "
        "logarithm of a negative value, as in sqrt(max(u, 0)), and smooth any switch."
    )
