"""Coarse versions of the bundled cases, against published values and their balances."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import ROOT

FOLDER = ROOT / "fesplit/cases/examples"


@pytest.mark.slow
def test_the_steady_flow_past_the_cylinder_has_its_drag_and_lift(solve):
    coarse = ROOT / "tests/data/cylinder-coarse.msh"
    forces = solve(FOLDER / "cylinder.toml", f"mesh.file={coarse}").monitors
    assert 500 * forces["drag"] == approx(5.57953523, rel=2e-4)
    assert 500 * forces["lift"] == approx(0.01061895, rel=4e-2)


def test_the_mantle_has_its_nusselt_number_and_speed(solve):
    result = solve(FOLDER / "mantle.toml", "mesh.cells=[12, 12]")
    assert result.reason == "steady"
    assert result.monitors["Nusselt"] == approx(4.884409, rel=1e-3)
    assert result.monitors["speed_squared"] ** 0.5 == approx(42.864947, rel=1e-3)


@pytest.mark.slow
def test_cahn_hilliard_keeps_its_mass_and_loses_energy(solve):
    history = solve(FOLDER / "cahn-hilliard.toml", "mesh.cells=[32, 32]", "time.end=10").history
    assert history["energy"][-1] == approx(304.1158, rel=2e-3)
    assert np.diff(history["energy"]).max() < 0
    assert np.ptp(history["mass"]) < 1e-12 * history["mass"][0]


def test_the_quenched_pin_loses_the_heat_that_leaves_its_surface(solve):
    loss = "h * (T - T_bath) + emissivity * sigma * (T^4 - T_bath^4)"
    changes = [f"monitors.loss.integral={loss}", "monitors.loss.on=surface", "output.every=0.05"]
    history = solve(FOLDER / "quench.toml", "time.end=10", *changes).history
    assert np.trapezoid(history["loss"], history["t"]) == approx(np.ptp(history["heat"]), rel=1e-4)


@pytest.mark.slow
def test_all_that_the_traps_lose_is_desorbed(solve):
    history = solve(FOLDER / "desorption.toml", "mesh.cells=50", "time.end=200").history
    lost = np.ptp(history["inventory"])
    assert np.trapezoid(history["outflux"], history["t"]) == approx(lost, rel=1e-3)
    assert lost > 0.3 * history["inventory"][0]


@pytest.mark.slow
def test_the_channel_holds_what_the_obstacle_gave_off_less_what_reacted(solve):
    changes = ["monitors.held.integral=c", "monitors.rate.integral=1.5 * c^2", "time.end=0.6"]
    history = solve(FOLDER / "reactor.toml", *changes).history
    gone = np.trapezoid(history["rate"], history["t"])
    assert history["held"][-1] + gone == approx(0.02 * 0.2 * np.pi * np.log(np.cosh(0.6)), rel=3e-3)


@pytest.mark.slow
def test_the_wall_reaches_the_flux_that_its_layers_allow(solve):
    def resin(flux):
        metal = 4 * (0.05 * 1e5**0.5 - flux * 2e-4 / 2e-9) - flux * 1e-3 / 3e-9
        return 4e-3 * (metal / 0.2) ** 2 - flux * 8e-4 / 4e-9

    flux = solve(FOLDER / "wall.toml").monitors["permeation"]
    assert flux == approx(brentq(resin, 0, 8e-5, xtol=1e-15), rel=1e-4)


@pytest.mark.slow
def test_the_cell_stays_polarised_and_keeps_its_protein(solve):
    history = solve(FOLDER / "cell.toml").history
    assert history["total"] == approx(history["total"][0], rel=1e-10)
    assert history["front"][-1] > 5 * history["back"][-1]


@pytest.mark.parametrize("stabilised", ["false", "true"])
@pytest.mark.slow
def test_the_water_carries_off_the_heat_of_the_chip(solve, stabilised):
    changes = "mesh.cells=[20, [2, 6]]", f"fields.T.stabilised={stabilised}"
    assert solve(FOLDER / "chip.toml", *changes).monitors["carried"] == approx(100, rel=1e-4)
