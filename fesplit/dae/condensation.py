"""Static condensation: eliminating the species that only react from a Newton system."""

from collections.abc import Sequence

import numpy as np

from fesplit.arrays.nodal import NodalMatrix
from fesplit.operators.subsystem import Subsystem
from fesplit.reaction.flow import ReactionFlow
from fesplit.reaction.linearised import Linearised
from fesplit.runtime.parallel import Array, total


class Condensation:
    """I − γJ at all nodes, with the species that have no linear terms eliminated.

    Attributes:
        matrices: What stays of it for each subsystem, or None for the identity.
    """

    def __init__(
        self,
        reaction: ReactionFlow,
        subsystems: Sequence[Subsystem],
        jacobians: list[Array],
        gamma: float,
    ) -> None:
        shared = {name for subsystem in subsystems for name in subsystem.species}
        self._comm, self.gamma = reaction.comm, gamma
        with np.errstate(all="ignore"):
            self._parts = [
                (
                    group,
                    Linearised(
                        slopes, gamma, [k for k, n in enumerate(group.species) if n in shared]
                    ),
                )
                for group, slopes in zip(reaction.groups, jacobians, strict=True)
            ]
        self.matrices = {subsystem: self._matrix(subsystem) for subsystem in subsystems}

    def _matrix(self, subsystem: Subsystem) -> NodalMatrix | None:
        diagonal, bands, reacts = np.ones(subsystem.constraints.unknowns), [], False
        for group, part in self._parts:
            names = [group.species[k] for k in part.shared]
            places = {
                i: subsystem.species[name]
                for i, name in enumerate(names)
                if name in subsystem.species
            }
            reacts = reacts or bool(places)
            for i, rows in places.items():
                diagonal[rows] = part.complement[i, i]
                bands += [(rows, at, part.complement[i, j]) for j, at in places.items() if j != i]
        if bands:
            used = total(self._comm, [values.any() for _, _, values in bands])
            bands = [band for band, flag in zip(bands, used, strict=True) if flag]
        return NodalMatrix(diagonal, bands) if reacts else None

    def condense(self, r: Array) -> None:
        """Turn a right side into that of `matrices`, in place."""
        with np.errstate(all="ignore"):
            for group, part in self._parts:
                part.condense(group.view(r))

    def complete(self, r: Array) -> None:
        """Solve for the eliminated species, in place."""
        with np.errstate(all="ignore"):
            for group, part in self._parts:
                part.complete(group.view(r))

    def derivative(self, delta: Array) -> Array:
        """Return Jδ."""
        product = np.zeros_like(delta)
        for group, part in self._parts:
            np.einsum("ijn,jn->in", part.jacobian, group.view(delta), out=group.view(product))
        return product

    def damped(self, r: Array) -> Array:
        """Return (I − γJ)⁻¹ r; it is infinite where the step passes over a growing mode."""
        with np.errstate(all="ignore"):
            for group, part in self._parts:
                part.damp(group.view(r))
                group.view(r)[:, part.overtaken & group.view(r).any(axis=0)] = np.inf
        return r
