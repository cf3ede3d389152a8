"""How the entities of a part relate to those of the whole mesh. All is collective."""

import numpy as np
from dolfinx import mesh as meshes

from fesplit.discretization.geometry.marking import entities_of_cells, facets_of_cells, flags
from fesplit.model.parts import Part, is_surface, local_count, whole
from fesplit.model.regions import Region
from fesplit.runtime.parallel import Mask, anywhere


def cells_in(mesh: meshes.Mesh) -> Mask:
    """Tell which local cells of the whole mesh belong to a mesh. Not collective."""
    mask = np.full(local_count(whole(mesh), whole(mesh).topology.dim), not isinstance(mesh, Part))
    if isinstance(mesh, Part) and not is_surface(mesh):
        mask[mesh.entities] = True
    return mask


def facets_in(mesh: meshes.Mesh) -> Mask:
    """Tell which local facets of the whole mesh lie in a mesh, or on its boundary."""
    parent = whole(mesh)
    facets = facets_of_cells(parent)[cells_in(mesh)].ravel()
    index_map = parent.topology.index_map(parent.topology.dim - 1)
    return flags(index_map, mesh.entities if is_surface(mesh) else facets)


def border(mesh: meshes.Mesh) -> Mask:
    """Tell which local facets of the whole mesh bound a mesh. A surface is its own border."""
    if is_surface(mesh):
        return facets_in(mesh)
    parent, top = whole(mesh), mesh.topology.dim
    mesh.topology.create_connectivity(top - 1, top)
    cells = mesh.entities if isinstance(mesh, Part) else slice(None)
    outer = np.isin(facets_of_cells(mesh), meshes.exterior_facet_indices(mesh.topology))
    facets = facets_of_cells(parent)[cells][outer]
    return flags(parent.topology.index_map(top - 1), facets)


def overlap(first: meshes.Mesh, second: meshes.Mesh) -> bool:
    """Tell whether two meshes are the same, or share cells of the whole mesh."""
    return first is second or anywhere(first.comm, (cells_in(first) & cells_in(second)).any())


def within(part: Part, region: Region) -> Region:
    """Return what a region of the whole mesh holds of a part, in the part's own numbers.

    Of a surface, that is its cells in the region, or else those points or edges that touch it.
    """
    parent, dimension, top = part.parent, region.dimension, part.topology.dim
    parent.topology.create_connectivity(dimension, 0)
    entities = np.asarray(region.entities, dtype=np.int32)
    chosen = flags(parent.topology.index_map(dimension), entities)
    if not is_surface(part):
        found = entities_of_cells(part, dimension)[
            chosen[entities_of_cells(parent, dimension)[part.entities]]
        ]
        return Region(dimension, np.unique(found), region.name)
    if dimension > top:
        facets = facets_of_cells(parent)[chosen].ravel()
        cells = flags(parent.topology.index_map(top), facets)[part.entities]
    else:
        cells = chosen[part.entities] if dimension == top else np.zeros(0, dtype=bool)
    if anywhere(part.comm, cells.any()) or top == 0:
        return Region(top, np.flatnonzero(cells), region.name)
    corners = meshes.compute_incident_entities(parent.topology, entities, dimension, 0)
    touched = flags(parent.topology.index_map(0), corners)[part.vertices]
    if top == 2:
        part.topology.create_connectivity(1, 0)
        edges = touched[part.topology.connectivity(1, 0).array.reshape(-1, 2)].all(axis=1)
        if anywhere(part.comm, edges.any()):
            return Region(1, np.flatnonzero(edges), region.name)
    return Region(0, np.flatnonzero(touched), region.name)
