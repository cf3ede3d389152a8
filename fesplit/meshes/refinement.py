"""Halving the cells of a mesh that was read, with its groups and its curved geometry.

DOLFINx's own refinement carries groups along only on straight simplices, and its result depends on
the number of ranks.
"""

from dataclasses import replace

import basix
import numpy as np

from fesplit.discretization.geometry.halving import children, corner_weights
from fesplit.meshes.raw import Cells, Group
from fesplit.meshes.tidy import TidyMesh, fingerprints
from fesplit.runtime.parallel import Indices


def refined(mesh: TidyMesh) -> TidyMesh:
    """Return the mesh with each edge halved."""
    coarse, shape, order = mesh.cells, mesh.cells.shape, mesh.cells.order
    kind, variant = basix.CellType[shape], basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, kind, order, variant)
    places = corner_weights(shape, element.points) @ children(shape)
    # A node is known by its weights on the old vertices, which neighbouring cells agree on.
    weights = np.rint(corner_weights(shape, places) * (2 * order) ** coarse.dimension)
    hashes = fingerprints(coarse.vertices[..., None].swapaxes(1, 2))
    keys = hashes @ weights.reshape(-1, weights.shape[-1]).astype(np.uint64).T
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    parents, spots = np.divmod(first, keys.shape[1])
    table = element.tabulate(0, places.reshape(-1, coarse.dimension))[0, :, :, 0].round(14)
    origins = mesh.points[coarse.nodes[parents, 0]]
    points = origins + sum(
        column[spots, None] * (mesh.points[nodes[parents]] - origins)
        for column, nodes in zip(table.T, coarse.nodes.T, strict=True)
    )
    nodes = numbers.reshape(len(coarse.nodes), *places.shape[:2])
    support = weights[:, : coarse.vertices.shape[1]] > 0
    groups = [_group(*item, coarse, nodes, support) for item in mesh.groups]
    cells = Cells(shape, nodes.reshape(-1, nodes.shape[2]))
    return replace(mesh, points=points, cells=cells, groups=groups)


def _group(
    group: Group, keys: Indices, coarse: Cells, nodes: Indices, support: np.ndarray
) -> tuple[Group, Indices]:
    """Return a group of the new mesh.

    `nodes` is (cells, children, nodes), and `support` tells for each corner of each child which
    old corners it lies between.
    """
    topology, top = basix.topology(basix.CellType[coarse.shape]), coarse.dimension
    if group.dimension is None and top > 1:
        # A set of points stands for the exterior facets that it spans.
        facets = np.vstack([coarse.vertices[:, facet] for facet in topology[top - 1]])
        names, first, counts = np.unique(fingerprints(facets), True, return_counts=True)
        spanned = np.isin(fingerprints(facets[first][:, None]), keys).all(axis=1) & (counts == 1)
        if spanned.any():
            group, keys = replace(group, dimension=top - 1), names[spanned]
    entities, found = topology[min(group.dimension or 0, top)], []
    for entity in entities:
        members = nodes[np.isin(fingerprints(coarse.vertices[:, entity]), keys)]
        within = ~np.delete(support, entity, axis=2).any(axis=2)
        for part in entities:
            found.append(
                fingerprints(members[:, within[:, part].all(axis=1)][..., part].mT).ravel()
            )
    return group, np.unique(np.concatenate(found))
