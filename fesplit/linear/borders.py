"""Dense constraint rows, which border a sparse system. All is collective."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fesplit.linear.reduction import Reduction
from fesplit.runtime.parallel import Array, magnitude, total

type Solution = tuple[Array, Array]
"""The fields, and the multipliers of the sparse rows."""


class Borders:
    """Adds to a solution the responses to each dense row's force, so that it meets these rows.

    If the matrix may be `singular` without the rows, a spring holds one unknown for each of them,
    and a further border takes that spring's force out again.

    Attributes:
        rows: The weights of the independent dense rows, and then those of the springs.
        springs: 1 at each unknown that has a spring; or None without any.
        responses: The solution for each of the `rows` as a load, or none while they are outdated.
    """

    def __init__(self, reduction: Reduction, singular: bool) -> None:
        self._constraints = constraints = reduction.constraints
        self._places = constraints.dense_span.start + np.array(reduction.borders, int)
        self.rows = constraints.weights[reduction.borders]
        self.springs: Array | None = None
        self.responses: Sequence[Solution] = ()
        if singular and reduction.borders:
            springs = self._place_springs(reduction)
            self.rows, self.springs = np.vstack([self.rows, springs]), springs.sum(axis=0)

    def _place_springs(self, reduction: Reduction) -> Array:
        """Pick the pivots of the rows."""
        comm, springs = self._constraints.comm, np.zeros_like(self.rows)
        rows = np.array([reduction.elimination.restrict(row.copy()) for row in self.rows])
        for k, row in enumerate(rows):
            if comm.allreduce((magnitude(row), comm.rank), MPI.MAXLOC)[1] == comm.rank:
                springs[k, np.abs(row).argmax()] = 1
            fractions = total(comm, rows @ springs[k])
            rows[k + 1 :] -= np.outer(fractions[k + 1 :] / fractions[k], row)
        return springs

    def renew(self, responses: Sequence[Solution] = (), compliance: Array | None = None) -> None:
        """Take the responses for a new matrix, in which the springs have this `compliance`."""
        self.responses, self._compliance, self._inverse = responses, compliance, np.empty(0)

    def meet(self, solution: Solution, defect: Array) -> tuple[Array, Array]:
        """Return u and λ, given the solution without the dense rows, which is overwritten."""
        constraints, count, (u, sparse) = self._constraints, len(self._places), solution
        multipliers = np.zeros(constraints.size)
        if count:
            misses = self.rows @ u
            misses[:count] -= defect[self._places]
            misses = total(constraints.comm, misses) if self._inverse.size else self._invert(misses)
            fractions = self._inverse @ misses
            multipliers[self._places] = fractions[:count]
            for fraction, (fields, forces) in zip(fractions, self.responses, strict=True):
                u -= fraction * fields
                sparse -= fraction * forces
        multipliers[constraints.sparse_span] = sparse
        return u, multipliers

    def _invert(self, misses: Array) -> Array:
        """Invert the Schur complement, and sum the `misses` in the same reduction."""
        complement = np.array([self.rows @ fields for fields, _ in self.responses]).T
        sizes = np.abs(np.diag(complement))
        for k in range(len(self._places), len(self.rows)):
            complement[k, k] -= self.rows[k] @ self._compliance
        sums = total(self._constraints.comm, [misses, sizes, *complement])
        # The rows differ in their units, which must not decide the pivots.
        # A row has no response if all its unknowns lie on bounds.
        roots = np.where(sums[1] > 0, sums[1], np.inf) ** -0.5
        scale = np.outer(roots, roots)
        self._inverse = scale * np.linalg.inv(scale * sums[2:] + np.diag(roots == 0))
        return np.asarray(sums[0])
