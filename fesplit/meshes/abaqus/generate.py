"""The keywords that define nodes and elements, one by one or from others."""

import math
import re

import numpy as np

from fesplit.errors import InputError
from fesplit.meshes.abaqus.cards import Card, fields, squeezed
from fesplit.meshes.abaqus.elements import kind_of
from fesplit.meshes.abaqus.model import STRIDE, Model
from fesplit.meshes.raw import numbers_in, whole
from fesplit.runtime.parallel import Array, Indices

_MOST_COPIES = 10_000


def _integer(card: Card, name: str) -> int:
    return int(_numbers(numbers_in(card[name], str(card)), card)[0])


def _numbers(values: np.ndarray, card: Card) -> Indices:
    """Return numbers of nodes or elements, or steps between them."""
    if np.abs(numbers := whole(values, str(card))).max(initial=0) >= STRIDE // 2:
        raise InputError(f"its {card} has a number past the limit of {STRIDE // 2 - 1}")
    return numbers


def _unit(vector: Array, card: Card) -> Array:
    if not np.linalg.norm(vector) > 0:
        raise InputError(f"the points of its {card} define no direction. Correct them")
    return np.asarray(vector / np.linalg.norm(vector))


def _axes(first: Array, towards: Array, card: Card) -> Array:
    """Return three unit rows: along `first`, across it on the side of `towards`, and normal."""
    along, normal = _unit(first, card), _unit(np.cross(first, towards), card)
    return np.array([along, np.cross(normal, along), normal])


def _turned(points: Array, a: Array, b: Array, degrees: float, card: Card) -> Array:
    if not degrees:
        return points
    from scipy.spatial.transform import Rotation

    turn = Rotation.from_rotvec(_unit(b - a, card) * degrees, degrees=True).as_matrix()
    # Quarter turns are exact, so that nodes land on those of their neighbours.
    exact = np.where(np.abs(turn - np.rint(turn)) < 1e-15, np.rint(turn), turn)
    return np.asarray(a + (points - a) @ exact.T)


def _cartesian(points: Array, system: str) -> Array:
    """Convert from (radius, angle, z), or (radius, angle, elevation), in degrees."""
    if system.startswith("r"):
        return points
    radius, angle, z = points.T
    if system.startswith("s"):
        radius, z = radius * np.cos(np.radians(z)), radius * np.sin(np.radians(z))
    angle = np.radians(angle)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


def _entered(model: Model, card: Card, points: Array) -> Array:
    points = _cartesian(points, card.option("system", "r", "r rc c s"))
    return points if model.frame is None else model.frame[0] + points @ model.frame[1]


def placed(points: Array, card: Card) -> Array:
    """Move the points of an *Instance: first along a vector, then around an axis."""
    lines = [line for line in card.lines if line]
    # A rotation may come without a translation.
    if len(lines) == 1 and len(lines[0].strip(", ").split(",")) == 7:
        lines.insert(0, "")
    shift, turn = Card(card.keyword, {}, lines).table(7, 2)
    return _turned(points + shift[:3], turn[:3], turn[3:6], turn[6], card)


def system(model: Model, card: Card) -> None:
    """*System: an origin, a point on the first axis, and one in the plane of the first two."""
    lines = [line for line in card.lines if line]
    first, second = Card(card.keyword, {}, lines).table(6, 2)
    origin, axes, along = first[:3], np.eye(3), first[3:] - first[:3]
    if len(lines) > 1:
        axes = _axes(along, second[:3] - origin, card)
    elif lines and any(fields(lines[0])[3:]) and along.any():
        axes = _axes(along * [1, 1, 0], np.cross([0, 0, 1], along), card)
    model.frame = (origin, axes) if origin.any() or (axes != np.eye(3)).any() else None


def node(model: Model, card: Card) -> None:
    """*Node."""
    model.budget.spend(len(card.lines), "nodes")
    table = card.table(4)
    numbers = _numbers(table[:, 0], card)
    model.nodes.add(numbers, _entered(model, card, table[:, 1:]))
    model.collect("nset", card.parameters.get("nset"), numbers)


