"""Solves with a matrix that changes a little from step to step."""

from dataclasses import dataclass, replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fesplit.errors import InputError, SolveError
from fesplit.linear.arnoldi import arnoldi
from fesplit.linear.choice import packable
from fesplit.linear.context import SolverContext
from fesplit.linear.implicit import ImplicitSolver
from fesplit.linear.packed.route import PackedRoute
from fesplit.linear.pencil import Pencil, StepMatrix
from fesplit.linear.saddle import SaddleSolver
from fesplit.runtime.parallel import Array, largest, total

# The factor by which a part of the matrix may differ from that of its preconditioner.
_REACH = 8
_CLOSE = 1.4
_MOST_ITERATIONS = 12
_MOST_REFINEMENTS = 5
_TIGHTEST = 1e-12
_UPDATES_OF_A_SWEEP = 8


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How exact a correction has to be.

    Attributes:
        units: The error that the step allows each field, or zero where that is not yet known.
        relative: The error that it allows as a share of a field's size.
        share: The error of the solve, as a share of the correction...
        most: ...but at most this many units...
        least: ...and no fewer than these.
        bounded: Whether an error test follows that bounds the correction, so that `share` suffices.
    """

    units: Array
    relative: float
    share: float
    most: float
    least: float
    bounded: bool = False

    def enough(self, size: float) -> float:
        """Return the error that a correction of this size may have, both in units."""
        return max(min(self.share * size, self.most), self.least, _TIGHTEST * size)


class StepSolver:
    """Solves (M S + aK) δ + Bᵀμ = load, B δ = values, where the nodal values are zero.

    A Krylov route gets each new matrix, and keeps its preconditioner. A factorisation is kept as
    the preconditioner of GMRES, whose iterates then all meet the constraints. Either is built anew
    once its age has cost as much as that does. All methods are collective.
    """

    def __init__(self, implicit: ImplicitSolver, context: SolverContext) -> None:
        self.implicit, self.block = implicit, implicit.block
        self._context = replace(context, recycle=False)
        self._debt = self._fewest = self._updates = 0.0
        self._share, self._packs = 1.0, implicit.oblique is None
        self.release()

    def release(self) -> None:
        """Let go of the solver and of all its matrices."""
        self._pencil = Pencil()
        self._solver: SaddleSolver | None = None
        self._last: StepMatrix | None = None
        self._built = self._held = StepMatrix(self.block.mass(), None, 1.0)

    def _build(self, matrix: StepMatrix, accuracy: Accuracy) -> None:
        self._solver, block = None, self.block
        self.implicit.forget()
        PETSc.garbage_cleanup(block.comm)
        varies = self._last is not None and matrix.stiffness is not self._last.stiffness
        # A factor pays where it serves many equal steps, and where convection hinders iterations.
        lasts = accuracy.most == np.inf and (
            block.constraints.sparse or not (varies or matrix.nodal)
        )
        lumped = matrix.mass.entries() == matrix.mass.mat.getSize()[0]
        packs = self._packs and not varies and packable(block, matrix, bool(lasts), self._context)
        self._solver = SaddleSolver(
            block,
            self.implicit.reduction,
            matrix if packs else self._pencil.assemble(matrix, keep=True),
            self._context,
            reused=bool(lasts or (block.nonlinear and block.constraints.sparse)),
            sizes=accuracy.units,
            nodal=matrix.nodal,
            general=block.nonlinear is not None
            or (matrix.nodal is not None and not (lumped and not matrix.nodal.bands)),
        )
        self._built = self._held = matrix
        self._debt, self._fewest = 0, np.inf

    @property
    def _follows(self) -> bool:
        """Whether the route iterates with the present matrix itself."""
        assert self._solver is not None
        return self._solver.route.follows and self.implicit.oblique is None

    def _price(self) -> float:
        """Estimate the cost of a new solver, in iterations."""
        size = self.block.mass().mat.getSize()[0]
        if self._follows:
            return 30
        if self.block.dimension == 2 and self.block.nonlinear and self.block.constraints.sparse:
            # An old factor of a flow also costs assemblies of N, and its noise shortens the steps.
            return 10 * max(size / 2.5e4, 1) ** 0.5
        return {1: 10, 2: 25}.get(self.block.dimension, 25 * max(size / 1e4, 1) ** 0.6)

    def is_due(self, a: float) -> bool:
        """Tell whether the next solve, with this weight, is going to build a new solver."""
        if self._solver is None or self._debt >= self._price():
            return True
        return max(a / self._built.a, self._built.a / a) > _REACH

    def charge(self, solves: float) -> None:
        """Count solves that a newer matrix would have saved; infinity asks for a new solver."""
        if self._solver is not None:
            self._debt += solves * max(self._solver.route.iterations, 1)

    def require_unique(self) -> None:
        """Raise an InputError if the matrix of the last solver leaves some field undetermined."""
        assert self._solver is not None
        fields, errors = self.block.fields, self._solver.undetermined(self._built.__matmul__)
        if not largest(fields.comm, errors) < 1e-3:
            raise InputError(
                f"The equations do not determine {fields.locate(errors)}. Without a mass, it "
                "needs a Dirichlet value or an Integral constraint to fix a free constant; if its "
                "terms are nonlinear, give initial values at which their derivative is regular."
            )

    def _distance(self, matrix: StepMatrix) -> float:
        """Return the largest factor between a part of this matrix and of the solver's."""
        assert self._solver is not None
        old, factors = self._built, []
        if isinstance(route := self._solver.route, PackedRoute):
            return 1.0 if matrix.stiffness is old.stiffness and route.serves(matrix) else np.inf
        if (matrix.nodal is None) != (old.nodal is None) and self._follows:
            return np.inf
        if self._follows and self._solver.route.adapts:
            return 1.0
        if matrix.stiffness is not None and old.stiffness is not None:
            factors.append(np.array([matrix.a / old.a]))
            if matrix.stiffness is not old.stiffness:
                sums = [np.abs(item.stiffness.diagonal()).sum() for item in (matrix, old)]  # type: ignore[union-attr]
                now, then = total(self.block.comm, sums)
                factors[0] *= 1 if now == then else now / then if now and then else np.inf
        if nodal := not self._follows and (matrix.nodal or old.nodal):
            now, then = (
                1.0 if item.nodal is None else np.maximum(np.abs(item.nodal.diagonal), 0.2)
                for item in (matrix, old)
            )
            factors.append(np.asarray(now / then))
        ends = [1.0, *(end for x in factors for end in (x.max(initial=1), 1 / x.min(initial=1)))]
        return largest(self.block.comm, np.array(ends)) if nodal else float(max(ends))

    def solve(
        self, matrix: StepMatrix, load: Array, values: Array, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """Return δ, and the raw multipliers that `ImplicitSolver.complete` takes.

        Of the dense rows, `values` holds this rank's shares.
        """
        self._context.work.solves += 1
        found = None
        if self._solver is not None and self._debt < self._price():
            distance = self._distance(matrix)
            try:
                if distance <= _REACH:
                    found = self._attempt(matrix, load, values, accuracy, distance)
            except SolveError:
                found = None
        if found is None:
            found = self._afresh(matrix, load, values, accuracy)
        assert found is not None and self._solver is not None
        self._context.work.chosen[f"{self.block.name}: steps"] = self._solver.description
        self._last = matrix
        return found

    def _afresh(
        self, matrix: StepMatrix, load: Array, values: Array, accuracy: Accuracy
    ) -> tuple[Array, Array] | None:
        """Solve with a new solver. Where single precision fails, PETSc's routes take over."""
        self._build(matrix, accuracy)
        try:
            return self._attempt(matrix, load, values, accuracy, 1.0)
        except SolveError:
            if self._solver is None or not isinstance(self._solver.route, PackedRoute):
                raise
        self._packs = False
        return self._afresh(matrix, load, values, accuracy)

    def _attempt(
        self, matrix: StepMatrix, load: Array, values: Array, accuracy: Accuracy, distance: float
    ) -> tuple[Array, Array] | None:
        if self._follows:
            return self._refine(matrix, load, values, accuracy)
        first = self._apply(load.copy(), self.block.constraints.summed(values.copy()))
        # The iteration for N mends a small difference along with its own.
        close = (
            self.block.nonlinear and distance <= _CLOSE and not (matrix.nodal or self._built.nodal)
        )
        if close or matrix.equals(self._built):
            return first
        return self._accelerate(matrix, load, first, accuracy, distance)

    def _apply(self, load: Array, values: Array) -> tuple[Array, Array]:
        assert self._solver is not None
        return self.implicit.apply(self._solver, self._built.__matmul__, load, values)

    def _units(self, delta: Array, accuracy: Accuracy) -> tuple[Array, float]:
        """Return the unit of each field, and the size of δ in them."""
        sizes = self.block.fields.sizes(delta)
        units = np.maximum(accuracy.units, accuracy.relative * sizes)
        units[units == 0] = np.inf
        with np.errstate(invalid="ignore"):
            return units, float(np.nan_to_num(sizes / units, nan=0).max())

    def _refine(
        self, matrix: StepMatrix, load: Array, values: Array, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """Solve by the route's own iteration; again, if the correction turns out large."""
        solver, constraints = self._solver, self.block.constraints
        assert solver is not None
        if not matrix.equals(self._held):
            # In parallel, the objects of earlier updates live until such a sweep.
            self._updates += 1
            bulky = constraints.tied or constraints.slants or (matrix.nodal and matrix.nodal.bands)
            if bulky or self._updates % _UPDATES_OF_A_SWEEP == 0:
                PETSc.garbage_cleanup(self.block.comm)
            solver.update(matrix, self._pencil)
            self._held = matrix
        # A pressure's residual can hide the velocity's, so that needs a look at the correction.
        trusted = accuracy.bounded and bool(self.block.nonlinear or not constraints.sparse)
        share = accuracy.share if trusted else min(accuracy.share, self._share)
        delta, multipliers = solver.solve(load.copy(), values, share, shared=True)
        if not isinstance(solver.route, PackedRoute):
            self._fewest = min(self._fewest, max(solver.route.iterations, 3))
            self._debt += max(solver.route.iterations - 2 * self._fewest, 0)
        if trusted:
            return delta, multipliers
        size = self._units(delta, accuracy)[1]
        error, self._share = share * size, max(accuracy.enough(size) / size, 1e-6) if size else 1.0
        for _ in range(_MOST_REFINEMENTS):
            if error <= 2 * accuracy.enough(size):
                break
            tolerance = max(accuracy.enough(size) / error, 1e-6)
            rest = load - matrix @ delta - constraints.transposed(multipliers)
            more = solver.solve(rest, values - constraints.shares(delta), tolerance, shared=True)
            delta, multipliers = delta + more[0], multipliers + more[1]
            # A correction that was itself the first solve's error needs that error's accuracy.
            before, size = size, self._units(delta, accuracy)[1]
            error = tolerance * (self._units(more[0], accuracy)[1] if before else 0)
        return delta, multipliers

    def _accelerate(
        self,
        matrix: StepMatrix,
        load: Array,
        first: tuple[Array, Array],
        accuracy: Accuracy,
        distance: float,
    ) -> tuple[Array, Array] | None:
        """Improve the old factor's solution by GMRES, or return None if that takes too long.

        The preconditioned residual is the error, up to the factor `distance`.
        """
        comm, zero = self.block.comm, np.zeros(self.block.constraints.size)
        units, size = self._units(first[0], accuracy)
        weights, enough = self.block.fields.spread(1 / units), accuracy.enough(size) / distance
        residual, multipliers = self._apply(load - matrix @ first[0], zero)
        steady = self._last is not None and abs(matrix.a / self._last.a - 1) < 1e-3
        self._debt += steady and matrix.nodal is None
        if largest(comm, weights * residual) <= enough:
            return first[0] + residual, multipliers
        images = []

        def apply(x: Array) -> Array:
            image, forces = self._apply(matrix @ x, zero)
            images.append((image.copy(), forces))
            return image

        def products(rows: Array, x: Array) -> Array:
            return total(comm, rows @ (weights * weights * x))

        for basis, hessenberg, length in arnoldi(apply, products, residual, _MOST_ITERATIONS):
            self._debt += 1
            if not np.isfinite(hessenberg).all():
                break
            shares = np.linalg.lstsq(hessenberg, length * np.eye(len(hessenberg))[0])[0]
            left, forces = (shares @ np.array(part) for part in zip(*images, strict=True))
            if largest(comm, weights * (residual - left)) <= enough:
                return first[0] + shares @ basis + residual - left, multipliers - forces
        return None

    def project(self, w: Array, t: float, bound: float) -> Array:
        """Move a state onto the constraints, to within the share `bound` of each field's size."""
        block, constraints, values = self.block, self.block.constraints, self.implicit.values(t)
        w = self.implicit.prescribe(w.copy(), values)
        if not (constraints.sparse or constraints.dense):
            return w
        for _ in range(3):
            defect = values - constraints @ w
            defect[constraints.nodal_span] = 0
            rows = [block.demands(defect).tolist(), block.fields.local_sizes(w)]
            missed, sizes = total(block.comm, rows, MPI.MAX)
            if not (off := missed > (bound if constraints.sparse else 1e-14) * sizes).any():
                break
            if self._solver is None:
                return self.implicit.project(w, values)
            self._context.work.solves += bool(constraints.sparse)
            tolerance = np.clip(0.1 * bound * (sizes[off] / missed[off]).min(), _TIGHTEST, 0.1)
            w = w + self._solver.mend(defect, float(tolerance))
        return w
