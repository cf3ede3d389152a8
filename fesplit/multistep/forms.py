"""Choosing between the split and the coupled form."""

import math
from dataclasses import dataclass, field

from fesplit.linear.flows import LinearFlow
from fesplit.multistep import parameters
from fesplit.runtime.parallel import largest


def mild_step(linear: LinearFlow, t: float) -> float:
    """Return the step up to which the linear terms are not stiff, or zero. Collective.

    Gershgorin's theorem bounds their rates. A constraint counts as infinitely stiff.
    """
    fastest = 0.0
    for block in (solver.block for solver in linear.solvers):
        stiffness, mass = block.stiffness(t), block.mass()
        if block.constraints.spans or (stiffness is not None and not stiffness.is_symmetric):
            return 0.0
        if stiffness is not None:
            rates = stiffness.row_norms() / mass.diagonal()
            # For degree 1, a consistent mass is at least half of its diagonal (Wathen, 1987).
            fastest = max(fastest, largest(block.comm, rates) * (1 if mass.is_diagonal else 2))
    return parameters.MILD_LINEAR_STEP / fastest if fastest else 0.0


@dataclass
class FormChoice:
    """Takes the split form where it is safe, and the coupled form where that gains time.

    Attributes:
        split: Whether the present form is the split one.
        radius: The last rate ρ at which the reaction acts on the species with linear terms.
        waited: The steps since the last change, or since the split form reached its limit.
        patience: The number of such steps after which the other form is considered.
        mild: The `mild_step`, or zero where no error test watches the stability.
        species: The most species that react with each other.
    """

    split: bool = True
    radius: float = 0.0
    waited: int = 0
    patience: int = field(default_factory=lambda: parameters.STEPS_BEFORE_CHANGE)
    mild: float = 0.0
    species: int = 1

    def limit(self, radius: float) -> float:
        """Return the longest step of the split form: either of its two parts has to be mild."""
        if not radius:
            return math.inf
        further = min(self.mild, parameters.LONGEST_SPLIT_STEP / radius)
        return max(parameters.STABLE_SPLIT_STEP / radius, further)

    @property
    def longest(self) -> float:
        """The longest step of the present form."""
        return self.limit(self.radius) if self.split else math.inf

    def review(self, tau: float) -> None:
        """Choose the form for the next step, whose errors would allow the length τ."""
        self.waited = self.waited + 1 if not self.split or tau > self.longest else 0
        price = max(self.species / parameters.SPECIES_OF_EQUAL_COST, 1)
        if self.split and (self.waited >= price * self.patience or tau > 4 * price * self.longest):
            self.couple(self.radius)
        elif (
            not self.split
            and price * self.waited > self.patience
            and tau < parameters.RESUMING_SPLIT_STEP * price * self.limit(self.radius)
        ):
            self.split, self.waited, self.patience = True, 0, 2 * self.patience

    def couple(self, radius: float) -> None:
        """Change to the coupled form."""
        self.split, self.radius, self.waited = False, radius, 0

    def fit(self, tau: float, may_split: bool, margin: float = 1.0) -> None:
        """Choose the form for a step that is given; the split one only within a `margin`."""
        self.split = may_split and tau <= margin * self.limit(self.radius)

    def note(self, radius: float) -> None:
        """Learn ρ at the newest state."""
        self.radius = radius
