"""What a user would write instead of fesplit. Each peer runs on one rank.

A peer is a function of (case, steps, tick). It calls tick(n) after step n, and returns the
final state as an array (components, nodes).
"""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

# The work of the peers so far, in solves. On the large meshes a factorisation costs about 30.
work = [0]


def assemble(form):
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return sp.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


def as_petsc(matrix):
    matrix = sp.csr_array(matrix)
    matrix.sort_indices()
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr)


def held_nodes(case, space):
    points = space.tabulate_dof_coordinates().T
    nodes = np.flatnonzero(case.held(points.round(11))) if case.held else np.zeros(0, int)
    return nodes, case.profile(points[:, nodes]) if case.held else np.zeros(0)


class Matrices:
    """M y' + K y = M f(y) for y = (fields, pressure), with the rows of `held` replaced.

    The peers get every saving that comes cheaply: scalar assembly, no stored zeros, no solve for
    a species that does not diffuse, the mean's multiplier in closed form, and LDLᵀ.
    """

    def __init__(self, case, solves):
        case.reset()
        # PETSc's own Cholesky factors more slowly than MUMPS, and solves faster.
        self.native = solves > 50 and not case.solenoidal
        self.case, self.start = case, case.state()
        space = case.fields[0].function_space
        mesh, width, count = space.mesh, space.dofmap.bs, self.start.shape[1]
        scalar = fem.functionspace(mesh, ("Lagrange", space.ufl_element().degree))
        w, v = ufl.TrialFunction(scalar), ufl.TestFunction(scalar)
        mass = assemble(w * v * ufl.dx)
        mass = sp.diags_array(mass.sum(axis=1)) if case.lumped else mass
        laplacian = case.viscosity * assemble(ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx)
        self.weights = mass.sum(axis=1) / mass.sum()
        nodes, profile = held_nodes(case, scalar)
        self.held = (count * np.arange(width)[:, None] + nodes).ravel()
        self.profile = np.ravel(profile)
        self.local = np.arange(width * count, self.start.size)
        masses = [mass] * width + [sp.eye_array(len(self.local))]
        self.stiffness = sp.block_diag([laplacian] * width + [0 * masses[-1]], format="csr")
        free = np.ones(self.start.size, bool)
        free[self.held] = False
        if case.solenoidal:
            q = ufl.TestFunction(fem.functionspace(mesh, ("Lagrange", 1)))
            rows = assemble(-q * ufl.div(ufl.TrialFunction(space)) * ufl.dx)
            rows.data[abs(rows.data) < 1e-14 * abs(rows.data).max()] = 0
            rows.eliminate_zeros()
            rows = rows[:, np.arange(width * count).reshape(count, width).T.ravel()]
            self.stiffness = sp.block_array([[self.stiffness, rows.T], [rows, None]], format="csr")
            masses.append(sp.csr_array((rows.shape[0],) * 2))
            free = np.concatenate([free, abs(rows) @ free > 1e-14])
        self.stiffness.eliminate_zeros()
        self.mass, self.free = sp.block_diag(masses, format="csr"), free
        self.y = np.concatenate([self.start.ravel(), np.zeros(len(free) - self.start.size)])

    def fields(self, y):
        return y[: self.start.size].reshape(self.start.shape)

    def rate(self, y):
        result = np.zeros(len(y))
        f = self.case.rate(self.fields(y))
        self.fields(result)[:] = f - self.weights @ f[0] if self.case.conserved else f
        return result

    def factor(self, shift, y=None):
        """Return the solve with shift · M + K, less M f′(y) if y is given."""
        matrix, inner, local = shift * self.mass + self.stiffness, self.free.copy(), self.local
        if y is not None:
            slopes = self.case.slopes(self.fields(y))
            matrix -= self.mass @ sp.block_array(
                [[sp.diags_array(x) for x in row] for row in slopes]
            )
            local = local[:0]
        inner[local] = False
        inner = np.flatnonzero(inner)
        rows = matrix[inner]
        lifting, operator = rows[:, self.held].tocoo(), as_petsc(rows[:, inner])
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, y is None)
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setOperators(operator)
        pc.setType("cholesky" if y is None else "lu")
        if self.native and y is None:
            pc.setFactorOrdering("metisnd")
        else:
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(14, 100)
            pc.getFactorMatrix().setMumpsIcntl(24, int(self.case.solenoidal))
            pc.getFactorMatrix().setMumpsCntl(1, 1e-4)
        pc.setUp()
        x, b = operator.createVecs()
        work[0] += 30

        def solve(load):
            """The entries of `load` in the held rows are their values."""
            b.array[:] = load[inner] - lifting @ load[self.held]
            pc.apply(b, x)
            work[0] += 1
            result = load.copy()
            result[inner], result[local] = x.array_r, load[local] / shift
            return result

        return solve


