"""The checks in a run for what its tolerance does not cover, above all the error in space."""

import numpy as np
import ufl

from fesplit.diagnostics.extrema import Extrema
from fesplit.diagnostics.narrow_sources import warn_of_narrow_sources
from fesplit.diagnostics.regrowth import Regrowth
from fesplit.diagnostics.spurious_flow import warn_of_spurious_flow
from fesplit.discretization.spaces.nodes import assign
from fesplit.errors import SolveError
from fesplit.model.constraints import Divergence
from fesplit.model.problem import Problem
from fesplit.runtime.parallel import largest
from fesplit.simulation.integrator import Integrator, absolute_tolerances
from fesplit.simulation.observers import AcceptedStep
from fesplit.simulation.settings import Settings

# A flow that needs less than this fraction of the body force to drive it is rounding.
_ROUNDING = 1e-9


class Diagnostics:
    """Warns where it is cheap to see that a result is off. An `Observer`; all is collective."""

    def __init__(self, problem: Problem, integrator: Integrator, settings: Settings) -> None:
        self._problem, self._steady = problem, settings.stationary
        self._span = np.inf if self._steady else settings.end - settings.start
        self.restart(integrator)
        self._regrowth = None
        if tolerance := settings.chosen_tolerance():
            self._regrowth = Regrowth(absolute_tolerances(integrator.system, settings), tolerance)
        times = np.linspace(settings.start, settings.end, 5).tolist()
        warn_of_narrow_sources(problem, sorted(set(map(integrator.discrete.clock, times))))

    def restart(self, integrator: Integrator) -> None:
        """Take the stepper's state as given."""
        stabilised = [
            row.name
            for (row, _), form in self._problem.stiffness.items()
            if isinstance(form, ufl.Form) and form.integrals_by_type("interior_facet")
        ]
        self._integrator, self._extrema = integrator, Extrema(integrator.system, stabilised)
        self._extrema.check(integrator.stepper.u, integrator.stepper.t)

    def observe(self, step: AcceptedStep) -> None:
        """Look at the state after a step."""
        self.check()
        if self._regrowth is not None:
            self._regrowth.check(self._integrator.system, step.end, step.new)

    def check(self) -> None:
        """Look at the stepper's state."""
        stepper = self._integrator.stepper
        self._extrema.check(stepper.u, stepper.t, endless=self._steady)

    def conclude(self) -> None:
        """Look at the last velocities."""
        layout, stepper = self._integrator.layout, self._integrator.stepper
        for subsystem in self._integrator.system.subsystems:
            for name in subsystem.constraints.spans:
                item = self._problem.constraints[name]
                if not (isinstance(item, Divergence) and subsystem.spaces.nodal) or largest(
                    subsystem.comm, subsystem.values(stepper.t)[subsystem.constraints.spans[name]]
                ):
                    continue
                span, u = (
                    subsystem.fields.spans[subsystem.acts_on[name][0]],
                    stepper.u[subsystem.span].copy(),
                )
                parts = [
                    subsystem.mass().diagonal() / self._span,
                    *(x.diagonal() for x in subsystem.tangents(stepper.t)),
                ]
                drag, u[span] = largest(subsystem.comm, (sum(parts) * u)[span]), 0
                try:
                    force = largest(subsystem.comm, subsystem.force(u, stepper.t)[span])
                except SolveError:  # A viscosity may be infinite at rest.
                    continue
                if drag > _ROUNDING * force > 0:
                    assign(velocity := item.field.copy(), stepper.u[layout.span(item.field)])
                    velocity.name = item.field.name
                    warn_of_spurious_flow(velocity, stepper.t)
