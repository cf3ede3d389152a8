"""Parts of a mesh for fields to live on, and the surfaces where fields meet. All is collective."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as meshes

from fesplit.discretization.geometry.marking import Samples, flags, inner_surface
from fesplit.discretization.geometry.parts import border, facets_in
from fesplit.discretization.geometry.regions import entities_of
from fesplit.discretization.spaces.nodes import Nodes, assign
from fesplit.errors import InputError
from fesplit.model.constraints import is_lumped
from fesplit.model.parts import Part, is_surface, place_of, whole
from fesplit.model.regions import Region, Where
from fesplit.runtime.parallel import Indices, anywhere


def submesh(mesh: meshes.Mesh, on: Where, *, name: str | None = None) -> meshes.Mesh:
    """Return the DOLFINx submesh of some cells or facets, for a field that lives only there.

    Fields on several such parts may form one `Problem`, whose forms need no entity maps. A region
    for such a field is still one of the whole mesh, and "boundary" is all of the part's border.
    Collective.

    Args:
        mesh: The whole mesh.
        on: The cells, or the facets of a surface. A function on points has the degree 0.
        name: What messages call it; by default the region's name.
    """
    if isinstance(mesh, Part):
        raise InputError("A submesh cannot be cut again. Cut each part from the whole mesh.")
    name = name or _name(on)
    dimension, entities = entities_of(mesh, on, f"the part {name!r}" if name else "the part")
    if dimension < mesh.topology.dim - 1:
        raise InputError(
            f"A field lives on cells or facets, but {name or 'this region'!r} has the dimension "
            f"{dimension}. Name another group."
        )
    return Part(mesh, dimension, entities, f"on {name!r}" if name else "on a part of the mesh")


def _name(on: Any) -> str:
    items = on if isinstance(on, list) else [on]
    names = (
        x if isinstance(x, str) else getattr(x, "name", 0) or getattr(x, "tag", 0) for x in items
    )
    return ", ".join(str(name) for name in names if name)


def meeting(first: fem.Function, second: fem.Function, on: Where | None = None) -> Region:
    """Return the facets of the whole mesh where two fields meet, or those of them in `on`."""
    own = [x.function_space.mesh for x in (first, second) if not is_lumped(x)]
    parent = whole(first.function_space.mesh)
    if not own or whole(second.function_space.mesh) is not parent:
        raise InputError(
            f"{first.name!r} and {second.name!r} have no facets in common: both are lumped, or "
            "they lie on different meshes. Cut their parts from one mesh with fesplit.submesh."
        )
    top, label = parent.topology.dim, f"{first.name!r} and {second.name!r}"
    shared = np.all([facets_in(mesh) for mesh in own], axis=0)
    if on is None or isinstance(on, str) or callable(on):
        facets: Indices = np.flatnonzero(shared & np.any([border(mesh) for mesh in own], axis=0))
    else:
        dimension, facets = entities_of(parent, on, f"the exchange of {label}")
        if dimension != top - 1:
            raise InputError(f"The region where {label} meet must consist of facets.")
        facets = facets[shared[facets]]
    if callable(on):
        parent.topology.create_entity_permutations()
        corners = meshes.entities_to_geometry(parent, top - 1, facets.astype(np.int32))
        found = Samples(parent, on, corners, label)
        # The middle of a facet lies off a curve that its nodes are on.
        facets = facets[found.solid if anywhere(parent.comm, found.solid.any()) else found.spanned]
        inner = flags(parent.topology.index_map(top - 1), inner_surface(parent, on, label))
        facets = np.union1d(facets, np.flatnonzero(inner & shared))
    if not anywhere(parent.comm, len(facets)):
        raise never_meet(first, second, on)
    return Region(top - 1, facets.astype(np.int32), _name(on) or None)


def never_meet(first: fem.Function, second: fem.Function, on: Where | None) -> InputError:
    """Return the error for two fields that have no place in common. Not collective."""
    places = (f"{x.name!r} lives {place_of(x.function_space.mesh)}" for x in (first, second))
    region = "" if on is None else f" on {_name(on)!r}" if _name(on) else " in that region"
    return InputError(
        f"The fields {first.name!r} and {second.name!r} never meet{region}: "
        f"{' and '.join(places)}. Check their regions, and that the parts share their nodes."
    )


def interface(first: fem.Function, second: fem.Function, on: Where | None = None) -> ufl.Measure:
    """Return the measure of the surface where two fields meet. Collective.

    Its integrals take the values of both without restrictions, so a flux j from the second to the
    first is the source `j * v1 * measure` of one and `-j * v2 * measure` of the other. Gradients
    and the normal are those of the first field that has cells.

    Args:
        first: A field on the whole mesh or on a `submesh`, or a lumped unknown.
        second: Likewise.
        on: The facets; by default all on the border of one field that the other one reaches.
    """
    region, parent = meeting(first, second, on), whole(first.function_space.mesh)
    own = (x.function_space.mesh for x in (first, second) if not is_lumped(x))
    side = next((mesh for mesh in own if not is_surface(mesh)), None)
    place = f"where {first.name!r} meets {second.name!r}"
    # Only under one rule do the two sides of a flux cancel. This one is exact for radiation.
    degree = 5 * max(1, *(x.ufl_element().degree for x in (first, second))) + 1
    return ufl.dx(Part(parent, region.dimension, region.entities, place, side), degree=degree)


def node_fractions(space: fem.FunctionSpace, indicator: fem.Function) -> np.ndarray:
    """Return the fraction of each local node's cells that is marked."""
    if is_surface(mesh := space.mesh):
        assign(
            fractions := fem.Function(space),
            np.tile(Nodes(space).sampler(indicator)(), space.dofmap.bs),
        )
        return np.asarray(fractions.x.array[:: space.dofmap.bs])
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    cells = mesh.entities[:count] if isinstance(mesh, Part) else slice(count)
    marks = indicator.x.array[indicator.function_space.dofmap.list[cells]]
    sums = la.vector(space.dofmap.index_map, 2)
    np.add.at(sums.array[::2], space.dofmap.list[:count], marks)
    np.add.at(sums.array[1::2], space.dofmap.list[:count], 1)
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return np.asarray(sums.array[::2] / sums.array[1::2])