def element(model: Model, card: Card) -> None:
    """*Element. Its type tells how many nodes make a record, which may take several lines."""
    name = squeezed(card["type"]).upper()
    kind, rows = kind_of(name), []
    # A beam in space may name one more node, which turns its section.
    spare = bool(re.match(r"B3|PIPE3|FRAME3", name))
    row: list[str] = []
    for line in card.lines:
        row += line.rstrip(", ").split(",")
        if kind.shape is None:
            # Either end of a connector may be the ground.
            row = [row[0], "0", "0"]
        # Some writers leave out the comma at the end of a full line.
        goes_on = line.endswith(",") or len(row) >= 8
        if len(row) > kind.nodes + 1 + spare or (len(row) <= kind.nodes and not goes_on):
            break
        if len(row) > kind.nodes:
            rows.append(row[: kind.nodes + 1])
            row = []
    if row:
        raise InputError(
            f"it is truncated, or its element {row[0]} has {len(row) - 1} nodes where the type "
            f"{name} has {kind.nodes}"
        )
    model.budget.spend(len(rows), "elements")
    try:
        table = np.array(rows, dtype=np.int64)
    except ValueError:
        table = np.array([[_label(model, item) for item in row] for row in rows], dtype=np.int64)
    table = table.reshape(-1, kind.nodes + 1)
    model.add_elements(kind, _numbers(table[:, 0], card), table[:, 1:])
    model.collect("elset", card.parameters.get("elset"), table[:, 0])


def _label(model: Model, item: str) -> int:
    """Return a node that an element of the assembly names, as in Plate-1.7."""
    [number] = model.members("nset", item.strip().replace('"', "") or "0")
    return int(number)


def ngen(model: Model, card: Card) -> None:
    """*Ngen: nodes between two others, on a line, a parabola or a circle."""
    line = card.option("line", "l", "l p c")
    for row in card.table(10):
        first, last, step, extra = _numbers(row[:4], card).tolist()
        count, remainder = divmod(last - first, step := step or 1)
        if count < 1 or remainder:
            raise InputError(f"its {card} cannot go from {first} to {last} in steps of {step}")
        model.budget.spend(count, "nodes")
        a, b = model.nodes[np.array([first, last])]
        c = (model.nodes[np.array([extra])] if extra else _entered(model, card, row[None, 4:7]))[0]
        s = np.arange(1, count)[:, None] / count
        points = a + s * (b - a)
        if line == "p":
            points += 4 * s * (1 - s) * (c - (a + b) / 2)
        elif line == "c":
            normal = row[7:] if model.frame is None else row[7:] @ model.frame[1]
            axes = _axes(a - c, np.cross(normal, a - c) if normal.any() else b - c, card)
            radii, (x, y, _) = np.linalg.norm([a - c, b - c], axis=1), axes @ (b - c)
            if np.ptp(radii) > 1e-3 * radii.max():
                raise card.refusal("ends at different distances from the centre")
            angles = s * (math.atan2(y, x) % math.tau or math.tau)
            directions = np.cos(angles) * axes[0] + np.sin(angles) * axes[1]
            points = c + (radii[0] + s * (radii[1] - radii[0])) * directions
        numbers = first + step * np.arange(count + 1)
        model.nodes.add(numbers[1:-1], points)
        model.collect("nset", card.parameters.get("nset"), numbers)


def nfill(model: Model, card: Card) -> None:
    """*Nfill: nodes between two sets. Each interval is the one before, divided by the bias."""
    bias = numbers_in(card.parameters.get("bias") or "1", str(card))[0]
    for line in card.lines:
        one, other, intervals, increment = [*fields(line), "", "", ""][:4]
        count, step = _numbers(np.array([intervals or 1, increment or 1], float), card).tolist()
        first, last = model.members("nset", one), model.members("nset", other)
        if count < 1 or not bias > 0 or not 0 < len(first) == len(last):
            raise card.refusal("sets of unequal length, no interval or no positive bias")
        model.budget.spend(count * len(first), "nodes")
        lengths = np.cumsum(bias ** -np.arange(count, dtype=float))
        s = (lengths[:-1] / lengths[-1])[:, None, None]
        a, b = model.nodes[first], model.nodes[last]
        numbers = (first + step * np.arange(1, count)[:, None]).ravel()
        model.nodes.add(numbers, (a + s * (b - a)).reshape(-1, 3))
        model.collect("nset", card.parameters.get("nset"), np.concatenate([first, numbers, last]))


