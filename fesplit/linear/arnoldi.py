"""Arnoldi's process, for operators whose every product is a solve."""

from collections.abc import Callable, Iterator

import numpy as np

from fesplit.runtime.parallel import Array


def arnoldi(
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
            shares = products(basis[:m], vector)
            vector -= shares @ basis[:m]
            hessenberg[:m, m - 1] += shares
        hessenberg[m, m - 1] = np.sqrt(max(products(vector[None], vector)[0], 0))
        yield basis[:m], hessenberg[: m + 1, :m], length
        if hessenberg[m, m - 1] == 0:
            return
        basis[m] = vector / hessenberg[m, m - 1]
