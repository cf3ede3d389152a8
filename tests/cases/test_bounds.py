"""Bounds on nodal values, and stabilised convection."""

import numpy as np
import pytest
from case_text import BUNDLED
from pytest import approx
from support import field, grid, laplacian, nodal, orders, values

import fesplit


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_radial_obstacle_converges_at_second_order(solve, solver):
    runs = [
        solve(BUNDLED / "obstacle.toml", f"mesh.cells={[n, n]}", solver=solver) for n in (16, 64)
    ]
    errors = [run.monitors["squared_error"] ** 0.5 for run in runs]
    assert orders(errors) / 2 == approx(2, abs=0.25)
    assert errors[1] < 2e-3
    assert runs[1].monitors["force"] == approx(-2 * np.pi * 0.680259, rel=1e-3)
    (x, y, _), forces = nodal(runs[1].multipliers["contact"])
    assert forces.max() == 0
    assert np.hypot(x, y)[forces < 0].max() == approx(0.698, abs=4 / 64)


def test_an_american_put_has_its_price_and_keeps_its_bound_between_steps(solve, folder):
    text = """
    mesh = { shape = "interval", cells = [[50, 400, 100]], bounds = [[0, 30, 50, 160]] }
    definitions.payoff = "max(40 - x, 0)"
    constraints.exercise = { type = "bounds", lower = "payoff" }
    monitors = { price = { value = "V", at = 36 }, margin.minimum = "V - payoff" }
    [fields.V]
    diffusion = "0.02*x^2"
    advection = ["-0.02*x"]
    linear = { V = -0.06 }
    initial = "payoff"
    """
    solve(text, "time.end=0.4", every=0.01, output=folder)
    result = solve(text, "time.end=1", every=0.01, output=folder, resume=True)
    assert result.monitors["price"] == approx(4.486674, abs=1e-4)
    assert result.history["margin"].min() == 0


@pytest.mark.parametrize("options", [{}, {"step": 0.05}])
def test_a_moving_limit_on_a_part_takes_up_the_source(options):
    u = field(grid(8))
    lid = fesplit.Bounds(u, upper=lambda x, t: 0.25 + t / 2, on=lambda x: x[0] <= 0.5)
    problem = fesplit.Problem(u, lumped=True, source=1, constraints={"lid": lid})
    result = fesplit.solve(problem, end=1, monitors={"f": fesplit.Monitor.force("lid")}, **options)
    assert values(result.fields["u"]) == approx([0.75] * 5 + [1] * 4)
    assert result.monitors["f"] == approx(0.5 * 4.5 / 8, rel=1e-6)


def test_bounds_work_with_an_integral_and_with_periodic_sides():
    u = field(grid(200), lambda x: 0.02 + 0 * x[0])
    constraints = {
        "ring": fesplit.Periodic(u),
        "floor": fesplit.Bounds(u, lower=0),
        "volume": fesplit.Integral(u, value="initial"),
    }
    load = field(u.function_space.mesh, lambda x: 200 * np.cos(2 * np.pi * x[0]), name="load")
    problem = fesplit.Problem(u, stiffness=laplacian(u, 1), source=load, constraints=constraints)
    found = values(fesplit.solve(problem, end="steady").fields["u"])
    # The drop has the half-width a, at which its height and its slope vanish.
    a, k = np.linspace(0.01, 0.5, 10**5), 2 * np.pi
    c = 200 * np.sin(k * a) / (k * a)
    volumes = 400 / k**2 * (np.sin(k * a) / k - a * np.cos(k * a)) - 2 * c * a**3 / 3
    heights = 200 / k**2 * (1 - np.cos(k * a)) - c * a**2 / 2
    assert found[[0, -1]] == approx(np.interp(0.02, volumes, heights), rel=2e-3)
    assert (found[100], found.min()) == (0, 0)


def test_bounds_work_with_a_storage_and_a_reaction(solve):
    text = """
    mesh = { shape = "interval", cells = 4 }
    fields.u = { storage = "u^3", diffusion = 1, source = "v", initial = 1 }
    fields.v = { reaction = "v", initial = 1 }
    constraints.cap = { type = "bounds", field = "v", upper = 2 }
    time.end = 1
    """
    assert values(solve(text).fields["u"]) == approx((4 - 2 * np.log(2)) ** (1 / 3), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["constraints.b.upper='0.5 - x'"], "In 'b', `lower` lies above `upper`"),
        (
            ["fields.u.initial=-1"],
            "The initial value of 'u' at x = .* outside `lower` and `upper` of 'b'",
        ),
        (
            ["constraints.w={type = 'dirichlet', value = '-t'}"],
            "The prescribed value of 'u' at x =",
        ),
        (["constraints.b={type = 'bounds'}"], r"constraints\.b: Bounds need `lower`"),
        (["time.scheme='strang'"], "'strang' cannot solve this problem: 'b' sets bounds"),
        (["fields.u.stabilised=true"], r"fields\.u\.stabilised: This needs `advection`"),
    ],
)
def test_bad_bounds_are_refused(solve, changes, message):
    text = """
    mesh = { shape = "interval", cells = 4 }
    fields.u.diffusion = 1
    constraints.b = { type = "bounds", lower = 0 }
    time.end = 1
    """
    with pytest.raises(fesplit.InputError, match=message):
        solve(text, *changes)


@pytest.mark.parametrize(
    ("peclet", "outlet"),
    [
        (100, [1.940, 1.836, 1.627, 1.288, 0.869, 0.480, 0.209, 0.070, 0.017]),
        (1e6, [2.000, 2.000, 1.999, 1.964, 1.000, 0.036, 0.001, 0, 0]),
    ],
)
def test_smith_and_hutton(solve, peclet, outlet):
    result = solve(BUNDLED / "smith-hutton.toml", f"parameters.Pe={peclet}")
    assert result.profiles["outlet"][1:-1, -1] == approx(outlet, abs=0.01)


RING = """
mesh = { shape = "interval", cells = 32 }
fields.c = { flux = ["c"], stabilised = true, initial = "1 + sin(2*pi*x)" }
constraints.ring.type = "periodic"
monitors = { mass.integral = "c", error.integral = "(c - 1 - sin(2*pi*(x - t)))^2" }
time = { end = 1, tolerance = 1e-6 }
"""


@pytest.mark.parametrize("degree", [1, 2])
def test_stabilisation_keeps_the_order_and_the_mass_without_any_diffusion(solve, degree):
    runs = [solve(RING, f"fields.c.degree={degree}", f"mesh.refine={k}") for k in (0, 1)]
    errors = [run.monitors["error"] ** 0.5 for run in runs]
    assert degree + 0.5 < orders(errors) < degree + 1.5
    assert errors[1] < 10.0 ** -(2 * degree)
    assert np.ptp(runs[1].history["mass"]) < 1e-10


@pytest.mark.slow
def test_a_square_pulse_overshoots_little_and_with_bounds_not_at_all(solve):
    square = "fields.c.initial='0.3 < x < 0.7'", "mesh.cells=64", "time.tolerance=1e-3"
    free = values(solve(RING, *square).fields["c"])
    assert 0.01 < max(free.max() - 1, -free.min()) < 0.1
    bounded = solve(RING, *square, "constraints.b={type = 'bounds', lower = 0, upper = 1}")
    assert 0 <= values(bounded.fields["c"]).min() < values(bounded.fields["c"]).max() <= 1
    assert bounded.monitors["mass"] == approx(bounded.history["mass"][0], rel=1e-2)
