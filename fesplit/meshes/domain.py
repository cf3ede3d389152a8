"""A distributed mesh with the groups of its file."""

import numbers
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import la
from dolfinx import mesh as meshes

from fesplit.discretization.forms.compiling import compile_form, integrate
from fesplit.discretization.geometry.partition import cell_partitioner
from fesplit.discretization.geometry.regions import boundary
from fesplit.errors import FesplitWarning, InputError, unknown
from fesplit.meshes.distributed import Share, read_share
from fesplit.meshes.formats import parse, reading
from fesplit.meshes.raw import Cells, Group, Limit
from fesplit.meshes.refinement import refined
from fesplit.meshes.tidy import fingerprints, tidy
from fesplit.model.regions import Region
from fesplit.runtime.limits import MAX_CELLS_PER_RANK
from fesplit.runtime.parallel import Array, Indices, anywhere, together

type _Path = str | os.PathLike[str]
type _Found = tuple[meshes.Mesh, list[Region], list[str]]

# Before MPI 4, one message holds less than 2 GiB.
_KEYS_PER_MESSAGE = 2**26


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh and its named parts. The methods are collective.

    `domain["inlet"]` and `domain[3]` give a Region by name or number, and `domain["wall", 1]`
    the one of a dimension. "boundary" is the exterior, unless a group has that name.

    Attributes:
        mesh: The DOLFINx mesh.
        groups: The groups, which may overlap.
    """

    mesh: meshes.Mesh
    groups: Sequence[Region] = ()

    def find(self, key: str | int, dimension: int | None = None) -> list[Region]:
        """Return the groups of a name or number that are not empty, highest dimension first."""
        groups = list(self.groups)
        if all(group.name != "boundary" for group in groups):
            groups.append(boundary(self.mesh))
        found = [group for group in groups if group.name == key]
        found = found or [
            group for group in groups if group.tag is not None and str(group.tag) == str(key)
        ]
        present = "; ".join(
            " ".join(f"{part!r}" for part in (group.name, group.tag) if part is not None)
            + f" (dimension {group.dimension})"
            for group in groups
        )
        if not found:
            hint = str(
                unknown("group", key, [group.name for group in groups if group.name])
            ).partition(" Choose")[0]
            raise InputError(f"{hint} The mesh has: {present}.")
        found = [group for group in found if dimension in (None, group.dimension)]
        found = [group for group in found if anywhere(self.mesh.comm, len(group.entities))]
        if not found:
            where = "" if dimension is None else f" in dimension {dimension}"
            raise InputError(f"The group {key!r} selects nothing{where}. The mesh has: {present}.")
        return sorted(found, key=lambda group: -group.dimension)

    def __getitem__(self, key: str | int | tuple[str | int, int]) -> Region:
        found = self.find(*key) if isinstance(key, tuple) else self.find(key)
        dimensions = sorted({group.dimension for group in found})
        if len(dimensions) > 1:
            raise InputError(
                f"The group {key!r} exists in the dimensions {dimensions}. Choose one, as in "
                f"domain[{key!r}, {dimensions[-1]}], or take all with domain.find({key!r})."
            )
        entities = np.unique(np.concatenate([group.entities for group in found]))
        return Region(dimensions[0], entities, found[0].name, found[0].tag)

    def count(self, region: Region | None = None) -> int:
        """Return the number of entities in a region, or of cells in the mesh, over all ranks."""
        topology = self.mesh.topology
        if region is None:
            return int(topology.index_map(topology.dim).size_global)
        owned = region.entities < topology.index_map(region.dimension).size_local
        return int(self.mesh.comm.allreduce(int(owned.sum())))

    def measure(self) -> float:
        """Return the length, area or volume of the mesh."""
        return integrate(self.mesh.comm, compile_form(self.mesh.comm, 1 * ufl.dx(self.mesh)))


def read_mesh(
    path: _Path,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    cell_tags: _Path | None = None,
    facet_tags: _Path | None = None,
    refine: int = 0,
) -> Domain:
    """Read a mesh, and distribute it with its groups. Collective.

    All ranks share the reading of linear simplices in XDMF with HDF5. Rank 0 reads other files.

    Args:
        path: A Gmsh (.msh, .geo), XDMF, legacy DOLFIN (.xml, .xml.gz), VTK (.vtk, .vtu, .pvtu
            and their kin), Abaqus (.inp) or Medit (.mesh, .meshb) file.
        comm: The ranks.
        cell_tags: A separate file of cell tags.
        facet_tags: A separate file of facet tags.
        refine: How often to halve all edges. Curved cells keep their shape, and no more.
    """
    if not isinstance(refine, numbers.Integral) or refine < 0:
        raise InputError(f"`refine` counts halvings, so it must be 0, 1, 2, ..., not {refine!r}.")
    limit = Limit(MAX_CELLS_PER_RANK * comm.size)
    paths = [Path(item) for item in (path, cell_tags, facet_tags) if item is not None]
    fraction = None if refine else read_share(comm, paths, limit)
    mesh, regions, notes = (
        _from_root(comm, paths, limit, refine) if fraction is None else _from_all(comm, fraction)
    )
    for note in dict.fromkeys(notes):
        warnings.warn(f"The mesh {path}: {note}.", FesplitWarning, stacklevel=2)
    return Domain(mesh, sorted(regions, key=lambda region: (region.dimension, region.tag or 0)))


def _create(comm: MPI.Comm, points: Array, cells: Cells, links: int) -> meshes.Mesh:
    order = cells.order
    variant = basix.LagrangeVariant.equispaced if order > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element(
        "Lagrange", cells.shape, order, shape=(points.shape[1],), lagrange_variant=variant
    )
    return meshes.create_mesh(comm, cells.nodes, element, points, cell_partitioner(links), links)


def _strays(count: int, label: str) -> list[str]:
    note = f"{count} members of the group {label} are no part of its cells, and were left out"
    return [note] * (count > 0)


def _from_all(comm: MPI.Comm, fraction: Share) -> _Found:
    """Build the mesh from the rows that each rank has read."""
    mesh = _create(comm, fraction.points, fraction.cells, fraction.links)
    matcher, regions, notes = _Matcher(mesh), [], fraction.notes
    for tags in fraction.tags:
        entities, values = tags.of(comm, matcher.keys(tags.dimension))
        for tag in np.unique(np.concatenate(comm.allgather(np.unique(tags.values)))).tolist():
            members = entities[values == tag].astype(np.int32)
            regions.append(region := Region(tags.dimension, members, None, tag))
            listed = comm.allreduce(int((tags.values == tag).sum()))
            notes += _strays(listed - Domain(mesh).count(region), repr(tag))
    return mesh, regions, notes


def _from_root(comm: MPI.Comm, paths: Sequence[Path], limit: Limit, refine: int) -> _Found:
    """Read and mend the mesh on rank 0, and distribute it."""
    header = None
    with together(comm, f"Reading {paths[0]}", InputError):
        if comm.rank == 0:
            raw = parse(paths[0], paths[1:], limit)
            with reading(paths[0]):
                content = tidy(raw, limit)
                count = len(content.cells.nodes) << min(refine * content.cells.dimension, 64)
                limit.require(count, "cells with this `refine`")
            for _ in range(refine):
                content = refined(content)
            no_cells = Cells(content.cells.shape, content.cells.nodes[:0])
            header = content.points[:0], no_cells, content.links, content.notes
    points, cells, links, notes = comm.bcast(header)
    if comm.rank == 0:
        points, cells = content.points, content.cells
    mesh = _create(comm, points, cells, links)
    matcher = _Matcher(mesh)
    regions = []
    for k in range(comm.bcast(len(content.groups) if comm.rank == 0 else None)):
        group, keys = _broadcast(comm, content.groups[k] if comm.rank == 0 else None)
        region, label = matcher.region(group, keys), repr(group.name or group.tag)
        regions.append(region)
        if group.dimension is None and region.dimension > 0:
            if missing := Domain(mesh).count(matcher.off_facets(region, keys)):
                notes.append(
                    f"the node set {label} stands for the exterior facets that it spans; "
                    f"{missing} of its nodes lie on none of them, and were left out"
                )
        else:
            notes += _strays(len(keys) - Domain(mesh).count(region), label)
    return mesh, regions, notes


def _broadcast(comm: MPI.Comm, item: tuple[Group, Indices] | None) -> tuple[Group, Indices]:
    """Give all ranks a group and its keys, which rank 0 has."""
    group, count = comm.bcast(item and (item[0], len(item[1])))
    keys = item[1] if item else np.empty(count, np.uint64)
    for start in range(0, count, _KEYS_PER_MESSAGE):
        comm.Bcast(keys[start : start + _KEYS_PER_MESSAGE])
    return group, keys


class _Matcher:
    """Finds local entities from the numbers that their vertices had in the file."""

    def __init__(self, mesh: meshes.Mesh) -> None:
        self._mesh, top = mesh, mesh.topology.dim
        vertices = mesh.topology.index_map(0)
        self._numbers = np.zeros(vertices.size_local + vertices.num_ghosts, np.int64)
        corners = self._corners(top)
        self._numbers[corners] = mesh.geometry.input_global_indices[
            mesh.geometry.dofmaps[0][:, : corners.shape[1]]
        ]
        self._keys: dict[int, np.ndarray] = {}

    def _corners(self, dimension: int) -> Indices:
        topology = self._mesh.topology
        topology.create_connectivity(dimension, 0)
        width = len(basix.topology(self._mesh.basix_cell())[dimension][0])
        return np.asarray(topology.connectivity(dimension, 0).array.reshape(-1, width))

    def keys(self, dimension: int) -> np.ndarray:
        """Return the fingerprint of each local entity."""
        if dimension not in self._keys:
            self._keys[dimension] = fingerprints(self._numbers[self._corners(dimension)])
        return self._keys[dimension]

    def _find(self, dimension: int, keys: Indices) -> Indices:
        return np.flatnonzero(np.isin(self.keys(dimension), keys)).astype(np.int32)

    def region(self, group: Group, keys: Indices) -> Region:
        """Return a group's entities. A set of points gives the exterior facets that it spans."""
        top = self._mesh.topology.dim
        dimension = min(group.dimension or 0, top)
        entities = self._find(dimension, keys)
        if group.dimension is None and top > 1:
            outer = boundary(self._mesh).entities
            facets = outer[np.isin(self._corners(top - 1)[outer], entities).all(axis=1)]
            if anywhere(self._mesh.comm, len(facets)):
                return Region(top - 1, facets, group.name, group.tag)
        return Region(dimension, entities, group.name, group.tag)

    def off_facets(self, facets: Region, keys: Indices) -> Region:
        """Return the vertices of a set of points that lie on none of some facets."""
        covered = la.vector(self._mesh.topology.index_map(0))
        covered.array[self._corners(facets.dimension)[facets.entities]] = 1
        covered.scatter_reverse(la.InsertMode.add)
        covered.scatter_forward()
        vertices = self._find(0, keys)
        return Region(0, vertices[covered.array[vertices] == 0])
