"""The linear solve of a step, which both forms share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from fesplit.algebra.matrix import Matrix
from fesplit.algebra.nodal import NodalMatrix
from fesplit.linear.pencil import StepMatrix
from fesplit.linear.stepping import Accuracy, StepSolver
from fesplit.runtime.parallel import Array
from fesplit.stepping.interface import Flows


@dataclass(frozen=True, eq=False)
class Attempt:
    """A step that is to be tried.

    Attributes:
        t: Its end.
        tau: Its length.
        order: Its order k.
        a: The implicit weight, 1/c₀.
        multipliers: Each block's extrapolated λ.
        accuracy: That of the solves, with a unit for each field of the state.
        sizes: The size of each species, where it is known.
    """

    t: float
    tau: float
    order: int
    a: float
    multipliers: Sequence[Array]
    accuracy: Accuracy
    sizes: Mapping[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """The result of an attempt.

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


class LinearPart:
    """Corrects a guess of the new state in all blocks. All methods are collective.

    Attributes:
        nodal_forces: Whether the multipliers of the nodal rows are wanted; no solve needs them.
    """

    def __init__(self, flows: Flows) -> None:
        linear, names = flows.linear, list(flows.fields.names)
        self.solvers = [StepSolver(solver, linear.context) for solver in linear.solvers]
        self._fields = [[names.index(name) for name in s.block.fields.names] for s in self.solvers]
        self.nodal_forces = False
        self._tangents: dict[int, tuple[Matrix | None, Matrix, Matrix]] = {}

    def linearise(self, u: Array, t: float, a: float | None = None) -> bool:
        """Renew N′ and its solver; with `a`, only where the solver is due. Tell whether any was."""
        due = [s for s in self.solvers if s.block.nonlinear and (a is None or s.is_due(a))]
        for solver in due:
            assert solver.block.nonlinear is not None
            self._tangents.pop(self.solvers.index(solver), None)
            solver.release()
            solver.block.nonlinear.jacobian(u[solver.block.span], t)
        return bool(due)

    def renew(self) -> None:
        """Have the next solves build their solvers anew."""
        for solver in self.solvers:
            solver.release()

    def charge(self, solves: float) -> None:
        """Count iterations that a newer N′ would have saved."""
        for solver in self.solvers:
            if solver.block.nonlinear:
                solver.charge(solves)

    def _tangent(self, k: int, t: float) -> Matrix | None:
        """Return K + N′ of a block."""
        parts = self.solvers[k].block.tangents(t)
        if len(parts) < 2:
            return next(iter(parts), None)
        if self._tangents.get(k, ())[:2] != tuple(parts):
            self._tangents[k] = parts[0], parts[1], parts[1].plus(1.0, parts[0])
        return self._tangents[k][2]

    def fetch(self, t: float | None) -> None:
        """Evaluate the data for a step that ends at t, and keep G; None ends that step."""
        for solver in self.solvers:
            solver.implicit.present = None
            if t is not None:
                solver.block.source(t)
                solver.implicit.present = t, solver.implicit.values(t)

    def prescribe(self, u: Array, t: float) -> Array:
        """Return u with the values of the nodal constraints."""
        u = u.copy()
        for solver in self.solvers:
            if solver.block.constraints.nodal:
                span, implicit = solver.block.span, solver.implicit
                u[span] = implicit.prescribe(u[span], implicit.values(t))
        return u

    def project(self, u: Array, t: float, bound: float) -> Array:
        """Return u moved onto the constraints, up to the share `bound` of each field."""
        u = u.copy()
        for solver in self.solvers:
            if solver.block.constraints.spans:
                u[solver.block.span] = solver.project(u[solver.block.span], t, bound)
        return u

    def correct(
        self, step: Attempt, u: Array, r: Array, nodal: Sequence[NodalMatrix | None] | None = None
    ) -> list[Array]:
        """Solve (M S + a(K + N′)) δ + aBᵀλ = M r + a(F − K u − N), B δ = G − B u.

        δ takes the place of r in the blocks that have linear terms. Returns each block's λ.
        """
        found = []
        for k, solver in enumerate(self.solvers):
            block, a = solver.block, step.a
            matrix = StepMatrix(
                block.mass(), self._tangent(k, step.t), a, nodal[k] if nodal else None
            )
            accuracy = replace(step.accuracy, units=step.accuracy.units[self._fields[k]])
            w, load = u[block.span], matrix.mass @ r[block.span]
            if (stiffness := block.stiffness(step.t)) is not None:
                stiffness.add_product(-a * w, load)
            if block.nonlinear is not None:
                load -= a * block.nonlinear.residual(w, step.t)
            if (source := block.source(step.t)) is not None:
                load += a * source
            r[block.span], forces = self._solve(
                solver, matrix, w, load, a * step.multipliers[k], step.t, accuracy
            )
            found.append(forces / a)
        return found

    def _solve(
        self,
        solver: StepSolver,
        matrix: StepMatrix,
        w: Array,
        load: Array,
        guess: Array,
        t: float,
        accuracy: Accuracy,
    ) -> tuple[Array, Array]:
        """Return δ and aλ. With the guess of aλ taken out, an inexact solve starts close."""
        constraints, implicit = solver.block.constraints, solver.implicit
        if not constraints.spans:
            return solver.solve(matrix, load, guess, accuracy)[0], guess
        values = -constraints.shares(w)
        own = slice(None) if constraints.comm.rank == 0 else slice(constraints.dense_span.start)
        values[own] += implicit.values(t)[own]
        values[constraints.nodal_span] = guess[constraints.nodal_span] = 0
        if implicit.oblique is not None:
            guess[:] = 0
        rest = (
            load - constraints.transposed(guess)
            if constraints.sparse or constraints.dense
            else load
        )
        delta, raw = solver.solve(matrix, rest, values, accuracy)
        raw[: len(guess)] += guess
        if not self.nodal_forces:
            # No solve corrects an undetermined part, so extrapolating it would blow it up.
            return delta, implicit.centred(raw)
        return delta, implicit.complete(lambda: load - matrix @ delta, raw)
