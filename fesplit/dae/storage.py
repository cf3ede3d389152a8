"""The part of a nonlinear storage in a Newton iteration. All is collective.

The history keeps the linearised S(u) + S′δ of the last iteration, which meets the discrete balance
exactly. So what Newton's method leaves is made up for in the next step, and does not add up.
"""

import numpy as np

from fesplit.dae.interface import StorageUpdate
from fesplit.linear.iteration import IterationMatrix
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, total

# The fraction of a stored total by which S(u) may miss the history's value, and that of rounding.
_CONSERVATION, _ROUNDING = 1e-11, 1e-13
# The line search starts if the residual along δ has turned and grown to this fraction of its first
# size, and ends once it is below the second fraction.
_OVERSHOOT, _ENOUGH = 0.5, 0.05
# A node lies at a front if the secant of S across its cells and the tangent differ by this factor.
_KINK = 2


def examine(
    subsystem: Subsystem,
    matrix: IterationMatrix,
    u: Array,
    delta: Array,
    t: float,
    base: Array,
    now: Array,
) -> StorageUpdate:
    """Compare the storage along a correction with its tangent; `now` is its residual at u."""
    storage, fields = subsystem.storage, subsystem.fields
    assert storage is not None
    tangent = matrix.mass @ delta - storage.linear @ delta

    def sums(*rows: Array) -> Array:
        return total(subsystem.comm, [[x[at].sum() for at in fields.spans] for x in rows])

    def defect(length: float) -> Array:
        return storage.residual(u + length * delta, t, base) - now - length * tangent

    whole, sizes = defect(1.0), np.abs(now) + np.abs(matrix.diagonals[0] * (u + delta))
    whole[np.abs(whole) <= _ROUNDING * sizes] = 0
    energies, pushes, net, gross = sums(delta * (matrix @ delta), delta * whole, whole, sizes)
    energies = np.where(energies > 0, energies, np.inf)
    length = 1.0
    if (overshoot := (pushes / energies).max()) > _OVERSHOOT:
        from scipy.optimize import brentq

        def slope(x: float) -> float:
            """Return δᵀR(u + xδ) / δᵀAδ, which is zero where a convex energy is least."""
            if x in (0, 1):
                return overshoot if x else -1.0
            value = float((sums(delta * defect(x))[0] / energies).max()) + x - 1
            return value * (abs(value) > _ENOUGH)

        length = brentq(slope, 0, 1, xtol=1e-12, disp=False)
    inertia, viscous = np.abs(matrix.diagonals)
    # A node that has left a steep part of S is no longer held by it.
    held = viscous + np.fmin(inertia, np.abs((whole + tangent) / delta))
    rest = whole / np.where(held > 0, held, np.where(inertia > 0, inertia, np.inf))
    rest[subsystem.constraints.dofs] = 0
    conserves = not (storage.differenced & (np.abs(net) > _CONSERVATION * gross)).any()
    return StorageUpdate(
        length, (now + tangent) * fields.spread(storage.differenced), rest, conserves
    )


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
