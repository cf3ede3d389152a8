"""The problems of the benchmark, stated once for fesplit and for its peers."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import fesplit


@dataclass
class Case:
    """u' − ν Δu = f(u) for the first field; a second one, if any, does not diffuse.

    `reaction` takes the fields in UFL. `rate` and `slopes` give f and its Jacobian in NumPy, on
    arrays (components, nodes). `held` marks nodes whose first field is amplitude(t) · initial
    `profile`. With `conserving`, the right side is −Δ of the above, as in Cahn–Hilliard's equation.
    """

    fields: list[fem.Function]
    end: float
    viscosity: float
    reaction: Callable | None = None
    rate: Callable | None = None
    slopes: Callable | None = None
    held: Callable | None = None
    profile: Callable | None = None
    amplitude: Callable = lambda t: 1.0
    lumped: bool = False
    conserved: bool = False
    solenoidal: bool = False
    convects: bool = False
    conserving: bool = False
    initial: list = field(init=False)

    def __post_init__(self):
        self.initial = [item.x.array.copy() for item in self.fields]

    def reset(self):
        for item, values in zip(self.fields, self.initial, strict=True):
            item.x.array[:] = values

    def state(self):
        """The fields as an array (components, nodes), on one rank."""
        return np.vstack([u.x.array.reshape(-1, u.function_space.dofmap.bs).T for u in self.fields])

    def problem(self):
        self.reset()
        u = self.fields[0]
        w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
        constraints: dict[str, Any] = {}
        if self.held:
            constraints["held"] = fesplit.Subset(
                u, on=self.held, value=lambda x, t: self.amplitude(t) * self.profile(x)
            )
        if self.conserved:
            constraints["mass"] = fesplit.Integral(u, value="initial")
        if self.solenoidal:
            constraints["pressure"] = fesplit.Divergence(u)
        viscosity = fem.Constant(u.function_space.mesh, self.viscosity)
        stiffness = viscosity * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
        if self.convects:
            stiffness += ufl.dot(ufl.grad(w) * u, v) * ufl.dx(degree=5)
        if self.conserving:
            potential = fem.Function(u.function_space, name="potential")
            laplacian = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
            nodal = ufl.dx(scheme="vertex", degree=1)
            return fesplit.Problem(
                [u, potential],
                mass={potential: 0},
                stiffness={
                    (u, potential): laplacian,
                    (potential, u): -stiffness,
                    potential: w * v * nodal,
                },
                source={potential: -self.reaction(u)[0] * v * nodal},
                lumped=True,
            )
        rates = self.reaction(*self.fields) if self.reaction else []
        return fesplit.Problem(
            self.fields,
            stiffness={u: stiffness},
            reaction=dict(zip(self.fields, rates, strict=False)),
            constraints=constraints,
            lumped=self.lumped,
        )


@cache
def meshed(edges, size):
    """Return gmsh's points and simplices for a box, whose x may have inner edges too."""
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    shapes, top, across = gmsh.model.occ, len(edges), [x[-1] for x in edges[1:]]
    add = shapes.addRectangle if top == 2 else shapes.addBox
    layers = [(top, add(a, 0, 0, b - a, *across)) for a, b in itertools.pairwise(edges[0])]
    shapes.fragment(layers, [])
    shapes.synchronize()
    for limit in ("Min", "Max"):
        gmsh.option.setNumber(f"Mesh.MeshSize{limit}", size)
    gmsh.model.mesh.generate(top)
    (numbers, points, _), (cells,) = gmsh.model.mesh.getNodes(), gmsh.model.mesh.getElements(top)[2]
    gmsh.finalize()
    points = points.reshape(-1, 3)[np.argsort(numbers), :top]
    return np.ascontiguousarray(points), cells.astype(np.int64).reshape(-1, top + 1) - 1


