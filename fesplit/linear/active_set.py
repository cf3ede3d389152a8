"""Keeping a Newton correction within bounds, by the primal-dual active set method."""

from collections.abc import Callable

import numpy as np

from fesplit.errors import SolveError
from fesplit.linear.elimination import Elimination
from fesplit.linear.iteration import IterationMatrix
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, Indices, Mask, anywhere, offsets, total

# These only end a search; no mesh has many more layers of cells.
_MOST_ROUNDS, _MOST_LAYERS = 1000, 256
_UNLIMITED = np.array([[-np.inf], [np.inf]])

type Solve = Callable[[Mask | None, Array], tuple[Array, Array]]


class ActiveSet:
    """The unknowns of a subsystem that lie on a bound. All is collective.

    Attributes:
        mask: Those unknowns, or None if no rank has one. It is a new object after each change.
        forces: The contact forces of the last solve, in the units of its load.
    """

    def __init__(self, subsystem: Subsystem, elimination: Elimination) -> None:
        self._comm, self._elimination = subsystem.comm, elimination
        self._is_tied = subsystem.constraints.tied
        self._start = offsets(subsystem.comm, subsystem.constraints.unknowns)[subsystem.comm.rank]
        self._sides = np.zeros(subsystem.constraints.unknowns, dtype=np.int8)
        self._none = np.zeros(len(subsystem.constraints.dofs))
        self._weights = np.random.default_rng(0).uniform(1, 2, len(self._sides))
        self.mask: Mask | None = None
        self.forces = np.zeros(len(self._sides))

    def _take(self, sides: np.ndarray) -> None:
        self._sides, self.mask = sides, sides != 0 if anywhere(self._comm, sides.any()) else None

    def _limits(self, matrix: IterationMatrix, room: Array) -> tuple[Array, Indices | None]:
        """Return the limits of the solver's unknowns; a tied one hands its own to its master.

        With ties, also return the global number of the unknown that each limit belongs to.
        """
        elimination, limits, origins, size = self._elimination, room.copy(), None, room.shape[1]
        if self._is_tied:
            # Each unknown follows one master, with this factor.
            factors = elimination.expand(np.ones(size), self._none)
            factors = factors if matrix.trial is None else matrix.trial @ factors
            with np.errstate(all="ignore"):
                limits = np.where(factors != 0, np.sort(room / factors, axis=0), _UNLIMITED)
            tied = elimination.eliminated[elimination.leaders[elimination.eliminated] >= 0]
            found = self._comm.allgather(
                (self._start + tied, elimination.leaders[tied], limits[:, tied])
            )
            numbers, masters, theirs = (np.hstack(x) for x in zip(*found, strict=True))
            masters, origins = masters - self._start, np.tile(self._start + np.arange(size), (2, 1))
            own = (masters >= 0) & (masters < size)
            for side, tighten in enumerate((np.maximum, np.minimum)):
                tighten.at(limits[side], masters[own], theirs[side, own])
                binds = np.flatnonzero(own)[limits[side, masters[own]] == theirs[side, own]]
                origins[side, masters[binds]] = numbers[binds]
        limits[:, elimination.eliminated] = _UNLIMITED
        return limits, origins

    def _hand_back(self, origins: Indices) -> None:
        """Move each force to the unknown whose bound exerts it."""
        places = np.where(self._sides > 0, origins[1], origins[0]) - self._start
        moved = places != np.arange(len(places))
        found = self._comm.allgather((places[moved] + self._start, self.forces[moved]))
        places, forces = (np.concatenate(x) for x in zip(*found, strict=True))
        own = (places >= self._start) & (places < self._start + len(moved))
        self.forces[moved] = 0
        self.forces[places[own] - self._start] = forces[own]

    def solve(
        self, solve: Solve, matrix: IterationMatrix, room: Array, slack: Array, shift: Array | float
    ) -> Array:
        """Return the correction δ within the limits `room`, starting from the last active set.

        Args:
            solve: Gives δ and the residual, from the active unknowns and a guess that fits them.
            matrix: The matrix, whose pattern shows the neighbours of a node.
            room: The lower and the upper limit of δ, as two rows.
            slack: For each unknown, the distance that is too small to change the set for.
            shift: What relations add to δ.
        """
        (low, high), origins = self._limits(matrix, room - shift)
        least, seen, releases = slack * np.abs(np.add(*matrix.diagonals)), set(), True
        layers, most_layers, delta = 0, _MOST_LAYERS, np.zeros(len(low))
        for _ in range(_MOST_ROUNDS):
            sides = self._sides
            # From the last δ, an inexact solve errs less and less, and does not stir up the set.
            guess = np.clip(delta, low, high) * (self.mask is not None)
            fixed = np.where(sides < 0, low, np.where(sides > 0, high, guess))
            delta, residual = solve(self.mask, self._elimination.expand(fixed, self._none))
            self.forces = self._elimination.restrict(residual) * (sides != 0)
            leaves = releases & (sides * self.forces < -least)
            joins = 1 * (delta > high + slack) - (delta < low - slack)
            marks = (sides * ~leaves + joins) @ np.sin(np.arange(len(sides)))
            leaving, joining, signature = total(self._comm, [leaves.sum(), abs(joins).sum(), marks])
            if not (leaving or joining):
                if origins is not None:
                    self._hand_back(origins)
                return self._elimination.expand(np.clip(delta, low, high), self._none)
            # A set that is too large would shrink by only one layer of cells in a round. So ever
            # more layers leave with it, until some have to come back.
            if joining and layers > 1:
                most_layers = layers // 2
            layers = 0 if joining else min(max(2 * layers, 1), most_layers)
            for _ in range(layers - 1):
                leaves |= matrix @ (leaves * self._weights) != 0
            # Without an M-matrix the method may cycle. From then on, nodes only join the set.
            releases = releases and (signature, most_layers) not in seen
            seen.add((signature, most_layers))
            self._take((sides * ~leaves + joins).astype(np.int8))
        raise SolveError("The contact set of the bounds does not settle. Try a lumped mass.")
