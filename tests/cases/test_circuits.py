"""Lumped unknowns, and integrals of the fields in any term."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, values

ENCLOSURE = """
[parameters]
T = 2373
capacity = "5.2e-11/(1.380649e-23*T*2.16e-6)"
[mesh]
shape = "interval"
bounds = [[0, 1e-6, 33e-6]]
cells = [[20, 100]]
[fields]
c = { diffusion = "1.58e-4*exp(-308000/(8.314462*T))" }
P = { lumped_unknown = true, density = "capacity", initial = 1e6 }
lost = { lumped_unknown = true, density = 1 }
[constraints]
gas = { type = "coupling", field = "c", to = "P", on = "left", value = "7.244e22/T*P" }
outside = { type = "coupling", field = "c", to = "lost", on = "right", value = "1e-30*lost" }
[monitors]
atoms = { value = "(capacity*P + integral(c) + lost)/(capacity*1e6)" }
[time]
end = 45
[output]
every = 1
"""


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_depleting_enclosure(solve, solver):
    history = solve(ENCLOSURE, solver=solver).history
    assert history["P"][[1, 10, 45]] == pytest.approx([798794, 535304, 241921], rel=1e-3)
    assert history["atoms"] == pytest.approx(1, abs=1e-10)


WINDKESSEL = """
[definitions]
beat = "2.2 + 2.5*sin(2*pi*t)"
Q = "integral(dot(u, normal), 'right')"
[mesh]
shape = "box"
bounds = [[0, 2], [0, 1], [0, 1]]
cells = [3, 2, 2]
[fields]
u = { vector = true, degree = 2, density = 1.06, diffusion = 0.04 }
P = { lumped_unknown = true, density = 1e-4, source = "Q - P/1000", initial = 2200 }
[boundaries.outlet]
field = "u"
on = "right"
traction = "-(1000*Q + P)*normal"
[constraints]
p = { type = "divergence", field = "u" }
walls = { type = "dirichlet", field = "u", on = ["top", "bottom", "front", "back"] }
inflow = { type = "integral", field = "u", on = "left", weight = "-normal", value = "beat" }
[monitors]
pressure = { integral = "p", on = "right" }
[time]
end = 2
[output]
every = 0.05
"""


@pytest.mark.filterwarnings("ignore:The initial data")
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_windkessel_outlet(solve, solver):
    history = solve(WINDKESSEL, solver=solver).history
    t, p = history["t"][-20:], history["pressure"][-20:]
    wave = 2j * np.mean(p * np.exp(-2j * np.pi * t))
    found = [p.mean(), abs(wave), np.angle(wave)]
    assert found == pytest.approx([4400, 4437.673, -0.256586], rel=1e-3)


THERMOSTAT = f"""
[mesh]
file = "{ROOT / "meshes/disc.msh"}"
[definitions]
mean = "integral(T)/integral(1)"
[fields.T]
density = "1 + heater**2"
diffusion = "1 + mean"
source = "heater - mean*T"
initial = 1
[fields.heater]
lumped_unknown = true
storage = "heater + mean"
source = "2 - mean"
[time]
end = 2
tolerance = 1e-6
"""


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.slow
def test_integrals_work_in_every_term(solve, solver):
    def rate(t, y):
        warming = (y[1] - y[0] ** 2) / (1 + y[1] ** 2)
        return warming, 2 - y[0] - warming

    result = solve(THERMOSTAT, solver=solver)
    exact = solve_ivp(rate, (0, 2), [1, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    assert values(result.fields["T"]) == pytest.approx(exact[0], rel=5e-6)
    assert result.fields == {"T": result.fields["T"], "heater": pytest.approx(exact[1], rel=5e-6)}


ROD = """
[mesh]
shape = "interval"
cells = 10
[fields]
u = { diffusion = 1, degree = 2 }
[constraints]
left = { type = "dirichlet", field = "u", on = "left", value = 1 }
[time]
end = "steady"
"""


def test_a_prescribed_value_follows_an_integral_without_acting_back(solve):
    right = 'constraints.right={type="dirichlet", field="u", on="right", value="integral(u)**2/2"}'
    result = solve(ROD, right, 'monitors.out={force="right"}')
    end = 3 - np.sqrt(8)
    assert values(result.fields["u"])[-1] == pytest.approx(end)
    assert result.monitors["out"] == pytest.approx(1 - end)


def test_an_algebraic_lumped_unknown_holds_a_mean(solve):
    power = 'fields.q={lumped_unknown=true, density=0, source="integral(u) - 2"}'
    assert solve(ROD, power, 'fields.u.source="q"').fields["q"] == pytest.approx(3)


def test_a_stirred_tank_exchanges_with_a_body(solve):
    tank = "fields.bath={lumped_unknown=true, density=3, initial=2}"
    film = 'boundaries.film={field="u", from="bath", influx="5*(bath - u)"}'
    assert solve(ROD, tank, film, "constraints={}").fields["bath"] == pytest.approx(1.5)


def test_an_integral_that_is_zero_does_not_set_the_step(solve):
    changes = "constraints={}", 'fields.u.initial="cos(pi*x)"', "time.end=0.2"
    mean = 'fields.m={lumped_unknown=true, density=0, source="integral(u) - m"}'
    plain, zero = solve(ROD, *changes), solve(ROD, *changes, mean, 'fields.u.source="m"')
    assert values(zero.fields["u"]) == pytest.approx(values(plain.fields["u"]), abs=1e-4)
    assert zero.statistics.steps <= 1.5 * plain.statistics.steps
