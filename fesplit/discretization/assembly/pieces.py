"""Assembling forms in the order of a Layout, without stored zeros. All is collective."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la

from fesplit.arrays.matrix import Matrix
from fesplit.discretization.forms.compiling import compile_form, integrate
from fesplit.discretization.forms.extension import Extended, Extension, restricted
from fesplit.discretization.forms.mixed import involved, split
from fesplit.discretization.spaces.layout import Layout
from fesplit.runtime.parallel import Array, anywhere

type _Pair = tuple[Any, Any]
type Pieces = dict[tuple[int, int], sp.csr_array]
"""For each pair of components that a form couples: owned nodes by global nodes."""


def _by_component(matrix: la.MatrixCSR) -> Pieces:
    columns, count = matrix.index_map(1), matrix.index_map(0).size_local
    starts = matrix.indptr[: count + 1].astype(PETSc.IntType)
    nodes = np.concatenate([np.arange(*columns.local_range), columns.ghosts]).astype(PETSc.IntType)
    indices = nodes[matrix.indices[: starts[-1]]]
    blocks = matrix.data.reshape(-1, *matrix.block_size)[: starts[-1]]
    pieces = {}
    for i, j in np.ndindex(*matrix.block_size):
        if blocks[:, i, j].any():
            csr = (blocks[:, i, j], indices, starts)
            pieces[i, j] = sp.csr_array(csr, shape=(count, columns.size_global), copy=True)
            pieces[i, j].eliminate_zeros()
    return pieces


def assemble_pieces(form: fem.Form, matrix: la.MatrixCSR | None = None) -> Pieces:
    """Assemble a bilinear form; in `matrix`, if one with a fitting pattern is at hand."""
    height, width = (space.dofmap.bs for space in form.function_spaces)
    if height == width <= 3:
        # DOLFINx's own matrix is the faster one to fill, but takes only small square blocks.
        matrix = matrix or fem.create_matrix(form)
        matrix.data[:] = 0
        fem.assemble_matrix(matrix, form)
        matrix.scatter_reverse()
        return _by_component(matrix)
    mat = dolfinx.fem.petsc.assemble_matrix(form)
    mat.assemble()
    rows = sp.csr_array(mat.getValuesCSR()[::-1], shape=(mat.getLocalSize()[0], mat.getSize()[1]))
    mat.destroy()
    # Integrals that vanish leave rounding errors, which would fill the factors.
    sizes = np.repeat(abs(rows).sum(axis=1), np.diff(rows.indptr))
    rows.data[np.abs(rows.data) < 1e-15 * sizes] = 0
    rows.eliminate_zeros()
    return {(i, j): rows[i::height][:, j::width] for i, j in np.ndindex(height, width)}


def interpolation_pieces(source: fem.FunctionSpace, target: fem.FunctionSpace) -> sp.csr_array:
    """Assemble the interpolation between two scalar spaces."""
    empty = sp.csr_array((target.dofmap.index_map.size_local, source.dofmap.index_map.size_global))
    piece = _by_component(fem.interpolation_matrix(source, target)).get((0, 0), empty)
    piece.data[np.abs(piece.data) < 1e-12] = 0
    piece.eliminate_zeros()
    return piece


def repeated(piece: sp.csr_array, field: fem.Function) -> Pieces:
    """Apply a scalar matrix to each component of a field."""
    return {(k, k): piece for k in range(field.function_space.dofmap.bs)}


def scaled(factor: float, pieces: Pieces) -> Pieces:
    """Multiply by a number."""
    return pieces if factor == 1 else {key: factor * piece for key, piece in pieces.items()}


def is_finite(comm: MPI.Comm, matrices: Iterable[Pieces]) -> bool:
    """Tell whether all entries are finite."""
    pieces = (piece for matrix in matrices for piece in matrix.values())
    return not anywhere(comm, not all(np.isfinite(piece.data).all() for piece in pieces))


def diagonal_pieces(field: fem.Function, values: Array | float) -> Pieces:
    """Return a diagonal matrix; `values` has the shape (components, nodes), or is a number."""
    index_map, width = field.function_space.dofmap.index_map, field.function_space.dofmap.bs
    count = index_map.size_local
    pattern = (np.arange(*index_map.local_range), np.arange(count + 1))
    return {
        (k, k): sp.csr_array((np.array(row), *pattern), shape=(count, index_map.size_global))
        for k, row in enumerate(np.broadcast_to(values, (width, count)))
    }


def join(
    rows: Layout, columns: Layout, terms: Mapping[_Pair, Pieces] | Sequence[tuple[_Pair, Pieces]]
) -> Matrix:
    """Put together the pieces of each pair (row field, column field)."""
    bands, pairs = [], terms.items() if isinstance(terms, Mapping) else terms
    for field in rows.fields:
        shape = (rows.nodes(field).count, columns.global_size)
        for component in range(field.function_space.dofmap.bs):
            parts = [
                sp.csr_array(
                    (
                        piece.data,
                        columns.numbers(column, j, piece.indices).astype(PETSc.IntType, copy=False),
                        piece.indptr,
                    ),
                    shape=shape,
                    copy=True,
                )
                for (row, column), pieces in pairs
                for (i, j), piece in pieces.items()
                if row is field and i == component
            ]
            bands.append(sum(parts[1:], parts[0]) if parts else sp.csr_array(shape))
    return Matrix.from_rows(
        rows.comm, sp.vstack(bands, format="csr") if bands[1:] else bands[0], columns.size
    )


def assemble_load(form: fem.Form) -> Array:
    """Assemble a linear form: the owned values, one component after the other."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    count, width = vector.index_map.size_local, vector.block_size
    return np.array(vector.array[: count * width].reshape(count, width).T).ravel()


