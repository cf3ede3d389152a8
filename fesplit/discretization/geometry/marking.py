"""The cells or facets that a test of points describes. All is collective."""

import warnings

import basix
import numpy as np
from dolfinx import la
from dolfinx import mesh as meshes

from fesplit.errors import FesplitWarning, InputError
from fesplit.model.regions import Marker, Region
from fesplit.runtime.parallel import Array, Indices, Mask, anywhere, largest, together, total

# A node is also judged this fraction of the way to its entity's middle, and a facet the second
# fraction of the way to its cell's.
_NUDGE, _BESIDE = 1e-3, 0.1
# A region may lose this fraction to the entities that it cuts without a warning. It is the error
# of the area of a circle with 18 sides, and so what a coarse mesh does to a geometry anyway.
_MOST_LOST = 0.02
# The quadrature of this degree has six points across an entity.
_DEGREE_OF_CUTS = 11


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


def _corners(mesh: meshes.Mesh, dimension: int) -> Indices:
    """Return the geometry's nodes on each local cell, or on each owned facet."""
    if dimension == mesh.topology.dim:
        return np.asarray(mesh.geometry.dofmaps[0])
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    mesh.topology.create_entity_permutations()
    facets = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    return np.asarray(meshes.entities_to_geometry(mesh, dimension, facets))


class Samples:
    """What a marker says of some cells or facets.

    Attributes:
        spanned: Which have all their nodes inside.
        solid: Which have their middle inside, and each node or a point just beside it. So x < 0.5
            takes a cell that ends at 0.5, and so does x <= 0.5 if rounding has moved that node.
        cut: Which others have such points on both sides.
    """

    def __init__(self, mesh: meshes.Mesh, marker: Marker, corners: Indices, label: str) -> None:
        x = mesh.geometry.x
        nodes = mark(mesh, marker, x.T, label)[corners]
        middles = sum(x[column] for column in corners.T) / corners.shape[1]
        centred = mark(mesh, marker, middles.T, label)
        doubtful = (nodes != centred[:, None]).any(axis=1)
        points = (1 - _NUDGE) * x[corners[doubtful]] + _NUDGE * middles[doubtful, None]
        beside = nodes.copy()
        beside[doubtful] = mark(mesh, marker, points.reshape(-1, 3).T, label).reshape(
            points.shape[:2]
        )
        self.spanned, self.solid = nodes.all(axis=1), centred & (nodes | beside).all(axis=1)
        self.cut = ~self.solid & (centred | beside.any(axis=1))


def marked_entities(mesh: meshes.Mesh, marker: Marker, label: str, exterior: bool) -> Region:
    """Return the cells inside a marker or, if there are none or with `exterior`, the facets.

    An entity is inside if it is `solid`. One with only its nodes inside either follows a curve of
    the region, or bridges two of its parts, as in the corner between two sides. Only a bridge has
    all its nodes on entities that are inside.
    """
    top = mesh.topology.dim
    if exterior:
        return _facets(mesh, marker, label, inner=False)
    cells = Samples(mesh, marker, corners := _corners(mesh, top), label)
    if anywhere(mesh.comm, cells.solid.any()):
        touched = flags(mesh.geometry.index_map(), corners[cells.solid])[corners]
        chosen = cells.solid | (cells.spanned & touched.any(axis=1) & ~touched.all(axis=1))
        owned = np.arange(len(corners)) < mesh.topology.index_map(top).size_local
        _warn_of_cuts(
            mesh, marker, top, corners[chosen & owned], corners[cells.cut & ~chosen & owned], label
        )
        return Region(top, np.flatnonzero(chosen))
    facets = _facets(mesh, marker, label, inner=True)
    _warn_of_enclosed_cells(mesh, facets.entities, np.flatnonzero(cells.spanned), label)
    return facets


def _facets(
    mesh: meshes.Mesh, marker: Marker, label: str, inner: bool, quiet: bool = False
) -> Region:
    dimension, nodes = mesh.topology.dim - 1, mesh.geometry.index_map()
    facets = np.arange(len(corners := _corners(mesh, dimension)), dtype=np.int32)
    outer = np.isin(facets, meshes.exterior_facet_indices(mesh.topology))
    if not inner:
        facets, corners, outer = facets[outer], corners[outer], outer[outer]
    found = Samples(mesh, marker, corners, label)
    touched = flags(nodes, corners[found.solid])[corners]
    # Between the nodes of a curved boundary, an inner facet is a short cut too.
    touched |= flags(nodes, corners[outer & found.spanned])[corners] & ~outer[:, None]
    chosen = found.solid | (found.spanned & ~touched.all(axis=1))
    if not quiet:
        # An inner facet that only leads away from a thin strip is no part of its surface.
        cut = found.cut & ~chosen & outer
        _warn_of_cuts(mesh, marker, dimension, corners[chosen], corners[cut], label)
    return Region(dimension, facets[chosen])


def inner_surface(mesh: meshes.Mesh, marker: Marker, label: str) -> Indices:
    """Return the owned inner facets that a marker takes, although it takes nothing beside them."""
    top, x, cells = mesh.topology.dim, mesh.geometry.x, _corners(mesh, mesh.topology.dim)
    facets = _facets(mesh, marker, label, inner=True, quiet=True).entities
    facets = np.setdiff1d(facets, meshes.exterior_facet_indices(mesh.topology))
    index_map, around = mesh.topology.index_map(top - 1), facets_of_cells(mesh)
    near, sides = np.nonzero(flags(index_map, facets)[around])
    vertices = np.array(basix.topology(mesh.basix_cell())[top - 1])[sides]
    middles = x[np.take_along_axis(cells[near], vertices, axis=1)].mean(axis=1)
    beside = (1 - _BESIDE) * middles + _BESIDE * x[cells[near]].mean(axis=1)
    thick = flags(index_map, around[near, sides][mark(mesh, marker, beside.T, label)])
    return np.asarray(facets[~thick[facets]])


def _warn_of_cuts(
    mesh: meshes.Mesh, marker: Marker, dimension: int, chosen: Indices, cut: Indices, label: str
) -> None:
    """Warn if much of a region lies in entities that it cuts, and that are therefore left out."""
    if not dimension or not anywhere(mesh.comm, len(cut)):
        return
    shape = basix.cell.subentity_types(mesh.basix_cell())[dimension][0]
    element = basix.create_element(basix.ElementFamily.P, shape, 1)
    points, weights = basix.make_quadrature(shape, _DEGREE_OF_CUTS)
    table = element.tabulate(1, np.vstack([points.mean(axis=0), points]))[..., 0]

    def sizes(corners: Indices) -> Array:
        edges = table[1:, 0] @ mesh.geometry.x[corners[:, : element.dim]]
        return np.asarray(np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))))

    places = table[0, 1:] @ mesh.geometry.x[cut[:, : element.dim]]
    inside = mark(mesh, marker, places.reshape(-1, 3).T, label).reshape(places.shape[:2])
    local = [sizes(chosen).sum() * weights.sum(), sizes(cut) @ inside @ weights]
    taken, lost = total(mesh.comm, local)
    if taken and lost > _MOST_LOST * (taken + lost):
        kind = "cells" if dimension == mesh.topology.dim else "facets"
        warnings.warn(
            f"The region of {label} cuts through {kind}. Only whole ones count, and they cover "
            f"about {taken / (taken + lost):.0%} of it. Let the mesh follow the region's border, "
            "or refine it there.",
            FesplitWarning,
            stacklevel=2,
        )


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