def imex(case, steps, tick):
    """SBDF2 with one factorisation. Implicit Euler over 2τ/3 has the same matrix, and starts it."""
    system, tau = Matrices(case, steps), case.end / steps
    solve = system.factor(1.5 / tau)

    def implicit(history, t):
        load = system.mass @ history
        load[system.held] = case.amplitude(t) * system.profile
        return solve(load)

    old, old_rate = system.y, system.rate(system.y)
    first = implicit(1.5 / tau * old + old_rate, tau / 1.5)
    second = implicit(1.5 / tau * first + system.rate(first), 2 * tau / 1.5)
    y = (first + second) / 2
    tick(1)
    for n in range(2, steps + 1):
        rate = system.rate(y)
        old, y = y, implicit((2 * y - 0.5 * old) / tau + 2 * rate - old_rate, n * tau)
        old_rate = rate
        if not abs(y @ y) < 1e30:
            raise ArithmeticError("unstable")
        tick(n)
    return system.fields(y)


class _Factored:
    """A preconditioner that keeps its factor until the shift changes, or `refresh` steps pass."""

    def __init__(self, system, refresh):
        self.system, self.refresh, self.shift, self.step = system, refresh, 0.0, 0

    def update(self, ts, t, y, dy, shift, jacobian, preconditioner):
        stale = self.refresh and ts.getStepNumber() >= self.step + self.refresh
        if stale or abs(shift - self.shift) > 1e-8 * shift:
            self.solve = self.system.factor(shift, y.array_r if self.refresh else None)
            self.shift, self.step = shift, ts.getStepNumber()

    def apply(self, pc, x, y):
        y.array[:] = self.solve(x.array_r)


def petsc_ts(kind, variant, refresh=0):
    """A TS with fixed steps. With `refresh`, the matrix holds f′, renewed after so many steps."""

    def run(case, steps, tick):
        system, explicit = Matrices(case, 0 if kind == "bdf" else 4 * steps), kind == "arkimex"

        def residual(ts, t, y, dy, result):
            y = y.array_r
            r = system.mass @ (dy.array_r if explicit else dy.array_r - system.rate(y))
            r += system.stiffness @ y
            r[~system.free] = y[~system.free]
            r[system.held] -= case.amplitude(t) * system.profile
            result.array[:] = r

        def monitor(ts, step, t, y):
            if not y.norm() < 1e15:
                raise ArithmeticError("unstable")
            if step:
                tick(step)

        y, factored = PETSc.Vec().createWithArray(system.y), _Factored(system, refresh)
        ts = PETSc.TS().create()
        ts.setIFunction(residual, y.duplicate())
        ts.setIJacobian(factored.update, PETSc.Mat().createConstantDiagonal((y.size, y.size), 1.0))
        if explicit:
            ts.setRHSFunction(lambda ts, t, y, f: f.setArray(system.rate(y.array_r)), y.duplicate())
        options = {
            "ts_type": kind,
            "ts_adapt_type": "none",
            "ksp_type": "preonly",
            "ts_max_snes_failures": 1,
        }
        if kind == "bdf":
            options |= {"ts_bdf_order": variant, "snes_rtol": 1e-3, "snes_linesearch_type": "basic"}
        else:
            options |= {f"ts_{kind}_type": variant, "snes_type": "ksponly"}
        prefix = f"{kind}{variant}_"
        for key, value in options.items():
            PETSc.Options(prefix)[key] = value
        ts.setOptionsPrefix(prefix)
        ts.setTimeStep(case.end / steps)
        ts.setMaxSteps(steps)
        ts.setMonitor(monitor)
        ts.setFromOptions()
        pc = ts.getSNES().getKSP().getPC()
        pc.setType("python")
        pc.setPythonContext(factored)
        try:
            ts.solve(y)
        finally:
            ts.destroy()
        return system.fields(y.array)

    return run


