"""Putting the parts together for one problem and one set of options."""

from typing import Any

from dolfinx import fem

from fesplit.core.errors import SolveError
from fesplit.core.parallel import Array, largest, total
from fesplit.discretization.monitors import build_monitor
from fesplit.discretization.system import DiscreteProblem, call_nodal
from fesplit.linear.flows import METHODS, LinearFlow
from fesplit.linear.options import SolverContext
from fesplit.model.constraints import is_lumped
from fesplit.model.problem import Problem
from fesplit.reaction.flow import ReactionFlow
from fesplit.simulation.initial import resolve_right_inverse, rewind
from fesplit.simulation.results import State
from fesplit.simulation.settings import Settings
from fesplit.splitting.control import AdaptiveSteps, FixedSteps
from fesplit.splitting.corrections import CORRECTIONS, Correction, Custom
from fesplit.splitting.schemes import SCHEMES
from fesplit.splitting.step import Splitting


class Integrator:
    """The flows and the step control of a run, and the view of its states. All is collective."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._origin = rewind(problem, settings.start)
        self._discrete = discrete = DiscreteProblem(problem, joined=callable(problem.right_inverse))
        self.layout = discrete.layout
        tolerance = settings.tolerance
        options = {key.lstrip("-"): value for key, value in settings.petsc_options.items()}
        self.context = SolverContext(settings.solver, options)
        if tolerance is not None:
            self.context.capacity = 8
            self.context.tolerance = max(min(self.context.tolerance, 1e-4 * tolerance), 1e-13)
        inverse = resolve_right_inverse(problem, self.layout)
        self.linear = LinearFlow(discrete.blocks, METHODS[settings.linear], inverse, self.context)
        inner = settings.reaction_tolerance or (
            1e-8 if tolerance is None else max(tolerance / 100, 1e-13)
        )
        self.reaction = ReactionFlow(discrete.kinetics, inner)
        self.splitting = Splitting(
            SCHEMES[settings.scheme], self._correction(), self.linear, self.reaction
        )
        if tolerance is None:
            assert settings.step is not None
            self.control = FixedSteps(self.splitting, settings.step)
        else:
            absolute = settings.absolute_tolerance or tolerance
            self.control = AdaptiveSteps(self.splitting, tolerance, absolute, settings.every or 1.0)
        self._monitors = {
            name: build_monitor(item, name, problem) for name, item in settings.monitors.items()
        }

    def _correction(self) -> Correction:
        choice = self._settings.correction
        if isinstance(choice, str):
            return CORRECTIONS[choice](self.linear, self.reaction)
        return Custom(
            self.linear, self.reaction, lambda u, f, x, t: call_nodal(choice, [u, f], x, t, {})
        )

    def _on_constraint(self, u: Array, t: float, tau: float) -> tuple[Array, float]:
        """Return the state that the user is handed, and its constraint residual."""
        residual, size = self.linear.residual(u, t), largest(self.layout.comm, u)
        bound = 1e-8 if self.splitting.ends_on_constraint else 1e-14
        if not self._settings.project or residual <= bound * size:
            return u, residual
        u = self.linear.project(u, t, self.splitting.linear_share * tau)
        residual = self.linear.residual(u, t)
        if residual > 1e-6 * max(size, largest(self.layout.comm, u)):
            raise SolveError(
                f"The constraints {', '.join(map(repr, self._problem.constraints))} are violated "
                f"by {residual:.3g} at t = {t:.6g}. They contradict each other, or the solver in "
                "`petsc_options` is too inexact."
            )
        return u, residual

    def _multipliers(self, u: Array, t: float, spacing: float) -> dict[str, float | fem.Function]:
        if not (self._settings.multipliers and self.linear.constrained):
            return {}
        rate, found = self.reaction.evaluate(u, t)[0], {}
        for solver in self.linear.constrained:
            span = solver.block.span
            values = solver.multipliers(u[span], rate[span], t, spacing)
            for name, rows in solver.constraints.spans.items():
                found[name] = self._discrete.constraints[name].multiplier(values[rows])
        return {name: found[name] for name in self._problem.constraints}

    def observe(self, u: Array, t: float, step: int) -> State:
        """Put the state into the problem's fields, and compute all that is reported with it."""
        problem, settings, tau = self._problem, self._settings, self.control.tau
        u, residual = self._on_constraint(u, t, tau if step else 0.0)
        # G′ looks back into the last step; before the first one, it looks ahead.
        ahead = min(settings.next_stop(t)[0] - t, tau if settings.step else 1e-3 * tau)
        multipliers = self._multipliers(u, t, (tau if step else -ahead) / 16)
        self.layout.write(u)
        self._origin.left = [u[self.layout.span(field)] for field in problem.fields]
        if problem.time is not None:
            problem.time.value = t
        fields: dict[str, Any] = {}
        for field, values in zip(problem.fields, self._origin.left, strict=True):
            if is_lumped(field):
                fields[field.name] = float(total(self.layout.comm, values.sum()))
            else:
                fields[field.name] = fem.Function(field.function_space, name=field.name)
                fields[field.name].x.array[:] = field.x.array
        monitors = {name: monitor(t) for name, monitor in self._monitors.items()}
        return State(t, step, fields, multipliers, monitors, residual)
