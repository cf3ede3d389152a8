"""From a validated case file to a Problem and the options of its run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import fesplit
from fesplit.cases.conditions import build_constraints, build_monitor, build_source
from fesplit.cases.equations import Equations
from fesplit.cases.fields import build_field
from fesplit.cases.geometry import build_domain, require_half_plane
from fesplit.cases.names import warn_of_names
from fesplit.cases.parts import Parts
from fesplit.cases.schema import CaseFile
from fesplit.cases.symbols import Symbols, resolve_numbers


@dataclass(frozen=True)
class Case:
    """A problem, with the arguments of `fesplit.solve` in three groups.

    Attributes:
        method: The interval and the numerical method.
        stepping: The step control, and the reasons to stop early.
        reporting: Monitors and output.
        symbols: The mesh and the names.
    """

    problem: fesplit.Problem
    method: dict[str, Any]
    stepping: dict[str, Any]
    reporting: dict[str, Any]
    symbols: Symbols


def build_case(case: CaseFile, folder: Path, comm: MPI.Comm) -> Case:
    """Build the problem; `folder` is where the case file lies. Collective."""
    numbers = resolve_numbers(case, folder, comm)
    symbols = Symbols(build_domain(case.mesh, folder, numbers, comm), numbers, case.model)
    if symbols.axisymmetric:
        require_half_plane(symbols.domain, case.model)
    time, output = case.time, case.output
    # A parameter of that name keeps its meaning.
    steady = str(time.end).strip().lower() == "steady" and time.end not in {
        *case.parameters,
        *case.definitions,
    }
    sizes: dict[str, Any] = {
        key: "steady"
        if steady and key == "end"
        else symbols.number(f"{section}.{key}", getattr(table, key))
        for section, table, keys in (
            ("time", time, "start end step max_step tolerance reaction_tolerance steady"),
            ("output", output, "every checkpoint_every"),
        )
        for key in keys.split()
    }
    absolute = time.absolute_tolerance
    sizes["absolute_tolerance"] = (
        {name: symbols.number(f"time.absolute_tolerance.{name}", x) for name, x in absolute.items()}
        if isinstance(absolute, dict)
        else symbols.number("time.absolute_tolerance", absolute)
    )
    parts = Parts(symbols)
    fields = {
        name: build_field(name, table, symbols, parts, sizes["start"], case.model.seed, folder)
        for name, table in case.fields.items()
    }
    symbols.scope = symbols.scope.having(fields, integral=parts.integral)
    constraints = build_constraints(case, fields, symbols)
    problem = fesplit.Problem(
        list(fields.values()),
        **Equations(case, fields, symbols).terms,
        constraints=constraints,
        point_sources={k: build_source(k, x, fields, symbols) for k, x in case.sources.items()},
        time=symbols.time,
        lumped=case.model.lumped,
        right_inverse=case.model.right_inverse,
    )
    pressures = {
        name: item.multiplier
        for name, item in constraints.items()
        if isinstance(item, fesplit.Divergence | fesplit.Weak)
    }
    visible = {name: item for name, item in pressures.items() if name not in case.definitions}
    symbols.scope = symbols.scope.having(visible | dict(symbols.scope.names))
    method = time.model_dump(include={"scheme", "order", "correction", "linear", "solver"})
    method |= {
        key: sizes.pop(key)
        for key in ("start", "end", "reaction_tolerance")
        if sizes[key] is not None
    }
    reporting = {key: sizes.pop(key) for key in ("every", "checkpoint_every")}
    reporting["monitors"] = {
        name: build_monitor(name, table, symbols) for name, table in case.monitors.items()
    }
    stepping = {key: value for key, value in sizes.items() if value is not None}
    stepping["stops"] = [symbols.number("time.stops", stop) for stop in time.stops]
    stepping["stop_when"] = {
        name: symbols.number(f"monitors.{name}.stop_at", table.stop_at)
        for name, table in case.monitors.items()
        if table.stop_at is not None
    }
    warn_of_names(case, symbols, pressures)
    return Case(
        problem,
        method | {"petsc_options": case.petsc_options},
        stepping,
        reporting | {"format": output.format},
        symbols,
    )