def ts_variants(case):
    """The candidates. ARKIMEX methods with an explicit first stage need an invertible mass."""
    variants = {f"ARKIMEX {name}": petsc_ts("arkimex", name) for name in ("ars443", "ars122")}
    variants |= {"Rosenbrock-W ra34pw2": petsc_ts("rosw", "ra34pw2"), "BDF3": petsc_ts("bdf", 3)}
    if case.slopes:
        variants["Rosenbrock-W ra34pw2, f′ each step"] = petsc_ts("rosw", "ra34pw2", refresh=1)
    return variants


def newton(case, steps, tick):
    """NonlinearProblem with Crank–Nicolson and MUMPS. The reaction is integrated by quadrature."""
    case.reset()
    fields, space = case.fields, case.fields[0].function_space
    mesh, old = space.mesh, [item.copy() for item in fields]
    tau, dx = fem.Constant(mesh, case.end / steps), ufl.dx(degree=4)
    dx = ufl.dx(scheme="vertex", degree=1) if case.lumped else dx
    tests = [ufl.TestFunction(item.function_space) for item in fields]
    terms = zip(fields, old, case.reaction(*fields), case.reaction(*old), tests, strict=True)
    forms = [ufl.inner((u - u0) / tau - (f + f0) / 2, v) * dx for u, u0, f, f0, v in terms]
    u, v, unknowns = fields[0], tests[0], list(fields)
    forms[0] += case.viscosity / 2 * ufl.inner(ufl.grad(u + old[0]), ufl.grad(v)) * dx
    if case.conserved or case.solenoidal:
        element = (
            basix.ufl.real_element(mesh.basix_cell(), ()) if case.conserved else ("Lagrange", 1)
        )
        unknowns.append(fem.Function(fem.functionspace(mesh, element)))
        forms[0] += unknowns[-1] * (v if case.conserved else -ufl.div(v)) * dx
        forms.append(
            ufl.TestFunction(unknowns[-1].function_space)
            * (u - old[0] if case.conserved else -ufl.div(u))
            * dx
        )
    nodes, profile = held_nodes(case, space)
    value = fem.Function(space)
    problem = dolfinx.fem.petsc.NonlinearProblem(
        forms,
        unknowns,
        bcs=[fem.dirichletbc(value, nodes.astype(np.int32))],
        kind="mpi",
        petsc_options_prefix="newton_",
        petsc_options={
            "snes_rtol": 1e-6,
            "snes_linesearch_type": "basic",
            "snes_max_it": 25,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 100,
            "mat_mumps_cntl_1": 1e-4,
            "mat_mumps_icntl_24": int(case.solenoidal),
        },
    )
    tick(0)
    for n in range(1, steps + 1):
        values = case.amplitude(n * case.end / steps) * np.atleast_2d(profile)
        value.x.array.reshape(-1, space.dofmap.bs)[nodes] = values.T
        problem.solve()
        if problem.solver.getConvergedReason() < 0:
            raise ArithmeticError("Newton's method did not converge")
        for item, previous in zip(fields, old, strict=True):
            previous.x.array[:] = item.x.array
        tick(n)
    return case.state()
