"""Pickling Functions, which DOLFINx cannot. Nothing here is collective."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from fesplit.discretization.geometry.locating import is_submesh
from fesplit.discretization.spaces.nodes import cell_values, local_values
from fesplit.errors import InputError
from fesplit.runtime.parallel import Array, Indices


class _Call:
    """Comes out of a pickle as the result of a call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self._call


def portable(item: Any, known: dict[int, Any]) -> Any:
    """Return what pickle turns back into a Function; `known` gathers what Functions share."""
    if not isinstance(item, fem.Function):
        return item
    space, mesh = item.function_space, item.function_space.mesh
    values = cell_values(space, item.x.array)
    if not mesh.topology.dim:  # DOLFINx cannot build a mesh of points.
        return values[:, 0]
    # In the order of its input, a serial mesh gets the same numbers again.
    order = np.arange(len(values))
    if not is_submesh(mesh):
        order = np.argsort(mesh.topology.original_cell_index[: len(values)])
    if id(mesh) not in known:
        nodes, geometry = mesh.geometry.dofmaps[0][order], mesh.geometry
        numbers = np.asarray(geometry.input_global_indices)[nodes]
        _, first, cells = np.unique(numbers, return_index=True, return_inverse=True)
        points = geometry.x[nodes.ravel()[first], : geometry.dim]
        element = _describe(mesh.ufl_domain().ufl_coordinate_element())
        known[id(mesh)] = _Call(_mesh, cells.reshape(nodes.shape), points, element)
    if id(space) not in known:
        known[id(space)] = _Call(_space, known[id(mesh)], _describe(item.ufl_element()))
    return _Call(_function, known[id(space)], item.name, values[order])


def _describe(element: Any) -> dict[str, Any]:
    if element.is_custom_element or element.is_quadrature:
        raise InputError("A Function of a custom element cannot be pickled. Pickle its array.")
    blocked = bool(element.sub_elements)
    return {
        "family": element.element_family.name,
        "cell": element.cell_type.name,
        "degree": element.degree,
        "lagrange_variant": element.lagrange_variant.name,
        "dpc_variant": element.dpc_variant.name,
        "discontinuous": element.discontinuous,
        "shape": element._block_shape if blocked else None,
        "symmetry": element.is_symmetric or None,
    }


def _element(stated: dict[str, Any]) -> Any:
    kinds = {
        "family": basix.ElementFamily,
        "lagrange_variant": basix.LagrangeVariant,
        "dpc_variant": basix.DPCVariant,
    }
    return basix.ufl.element(**stated | {key: kind[stated[key]] for key, kind in kinds.items()})


def _mesh(cells: Indices, points: Array, element: dict[str, Any]) -> meshes.Mesh:
    return meshes.create_mesh(
        MPI.COMM_SELF, cells.astype(np.int64), ufl.Mesh(_element(element)), points
    )


def _space(mesh: meshes.Mesh, element: dict[str, Any]) -> fem.FunctionSpace:
    return fem.functionspace(mesh, _element(element))


def _function(space: fem.FunctionSpace, name: str, values: Array) -> fem.Function:
    function, mesh = fem.Function(space, name=name), space.mesh
    function.x.array[:] = local_values(
        function.function_space, values[mesh.topology.original_cell_index]
    )
    return function
