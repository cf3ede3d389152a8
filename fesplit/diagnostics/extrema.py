"""Warning of new extrema that come from convection on a coarse mesh. All is collective."""

import contextlib
import warnings
from collections.abc import Container

from mpi4py import MPI

import numpy as np

from fesplit.dae.system import DiscreteDAE
from fesplit.errors import FesplitWarning, SolveError
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, Indices, largest, total

# The fraction of its range by which a field has to leave it: without stabilisation, and with it,
# which leaves about a tenth at any front.
_OVERSHOOT = 0.1, 0.25
# Beyond this cell Péclet number, the Galerkin method oscillates.
_PECLET = 2
# For degree 1 on a line, the skew part over the mass is this multiple of speed over cell size.
_SKEW_OF_A_CROSSING = 3


class Extrema:
    """Holds each scalar field to the maximum principle.

    A field may leave the range of its initial and prescribed values only as fast as its terms would
    move a uniform state at that level.
    """

    def __init__(self, system: DiscreteDAE, stabilised: Container[str]) -> None:
        self._system = system
        watched = [
            (subsystem, span, name)
            for subsystem in system.subsystems
            for name, span in zip(subsystem.fields.names, subsystem.fields.spans, strict=True)
            if name in subsystem.species and name in subsystem.local_fields and not subsystem.bounds
        ]
        self._fractions = np.array([[_OVERSHOOT[name in stabilised]] for _, _, name in watched])
        self._watched = [item[:2] for item in watched]
        imposed = [(_imposed(subsystem), span) for subsystem, span in self._watched]
        self._imposed = [x[(x >= span.start) & (x < span.stop)] for x, span in imposed]
        self._limits: Array | None = None
        self._begun = False

    def check(self, u: Array, t: float, endless: bool = False) -> None:
        """Look at the state after a step, which may be an `endless` one, and warn once."""
        if not self._watched:
            return
        if self._begun and self._only_diffuses(t):
            self._limits = None
            return
        self._begun = True
        rows = []
        for (subsystem, span), dofs in zip(self._watched, self._imposed, strict=True):
            own = u[subsystem.span]
            parts = own[span], own[dofs]
            rows.append([(-x.min(initial=np.inf), x.max(initial=-np.inf)) for x in parts])
        ends, given = total(self._system.fields.comm, rows, MPI.MAX).swapaxes(0, 1)
        if self._limits is None:
            self._limits, self._start, self._since = ends, t, np.full(ends.shape, t)
        self._limits = limits = np.maximum(self._limits, given)
        # A field that was uniform has no range yet, and one of rounding errors none that counts.
        ranges = limits.sum(axis=1, keepdims=True)
        margins = self._fractions * np.maximum(
            ranges, 1e-8 * np.abs(ends).max(axis=1, keepdims=True)
        )
        for k, side in np.argwhere(ends > limits + margins):
            subsystem, span = self._watched[k]
            sign, age = 2 * side - 1, np.inf if endless else t - self._start
            since = np.inf if endless else t - self._since[k, side]
            excess = ends[k, side] - limits[k, side] - margins[k, 0]
            # The terms need not be defined on a uniform state.
            with contextlib.suppress(SolveError):
                if ranges[k] > 0 and _peclet(subsystem, self._skew(subsystem, span, t)) > _PECLET:
                    rise = self._rise(subsystem, span, u, t, sign, limits[k, side])
                    level = max(limits[k] * [-1, 1], key=abs)
                    peclet, rate = (
                        self._convection(subsystem, span, u, t, level)
                        if not rise or excess > rise * since
                        else (0, 0)
                    )
                    if peclet > _PECLET:
                        # Rough data overshoot at first anyway, so the flow has to cross a cell.
                        if not endless and rate * age < 1:
                            continue
                        self._warn(
                            subsystem,
                            span,
                            sign * u[subsystem.span],
                            t,
                            sign * ends[k, side],
                            peclet,
                        )
                        return
            limits[k, side], self._since[k, side] = ends[k, side], t

    def _only_diffuses(self, t: float) -> bool:
        """Tell whether no watched field has a term that could be convection."""
        subsystems = [subsystem for subsystem, _ in self._watched]
        matrices = (subsystem.stiffness(t) for subsystem in subsystems)
        return not any(x.nonlinear for x in subsystems) and all(
            x.is_symmetric for x in matrices if x
        )

    def _convection(
        self, subsystem: Subsystem, span: slice, u: Array, t: float, level: float
    ) -> tuple[float, float]:
        """Return the largest cell Péclet number and speed over cell size, at a uniform level.

        A diffusivity that depends on the field is skew too, but not there.
        """
        plateau, mass = u[subsystem.span].copy(), subsystem.mass().diagonal()[span]
        plateau[span] = level
        terms = self._skew(subsystem, span, t, plateau)
        rates = terms[0] / np.where(mass > 0, _SKEW_OF_A_CROSSING * mass, np.inf)
        return _peclet(subsystem, terms), largest(subsystem.comm, rates)

    def _skew(self, subsystem: Subsystem, span: slice, t: float, u: Array | None = None) -> Array:
        """Return the skew part and the diagonal of a field's own terms, as of late or at u."""
        x, matrices = np.zeros(subsystem.constraints.unknowns), subsystem.tangents(t)
        x[span] = np.random.default_rng(0).choice([-1, 1], span.stop - span.start)
        if u is not None and (terms := subsystem.nonlinear) is not None:
            matrices = [
                x for x in (subsystem.stiffness(t), terms.derivative(u, t)) if x is not None
            ]
        found = np.zeros((2, len(x)))
        for matrix in matrices:
            found += matrix @ x - matrix.transposed(x), matrix.diagonal()
        found[0, subsystem.constraints.dofs] = 0
        return np.abs(found[:, span])

    def _rise(
        self, subsystem: Subsystem, span: slice, u: Array, t: float, sign: int, level: float
    ) -> float:
        """Return the fastest rate at which the field would move outwards from a uniform level."""
        state, own = u.copy(), u[subsystem.span].copy()
        own[span] = sign * level
        state[subsystem.span] = own
        with np.errstate(all="ignore"):
            rate = subsystem.force(own, t) / subsystem.mass().diagonal()
        rate += self._system.reaction.rate(state, t)[subsystem.span]
        rate[subsystem.constraints.dofs[subsystem.constraints.fixed]] = 0
        with np.errstate(all="ignore"):
            paces = (
                sum(np.abs(x @ np.sin(np.arange(len(own)))) for x in subsystem.tangents(t))
                / subsystem.mass().diagonal()
            )
        rate[np.abs(rate) <= 1e-10 * abs(level) * np.nan_to_num(paces)] = 0
        return float(total(subsystem.comm, np.nanmax(sign * rate[span], initial=0), MPI.MAX))

    def _warn(
        self, subsystem: Subsystem, span: slice, u: Array, t: float, value: float, peclet: float
    ) -> None:
        heights, self._watched = np.zeros(len(u)), []
        heights[span] = u[span] + total(subsystem.comm, -u[span].min(initial=np.inf), MPI.MAX)
        number = f"{peclet:.2g}" if peclet < 1e8 else "unbounded"
        warnings.warn(
            f"The mesh does not resolve the convection: at t = {t:.6g}, the field "
            f"{subsystem.fields.locate(heights)} reaches {value:.4g}, which its data do not allow. "
            f"The cell Péclet number is {number}, above {_PECLET}. Give the field `stabilised = "
            "true` (in Python, add fesplit.stabilisation) and perhaps bounds, or refine the mesh "
            "there.",
            FesplitWarning,
            stacklevel=2,
        )


def _imposed(subsystem: Subsystem) -> Indices:
    """Return the unknowns whose values come from outside their field."""
    constraints = subsystem.constraints
    forces = np.zeros(constraints.size)
    for name in (x.name for x in constraints.nodal if x.relation or subsystem.acts_on[x.name][1:]):
        forces[constraints.spans[name]] = 1
    linked = np.flatnonzero(constraints.transposed(forces)) if constraints.nodal else np.empty(0)
    return np.union1d(constraints.dofs[constraints.fixed], linked).astype(int)


def _peclet(subsystem: Subsystem, terms: Array) -> float:
    """Estimate the largest cell Péclet number from the skew part and the diagonal."""
    return largest(subsystem.comm, terms[0] / np.maximum(terms[1], 1e-9 * terms[0] + 1e-300))
