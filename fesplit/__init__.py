"""Corrected Lie and Strang splitting for constrained diffusion-reaction systems, on FEniCSx.

The names in `__all__` are the whole public interface. They are loaded on first use, so that the
command line can answer without DOLFINx.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fesplit.errors import FesplitError, FesplitWarning, InputError, SolveError
from fesplit.version import VERSION

if TYPE_CHECKING:
    from fesplit.discretization.assembly.integrals import integral
    from fesplit.discretization.forms.stabilisation import stabilisation
    from fesplit.discretization.geometry.regions import indicator
    from fesplit.discretization.spaces.noise import noise
    from fesplit.discretization.spaces.submeshes import interface, submesh
    from fesplit.io.tables import table
    from fesplit.io.transfer import restore
    from fesplit.meshes.domain import Domain, read_mesh
    from fesplit.model.constraints import (
        Bounds,
        Coupling,
        Dirichlet,
        Divergence,
        Integral,
        Periodic,
        Slip,
        Subset,
        Weak,
        lumped_unknown,
    )
    from fesplit.model.functions import floor
    from fesplit.model.monitors import Monitor
    from fesplit.model.problem import Problem
    from fesplit.model.regions import Region
    from fesplit.model.sources import PointSource
    from fesplit.simulation.convergence import Convergence, convergence
    from fesplit.simulation.fitting import fit
    from fesplit.simulation.initial import extend, project
    from fesplit.simulation.results import Result, State, Statistics
    from fesplit.simulation.solve import solve, steps

__version__ = VERSION
__all__ = [
    "Bounds", "Convergence", "Coupling", "Dirichlet", "Divergence", "Domain", "FesplitError",
    "FesplitWarning", "InputError", "Integral", "Monitor", "Periodic", "PointSource", "Problem",
    "Region", "Result", "Slip", "SolveError", "State", "Statistics", "Subset", "Weak",
    "convergence", "extend", "fit", "floor", "indicator", "integral", "interface",
    "lumped_unknown", "noise", "project", "read_mesh", "restore", "solve", "stabilisation", "steps",
    "submesh", "table",
]  # fmt: skip
_HOMES = {
    "discretization.geometry.regions": "indicator",
    "meshes.domain": "Domain read_mesh",
    "model.constraints": (
        "Bounds Coupling Dirichlet Divergence Integral Periodic Slip Subset Weak lumped_unknown"
    ),
    "discretization.assembly.integrals": "integral",
    "discretization.spaces.submeshes": "interface submesh",
    "discretization.spaces.noise": "noise",
    "discretization.forms.stabilisation": "stabilisation",
    "io.tables": "table",
    "io.transfer": "restore",
    "model.functions": "floor",
    "model.monitors": "Monitor",
    "model.problem": "Problem",
    "model.sources": "PointSource",
    "model.regions": "Region",
    "simulation.convergence": "Convergence convergence",
    "simulation.fitting": "fit",
    "simulation.initial": "extend project",
    "simulation.results": "Result State Statistics",
    "simulation.solve": "solve steps",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                importlib.import_module("fesplit.runtime.stack").load_stack()
                return getattr(importlib.import_module(f"fesplit.{module}"), name)
        raise AttributeError(f"module 'fesplit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
