"""The names that the expressions of a case may use."""

import functools
import graphlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fesplit
from fesplit.cases import axis
from fesplit.cases.expressions import Scope
from fesplit.cases.loading import beside, located
from fesplit.cases.operations import FUNCTIONS, OPERATORS, Operation
from fesplit.cases.schema import CaseFile, DataTable, ModelTable
from fesplit.cases.syntax import names_in, parse
from fesplit.errors import InputError
from fesplit.io.tables import readings
from fesplit.model.parts import Indicator, Parameter
from fesplit.runtime.parallel import anywhere, on_root

RESERVED = ("x", "y", "z", "t", "pi", "normal")


def resolve_numbers(case: CaseFile, folder: Path, comm: MPI.Comm) -> Scope:
    """Evaluate the parameters and read the tables, which may all use each other. Collective."""
    groups = {"parameters": case.parameters, "definitions": case.definitions, "tables": case.tables}
    homes: dict[str, str] = {}
    trees = {}
    for group, items in groups.items():
        for name, source in items.items():
            with located(f"{group}.{name}"):
                taken = [*FUNCTIONS, "inside", "random"] if group == "tables" else []
                if name in (*RESERVED, *taken) or not name.isidentifier():
                    raise InputError(
                        f"A name is letters, digits and _, and none of {', '.join(RESERVED)}"
                        f"{' or the functions' * bool(taken)}. Rename it."
                    )
                if name in homes or (group == "definitions" and name in case.fields):
                    raise InputError(
                        f"The name is also in [{homes.get(name, 'fields')}]. Rename one."
                    )
                homes[name] = group
                trees[name] = parse(source.points or 0 if isinstance(source, DataTable) else source)
    uses = {name: names_in(tree, case.tables) & set(homes) for name, tree in trees.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"{homes[cycle[0]]}: {' → '.join(cycle)} define each other. Break that cycle."
        ) from None
    numbers: dict[str, float] = {"pi": math.pi}
    tables: dict[str, Operation] = {}
    scope = Scope(numbers, {name: trees[name] for name in case.definitions}, tables)
    for name in order:
        with located(f"{homes[name]}.{name}"):
            if name in case.parameters:
                numbers[name] = number(scope, case.parameters[name])
            elif name in case.tables:
                load = functools.cache(
                    functools.partial(_table, case.tables[name], scope, folder, comm)
                )
                # Readings need not make a function.
                if name not in (case.fit.data.values() if case.fit else ()):
                    load()
                tables[name] = (1, function := lambda x, load=load: load()(x), function)
    return scope


def number(scope: Scope, source: Any) -> float:
    """Evaluate an expression that has to be one number."""
    if not isinstance(value := scope.evaluate(source), float):
        raise InputError("This needs one number.")
    return value


def table_readings(table: DataTable, scope: Scope, folder: Path, comm: MPI.Comm) -> Any:
    """Return the rows of a table, for a fit. Collective."""
    return _table(table, scope, folder, comm, readings)


def _table(
    table: DataTable, scope: Scope, folder: Path, comm: MPI.Comm, read: Any = fesplit.table
) -> Any:
    if (table.file is None) == (table.points is None) or (table.points and table.columns):
        raise InputError("Give either `file`, and perhaps `columns`, or `points`.")
    if table.file is None:
        return read(scope.evaluate(table.points))
    path = beside(folder, table.file)
    return on_root(
        comm,
        f"Reading {path}",
        lambda: read(path, table.columns, table.decimal),
        InputError,
    )


