"""Warning of a source that is too narrow for the points at which the mesh samples it."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fesplit.discretization.forms.mixed import entities_of_integral
from fesplit.discretization.geometry.halving import children, corner_weights
from fesplit.discretization.spaces.timeline import known_formula
from fesplit.errors import FesplitWarning
from fesplit.model.constraints import is_lumped
from fesplit.model.parts import part_of_integral
from fesplit.model.problem import Problem
from fesplit.runtime.parallel import Array, total
from fesplit.symbolic.intervals import bounds
from fesplit.symbolic.pulses import summands

type _Bound = Callable[[Array, Array], Array]

# A cell is examined if the term may vary by this fraction of its whole range within it, and the
# warning is given if the term's integral is then off by the second fraction.
_NARROW, _MISSED = 0.25, 0.2
# The integral is estimated on so many random pieces at each of so many halvings.
_PIECES, _HALVINGS = 4000, 30


def warn_of_narrow_sources(problem: Problem, times: Sequence[float]) -> None:
    """Compare the quadrature of the known factors of each source with a finer one. Collective."""
    comm = problem.mesh.comm
    for field, term, shape, corners, rule in _sampled_terms(problem):
        for bound in _factors(problem, term, times):
            with np.errstate(all="ignore"):
                found, true, size, place = _integrals(comm, bound, shape, corners(), rule)
            if abs(found - true) > _MISSED * size:
                point = ", ".join(f"{x:.6g}" for x in place[: problem.mesh.geometry.dim])
                warnings.warn(
                    f"The mesh is too coarse for the source of {field.name!r} near x = ({point}): "
                    f"its cells take in about {found / true:.0%} of a term that is narrower than "
                    "they are. Make the cells there smaller than that term's width, with stretches "
                    "in `bounds` or in the mesh file.",
                    FesplitWarning,
                    stacklevel=2,
                )
                break


def _sampled_terms(problem: Problem) -> Iterator[Any]:
    """Yield each field with a term, its cells' shape and corners, and points with weights."""
    for field, form in problem.source.items():
        for integral in form.integrals():
            mesh, term = part_of_integral(integral) or problem.mesh, integral.integrand()
            lower = {"cell": 0, "exterior_facet": 1}.get(integral.integral_type(), 3)
            if mesh.topology.dim > lower:
                shape = basix.cell.subentity_types(mesh.basix_cell())[-1 - lower][0]
                estimate = estimate_total_polynomial_degree(expand_derivatives(term))
                rule = basix.make_quadrature(
                    shape, integral.metadata().get("quadrature_degree", estimate)
                )
                yield field, term, shape.name, partial(_corners, mesh, integral), rule
    for field, term in () if callable(problem.reaction) else problem.reaction.items():
        mesh = field.function_space.mesh
        if isinstance(term, ufl.core.expr.Expr) and mesh.topology.dim and not is_lumped(field):
            element, cell = field.function_space.element.basix_element, mesh.basix_cell()
            points, weights = basix.make_quadrature(cell, element.degree)
            nodal = weights @ element.tabulate(0, points)[0, :, :, 0]
            yield field, term, cell.name, partial(_corners, mesh), (element.points, nodal)


def _corners(mesh: Any, integral: Any = None) -> Array:
    """Return the corners of the owned cells or facets of an integral, or of all cells."""
    cell, nodes = mesh.basix_cell(), mesh.geometry.dofmaps[0]
    rows = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)[:, None]
    rows = rows if integral is None else entities_of_integral(mesh, integral)
    if rows.shape[1] == 1:
        return np.asarray(mesh.geometry.x[nodes[rows[:, 0], : len(basix.geometry(cell))]])
    corners = np.array(basix.topology(cell)[-2])[rows[:, 1]]
    return np.asarray(mesh.geometry.x[nodes[rows[:, :1], corners]])


def _factors(problem: Problem, term: Any, times: Sequence[float]) -> Iterator[_Bound]:
    """Yield, for each known term that varies in space, what bounds it over boxes (n, 3)."""
    formula = known_formula(problem, [term], ufl.SpatialCoordinate(problem.mesh))
    graph, inputs = formula.graph, formula.inputs()
    placed, timed = graph.dependents("state"), graph.dependents("time")
    for index in sorted({x for output in formula.outputs for x in summands(graph, output, placed)}):
        for t in times if index in timed else times[:1] if graph.nodes[index].args else ():

            def bound(low: Array, high: Array, index: int = index, t: float = t) -> Array:
                leaves: dict[str, Any] = {"input": [(x, x) for x in inputs], "time": [(t, t)]}
                ranges = list(zip(low.T, high.T, strict=True))
                return np.array(bounds(graph, [index], leaves | {"state": ranges})[0])

            yield bound


def _integrals(
    comm: MPI.Comm, bound: _Bound, shape: str, corners: Array, rule: tuple[Array, Array]
) -> tuple[float, float, float, Array]:
    """Return a term's integral by the rule and in truth, that of its magnitude, and a place."""

    def values(points: Array) -> Array:
        flat = points.reshape(-1, 3)
        return np.nan_to_num(bound(flat, flat)[0], posinf=0, neginf=0).reshape(points.shape[:-1])

    low, high = np.nan_to_num(bound(corners.min(axis=1), corners.max(axis=1)), posinf=0, neginf=0)
    spread = total(comm, [high.max(initial=-np.inf), -low.min(initial=np.inf)], MPI.MAX).sum()
    edges = (
        corners[:, [1, 2, 4 if shape == "hexahedron" else 3][: rule[0].shape[1]]] - corners[:, :1]
    )
    volumes, narrow = np.sqrt(np.linalg.det(edges @ edges.mT)), high - low > _NARROW * spread
    wide = values(corners[~narrow].mean(axis=1)) * volumes[~narrow]
    pieces, volumes = corners[narrow], volumes[narrow]
    found = values(corner_weights(shape, rule[0]) @ pieces) @ rule[1] / rule[1].sum()
    sums = np.array([found @ volumes + wide.sum(), wide.sum(), np.abs(wide).sum()])
    random, halves, peak = (
        np.random.default_rng(0),
        corner_weights(shape, children(shape)),
        (0.0, [0.0] * 3),
    )
    for level in range(_HALVINGS + 1):
        if not len(pieces):
            break
        low, high = np.nan_to_num(bound(pieces.min(axis=1), pieces.max(axis=1)), posinf=0, neginf=0)
        doubts, middles = (high - low) * volumes, pieces.mean(axis=1)
        contents = values(middles) * volumes
        # A piece is done once the term is even in it, or once it cannot matter.
        done = doubts <= np.maximum(np.abs(contents) / 10, sums[2] / _PIECES / _HALVINGS)
        done |= level == _HALVINGS
        sums[1:] += contents[done].sum(), np.abs(contents[done]).sum()
        peak = max(
            peak,
            (
                np.abs(contents / volumes).max(),
                middles[np.abs(contents / volumes).argmax()].tolist(),
            ),
        )
        chances = np.minimum(doubts / doubts[~done].sum() * _PIECES / len(halves), 1) * ~done
        kept = random.random(len(chances)) < chances
        pieces = (halves @ pieces[kept, None]).reshape(-1, *corners.shape[1:])
        volumes = np.repeat(volumes[kept] / chances[kept] / len(halves), len(halves))
    sampled, true, size = total(comm, sums).tolist()
    return sampled, true, size, np.array(max(comm.allgather(peak))[1])
