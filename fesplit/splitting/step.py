"""One step of the corrected splitting."""

import numpy as np

from fesplit.core.errors import SolveError
from fesplit.core.parallel import Array, anywhere, together
from fesplit.linear.flows import LinearFlow
from fesplit.reaction.flow import ReactionFlow
from fesplit.splitting.corrections import Correction, Flow
from fesplit.splitting.schemes import Scheme


class Splitting:
    """Alternates the two flows.

    Attributes:
        order: The order to be expected.
        ends_on_constraint: Whether a step's result satisfies the constraints.
    """

    def __init__(
        self, scheme: Scheme, correction: Correction, linear: LinearFlow, reaction: ReactionFlow
    ) -> None:
        self.scheme, self.correction = scheme, correction
        self.linear, self.reaction = linear, reaction
        reduced = type(correction) is Correction and linear.constrained and reaction.active
        self.order = 1 if reduced else int(min(scheme.order, linear.method.order))
        self._around = isinstance(correction, Flow)
        self.ends_on_constraint = scheme.stages[-1][0] == "linear" and not self._around
        self.linear_share = 1.0 if self._around else dict(scheme.stages)["linear"]

    def step(self, u: Array, t: float, tau: float) -> Array:
        """Return the state after a step τ from u at t. Collective.

        The reaction flow solves w' = f(w) − q. The linear flow solves
        M v' + K v + Bᵀλ = F + M q with B v = G, and starts by projecting w.
        """
        u = u.copy()
        if self._around:
            self._step_around(u, t, tau)
        else:
            q = self.correction(u, t, tau)
            flows = {"reaction": self.reaction.advance, "linear": self.linear.advance}
            clocks = {"reaction": t, "linear": t}
            for name, share in self.scheme.stages:
                flows[name](u, q, clocks[name], share * tau)
                clocks[name] += share * tau
        self._require_finite(u, t + tau)
        return u

    def _step_around(self, u: Array, t: float, tau: float) -> None:
        """Take a step of the `flow` correction, whose q is a sub-flow of its own."""
        self.reaction.advance(u, None, t, tau / 2)
        q = self.correction(u, t, tau)
        assert q is not None
        u -= tau / 2 * q
        self.linear.advance(u, q, t, tau)
        u -= tau / 2 * q
        self.reaction.advance(u, None, t + tau / 2, tau / 2)

    def _require_finite(self, u: Array, t: float) -> None:
        with np.errstate(all="ignore"):
            broken = anywhere(self.reaction.comm, not np.isfinite(u @ u))
        if broken:
            raise SolveError(
                f"The field {self.locate(np.abs(u))} blows up before t = {t:.6g}. Check that the "
                "stiffness has the sign of +∇w·∇v; take a smaller step, or correction='auto'."
            )

    def locate(self, sizes: Array) -> str:
        """Give the field and the place of the largest entry. Collective."""
        sizes, found = np.nan_to_num(sizes, nan=np.inf), [(-1.0, "")]
        with together(self.reaction.comm, "Locating a value"):
            for group in self.reaction.kinetics:
                if (part := sizes[group.span]).size:
                    found.append((part.max(), group.describe(int(part.argmax()))))
        return str(max(self.reaction.comm.allgather(max(found)))[1])
