"""Random nodal values that depend on the place, and not on the partition."""

import hashlib

import numpy as np
from dolfinx import fem

from fesplit.discretization.geometry.regions import bounding_box
from fesplit.runtime.parallel import Array

# Places are rounded to this fraction of the mesh, between levels that no regular node lies on.
_GRAIN, _OFFSET = 2.0**-26, 0.3183


def noise(space: fem.FunctionSpace, seed: int | str = 0) -> Array:
    """Return a number in [0, 1) for each local node of a space, ghosts included. Collective.

    The numbers are uniform and independent, and the same on any number of ranks.
    """
    low, high = bounding_box(space.mesh)
    places = (space.tabulate_dof_coordinates() - low) / (_GRAIN * np.max(high - low)) + _OFFSET
    start = int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:8])
    bits = np.full(len(places), start, dtype=np.uint64)
    for coordinate in np.floor(places).astype(np.int64).view(np.uint64).T:
        # This is the mixing function of SplitMix64.
        bits += coordinate * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((bits >> np.uint64(11)) * 2.0**-53)
