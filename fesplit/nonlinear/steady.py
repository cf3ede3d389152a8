"""Newton's method for a steady state, and the tests of what it finds. All is collective.

The equation is that of an implicit Euler step of nearly infinite length. The mass stays in the
matrix, however small its part. So the solution keeps Q, and a closed vessel is not singular.
"""

from dataclasses import dataclass, replace

import numpy as np

from fesplit.control.norm import ErrorNorm
from fesplit.dae.interface import DAE, ImplicitEquation
from fesplit.errors import SolveError
from fesplit.nonlinear import parameters
from fesplit.nonlinear.convergence import NewtonOptions
from fesplit.nonlinear.newton import Newton, Solution
from fesplit.nonlinear.stability import slow_modes
from fesplit.runtime.parallel import Array, total

INFINITE = 1e30
"""The longest time, in units of the slowest one that the diagonal shows. That leaves 14 orders for
slower modes, and 16 for their decay."""

# Where only the mass keeps a matrix regular, a correction has the rounding error τρ · 1e-16. So τρ
# starts at the first number, and grows towards the second as the corrections shrink.
_REGULAR = 1e6, 1e13
_MOST_LONG_STEPS = 12
# A state drifts if its rate of change still takes up this fraction of the forces.
_DRIFT = 1e-15
# Within this fraction of each field, two states have about the same Jacobian.
_NEAR = 3e-2
_OPTIONS = NewtonOptions(jacobians=12, rounding=1e-7, damped=True)


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state, and what speaks against it as the end of a run in time.

    Attributes:
        solution: The state.
        growth: The rate of a mode that grows there, or zero.
        isolated: Whether the equations alone determine it. If not, the way to it may matter.
        linear: Whether the equations have turned out to be linear.
        astray: Whether a field has moved against its rate, or has lost its sign, on the way.
        near: Whether it lies close to the first guess.
    """

    solution: Solution
    growth: complex
    isolated: bool
    linear: bool
    astray: bool
    near: bool


def diagonal_rates(system: DAE, t: float, u: Array) -> list[float]:
    """Return the rates that the diagonals show, for each field and for the reaction."""
    point = system.linearize(t, u)
    if system.nonlinear and not system.fields.sizes(point.diagonals()[1]).any():
        system.solver.renew(point)
    pairs = zip(*map(system.fields.means, point.diagonals()), strict=True)
    rates = [system.reaction.evaluate(u, t)[1], *(k / m for m, k in pairs if m)]
    return [rate for rate in rates if 0 < rate < np.inf] or [1.0]


class SteadyNewton:
    """Finds an `Equilibrium` of the system at a time t, to a relative `tolerance`.

    Unless the data are `timed`, it does not matter whether a linear system's state is isolated.
    """

    def __init__(self, system: DAE, t: float, tolerance: float, timed: bool) -> None:
        self._system, self._fields, self._t, self._tolerance = system, system.fields, t, tolerance
        self._newton, self._timed = Newton(system), timed

    def solve(self, start: Array, stored: Array | None, halvings: int) -> Equilibrium:
        """Start from a state with its S. Raise a SolveError if the iteration fails."""
        system, fields, t = self._system, self._fields, self._t
        self._options = replace(_OPTIONS, halvings=halvings)
        forces, iterations = -system.residual(t, start), self._newton.iterations
        found, tau, is_endless = self._settle(start, stored, forces)
        u, sizes = found.u, np.maximum(fields.sizes(found.u), fields.sizes(start))
        linear = self._newton.iterations == iterations + 1 and not (
            system.nonlinear or system.stores
        )
        # One iteration may also hit a root of a nonlinear reaction by chance.
        linear = linear and len({system.reaction.evaluate(x, t)[1] for x in (start, u)}) == 1
        moved = fields.sizes(u - start) > _NEAR * sizes
        work = total(fields.comm, [forces[at] @ (u - start)[at] for at in fields.spans])
        # One field follows its force. Among several, one may well be driven the other way.
        against = bool(moved.any() and (work[moved] <= 0).all() and (work[moved] < 0).any())
        # What a bound puts into a closed body on the way stays there.
        free = system.free_components()
        is_fed = bool(free and system.constraints.bounded)
        if linear and is_endless and not (against or is_fed or (self._timed and free)):
            return Equilibrium(found, 0, True, True, False, not moved.any())
        if (fields.sizes(self._newton.origin - u) > _NEAR * sizes).any() and not linear:
            # The iteration has converged with a Jacobian that says little about this state.
            found = self._euler(u, found.stored, found.multipliers, tau)
        growth, is_neutral = slow_modes(system, t, found.u, start - found.u, tau)
        astray = against or system.positivity.has_lost_sign(start, found.u, t)
        isolated = not (is_neutral or is_fed)
        return Equilibrium(found, growth, isolated, linear, astray, not moved.any())

    def _euler(self, u: Array, stored: Array | None, guess: Array | None, tau: float) -> Solution:
        system, sizes, tolerance = self._system, self._fields.sizes(u), self._tolerance
        norm = ErrorNorm(system, tolerance)
        # Each iterate is its own scale, unless it heads for zero.
        norm.round_off = tolerance**2 * sizes
        options = replace(self._options, unjudged=system.constraints.saddle and guess is None)
        guess = np.zeros(system.constraints.size) if guess is None else guess
        exact = parameters.LINEAR_TOLERANCE_IN_NEWTON if system.nonlinear else max(tolerance, 1e-10)
        equation = ImplicitEquation(self._t, tau, u, 0.0, stored, guess, tolerance * sizes, exact)
        return self._newton.solve(equation, u, u, norm, options)

    def _settle(
        self, start: Array, stored: Array | None, forces: Array
    ) -> tuple[Solution, float, bool]:
        """Return the end of long steps, their last length, and whether that is `INFINITE`."""
        system, fields, rates = (
            self._system,
            self._fields,
            diagonal_rates(self._system, self._t, start),
        )
        masses = system.linearize(self._t, start, reaction=False).diagonals()[0]
        # Several free components may conserve a combination that no conservation law knows of.
        is_endless = system.free_components() <= 1
        tau, longest = (
            [INFINITE / min(rates)] * 2 if is_endless else np.divide(_REGULAR, max(rates))
        )
        u, guess = start, None
        for _ in range(_MOST_LONG_STEPS):
            found = self._euler(u, stored, guess, tau)
            change, sizes = found.u - u, np.maximum(fields.sizes(found.u), fields.sizes(u))
            fractions = fields.sizes(change) / np.where(sizes > 0, sizes, np.inf)
            slight = fields.sizes(masses * change) / tau <= _DRIFT * fields.sizes(forces)
            faded = fields.sizes(change) <= self._tolerance * fields.sizes(start)
            if tau == longest and ((fractions <= self._tolerance) | faded | slight).all():
                if is_endless:
                    system.solver.require_unique()
                return found, tau, is_endless
            safe = _REGULAR[0] / max(rates) / max(fractions.max(), self._tolerance)
            u, stored, guess = found.u, found.stored, found.multipliers
            tau = min(max(10 * tau, safe), longest)
        raise SolveError("the long steps do not settle")
