"""A preconditioner of M S + aK that follows a and S at the cost of one product."""

import math
from collections.abc import Callable

import numpy as np

from fesplit.algebra.matrix import Matrix
from fesplit.linear.packed.matrix import Packed, Single, aggregates
from fesplit.runtime.parallel import Mask, offsets, total

# A smoother damps this upper share of the spectrum, by a polynomial of this degree.
_SMOOTHED, _DEGREE = 0.2, 2
# No eigenvalue of a mass matrix, divided by its diagonal, lies much below this.
_MASS = 0.35
_DENSE = 120
_STRONG = 0.25
_POWERS = 8
# The worst condition number for which the last level takes a polynomial.
_HOPELESS = 4e4


class Level:
    """One level of a multigrid cycle, which builds the next when it is first needed.

    Coarser levels have the Galerkin product of K, and lumped masses. Where the mass dominates,
    a Chebyshev polynomial ends the descent. All methods are collective.

    Args:
        mass: M.
        stiffness: K, which is symmetric.
        reach: The condition number up to which a polynomial beats a coarser level.
        width: As for `Packed`.
        coarsening: Gives the interpolation from the next level, or None for smoothed aggregation.

    Attributes:
        matrix: M S + aK.
        ratio: The mean of its diagonal over that of M S.
        worst: The largest such ratio.
    """

    def __init__(
        self,
        mass: Matrix,
        stiffness: Matrix,
        reach: float,
        width: int = 1,
        coarsening: Callable[[], Matrix | None] = lambda: None,
    ) -> None:
        self._comm, self._width, self._coarsening = mass.comm, width, coarsening
        self._stiffness, self.matrix = stiffness, Packed(mass, stiffness, width=width)
        self._diagonals = [item.diagonal().astype(np.float32) for item in (mass, stiffness)]
        self._sums = (mass @ np.ones(mass.rows)).astype(np.float32)
        self._size = int(offsets(self._comm, mass.rows)[-1])
        sums = total(self._comm, [self._sums.sum(), self._diagonals[0].sum()])
        self._lumping = sums[0] / sums[1]
        self._reach, self._bounds = reach, [1.0, 1.0]
        for k, (matrix, s) in enumerate([(mass, None), (stiffness, np.zeros_like(self._sums))]):
            if matrix.entries() > self._size:
                self.matrix.combine(s, float(k))
                self._bounds[k] = self._bound(self._diagonals[k])
        self._next: tuple[Level, Packed, Packed] | None = None
        self._coarsens, self._low, self._high = True, 1.0, 1.0
        self._work = np.empty(width * mass.rows, np.float32)

    @property
    def description(self) -> str:
        """The present method, in a word."""
        return "multigrid" if self._descends else "Chebyshev"

    def _bound(self, diagonal: Single) -> float:
        """Return a little more than the largest eigenvalue of `matrix`, divided by its diagonal."""
        inverse, roots = _inverse(diagonal), np.repeat(np.sqrt(np.abs(diagonal)), self._width)
        x = np.random.default_rng(self._comm.rank).random(len(roots), np.float32) - np.float32(0.5)
        x *= _inverse(roots)
        # Lanczos's recurrence, in the scalar product of the diagonal.
        old, alphas, betas = np.zeros_like(x), [], [0.0]
        x /= math.sqrt(total(self._comm, (w := roots * x) @ w))
        for _ in range(_POWERS):
            self.matrix.update(old, x, d=inverse, weights=(1.0, 0.0, -betas[-1]))
            w, z = roots * old, roots * x
            alpha, square = total(self._comm, [w @ z, w @ w]).tolist()
            alphas.append(alpha)
            if square - alpha**2 <= 1e-4 * square:
                break
            betas.append(math.sqrt(square - alpha**2))
            old -= alpha * x
            old /= betas[-1]
            x, old = old, x
        tridiagonal = np.diag(alphas) + np.diag(betas[1 : len(alphas)], -1)
        return 1.1 * float(np.linalg.eigvalsh(tridiagonal)[-1])

    def follow(self, s: Single | None, a: float) -> None:
        """Go on with another S and a."""
        self.matrix.combine(s, a)
        masses, stiff = self._diagonals
        masses = masses if s is None else masses * np.abs(s)
        diagonal = (masses + np.float32(a) * np.abs(stiff)).astype(np.float32, copy=False)
        self._inverse, self._dense = _inverse(diagonal), None
        self._spread = np.repeat(self._inverse, self._width) if self._width > 1 else self._inverse
        self._estimate(masses * self._inverse, diagonal > 0)
        self._descends = self._high > self._reach * self._low
        if self._descends and self._size <= _DENSE:
            self._dense, self._descends = self._inverted(masses, a), False
        elif self._descends and self._coarsen():
            assert self._next is not None
            level, _, down = self._next
            lumped = np.repeat(self._sums if s is None else self._sums * np.abs(s), self._width)
            level.follow(np.abs((down @ lumped)[:: self._width]), a)
        else:
            self._descends, self._low = False, max(self._low, self._high / _HOPELESS)

    def _estimate(self, shares: Single, present: Mask) -> None:
        """Bound the spectrum, given the mass's share of each diagonal entry."""
        ratios = present / np.maximum(shares, 1e-20)
        here = [ratios.sum(), ratios.max(initial=0), shares.max(initial=0), shares.min(initial=1)]
        found = np.empty((self._comm.size, 4))
        self._comm.Allgather(np.array(here, float), found)
        self.ratio, self.worst = max(found[:, 0].sum() / self._size, 1), found[:, 1].max()
        ends = np.array([found[:, 2].max(), found[:, 3].min()])
        self._high = float(max(ends * self._bounds[0] + (1 - ends) * self._bounds[1]))
        self._low = float(min(self._lumping / self.ratio, _MASS if self._bounds[0] > 1 else 0.9))

    def _inverted(self, masses: Single, a: float) -> Single:
        """Return the owned rows of the pseudo-inverse."""
        dense = np.vstack(self._comm.allgather(a * self._stiffness.owned().toarray()))
        dense[np.diag_indices(len(dense))] += np.concatenate(self._comm.allgather(masses))
        scale = np.outer(*[np.sqrt(_inverse(np.abs(np.diag(dense))))] * 2)
        inverse = scale * np.linalg.pinv(scale * dense, rcond=1e-7, hermitian=True)
        return np.array(inverse[slice(*self._stiffness.mat.getOwnershipRange())], np.float32)

    def _coarsen(self) -> bool:
        """Build the next level, if there is to be one."""
        if self._next is None and self._coarsens:
            interpolation = self._coarsening() or self._aggregation()
            self._coarsens = 0 < interpolation.mat.getSize()[1] < 0.8 * self._size
            if self._coarsens:
                comm, width = self._comm, self._width
                coarse = Matrix(comm, self._stiffness.mat.ptap(interpolation.mat))
                one = Matrix.from_diagonal(comm, np.ones(coarse.rows))
                up, down = (
                    Packed(x, width=width) for x in (interpolation, interpolation.transpose())
                )
                self._next = Level(one, coarse, self._reach, width), up, down
        return self._coarsens

    def _aggregation(self) -> Matrix:
        """Return the indicators of groups of unknowns, smoothed by a step of Jacobi's method."""
        comm, stiffness = self._comm, self._stiffness
        labels, count = aggregates(stiffness, _STRONG)
        rows = np.flatnonzero(labels >= 0)
        columns = labels[rows] + offsets(comm, count)[comm.rank]
        plain = Matrix.from_entries(comm, (len(labels), count), rows, columns, np.ones(len(rows)))
        smoother = stiffness.plus(0, None)
        steps = -1.45 / self._bounds[1] * _inverse(stiffness.diagonal())
        smoother.rescale(steps, None, np.ones(len(labels)))
        return smoother.times(plain)

    def times(self, x: Single, y: Single) -> None:
        """Set y to the product with x."""
        self.matrix.update(y, x)

    def descend(self, r: Single, z: Single, q: Single) -> None:
        """Set z to an approximate solution for r, and q to its product."""
        self.matrix.update(q, self(r, z))

    def __call__(self, b: Single, x: Single) -> Single:
        """Set x to an approximate solution, and return it."""
        if self._dense is not None:
            whole = np.concatenate(self._comm.allgather(b)) if self._comm.size > 1 else b
            x[:] = (self._dense @ whole.reshape(-1, self._width)).ravel()
        elif not self._descends:
            degree = math.ceil(1.2 * math.sqrt(self._high / self._low))
            self._chebyshev(b, x, self._low, degree)
        else:
            assert self._next is not None
            level, up, down = self._next
            self._chebyshev(b, x, _SMOOTHED * self._high, _DEGREE)
            excess = down @ self.matrix.update(self._work, x, b)
            up.update(x, level(excess, np.empty_like(excess)), weights=(-1.0, 0.0, 1.0))
            self._chebyshev(b, x, _SMOOTHED * self._high, _DEGREE, warm=True)
        return x

    def _chebyshev(self, b: Single, x: Single, low: float, degree: int, warm: bool = False) -> None:
        """Iterate on x, for eigenvalues from `low` on."""
        centre, radius = (self._high + low) / 2, (self._high - low) / 2
        rho, d = radius / centre, self._inverse
        new, old = (self._work, x) if warm or degree % 2 == 0 else (x, self._work)
        if warm:
            self.matrix.update(new, old, b, d, (-1 / centre, 1.0, 0.0))
        else:
            np.multiply(b, self._spread, out=new)
            new *= np.float32(1 / centre)
        for k in range(1, degree):
            before, rho = rho, 1 / (2 * centre / radius - rho)
            weights = -2 * rho / radius, 1 + rho * before, -rho * before * (warm or k > 1)
            new, old = self.matrix.update(old, new, b, d, weights), new
        if new is not x:
            x[:] = new


def _inverse[T: np.ndarray](values: T) -> T:
    """Return the reciprocals, with zero for zero."""
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)
