"""Putting the parts together for one problem and one set of options."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fesplit.bdf import uniform
from fesplit.bdf.adaptive import AdaptiveBDF, step_tolerance
from fesplit.bdf.control import Adaptive, Uniform
from fesplit.bdf.parameters import HIGHEST_ORDER
from fesplit.bdf.sensitivities import PerturbedBDF, SensitivityBDF
from fesplit.control.forcing import Forcing
from fesplit.control.norm import ErrorNorm
from fesplit.control.stagnation import StagnationCheck
from fesplit.control.stepper import Counts, Stepper
from fesplit.control.windows import Windows
from fesplit.dae.system import DiscreteDAE
from fesplit.diagnostics.duplicate_nodes import warn_of_duplicate_nodes
from fesplit.discretization.assembly.lumping import StorageRules
from fesplit.discretization.problem import DiscreteProblem, call_nodal
from fesplit.discretization.spaces.field_terms import FieldTerms
from fesplit.discretization.spaces.layout import Layout
from fesplit.discretization.spaces.timeline import Timeline
from fesplit.errors import InputError, require_choice
from fesplit.linear.context import SolverContext, Work
from fesplit.model.problem import Problem
from fesplit.reaction.flow import ReactionFlow
from fesplit.runtime.parallel import Array
from fesplit.simulation.initial import resolve_right_inverse
from fesplit.simulation.settings import Settings
from fesplit.simulation.steady import LATE, Steady
from fesplit.splitting.control import AdaptiveSteps, FixedSteps
from fesplit.splitting.corrections import CORRECTIONS, Correction, Custom
from fesplit.splitting.linear_flows import METHODS
from fesplit.splitting.schemes import AROUND, SCHEMES
from fesplit.splitting.step import Splitting
from fesplit.splitting.stepper import SplittingStepper


@dataclass(frozen=True, eq=False)
class Integrator:
    """The discrete problem, its system and its stepper; `scheme` is that of `Statistics`."""

    discrete: DiscreteProblem
    timeline: Timeline
    system: DiscreteDAE
    stepper: Stepper
    scheme: str
    counts: Counts

    @property
    def layout(self) -> Layout:
        """The order of the state."""
        return self.discrete.layout


def build_integrator(
    problem: Problem,
    settings: Settings,
    signal: Callable[[], str | None],
    earlier: Integrator | None = None,
    base: Integrator | None = None,
) -> Integrator:
    """Put the parts together. Collective.

    Args:
        problem: The problem.
        settings: The options.
        signal: Names the signal that asks the run to stop, if there is one.
        earlier: The integrator that this one replaces within a run, since M or B have changed.
        base: The one whose steps it is to take, and whose work it adds to.
    """
    other = earlier or base
    conserved, rules = (
        earlier.discrete.conserved if earlier else {},
        other.discrete.rules if other else None,
    )
    discrete, scheme = _discretize(problem, settings, conserved, rules)
    multistep, tolerance, timeline = (
        scheme == "multistep",
        settings.chosen_tolerance(),
        Timeline(problem),
    )
    counts = earlier.counts if earlier else Counts()
    context = SolverContext(
        settings.solver,
        settings.petsc_options,
        tolerance=float(np.clip(1e-4 * (tolerance or 1), 1e-13, 1e-10)),
        capacity=4 if tolerance is None or multistep else 8,
        work=other.system.context.work if other else Work(),
        signal=signal,
        stationary=settings.stationary,
    )
    # The errors of the reaction's flow stay well below those of the steps.
    inner, limits = tolerance / 100 if tolerance else 1e-8, {}
    if multistep:
        inner = min(inner, step_tolerance(tolerance, HIGHEST_ORDER) / 10 if tolerance else 1e-11)
        # The split form has τρ ≲ 10, so a node that needs more sub-steps is stuck at a jump of f.
        limits = {"attempts": 2000}
    inner *= settings.tightening
    if discrete.transports:
        warn_of_duplicate_nodes(problem.mesh)
    system = DiscreteDAE(
        discrete.layout.parts(),
        discrete.subsystems,
        ReactionFlow(
            discrete.kinetics,
            settings.reaction_tolerance or max(inner, 1e-13),
            steps=earlier.system.reaction.steps if earlier else None,
            shared=[
                name
                for subsystem in discrete.subsystems
                if not subsystem.inert
                for name in subsystem.species
            ],
            **limits,
        ),
        discrete.guards,
        resolve_right_inverse(problem, discrete.layout),
        context,
    )

    def windows() -> Windows | None:
        terms = FieldTerms(problem)
        return Windows(system.fields, terms) if terms.names else None

    if settings.stationary:

        def bdf(tolerance: float, span: float) -> Stepper:
            forcing = Forcing(system, timeline.signals, span, True, np.inf, windows())
            norm = _norm(system, settings, tolerance, step_tolerance(tolerance, HIGHEST_ORDER), 0.1)
            checks = forcing, StagnationCheck(open_ended=True), tolerance
            return AdaptiveBDF(
                system, norm, Adaptive(HIGHEST_ORDER), counts, -np.inf, span, *checks
            )

        assert tolerance is not None
        steady = Steady(
            system, discrete.clock, timeline, tolerance, settings.tightening, counts, bdf
        )
        return Integrator(discrete, timeline, system, steady, "steady", counts)
    span, longest = settings.end - settings.start, settings.max_step or np.inf
    forcing = Forcing(
        system,
        timeline.signals,
        span,
        settings.open_ended,
        longest,
        windows() if multistep and tolerance and not base else None,
    )
    stepper = (
        _multistep(system, settings, counts, forcing, base is not None)
        if multistep
        else _splitting(system, settings, counts, scheme, forcing)
    )
    return Integrator(discrete, timeline, system, stepper, scheme, counts)


def _discretize(
    problem: Problem, settings: Settings, conserved: Mapping[str, float], rules: StorageRules | None
) -> tuple[DiscreteProblem, str]:
    """Return the discrete problem and the scheme, which is "multistep" where no splitting fits."""
    scheme = settings.chosen_scheme()
    build = partial(
        DiscreteProblem,
        problem,
        joined=callable(problem.right_inverse),
        conserved=conserved,
        rules=rules,
        start=LATE if settings.stationary else settings.start,
    )
    discrete = build(reacting=scheme == "multistep")
    if scheme == "multistep" or discrete.obstacle is None:
        return discrete, scheme
    if settings.names_splitting:
        raise InputError(
            f"The splitting {scheme!r} cannot solve this problem: {discrete.obstacle}. "
            "Drop `scheme`, `correction` and `linear`, or give scheme='multistep'."
        )
    return discrete if discrete.reacting else build(reacting=True), "multistep"


def absolute_tolerances(system: DiscreteDAE, settings: Settings) -> Array:
    """Return the user's absolute tolerance of each field, or zero."""
    given, names = settings.absolute_tolerance, system.fields.names
    if not isinstance(given, Mapping):
        return np.full(len(names), given or 0.0)
    by_name = {getattr(key, "name", key): value for key, value in given.items()}
    for name in by_name:
        require_choice("field in `absolute_tolerance`", name, names)
    return np.array([by_name.get(name, 0.0) for name in names], dtype=float)


