"""The quadrature of storages, and of the fluxes beside them. All is collective.

A consistent mass makes a node's neighbours give up some of their content when it rises. A storage
that is flat there, or that jumps, has none to give, so it is taken at the nodes whether or not the
problem is `lumped`. That is the enthalpy method for melting, and Celia's scheme for dry soil.
"""

import contextlib
import logging
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_arguments,
    extract_type,
)
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_post_traversal

from fesplit.discretization.assembly.integrals import holds_everywhere
from fesplit.discretization.assembly.nonlinear import FormTerms
from fesplit.discretization.forms.cut_cells import with_cut_cells
from fesplit.discretization.forms.jumps import Jump, corrected
from fesplit.discretization.forms.terms import is_affine, summands, tested_with_one
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import Nodes
from fesplit.discretization.spaces.pointwise import nodal_function
from fesplit.errors import InputError, SolveError
from fesplit.model.checks import is_relation
from fesplit.model.constraints import Dirichlet, Prescribed, is_lumped
from fesplit.model.functions import is_uniform, number_of
from fesplit.model.problem import Problem, follows_time
from fesplit.model.terms import fields_in, vanishes
from fesplit.runtime.clock import Clock
from fesplit.runtime.parallel import anywhere, total

# A storage is flat where its slope is below this fraction of its mean slope towards zero.
_FLAT = 1e-2
# A field that no constant wall values hold in check may reach any value, as far as this one.
_FAR = 1e30
# A step becomes a ramp, whose width is the sum of these fractions: of its threshold, which leaves
# half of the digits for the place on it, and of the change that stores as much beside it.
_OF_THRESHOLD, _OF_EQUIVALENT = 1e-8, 1e-11
# The points of a flux lie this fraction of the way from the vertices to the middle, so that a
# condition on the place sees the cell's own side.
_INSET = 1e-7


