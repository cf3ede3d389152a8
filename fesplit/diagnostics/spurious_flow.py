"""Warning of a flow that the mesh has made up."""

import warnings

import numpy as np
import ufl
from dolfinx import fem

from fesplit.discretization.assembly.pieces import assemble_load
from fesplit.discretization.forms.compiling import compile_form
from fesplit.discretization.spaces.nodes import Nodes, nodal_values
from fesplit.errors import FesplitWarning
from fesplit.runtime.parallel import largest, total

# The velocity meets its constraint only weakly. In a resolved flow ‖div u‖ is a few hundredths of
# ‖∇u‖, and in one that the pressure's error drives, more than half.
_DIVERGENCE = 0.3
# Such a flow turns within a few cells; one that changes less in a cell is uniform but for noise.
_ROUGHNESS = 1e-2


def warn_of_spurious_flow(velocity: fem.Function, t: float) -> None:
    """Warn if a velocity's divergence is about as large as its gradient. Collective."""
    mesh = velocity.function_space.mesh
    cells, slope = fem.functionspace(mesh, ("DG", 0, (4,))), ufl.grad(velocity)
    squares = [ufl.tr(slope) ** 2, ufl.inner(slope, slope), ufl.dot(velocity, velocity), 1]
    form = ufl.dot(ufl.as_vector(squares), ufl.TestFunction(cells)) * ufl.dx
    parts = assemble_load(compile_form(mesh.comm, form)).reshape(4, -1)
    parts[3] = parts[1] * parts[3] ** (2 / mesh.topology.dim)
    divergence, gradient, speed, changes = np.sqrt(total(mesh.comm, parts.sum(axis=1)))
    if divergence <= _DIVERGENCE * gradient or changes <= _ROUGHNESS * speed:
        return
    own = (parts[0].max(), Nodes(cells).place(int(parts[0].argmax()))) if parts.size else (0, "")
    warnings.warn(
        f"At t = {t:.6g}, the flow {velocity.name!r} of up to "
        f"{largest(mesh.comm, nodal_values(velocity)):.3g} is largely an error of the mesh, most "
        f"of all{max(mesh.comm.allgather(own))[1]}: its divergence is {divergence / gradient:.0%} "
        "of its gradient. The pressure does not balance the body force on these cells. Give the "
        "field `stabilised = true` (in Python, add fesplit.stabilisation), or refine the mesh.",
        FesplitWarning,
        stacklevel=2,
    )