def _norm(
    system: DiscreteDAE, settings: Settings, tolerance: float, of_a_step: float, small: float
) -> ErrorNorm:
    return ErrorNorm(
        system,
        of_a_step,
        of_a_step / tolerance * absolute_tolerances(system, settings),
        small,
        True,
    )


def _multistep(
    system: DiscreteDAE,
    settings: Settings,
    counts: Counts,
    forcing: Forcing,
    follows: bool,
) -> Stepper:
    tolerance, span = settings.chosen_tolerance(), settings.end - settings.start
    # The nodal forces cost two products in each step.
    watched = settings.watched or settings.open_ended
    wanted = (-np.inf if watched else settings.end) if settings.needs_multipliers else np.inf
    if tolerance is None:
        assert settings.step is not None
        absolute_tolerances(system, settings)  # A misspelt name is refused all the same.
        norm = ErrorNorm(system, uniform.TOLERANCE)
        control = Uniform(settings.order or 2, settings.step)
        return uniform.UniformBDF(
            system, norm, control, counts, wanted, span, min(100 * settings.tightening, 1)
        )
    order = settings.order or HIGHEST_ORDER
    kind = PerturbedBDF if follows else SensitivityBDF if settings.sensitivities else AdaptiveBDF
    return kind(
        system,
        _norm(system, settings, tolerance, step_tolerance(tolerance, order), small=0.1),
        Adaptive(order),
        counts,
        wanted,
        span,
        forcing,
        StagnationCheck(settings.open_ended),
        tolerance,
        settings.tightening,
    )


def _splitting(
    system: DiscreteDAE, settings: Settings, counts: Counts, name: str, forcing: Forcing
) -> Stepper:
    tolerance = settings.chosen_tolerance()
    scheme = AROUND if settings.correction == "flow" else SCHEMES[name]
    method = METHODS[settings.linear or "sdirk2"]
    splitting = Splitting(system, scheme, _correction(system, settings), method, counts)
    if tolerance is None:
        assert settings.step is not None
        return SplittingStepper(FixedSteps(splitting, settings.step), settings.end)
    # Without extrapolation the local errors add up, so they have to be smaller.
    margin = 0.3 if method.damps else min(0.3, tolerance ** (1 / splitting.order))
    norm = _norm(system, settings, tolerance, margin * tolerance, small=1.0)
    unit = settings.every or settings.end - settings.start
    control = AdaptiveSteps(
        splitting, norm, unit, forcing, StagnationCheck(settings.open_ended, splits=True)
    )
    return SplittingStepper(control, settings.end)


def _correction(system: DiscreteDAE, settings: Settings) -> Correction:
    if isinstance(choice := settings.correction or "auto", str):
        return CORRECTIONS[choice](system)
    return Custom(system, lambda u, f, x, t: call_nodal(choice, [u, f], x, t, {}))
