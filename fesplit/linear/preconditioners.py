"""The matrices that PETSc's multigrid methods and field splits need. All is collective."""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fesplit.algebra.matrix import Matrix, as_vector, call, nested
from fesplit.linear.context import PREFIX
from fesplit.linear.options import AGGREGATION, Method, Traits
from fesplit.linear.reduced import ReducedSystem
from fesplit.runtime.parallel import Array, Mask, offsets, total
from fesplit.system.block import Block

# This share of its diagonal makes a matrix regular that has a null space, or repeats a row.
_SHIFT = 1e-10
# The diagonal of B diag(K)⁻¹Bᵀ is smaller than that of B K⁻¹Bᵀ, by about this factor.
_DIAGONAL_OF_INVERSE = 1.5


def second_fields(block: Block) -> Mask:
    """Tell which fields form the second block of a split, as a pore pressure does.

    These are the fields of an algebraic system that do not lie on the nodes of the largest one.
    """
    groups = np.array(block.node_sets)
    if block.constraints.sparse or not block.algebraic:
        return np.zeros(len(groups), dtype=bool)
    sizes = total(block.comm, [span.stop - span.start for span in block.fields.spans])
    return np.asarray(groups != groups[sizes.argmax()])


def set_up_multigrid(
    ksp: PETSc.KSP, matrix: Matrix, system: ReducedSystem, traits: Traits, kept: Mask | None = None
) -> None:
    """Give a KSP the levels for `matrix`, the block of A or of its `kept` fields."""
    block, pc, interpolations = system.block, ksp.getPC(), []
    if traits.edges:
        gradient, nodal = block.auxiliary_spaces()
        pc.setType("hypre")
        pc.setHYPREType("ams")
        pc.setHYPREDiscreteGradient(gradient.mat)
        pc.setHYPRESetInterpolations(block.dimension, ND_Pi_Full=nodal.mat)
        return
    levels = [matrix]
    if traits.high_degree:
        # Algebraic multigrid does badly on high degrees.
        interpolation = system.reduction.elimination.interpolation(block.coarsening())
        if kept is not None:
            rows = block.fields.spread(kept)
            used = block.coarsening().transposed(rows * 1.0) != 0
            interpolation = interpolation.part(rows, used)
        interpolations.append(interpolation)
        levels.append(_galerkin(matrix, interpolation))
    for interpolation in (
        _nodal_aggregation(levels[-1], len(block.species)) if traits.coupled else ()
    ):
        interpolations.append(interpolation)
        levels.append(_galerkin(levels[-1], interpolation))
    if interpolations or traits.coupled:
        pc.setType("mg")
        pc.setMGLevels(len(levels))
        for number, level in enumerate(reversed(levels)):
            blocks = (
                _nodal_blocks(level, len(block.species)) if traits.coupled and number else level
            )
            pc.getMGSmoother(number).setOperators(level.mat, blocks.mat)
        for number, interpolation in enumerate(reversed(interpolations), start=1):
            pc.setMGInterpolation(number, interpolation.mat)


def _regular(matrix: Matrix) -> Matrix:
    diagonal = matrix.diagonal()
    shift = np.where(diagonal == 0, 1.0, _SHIFT * diagonal)
    return matrix.plus(1.0, Matrix.from_diagonal(matrix.comm, shift))


def _galerkin(matrix: Matrix, interpolation: Matrix) -> Matrix:
    """Return PᵀAP. After the elimination, coarse functions may vanish or repeat each other."""
    return _regular(Matrix(matrix.comm, matrix.mat.ptap(interpolation.mat)))


