"""Nodal constraints a = g(b, …) whose force is that of the tie a = b. All is collective.

The flux that leaves one node enters the other, so the two equations are added as for a plain tie,
and the solvers see just that. Only the trial functions differ: the solvers' solution y stands for
the correction δ = X y + s, which meets the linearised relations.
"""

import numpy as np

from fesplit.arrays.matrix import Matrix
from fesplit.errors import InputError
from fesplit.linear.elimination import Elimination
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, anywhere, largest

# This only ends a search: a chain of relations is no longer than the materials at one node.
_LONGEST_CHAIN = 32


class Relations:
    """The trial basis of a subsystem's relations."""

    def __init__(self, subsystem: Subsystem, elimination: Elimination) -> None:
        self._subsystem, self._constraints, self._comm = (
            subsystem,
            subsystem.constraints,
            subsystem.comm,
        )
        constraints, (unknowns, rows) = subsystem.constraints, elimination.pivots
        shape = (constraints.unknowns, len(constraints.dofs))
        self._placement = Matrix.from_entries(self._comm, shape, unknowns, rows, np.ones(len(rows)))
        self._solved = np.isin(np.arange(shape[0]), unknowns)
        self._plain = constraints.nodal_matrix.scaled(left=1.0 * ~constraints.related)
        ties = np.flatnonzero(constraints.related & (constraints.partners >= 0))
        self._partners = Matrix.from_entries(
            self._comm, shape[::-1], ties, constraints.partners[ties], np.ones(len(ties))
        )
        self._fractions = ~self._solved / np.maximum(
            self._partners.transposed(np.ones(shape[1])), 1
        )
        self._slopes: Array | None = None
        used = self._placement.transposed(np.ones(shape[0]))
        for name in constraints.relations:
            if not anywhere(self._comm, used[constraints.spans[name]].any()):
                raise InputError(
                    f"The other constraints already fix all values that {name!r} relates. Drop one "
                    "of them, or make their regions differ."
                )

    def linearise(self, u: Array, t: float, weights: Array) -> tuple[Matrix, Array]:
        """Return X and s at u; `weights` tell how firmly the equations hold each unknown."""
        constraints, entries, t = self._constraints, [], self._subsystem.clock(t)
        rise, run, steepness = np.zeros((3, len(constraints.dofs)))
        for name, relation in constraints.relations.items():
            at, tangent = constraints.spans[name], relation.linearise(u, t, weights)
            rise[at], run[at], steepness[at] = tangent.rise, tangent.run, -tangent.slopes[1]
            rows = np.tile(np.r_[at], len(tangent.columns))
            entries.append((rows, tangent.columns.ravel(), tangent.slopes.ravel()))
        rows, columns, slopes = map(np.concatenate, zip(*entries, strict=True))
        if self._slopes is None or anywhere(self._comm, not np.array_equal(slopes, self._slopes)):
            shape, self._slopes = (len(rise), len(u)), slopes
            own = Matrix.from_entries(self._comm, shape, rows, columns, slopes)
            self._build(self._placement.times(own.plus(1.0, self._plain)), weights)
        # The partners move to the points first. Otherwise a steep slope would make X y and s two
        # huge terms that cancel.
        first = self._partners.transposed(run) * self._fractions
        defects = rise + steepness * (self._partners @ first - run) - self._plain @ first
        defects -= first[constraints.dofs] * constraints.related
        return self._basis, first + self._inverse @ (self._placement @ defects)

    def pull(self, u: Array, t: float) -> Array:
        """Return a vector whose signs tell which way the relations would move each unknown."""
        constraints, pull = self._constraints, np.zeros(len(u))
        runs, weights = np.zeros(len(constraints.dofs)), np.ones(len(u))
        for name, relation in constraints.relations.items():
            at, tangent = (
                constraints.spans[name],
                relation.linearise(u, self._subsystem.clock(t), weights),
            )
            pull[constraints.dofs[at]] = tangent.rise
            runs[at] = tangent.run + (tangent.run == 0) * tangent.rise * np.sign(tangent.slopes[1])
        return pull + self._partners.transposed(runs)

    def _build(self, rows: Matrix, weights: Array) -> None:
        """Solve the rows, each of which stands at the unknown that it is solved for."""
        comm, solved = self._comm, self._solved
        pivots = np.where(solved, rows.diagonal(), 1.0)
        chain = Matrix.from_diagonal(comm, solved.astype(float)).plus(
            -1.0, rows.scaled(left=1 / pivots)
        )
        chain.rescale(None, None, -chain.diagonal())
        (entries := chain.owned()).eliminate_zeros()
        chain = Matrix.from_rows(comm, entries, len(solved))
        inverse, power = Matrix.from_diagonal(comm, np.ones(len(solved))), chain
        for _ in range(_LONGEST_CHAIN):
            if not largest(comm, power.row_norms()):
                break
            inverse, power = inverse.plus(1.0, power), chain.times(power)
        self._inverse, basis = (
            inverse.scaled(right=1 / pivots),
            inverse.scaled(right=(~solved).astype(float)),
        )
        # Each column keeps the weight of its unknown, so that a preconditioner can lag however much
        # a slope changes.
        gains = basis.absolute().transposed(weights)
        fractions = np.divide(weights, gains, out=np.ones(len(gains)), where=weights * gains > 0)
        self._basis = basis.scaled(right=fractions)
