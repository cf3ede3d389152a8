"""Consistent values where M is singular. All is collective.

They are the limit of implicit Euler steps of vanishing length, which keep M u and meet the
algebraic equations, whatever their index. Of three tiny steps, the first makes the jump, and the
other two are extrapolated back to the start.
"""

import numpy as np

from fesplit.errors import SolveError
from fesplit.linear.stepping import Accuracy
from fesplit.multistep.implicit import Attempt, LinearPart
from fesplit.runtime.parallel import Array, Mask, largest
from fesplit.stepping.interface import Flows
from fesplit.stepping.norm import ErrorNorm

# A tiny step changes no field by more than this share, which leaves an error of its square.
_CHANGE = 1e-5
_TOLERANCE, _STAGNANT = 1e-10, 1e4
_MOST_ITERATIONS, _MOST_HALVINGS, _MOST_LENGTHS = 60, 30, 4


def settle(
    flows: Flows, linear: LinearPart, u: Array, t: float, span: float
) -> tuple[Array, list[Array]]:
    """Return the consistent state at t that follows from u, and each block's multipliers."""
    fields, (rate, radius) = flows.fields, flows.reaction.evaluate(u, t)
    linear.linearise(linear.prescribe(u, t), t)
    length = 1 / max(1e7 / span, 1e6 * radius, 1e2 * _pace(flows, t))
    for _ in range(_MOST_LENGTHS):
        length = t + max(length, 1e-12 * abs(t)) - t
        steps = [(u, [np.zeros(solver.block.constraints.size) for solver in linear.solvers])]
        for k in (1, 2, 3):
            steps.append(_euler(flows, linear, steps[-1][0], rate, t + k * length, length, k == 1))
        (second, earlier), (third, later) = steps[2:]
        changes = fields.sizes(third - second)
        sizes = np.maximum(fields.sizes(u), fields.sizes(third))
        # Such a field grows from zero, or is nothing but rounding.
        rising = sizes <= 10 * changes
        if (share := (changes[~rising] / sizes[~rising]).max(initial=0)) <= _CHANGE:
            break
        length *= 0.1 * _CHANGE / share
    settled = 3 * second - 2 * third
    met = fields.spread(fields.sizes(settled - u) <= np.maximum(changes, 1e-13 * sizes))
    kept = (met & flows.differential()) | fields.spread(rising) | ~_in_algebraic_blocks(flows)
    settled = linear.prescribe(np.where(kept, u, settled), t)
    return settled, [3 * a - 2 * b for a, b in zip(earlier, later, strict=True)]


def _in_algebraic_blocks(flows: Flows) -> Mask:
    mask = np.zeros(len(flows.differential()), dtype=bool)
    for solver in flows.linear.solvers:
        mask[solver.block.span] = solver.block.algebraic
    return mask


def _pace(flows: Flows, t: float) -> float:
    """Estimate the fastest rate of a field with mass, also by way of the fields without."""
    pace = 0.0
    for block in (solver.block for solver in flows.linear.solvers):
        mass, parts = block.mass().diagonal(), block.tangents(t)
        stiffness = sum((part.diagonal() for part in parts), 0 * mass)
        stiffness[(mass > 0) | (stiffness == 0)] = np.inf
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(mass)) * (mass > 0)
        for one in np.eye(len(block.fields.names)) if parts else ():
            x = own = signs * block.fields.spread(one)
            x = x - sum(part @ x for part in parts) / stiffness
            rates = own * sum(part @ x for part in parts) / np.where(mass > 0, mass, 1)
            pace = max(pace, largest(block.comm, rates))
    return pace


def _euler(
    flows: Flows, linear: LinearPart, u: Array, rate: Array, t: float, tau: float, first: bool
) -> tuple[Array, list[Array]]:
    """Take a step by Newton's method, halving each correction until the next one is smaller."""
    fields, new = flows.fields, linear.prescribe(u, t)
    accuracy = Accuracy(_TOLERANCE * fields.sizes(new), _TOLERANCE, 1e-8, np.inf, 1e-2)
    zero = [np.zeros(solver.block.constraints.size) for solver in linear.solvers]
    step = Attempt(t, tau, 1, tau, zero, accuracy)

    def correction(w: Array) -> tuple[Array, list[Array]]:
        delta = u - w + tau * rate
        return delta, linear.correct(step, w, delta)

    if first:
        linear.renew()
    delta, multipliers = correction(new)
    for solver in linear.solvers if first else ():
        if solver.block.algebraic:
            solver.require_unique()
    for _ in range(_MOST_ITERATIONS):
        norm = ErrorNorm(flows, _TOLERANCE, np.zeros(len(fields.names)), share=1.0)
        norm.note(np.maximum(fields.sizes(new), fields.sizes(new + delta)), t)
        norm.find_floor(new, t, tau)
        norm.exempt, size = hidden_multipliers(flows, t), np.inf
        before = norm.measure([delta], new)[0][0]
        for halvings in range(_MOST_HALVINGS):
            trial = new + delta / 2**halvings
            try:
                following, multipliers = correction(trial)
            except SolveError:
                continue
            size = norm.measure([following], new)[0][0]
            if size <= 1 or not flows.linear.nonlinear or before / 2 < size <= _STAGNANT:
                return trial + following, multipliers
            if size < before:
                break
        else:
            break
        new, delta = trial, following
        if halvings or size > before / 10:
            linear.linearise(new, t)
            delta = correction(new)[0]
    raise SolveError(
        f"No consistent value of {norm.locate(delta, new)} was found at t = {t:.6g}. Check that "
        "its equation has a solution, and give an initial value closer to it."
    )


def hidden_multipliers(flows: Flows, t: float) -> Mask:
    """Tell which fields are absent from their own equation, like a pressure.

    They follow from derivatives of the others, so a shorter step does not lessen their error.
    """
    present = flows.differential().astype(float)
    for block in (solver.block for solver in flows.linear.solvers if solver.block.algebraic):
        present[block.span] += sum(np.abs(part.diagonal()) for part in block.tangents(t))
    return (
        flows.fields.sizes(present) == 0
        if flows.linear.algebraic
        else np.zeros(len(flows.fields.names), dtype=bool)
    )
