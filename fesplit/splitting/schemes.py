"""The splitting schemes, as data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    """Sub-flows in order, each with its fraction of the step, and the order with a correction.

    Among the stages, "correct" computes q anew and "shift" is the flow of w' = −q. Without a
    "correct", q is computed at the start, and the reaction flow subtracts it.
    """

    stages: tuple[tuple[str, float], ...]
    order: int


SCHEMES = {
    "lie": Scheme((("reaction", 1), ("linear", 1)), order=1),
    "lie-reversed": Scheme((("linear", 1), ("reaction", 1)), order=1),
    "strang": Scheme((("linear", 0.5), ("reaction", 1), ("linear", 0.5)), order=2),
    "strang-reversed": Scheme((("reaction", 0.5), ("linear", 1), ("reaction", 0.5)), order=2),
}
# Strang splitting as Bertoli and Vilmart arrange it, for the correction `flow`.
AROUND = Scheme(
    (
        ("reaction", 0.5),
        ("correct", 0),
        ("shift", 0.5),
        ("linear", 1),
        ("shift", 0.5),
        ("reaction", 0.5),
    ),
    order=2,
)
