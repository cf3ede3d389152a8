"""`fesplit mesh`."""

import argparse

import fesplit
from fesplit.cli.common import as_json, say


def main(options: argparse.Namespace) -> None:
    """Describe a mesh file."""
    domain = fesplit.read_mesh(
        options.file, cell_tags=options.cell_tags, facet_tags=options.facet_tags
    )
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
