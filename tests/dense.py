"""The interface `DAE` on small dense systems, without a mesh or PETSc.

Each unknown is a field of its own. Every row of B stays in the matrix.
"""

import itertools
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np

from fesplit.arrays.fields import Fields
from fesplit.bdf.adaptive import AdaptiveBDF, step_tolerance
from fesplit.bdf.control import Adaptive, Uniform
from fesplit.bdf.uniform import TOLERANCE, UniformBDF
from fesplit.control.forcing import Forcing
from fesplit.control.norm import ErrorNorm
from fesplit.control.stagnation import StagnationCheck
from fesplit.control.stepper import Counts
from fesplit.dae.interface import Correction, StorageUpdate
from fesplit.dae.snapshot import Snapshot


def jacobian(function, t, u):
    """Differentiate by complex steps."""
    return np.array([np.imag(function(t, u + 1e-100j * x)) for x in np.eye(len(u))]).T * 1e100


class DenseConstraints:
    def __init__(self, rows, values, lower):
        self.rows, self._values, self.lower = rows, values, lower
        self.size, self.bounded = len(rows), lower is not None
        self.present = self.timed = self.saddle = bool(len(rows))

    def values(self, t, checked=True):
        return np.array(self._values(t), dtype=float)

    def __matmul__(self, u):
        return self.rows @ u

    def local_sizes(self, values):
        return list(np.abs(values[:, None] * (self.rows != 0)).max(axis=0, initial=0))

    def prescribe(self, u, t):
        single = np.count_nonzero(self.rows, axis=1) == 1
        u = u.copy()
        u[self.rows[single].nonzero()[1]] = self.values(t)[single]
        return u

    def impose(self, u, values):
        return u.copy()

    def clip(self, u, t):
        return np.maximum(u, self.lower(t)) if self.bounded else u

    def require_bounds(self, u, t, chosen):
        assert (self.clip(u, t) == u)[chosen].all()

    def violation(self, u, t, like=None):
        size = max(np.abs(u).max(), 0 if like is None else np.abs(like).max(), 1e-300)
        return np.abs(self @ u - self.values(t)).max(initial=0) / size

    def require_met(self, u, t, before):
        assert self.violation(u, t, before) < 1e-6

    def typical_sizes(self, t, end):
        return np.array(self.local_sizes(self.values(end)))

    def forces(self, multipliers):
        return multipliers @ self.rows

    def multipliers(self, forces, gamma, t):
        return np.linalg.lstsq(self.rows.T, forces)[0]


