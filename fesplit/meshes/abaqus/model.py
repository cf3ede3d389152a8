"""The nodes, elements and sets of a part or of the assembly."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.abaqus.elements import Kind
from fesplit.meshes.raw import Limit
from fesplit.runtime.parallel import Array, Indices

# In the assembly, the numbers of the k-th instance start at k times this.
STRIDE = 2**32


class Table:
    """Rows by number. Of two rows with one number, the later holds."""

    def __init__(self, width: int, kind: type) -> None:
        self._parts: list[tuple[Indices, np.ndarray]] = [
            (np.empty(0, np.int64), np.empty((0, width), kind))
        ]

    def add(self, numbers: Indices, rows: np.ndarray) -> None:
        """Define rows."""
        self._parts.append((numbers, rows))

    def content(self) -> tuple[Indices, np.ndarray]:
        """Return the rising numbers, and their rows."""
        if len(self._parts) > 1:
            numbers, rows = (np.concatenate(column) for column in zip(*self._parts, strict=True))
            order = np.argsort(numbers, kind="stable")
            last = order[np.diff(numbers[order], append=np.iinfo(np.int64).max) != 0]
            self._parts = [(numbers[last], rows[last])]
        return self._parts[0]

    def positions(self, wanted: Indices) -> Indices:
        """Return where numbers stand in the content, and -1 for those that are not defined."""
        numbers = self.content()[0]
        if not len(numbers):
            return np.full(wanted.shape, -1)
        found = np.minimum(np.searchsorted(numbers, wanted), len(numbers) - 1)
        return np.where(numbers[found] == wanted, found, -1)

    def require(self, wanted: Indices) -> Indices:
        """Return where numbers stand in the content, which must all be defined."""
        if ((found := self.positions(wanted)) < 0).any():
            number = wanted[found < 0][0] % STRIDE
            raise InputError(
                f"it refers to the number {number}, but defines no such node or element"
            )
        return found

    def __getitem__(self, wanted: Indices) -> np.ndarray:
        return np.asarray(self.content()[1][self.require(wanted)])


@dataclass
class Budget:
    """Counts what all keywords of a file make, before they make it."""

    limit: Limit
    spent: Counter[str] = field(default_factory=Counter)

    def spend(self, count: int, things: str) -> None:
        """Refuse further "nodes", "elements" or "members of sets" past the limit."""
        self.spent[things] += count
        self.limit.require(self.spent[things], things, {"elements": 1, "nodes": 2}.get(things, 4))


@dataclass
class Set:
    """A set or a surface.

    Attributes:
        name: As it was first written.
        instance: The name of the instance that it came with.
        members: Numbers, for each label of a face; those of a plain set have the label "".
    """

    name: str
    instance: str = ""
    members: dict[str, Indices] = field(default_factory=dict)

    def add(self, numbers: Indices, label: str = "", *, keep_order: bool = False) -> None:
        """Add members."""
        joint = np.concatenate([self.members.get(label, numbers[:0]), numbers])
        first = np.unique(joint, return_index=True)[1]
        self.members[label] = joint[np.sort(first) if keep_order else first]


class Model:
    """One scope of numbers and names.

    Attributes:
        nodes: The coordinates of each node.
        elements: For each element, its block and its row in that.
        blocks: Elements of one kind, as rows of node numbers.
        sets: By their keyword, and their name in lower case.
        instances: Where the numbers of each start, by its name in lower case.
        frame: The origin and the axes that *System has set.
        reflected: Whether *Elcopy has reordered the faces of some elements.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget, self.nodes, self.elements = budget, Table(3, float), Table(2, np.int64)
        self.blocks: list[tuple[Kind, Indices]] = []
        self.sets: dict[tuple[str, str], Set] = {}
        self.instances: dict[str, int] = {}
        self.frame: tuple[Array, Array] | None = None
        self.reflected = False

    def set(self, keyword: str, name: str) -> Set:
        """Return a set, adding it if it is new."""
        return self.sets.setdefault((keyword, name.lower()), Set(name))

    def collect(self, keyword: str, name: str | None, numbers: Indices) -> None:
        """Add numbers to a set, if one is named."""
        if name:
            self.set(keyword, name).add(numbers)

    def add_elements(self, kind: Kind, numbers: Indices, nodes: Indices) -> None:
        """Define elements."""
        places = np.column_stack([np.full(len(nodes), len(self.blocks)), np.arange(len(nodes))])
        self.elements.add(numbers, places)
        self.blocks.append((kind, nodes))

    def start(self, instance: str) -> int:
        """Return where the numbers of an instance start."""
        if instance and instance.lower() not in self.instances:
            raise InputError(f"it refers to the instance {instance!r}, but does not define it")
        return self.instances.get(instance.lower(), 0)

    def members(self, keyword: str, item: str, instance: str = "") -> Indices:
        """Return what a field stands for: a number or a set, perhaps behind an instance."""
        name = f"{instance}.{item}" if instance else item
        owner, _, number = name.rpartition(".")
        if number.isdecimal() and (not owner or owner.lower() in self.instances):
            return np.array([self.start(owner) + int(number)], np.int64)
        if (keyword, name.lower()) not in self.sets:
            raise InputError(f"it refers to the {keyword} {name!r}, but has not defined it")
        members = self.sets[keyword, name.lower()].members.get("", np.empty(0, np.int64))
        self.budget.spend(len(members), "members of sets")
        return members

    def include(self, other: "Model", instance: str = "") -> None:
        """Take in a copy of another model: as it is, or as an instance with numbers of its own."""
        if instance:
            if instance.lower() in self.instances:
                raise InputError(f"it defines {instance!r} twice. Rename one")
            self.instances[instance.lower()] = STRIDE * (len(self.instances) + 1)
        start, (numbers, points) = self.start(instance), other.nodes.content()
        self.nodes.add(numbers + start, points)
        numbers, places = other.elements.content()
        self.elements.add(numbers + start, places + np.array([len(self.blocks), 0]))
        self.blocks += [(kind, nodes + start) for kind, nodes in other.blocks]
        self.reflected |= other.reflected
        for (keyword, key), item in other.sets.items():
            self.budget.spend(sum(map(len, item.members.values())), "members of sets")
            members = {label: numbers + start for label, numbers in item.members.items()}
            key = f"{instance.lower()}.{key}" if instance else key
            self.sets[keyword, key] = Set(item.name, instance, members)
