"""Models from many fields, in their users' units and with the default settings."""

import math

import pytest
from pytest import approx
from scipy.special import erf, erfc

# Each is a case whose monitor `found` has a closed form, and the share by which its mesh may miss.
MODELS = {
    # cm, h, µg: the steady flux after the lag time h²/6D.
    "skin patch": (
        """mesh = {shape = "interval", cells = 100, bounds = [[0, 1.5e-3]]}
        fields.c.diffusion = 3.6e-7
        constraints.patch = {type = "dirichlet", on = "left", value = "5e4*(t > 2)"}
        constraints.blood = {type = "dirichlet", on = "right"}
        monitors.found.force = "blood"
        time.end = 3""",
        12 * (1 + 2 * sum((-1) ** n * math.exp(-0.16 * (n * math.pi) ** 2) for n in (1, 2, 3))),
        3e-4,
    ),
    # cm, s, 1/cm³: an implanted dose is driven in, over a background.
    "boron drive-in": (
        """mesh = {shape = "interval", cells = [[200, 200]], bounds = [[0, 2e-5, 5e-4]]}
        fields.N = {diffusion = 1.5e-13, initial = "1e15 + 2e14/(sqrt(pi)*2e-6)*exp(-(x/2e-6)^2)"}
        monitors.found = {value = "N - 1e15", at = 0}
        time.end = 7200""",
        2e14 / math.sqrt(math.pi * (4e-12 + 4 * 1.5e-13 * 7200)),
        3e-4,
    ),
    # mm, ms, mV: a current step into a long dendrite that rests at −70 mV.
    "dendrite": (
        """mesh = {shape = "interval", cells = 400, bounds = [[0, 10]]}
        fields.V = {density = 20, diffusion = 0.25, reaction = "-70 - V", initial = -70}
        sources.pipette = {at = 0, rate = "0.05*(t > 100)"}
        monitors.found = {value = "V + 70", at = 0}
        time.end = 120""",
        0.1 * erf(1),
        5e-4,
    ),
    # m, s, K: the yearly wave in permafrost, at the depth where it lags by a radian.
    "permafrost": (
        """parameters = {w = "2*pi/3.15576e7", d = "sqrt(2e-6/w)"}
        mesh = {shape = "interval", cells = 300, bounds = [[0, 40]]}
        fields.T = {density = 2e6, diffusion = 2, initial = "263 + 15*exp(-x/d)*cos(x/d)"}
        constraints.air = {type = "dirichlet", on = "left", value = "263 + 15*cos(w*t)"}
        monitors.found = {value = "T - 263", at = "d"}
        time.end = "10*3.15576e7 + 1/w" """,
        15 / math.e,
        1e-3,
    ),
    # cm, s, mol/cm³: Cottrell's current to a hemispherical electrode after a potential step.
    "microelectrode": (
        """model.spherical = true
        mesh = {shape = "interval", cells = [[100, 200]], bounds = [[5e-4, 2e-3, 0.05]]}
        fields.c = {degree = 2, diffusion = 7e-6, initial = 1e-6}
        constraints.electrode = {type = "dirichlet", on = "left"}
        monitors.found.force = "electrode"
        time.end = 1""",
        4 * math.pi * 25e-8 * 7e-12 * (1 / 5e-4 + 1 / math.sqrt(math.pi * 7e-6)),
        3e-4,
    ),
    # cm, s: the neutron flux in a slab that is just supercritical grows from one neutron.
    "reactor period": (
        """mesh = {shape = "interval", cells = 200, bounds = [[0, 100]]}
        constraints.faces.type = "dirichlet"
        monitors.found = {value = "log(flux)", at = 50}
        time.end = 1
        [fields.flux]
        degree = 2
        density = "1/2.2e5"
        diffusion = 0.9
        reaction = "1e-3*flux"
        initial = "sin(pi*x/100)" """,
        2.2e5 * (1e-3 - 0.9 * (math.pi / 100) ** 2),
        1e-4,
    ),
    # Generations: Kimura's chance that a favoured allele of frequency 5% takes over.
    "fixation": (
        """parameters = {N = 1e4, s = 5e-4}
        mesh = {shape = "interval", cells = 400}
        fields.u = {diffusion = "x*(1 - x)/(4*N)", advection = ["(1 - 2*x)/(4*N) - s*x*(1 - x)"]}
        constraints.ends = {type = "dirichlet", value = "x"}
        monitors.found = {value = "u", at = 0.05}
        time.end = 1e7""",
        (1 - math.exp(-1)) / (1 - math.exp(-20)),
        1e-3,
    ),
    # km, h, cars: the tail of a queue runs upstream at 20 km/h, and 2,400 cars an hour join it.
    "traffic jam": (
        """mesh = {shape = "interval", cells = 200, bounds = [[0, 10]]}
        constraints.ends = {type = "dirichlet", value = "if(x < 5, 30, 150)"}
        monitors.found.integral = "(k - 30)/120"
        time.end = 0.05
        [fields.k]
        flux = ["100*k*(1 - k/150)"]
        diffusion = 2
        initial = "90 + 60*tanh(20*(x - 8))" """,
        3,
        1e-3,
    ),
    # m, Pa: the load of a slider bearing, above the atmosphere's, by Reynolds' equation.
    "slider bearing": (
        """definitions.h = "4e-5 - 4e-4*x"
        mesh = {shape = "interval", cells = 200, bounds = [[0, 0.05]]}
        fields.p = {density = 0, diffusion = "h^3/(12*0.03)", flux = ["5*h/2"]}
        constraints.air = {type = "dirichlet", value = 101325}
        monitors.found.integral = "p - 101325"
        time.end = "steady" """,
        6 * 0.03 * 5 * 0.05**2 / 4e-10 * (math.log(2) - 2 / 3),
        1e-4,
    ),
    # m, s, °C: a probe of 20 mW warms perfused tissue; Pennes' equation.
    "perfused tissue": (
        """model.spherical = true
        mesh = {shape = "interval", cells = 200, bounds = [[0, 0.1]]}
        sources.probe = {at = 0, rate = 0.02}
        monitors.found = {value = "T - 37", at = 0.005}
        time.end = 1e4
        [fields.T]
        degree = 2
        density = 3.8e6
        diffusion = 0.5
        reaction = "2e4*(37 - T)"
        initial = 37""",
        0.02 / (4 * math.pi * 0.5 * 0.005) / math.e,
        1e-3,
    ),
    # cm, s: a protein reaches its equilibrium in a sealed centrifuge cell, over a month.
    "ultracentrifuge": (
        """model.axisymmetric = true
        mesh = {shape = "interval", cells = 200, bounds = [[6.9, 7.2]]}
        fields.c = {diffusion = 6e-7, flux = ["4.3e-13*2.5e6*x*c"], initial = 0.5}
        monitors.found = {value = "c", at = 7.2}
        time.end = 2.6e6""",
        0.5 * (z := 4.3e-13 * 2.5e6 * (7.2**2 - 6.9**2) / 1.2e-6) / (1 - math.exp(-z)),
        3e-4,
    ),
    # m, years: a fault scarp of 2 m wears down, on a plain 1,500 m above the sea.
    "fault scarp": (
        """mesh = {shape = "interval", cells = 401, bounds = [[-40, 40]]}
        fields.height = {diffusion = 1e-3, initial = "1500 + 2*(x > 0)"}
        monitors.found = {value = "height - 1500", at = -3}
        time.end = 12000""",
        erfc(3 / math.sqrt(48)),
        5e-4,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_its_closed_form(solve, name):
    text, exact, share = MODELS[name]
    found = solve(text).monitors["found"]
    assert found == approx(exact, rel=share)


@pytest.mark.slow
def test_a_chain_of_products_starts_from_nothing(solve):
    text = """
    [mesh]
    shape = "interval"
    cells = 4
    [fields]
    R = { diffusion = 1e-13, initial = 1, source = "-R*R" }
    C = { diffusion = 1e-13, source = "R*R", reaction = "-2*C^2" }
    D = { reaction = "C^2" }
    [monitors]
    R = { integral = "R" }
    atoms = { integral = "R + C + 2*D" }
    [time]
    end = 5
    """
    assert solve(text).monitors == pytest.approx({"R": 1 / 6, "atoms": 1}, rel=1e-3)
