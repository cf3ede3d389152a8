"""The conservation law of each species in each closed body, free of rounding and solver errors.

For the indicator w of such a part, wᵀK is zero wherever K only moves the species about. In floating
point it is rounding, which a long step multiplies by γ; and an iterative solve leaves an error in
wᵀM δ. So the summed equation wᵀA δ = wᵀb is evaluated apart, with those zeros exact, and the
solution is corrected to meet it. Whatever the reactions conserve is a combination of these sums.
"""

import contextlib
import weakref
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fesplit.arrays.components import connected_parts
from fesplit.arrays.matrix import Matrix
from fesplit.linear.elimination import Elimination
from fesplit.linear.iteration import IterationMatrix
from fesplit.operators.subsystem import Subsystem, Term
from fesplit.runtime.parallel import Array, Indices, Mask, anywhere, total

# A sum below this fraction of the magnitudes of its terms is rounding.
_ROUNDING = 64 * np.finfo(float).eps
# The work grows with the square of the parts, so only the largest ones count.
_MOST_PARTS = 32
# Sums of diag(γK) over those of M: beyond the first, a step spreads a change over a thousand cells
# and rounding starts to show; beyond the second, M is all but lost in the assembled matrix.
_MIXED, _LOST = 1e6, 1e13
# A correction of more than so many tolerances is not just the solve's own error.
_MARGIN = 10


