"""The matrices and solvers that the peers share. They run on one rank."""

from collections import Counter
from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

# The peers' work so far: "solves" and "setups".
work = Counter()


def assemble(form):
    return sp.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())


def as_petsc(matrix):
    matrix = sp.csr_array(matrix)
    matrix.sort_indices()
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr)


def choose(pc, name, dimension):
    """Set a preconditioner; BoomerAMG gets the settings that its manual advises for speed."""
    pc.setType(name)
    if name == "hypre":
        options = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
        options |= {
            "relax_type_down": "l1-Gauss-Seidel",
            "relax_type_up": "backward-l1-Gauss-Seidel",
        }
        options["strong_threshold"] = 0.5 if dimension == 3 else 0.25
        pc.setOptionsPrefix("peer_")
        for key, value in options.items():
            PETSc.Options("peer_pc_hypre_boomeramg_")[key] = value
        pc.setFromOptions()


def cycle(matrix, dimension):
    """Return the function that applies one cycle of BoomerAMG."""
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(operator := as_petsc(matrix))
    choose(pc, "hypre", dimension)
    x, b = operator.createVecs()

    def apply(values):
        b.array[:] = values
        pc.apply(b, x)
        return x.array_r

    return apply


def own(pc, apply):
    pc.setType("python")
    pc.setPythonContext(SimpleNamespace(apply=lambda pc, x, y: y.setArray(apply(x.array_r))))


def held_nodes(case, space):
    points = space.tabulate_dof_coordinates().T
    nodes = np.flatnonzero(case.held(points.round(11))) if case.held else np.zeros(0, int)
    return nodes, case.profile(points[:, nodes]) if case.held else np.zeros(0)


