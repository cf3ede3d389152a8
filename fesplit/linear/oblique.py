"""Solves in which M D⁻ replaces Bᵀ, for a right-inverse that is not M-orthogonal."""

import weakref
from collections.abc import Callable

import numpy as np

from fesplit.core.errors import InputError, SolveError
from fesplit.core.parallel import Array, largest, total
from fesplit.core.system import Block, ConstraintMatrix
from fesplit.linear.options import SolverContext
from fesplit.linear.reduction import Reduction
from fesplit.linear.saddle import SaddleSolver

_MOST_DIRECTIONS = 100


class Oblique:
    """Finds z = D⁻λ with A v + M z = b and B v = G, from the ordinary saddle-point solve.

    Let v(z) be the ordinary solution for the load b − M z, and Q = D⁻D. Its multiplier vanishes
    if z = Q M⁻¹(b − A v(z)), which a minimal-residual iteration solves. It keeps its search
    directions, so that later solves need few new ones. Boundary conditions belong to the function
    space: they keep their ordinary multipliers, and M⁻¹ respects them.

    Args:
        block: The system.
        complement: Q. It and all methods are collective.
        context: The solvers' settings.
    """

    def __init__(
        self, block: Block, complement: Callable[[Array], Array], context: SolverContext
    ) -> None:
        self._block, self._complement = block, complement
        constraints = block.constraints
        boundary = ConstraintMatrix(
            block.comm, constraints.unknowns, [r for r in constraints.nodal if r.boundary]
        )
        self._mass = SaddleSolver(
            block, Reduction(boundary, block.describe), block.mass(), True, context
        )
        self._spaces: weakref.WeakKeyDictionary[SaddleSolver, tuple[Array, Array]] = (
            weakref.WeakKeyDictionary()
        )
        self._zero = np.zeros(boundary.size)
        sample = self._inverse_mass(
            block.mass() @ np.random.default_rng(0).random(constraints.unknowns)
        )
        if not constraints.norm(constraints @ (complement(sample) - sample)) <= 1e-7:
            raise InputError(
                "The given `right_inverse` is not one: D D⁻D w differs from D w. It must keep the "
                "values of all constraints, and homogeneous boundary conditions."
            )

    def _inverse_mass(self, load: Array) -> Array:
        return self._mass.solve(load, self._zero)[0]

    def force(
        self, solver: SaddleSolver, operator: Callable[[Array], Array], load: Array, values: Array
    ) -> Array:
        """Return z, given the solver of A and the product with A."""
        comm, mass = self._block.comm, self._block.mass()
        ordinary = solver.solve(load.copy(), values)[0]
        start = self._complement(self._inverse_mass(load - operator(ordinary)))
        if largest(comm, start) <= 1e-15 * largest(comm, ordinary):
            return start

        directions, images = self._spaces.get(solver, (np.empty((0, len(start))),) * 2)
        if len(directions) > _MOST_DIRECTIONS:
            directions, images = directions[:0], images[:0]
        enough = 1e-11 * np.sqrt(total(comm, start @ start))
        for _ in range(2 * _MOST_DIRECTIONS):
            shares = total(comm, images @ start)
            residual = start - shares @ images
            if np.sqrt(total(comm, residual @ residual)) <= enough:
                self._spaces[solver] = directions, images
                return np.asarray(shares @ directions)
            z = self._complement(residual)
            response = solver.solve(mass @ z, np.zeros_like(values))[0]
            image = z - self._complement(self._inverse_mass(operator(response)))
            for _ in range(2):
                overlap = total(comm, images @ image)
                z, image = z - overlap @ directions, image - overlap @ images
            length = np.sqrt(total(comm, image @ image))
            directions, images = (
                np.vstack([directions, z / length]),
                np.vstack([images, image / length]),
            )
        raise SolveError("The solve with this right-inverse did not converge. Take a smaller step.")
