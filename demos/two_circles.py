"""Two circles under mass-conserving Allen–Cahn: the larger one feeds on the smaller.

    u' − Δu − (u − u³) / ε² + λ = 0,    ∫ u = constant.

As ε → 0 the radii obey rᵢ' = 2 / (r₁ + r₂) − 1 / rᵢ. By symmetry, the upper half is enough.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import fesplit

CENTRES, RADII, END = (0.15, 0.5), (0.1, 0.15), 0.01


def run(eps):
    cells = [round(0.72 / eps / 1.2), round(0.24 / eps / 1.2)]
    half = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.72, 0.24]], cells)
    space = fem.functionspace(half, ("Lagrange", 2))
    u, w, v = fem.Function(space, name="u"), ufl.TrialFunction(space), ufl.TestFunction(space)

    def initial(x):
        depths = [r - np.hypot(x[0] - c, x[1]) for c, r in zip(CENTRES, RADII, strict=True)]
        return np.tanh(np.maximum(*depths) / (np.sqrt(2) * eps))

    u.interpolate(initial)
    problem = fesplit.Problem(
        u,
        stiffness=ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        reaction=(u - u**3) / fem.Constant(half, eps) ** 2,
        constraints={"lambda": fesplit.Integral(u, value="initial")},
    )
    inside, left = (1 + ufl.tanh(8 * u)) / 2, ufl.SpatialCoordinate(half)[0] < 0.29
    monitors = {
        "mass": fesplit.Monitor.integral(u),
        "small": fesplit.Monitor.integral(ufl.conditional(left, inside, 0)),
        "large": fesplit.Monitor.integral(ufl.conditional(left, 0, inside)),
    }
    output = f"results/two-circles/{eps}"
    return fesplit.solve(
        problem, end=END, step=eps**2 / 2, every=END / 10, monitors=monitors, output=output
    )


limit = solve_ivp(lambda t, r: 2 / r.sum() - 1 / r, (0, END), RADII, rtol=1e-10).y[:, -1]
PETSc.Sys.Print(f"The sharp-interface radii are {limit[0]:.5f} and {limit[1]:.5f}.")
for eps in (0.012, 0.006):
    result = run(eps)
    for name in ("small", "large"):
        radius = np.sqrt(2 * result.monitors[name] / np.pi)
        PETSc.Sys.Print(f"eps {eps}, {name} radius: {radius:.5f}")
    PETSc.Sys.Print(f"eps {eps}, drift of the mass: {np.ptp(result.history['mass']):.1e}")
