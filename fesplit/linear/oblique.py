"""Solves in which M D⁻ replaces Bᵀ, for a right-inverse that is not M-orthogonal."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from petsc4py import PETSc

import numpy as np

from fesplit.arrays.matrix import Lent, as_vector, call
from fesplit.errors import InputError, SolveError
from fesplit.linear.context import PREFIX, SolverContext
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.reduction import Reduction
from fesplit.linear.saddle import SaddleSolver
from fesplit.operators.constraints import ConstraintMatrix
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, total

_OPTIONS = {
    "oblique_pc_type": "none",
    "oblique_ksp_rtol": 1e-11,
    "oblique_ksp_max_it": 300,
    "oblique_ksp_gmres_restart": 100,
    "oblique_ksp_gmres_cgs_refinement_type": "refine_always",
}
_EXACT, _MOST_DIRECTIONS = 1e-12, 100


@dataclass
class _Products:
    """Orthonormal vectors with their images, as rows. The range of Q often has few dimensions."""

    units: Array
    directions: Array
    images: Array


class Oblique:
    """Finds z = D⁻λ with A v + M z = b and B v = G, from the ordinary saddle-point solve.

    Let v(z) be the ordinary solution for the load b − M z, and Q = D⁻D. Its multiplier vanishes
    if z = Q M⁻¹(b − A v(z)), which GMRES solves. Boundary conditions belong to the function space:
    they keep their ordinary multipliers, and M⁻¹ respects them.

    Args:
        subsystem: The system.
        complement: Q. It and all methods are collective.
        context: The solvers' settings.
    """

    def __init__(
        self, subsystem: Subsystem, complement: Callable[[Array], Array], context: SolverContext
    ) -> None:
        self._subsystem, self._complement, self._work = subsystem, complement, context.work
        constraints, comm, size = (
            subsystem.constraints,
            subsystem.comm,
            subsystem.constraints.unknowns,
        )
        boundary = ConstraintMatrix(comm, size, [r for r in constraints.nodal if r.boundary])
        self._mass = SaddleSolver(subsystem, Reduction(boundary, subsystem), context)
        self._mass.use(IterationMatrix(subsystem.mass()))
        self._zero = np.zeros(boundary.size)
        sample = self._inverse_mass(subsystem.mass() @ np.random.default_rng(0).random(size))
        if not constraints.norm(constraints @ (complement(sample) - sample)) <= 1e-7:
            raise InputError(
                "The given `right_inverse` is not one: D D⁻D w differs from D w. It must keep the "
                "values of all constraints, and homogeneous boundary conditions."
            )
        self._memory: WeakKeyDictionary[IterationMatrix, _Products] = WeakKeyDictionary()
        shell = PETSc.Mat().createPython(((size, None), (size, None)), Lent(self), comm=comm)
        shell.setUp()
        self._ksp, self._vectors = (
            PETSc.KSP().create(comm),
            tuple(as_vector(comm, np.zeros(size)) for _ in "xy"),
        )
        self._ksp.setOptionsPrefix(f"{PREFIX}oblique_")
        self._ksp.setOperators(shell)
        with context.applied(_OPTIONS):
            self._ksp.setFromOptions()

    def _inverse_mass(self, load: Array) -> Array:
        self._work.solves += 1
        return self._mass.correct(load, self._zero, _EXACT)[0]

    def _image(self, x: Array) -> Array:
        """Apply z ↦ z − Q M⁻¹A A⁻¹M z, in units of each field's own."""
        z, zero = (
            self._complement(self._known.units * x),
            np.zeros(self._subsystem.constraints.size),
        )
        self._work.solves += 1
        response = self._solver.correct(self._subsystem.mass() @ z, zero, _EXACT)[0]
        image = self._complement(self._inverse_mass(self._solver.matrix @ response))
        return x - image / self._known.units

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the image of x; PETSc calls this. Only a new direction costs solves."""
        comm, known, rest = self._subsystem.comm, self._known, x.array_r
        image = np.zeros(len(rest))
        for _ in range(2):
            weights = total(comm, known.directions @ rest)
            rest, image = rest - weights @ known.directions, image + weights @ known.images
        if (length := np.sqrt(total(comm, rest @ rest))) > _EXACT * x.norm():
            known.images = np.vstack([known.images, self._image(rest / length)])
            known.directions = np.vstack([known.directions, rest / length])
            image += length * known.images[-1]
        y.array_w[:] = image

    def force(self, solver: SaddleSolver, load: Array, ordinary: Array) -> Array:
        """Return z, given the solver of A, and its solution for the load b."""
        fields, self._solver = self._subsystem.fields, solver
        start = self._complement(self._inverse_mass(load - solver.matrix @ ordinary))
        if ((sizes := fields.sizes(start)) <= 1e-15 * fields.sizes(ordinary)).all():
            return start
        known = self._memory.get(solver.matrix)
        if known is None or len(known.images) > _MOST_DIRECTIONS:
            units, empty = np.where(sizes > 0, sizes, sizes.max()), np.empty((0, len(start)))
            known = self._memory[solver.matrix] = _Products(fields.spread(units), empty, empty)
        self._known = known
        z = call(self._ksp.solve, self._vectors, start / known.units, np.zeros(len(start)))
        if self._ksp.getConvergedReason() <= 0:
            raise SolveError(
                "The solve with this right-inverse did not converge. Take a smaller step."
            )
        return known.units * z
