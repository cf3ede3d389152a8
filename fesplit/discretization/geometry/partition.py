"""Dividing a new mesh among the ranks."""

from typing import Any

import dolfinx
from dolfinx import graph, mesh


def cell_partitioner(links: int = 2) -> Any:
    """Return a partitioner with ghost cells, for facets that join at most so many cells.

    It prefers SCOTCH to DOLFINx's default. Where no two cells share a facet, ParMETIS fails on one
    rank alone, and the others wait for ever.
    """
    method = graph.partitioner_scotch() if dolfinx.has_ptscotch else graph.partitioner()
    return mesh.create_cell_partitioner(method, mesh.GhostMode.shared_facet, links)
