"""Eliminating the constraints that fix or tie single unknowns."""

import numpy as np
import scipy.sparse as sp

from fesplit.arrays.matrix import Matrix
from fesplit.operators.constraints import ConstraintMatrix
from fesplit.runtime.parallel import Array, Indices, anywhere, offsets

type _Entries = tuple[Indices, Indices, Array]


class Elimination:
    """Writes every u with B₁u = G₁ as u = Z y + S G₁, where B₁ are the nodal rows. Collective.

    Z is square: its columns for eliminated unknowns are zero, and reduced matrices get a diagonal
    entry there. So vectors keep their layout, and without ties Z is a mask.

    Attributes:
        eliminated: The local numbers of the eliminated unknowns.
        leaders: If there are ties, the global number of the unknown that each follows, or −1.
        particular: S.
        pivots: The unknowns that a fixed value or a tie gives, and the global number of that row.
        slanted: The free unknowns at nodes that have a slanted row.
        redundant: Whether some rows repeat what others say.
    """

    def __init__(self, constraints: ConstraintMatrix) -> None:
        self._comm = comm = constraints.comm
        self._active = bool(constraints.nodal)
        size, dofs = constraints.unknowns, constraints.dofs
        start = offsets(comm, size)[comm.rank]
        numbers = offsets(comm, len(dofs))[comm.rank] + np.arange(len(dofs))
        picks = np.flatnonzero((constraints.partners < 0) & ~constraints.slanted)
        fixed, first = np.unique(dofs[picks], return_index=True)
        self._first = picks[first]
        rows = numbers[self._first]
        entries: _Entries = (fixed, rows, np.ones(len(fixed)))
        self.eliminated: Indices = fixed
        self._basis: Matrix | None = None
        if constraints.tied:
            tie = constraints.partners >= 0
            mine = np.array([start + dofs[tie], constraints.partners[tie], numbers[tie]])
            ties = np.hstack(comm.allgather(mine))
            touched = np.isin(start + fixed, ties[:2])
            grounds = np.array([start + fixed, np.full(len(fixed), -1), rows])[:, touched]
            tied, masters, paths = _forest(np.hstack([*comm.allgather(grounds), ties]))
            own = (tied >= start) & (tied < start + size)
            here = (paths[0] >= start) & (paths[0] < start + size)
            entries = (
                np.concatenate([fixed[~touched], paths[0][here] - start]),
                np.concatenate([rows[~touched], paths[1][here]]),
                np.concatenate([entries[2][~touched], paths[2][here]]),
            )
            self.leaders = leaders = start + np.arange(size)
            leaders[fixed] = -1
            leaders[tied[own] - start] = masters[own]
            self.eliminated = np.flatnonzero(leaders != start + np.arange(size))
            free = np.flatnonzero(leaders >= 0)
            self._basis = Matrix.from_entries(
                comm, (size, size), free, leaders[free], np.ones(len(free))
            )
        self.particular = Matrix.from_entries(comm, (size, len(dofs)), *entries)
        unknowns, nearest = np.unique(entries[0], return_index=True)
        self.pivots = unknowns, entries[1][nearest]
        self.slanted = np.zeros(size, dtype=bool)
        if constraints.slants:
            self._add_slants(constraints, numbers)
        self.redundant = anywhere(comm, comm.allreduce(len(dofs) - len(self.eliminated)))
        self._kept = np.ones(size)
        self._kept[self.eliminated] = 0

    def _add_slants(self, constraints: ConstraintMatrix, numbers: Indices) -> None:
        """Add the projection I − E R, where E is a right-inverse of the slanted rows R."""
        comm, size, pivots = self._comm, constraints.unknowns, constraints.dofs[constraints.slanted]
        columns, weights = (np.vstack(part) for part in zip(*constraints.slants, strict=True))
        # Each node's rows are solved for their pivots, as a square system padded by the identity.
        nodes = np.unique(columns[:, 0], return_inverse=True)[1]
        places, width = (columns == pivots[:, None]).argmax(axis=1), columns.shape[1]
        systems = np.tile(np.eye(width), (int(nodes.max(initial=-1)) + 1, 1, 1))
        systems[nodes, places] = weights
        entries = np.linalg.inv(systems)[nodes, :, places]
        rows = np.repeat(numbers[constraints.slanted], width)
        shape = (size, len(constraints.dofs))
        inverse = Matrix.from_entries(comm, shape, columns.ravel(), rows, entries.ravel())

        free = np.ones(size)
        free[self.eliminated] = 0
        basis = self._basis or Matrix.from_diagonal(comm, free)
        inverse = basis.times(basis.transpose().times(inverse))
        projection = Matrix.from_diagonal(comm, np.ones(size)).plus(
            -1.0, inverse.times(constraints.nodal_matrix)
        )
        solved, self.slanted = (
            basis.transposed(np.bincount(x.ravel(), minlength=size).astype(float)) > 0
            for x in (pivots, columns)
        )
        self.eliminated = np.union1d(self.eliminated, np.flatnonzero(solved))
        self._basis = projection.times(basis).scaled(right=(~solved).astype(float))
        self.particular = projection.times(self.particular).plus(1.0, inverse)

    def restrict(self, load: Array) -> Array:
        """Return Zᵀ load, in the memory of `load` where that is possible."""
        if self._basis is not None:
            return self._basis.transposed(load)
        load[self.eliminated] = 0
        return load

    def expand(self, reduced: Array, values: Array) -> Array:
        """Return Z y + S G₁, in the memory of y where that is possible."""
        if not self._active:
            return reduced
        if self._basis is None:
            reduced[self.eliminated] = values[self._first]
            return reduced
        reduced[self.eliminated] = 0
        u = self._basis @ reduced
        self.particular.add_product(values, u)
        return u

    @property
    def is_mask(self) -> bool:
        """Whether Z is diagonal."""
        return self._basis is None

    def operator(self, matrix: Matrix) -> Matrix:
        """Return ZᵀAZ with its whole diagonal stored; or A, if Z is a mask for `scale` to apply."""
        if self._basis is None:
            return matrix
        product = Matrix(self._comm, matrix.mat.ptap(self._basis.mat))
        return product.plus(1.0, Matrix.from_diagonal(self._comm, np.zeros(matrix.rows)))

    def scale(self, matrix: Matrix, left: Array, right: Array, diagonal: Array) -> None:
        """Turn an `operator` into L ZᵀAZ R. Eliminated unknowns keep the size of A's `diagonal`."""
        diagonal = np.abs(diagonal) * left * right
        diagonal = np.where(diagonal > 0, diagonal, 1.0) * (1 - self._kept)
        matrix.rescale(left * self._kept, right * self._kept, diagonal if self._active else None)

    def rows(self, matrix: Matrix) -> Matrix:
        """Return the product of constraint rows with Z."""
        return matrix.scaled(right=self._kept) if self._basis is None else matrix.times(self._basis)

    def interpolation(self, matrix: Matrix) -> Matrix:
        """Return an interpolation without its rows for eliminated unknowns."""
        return matrix.scaled(left=self._kept)


