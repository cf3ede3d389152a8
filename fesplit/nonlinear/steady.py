"""Steady states, as the end of an implicit Euler step of nearly infinite length.

The mass stays in the matrix, however small its fraction. So the solution keeps what the problem in
time conserves, and a closed vessel is not singular. If Newton's method fails, or ends at an
unstable state, shorter steps lead the way (pseudo-transient continuation). All is collective.
"""

import warnings
from dataclasses import replace

import numpy as np

from fesplit.control.norm import ErrorNorm
from fesplit.control.stepper import Counts
from fesplit.dae.interface import DAE, ImplicitEquation
from fesplit.dae.snapshot import Snapshot, StepperState
from fesplit.errors import FesplitWarning, SolveError
from fesplit.nonlinear import parameters
from fesplit.nonlinear.convergence import NewtonOptions
from fesplit.nonlinear.newton import Newton, Solution
from fesplit.nonlinear.restart import assign
from fesplit.nonlinear.stability import growing_mode
from fesplit.runtime.parallel import Array, total

# The longest step, in units of the slowest time that the diagonal shows. That leaves 14 orders for
# slower modes, and 16 for their decay.
_INFINITE = 1e30
# Where only the mass keeps a matrix regular, a correction has the rounding error τρ · 1e-16. So τρ
# starts at the first number, and grows towards the second as the corrections shrink.
_REGULAR = 1e6, 1e13
# Newton's method converges so fast that it can afford this fraction of the tolerance. A step in
# pseudo-time only leads the way, and is solved to the second fraction of each field.
_FRACTION, _ROUGH = 1e-4, 3e-2
_NEWTON = NewtonOptions(jacobians=12, halvings=4, rounding=1e-7, damped=True)
_PSEUDO = replace(_NEWTON, jacobians=3, halvings=0)
# Pseudo-time steps grow by this factor, and Newton's method is tried again after so many of them.
_GROWTH, _STEPS_BETWEEN_TRIES, _MOST_CUTS = 4.0, 3, 20
# These end a search. The tries cover 36 orders of the step, and a flight 19 of the disturbance.
_MOST_TRIES, _MOST_UNSTABLE, _MOST_LONG_STEPS, _MOST_STEPS_OF_A_FLIGHT = 20, 3, 12, 40
# A growing mode of rate σ is amplified threefold by a step of this length over σ; it is damped by
# one that is three times as long.
_FOLLOWING = 2 / 3
# A state drifts if its rate of change still takes up this fraction of the forces.
_DRIFT = 1e-15
_NONE = (
    "No steady state was found, so there probably is none: {}, even after steps in pseudo-time. "
    "Give a number as `end` to see where the solution goes."
)


class _Hopeless(SolveError):
    """Further tries would not find a steady state."""


