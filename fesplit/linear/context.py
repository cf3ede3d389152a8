"""What the solvers of a run share: the user's choices, and the count of their work."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from fesplit.errors import InputError, SolveError, plainly

PREFIX = "fesplit_"


@dataclass
class Work:
    """Counters.

    Attributes:
        setups: Factorisations and preconditioners built.
        solves: Saddle-point systems solved.
        iterations: Krylov iterations and back-substitutions.
        chosen: The solver of each block and purpose.
        used: The PETSc options that a solver has read.
    """

    setups: int = 0
    solves: int = 0
    iterations: int = 0
    chosen: dict[str, str] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)


def user_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options in PETSc's database under fesplit's prefix, overridden by `given`."""
    return PETSc.Options(PREFIX).getAll() | {key.lstrip("-"): item for key, item in given.items()}


@dataclass(frozen=True)
class SolverContext:
    """The settings of the solvers.

    Attributes:
        route: "auto", "direct" or "iterative".
        options: The user's PETSc options, without the prefix.
        tolerance: The relative tolerance of Krylov solves.
        capacity: How many solvers each block keeps.
        recycle: Whether Krylov solves start from the best mix of past solutions.
        work: Where the solvers count.
    """

    route: str = "auto"
    options: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float = 1e-10
    capacity: int = 4
    recycle: bool = True
    work: Work = field(default_factory=Work)

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Put the options, and defaults for the rest, into PETSc's database for a set-up."""
        database = PETSc.Options(PREFIX)
        before, added = database.getAll(), {**defaults, **self.options}
        for key, value in added.items():
            database[key] = value
        try:
            yield
        except PETSc.Error as error:
            kind = InputError if self.options else SolveError
            raise kind(
                f"PETSc could not set up a solver: {plainly(error)}. Check `petsc_options`, or "
                "choose another `solver`."
            ) from None
        finally:
            self.work.used |= {key for key in self.options if PETSc.Options().used(PREFIX + key)}
            for key in added:
                del database[key]
                if key in before:
                    database[key] = before[key]
