"""Steady states, solved for directly."""

import json

import numpy as np
import pytest
from case_text import BUNDLED
from pytest import approx
from scipy.optimize import brentq
from support import ROOT, command, values

import fesplit

STEADY = 'mesh = { shape = "interval", cells = 40 }\ntime.end = "steady"\n'


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_linear_problem_takes_one_solve(solve, solver):
    result = solve(BUNDLED / "cooled-plate.toml", solver=solver)
    assert result.monitors["probe"] == approx(18.25376, rel=5e-5)
    assert (result.statistics.linear_solves, result.reason) == (1, "steady")


def test_a_radiating_bar_has_the_temperature_of_nafems_t2(solve):
    text = """
    fields.T.diffusion = 556
    constraints.hot = { type = "dirichlet", on = "left", value = "1000*tanh(t)" }
    boundaries.sky = { on = "right", influx = "0.98*5.67e-8*(300^4 - T^4)" }
    """
    assert values(solve(STEADY + text).fields["T"])[-1] == approx(927.008, rel=1e-6)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("place", ["reaction", "source"])
@pytest.mark.slow
def test_a_closed_vessel_keeps_its_atoms(solve, solver, place):
    text = f"""
    fields.a = {{ diffusion = 1e-3, {place} = "-2*(3*a^2 - b)", initial = "0.5 + x" }}
    fields.b = {{ diffusion = 2e-3, {place} = "3*a^2 - b" }}
    """
    fields = solve(STEADY + text, solver=solver).fields
    assert np.r_[values(fields["a"]), values(fields["b"])] == approx(1 / 3, rel=1e-8)


def test_a_closed_body_keeps_its_stored_amount(solve):
    text = 'fields.c = { storage = "c + c^3", diffusion = 1, initial = "x" }'
    level = brentq(lambda c: c + c**3 - 0.75, 0, 1)
    assert values(solve(STEADY + text).fields["c"]) == approx(level, rel=1e-9)


BRATU = 'fields.u = { diffusion = 1, reaction = "3.4*exp(u)" }\nconstraints.w.type = "dirichlet"\n'


def test_of_two_steady_states_the_stable_one_is_found(solve):
    # Newton's method would go from here to the upper branch, which lies just above.
    result = solve(STEADY + BRATU, "fields.u.degree=2", "fields.u.initial='1.45*sin(pi*x)'")
    theta = brentq(lambda x: x - (2 * 3.4) ** 0.5 * np.cosh(x / 4), 0, 4.7)
    assert values(result.fields["u"]).max() == approx(2 * np.log(np.cosh(theta / 4)), rel=1e-5)


def test_an_unstable_steady_state_is_called_so(solve):
    with pytest.warns(fesplit.FesplitWarning, match="unstable: .* rate 2.1"):
        solve(STEADY + BRATU, "fields.u.reaction='12*u + 1'")


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (BRATU.replace("3.4", "3.6"), fesplit.SolveError, "No steady state was found"),
        ("fields.u = { diffusion = 1, source = 1 }", fesplit.SolveError, "no steady state: 'u'"),
        (
            "fields.u = { diffusion = 1, initial = 1 }\nfields.v.linear = { u = 1 }",
            fesplit.SolveError,
            "no steady state: 'v'",
        ),
        (
            "fields.u = { density = 0, diffusion = 1, source = 1 }",
            fesplit.InputError,
            "not determine 'u'",
        ),
        ("fields.u.reaction = 'sin(t) - u'", fesplit.InputError, "never stop changing"),
        ("fields.u.reaction = 'mod(t, 1) - u'", fesplit.InputError, "never stop changing"),
        ("fields.u.reaction = '-u'\ntime.scheme = 'lie'", fesplit.InputError, "A splitting cannot"),
    ],
)
def test_the_lack_of_a_steady_state_is_reported(solve, text, error, message):
    with pytest.raises(error, match=message):
        solve(STEADY + text)


