"""The part of a nonlinear storage in a Newton iteration. All is collective.

The history keeps the linearised S(u) + S′δ of the last iteration, which meets the discrete balance
exactly. So what Newton's method leaves is made up for in the next step, and does not add up.
"""

import itertools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.arrays.matrix import Matrix
from fesplit.dae.interface import ImplicitEquation, StorageUpdate
from fesplit.linear.iteration import IterationMatrix
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, Mask, anywhere, total

# The fraction of a stored total by which S(u) may miss the history's value, and that of rounding.
_CONSERVATION, _ROUNDING = 1e-11, 1e-13
# The line search starts if the residual along δ has turned and grown to this fraction of its first
# size, and ends once it is below the second fraction.
_OVERSHOOT, _ENOUGH = 0.5, 0.05
# A node lies at a front if the secant of S across its cells and the tangent differ by this factor.
_KINK = 2
# These resolve a kink to the last digit of a step.
_MOST_BISECTIONS = 60
# A storage without any slope gets this fraction of diag(γK) as one. That is far above rounding, and
# slows Newton's method only beyond 1e4 cells in a row.
_LEAST_SLOPE = 1e-10


def regular_mass(subsystem: Subsystem, jacobian: Matrix | None, gamma: float) -> Matrix:
    """Return S′, with a slight slope for a field that has none, as in a saturated column.

    Otherwise nothing might fix that field's constant, and a solve would ignore what flows out.
    """
    mass, storage, fields = subsystem.mass(), subsystem.storage, subsystem.fields
    if storage is None or jacobian is None or not storage.singular:
        return mass
    if not (flat := storage.pointwise & (fields.sizes(mass.diagonal()) == 0)).any():
        return mass
    slopes = fields.spread(flat) * np.abs(jacobian.diagonal())
    return mass.plus(_LEAST_SLOPE * gamma, Matrix.from_diagonal(fields.comm, slopes))


def examine(
    subsystem: Subsystem,
    matrix: IterationMatrix,
    u: Array,
    delta: Array,
    equation: ImplicitEquation,
    base: Array,
    now: Array,
) -> StorageUpdate:
    """Compare the storage along a correction with its tangent; `now` is its residual at u."""
    storage, fields = subsystem.storage, subsystem.fields
    assert storage is not None

    def tangent(step: Array) -> Array:
        return matrix.mass @ step - storage.linear @ step

    def defect(step: Array) -> Array:
        found = storage.residual(u + step, equation.t, base) - now - tangent(step)
        found[np.abs(found) <= _ROUNDING * sizes] = 0
        return found

    inertia, viscous = np.abs(matrix.diagonals)
    sizes, rise = np.abs(now) + inertia * np.abs(u + delta), tangent(delta)
    whole = defect(delta)
    step = _shortened(subsystem, matrix, u, delta, equation, whole, defect)
    # A node that has left a steep part of S is no longer held by it.
    held = viscous + np.fmin(inertia, np.abs((whole + rise) / delta))
    rest = whole / np.where(held > 0, held, np.where(inertia > 0, inertia, np.inf))
    rest[subsystem.constraints.dofs] = 0
    net, gross = _sums(fields, whole, sizes)
    conserves = not (storage.differenced & (np.abs(net) > _CONSERVATION * gross)).any()
    return StorageUpdate(step, (now + rise) * fields.spread(storage.differenced), rest, conserves)


def _sums(fields: Fields, *rows: Array) -> Array:
    return total(fields.comm, [[x[at].sum() for at in fields.spans] for x in rows])


