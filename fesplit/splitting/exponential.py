"""The linear flow to a tolerance, by shift-and-invert Arnoldi."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from fesplit.errors import InputError, SolveError
from fesplit.linear.implicit import ImplicitSolver
from fesplit.runtime.parallel import Array, largest, total

SHIFT = 0.1
_TOLERANCE = 1e-11
_DEGREES = (0, 1, 4, 7)
_CHECKPOINTS = (0.0, 0.137, 0.611, 0.883)
_HALVINGS = 12


def exact(
    solver: ImplicitSolver, w: Array, q: Array | None, t: float, tau: float, depth: int = 0
) -> Array:
    """Advance M v' + K v + Bᵀλ = F + M q, B v = G by τ.

    F and G are replaced by polynomials in s = (time − t)/τ, whose monomials c join the state.
    That system is homogeneous, and its resolvent is one implicit stage. The interval is halved
    where the polynomials, or Arnoldi's process, do not converge.
    """
    subsystem = solver.subsystem
    stiffness = subsystem.stiffness(t)
    if any(subsystem.stiffness(t + s * tau) is not stiffness for s in (0.5, 1)):
        raise InputError("linear='exact' needs a stiffness that is constant in time. Use 'sdirk2'.")
    fit = _polynomials(solver, q, t, tau, insist=depth == _HALVINGS)
    if fit is not None and (result := _propagate(solver, w, *fit, t, tau)) is not None:
        return result
    if depth == _HALVINGS:
        raise SolveError(f"The exact linear flow did not converge at t = {t:.6g}. Use 'sdirk2'.")
    middle = exact(solver, w, q, t, tau / 2, depth + 1)
    return exact(solver, middle, q, t + tau / 2, tau / 2, depth + 1)


def _polynomials(
    solver: ImplicitSolver, q: Array | None, t: float, tau: float, insist: bool
) -> tuple[Array, Array] | None:
    """Return the coefficients of F + M q and of G, or None if no degree is accurate enough."""
    subsystem, size = solver.subsystem, solver.constraints.unknowns

    def sample(points: Array) -> Array:
        rows = []
        for s in points:
            source = subsystem.source(t + s * tau)
            rows.append(
                np.concatenate(
                    [np.zeros(size) if source is None else source, solver.values(t + s * tau)]
                )
            )
        return np.array(rows)

    checks = sample(np.array(_CHECKPOINTS))
    for degree in _DEGREES:
        # These points include s = 1, so that the result meets the constraint there.
        points = (1 + np.cos(np.pi * np.arange(degree + 1) / max(degree, 1))) / 2
        data = sample(points)
        coefficients = np.linalg.solve(np.vander(points, increasing=True), data)
        errors = np.vander(_CHECKPOINTS, degree + 1, increasing=True) @ coefficients - checks
        fits = all(
            largest(subsystem.comm, errors[:, part])
            <= _TOLERANCE * largest(subsystem.comm, data[:, part])
            for part in (slice(0, size), slice(size, None))
        )
        if fits or (insist and degree == _DEGREES[-1]):
            if q is not None:
                coefficients[0, :size] += subsystem.mass() @ q
            return coefficients[:, :size], coefficients[:, size:]
    return None


def _propagate(
    solver: ImplicitSolver, w: Array, sources: Array, values: Array, t: float, tau: float
) -> Array | None:
    comm, mass, size, count = solver.subsystem.comm, solver.subsystem.mass(), len(w), len(values)
    clock = np.linalg.inv(np.eye(count) - SHIFT * np.diag(np.arange(1.0, count), -1))

    def resolvent(x: Array) -> Array:
        c = clock @ x[size:]
        return np.concatenate([solver.stage(SHIFT * tau, t, x[:size], c @ sources, c @ values), c])

    start = np.concatenate([solver.project(w, values[0]), np.eye(count)[0]])
    # Weigh the monomials like the solution, even if that starts from zero.
    probes = (start[:size], resolvent(start)[:size])
    fields = solver.subsystem.fields
    energies = np.max([fields.means(v * (mass @ v)) for v in probes], axis=0)
    if not energies.any():
        return start[:size]
    # Each field counts in its own units.
    scale = fields.spread(np.where(energies > 0, energies, np.inf) ** -0.5)
    weight = max(float(total(comm, (scale * v) @ (mass @ (scale * v)))) for v in probes)

    def products(rows: Array, x: Array) -> Array:
        return total(comm, rows[:, :size] @ (scale * (mass @ (scale * x[:size])))) + weight * (
            rows[:, size:] @ x[size:]
        )

    previous = np.zeros(0)
    for basis, hessenberg, length in _arnoldi(resolvent, products, start, 50):
        m = len(basis)
        with np.errstate(all="ignore"):
            fractions = scipy.linalg.expm((np.eye(m) - np.linalg.inv(hessenberg[:m])) / SHIFT)[:, 0]
            change = np.linalg.norm(fractions - np.append(previous, 0))
        # Past an invariant subspace, further vectors would be rounding errors.
        if np.isfinite(change) and min(change, hessenberg[m, m - 1]) < _TOLERANCE:
            return solver.project(length * fractions @ basis[:, :size], values.sum(axis=0))
        previous = fractions
    return None


def _arnoldi(
    apply: Callable[[Array], Array],
    products: Callable[[Array, Array], Array],
    start: Array,
    limit: int,
) -> Iterator[tuple[Array, Array, float]]:
    """Grow an orthonormal basis of a Krylov space, up to `limit` vectors.

    Args:
        apply: The operator.
        products: Gives the scalar products of some vectors (rows) with one more.
        start: The first vector, which is not zero.
        limit: The largest dimension.

    Yields:
        The m basis vectors as rows, the Hessenberg matrix of shape (m + 1, m), and |start|.
    """
    length = float(np.sqrt(products(start[None], start)[0]))
    basis = np.empty((limit + 1, len(start)))
    hessenberg = np.zeros((limit + 1, limit))
    basis[0] = start / length
    for m in range(1, limit + 1):
        vector = apply(basis[m - 1])
        for _ in range(2):
            fractions = products(basis[:m], vector)
            vector -= fractions @ basis[:m]
            hessenberg[:m, m - 1] += fractions
        hessenberg[m, m - 1] = np.sqrt(max(products(vector[None], vector)[0], 0))
        yield basis[:m], hessenberg[: m + 1, :m], length
        if hessenberg[m, m - 1] == 0:
            return
        basis[m] = vector / hessenberg[m, m - 1]
