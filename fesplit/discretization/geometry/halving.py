"""Halving the edges of a reference cell."""

import itertools
from functools import cache

import basix
import numpy as np

from fesplit.runtime.parallel import Array


@cache
def children(shape: str) -> Array:
    """Return the corners of the smaller cells in reference coordinates, as (cells, corners, axes).

    Simplices are cut by Freudenthal's rule, under which repeated cuts make no worse shapes.
    """
    corners = basix.geometry(basix.CellType[shape])
    size = corners.shape[1]
    boxes = np.array(list(itertools.product((0, 1), repeat=size)))
    if len(corners) > size + 1:
        return np.asarray((boxes[:, None] + corners) / 2)
    # Paths along the edges of the small boxes give the simplices of the region x ≥ y ≥ z.
    paths = np.array(
        [
            np.cumsum([box, *np.eye(size)[list(axes)]], axis=0) / 2
            for box in boxes
            for axes in itertools.permutations(range(size))
        ]
    )
    mapped = -np.diff(paths, axis=2, append=0)
    return np.asarray(mapped[(mapped >= 0).all(axis=(1, 2))])


def corner_weights(shape: str, points: Array) -> Array:
    """Return each corner's weight at reference points (..., axes), as (..., corners)."""
    element = basix.create_element(basix.ElementFamily.P, basix.CellType[shape], 1)
    table = element.tabulate(0, np.ascontiguousarray(points.reshape(-1, points.shape[-1])))
    return np.asarray(table[0, :, :, 0].reshape(*points.shape[:-1], -1))
