"""The split form: the paper's idea at high order.

Write u = r + z, where r gathers the reaction's increments and z those of the linear system. The
correction is the derivative of Z, the polynomial through the last values of z.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fesplit.arrays import passes
from fesplit.bdf.differences import DividedDifferences
from fesplit.bdf.switching import MethodSwitch
from fesplit.control.norm import ErrorNorm
from fesplit.dae.interface import DAE, ImplicitEquation
from fesplit.nonlinear.newton import Solution
from fesplit.reaction.flow import ReactionFlow
from fesplit.runtime.parallel import Array, Checks


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitSolution(Solution):
    """The end of a split step, with the increment of z."""

    z: Array


def split_step(
    system: DAE,
    equation: ImplicitEquation,
    tau: float,
    order: int,
    z: DividedDifferences,
    norm: ErrorNorm,
    forms: MethodSwitch,
) -> SplitSolution | None:
    """Take a step τ from the equation's predictor uₙ. Collective.

    reaction   w' = f(w) + Z'(t),  from w = uₙ                     one ODE for each node
    linear     M (u − w)/γ + M Z' + K u + Bᵀλ = F,   B u = G        then z = Z + u − w

    If the step turns out to be far from stable, change to the coupled form and return None.
    """
    reaction, t, u = system.reaction, equation.t, equation.predictor
    with Checks(reaction.comm) as checks:
        values = system.data(t)
        w, slopes = react(reaction, u, z, t - tau, 0.0, tau, order, norm.sizes)
        checks.numbers.append(reaction.evaluate_here(w, t)[1])
    if tau > 2 * forms.limit(radius := checks.numbers[0]):
        forms.couple(radius)
        return None
    weights = [-tau / np.arange(1, len(slopes) + 1), np.full(len(slopes), -equation.gamma)]
    change, slope = passes.combine(np.array(weights), slopes)
    point = system.linearize(t, new := system.constraints.impose(w, values), reaction=False)
    correction = system.solver.correct(point, replace(equation, predictor=w, slope=slope), values)
    new += correction.delta
    change += np.subtract(new, w, out=w)
    return SplitSolution(new, correction.multipliers, radius, z=change)


def react(
    reaction: ReactionFlow,
    u: Array,
    z: DividedDifferences,
    t: float,
    origin: float,
    tau: float,
    degree: int,
    sizes: Mapping[str, tuple[float, float]] | None = None,
) -> tuple[Array, Array]:
    """Solve w' = f(w) + Z' over τ, from u at t, which is the time `origin` of the history.

    Returns w, and −Z' as the coefficients of 1, s, s², ..., where s runs from 0 to 1.
    """
    weights = z.powers(origin, tau, degree)[1:]
    slopes = z.combine(weights * np.arange(1, len(weights) + 1)[:, None] / -tau)
    w = u.copy()
    reaction.advance(w, slopes, t, tau, sizes)
    return w, slopes


def linear_part(
    reaction: ReactionFlow, u: Array, t: float, states: DividedDifferences
) -> DividedDifferences:
    """Return the history of z that belongs to that of u, by a quadrature of f. Collective.

    A species without linear terms keeps the quadrature's error too, or a conserved sum would drift.
    """
    times, steps = -np.cumsum([0, *states.steps]), states.steps
    rates = [reaction.evaluate(u, t)[0]]
    for time, increment in zip(times[1:], states.increments(), strict=True):
        u = u - increment
        rates.append(reaction.evaluate(u, t + time)[0])
    changes = DividedDifferences.of(len(u), steps, list(-np.diff(rates, axis=0)))
    increments = []
    for time, step, increment in zip(times[1:], steps, states.increments(), strict=True):
        weights = changes.powers(time, step, len(steps))
        mean = rates[0] + changes.combine(1 / np.arange(1, len(weights) + 1) @ weights)
        increments.append(increment - step * mean)
    return DividedDifferences.of(len(u), steps, increments)
