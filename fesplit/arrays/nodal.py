"""Matrices that couple the values at one node with each other, and with no others."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fesplit.arrays.matrix import Matrix
from fesplit.runtime.parallel import Array, offsets


@dataclass(frozen=True, eq=False)
class NodalMatrix:
    """A diagonal, and bands beside it.

    Attributes:
        diagonal: The diagonal.
        bands: For each pair of species, its rows, its columns, and an entry for each node.
    """

    diagonal: Array
    bands: Sequence[tuple[slice, slice, Array]] = ()

    def __matmul__(self, x: Array) -> Array:
        result = self.diagonal * x
        for rows, columns, values in self.bands:
            result[rows] += values * x[columns]
        return result

    def assembled(self, comm: MPI.Comm) -> Matrix:
        """Return the PETSc matrix. Collective."""
        size = len(self.diagonal)
        numbers = np.arange(size)
        bands = [(slice(None), slice(None), self.diagonal), *self.bands]
        return Matrix.from_entries(
            comm,
            (size, size),
            np.concatenate([numbers[rows] for rows, _, _ in bands]),
            np.concatenate([numbers[at] for _, at, _ in bands]) + offsets(comm, size)[comm.rank],
            np.concatenate([values for _, _, values in bands]),
        )
