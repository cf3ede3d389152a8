"""A linear system in another basis than the nodal one. All is collective."""

from dataclasses import replace

from fesplit.arrays.matrix import Matrix
from fesplit.linear.iteration import IterationMatrix
from fesplit.runtime.parallel import Array


class Basis:
    """The nodal basis, or one whose nodal values are T, so that A becomes TᵀAT.

    Args:
        matrices: T and its inverse, or None for the identity.
    """

    def __init__(self, matrices: tuple[Matrix, Matrix] | None) -> None:
        self._matrices = matrices
        self._known: dict[str, tuple[tuple[object, ...], Matrix]] = {}

    def matrix(self, matrix: IterationMatrix) -> IterationMatrix:
        """Return TᵀAT. Its parts are the same objects for as long as those of A are."""
        if self._matrices is None:
            return matrix
        values, nodal = self._matrices[0].mat, matrix.nodal

        def changed(role: str, part: Matrix) -> Matrix:
            key = (part, nodal) if role == "mass" else (part,)
            if role not in self._known or self._known[role][0] != key:
                if role == "mass" and nodal is not None:
                    part = part.times(nodal.assembled(part.comm))
                self._known[role] = key, Matrix(part.comm, part.mat.ptap(values))
            return self._known[role][1]

        stiffness = matrix.stiffness and changed("stiffness", matrix.stiffness)
        return replace(matrix, mass=changed("mass", matrix.mass), stiffness=stiffness, nodal=None)

    def load(self, nodal: Array) -> Array:
        """Return Tᵀ times a load."""
        return nodal if self._matrices is None else self._matrices[0].transposed(nodal)

    def nodal_load(self, load: Array) -> Array:
        """Undo `load`."""
        return load if self._matrices is None else self._matrices[1].transposed(load)

    def values(self, coefficients: Array) -> Array:
        """Return T times some coefficients."""
        return coefficients if self._matrices is None else self._matrices[0] @ coefficients
