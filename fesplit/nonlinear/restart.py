"""The one way from a segment of a run to the next, like IDAReInit and IDACalcIC. All is collective.

A field that the user has assigned takes its value, and every other field keeps its Q:

    Q(u⁺, t) + Bᵀμ = Q⁻,      B u⁺ = G(t),      lower ≤ u⁺ ≤ upper,

with the algebraic equations. The impulse μ is what the constraints put in during a jump. So the
result is the limit of ever steeper ramps.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.control.norm import ErrorNorm
from fesplit.dae.interface import DAE, ImplicitEquation
from fesplit.dae.snapshot import Snapshot
from fesplit.errors import SolveError
from fesplit.nonlinear.convergence import NewtonOptions
from fesplit.nonlinear.newton import Diverged, Newton, Solution
from fesplit.runtime.parallel import Array, Mask, total

CONSISTENT = 1e-9
"""The fraction of its size by which a computed field may miss its constraints."""

# Values that the user gives are held to rounding instead.
_ROUNDING = 1e-14
# A tiny step changes no field by more than this fraction, which leaves an error of its square.
_CHANGE = 1e-5
_MOST_LENGTHS = 4
# No shorter step can help here, and the first guess may be far off.
_OPTIONS = NewtonOptions(jacobians=60, halvings=30, rounding=1e-6)


@dataclass(frozen=True, eq=False)
class Consistent:
    """A state that a segment can start from, with its S, and with λ if that has turned up."""

    u: Array
    stored: Array | None
    multipliers: Array | None = None


def reinitialize(system: DAE, before: Snapshot, span: float) -> Consistent:
    """Return the right limit that follows from a left one, in a run of the length `span`."""
    t, constraints, fields = before.t, system.constraints, system.fields
    u, stored = assign(system, before)
    bound = CONSISTENT if before.assigned is None else _ROUNDING

    def is_off(u: Array) -> bool:
        if constraints.violation(u, t) <= bound:
            return False
        # Data that rise from zero do not jump, although the field is smaller still.
        like = fields.spread(constraints.typical_sizes(t, t + span))
        return constraints.violation(u, t, like) > bound

    if off := is_off(u):
        u = constraints.project(u, t)
        off = bool(system.stores or constraints.bounded) and is_off(u)
    if not (system.algebraic or off or _departure(system, t, u, stored) > CONSISTENT):
        return Consistent(constraints.clip(u, t), stored)
    return vanishing_step(system, t, u, stored, span)


def assign(system: DAE, before: Snapshot) -> tuple[Array, Array | None]:
    """Return the values and the S that define Q⁻.

    An assigned field gets its prescribed values first. Otherwise a projection would make it
    undershoot beside each wall whose value the user has left out of the initial data.
    """
    t, u, constraints = before.t, before.u, system.constraints
    given = np.zeros(len(u), dtype=bool)
    if before.assigned is not None or system.positivity.kept is None:
        system.positivity.note(u)
    if before.assigned is not None:
        system.note_state(t, u)
        given, prescribed = system.fields.spread(before.assigned), constraints.prescribe(u, t)
        constraints.require_bounds(u, t, given & system.differential() & (prescribed == u))
        u = np.where(given, constraints.clip(prescribed, t), u)
    system.note_state(t, u)
    stored = system.stored(t, u)
    if stored is None or before.stored is None:
        return u, stored
    return u, np.where(given, stored, before.stored)


def _departure(system: DAE, t: float, u: Array, stored: Array | None) -> float:
    """Return by what fraction of a field u lies outside its bounds, or misses its S."""
    constraints, pairs = system.constraints, []
    if constraints.bounded:
        prescribed = constraints.prescribe(u, t)
        pairs.append((prescribed, constraints.clip(prescribed, t)))
    if stored is not None and (now := system.stored(t, u)) is not None:
        pairs.append((stored, now))
    sizes = system.fields.sizes
    with np.errstate(invalid="ignore"):
        found = [np.nan_to_num(sizes(a - b) / np.maximum(sizes(a), sizes(b))) for a, b in pairs]
    return float(np.max(found, initial=0))


def vanishing_step(
    system: DAE, t: float, u: Array, stored: Array | None, span: float
) -> Consistent:
    """Return the limit of implicit Euler steps from u and S whose length goes to zero.

    They keep Q and meet the algebraic equations, whatever their index. Of three tiny steps, the
    first makes the jump, and the other two are extrapolated back to t.
    """
    fields, constraints, newton = system.fields, system.constraints, Newton(system)
    values, zero = system.data(t), np.zeros(constraints.size)

    def euler(old: Array, stored: Array | None, end: float, tau: float) -> Solution:
        norm = ErrorNorm(system, _CHANGE**2)
        norm.restart(constraints.impose(old, values), t)
        equation = ImplicitEquation(end, tau, old, 0.0, stored, zero, norm.units, _CHANGE**2)
        try:
            return newton.solve(equation, old, old, norm, _OPTIONS)
        except Diverged as error:
            system.solver.require_unique()
            raise SolveError(
                f"No consistent value of {error.place} was found at t = {t:.6g}. Check that its "
                "equation has a solution, and give an initial value closer to it."
            ) from None

    if (ahead := system.smooth_for(t)) > 0:
        span = min(span, ahead)
    length = _tiny_step(system, t, constraints.impose(u, values), span)
    for _ in range(_MOST_LENGTHS):
        length = t + max(length, 1e-12 * abs(t)) - t
        first = euler(u, stored, t + length, length)
        system.solver.require_unique()
        second = euler(first.u, first.stored, t + 2 * length, length)
        third = euler(second.u, second.stored, t + 3 * length, length)
        motion = _Motion.of(fields, u, second.u, third.u)
        amounts = (
            _Motion.of(fields, stored, second.stored, third.stored)
            if stored is not None
            else motion
        )
        # Where S is flat, u may change at once however short the step is.
        rates = np.where(system.pointwise, np.minimum(motion.rates, amounts.rates), motion.rates)
        if (rate := rates.max()) <= _CHANGE:
            break
        length *= 0.1 * _CHANGE / rate
    # A field that still has its amounts keeps its values, unless the storage itself has changed.
    holds = system.pointwise & amounts.unmoved
    if stored is not None and (now := system.stored(t, u)) is not None:
        holds &= fields.sizes(now - stored) <= CONSISTENT * fields.sizes(stored)
    unmoved = fields.spread(motion.unmoved | holds)
    kept = (unmoved & system.differential()) | fields.spread(motion.rising) | system.regular()
    limit = constraints.clip(constraints.impose(np.where(kept, u, motion.limit), values), t)
    if stored is not None:
        stored = np.where(fields.spread(amounts.unmoved), stored, amounts.limit)
    return Consistent(limit, stored, 3 * second.multipliers - 2 * third.multipliers)


@dataclass(frozen=True, eq=False)
class _Motion:
    """What three tiny steps show of a vector.

    Attributes:
        limit: Its extrapolation back to the start.
        rates: Each field's change in the last step, as a fraction of its size; zero if it is
            rising.
        rising: Which fields grow from zero, or are nothing but rounding.
        unmoved: Which have not jumped by more than they change in a step.
    """

    limit: Array
    rates: Array
    rising: Mask
    unmoved: Mask

    @classmethod
    def of(cls, fields: Fields, start: Any, second: Any, third: Any) -> "_Motion":
        changes, limit = fields.sizes(third - second), 3 * second - 2 * third
        sizes = np.maximum(fields.sizes(start), fields.sizes(third))
        rising = sizes <= 10 * changes
        unmoved = fields.sizes(limit - start) <= np.maximum(changes, 1e-13 * sizes)
        return cls(limit, changes / np.where(rising, np.inf, sizes), rising, unmoved)


def _tiny_step(system: DAE, t: float, u: Array, span: float) -> float:
    """Return a step that is short against the run, the reaction, and all linear terms.

    The rate of a field with mass includes the way through the fields without.
    """
    fields, point = system.fields, system.linearize(t, u)
    system.solver.renew(point)
    mass, stiffness = point.diagonals()
    stiffness[(mass > 0) | (stiffness == 0)] = np.inf
    signs, pace = np.random.default_rng(0).choice([-1.0, 1.0], len(u)) * (mass > 0), 0.0
    for one in np.eye(len(fields.names))[fields.sizes((~system.regular()).astype(float)) > 0]:
        own = signs * fields.spread(one)
        force = point.stiffness(own - point.stiffness(own) / stiffness)
        pace = max(pace, *fields.sizes(own * force / np.where(mass > 0, mass, 1)))
    return 1 / max(1e7 / span, 1e6 * system.reaction.evaluate(u, t)[1], 1e2 * pace)


def signature(system: DAE, t: float, u: Array) -> list[float]:
    """Return sums over Q, F and G for each field, which any change of the equations alters.

    They do not depend on the ranks. The list is empty if the equations are not finite at u.
    """
    try:
        vectors = [system.conserved(t, u), system.residual(t, u)]
        values = system.constraints.values(t)
    except SolveError:
        return []
    forces = system.constraints.forces(values)
    vectors += [] if forces is None else [forces]
    # The two signs are summed apart, so that nothing cancels. But the basis of moments depends on
    # the partition, and only their pairing with u does not.
    moments = system.fields.spread(system.moments)
    parts = [np.where(moments, x * u, np.maximum(sign * x, 0)) for x in vectors for sign in (1, -1)]
    local = [[x[span].sum() for x in parts] for span in system.fields.spans]
    sums = total(system.fields.comm, local)[np.argsort(system.fields.names)]
    return list(sums.ravel().tolist()) if np.isfinite(sums).all() else []


def has_jumped(system: DAE, before: Snapshot) -> bool:
    """Tell whether the equations at a snapshot differ from those that have led to it."""
    t, u = before.t, before.u
    if _departure(system, t, u, before.stored) > _CHANGE:
        return True
    # A checkpoint of the formats 1 to 3 has no signature, and that of moments misses some changes.
    is_blind = before.signature is None or system.moments.any()
    if is_blind and system.constraints.violation(u, t) > _CHANGE:
        return True
    if before.signature is None:
        return False
    if not (now := signature(system, t, u)) or len(now) != len(before.signature):
        return True
    pairs = np.reshape([now, before.signature], (2, -1, 2))
    return bool((CONSISTENT * np.abs(pairs).sum(axis=(0, 2)) < np.abs(pairs[0] - pairs[1]).T).any())
