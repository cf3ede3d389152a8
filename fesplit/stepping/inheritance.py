"""The errors that a field inherits from beyond its interfaces, or through integrals.

A field that a front has not reached yet holds nothing but the solver's errors in its neighbours.
Measured against its own size, they would set the step.
"""

from dataclasses import replace

import numpy as np

from fesplit.errors import SolveError
from fesplit.linear.implicit import ImplicitSolver
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.scaling import response
from fesplit.runtime.parallel import Array
from fesplit.stepping.interface import Flows

# At a single node, a linear solve may leave about this share of the errors that a step allows.
_SOLVER_ERROR = 0.05


class Inheritance:
    """Finds those errors, and keeps them while the step and the scales are about the same.

    Attributes:
        solvers: Those of the blocks that have several parts, or lumped unknowns.
    """

    def __init__(self, flows: Flows) -> None:
        self._names = list(flows.fields.names)
        self.solvers = [x for x in flows.linear.solvers if not x.block.overlaps.all()]
        self._given, self._found = np.empty(0), np.zeros(len(self._names))

    def errors(self, scales: Array, allowed: Array, t: float, tau: float) -> Array:
        """Return each field's errors in a step τ, given those that are `allowed`. Collective."""
        with np.errstate(divide="ignore"):
            given = 4 ** np.round(np.log2([scales, allowed, np.full(len(scales), tau)]) / 2)
        if not np.array_equal(given, self._given):
            self._given = given
            for solver in self.solvers:
                own = [self._names.index(name) for name in solver.block.fields.names]
                self._found[own] = _errors(solver, given[0, own], given[1, own], t, given[2, 0])
        return self._found


def _errors(solver: ImplicitSolver, scales: Array, allowed: Array, t: float, tau: float) -> Array:
    """Return the response of each field of a block to the solver's errors in all.

    The diagonal stands in for the step's matrix, and a relation counts with the slope that it has
    where the fields reach their `scales`.
    """
    block, elimination = solver.block, solver.reduction.elimination
    tangents = block.tangents(t)
    stiffness = tangents[0].plus(1.0, tangents[1]) if tangents[1:] else next(iter(tangents), None)
    matrix = IterationMatrix(block.mass(), stiffness, tau)
    if solver.relations is not None:
        weights, state = np.abs(matrix.diagonals).sum(axis=0), block.fields.spread(scales)
        try:
            trial = solver.relations.linearise(state, block.clock(t), weights)[0]
        except SolveError:
            return np.zeros(len(allowed))
        matrix = replace(matrix, trial=trial)
    errors = _SOLVER_ERROR * np.where(np.isfinite(allowed), allowed, 0.0)
    if block.integrals.any():
        errors = np.where(block.integrals, response(block, elimination, matrix, errors), errors)
    return response(block, elimination, matrix, errors)
