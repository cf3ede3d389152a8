"""The flow of w' = f(w, x, t) − q over the whole state."""

import functools
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fesplit.errors import InputError, SolveError
from fesplit.reaction.interpreted import NumpyKernel
from fesplit.reaction.kernel import Kernel, Outcome, Task
from fesplit.reaction.native import NativeKernel
from fesplit.reaction.poles import Poles
from fesplit.runtime.parallel import Array, Checks, Indices, magnitude, together, total
from fesplit.symbolic.graph import Formula, Kinetics

MAX_SPECIES = 128
_MOST_PASSES = 6
# Values below this fraction of their species' maximum get an absolute tolerance.
_SMALL_VALUE = 1e-2


class ReactionFlow:
    """Runs a kernel for each group of species that share their nodes. All is collective.

    Args:
        kinetics: The groups.
        tolerance: The relative tolerance of the ODEs.
        attempts: The most sub-steps of a node in one step.
        steps: The counters of an earlier flow, to go on with.
        shared: The species that have linear terms.

    Attributes:
        groups: Those groups that react.
        steps: The explicit and the Rosenbrock steps on this rank, summed over the nodes.
    """

    def __init__(
        self,
        kinetics: Sequence[Kinetics],
        tolerance: float,
        attempts: int = 200_000,
        steps: Array | None = None,
        shared: Container[str] = (),
    ) -> None:
        self.comm = kinetics[0].comm
        self.kinetics = kinetics
        self.steps = np.zeros(2) if steps is None else steps
        self._tolerance, self._attempts = tolerance, attempts
        self._kernels = [(group, _kernel(group)) for group in kinetics if group.rate is not None]
        self._idle = [group.span for group in kinetics if group.rate is None]
        self.groups = [group for group, _ in self._kernels]
        self._everyone = np.ones(MAX_SPECIES)
        marks = (np.array([x in shared for x in group.species], float) for group in self.groups)
        self._shared = [x if x.any() else self._everyone[: len(x)] for x in marks]
        poles = [
            (group, Poles(group.rate)) for group in kinetics if isinstance(group.rate, Formula)
        ]
        self._poles = [pair for pair in poles if pair[1].divisors]

    def evaluate(
        self, u: Array, t: float, jacobians: Sequence[Array] | None = None, whole: bool = True
    ) -> tuple[Array, float]:
        """Return f(u, t) and an estimate of the spectral radius of f′; fill in the `jacobians`.

        Unless it is the `whole` one, that is the rate at which f acts on the shared species.
        """
        with Checks(self.comm) as checks:
            rate, radius = self.evaluate_here(u, t, jacobians, whole)
            checks.numbers += [radius] * bool(self._kernels)
        return rate, max(checks.numbers, default=0.0)

    def evaluate_here(
        self, u: Array, t: float, jacobians: Sequence[Array] | None = None, whole: bool = False
    ) -> tuple[Array, float]:
        """Do what `evaluate` does, but return this rank's radius."""
        rate, radius = np.empty_like(u), 0.0
        for span in self._idle:
            rate[span] = 0
        if not self._kernels:
            return rate, radius
        for k, (group, kernel) in enumerate(self._kernels):
            slopes = None if jacobians is None else jacobians[k]
            shared = self._everyone[: len(group.species)] if whole else self._shared[k]
            found = kernel.evaluate(group.view(u), group.clock(t), group.view(rate), slopes, shared)
            radius = max(radius, found)

        def refuse() -> None:
            with together(self.comm, "The reaction"):
                for group in self.groups:
                    for entry in np.flatnonzero(~np.isfinite(rate[group.span]))[:1]:
                        raise SolveError(_undefined(group, group.view(u), int(entry), t))

        with np.errstate(all="ignore"):
            Checks.suspect(self.comm, not np.isfinite(rate.sum()), refuse)
        return rate, radius

    def rate(self, u: Array, t: float) -> Array:
        """Return f(u, t) alone, unchecked; a NumPy reaction is spared its difference quotients."""
        rate = np.zeros_like(u)
        for group, kernel in self._kernels:
            if callable(group.rate):
                group.view(rate)[:] = group.rate(group.view(u), group.clock(t))
            else:
                kernel.evaluate(
                    group.view(u), group.clock(t), group.view(rate), None, self._everyone
                )
        return rate

    def linearise(self, u: Array, t: float) -> tuple[Array, float, list[Array]]:
        """Return what `evaluate` does, and each group's f′ as (species, species, nodes)."""
        jacobians = self.new_jacobians()
        return *self.evaluate(u, t, jacobians), jacobians

    def new_jacobians(self) -> list[Array]:
        """Return empty arrays for f′."""
        return [np.empty((len(x.species), len(x.species), x.points.shape[1])) for x in self.groups]

    def poles_between(self, old: Array, new: Array, t: float) -> Indices:
        """Return the local entries at whose nodes a pole of f lies between two states."""
        found = [np.empty(0, dtype=np.int64)]
        for group, poles in self._poles:
            nodes = poles.passed(group.view(old), group.view(new), group.clock(t))
            starts = group.span.start + group.points.shape[1] * np.arange(len(group.species))
            found.append((starts[:, None] + nodes).ravel())
        return np.concatenate(found)

    def advance(
        self,
        u: Array,
        q: Array | None,
        t: float,
        tau: float,
        known: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        """Advance u in place from t by τ.

        q is a state, or has the coefficients of 1, s, s², ... as rows, with s = (time − t)/τ.
        `known` may give the size of each field, which spares a reduction, and its `Task.caps`.
        """
        q = np.empty((0, len(u))) if q is None else np.atleast_2d(q)
        for span in self._idle:
            if len(q):
                u[span] -= tau / np.arange(1, len(q) + 1) @ q[:, span]
        for group, kernel in self._kernels:
            w = group.view(u)
            sizes, caps = np.array([_known(known or {}, x) for x in group.species]).T
            sizes = sizes if sizes.all() else self._sizes(w)
            terms, atol = q[:, group.span].reshape(len(q), *w.shape), self._absolute(sizes)
            task = Task(terms, t, tau, self._tolerance, atol, caps, group.clock, self._attempts)
            outcome = self._run(kernel, w, task) if sizes.all() else self._explore(kernel, w, task)
            refuse = functools.partial(self._refuse, group, kernel, w, sizes, outcome)
            Checks.suspect(self.comm, outcome.node >= 0, refuse)

    def _refuse(
        self, group: Kinetics, kernel: Kernel, w: Array, sizes: Array, outcome: Outcome
    ) -> None:
        rate, reached = np.empty_like(w), outcome.time if outcome.node >= 0 else np.inf
        earliest = self.comm.allreduce(reached, MPI.MIN)
        kernel.evaluate(w, group.clock(earliest), rate, None, self._everyone[: len(w)])
        with together(self.comm, "The reaction"):
            if reached == earliest:
                raise SolveError(_diagnosis(group, w, rate, sizes, outcome))

    def _sizes(self, w: Array) -> Array:
        return total(self.comm, [magnitude(species) for species in w], MPI.MAX)

    def _absolute(self, sizes: Array) -> Array:
        """Return each species' absolute tolerance; one without a size is not held to any."""
        return np.where(sizes > 0, self._tolerance * _SMALL_VALUE * sizes, np.inf)

    def _run(self, kernel: Kernel, w: Array, task: Task) -> Outcome:
        outcome = kernel.advance(w, task)
        self.steps += (outcome.explicit, outcome.implicit)
        return outcome

    def _explore(self, kernel: Kernel, w: Array, task: Task) -> Outcome:
        """Integrate species that start from zero, whose size only the result can tell."""
        start, unsized = w.copy(), np.isinf(task.atol)
        for _ in range(_MOST_PASSES):
            w[:] = start
            outcome = self._run(kernel, w, task)
            fitting = self._absolute(self._sizes(w))
            if not (loose := unsized & (task.atol > 10 * fitting)).any():
                break
            task = replace(task, atol=np.where(loose, fitting, task.atol))
        return outcome


def _known(sizes: Mapping[str, tuple[float, float]], species: str) -> tuple[float, float]:
    return sizes.get(species) or sizes.get(species.rpartition("[")[0], (0, np.inf))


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
    speeds[rate[:, node] == 0] = 0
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
