"""One Lagrange space that holds all the functions on a mesh without loss."""

from collections.abc import Mapping
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fesplit.discretization.forms.compiling import compile_expression
from fesplit.discretization.spaces.nodes import Nodes, nodal_values, stored_components
from fesplit.runtime.parallel import Array


def equispaced(cell: basix.CellType, degree: int, discontinuous: bool = False) -> Any:
    """Return the Lagrange element whose nodes are VTK's."""
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element(
        "Lagrange", cell, degree, lagrange_variant=variant, discontinuous=discontinuous
    )


class Canvas:
    """Equispaced nodes of the highest degree among some functions and their mesh. Collective.

    Attributes:
        space: The scalar space.
        nodes: Its nodes.
    """

    def __init__(self, mesh: Any, functions: Mapping[str, fem.Function]) -> None:
        elements = [function.ufl_element() for function in functions.values()]
        self.degree = max(
            [mesh.geometry.cmaps[0].degree, *(item.embedded_superdegree for item in elements)]
        )
        self.degree *= mesh.topology.dim > 0
        element = equispaced(
            mesh.basix_cell(), self.degree, any(item not in ufl.H1 for item in elements)
        )
        self.space = fem.functionspace(mesh, element)
        self.nodes = Nodes(self.space)
        self.functions = {}
        self._direct = {
            name for name, item in functions.items() if self.nodes.shared_with(item.function_space)
        }
        for name, function in functions.items():
            shape = function.ufl_shape
            space = (
                fem.functionspace(mesh, basix.ufl.blocked_element(element, shape))
                if shape
                else self.space
            )
            self.functions[name] = fem.Function(space, name=name)

    def draw(self, functions: Mapping[str, fem.Function]) -> dict[str, Array]:
        """Take over its own functions; return their owned values, as (nodes, components)."""
        functions = {name: x for name, x in functions.items() if name in self.functions}
        for name, function in functions.items():
            space = function.function_space
            if name in self._direct:
                stored = function.x.array.reshape(-1, space.dofmap.bs)
                self.functions[name].x.array[:] = stored[:, stored_components(space)].ravel()
            elif space.ufl_element().is_symmetric:
                # DOLFINx interpolates a Function by its stored components, and an expression not.
                points = self.space.element.interpolation_points
                self.functions[name].interpolate(
                    compile_expression(space.mesh.comm, function, points)
                )
                self.functions[name].x.scatter_forward()
            else:
                self.functions[name].interpolate(function)
                self.functions[name].x.scatter_forward()
        return {name: np.array(nodal_values(self.functions[name]).T) for name in functions}


def canvases(functions: Mapping[str, fem.Function]) -> list[Canvas]:
    """Return a canvas for each mesh that some functions lie on. Collective."""
    groups: dict[Any, dict[str, fem.Function]] = {}
    for name, function in functions.items():
        groups.setdefault(function.function_space.mesh, {})[name] = function
    return [Canvas(mesh, own) for mesh, own in groups.items()]
