"""Putting the parts together for one problem and one set of options."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fesplit.discretization.layout import Layout
from fesplit.discretization.system import DiscreteProblem, call_nodal
from fesplit.discretization.timeline import Timeline
from fesplit.errors import InputError, require_choice
from fesplit.linear.context import SolverContext, Work
from fesplit.linear.flows import METHODS, LinearFlow
from fesplit.model.problem import Problem
from fesplit.multistep import uniform
from fesplit.multistep.adaptive import AdaptiveMultistep, step_tolerance
from fesplit.multistep.control import Adaptive, Uniform
from fesplit.multistep.following import Follower, Leader
from fesplit.multistep.parameters import HIGHEST_ORDER
from fesplit.multistep.steady import Steady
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

# The data of a steady state are taken at this time, which in seconds is the age of the universe.
_LATE = 1e18


@dataclass(frozen=True, eq=False)
class Integrator:
    """The discrete problem, its flows and its stepper; `scheme` is that of `Statistics`."""

    discrete: DiscreteProblem
    timeline: Timeline
    flows: Flows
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
    leader: Integrator | None = None,
) -> Integrator:
    """Put the parts together. Collective.

    Args:
        problem: The problem.
        settings: The options.
        signal: Names the signal that asks the run to stop, if there is one.
        earlier: The integrator that this one replaces within a run, since M or B have changed.
        leader: The one whose steps it is to take, and whose work it adds to.
    """
    discrete, scheme = _discretize(problem, settings, earlier.discrete.conserved if earlier else {})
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
        work=other.flows.linear.context.work if (other := earlier or leader) else Work(),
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
    flows = Flows(
        discrete.layout.parts(),
        LinearFlow(discrete.blocks, resolve_right_inverse(problem, discrete.layout), context),
        ReactionFlow(
            discrete.kinetics,
            settings.reaction_tolerance or max(inner, 1e-13),
            steps=earlier.flows.reaction.steps if earlier else None,
            shared=[name for block in discrete.blocks if not block.inert for name in block.species],
            **limits,
        ),
        discrete.guards,
    )
    if settings.stationary:
        if not timeline.settles(_LATE):
            raise InputError(
                "A steady state takes the data as they are after a very long time, but these never "
                "stop changing. Make them constant, or give a number as `end`."
            )
        discrete.clock.low = discrete.clock.high = _LATE
        return Integrator(
            discrete,
            timeline,
            flows,
            Steady(flows, (tolerance or 0) * min(1e3 * settings.tightening, 1), counts),
            "steady",
            counts,
        )
    span, longest = settings.end - settings.start, settings.max_step or np.inf
    outlook = Outlook(flows, timeline.signals, span, settings.open_ended, longest)
    stepper = (
        _multistep(flows, settings, counts, outlook, leader is not None)
        if multistep
        else _splitting(flows, settings, counts, scheme, outlook)
    )
    return Integrator(discrete, timeline, flows, stepper, scheme, counts)


def _discretize(
    problem: Problem, settings: Settings, conserved: Mapping[str, float]
) -> tuple[DiscreteProblem, str]:
    """Return the discrete problem and the scheme, which is "multistep" where no splitting fits."""
    scheme = settings.chosen_scheme()
    build = partial(
        DiscreteProblem,
        problem,
        joined=callable(problem.right_inverse),
        conserved=conserved,
        start=_LATE if settings.stationary else settings.start,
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


def _absolute(flows: Flows, settings: Settings) -> Array:
    """Return the user's absolute tolerance of each field, or zero."""
    given, names = settings.absolute_tolerance, flows.fields.names
    if not isinstance(given, Mapping):
        return np.full(len(names), given or 0.0)
    by_name = {getattr(key, "name", key): value for key, value in given.items()}
    for name in by_name:
        require_choice("field in `absolute_tolerance`", name, names)
    return np.array([by_name.get(name, 0.0) for name in names], dtype=float)


def _norm(
    flows: Flows, settings: Settings, tolerance: float, of_a_step: float, share: float
) -> ErrorNorm:
    return ErrorNorm(flows, of_a_step, of_a_step / tolerance * _absolute(flows, settings), share)


def _multistep(
    flows: Flows,
    settings: Settings,
    counts: Counts,
    outlook: Outlook,
    follows: bool,
) -> Stepper:
    tolerance, span = settings.chosen_tolerance(), settings.end - settings.start
    # The nodal forces cost two products in each step.
    watched = settings.watched or settings.open_ended
    wanted = (-np.inf if watched else settings.end) if settings.needs_multipliers else np.inf
    if tolerance is None:
        assert settings.step is not None
        norm = ErrorNorm(
            flows, uniform.TOLERANCE, 0 * _absolute(flows, settings), share=1.0, capped=False
        )
        control = Uniform(settings.order or 2, settings.step)
        return uniform.UniformMultistep(
            flows, norm, control, counts, wanted, span, min(100 * settings.tightening, 1)
        )
    order = settings.order or HIGHEST_ORDER
    kind = Follower if follows else Leader if settings.sensitivities else AdaptiveMultistep
    return kind(
        flows,
        _norm(flows, settings, tolerance, step_tolerance(tolerance, order), share=0.1),
        Adaptive(order),
        counts,
        wanted,
        span,
        outlook,
        Progress(settings.open_ended),
        tolerance,
        settings.tightening,
    )


def _splitting(
    flows: Flows, settings: Settings, counts: Counts, name: str, outlook: Outlook
) -> Stepper:
    tolerance = settings.chosen_tolerance()
    scheme = AROUND if settings.correction == "flow" else SCHEMES[name]
    method = METHODS[settings.linear or "sdirk2"]
    splitting = Splitting(flows, scheme, _correction(flows, settings), method, counts)
    if tolerance is None:
        assert settings.step is not None
        return SplittingStepper(FixedSteps(splitting, settings.step), settings.end)
    # Without extrapolation the local errors add up, so they have to be smaller.
    margin = 0.3 if method.damps else min(0.3, tolerance ** (1 / splitting.order))
    norm = _norm(flows, settings, tolerance, margin * tolerance, share=1.0)
    base = settings.every or settings.end - settings.start
    control = AdaptiveSteps(
        splitting, norm, base, outlook, Progress(settings.open_ended, splits=True)
    )
    return SplittingStepper(control, settings.end)


def _correction(flows: Flows, settings: Settings) -> Correction:
    if isinstance(choice := settings.correction or "auto", str):
        return CORRECTIONS[choice](flows.linear, flows.reaction)
    return Custom(
        flows.linear, flows.reaction, lambda u, f, x, t: call_nodal(choice, [u, f], x, t, {})
    )
