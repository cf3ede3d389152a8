"""Small problems drawn from all features, against SciPy on the same discrete system."""

import os

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import WORLD, grid, nodal

import fesplit

END = 0.3
MESHES = {
    "line": ((7,), None, 1),
    "quadratic line": ((4,), None, 2),
    "triangles": ((3, 2), None, 2),
    "quadrilaterals": ((4, 3), "quadrilateral", 1),
    "tetrahedra": ((2, 2, 1), None, 1),
}
METHODS = [
    {"tolerance": 1e-6},
    {"tolerance": 1e-6, "solver": "iterative"},
    {"tolerance": 1e-6, "order": 3, "every": 0.07},
    {"step": 0.003, "order": 4},
    {"tolerance": 1e-6, "scheme": "strang"},
    {"step": 0.002, "scheme": "strang-reversed", "linear": "crank-nicolson"},
]
DRAWS = st.fixed_dictionaries(
    {
        "mesh": st.sampled_from(list(MESHES)),
        "method": st.sampled_from(METHODS),
        "sides": st.sampled_from(["free", "dirichlet", "periodic", "coupling", "subset"]),
        "extras": st.sets(
            st.sampled_from(
                ["integral", "lumped", "numpy", "stiff", "pulse", "varying", "resume", "nonlinear"]
            )
        ),
        "numbers": st.lists(st.floats(0.2, 1), min_size=6, max_size=6),
        "unit": st.sampled_from([1, 1e-9, 1e6]),
    }
)