def box(side, cells, unstructured, dimension=2):
    """A square or a cube, with about so many cells along a side."""
    if not unstructured:
        return mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [side, side]], [cells, cells])
    points, simplices = meshed(((0, side),) * dimension, side / cells)
    shape = "triangle" if dimension == 2 else "tetrahedron"
    element = basix.ufl.element("Lagrange", shape, 1, shape=(dimension,))
    return mesh.create_mesh(MPI.COMM_SELF, simplices, element, points)


def allen_cahn(cells, unstructured=False):
    """Two circles with a conserved mass; the interfaces start too wide, and sharpen."""
    eps = 0.01
    square = box(1, cells, unstructured)
    u = fem.Function(fem.functionspace(square, ("Lagrange", 1)), name="u")
    circles = ((0.27, 0.15), (0.65, 0.22))
    u.interpolate(
        lambda x: (
            1 + sum(np.tanh((r - np.hypot(x[0] - c, x[1] - c)) / (2 * eps)) for c, r in circles)
        )
    )
    return Case(
        [u],
        end=1e-3,
        viscosity=1.0,
        reaction=lambda u: [(u - u**3) / eps**2],
        rate=lambda y: (y - y * y * y) * eps**-2,
        slopes=lambda y: [[(1 - 3 * y[0] * y[0]) * eps**-2]],
        conserved=True,
    )


EPS, Q, F = 0.02, 2e-4, 1.4


def oregonator_rate(y):
    u, v = y
    return np.array([(u - u * u - F * v * (u - Q) / (u + Q)) / EPS, u - v])


def oregonator_slopes(y):
    u, v = y
    inverse, one = 1 / (u + Q), np.ones_like(u)
    return [
        [(1 - 2 * u - 2 * F * Q * v * inverse * inverse) / EPS, -F / EPS * (u - Q) * inverse],
        [one, -one],
    ]


def oregonator_reaction(u, v):
    return [(u - u**2 - F * v * (u - Q) / (u + Q)) / EPS, u - v]


def oregonator(cells):
    """A wave with a refractory tail runs into a disc where the activator is held at rest."""
    square = box(4, cells, unstructured=True)
    space = fem.functionspace(square, ("Lagrange", 1))
    # DOLFINx tells the blocks of a Newton system apart by their spaces.
    u, v = fem.Function(space, name="u"), fem.Function(space.clone(), name="v")
    rest = 1.2e-3
    u.interpolate(lambda x: rest + 0.8 * np.exp(-(((x[0] - 1.5) / 0.5) ** 4)) * (x[0] < 2.5))
    v.interpolate(lambda x: rest + 0.125 * (1 - np.tanh((x[0] - 1.2) / 0.4)))
    return Case(
        [u, v],
        end=0.1,
        viscosity=1.0,
        reaction=oregonator_reaction,
        rate=oregonator_rate,
        slopes=oregonator_slopes,
        lumped=True,
        held=lambda x: np.hypot(x[0] - 3, x[1] - 2) <= 0.5,
        profile=lambda x: np.full(x.shape[1], rest),
    )


ON, OFF, SITES = 1e8, 1e8, 10.0


def trapping_rate(y):
    flux = ON * y[0] * (SITES - y[1]) - OFF * y[1]
    return [-flux, flux]


def trapping_slopes(y):
    by_mobile, by_trapped = ON * (SITES - y[1]), -ON * y[0] - OFF
    return [[-by_mobile, -by_trapped], [by_mobile, by_trapped]]


def trapping(cells):
    """A gas enters a square through a part of one side, and traps take up most of it at once."""
    space = fem.functionspace(box(1, cells, unstructured=True), ("Lagrange", 1))
    return Case(
        [fem.Function(space, name="u"), fem.Function(space.clone(), name="s")],
        end=1.0,
        viscosity=1.0,
        reaction=lambda *y: trapping_rate(y),
        rate=lambda y: np.array(trapping_rate(y)),
        slopes=trapping_slopes,
        lumped=True,
        held=lambda x: (x[0] == 0) & (x[1] <= 0.5),
        profile=lambda x: np.ones(x.shape[1]),
        amplitude=lambda t: 1 - np.exp(-20 * t),
    )


