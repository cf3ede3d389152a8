"""What the solvers of a run share: the user's choices, and the count of their work."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from fesplit.errors import InputError, SolveError, plainly

PREFIX = "fesplit_"


class Interrupted(Exception):
    """A signal has ended a long solve. Unlike a SolveError, it is no reason to try again."""


@dataclass
class Work:
    """Counters.

    Attributes:
        setups: Factorisations and preconditioners built.
        solves: Saddle-point systems solved.
        iterations: Krylov iterations and back-substitutions.
        chosen: The solver of each subsystem and purpose.
        used: The PETSc options that a solver has read.
        logged: The lines that the solvers have written to the log.
    """

    setups: int = 0
    solves: int = 0
    iterations: int = 0
    chosen: dict[str, str] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    logged: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class SolverContext:
    """The settings of the solvers.

    Attributes:
        solver: "auto", "direct" or "iterative".
        given: The user's `petsc_options`.
        tolerance: The relative error of a solve, unless its caller names another.
        capacity: How many solvers each subsystem keeps.
        work: Where the solvers count.
        signal: Names the signal that asks the run to stop, if there is one. It is collective.
        stationary: Whether the steps are so long that no mass keeps a matrix regular.
    """

    solver: str = "auto"
    given: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float = 1e-10
    capacity: int = 4
    work: Work = field(default_factory=Work)
    signal: Callable[[], str | None] = lambda: None
    stationary: bool = False

    @cached_property
    def options(self) -> dict[str, Any]:
        """The options in PETSc's database under fesplit's prefix, overridden by the given ones."""
        given = {key.lstrip("-"): value for key, value in self.given.items()}
        return PETSc.Options(PREFIX).getAll() | given

    def log(self, comm: MPI.Comm, message: str, level: int = logging.WARNING) -> None:
        """Write a line to fesplit's log on the first rank, unless it is there already."""
        if comm.rank == 0 and message not in self.work.logged:
            self.work.logged.add(message)
            logging.getLogger("fesplit").log(level, message)

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Put the options, and defaults for the rest, into PETSc's database for a set-up."""
        database = PETSc.Options(PREFIX)
        before, wanted = database.getAll(), {**defaults, **self.options}
        # Setting an option anew would make PETSc forget that it was used.
        added = {key: x for key, x in wanted.items() if key not in before or before[key] != x}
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
            self.work.used.update(key for key in self.options if PETSc.Options().used(PREFIX + key))
            for key in added:
                del database[key]
                if key in before:
                    database[key] = before[key]
                    database.hasName(key)  # An overridden option is no misspelt one.
