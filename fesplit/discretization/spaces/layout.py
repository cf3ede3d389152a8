"""Where the values of fields lie in a state vector."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fesplit.arrays.fields import Fields
from fesplit.discretization.spaces.nodes import Nodes, assign, nodal_values
from fesplit.runtime.parallel import Array, Indices


class Layout:
    """Each rank holds its owned values: field after field, and in each component after component.

    So a reaction sees an array (species, nodes), and uncoupled components have diagonal blocks.

    Attributes:
        size: The length of the vector on this rank.
        global_size: Its length over all ranks.
    """

    def __init__(
        self, fields: Sequence[fem.Function], nodes: Sequence[Nodes] | None = None
    ) -> None:
        self.fields = tuple(fields)
        self.comm = fields[0].function_space.mesh.comm
        self._nodes = list(nodes or [Nodes(field.function_space) for field in fields])
        self._widths = np.array([field.function_space.dofmap.bs for field in fields])
        self._counts = np.array(self.comm.allgather([item.count for item in self._nodes]))
        lengths = self._counts * self._widths
        self._starts = (np.cumsum(lengths) - lengths.ravel()).reshape(lengths.shape)
        self._edges = np.cumsum([0, *lengths[self.comm.rank]])
        self.size = int(self._edges[-1])
        self.global_size = int(lengths.sum())

    def position(self, field: fem.Function) -> int:
        """Return a field's number."""
        return next(k for k, item in enumerate(self.fields) if item is field)

    def __contains__(self, field: object) -> bool:
        return any(item is field for item in self.fields)

    def part(self, fields: Sequence[fem.Function]) -> "Layout":
        """Return the layout of some of the fields. Collective."""
        return Layout(fields, [self.nodes(field) for field in fields])

    def nodes(self, field: fem.Function) -> Nodes:
        """Return the nodes of a field."""
        return self._nodes[self.position(field)]

    def span(self, *fields: fem.Function) -> slice:
        """Return the local place of one field, or of several that follow each other."""
        first, last = self.position(fields[0]), self.position(fields[-1])
        return slice(int(self._edges[first]), int(self._edges[last + 1]))

    def place(self, fields: Sequence[fem.Function]) -> slice | Indices:
        """Return the local place of some fields, which are in the layout's order."""
        if self.position(fields[-1]) - self.position(fields[0]) == len(fields) - 1:
            return self.span(*fields)
        return np.concatenate([np.r_[self.span(field)] for field in fields])

    def parts(self) -> Fields:
        """Return the names and places of the fields."""
        names = [field.name for field in self.fields]
        return Fields(self.comm, names, [self.span(field) for field in self.fields], self.describe)

    def components(self) -> dict[str, slice]:
        """Return the local place of each component, by its name."""
        lengths = np.repeat([item.count for item in self._nodes], self._widths)
        return {
            name: slice(int(end - length), int(end))
            for name, length, end in zip(self.species(), lengths, np.cumsum(lengths), strict=True)
        }

    def local(self, field: fem.Function, component: int, nodes: Indices) -> Indices:
        """Return the local numbers of a component's values at owned nodes."""
        return np.asarray(self.span(field).start + component * self.nodes(field).count + nodes)

    def numbers(self, field: fem.Function, component: int | Indices, nodes: Indices) -> Indices:
        """Return the global numbers of a component's values at nodes given by global number."""
        position = self.position(field)
        counts = self._counts[:, position]
        if self.comm.size == 1:
            return np.asarray(nodes + (int(self._starts[0, position]) + component * int(counts[0])))
        ends = np.cumsum(counts)
        owners = np.searchsorted(ends, nodes, side="right")
        shift = self._starts[:, position] - (ends - counts)
        return np.asarray(nodes + shift[owners] + component * counts[owners])

    def read(self) -> Array:
        """Return the state that the fields hold."""
        return np.concatenate([nodal_values(field).ravel() for field in self.fields])

    def write(self, state: Array) -> None:
        """Put a state into the fields. Collective."""
        for field in self.fields:
            assign(field, state[self.span(field)])

    def species(self) -> list[str]:
        """Return the name of each component."""
        return [
            f"{field.name}[{component}]" if field.ufl_shape else field.name
            for field, width in zip(self.fields, self._widths, strict=True)
            for component in range(width)
        ]

    def describe(self, index: int) -> str:
        """Give the field and the place of a local entry."""
        position = int(np.searchsorted(self._edges, index, side="right")) - 1
        component, node = divmod(index - self._edges[position], self._nodes[position].count)
        name = self.species()[self._widths[:position].sum() + component]
        return f"{name!r}{self._nodes[position].place(node)}"
