"""Each rule of the stepper earns its place: some model misses it."""

import math

import ablation
import case_text
import numpy as np
import pytest
from ablation import without
from pytest import approx
from scipy.integrate import solve_ivp
from support import field, gap, grid, nodal, symbols
from ufl import exp

import fesplit
from fesplit.bdf import parameters
from fesplit.bdf.control import Adaptive, Uniform
from fesplit.bdf.differences import DividedDifferences, bdf_gamma
from fesplit.bdf.switching import MethodSwitch


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "model", "factor"),
    [
        ("DECLINE_OF_A_STABLE_ORDER", "cavity", 1.1),
        ("DECLINE_WITHOUT_WAVES", "pulse on a string", 1.3),
        ("STABLE_SPLIT_STEP", "relaxation", 2),
        ("MILD_LINEAR_STEP", "nerve", 1.3),
        ("STEPS_BEFORE_CHANGE", "relaxation", 1.5),
        ("FRACTION_OF_CORRECTION", "exponential", 1.1),
        ("ITERATIONS_OF_A_JACOBIAN", "exponential", 1.2),
        ("ORDER_BIAS", "wave", 2),
        ("CONTRACTION_AGEING", "quench", 1.1),
        ("GAMMA_LEEWAY", "vortex street", 1.1),
        ("PREDICTOR_SURPLUS", "cahn-hilliard", 1.05),
    ],
)
def test_a_model_takes_more_work_without_the_rule(rule, model, factor):
    case = case_text.build(*ablation.MODELS[model])
    usual = ablation.run(case)[1]
    with without(rule):
        assert ablation.run(case)[1] > factor * usual


@pytest.mark.parametrize(("species", "share"), [(2, 1), (20, 0)])
def test_bdf_has_to_go_further_the_more_species_it_couples(species, share):
    forms, coupled = MethodSwitch(radius=1.0, species=species), 0
    for _ in range(2000):
        forms.review(2.0)
        coupled += not forms.split
    assert coupled / 2000 == approx(share, abs=0.03)


def test_the_split_form_passes_its_limit_only_so_far_where_diffusion_is_mild():
    assert [MethodSwitch(mild=x).limit(1.0) for x in (0, 3, 1e9)] == [1.2, 3, 10]


def test_newton_does_not_stop_far_up_an_exponential():
    case = case_text.build(*ablation.MODELS["diode"])
    assert gap(case_text.solve(case).fields["u"], 1) < 1e-2
    with without("FRACTION_OF_FIELD"):
        assert gap(case_text.solve(case).fields["u"], 1) > 0.3


@pytest.mark.slow
def test_a_wave_at_low_order_meets_its_tolerance_only_with_a_tighter_step():
    case, cosine = (
        case_text.build(*ablation.MODELS["wave"], "mesh.cells=1000"),
        np.cos(np.pi / 1000),
    )
    swing = np.cos(4.25 * 1000 * np.sqrt(6 * (1 - cosine) / (2 + cosine)))

    def error():
        u = case_text.solve(case, end=4.25, tolerance=1e-4).fields["u"]
        return gap(u, swing * np.cos(np.pi * nodal(u)[0][0]))

    usual = error()
    with without("WAVE_TIGHTENING"):
        assert 2 * usual < min(error(), 1e-3)


@pytest.mark.parametrize("control", [{}, {"step": 0.02, "order": 2}])
def test_a_jacobian_from_a_stiffer_time_does_not_freeze_the_field(control):
    """A clamp holds u at 1 until about t = 0.14; then u rises at the rate 1."""
    u, (_, t) = field(line := grid(4), lambda x: 1 + 0 * x[0]), symbols(line)
    fesplit.solve(
        fesplit.Problem(u, source=1 - 1e12 * exp(-200 * t) * (u**3 - 1), time=t), end=1, **control
    )
    rate = lambda t, u: 1 - 1e12 * np.exp(-200 * t) * (u**3 - 1)  # noqa: E731
    exact = solve_ivp(rate, (0, 1), [1.0], "Radau", rtol=1e-9, max_step=1e-3).y[0, -1]
    assert gap(u, exact) < (5e-3 if control else 1e-3)


def test_the_controller_follows_its_table():
    control = Adaptive(5, order=3)
    control.accept(1.0, {3: parameters.TARGET_ERROR / 1.2**4}, convective=False)
    assert (control.order, control.tau) == (3, approx(1.2))
    control.accept(1.0, {3: 1e-9}, convective=False)
    assert control.tau == parameters.LARGEST_RATIO[3]
    slightly_better = {3: parameters.TARGET_ERROR, 4: parameters.TARGET_ERROR / 1.03**5}
    control.accept(1.0, slightly_better, convective=False)
    assert control.order == 3
    control.reject(1.0, {2: 1e-3, 3: 1.5})
    assert (control.order, control.tau < 1) == (2, True)
    control.accept(1.0, {2: 1e-9}, convective=False)
    assert control.tau == 1
    control.reject(1.0, {2: math.inf})
    assert control.tau == parameters.LEAST_RATIO
    control.reject(1.0, None)
    assert control.tau == parameters.RATIO_AFTER_DIVERGENCE


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_a_fixed_step_starts_with_doublings_at_a_stable_pace(order):
    control, steps = Uniform(order, 1e-3), []
    control.begin(1.0)
    while control.level:
        steps.append(control.propose(1.0, 1.0))
        control.accept()
    assert (1e-3 / steps[0]) ** (1 / len(steps)) < parameters.LARGEST_RATIO[order]


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_steps_that_keep_growing_stay_zero_stable(order):
    def last_change():
        """Solve u′ = 0 from a disturbed history, with the steps that zero errors would get."""
        control, history = Adaptive(order, tau=1.0, order=order), DividedDifferences(1)
        for k in range(order):
            history.push(1.0, np.array([(-1.0) ** k]))
        for _ in range(300):
            tau = control.tau
            value, slope = history.powers(tau, bdf_gamma(history.steps, tau, order), order)[:2]
            history.push(tau, history.combine(value - slope))
            control.accept(tau, {order: 0.0}, convective=False)
        return np.abs(history.increments()).max()

    assert last_change() < 1
    if order > 3:
        with without("LARGEST_REPEATED_RATIO"):
            assert last_change() > 1e6
