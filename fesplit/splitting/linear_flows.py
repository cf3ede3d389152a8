"""One step of M v' + K v + Bᵀλ = F + M q, B v = G, from a w that may violate the constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fesplit.dae.system import DiscreteDAE
from fesplit.linear.implicit import ImplicitSolver
from fesplit.runtime.parallel import Array
from fesplit.splitting import exponential

_GAMMA = 1 - 0.5**0.5


def _shifted(w: Array, factor: float, q: Array | None) -> Array:
    if q is None:
        return w
    result = factor * q
    result += w
    return result


def _euler(solver: ImplicitSolver, w: Array, q: Array | None, t: float, tau: float) -> Array:
    """Implicit Euler. Its load M w projects w on the way."""
    end = t + tau
    return solver.stage(
        tau, end, _shifted(w, tau, q), solver.subsystem.source(end), solver.values(end)
    )


def _sdirk2(solver: ImplicitSolver, w: Array, q: Array | None, t: float, tau: float) -> Array:
    """The L-stable, stiffly accurate method of order 2 whose two stages share one matrix."""
    a, end = _GAMMA * tau, t + tau
    start = _euler(solver, w, q, t, a)
    start -= w
    start *= (1 - _GAMMA) / _GAMMA
    start += w
    return solver.stage(
        a, end, _shifted(start, a, q), solver.subsystem.source(end), solver.values(end)
    )


def _crank_nicolson(
    solver: ImplicitSolver, w: Array, q: Array | None, t: float, tau: float
) -> Array:
    """Crank–Nicolson, solved for the mean (v + w)/2, with K and F at the midpoint."""
    a = tau / 2
    values = (solver.values(t + tau) + solver.constraints @ w) / 2
    v = solver.stage(a, t + a, _shifted(w, a, q), solver.subsystem.source(t + a), values)
    v *= 2
    v -= w
    return v


@dataclass(frozen=True)
class Method:
    """A linear flow. It solves with M + diagonal · τ K, and `damps` the stiffest modes or not."""

    step: Callable[[ImplicitSolver, Array, Array | None, float, float], Array]
    order: float
    diagonal: float
    damps: bool = True


METHODS = {
    "euler": Method(_euler, 1, 1.0),
    "sdirk2": Method(_sdirk2, 2, _GAMMA),
    "crank-nicolson": Method(_crank_nicolson, 2, 0.5, damps=False),
    "exact": Method(exponential.exact, np.inf, exponential.SHIFT),
}


def advance(
    system: DiscreteDAE, method: Method, u: Array, q: Array | None, t: float, tau: float
) -> None:
    """Advance u in place from t by τ, with the source q. Collective."""
    for solver in system.implicit:
        span = solver.subsystem.span
        u[span] = method.step(solver, u[span], None if q is None else q[span], t, tau)
    for span in system.inert:
        if q is not None:
            u[span] += tau * q[span]
