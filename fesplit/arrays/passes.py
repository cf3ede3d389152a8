"""The functions of passes.c. None is collective."""

import ctypes
from collections.abc import Sequence
from ctypes import c_double, c_int64, c_void_p
from functools import cache

from mpi4py import MPI

import numpy as np

from fesplit.runtime.compiler import load_bundled
from fesplit.runtime.parallel import Array


def prepare(comm: MPI.Comm) -> ctypes.CDLL:
    """Compile the passes ahead of their use, so that one rank does it for all. Collective."""
    return load_bundled(comm, "fesplit.arrays", "passes.c")


@cache
def _library() -> ctypes.CDLL:
    library = prepare(MPI.COMM_SELF)
    library.combine.argtypes = [*[c_int64] * 3, *[c_void_p] * 3]
    library.measure.argtypes = [c_int64, *[c_void_p] * 2, *[c_int64] * 2, *[c_double] * 3, c_void_p]
    library.extents.argtypes = [c_int64, *[c_void_p] * 5]
    return library


def combine(weights: Array, rows: Array) -> Array:
    """Return `weights @ rows`, without reading the rows whose weights are zero."""
    weights, rows = (np.ascontiguousarray(x, np.float64) for x in (weights, rows))
    result = np.empty((*weights.shape[:-1], rows.shape[1]))
    addresses = (x.ctypes.data for x in (weights, rows, result))
    _library().combine(weights.size // len(rows), *rows.shape, *addresses)
    return result


def weighted_maxima(
    errors: Sequence[Array],
    u: Array,
    spans: Sequence[slice],
    absolute: Array,
    relative: float,
    caps: Array,
) -> list[float]:
    """Return the largest |error| / (absolute + relative · min(|u|, cap)) of each.

    Each of the `spans` has its own `absolute` and cap. A NaN counts as infinite.
    """
    u, *errors = (np.ascontiguousarray(x, np.float64) for x in (u, *errors))
    rows, norms = np.array([x.ctypes.data for x in errors], np.uintp), np.zeros(len(errors))
    arrays = len(rows), rows.ctypes.data, u.ctypes.data
    measure, target = _library().measure, norms.ctypes.data
    for span, small, cap in zip(spans, absolute, caps, strict=True):
        measure(*arrays, span.start, span.stop, small, relative, cap, target)
    return [x if x == x else np.inf for x in norms.tolist()]


def extents(u: Array, first: Array, last: Array, spans: Sequence[slice]) -> Array:
    """Return for each span the largest of u, −u, |u − first| and |u − last|; a NaN is infinite."""
    bounds = np.array([(span.start, span.stop) for span in spans], np.int64)
    arrays = [np.ascontiguousarray(x, np.float64) for x in (u, first, last)]
    result = np.empty((len(spans), 4))
    _library().extents(len(spans), *(x.ctypes.data for x in (bounds, *arrays, result)))
    return result
