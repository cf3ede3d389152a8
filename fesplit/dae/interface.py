"""The discrete system, as the steps, the restart, steady states and the error norm see it.

    d/dt Q(u, t) + F(u, t) + Bᵀλ = 0,      B u = G(t),      lower ≤ u ≤ upper

Q = M u + S(u, t) is what the system conserves, and F is the residual. `DiscreteDAE` is the system
of a problem; `tests/dense.py` has one of small dense matrices. All methods are collective.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

from fesplit.arrays.fields import Fields
from fesplit.reaction.flow import ReactionFlow
from fesplit.runtime.parallel import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class ImplicitEquation:
    """M (u − P + γP′) + S(u, t) − H + γ (F(u, t) + Bᵀλ) = 0, within the constraints and bounds.

    In a BDF step, P is the predictor of u, and H is that of S less γ times its slope. In an
    implicit Euler step, γ is its length, P′ is zero, and P and H are the old values. A density
    that depends on the fields is no derivative of a Q, and enters as M(u).

    Attributes:
        t: The time of the new state.
        gamma: γ.
        predictor: P.
        slope: γP′.
        stored: H, or None if there is no storage.
        multipliers: A guess of λ.
        units: The error that each field may have, or zero where that is not yet known.
        tolerance: The relative error of the linear solves.
        forces: Whether the multipliers of the nodal rows are wanted; no solve needs them.
        by_node: Whether each node may stop at a step of its storage by itself. That is quick, but
            neighbours may cycle, whereas a line search along the whole correction cannot.
    """

    t: float
    gamma: float
    predictor: Array
    slope: Array | float
    stored: Array | None
    multipliers: Array
    units: Array
    tolerance: float
    forces: bool = True
    by_node: bool = True


@dataclass(frozen=True, eq=False)
class StorageUpdate:
    """How far a storage departs from its tangent along a correction δ.

    Attributes:
        step: What to take in place of δ if that overshoots, and else None.
        stored: S(u) + S′δ, which meets the discrete balance exactly.
        remainder: An estimate of the next correction.
        conserves: Whether the totals of S(u + δ) are those of `stored`.
    """

    step: Array | None
    stored: Array
    remainder: Array
    conserves: bool


@dataclass(frozen=True, eq=False)
class Correction:
    """The solution of one Newton system: δ, λ, the forces of any bounds, and what S makes of δ."""

    delta: Array
    multipliers: Array
    contact: Array | None = None
    storage: StorageUpdate | None = None


class Linearization(Protocol):
    """The system at one state.

    The Jacobian of the pointwise reaction is cheap, and is that of this state. The Jacobian of the
    assembled terms is that of the last call of `LinearSolver.renew`.

    Attributes:
        u: The state.
        radius: The rate at which the reaction acts on the species with linear terms, on this rank.
    """

    u: Array
    radius: float

    def mass(self, x: Array) -> Array:
        """Return Q′x."""

    def stiffness(self, x: Array) -> Array:
        """Return F′x without the reaction."""

    def diagonals(self) -> tuple[Array, Array]:
        """Return the diagonal of `mass`, and the magnitudes on that of `stiffness`."""

    def derivative(self) -> Array:
        """Estimate u′ from the diagonal of Q′. It is zero where a constraint gives the value."""

    def remainder(self, gamma: float, following: "Linearization") -> Array:
        """Estimate the correction that the reaction's curvature still asks for at `following`."""

    def term_sizes(self, gamma: float, changes: Array, trusted: bool) -> Array:
        """Return the magnitudes of S, of the terms of γF, and of γF′ times some changes, added up.

        Nonlinear assembled terms count only at a `trusted` state, since they may be huge at an
        iterate that has gone astray.
        """

    def propagated_errors(self, gamma: float, scales: Array, allowed: Array) -> Array:
        """Return the error that each field takes over from the `allowed` errors of the others."""


class LinearSolver(Protocol):
    """Solves with Q′ + γF′ under the constraints and bounds, like IDA's lsetup and lsolve."""

    def is_due(self, point: Linearization, equation: ImplicitEquation) -> bool:
        """Tell whether a new Jacobian would pay."""

    def renew(self, point: Linearization) -> None:
        """Evaluate the Jacobian of the assembled terms."""

    def expire(self) -> None:
        """Make a new Jacobian and a new preconditioner due."""

    def charge(self) -> None:
        """Count the last solve as work that a newer Jacobian would have saved."""

    def correct(
        self, point: Linearization, equation: ImplicitEquation, values: Array
    ) -> Correction:
        """Solve the Newton system at a point that meets the nodal rows; `values` are G."""

    def respond(self, load: Array, tolerance: float = 0.1, closed: bool = True) -> Array:
        """Solve with the last matrix and G = 0. A `closed` body keeps its content all the same."""

    def project(self, u: Array, t: float, bound: float) -> Array:
        """Move u onto the constraints with the last matrix, to the fraction `bound` of a field."""

    def require_unique(self) -> None:
        """Raise an InputError if the last matrix leaves some algebraic field undetermined."""