def cahn_hilliard(cells):
    """A mixture separates in a cube, which is about 2.5 cells wide for each unit of length."""
    cube = box(cells / 2.5, cells, unstructured=True, dimension=3)
    u = fem.Function(fem.functionspace(cube, ("Lagrange", 1)), name="u")
    waves = np.random.default_rng(0).normal(0, 0.5, (12, 4))
    u.interpolate(lambda x: 0.1 * np.cos(waves[:, :3] @ x + 9 * waves[:, 3:]).sum(axis=0))
    return Case(
        [u],
        end=10.0,
        viscosity=1.0,
        reaction=lambda u: [u - u**3],
        rate=lambda y: y - y * y * y,
        lumped=True,
        conserving=True,
    )


def cylinder(path):
    """Schäfer and Turek's 2D-3."""
    channel = fesplit.read_mesh(Path(__file__).parents[1] / path).mesh

    def held(x):
        return (
            (x[0] < 1e-9)
            | (abs(x[1] - 0.205) > 0.205 - 1e-9)
            | (np.hypot(*(x[:2] - 0.2)) < 0.05 + 1e-7)
        )

    return Case(
        [fem.Function(fem.functionspace(channel, ("Lagrange", 2, (2,))), name="u")],
        end=8.0,
        viscosity=1e-3,
        held=held,
        profile=lambda x: np.array([(x[0] < 1e-9) * 6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[0]]),
        amplitude=lambda t: np.sin(np.pi * t / 8),
        solenoidal=True,
        convects=True,
    )


def stokes(cells, viscosity=0.02):
    """Pulsed flow from rest through a channel of length 2, past a block, with quadratic drag."""
    dimension, drag = len(cells), 2.0
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    duct = create(
        MPI.COMM_WORLD, np.array([[0, 0, 0], [2, 1, 1]], float)[:, :dimension], list(cells)
    )
    u = fem.Function(fem.functionspace(duct, ("Lagrange", 2, (dimension,))), name="u")

    def held(x):
        across = np.abs(x[1:dimension] - 0.5).max(axis=0)
        return (
            (x[0] < 1e-9)
            | (across > 0.5 - 1e-9)
            | ((np.abs(x[0] - 0.75) < 0.25 + 1e-9) & (across < 1 / 6 + 1e-9))
        )

    def profile(x):
        values = np.zeros((dimension, x.shape[1]))
        values[0] = (x[0] < 1e-9) * np.prod(4 * x[1:dimension] * (1 - x[1:dimension]), axis=0)
        return values

    return Case(
        [u],
        end=0.5,
        viscosity=viscosity,
        # The small term keeps the Jacobian of Newton's method finite at rest.
        reaction=lambda u: [-drag * ufl.sqrt(ufl.dot(u, u) + 1e-30) * u],
        rate=lambda y: -drag * np.sqrt(np.einsum("in,in->n", y, y)) * y,
        held=held,
        profile=profile,
        amplitude=lambda t: np.sin(np.pi * t) ** 2,
        solenoidal=True,
    )


# For each case: its builder, the full size, and the small one.
CASES = {
    "Allen–Cahn": (partial(allen_cahn, unstructured=True), 340, 100),
    "Oregonator": (oregonator, 260, 48),
    "trapping": (trapping, 260, 48),
    "Stokes 2D": (stokes, (136, 72), (24, 12)),
    "Stokes 3D": (stokes, (24, 12, 12), (8, 6, 6)),
    "Cahn–Hilliard 3D": (cahn_hilliard, 24, 8),
    "vortex shedding": (cylinder, "meshes/cylinder.msh", "tests/data/cylinder-coarse.msh"),
}