def _shortened(
    subsystem: Subsystem,
    matrix: IterationMatrix,
    u: Array,
    delta: Array,
    equation: ImplicitEquation,
    whole: Array,
    defect: Callable[[Array], Array],
) -> Array | None:
    """Return the step to take if δ overshoots, where S departs from its tangent by `whole`."""
    storage, fields = subsystem.storage, subsystem.fields
    assert storage is not None
    load = np.abs(matrix.diagonals).sum(axis=0) * delta
    lumped = fields.spread(storage.lumped) & (whole * load > 0)
    stopped = np.where(lumped, storage.stopped(u, delta, equation.t), delta)
    steep = lumped & (np.abs(whole) > _OVERSHOOT * np.abs(load)) & (stopped == delta)
    if storage.lumped.any():
        rises, stops = total(fields.comm, [steep.any(), (stopped != delta).any()])
        if equation.by_node if stops else rises:
            return _along_the_graph(fields, stopped, load, steep, defect)
    energies, pushes = _sums(fields, delta * (matrix @ delta), delta * whole)
    energies = np.where(energies > 0, energies, np.inf)
    if not (overshoot := (pushes / energies).max()) > _OVERSHOOT:
        return None
    from scipy.optimize import brentq

    def slope(x: float) -> float:
        """Return δᵀR(u + xδ) / δᵀAδ, which is zero where a convex energy is least."""
        if x in (0, 1):
            return overshoot if x else -1.0
        value = float((_sums(fields, delta * defect(x * delta))[0] / energies).max()) + x - 1
        return value * (abs(value) > _ENOUGH)

    return np.asarray(brentq(slope, 0, 1, xtol=1e-12, disp=False) * delta)


def _along_the_graph(
    fields: Fields, delta: Array, load: Array, steep: Mask, defect: Callable[[Array], Array]
) -> Array:
    """Give each `steep` node the step at which it takes up the `load` that δ was to take up.

    That is variable switching: where S is steep, the node's unknown is in effect its stored amount.
    The lengths are bisected in their logarithm while their bracket is wide, as S may be
    exponential.
    """
    low, high, lengths = np.zeros(len(delta)), np.ones(len(delta)), np.ones(len(delta))
    for k in range(_MOST_BISECTIONS):
        if not anywhere(fields.comm, steep.any()):
            break
        middles = np.where(
            low > 0,
            np.where(high > 4 * low, np.sqrt(low * high), (low + high) / 2),
            high / 2.0 ** min(2**k, 64),
        )
        lengths = np.where(steep, middles, lengths)
        miss = defect(lengths * delta) / load + lengths - 1
        low, high = np.where(miss < 0, lengths, low), np.where(miss < 0, high, lengths)
        steep = steep & ~(np.abs(miss) <= _ENOUGH)
    return lengths * delta


def secants(subsystem: Subsystem, u: Array, t: float) -> Array:
    """Return the mean slope of each pointwise S over the range of its field, or else NaN."""
    storage, fields, slopes = subsystem.storage, subsystem.fields, np.full(len(u), np.nan)
    assert storage is not None
    for span in itertools.compress(fields.spans, storage.pointwise):
        local = [(sign * u[span]).max(initial=-np.inf) for sign in (-1, 1)]
        ends, amounts, state = total(fields.comm, local, MPI.MAX) * [-1, 1], [], u.copy()
        for end in ends:
            state[span] = end
            amounts.append(storage.stored(state, t)[span])
        slopes[span] = (amounts[1] - amounts[0]) / (ends[1] - ends[0] or np.inf)
    return slopes


def front_heights(subsystem: Subsystem, u: Array, t: float) -> Array:
    """Return for each field how much it changes across a cell that holds a kink of its storage.

    Such a front moves in jerks of about that size, from one point of the mesh to the next.
    """
    storage, fields = subsystem.storage, subsystem.fields
    if storage is None or not storage.differenced.any():
        return np.zeros(len(fields.names))
    steps = storage.steps(u) * fields.spread(storage.differenced)
    below, above = (storage.stored(u + k * steps, t) for k in (-1, 1))
    rises = np.abs([(above - below) / 2, storage.latest @ steps - storage.linear @ steps])
    kinked = rises.max(axis=0) > _KINK * rises.min(axis=0) + 1e-12 * np.abs(above)
    return fields.sizes(steps * kinked)