class StorageRules:
    """How a run integrates each storage. The fields' present values decide that.

    Attributes:
        nodal: The fields whose storage is taken at the nodes.
        steps: For each storage that is a nonlinear function of point values, its steps in its
            field.
    """

    def __init__(self, problem: Problem, t: float) -> None:
        self._problem = problem
        self.steps: dict[fem.Function, list[Jump]] = {}
        self.nodal = set(problem.fields) if problem.lumped else set()
        self._saturating: set[fem.Function] = set()
        for field, form in problem.storage.items():
            if nodal_rule(field) is None or not _is_pointwise(form, problem):
                continue
            self.steps[field] = [x for x in _jumps_in(form, problem) if x.field is field]
            if field not in self.nodal and (
                self.steps[field]
                or _is_flat(field, problem, t, _prescribed_range(field, problem, t))
            ):
                self.nodal.add(field)
                if problem.mesh.comm.rank == 0:
                    logging.getLogger("fesplit").info("The storage of %r is lumped.", field.name)
            if field in self.nodal and _is_flat(field, problem, t, None, at_present=False):
                self._saturating.add(field)

    def apply(self, form: ufl.Form, field: fem.Function) -> ufl.Form:
        """Give a form's cell integrals the quadrature and the ramps of a field's storage."""
        problem, degree = self._problem, field.ufl_element().degree
        widths = {x.condition: _width(x) for x in self.steps.get(field, ())}

        def ramp(jump: Jump) -> Any:
            return _ramp(jump, widths[jump.condition]) if jump.condition in widths else None

        if widths:
            form = map_integrands(lambda x: corrected(x, problem.fields, ramp), form)
        if not field.function_space.mesh.topology.dim:
            return form
        if field not in self.nodal or is_lumped(field):
            stored = problem.storage.get(field, form)
            first = (stored.integrals_by_type("cell") or stored.integrals())[0]
            estimate = estimate_total_polynomial_degree(expand_derivatives(stored))
            rule = {"quadrature_degree": max(estimate, 2 * degree)} | first.metadata()
            form = with_cut_cells(form, problem.fields, everywhere=True)
        elif (rule := nodal_rule(field) or {}) == {}:
            raise InputError(
                f"The storage of {field.name!r} cannot be lumped at degree {degree} on triangles "
                "and tetrahedra. Use degree 1, or the full mass."
            )
        parts = form.integrals()
        return ufl.Form(
            [x.reconstruct(metadata=rule) if x.integral_type() == "cell" else x for x in parts]
        )

    def like_storage(self, form: ufl.Form) -> ufl.Form:
        """Integrate a monitor as a storage is, if both have a nonlinear term in common.

        The stored amount is then conserved in the monitor too, and not just up to two quadratures.
        """
        fields = self._problem.fields
        own = {x for item in form.integrals() for x in unique_post_traversal(item.integrand())}
        sharing = []
        for field, stored in self._problem.storage.items():
            terms = (x for y in stored.integrals() for x in unique_post_traversal(y.integrand()))
            shared = (x for x in terms if x in own and fields_in(x, fields))
            sharing += [field] * (not all(is_affine(x, fields) for x in shared))
        return self.apply(form, sharing[0]) if sharing else form

    def fluxes(self, form: ufl.Form, field: fem.Function) -> ufl.Form:
        """Take the fluxes of linear fields at the vertices, if their lumped storage saturates.

        Gauss's points would miss the wet node of a dry cell, and let no water in.
        """
        mesh, integrals = field.function_space.mesh, []
        if field not in self._saturating:
            return form
        corners = basix.geometry(mesh.basix_cell())
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": corners + _INSET * (corners.mean(axis=0) - corners),
            "quadrature_weights": np.full(
                len(corners), basix.cell.volume(mesh.basix_cell()) / len(corners)
            ),
        }
        for part in summands(form):
            (integral,) = part.integrals()
            is_flux = any(map(extract_arguments, extract_type(part, nodes.Derivative)))
            functions = [field, *fields_in(part, self._problem.fields)]
            is_linear = all(x.ufl_element().degree <= 1 for x in functions)
            takes = is_flux and is_linear and integral.integral_type() == "cell"
            integrals.append(integral.reconstruct(metadata=rule) if takes else integral)
        return ufl.Form(integrals)


def nodal_rule(field: fem.Function) -> dict[str, Any] | None:
    """Return the quadrature whose points are a field's nodes, if it has positive weights."""
    degree, mesh = field.ufl_element().degree, field.function_space.mesh
    if degree <= 1:
        return {"quadrature_rule": "vertex", "quadrature_degree": 1}
    if mesh.topology.dim > 1 and mesh.ufl_cell().is_simplex:
        return None
    return {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}


def _is_pointwise(form: ufl.Form, problem: Problem) -> bool:
    """Tell whether a storage is a nonlinear function of the values at each point."""
    linear = all(is_affine(x.integrand(), problem.fields) for x in form.integrals())
    return not linear and not extract_type(form, nodes.Derivative)


def _jumps_in(form: ufl.Form, problem: Problem) -> list[Jump]:
    """Return the thresholds of a storage at which its two branches differ."""
    found: list[Jump] = []
    for integral in form.integrals():
        corrected(integral.integrand(), problem.fields, found.append)

    def is_step(jump: Jump) -> bool:
        low = ufl.replace(jump.sides[1], {jump.field: jump.threshold})
        excess = abs(jump.height) - 1e-12 * abs(low)
        if not is_uniform(excess):
            return not holds_everywhere(jump.field, ufl.Not(ufl.gt(excess, 0)))
        try:
            return number_of(excess) > 0
        except (ArithmeticError, ValueError, TypeError):
            return False

    return [jump for jump in found if not jump.height.ufl_shape and is_step(jump)]


