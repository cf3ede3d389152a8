"""Switches off each rule of the multistep stepper in turn, and lists the models that notice.

The models are small versions of the bundled cases, a few hard ones, and any case files that are
named. A model notices if it fails, or if its work or its error changes by more than a tenth.
Work is solves plus iterations plus ten for each set-up. The error is that of the fields at the end,
against a run at a hundredth of the tolerance, and counts from one tolerance on.
"""

import argparse
import contextlib
import math
import warnings
from functools import cache
from pathlib import Path
from unittest import mock

import case_text
import numpy as np
from case_text import BUNDLED

import fesplit
from fesplit.bdf import parameters
from fesplit.dae import subsystem_solver
from fesplit.nonlinear import parameters as newton_parameters
from fesplit.runtime.parallel import largest

ORDERS = range(1, 6)
# The value that switches each rule off.
RULES = {
    "LARGEST_RATIO": dict.fromkeys(ORDERS, 10.0),
    "LARGEST_REPEATED_RATIO": parameters.LARGEST_RATIO,
    "ORDER_BIAS": 1,
    "DECLINE_OF_A_STABLE_ORDER": math.inf,
    "DECLINE_WITHOUT_WAVES": math.inf,
    "WAVE_TIGHTENING": 0,
    "STABLE_SPLIT_STEP": 1e3,
    "MILD_LINEAR_STEP": 0,
    "RESUMING_SPLIT_STEP": 0,
    "STEPS_BEFORE_CHANGE": 10**9,
    "FRACTION_OF_CORRECTION": 0,
    "FRACTION_OF_FIELD": math.inf,
    "ITERATIONS_OF_A_JACOBIAN": 100,
    "CONTRACTION_AGEING": 1e9,
    "GAMMA_LEEWAY": 0,
    "PREDICTOR_SURPLUS": 0,
}
LINE = 'mesh = {shape = "interval", cells = 100}\n'
MODELS = {
    "allen-cahn": (BUNDLED / "allen-cahn.toml", "mesh.cells=[32, 32]"),
    "cahn-hilliard": (BUNDLED / "cahn-hilliard.toml", "mesh.cells=[12, 12]"),
    "desorption": (BUNDLED / "desorption.toml", "mesh.cells=50"),
    "mantle": (BUNDLED / "mantle.toml", "mesh.cells=[6, 6]"),
    "quench": (BUNDLED / "quench.toml",),
    "womersley": (BUNDLED / "womersley.toml",),
    "cavity": (
        """mesh = {shape = "rectangle", cells = [6, 6]}
        fields.u = {vector = true, degree = 2, diffusion = 1e-3, advection = "u"}
        constraints.p.type = "divergence"
        constraints.lid = {type = "dirichlet", value = ["tanh(t)*y^4*16*x^2*(1 - x)^2", 0]}
        time.end = 40""",
    ),
    "wave": (
        """mesh = {shape = "interval", cells = 400}
        fields.u = {linear = {v = 1}, initial = "cos(pi*x)"}
        fields.v.flux = "-grad(u)"
        time = {end = 2.25, tolerance = 1e-3}""",
    ),
    "pulse on a string": (
        """mesh = {shape = "interval", cells = 1000}
        fields.u = {linear = {v = 1}, initial = "exp(-50*x^2)"}
        fields.v.flux = "-grad(u)"
        time = {end = 1.3, tolerance = 1e-3}""",
    ),
    "diode": (
        LINE
        + """fields.u = {diffusion = 1, reaction = "1.6*(1 - exp(200*(u - 1)))"}
        time = {end = 1, step = 1, order = 1}""",
    ),
    "vortex street": (
        BUNDLED / "cylinder.toml",
        f"mesh.file={Path(__file__).parents[1] / 'tests/data/cylinder-coarse.msh'}",
        'constraints.inflow.value=["tanh(5*t)*6*y*(0.41 - y)/0.41^2", 0]',
        "time={end = 1.5, tolerance = 1e-3}",
    ),
    "transport": (
        """mesh = {shape = "interval", cells = 200}
        fields.u = {flux = ["u + u^2/100"], diffusion = 1e-5, initial = "exp(-100*(x - 0.5)^2)"}
        constraints.ring = {type = "periodic"}
        time = {end = 1, tolerance = 1e-3}""",
    ),
    "Brusselator": (
        LINE
        + """fields.u = {diffusion = 0.02, reaction = "1 + u^2*v - 9*u", initial = "1 + x"}
        fields.v = {diffusion = 0.02, reaction = "8*u - u^2*v", initial = 3}
        time.end = 20""",
    ),
    "relaxation": (
        LINE
        + """fields.u = {diffusion = 1, reaction = "30*(cos(t + x) - u)"}
        time = {end = 20, tolerance = 1e-3}""",
    ),
    "nerve": (
        """mesh = {shape = "interval", cells = 50}
        fields.u = {diffusion = 1e-3, reaction = "300*u*(1 - u)*(u - 0.1)", initial = "exp(-30*x)"}
        time = {end = 1, tolerance = 3e-2}""",
    ),
    "switch": (
        LINE
        + """fields.u = {diffusion = 1, reaction = "if(u < 1, 1, 1e3)*(2 - u)"}
        time = {end = 2, tolerance = 1e-6}""",
    ),
    "exponential": (
        LINE
        + """fields.u = {diffusion = "exp(9*u)", source = 3e3}
        constraints.ends.type = "dirichlet"
        time = {end = 30, step = 10, order = 1}""",
    ),
    "pulses": (
        LINE
        + """fields.u = {diffusion = "1 + u^2", source = "x*mod(floor(10*t), 2)"}
        time.end = 2""",
    ),
}


