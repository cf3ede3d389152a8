"""The mass matrix, and the others that need no form of the user's. All is collective."""

import weakref
from collections.abc import Callable, Container
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from fesplit.arrays.matrix import Matrix
from fesplit.discretization.assembly.pieces import (
    Assembly,
    Pieces,
    assemble_pieces,
    diagonal_pieces,
    interpolation_pieces,
    join,
    repeated,
    scaled,
)
from fesplit.discretization.forms.compiling import compile_form
from fesplit.discretization.geometry.regions import bounding_box
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import scalar_element, stored_components
from fesplit.errors import InputError
from fesplit.model.constraints import Coupling, Prescribed, is_lumped, is_nodal
from fesplit.model.functions import number_of
from fesplit.model.parts import surface_rule
from fesplit.model.problem import Problem
from fesplit.runtime.parallel import Array, anywhere, largest, total

# Against this weight, a harmonic extension moves a lumped unknown by no more than rounding.
_RIGID = 1e18
_spare: weakref.WeakKeyDictionary[fem.Function, la.MatrixCSR] = weakref.WeakKeyDictionary()


def spare_matrix(field: fem.Function) -> la.MatrixCSR | None:
    """Give away the matrix in which a scalar's mass was assembled, whose pattern was costly."""
    return _spare.pop(field, None)


def _scalar_space(field: fem.Function) -> fem.FunctionSpace:
    space = field.function_space
    blocked = space.ufl_element().sub_elements
    return fem.functionspace(space.mesh, scalar_element(space)) if blocked else space


def _scalar_pieces(field: fem.Function, integrand: Callable[[Any, Any], Any]) -> Pieces:
    """Assemble a scalar form once, and use it for each component."""
    space = _scalar_space(field)
    term = integrand(ufl.TrialFunction(space), ufl.TestFunction(space))
    form = term * ufl.dx(metadata=surface_rule(space.mesh, term))
    matrix = fem.create_matrix(compiled := compile_form(space.mesh.comm, form))
    piece = assemble_pieces(compiled, matrix).get((0, 0))
    if space is field.function_space:
        _spare[field] = matrix
    # An entry off the diagonal of a symmetric tensor stands for two.
    counts = enumerate(np.bincount(stored_components(field.function_space)))
    return {} if piece is None else {(k, k): n * piece if n > 1 else piece for k, n in counts}


def _is_pointlike(field: fem.Function) -> bool:
    return is_lumped(field) or field.function_space.mesh.topology.dim == 0


def unit_mass(field: fem.Function) -> Pieces:
    """Return the mass matrix of the density 1."""
    return diagonal_pieces(field, 1.0) if _is_pointlike(field) else _scalar_pieces(field, ufl.inner)


def plain_mass(layout: Layout) -> Matrix:
    """Return the mass matrix of the density 1 for several fields."""
    return join(layout, layout, {(field, field): unit_mass(field) for field in layout.fields})


def _pieces(term: Any, row: fem.Function) -> Pieces:
    if isinstance(term, ufl.Form):
        comm = row.function_space.mesh.comm
        return Assembly(comm, term, f"The mass of {row.name!r}").pieces()
    return scaled(density, unit_mass(row)) if (density := number_of(term)) else {}


def own_mass(problem: Problem, field: fem.Function) -> Pieces:
    """Return a field's diagonal block of M."""
    comm, pieces = problem.mesh.comm, _pieces(problem.mass.get(field, 1.0), field)
    if field not in problem.mass and not problem.lumped:
        return pieces
    dofmap = field.function_space.dofmap
    sums, diagonal = np.zeros((2, dofmap.bs, dofmap.index_map.size_local))
    for (i, j), piece in pieces.items():
        sums[i] += piece.sum(axis=1)
        if i == j:
            diagonal[i] = piece.diagonal(dofmap.index_map.local_range[0])
    if anywhere(comm, not ((diagonal >= 0) & (diagonal < np.inf)).all()):
        raise InputError(f"The mass of {field.name!r} must be positive or zero on the whole mesh.")
    if not problem.lumped:
        return pieces
    if anywhere(comm, (sums < 1e-8 * diagonal).any() or (diagonal.any() and not is_nodal(field))):
        raise InputError(
            f"Lumping leaves some nodes of {field.name!r} without positive mass, as it does for "
            "degree 2 on triangles and tetrahedra. Use degree 1, or the full mass."
        )
    return diagonal_pieces(field, sums)


def mass_matrix(problem: Problem, layout: Layout) -> Matrix:
    """Return M. Its diagonal is stored, also where it is zero."""
    pieces = {(field, field): own_mass(problem, field) for field in layout.fields}
    pieces |= {
        key: _pieces(term, key[0])
        for key, term in problem.mass.items()
        if isinstance(key, tuple) and key[0] in layout
    }
    matrix = join(layout, layout, pieces)
    if problem.mass and anywhere(layout.comm, not matrix.diagonal().all()):
        return matrix.plus(1.0, Matrix.from_diagonal(layout.comm, np.zeros(layout.size)))
    return matrix


