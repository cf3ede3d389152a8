"""Estimates of the eigenvalues of M⁻¹K, which limit some kinds of step. All is collective."""

import math

import numpy as np

from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import anywhere, largest, total

# K counts as undamped if its fastest modes decay by less than this fraction of their frequency.
_DAMPING = 0.1
_POWER_ITERATIONS = 24


def diffusion_rate(subsystem: Subsystem, t: float) -> float:
    """Return Gershgorin's bound for a symmetric K. A constraint counts as infinitely fast."""
    stiffness, mass = subsystem.stiffness(t), subsystem.mass()
    if subsystem.constraints.spans or (stiffness is not None and not stiffness.is_symmetric):
        return math.inf
    if stiffness is None:
        return 0.0
    rate = largest(subsystem.comm, stiffness.row_norms() / mass.diagonal())
    # For degree 1, a consistent mass is at least half of its diagonal (Wathen, 1987).
    return rate if mass.is_diagonal else 2 * rate


def wave_frequency(subsystem: Subsystem, t: float) -> float:
    """Return the highest frequency by the power method, or zero if that mode is damped."""
    if (stiffness := subsystem.stiffness(t)) is None:
        return 0.0
    mass, comm = subsystem.mass().diagonal(), subsystem.comm
    if anywhere(comm, not mass.all()) or stiffness.is_symmetric:
        return 0.0
    x, growth = np.random.default_rng(comm.rank).uniform(-1, 1, len(mass)), []
    for _ in range(_POWER_ITERATIONS):
        x = stiffness @ x / mass
        growth.append(largest(comm, x))
        x /= growth[-1] or 1
    # Position and velocity differ in their units, which cancel in every second product.
    frequency = math.sqrt(growth[-1] * growth[-2])
    decay, size = total(comm, [np.abs(stiffness.diagonal() / mass) @ x**2, x @ x])
    return frequency if decay < size * _DAMPING * frequency else 0.0
