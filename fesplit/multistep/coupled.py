"""The coupled form: a backward difference formula, with the nodal Jacobian in the matrix."""

import numpy as np

from fesplit.errors import SolveError
from fesplit.multistep.history import History
from fesplit.multistep.implicit import Attempt, Candidate, LinearPart
from fesplit.multistep.nodal import NodalSystem
from fesplit.reaction.flow import ReactionFlow
from fesplit.runtime.parallel import Array, Checks
from fesplit.stepping.norm import ErrorNorm

# The share of the tolerance, or of a larger correction, that the iteration may leave.
_OF_TOLERANCE, _OF_CORRECTION = 0.3, 1e-2
# Far up an exponential, Newton's steps are small too, so never more than this share of a field.
_OF_FIELD = 1e-4


class Diverged(SolveError):
    """The iteration of a step has failed, which a shorter step may mend."""


def allowance(norm: ErrorNorm, correction: float) -> float:
    """Return the error that an iteration may leave, if it has corrected P by so much."""
    return max(_OF_TOLERANCE, min(_OF_CORRECTION * correction, _OF_FIELD / norm.relative))


def coupled_step(
    reaction: ReactionFlow,
    linear: LinearPart,
    norm: ErrorNorm,
    step: Attempt,
    u: Array,
    states: History,
    iterations: int,
) -> Candidate:
    """Take a step from u by Newton's method, which starts at the extrapolation P. Collective.

        M (u − P)/a + M P' + K u + Bᵀλ = M f(u) + F,   B u = G

    What an iteration leaves is (I − aJ)⁻¹ a (f(u + δ) − f(u) − Jδ), which needs no further solve.
    """
    a, t = step.a, step.t
    change, slope = states.combine(states.powers(step.tau, a, step.order)[:2])
    predicted = u + change
    new, rate, radius, jacobians = first_guess(reaction, linear, u, predicted, t)
    for _ in range(iterations):
        nodal = NodalSystem(reaction, [solver.block for solver in linear.solvers], jacobians, a)
        delta = predicted - new + a * rate - slope
        nodal.condense(delta)
        multipliers = linear.correct(step, new, delta, nodal.matrices)
        nodal.complete(delta)
        new += delta
        if not reaction.groups:
            return Candidate(new, multipliers, radius)
        expected = rate + nodal.derivative(delta)
        with Checks(reaction.comm) as checks, np.errstate(all="ignore"):
            jacobians = reaction.new_jacobians()
            rate, radius = reaction.evaluate_here(new, t, jacobians)
            rest = nodal.damped(a * (rate - expected))
            rest[reaction.poles_between(u, new, t)] = np.inf
            checks.numbers += [radius, *norm.measure_here([rest, new - predicted], new)]
        radius, left, size = checks.numbers
        if left <= allowance(norm, size):
            return Candidate(new, multipliers, radius)
        if left == np.inf:
            break
    raise Diverged(f"the iteration for the reaction of {norm.locate(rest, new)} does not converge")


def first_guess(
    reaction: ReactionFlow, linear: LinearPart, u: Array, predicted: Array, t: float
) -> tuple[Array, Array, float, list[Array]]:
    """Return where to start an iteration, and f, ρ and f′ there. Collective."""

    def linearised(w: Array) -> tuple[Array, Array, float, list[Array]]:
        with Checks(reaction.comm) as checks:
            linear.fetch(t)
            w, jacobians = linear.prescribe(w, t), reaction.new_jacobians()
            rate, radius = reaction.evaluate_here(w, t, jacobians)
            checks.numbers.append(radius)
        return w, rate, checks.numbers[0], jacobians

    try:
        new, beyond = predicted.copy(), reaction.poles_between(u, predicted, t)
        new[beyond] = u[beyond]
        return linearised(new)
    except SolveError:
        # An extrapolation can leave the domain of f, as with the root of a small value.
        return linearised(u)
