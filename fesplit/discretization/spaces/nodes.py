"""The nodes of a space, and the values of expressions there."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from fesplit.discretization.forms.compiling import (
    Tracked,
    compile_expression,
    compile_form,
    data_of,
)
from fesplit.discretization.forms.extension import Extended, Extension
from fesplit.discretization.geometry.marking import mark
from fesplit.discretization.geometry.regions import boundary, nodes_on, regions_of
from fesplit.errors import InputError
from fesplit.model.constraints import is_lumped, is_nodal
from fesplit.model.parts import geometry_on, is_surface, whole
from fesplit.model.regions import Where
from fesplit.runtime.parallel import Array, Indices, anywhere


def scalar_element(space: fem.FunctionSpace) -> Any:
    """Return the element of one component."""
    element = space.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element


def stored_components(space: fem.FunctionSpace) -> Indices:
    """Return where a node keeps each entry of the value; a symmetric tensor keeps some once."""
    element = space.ufl_element()
    if not element.is_symmetric:
        return np.arange(space.dofmap.bs)
    places = element.pullback._symmetry
    return np.array([places[index] for index in np.ndindex(space.value_shape)])


def nodal_values(function: fem.Function) -> Array:
    """Return a view of the owned values, with the shape (components, nodes)."""
    dofmap = function.function_space.dofmap
    count = dofmap.index_map.size_local
    return np.asarray(function.x.array[: count * dofmap.bs].reshape(count, dofmap.bs).T)


def assign(function: fem.Function, values: Array) -> None:
    """Set the owned values, given one component after the other, and the ghosts. Collective."""
    target = nodal_values(function)
    target[:] = values.reshape(target.shape)
    function.x.scatter_forward()


def cell_values(space: fem.FunctionSpace, local: Array) -> Array:
    """Turn local values, ghosts included, into (owned cells, nodes, components). Not collective.

    They refer to each cell's own orientation, which does not depend on the partition.
    """
    topology, width = space.mesh.topology, space.dofmap.bs
    nodes = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    values = local.reshape(-1, width)[nodes]
    if space.element.needs_dof_transformations and len(nodes):
        space.element.Tt_apply(
            values.ravel(), topology.get_cell_permutation_info()[: len(nodes)], width
        )
    return np.asarray(values)


def local_values(space: fem.FunctionSpace, by_cell: Array) -> Array:
    """Undo `cell_values`, for the nodes of the owned cells. Not collective."""
    index_map, width, count = space.dofmap.index_map, space.dofmap.bs, len(by_cell)
    values, local = by_cell.copy(), np.zeros((index_map.size_local + index_map.num_ghosts, width))
    if space.element.needs_dof_transformations and count:
        turns = space.mesh.topology.get_cell_permutation_info()[:count]
        space.element.Tt_inv_apply(values.ravel(), turns, width)
    local[space.dofmap.list[:count]] = values
    return local.ravel()


def cell_middles(mesh: Any) -> Array:
    """Return the mean of each local cell's points, as rows. Not collective."""
    return np.asarray(mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1))


def copy_of(function: fem.Function, name: str) -> fem.Function:
    """Return a copy. Unlike a new Function, it takes none of MPI's few thousand communicators."""
    copy = function.copy()
    copy.name = name
    return copy


def evaluator(mesh: Any, expression: Any, points: Array) -> Callable[[Indices], Array]:
    """Return what evaluates an expression at reference points of some cells. Collective."""
    stand_ins, functions = Extended(), ufl.algorithms.extract_coefficients(expression)
    if all(item.function_space.mesh is mesh for item in functions):
        source, expression = mesh, geometry_on(mesh, expression)
    else:
        source, expression = whole(mesh), stand_ins.whole(whole(mesh), expression)
    compiled = compile_expression(mesh.comm, expression, points)

    def evaluate(cells: Indices) -> Array:
        stand_ins.update()
        return np.asarray(compiled.eval(source, cells if source is mesh else mesh.entities[cells]))

    return evaluate


