"""The matrices that PETSc's multigrid methods and field splits need. All is collective."""

import functools
import itertools
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fesplit.arrays.matrix import Matrix, as_vector, call, nested
from fesplit.linear.context import PREFIX
from fesplit.linear.options import Method, Traits
from fesplit.linear.reduced import ReducedSystem
from fesplit.operators.subsystem import Subsystem
from fesplit.runtime.parallel import Array, Mask, offsets, total

# This fraction of its diagonal makes a matrix regular that has a null space, or repeats a row.
_SHIFT = 1e-10
# The diagonal of B diag(K)⁻¹Bᵀ is smaller than that of B K⁻¹Bᵀ, by about this factor.
_DIAGONAL_OF_INVERSE = 1.5


def second_fields(subsystem: Subsystem) -> Mask:
    """Tell which fields form the second block of a split, as a pore pressure does.

    In an algebraic system, these fraction cells with the largest field, but not its nodes.
    """
    groups = np.array(subsystem.spaces.node_sets)
    if subsystem.constraints.sparse or not subsystem.elliptic:
        return np.zeros(len(groups), dtype=bool)
    sizes = total(subsystem.comm, [span.stop - span.start for span in subsystem.fields.spans])
    return np.asarray(
        (groups != groups[sizes.argmax()]) & subsystem.spaces.overlaps[sizes.argmax()]
    )


def set_up_multigrid(ksp: PETSc.KSP, matrix: Matrix, system: ReducedSystem, traits: Traits) -> None:
    """Give a KSP the levels for `matrix`, the block of A without any `second_fields`."""
    subsystem, pc, interpolations = system.subsystem, ksp.getPC(), []
    if traits.edges:
        gradient, nodal = subsystem.spaces.auxiliary_spaces()
        pc.setType("hypre")
        pc.setHYPREType("ams")
        pc.setHYPREDiscreteGradient(gradient.mat)
        pc.setHYPRESetInterpolations(subsystem.spaces.dimension, ND_Pi_Full=nodal.mat)
        return
    # Algebraic multigrid does badly on high degrees.
    if (linear := subsystem.spaces.coarsening()) is not None:
        masked, rows = (
            system.reduction.elimination.interpolation(linear),
            subsystem.fields.spread(~second_fields(subsystem)),
        )
        used = linear.transposed(rows.astype(float)) != 0
        interpolations.append(masked.part(rows, used) if traits.split else masked)
    if traits.coupled:
        interpolations = _nodal_hierarchy(matrix, interpolations, len(subsystem.species))
    if not interpolations:
        return
    levels = list(itertools.accumulate(interpolations, _galerkin, initial=matrix))
    pc.setType("mg")
    pc.setMGLevels(len(levels))
    for number, level in enumerate(reversed(levels)):
        smoothed = level.mat
        if traits.coupled and 0 < number < len(interpolations):
            smoothed.setBlockSize(len(subsystem.species))
            smoothed = smoothed.convert("baij", PETSc.Mat())
        pc.getMGSmoother(number).setOperators(smoothed)
    for number, interpolation in enumerate(reversed(interpolations), start=1):
        pc.setMGInterpolation(number, interpolation.mat)


def _regular(matrix: Matrix) -> Matrix:
    diagonal = matrix.diagonal()
    shift = np.where(diagonal == 0, 1.0, _SHIFT * diagonal)
    return matrix.plus(1.0, Matrix.from_diagonal(matrix.comm, shift))


def _galerkin(matrix: Matrix, interpolation: Matrix) -> Matrix:
    """Return PᵀAP. After the elimination, coarse functions may vanish or repeat each other."""
    return _regular(Matrix(matrix.comm, matrix.mat.ptap(interpolation.mat)))