class ConservationLaws:
    """The sums over the parts that no constraint feeds. Sums are returned as this rank's parts.

    Args:
        subsystem: The system.
        elimination: The treatment of its nodal rows.
        stiffness: A matrix K + N′, which shows the bodies and what they exchange. Collective.
    """

    def __init__(
        self, subsystem: Subsystem, elimination: Elimination, stiffness: Matrix | None
    ) -> None:
        self._subsystem, self._comm, self._elimination = subsystem, subsystem.comm, elimination
        labels, self._count = _closed_parts(subsystem, stiffness)
        if not self._count:
            return
        assert stiffness is not None
        self._parts = (labels == np.arange(self._count)[:, None]) * 1.0
        self._columns: weakref.WeakKeyDictionary[Matrix, Array] = weakref.WeakKeyDictionary()
        self._masses: weakref.WeakKeyDictionary[Matrix, Array] = weakref.WeakKeyDictionary()
        self._exchange: Subsystem | None = None
        self._add_totals(stiffness)
        self._inertia = total(self._comm, self._parts @ subsystem.mass().diagonal())
        self._viscous: tuple[Matrix | None, Array] = None, self._inertia

    def terms(self, matrix: IterationMatrix, u: Array, t: float, whole: list[Term]) -> list[Term]:
        """Return the terms for `losses`, and learn their sums in a matrix. Collective.

        Within the `whole` terms, rounding may lose a slow exchange beside fast diffusion. That only
        shows in long steps, and from the first of those on, the sums come from forms of their own.
        """
        if not self._count or matrix.stiffness is None:
            return whole
        if is_first := self._exchange is None:
            if not self.is_mixed(matrix):
                return whole
            self._exchange = self._subsystem.without_transport()
        assert self._exchange is not None
        if is_first or matrix.stiffness not in self._columns:
            if self._exchange.nonlinear is not None:
                self._exchange.nonlinear.jacobian(u, t)
            slopes = self._exchange.jacobian(t) or Matrix.from_diagonal(self._comm, 0 * u)
            if is_first:
                self._add_totals(slopes)
            self._columns[matrix.stiffness] = self._summed(slopes)
        return self._exchange.terms(u, t)

    def _add_totals(self, stiffness: Matrix) -> None:
        """Let the total of the parts that exchange through K replace the first one's own sum."""
        self._mix, self._tests = np.eye(self._count), self._parts
        used = _cleaned(stiffness, self._tests) != 0
        links = total(self._comm, used @ self._parts.T) + np.eye(self._count)
        groups = np.linalg.matrix_power(links + links.T > 0, self._count)
        for k, group in enumerate(groups):
            if group.argmax() == k and group.sum() > 1:
                joint = _cleaned(stiffness, (group @ self._parts)[None])
                if total(self._comm, np.count_nonzero(joint) - used[k].sum()) < 0:
                    self._mix[k] = group
        self._tests = self._mix @ self._parts
        self._columns.clear()
        self._masses.clear()

    def _summed(self, matrix: Matrix) -> Array:
        """Return the rows wᵀA."""
        if matrix not in self._columns:
            self._columns[matrix] = _cleaned(matrix, self._tests)
        return self._columns[matrix]

    def _weighted(self, mass: Matrix) -> Array:
        """Return the rows wᵀM."""
        if mass not in self._masses:
            self._masses[mass] = np.array([mass.transposed(w) for w in self._tests])
        return self._masses[mass]

    def sums(self, load: Array) -> Array:
        """Return wᵀ load."""
        return self._tests @ load if self._count else np.empty(0)

    def fed(self, source: Array | None, cancelled: Array | float = 0.0) -> Array:
        """Return wᵀF, whose terms may have `cancelled` each other already. Collective."""
        if source is None or not self._count:
            return np.zeros(self._count)
        own = self._tests @ source
        net, gross = total(self._comm, [own, self._tests @ np.abs(source) + cancelled])
        return np.asarray(own * (np.abs(net) > _ROUNDING * gross))

    def losses(self, u: Array, terms: Sequence[Term]) -> Array:
        """Return wᵀ times the sum of some terms at u. Collective."""
        losses, fields = np.zeros(self._count), self._subsystem.fields
        for term in terms if self._count else ():
            if (slopes := term.jacobian) is None:
                losses += self.fed(term.value)
            elif term.linear:
                losses += self._summed(slopes) @ u
            else:
                # Where a term only moves a species about, the fluxes between the nodes cancel.
                fluxes = slopes.diagonal() * (u - fields.spread(fields.means(u)))
                moves = total(self._comm, self._summed(slopes).any(axis=1)) == 0
                losses += self.fed(term.value, moves * (self._tests @ np.abs(fluxes)))
        return losses

    def _ratios(self, matrix: IterationMatrix) -> Array:
        """Return each part's sum of diag(γK) over that of diag(M)."""
        if matrix.stiffness is not self._viscous[0]:
            diagonal = (
                0 * self._parts[0] if matrix.stiffness is None else matrix.stiffness.diagonal()
            )
            self._viscous = matrix.stiffness, total(self._comm, self._parts @ diagonal)
        return np.asarray(matrix.gamma * self._viscous[1] / self._inertia)

    def _products(self, matrix: IterationMatrix, x: Array) -> Array:
        """Return wᵀA x for the rows of x, as columns."""
        x = x if matrix.trial is None else np.array([matrix.trial @ row for row in x])
        nodal = x if matrix.nodal is None else np.array([matrix.nodal @ row for row in x])
        products = self._weighted(matrix.mass) @ nodal.T
        if matrix.stiffness is not None:
            products += matrix.gamma * (self._summed(matrix.stiffness) @ x.T)
        return products

    def product(self, matrix: IterationMatrix, x: Array) -> Array:
        """Return wᵀA x."""
        return self._products(matrix, x[None])[:, 0] if self._count else np.empty(0)

    def _holds(self, matrix: IterationMatrix) -> Array:
        """Return how firmly the matrix holds each sum against a constant in a part. Collective."""
        products = total(self._comm, self._products(matrix, self._parts))
        return np.asarray(np.abs(products).max(axis=1))

    def in_null_space(self, matrix: IterationMatrix) -> Mask:
        """Tell which w lie in the left null space of the matrix, but for its mass. Collective."""
        if not self._count:
            return np.empty(0, dtype=bool)
        return np.asarray(self._holds(matrix) <= _MIXED * self._inertia)

    def is_mixed(self, matrix: IterationMatrix) -> bool:
        """Tell whether a step is so long that rounding shows in some sum. Collective."""
        if not self._count or matrix.trial is None:
            return bool(self._count and (self._ratios(matrix) > _MIXED).any())
        # Related fields differ in their units, so each counts on its own.
        inertia, viscous = map(self._subsystem.fields.means, matrix.diagonals)
        return bool((viscous > _MIXED * np.abs(inertia)).any())

    def clean(self, matrix: IterationMatrix, load: Array, sums: Array) -> None:
        """Give a load its `sums` before the solve, where that would amplify their rounding."""
        if matrix.active is None and self.is_mixed(matrix):
            shapes = self._parts * np.abs(load)
            misses, sizes = total(self._comm, [sums - self._tests @ load, shapes.sum(axis=1)])
            load += np.linalg.solve(self._mix, misses) / np.where(sizes > 0, sizes, np.inf) @ shapes

    def meet(
        self, matrix: IterationMatrix, x: Array, sums: Array, shape: Array, tolerance: float
    ) -> None:
        """Correct in place a solution x of that `tolerance`, so that wᵀA x has these `sums`.

        A constant would reach ahead of a front, so the correction has a `shape`. But a stiff sink
        where the shape is small turns a tiny error into a large miss, and then a constant is safe.
        """
        if not (count := self._count) or matrix.active is not None:
            return
        # Across a relation, no constant is a slow mode.
        evens = (self._ratios(matrix) > _MIXED) * (matrix.trial is None)
        shapes = self._parts * np.where(evens @ self._parts, 1, shape)
        if not self._elimination.is_mask:
            zero = np.zeros(len(self._subsystem.constraints.dofs))
            shapes = np.array([self._elimination.expand(row, zero) for row in shapes])
        products = self._products(matrix, np.vstack([shapes, self._parts, x]))
        extra = [sums, shapes.sum(axis=1), self._parts @ np.abs(x), self._parts @ shape]
        found = total(self._comm, np.vstack([products.T, extra]))
        if not np.isfinite(found).all():
            return
        reached, sums, weights, sizes, whole = found[2 * count :]
        factors = _solve(found[:count].T, sums - reached)
        if (
            matrix.trial is None
            and (
                np.abs(factors) * weights > _MARGIN * tolerance * sizes + _MIXED * _ROUNDING * whole
            ).any()
        ):
            factors, shapes = _solve(found[count : 2 * count].T, sums - reached), self._parts
        x += factors @ shapes

    def pinned(self, matrix: IterationMatrix) -> Array | None:
        """Mark an unknown for a spring in each part whose constant the matrix has lost.

        The spring makes the matrix regular again, and `meet` supplies the constant. Collective.
        """
        if not self._count or matrix.trial or not ((ratios := self._ratios(matrix)) > _LOST).any():
            return None
        holds = self._holds(matrix)
        pinned, free = np.zeros(self._parts.shape[1]), self._parts.copy()
        free[:, self._elimination.eliminated] = 0
        for part in free[ratios * self._inertia > _LOST * np.maximum(holds, self._inertia)]:
            if (
                self._comm.allreduce((part.any(), self._comm.rank), MPI.MAXLOC)[1]
                == self._comm.rank
            ):
                pinned[part.argmax()] = 1
        return pinned if anywhere(self._comm, pinned.any()) else None


