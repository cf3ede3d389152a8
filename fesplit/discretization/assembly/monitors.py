"""Evaluating monitors on the values that the fields hold. All is collective."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fesplit.discretization.assembly.integrals import evaluation
from fesplit.discretization.assembly.lumping import StorageRules
from fesplit.discretization.assembly.pieces import Assembly
from fesplit.discretization.forms.compiling import as_expression
from fesplit.discretization.forms.masking import defined_cells, home
from fesplit.discretization.geometry.locating import holds, locate
from fesplit.discretization.geometry.parts import cells_in
from fesplit.discretization.geometry.regions import integral
from fesplit.discretization.spaces.nodes import Nodes, evaluator, nodal_values
from fesplit.discretization.spaces.pointwise import nodal_function
from fesplit.errors import InputError, require_choice
from fesplit.model.constraints import (
    Bounds,
    Coupling,
    Periodic,
    Prescribed,
    Slip,
    is_lumped,
    is_nodal,
)
from fesplit.model.functions import number_of
from fesplit.model.monitors import Monitor
from fesplit.model.parts import is_surface, part_of, parts_in, place_of
from fesplit.model.problem import Problem
from fesplit.model.terms import vanishes
from fesplit.runtime.parallel import Array, Indices, anywhere, total

_MOST_POINTS = 2000


def build_force(monitor: Monitor, name: str, problem: Problem) -> Callable[[Array, Any], float]:
    """Return the function that sums a constraint's multipliers, given as rows and as a Function."""
    require_choice(f"constraint in monitor {name!r}", monitor.expression, problem.constraints)
    constraint, component = problem.constraints[monitor.expression], monitor.component
    field, comm = constraint.field, problem.mesh.comm
    if not (
        isinstance(constraint, Prescribed | Slip | Coupling | Periodic | Bounds) and is_nodal(field)
    ):
        raise InputError(
            f"The monitor {name!r} sums nodal forces, but {monitor.expression!r} has none. Name a "
            "Dirichlet, slip, subset, coupling, bounds or periodic constraint on a Lagrange field."
        )
    choices = list(range(field.function_space.dofmap.bs))
    single = isinstance(constraint, Slip) or getattr(constraint, "component", None) is not None
    if component is None and (single or choices == [0]):
        return lambda rows, forces: float(total(comm, rows.sum()))
    if component not in choices:
        raise InputError(f"The monitor {name!r} needs a `component`, one of {choices}.")
    return lambda rows, forces: float(total(comm, nodal_values(forces)[component].sum()))


def build_monitor(
    monitor: Monitor, name: str, problem: Problem, rules: StorageRules
) -> Callable[[float], Any]:
    """Return the function of t that evaluates a monitor."""
    label = f"monitor {name!r}"
    if not isinstance(monitor, Monitor):
        raise InputError(f"The {label} must be a fesplit.Monitor, such as Monitor.integral(u).")
    expression = as_expression(monitor.expression, f"The {label}")
    if ufl.algorithms.extract_arguments(expression):
        raise InputError(f"The {label} holds a test or trial function. Use the field itself.")
    if expression.ufl_shape:
        raise InputError(f"The {label} must be a scalar. Take a component, or a norm.")
    update = evaluation([expression], but=problem.fields)
    value = _build(monitor, expression, label, problem, rules)
    return lambda t: (update(), value(t))[1]


def _build(
    monitor: Monitor, expression: Any, label: str, problem: Problem, rules: StorageRules
) -> Callable[[float], Any]:
    mesh = problem.mesh
    if monitor.kind == "integral":
        form = integral(home(mesh, expression), expression, monitor.on, label)
        form = rules.like_storage(form)
        compiled = None if vanishes(form) else Assembly(mesh.comm, form, f"The {label}")
        return lambda t: 0.0 if compiled is None else compiled.number()
    if monitor.kind == "probe" and not len(monitor.at):
        return _number(mesh, expression, label)
    if monitor.kind == "probe":
        sample = _sampler(mesh, expression, _point(mesh, monitor.at, label)[None], label)
        return lambda t: float(sample()[0])
    if monitor.kind == "profile":
        if len(monitor.at) != 2 or monitor.points not in range(2, _MOST_POINTS + 1):
            raise InputError(
                f"The {label} needs two ends `along`, and 2 to {_MOST_POINTS} `points`."
            )
        line = np.linspace(
            _point(mesh, monitor.at[0], label), _point(mesh, monitor.at[1], label), monitor.points
        )
        places = np.column_stack([np.linalg.norm(line - line[0], axis=1), line])
        sample = _sampler(mesh, expression, line, label)
        return lambda t: np.column_stack([places, sample()])
    nodes, chosen = _nodes_of(expression, monitor.on, label, problem)
    values = nodal_function(nodes, chosen, expression, (), problem.time, f"The {label}")
    sign = 1.0 if monitor.kind == "maximum" else -1.0
    return lambda t: (
        sign * float(total(mesh.comm, (sign * values(t)).max(initial=-np.inf), MPI.MAX))
    )


