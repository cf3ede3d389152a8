"""XDMF that all ranks read must give what rank 0's reader gives."""

import warnings

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from scipy.spatial import Delaunay
from support import WORLD

import fesplit
from fesplit.meshes import domain as domains

KINDS = {2: ("triangle", "line"), 3: ("tetra", "triangle")}


def written(folder, size, spoil=lambda points, cells, facets: (points, cells, facets)):
    """Write a random mesh with unused points and tags, and its outer facets apart."""
    points = np.pad(np.random.default_rng(size).random((60, size)), ((0, 0), (0, 3 - size)))
    mesh = Delaunay(points[5:, :size])
    points, cells, facets = spoil(points, mesh.simplices + 5, mesh.convex_hull + 5)
    for name, kind, rows in zip(("cells", "facets"), KINDS[size], (cells, facets), strict=True):
        if WORLD.rank == 0:
            tags = {"gmsh:physical": [np.arange(len(rows)) % 3]}
            meshio.Mesh(points, [(kind, rows)], cell_data=tags).write(folder / f"{name}.xdmf")
    WORLD.Barrier()


def description(folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fesplit.FesplitWarning)
        domain = fesplit.read_mesh(folder / "cells.xdmf", facet_tags=folder / "facets.xdmf")
    mesh, top = domain.mesh, domain.mesh.topology.dim
    numbers = [mesh.geometry.dim, domain.count(), domain.measure()]
    for group in domain.groups:
        measure = ufl.Measure(
            "dx" if group.dimension == top else "ds",
            domain=mesh,
            subdomain_data=domains.meshes.meshtags(mesh, group.dimension, group.entities, 1),
        )
        moment = fem.assemble_scalar(fem.form(ufl.SpatialCoordinate(mesh)[0] * measure(1)))
        numbers += [group.dimension, group.tag, domain.count(group), WORLD.allreduce(moment)]
    return numbers, [
        str(item.message) for item in caught if item.category is fesplit.FesplitWarning
    ]


def stray_facet(points, cells, facets):
    return points + np.array([0, 0, 2]), cells, np.vstack([facets[:1], [0, 1], facets[1:]])


def repeated_cell(points, cells, facets):
    return points, np.vstack([cells, cells[1]]), facets


@pytest.mark.parametrize(
    ("size", "spoil", "plain"),
    [(2, [repeated_cell], False), (2, [stray_facet], True), (2, [], True), (3, [], True)],
)
def test_all_ranks_read_what_rank_0_would(folder, monkeypatch, size, spoil, plain):
    written(folder, size, *spoil)
    with monkeypatch.context() as patch:
        if plain and WORLD.size > 1:
            patch.delattr(domains, "parse")
        numbers, notes = description(folder)
    monkeypatch.setattr(domains, "read_share", lambda *arguments: None)
    expected, expected_notes = description(folder)
    assert (numbers, notes) == (approx(expected), expected_notes)
    assert len(numbers) == 3 + 4 * 4


@pytest.mark.parametrize(
    ("message", "row"), [("lacks", [5, 6, 60]), ("collapsed", [5, 6, 6]), ("lacks", [5, 6, -1])]
)
def test_a_fault_in_the_last_share_is_named_on_all_ranks(folder, message, row):
    written(folder, 2, lambda points, cells, facets: (points, np.vstack([cells, row]), facets))
    with pytest.raises(fesplit.InputError, match=message):
        fesplit.read_mesh(folder / "cells.xdmf")
