"""Ways to name a part of a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from fesplit.runtime.parallel import Array, Indices


@dataclass(frozen=True, eq=False)
class Region:
    """Mesh entities of one dimension.

    Attributes:
        dimension: 0 for vertices, up to the mesh's dimension for cells.
        entities: Their local numbers on this rank.
        name: A name for messages, and for looking the region up in a `Domain`.
        tag: The region's number in its mesh file.
    """

    dimension: int
    entities: Indices
    name: str | None = None
    tag: int | None = None


type Marker = Callable[[Array], Any]
type Where = (
    Region | tuple[Any, int | Sequence[int]] | Marker | Literal["boundary"] | Sequence["Where"]
)
"""A region, a pair (MeshTags, tags), a test of points x of shape (3, n), "boundary", or a list."""