def laplacian(problem: Problem, layout: Layout) -> Matrix:
    """Return ∫ ∇w·∇v, plus ∫ w·v / diameter² for fields where nothing else fixes the constant."""
    low, high = bounding_box(problem.mesh)
    terms, size, dimension = {}, float(np.max(high - low)), problem.mesh.topology.dim
    for field in layout.fields:
        if _is_pointlike(field):
            terms[field, field] = diagonal_pieces(field, _RIGID * size ** (dimension - 2))
            continue
        pinned = any(
            isinstance(item, Prescribed | Coupling)
            and item.field is field
            and item.component is None
            for item in problem.constraints.values()
        )
        screened = not pinned or field.ufl_element().discontinuous
        diameter = 2 * largest(layout.comm, _centred(layout, field))
        weight = fem.Constant(field.function_space.mesh, screened / diameter**2)
        terms[field, field] = _scalar_pieces(
            field,
            lambda w, v, weight=weight: (
                ufl.inner(ufl.grad(w), ufl.grad(v)) + weight * ufl.inner(w, v)
            ),  # type: ignore[misc]
        )
    return join(layout, layout, terms)


def _centred(layout: Layout, field: fem.Function) -> Array:
    points = layout.nodes(field).points
    return points - total(layout.comm, points.sum(axis=1))[:, None] / total(
        layout.comm, points.shape[1]
    )


def ramp(layout: Layout) -> Array:
    """Return a function that varies as slowly as the domain allows."""
    return np.concatenate(
        [
            np.tile(_centred(layout, f).sum(axis=0), f.function_space.dofmap.bs)
            for f in layout.fields
        ]
    )


def coarsening(layout: Layout) -> Matrix | None:
    """Return the interpolation from degree 1, if some field has a higher one."""
    elements = [field.ufl_element() for field in layout.fields]
    lagrange = all(
        is_nodal(x) and (is_lumped(x) or x.ufl_element() in ufl.H1) for x in layout.fields
    )
    if not lagrange or max(x.degree for x in elements) < 2:
        return None
    terms, coarse = {}, []
    for field in layout.fields:
        if _is_pointlike(field):
            coarse.append(field)
            terms[field, field] = diagonal_pieces(field, 1.0)
            continue
        mesh = field.function_space.mesh
        coarse.append(fem.Function(fem.functionspace(mesh, ("Lagrange", 1, field.ufl_shape))))
        piece = interpolation_pieces(_scalar_space(coarse[-1]), _scalar_space(field))
        terms[field, coarse[-1]] = repeated(piece, field)
    return join(layout, Layout(coarse), terms)


def has_negative_weights(field: fem.Function) -> bool:
    """Tell whether some basis function has a negative integral, as on quadratic tetrahedra."""
    if _is_pointlike(field) or not is_nodal(field) or field.ufl_element().degree < 2:
        return False
    element = scalar_element(field.function_space).basix_element
    points, weights = basix.make_quadrature(element.cell_type, element.embedded_superdegree)
    integrals = weights @ element.tabulate(0, points)[0, ..., 0]
    return bool(
        element.family == basix.ElementFamily.P and integrals.min() < -1e-12 * weights.sum()
    )


def bernstein_basis(layout: Layout, fields: Container[fem.Function]) -> tuple[Matrix, Matrix]:
    """Return the nodal values of the Bernstein polynomials of some fields, and its inverse."""
    values, coefficients = {}, {}
    for field in layout.fields:
        values[field, field] = coefficients[field, field] = diagonal_pieces(field, 1.0)
        if field in fields:
            nodal, own = _scalar_space(field), field.ufl_element()
            element = basix.ufl.element(
                "Lagrange",
                nodal.mesh.basix_cell(),
                own.degree,
                basix.LagrangeVariant.bernstein,
                discontinuous=own.discontinuous,
            )
            # On one mesh, the two spaces number their unknowns alike.
            space = fem.functionspace(nodal.mesh, element)
            values[field, field] = repeated(interpolation_pieces(space, nodal), field)
            coefficients[field, field] = repeated(interpolation_pieces(nodal, space), field)
    return join(layout, layout, values), join(layout, layout, coefficients)


def auxiliary_spaces(field: fem.Function) -> tuple[Matrix, Matrix]:
    """Return the gradient of scalars and the interpolation of vectors, both into H(curl)."""
    space, element = field.function_space, ("Lagrange", field.ufl_element().degree)
    scalars, vectors = (fem.functionspace(space.mesh, (*element, x)) for x in ((), field.ufl_shape))
    gradient = fem.petsc.discrete_gradient(scalars, space)
    interpolation = fem.petsc.interpolation_matrix(vectors, space)
    gradient.assemble()
    interpolation.assemble()
    return Matrix(space.mesh.comm, gradient), Matrix(space.mesh.comm, interpolation)
