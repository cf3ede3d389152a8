"""The residual of an implicit stage, and the solve with its Jacobian. All is collective.

    M (u − P)/γ + M P′ + K u + N(u) + Bᵀλ = M f(u) + F,      B u = G

P is the predictor. Both forms of a step and the consistent initialisation solve this.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fesplit.algebra.matrix import Matrix
from fesplit.algebra.nodal import NodalMatrix
from fesplit.linear.context import SolverContext
from fesplit.linear.implicit import ImplicitSolver
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.saddle import SaddleSolver
from fesplit.multistep import parameters
from fesplit.runtime.parallel import Array, total
from fesplit.stepping.interface import Flows

type Nodal = Sequence[NodalMatrix | None]


@dataclass(frozen=True, eq=False)
class Stage:
    """An implicit equation for the state at one time.

    Attributes:
        t: That time.
        tau: The length of the step to it.
        gamma: γ, the inverse of the new state's weight in the derivative.
        multipliers: A guess of each block's λ.
        units: The error that the step allows each field, or zero where that is not yet known.
        tolerance: The relative error of the linear solves.
        forces: Whether the multipliers of the nodal rows are wanted; no solve needs them.
    """

    t: float
    tau: float
    gamma: float
    multipliers: Sequence[Array]
    units: Array
    tolerance: float
    forces: bool


@dataclass(frozen=True, eq=False)
class Candidate:
    """The solution of a stage.

    Attributes:
        u: The new state.
        multipliers: Each block's λ.
        radius: The spectral radius ρ of f′ there.
        z: The increment of z, in the split form.
    """

    u: Array
    multipliers: Sequence[Array]
    radius: float
    z: Array | None = None


class _Part:
    """One block's share of the residual."""

    def __init__(self, implicit: ImplicitSolver, fields: list[int], context: SolverContext) -> None:
        self.implicit, self.block, self._fields, self._context = (
            implicit,
            implicit.block,
            fields,
            context,
        )
        self.solver = SaddleSolver(self.block, implicit.reduction, context)
        self._sum: tuple[Matrix, Matrix, Matrix] | None = None
        self._has_solved = False

    def _matrix(self, stage: Stage, nodal: NodalMatrix | None) -> IterationMatrix:
        """Return M S + γ(K + N′), with the latest N′."""
        parts = self.block.tangents(stage.t)
        if len(parts) == 2:
            if self._sum is None or self._sum[:2] != tuple(parts):
                self._sum = parts[0], parts[1], parts[1].plus(1.0, parts[0])
            parts = [self._sum[2]]
        return IterationMatrix(self.block.mass(), next(iter(parts), None), stage.gamma, nodal)

    def is_due(self, stage: Stage, nodal: NodalMatrix | None) -> bool:
        """Tell whether the solver is about to be set up anew."""
        return self.solver.is_due(self._matrix(stage, nodal), stage.units[self._fields])

    def correct(
        self,
        stage: Stage,
        u: Array,
        r: Array,
        nodal: NodalMatrix | None,
        guess: Array,
        values: Array,
    ) -> tuple[Array, Array]:
        """Return δ and λ. With the guess of λ taken out, an inexact solve starts close."""
        block, implicit, gamma = self.block, self.implicit, stage.gamma
        constraints, matrix, load = block.constraints, self._matrix(stage, nodal), block.mass() @ r
        load += gamma * block.force(u, stage.t)
        if not self._has_solved:
            implicit.forget()
        leeway = parameters.GAMMA_LEEWAY if block.nonlinear else 0
        self.solver.use(matrix, stage.units[self._fields], leeway)
        tolerance, guess = stage.tolerance, gamma * guess
        guess[constraints.nodal_span] = 0
        if implicit.oblique is not None:
            tolerance, guess = self._context.tolerance, 0 * guess
        rest = (
            load - constraints.transposed(guess)
            if constraints.sparse or constraints.dense
            else load
        )
        defect = constraints.defect(u, values)
        delta, raw = implicit.apply(
            self.solver, lambda b: self.solver.correct(b, defect, tolerance), rest
        )
        raw[: len(guess)] += guess
        self._context.work.solves += 1
        self._context.work.chosen[f"{block.name}: steps"] = self.solver.description
        self._has_solved = True
        # No solve corrects the null space of λ, so extrapolating that part would blow it up.
        found = (
            implicit.complete(lambda: load - matrix @ delta, raw)
            if stage.forces
            else implicit.centred(raw)
        )
        return delta, found / gamma

    def project(self, w: Array, t: float, bound: float) -> Array:
        """Move a state onto the constraints, to within the share `bound` of each field's size."""
        block, constraints, values = self.block, self.block.constraints, self.implicit.values(t)
        w = self.implicit.prescribe(w, values)
        for _ in range(3 if constraints.sparse or constraints.dense else 0):
            missed = block.demands(values - constraints @ w).tolist()
            missed, sizes = total(block.comm, [missed, block.fields.local_sizes(w)], MPI.MAX)
            if not (off := missed > (bound if constraints.sparse else 1e-14) * sizes).any():
                break
            if not self._has_solved:
                return self.implicit.project(w, values)
            self._context.work.solves += bool(constraints.sparse)
            tolerance = np.clip(0.1 * bound * (sizes[off] / missed[off]).min(), 1e-12, 0.1)
            w = w + self.solver.mend(constraints.defect(w, values), float(tolerance))
        return w


