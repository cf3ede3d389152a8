"""What must hold for ordinary models, on generated ones and with both kinds of solver."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq
from support import grid, values

import fesplit

few = settings(max_examples=3)
both_solvers = pytest.mark.parametrize("solver", ["direct", "iterative"])


def decades(low, high):
    """Seeded numbers that are even in their logarithm; Hypothesis alone would favour the ends."""
    return st.integers(0, 999).map(lambda k: 10 ** np.random.default_rng(k).uniform(low, high))


def case(body, cells=(40,), size=1, **parameters):
    shape = ("interval", "rectangle")[len(cells) - 1]
    mesh = f'shape = "{shape}"\ncells = {list(cells)}\nbounds = {[[0, size]] * len(cells)}'
    numbers = "\n".join(f"{name} = {float(value)!r}" for name, value in parameters.items())
    return f"[parameters]\n{numbers}\n[mesh]\n{mesh}\n{body}"


def decay_rate(cells, waves=1):
    """The eigenvalue of cos(waves · πx) for degree 1 on the unit interval."""
    cosine = math.cos(waves * math.pi / cells)
    return 6 * cells**2 * (1 - cosine) / (2 + cosine)


FADING = """
[fields.T]
diffusion = 1
reaction = "k*(offset - T)"
initial = "offset + a*cos(pi*x)"
[time]
end = 0.3
[monitors.end]
value = "(T - offset)/a"
at = [0]
"""


@both_solvers
@few
@given(offset=decades(0, 5), share=decades(-7, -2), k=decades(-1, 1))
def test_a_constant_changes_neither_the_accuracy_nor_the_steps(solve, solver, offset, share, k):
    runs = [
        solve(case(FADING, offset=x, a=share * offset, k=k), solver=solver) for x in (0, offset)
    ]
    for run in runs:
        assert run.monitors["end"] == approx(math.exp(-0.3 * (decay_rate(40) + k)), rel=1e-3)
    assert 0.6 < runs[1].step / runs[0].step < 1.6


@both_solvers
@few
@given(head=decades(1, 6))
def test_a_hydrostatic_profile_does_not_hide_a_small_change(solve, solver, head):
    body = """
    [fields.p]
    diffusion = 1
    flux = ["-head"]
    initial = "head*(1 - x) + sin(pi*x/2 + pi/2)"
    [constraints.top]
    type = "dirichlet"
    on = "right"
    [time]
    end = 0.5
    [monitors.excess]
    value = "p - head"
    at = [0]
    """
    found = solve(case(body, head=head), solver=solver).monitors["excess"]
    assert found == approx(math.exp(-0.5 * decay_rate(40, 0.5)), rel=1e-3)


@both_solvers
@few
@given(seed=decades(-10, -3), end=decades(2, 9), offset=decades(-1, 1))
def test_a_small_seed_on_an_unstable_state_grows(solve, solver, seed, end, offset):
    body = f"""
    [fields.u]
    diffusion = 1e-2
    reaction = "(u - offset)*(1 - (u - offset)^2)"
    initial = "offset + seed*cos(pi*x)"
    [time]
    end = {end}
    [monitors.left]
    value = "abs(u - offset)"
    at = [0]
    """
    result = solve(case(body, seed=seed, offset=offset), solver=solver)
    assert result.monitors["left"] == approx(1, abs=1e-2)
    # It has doubled its way up at the rate of linear theory.
    times, sizes = result.history["t"], result.history["left"]
    arrival = np.interp(math.log(0.02), np.log(sizes[sizes < 0.5]), times[sizes < 0.5])
    assert arrival == approx(math.log(0.02 / seed) / (1 - 1e-2 * decay_rate(40)), rel=1e-2)


SEALED = {
    "diffusion": 'diffusion = "D"\n[fields.b]\ndiffusion = "D/7"',
    "nonlinear": 'diffusion = "D*(1 + a/300)"\n[fields.b]\ndiffusion = "D/7"',
    "drift": 'diffusion = "D"\nflux = ["D*a", 0]\n[fields.b]\ndiffusion = "D/7"',
    "exchange": 'diffusion = "D"\nlinear = {a = -3, b = 1}\n'
    '[fields.b]\ndiffusion = "D/7"\nlinear = {a = 3, b = -1}',
    "binding": 'diffusion = "D"\nreaction = "b - a^2/300"\n[fields.b]\nreaction = "a^2/300 - b"',
}


@both_solvers
@pytest.mark.parametrize("kind", SEALED)
@settings(max_examples=2)
@given(diffusivity=decades(-1, 4), end=decades(4, 12))
def test_a_sealed_body_keeps_its_content(solve, solver, kind, diffusivity, end):
    body = f"""
    [fields.a]
    initial = "300 + 100*cos(pi*x)*y"
    {SEALED[kind]}
    [time]
    end = {end}
    tolerance = 1e-3
    [monitors.content]
    integral = "a + b"
    """
    result = solve(case(body, cells=(12, 4), D=diffusivity), solver=solver)
    assert np.ptp(result.history["content"]) < 1e-10 * 300
    assert result.step < 300


@pytest.mark.parametrize("options", [{}, {"step": 1e14}])
def test_a_bar_keeps_its_heat_when_its_mass_is_lost_in_the_matrix(solve, options):
    body = """
    [fields.T]
    diffusion = 1e-4
    initial = "300 + 100*cos(1e3*pi*x)"
    [time]
    end = 1e15
    """
    result = solve(case(body, cells=(1000,), size=1e-3), **options)
    assert values(result.fields["T"]) == approx(300, rel=1e-10)
    assert result.step < 200


def test_rounding_does_not_feed_a_good_conductor_that_cools_slowly(solve):
    body = """
    [fields.T]
    density = 3.45e6
    diffusion = 400
    initial = 300.1
    [boundaries.air]
    on = "left"
    influx = "300 - T"
    [time]
    end = 3450
    """
    result = solve(case(body, cells=(2000,), size=1e-3))
    assert values(result.fields["T"]) - 300 == approx(0.1 / math.e, rel=1e-3)


def test_holding_a_sum_ignites_nothing_ahead_of_a_front(solve):
    body = """
    [fields.a]
    diffusion = 1
    reaction = "-a*b"
    initial = 1
    [fields.b]
    diffusion = 1
    reaction = "a*b"
    initial = "x < 5"
    [time]
    end = 50
    [monitors.burnt]
    integral = "1 - a"
    """
    # The front moves at a speed just below 2.
    assert 90 < solve(case(body, cells=(600,), size=300)).monitors["burnt"] < 105


UPTAKE = """
[fields.s]
diffusion = 1
reaction = "{}"
[constraints.bulk]
type = "dirichlet"
on = "left"
value = "t >= on"
[time]
end = 6
tolerance = 1e-3
[monitors.uptake]
force = "bulk"
"""


@both_solvers
@few
@given(K=decades(-3, -1), on=st.sampled_from([0, 1]))
@pytest.mark.slow
def test_a_jump_at_a_wall_does_not_lead_past_a_pole(solve, solver, K, on):
    found = solve(case(UPTAKE.format("-50*s/(K + s)"), (100,), K=K, on=on), solver=solver)
    # The first integral of s″ = 50 s / (K + s), in a film that is thick enough to use up all.
    assert -found.monitors["uptake"] == approx(10 * (1 - K * math.log(1 + 1 / K)) ** 0.5, rel=3e-3)


@both_solvers
@settings(max_examples=2)
@given(order=decades(-0.5, -0.1), on=st.sampled_from([0, 1]))
def test_a_root_in_a_reaction_leaves_a_dead_core(solve, solver, order, on):
    found = solve(case(UPTAKE.format("-100*s^n"), (60,), n=order, on=on), solver=solver)
    assert -found.monitors["uptake"] == approx((200 / (order + 1)) ** 0.5, rel=1e-2)


@both_solvers
@settings(max_examples=2)
@given(m=decades(0.1, 0.45))
def test_a_power_in_a_diffusivity_spreads_as_barenblatt_says(solve, solver, m):
    body = """
    [fields.u]
    diffusion = "m*u^(m - 1)"
    initial = "max(1 - (m - 1)/(2*m*(m + 1))*x^2, 0)^(1/(m - 1))"
    [time]
    start = 1
    end = 3
    tolerance = 1e-3
    [monitors.top]
    value = "u"
    at = [0]
    """
    found = solve(case(body, (60,), size=10, m=m), solver=solver).monitors["top"]
    assert found == approx(3 ** (-1 / (m + 1)), rel=3e-3)


@pytest.mark.parametrize(
    "driver",
    [
        'source = "-8"',
        '[boundaries.air]\nfield = "T"\ninflux = "-4"',
        '[constraints.wall]\nfield = "T"\ntype = "dirichlet"\nvalue = "1 - 8*t"',
    ],
)
def test_a_field_that_is_driven_below_zero_meets_its_own_reaction(solve, driver):
    body = """
    [fields.T]
    diffusion = 1e6
    initial = 1
    {}
    [fields.cure]
    reaction = "1/(T + 10)"
    [time]
    end = 1
    """
    cure = values(solve(case(body.format(driver))).fields["cure"])
    assert cure == approx(math.log(11 / 3) / 8, rel=1e-3)


# Each has the integral w over time, and over the unit interval too.
PULSES = {
    "smooth": "exp(-pi*((t - c)/w)^2)",
    "local": "if(abs(x - 0.425) < 0.025, 20, 0)/cosh(2*(t - c)/w)^2",
    "on a ramp": "w/pi*w/(w^2 + (t - c)^2) + w*(t - 0.5)",
    "one exponent": "5*exp(-pi*(((t - c)/w)^2 + (5*x - 2.5)^2))",
    "passing": "exp(-pi*(5*(x - (t - c)/w))^2)*5",
    "gamma": "max(t - c, 0)/w*exp(-max(t - c, 0)/w)",
}


@both_solvers
@pytest.mark.parametrize("kind", PULSES)
@settings(max_examples=2)
@given(width=decades(-9, -4), centre=decades(-2, -0.1))
def test_no_pulse_is_stepped_over(solve, solver, kind, width, centre):
    body = f"""
    [fields.T]
    diffusion = 1
    initial = 293
    source = "({PULSES[kind]})/w"
    [time]
    end = 1
    tolerance = 1e-3
    [monitors.rise]
    integral = "T - 293"
    """
    result = solve(case(body, (20,), w=width, c=centre), solver=solver)
    assert result.monitors["rise"] == approx(1, rel=1e-2)
    assert result.step < 600


@pytest.mark.slow
def test_a_splitting_with_a_tolerance_meets_a_pulse_too(solve):
    body = f"[fields.T]\nsource = '{PULSES['smooth']}/w'\n[time]\nend = 1\nscheme = 'strang'"
    assert values(solve(case(body, w=1e-6, c=0.3)).fields["T"]) == approx(1, rel=1e-3)


@pytest.mark.parametrize("scheme", ["multistep", "strang"])
def test_no_step_exceeds_max_step(solve, scheme):
    text = case(FADING, offset=0, a=1, k=0)
    times = solve(text, "time.max_step=2e-3", scheme=scheme).history["t"]
    assert 1e-3 < np.diff(times).max() <= 2e-3 * (1 + 1e-9)
    with pytest.raises(fesplit.InputError, match="max_step"):
        solve(text, "time.max_step=2e-3", step=0.1)


TANK = """
[fields.u]
vector = true
degree = 2
density = "rho"
diffusion = "mu"
{}
source = [0, "-9.81*rho"]
[constraints.p]
type = "divergence"
[constraints.walls]
type = "dirichlet"
on = ["left", "right", "bottom"]
[boundaries.air]
on = "top"
traction = "-air*normal"
[time]
end = 1
[monitors.depth]
value = "(p - air)/(9.81*rho)"
at = [0, 0]
"""


@both_solvers
@pytest.mark.parametrize("advection", ["", 'advection = "u"'])
@few
@given(
    rho=decades(0, 4), mu=decades(-5, 1), air=decades(0, 6), size=decades(-2, 2), end=decades(-4, 4)
)
def test_water_at_rest_stays_at_rest(solve, solver, advection, rho, mu, air, size, end):
    text = case(TANK.format(advection), (6, 6), size, rho=rho, mu=mu, air=air)
    result = solve(text, end=end, solver=solver)
    assert result.monitors["depth"] == approx(size, rel=1e-7)
    assert np.abs(values(result.fields["u"])).max() < 1e-10 * (9.81 + air / rho / size) * end
    assert result.step < 25


@both_solvers
@few
@given(end=decades(-8, 1))
def test_a_flow_that_starts_from_rest_runs_to_any_end(solve, solver, end):
    text = case(TANK.format('advection = "u"'), (6, 6), rho=1, mu=0.1, air=0)
    lid = ['type="dirichlet"', 'on="top"', 'value=["tanh(t)*16*x^2*(1-x)^2", 0]']
    result = solve(text, *(f"constraints.lid.{x}" for x in lid), end=end, solver=solver)
    assert values(result.fields["u"])[0].max() == approx(math.tanh(end), rel=1e-9)


@both_solvers
@pytest.mark.parametrize("coefficient", ["if(H > 1, k, 0)", "(2*H >= 2)*k*(1 + (H - 1)^2/100)"])
@settings(max_examples=2)
@given(stefan=decades(-2, 0), k=decades(-7, 0))
@pytest.mark.slow
def test_a_step_in_a_diffusivity_moves_its_front(solve, solver, coefficient, stefan, k):
    body = f"""
    [fields.H]
    diffusion = "{coefficient}"
    [constraints.wall]
    type = "dirichlet"
    on = "left"
    value = "1 + stefan"
    [time]
    end = 1
    tolerance = 1e-2
    [monitors.melted]
    integral = "min(H, 1)"
    """
    # Neumann's solution has its front at 2λ √(kt).
    root = brentq(lambda x: x * math.exp(x**2) * math.erf(x) - stefan / math.pi**0.5, 0, 2)
    result = solve(case(body, (20,), k=k, stefan=stefan), end=(0.35 / root) ** 2 / k, solver=solver)
    assert result.monitors["melted"] == approx(0.7, rel=3e-2)


# With P = 2 e⁻ᵗ and c = 1 + x at first, the mean of c changes at the given rate.
LUMPED = {
    "source": ('source = "P + grad(P*x)[0]"', lambda P: 3 * P),
    "linear": ("linear = {P = 1}", lambda P: P),
    "influx": ('diffusion = "P"\n[boundaries.b]\nfield = "c"\ninflux = "P"', lambda P: 2 * P),
    "flux": ('diffusion = 1\nflux = ["P*c"]\nreaction = "P"', lambda P: P),
    "advection": ('advection = ["P"]', lambda P: -P),
}


@both_solvers
@pytest.mark.parametrize("own", ['reaction = "-P"', 'density = 0\nsource = "2*exp(-t) - P"'])
@pytest.mark.parametrize("kind", LUMPED)
@settings(max_examples=2)
@given(end=decades(-2, -1))
def test_a_lumped_unknown_works_in_every_term(solve, solver, own, kind, end):
    terms, rate = LUMPED[kind]
    body = f"""
    [fields.P]
    lumped_unknown = true
    initial = 2
    {own}
    [fields.c]
    initial = "1 + x"
    {terms.replace("P*x", "2*P*x")}
    [time]
    end = {end}
    [monitors.gain]
    integral = "c - 1 - x"
    """
    if kind == "advection":
        body += '[constraints.in]\ntype = "dirichlet"\nfield = "c"\non = "left"\n'
        body += 'value = "2*exp(-t) - 1"'
    result = solve(case(body, (8,)), solver=solver)
    assert result.fields["P"] == approx(2 * math.exp(-end), rel=1e-5)
    assert result.monitors["gain"] == approx(rate(2 - 2 * math.exp(-end)), rel=1e-3)


def test_a_number_as_the_source_of_a_lumped_unknown_is_a_density_and_says_so():
    rod = grid(4)
    rod.geometry.x[:] *= 0.05
    block = fesplit.lumped_unknown(rod, "block")
    with pytest.warns(fesplit.FesplitWarning, match="'block' is a density"):
        problem = fesplit.Problem(block, mass=200, source=50)
    assert fesplit.solve(problem, end=200).fields["block"] == approx(50 * 0.05)


def test_a_plate_without_mass_passes_its_load_on(solve):
    body = """
    fields.u = { density = 0, diffusion = 4 }
    fields.plate = { lumped_unknown = true, density = 0, source = "2*t" }
    constraints.floor = { type = "dirichlet", field = "u", on = "left" }
    constraints.contact = { type = "coupling", field = "u", to = "plate", on = "right" }
    monitors.contact.force = "contact"
    time.end = 3
    """
    result = solve(body + 'mesh = { shape = "interval", cells = 4, bounds = [[0, 2]] }')
    assert (result.fields["plate"], abs(result.monitors["contact"])) == approx((3, 6))


def test_a_plug_inflow_balances_though_its_interpolant_does_not(solve):
    body = """
    fields.u = { vector = true, degree = 2, diffusion = 1, density = 0 }
    mesh = { shape = "rectangle", cells = [12, 12], bounds = [[0, 3], [0, 1]] }
    time.end = 1
    monitors.centre = { value = "u[0]", at = [2.5, 0.5] }
    [constraints]
    p.type = "divergence"
    inlet = { type = "dirichlet", on = "left", value = [1, 0] }
    outlet = { type = "dirichlet", on = "right", value = ["6*y*(1 - y)", 0] }
    walls = { type = "dirichlet", on = ["top", "bottom"], priority = 1 }
    """
    with pytest.warns(fesplit.FesplitWarning, match="out of balance"):
        assert solve(body).monitors["centre"] == approx(1.5, rel=0.02)
    with pytest.raises(fesplit.InputError, match="what enters must leave"):
        solve(body, "constraints.inlet.value=[1.3, 0]")


def test_a_monitor_may_have_the_name_of_a_constraint(solve):
    fixed = ['constraints.end.type="integral"', "constraints.end.value=0"]
    history = solve(case(FADING, offset=0, a=1, k=0), *fixed).history
    assert history["end"][0] == 1
    assert history["multiplier end"] == approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "driver",
    [
        'source = "16*x"\n[constraints.mean]\ntype = "integral"\nfield = "T"\nvalue = 1',
        'density = 0\nsource = "1 + (16*x - 8)*t - T"',
    ],
    ids=["multiplier", "algebraic"],
)
def test_a_negative_value_in_truth_counts_in_a_denominator(solve, driver):
    body = f"""
    [fields.T]
    initial = 1
    {driver}
    [fields.cure]
    reaction = "1/(T + 10)"
    [time]
    end = 1
    """
    assert values(solve(case(body, (4,))).fields["cure"])[0] == approx(
        math.log(11 / 3) / 8, rel=1e-3
    )
