"""A minimal-residual iteration that starts from the best mix of its last solutions."""

import math
from collections import deque
from typing import Protocol

from mpi4py import MPI

import numpy as np

from fesplit.linear.packed.matrix import Single
from fesplit.runtime.parallel import total

BEST = 1e-5
"""The least share of the residual that one solve can leave."""

_LONGEST = 40
_LENIENCE = 3
_REMEMBERED = 4


class System(Protocol):
    """A matrix with its preconditioner."""

    def times(self, x: Single, y: Single) -> object:
        """Set y to the product with x."""

    def descend(self, r: Single, z: Single, q: Single) -> object:
        """Set z to an approximate solution for r, and q to its product."""


class Krylov:
    """The generalised conjugate residual method. All methods are collective.

    Args:
        comm: The ranks.
        size: The length of a vector on this rank.
        fields: How many of its first entries belong to fields; the others are multipliers.
    """

    def __init__(self, comm: MPI.Comm, size: int, fields: int) -> None:
        self._comm, self._fields = comm, slice(fields)
        # Rows take memory only once they are used.
        self._directions, self._images = np.empty((2, _LONGEST, size), np.float32)
        self._past: deque[Single] = deque(maxlen=_REMEMBERED)

    def solve(
        self, system: System, r: Single, tolerance: float, recycle: bool
    ) -> tuple[Single, int, bool]:
        """Solve for an r of length 1, which is overwritten.

        A small residual can hide a smooth error, or the velocity's behind the pressure's. So the
        preconditioned residual has to be small too, beside the fields' part of the solution.
        Returns the solution, the iterations, and whether they have converged.
        """
        comm, directions, images, fields = self._comm, self._directions, self._images, self._fields
        start = self._guess(system, r) if recycle and self._past else None
        triangle, shares, squares = np.eye(_LONGEST), np.zeros(_LONGEST), np.ones(_LONGEST)

        def solution(count: int) -> Single:
            steps = np.linalg.solve(triangle[:count, :count], shares[:count]).astype(np.float32)
            x = steps @ directions[:count] if count > 1 else steps[0] * directions[0]
            return x if start is None else np.add(x, start, out=x)

        for k, (z, q) in enumerate(zip(directions, images, strict=True)):
            system.descend(r, z, q)
            if k:
                triangle[:k, k] = total(comm, images[:k] @ q) / squares[:k]
                q -= np.dot(triangle[:k, k].astype(np.float32), images[:k])
            squares[k], along, before = total(comm, [q @ q, q @ r, r @ r])
            if not 0 < squares[k] < math.inf:
                return solution(k + 1), k + 1, before <= tolerance**2
            shares[k] = along / squares[k]
            # This difference is known only to the rounding of its terms.
            after = 1.00001 * before - along * shares[k]
            if after <= (_LENIENCE * tolerance) ** 2:
                x = solution(k + 1)
                error, size = total(comm, [z[fields] @ z[fields], x[fields] @ x[fields]])
                if after <= BEST**2 or error * after / before <= tolerance**2 * size:
                    self._past += [x] * recycle
                    return x, k + 1, True
            r -= np.float32(shares[k]) * q
        return solution(_LONGEST), _LONGEST, False

    def _guess(self, system: System, r: Single) -> Single:
        """Return the mix of the last solutions that leaves the least of r, and take it from r."""
        count = len(self._past)
        rows = self._images[: count + 1]
        for x, image in zip(self._past, rows, strict=False):
            system.times(x, image)
        rows[count] = r
        gram = total(self._comm, rows[:count] @ rows.T)
        shares = np.linalg.lstsq(gram[:, :count], gram[:, count], rcond=1e-6)[0].astype(np.float32)
        r -= shares @ rows[:count]
        terms = (share * x for share, x in zip(shares, self._past, strict=True))
        return sum(terms, np.zeros_like(r))