class Constraints(Protocol):
    """B u = G(t), and the bounds. No method writes to its arguments.

    Attributes:
        size: The length of G and of λ on this rank.
        present: Whether B has a row on any rank.
        timed: Whether G may depend on time.
        saddle: Whether some rows stay in the matrix, so that a solve has to find their λ.
        bounded: Whether there are bounds.
    """

    size: int
    present: bool
    timed: bool
    saddle: bool
    bounded: bool

    def values(self, t: float, checked: bool = True) -> Array:
        """Return G, and check that dependent rows agree."""

    def __matmul__(self, u: Array) -> Array: ...

    def local_sizes(self, values: Array) -> list[float]:
        """Return each field's largest entry of a vector like G, in its units and on this rank."""

    def prescribe(self, u: Array, t: float) -> Array:
        """Return u with the values that are prescribed at single nodes."""

    def impose(self, u: Array, values: Array) -> Array:
        """Return u with all nodal rows met; a tied value follows its partner."""

    def clip(self, u: Array, t: float) -> Array:
        """Return u within its bounds. Raise an InputError if a prescribed value lies outside."""

    def require_bounds(self, u: Array, t: float, chosen: Mask) -> None:
        """Raise an InputError if one of the `chosen` initial values lies outside its bounds."""

    def project(self, u: Array, t: float) -> Array:
        """Solve M (v − u) + Bᵀμ = 0 and B v = G for the `regular` unknowns; keep the others."""

    def violation(self, u: Array, t: float, like: Array | None = None) -> float:
        """Return the largest |B u − G| as a fraction of the size of its field, in u or `like`."""

    def require_met(self, u: Array, t: float, before: Array) -> None:
        """Raise a SolveError unless the projection u of a state meets the constraints."""

    def typical_sizes(self, t: float, end: float) -> Array:
        """Return the size that each field's constraint values have somewhere, up to `end`."""

    def forces(self, multipliers: Array) -> Array | None:
        """Return Bᵀλ, or None if a checkpoint cannot hold it."""

    def multipliers(self, forces: Array, gamma: float, t: float) -> Array:
        """Undo `forces`."""


class Positivity(Protocol):
    """Keeps a field's undershoots out of roots and denominators while it cannot be negative.

    Attributes:
        kept: The fields that are safeguarded, or None before the start.
    """

    kept: list[str] | None

    def keep(self, names: Collection[str]) -> None:
        """Safeguard these fields, and no others."""

    def note(self, u: Array) -> None:
        """Learn values that the user has given."""

    def hold(self, old: Array, new: Array) -> Array | None:
        """Return Newton's next iterate if a safeguarded field has changed its sign, else None."""

    def has_lost_sign(self, old: Array, new: Array, t: float) -> bool:
        """Tell whether any field has turned negative, although nothing drives it below zero."""

    def review(self, u: Array, t: float) -> bool:
        """Release the fields that are driven below zero, and tell whether there were any."""


class DAE(Protocol):
    """The system.

    Attributes:
        fields: The parts of its state.
        constraints: B, G and the bounds.
        positivity: The positivity safeguard.
        reaction: The pointwise part of F, which a split step integrates apart.
        nonlinear: Whether F has assembled terms that are not linear, whose Jacobian may lag.
        stores: Whether there is a storage, or a density that varies.
        pointwise: For which fields S is a nonlinear function of the values at each point.
        moments: Which fields may have unknowns that are no point values.
    """

    fields: Fields
    nonlinear: bool
    stores: bool
    pointwise: Mask
    moments: Mask

    @property
    def constraints(self) -> Constraints: ...

    @property
    def positivity(self) -> Positivity: ...

    @property
    def reaction(self) -> ReactionFlow: ...

    @property
    def solver(self) -> LinearSolver:
        """The solver of its Newton systems."""

    @property
    def algebraic(self) -> bool:
        """Whether some equations are algebraic, as far as the last Jacobian shows."""

    def regular(self) -> Mask:
        """Tell which unknowns are coupled only by a constant, regular M, and have no bounds."""

    def differential(self) -> Mask:
        """Tell which unknowns have a mass of their own, and so an initial value that counts."""

    def index_two(self, t: float) -> Mask:
        """Tell which fields are absent from their own equation, like a pressure."""

    def free_components(self) -> int:
        """Count the components with mass that no prescribed value holds."""

    def conserved(self, t: float, u: Array) -> Array:
        """Return Q."""

    def stored(self, t: float, u: Array) -> Array | None:
        """Return S, or None if there is no storage. Its last Jacobian stays as it is."""

    def residual(self, t: float, u: Array) -> Array:
        """Return F."""

    def smooth_for(self, t: float) -> float:
        """Return the time from t to the end of its segment, which may be infinite."""

    def data(self, t: float) -> Array:
        """Evaluate what depends on the time alone, and return G."""

    def linearize(self, t: float, u: Array, reaction: bool = True) -> Linearization:
        """Return the system at a state; without the `reaction`, the rest of it."""

    def note_state(self, t: float, u: Array) -> None:
        """Learn a state to start from, which shows the sizes of the fields and the index."""

    def poles_between(self, t: float, old: Array, new: Array) -> Indices:
        """Return the local unknowns at whose nodes a pole of the reaction lies between states."""

    def multipliers(self, t: float, u: Array, spacing: float) -> Array:
        """Compute λ from a state of a regular system alone; G′ is taken over `spacing`."""

    def secants(self, t: float, u: Array) -> Array:
        """Return the mean slope of S over the range of each `pointwise` field, or else NaN."""

    def front_heights(self, t: float, u: Array) -> Array:
        """Return how much each field changes across a cell that holds a kink of its storage."""

    def diffusion_rate(self, t: float) -> float:
        """Bound the fastest rate of the linear terms; infinite unless they only diffuse."""

    def wave_frequency(self, t: float) -> float:
        """Estimate the highest frequency of undamped waves in the linear terms, or return zero."""
