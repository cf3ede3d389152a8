"""The split form: the paper's idea at high order.

Write u = r + z, where r gathers the reaction's increments and z those of the linear system. The
correction is the derivative of Z, the polynomial through the last values of z.
"""

from collections.abc import Mapping

import numpy as np

from fesplit.algebra import passes
from fesplit.multistep.history import History
from fesplit.multistep.implicit import Attempt, Candidate, LinearPart
from fesplit.reaction.flow import ReactionFlow
from fesplit.runtime.parallel import Array, Checks
from fesplit.stepping.interface import Flows


def split_step(
    reaction: ReactionFlow, linear: LinearPart, step: Attempt, u: Array, z: History, reach: float
) -> Candidate | float:
    """Take a step from u; or return ρ, if τρ turns out to exceed `reach`. Collective.

    reaction   w' = f(w) + Z'(t),  from w = uₙ                     one ODE for each node
    linear     M (u − w)/a + M Z' + K u + Bᵀλ = F,   B u = G        then z = Z + u − w
    """
    with Checks(reaction.comm) as checks:
        linear.fetch(step.t)
        w, slopes = react(reaction, u, z, step.t - step.tau, 0.0, step.tau, step.order, step.sizes)
        checks.numbers.append(reaction.evaluate_here(w, step.t)[1])
    if step.tau * (radius := checks.numbers[0]) > reach:
        return radius
    weights = [-step.tau / np.arange(1, len(slopes) + 1), np.full(len(slopes), step.a)]
    change, delta = passes.combine(np.array(weights), slopes)
    new = linear.prescribe(w, step.t)
    delta += w - new
    multipliers = linear.correct(step, new, delta)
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
    sizes: Mapping[str, float] | None = None,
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
    """Return the history of z that belongs to that of u, by a quadrature of f. Collective."""
    reaction, inert = flows.reaction, np.ones(len(u), dtype=bool)
    for solver in flows.linear.solvers:
        inert[solver.block.span] = False
    times, gaps = -np.cumsum([0, *states.gaps]), states.gaps
    rates = [reaction.evaluate(u, t)[0]]
    for time, increment in zip(times[1:], states.increments(), strict=True):
        u = u - increment
        rates.append(reaction.evaluate(u, t + time)[0])
    changes = History.of(len(u), gaps, list(-np.diff(rates, axis=0)))
    increments = []
    for time, gap, increment in zip(times[1:], gaps, states.increments(), strict=True):
        weights = changes.powers(time, gap, len(gaps))
        mean = rates[0] + changes.combine(1 / np.arange(1, len(weights) + 1) @ weights)
        increments.append(np.where(inert, 0, increment - gap * mean))
    return History.of(len(u), gaps, increments)
