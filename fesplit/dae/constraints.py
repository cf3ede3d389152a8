"""The constraints and bounds of all subsystems together. All is collective."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.errors import FesplitError, SolveError
from fesplit.linear.implicit import ImplicitSolver
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, Mask, total

# A projected state that misses the constraints by this fraction of a field shows a contradiction.
_CONTRADICTION = 1e-6


class DiscreteConstraints:
    """See `Constraints`.

    Attributes:
        solvers: Those of the subsystems that have rows.
        spans: Where each subsystem's rows lie in G and λ.
        related: Whether some rows are nonlinear relations.
    """

    def __init__(self, fields: Fields, solvers: Sequence[ImplicitSolver]) -> None:
        self._fields, subsystems = fields, [solver.subsystem for solver in solvers]
        self.solvers = [solver for solver in solvers if solver.constraints.spans]
        edges = [0, *itertools.accumulate(x.constraints.size for x in subsystems)]
        self.spans = dict(zip(subsystems, map(slice, edges, edges[1:]), strict=True))
        self._bounds = [(x, x.bounds) for x in subsystems if x.bounds]
        self.size, self.present, self.bounded = edges[-1], bool(self.solvers), bool(self._bounds)
        self.timed = any(x.timed for x in subsystems)
        self.saddle = any(x.constraints.sparse for x in subsystems)
        self.related = any(x.constraints.relations for x in subsystems)

    def _each(self) -> Iterator[tuple[ImplicitSolver, Subsystem, slice]]:
        return ((x, x.subsystem, self.spans[x.subsystem]) for x in self.solvers)

    def values(self, t: float, checked: bool = True) -> Array:
        values = np.empty(self.size)
        for solver, subsystem, rows in self._each():
            values[rows] = solver.values(t) if checked else subsystem.values(t)
        return values

    def __matmul__(self, u: Array) -> Array:
        values = np.empty(self.size)
        for _, subsystem, rows in self._each():
            values[rows] = subsystem.constraints @ u[subsystem.span]
        return values

    def local_sizes(self, values: Array) -> list[float]:
        sizes = np.zeros(len(self._fields.names))
        for _, subsystem, rows in self._each():
            sizes[subsystem.positions] = subsystem.demands(values[rows])
        return list(sizes)

    def prescribe(self, u: Array, t: float) -> Array:
        u = u.copy()
        for solver, subsystem, _ in self._each():
            if subsystem.spaces.nodal:
                own, rows = u[subsystem.span], subsystem.constraints
                own[rows.dofs[rows.fixed]] = solver.values(t)[rows.fixed]
                u[subsystem.span] = own
        return u

    def impose(self, u: Array, values: Array) -> Array:
        u = u.copy()
        for solver, subsystem, rows in self._each():
            if subsystem.constraints.nodal:
                u[subsystem.span] = solver.prescribe(u[subsystem.span], values[rows])
        return u

    def clip(self, u: Array, t: float) -> Array:
        for subsystem, bounds in self._bounds:
            u, rows = u.copy(), subsystem.constraints
            fixed = np.zeros(rows.unknowns, dtype=bool)
            fixed[rows.dofs[rows.fixed]] = True
            bounds.require(u[subsystem.span], t, fixed, "prescribed value")
            own = np.clip(u[subsystem.span], *bounds.at(t))
            if bounds.basis is not None:
                own += bounds.basis[0] @ (np.clip(0, *bounds.room(own, t)) * ~fixed)
            u[subsystem.span] = own
        return u

    def require_bounds(self, u: Array, t: float, chosen: Mask) -> None:
        for subsystem, bounds in self._bounds:
            bounds.require(u[subsystem.span], t, chosen[subsystem.span], "initial value")

    def project(self, u: Array, t: float, a: float = 0.0) -> Array:
        """With a > 0, M + aK takes the place of M, so that the solver of a step can serve."""
        u = u.copy()
        for solver, subsystem, _ in self._each():
            if subsystem.regular:
                u[subsystem.span] = solver.project(u[subsystem.span], solver.values(t), a, t)
        return u

    def violation(self, u: Array, t: float, like: Array | None = None) -> float:
        if not self.present:
            return 0.0
        rows = [self.local_sizes(self @ u - self.values(t))]
        rows += [self._fields.local_sizes(x) for x in (u, like) if x is not None]
        missed, *sizes = total(self._fields.comm, rows, MPI.MAX)
        with np.errstate(divide="ignore"):
            return float((missed[missed > 0] / np.max(sizes, axis=0)[missed > 0]).max(initial=0))

    def residual(self, u: Array, t: float) -> float:
        """Return the largest |B u − G(t)|, each row divided by its 1-norm."""
        if not self.present:
            return 0.0
        missed = self.local_sizes(self @ u - self.values(t))
        return float(total(self._fields.comm, max(missed), MPI.MAX))

    def require_met(self, u: Array, t: float, before: Array) -> None:
        if not self.violation(u, t, before) <= _CONTRADICTION:
            names = [name for solver in self.solvers for name in solver.constraints.spans]
            raise SolveError(
                f"The constraints {', '.join(map(repr, names))} are violated by "
                f"{self.residual(u, t):.3g} at t = {t:.6g}. They contradict each other, or the "
                "solver in `petsc_options` is too inexact."
            )

    def note_sizes(self, u: Array) -> None:
        """Learn how large each field is, so that the rounding errors in G pass for zero."""
        for solver, subsystem, _ in self._each():
            solver.reduction.note_sizes(subsystem.fields.sizes(u[subsystem.span]))

    def typical_sizes(self, t: float, end: float) -> Array:
        sizes = np.zeros(len(self._fields.names))
        # Uneven samples cannot all be zeros of a periodic signal.
        for solver, time in itertools.product(self.solvers, t + (end - t) * np.r_[0, 0.137, 0.611]):
            subsystem = solver.subsystem
            with contextlib.suppress(FesplitError):
                found = total(subsystem.comm, subsystem.demands(subsystem.values(time)), MPI.MAX)
                at = subsystem.positions
                sizes[at] = np.maximum(sizes[at], found + subsystem.extent(time))
        return sizes

    def forces(self, multipliers: Array) -> Array | None:
        # Forces on moments would not turn with the cells as a checkpoint turns values.
        if not all(solver.subsystem.spaces.nodal for solver in self.solvers):
            return None
        forces = np.zeros(self._fields.size)
        for _, subsystem, rows in self._each():
            forces[subsystem.span] = subsystem.constraints.transposed(multipliers[rows])
        return forces

    def multipliers(self, forces: Array, gamma: float, t: float) -> Array:
        multipliers = np.empty(self.size)
        for solver, subsystem, rows in self._each():
            multipliers[rows] = solver.multipliers_of(forces[subsystem.span], gamma, t)
        return multipliers
