"""Checkpoints that any number of ranks can read; docs/results.md defines the format."""

import io
import itertools
import json
import math
import zipfile
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, la

from fesplit.dae.snapshot import Snapshot, StepperState
from fesplit.discretization.geometry.locating import cell_numbers
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.nodes import (
    Nodes,
    assign,
    cell_middles,
    cell_values,
    local_values,
    nodal_values,
    scalar_element,
)
from fesplit.errors import InputError
from fesplit.io.archive import write_archive
from fesplit.io.canvas import Canvas
from fesplit.io.ordering import Ordering, node_numbers, node_ordering
from fesplit.io.sharing import Data
from fesplit.model.constraints import is_lumped, is_nodal
from fesplit.runtime.parallel import Array, largest, on_root, together
from fesplit.version import VERSION

FORMAT = 4
# As a fraction of the largest coordinate.
_SAME_PLACE = 1e-10


class _ByNode:
    """A field's values as a table with a row for each node."""

    def __init__(self, space: fem.FunctionSpace, nodes: Nodes) -> None:
        self.ordering, self.points = node_ordering(space), nodes.points.T
        self.width: int = space.dofmap.bs
        self._space = space

    def match(self, stored: Array, near: float) -> Array | None:
        """Pick the row of each owned node by its place, if that is unique. Not collective."""
        from scipy.spatial import KDTree

        theirs, mine = stored[:, :3], self.points
        if self._space.ufl_element().discontinuous:
            # Such nodes coincide, so move them into their cells, whose rows follow each other.
            count = self._space.dofmap.list.shape[1]
            cells = self._space.dofmap.list[: len(mine) // count]
            theirs = theirs + theirs.reshape(-1, count, 3).mean(axis=1).repeat(count, axis=0)
            mine = mine.copy()
            mine[cells] += mine[cells].mean(axis=1, keepdims=True)
        distances, rows = KDTree(theirs).query(mine, k=2)
        unique = (distances[:, 0] <= 4 * near) & (distances[:, 1] > 4 * near)
        return stored[rows[:, 0]] if unique.all() else None

    def rows(self, values: Array) -> Array:
        return values.reshape(self.width, len(self.points)).T

    def values(self, rows: Array) -> Array:
        return rows.T.ravel()


class _ByCell:
    """Moments as a table with a row for each cell, since their signs depend on the partition."""

    def __init__(self, space: fem.FunctionSpace, nodes: Nodes) -> None:
        cells = cell_numbers(nodes.mesh)
        self.ordering, self.points = (
            Ordering(nodes.mesh.comm, cells),
            cell_middles(nodes.mesh)[: len(cells)],
        )
        self._function, self._shape = (
            fem.Function(space),
            (space.dofmap.list.shape[1], space.dofmap.bs),
        )
        self.width = math.prod(self._shape)

    def match(self, stored: Array, near: float) -> None:
        """Decline to go by places: moments also depend on the order of a cell's corners."""

    def rows(self, values: Array) -> Array:
        assign(function := self._function, values)
        return cell_values(function.function_space, function.x.array).reshape(-1, self.width)

    def values(self, rows: Array) -> Array:
        function, space = self._function, self._function.function_space
        counts = np.zeros(len(function.x.array) // space.dofmap.bs)
        counts[space.dofmap.list[: len(rows)]] = 1
        sums = []
        for local in (
            local_values(space, rows.reshape(-1, *self._shape)),
            np.repeat(counts, space.dofmap.bs),
        ):
            function.x.array[:] = local
            function.x.scatter_reverse(la.InsertMode.add)
            sums.append(nodal_values(function).flatten())
        return np.asarray(sums[0] / sums[1])


class Checkpoints:
    """Stores and restores the snapshots of a layout, with the run's progress. All is collective."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self._layout, self._comm = path, layout, layout.comm
        self._fields = sorted(layout.fields, key=lambda field: field.name)
        self._tables = [
            (_ByNode if is_nodal(field) else _ByCell)(field.function_space, layout.nodes(field))
            for field in self._fields
        ]

    def _contents(self) -> list[dict[str, Any]]:
        contents = []
        for field, table in zip(self._fields, self._tables, strict=True):
            element, topology = field.ufl_element(), field.function_space.mesh.topology
            contents.append(
                {
                    "name": field.name,
                    "cell": topology.cell_type.name,
                    "cells": topology.index_map(topology.dim).size_global,
                    "degree": element.degree,
                    "discontinuous": bool(element.discontinuous),
                    "components": table.width,
                    "nodes": table.ordering.count,
                }
                | ({} if is_nodal(field) else {"family": element.family_name})
            )
        return contents

    @cached_property
    def _meshes(self) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
        """The header's entries for the meshes of the nodal fields, and this rank's slabs."""
        entries: dict[Any, dict[str, Any]] = {}
        orders: dict[Any, Ordering] = {}
        slabs = {}

        def connectivity(space: fem.FunctionSpace, nodes: Ordering) -> np.ndarray:
            owned = space.dofmap.list[: len(cell_numbers(space.mesh))]
            return orders[space.mesh].to_slab(node_numbers(space, nodes)[owned])

        for k, (field, table) in enumerate(zip(self._fields, self._tables, strict=True)):
            if is_lumped(field) or not is_nodal(field):
                continue
            if (mesh := field.function_space.mesh) not in entries:
                canvas, name = Canvas(mesh, {}), f"mesh{len(entries)}"
                orders[mesh], nodes = (
                    Ordering(mesh.comm, cell_numbers(mesh)),
                    node_ordering(canvas.space),
                )
                slabs[f"{name}-points"] = nodes.to_slab(canvas.nodes.points.T)
                slabs[f"{name}-cells"] = connectivity(canvas.space, nodes)
                entries[mesh] = {"degree": canvas.degree, "fields": {}}
            slabs[f"field{k}-cells"] = connectivity(field.function_space, table.ordering)
            entries[mesh]["fields"][field.name] = scalar_element(
                field.function_space
            ).lagrange_variant.name
        return list(entries.values()), slabs

    def write(self, snapshot: Snapshot, progress: Mapping[str, Any], mesh: bool = False) -> None:
        """Replace the checkpoint, perhaps with the `mesh`. A failure leaves the old one whole."""
        saved = snapshot.stepper or StepperState("none", [], {})
        vectors = [
            snapshot.u,
            *saved.vectors,
            *([] if snapshot.stored is None else [snapshot.stored]),
        ]
        meshes, slabs = self._meshes if mesh else ([], {})
        for k, (field, table) in enumerate(zip(self._fields, self._tables, strict=True)):
            values = [table.rows(vector[self._layout.span(field)]) for vector in vectors]
            slabs = slabs | {
                f"field{k}": table.ordering.to_slab(np.hstack([table.points, *values]))
            }
        header = {
            "format": FORMAT,
            "fesplit": VERSION,
            "fields": self._contents(),
            "meshes": meshes,
            "progress": {"t": snapshot.t, **progress},
            "stepper": {
                "name": saved.name,
                "vectors": 1 + len(saved.vectors),
                "notes": saved.notes,
            },
            "stored": None if snapshot.stored is None else len(vectors) - 1,
            "signature": snapshot.signature,
        }
        first = self._comm.rank == 0
        members: dict[str, list[Data]] = {"header.json": [json.dumps(header).encode() * first]}
        for name, slab in slabs.items():
            kind = slab.dtype.newbyteorder("<")
            shape = self._comm.allreduce(len(slab)), slab.shape[1]
            layout = {"descr": kind.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(head := io.BytesIO(), layout)
            members[f"{name}.npy"] = [head.getvalue() * first, slab.astype(kind, copy=False)]
        write_archive(self._comm, f"Writing the checkpoint {self.path}", self.path, members)

    def _header(self) -> dict[str, Any]:
        header = read_header(self.path)
        absent: dict[str, Any] = {}
        for old, new in itertools.zip_longest(header["fields"], self._contents(), fillvalue=absent):
            if changed := [key for key in old | new if old.get(key) != new.get(key)]:
                raise InputError(
                    f"The checkpoint {self.path} is from another mesh, element or set of fields: "
                    f"for {new.get('name', old.get('name'))!r} it has {changed[0]} = "
                    f"{old.get(changed[0])}, and this problem has {new.get(changed[0])}. "
                    "Resume with the first run's problem."
                )
        return header

    def _rows(self, field: int, width: int, first: int, last: int) -> Array:
        """Read some rows of a field's table. Not collective."""
        with zipfile.ZipFile(self.path) as archive, archive.open(f"field{field}.npy") as member:
            np.lib.format.read_magic(member)
            np.lib.format.read_array_header_1_0(member)
            member.seek(8 * width * int(first), 1)
            data = member.read(8 * width * int(last - first))
        return np.frombuffer(data, "<f8").reshape(-1, width)

    def read(self) -> tuple[Snapshot, dict[str, Any]]:
        """Return the snapshot and the progress, or refuse a checkpoint that does not fit."""
        comm, task = self._comm, f"Reading the checkpoint {self.path}"
        header = on_root(comm, task, self._header, InputError)
        stepper, stored = header["stepper"], header["stored"]
        vectors = np.empty((max(stepper["vectors"], (stored or 0) + 1), self._layout.size))
        for k, (field, table) in enumerate(zip(self._fields, self._tables, strict=True)):
            ordering, width = table.ordering, 3 + len(vectors) * table.width
            with together(comm, task, InputError):
                slab = self._rows(k, width, *ordering.edges[comm.rank : comm.rank + 2])
            rows, points = ordering.from_slab(slab), table.points
            near = _SAME_PLACE * largest(comm, points)
            if largest(comm, rows[:, :3] - points) > near:
                # The order of a refined mesh's cells depends on the ranks that refined it.
                with together(comm, task, InputError):
                    found = table.match(self._rows(k, width, 0, ordering.count), near)
                    if found is None:
                        raise InputError(
                            f"The checkpoint {self.path} is from another mesh or element: the "
                            f"nodes of {field.name!r} lie elsewhere. Resume with the first run's "
                            "problem, and on as many ranks if its mesh was refined."
                        )
                    rows = found
            for vector, part in zip(vectors, np.hsplit(rows[:, 3:], len(vectors)), strict=True):
                vector[self._layout.span(field)] = table.values(part)
        saved = StepperState(
            stepper["name"], list(vectors[1 : stepper["vectors"]]), stepper["notes"]
        )
        t, stored = header["progress"]["t"], None if stored is None else vectors[stored]
        return Snapshot(t, vectors[0], stored, None, saved, header["signature"]), header["progress"]


def read_header(path: Path) -> dict[str, Any]:
    """Check a checkpoint, and return its header in the present format. Not collective."""
    if not path.is_file():
        raise InputError(
            f"There is no checkpoint {path}. Name the first run's folder, or start anew."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            if (member := archive.testzip()) is not None:
                raise ValueError(f"{member} fails its checksum")
            header: dict[str, Any] = json.loads(archive.read("header.json"))
            version, header["fields"] = header["format"], list(header.get("fields", []))
    except Exception as error:
        raise InputError(
            f"The checkpoint {path} is damaged ({error}). Restore a copy, or start anew."
        ) from None
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"The checkpoint {path} has format {version}, but this fesplit reads up to "
            f"format {FORMAT}. Upgrade fesplit."
        )
    return header if version == FORMAT else _migrated(header)


def _migrated(header: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 to 3 have no mesh and no signature, and hold S only within a BDF history."""
    if header["format"] == 1:
        # It has the state of a splitting, whose notes stand among the progress.
        notes = {key: header["progress"].pop(key) for key in ("tau", "control", "correction")}
        header["stepper"] = {"name": "splitting", "vectors": 1, "notes": notes}
    notes = header["stepper"]["notes"]
    notes.get("control", {}).pop("wary", None)
    past = notes.get("past", {})
    stored = 1 + len(past["gaps"]) + past["z"] if past.get("stored") else None
    return header | {"meshes": [], "stored": stored, "signature": None}
