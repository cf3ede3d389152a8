"""What a run needs to go on from some time. A checkpoint stores just this."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fesplit.runtime.parallel import Array, Mask


@dataclass(frozen=True, eq=False)
class StepperState:
    """A stepper's history and scales, in a form that does not depend on the ranks.

    Attributes:
        name: "splitting" or "multistep". Another stepper has no use for it.
        vectors: Vectors in the layout of the state.
        notes: Numbers and lists, fit for JSON.
    """

    name: str
    vectors: Sequence[Array]
    notes: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The left limit of a run at some time, from which its next segment starts.

    Its Q is M u + S. Here M is that of the next segment, since a density that jumps leaves its
    field continuous.

    Attributes:
        t: The time.
        u: The raw values.
        stored: S as it was before any jump, or None to take it from the values.
        assigned: Which fields the user has just given their values, or None if there are none.
        stepper: What the stepper knows, or None to forget that.
        signature: Numbers that show whether the equations have changed; see `has_jumped`.
    """

    t: float
    u: Array
    stored: Array | None = None
    assigned: Mask | None = None
    stepper: StepperState | None = None
    signature: list[float] | None = None