def _nodal_blocks(matrix: Matrix, species: int) -> Matrix:
    """Return the entries between the species of each node."""
    rows, nodes = matrix.owned().tocoo(), max(matrix.rows // species, 1)
    columns = rows.col - matrix.mat.getOwnershipRange()[0]
    kept = (columns >= 0) & (columns < matrix.rows) & ((columns - rows.row) % nodes == 0)
    shape = (matrix.rows, matrix.rows)
    return Matrix.from_entries(matrix.comm, shape, rows.row[kept], rows.col[kept], rows.data[kept])


def _nodal_aggregation(matrix: Matrix, species: int) -> list[Matrix]:
    """Return interpolations that coarsen all species alike, the finest first.

    So each level couples them as the equations do, however stiff an exchange or small a diagonal
    is. PETSc aggregates a graph Laplacian, whose weights are the sizes of the blocks between nodes.
    """
    comm, nodes = matrix.comm, matrix.rows // species
    own = np.tile(np.arange(nodes), species)
    start = offsets(comm, nodes)[comm.rank]
    gather = Matrix.from_entries(
        comm, (len(own), nodes), np.arange(len(own)), start + own, np.ones(len(own))
    )
    weights = Matrix(comm, matrix.absolute().mat.ptap(gather.mat))
    diagonal = weights.diagonal()
    weights.rescale(
        -np.ones(nodes), None, diagonal + np.maximum(diagonal, weights.row_norms() - diagonal)
    )
    weights.mat.setOption(PETSc.Mat.Option.SPD, True)
    pc, options = PETSc.PC().create(comm), PETSc.Options(prefix := f"{PREFIX}aggregation_")
    pc.setOptionsPrefix(prefix)
    pc.setOperators(weights.mat)
    missing = {key: value for key, value in AGGREGATION.items() if key not in options}
    for key, value in missing.items():
        options[key] = value
    pc.setFromOptions()
    for key in missing:
        del options[key]
    pc.setUp()
    found = [Matrix(comm, pc.getMGInterpolation(k)) for k in range(pc.getMGLevels() - 1, 0, -1)]
    return [
        nested([[item if i == j else None for j in range(species)] for i in range(species)])
        for item in found
    ]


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
        block, whole, fields = system.block, system.operator, ~second_fields(system.block)
        if system.rows is not None:
            first, masses = np.arange(len(system.left)) < whole.rows, system.reduction.sparse_mass
            return cls(first, fields, whole, system.columns, system.rows, system.corner, masses)
        first = block.fields.spread(fields)
        parts = [
            whole.part(rows, columns) for rows in (first, ~first) for columns in (first, ~first)
        ]
        return cls(first, fields, *parts, block.metric().part(~first, ~first))  # type: ignore[call-arg]


def set_up_split(ksp: PETSc.KSP, system: ReducedSystem, traits: Traits) -> None:
    """Set up a block-triangular preconditioner.

    The Schur complement S = C − D A⁻¹U is approximated as by Cahouet and Chabard:

        S⁻¹ ≈ (C − D W U)⁻¹ + (C + V)⁻¹.

    The diagonal W is the local response of A to a uniform force, so the first term holds for long
    waves: under inertia, and also in a thin gap. V is the mass matrix over the viscosity, and holds
    for short ones. Both come from the matrices alone, and so follow boundaries and coefficients.
    """
    block, pc, split = system.block, ksp.getPC(), Split.of(system)
    start = ksp.getOperators()[1].getOwnershipRange()[0]
    for name, members in (("0", split.first), ("1", ~split.first)):
        numbers = (start + np.flatnonzero(members)).astype(PETSc.IntType)
        pc.setFieldSplitIS((name, PETSc.IS().createGeneral(numbers, comm=block.comm)))
    pc.setUp()
    velocity, schur = pc.getFieldSplitSubKSP()
    kept = block.fields.spread(split.fields)
    matrix = uncoupled(split.operator, block, kept)
    velocity.setOperators(matrix.mat)
    if traits.method is Method.MULTIGRID:
        set_up_multigrid(
            velocity,
            matrix,
            system,
            traits,
            None if kept is None or split.fields.all() else split.fields,
        )
    _configure(velocity, "velocity_")

    weights = _response(velocity, matrix, system, kept)
    terms = {"pressure_": split.lower.scaled(right=-weights).times(split.upper)}
    if not traits.edges:  # The gradients that such a multiplier exerts have no curl.
        floor = 1e-12 * np.abs(split.operator.diagonal())
        inverse = _DIAGONAL_OF_INVERSE / np.maximum(np.abs(system.viscous[kept]), floor)
        products = split.lower.owned() * split.upper.transpose().owned()
        diagonal = -(Matrix.from_rows(block.comm, sp.csr_array(products), matrix.rows) @ inverse)
        scale = np.sqrt(np.abs(diagonal) / split.gram.diagonal())
        terms["viscous_"] = split.gram.scaled(np.sign(diagonal) * scale, scale)
    schur.setType("preonly")
    (composite := schur.getPC()).setType("composite")
    composite.setCompositeType(PETSc.PC.CompositeType.ADDITIVE)
    for number, (prefix, term) in enumerate(terms.items()):
        composite.addCompositePCType("ksp")
        term = _regular(term.plus(1.0, split.corner))
        (part := composite.getCompositePC(number)).setOperators(term.mat)
        part.getKSP().setOperators(term.mat)
        _configure(part.getKSP(), prefix)


def uncoupled(matrix: Matrix, block: Block, kept: Mask | None = None) -> Matrix:
    """Return a matrix without the entries between species, which would mislead the coarsening."""
    starts = np.array([span.start for span in block.species.values()])
    return (
        matrix.diagonal_blocks(starts if kept is None else np.cumsum([0, *kept])[starts])
        if len(starts) > 1
        else matrix
    )


def _configure(ksp: PETSc.KSP, prefix: str) -> None:
    ksp.setOptionsPrefix(PREFIX + prefix)
    ksp.setFromOptions()
    ksp.setUp()


def _response(velocity: PETSc.KSP, matrix: Matrix, system: ReducedSystem, kept: Mask) -> Array:
    """Return the diagonal W with which W m ≈ A⁻¹m, for the load m of a uniform force."""
    comm, metric, scale = matrix.comm, system.block.metric(), np.prod(system.sides, axis=0)
    masses = (scale * metric.diagonal())[kept]
    if not system.block.nodal:
        return 1 / masses
    load = system.reduction.elimination.restrict(scale * (metric @ np.ones(metric.rows)))[kept]
    vectors, response = (
        tuple(as_vector(comm, np.zeros(len(load))) for _ in "xy"),
        np.zeros(len(load)),
    )
    for _ in range(3):
        response += call(velocity.solve, vectors, load - matrix @ response, np.zeros(len(load)))
    # Row sums may vanish, so the diagonal of M stands in for them, with their total.
    sums = total(comm, [load.sum(), load @ (load / masses)])
    least = 1 / np.abs(matrix.diagonal())
    return np.maximum(response * (sums[0] / sums[1] if sums[1] else 0) / masses, 0.1 * least)