def _width(jump: Jump) -> Any:
    """Return the width of a step's ramp, in the units of its gap."""
    slopes = (expand_derivatives(ufl.diff(side, jump.field)) for side in jump.sides)
    beside = sum(abs(ufl.replace(slope, {jump.field: jump.threshold})) for slope in slopes)
    width = _OF_THRESHOLD * abs(jump.threshold)
    if not isinstance(beside, nodes.Zero):
        width += ufl.conditional(ufl.gt(beside, 0), _OF_EQUIVALENT * abs(jump.height) / beside, 0)
    return abs(jump.slope) * width


def _ramp(jump: Jump, width: Any) -> Any:
    """Return what turns a step into a ramp, on the side that keeps its value at the threshold."""
    if isinstance(width, nodes.Zero):
        return None
    sign = 1 if is_strict(jump) else -1
    way, step = sign * jump.gap, ufl.conditional(jump.condition, 1.0, 0.0)
    rise = (1 - sign) / 2 + jump.gap / width - step
    return ufl.conditional(ufl.And(ufl.ge(way, 0), ufl.lt(way, width)), rise * jump.height, 0)


def is_strict(jump: Jump) -> bool:
    """Tell whether a step's condition fails at its threshold."""
    return isinstance(jump.condition, nodes.LT | nodes.GT)


def ramp_start(jump: Jump) -> Any:
    """Return a value just on a step's ramp, in spite of rounding."""
    way = ufl.sign(jump.slope) * (1 if is_strict(jump) else -1)
    return jump.threshold + 1e-5 * _OF_THRESHOLD * way * abs(jump.threshold)


def _is_flat(
    field: fem.Function,
    problem: Problem,
    t: float,
    ends: list[float] | None,
    at_present: bool = True,
) -> bool:
    """Tell whether a storage is flat at the `ends` of its field's range, or `at_present`."""
    if is_lumped(field) or field.ufl_shape or not field.function_space.mesh.topology.dim:
        return False
    form, layout, rule = problem.storage[field], Layout([field]), nodal_rule(field)
    parts = [x.reconstruct(metadata=rule) for x in form.integrals_by_type("cell")]
    if not parts:
        return False
    terms, u = FormTerms(layout, {field: ufl.Form(parts)}, problem.time, Clock()), layout.read()

    flat, stores = np.zeros((2, len(u)), dtype=bool)
    for values in (u, *(np.full(len(u), value) for value in ends or (-_FAR, _FAR))):
        with contextlib.suppress(SolveError):
            slopes = terms.derivative(values, t).diagonal()
            flat |= slopes == 0
            stores |= slopes != 0
            rises = np.abs(terms.residual(values, t) - terms.residual(0 * u, t))
            flat |= (at_present and values is u) & (slopes * np.abs(u) < _FLAT * rises)
            stores |= rises != 0
    # A node that never stores anything, as on an axis, does not count.
    return anywhere(layout.comm, (flat & stores).any()) or not anywhere(layout.comm, stores.any())


def _prescribed_range(field: fem.Function, problem: Problem, t: float) -> list[float] | None:
    """Return the least and the largest wall value, if only such constant values drive a field."""
    own = [item for item in problem.constraints.values() if field in item.fields]
    source, where, found = problem.source.get(field), Nodes(field.function_space), []
    pushed = any(item.field is field for item in problem.point_sources.values())
    if pushed or (source is not None and not vanishes(tested_with_one(source))):
        return None
    for item in own:
        if (
            not isinstance(item, Prescribed)
            or follows_time(problem, item)
            or is_relation(item, problem.fields)
        ):
            return None
        chosen = where.select(item.on, "a constraint", exterior=isinstance(item, Dirichlet))
        found += [
            *nodal_function(where, chosen, item.value, (), problem.time, "A value")(t).ravel()
        ]
    ends = total(
        where.mesh.comm, [-min(found, default=np.inf), max(found, default=-np.inf)], MPI.MAX
    )
    return [-ends[0], ends[1]] if own else None
