"""Scaling a matrix so that its solvers see the same numbers in any units."""

from dataclasses import replace

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.arrays.matrix import Matrix
from fesplit.linear.elimination import Elimination
from fesplit.linear.iteration import IterationMatrix
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array


def field_scaling(
    subsystem: Subsystem, matrix: IterationMatrix, assembled: Matrix, sizes: Array | None
) -> tuple[Array, Array]:
    """Return diagonals L and R, nearly constant in each field, with which L A R has entries near 1.

    R holds the sizes of the fields. Collective.
    """
    if matrix.trial is not None:
        return _in_trial_basis(subsystem, matrix, assembled, sizes)
    if subsystem.algebraic:
        return _by_blocks(subsystem.fields, assembled, sizes)
    return _by_diagonal(subsystem.fields, matrix, sizes)


def _in_trial_basis(
    subsystem: Subsystem, matrix: IterationMatrix, assembled: Matrix, sizes: Array | None
) -> tuple[Array, Array]:
    """Scale the fields as if they were not related, and then the unknowns that they share."""
    assert matrix.trial is not None
    plain = matrix.mass.plus(matrix.gamma, matrix.stiffness)
    left, right = field_scaling(subsystem, replace(matrix, trial=None), plain, sizes)
    basis = matrix.trial.absolute()
    gains, shared = basis.transposed(1 / right), basis.diagonal() != 1
    right = np.where(shared & (gains > 0), 1 / np.where(gains > 0, gains, 1), right)
    rows = assembled.absolute() @ right
    return np.where(shared & (rows > 0), 1 / np.where(rows > 0, rows, 1), left), right


def _by_blocks(fields: Fields, operator: Matrix, sizes: Array | None) -> tuple[Array, Array]:
    """Scale a matrix whose diagonal may be small or zero.

    A field without a size gets the one at which it first matters in some field's equation.
    """
    count, magnitudes = len(fields.names), operator.absolute()
    blocks = np.array([fields.means(magnitudes @ fields.spread(one)) for one in np.eye(count)]).T
    units = np.zeros(count) if sizes is None else np.array(sizes)
    while not units.all():
        terms = (blocks @ units)[:, None]
        with np.errstate(all="ignore"):
            found = np.where((terms > 0) & (blocks > 0), terms / blocks, np.inf).min(axis=0)
        if np.isinf(found[units == 0]).all():
            found[np.argmin(units)] = 1
        units = np.where((units > 0) | np.isinf(found), units, found)
    terms = blocks @ units
    return fields.spread(1 / np.where(terms > 0, terms, 1)), fields.spread(units)


def _by_diagonal(
    fields: Fields, operator: IterationMatrix, sizes: Array | None
) -> tuple[Array, Array]:
    """Scale by the diagonal. A field without a size gets that of its response to the others."""
    diagonal = fields.means(np.abs(np.add(*operator.diagonals)))
    units = np.ones(len(diagonal))
    if len(units) > 1:
        units = np.zeros(len(units)) if sizes is None else np.array(sizes)
        signs = np.random.default_rng(0).uniform(-1, 1, fields.size)
        while not units.all():
            response = fields.sizes(operator @ (fields.spread(units) * signs)) / diagonal
            if not response[units == 0].any():
                response[np.argmin(units)] = 1
            units = np.where(units > 0, units, response)
    return fields.spread(1 / (units * diagonal)), fields.spread(units)


def response(
    subsystem: Subsystem, elimination: Elimination, matrix: IterationMatrix, sizes: Array
) -> Array:
    """Estimate from the diagonal how far each field follows changes of these sizes in all."""
    magnitudes = matrix.mass.plus(matrix.gamma, matrix.stiffness).absolute()
    basis, zero = (
        matrix.trial and matrix.trial.absolute(),
        np.zeros(len(subsystem.constraints.dofs)),
    )

    def expand(x: Array) -> Array:
        x = elimination.expand(x, zero)
        return basis @ x if basis else x

    diagonal = elimination.restrict(magnitudes.diagonal() * expand(np.ones(magnitudes.rows)))
    load = elimination.restrict(magnitudes @ subsystem.fields.spread(sizes))
    return subsystem.fields.sizes(expand(load / np.where(diagonal > 0, diagonal, np.inf)))


def attainable(
    subsystem: Subsystem, elimination: Elimination, matrix: IterationMatrix, errors: Array
) -> Array:
    """Raise the fields' allowed errors to those that they inherit.

    No solver finds a field more exactly than the neighbour that it follows, or a sum that cancels
    more exactly than its terms.
    """
    sums = subsystem.spaces.lumped & (subsystem.fields.sizes(matrix.mass.diagonal()) == 0)
    follows = sums | subsystem.spaces.interfaces.any(axis=0)
    for _ in range(int(follows.any()) + int(sums.any())):
        errors = np.maximum(errors, follows * response(subsystem, elimination, matrix, errors) / 2)
    return errors
