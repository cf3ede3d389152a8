"""One step of the corrected splitting."""

import numpy as np

from fesplit.control.stepper import Counts
from fesplit.dae.system import DiscreteDAE
from fesplit.errors import SolveError
from fesplit.runtime.parallel import Array, anywhere
from fesplit.splitting.corrections import Correction
from fesplit.splitting.linear_flows import Method, advance
from fesplit.splitting.schemes import Scheme


class Splitting:
    """Alternates the two flows.

    Attributes:
        order: The order to be expected.
        last_linear: What the last linear flow added to the state.
    """

    def __init__(
        self,
        system: DiscreteDAE,
        scheme: Scheme,
        correction: Correction,
        method: Method,
        counts: Counts,
    ) -> None:
        self.system, self.scheme, self.correction, self.method = system, scheme, correction, method
        self.counts = counts
        uncorrected = type(correction) is Correction
        reduced = uncorrected and system.constraints.present and system.reaction.groups
        self.order = 1 if reduced else int(min(scheme.order, method.order))
        self.last_linear: Array | None = None

    def step(self, u: Array, t: float, tau: float) -> Array:
        """Return the state after a step τ from u at t. Collective.

        The reaction flow solves w' = f(w) − q. The linear flow solves
        M v' + K v + Bᵀλ = F + M q with B v = G, and starts by projecting w.
        """
        u, times = u.copy(), dict.fromkeys(dict(self.scheme.stages), t)
        q = subtracted = None if "correct" in times else self.correction.compute(u, t, tau)
        for stage, fraction in self.scheme.stages:
            match stage:
                case "reaction":
                    self.system.reaction.advance(u, subtracted, times[stage], fraction * tau)
                case "linear":
                    self._linear(u, q, times[stage], fraction * tau)
                case "correct":
                    q = self.correction.compute(u, t, tau)
                case "shift" if q is not None:
                    u -= fraction * tau * q
            times[stage] += fraction * tau
        self.counts.corrections[self.correction.name] += 1
        self._require_finite(u, t + tau)
        return u

    def _linear(self, u: Array, q: Array | None, t: float, tau: float) -> None:
        before = u.copy()
        advance(self.system, self.method, u, q, t, tau)
        self.last_linear = np.subtract(u, before, out=before)

    def _require_finite(self, u: Array, t: float) -> None:
        fields = self.system.fields
        with np.errstate(all="ignore"):
            broken = anywhere(fields.comm, not np.isfinite(u @ u))
        if broken:
            raise SolveError(
                f"The field {fields.locate(np.abs(u))} blows up before t = {t:.6g}. Check that the "
                "stiffness has the sign of +∇w·∇v; take a smaller step, or give `tolerance` alone."
            )
