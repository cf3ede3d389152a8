"""Which method solves a subsystem's systems, as far as its structure and its past tell."""

import logging

from mpi4py import MPI

import numpy as np

from fesplit.linear import costs
from fesplit.linear.context import SolverContext
from fesplit.linear.costs import Cost, CostModel
from fesplit.linear.iteration import IterationMatrix
from fesplit.linear.options import Method, Traits, packages
from fesplit.linear.preconditioners import second_fields
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import total

# A method that has failed is tried again once γ is smaller by this factor.
_SECOND_CHANCE = 64
# From this work on, in products with one entry, a factorisation takes some ten seconds.
_LONG = 1e10


class Strategy:
    """Starts with the cheapest method that may do, and moves on to stronger ones. Collective.

    Attributes:
        method: The present method, or None for the user's own `pc_type`.
        cost_model: The work that it has cost.
    """

    def __init__(self, subsystem: Subsystem, context: SolverContext) -> None:
        self._subsystem, self._context, options = subsystem, context, context.options
        self._size = subsystem.mass().mat.getSize()[0]
        self._split = bool(subsystem.constraints.sparse or second_fields(subsystem).any())
        self._edges = subsystem.spaces.edges and "hypre" in packages()
        self._failed: dict[Method | None, float] = {}
        chosen = options.get("pc_type")
        self._ladder: list[Method | None] = [
            *[Method.RELAXATION] * (not subsystem.elliptic),
            *[Method.MULTIGRID] * (subsystem.spaces.nodal or self._edges),
            Method.FACTORISATION,
        ]
        if chosen in ("lu", "cholesky") or (not chosen and "pc_factor_mat_solver_type" in options):
            self._ladder = [Method.FACTORISATION]
        elif chosen == "fieldsplit" and self._split:
            self._ladder = self._ladder[:-1] or [None]
        elif chosen:
            self._ladder = [None]
        elif context.solver == "direct" or (
            context.solver == "auto" and self._size <= costs.SMALL[subsystem.spaces.dimension]
        ):
            self._ladder = [Method.FACTORISATION]
        else:
            machines = len(set(subsystem.comm.allgather(MPI.Get_processor_name())))
            entries = subsystem.metric().entries() * len(subsystem.fields.names)
            fits = costs.fits(entries, self._size, subsystem.spaces.dimension, machines)
            if not subsystem.comm.bcast(fits) and len(self._ladder) > 1:
                self._ladder.pop()
        self._take(self._ladder[0])

    def _cost(self, method: Method | None) -> Cost:
        method = Method.MULTIGRID if method is None else method
        return costs.cost(method, self._size, self._subsystem.spaces.dimension, self._split)

    def _stronger(self) -> Method | None:
        return next(iter(self._ladder[self._ladder.index(self.method) + 1 :]), None)

    def _take(self, method: Method | None) -> None:
        self.method = method
        fallback = self._stronger()
        # Who asks for an iterative solver gets a factorisation only in place of a failure.
        if fallback is Method.FACTORISATION and self._context.solver == "iterative":
            fallback = None
        costed = None if fallback is None else (fallback, self._cost(fallback))
        self.cost_model = CostModel(self._cost(method), costed, self._split)

    def prepare(self, matrix: IterationMatrix) -> None:
        """Choose the method of a set-up."""
        if self.cost_model.is_weak:
            self.escalate(matrix.gamma, "costs more than that", logging.INFO)
        barred = {x for x, gamma in self._failed.items() if matrix.gamma * _SECOND_CHANCE >= gamma}
        if Method.RELAXATION in self._ladder and Method.MULTIGRID in self._ladder:
            with np.errstate(all="ignore"):
                ratios = np.nan_to_num(np.abs(matrix.diagonals[1]) / matrix.mass.diagonal())
            ratios[self._subsystem.fields.spread(self._subsystem.spaces.lumped)] = 0
            if (
                total(self._subsystem.comm, ratios.sum())
                > costs.STIFFEST_RELAXATION[self._split] * self._size
            ):
                barred.add(Method.RELAXATION)
        hopeful = (x for x in self._ladder if x not in barred)
        if (method := next(hopeful)) is not self.method:
            self._take(method)
        self.cost_model.note_setup()
        work = self._cost(method).setup * self._subsystem.metric().entries()
        if method is Method.FACTORISATION and work > _LONG:
            message = f"Factorising {self._size} unknowns of {self._subsystem.name} takes a while."
            self._context.log(self._subsystem.comm, message)

    def escalate(self, gamma: float, reason: str = "stalls", level: int = logging.WARNING) -> bool:
        """Give up the present method, and tell whether there is a stronger one."""
        if (stronger := self._stronger()) is None:
            return False
        assert self.method is not None
        level = level if stronger is Method.FACTORISATION else logging.INFO
        old, new = self.method.name.lower(), stronger.name.lower()
        message = f"The solver of {self._subsystem.name} changes to {new}, as {old} {reason}."
        self._context.log(self._subsystem.comm, message, level)
        self._failed[self.method] = gamma
        self._take(stronger)
        return True

    def traits(self, matrix: IterationMatrix, recycle: bool) -> Traits:
        """Describe a matrix for the present method."""
        subsystem, options = self._subsystem, self._context.options
        several = len(subsystem.fields.names) > 1
        multigrid = self.method is Method.MULTIGRID
        wanted = options.get("pc_factor_mat_solver_type")
        return Traits(
            self.method,
            self._size,
            subsystem.spaces.dimension,
            subsystem.comm.size,
            packages() & {wanted} if wanted in packages() else packages(),
            # The scaling of several fields is not symmetric.
            symmetric=not several
            and not (subsystem.nonlinear or subsystem.storage)
            and matrix.symmetric,
            indefinite=subsystem.algebraic and not subsystem.constraints.sparse,
            split=self._split,
            high_degree=multigrid and subsystem.spaces.coarsening() is not None,
            coupled=multigrid
            and several
            and len(set(subsystem.spaces.node_sets)) == 1
            and not self._split,
            edges=self._edges,
            direct_solver=wanted,
            flexible=any(key.endswith("_ksp_type") for key in options),
            recycle=recycle and self.method is not Method.FACTORISATION,
        )
