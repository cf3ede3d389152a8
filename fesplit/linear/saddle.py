"""Solving A u + Bᵀλ = b, B u = G for one matrix A."""

import numpy as np
from scipy.linalg.blas import daxpy

from fesplit.core.matrix import Matrix
from fesplit.core.parallel import Array, total
from fesplit.core.system import Block
from fesplit.linear.choice import choose_route
from fesplit.linear.options import SolverContext
from fesplit.linear.reduction import Reduction, pinned_rows


class SaddleSolver:
    """Eliminates the nodal rows, solves with the sparse ones, and borders that with the dense ones.

    All methods are collective.

    Attributes:
        description: The method, in words.
    """

    def __init__(
        self,
        block: Block,
        reduction: Reduction,
        operator: Matrix,
        reused: bool,
        context: SolverContext,
    ) -> None:
        self._reduction = reduction
        self._constraints = constraints = reduction.constraints
        elimination = reduction.elimination
        self._lifting = None
        if constraints.nodal:
            self._lifting = operator.times(elimination.particular)
            self._lifting.mat.scale(-1.0)
        self._liftings = [
            item.rows.matrix.times(elimination.particular) for item in reduction.saddles
        ]
        self._route = choose_route(
            block, reduction, elimination.operator(operator), reused, context
        )
        self._omitted = [
            saddle.empty if self._route.singular else pinned_rows(block.comm, saddle)
            for saddle in reduction.saddles
        ]
        self._weights = constraints.weights[reduction.borders]
        zero = np.zeros(constraints.size)
        self._columns = [self._solve_sparse(row.copy(), zero) for row in self._weights]
        products = [self._weights @ u for u, _ in self._columns]
        self._schur = np.linalg.inv(total(block.comm, products).T) if products else None
        steps = ["elimination"] * bool(constraints.nodal) + ["bordering"] * bool(products)
        self.description = ", ".join([self._route.description, *steps])

    def _solve_sparse(self, load: Array, values: Array) -> tuple[Array, Array]:
        constraints, reduction = self._constraints, self._reduction
        nodal, size = values[constraints.nodal_span], constraints.unknowns
        if self._lifting is not None:
            self._lifting.add_product(nodal, load)
        parts = [reduction.elimination.restrict(load)]
        for saddle, lifting, omitted in zip(
            reduction.saddles, self._liftings, self._omitted, strict=True
        ):
            parts.append(values[constraints.spans[saddle.rows.name]] - lifting @ nodal)
            parts[-1][omitted] = 0
        rhs = np.concatenate(parts) if reduction.saddles else parts[0]
        solution = self._route.solve(rhs, np.zeros(len(rhs)))
        return reduction.elimination.expand(solution[:size], nodal), solution[size:]

    def solve(self, load: Array, values: Array) -> tuple[Array, Array]:
        """Return u, and λ without its nodal part. This overwrites `load`."""
        constraints = self._constraints
        multipliers = np.zeros(constraints.size)
        u, multipliers[constraints.sparse_span] = self._solve_sparse(load, values)
        if self._schur is not None:
            borders = constraints.dense_span.start + np.array(self._reduction.borders)
            shares = self._schur @ (total(constraints.comm, self._weights @ u) - values[borders])
            multipliers[borders] = shares
            for share, (column, sparse) in zip(shares, self._columns, strict=True):
                if len(u):
                    # Unlike NumPy, BLAS needs no temporary here.
                    u = daxpy(column, u, a=-share)
                multipliers[constraints.sparse_span] -= share * sparse
        return u, multipliers

    def complete(self, residual: Array, multipliers: Array) -> Array:
        """Give floating multipliers the mean zero, and find the nodal ones from b − A u."""
        constraints = self._constraints
        for saddle in self._reduction.saddles:
            part = multipliers[constraints.spans[saddle.rows.name]]
            for constant in saddle.floating:
                weights = saddle.rows.mass @ constant
                sums = total(constraints.comm, [weights @ part, weights @ constant])
                part -= sums[0] / sums[1] * constant
        force = residual - constraints.transposed(multipliers)
        multipliers[constraints.nodal_span] = self._reduction.elimination.particular.transposed(
            force
        )
        return multipliers
