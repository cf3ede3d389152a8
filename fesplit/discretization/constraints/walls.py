"""The normals of slip walls at the nodes. All is collective."""

from collections.abc import Mapping, Sequence

import basix
import numpy as np

from fesplit.discretization.geometry.locating import ASKEW, geometry_element
from fesplit.discretization.geometry.regions import exterior_sides
from fesplit.discretization.spaces.nodes import Nodes, scalar_element
from fesplit.model.regions import Where
from fesplit.runtime.parallel import Array, Indices, Mask, exchange, offsets

_CORNER = np.cos(np.radians(40))
# The part of a normal that has to be new at a node, for it to give a further row.
_INDEPENDENT = 0.3


def slip_rows(
    where: Nodes,
    walls: Mapping[str, Where],
    name: str,
    free: Mask,
    pairs: Sequence[tuple[Indices, Indices]],
) -> tuple[Indices, Array, Indices]:
    """Return the nodes of one wall's rows, their normals, and the component to solve each for.

    The facets around a node fall into smooth sheets, each of which gives a row.

    Args:
        where: The field's nodes.
        walls: All its slip walls. Where they join smoothly, the first one has the node.
        name: The wall in question.
        free: The values that nothing else prescribes, as (nodes, components).
        pairs: Periodic nodes, and the global numbers of their images.
    """
    samples = _by_owner(where, [_samples(where, on, key) for key, on in walls.items()], pairs)
    width, curved = free.shape[1], geometry_element(where.mesh).degree > 1
    samples = samples[np.lexsort([samples[:, 2 : 2 + width] @ ASKEW[:width], samples[:, 0]])]
    known, basis = np.zeros((2, where.count, width, width))
    known[:] = basis[:] = np.eye(width) * ~free[:, None]
    found = [(np.empty(0, dtype=int), np.empty((0, width)), np.empty(0, dtype=int))]
    while len(samples):
        nodes, first, group = np.unique(
            samples[:, 0].astype(int), return_index=True, return_inverse=True
        )
        directions = samples[:, 2 : 2 + width]
        sheet = np.isin(np.arange(len(samples)), first)
        for _ in range(3):
            middles = np.zeros((len(nodes), width))
            np.add.at(middles, group[sheet], directions[sheet])
            sheet |= (directions * _unit(middles)[group]).sum(axis=1) > _CORNER
        sums, owners = np.zeros((len(nodes), samples.shape[1])), np.full(len(nodes), np.inf)
        np.add.at(sums, group[sheet], samples[sheet])
        np.minimum.at(owners, group[sheet], samples[sheet, 1])
        normals, samples = _normals(sums[:, 2:], width, curved), samples[~sheet]

        # `basis` spans the rows so far, and `known` has each solved for its pivot.
        new = normals - np.einsum("nij,nik,nk->nj", basis[nodes], basis[nodes], normals)
        keep = np.linalg.norm(new, axis=1) > _INDEPENDENT
        nodes, normals, new, owners = nodes[keep], normals[keep], new[keep], owners[keep]
        rest = normals - np.einsum("ni,nij->nj", normals, known[nodes])
        pivots = np.abs(rest).argmax(axis=1)
        rest /= np.take_along_axis(rest, pivots[:, None], axis=1)
        known[nodes] -= known[nodes, :, pivots][:, :, None] * rest[:, None]
        known[nodes, pivots], basis[nodes, pivots] = rest, _unit(new)
        own = owners == list(walls).index(name)
        found.append((nodes[own], normals[own], pivots[own]))
    nodes, normals, pivots = map(np.concatenate, zip(*found, strict=True))
    return nodes, normals, pivots


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.asarray(vectors / np.where(lengths > 0, lengths, 1))


def _normals(sums: Array, width: int, curved: bool) -> Array:
    """Take the normals of curved facets, and for flat ones ∫ φ n, with which nothing leaks.

    That vanishes at the corners of quadratic faces, which get the mean of the facets' normals.
    """
    mean, flux, fraction = _unit(sums[:, :width]), sums[:, width:-1], sums[:, -1]
    sound = (flux * mean).sum(axis=1) > np.maximum(
        0.1 * fraction, _CORNER * np.linalg.norm(flux, axis=1)
    )
    normals = np.where(sound[:, None] & (not curved), _unit(flux), mean)
    return np.where(np.abs(normals) > 1e-13, normals, 0.0)


def _samples(where: Nodes, on: Where, name: str) -> Array:
    """Return a row for each node of each facet: its number, 0, n, ∫ φ n, and its area."""
    mesh, space, label = where.mesh, where.space, repr(name)
    top, width, cell = mesh.topology.dim, mesh.geometry.dim, mesh.basix_cell()
    element, geometry = scalar_element(space).basix_element, geometry_element(mesh)
    index_map, sides = space.dofmap.index_map, exterior_sides(mesh, on, label)
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    rows = [np.empty((0, 3 + 2 * width))]
    for side in np.unique(sides[:, 1]):
        cells, nodes = sides[sides[:, 1] == side, 0], element.entity_closure_dofs[top - 1][side]
        corners = basix.geometry(cell)[basix.topology(cell)[top - 1][side]]
        points, weights = np.zeros((1, 0)), np.ones(1)
        if top > 1:
            shape = basix.cell.sub_entity_type(cell, top - 1, side)
            points, weights = basix.make_quadrature(shape, element.degree + 2 * geometry.degree)
        edges = corners[1:top] - corners[0]
        points = corners[0] + points @ edges
        weights = weights * np.sqrt(np.linalg.det(edges @ edges.T))
        slopes = geometry.tabulate(1, np.vstack([element.points[nodes], points]))[1:, :, :, 0]
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :width]
        jacobians = np.einsum("dpn,cnx->cpxd", slopes, x - x[:, :1])
        # Nanson's formula gives n dS.
        areas = basix.cell.facet_outward_normals(cell)[side] @ np.linalg.pinv(jacobians)
        areas *= np.sqrt(np.linalg.det(jacobians.mT @ jacobians))[..., None]
        values = element.tabulate(0, points)[0][:, nodes, 0]
        fluxes = np.einsum("p,pn,cpx->cnx", weights, values, areas[:, len(nodes) :])
        fractions = np.linalg.norm(areas[:, len(nodes) :], axis=2) @ weights / len(nodes)
        own = numbers[space.dofmap.list[cells][:, nodes]].ravel()
        parts = [_unit(areas[:, : len(nodes)]).reshape(-1, width), fluxes.reshape(-1, width)]
        rows.append(np.column_stack([own, 0 * own, *parts, np.repeat(fractions, len(nodes))]))
    return np.vstack(rows)


def _by_owner(where: Nodes, walls: list[Array], pairs: Sequence[tuple[Indices, Indices]]) -> Array:
    """Mark the samples by their wall, and send them to the owner of their node or of its image."""
    comm = where.mesh.comm
    starts = offsets(comm, where.count)
    for k, samples in enumerate(walls):
        samples[:, 1] = k
    samples = np.vstack(walls)
    images: dict[float, float] = {}
    for nodes, targets in pairs:
        for own, other in comm.allgather((starts[comm.rank] + nodes, targets)):
            images |= dict(zip(own.tolist(), other.tolist(), strict=True))
    for _ in range(3 if images else 0):
        samples[:, 0] = [images.get(node, node) for node in samples[:, 0]]
    ranks = np.searchsorted(starts, samples[:, 0], side="right") - 1
    samples = exchange(comm, samples[np.argsort(ranks)], np.bincount(ranks, minlength=comm.size))[0]
    samples[:, 0] -= starts[comm.rank]
    return samples