class Symbols:
    """Turns expressions into UFL. Parameters are Constants, so a new value compiles nothing.

    Attributes:
        numbers: The scope of pi and the parameters.
        scope: That of all variables.
        time: The Constant for t.
        weight: The factor in all integrals: 2πx around an axis, 4πx² in a sphere, and else 1.
        axisymmetric: Whether x is a radius, of either kind.
    """

    def __init__(self, domain: fesplit.Domain, numbers: Scope, model: ModelTable) -> None:
        axisymmetric = model.axisymmetric or model.spherical
        self.domain, self.numbers, mesh = domain, numbers, domain.mesh
        self.time, self.axisymmetric = fem.Constant(mesh, 0.0), axisymmetric
        coordinates = [*ufl.SpatialCoordinate(mesh), ufl.zero(), ufl.zero()]
        self.weight = 2 * math.pi * coordinates[0] if axisymmetric else 1
        self.weight *= 2 * coordinates[0] if model.spherical else 1
        self.operations = {**OPERATORS, **FUNCTIONS, **numbers.operations}
        self.operations |= axis.operations(mesh, model.spherical) if axisymmetric else {}
        names: dict[str, Any] = {name: Parameter(mesh, x) for name, x in numbers.names.items()}
        names |= dict(zip("xyz", coordinates, strict=False))
        names |= {"pi": math.pi, "t": self.time, "normal": ufl.FacetNormal(mesh)}
        self.regions = _Regions(domain)
        self._spaces: dict[tuple[Any, int, tuple[int, ...]], fem.FunctionSpace] = {}
        identity = {"identity": parse(f"identity({3 if axisymmetric else mesh.geometry.dim})")}
        self.scope = Scope(
            names,
            identity | dict(numbers.definitions),
            self.operations,
            self.regions,
            used=numbers.used,
        )

    def apply(self, name: str, *arguments: Any) -> Any:
        """Apply an operation, such as "grad", as it is meant in this case's coordinates."""
        return self.operations[name][2](*arguments)

    def space(self, mesh: Any, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
        """Return a Lagrange space, which all fields of its kind share."""
        key = mesh, degree if mesh.topology.dim else 0, shape
        if key not in self._spaces:
            self._spaces[key] = fem.functionspace(mesh, ("Lagrange", *key[1:]))
        return self._spaces[key]

    def number(self, key: str, source: Any) -> Any:
        """Evaluate an expression of the parameters alone; None stays None."""
        with located(key):
            return None if source is None else number(self.numbers, source)

    def expression(self, key: str, source: Any, shape: tuple[int, ...] | None = ()) -> Any:
        """Evaluate an expression, or a list of them, of a given shape. A plain 0 fits any."""
        with located(key):
            value = ufl.as_ufl(self.scope.evaluate(source))
            if shape is None or value.ufl_shape == shape:
                return value
            if {value.ufl_shape, shape} == {(), (1,)}:
                return ufl.as_vector([value]) if shape else value[0]
            if isinstance(value, ufl.classes.Zero) and not value.ufl_shape:
                return ufl.zero(*shape)
            wanted = f"a list of {shape[0]} values" if shape else "one scalar value"
            raise InputError(f"This needs {wanted}, but has the shape {value.ufl_shape}.")


class _Regions:
    """The indicators of groups of cells; see `Scope.regions`."""

    def __init__(self, domain: fesplit.Domain) -> None:
        self._domain = domain
        self._known: dict[tuple[str, ...], fem.Function] = {}

    def _indicator(self, group: str) -> fem.Function:
        mesh = self._domain.mesh
        if (group,) not in self._known:
            self._known[group,] = fesplit.indicator(
                mesh, self._domain.find(group, mesh.topology.dim)
            )
        return self._known[group,]

    def __call__(self, groups: Sequence[str], whole: bool) -> list[fem.Function]:
        found = {
            group: self._indicator(group) for group in groups if not (whole and group == "default")
        }
        if not whole:
            return list(found.values())
        if not found:
            raise InputError("A value by region needs a group of cells as a key.")
        comm, counts = self._domain.mesh.comm, sum(item.x.array for item in found.values())
        if anywhere(comm, np.any(counts > 1)):
            raise InputError(f"The groups {', '.join(found)} overlap. Give each cell one value.")
        if "default" not in groups and anywhere(comm, np.any(counts < 1)):
            raise InputError(
                f"Some cells are in none of {', '.join(found)}. Add their group, or `default`."
            )
        if (key := (*found, "default")) not in self._known:
            self._known[key] = Indicator(next(iter(found.values())).function_space)
            self._known[key].x.array[:] = 1 - counts
        return [found.get(group, self._known[key]) for group in groups]
