"""Finding the entities and nodes that `on` names. All functions here are collective."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from fesplit.discretization.geometry.marking import (
    facets_of_cells,
    flags,
    inner_surface,
    marked_entities,
)
from fesplit.discretization.geometry.parts import within
from fesplit.errors import InputError
from fesplit.model.parts import Indicator, Part, is_surface
from fesplit.model.regions import Region, Where
from fesplit.runtime.parallel import Array, Indices, anywhere, total

_MAX_DEGREE = 20


def boundary(mesh: meshes.Mesh) -> Region:
    """Return the exterior facets."""
    if not (dimension := mesh.topology.dim):
        return Region(0, np.arange(mesh.topology.index_map(0).size_local), "boundary")
    mesh.topology.create_connectivity(dimension - 1, dimension)
    return Region(dimension - 1, meshes.exterior_facet_indices(mesh.topology), "boundary")


def bounding_box(mesh: meshes.Mesh) -> tuple[Array, Array]:
    """Return the lower and the upper corner."""
    x = mesh.geometry.x
    low, high = total(mesh.comm, [(s * x).max(axis=0, initial=-np.inf) for s in (-1, 1)], MPI.MAX)
    return -low, high


def regions_of(mesh: meshes.Mesh, on: Where, label: str, *, exterior: bool = False) -> list[Region]:
    """Resolve `on`. A marker gives cells or else facets; with `exterior`, boundary facets.

    For a part, a Region is one of the whole mesh.
    """

    def own(region: Region) -> Region:
        return within(mesh, region) if isinstance(mesh, Part) else region

    if isinstance(on, str) and on == "boundary":
        found = [boundary(mesh)]
    elif isinstance(on, Region):
        found = [own(on)]
    elif callable(on):
        found = [marked_entities(mesh, on, label, exterior)]
    elif isinstance(on, list | tuple) and len(on) == 2 and isinstance(on[0], meshes.MeshTags):
        if isinstance(mesh, Part) and on[0].topology.index_map(0) is not mesh.topology.index_map(0):
            found = [own(_tagged(mesh.parent, on[0], on[1], label))]
        else:
            found = [_tagged(mesh, on[0], on[1], label)]
    elif isinstance(on, list | tuple) and on:
        # One of several may be empty, such as a group that a mesh file only names.
        found = [
            region
            for item in on
            for region in (
                [own(item)]
                if isinstance(item, Region)
                else regions_of(mesh, item, label, exterior=exterior)
            )
        ]
    else:
        raise InputError(
            f"`on` of {label} must be a Region such as domain['inlet'], (MeshTags, tag), "
            f"a function of x, 'boundary', or a list of these; not {on!r}."
        )
    if not anywhere(mesh.comm, any(len(region.entities) for region in found)):
        if isinstance(mesh, Part):
            names = "".join(f", {region.name!r}," for region in found[:1] if region.name)
            raise InputError(
                f"The region of {label}{names} selects nothing where its field lives, which is "
                f"{mesh.place}. Name a region there."
            )
        raise InputError(f"The region of {label} selects nothing. Check it against the mesh.")
    return found


def _tagged(mesh: meshes.Mesh, tags: Any, wanted: Any, label: str) -> Region:
    chosen = np.ravel(list(wanted) if isinstance(wanted, set) else wanted)
    own = tags.topology.index_map(0) is mesh.topology.index_map(0)
    if not own:
        raise InputError(f"The MeshTags of {label} belong to another mesh. Transfer them first.")
    present = sorted(set().union(*mesh.comm.allgather(set(tags.values.tolist()))))
    if not set(chosen.tolist()) <= set(present):
        raise InputError(f"The tag {wanted} of {label} selects nothing. The tags are {present}.")
    return Region(tags.dim, tags.indices[np.isin(tags.values, chosen)])


def nodes_on(space: fem.FunctionSpace, regions: list[Region]) -> Indices:
    """Return the owned nodes of a space in the closure of some regions."""
    topology, found = space.mesh.topology, []
    for region in regions:
        topology.create_connectivity(region.dimension, topology.dim)
        entities = np.asarray(region.entities, dtype=np.int32)
        found.append(fem.locate_dofs_topological(space, region.dimension, entities))
    nodes = np.unique(np.concatenate(found))
    return nodes[nodes < space.dofmap.index_map.size_local]


def entities_of(
    mesh: meshes.Mesh, on: Where, label: str, exterior: bool = False
) -> tuple[int, Indices]:
    """Return the entities of the highest dimension in `on`, with their ghosts."""
    regions = regions_of(mesh, on, label, exterior=exterior)
    dimension = max(region.dimension for region in regions)
    parts = [region.entities for region in regions if region.dimension == dimension]
    mesh.topology.create_entities(dimension)
    chosen = flags(mesh.topology.index_map(dimension), np.concatenate(parts).astype(np.int32))
    return dimension, np.flatnonzero(chosen).astype(np.int32)


def sides_of(mesh: meshes.Mesh, facets: Indices) -> Indices:
    """Return each owned cell at some facets with the facet's number in it, as rows."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return np.argwhere(np.isin(facets_of_cells(mesh)[:count], facets)).astype(np.int32)


