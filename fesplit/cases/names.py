"""Warning of names that probably do not mean what their author thinks."""

import warnings
from collections.abc import Container, Iterator

from fesplit.cases.schema import CaseFile
from fesplit.cases.symbols import Symbols
from fesplit.errors import FesplitWarning


def warn_of_names(case: CaseFile, symbols: Symbols, multipliers: Container[str]) -> None:
    """Look at a case whose expressions have all been evaluated."""
    for message in _findings(case, symbols, multipliers):
        warnings.warn(message, FesplitWarning, stacklevel=2)


def _findings(case: CaseFile, symbols: Symbols, multipliers: Container[str]) -> Iterator[str]:
    dimension, used = symbols.domain.mesh.geometry.dim, symbols.scope.used
    for name in (x for x in "xyz"[dimension:] if x in used):
        hint = " The radius is x, and the axis is y." * (case.model.axisymmetric and dimension > 1)
        yield (
            f"An expression uses {name}, which is 0 on a mesh in {dimension}D.{hint} "
            "Replace it, or drop it."
        )
    readings = list(case.fit.data.values()) if case.fit else []
    groups = {"parameters": case.parameters, "definitions": case.definitions, "tables": case.tables}
    for group, names in groups.items():
        for name in names:
            if name in multipliers and group != "tables":
                yield (
                    f"{group}.{name}: It hides the multiplier of the constraint {name!r}, so "
                    f"monitors that use {name} do not see that multiplier. Rename one of them."
                )
            elif name not in used and name not in readings:
                yield (
                    f"{group}.{name}: Nothing uses it. Check the spelling where it is meant, or "
                    "drop it."
                )
