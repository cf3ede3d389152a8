"""The two ways to run a problem."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, Unpack

from mpi4py import MPI
from petsc4py import PETSc

from tqdm import tqdm

from fesplit.errors import FesplitWarning, InputError
from fesplit.model.problem import Problem
from fesplit.runtime.signals import Signals
from fesplit.runtime.stack import check_launcher, on_terminal
from fesplit.simulation.results import Result, State
from fesplit.simulation.run import Run
from fesplit.simulation.sensitivity import find_scales
from fesplit.simulation.settings import InteractiveSettings, Options, Settings


def solve(
    problem: Problem, *, end: float | Literal["steady"], **options: Unpack[Options]
) -> Result:
    """Integrate a problem to the time `end`. Collective.

    The problem's fields hold the last state afterwards. A further run from the same `start` goes
    back to the initial value of each field that was not changed in between.

    Args:
        problem: The problem.
        end: The end time; or "steady", to solve for the steady state.
        **options: Those below.

    Keyword Args:
        start: The start time; 0 by default.
        step: The longest step, in place of `tolerance`. It is shortened evenly to land on the end
            and on stops, and with a splitting on outputs too.
        max_step: The longest step under a `tolerance`. Give it if a Python function hides a short
            pulse; those in UFL expressions are found without it.
        tolerance: The relative error to aim for at the end; 1e-4 by default.
        absolute_tolerance: The error to aim for near zero: a number, or one for each field's name.
            By default it follows each field's own size.
        reaction_tolerance: The tolerance of the ODEs at the nodes. By default it is well below a
            step's error, and 1e-8 for a splitting with `step`.
        scheme: "multistep", or a splitting: "strang", "strang-reversed", "lie" or "lie-reversed".
            By default "multistep"; but "strang" with `correction` or `linear`, and with `step`
            where a splitting applies.
        order: The highest order of "multistep", 1 to 5; by default 5, or 2 with `step`.
        correction: For a splitting: "auto" (default), "none", "state", "constraint", "lift",
            "flow", or a function of `(u, f, x, t)` that returns q, as for a NumPy reaction.
        linear: A splitting's linear flow: "sdirk2" (default), "euler", "crank-nicolson", "exact".
        solver: "auto" (default), "direct" or "iterative".
        petsc_options: Options for the solvers, without their prefix `fesplit_`.
        every: The time between reported states; by default each step is reported.
        stops: Times at which data jump. Conditions on t in UFL are found without this.
        monitors: Named numbers to record at each reported time.
        stop_when: Levels of monitors; the run stops where one is crossed.
        steady: The run stops once no field changes faster than this rate times its size.
        sensitivities: Named Constants, by which to differentiate the monitors.
        update: A function that computes anew all that follows from those Constants but is no UFL
            expression of them, such as the fields' initial values.
        multipliers: Whether to compute the multipliers; by default True.
        project: False hands over the raw state of a scheme that ends off the constraint.
        output: The folder for ParaView files, history, pictures and checkpoint.
        format: "pvd" (default), "vtkhdf" or "vtx".
        checkpoint_every: The time between checkpoints; the start and the end always get one.
        resume: Whether to go on from the checkpoint in `output`.
        overwrite: Whether to delete earlier results instead of moving them to a subfolder.
        progress: Whether to show a progress bar; by default only on a terminal.

    Raises:
        InputError: The problem or an option cannot be used.
        SolveError: The run failed, or a signal stopped it after a checkpoint.
    """
    return run_to_the_end(problem, with_scales(problem, _settings(Settings, problem, end, options)))


def with_scales(problem: Problem, settings: Settings) -> Settings:
    """Find a size for each parameter of the sensitivities that is zero, by pilot runs."""

    def effects(pilot: Settings) -> dict[str, float]:
        with warnings.catch_warnings(action="ignore", category=FesplitWarning):
            for _ in (run := Run(problem, pilot)).states(lambda t: None):
                pass
        return run.effects()

    return find_scales(settings, effects)


def run_to_the_end(problem: Problem, settings: Settings) -> Result:
    """Do the work of `solve`."""
    comm = problem.mesh.comm
    signals = Signals(comm)
    run = Run(problem, settings, signals.caught)
    with signals.held(settings.output is not None), _bar(comm, settings, run.t) as show:
        for _ in run.states(show):
            pass
    result = run.result()
    del run
    PETSc.garbage_cleanup(comm)
    return result


def steps(
    problem: Problem, *, end: float | Literal["steady"], **options: Unpack[Options]
) -> Iterator[State]:
    """Yield the initial state and each reported one; the options are those of `solve`.

    All ranks must loop alike. Fields, Constants and coefficients may be changed between the states.
    """
    settings = _settings(InteractiveSettings, problem, end, options)

    def states(run: Run) -> Iterator[State]:
        with _bar(problem.mesh.comm, settings, run.t, wanted=False) as show:
            yield from run.states(show)
        del run
        PETSc.garbage_cleanup(problem.mesh.comm)

    return states(Run(problem, settings))


def _settings(kind: type[Settings], problem: Problem, end: float | str, options: Any) -> Settings:
    if not isinstance(problem, Problem):
        raise InputError(
            f"The first argument must be a fesplit.Problem, not a {type(problem).__name__}."
        )
    settings = kind.of(end, options)
    if settings.output is not None:
        check_launcher()
    # In parallel, petsc4py leaves it to such a call to free the objects of earlier runs.
    PETSc.garbage_cleanup(problem.mesh.comm)
    return settings


@contextmanager
def _bar(
    comm: MPI.Comm, settings: Settings, t: float, wanted: bool = True
) -> Iterator[Callable[[float], None]]:
    shown = wanted and on_terminal() if settings.progress is None else settings.progress
    if not shown or comm.rank > 0:
        yield lambda t: None
        return
    layout, start = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]", settings.start
    with tqdm(
        total=1.0,
        initial=(t - start) / (settings.end - start),
        bar_format=layout,
        leave=False,
        file=sys.stderr,
    ) as bar:

        def show(t: float) -> None:
            bar.set_description_str(f"t = {t:.4g}", refresh=False)
            bar.update(min((t - start) / (settings.end - start), 1 - 1e-12) - bar.n)

        yield show
