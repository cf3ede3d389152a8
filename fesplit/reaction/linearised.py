"""Gaussian elimination with I − a f′, at all nodes at once."""

from collections.abc import Sequence

import numpy as np

from fesplit.runtime.parallel import Array, Mask


class Linearised:
    """I − aJ for one group of species, some of which the linear system does not touch.

    These local species are eliminated. What stays for the others is the Schur complement S.
    There is no pivoting, which would depend on the species' units.

    Args:
        jacobian: J, with the shape (species, species, nodes).
        a: The factor.
        shared: The species that take part in the linear system, in rising order.

    Attributes:
        complement: S, with the shape (shared, shared, nodes).
        overtaken: The nodes at which a local mode grows faster than 1/a.
    """

    def __init__(self, jacobian: Array, a: float, shared: Sequence[int]) -> None:
        self.jacobian, self.shared = jacobian, list(shared)
        self._local = [k for k in range(len(jacobian)) if k not in shared]
        self._order = self._local + self.shared
        self._lu = lu = jacobian[np.ix_(self._order, self._order)]
        lu *= -a
        self.overtaken: Mask = np.zeros(lu.shape[2], dtype=bool)
        for p in range(len(lu)):
            lu[p, p] += 1
        for p in range(count := len(self._local)):
            self.overtaken ^= lu[p, p] <= 0
            self._eliminate(p)
        self.complement = lu[count:, count:].copy()
        for p in range(count, len(lu)):
            # Diffusion can hold a growing mode in check, so a small pivot is no singularity here.
            lu[p, p] = np.maximum(np.abs(lu[p, p]), 1)
            self._eliminate(p)

    def _eliminate(self, p: int) -> None:
        lu = self._lu
        for i in range(p + 1, len(lu)):
            if lu[i, p].any():
                lu[i, p] /= lu[p, p]
                lu[i, p + 1 :] -= lu[i, p] * lu[p, p + 1 :]

    def _forward(self, r: Array, pivots: int) -> None:
        for p in range(min(pivots, len(r) - 1)):
            r[self._order[p + 1 :]] -= self._lu[p + 1 :, p] * r[self._order[p]]

    def _backward(self, r: Array, pivots: int) -> None:
        for p in reversed(range(pivots)):
            row = r[self._order[p]]
            for j in range(p + 1, len(r)):
                row -= self._lu[p, j] * r[self._order[j]]
            row /= self._lu[p, p]

    def condense(self, r: Array) -> None:
        """Turn a right side (species, nodes) into that of S, in place."""
        self._forward(r, len(self._local))

    def complete(self, r: Array) -> None:
        """Solve for the local species, once the shared ones in a condensed r hold the solution."""
        self._backward(r, len(self._local))

    def damp(self, r: Array) -> None:
        """Multiply r by (I − aJ)⁻¹ in place, without amplifying the shared species."""
        self._forward(r, len(r))
        self._backward(r, len(r))
