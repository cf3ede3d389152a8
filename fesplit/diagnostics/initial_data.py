"""Warning of values that the user has given, and that the constraints did not allow."""

import warnings

import numpy as np

from fesplit.dae.snapshot import Snapshot
from fesplit.dae.system import DiscreteDAE
from fesplit.errors import FesplitWarning
from fesplit.nonlinear.restart import CONSISTENT
from fesplit.runtime.parallel import Array

_ROUNDING = 1e-14


def warn_of_projection(
    system: DiscreteDAE, given: Snapshot, u: Array, end: float, label: str
) -> None:
    """Warn if the way from some `given` values to u has moved their free nodes. Collective."""
    fields, constraints, t = system.fields, system.constraints, given.t
    if given.assigned is None or u is given.u:
        return
    nodal, sizes = constraints.prescribe(given.u, t), fields.sizes(given.u)
    changes = fields.sizes((u - nodal) * system.differential()) * given.assigned
    # Like a prescribed value, an interface condition need not hold at first.
    changes[np.isin(fields.names, _at_interfaces(system))] = 0
    if not (changes > CONSISTENT * sizes).any():
        return
    if constraints.violation(nodal, t) <= _ROUNDING:
        # Algebraic equations may move a field that was given no value, as a load does a pressure.
        changes[sizes == 0] = 0
    # A prescribed sin(π) is zero, although it differs from a field that is zero throughout.
    changes[changes <= CONSISTENT * sizes + _ROUNDING * constraints.typical_sizes(t, end)] = 0
    for k in np.flatnonzero(changes)[:1]:
        warnings.warn(
            f"{label} violate the constraints, and were projected: values of "
            f"{fields.names[k]!r} changed by up to {changes[k]:.3g}, where the largest was "
            f"{sizes[k]:.3g}.",
            FesplitWarning,
            stacklevel=2,
        )


def _at_interfaces(system: DiscreteDAE) -> list[str]:
    """Return the fields that a relation or a tie to another distributed field acts on."""
    return [
        subsystem.fields.names[k]
        for subsystem in system.subsystems
        for rows in subsystem.constraints.nodal
        if rows.relation or not (rows.lumped or len(subsystem.acts_on[rows.name]) == 1)
        for k in subsystem.acts_on[rows.name]
    ]