def _nodes_of(expression: Any, on: Any, label: str, problem: Problem) -> tuple[Nodes, Indices]:
    """Return the nodes of the highest degree where an expression lives, and those in a region."""
    mesh = home(problem.mesh, expression)
    spaces = [f.function_space for f in problem.fields if is_nodal(f) and not is_lumped(f)]
    degree = max(1, *(field.ufl_element().embedded_superdegree for field in problem.fields))
    spaces = [x for x in spaces if x.mesh is mesh] or [
        fem.functionspace(mesh, ("Lagrange", degree))
    ]
    nodes = Nodes(max(spaces, key=lambda space: space.ufl_element().degree))
    chosen = np.arange(nodes.count) if on is None else nodes.select(on, label)
    if anywhere(
        mesh.comm, (cells_in(mesh) & ~defined_cells(problem.mesh, expression)).any()
    ) or is_surface(mesh):
        element = "Lagrange", max(nodes.space.ufl_element().degree, 1)
        for part in (x for x in parts_in(expression) if x is not mesh):
            space = fem.functionspace(part, element if part.topology.dim else ("Lagrange", 0))
            chosen = chosen[nodes.numbers_in(space)[chosen] >= 0]
        if not anywhere(mesh.comm, len(chosen)):
            raise _nowhere(expression, f"The fields of {label} share no node")
    return nodes, chosen


def _nowhere(expression: Any, finding: str) -> InputError:
    functions = ufl.algorithms.extract_coefficients(expression)
    places = [f"{x.name!r} lives {place_of(part_of(x))}" for x in functions if part_of(x)]
    return InputError(f"{finding}: {' and '.join(places)}.")


def _number(mesh: Any, expression: Any, label: str) -> Callable[[float], float]:
    """Evaluate an expression of lumped unknowns and integrals, which needs no point."""
    functions = ufl.algorithms.extract_coefficients(expression)
    if not all(map(is_lumped, functions)) or ufl.algorithms.extract_type(
        expression, ufl.classes.GeometricQuantity
    ):
        raise InputError(f"The {label} varies in space, so it needs a point `at` which to take it.")

    def value(t: float) -> float:
        numbers = {x: ufl.as_ufl(float(total(mesh.comm, nodal_values(x).sum()))) for x in functions}
        try:
            return number_of(ufl.replace(expression, numbers))
        except (ValueError, ArithmeticError, TypeError):
            return np.nan

    return value


def _point(mesh: Any, given: Any, label: str) -> Array:
    at, width = np.ravel(np.asarray(given, dtype=float)), mesh.geometry.dim
    if not width <= len(at) <= 3 or not np.isfinite(at).all():
        raise InputError(f"The point of {label} needs {width} coordinates, but is {at.tolist()}.")
    return np.pad(at, (0, 3 - len(at)))


def _sampler(mesh: Any, expression: Any, points: Array, label: str) -> Callable[[], Array]:
    parts, point = parts_in(expression), f"The point {points[0, : mesh.geometry.dim].tolist()}"
    if not (found := (located := locate(mesh, points))[2]).any():
        raise InputError(f"{point} of {label} lies outside the mesh. Move it inside.")
    if parts:
        own, defined = home(mesh, expression), defined_cells(mesh, expression)
        held = np.zeros(len(points))
        held[located[0] >= 0] = defined[located[0][located[0] >= 0]]
        # On a border, the point's cell may be that of another part.
        found = (total(mesh.comm, held) > 0) | np.all([holds(x, points) for x in parts], axis=0)
        if not found.any():
            raise _nowhere(expression, f"{point} of {label} lies where a field does not live")
        if own is not mesh and not is_surface(own):
            mesh, located = own, locate(own, points)
    cells, reference = np.where(found, located[0], -1), located[1]
    if ufl.algorithms.extract_type(expression, ufl.FacetNormal):
        raise InputError(f"The normal in {label} exists only on facets. Write it out as a vector.")
    own = np.flatnonzero(cells >= 0)
    # The zero ties an expression of numbers alone to the mesh.
    placed = expression + fem.Constant(mesh, 0.0) * ufl.SpatialCoordinate(mesh)[0]
    evaluate = evaluator(mesh, placed, reference)

    def sample() -> Array:
        values = np.where(found, 0, np.nan)
        values[own] = evaluate(cells[own]).reshape(len(own), len(points))[np.arange(len(own)), own]
        return total(mesh.comm, values)

    return sample
