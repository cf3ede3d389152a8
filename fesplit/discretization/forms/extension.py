"""Functions on a part, as functions on the whole mesh that are zero at its other nodes.

The extension of a continuous function has the right trace from both sides of the part's border, and
on a surface the right tangential gradient. So no result depends on the order of two sides, whereas
DOLFINx's entity maps need the two in a fixed order and give no gradient on a surface.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from fesplit.arrays.matrix import Matrix
from fesplit.errors import InputError
from fesplit.model.constraints import is_nodal
from fesplit.model.parts import Part, geometry_on, is_surface, part_of
from fesplit.runtime.parallel import Array, Indices


class Extension:
    """The map between a space on a part and its like on the whole mesh. All is collective.

    Attributes:
        space: The space on the whole mesh.
        selection: The matrix that picks the part's nodes from those of the whole mesh.
    """

    def __init__(self, own: fem.FunctionSpace, degree: int) -> None:
        part, element = own.mesh, own.ufl_element()
        on_points = part.topology.dim == 0
        if not is_nodal(own) or (is_surface(part) and element.discontinuous and not on_points):
            raise InputError(
                f"A function {part.place} meets other parts, so it needs Lagrange elements, and on "
                "a surface continuous ones."
            )
        if is_surface(part):
            element = ("Lagrange", degree, own.value_shape)
        self.space = fem.functionspace(part.parent, element)
        self._template = fem.Function(self.space)
        index_map, count = self.space.dofmap.index_map, own.dofmap.index_map.size_local
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        nodes = np.zeros(count + own.dofmap.index_map.num_ghosts, dtype=np.int64)
        nodes[own.dofmap.list] = numbers[self._matching(part, own)]
        self.selection = Matrix.from_entries(
            part.comm,
            (count, index_map.size_local),
            np.arange(count),
            nodes[:count],
            np.ones(count),
        )

    @staticmethod
    def of(space: fem.FunctionSpace, degree: int = 1) -> "Extension":
        """Return the extension of a space on a part; that of points may have any `degree`."""
        known, element = space.mesh.extensions, space.ufl_element()
        degree = element.degree if space.mesh.topology.dim else degree
        if (element, degree) not in known:
            known[element, degree] = Extension(space, degree)
        extension: Extension = known[element, degree]
        return extension

    def _matching(self, part: Part, own: fem.FunctionSpace) -> Indices:
        """Return the whole mesh's node for each node of each cell of the part."""
        if not is_surface(part):
            return np.asarray(self.space.dofmap.list[part.entities])
        top = part.parent.topology.dim
        part.parent.topology.create_connectivity(top - 1, top)
        cells = part.parent.topology.connectivity(top - 1, top)
        nodes = self.space.dofmap.list[cells.array[cells.offsets[part.entities]]]
        wanted = own.tabulate_dof_coordinates()[own.dofmap.list]
        gaps = wanted[:, :, None] - self.space.tabulate_dof_coordinates()[nodes][:, None]
        return np.take_along_axis(nodes, np.linalg.norm(gaps, axis=3).argmin(axis=2), axis=1)

    def function(self) -> fem.Function:
        """Return a new function on the whole mesh."""
        return self._template.copy()

    def extend(self, source: fem.Function, target: fem.Function) -> None:
        """Give a function on the whole mesh the values of one on the part."""
        width, rows, columns = self.space.dofmap.bs, self.selection.rows, self.selection.columns
        for k in range(width):
            values = np.array(source.x.array[k::width][:rows])
            target.x.array[k::width][:columns] = self.selection.transposed(values)
        target.x.scatter_forward()

    def restrict(self, values: Array, width: int) -> Array:
        """Return the part's entries of owned values, which come one component after the other."""
        rows = values.reshape(width, self.selection.columns)
        return np.array([self.selection @ np.array(row) for row in rows])


def restricted(
    piece: sp.csr_array, rows: Extension | None, columns: Extension | None, size: int
) -> sp.csr_array:
    """Return a part's block of a scalar matrix, of which this rank owns `size` columns."""
    first = rows or columns
    assert first is not None
    matrix = Matrix.from_rows(first.selection.comm, piece, size)
    matrix = matrix if rows is None else rows.selection.times(matrix)
    return (matrix if columns is None else matrix.times(columns.selection.transpose())).owned()


class Extended:
    """Stand-ins on the whole mesh for functions on parts. All is collective."""

    def __init__(self) -> None:
        self._functions: dict[fem.Function, fem.Function] = {}

    def replace(self, term: Any, items: list[Any], normal: Any = None) -> Any:
        """Put stand-ins for some functions or arguments into an expression.

        On facets with this `normal`, the gradient of a function on a surface is the tangential one.
        """
        changes = {item: self._stand_in(item) for item in items}
        for slope in ufl.algorithms.extract_type(term, ufl.classes.Grad):
            if (item := slope.ufl_operands[0]) in items and is_surface(part_of(item)):
                if normal is None:
                    raise InputError(
                        f"The gradient of {item.name!r} has no value at a point. Integrate it."
                    )
                full = ufl.grad(changes[item])
                across = ufl.dot(full, normal)
                changes[slope] = full - (
                    ufl.outer(across, normal) if item.ufl_shape else across * normal
                )
        return ufl.replace(term, changes)

    def whole(self, mesh: Any, term: Any) -> Any:
        """Return an expression with all its functions on the whole `mesh`."""
        term = ufl.algorithms.expand_derivatives(term)
        items = [x for x in ufl.algorithms.extract_coefficients(term) if part_of(x)]
        return geometry_on(mesh, self.replace(term, items))

    def _stand_in(self, item: Any) -> Any:
        extension = Extension.of(item.ufl_function_space())
        if isinstance(item, ufl.Argument):
            return ufl.Argument(extension.space, item.number())
        if item not in self._functions:
            self._functions[item] = extension.function()
        return self._functions[item]

    def update(self) -> None:
        """Give the stand-ins the present values."""
        for source, target in self._functions.items():
            Extension.of(source.function_space).extend(source, target)