class Residual:
    """All terms but the reaction, whose share `NodalSystem` eliminates node by node.

    Attributes:
        blocks: Those blocks that need solves.
    """

    def __init__(self, flows: Flows) -> None:
        linear, names = flows.linear, list(flows.fields.names)
        self._parts = [
            _Part(item, [names.index(name) for name in item.block.fields.names], linear.context)
            for item in linear.solvers
        ]
        self._nonlinear = [part for part in self._parts if part.block.nonlinear]
        self.blocks = [part.block for part in self._parts]

    def data(self, t: float) -> list[Array]:
        """Evaluate F at t, and return each block's G."""
        for block in self.blocks:
            block.source(t)
        return [part.implicit.values(t) for part in self._parts]

    def prescribe(self, u: Array, values: Sequence[Array]) -> Array:
        """Return u with the values of the nodal constraints."""
        u = u.copy()
        for part, own in zip(self._parts, values, strict=True):
            if part.block.constraints.nodal:
                u[part.block.span] = part.implicit.prescribe(u[part.block.span], own)
        return u

    def project(self, u: Array, t: float, bound: float) -> Array:
        """Return u moved onto the constraints, up to the share `bound` of each field."""
        u = u.copy()
        for part in self._parts:
            if part.block.constraints.spans:
                u[part.block.span] = part.project(u[part.block.span], t, bound)
        return u

    def is_due(self, stage: Stage, nodal: Nodal) -> bool:
        """Tell whether the lagging rule asks for a new N′."""
        pairs = zip(self._parts, nodal, strict=True)
        return any(part.is_due(stage, own) for part, own in pairs if part.block.nonlinear)

    def linearise(self, u: Array, t: float) -> None:
        """Evaluate N′, and have its solvers set up anew."""
        for part in self._nonlinear:
            assert part.block.nonlinear is not None
            part.solver.expire()
            part.block.nonlinear.jacobian(u[part.block.span], t)

    def expire(self) -> None:
        """Have N′ and the solvers renewed at the next chance."""
        for part in self._parts:
            part.solver.expire()

    def charge(self) -> None:
        """Count the last iteration as one that a newer N′ would have saved."""
        for part in self._nonlinear:
            part.solver.charge()

    def require_unique(self) -> None:
        """Raise an InputError if the last matrix leaves some algebraic field undetermined."""
        for part in self._parts:
            if part.block.algebraic:
                part.solver.require_unique()

    def correct(
        self, stage: Stage, u: Array, r: Array, values: Sequence[Array], nodal: Nodal | None = None
    ) -> list[Array]:
        """Solve (M S + γ(K + N′)) δ + γBᵀλ = M r + γ(F − K u − N), B δ = G − B u.

        δ takes the place of r in the blocks that have linear terms. Returns each block's λ.
        """
        found = []
        for k, part in enumerate(self._parts):
            span, own = part.block.span, nodal[k] if nodal else None
            r[span], multipliers = part.correct(
                stage, u[span], r[span], own, stage.multipliers[k], values[k]
            )
            found.append(multipliers)
        return found
