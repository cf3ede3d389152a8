"""The product with a Stokes matrix, and its preconditioner."""

import numpy as np

from fesplit.algebra.matrix import Matrix
from fesplit.linear.packed.matrix import Packed, Single
from fesplit.linear.packed.multigrid import Level
from fesplit.linear.pencil import StepMatrix
from fesplit.linear.reduction import Saddle
from fesplit.linear.schur import poisson_matrix, viscous_matrix, without_constants
from fesplit.runtime.parallel import total

_REACH = 200


class Stokes:
    """[[A, Bᵀ], [wB, 0]], where w makes both residuals count alike. All methods are collective.

    Args:
        velocity: A, and its preconditioner.
        matrix: M and K.
        saddle: B.
        divergence: B with its columns in the order of `velocity`.

    Attributes:
        weight: w.
    """

    def __init__(
        self, velocity: Level, matrix: StepMatrix, saddle: Saddle, divergence: Matrix
    ) -> None:
        comm, rows, mass, stiffness = divergence.comm, saddle.matrix, matrix.mass, matrix.stiffness
        assert stiffness is not None
        self._comm, self._velocity, self._split = comm, velocity, divergence.columns
        self._floating = saddle.floating
        self._divergence, self._gradient = Packed(divergence), Packed(divergence.transpose())
        one = Matrix.from_diagonal(comm, np.ones(rows.rows))
        self._poisson = Level(one, poisson_matrix(rows, mass), _REACH)
        self._poisson.follow(np.zeros(rows.rows, np.float32), 1.0)
        diagonals = mass.diagonal(), np.maximum(stiffness.diagonal(), 1e-12 * mass.diagonal())
        self._viscous = Level(viscous_matrix(saddle, rows, diagonals[1]), one, _REACH)
        self._viscous.follow(None, 0.0)
        sums = total(comm, [*map(np.sum, diagonals), mass.rows, rows.row_norms().sum(), rows.rows])
        self._weights = 4 * sums[:2] / sums[2] / (sums[3] / sums[4])
        self._load, self._work = np.empty(self._split, np.float32), np.empty(rows.rows, np.float32)

    def follow(self, a: float) -> None:
        """Go on with another a."""
        self._a, self.weight = a, float(self._weights @ [1, a])

    def balanced[T: np.ndarray](self, pressure: T) -> T:
        """Return a pressure, or a divergence, without its floating parts."""
        return without_constants(self._comm, self._floating, pressure)

    def times(self, x: Single, y: Single) -> None:
        """Set y to the product with x."""
        split = self._split
        self._velocity.matrix.update(y[:split], x[:split])
        self._gradient.update(y[:split], x[split:], weights=(1.0, 0.0, 1.0))
        self._divergence.update(y[split:], x[:split], weights=(self.weight, 0.0, 0.0))

    def descend(self, r: Single, z: Single, q: Single) -> None:
        """Solve [[A, Bᵀ], [0, −wS]] z ≈ r with Cahouet and Chabard's S; set q to z's product."""
        split = self._split
        defect = self.balanced(r[split:] * np.float32(-1 / self.weight))
        pressure = self._poisson(defect, z[split:])
        pressure += np.float32(0.6 * self._a) * self._viscous(defect, self._work)
        z[split:] = self.balanced(pressure)
        force = self._gradient.update(q[:split], z[split:])
        self._velocity(np.subtract(r[:split], force, out=self._load), z[:split])
        self._velocity.matrix.update(force, z[:split], weights=(1.0, 0.0, 1.0))
        self._divergence.update(q[split:], z[:split], weights=(self.weight, 0.0, 0.0))