def _solve(matrix: Array, right: Array) -> Array:
    """Solve a small system in which the parts without a shape have zero columns."""
    used, solution = np.diag(matrix) != 0, np.zeros(len(right))
    matrix, right = matrix[used][:, used], right[used]
    with contextlib.suppress(np.linalg.LinAlgError):
        solution[used] = np.linalg.solve(matrix, right)
    return solution


def _cleaned(matrix: Matrix, tests: Array) -> Array:
    """Return the rows wᵀA, with zeros in place of rounding."""
    magnitudes = matrix.absolute()
    rows = np.array([matrix.transposed(w) for w in tests])
    return rows * (np.abs(rows) > _ROUNDING * np.array([magnitudes.transposed(w) for w in tests]))


def _closed_parts(subsystem: Subsystem, stiffness: Matrix | None) -> tuple[Indices, int]:
    """Number the bodies of each component that have a mass, and no constraint but ties."""
    comm, constraints, size = subsystem.comm, subsystem.constraints, subsystem.constraints.unknowns
    forces = np.random.default_rng(comm.rank).uniform(1, 2, constraints.size)
    forces[constraints.nodal_span][constraints.partners >= 0] = 0
    held, massive = constraints.transposed(forces) != 0, subsystem.mass().diagonal() > 0
    if (
        stiffness is None
        or not subsystem.spaces.nodal
        or not anywhere(comm, (massive & ~held).any())
    ):
        return np.full(size, -1), 0
    starts = np.array([at.start for at in subsystem.species.values()])
    ties = [constraints.nodal_matrix.owned()] if constraints.tied else []

    def bodies(links: Matrix) -> tuple[Indices, int]:
        rows = links.blocks(starts, np.eye(len(starts), dtype=bool)).owned()
        owned = range(*links.mat.getOwnershipRangeColumn())
        return connected_parts(comm, sp.vstack([rows, *ties], format="csr"), owned)

    labels, count = bodies(links := subsystem.mass().plus(1.0, stiffness))
    if count > len(starts):
        # A diffusivity that is zero now may link its nodes later, so only the mesh parts bodies.
        labels, count = bodies(links.absolute().plus(1.0, subsystem.spaces.laplacian().absolute()))
    labels = labels[:size] + 1
    # A species of degree 0 that others move about has no links. Its nodes count as one.
    single = total(comm, np.bincount(labels, minlength=count + 1))[labels] == 1
    labels[single] = count + np.searchsorted(starts, np.flatnonzero(single), side="right")
    count += len(starts)
    sizes, holds = total(comm, [np.bincount(labels, x, count + 1) for x in (massive, held)])
    sizes[(holds > 0) | (np.arange(count + 1) == 0)] = 0
    chosen = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), _MOST_PARTS)]
    numbers = np.full(count + 1, -1)
    numbers[chosen] = np.arange(len(chosen))
    return numbers[labels], len(chosen)