class Matrices:
    """M y' + K y = M f(y) − N(y) for y = (fields, pressure), with the rows of `held` replaced.

    The peers get every saving that comes cheaply: scalar assembly, no stored zeros, no solve for
    a species that does not diffuse, the mean's multiplier in closed form, and symmetric solvers.
    """

    def __init__(self, case):
        case.reset()
        self.case, self.start = case, case.state()
        space = case.fields[0].function_space
        mesh, width, count = space.mesh, space.dofmap.bs, self.start.shape[1]
        self.dimension = mesh.topology.dim
        scalar = fem.functionspace(mesh, ("Lagrange", 2)) if width > 1 else space
        w, v = ufl.TrialFunction(scalar), ufl.TestFunction(scalar)
        mass = assemble(w * v * ufl.dx)
        mass = sp.diags_array(mass.sum(axis=1), format="csr") if case.lumped else mass
        laplacian = case.viscosity * assemble(ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx)
        laplacian.eliminate_zeros()
        self.weights = mass.sum(axis=1) / mass.sum()
        nodes, profile = held_nodes(case, scalar) if case.held else (np.zeros(0, int), [])
        self.held = (count * np.arange(width)[:, None] + nodes).ravel()
        self.profile, self.diffusing = np.ravel(profile), width * count
        self.local = np.arange(self.diffusing, self.start.size)
        self.order = np.arange(self.diffusing).reshape(count, width).T.ravel()
        self.free = np.ones(self.diffusing, bool)
        self.free[self.held] = False
        self.mass, self.stiffness = (
            sp.block_diag([x] * width, "csr") if width > 1 else x for x in (mass, laplacian)
        )
        if case.conserving:
            self.laplacian, self.lumps = laplacian / case.viscosity, mass.diagonal()
            self.stiffness = self.laplacian @ sp.diags_array(1 / self.lumps) @ laplacian
        if case.solenoidal:
            q = ufl.TestFunction(fem.functionspace(mesh, ("Lagrange", 1)))
            matrix = dolfinx.fem.petsc.assemble_matrix(
                fem.form(-q * ufl.div(ufl.TrialFunction(space)) * ufl.dx)
            )
            matrix.assemble()
            rows = sp.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())
            rows.data[abs(rows.data) < 1e-14 * abs(rows.data).max()] = 0
            rows.eliminate_zeros()
            rows = rows[:, self.order]
            self.volumes = fem.assemble_vector(fem.form(q * ufl.dx)).array
            self.stiffness = sp.block_array([[self.stiffness, rows.T], [rows, None]], format="csr")
            self.mass = sp.block_diag([self.mass, sp.csr_array((rows.shape[0],) * 2)], "csr")
            self.free = np.concatenate([self.free, abs(rows) @ self.free > 1e-14])
        if case.convects:
            u = self.velocity = fem.Function(space)
            form = ufl.dot(ufl.grad(u) * u, ufl.TestFunction(space)) * ufl.dx(degree=5)
            self.forms = fem.form(form), fem.form(ufl.derivative(form, u))
        self.size = len(self.free)
        self.y = np.zeros(self.size + len(self.local))
        self.y[: self.start.size] = self.start.ravel()
        self._pair = None

    def fields(self, y):
        return y[: self.start.size].reshape(self.start.shape)

    def rate(self, y):
        """Return f(y)."""
        result = np.zeros(len(y))
        if self.case.rate:
            f = self.case.rate(self.fields(y))
            f = self.laplacian @ f[0] / self.lumps if self.case.conserving else f
            self.fields(result)[:] = f - self.weights @ f[0] if self.case.conserved else f
        return result

    def convection(self, y):
        """Return N(y)."""
        result = np.zeros(len(y))
        self.velocity.x.array[self.order] = y[: self.diffusing]
        result[: self.diffusing] = fem.assemble_vector(self.forms[0]).array[self.order]
        return result

    def load(self, y):
        """Return M y, where the species that does not diffuse has the mass 1."""
        return (
            np.concatenate([self.mass @ y[: self.size], y[self.size :]])
            if len(self.local)
            else self.mass @ y
        )

    def _inner(self, shift, y):
        """Return the free rows and columns of the matrix, and its columns for the held values."""
        if self._pair is None:
            # As the parts of complex numbers, M and K share one pattern.
            rows = (self.mass + 1j * self.stiffness)[self.free]
            self._pair = rows[:, self.free], rows[:, self.held].tocoo()
        matrix, lifting = (_combined(x, shift) for x in self._pair)
        if y is not None and self.case.convects:
            self.velocity.x.array[self.order] = y[: self.diffusing]
            tangent = sp.csr_array(fem.assemble_matrix(self.forms[1]).to_scipy())[self.order][
                :, self.order
            ]
            tangent.resize((self.size, self.size))
            rows = tangent[self.free]
            return matrix + rows[:, self.free], lifting + rows[:, self.held]
        return matrix, lifting

    def solver(self, shift, kind, y=None):
        """Return the solve with shift · M + K, plus the derivative of the rest at y if it is given.

        `kind` is "mumps", "cholesky", or a Krylov method's preconditioner with its tolerance.
        """
        (matrix, lifting), size, inner = self._inner(shift, y), self.size, np.flatnonzero(self.free)
        reacts = y is not None and not self.case.convects
        slopes = self.case.slopes(self.fields(y)) if reacts else [[0, 0], [0, 0]]
        pivot, nodal = shift - slopes[-1][-1], slopes[0][0]
        if reacts and len(self.local):
            nodal, lumps = nodal + slopes[0][1] * slopes[1][0] / pivot, self.mass.diagonal()
            matrix.setdiag(matrix.diagonal() - (lumps * nodal)[inner])
        elif reacts:
            matrix = matrix - self.mass @ sp.diags_array(nodal)
        ksp = self._ksp(matrix, shift, kind, symmetric=y is None or self.case.lumped)
        x, b = ksp.getOperators()[0].createVecs()
        inner = slice(None) if self.free.all() else inner

        def solve(load, guess=None):
            """The entries of `load` in the held rows are their values."""
            rhs = (
                load[:size] + lumps * slopes[0][1] * load[size:] / pivot
                if reacts and len(self.local)
                else load[:size]
            )
            b.array[:] = rhs[inner] - lifting @ load[self.held] if len(self.held) else rhs
            if warm := guess is not None and not isinstance(kind, str):
                # Solving for the correction makes the tolerance relative to that.
                b.array[:] -= matrix @ guess[:size][inner]
            ksp.solve(b, x)
            if ksp.getConvergedReason() < 0:
                raise ArithmeticError("the linear solve failed")
            work["solves"] += 1
            result = load.copy()
            result[:size][inner] = guess[:size][inner] + x.array_r if warm else x.array_r
            if len(self.local):
                result[size:] = (load[size:] + slopes[1][0] * result[:size]) / pivot
            return result

        return solve

    def _split(self, pc, matrix, shift, velocity):
        """Set up a block triangular PCFIELDSPLIT, with Cahouet and Chabard's Schur complement."""
        count = int(self.free[: self.diffusing].sum())
        parts = np.split(np.arange(matrix.shape[0], dtype=PETSc.IntType), [count])
        sets = (PETSc.IS().createGeneral(x, comm=MPI.COMM_SELF) for x in parts)
        pc.setFieldSplitIS(*zip("up", sets, strict=True))
        pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
        pc.setFieldSplitSchurFactType(PETSc.PC.FieldSplitSchurFactType.LOWER)
        pc.setUp()
        rows, masses = matrix[count:, :count], self.mass.diagonal()[self.free][:count]
        poisson = cycle(rows @ sp.diags_array(1 / masses) @ rows.T, self.dimension)
        viscous = self.case.viscosity / self.volumes[self.free[self.diffusing :]]
        first, second = pc.getFieldSplitSubKSP()
        for ksp in (first, second):
            ksp.setType("preonly")
        choose(first.getPC(), velocity, self.dimension)
        own(second.getPC(), lambda x: -shift * poisson(x) - viscous * x)

    def _ksp(self, matrix, shift, kind, symmetric):
        operator = as_petsc(matrix)
        if (
            not isinstance(kind, str)
            and kind[0] == "hypre"
            and work["setups"] % 15
            and hasattr(self, "_kept")
        ):
            # The hierarchy of an earlier matrix serves nearly as well.
            work["setups"] += 1
            self._kept.setOperators(operator, self._kept.getOperators()[1])
            return self._kept
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        ksp = PETSc.KSP().create(MPI.COMM_SELF)
        ksp.setOperators(operator)
        pc = ksp.getPC()
        if isinstance(kind, str):
            ksp.setType("preonly")
            pc.setType("cholesky" if symmetric else "lu")
        else:
            ksp.setType("cg" if symmetric else "gmres")
            ksp.setTolerances(rtol=kind[1], max_it=1000)
            if kind[0].startswith("fieldsplit"):
                ksp.setType("gmres")
                ksp.setGMRESRestart(100)
                pc.setType("fieldsplit")
                self._split(pc, matrix, shift, kind[0].split()[-1])
            elif kind[0] == "squared hypre":
                # Pearson and Wathen's: a M + K M⁻¹ K is close to (√a M + K) M⁻¹ (√a M + K).
                root = shift**0.5 * self.mass + self.case.viscosity**0.5 * self.laplacian
                half = cycle(root, self.dimension)
                own(pc, lambda x: half(self.lumps * half(x)))
            else:
                choose(pc, "ilu" if kind[0] == "icc" and not symmetric else kind[0], self.dimension)
        if kind == "cholesky":
            # PETSc's own factors more slowly than MUMPS, and solves faster.
            pc.setFactorOrdering("metisnd")
        elif kind == "mumps":
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(14, 100)
            pc.getFactorMatrix().setMumpsIcntl(24, int(self.case.solenoidal))
            if self.case.convects:
                pc.getFactorMatrix().setMumpsIcntl(7, 6)
            pc.getFactorMatrix().setMumpsCntl(1, 1e-4)
        ksp.setUp()
        pc.setReusePreconditioner(True)
        work["setups"] += 1
        self._kept = ksp
        return ksp


def _combined(pair, shift):
    matrix = pair.real.copy()
    matrix.data = shift * pair.data.real + pair.data.imag
    return matrix