def test_a_parameter_named_steady_keeps_its_meaning(solve):
    assert solve(STEADY + "parameters.steady = 2\nfields.u.source = 1").t == 2


def test_the_mantle_convects_and_does_not_just_conduct(solve):
    result = solve(BUNDLED / "mantle.toml", "time.end=steady", "mesh.cells=[12, 12]")
    assert result.monitors["Nusselt"] == approx(4.884409, rel=1e-3)
    assert result.statistics.linear_solves < 80


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.slow
def test_the_flow_past_the_cylinder_is_found_from_rest(solve, solver):
    mesh = f"mesh.file='{ROOT / 'tests/data/cylinder-coarse.msh'}'"
    result = solve(BUNDLED / "cylinder.toml", "time.end=steady", mesh, solver=solver)
    assert 500 * result.monitors["drag"] == approx(5.579535, rel=3e-3)
    assert result.statistics.linear_solves < 45


def test_a_steady_state_is_checked_written_and_continued_in_time(folder, capsys):
    case, out = [BUNDLED / "cooled-plate.toml", "--set", "mesh.cells=[6, 10]"], folder / "out"
    assert "the steady state" in command(capsys, "check", *case).out
    found = []
    for more in ([], ["--resume", "--set", "time.end=1"], ["--resume"]):
        assert not command(capsys, "run", *case, "--out", out, *more).err
        found.append(json.loads((out / "summary.json").read_text()))
    assert [item["reason"] for item in found] == ["steady", "end", "steady"]
    assert [item["monitors"]["probe"] for item in found] == approx([18.25] * 3, rel=1e-2)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_an_integral_fixes_the_constant_of_an_insulated_body(solve, solver):
    text = 'fields.u = { diffusion = 1, degree = 3, source = "6*x" }\n'
    result = solve(
        STEADY + text + 'constraints.mean = { type = "integral", value = 2 }', solver=solver
    )
    assert result.multipliers["mean"] == approx(3, rel=1e-7)
    assert values(result.fields["u"])[[0, -1]] == approx([1.75, 2.25], rel=1e-7)


def test_competing_reactions_end_with_the_yield_of_their_path(solve):
    text = """
    fields.a = { initial = 2, reaction = "-a - a^2", diffusion = 1 }
    fields.b.reaction = "a"
    fields.c.reaction = "a^2"
    """
    assert values(solve(STEADY + text).fields["b"]) == approx(np.log(3), rel=1e-4)


@pytest.mark.parametrize(
    ("terms", "level"),
    [
        ('density = "1 + u", initial = "2*x"', (13 / 3) ** 0.5 - 1),
        ('storage = "u*(3 - 2*exp(-t))", initial = "2*x"', 1 / 3),
        ('source = "exp(-t) + (5 < t < 7)", initial = "2*x"', 4),
    ],
)
def test_a_closed_body_ends_with_what_a_run_in_time_leaves_in_it(solve, terms, level):
    found = solve(STEADY + f"fields.u = {{ diffusion = 1, {terms} }}").fields["u"]
    assert values(found) == approx(level, rel=3e-4)


@pytest.mark.parametrize("start", [0.05, 0.28, 0.32, 0.5, 0.62, 0.66, 0.72, 2])
def test_a_bistable_reaction_ends_on_the_side_of_its_start(solve, start):
    text = f'fields.u = {{ diffusion = 1, reaction = "u*(1 - u)*(u - 0.3)", initial = {start} }}'
    assert values(solve(STEADY + text).fields["u"]) == approx(1 * (start > 0.3), abs=1e-7)


@pytest.mark.parametrize("end", ["steady", 1e19])
@pytest.mark.parametrize("flux", ["a - b", "a^2 - b^2"])
def test_an_exchange_that_rounding_hides_beside_diffusion_still_takes_place(solve, flux, end):
    text = f"""
    fields.a = {{ where = "x < 0.25", diffusion = 10, initial = 1 }}
    fields.b = {{ where = "x > 0.25", diffusion = 1e-3, initial = 0.2 }}
    boundaries.barrier = {{ field = "b", from = "a", influx = "1e-16*({flux})" }}
    """
    assert values(solve(STEADY + text, f"time.end={end}").fields["b"]) == approx(0.4, rel=1e-6)


