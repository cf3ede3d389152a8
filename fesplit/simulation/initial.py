"""Initial data: the right-inverse, projections, and where a repeated run starts."""

import weakref
from collections.abc import Callable, Container
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np

from fesplit.dae.constraints import DiscreteConstraints
from fesplit.dae.snapshot import Snapshot
from fesplit.discretization.problem import DiscreteProblem
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import assign, nodal_values
from fesplit.errors import (
    InputError,
    require_choice,
    require_number,
)
from fesplit.io.transfer import is_restored
from fesplit.linear.context import SolverContext
from fesplit.linear.implicit import ImplicitSolver, RightInverse
from fesplit.model.problem import Problem
from fesplit.runtime.parallel import Array, anywhere, together

type _Choice = str | Callable[..., None] | None


def resolve_right_inverse(problem: Problem, layout: Layout, choice: _Choice = None) -> RightInverse:
    """Turn the user's D⁻, which acts on Functions, into one that acts on states."""
    choice = problem.right_inverse if choice is None else choice
    if isinstance(choice, str):
        require_choice("right-inverse", choice, ("orthogonal", "harmonic"))
        return choice
    copies = {field: field.copy() for field in problem.fields}

    def complement(w: Array) -> Array:
        for field, copy in copies.items():
            assign(copy, w[layout.span(field)])
        with together(layout.comm, "The right-inverse"):
            choice(*copies.values())
        return np.concatenate([nodal_values(copies[field]).ravel() for field in layout.fields])

    return complement


def project(
    problem: Problem, *, t: float = 0.0, homogeneous: bool = False, right_inverse: _Choice = None
) -> None:
    """Replace the fields w by D⁻G(t) + P₀w, which satisfies the constraints. Collective.

    Args:
        problem: The problem, whose fields change in place.
        t: The time of the constraint values.
        homogeneous: Whether to take G = 0, which leaves P₀w = w − D⁻D w.
        right_inverse: Another D⁻ than the problem's own.
    """
    require_number("t", t)
    discrete = DiscreteProblem(problem, joined=callable(right_inverse))
    inverse = resolve_right_inverse(problem, discrete.layout, right_inverse)
    state = discrete.layout.read()
    context, constrained = SolverContext(), (x for x in discrete.subsystems if x.constraints.spans)
    solvers = [ImplicitSolver(subsystem, inverse, context) for subsystem in constrained]
    DiscreteConstraints(discrete.layout.parts(), solvers).note_sizes(state)
    for solver in solvers:
        span = solver.subsystem.span
        values = solver.values(t)
        state[span] = solver.project(state[span], 0 * values if homogeneous else values)
    discrete.layout.write(state)
    PETSc.garbage_cleanup(problem.mesh.comm)


def extend(problem: Problem, *, t: float = 0.0, right_inverse: _Choice = None) -> None:
    """Replace the fields by the extension D⁻G(t) of the constraint values. Collective."""
    for field in problem.fields:
        field.x.array[:] = 0
    project(problem, t=t, right_inverse=right_inverse)


def initial_snapshot(layout: Layout, t: float) -> Snapshot:
    """Return the fields' values. Those from an earlier run go on like the state before a jump."""
    assigned = np.array([not is_restored(field) for field in layout.fields])
    return Snapshot(t, _read(layout), assigned=assigned)


def with_assigned(before: Snapshot, layout: Layout, names: Container[str]) -> Snapshot:
    """Return a snapshot in which some fields have the values that they hold now."""
    assigned = np.array([field.name in names for field in layout.fields])
    u = np.where(layout.parts().spread(assigned), _read(layout), before.u)
    return replace(before, u=u, assigned=assigned)


def _read(layout: Layout) -> Array:
    u = layout.read()
    with together(layout.comm, "Checking the initial data"):
        for index in np.flatnonzero(~np.isfinite(u))[:1]:
            raise InputError(f"The initial value of {layout.describe(int(index))} is not finite.")
    return u


@dataclass
class Origin:
    """Where the last run of a problem started, and what it left in the fields."""

    start: float
    initial: list[Array]
    left: list[Array]


_origins: weakref.WeakKeyDictionary[Problem, Origin] = weakref.WeakKeyDictionary()


def rewind(problem: Problem, start: float) -> Origin:
    """Restore the initial value of each field that still holds what a run from `start` left."""
    origin = _origins.get(problem)
    if origin is not None and origin.start == start:
        for field, initial, left in zip(problem.fields, origin.initial, origin.left, strict=False):
            if not anywhere(
                problem.mesh.comm, not np.array_equal(nodal_values(field).ravel(), left)
            ):
                assign(field, initial)
    _origins[problem] = Origin(start, [nodal_values(field).copy() for field in problem.fields], [])
    return _origins[problem]