class DenseDAE:
    """(M u + S)′ + F + Bᵀλ = 0 and B u = G. It is its own `LinearSolver`.

    Attributes:
        jacobians: How often F′ was evaluated.
        solves: How many Newton systems were solved.
    """

    nonlinear = True
    reaction = SimpleNamespace(groups=[], evaluate=lambda u, t, whole=True: (0 * u, 0.0))
    positivity = SimpleNamespace(
        kept=[], **dict.fromkeys(("keep", "note", "hold", "review"), lambda *_: None)
    )

    def __init__(self, mass, residual, stored=None, rows=(), values=lambda t: [], lower=None):
        self.mass, self._residual, self._stored = np.array(mass, dtype=float), residual, stored
        size = len(mass)
        names = [f"u{k}" for k in range(size)]
        spans = [slice(k, k + 1) for k in range(size)]
        self.fields = Fields(MPI.COMM_SELF, names, spans, lambda k: repr(names[k]))
        self.constraints = DenseConstraints(np.reshape(rows, (-1, size)) * 1.0, values, lower)
        self.constraints.project = self._project
        self.pointwise = self.moments = np.zeros(size, dtype=bool)
        self.solver, self.stores = self, stored is not None
        self.algebraic = not self.stores and np.linalg.matrix_rank(self.mass) < size
        self._slopes, self._due, self.jacobians, self.solves = 0 * self.mass, True, 0, 0

    def regular(self):
        plain = not (self.algebraic or self.stores or self.constraints.bounded)
        return np.full(len(self.mass), plain)

    def differential(self):
        return (np.diag(self.mass) > 0) | self.stores

    def index_two(self, t):
        return ~self.differential() & (np.diag(self._slopes) == 0)

    def stored(self, t, u):
        return np.array(self._stored(t, u)) if self.stores else None

    def conserved(self, t, u):
        return self.mass @ u + (self.stored(t, u) if self.stores else 0)

    def residual(self, t, u):
        return np.array(self._residual(t, u))

    def smooth_for(self, t):
        return np.inf

    def data(self, t):
        return self.constraints.values(t)

    def linearize(self, t, u, reaction=True):
        inertia, slopes = jacobian(self.conserved, t, u), lambda: self._slopes
        mass = np.where(np.diag(inertia) > 0, np.diag(inertia), np.inf)
        return SimpleNamespace(
            t=t,
            u=u,
            radius=0.0,
            inertia=inertia,
            mass=inertia.dot,
            stiffness=lambda x: slopes() @ x,
            diagonals=lambda: (np.diag(inertia).copy(), np.abs(np.diag(slopes()))),
            derivative=lambda: -self.residual(t, u) / mass,
            remainder=lambda gamma, following: 0 * u,
            term_sizes=lambda gamma, x, trusted: gamma * np.abs(slopes()) @ np.abs(x),
            propagated_errors=lambda gamma, scales, allowed: 0 * scales,
        )

    def note_state(self, t, u):
        pass

    def poles_between(self, t, old, new):
        return np.empty(0, dtype=int)

    def front_heights(self, t, u):
        return 0 * u

    def wave_frequency(self, t):
        return 0.0

    def is_due(self, point, equation):
        return self._due

    def renew(self, point):
        self._slopes, self._due = jacobian(self.residual, point.t, point.u), False
        self.jacobians += 1

    def expire(self):
        self._due = True

    def charge(self):
        pass

    def require_unique(self):
        pass

    def _saddle(self, matrix, rows, load, defect):
        whole = np.block([[matrix, rows.T], [rows, np.zeros((len(rows),) * 2)]])
        return np.split(np.linalg.solve(whole, np.r_[load, defect]), [len(load)])

    def _project(self, u, t):
        rows = self.constraints.rows
        defect = self.constraints.values(t) - rows @ u
        return u + self._saddle(self.mass, rows, 0 * u, defect)[0] if self.regular().all() else u

    def project(self, u, t, bound):
        rows = self.constraints.rows
        return u + self._saddle(self._matrix, rows, 0 * u, self.data(t) - rows @ u)[0]

    def respond(self, load, tolerance=0.1, closed=True):
        return self._saddle(self._matrix, self.constraints.rows, load, 0 * self.data(0))[0]

    def correct(self, point, equation, values):
        """Try every active set until one fits."""
        t, u, gamma, rows = equation.t, point.u, equation.gamma, self.constraints.rows
        self._matrix, self.solves = point.inertia + gamma * self._slopes, self.solves + 1
        load = self.mass @ (equation.predictor - equation.slope - u) - gamma * self.residual(t, u)
        load += equation.stored - self.stored(t, u) if self.stores else 0
        room = self.constraints.clip(np.full(len(u), -np.inf), t) - u
        for active in map(np.array, itertools.product([False, True], repeat=len(u))):
            if np.isinf(room[active]).any():
                continue
            held, defect = np.vstack([rows, np.eye(len(u))[active]]), values - rows @ u
            delta, forces = self._saddle(self._matrix, held, load, np.r_[defect, room[active]])
            if not (delta < room - 1e-14).any() and not (forces[len(rows) :] > 0).any():
                break
        update = None
        if self.stores:
            tangent = self.stored(t, u) + (point.inertia - self.mass) @ delta
            miss = self.stored(t, u + delta) - tangent
            exact = np.abs(miss).max() <= 1e-13 * np.abs(tangent).max()
            update = StorageUpdate(None, tangent, miss / np.diag(self._matrix), exact)
        return Correction(delta, forces[: len(rows)] / gamma, None, update)


def start(u, t=0.0):
    """Return the snapshot of initial values."""
    return Snapshot(t, np.array(u, dtype=float), assigned=np.ones(len(u), dtype=bool))


def stepper(system, span, tolerance=None, step=None, order=5):
    """Return a BDF stepper with a tolerance or a step, and its counts."""
    counts = Counts()
    if step is not None:
        norm, control = ErrorNorm(system, TOLERANCE), Uniform(order, step)
        return UniformBDF(system, norm, control, counts, -np.inf, span), counts
    norm = ErrorNorm(system, step_tolerance(tolerance, order), small=0.1, capped=True)
    forcing = Forcing(system, lambda times: [], span, False, np.inf)
    checks = forcing, StagnationCheck(False), tolerance
    return AdaptiveBDF(system, norm, Adaptive(order), counts, -np.inf, span, *checks), counts


def advance(bdf, end):
    while bdf.t < end:
        bdf.step(end)
    return bdf.u