@pytest.mark.slow
def test_a_mound_of_groundwater_rises_from_nothing(solve):
    text = """
    fields.h = { density = 0.1, diffusion = "h", source = 4 }
    constraints.drains.type = "dirichlet"
    """
    assert values(solve(STEADY + text).fields["h"]).max() == approx(1, rel=1e-6)


def test_a_product_forms_from_a_guess_of_zero(solve):
    text = """
    fields.A = { diffusion = 1, source = "-10*A*B" }
    fields.B = { diffusion = 1, source = "-10*A*B" }
    fields.C = { diffusion = 1, source = "10*A*B" }
    constraints.a = { type = "dirichlet", field = "A", value = "1 - x" }
    constraints.b = { type = "dirichlet", field = "B", value = "x" }
    constraints.c = { type = "dirichlet", field = "C" }
    """
    # That is SciPy's solve_bvp.
    assert values(solve(STEADY + text).fields["C"])[20] == approx(0.13737, rel=1e-3)


def test_a_surface_that_yields_keeps_its_volume(solve):
    text = """
    mesh = { shape = "rectangle", cells = [8, 8] }
    fields.height = { on = "top", source = "u[1]" }
    boundaries.weight = { field = "u", on = "top", traction = "-height*normal" }
    constraints.p = { type = "divergence", field = "u" }
    constraints.box = { type = "slip", field = "u", on = ["left", "right", "bottom"] }
    monitors = { top.maximum = "height", volume.integral = "height" }
    time.end = "steady"
    [fields.u]
    vector = true
    degree = 2
    density = 0
    flux = "-2*sym(grad(u))"
    source = [0, "cos(pi*x)*sin(pi*y)"]
    """
    assert solve(text).monitors == approx({"top": 1 / np.pi, "volume": 0}, rel=0.02, abs=1e-5)


def test_a_frozen_field_is_no_mode_that_could_grow(solve):
    text = """
    fields.wind = { vector = true, initial = [2] }
    fields.c = { diffusion = 0.1, advection = "wind", reaction = "-c^2" }
    constraints.inlet = { type = "dirichlet", field = "c", on = "left", value = 1 }
    """
    result = solve(STEADY + text)
    assert values(result.fields["wind"]) == approx(2)
    assert result.statistics.linear_solves < 40


def test_a_slow_reaction_on_a_graded_mesh_comes_to_rest_before_rounding_moves_it(solve):
    text = """
    mesh = { shape = "interval", bounds = [[0, 3e-8, 3e-6, 2e-5]], cells = [[200, 300, 200]] }
    fields.a = { diffusion = 1e-9, initial = 1, reaction = "-1e-4*a + 1e-4*b" }
    fields.b = { diffusion = 1e-9, reaction = "1e-4*a - 1e-4*b" }
    time.end = "steady"
    """
    assert values(solve(text).fields["b"]) == approx(0.5, rel=1e-6)


def test_a_dry_body_is_not_taken_for_a_closed_one(solve):
    """At first nothing links the nodes of c to its wall, since its diffusivity is zero."""
    text = """
    model.lumped = true
    fields.a = { diffusion = 1, source = "c - a" }
    fields.c = { diffusion = "c^2" }
    constraints.wall = { type = "dirichlet", field = "c", on = "right", value = 1 }
    """
    assert values(solve(STEADY + text).fields["c"]) == approx(1, rel=1e-4)


def test_a_closed_body_keeps_what_a_rising_bound_has_put_in(solve):
    text = """
    fields.u = { diffusion = "1e-9*(1 + u^2)", initial = "x" }
    constraints.floor = { type = "bounds", lower = "0.6*(t > 1)" }
    """
    assert values(solve(STEADY + text, "model.lumped=true").fields["u"]) == approx(0.68, rel=1e-3)
