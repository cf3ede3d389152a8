"""The cells or facets that a test of points describes. All is collective."""

import warnings

import basix
import numpy as np
from dolfinx import la
from dolfinx import mesh as meshes

from fesplit.errors import FesplitWarning, InputError
from fesplit.model.regions import Marker, Region
from fesplit.runtime.parallel import Array, Indices, Mask, anywhere, largest, together


def mark(mesh: meshes.Mesh, marker: Marker, points: Array, label: str) -> Mask:
    """Apply a marker to points rounded to 12 digits, so that x <= 0.7 holds for a node at 0.7."""
    size = largest(mesh.comm, mesh.geometry.x)
    with together(mesh.comm, f"The marker function of {label}", InputError):
        marked = marker(np.round(points, 12 - int(np.ceil(np.log10(size)))))
        marked = np.broadcast_to(np.asarray(marked, dtype=bool), points.shape[1:])
    return marked


def flags(index_map: object, entities: Indices) -> Mask:
    """Tell which local entities, ghosts included, some rank has listed."""
    vector = la.vector(index_map)
    vector.array[entities] = 1
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return np.asarray(vector.array > 0)


def entities_of_cells(mesh: meshes.Mesh, dimension: int) -> Indices:
    """Return the entities of each local cell, as rows."""
    topology, top = mesh.topology, mesh.topology.dim
    topology.create_connectivity(top, dimension)
    width = len(basix.topology(mesh.basix_cell())[dimension])
    return np.asarray(topology.connectivity(top, dimension).array.reshape(-1, width))


def facets_of_cells(mesh: meshes.Mesh) -> Indices:
    """Return the facets of each local cell, as rows."""
    return entities_of_cells(mesh, mesh.topology.dim - 1)


def marked_entities(mesh: meshes.Mesh, marker: Marker, label: str, exterior: bool) -> Region:
    """Return the cells inside a marker or, if there are none or with `exterior`, the facets.

    An entity is inside if its nodes and its middle are. One whose middle is not either follows a
    curve of the region, or bridges two of its parts, as in the corner between two sides. Only a
    bridge has all its nodes on entities that are inside.
    """
    top, x, nodes = mesh.topology.dim, mesh.geometry.x, mesh.geometry.index_map()
    inside = mark(mesh, marker, x.T, label)

    def judge(corners: Indices) -> tuple[Mask, Mask, Mask]:
        """Tell which have their nodes inside, which their middle too, and the nodes on those."""
        spanned = inside[corners].all(axis=1)
        solid = spanned.copy()
        solid[spanned] = mark(mesh, marker, x[corners[spanned]].mean(axis=1).T, label)
        return spanned, solid, flags(nodes, corners[solid])[corners]

    if not exterior:
        hollow, solid, touched = judge(mesh.geometry.dofmaps[0])
        if anywhere(mesh.comm, solid.any()):
            curved = hollow & touched.any(axis=1) & ~touched.all(axis=1)
            return Region(top, np.flatnonzero(solid | curved))
    mesh.topology.create_connectivity(top - 1, top)
    mesh.topology.create_entity_permutations()
    facets = np.arange(mesh.topology.index_map(top - 1).size_local, dtype=np.int32)
    corners = meshes.entities_to_geometry(mesh, top - 1, facets)
    outer = np.isin(facets, meshes.exterior_facet_indices(mesh.topology))
    if exterior:
        facets, corners, outer = facets[outer], corners[outer], outer[outer]
    spanned, solid, touched = judge(corners)
    # Between the nodes of a curved boundary, an inner facet is a short cut too.
    touched |= flags(nodes, corners[outer & spanned])[corners] & ~outer[:, None]
    facets = facets[solid | (spanned & ~touched.all(axis=1))]
    if not exterior:
        _warn_of_enclosed_cells(mesh, facets, np.flatnonzero(hollow), label)
    return Region(top - 1, facets)


def _warn_of_enclosed_cells(mesh: meshes.Mesh, facets: Indices, cells: Indices, label: str) -> None:
    topology, top = mesh.topology, mesh.topology.dim
    around = facets_of_cells(mesh)[cells]
    enclosed = flags(topology.index_map(top - 1), facets)[around].all(axis=1).any()
    if top > 1 and anywhere(mesh.comm, enclosed):
        warnings.warn(
            f"The region of {label} holds all facets of a cell, since all its nodes lie on the "
            "marked surface, which therefore counts twice there. Name the surface by a tag.",
            FesplitWarning,
            stacklevel=2,
        )
