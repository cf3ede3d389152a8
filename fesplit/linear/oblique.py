"""Solves in which M D⁻ replaces Bᵀ, for a right-inverse that is not M-orthogonal."""

import weakref
from collections.abc import Callable

import numpy as np

from fesplit.errors import InputError, SolveError
from fesplit.linear.context import SolverContext
from fesplit.linear.reduction import Reduction
from fesplit.linear.saddle import SaddleSolver
from fesplit.runtime.parallel import Array, total
from fesplit.system.block import Block
from fesplit.system.constraints import ConstraintMatrix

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
        reduction = Reduction(boundary, block)
        self._mass = SaddleSolver(block, reduction, block.mass().plus(0, None), context)
        self._work = context.work
        self._spaces: weakref.WeakKeyDictionary[SaddleSolver, tuple[Array, Array, Array]] = (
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
        self._work.solves += 1
        return self._mass.solve(load, self._zero)[0]

    def force(
        self, solver: SaddleSolver, operator: Callable[[Array], Array], load: Array, values: Array
    ) -> Array:
        """Return z, given the solver of A and the product with A."""
        comm, mass = self._block.comm, self._block.mass()
        ordinary = solver.solve(load.copy(), values)[0]
        self._work.solves += 1
        start = self._complement(self._inverse_mass(load - operator(ordinary)))
        sizes = self._block.fields.sizes
        if (sizes(start) <= 1e-15 * sizes(ordinary)).all():
            return start

        if solver not in self._spaces or len(self._spaces[solver][0]) > _MOST_DIRECTIONS:
            # Each field counts in its own units.
            scale = np.where((size := sizes(start)) > 0, size, size.max())
            empty = np.empty((0, len(start)))
            self._spaces[solver] = empty, empty, self._block.fields.spread(1 / scale)
        directions, images, weights = self._spaces[solver]
        start = weights * start
        enough = 1e-11 * np.sqrt(total(comm, start @ start))
        for _ in range(2 * _MOST_DIRECTIONS):
            shares = total(comm, images @ start)
            residual = start - shares @ images
            if np.sqrt(total(comm, residual @ residual)) <= enough:
                self._spaces[solver] = directions, images, weights
                return np.asarray(shares @ directions)
            z = self._complement(residual / weights)
            self._work.solves += 1
            response = solver.solve(mass @ z, np.zeros_like(values))[0]
            image = weights * (z - self._complement(self._inverse_mass(operator(response))))
            for _ in range(2):
                overlap = total(comm, images @ image)
                z, image = z - overlap @ directions, image - overlap @ images
            length = np.sqrt(total(comm, image @ image))
            directions, images = (
                np.vstack([directions, z / length]),
                np.vstack([images, image / length]),
            )
        raise SolveError("The solve with this right-inverse did not converge. Take a smaller step.")