def exterior_sides(mesh: meshes.Mesh, on: Where, label: str) -> Indices:
    """Return `sides_of` a region, which must lie on the boundary."""
    dimension, facets = entities_of(mesh, on, label, exterior=True)
    outer = flags(mesh.topology.index_map(mesh.topology.dim - 1), boundary(mesh).entities)
    if dimension != mesh.topology.dim - 1 or anywhere(mesh.comm, not outer[facets].all()):
        raise InputError(f"The region of {label} must consist of facets on the boundary.")
    return sides_of(mesh, facets)


def surface_sides(mesh: meshes.Mesh, on: Where, label: str) -> tuple[Indices, Indices]:
    """Return `sides_of` a region's facets on the boundary, and of those inside the mesh."""
    top = mesh.topology.dim
    if callable(on) and anywhere(mesh.comm, len(inner := inner_surface(mesh, on, label))):
        found = np.concatenate([inner, marked_entities(mesh, on, label, exterior=True).entities])
        return _by_kind(mesh, np.flatnonzero(flags(mesh.topology.index_map(top - 1), found)))
    dimension, facets = entities_of(mesh, on, label, exterior=True)
    if dimension != top - 1:
        raise InputError(f"The region of {label} must consist of facets.")
    return _by_kind(mesh, facets)


def _by_kind(mesh: meshes.Mesh, facets: Indices) -> tuple[Indices, Indices]:
    outer = flags(mesh.topology.index_map(mesh.topology.dim - 1), boundary(mesh).entities)[facets]
    return sides_of(mesh, facets[outer]), sides_of(mesh, facets[~outer])


def quadrature(integrand: Any, most: int) -> dict[str, int]:
    """Return a measure's metadata. UFL adds up degrees, and so may ask for a huge rule."""
    lowered = ufl.algorithms.expand_derivatives(ufl.as_ufl(integrand))
    capped = ufl.algorithms.estimate_total_polynomial_degree(lowered) > most
    return {"quadrature_degree": most} if capped else {}


def integral(mesh: meshes.Mesh, integrand: Any, on: Where | None, label: str) -> ufl.Form:
    """Return the form that integrates over cells, or over exterior and interior facets."""
    top = mesh.topology.dim
    dimension, entities = (top, None) if on is None else entities_of(mesh, on, label)
    if dimension < top - 1:
        raise InputError(f"The region of {label} has dimension {dimension}. Name cells or facets.")

    rule = {"domain": mesh, "metadata": quadrature(integrand, _MAX_DEGREE)}
    has_normal = ufl.algorithms.extract_type(integrand, ufl.FacetNormal)
    if dimension == top and has_normal and not is_surface(mesh):
        raise InputError(f"The normal in {label} exists only on facets. Name some with `on`.")
    if entities is None:
        return integrand * ufl.dx(**rule)
    if dimension == top:
        tags = meshes.meshtags(mesh, top, entities, np.ones_like(entities))
        return integrand * ufl.dx(1, subdomain_data=tags, **rule)
    outer, inner = _by_kind(mesh, entities)
    measure = ufl.ds(subdomain_data=[(1, outer.ravel()), (2, inner.ravel())], **rule)
    if not anywhere(mesh.comm, len(inner)):
        return integrand * measure(1)
    require_no_normal(integrand, label)
    # Each of the two cells adds its half, so that no ghost cells are needed.
    return integrand * measure(1) + 0.5 * integrand * measure(2)


def require_no_normal(integrand: Any, label: str) -> None:
    """Refuse the normal in what is integrated over interior facets."""
    if ufl.algorithms.extract_type(integrand, ufl.FacetNormal):
        raise InputError(
            f"The region of {label} has interior facets, whose normal has no fixed sign. "
            "Write the direction out as a vector."
        )


def indicator(mesh: meshes.Mesh, on: Where) -> fem.Function:
    """Return the function that is 1 on some cells and 0 on the others. Collective.

    In a reaction, a node between regions takes the fraction of its cells' volume that is marked.
    """
    dimension, cells = entities_of(mesh, on, "the indicator")
    if dimension != mesh.topology.dim:
        raise InputError(f"An indicator needs cells, but its region has dimension {dimension}.")
    function = Indicator(fem.functionspace(mesh, ("DG", 0)), name="indicator")
    function.x.array[function.function_space.dofmap.list[cells, 0]] = 1.0
    function.x.scatter_forward()
    return function