class Drawn:
    """Two fields that diffuse, drift and react, and a lumped unknown that may be tied to one."""

    def __init__(self, comm, mesh, method, sides, extras, numbers, unit):
        cells, cell, degree = MESHES[mesh]
        self.mesh = domain = grid(*cells, cell=cell, comm=comm)
        self.sides, self.extras, self.unit = sides, extras, unit
        self.space = space = fem.functionspace(domain, ("Lagrange", degree))
        self.u, self.s = u, s = fem.Function(space, name="u"), fem.Function(space, name="s")
        u.interpolate(lambda x: 1 + x[0] * (1 - x[0]) * (x[0] - 0.5) ** 2 * (1 + x[1]))
        s.interpolate(lambda x: unit * numbers[0] * x[0])
        self.t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
        w, v, t = ufl.TrialFunction(space), ufl.TestFunction(space), self.t

        def number(value):
            return fem.Constant(domain, float(value))

        self.lumped = "lumped" in extras and degree == 1
        self.speed = 3e3 if "stiff" in extras and method.get("scheme") is None else 2
        self.speed = self.speed if "tolerance" in method else 2
        self.mass = (1 + x[0]) * w * v * ufl.dx
        kappa = number(numbers[1] / 5) * (1 + number("varying" in extras) * t)
        diffusion = ufl.inner(ufl.grad(w), ufl.grad(v))
        self.stiffness = {
            (u, u): (kappa * diffusion + number(numbers[2]) * w.dx(0) * v) * ufl.dx,
            (s, u): number(-unit * numbers[3]) * w * v * ufl.ds,
            (s, s): number(numbers[4] / 50) * diffusion * ufl.dx,
        }
        pulse = ufl.conditional(ufl.And(t >= 0.1, t < 0.15), number(4 * ("pulse" in extras)), 0)
        self.source = (number(numbers[5]) * ufl.sin(9 * t) + pulse) * x[0] * v * ufl.dx
        if "nonlinear" in extras and "scheme" not in method:
            self.stiffness[u, u] += (u * w.dx(0) * v + 0.02 * u**2 * diffusion) * ufl.dx
            self.source -= (s / number(unit)) ** 2 * v * ufl.ds
        self.numbers = [number(self.speed), number(unit)]

    @staticmethod
    def rates(u, s, speed, unit):
        exchange = speed * (u * u - s / unit)
        return -exchange, unit * exchange

    def problem(self):
        u, s, t = self.u, self.s, self.t
        fields, constraints = [u, s], {}
        if self.sides == "dirichlet":
            constraints["ends"] = fesplit.Dirichlet(u, on=lambda x: x[0] % 1 == 0, value=1 + t**2)
        if self.sides == "subset":
            constraints["end"] = fesplit.Subset(
                u, on=lambda x: x[0] == 1, value=lambda x, t: 1 + t**2
            )
        if self.sides == "periodic":
            constraints["ring"] = fesplit.Periodic(u, directions="x")
        if self.sides == "coupling":
            fields.append(fesplit.lumped_unknown(self.mesh, "q", 1.0))
            constraints["tank"] = fesplit.Coupling(
                u, to=fields[2], on=lambda x: x[0] == 0, offset=t**2
            )
        if "integral" in self.extras:
            constraints["kept"] = fesplit.Integral(u, value="initial")
        reaction = dict(zip((u, s), self.rates(u, s, *self.numbers), strict=True))
        if "numpy" in self.extras and len(fields) == 2:
            reaction = lambda w, x, t: self.rates(*w, self.speed, self.unit)  # noqa: E731
        return fesplit.Problem(
            fields,
            mass={u: self.mass, s: self.mass},
            lumped=self.lumped,
            stiffness=self.stiffness,
            source={u: self.source},
            reaction=reaction,
            constraints=constraints,
            time=t,
        )

    def rows(self, size):
        """Return B for the unknowns (u, s, q), and which of its rows have the slope 2t."""
        x, unit = self.space.tabulate_dof_coordinates().round(9), np.eye(2 * size + 1)
        left, right = (np.flatnonzero(x[:, 0] == end) for end in (0, 1))
        left, right = (side[np.lexsort(x[side].T)] for side in (left, right))
        rows = {
            "free": unit[:0],
            "dirichlet": unit[[*left, *right]],
            "subset": unit[right],
            "periodic": unit[left] - unit[right],
            "coupling": unit[left] - unit[-1],
        }[self.sides]
        moving = np.full(len(rows), self.sides != "periodic")
        if "integral" in self.extras:
            weights = fem.assemble_vector(fem.form(ufl.TestFunction(self.space) * ufl.dx)).array
            rows, moving = np.vstack([rows, np.r_[weights, np.zeros(size + 1)]]), np.r_[moving, 0]
        return rows, moving

    def reference(self):
        """Differentiate the constraints, and integrate the dense system by Radau's method."""
        u, s, size = self.u, self.s, len(self.u.x.array)
        mass = fem.assemble_matrix(fem.form(self.mass)).to_dense()
        mass = np.diag(mass.sum(axis=1)) if self.lumped else mass
        rows, moving = self.rows(size)
        whole = scipy.linalg.block_diag(mass, mass, 1)
        inverse = np.linalg.inv(np.block([[whole, rows.T], [rows, np.zeros((len(rows),) * 2)]]))
        residuals = [
            fem.form(
                sum(
                    (-ufl.action(a, b) for (row, b), a in self.stiffness.items() if row is f), first
                )
            )
            for f, first in ((u, self.source), (s, 0))
        ]
        units = np.r_[np.ones(size), np.full(size, self.unit), 1]

        def slope(t, y, low, high):
            self.t.value = np.clip(t, low + 1e-12, high - 1e-12)
            u.x.array[:], s.x.array[:] = (y * units)[:-1].reshape(2, size)
            rates = self.rates(u.x.array, s.x.array, self.speed, self.unit)
            loads = [
                fem.assemble_vector(r).array + mass @ f
                for r, f in zip(residuals, rates, strict=True)
            ]
            return (inverse @ np.r_[np.r_[*loads, 0] / units, 2 * t * moving])[: len(y)]

        y = np.r_[u.x.array, s.x.array, 1] / units
        for span in ((0, 0.1), (0.1, 0.15), (0.15, END)):
            y = solve_ivp(slope, span, y, "Radau", args=span, rtol=1e-8, atol=1e-9).y[:, -1]
        u.x.array[:], s.x.array[:] = (y * units)[:-1].reshape(2, size)
        return nodal(u)[1], nodal(s)[1]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return WORLD.bcast(tmp_path_factory.mktemp("drawn"))


@settings(max_examples=int(os.environ.get("FESPLIT_DRAWS", 16 // WORLD.size)))
@given(DRAWS)
@pytest.mark.slow
def test_a_drawn_problem_agrees_with_scipy(shared, draw):
    problem, options = Drawn(WORLD, **draw).problem(), draw["method"]
    if "resume" in draw["extras"]:
        options = options | {"output": shared}
        for state in fesplit.steps(
            problem, end=END, checkpoint_every=0.06, overwrite=True, **options
        ):
            if state.t > 0.13:
                break
        problem, options = Drawn(WORLD, **draw).problem(), options | {"resume": True}
    result = fesplit.solve(problem, end=END, **options)
    bound = 1e-5 if "tolerance" in options or "order" in options else 3e-4
    for name, exact in zip("us", Drawn(MPI.COMM_SELF, **draw).reference(), strict=True):
        assert np.abs(nodal(result.fields[name])[1] - exact).max() < bound * np.abs(exact).max()
    assert result.constraint_residual < 1e-8
