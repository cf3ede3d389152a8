"""The errors that reach a field from beyond its interfaces, or through integrals.

A field that a front has not reached yet holds nothing but the solver's errors in its neighbours.
Measured against its own size, they would set the step.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.errors import SolveError
from fesplit.linear.implicit import ImplicitSolver
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.scaling import response
from fesplit.runtime.parallel import Array

# At a single node, a linear solve may leave about this fraction of the errors that a step allows.
_SOLVER_ERROR = 0.05


class PropagatedErrors:
    """Finds those errors, and keeps them while the step and the scales are about the same.

    Attributes:
        solvers: Those of the subsystems that have several parts, or lumped unknowns.
    """

    def __init__(self, fields: Fields, solvers: Sequence[ImplicitSolver]) -> None:
        self.solvers = [x for x in solvers if not x.subsystem.spaces.overlaps.all()]
        self._given, self._found = np.empty(0), np.zeros(len(fields.names))

    def errors(self, scales: Array, allowed: Array, t: float, tau: float) -> Array:
        """Return each field's errors in a step τ, given those that are `allowed`. Collective."""
        with np.errstate(divide="ignore"):
            given = 4 ** np.round(np.log2([scales, allowed, np.full(len(scales), tau)]) / 2)
        if not np.array_equal(given, self._given):
            self._given = given
            for solver in self.solvers:
                own = solver.subsystem.positions
                self._found[own] = _errors(solver, given[0, own], given[1, own], t, given[2, 0])
        return self._found


def _errors(solver: ImplicitSolver, scales: Array, allowed: Array, t: float, tau: float) -> Array:
    """Return the response of each field of a subsystem to the solver's errors in all.

    The diagonal stands in for the step's matrix, and a relation counts with the slope that it has
    where the fields reach their `scales`.
    """
    subsystem, elimination = solver.subsystem, solver.reduction.elimination
    matrix = IterationMatrix(subsystem.mass(), subsystem.jacobian(t), tau)
    if solver.relations is not None:
        weights, state = np.abs(matrix.diagonals).sum(axis=0), subsystem.fields.spread(scales)
        try:
            trial = solver.relations.linearise(state, t, weights)[0]
        except SolveError:
            return np.zeros(len(allowed))
        matrix = replace(matrix, trial=trial)
    errors = _SOLVER_ERROR * np.where(np.isfinite(allowed), allowed, 0.0)
    if subsystem.spaces.integrals.any():
        errors = np.where(
            subsystem.spaces.integrals, response(subsystem, elimination, matrix, errors), errors
        )
    return response(subsystem, elimination, matrix, errors)
