"""The assembled terms of (M u + S(u, t))′ + K u + N(u, t) + Bᵀλ = M f + F(t), B u = G(t)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.arrays.matrix import Matrix
from fesplit.operators.constraints import ConstraintMatrix
from fesplit.runtime.parallel import Array, Indices, Mask, magnitude


class Nonlinear(Protocol):
    """The term N(u, t) of a subsystem. The methods are collective.

    Attributes:
        latest: What `jacobian` returned last.
    """

    latest: Matrix | None

    def residual(self, u: Array, t: float) -> Array:
        """Return N."""

    def jacobian(self, u: Array, t: float) -> Matrix:
        """Return N′, and keep it."""

    def derivative(self, u: Array, t: float) -> Matrix:
        """Return N′ alone."""


class Storage(Protocol):
    """The term d/dt S(u, t) + M(u, t) u′ of a subsystem. The methods are collective.

    Attributes:
        linear: The constant part of M.
        latest: That matrix plus the derivative from the last call of `jacobian`.
        singular: Whether its diagonal has zeros.
        timed: Whether S depends on time.
        differenced: Which fields have an S.
        pointwise: For which of those it is a nonlinear function of the values at each point.
        lumped: Which of those take it at their nodes.
    """

    linear: Matrix
    latest: Matrix
    singular: bool
    timed: bool
    differenced: Mask
    pointwise: Mask
    lumped: Mask

    def stored(self, u: Array, t: float) -> Array:
        """Return S."""

    def residual(self, u: Array, t: float, base: Array) -> Array:
        """Return S(u, t) + M(u, t) (u − base)."""

    def jacobian(self, u: Array, t: float, base: Array) -> None:
        """Renew `latest`."""

    def stopped(self, u: Array, delta: Array, t: float) -> Array:
        """Return a change of u that ends on the first step of S that each node would pass."""

    def steps(self, u: Array) -> Array:
        """Return about how much u changes from each node to its neighbours."""


class Bounds(Protocol):
    """The bounds of a subsystem's unknowns. The methods are collective.

    A sink would push up a node of negative weight, and so lift a field off its lower bound. On
    elements with such nodes the bounds therefore hold for the Bernstein coefficients.

    Attributes:
        basis: The nodal values of that basis, and the inverse matrix; None for the nodal basis.
    """

    basis: tuple[Matrix, Matrix] | None

    def room(self, u: Array, t: float) -> Array:
        """Return how far each coefficient may change downwards and upwards, as two rows."""

    def at(self, t: float) -> Array:
        """Return the lower and the upper limit of each unknown, as two rows."""

    def require(self, u: Array, t: float, chosen: Mask, label: str) -> None:
        """Raise an InputError if u lies outside at some of the `chosen` unknowns."""

    def multipliers(self, contact: Array, t: float) -> Mapping[str, tuple[Array, Any]]:
        """Hand each constraint its part of the contact forces, as rows and as a Function."""


@dataclass(frozen=True, eq=False)
class Term:
    """One of the assembled terms of the residual, at some state.

    Attributes:
        value: Its value.
        jacobian: Its latest Jacobian, or None if it holds no field.
        linear: Whether the value is that matrix times the state.
    """

    value: Array
    jacobian: Matrix | None = None
    linear: bool = False


@dataclass(frozen=True, eq=False)
class Spaces:
    """What the solvers know of a subsystem's function spaces. The callables are collective.

    Attributes:
        dimension: The dimension of the mesh.
        nodal: Whether all unknowns are point values.
        edges: Whether there is just one field, in H(curl).
        node_sets: A number for each field, which is the same for those on the same nodes.
        overlaps: Which pairs of fields lie on the same cells.
        lumped: Which fields are lumped unknowns.
        integrals: Which of those stand for an integral of the others.
        laplacian: Gives the energy that harmonic extensions minimise.
        coarsening: Gives the interpolation from degree 1, or None if there is none to do.
        auxiliary_spaces: Gives the gradient and the interpolation from Lagrange spaces to H(curl).
        ramp: Gives a function that varies as slowly as the domain allows, with mean zero.
    """

    dimension: int
    nodal: bool
    edges: bool
    node_sets: Sequence[int]
    overlaps: Mask
    lumped: Mask
    integrals: Mask
    laplacian: Callable[[], Matrix]
    coarsening: Callable[[], Matrix | None]
    auxiliary_spaces: Callable[[], tuple[Matrix, Matrix]]
    ramp: Callable[[], Array]

    @property
    def interfaces(self) -> Mask:
        """Which pairs of fields lie on parts that share no cells."""
        return np.asarray(~(self.overlaps | self.lumped | self.lumped[:, None]))


@dataclass(eq=False)
class Subsystem:
    """Unknowns that the assembled terms and the constraints couple with each other, and no others.

    The callables are collective. Those that take the time return the same object for as long
    as its value is the same, and callers must not write to it.

    Attributes:
        fields: Its fields.
        positions: Their numbers among all fields.
        span: Its place in the state.
        species: The place of each component within that, by its name.
        spaces: What the solvers know of the function spaces.
        massless: Whether M has zeros on its diagonal.
        coupled_mass: Whether M couples fields.
        inert: Whether there is nothing but a regular M, so that no solve is needed.
        constant_mass: Gives M.
        storage: S and the density that varies, or None.
        metric: Gives the scalar product of projections: M, or the mass of density 1 in its place.
        stiffness: Gives K(t), or None for zero.
        nonlinear: N, or None for zero.
        source: Gives F(t), or None for zero.
        exchange: Builds `stiffness` and `nonlinear` without the terms that only move things about.
        bounds: The limits of the unknowns, or None.
        constraints: B.
        acts_on: For each constraint, the positions of its fields.
        values: Gives G(t).
        timed: Whether G may depend on time.
        extent: Gives the size that each field's prescribed values have anywhere on the mesh. That
            shows whether a small value in G is a rounding error.
        clock: Confines a time to the interval in which the data are smooth.
    """

    fields: Fields
    positions: list[int]
    span: slice | Indices
    species: Mapping[str, slice]
    spaces: Spaces
    massless: bool
    coupled_mass: bool
    inert: bool
    constant_mass: Callable[[], Matrix]
    storage: Storage | None
    metric: Callable[[], Matrix]
    stiffness: Callable[[float], Matrix | None]
    nonlinear: Nonlinear | None
    source: Callable[[float], Array | None]
    exchange: Callable[[], tuple[Callable[[float], Matrix | None], Nonlinear | None]]
    bounds: Bounds | None
    constraints: ConstraintMatrix
    acts_on: Mapping[str, Sequence[int]]
    values: Callable[[float], Array]
    timed: bool
    extent: Callable[[float], Array]
    clock: Callable[[float], float]
    _sum: tuple[Matrix, ...] = ()

    @property
    def name(self) -> str:
        """The names of the fields."""
        return ", ".join(self.fields.names)

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""
        return self.constraints.comm

    @property
    def algebraic(self) -> bool:
        """Whether some equations are algebraic, since M may be singular or there are relations."""
        singular = self.storage and self.storage.singular
        return self.massless or self.coupled_mass or bool(singular or self.constraints.relations)

    @property
    def regular(self) -> bool:
        """Whether Q = M u with a regular M, and there are no bounds."""
        return not (self.algebraic or self.storage or self.bounds)

    @property
    def elliptic(self) -> bool:
        """Whether M may be singular on a whole field, and not just on lumped ones. Collective."""
        if self.coupled_mass or not self.algebraic:
            return self.coupled_mass
        massless = self.fields.sizes(1.0 * (self.mass().diagonal() == 0))
        return bool(massless[~self.spaces.lumped].any())

    @property
    def local_fields(self) -> list[str]:
        """The fields that only their own terms and nodal constraints move."""
        if self.coupled_mass or not self.spaces.nodal or (self.storage and self.storage.timed):
            return []
        rows = [x.name for x in self.constraints.sparse] + [x.name for x in self.constraints.dense]
        pushed = {k for name in rows for k in self.acts_on[name]}
        return [name for k, name in enumerate(self.fields.names) if k not in pushed]

    def without_transport(self) -> "Subsystem":
        """Return the terms that a sum over a body sees, from the forms with the test function 1."""
        stiffness, nonlinear = self.exchange()
        return replace(self, stiffness=stiffness, nonlinear=nonlinear, _sum=())

    def mass(self) -> Matrix:
        """Return the latest Q′."""
        return self.constant_mass() if self.storage is None else self.storage.latest

    def terms(self, u: Array, t: float, linear: bool = True, nonlinear: bool = True) -> list[Term]:
        """Return K u, −F and N(u), as far as they are there and wanted."""
        terms = []
        if linear and (stiffness := self.stiffness(t)) is not None:
            terms.append(Term(stiffness @ u, stiffness, linear=True))
        if (source := self.source(t)) is not None:
            terms.append(Term(-source))
        if nonlinear and self.nonlinear is not None:
            terms.append(Term(self.nonlinear.residual(u, t), self.nonlinear.latest))
        return terms

    def tangents(self, t: float) -> list[Matrix]:
        """Return the latest Jacobians of the `terms`."""
        found = [self.stiffness(t), self.nonlinear and self.nonlinear.latest]
        return [item for item in found if isinstance(item, Matrix)]

    def force(self, u: Array, t: float) -> Array:
        """Return minus the sum of the `terms`."""
        force = np.zeros(len(u))
        for term in self.terms(u, t):
            force -= term.value
        return force

    def jacobian(self, t: float) -> Matrix | None:
        """Return the sum of the `tangents`, or None for zero."""
        if len(parts := self.tangents(t)) < 2:
            return next(iter(parts), None)
        if self._sum[:-1] != tuple(parts):
            self._sum = *parts, parts[1].plus(1.0, parts[0])
        return self._sum[-1]

    def stiffness_diagonal(self, t: float) -> Array:
        """Return the magnitudes on the diagonals of the `tangents`, added up."""
        parts = (np.abs(matrix.diagonal()) for matrix in self.tangents(t))
        return np.asarray(sum(parts, np.zeros(self.constraints.unknowns)))

    def demands(self, values: Array) -> Array:
        """Return the largest constraint value on this rank for each field, in its units."""
        sizes, constraints = np.zeros(len(self.fields.names)), self.constraints
        for name, rows in constraints.spans.items():
            field = self.acts_on[name][0]
            sizes[field] = max(sizes[field], magnitude(values[rows] / constraints.row_norms[rows]))
        return sizes