def _forest(edges: Indices) -> tuple[Indices, Indices, _Entries]:
    """Resolve equations u[i] − u[j] = G[row], where u[−1] = 0, along a spanning forest.

    Args:
        edges: The rows i, j and row.

    Returns:
        The unknowns involved; the master of each, or −1 if it is fixed; and entries (unknown,
        row, sign), whose sum of sign · G[row] is u[unknown] − u[master]. An unknown's first entry
        is the edge that leads away from it.
    """
    from scipy.sparse import csgraph

    names, ends = np.unique(np.concatenate([[-1], edges[0], edges[1]]), return_inverse=True)
    count, (tails, heads) = len(names), ends[1:].reshape(2, -1)
    pairs = np.minimum(tails, heads) * count + np.maximum(tails, heads)
    distinct = np.unique(pairs, return_index=True)[1]
    distinct = distinct[tails[distinct] != heads[distinct]]
    tails, heads, labels = tails[distinct], heads[distinct], edges[2, distinct] + 1
    signed = sp.csr_array((labels, (tails, heads)), shape=(count + 1, count + 1))
    signed = signed - signed.T
    _, component = csgraph.connected_components(abs(signed), directed=False)
    # The best-connected unknown leads, which keeps paths short; the ground always does.
    degree = np.diff(signed.indptr)[:count].astype(float)
    degree[0] = np.inf
    order = np.argsort(-degree, kind="stable")
    roots = order[np.unique(component[order], return_index=True)[1]]
    crown = sp.csr_array((np.ones(len(roots)), (np.full(len(roots), count), roots)), signed.shape)
    parent = csgraph.breadth_first_order(abs(signed) + crown, count, directed=False)[1]
    node, current = np.arange(count), np.arange(count)
    master, steps = np.arange(count), []
    while (climbing := parent[current] != count).any():
        node, current = node[climbing], current[climbing]
        steps.append((names[node], signed[current, parent[current]]))
        current = master[node] = parent[current]
    unknowns, labels = (np.concatenate(part) for part in zip(*steps, strict=True))
    return names[1:], names[master][1:], (unknowns, np.abs(labels) - 1, np.sign(labels) * 1.0)