class Assembly:
    """A compiled form of the user's, whose functions may lie on several parts."""

    def __init__(self, comm: MPI.Comm, form: ufl.Form, label: str = "A form") -> None:
        self._comm, self._stand_ins = comm, Extended()
        self._spaces = [item.ufl_function_space() for item in form.arguments()]
        self._is_plain = not involved(form)
        self._forms: list[tuple[fem.Form, list[Extension | None]]] = []
        if self._is_plain:
            self._forms.append((compile_form(comm, form, label), [None] * len(self._spaces)))
            return
        for summand in split(form, self._stand_ins, label):
            maps = [part.entity_map for part in summand.parts]
            pairs = zip(self._spaces, summand.extended, strict=True)
            self._forms.append(
                (
                    compile_form(comm, ufl.Form(summand.integrals), label, maps),
                    [Extension.of(space) if extended else None for space, extended in pairs],
                )
            )

    def number(self) -> float:
        """Assemble a functional."""
        self._stand_ins.update()
        return float(sum(integrate(self._comm, form) for form, _ in self._forms))

    def vector(self) -> Array:
        """Assemble a linear form; see `assemble_load`."""
        if self._is_plain:
            return assemble_load(self._forms[0][0])
        self._stand_ins.update()
        dofmap = self._spaces[0].dofmap
        result = np.zeros(dofmap.index_map.size_local * dofmap.bs)
        for form, (extension,) in self._forms:
            load = assemble_load(form)
            result += load if extension is None else extension.restrict(load, dofmap.bs).ravel()
        return result

    def pieces(self, matrix: la.MatrixCSR | None = None) -> Pieces:
        """Assemble a bilinear form; in `matrix`, if that is given and no part is involved."""
        if self._is_plain:
            return assemble_pieces(self._forms[0][0], matrix)
        self._stand_ins.update()
        result: Pieces = {}
        for form, extensions in self._forms:
            pieces = assemble_pieces(form)
            if any(extensions):
                rows, columns = (space.dofmap.index_map for space in form.function_spaces)
                empty = sp.csr_array((rows.size_local, columns.size_global))
                pieces = {
                    key: restricted(
                        pieces.get(key, empty), extensions[0], extensions[1], columns.size_local
                    )
                    for key in sorted(set().union(*self._comm.allgather(set(pieces))))
                }
            for key, piece in pieces.items():
                result[key] = result[key] + piece if key in result else piece
        return result
