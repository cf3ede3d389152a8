"""`fesplit mesh`."""

import argparse
from pathlib import Path

import numpy as np
from dolfinx import io
from dolfinx import mesh as meshes

import fesplit
from fesplit.cli.common import as_json, say
from fesplit.errors import InputError
from fesplit.runtime.parallel import anywhere, on_root


def _write_xdmf(domain: fesplit.Domain, path: Path) -> None:
    """Write a mesh with one grid of tags for each dimension. Collective."""
    mesh, grids = domain.mesh, []
    for dimension in sorted({group.dimension for group in domain.groups}):
        groups = [group for group in domain.groups if group.dimension == dimension]
        listed = np.concatenate([group.entities for group in groups])
        entities, first = np.unique(listed, return_index=True)
        if anywhere(mesh.comm, len(entities) < len(listed) or None in [x.tag for x in groups]):
            raise InputError(
                f"XDMF gives each entity one number, but the groups of dimension {dimension} "
                "overlap or have no numbers. Export the mesh with numbered groups that lie apart."
            )
        numbers = np.concatenate([np.full(len(x.entities), x.tag, np.int32) for x in groups])
        mesh.topology.create_connectivity(dimension, mesh.topology.dim)
        grids.append(meshes.meshtags(mesh, dimension, entities, numbers[first]))
        grids[-1].name = f"tags{dimension}"

    def claim() -> None:
        if path.suffix != ".xdmf" or path.exists() or path.with_suffix(".h5").exists():
            raise InputError(
                f"--xdmf needs a name that ends in .xdmf, and replaces neither {path} nor its .h5 "
                "file. Give a new name."
            )
        path.touch()

    on_root(mesh.comm, f"Writing {path}", claim, InputError)
    with io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for tags in grids:
            file.write_meshtags(tags, mesh.geometry)


def main(options: argparse.Namespace) -> None:
    """Describe a mesh file, and perhaps convert it."""
    domain = fesplit.read_mesh(
        options.file, cell_tags=options.cell_tags, facet_tags=options.facet_tags
    )
    if options.xdmf is not None:
        _write_xdmf(domain, options.xdmf)
    mesh, cells, measure = domain.mesh, domain.count(), domain.measure()
    groups = [
        {
            "name": group.name,
            "tag": group.tag,
            "dimension": group.dimension,
            "entities": domain.count(group),
        }
        for group in domain.groups
    ]
    dimensions = {"dimension": mesh.topology.dim, "geometric_dimension": mesh.geometry.dim}
    if options.json:
        say(as_json({"cells": cells, **dimensions, "measure": measure, "groups": groups}))
        return
    kind = f"{mesh.topology.cell_type.name}, order {mesh.geometry.cmaps[0].degree}"
    say(
        f"{cells} cells ({kind}), dimension {mesh.topology.dim} in {mesh.geometry.dim}, "
        f"measure {measure:.10g}"
    )
    if groups:
        say(f"{'tag':>6} {'dimension':>10} {'entities':>9}  name")
    for group in groups:
        name, tag, dimension, count = ("-" if value is None else value for value in group.values())
        say(f"{tag:>6} {dimension:>10} {count:>9}  {name}")
    if all(group.name != "boundary" for group in domain.groups):
        say("The name 'boundary' selects all exterior facets.")
