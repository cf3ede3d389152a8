"""The parts of the mesh that the fields of a case live on, and integrals over them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

import fesplit
from fesplit.cases.geometry import place
from fesplit.cases.schema import Placed
from fesplit.cases.symbols import Symbols
from fesplit.discretization.assembly.integrals import integral_on
from fesplit.discretization.forms.masking import home
from fesplit.discretization.geometry.regions import entities_of
from fesplit.runtime.parallel import anywhere


class Parts:
    """Keeps one submesh for each set of cells, and one unknown for each integral. Collective."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols, self._mesh = symbols, symbols.domain.mesh
        self._parts: list[Any] = []
        self._integrals: dict[Any, Any] = {}

    def mesh(self, table: Placed) -> Any:
        """Return the mesh of a field."""
        if (on := place(table, self._symbols)) is None:
            return self._mesh
        name, comm = ", ".join(map(str, table.on or [str(table.where)])), self._mesh.comm
        dimension, entities = entities_of(self._mesh, on, f"the part {name!r}")
        region, domain = fesplit.Region(dimension, entities), self._symbols.domain
        if dimension == self._mesh.topology.dim and domain.count(region) == domain.count():
            return self._mesh
        for part in (x for x in self._parts if x.topology.dim == dimension):
            if not anywhere(comm, not np.array_equal(np.sort(part.entities), entities)):
                return part
        self._parts.append(fesplit.submesh(self._mesh, region, name=name))
        return self._parts[-1]

    def integral(self, integrand: Any, groups: Sequence[str]) -> Any:
        """Return the integral of an expression; see `Scope.integral`."""
        if integrand.ufl_shape:
            entries = [
                self.integral(integrand[k, ...], groups) for k in range(integrand.ufl_shape[0])
            ]
            return ufl.as_tensor(entries)
        if (key := (integrand, *groups)) not in self._integrals:
            facets = bool(ufl.algorithms.extract_type(integrand, ufl.FacetNormal))
            table, own = (
                Placed.model_construct(on=list(groups) or None),
                home(self._mesh, integrand),
            )
            on = place(table, self._symbols, facets=facets, mesh=own)
            self._integrals[key] = integral_on(self._mesh, self._symbols.weight * integrand, on)
        return self._integrals[key]
