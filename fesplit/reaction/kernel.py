"""What the reaction flow needs from a kernel."""

from dataclasses import dataclass
from typing import Protocol

from fesplit.core.parallel import Array


@dataclass(frozen=True)
class Outcome:
    """The work of one call on this rank, and where it got stuck.

    Attributes:
        explicit: Explicit steps, summed over the nodes.
        implicit: Rosenbrock steps, likewise.
        node: A node that could not go on, or −1.
        time: The time that this node reached.
    """

    explicit: int
    implicit: int
    node: int = -1
    time: float = 0.0


class Kernel(Protocol):
    """A reaction on arrays (species, nodes). Both methods are collective."""

    def evaluate(self, w: Array, t: float, rate: Array, diagonal: Array | None) -> float:
        """Fill in f and the Jacobian's diagonal; return this rank's largest spectral radius."""

    def advance(
        self, w: Array, q: Array | None, t: float, tau: float, rtol: float, atol: Array
    ) -> Outcome:
        """Integrate w' = f(w) − q in place, with one absolute tolerance for each species."""