class Nodes:
    """The nodes of a space that this rank owns. The methods are collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        self.mesh = space.mesh
        self.count: int = space.dofmap.index_map.size_local

    @cached_property
    def points(self) -> Array:
        """The coordinates, with the shape (3, nodes). Not collective."""
        if is_lumped(self.space):
            return np.zeros((3, self.count))
        if not is_nodal(self.space):
            # Such a node is placed in the middle of one of its cells.
            points, middles = (
                np.zeros((self.space.dofmap.list.max(initial=0) + 1, 3)),
                cell_middles(self.mesh),
            )
            points[self.space.dofmap.list] = middles[:, None]
            return np.ascontiguousarray(points[: self.count].T)
        return np.ascontiguousarray(self.space.tabulate_dof_coordinates()[: self.count].T)

    def place(self, node: int) -> str:
        """Say where a node is, for a message. Not collective."""
        if is_lumped(self.space):
            return ""
        point = self.points[: self.mesh.geometry.dim, node]
        point = np.where(np.abs(point) > 1e-14 * np.abs(self.points).max(), point, 0.0)
        return f" at x = ({', '.join(f'{value:.6g}' for value in point)})"

    def shared_with(self, space: fem.FunctionSpace) -> bool:
        """Tell whether another space has these nodes, in this order."""
        if space.mesh is not self.mesh or scalar_element(space) != scalar_element(self.space):
            return False
        same = np.array_equal(space.dofmap.list, self.space.dofmap.list)
        return not anywhere(self.mesh.comm, not same)

    def select(self, on: Where, label: str, *, exterior: bool = False) -> Indices:
        """Return the nodes in a region. With `exterior`, a marker sees only the boundary."""
        advice = "Check it against the mesh."
        if is_lumped(self.space):
            nodes: Indices = np.arange(self.count)
        elif not is_nodal(self.space):
            nodes = nodes_on(self.space, regions_of(self.mesh, on, label, exterior=exterior))
        elif isinstance(on, list | tuple) and any(map(callable, on)):
            nodes = np.unique(
                np.concatenate([self.select(x, label, exterior=exterior) for x in on])
            )
        elif callable(on):
            nodes = (
                nodes_on(self.space, [boundary(self.mesh)]) if exterior else np.arange(self.count)
            )
            nodes = nodes[mark(self.mesh, on, self.points[:, nodes], label)]
            if exterior:
                advice = "A Dirichlet condition looks on the boundary; use a subset for the inside."
        else:
            nodes = nodes_on(self.space, regions_of(self.mesh, on, label))
        if not anywhere(self.mesh.comm, len(nodes)):
            raise InputError(f"The region of {label} selects no node. {advice}")
        return nodes

    def numbers_in(self, space: fem.FunctionSpace) -> Indices:
        """Return each node's global number in a like space on another part, or −1 outside it."""
        numbers = 1.0 + np.arange(*space.dofmap.index_map.local_range)
        degree = max(1, space.ufl_element().degree, self.space.ufl_element().degree)
        if space.mesh is not whole(space.mesh):
            numbers = Extension.of(space, degree).selection.transposed(numbers)
        if self.mesh is not whole(self.mesh):
            numbers = Extension.of(self.space, degree).selection @ numbers
        return numbers.astype(np.int64) - 1

    def sampler(self, expression: Any) -> Callable[[], Array]:
        """Return a function that gives an expression's values, with shape (components, nodes).

        Where the expression jumps, a node gets the mean over its cells, weighted by volume.
        """
        if isinstance(expression, fem.Function) and self.shared_with(expression.function_space):
            entries = stored_components(expression.function_space)
            return lambda: nodal_values(expression)[entries]
        comm, points = self.mesh.comm, self.space.element.interpolation_points
        if is_surface(self.mesh):
            extension, width = Extension.of(self.space), int(np.prod(expression.ufl_shape))
            everywhere = Nodes(extension.space).sampler(expression)
            return lambda: extension.restrict(everywhere(), width)
        evaluate = evaluator(self.mesh, expression, points)
        cells = np.arange(len(self._volumes), dtype=np.int32)
        shape = (len(cells), len(points), int(np.prod(expression.ufl_shape)))

        def sample() -> Array:
            values = evaluate(cells).reshape(shape)
            sums = [self._gather(values[:, :, k] * self._volumes) for k in range(shape[2])]
            return np.array(sums) / self._gather(np.broadcast_to(self._volumes, shape[:2]))

        return Tracked(comm, data_of([expression]), sample)

    @cached_property
    def _volumes(self) -> Array:
        cellwise = fem.functionspace(self.mesh, ("DG", 0))
        form = compile_form(self.mesh.comm, ufl.TestFunction(cellwise) * ufl.dx)
        count = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        return np.asarray(fem.assemble_vector(form).array[cellwise.dofmap.list[:count]])

    def _gather(self, by_cell: Array) -> Array:
        sums = la.vector(self.space.dofmap.index_map)
        nodes = self.space.dofmap.list[: len(by_cell)]
        sums.array[:] = np.bincount(nodes.ravel(), by_cell.ravel(), len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        return np.array(sums.array[: self.count])
