"""Telling whether a steady state is stable and isolated. All is collective."""

import numpy as np

from fesplit.dae.interface import DAE
from fesplit.runtime.parallel import Array, total

# So many steps of Arnoldi's method find the slowest few modes. It goes on, up to the second number,
# while some Ritz value hints at growth. One counts once its residual is below the last fraction of
# it.
_FEWEST_STEPS, _MOST_STEPS, _CONVERGED = 8, 30, 0.1
# The fraction of noise in the first vector, for modes that the way to the state has not excited.
_NOISE = 0.1
# A mode is neutral if the whole step changes it by less than this fraction.
_NEUTRAL = 0.999


def slow_modes(system: DAE, t: float, u: Array, way: Array, gamma: float) -> tuple[complex, bool]:
    """Return the rate of a slow mode that grows near u, or zero; and whether a mode is neutral.

    The last matrix has this γ. It turns a mode of rate σ into one of 1 / (1 − γσ), so the slowest
    ones dominate. A field without any term is data, and has no modes.
    """
    fields, comm, point = system.fields, system.fields.comm, system.linearize(t, u)
    sizes = np.maximum(fields.sizes(u), fields.sizes(way))
    units = fields.spread(np.where(sizes > 0, sizes, 1.0))
    noise = np.random.default_rng(comm.rank).random(len(u))
    terms = point.term_sizes(1.0, units * noise, trusted=True) + ~system.differential()
    moves = fields.spread(fields.sizes(terms) > 0)
    x = way / units
    x += _NOISE * (fields.sizes(x).max() or 1) * noise

    def apply(x: Array) -> Array:
        return (
            moves
            * system.solver.respond(point.mass(moves * units * x), _CONVERGED**3, closed=False)
            / units
        )

    # The first product meets the constraints and the algebraic equations.
    basis, table = [apply(x)], np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
    if not (length := np.sqrt(total(comm, basis[0] @ basis[0]))):
        return 0, False
    basis[0] /= length
    for k in range(_MOST_STEPS):
        x = apply(basis[k])
        for _ in range(2):
            products = total(comm, [item @ x for item in basis])
            table[: k + 1, k] += products
            x -= products @ basis
        table[k + 1, k] = np.sqrt(total(comm, x @ x))
        values, vectors = np.linalg.eig(table[: k + 1, : k + 1])
        hints = (values.real < 0) & (np.abs(values) > 1e-6 * np.abs(values).max())
        counts = hints & (table[k + 1, k] * np.abs(vectors[-1]) < _CONVERGED * -values.real)
        exhausted = table[k + 1, k] <= 1e-12 * np.abs(table).max()
        if exhausted or (k + 1 >= _FEWEST_STEPS and (counts.any() or not hints.any())):
            break
        basis.append(x / table[k + 1, k])
    if (np.abs(values - 1) < _NEUTRAL).any():
        # Beside such a mode the others are lost in rounding.
        return 0, True
    rates = (1 - 1 / values[counts]) / gamma
    return complex(max(rates, key=lambda rate: rate.real, default=0)), False
