"""Method switching: the choice between the split and the coupled form."""

import math
from dataclasses import dataclass, field

from fesplit.bdf import parameters


@dataclass
class MethodSwitch:
    """Takes the split form where it is safe, and the coupled form where that gains time.

    Attributes:
        split: Whether the present form is the split one.
        radius: The last rate ρ at which the reaction acts on the species with linear terms.
        waited: The steps since the last change, or since the split form reached its limit.
        patience: The number of such steps after which the other form is considered.
        mild: The step up to which the linear terms are not stiff, or zero if that is unknown.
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