class Steady:
    """A `Stepper` whose one step leads to the steady state, and takes no time.

    Args:
        system: The system, whose data no longer depend on time.
        tolerance: The relative error to aim for.
        counts: Where to count.
    """

    dense, noise = True, 0.0
    u: Array

    def __init__(self, system: DAE, tolerance: float, counts: Counts) -> None:
        self._system, self._fields, self._counts = system, system.fields, counts
        self._tolerance, self._newton = max(_FRACTION * tolerance, 1e-13), Newton(system)
        self._found: Solution | None = None
        self._multipliers: Array | None = None
        self._is_linear = False

    def snapshot(self, t: float, whole: bool = False) -> Snapshot:
        """Return the state."""
        return Snapshot(t, self.u, stepper=StepperState("steady", [], {}))

    def restart(self, before: Snapshot) -> None:
        """Take a state as the first guess."""
        everything = np.ones(len(self._fields.names), dtype=bool)
        u = self._system.constraints.prescribe(before.u, before.t)
        guess = Snapshot(before.t, self._system.constraints.clip(u, before.t), assigned=everything)
        self.t, self.u = before.t, assign(self._system, guess)[0]

    def step(self, stop: float) -> None:
        """Find the steady state."""
        u, tau, faults = self.u, 0.0, []
        unstable: list[tuple[Solution, complex]] = []
        for _ in range(_MOST_TRIES):
            try:
                found, rate = self._settle(u)
                if not rate or rate.imag or self._is_linear or len(unstable) == _MOST_UNSTABLE:
                    return self._finish(found, rate)
                unstable.append((found, rate))
                u, tau = self._leave(u, found.u, _FOLLOWING / rate.real), 1 / rate.real
                if len(unstable) == 1:
                    continue
            except SolveError as error:
                self._counts.rejected += 1
                if self._is_linear or isinstance(error, _Hopeless):
                    raise
                faults.append(str(error))
            tau = tau or self._first_step(u)
            for _ in range(_STEPS_BETWEEN_TRIES):
                u, tau = self._pseudo_step(u, tau)
                tau *= _GROWTH
        if unstable:
            return self._finish(*unstable[0])
        raise SolveError(_NONE.format(faults[-1].rstrip(".")))

    def _pseudo_step(self, u: Array, tau: float) -> tuple[Array, float]:
        """Take a step of at most τ, and return its end and its length."""
        for _ in range(_MOST_CUTS):
            try:
                return self._euler(u, tau, rough=True).u, tau
            except SolveError as error:
                self._counts.rejected, tau, fault = self._counts.rejected + 1, tau / _GROWTH, error
        raise _Hopeless(_NONE.format(str(fault).rstrip(".")))

    def _euler(self, u: Array, tau: float, rough: bool = False) -> Solution:
        system, sizes = self._system, self._fields.sizes(u)
        norm = ErrorNorm(system, relative := _ROUGH if rough else self._tolerance)
        # Each iterate is its own scale, unless it heads for zero.
        norm.round_off = self._tolerance**2 * sizes
        known = self._multipliers is not None
        guess = (
            np.zeros(system.constraints.size) if self._multipliers is None else self._multipliers
        )
        exact = parameters.LINEAR_TOLERANCE_IN_NEWTON if system.nonlinear else max(relative, 1e-10)
        stored = system.stored(self.t, u)
        equation = ImplicitEquation(self.t, tau, u, 0.0, stored, guess, relative * sizes, exact)
        options = replace(
            _PSEUDO if rough else _NEWTON, unjudged=system.constraints.saddle and not known
        )
        found = self._newton.solve(equation, u, u, norm, options)
        self._counts.steps, self._multipliers = self._counts.steps + 1, found.multipliers
        return found

    def _rates(self, u: Array) -> list[float]:
        """Return the rates that the diagonals show, for each field and for the reaction."""
        point = self._system.linearize(self.t, u)
        if self._system.nonlinear and not self._fields.sizes(point.diagonals()[1]).any():
            self._system.solver.renew(point)
        pairs = zip(*map(self._fields.means, point.diagonals()), strict=True)
        rates = [self._system.reaction.evaluate(u, self.t)[1], *(k / m for m, k in pairs if m)]
        return [rate for rate in rates if 0 < rate < np.inf] or [1.0]

    def _first_step(self, u: Array) -> float:
        """Return the time in which the forces would change some field by its size."""
        speeds = self._fields.sizes(self._system.linearize(self.t, u).derivative())
        moving = ((sizes := self._fields.sizes(u)) > 0) & (speeds > 0)
        return float(min(sizes[moving] / speeds[moving], default=1 / min(self._rates(u))))

    def _settle(self, start: Array) -> tuple[Solution, complex]:
        """Return the end of steps of nearly infinite length, and the rate of a mode that grows."""
        system, fields, rates = self._system, self._fields, self._rates(start)
        forces, solves = -system.residual(self.t, start), self._newton.iterations
        masses = system.linearize(self.t, start).diagonals()[0]
        u, tau = start, _INFINITE / min(rates)
        # Several free components may conserve a combination that no balance knows of.
        tau, longest = (
            (x / max(rates) for x in _REGULAR) if system.free_components() > 1 else (tau, tau)
        )
        for _ in range(_MOST_LONG_STEPS):
            found = self._euler(u, tau)
            self._is_linear = self._newton.iterations - solves == 1 and not (
                system.nonlinear or system.stores
            )
            change, sizes = found.u - u, np.maximum(fields.sizes(found.u), fields.sizes(u))
            fractions = fields.sizes(change) / np.where(sizes > 0, sizes, np.inf)
            slight = fields.sizes(masses * change) / tau <= _DRIFT * fields.sizes(forces)
            faded = fields.sizes(change) <= self._tolerance * fields.sizes(start)
            if tau == longest and ((fractions <= self._tolerance) | faded | slight).all():
                break
            safe = _REGULAR[0] / max(rates) / max(fractions.max(), self._tolerance)
            u, tau = found.u, min(max(10 * tau, safe), longest)
        else:
            place = fields.locate(np.abs(change) / fields.spread(np.where(sizes > 0, sizes, 1)))
            raise _Hopeless(
                f"There is no steady state: {place} "
                "changes without end, as when more enters a closed body than leaves it. Add an "
                "outlet or a sink, or give a number as `end`."
            )
        if longest * max(rates) > 2 * _REGULAR[1]:
            system.solver.require_unique()
        # A single field that has moved against its force has passed a mode that grows.
        against = len(fields.names) == 1 and total(fields.comm, forces @ (found.u - start)) < 0
        if self._is_linear and not against:
            return found, 0
        origin = self._newton.origin
        if (
            not self._is_linear
            and (fields.sizes(origin - found.u) > _ROUGH * fields.sizes(found.u)).any()
        ):
            # The iteration has converged with a Jacobian that says little about this state.
            found = self._euler(found.u, tau)
        return found, growing_mode(system, self.t, found.u, start - found.u, tau)

    def _leave(self, u: Array, unstable: Array, longest: float) -> Array:
        """Follow the solution from u until its flight from an unstable state has slowed down."""
        fields, tau = self._fields, longest
        massive = fields.sizes(self._system.differential().astype(float)) > 0
        for _ in range(_MOST_STEPS_OF_A_FLIGHT):
            before, (u, taken) = fields.sizes(u - unstable), self._pseudo_step(u, tau)
            after, tau = fields.sizes(u - unstable), min(_GROWTH * taken, longest)
            far = massive & (before > _ROUGH * fields.sizes(unstable))
            if (far & (after >= before)).any() and not (far & (after > 2 * before)).any():
                break
        return u

    def _finish(self, found: Solution, rate: complex) -> None:
        self._found, self.u = found, found.u
        if rate:
            swing = f", with the angular frequency {abs(rate.imag):.3g}" * bool(rate.imag)
            warnings.warn(
                f"This steady state is unstable: a disturbance grows at the rate {rate.real:.3g}"
                f"{swing}. A run in time would not stay there; give a number as `end` to see it.",
                FesplitWarning,
                stacklevel=2,
            )

    def state(self, t: float, project: bool) -> Array:
        """Return the steady state, or before that the first guess."""
        return self.u

    def multipliers(self, u: Array, t: float, ahead: float) -> Array:
        """Return λ of the steady state, or zeros before that."""
        return self._found.multipliers if self._found else np.zeros(self._system.constraints.size)

    def contact(self, t: float) -> Array:
        """Return the contact forces of the bounds."""
        return (
            0 * self.u
            if self._found is None or self._found.contact is None
            else self._found.contact
        )
