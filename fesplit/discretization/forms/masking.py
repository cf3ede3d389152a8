"""Dropping the terms that an indicator or a condition on the place switches off.

That is how a term on the whole mesh can use a field that lives on a part. All is collective.
"""

from typing import Any

import basix
import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import mesh as meshes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_post_traversal

from fesplit.discretization.forms.compiling import compile_expression
from fesplit.discretization.geometry.parts import cells_in
from fesplit.model.parts import Indicator, Parameter, geometry_on, is_surface, part_of, parts_in
from fesplit.runtime.parallel import Indices, Mask, anywhere, total


def masked(mesh: meshes.Mesh, term: Any, cells: Indices) -> Any:
    """Simplify an expression for some cells of the whole mesh."""
    term = ufl.replace(
        term,
        {
            item: ufl.zero()
            for item in extract_coefficients(term)
            if isinstance(item, Indicator)
            and not anywhere(mesh.comm, item.x.array[item.function_space.dofmap.list[cells]].any())
        },
    )
    middle = basix.geometry(mesh.basix_cell()).mean(axis=0)[None]
    for condition in [x for x in unique_post_traversal(term) if _is_fixed(x)]:
        flag = geometry_on(mesh, ufl.conditional(condition, 1.0, 0.0))
        values = compile_expression(mesh.comm, flag, middle).eval(mesh, cells.astype(np.int32))
        true, false = total(mesh.comm, [values.any(), not values.all()])
        while not (true and false) and (
            choices := {
                item: item.ufl_operands[1 if true else 2]
                for item in ufl.algorithms.extract_type(term, nodes.Conditional)
                if item.ufl_operands[0] == condition
            }
        ):
            term = ufl.replace(term, choices)
    return term


def _is_fixed(item: Any) -> bool:
    """Tell whether something is a condition on the place that cannot change."""
    if not isinstance(item, nodes.Condition) or extract_coefficients(item):
        return False
    kinds = set(map(type, ufl.algorithms.extract_type(item, nodes.GeometricQuantity)))
    fixed = all(isinstance(x, Parameter) for x in extract_constants(item))
    return fixed and kinds == {ufl.SpatialCoordinate}


def patterns(mesh: meshes.Mesh, table: np.ndarray) -> list[tuple[tuple[int, ...], Mask]]:
    """Return each row that a table has on some rank, and where it has it on this one."""
    rows = set().union(*mesh.comm.allgather(set(map(tuple, np.unique(table, axis=0).tolist()))))
    return [(row, (table == row).all(axis=1)) for row in sorted(rows)]


def defined_cells(mesh: meshes.Mesh, expression: Any) -> Mask:
    """Tell on which local cells of the whole mesh an expression has all its functions."""
    defined, parts = cells_in(mesh), parts_in(expression)
    if parts:
        expression = ufl.algorithms.expand_derivatives(expression)
        for present, cells in patterns(mesh, np.array([cells_in(x) for x in parts]).T):
            left = parts_in(masked(mesh, expression, np.flatnonzero(cells)))
            defined[cells] = all(present[parts.index(x)] for x in left)
    return defined


def home(mesh: meshes.Mesh, expression: Any) -> meshes.Mesh:
    """Return the mesh on which to evaluate an expression: the whole one, or one of its parts.

    Where two parts only touch, it is that of a function whose gradient is needed.
    """
    if not (parts := parts_in(expression)):
        return mesh
    lowered = ufl.algorithms.expand_derivatives(expression)
    slopes = [part_of(x) for x in differentiated(lowered)]
    defined = defined_cells(mesh, expression)
    fitting = [x for x in parts if not anywhere(mesh.comm, (defined & ~cells_in(x)).any())]

    def preference(part: Any) -> tuple[bool, bool, int]:
        count = part.topology.index_map(part.topology.dim).size_global
        return not is_surface(part), part not in slopes and not is_surface(part), count

    return min(fitting, key=preference, default=mesh)


def differentiated(term: Any) -> list[Any]:
    """Return the functions whose gradients an expression with expanded derivatives holds."""
    operands = (x.ufl_operands[0] for x in ufl.algorithms.extract_type(term, nodes.Grad))
    return [x for x in operands if isinstance(x, nodes.FormArgument)]
