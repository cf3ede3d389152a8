"""What a stepper hands to a checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fesplit.runtime.parallel import Array


@dataclass(frozen=True, eq=False)
class Memory:
    """All that a stepper needs to go on, in a form that does not depend on the ranks.

    Attributes:
        stepper: "splitting" or "multistep". Another stepper takes the state alone.
        vectors: The state, and then further vectors of its layout.
        notes: Numbers and lists, fit for JSON.
    """

    stepper: str
    vectors: Sequence[Array]
    notes: dict[str, Any]