def ncopy(model: Model, card: Card) -> None:
    """*Ncopy: shifted and turned, reflected, or twice as far from a pole."""
    if model.frame is not None:
        raise card.refusal("a *System in force")
    old, (first, second) = model.members("nset", card["oldset"]), card.table(7, 2)[:2]
    count = _integer(card, "multiple") if "multiple" in card.parameters else 1
    model.budget.spend(max(count, 1) * max(len(old), 1), "nodes")
    points, a, b = model.nodes[old], first[:3], first[3:6]
    if "pole" in card.parameters:
        pole = model.nodes[_numbers(first[:1], card)] if first[0] else first[1:4]
        copies = [2 * points - pole]
    elif "reflect" in card.parameters:
        mirror = card.option("reflect", "", "point line mirror")
        if mirror == "mirror":
            kept = _axes(b - a, second[:3] - a, card)[:2]
        else:
            kept = _unit(b - a, card)[None] if mirror == "line" else np.empty((0, 3))
        copies = [2 * (a + (points - a) @ kept.T @ kept) - points]
    else:
        if not 0 < count <= _MOST_COPIES:
            raise card.refusal(f"multiple={count}")
        if count > 1 and a.any() and not second[6]:
            raise card.refusal("multiple copies and no rotation")
        angles = second[6] * np.arange(1, count + 1)
        copies = [_turned(points + a, second[:3], second[3:6], angle, card) for angle in angles]
    numbers = (
        old + _integer(card, "changenumber") * np.arange(1, len(copies) + 1)[:, None]
    ).ravel()
    model.nodes.add(numbers, np.concatenate(copies))
    if name := card.parameters.get("newset"):
        # The copy of an unsorted set keeps its order.
        model.set("nset", name).add(numbers, keep_order=bool((np.diff(old) < 0).any()))


def nmap(model: Model, card: Card) -> None:
    """*Nmap: move the nodes of a set."""
    if model.frame is not None:
        raise card.refusal("a *System in force")
    kind = card.option("type", "", "rectangular cylindrical spherical translation rotation scale")
    numbers, (first, second, third) = model.members("nset", card["nset"]), card.table(6, 3)[:3]
    points, a, b, c = model.nodes[numbers], first[:3], first[3:], second[:3]
    if kind == "translation":
        points = points + second[0] * _unit(b - a, card)
    elif kind == "rotation":
        points = _turned(points, c, c + b - a, third[0], card)
    elif kind == "scale":
        points = a + (points - a) * np.where(c, c, 1)
    else:
        points = _cartesian(points * np.where(third[:3], third[:3], 1), kind)
        if kind != "rectangular":
            # Here b lies on the polar axis, and c where the angle is 0.
            points = points @ _axes(b - a, c - a, card)[[1, 2, 0]]
        elif b.any() or c.any():
            points = points @ _axes(b - a, c - a, card)
        points = a + points
    model.nodes.add(numbers, points)


def elgen(model: Model, card: Card) -> None:
    """*Elgen: repeat a master element along a row, over rows, and over layers."""
    for row in _numbers(card.table(10), card):
        counts, node_steps, steps = np.where(row[1:], row[1:], 1).reshape(3, 3).T
        if counts.min() < 1:
            raise card.refusal("a negative count")
        model.budget.spend(math.prod(counts.tolist()) - 1, "elements")
        [(block, position)] = model.elements[row[:1]]
        kind, nodes = model.blocks[block]
        indices = np.indices(counts.tolist()).reshape(3, -1).T
        numbers = row[0] + indices @ steps
        model.add_elements(kind, numbers, nodes[position] + (indices @ node_steps)[:, None])
        model.collect("elset", card.parameters.get("elset"), numbers)


def elcopy(model: Model, card: Card) -> None:
    """*Elcopy: the elements of a set again, on other nodes."""
    old = model.members("elset", card["oldset"])
    model.budget.spend(len(old), "elements")
    numbers, (blocks, positions) = old + _integer(card, "elementshift"), model.elements[old].T
    for block in np.unique(blocks):
        (kind, nodes), chosen = model.blocks[block], blocks == block
        shifted = nodes[positions[chosen]] + _integer(card, "shiftnodes")
        model.add_elements(kind, numbers[chosen], shifted)
    model.reflected |= "reflect" in card.parameters
    model.collect("elset", card.parameters.get("newset"), numbers)


KEYWORDS = {
    action.__name__: action
    for action in (system, node, element, ngen, nfill, ncopy, nmap, elgen, elcopy)
}
