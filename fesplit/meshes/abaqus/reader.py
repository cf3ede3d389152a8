"""From the cards of an input file to its mesh: scopes, sets and surfaces."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.abaqus.cards import Card, cards, fields, squeezed
from fesplit.meshes.abaqus.elements import SIDES, Kind
from fesplit.meshes.abaqus.generate import KEYWORDS, placed
from fesplit.meshes.abaqus.model import Budget, Model, Set
from fesplit.meshes.raw import Cells, Group, Limit, RawMesh, require_supported, whole
from fesplit.meshes.tidy import fingerprints
from fesplit.runtime.parallel import Indices

_FACETS = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}
# The label under which a surface keeps nodes.
_NODES = "nodes"


def _set(model: Model, card: Card) -> None:
    instance = card.parameters.get("instance", "")
    parts: list[Indices] = [np.empty(0, np.int64)]
    items = [item for line in card.lines for item in fields(line) if item]
    if card.keyword == "nset" and "elset" in card.parameters:
        names = filter(None, [card.parameters["elset"], *items])
        numbers = np.concatenate([model.members("elset", name, instance) for name in names])
        blocks, rows = model.elements[numbers[model.elements.positions(numbers) >= 0]].T
        parts += [model.blocks[k][1][rows[blocks == k]].ravel() for k in np.unique(blocks)]
    elif "generate" in card.parameters:
        for first, last, step in whole(card.table(3), str(card)).tolist():
            span = range(first, (last or first) + 1, step or 1)
            if step < 0 or not span:
                raise InputError(f"its {card} cannot go from {first} to {last} in steps of {step}")
            model.budget.spend(len(span), "members of sets")
            parts.append(model.start(instance) + np.arange(span.start, span.stop, span.step))
    elif all(map(str.isdecimal, items)):
        parts.append(model.start(instance) + np.array(items, dtype=np.int64))
    else:
        parts += [model.members(card.keyword, item, instance) for item in items]
    target = model.set(card.keyword, card[card.keyword])
    target.add(np.concatenate(parts), keep_order="unsorted" in card.parameters)


def _surface(model: Model, card: Card, notes: list[str]) -> None:
    kind = card.option("type", "element", "element node segments cylinder revolution")
    if kind not in ("element", "node"):
        notes.append(f"its analytical surface {card['name']!r} has no cells, and was left out")
        return
    parts: dict[str, list[Indices]] = defaultdict(list)
    for line in card.lines:
        if "combine" in card.parameters:
            card.option("combine", "", "union")
            for name in filter(None, fields(line)):
                if ("surface", name.lower()) not in model.sets:
                    raise InputError(f"it refers to the surface {name!r}, but has not defined it")
                for label, numbers in model.sets["surface", name.lower()].members.items():
                    model.budget.spend(len(numbers), "members of sets")
                    parts[label].append(numbers)
        elif kind == "node":
            parts[_NODES].append(model.members("nset", fields(line)[0]))
        else:
            item, label, *_ = *fields(line), ""
            members = model.members("elset", item) if item else model.elements.content()[0]
            parts[squeezed(label).upper()].append(members)
    for label, lists in parts.items():
        model.set("surface", card["name"]).add(np.concatenate(lists), label)


def _assembly(path: Path, limit: Limit, notes: list[str]) -> Model:
    budget = Budget(limit)
    root = model = Model(budget)
    parts: dict[str, tuple[str, Model]] = {}
    used: set[str] = set()
    opened: list[Card] = []
    for card in cards(path, limit):
        if card.keyword in ("part", "instance"):
            if model is not root:
                raise InputError(f"it is truncated: a {opened[-1]} has no end")
            opened.append(card)
            model = Model(budget)
            if card.keyword == "part":
                if (name := card.parameters.get("name") or "Part").lower() in parts:
                    raise InputError(f"it defines the part {name!r} twice. Rename one")
                parts[name.lower()] = name, model
                continue
            if (key := card["part"].lower()) not in parts:
                raise InputError(f"it refers to the part {card['part']!r}, but has not defined it")
            if key in used:
                budget.spend(len(parts[key][1].nodes.content()[0]), "nodes")
                budget.spend(len(parts[key][1].elements.content()[0]), "elements")
            used.add(key)
            model.include(parts[key][1])
        elif card.keyword == "assembly":
            opened.append(card)
        elif card.keyword.startswith("end"):
            if not opened or (start := opened.pop()).keyword != card.keyword[3:]:
                raise InputError(f"it is truncated: its *End {card.keyword[3:]} ends nothing")
            if start.keyword == "instance":
                numbers, points = model.nodes.content()
                model.nodes.add(numbers, placed(points, start))
                root.include(model, start["name"])
            model = root
        elif card.keyword in ("nset", "elset"):
            _set(model, card)
        elif card.keyword == "surface":
            _surface(model, card, notes)
        else:
            KEYWORDS[card.keyword](model, card)
    if opened:
        raise InputError(f"it is truncated: a {opened[-1]} has no end")
    if not used:
        # A file of parts alone means each where it stands.
        for name, part in parts.values():
            root.include(part, name)
    return root


class _Block:
    """The elements of one kind, in the order of their numbers."""

    def __init__(self, kind: Kind, numbers: Indices, nodes: Indices, mesh: RawMesh) -> None:
        assert kind.shape is not None
        self._kind, self._numbers = kind, numbers
        # Abaqus lists the nodes of a quadratic line from end to end.
        self._nodes = nodes[:, [0, 2, 1]] if (kind.shape, kind.nodes) == ("interval", 3) else nodes
        self._cells, self._sides = mesh.add(kind.shape, self._nodes, "vtk"), SIDES[kind.shape]

    @cached_property
    def _face_keys(self) -> Indices:
        every = self._nodes[:, self._sides]
        return fingerprints(every.reshape(-1, every.shape[2])).reshape(every.shape[:2])

    def _free(self, blocks: list["_Block"]) -> np.ndarray:
        """Tell for each face of each element whether no other element shares it."""
        peers = [block for block in blocks if block._cells.dimension == self._cells.dimension]
        every = np.concatenate([block._face_keys.ravel() for block in peers])
        keys, counts = np.unique(every, return_counts=True)
        return np.isin(self._face_keys, keys[counts == 1])

    def select(self, numbers: Indices, label: str | None, blocks: list["_Block"]) -> Cells | None:
        """Return those of some elements that are here; with a label, their faces."""
        rows = np.minimum(np.searchsorted(self._numbers, numbers), len(self._numbers) - 1)
        if not len(rows := rows[self._numbers[rows] == numbers]):
            return None
        if label is None or (self._kind.thin and label in ("", "SPOS", "SNEG")):
            return Cells(self._cells.shape, self._cells.nodes[rows])
        side = re.fullmatch(r"(?:S|E|END)([1-6])", label)
        if side and int(side[1]) <= len(self._sides):
            faces = self._nodes[rows][:, self._sides[int(side[1]) - 1]]
        elif label in ("", "EDGE") and self._sides:
            faces = self._nodes[rows][:, self._sides][self._free(blocks)[rows]]
        else:
            raise InputError(
                f"its *Surface names the face {label}, which a {self._kind.shape} lacks"
            )
        return Cells(_FACETS[faces.shape[1]], faces)


def _blocks(model: Model, mesh: RawMesh) -> list[_Block]:
    numbers, places = model.elements.content()
    # One sort, and not a search for each block: some writers give each element its own *Element.
    order = np.argsort(places[:, 0], kind="stable")
    bounds = np.searchsorted(places[order, 0], np.arange(1, len(model.blocks)))
    kinds: dict[Kind, list[Indices]] = defaultdict(list)
    for (kind, nodes), own in zip(model.blocks, np.split(order, bounds), strict=False):
        if len(own):
            kinds[kind].append(np.column_stack([numbers[own], nodes[places[own, 1]]]))
    tables = {kind: np.concatenate(parts) for kind, parts in kinds.items()}
    require_supported((k.shape, k.nodes, len(table)) for k, table in tables.items() if k.shape)
    blocks = []
    for kind, table in tables.items():
        if kind.shape is None:
            mesh.notes.append(f"its {len(table)} springs, connectors or the like were left out")
            continue
        table = table[np.argsort(table[:, 0])]
        blocks.append(_Block(kind, table[:, 0], model.nodes.require(table[:, 1:]), mesh))
    return blocks


def _named(model: Model) -> Iterator[tuple[str, str, Set]]:
    """Yield each set with its keyword and its name, which has its instance only where needed."""
    owners = defaultdict(set)
    for item in model.sets.values():
        owners[item.name.lower()].add(item.instance)
    for (keyword, key), item in model.sets.items():
        shared = item.instance and len(owners[item.name.lower()]) > 1
        name = f"{item.instance}.{item.name}" if shared else item.name
        # A node set gives facets too, and the two must not pass for one group.
        clash = keyword == "surface" and ("nset", key) in model.sets
        yield keyword, f"{name} (surface)" if clash else name, item


def read_inp(path: Path, limit: Limit) -> RawMesh:
    """Parse an .inp file. Its element sets, surfaces and node sets become groups."""
    notes: list[str] = []
    model = _assembly(path, limit, notes)
    mesh = RawMesh(model.nodes.content()[1], notes=notes)
    blocks = _blocks(model, mesh)
    for keyword, name, item in _named(model):
        members: dict[int | None, list[Cells]] = defaultdict(list)
        for label, numbers in item.members.items():
            of_nodes = keyword == "nset" or label == _NODES
            found = (model.nodes if of_nodes else model.elements).positions(numbers)
            if missing := (found < 0).sum():
                notes.append(f"{missing} members of {name!r} are not defined, and were left out")
            if of_nodes:
                members[None].append(Cells("point", found[found >= 0, None]))
                continue
            if model.reflected and label[-1:].isdigit():
                raise InputError(
                    f"its *Surface {name!r} names faces that *Elcopy, reflect may have reordered. "
                    "List the elements, or use a node set"
                )
            for block in blocks:
                if cells := block.select(numbers, label if keyword == "surface" else None, blocks):
                    members[cells.dimension].append(cells)
        mesh.groups += [Group(name, None, dimension, own) for dimension, own in members.items()]
    return mesh
