"""Compiling UFL, and noticing when its data change."""

from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.map_integrands import map_integrands

from fesplit.discretization.forms.jit import compiled
from fesplit.errors import InputError
from fesplit.model.functions import Signal
from fesplit.runtime.parallel import Array, anywhere, total


def compile_form(
    comm: MPI.Comm, form: ufl.Form, label: str = "A form", maps: Iterable[Any] = ()
) -> fem.Form:
    """Compile a form, which may need entity `maps`. Collective."""
    domain = form.integrals()[0].ufl_domain()
    if comm.size > 1 and any(item.integral_type() == "interior_facet" for item in form.integrals()):
        _require_ghosts(comm, domain.ufl_cargo().topology, label)
    if any(map(extract_arguments, extract_type(form, ufl.classes.Conditional))):
        # FFCx fails on branches that hold different arguments, unless the form has a zero in it.
        one = ufl.conditional(ufl.lt(abs(ufl.SpatialCoordinate(domain)[0]), -1), 0, 1)
        form = map_integrands(
            lambda x: x * (one("+") if extract_type(x, ufl.classes.Restricted) else one), form
        )
    options = {"jit_comm": MPI.COMM_SELF, "entity_maps": list(maps)}
    return compiled(comm, form, label, lambda jit: fem.form(form, jit_options=jit, **options))


def _require_ghosts(comm: MPI.Comm, topology: Any, label: str) -> None:
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cells = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    if anywhere(comm, (cells[topology.interprocess_facets()] < 2).any()):
        raise InputError(
            f"{label} integrates over interior facets, which in parallel needs ghost cells. "
            "Create the mesh with GhostMode.shared_facet."
        )


def compile_expression(comm: MPI.Comm, expression: Any, points: Array) -> fem.Expression:
    """Compile an expression for points of the reference cell. Collective."""
    return compiled(
        comm,
        (expression, points),
        "An expression",
        lambda jit: fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=jit),
    )


def integrate(comm: MPI.Comm, form: fem.Form) -> float:
    """Assemble a functional over all ranks."""
    return float(total(comm, fem.assemble_scalar(form)))


def as_expression(value: Any, label: str) -> Any:
    """Turn a number, a sequence or an expression into a UFL expression."""
    try:
        if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, object)) > 0:
            return ufl.as_tensor([as_expression(item, label) for item in value])
        expression = ufl.as_ufl(
            value.item() if isinstance(value, np.generic | np.ndarray) else value
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"{label} is neither a number nor a UFL expression: {error}") from None
    if isinstance(expression, ufl.Form):
        raise InputError(
            f"{label} must be an expression, not a form: drop the test function and dx."
        )
    return expression


def data_of(terms: Iterable[Any]) -> list[Any]:
    """Return the Constants and Functions in forms and expressions."""
    found: dict[int, Any] = {}
    for term in terms:
        if isinstance(term, ufl.Form | ufl.core.expr.Expr):
            found |= {
                id(item): item for item in [*extract_constants(term), *extract_coefficients(term)]
            }
    return list(found.values())


def array_of(item: Any) -> Array:
    """Return the values of a Constant, or the local ones of a Function."""
    return np.asarray(item.value if isinstance(item, fem.Constant) else item.x.array)


class Tracked[T]:
    """A value that is computed again only after a Constant or Function in it has changed."""

    def __init__(self, comm: MPI.Comm, data: Iterable[Any], compute: Callable[[], T]) -> None:
        self._comm = comm
        self._data = list(data)
        # All ranks hold the same Constants, and so need no word with each other about them.
        self._distributed = not all(isinstance(item, fem.Constant) for item in self._data)
        self._compute = compute
        self._seen: list[Array] = []
        self._value: list[T] = []

    def __call__(self) -> T:
        """Return the current value. Collective."""
        now = [array_of(item) for item in self._data]
        changed = not all(map(np.array_equal, now, self._seen))
        if not self._value or (anywhere(self._comm, changed) if self._distributed else changed):
            self._value.clear()
            self._value.append(self._compute())
            self._seen = [np.array(item) for item in now]
        return self._value[0]


def set_time(time: fem.Constant, t: float) -> None:
    """Set the Constant that stands for t, and those that follow it."""
    time.value = t
    if Signal.living:
        Signal.refresh()


def at_time[T](time: fem.Constant | None, value: Callable[[], T]) -> Callable[[float], T]:
    """Turn a value that depends on the Constant `time` into a function of t."""

    def evaluate(t: float) -> T:
        if time is None:
            return value()
        shown = float(time.value)
        set_time(time, t)
        try:
            return value()
        finally:
            set_time(time, shown)

    return evaluate
