"""The rows B u = G of the discrete system."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np

from fesplit.arrays.matrix import Matrix
from fesplit.runtime.parallel import Array, Indices, anywhere, largest, offsets, total


@dataclass(frozen=True, eq=False)
class Tangent:
    """The linearisation of rows u[dof] − g(u[partner], …) = 0 at points that meet them.

    Attributes:
        rise: How far each row's point lies from u[dof].
        run: How far it lies from u[partner].
        columns: The global unknowns of each row, as columns. The partner is the second.
        slopes: The derivatives by those unknowns.
    """

    rise: Array
    run: Array
    columns: Indices
    slopes: Array


class Relation(Protocol):
    """Makes nodal rows say u[dof] = g(u[partner], …) in place of their G. It is collective.

    Attributes:
        is_affine: Whether one linearisation is exact.
    """

    is_affine: bool

    def linearise(self, u: Array, t: float, weights: Array) -> Tangent:
        """Return the tangents near u; `weights` tell how firmly the equations hold each unknown."""


@dataclass(frozen=True, eq=False)
class NodalRows:
    """Rows u[dof] = G, or u[dof] − u[partner] = G. The solvers eliminate them.

    Attributes:
        name: The constraint's name.
        dofs: Local numbers of owned unknowns, one for each row.
        partners: Global numbers of unknowns, or −1 where a row has no partner.
        boundary: Whether the rows are boundary conditions, and so part of the function space.
        lumped: Whether the partners are a lumped unknown.
        slants: For rows Σ weights · u[columns] = G among the values of one node: the local columns
            and the weights, as (rows, components). Then `dofs` are the unknowns to solve them for.
        relation: What the rows say, if their own terms only give the force.
    """

    name: str
    dofs: Indices
    partners: Indices
    boundary: bool
    lumped: bool = False
    slants: tuple[Indices, Array] | None = None
    relation: Relation | None = None


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Rows tested with a multiplier space. They stay in the saddle-point matrix.

    Attributes:
        name: The constraint's name.
        matrix: The rows, one component of the multiplier after the other.
        mass: The mass matrix of the multiplier space.
        components: The number of components of the multiplier.
    """

    name: str
    matrix: Matrix
    mass: Matrix
    components: int


@dataclass(frozen=True, eq=False)
class DenseRow:
    """One row that may touch every unknown. The solvers border the matrix with it."""

    name: str
    weights: Array


type Rows = NodalRows | SparseRows | DenseRow


