"""A canvas as VTK's points and cells, in an order that does not depend on the ranks."""

from collections.abc import Mapping

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from fesplit.discretization.geometry.locating import cell_numbers
from fesplit.io.canvas import Canvas
from fesplit.io.ordering import Ordering, node_numbers, node_ordering
from fesplit.runtime.parallel import Array

# VTK's cell types of degree 1, of degree 2, and of any degree.
CELL_TYPES = {
    "point": (1, 1, 1),
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 70, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 72, 72),
}


class Grid:
    """Gives each rank one slab of each array. All is collective.

    Attributes:
        comm: The ranks.
        nodes: The order of the nodes.
        cells: The order of the cells.
    """

    def __init__(self, canvas: Canvas) -> None:
        self._canvas, mesh = canvas, canvas.space.mesh
        self.comm: MPI.Comm = mesh.comm
        self.nodes, self.cells = (
            node_ordering(canvas.space),
            Ordering(mesh.comm, cell_numbers(mesh)),
        )

    def mesh(self) -> dict[str, np.ndarray]:
        """Return the points, and the connectivity, the end and the type of each cell."""
        space, rank = self._canvas.space, self.comm.rank
        nodes = space.dofmap.list[
            : space.mesh.topology.index_map(space.mesh.topology.dim).size_local
        ]
        width, cell = nodes.shape[1], space.mesh.topology.cell_type
        nodes = nodes[:, np.argsort(dolfinx.cpp.io.perm_vtk(cell, width))] if width > 1 else nodes
        index = np.int32 if width * self.cells.count < 2**31 else np.int64
        connectivity = self.cells.to_slab(node_numbers(space, self.nodes)[nodes].astype(index))
        kind = CELL_TYPES[cell.name][min(self._canvas.degree, 3) - 1]
        return {
            "Points": self.nodes.to_slab(self._canvas.nodes.points.T),
            "connectivity": connectivity.ravel(),
            "offsets": width * (1 + np.arange(*self.cells.edges[rank : rank + 2], dtype=index)),
            "types": np.full(len(connectivity), kind, np.uint8),
        }

    def values(self, functions: Mapping[str, fem.Function]) -> dict[str, Array]:
        """Return those of the functions that lie on this canvas, as (nodes, components)."""
        fields = {}
        for name, values in self._canvas.draw(functions).items():
            # ParaView takes only three components for a vector.
            padding = max(3 - values.shape[1], 0) if len(functions[name].ufl_shape) == 1 else 0
            fields[name] = self.nodes.to_slab(np.pad(values, ((0, 0), (0, padding))))
        return fields
