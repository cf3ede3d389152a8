"""Problems on a line that try a stepper, each with a dense SciPy solution of the same system."""

import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from support import ROOT, grid, laplacian, line_matrices, values

import fesplit


@dataclass(frozen=True, eq=False)
class Line:
    """u' = κ u_xx + f(u) with P1 elements; `rate` works in NumPy and in UFL, given that module.

    The first field has either the value `left(t)` at x = 0 or the integral `mean(t)`.
    """

    kappas: tuple
    rate: Callable
    initial: Callable
    end: float
    left: Callable | None = None
    mean: Callable | None = None
    cells: int = 200
    sizes: tuple = field(default=(1.0, 1.0))

    def problem(self, length=1.0, time=1.0, sizes=(1.0, 1.0), comm=MPI.COMM_WORLD, by_numpy=False):
        """State it in other units: x, t and the fields are multiplied by these factors."""
        line = grid(self.cells, comm=comm)
        line.geometry.x[:] *= length
        space, t = fem.functionspace(line, ("Lagrange", 1)), fem.Constant(line, 0.0)
        fields = [
            fem.Function(space, name=name) for name, _ in zip("us", self.kappas, strict=False)
        ]
        for k, u in enumerate(fields):
            u.interpolate(lambda x, k=k: sizes[k] * self.initial(x[0] / length)[k])
        numbers = [fem.Constant(line, float(x)) for x in (length, time, *sizes)]

        def rates(u, x, t, lib, length, time, *sizes):
            found = self.rate(
                [a / b for a, b in zip(u, sizes, strict=False)], x[0] / length, t / time, lib
            )
            return [size / time * rate for rate, size in zip(found, sizes, strict=False)]

        def by_arrays(u, x, t):
            return np.squeeze(rates(np.atleast_2d(u), x, t, np, length, time, *sizes))

        in_ufl = rates(fields, ufl.SpatialCoordinate(line), t, ufl, *numbers)
        constraints = {}
        if self.left:
            value = numbers[2] * self.left(t / numbers[1], ufl)
            constraints["left"] = fesplit.Dirichlet(fields[0], on=lambda x: x[0] == 0, value=value)
        if self.mean:
            value = numbers[0] * numbers[2] * self.mean(t / numbers[1], ufl)
            constraints["mean"] = fesplit.Integral(fields[0], value=value)
        return fesplit.Problem(
            fields,
            stiffness={
                u: laplacian(u, kappa * length**2 / time)
                for u, kappa in zip(fields, self.kappas, strict=False)
                if kappa
            },
            reaction=by_arrays if by_numpy else dict(zip(fields, in_ufl, strict=False)),
            constraints=constraints,
            time=t,
        )

    @cache  # noqa: B019
    def reference(self, end=None):
        """Return the fields at the end, as rows. Ranks and later runs share one computation."""
        name = next((key for key, line in LINES.items() if line is self), None)
        if name is None:
            return self._by_radau(end)
        sources = b"".join(
            Path(__file__).with_name(x).read_bytes() for x in ("problems.py", "support.py")
        )
        path = ROOT / ".pytest_cache/references" / f"{name}-{end}-{zlib.crc32(sources)}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(own := path.with_name(f"{os.getpid()}.npy"), self._by_radau(end))
            own.replace(path)
        return np.load(path)

    def _by_radau(self, end):
        """Integrate the unsplit system."""
        x, mass, stiffness = line_matrices(self.cells)
        size, count, value = len(x), len(self.kappas), self.left or self.mean
        row = np.eye(size)[0] if self.left else mass.sum(axis=0)
        push = np.linalg.solve(mass, row) if value else 0 * row
        push /= row @ push or 1
        keep = np.eye(size * count)
        keep[:size, :size] -= np.outer(push, row)
        linear = -np.kron(np.diag(self.kappas), np.linalg.solve(mass, stiffness))

        def rate(u, t):
            return np.array(self.rate(u.reshape(count, size), x, t, np))

        def slope(t, u):
            result = keep @ (linear @ u + rate(u, t).ravel())
            result[:size] += push * np.imag(value(t + 1e-30j, np)) * 1e30 if value else 0
            return result

        def jacobian(t, u):
            columns = [rate(u + 1e-30j * np.repeat(e, size), t).imag * 1e30 for e in np.eye(count)]
            nodal = np.block([[np.diag(column[i]) for column in columns] for i in range(count)])
            return keep @ (linear + nodal)

        start, span = np.ravel(self.initial(x)), (0, end or self.end)
        atol = 1e-13 * np.repeat(self.sizes[:count], size)
        found = solve_ivp(slope, span, start, "Radau", jac=jacobian, rtol=1e-11, atol=atol)
        assert found.success
        return found.y[:, -1].reshape(count, size)

    def error(self, state, sizes=(1.0, 1.0), end=None):
        """Return the largest error of any field, as a share of that field's size."""
        return max(
            np.abs(values(u) / size - exact).max() / np.abs(exact).max()
            for u, size, exact in zip(
                state.fields.values(), sizes, self.reference(end), strict=False
            )
        )


def _trap(u, s, on, off, sites):
    flux = on * u * (sites - s) - off * s
    return [-flux, flux]


def _bump(x):
    return 1 + 0.5 * np.cos(np.pi * x)


def _front(x):
    return 1 / (1 + np.exp(60 * (x - 0.2)))


def _phases(x):
    return 0.2 + 0.5 * np.cos(3 * np.pi * x) + 0.2 * np.cos(8 * np.pi * x)


LINES = {
    "merging phases": Line(
        (4e-4,),
        lambda u, x, t, lib: [u[0] - u[0] ** 3],
        lambda x: [_phases(x)],
        end=10,
        mean=lambda t, lib: 0.2 + 0 * t,
    ),
    "Fisher front": Line(
        (1e-3,),
        lambda u, x, t, lib: [4 * u[0] * (1 - u[0])],
        lambda x: [_front(x)],
        end=4,
        left=lambda t, lib: float(_front(0)) + 0 * t,
    ),
    "stiff mean": Line(
        (0.1,),
        lambda u, x, t, lib: [-2000 * (u[0] ** 3 - (1 + 0.5 * lib.cos(np.pi * x)) ** 3)],
        lambda x: [_bump(x)],
        end=0.1,
        mean=lambda t, lib: 1 + 0.05 * lib.sin(20 * t),
    ),
    "fast trapping": Line(
        (1, 0),
        lambda u, x, t, lib: _trap(*u, 1e8, 1e8, 10),
        lambda x: [0 * x, 0 * x],
        end=1,
        left=lambda t, lib: 1 - lib.exp(-20 * t),
    ),
    "bistable front": Line(
        (1e-3,),
        lambda u, x, t, lib: [10 * u[0] * (1 - u[0]) * (u[0] - 0.25)],
        lambda x: [_front(x)],
        end=8,
        cells=100,
    ),
    "retarded diffusion": Line(
        (1, 0),
        lambda u, x, t, lib: _trap(*u, 1e6, 1e4, 1e4),
        lambda x: [(s := np.sin(np.pi * x / 2)) / (100 * (1e4 - s)), s],
        end=4e5,
        left=lambda t, lib: 0 * t,
        cells=50,
        sizes=(1e-6, 1),
    ),
    "two that diffuse": Line(
        (1, 0.01),
        lambda u, x, t, lib: _trap(*u, 1e5, 1e4, 5),
        lambda x: [0 * x, 0 * x],
        end=0.5,
        left=lambda t, lib: lib.sin(3 * t) ** 2,
        cells=40,
    ),
}
