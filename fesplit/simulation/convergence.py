"""Errors and orders in time."""

import itertools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from pathlib import Path
from typing import Any, Unpack

from mpi4py import MPI

import ufl
from dolfinx import fem

from fesplit.discretization.forms.compiling import compile_form, integrate
from fesplit.errors import FesplitWarning, InputError, require_number
from fesplit.io.pictures import new_figure, save
from fesplit.model.problem import Problem
from fesplit.runtime.parallel import largest, on_root
from fesplit.simulation.results import State
from fesplit.simulation.settings import Options, Settings
from fesplit.simulation.solve import solve


@dataclass(frozen=True)
class Convergence:
    """Errors at the end time, one for each step size. Orders have one entry less.

    Attributes:
        steps: The step sizes that were taken.
        max_error: The largest nodal error of any field.
        l2_error: The error of all fields in L².
        multiplier_error: The error of each multiplier in L², or as a number.
        reference: The solution that the errors refer to, for use in further studies.
    """

    steps: list[float]
    max_error: list[float]
    l2_error: list[float]
    multiplier_error: dict[str, list[float]]
    reference: State
    _comm: MPI.Comm = attribute(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_comm": MPI.COMM_SELF}

    def _orders(self, errors: Sequence[float]) -> list[float]:
        return [
            math.log(first / second) / math.log(long / short)
            if first > 0 and second > 0
            else math.nan
            for (long, first), (short, second) in itertools.pairwise(
                zip(self.steps, errors, strict=True)
            )
        ]

    @property
    def order(self) -> list[float]:
        """The orders of `max_error`."""
        return self._orders(self.max_error)

    @property
    def l2_order(self) -> list[float]:
        """The orders of `l2_error`."""
        return self._orders(self.l2_error)

    @property
    def multiplier_order(self) -> dict[str, list[float]]:
        """The orders of `multiplier_error`."""
        return {name: self._orders(errors) for name, errors in self.multiplier_error.items()}

    def table(self) -> str:
        """Return the errors and orders of the fields as text."""
        lines = [f"{'step':>10} {'max error':>11} {'order':>6} {'L2 error':>11} {'order':>6}"]
        orders = [
            ["", *(f"{order:.2f}" for order in column)] for column in (self.order, self.l2_order)
        ]
        for row in zip(
            self.steps, self.max_error, orders[0], self.l2_error, orders[1], strict=True
        ):
            lines.append("{:10.3e} {:11.3e} {:>6} {:11.3e} {:>6}".format(*row).rstrip())
        return "\n".join(lines)

    def plot(
        self, path: str | os.PathLike[str], others: Mapping[str, "Convergence"] | None = None
    ) -> None:
        """Draw the errors on logarithmic axes. Collective.

        Args:
            path: The picture's file.
            others: Named studies whose `max_error` to draw instead of this one's two norms.
        """
        curves = {name: (study.steps, study.max_error) for name, study in (others or {}).items()}
        curves = curves or {
            "maximum": (self.steps, self.max_error),
            "L²": (self.steps, self.l2_error),
        }

        def draw() -> None:
            figure = new_figure(5.6, 4.4)
            axes = figure.add_subplot(
                xlabel="step τ", ylabel="maximum error" if others else "error"
            )
            for (name, curve), marker in zip(curves.items(), itertools.cycle("osx^v+")):
                axes.loglog(
                    curve[0],
                    [x or math.nan for x in curve[1]],
                    marker=marker,
                    fillstyle="none",
                    label=name,
                )
            ends = [max(self.steps), min(self.steps)]
            anchor = min(errors[0] for _, errors in curves.values()) / 2
            for order, style in ((1, ":"), (2, "--")):
                guide = [anchor * (step / ends[0]) ** order or 1e-16 for step in ends]
                axes.loglog(ends, guide, style, color="grey", label=f"order {order}")
            axes.set_xticks(self.steps, [f"{step:.3g}" for step in self.steps])
            axes.set_xticks([], minor=True)
            axes.legend(fontsize="small")
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            save(figure, Path(path))

        on_root(self._comm, f"Drawing {path}", draw)


def convergence(
    problem: Problem,
    *,
    end: float,
    steps: Sequence[float],
    reference: State | None = None,
    **options: Unpack[Options],
) -> Convergence:
    """Solve with several step sizes, and compare with a much finer solution. Collective.

    Args:
        problem: The problem.
        end: The end time.
        steps: The step sizes.
        reference: The solution to compare with. By default, that of corrected Strang splitting,
            extrapolated from a quarter and an eighth of the smallest step (with the exact linear
            flow, from a half and a quarter); for "multistep", its own at a tight tolerance.
        **options: Those of `solve`, apart from the step control and the output.
    """
    if refused := {"step", "tolerance", "output", "stop_when", "steady", "every"} & set(options):
        raise InputError(
            f"A convergence study chooses its own steps and end. Drop `{min(refused)}`."
        )
    for step in steps:
        require_number("steps", step, positive=True)
    require_number("end", end)
    span = end - Settings.of(end, {**options, "step": min(steps, default=1.0)}).start
    taken = [span / max(math.ceil(span / step - 1e-9), 1) for step in steps]
    if not taken or len(set(taken)) < len(taken):
        raise InputError(
            f"`steps` must give different numbers of steps up to the end; {list(steps)} do not."
        )
    taken = [
        step if math.isclose(step, size) else size for step, size in zip(steps, taken, strict=True)
    ]
    splits = Settings.of(end, {**options, "step": taken[0]}).chosen_scheme() != "multistep"
    chosen: dict[str, Any] = {"reaction_tolerance": 1e-10 if splits else 1e-13, **options}
    comm = problem.mesh.comm
    runs = [solve(problem, end=end, **chosen, step=taken[0])]
    with warnings.catch_warnings():
        # The first run has given every warning already.
        warnings.simplefilter("ignore", FesplitWarning)
        runs += [solve(problem, end=end, **chosen, step=step) for step in taken[1:]]
        if reference is None and runs[0].statistics.scheme == "multistep":
            tolerance = _reference_tolerance(comm, runs, taken)
            chosen |= {"order": None, "scheme": "multistep", "tolerance": tolerance}
            reference = solve(problem, end=end, **chosen)
        elif reference is None:
            chosen |= {"scheme": "strang", "correction": "auto", "project": True}
            exact_flow = chosen.get("linear") == "exact"
            chosen["linear"], step = (
                ("exact", min(taken) / 2) if exact_flow else ("sdirk2", min(taken) / 4)
            )
            coarse, fine = (solve(problem, end=end, **chosen, step=step / k) for k in (1, 2))
            reference = replace(
                fine,
                fields=_extrapolated(coarse.fields, fine.fields),
                multipliers=_extrapolated(coarse.multipliers, fine.multipliers),
            )
    errors = [
        [_error(comm, run.fields[name], exact) for name, exact in reference.fields.items()]
        for run in runs
    ]
    return Convergence(
        steps=taken,
        max_error=[max(nodal for nodal, _ in row) for row in errors],
        l2_error=[math.hypot(*(mean for _, mean in row)) for row in errors],
        multiplier_error={
            name: [_error(comm, run.multipliers[name], exact)[1] for run in runs]
            for name, exact in reference.multipliers.items()
            if name in runs[0].multipliers
        },
        reference=reference,
        _comm=comm,
    )


def _reference_tolerance(comm: MPI.Comm, runs: Sequence[State], steps: Sequence[float]) -> float:
    """Return a tolerance far below the difference of the two finest runs."""
    gaps = [1e-6]
    if len(runs) > 1:
        fine, coarse = (runs[k].fields for k in sorted(range(len(runs)), key=steps.__getitem__)[:2])
        for name, item in fine.items():
            size = abs(item) if isinstance(item, float) else largest(comm, item.x.array)
            gaps += [_error(comm, coarse[name], item)[0] / size] if size else []
    return min(max(1e-5 * max(gaps[1:] or gaps), 1e-12), 1e-6)


def _extrapolated(coarse: Mapping[str, Any], fine: dict[str, Any]) -> dict[str, Any]:
    for name, item in fine.items():
        if isinstance(item, float):
            fine[name] += (item - coarse[name]) / 3
        else:
            item.x.array[:] += (item.x.array - coarse[name].x.array) / 3
    return fine


def _error(comm: MPI.Comm, value: Any, exact: Any) -> tuple[float, float]:
    """Return the nodal maximum and the L² norm of a difference."""
    if isinstance(value, float):
        return abs(value - exact), abs(value - exact)
    error = fem.Function(value.function_space)
    error.x.array[:] = value.x.array - exact.x.array
    square = integrate(comm, compile_form(comm, ufl.inner(error, error) * ufl.dx))
    return largest(comm, error.x.array), math.sqrt(abs(square))