class ConstraintMatrix:
    """The matrix B. Its methods are collective.

    A vector of constraint values holds the owned nodal rows, then the owned sparse rows, then
    all dense rows, which every rank repeats.

    Attributes:
        spans: Where each constraint lies in such a vector.
        fixed: The nodal rows that prescribe the value of one unknown.
        related: Which nodal rows have one of the `relations`. They come last, and count as met.
    """

    def __init__(self, comm: MPI.Comm, unknowns: int, rows: Sequence[Rows]) -> None:
        self.comm = comm
        self.unknowns = unknowns
        nodal = [item for item in rows if isinstance(item, NodalRows)]
        # Where rows repeat each other the first one is kept, and takes the multiplier.
        self.nodal = sorted(nodal, key=lambda item: (bool(item.relation), not item.boundary))
        self.sparse = [item for item in rows if isinstance(item, SparseRows)]
        self.dense = [item for item in rows if isinstance(item, DenseRow)]
        sizes = {item.name: len(item.dofs) for item in self.nodal}
        sizes |= {item.name: item.matrix.rows for item in self.sparse}
        sizes |= {item.name: 1 for item in self.dense}
        ends = np.cumsum(list(sizes.values()), dtype=int)
        self.spans = {
            name: slice(int(end - size), int(end))
            for (name, size), end in zip(sizes.items(), ends, strict=True)
        }
        self.size = sum(sizes.values())
        none = [np.empty(0, dtype=np.int64)]
        self.dofs = np.concatenate(none + [item.dofs for item in self.nodal])
        self.partners = np.concatenate(none + [item.partners for item in self.nodal])
        self.tied = anywhere(comm, (self.partners >= 0).any())
        self.relations = {item.name: item.relation for item in self.nodal if item.relation}
        self.slanted, self.related = (
            np.repeat(kinds, [len(item.dofs) for item in self.nodal]).astype(bool)
            for kinds in (
                [item.slants is not None for item in self.nodal],
                [item.relation is not None for item in self.nodal],
            )
        )
        self.fixed = np.flatnonzero((self.partners < 0) & ~self.slanted & ~self.related)
        self.slants = [item.slants for item in self.nodal if item.slants is not None]
        self.weights = np.array([item.weights for item in self.dense]).reshape(
            len(self.dense), unknowns
        )
        self.nodal_span = slice(0, len(self.dofs))
        self.sparse_span = slice(len(self.dofs), self.size - len(self.dense))
        self.dense_span = slice(self.size - len(self.dense), self.size)

    @cached_property
    def nodal_matrix(self) -> Matrix:
        """The nodal rows."""
        plain, ties = np.flatnonzero(~self.slanted), np.flatnonzero(self.partners >= 0)
        start = offsets(self.comm, self.unknowns)[self.comm.rank]
        entries = [
            (plain, start + self.dofs[plain], np.ones(len(plain))),
            (ties, self.partners[ties], -np.ones(len(ties))),
        ]
        for item in self.nodal:
            if item.slants is not None:
                columns, weights = item.slants
                rows = np.repeat(np.r_[self.spans[item.name]], weights.shape[1])
                entries.append((rows, start + columns.ravel(), weights.ravel()))
        shape = (len(self.dofs), self.unknowns)
        return Matrix.from_entries(
            self.comm, shape, *map(np.concatenate, zip(*entries, strict=True))
        )

    @cached_property
    def row_norms(self) -> Array:
        """The size of each row: dividing by it gives a residual the units of u."""
        norms = np.ones(self.size)
        for item in self.sparse:
            norms[self.spans[item.name]] = item.matrix.row_norms()
        norms[self.dense_span] = total(self.comm, np.abs(self.weights).sum(axis=1))
        return np.where(norms > 0, norms, 1.0)

    def __matmul__(self, u: Array) -> Array:
        values = self._local_product(u)
        if self.dense:
            values[self.dense_span] = total(self.comm, values[self.dense_span])
        return values

    def defect(self, u: Array, values: Array) -> Array:
        """Return G − B u for a u that meets the nodal rows.

        Each rank gets its local part of the dense rows, whose sum can then join another reduction.
        """
        defect, own = (
            -self._local_product(u),
            self.size if self.comm.rank == 0 else self.dense_span.start,
        )
        defect[:own] += values[:own]
        defect[self.nodal_span] = 0
        return defect

    def _local_product(self, u: Array) -> Array:
        values = np.empty(self.size)
        values[self.nodal_span] = (
            self.nodal_matrix @ u if self.tied or self.slants else u[self.dofs]
        )
        for name in self.relations:
            values[self.spans[name]] = 0
        for item in self.sparse:
            values[self.spans[item.name]] = item.matrix @ u
        values[self.dense_span] = self.weights @ u
        return values

    def transposed(self, multipliers: Array) -> Array:
        """Return Bᵀλ."""
        force = np.zeros(self.unknowns)
        for factor, row in zip(multipliers[self.dense_span], self.weights, strict=True):
            force += factor * row
        if self.nodal:
            force += self.nodal_matrix.transposed(multipliers[self.nodal_span])
        for item in self.sparse:
            force += item.matrix.transposed(multipliers[self.spans[item.name]])
        return force

    def dot(self, first: Array, second: Array) -> float:
        """Return the scalar product of two vectors of constraint values."""
        count = self.size if self.comm.rank == 0 else self.dense_span.start
        return float(total(self.comm, first[:count] @ second[:count]))

    def norm(self, values: Array) -> float:
        """Return the largest constraint value, in the units of u."""
        return largest(self.comm, values / self.row_norms)
