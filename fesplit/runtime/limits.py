"""The size past which an input is taken for a mistake."""

MAX_CELLS_PER_RANK = 20_000_000
