"""The fields of a case, with their initial values."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem

import fesplit
from fesplit.cases.loading import beside, located
from fesplit.cases.parts import Parts
from fesplit.cases.schema import Earlier, FieldTable
from fesplit.cases.symbols import Symbols
from fesplit.discretization.spaces.submeshes import node_fractions
from fesplit.errors import InputError

_OF_A_LUMPED_UNKNOWN = ("density", "storage", "initial", "linear", "reaction", "source")


def build_field(
    name: str,
    table: FieldTable,
    symbols: Symbols,
    parts: Parts,
    start: float,
    seed: int,
    folder: Path,
) -> fem.Function:
    """Return a field with its initial value. Collective."""
    mesh, key = symbols.domain.mesh, f"fields.{name}"
    if name in symbols.scope.names:
        raise InputError(
            f"{key}: The name is that of a parameter or a coordinate. Rename the field."
        )
    if table.lumped_unknown:
        if stray := table.model_fields_set - {"lumped_unknown", *_OF_A_LUMPED_UNKNOWN}:
            raise InputError(
                f"{key}.{min(stray)}: A lumped unknown has only {', '.join(_OF_A_LUMPED_UNKNOWN)}."
            )
        field = fesplit.lumped_unknown(mesh, name)
    else:
        shape = (mesh.geometry.dim,) if table.vector else ()
        with located(key):
            mesh = parts.mesh(table)
        field = fem.Function(symbols.space(mesh, table.degree, shape), name=name)
    with located(f"{key}.initial"):
        if isinstance(table.initial, Earlier):
            # Results lie where fesplit was started, which need not be beside the case.
            path = beside(folder, table.initial.origin)
            path = path if path.exists() else beside(Path(), table.initial.origin)
            fesplit.restore(field, path, table.initial.field)
        else:
            evaluate_initial(field, table, symbols, start, seed)
    return field


def evaluate_initial(
    field: fem.Function, table: FieldTable, symbols: Symbols, start: float, seed: int
) -> None:
    """Give a field the value of its `initial` expression. Collective."""
    space, scope = field.function_space, symbols.numbers.having({"t": start})
    if not table.lumped_unknown and table.initial != 0:

        def fractions(groups: Sequence[str], whole: bool) -> list[np.ndarray]:
            return [node_fractions(space, item) for item in symbols.regions(groups, whole)]

        scope = scope.having(
            dict(zip("xyz", space.tabulate_dof_coordinates().T, strict=True)),
            regions=fractions,
            random=lambda stream: fesplit.noise(space, f"{seed} {stream}"),
        )
    value, width = scope.evaluate(table.initial, f"fields.{field.name}"), space.dofmap.bs
    parts = (
        value if isinstance(value, list) else [value] * (width if table.initial in (0, "0") else 1)
    )
    if len(parts) != width or any(isinstance(part, list) for part in parts):
        wanted = (
            f"a list of {width} values" if table.vector else "one value, unless `vector` is true"
        )
        raise InputError(f"This needs {wanted}.")
    for k, part in enumerate(parts):
        field.x.array[k::width] = part
