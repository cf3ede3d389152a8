"""Checkpoints that any number of ranks can read; docs/results.md defines the format."""

import io
import itertools
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, la

from fesplit.discretization.layout import Layout
from fesplit.discretization.locating import cell_numbers
from fesplit.discretization.nodes import (
    Nodes,
    assign,
    cell_middles,
    cell_values,
    local_values,
    nodal_values,
)
from fesplit.errors import InputError
from fesplit.io.archive import write_archive
from fesplit.io.ordering import Ordering, node_ordering
from fesplit.io.sharing import Data
from fesplit.model.constraints import is_nodal
from fesplit.runtime.parallel import Array, largest, on_root, together
from fesplit.system.memory import Memory
from fesplit.version import VERSION

FORMAT = 3
# As a share of the largest coordinate.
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
    """Stores and restores the state of a layout, with the run's progress. All is collective."""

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

    def write(self, memory: Memory, progress: Mapping[str, Any]) -> None:
        """Replace the checkpoint; the old one stays whole if that fails."""
        slabs, contents = [], self._contents()
        for field, table in zip(self._fields, self._tables, strict=True):
            values = [table.rows(vector[self._layout.span(field)]) for vector in memory.vectors]
            slabs.append(table.ordering.to_slab(np.hstack([table.points, *values])))
        stepper = {"name": memory.stepper, "vectors": len(memory.vectors), "notes": memory.notes}
        header = {"format": FORMAT, "fesplit": VERSION, "fields": contents}
        header |= {"progress": progress, "stepper": stepper}

        first = self._comm.rank == 0
        members: dict[str, list[Data]] = {"header.json": [json.dumps(header).encode() * first]}
        for k, (entry, slab) in enumerate(zip(contents, slabs, strict=True)):
            layout = {
                "descr": "<f8",
                "fortran_order": False,
                "shape": (entry["nodes"], slab.shape[1]),
            }
            np.lib.format.write_array_header_1_0(head := io.BytesIO(), layout)
            members[f"field{k}.npy"] = [head.getvalue() * first, slab.astype("<f8", copy=False)]
        write_archive(self._comm, f"Writing the checkpoint {self.path}", self.path, members)

    def _header(self) -> dict[str, Any]:
        if not self.path.is_file():
            raise InputError(
                f"There is no checkpoint {self.path}. Name the first run's folder, or start anew."
            )
        try:
            with zipfile.ZipFile(self.path) as archive:
                if (member := archive.testzip()) is not None:
                    raise ValueError(f"{member} fails its checksum")
                header: dict[str, Any] = json.loads(archive.read("header.json"))
                version, stored = header["format"], list(header.get("fields", []))
        except Exception as error:
            raise InputError(
                f"The checkpoint {self.path} is damaged ({error}). Restore a copy, or start anew."
            ) from None
        if version not in range(1, FORMAT + 1):
            raise InputError(
                f"The checkpoint {self.path} has format {version}, but this fesplit reads up to "
                f"format {FORMAT}. Upgrade fesplit."
            )
        absent: dict[str, Any] = {}
        for old, new in itertools.zip_longest(stored, self._contents(), fillvalue=absent):
            if changed := [key for key in old | new if old.get(key) != new.get(key)]:
                raise InputError(
                    f"The checkpoint {self.path} is from another mesh, element or set of fields: "
                    f"for {new.get('name', old.get('name'))!r} it has {changed[0]} = "
                    f"{old.get(changed[0])}, and this problem has {new.get(changed[0])}. "
                    "Resume with the first run's problem."
                )
        return _from_format_1(header) if version == 1 else header

    def _rows(self, field: int, width: int, first: int, last: int) -> Array:
        """Read some rows of a field's table. Not collective."""
        with zipfile.ZipFile(self.path) as archive, archive.open(f"field{field}.npy") as member:
            np.lib.format.read_magic(member)
            np.lib.format.read_array_header_1_0(member)
            member.seek(8 * width * int(first), 1)
            data = member.read(8 * width * int(last - first))
        return np.frombuffer(data, "<f8").reshape(-1, width)

    def read(self) -> tuple[Memory, dict[str, Any]]:
        """Return the memory and the progress, or refuse a checkpoint that does not fit."""
        comm, task = self._comm, f"Reading the checkpoint {self.path}"
        header = on_root(comm, task, self._header, InputError)
        stepper = header["stepper"]
        vectors = np.empty((stepper["vectors"], self._layout.size))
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
        return Memory(stepper["name"], list(vectors), stepper["notes"]), header["progress"]


def _from_format_1(header: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has the state of a splitting, whose memory stands among the progress."""
    notes = {key: header["progress"].pop(key) for key in ("tau", "control", "correction")}
    return header | {"stepper": {"name": "splitting", "vectors": 1, "notes": notes}}
