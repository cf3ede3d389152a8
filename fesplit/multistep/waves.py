"""The steps at which the high orders are stable on waves."""

import math

import numpy as np

from fesplit.linear.flows import LinearFlow
from fesplit.multistep import parameters
from fesplit.runtime.parallel import anywhere, total

# K counts as undamped if its fastest modes decay by less than this share of their frequency.
_DAMPING = 0.1
_ITERATIONS = 12


def longest_stable_step(linear: LinearFlow, t: float) -> float:
    """Return the step up to which orders 3 to 5 amplify no wave, or infinity. Collective."""
    longest = math.inf
    for block in (solver.block for solver in linear.solvers):
        if (stiffness := block.stiffness(t)) is None:
            continue
        mass, fields = block.mass().diagonal(), block.fields
        if anywhere(block.comm, not mass.all()) or stiffness.is_symmetric:
            continue
        x, growth = np.random.default_rng(block.comm.rank).uniform(-1, 1, len(mass)), []
        for _ in range(2 * _ITERATIONS):
            x = stiffness @ x / mass
            growth.append(fields.sizes(x).max())
            x /= growth[-1] or 1
        # Position and velocity differ in their units, which cancel in every second product.
        frequency = math.sqrt(growth[-1] * growth[-2])
        sums = total(block.comm, [np.abs(stiffness.diagonal() / mass) @ x**2, x @ x])
        if sums[0] < sums[1] * _DAMPING * frequency:
            longest = min(longest, parameters.STABLE_WAVE_STEP / frequency)
    return longest