def _nodal_hierarchy(matrix: Matrix, given: list[Matrix], species: int) -> list[Matrix]:
    """Return interpolations that coarsen all species alike, starting with the `given` ones.

    So each level couples them as the equations do, however stiff an exchange or small a diagonal
    is. The first one only brings the species of each node together, for a smoother that works on
    subsystems. PETSc aggregates a graph Laplacian, whose weights are the sizes of these subsystems.
    """
    comm = matrix.comm

    def by_nodes(size: int, gathered: bool = False) -> Matrix:
        """Return the map to our order from that by nodes, or from one value for each node."""
        kind, node = np.divmod(np.arange(size), max(size // species, 1))
        count, places = (size // species, node) if gathered else (size, species * node + kind)
        places = places + offsets(comm, count)[comm.rank]
        return Matrix.from_entries(comm, (size, count), np.arange(size), places, np.ones(size))

    coarse = functools.reduce(_galerkin, given, matrix)
    weights = Matrix(comm, coarse.absolute().mat.ptap(by_nodes(coarse.rows, True).mat))
    diagonal = weights.diagonal()
    others = weights.row_norms() - diagonal
    weights.rescale(-np.ones(weights.rows), None, diagonal + np.maximum(diagonal, others))
    given = given + [
        nested([[item if i == j else None for j in range(species)] for i in range(species)])
        for item in _aggregation(weights)
    ]
    ordered = (by_nodes(x.rows).transpose().times(x).times(by_nodes(x.columns)) for x in given)
    return [by_nodes(matrix.rows), *ordered]


def _aggregation(weights: Matrix) -> list[Matrix]:
    """Return the interpolations of PETSc's smoothed aggregation, the finest first."""
    comm = weights.comm
    weights.mat.setOption(PETSc.Mat.Option.SPD, True)
    pc = PETSc.PC().create(comm)
    pc.setOptionsPrefix(f"{PREFIX}aggregation_")
    pc.setOperators(weights.mat)
    pc.setFromOptions()
    pc.setUp()
    return [Matrix(comm, pc.getMGInterpolation(k)) for k in range(pc.getMGLevels() - 1, 0, -1)]


@dataclass(frozen=True, eq=False)
class Split:
    """The matrix [[A, U], [D, C]], with the mass matrix `gram` of the second block's space.

    Attributes:
        first: Which unknowns belong to the first block.
        fields: Which fields do.
    """

    first: Mask
    fields: Mask
    operator: Matrix
    upper: Matrix
    lower: Matrix
    corner: Matrix
    gram: Matrix

    @classmethod
    def of(cls, system: ReducedSystem) -> "Split":
        """Part the fields from their multipliers, or else from their `second_fields`."""
        subsystem, whole, fields = (
            system.subsystem,
            system.operator,
            ~second_fields(system.subsystem),
        )
        if system.rows is not None:
            first, masses = np.arange(len(system.left)) < whole.rows, system.reduction.sparse_mass
            return cls(first, fields, whole, system.columns, system.rows, system.corner, masses)
        first = subsystem.fields.spread(fields)
        parts = [
            whole.part(rows, columns) for rows in (first, ~first) for columns in (first, ~first)
        ]
        return cls(first, fields, *parts, subsystem.metric().part(~first, ~first))  # type: ignore[call-arg]


def set_up_split(ksp: PETSc.KSP, system: ReducedSystem, traits: Traits) -> None:
    """Set up a block-triangular preconditioner.

    The Schur complement S = C − D A⁻¹U is approximated as by Cahouet and Chabard:

        S⁻¹ ≈ (C − D W U)⁻¹ + (C + V)⁻¹.

    The diagonal W is the local response of A to a uniform force, so the first term holds for long
    waves: under inertia, and also in a thin gap. V is the mass matrix over the viscosity, and holds
    for short ones. Both come from the matrices alone, and so follow boundaries and coefficients.
    """
    subsystem, pc, split = system.subsystem, ksp.getPC(), Split.of(system)
    start = ksp.getOperators()[1].getOwnershipRange()[0]
    for name, members in (("0", split.first), ("1", ~split.first)):
        numbers = (start + np.flatnonzero(members)).astype(PETSc.IntType)
        pc.setFieldSplitIS((name, PETSc.IS().createGeneral(numbers, comm=subsystem.comm)))
    pc.setUp()
    velocity, schur = pc.getFieldSplitSubKSP()
    kept = subsystem.fields.spread(split.fields)
    matrix = uncoupled(split.operator, subsystem, kept)
    matrix = upwinded(matrix) if traits.method is Method.MULTIGRID else matrix
    velocity.setOperators(matrix.mat)
    velocity.setOptionsPrefix(f"{PREFIX}velocity_")
    if traits.method is Method.MULTIGRID:
        set_up_multigrid(velocity, matrix, system, traits)
    velocity.setFromOptions()
    velocity.setUp()

    weights = _response(velocity, matrix, system, kept)
    terms = {"pressure_": split.lower.scaled(right=-weights).times(split.upper)}
    if not traits.edges:  # The gradients that such a multiplier exerts have no curl.
        floor = 1e-12 * np.abs(split.operator.diagonal())
        inverse = _DIAGONAL_OF_INVERSE / np.maximum(np.abs(system.viscous[kept]), floor)
        products = split.lower.owned() * split.upper.transpose().owned()
        diagonal = -(
            Matrix.from_rows(subsystem.comm, sp.csr_array(products), matrix.rows) @ inverse
        )
        scale = np.sqrt(np.abs(diagonal) / split.gram.diagonal())
        terms["viscous_"] = split.gram.scaled(np.sign(diagonal) * scale, scale)
    schur.setType("preonly")
    (composite := schur.getPC()).setType("composite")
    composite.setCompositeType(PETSc.PC.CompositeType.ADDITIVE)
    for number, (prefix, term) in enumerate(terms.items()):
        composite.addCompositePCType("ksp")
        term = _regular(term.plus(1.0, split.corner))
        (part := composite.getCompositePC(number)).setOperators(term.mat)
        (inner := part.getKSP()).setOperators(term.mat)
        inner.setOptionsPrefix(PREFIX + prefix)
        inner.setFromOptions()
        inner.setUp()


def uncoupled(matrix: Matrix, subsystem: Subsystem, kept: Mask | None = None) -> Matrix:
    """Return a matrix without the entries between species, which would mislead the coarsening.

    Those across an interface stay: there two fields act like one with a jump in its coefficient.
    """
    starts = np.array([span.start for span in subsystem.species.values()])
    if len(starts) == 1:
        return matrix
    names = list(subsystem.fields.names)
    owners = [names.index(x if x in names else x.rpartition("[")[0]) for x in subsystem.species]
    components = np.array([owners[:k].count(owner) for k, owner in enumerate(owners)])
    apart = subsystem.spaces.interfaces[np.ix_(owners, owners)]
    joined = np.eye(len(starts), dtype=bool) | (apart & (components == components[:, None]))
    return matrix.blocks(starts if kept is None else np.cumsum([0, *kept])[starts], joined)


def upwinded(matrix: Matrix) -> Matrix:
    """Add diffusion between the nodes whose convection outweighs it, as upwinding would.

    Multigrid diverges on a matrix with large cell Péclet numbers, but not on this one.
    """
    if matrix.is_symmetric:
        return matrix
    rows, columns = matrix.owned(), matrix.transpose().owned()
    weights = sp.csr_array((abs(rows - columns) - abs(rows + columns)).maximum(0) / 2)
    result = matrix.plus(-1.0, Matrix.from_rows(matrix.comm, weights, matrix.columns))
    result.rescale(None, None, weights.sum(axis=1))
    return result


def _response(velocity: PETSc.KSP, matrix: Matrix, system: ReducedSystem, kept: Mask) -> Array:
    """Return the diagonal W with which W m ≈ A⁻¹m, for the load m of a uniform force."""
    comm, metric, scale = matrix.comm, system.subsystem.metric(), np.prod(system.sides, axis=0)
    masses = (scale * metric.diagonal())[kept]
    if not system.subsystem.spaces.nodal:
        return 1 / masses
    load = system.reduction.elimination.restrict(scale * (metric @ np.ones(metric.rows)))[kept]
    vectors, response = (
        tuple(as_vector(comm, np.zeros(len(load))) for _ in "xy"),
        np.zeros(len(load)),
    )
    for _ in range(3):
        response += call(velocity.solve, vectors, load - matrix @ response, np.zeros(len(load)))
    # Row sums may vanish, so the diagonal of M stands in for them, with their total.
    sums = total(comm, [float(load.sum()), float(load @ (load / masses))])
    least = 1 / np.abs(matrix.diagonal())
    return np.maximum(response * (sums[0] / sums[1] if sums[1] else 0) / masses, 0.1 * least)