def without(rule):
    """Switch a rule off, in whichever module has it."""
    (home,) = (x for x in (parameters, newton_parameters, subsystem_solver) if hasattr(x, rule))
    return mock.patch.object(home, rule, RULES[rule])


def run(case, **options):
    """Return the fields at the end, and the work; None for a failure."""
    with warnings.catch_warnings(), contextlib.suppress(fesplit.SolveError):
        warnings.simplefilter("ignore")
        plain = {"scheme": "multistep", "correction": None, "linear": None, "every": None}
        plain |= {} if case.method.get("order") else {"step": None}
        result = case_text.solve(case, monitors={}, stop_when={}, **plain | options)
        fields = [
            np.atleast_1d(getattr(getattr(x, "x", x), "array", x)) for x in result.fields.values()
        ]
        work = result.statistics
        return fields, work.linear_solves + work.krylov_iterations + 10 * work.solver_setups
    return None


@cache
def prepared(model):
    """Return a model's case, its tolerance, and its converged fields."""
    case = case_text.build(*MODELS.get(model, (Path(model),)))
    tolerance = case.stepping.get("tolerance") or 1e-4
    return case, tolerance, run(case, tolerance=tolerance / 100, step=None, order=None)


def measure(model, rule=None):
    """Return the work and the error in tolerances, without a rule; infinities for a failure."""
    case, tolerance, reference = prepared(model)
    with without(rule) if rule else contextlib.nullcontext():
        found = run(case)
    if found is None or reference is None:
        return math.inf, math.inf
    comm = case.problem.mesh.comm
    errors = [
        largest(comm, a - b) / (largest(comm, b) or 1)
        for a, b in zip(found[0], reference[0], strict=True)
    ]
    return found[1], max(max(errors) / tolerance, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="further case files")
    parser.add_argument("--rules", nargs="+", default=list(RULES), choices=list(RULES))
    options = parser.parse_args()
    usual = {model: measure(model) for model in [*MODELS, *options.files]}
    print(
        ", ".join(f"{Path(x).stem} {work:.0f} ({error:.2g})" for x, (work, error) in usual.items())
    )
    for rule in options.rules:
        ratios = {x: np.divide(measure(x, rule), usual[x]) for x in usual if usual[x][0] < math.inf}
        noticed = [
            f"{Path(x).stem} {work:.2f}×" + f" (error {error:.2g}×)" * (not 0.5 < error < 2)
            for x, (work, error) in ratios.items()
            if abs(work - 1) > 0.1 or not 0.5 < error < 2
        ]
        mean = np.exp(np.mean([np.log(work) for work, _ in ratios.values() if work < math.inf]))
        print(
            f"{rule}: mean work {mean:.3f}; {', '.join(noticed) or 'nothing notices'}", flush=True
        )
