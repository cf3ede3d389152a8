"""The system that PETSc sees: without the eliminated unknowns, and in units of its own."""

from petsc4py import PETSc

import numpy as np

from fesplit.arrays.matrix import Matrix
from fesplit.linear.reduction import Reduction, pinned_rows
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, total


class ReducedSystem:
    """L [[ZᵀAZ, (BZ)ᵀ], [BZ, 0]] R, where the diagonal scalings make the entries about 1.

    All is collective.

    Args:
        subsystem: The system.
        reduction: Its independent constraints.
        sides: L and R for the fields; see `field_scaling`.
        split: Whether a field split is to solve it. Then the rows of B change their sign, which
            makes the Schur complement positive. And a free constant of the multiplier is a null
            space, whereas otherwise one of its values is pinned.
        operator: The subsystem of A.
        viscous: The part of its diagonal that γK makes.

    Attributes:
        left: L, with zeros for the rows of B that are left out.
        right: R.
        rows: The block of B; and `columns` that of Bᵀ, and `corner` the fourth. None without any.
        null_space: The free constants.
    """

    def __init__(
        self,
        subsystem: Subsystem,
        reduction: Reduction,
        sides: tuple[Array, Array],
        split: bool,
        operator: Matrix,
        viscous: Array,
    ) -> None:
        self.subsystem, self.reduction, self.sides, comm = (
            subsystem,
            reduction,
            sides,
            subsystem.comm,
        )
        self.operator, self.viscous = operator, viscous
        self.left, self.right = left, right = sides
        self.rows: Matrix | None = None
        self.null_space: list[Array] = []
        if not reduction.saddles:
            return
        lefts, rights = [], []
        for saddle in reduction.saddles:
            # A multiplier's units follow from those of the field that it acts on.
            norms = saddle.matrix.scaled(right=right).row_norms()
            length, count = total(comm, [norms.sum(), len(norms)])
            lefts.append(np.full(len(norms), count / length if length else 1.0))
            units = subsystem.fields.sizes(right / left)[subsystem.acts_on[saddle.rows.name][0]]
            rights.append(lefts[-1] * units)
            omitted = saddle.empty if split else pinned_rows(comm, saddle)
            lefts[-1][omitted] = rights[-1][omitted] = 0
        sign, stacked = -1.0 if split else 1.0, reduction.sparse_rows
        rows, columns = sign * np.concatenate(lefts), np.concatenate(rights)
        self.rows, self.columns = stacked.scaled(rows, right), stacked.transpose()
        self.columns.rescale(left, columns)
        self.corner = Matrix.from_diagonal(comm, -sign * (rows == 0))
        self.left, self.right = np.concatenate([left, rows]), np.concatenate([right, columns])
        start = len(left)
        for saddle in reduction.saddles if split else ():
            for constant in saddle.floating:
                self.null_space.append(vector := np.zeros(len(self.left)))
                vector[start : start + len(constant)] = constant
                vector /= np.sqrt(total(comm, vector.sum()))
            start += saddle.matrix.rows

    def whole(self, operator: Matrix) -> PETSc.Mat:
        """Return the matrix, given the subsystem of A."""
        if self.rows is None:
            return operator.mat
        subsystems = [[operator.mat, self.columns.mat], [self.rows.mat, self.corner.mat]]
        return PETSc.Mat().createNest(subsystems, comm=operator.comm)
