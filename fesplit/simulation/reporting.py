"""Turning a stepper's arrays into the State that the user is handed."""

from typing import Any

from fesplit.discretization.assembly.lumping import StorageRules
from fesplit.discretization.assembly.monitors import build_force, build_monitor
from fesplit.discretization.forms.compiling import set_time
from fesplit.discretization.spaces.nodes import copy_of
from fesplit.model.constraints import Integral, is_lumped
from fesplit.model.parts import FieldIntegral
from fesplit.model.problem import Problem, stated_fields
from fesplit.runtime.parallel import total
from fesplit.simulation.initial import Origin
from fesplit.simulation.integrator import Integrator
from fesplit.simulation.results import State
from fesplit.simulation.settings import Settings


class Reporter:
    """Puts states into the problem's fields, and computes all that is reported. Collective.

    Attributes:
        columns: The names in a `row` of the history.
    """

    def __init__(
        self, problem: Problem, settings: Settings, origin: Origin, rules: StorageRules
    ) -> None:
        self._problem, self._settings = problem, settings
        self._origin = origin
        forces = {k: x for k, x in settings.monitors.items() if getattr(x, "kind", "") == "force"}
        self._forces = {name: build_force(item, name, problem) for name, item in forces.items()}
        self._monitors = {
            name: build_monitor(item, name, problem, rules)
            for name, item in settings.monitors.items()
            if name not in forces
        }
        integrals = [key for key, item in problem.constraints.items() if isinstance(item, Integral)]
        lumped = [field.name for field in stated_fields(problem) if is_lumped(field)]
        numbers = [name for name in settings.monitors if name not in settings.profiles]
        # A monitor keeps its name, and a multiplier of the same name gives way.
        self._renamed = {key: f"multiplier {key}" if key in numbers else key for key in integrals}
        names = [*numbers, *lumped, *(self._renamed.values() if settings.multipliers else [])]
        differentiated = dict.fromkeys([*numbers, *lumped])
        names += [f"d({x})/d({p})" for x in differentiated for p in settings.sensitivities]
        self.columns = ["t", "step", *names, "constraint_residual"]

    def row(self, state: State) -> dict[str, float]:
        """Return the numbers of a state, for the history."""
        scalars = {
            self._renamed.get(key, key): x
            for key, x in (state.fields | state.multipliers).items()
            if isinstance(x, float)
        }
        slopes = {
            f"d({name})/d({parameter})": value
            for name, row in state.sensitivities.items()
            for parameter, value in row.items()
            if name not in state.profiles
        }
        own = {"t": state.t, "step": state.step, "constraint_residual": state.constraint_residual}
        return scalars | state.monitors | slopes | own

    def state(self, integrator: Integrator, t: float, step: int, ahead: float) -> State:
        """Return the state at a time in the last step; the data are smooth for `ahead`."""
        problem, layout, system = self._problem, integrator.layout, integrator.system
        u, found = integrator.stepper.state(t, self._settings.project), {}
        if self._settings.needs_multipliers and system.constraints.present:
            values = integrator.stepper.multipliers(u, t, ahead)
            for subsystem, span in system.constraints.spans.items():
                for name, rows in subsystem.constraints.spans.items():
                    own = values[span][rows]
                    found[name] = own, integrator.discrete.constraints[name].multiplier(own)
        for subsystem in system.subsystems if self._settings.needs_multipliers else ():
            if subsystem.bounds is not None:
                contact = integrator.stepper.contact(t)[subsystem.span]
                found |= subsystem.bounds.multipliers(contact, t)
        multipliers = {
            name: found[name][1] for name in problem.constraints if self._settings.multipliers
        }
        residual = system.constraints.residual(u, t)
        layout.write(u)
        self._origin.left = [u[layout.span(field)] for field in problem.fields]
        # A stored amount has to be taken with the formula that belongs to the state, also at a
        # jump.
        confined = self._settings.stationary or any(
            x.storage and x.storage.timed for x in system.subsystems
        )
        seen = integrator.discrete.clock(t) if confined else t
        if problem.time is not None:
            set_time(problem.time, seen)
        fields: dict[str, Any] = {}
        for field, own in zip(problem.fields, self._origin.left, strict=True):
            if isinstance(field, FieldIntegral):
                continue
            if is_lumped(field):
                fields[field.name] = float(total(layout.comm, own.sum()))
            else:
                fields[field.name] = copy_of(field, field.name)
        monitors: dict[str, Any] = {
            name: self._forces[name](*found[item.expression])
            if name in self._forces
            else self._monitors[name](seen)
            for name, item in self._settings.monitors.items()
        }
        if problem.time is not None and not self._settings.stationary and seen != t:
            set_time(problem.time, t)
        profiles = {name: monitors.pop(name) for name in self._settings.profiles}
        return State(t, step, fields, multipliers, monitors, residual, profiles=profiles)
