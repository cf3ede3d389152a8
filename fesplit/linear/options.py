"""Configuring PETSc's solvers, and checking every solve."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from fesplit.core.errors import InputError, SolveError
from fesplit.core.matrix import call
from fesplit.core.parallel import Array

PREFIX = "fesplit_"
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


@dataclass
class SolverContext:
    """What the solvers of one run share: the user's choices, and the count of their work.

    Attributes:
        route: "auto", "direct" or "iterative".
        options: PETSc options, without the prefix.
        tolerance: The relative tolerance of Krylov solves.
        capacity: How many solvers each block keeps.
    """

    route: str = "auto"
    options: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float = 1e-10
    capacity: int = 4
    setups: int = 0
    solves: int = 0
    iterations: int = 0
    chosen: dict[str, str] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Put the options into PETSc's database while a solver is set up.

        `petsc_options` come first, then what the database holds already, then the defaults.
        """
        database = PETSc.Options(PREFIX)
        before = database.getAll()
        added = {key: value for key, value in defaults.items() if key not in before}
        added |= self.options
        for key, value in added.items():
            database[key] = value
        try:
            yield
        except PETSc.Error as error:
            kind = InputError if self.options else SolveError
            lines = [line.strip() for line in str(error).splitlines() if "() at " not in line]
            raise kind(
                f"PETSc could not set up a solver: {' '.join(lines)}. Check `petsc_options`, or "
                "choose another `solver`."
            ) from None
        finally:
            self.used |= {key for key in self.options if PETSc.Options().used(PREFIX + key)}
            for key in added:
                del database[key]
                if key in before:
                    database[key] = before[key]


def new_ksp(comm: MPI.Comm, matrix: PETSc.Mat, prefix: str = "") -> PETSc.KSP:
    """Create a KSP for a matrix, under fesplit's options prefix."""
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(PREFIX + prefix)
    ksp.setOperators(matrix)
    return ksp


def set_up(ksp: PETSc.KSP) -> PETSc.KSP:
    """Read the options, and build the preconditioner."""
    ksp.setFromOptions()
    ksp.setUp()
    ksp.getPC().setUpOnBlocks()
    return ksp


class Route:
    """A KSP that is ready to solve, and whose every result is checked.

    Attributes:
        description: The method, in words.
        singular: Whether it solves with floating multipliers as they are, without pinning them.
    """

    singular = False

    def __init__(
        self,
        ksp: PETSc.KSP,
        vectors: tuple[PETSc.Vec, ...],
        description: str,
        context: SolverContext,
    ) -> None:
        self.description = description
        self._ksp, self._vectors, self._context = ksp, vectors, context
        context.setups += 1

    def solve(self, rhs: Array, solution: Array) -> Array:
        """Solve into `solution`, and return it. Collective."""
        ksp = self._ksp
        try:
            call(ksp.solve, self._vectors, rhs, solution)
        except PETSc.Error as error:
            raise SolveError(f"The linear solve ({self.description}) failed: {error}") from None
        self._context.solves += 1
        self._context.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) <= 0:
            raise SolveError(
                f"The linear solve ({self.description}) failed with {_REASONS.get(reason, reason)} "
                f"after {ksp.getIterationNumber()} iterations. Check that the stiffness has the "
                "sign of +∇w·∇v, try a smaller step or another `solver`, or revise `petsc_options`."
            )
        return solution
