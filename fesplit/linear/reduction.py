"""Finding which constraints depend on others, and whether their values agree."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fesplit.arrays.components import connected_parts
from fesplit.arrays.matrix import Matrix, nested
from fesplit.errors import FesplitWarning, InputError
from fesplit.linear.conservation import ConservationLaws
from fesplit.linear.elimination import Elimination
from fesplit.linear.iteration import IterationMatrix
from fesplit.operators.constraints import ConstraintMatrix, DenseRow, SparseRows
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, Checks, Indices, anywhere, largest, together, total

_DEPENDENT = 1e-9
_AGREEMENT = 1e-9
_ROUNDING = 1e-13
# Interpolated boundary values miss the flux balance of the exact ones, by about the fraction of the
# nodes that lie on the rim of an opening. These are the limits of what is put down to that.
_IMBALANCE = 1e-3, 0.1
_MOST_CAVITIES = 20


@dataclass(frozen=True, eq=False)
class Saddle:
    """Sparse rows after the elimination.

    Attributes:
        rows: The rows as they were.
        matrix: Their product with Z.
        empty: The local rows that became zero.
        floating: The null space of Bᵀ, like the pressure constant of an enclosed flow.
    """

    rows: SparseRows
    matrix: Matrix
    empty: Indices
    floating: list[Array]


@dataclass(frozen=True, eq=False)
class _Dependency:
    """A combination of rows that is zero, found when `culprit` was added."""

    culprit: SparseRows | DenseRow
    combination: Array


class Reduction:
    """The constraints without those that repeat others. Collective.

    Attributes:
        elimination: The treatment of the nodal rows.
        saddles: The sparse rows.
        borders: The positions of the independent dense rows.
    """

    def __init__(self, constraints: ConstraintMatrix, subsystem: Subsystem) -> None:
        self.constraints = constraints
        self.elimination = Elimination(constraints)
        self.saddles = [self._saddle(rows) for rows in constraints.sparse]
        self.borders: list[int] = []
        self._subsystem = subsystem
        self._conservation: ConservationLaws | None = None
        self._dependencies: list[_Dependency] = []
        self._has_empty = anywhere(constraints.comm, any(len(item.empty) for item in self.saddles))
        self._warned, self._sizes = False, np.zeros(len(subsystem.fields.names))
        self._find_dependencies()
        self._liftings = [x.rows.matrix.times(self.elimination.particular) for x in self.saddles]

    def conservation(self, matrix: IterationMatrix) -> ConservationLaws:
        """Return the sums that no constraint feeds; the first matrix shows the bodies."""
        if self._conservation is None:
            self._conservation = ConservationLaws(
                self._subsystem, self.elimination, matrix.stiffness
            )
        return self._conservation

    @cached_property
    def sparse_rows(self) -> Matrix:
        """All sparse rows after the elimination."""
        return nested([[saddle.matrix] for saddle in self.saddles])

    @cached_property
    def sparse_mass(self) -> Matrix:
        """The mass matrix of their multipliers."""
        return nested(
            [[x.rows.mass if x is y else None for y in self.saddles] for x in self.saddles]
        )

    def _saddle(self, rows: SparseRows) -> Saddle:
        matrix = self.elimination.rows(rows.matrix)
        norms = self.constraints.row_norms[self.constraints.spans[rows.name]]
        return Saddle(rows, matrix, np.flatnonzero(matrix.row_norms() <= 1e-12 * norms), [])

    def _candidates(self) -> Iterator[tuple[SparseRows | DenseRow, Array]]:
        """Yield the combinations of rows that can be dependent: constants, and dense rows."""
        constraints = self.constraints
        for saddle in self.saddles:
            rows = saddle.rows
            for constant in self._constants(saddle):
                combination = np.zeros(constraints.size)
                combination[constraints.spans[rows.name]] = constant
                if constraints.slants:
                    self._seal(saddle, constant)
                yield rows, combination
        for item in constraints.dense:
            combination = np.zeros(constraints.size)
            combination[constraints.spans[item.name]] = 1
            yield item, combination

    def _seal(self, saddle: Saddle, constant: Array) -> None:
        """Stop the flux that curved slip walls leave at nodes without a normal of their own.

        It is of high order in the cell size, but would decide a closed cavity's pressure constant.
        """
        comm, leak = self.constraints.comm, saddle.matrix.transposed(constant)
        sizes = saddle.matrix.absolute()
        fluxes = sizes.transposed(constant)
        least = _DEPENDENT * largest(comm, fluxes)
        if largest(comm, leak[~self.elimination.slanted]) <= least < largest(comm, leak):
            leak[np.abs(leak) <= 1e-6 * least] = 0
            portions = sizes.scaled(constant, leak / np.where(fluxes > 0, fluxes, 1))
            for matrix in (saddle.matrix, saddle.rows.matrix):
                matrix.mat.axpy(-1.0, portions.mat)

    def _constants(self, saddle: Saddle) -> Iterator[Array]:
        """Yield a multiplier that is 1 for each of its components, in each separate cavity."""
        comm, rows, matrix = self.constraints.comm, saddle.rows, saddle.matrix
        entries = matrix.owned()
        norms = self.constraints.row_norms[self.constraints.spans[rows.name]]
        entries.data[np.abs(entries.data) <= 1e-12 * np.repeat(norms, np.diff(entries.indptr))] = 0
        entries.eliminate_zeros()
        parts, count = connected_parts(comm, entries, range(*matrix.mat.getOwnershipRangeColumn()))
        if count > _MOST_CAVITIES:
            # Then only those count on their own whose constant floats.
            leaks = matrix.absolute() @ np.abs(matrix.transposed(np.ones(matrix.rows)))
            sums = total(comm, [np.bincount(parts + 1, x, count + 1) for x in (leaks, norms**2)])
            closed = sums[0] <= _DEPENDENT * sums[1]
            parts = np.where(closed, np.cumsum(closed), 0)[parts + 1]
            count = int(closed.sum()) + 1
        else:
            # The rows that became empty go with the first part.
            parts = np.maximum(parts, 0)
        components = np.repeat(np.arange(rows.components), matrix.rows // rows.components)
        for part, component in np.ndindex(max(count, 1), rows.components):
            if anywhere(comm, (chosen := (parts == part) & (components == component)).any()):
                yield chosen.astype(float)

    def _find_dependencies(self) -> None:
        constraints, comm = self.constraints, self.constraints.comm
        basis: list[tuple[Array, Array]] = []
        for item, start in self._candidates():
            combination, image = start, self.elimination.restrict(constraints.transposed(start))
            scale = largest(
                comm, item.weights if isinstance(item, DenseRow) else start * constraints.row_norms
            )
            for direction, origin in basis * 2:
                portion = float(total(comm, direction @ image))
                image, combination = image - portion * direction, combination - portion * origin
            if largest(comm, image) > _DEPENDENT * scale:
                length = np.sqrt(total(comm, image @ image))
                basis.append((image / length, combination / length))
                if isinstance(item, DenseRow):
                    self.borders.append(constraints.dense.index(item))
                continue
            if isinstance(item, SparseRows):
                saddle = self.saddles[constraints.sparse.index(item)]
                saddle.floating.append(start[constraints.spans[item.name]].copy())
                saddle.floating[-1][saddle.empty] = 0
                if not anywhere(comm, saddle.floating[-1].any()):
                    saddle.floating.pop()
            force = constraints.transposed(combination)
            combination[constraints.nodal_span] = -self.elimination.particular.transposed(force)
            self._dependencies.append(_Dependency(item, combination))

    def note_sizes(self, sizes: Array) -> None:
        """Learn how large each field gets, so that its rounding errors pass for zero."""
        self._sizes = np.maximum(self._sizes, sizes)

    def _by_row(self, sizes: Array) -> Array:
        """Give each row the number of the field that it acts on."""
        rows = np.empty(self.constraints.size)
        for name, span in self.constraints.spans.items():
            rows[span] = sizes[self._subsystem.acts_on[name][0]]
        return rows

    def reconcile(self, values: Array, t: float) -> Array:
        """Check that dependent rows have values that agree, and return the values to use."""
        if not (self.elimination.redundant or self._has_empty or self._dependencies):
            return values

        def examine() -> None:
            sizes = total(self.constraints.comm, self._subsystem.demands(values), MPI.MAX)
            self.note_sizes(sizes)
            try:
                self._check(values, sizes, t)
            except InputError:
                self.note_sizes(self._subsystem.extent(t))
                self._check(values, sizes, t)

        if self._dependencies:
            examine()
        else:
            # Rows that repeat each other nearly always agree to rounding.
            gaps = self._gaps(values)
            own = self._by_row(
                np.maximum(self._subsystem.demands(values), _ROUNDING / _AGREEMENT * self._sizes)
            )
            Checks.suspect(self.constraints.comm, not (gaps <= _AGREEMENT * own).all(), examine)
        return values

    def _gaps(self, values: Array) -> Array:
        """Return by how much the nodal and the empty rows are missed, once the former are met."""
        constraints, gaps = self.constraints, np.zeros(len(values))
        u = self.elimination.particular @ values[constraints.nodal_span]
        gaps[constraints.nodal_span] = constraints.nodal_matrix @ u - values[constraints.nodal_span]
        gaps[constraints.nodal_span][constraints.related] = 0
        for saddle, lifting in zip(self.saddles, self._liftings, strict=True):
            rows = np.r_[constraints.spans[saddle.rows.name]][saddle.empty]
            gaps[rows] = (lifting @ values[constraints.nodal_span])[saddle.empty] - values[rows]
        return np.abs(gaps) / constraints.row_norms

    def _check(self, values: Array, sizes: Array, t: float) -> None:
        if self.elimination.redundant or self._has_empty:
            tolerance = self._by_row(10 * _AGREEMENT * sizes + _ROUNDING * self._sizes)
            self._check_rows(values, tolerance, t)
        for dependency in self._dependencies:
            self._balance(dependency, values, t)

    def _check_rows(self, values: Array, tolerance: Array, t: float) -> None:
        constraints = self.constraints
        gaps = self._gaps(values)
        gaps[gaps <= tolerance] = 0
        nodal = gaps[constraints.nodal_span]
        with together(constraints.comm, "Checking the constraints"):
            if nodal.any():
                dof = constraints.dofs[nodal.argmax()]
                names = [item.name for item in constraints.nodal if dof in item.dofs]
                if len(names) < 2:
                    names = [item.name for item in constraints.nodal]
                place = self._subsystem.fields.describe(int(dof))
                raise InputError(
                    f"{_contradiction(names, t)} their values for {place} "
                    f"differ by {nodal.max():.3g}. Make them agree there, or give the prescribed "
                    "value that is to win a higher `priority`."
                )
            for saddle in self.saddles:
                if gaps[constraints.spans[saddle.rows.name]][saddle.empty].any():
                    names = [saddle.rows.name, *(item.name for item in constraints.nodal)]
                    raise InputError(
                        f"{_contradiction(names, t)} where all values are prescribed, they violate "
                        f"{saddle.rows.name!r}. Prescribe values that satisfy it."
                    )

    def _balance(self, dependency: _Dependency, values: Array, t: float) -> None:
        constraints, combination = self.constraints, dependency.combination
        defect = constraints.dot(combination, values)
        sizes = np.abs(combination) * constraints.row_norms
        culprit = dependency.culprit
        span = constraints.spans[culprit.name]
        turnover = constraints.dot(np.abs(combination), np.abs(values))
        noise = _AGREEMENT * turnover + _ROUNDING * constraints.dot(
            sizes, self._by_row(self._sizes)
        )
        if abs(defect) > noise:
            threshold = _DEPENDENT * largest(constraints.comm, sizes[span])
            names = [
                n
                for n, at in constraints.spans.items()
                if largest(constraints.comm, sizes[at]) > threshold
            ]
            nodes = turnover**2 / constraints.dot(combination * values, combination * values)
            rim = np.clip(
                2 * nodes ** (-1 / max(self._subsystem.spaces.dimension - 1, 1)), *_IMBALANCE
            )
            if isinstance(culprit, DenseRow) or abs(defect) > rim * turnover:
                advice = (
                    "In an enclosed flow, what enters must leave: balance the boundary values, or "
                    "leave an outlet free."
                    if isinstance(culprit, SparseRows)
                    else f"The others already fix {culprit.name!r}: drop it, or change its value."
                )
                raise InputError(
                    f"{_contradiction(names, t)} they miss by {abs(defect):.3g}. {advice}"
                )
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"On this mesh, the values of {', '.join(map(repr, names))} are out of balance "
                    f"by {abs(defect):.3g} at t = {t:.6g}. "
                    f"The value of {culprit.name!r} is shifted evenly to make up for it.",
                    FesplitWarning,
                    stacklevel=2,
                )
        if isinstance(culprit, SparseRows):
            shift = culprit.mass @ combination[span] * (combination[span] != 0)
            values[span] -= defect * shift / total(constraints.comm, shift @ combination[span])


def pinned_rows(comm: MPI.Comm, saddle: Saddle) -> Indices:
    """Return local rows to leave out, one for each floating multiplier, so that a factor exists."""
    rows = [
        np.flatnonzero(constant)[:1]
        for constant in saddle.floating
        if comm.rank == comm.allreduce(comm.rank if constant.any() else comm.size, MPI.MIN)
    ]
    return np.concatenate([saddle.empty, *rows])


def _contradiction(names: list[str], t: float) -> str:
    return f"The constraints {', '.join(map(repr, names))} contradict each other at t = {t:.6g}:"
