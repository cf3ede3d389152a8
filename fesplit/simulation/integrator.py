"""Putting the parts together for one problem and one set of options."""

from collections.abc import Mapping

import numpy as np

from fesplit.discretization.system import DiscreteProblem, call_nodal
from fesplit.discretization.timeline import Timeline
from fesplit.errors import InputError, require_choice
from fesplit.linear.context import SolverContext, Work, user_options
from fesplit.linear.flows import METHODS, LinearFlow
from fesplit.model.problem import Problem
from fesplit.multistep import uniform
from fesplit.multistep.adaptive import AdaptiveMultistep, step_tolerance
from fesplit.multistep.control import Adaptive, Uniform
from fesplit.multistep.history import HIGHEST_ORDER
from fesplit.reaction.flow import ReactionFlow
from fesplit.runtime.parallel import Array
from fesplit.simulation.initial import resolve_right_inverse
from fesplit.simulation.settings import Settings
from fesplit.splitting.control import AdaptiveSteps, FixedSteps
from fesplit.splitting.corrections import CORRECTIONS, Correction, Custom
from fesplit.splitting.schemes import AROUND, SCHEMES
from fesplit.splitting.step import Splitting
from fesplit.splitting.stepper import SplittingStepper
from fesplit.stepping.interface import Counts, Flows, Stepper
from fesplit.stepping.norm import ErrorNorm
from fesplit.stepping.outlook import Outlook
from fesplit.stepping.progress import Progress


class Integrator:
    """The discrete problem, its flows and its stepper. Building it is collective.

    Args:
        problem: The problem.
        settings: The options.
        earlier: The one that this replaces within a run, since M or B have changed.

    Attributes:
        scheme: "multistep", or the name of a splitting.
    """

    def __init__(
        self, problem: Problem, settings: Settings, earlier: "Integrator | None" = None
    ) -> None:
        self._settings, self.scheme = settings, settings.chosen_scheme()
        self.discrete: DiscreteProblem = self._discretize(
            problem, earlier.discrete.conserved if earlier else {}
        )
        multistep, tolerance = self.scheme == "multistep", settings.chosen_tolerance()
        self.layout, self.timeline = self.discrete.layout, Timeline(problem)
        self.counts: Counts = earlier.counts if earlier else Counts()
        self.context: SolverContext = SolverContext(
            settings.solver,
            user_options(settings.petsc_options),
            tolerance=float(np.clip(1e-4 * (tolerance or 1), 1e-13, 1e-10)),
            capacity=4 if tolerance is None or multistep else 8,
            work=earlier.context.work if earlier else Work(),
        )
        inverse = resolve_right_inverse(problem, self.layout)
        self.flows = Flows(
            self.layout.parts(),
            LinearFlow(self.discrete.blocks, inverse, self.context),
            self._reaction(tolerance),
        )
        if earlier:
            self.flows.reaction.steps = earlier.flows.reaction.steps
        self.stepper = self._multistep(tolerance) if multistep else self._splitting(tolerance)

    def _discretize(self, problem: Problem, conserved: Mapping[str, float]) -> DiscreteProblem:
        """Build the discrete problem, and turn to the multistep stepper where no splitting fits."""
        joined, multistep = callable(problem.right_inverse), self.scheme == "multistep"
        discrete = DiscreteProblem(problem, joined=joined, reacting=multistep, conserved=conserved)
        if multistep or discrete.obstacle is None:
            return discrete
        if self._settings.names_splitting:
            raise InputError(
                f"The splitting {self.scheme!r} cannot solve this problem: {discrete.obstacle}. "
                "Drop `scheme`, `correction` and `linear`, or give scheme='multistep'."
            )
        self.scheme = "multistep"
        return discrete if discrete.reacting else self._discretize(problem, conserved)

    def _reaction(self, tolerance: float | None) -> ReactionFlow:
        """Return the flow of f, whose errors stay well below those of the steps."""
        kinetics, given = self.discrete.kinetics, self._settings.reaction_tolerance
        inner = tolerance / 100 if tolerance else 1e-8
        if self.scheme != "multistep":
            return ReactionFlow(kinetics, given or max(inner, 1e-13))
        inner = min(inner, step_tolerance(tolerance, HIGHEST_ORDER) / 10 if tolerance else 1e-11)
        # The split form has τρ ≲ 1, so a node that needs more sub-steps is stuck at a jump of f.
        return ReactionFlow(kinetics, given or max(inner, 1e-13), attempts=2000)

    def _absolute(self) -> Array:
        """Return the user's absolute tolerance of each field, or zero."""
        given, names = self._settings.absolute_tolerance, self.flows.fields.names
        if not isinstance(given, Mapping):
            return np.full(len(names), given or 0.0)
        by_name = {getattr(key, "name", key): value for key, value in given.items()}
        for name in by_name:
            require_choice("field in `absolute_tolerance`", name, names)
        return np.array([by_name.get(name, 0.0) for name in names], dtype=float)

    def _norm(self, tolerance: float, of_a_step: float, share: float) -> ErrorNorm:
        return ErrorNorm(self.flows, of_a_step, of_a_step / tolerance * self._absolute(), share)

    def _multistep(self, tolerance: float | None) -> Stepper:
        settings, span = self._settings, self._settings.end - self._settings.start
        # The nodal forces cost two products in each step.
        watched = settings.watched or settings.open_ended
        wanted = (-np.inf if watched else settings.end) if settings.needs_multipliers else np.inf
        if tolerance is None:
            assert settings.step is not None
            norm = ErrorNorm(self.flows, uniform.TOLERANCE, 0 * self._absolute(), share=1.0)
            control = Uniform(settings.order or 2, settings.step)
            return uniform.UniformMultistep(self.flows, norm, control, self.counts, wanted, span)
        order = settings.order or HIGHEST_ORDER
        return AdaptiveMultistep(
            self.flows,
            self._norm(tolerance, step_tolerance(tolerance, order), share=0.1),
            Adaptive(order, wary=self.flows.linear.nonlinear),
            self.counts,
            wanted,
            span,
            Outlook(self.flows, self.timeline.signals, span, settings.open_ended),
            Progress(settings.open_ended),
        )

    def _splitting(self, tolerance: float | None) -> Stepper:
        settings = self._settings
        scheme = AROUND if settings.correction == "flow" else SCHEMES[self.scheme]
        method = METHODS[settings.linear or "sdirk2"]
        splitting = Splitting(self.flows, scheme, self._correction(), method, self.counts)
        if tolerance is None:
            assert settings.step is not None
            return SplittingStepper(FixedSteps(splitting, settings.step), settings.end)
        # Without extrapolation the local errors add up, so they have to be smaller.
        margin = 0.3 if method.damps else min(0.3, tolerance ** (1 / splitting.order))
        norm = self._norm(tolerance, margin * tolerance, share=1.0)
        base = settings.every or settings.end - settings.start
        control = AdaptiveSteps(splitting, norm, base, Progress(settings.open_ended, splits=True))
        return SplittingStepper(control, settings.end)

    def _correction(self) -> Correction:
        choice, flows = (
            self._settings.correction or "auto",
            (self.flows.linear, self.flows.reaction),
        )
        if isinstance(choice, str):
            return CORRECTIONS[choice](*flows)
        return Custom(*flows, lambda u, f, x, t: call_nodal(choice, [u, f], x, t, {}))
