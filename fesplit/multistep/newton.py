"""The coupled form with a term N: Newton's method with a kept matrix."""

from dataclasses import replace

import numpy as np

from fesplit.errors import SolveError
from fesplit.multistep.coupled import Diverged, allowance, first_guess
from fesplit.multistep.history import History
from fesplit.multistep.implicit import Attempt, Candidate, LinearPart
from fesplit.multistep.nodal import NodalSystem
from fesplit.reaction.flow import ReactionFlow
from fesplit.runtime.parallel import Array, total
from fesplit.stepping.norm import ErrorNorm

# An iteration that contracts less than this gets a new matrix, unless only rounding is left.
_SLOW, _ROUNDING = 0.6, 1e-10
# Within this share of the fields, N′ is taken to hold without proof.
_NEAR = 1e-2
_ON_ONE_MATRIX = 6
# A contraction that was not measured anew is taken to have grown by this factor.
_AGEING = 1.2


class Newton:
    """Solves M (u − P)/a + M P' + K u + N(u) + Bᵀλ = M f(u) + F with B u = G. All is collective.

    N′ is renewed once its age has cost as much as that does. Anderson's mixing makes up for much
    of that age, and the contraction of the corrections tells the error that is left.

    Args:
        reaction: f.
        linear: The other terms.
        norm: The measure of errors.
        patience: How many matrices a step may use.
    """

    def __init__(
        self, reaction: ReactionFlow, linear: LinearPart, norm: ErrorNorm, patience: int
    ) -> None:
        self._reaction, self._linear, self._norm, self._patience = reaction, linear, norm, patience
        self._contraction, self._a = 1.0, 1.0
        self._origin: Array | float = np.inf

    def step(self, step: Attempt, u: Array, states: History) -> Candidate:
        """Take a step from u."""
        try:
            with np.errstate(all="ignore"):
                return self._iterate(step, u, states)
        except SolveError:
            # N′ may be that of an iterate far astray.
            self._contraction = 1.0
            self._linear.charge(np.inf)
            raise

    def _iterate(self, step: Attempt, u: Array, states: History) -> Candidate:
        reaction, linear, norm, a, t = self._reaction, self._linear, self._norm, step.a, step.t
        change, slope = states.combine(states.powers(step.tau, a, step.order)[:2])
        predicted = u + change
        guess = u + states.change(step.tau, step.order + 1)
        new, rate, radius, jacobians = first_guess(reaction, linear, u, guess, t)
        start = new
        step = replace(step, accuracy=replace(step.accuracy, share=2e-2, most=np.inf, bounded=True))
        contraction = min(_AGEING * self._contraction + abs(a / self._a - 1), 1)
        if fresh := linear.linearise(new, t, a):
            self._origin = new
        for matrices in range(self._patience - fresh):
            if matrices:
                linear.linearise(new, t)
                self._origin = new
                rate, radius, jacobians = reaction.linearise(new, t)
            nodal = NodalSystem(reaction, [item.block for item in linear.solvers], jacobians, a)
            mixer, before = _Mixer(norm), np.inf
            for count in range(_ON_ONE_MATRIX):
                delta = predicted - new + a * rate - slope
                nodal.condense(delta)
                multipliers = linear.correct(step, new, delta, nodal.matrices)
                nodal.complete(delta)
                linear.charge((0, 0.3, 1)[min(count, 2)])
                size, whole = norm.measure([delta, new + delta - predicted], new + delta)[0]
                contraction = size / before if count else contraction
                if slow := count and not contraction <= _SLOW:
                    norm.find_floor(new, t, step.tau)
                    size = norm.measure([delta], new)[0][0]
                left = size * (min(contraction / (1 - contraction), 1) if contraction < 1 else 1)
                done = left <= allowance(norm, whole) or (
                    slow and size * norm.relative <= _ROUNDING
                )
                if done and not contraction <= _SLOW:
                    # A matrix from a far stiffer state makes small corrections too.
                    done = norm.measure([new - self._origin], new)[0][0] * norm.relative <= _NEAR
                if slow and not done:
                    break
                new, multipliers = (
                    (new + delta, multipliers) if slow else mixer.add(new, delta, multipliers)
                )
                if done:
                    self._contraction, self._a = max(contraction, 1e-2), a
                    return self._checked(Candidate(new, multipliers, radius), u, nodal, t)
                step, before = replace(step, multipliers=multipliers), size
                rate = reaction.evaluate(new, t)[0]
            if not contraction < 1:
                # N′ of an iterate astray could be so stiff that anything passes for converged.
                if fresh or matrices:
                    break
                new = start
            contraction = 1.0
        raise Diverged(f"the iteration for {norm.locate(delta, new)} does not converge")

    def _checked(self, found: Candidate, u: Array, nodal: NodalSystem, t: float) -> Candidate:
        """Refuse a solution beyond a pole of f, or beyond a mode that grows within the step."""
        if self._reaction.groups:
            beyond = nodal.damped(found.u - u)
            beyond[self._reaction.poles_between(u, found.u, t)] = np.inf
            if self._norm.measure([beyond], found.u)[0][0] == np.inf:
                place = self._norm.locate(beyond, found.u)
                raise Diverged(f"the iteration for the reaction of {place} does not converge")
        return found


class _Mixer:
    """Anderson's mixing: the combination of the iterates whose correction is the smallest."""

    def __init__(self, norm: ErrorNorm) -> None:
        self._norm = norm
        self._deltas: list[Array] = []
        self._results: list[list[Array]] = []

    def add(self, u: Array, delta: Array, multipliers: list[Array]) -> tuple[Array, list[Array]]:
        """Take up an iterate with its correction; return the next state and its multipliers."""
        self._deltas.append(delta)
        self._results.append(last := [u + delta, *multipliers])
        if len(self._deltas) == 1:
            return last[0], last[1:]
        weights = self._norm.weights(last[0])
        rows = np.array([item - delta for item in self._deltas[:-1]] + [delta]) * weights
        gram = total(self._norm.comm, rows @ rows.T)
        shares = np.linalg.lstsq(gram[:-1, :-1], -gram[:-1, -1], rcond=1e-12)[0]
        mixed = [
            newest
            + sum(s * (old[k] - newest) for s, old in zip(shares, self._results, strict=False))
            for k, newest in enumerate(last)
        ]
        return mixed[0], mixed[1:]
