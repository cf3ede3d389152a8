"""The solver of M S + aK, alone or with a divergence constraint."""

import math
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from fesplit.algebra.matrix import Matrix
from fesplit.algebra.nodal import NodalMatrix
from fesplit.errors import SolveError
from fesplit.linear.context import Work
from fesplit.linear.packed.krylov import BEST, Krylov
from fesplit.linear.packed.matrix import Single
from fesplit.linear.packed.multigrid import Level
from fesplit.linear.packed.stokes import Stokes
from fesplit.linear.pencil import StepMatrix
from fesplit.linear.reduction import Saddle
from fesplit.linear.repeated import repeats
from fesplit.runtime.parallel import Array, offsets, total
from fesplit.system.block import Block

# Single precision loses the mass beside aK: a solve is good to this share, times their ratio.
_ROUNDING = 1e-7
_ROUNDS = 6

STIFFEST = 0.03 / _ROUNDING
"""The largest mean of diag(A) / diag(M S) that single precision can serve."""


class PackedRoute:
    """Iterates in single precision, and refines in double where that is too coarse.

    It has the attributes of a `Route`. All methods are collective.

    Args:
        block: The system.
        matrix: The first matrix, after the elimination and the scaling.
        saddle: The divergence, if there is one.
        coarsening: Gives the interpolation from degree 1, if there is one.
        work: Where to count.
    """

    singular = follows = adapts = True

    def __init__(
        self,
        block: Block,
        matrix: StepMatrix,
        saddle: Saddle | None,
        coarsening: Callable[[], Matrix | None],
        work: Work,
    ) -> None:
        mass, stiffness, comm = matrix.mass, matrix.stiffness, block.comm
        assert stiffness is not None
        self._comm, self._work, self._saddle, self._size = comm, work, saddle, mass.rows
        self._tied = bool(block.constraints.tied or block.constraints.slants)
        self._matrix, self._unit, self.iterations = matrix, matrix.a, 0
        # Components with equal matrices are interleaved, so that a product reads these once.
        copies = block.dimension if saddle and matrix.nodal is None else 1
        equal = copies > 1 and repeats(mass, copies) and repeats(stiffness, copies)
        self._copies = copies = copies if equal else 1
        self._width, self._nodes = (
            (4 if self._copies == 3 else self._copies),
            mass.rows // self._copies,
        )

        def interpolation() -> Matrix | None:
            found = coarsening()
            return found and _first(found, copies)

        # The outer iteration of a flow needs no more than a rough solve for the velocity.
        reach = 40 if saddle else 200
        pair = _first(mass, copies), _first(stiffness, copies)
        self._level = Level(*pair, reach, self._width, interpolation)
        self._split, self._stokes = self._width * self._nodes, None
        if saddle is not None:
            self._stokes = Stokes(self._level, matrix, saddle, self._interleaved(saddle.matrix))
        self._krylov = Krylov(
            comm, self._split + (saddle.matrix.rows if saddle else 0), self._split
        )
        self.follow(matrix.a, matrix.nodal)
        work.setups += 1

    @property
    def description(self) -> str:
        """The method, in words."""
        return f"GCR with {'Cahouet–Chabard and ' * bool(self._stokes)}{self._level.description}"

    def serves(self, matrix: StepMatrix) -> bool:
        """Tell whether it can `follow` to a matrix with the same M and K."""
        nodal = matrix.nodal
        mixes = nodal and (nodal.bands or self._copies > 1 or self._tied)
        return not mixes and self._level.ratio < STIFFEST

    def _interleaved(self, rows: Matrix) -> Matrix:
        """Return rows that act on the interleaved components."""
        component, node = np.divmod(np.arange(self._size), max(self._nodes, 1))
        places = self._width * node + component + offsets(self._comm, self._split)[self._comm.rank]
        shape = self._size, self._split
        order = Matrix.from_entries(
            self._comm, shape, np.arange(self._size), places, np.ones(self._size)
        )
        return rows.times(order)

    def follow(self, a: float, nodal: NodalMatrix | None) -> None:
        """Go on with another a and S."""
        a /= self._unit
        self._matrix = StepMatrix(self._matrix.mass, self._matrix.stiffness, a, nodal)
        self._level.follow(None if nodal is None else nodal.diagonal.astype(np.float32), a)
        if self._stokes is not None:
            self._stokes.follow(a)

    def solve(self, rhs: Array, tolerance: float | None, guess: Array | None = None) -> Array:
        """Return the solution."""
        attainable = min(max(_ROUNDING * self._level.worst, BEST), 0.03)
        if self._stokes is not None:
            rhs[self._size :] = self._stokes.balanced(rhs[self._size :])
        self.iterations, x, size = 0, guess, self._norm(rhs)
        goal, trusted = (tolerance or 1e-10) * size, _ROUNDING * self._level.worst
        residual, left = rhs, size
        for _ in range(_ROUNDS):
            if x is not None:
                residual = rhs - self._times(x, rough=x is guess and goal > 30 * attainable * size)
                left = self._norm(residual)
            if left <= goal:
                return np.zeros_like(rhs) if x is None else x
            if not math.isfinite(left):
                break
            share = goal / left
            # Only a flow has slow modes that come back in each step.
            recycle = x is None and self._stokes is not None
            step, converged = self._iterate(residual, left, max(share, attainable), recycle)
            x = step if x is None else x + step
            if converged and share >= max(attainable, trusted):
                return x
        raise SolveError(f"The linear solve ({self.description}) converges too slowly.")

    def _norm(self, r: Array) -> float:
        square = r[: self._size] @ r[: self._size]
        if self._stokes is not None:
            square += self._stokes.weight**2 * (r[self._size :] @ r[self._size :])
        return math.sqrt(total(self._comm, square))

    def _times(self, x: Array, rough: bool = False) -> Array:
        u, p = x[: self._size], x[self._size :]
        if self._saddle is None and rough:
            return np.asarray(self._level.matrix @ u.astype(np.float32))
        if self._saddle is None:
            return self._matrix @ u
        rows = self._saddle.matrix
        return np.concatenate([self._matrix @ u + rows.transposed(p), rows @ u])

    def _components(self, x: Single) -> Single:
        return x[: self._split].reshape(-1, self._width).T[: self._copies]

    def _iterate(
        self, rhs: Array, size: float, tolerance: float, recycle: bool
    ) -> tuple[Array, bool]:
        stokes, level, shape = self._stokes, self._level, (self._copies, self._nodes)
        r, result = np.zeros(len(rhs) - self._size + self._split, np.float32), np.empty(len(rhs))
        np.multiply(rhs[: self._size].reshape(shape), 1 / size, out=self._components(r))
        if stokes is not None:
            r[self._split :] = stokes.weight / size * rhs[self._size :]
        with np.errstate(all="ignore"):
            x, iterations, converged = self._krylov.solve(stokes or level, r, tolerance, recycle)
        self.iterations += iterations
        self._work.iterations += iterations
        np.multiply(self._components(x), np.float64(size), out=result[: self._size].reshape(shape))
        result[self._size :] = np.float64(size) * x[self._split :]
        return result, converged


def _first(matrix: Matrix, copies: int) -> Matrix:
    """Return the block of the first component."""
    if copies == 1:
        return matrix
    ranges = matrix.mat.getOwnershipRange(), matrix.mat.getOwnershipRangeColumn()
    sets = (
        PETSc.IS().createStride((high - low) // copies, low, 1, comm=matrix.comm)
        for low, high in ranges
    )
    return Matrix(matrix.comm, matrix.mat.createSubMatrix(*sets))
