"""The split form: the paper's idea at high order.

Write u = r + z, where r gathers the reaction's increments and z those of the linear system. The
correction is the derivative of Z, the polynomial through the last values of z.
"""

from collections.abc import Mapping

import numpy as np

from fesplit.algebra import passes
from fesplit.multistep.forms import FormChoice
from fesplit.multistep.history import History
from fesplit.multistep.residual import Residual
from fesplit.multistep.stage import Candidate, Stage
from fesplit.reaction.flow import ReactionFlow
from fesplit.runtime.parallel import Array, Checks
from fesplit.stepping.interface import Flows


def split_step(
    reaction: ReactionFlow,
    residual: Residual,
    stage: Stage,
    order: int,
    u: Array,
    z: History,
    sizes: Mapping[str, tuple[float, float]],
    forms: FormChoice,
) -> Candidate | float:
    """Take a step from u; or return ρ, if the step turns out to be far from stable. Collective.

    reaction   w' = f(w) + Z'(t),  from w = uₙ                     one ODE for each node
    linear     M (u − w)/γ + M Z' + K u + Bᵀλ = F,   B u = G        then z = Z + u − w
    """
    with Checks(reaction.comm) as checks:
        values = residual.data(stage.t)
        w, slopes = react(reaction, u, z, stage.t - stage.tau, 0.0, stage.tau, order, sizes)
        checks.numbers.append(reaction.evaluate_here(w, stage.t)[1])
    if stage.tau > 2 * forms.limit(radius := checks.numbers[0]):
        return radius
    weights = [-stage.tau / np.arange(1, len(slopes) + 1), np.full(len(slopes), stage.gamma)]
    change, delta = passes.combine(np.array(weights), slopes)
    new = residual.prescribe(w, values)
    delta += w - new
    multipliers = residual.correct(stage, new, delta, values)
    new += delta
    change += np.subtract(new, w, out=w)
    return Candidate(new, multipliers, radius, z=change)


def react(
    reaction: ReactionFlow,
    u: Array,
    z: History,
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


def linear_share(flows: Flows, u: Array, t: float, states: History) -> History:
    """Return the history of z that belongs to that of u, by a quadrature of f. Collective.

    A species without linear terms keeps the quadrature's error too, or a conserved sum would drift.
    """
    reaction = flows.reaction
    times, steps = -np.cumsum([0, *states.steps]), states.steps
    rates = [reaction.evaluate(u, t)[0]]
    for time, increment in zip(times[1:], states.increments(), strict=True):
        u = u - increment
        rates.append(reaction.evaluate(u, t + time)[0])
    changes = History.of(len(u), steps, list(-np.diff(rates, axis=0)))
    increments = []
    for time, step, increment in zip(times[1:], steps, states.increments(), strict=True):
        weights = changes.powers(time, step, len(steps))
        mean = rates[0] + changes.combine(1 / np.arange(1, len(weights) + 1) @ weights)
        increments.append(increment - step * mean)
    return History.of(len(u), steps, increments)
