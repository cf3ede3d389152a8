"""The parts of Cahouet and Chabard's S⁻¹ ≈ (B M⁻¹Bᵀ)⁻¹ + aν Mₚ⁻¹. All is collective.

Both are built from the matrices alone, so they have the right boundary conditions and follow a
viscosity that varies.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fesplit.algebra.matrix import Matrix
from fesplit.linear.reduction import Saddle
from fesplit.runtime.parallel import Array, total


def poisson_matrix(divergence: Matrix, mass: Matrix) -> Matrix:
    """Return B M⁻¹Bᵀ, with a diagonal for M that acts like it on smooth gradients."""
    weights, masses = mass @ np.ones(mass.rows), mass.diagonal()
    sums = total(mass.comm, [float(weights.sum()), float(weights @ (weights / masses))])
    return divergence.scaled(right=sums[0] / sums[1] / masses).times(divergence.transpose())


def viscous_matrix(saddle: Saddle, divergence: Matrix, viscous: Array) -> Matrix:
    """Return Mₚ / (aν), from the diagonal of aK: that of B (aK)⁻¹Bᵀ is about the same."""
    squares = Matrix.from_rows(divergence.comm, divergence.owned() ** 2, divergence.columns)
    schur = squares @ (1.5 / viscous)
    schur[saddle.empty] = 1
    scale = np.sqrt(schur / saddle.rows.mass.diagonal())
    return saddle.rows.mass.scaled(scale, scale)


def without_constants[T: np.ndarray](comm: MPI.Comm, floating: Sequence[Array], pressure: T) -> T:
    """Remove the floating parts of a pressure, or of a divergence, in place."""
    for constant in floating:
        along, square = total(comm, [constant @ pressure, constant @ constant])
        pressure -= along / square * constant
    return pressure
