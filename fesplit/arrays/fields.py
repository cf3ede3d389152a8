"""The fields in a state vector, each of which has units and a size of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from fesplit.runtime.parallel import Array, magnitude, total


@dataclass(frozen=True, eq=False)
class Fields:
    """Consecutive parts of a vector.

    Attributes:
        comm: The ranks.
        names: The name of each field.
        spans: Its place on this rank.
        describe: Gives the field and the place of a local entry; not collective.
    """

    comm: MPI.Comm
    names: Sequence[str]
    spans: Sequence[slice]
    describe: Callable[[int], str]

    @property
    def size(self) -> int:
        """The length of a vector on this rank."""
        return int(self.spans[-1].stop)

    def sizes(self, u: Array) -> Array:
        """Return the largest magnitude in each field; a NaN counts as infinite. Collective."""
        return total(self.comm, self.local_sizes(u), MPI.MAX)

    def local_sizes(self, u: Array) -> list[float]:
        """Return the `sizes` on this rank."""
        return [magnitude(u[span]) for span in self.spans]

    def means(self, u: Array) -> Array:
        """Return the mean of each field's entries. Collective."""
        sums = total(self.comm, [(u[span].sum(), len(u[span])) for span in self.spans])
        return sums[:, 0] / sums[:, 1]

    def spread[T: np.generic](self, values: npt.NDArray[T]) -> npt.NDArray[T]:
        """Turn one number for each field into one for each entry."""
        return np.repeat(values, [span.stop - span.start for span in self.spans])

    def locate(self, sizes: Array) -> str:
        """Give the field and the place of the largest entry. Collective."""
        sizes, found = np.nan_to_num(sizes, nan=np.inf), (-1.0, "")
        if sizes.size:
            found = float(sizes.max()), self.describe(int(sizes.argmax()))
        return str(max(self.comm.allgather(found))[1])
