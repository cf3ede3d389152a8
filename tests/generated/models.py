"""Models as data: up to three fields in 1D, which print as a case file and evaluate in NumPy.

A model is drawn in units in which its length, its duration and its values are about 1. Its case
file has other, random units. All numbers are parameters there, so that few forms are compiled.
"""

import re
from dataclasses import dataclass, field

import numpy as np

# The stored amount as an expression of u, its strength k, its kink m, another field w and t, with
# its inverse in NumPy. Without an expression, the field has the constant density k.
STORAGES = {
    "density": (None, lambda q, k, m, w, t: q / k),
    "linear": ("{k}*{u}", lambda q, k, m, w, t: q / k),
    "smooth": (
        "{u} + {k}*{u}*abs({u})",
        lambda q, k, m, w, t: 2 * q / (1 + np.sqrt(1 + 4 * k * np.abs(q))),
    ),
    "kinked": (
        "{u} + {k}*max({u} - {m}, 0)",
        lambda q, k, m, w, t: q - k / (1 + k) * np.maximum(q - m, 0),
    ),
    "step": ("{u} + {k}*({u} > {m})", lambda q, k, m, w, t: q - np.clip(q - m, 0, k)),
    "flat": ("{k}*min({u}, {m})", None),
    "coupled": ("{u} + {k}*{w}", lambda q, k, m, w, t: q - k * w),
    "timed": ("(1 + {k}*{t}/(1 + {t}))*{u}", lambda q, k, m, w, t: q / (1 + k * t / (1 + t))),
}
# The diffusivity over D, and its integral over u.
DIFFUSIONS = {
    "constant": ("1", lambda u: u),
    "degenerate": ("{u}^2", lambda u: u**3 / 3),
    "exponential": (
        "exp(3*(min({u}, 3) - 1))",
        lambda u: np.exp(3 * (np.minimum(u, 3) - 1)) * (1 / 3 + np.maximum(u - 3, 0)),
    ),
}
# By the number of fields: what each reaction uses up, and what it makes. All keep the total.
NETWORKS = {
    1: [],
    2: [("a", "b"), ("b", "a"), ("aa", "bb")],
    3: [("a", "b"), ("b", "a"), ("aa", "cc"), ("ab", "cc"), ("c", "a")],
}
SIDES = ("left", "right")
# When a datum jumps; the run ends at 1.
JUMP = 0.375


@dataclass(frozen=True)
class Field:
    """Its kinds of terms. `walls` has "closed", "value" or "influx" for each side."""

    name: str
    storage: str
    diffusion: str
    walls: tuple[str, str]
    bounded: bool


@dataclass(frozen=True)
class Model:
    """A model, and how to solve it.

    Attributes:
        numbers: The data by name. Those of a field end in its name.
        interface: With "tie", "ratio" or "flux", two fields lie on either side of `split`.
        split: The number of cells on the left part.
        jump: The name of the datum that jumps, and its later value.
        units: Those of the case file: of length, of time and of the values.
        method: Further keys of [time].
    """

    fields: tuple[Field, ...]
    numbers: dict[str, float]
    cells: int
    degree: int
    lumped: bool
    interface: str | None = None
    split: int = 0
    jump: tuple[str, float] | None = None
    units: tuple[float, float, float] = (1.0, 1.0, 1.0)
    method: dict = field(default_factory=dict)

    @property
    def network(self):
        """The reactions, each with the name of its rate."""
        reactions = NETWORKS[len(self.fields)] if "rate0" in self.numbers else []
        return [(f"rate{k}", *sides) for k, sides in enumerate(reactions)]

    def after(self):
        """Return the numbers after the jump."""
        return self.numbers | dict([self.jump] if self.jump else [])

    def extent(self, name):
        """Return the ends of a field's part."""
        middle = self.split / self.cells
        return (0, 1) if not self.interface else (0, middle) if name == "a" else (middle, 1)

    def has(self, *storages):
        return any(item.storage in storages for item in self.fields)


def _decades(random, low, high):
    return float(10 ** random.uniform(low, high))


def _field(random, name, others, interface, plain):
    """Draw a field. A `plain` one has what a splitting can solve."""
    kinds = [x for x in STORAGES if x != "coupled" or others]
    storage = "density" if plain or random.random() < 0.3 else str(random.choice(kinds))
    diffusion = "constant" if plain or interface else str(random.choice(list(DIFFUSIONS)))
    walls = [str(x) for x in random.choice(["closed", "value", "influx"], 2, p=[0.5, 0.3, 0.2])]
    if storage == "flat":
        # A full body needs an open wall, and something that conducts.
        walls[name == "b"], diffusion = "value", diffusion.replace("degenerate", "constant")
    if interface:
        walls[name == "a"] = "closed"
    bounded = not plain and "value" not in walls and storage != "flat" and random.random() < 0.2
    return Field(name, storage, diffusion, tuple(walls), bounded)


def _numbers(random, item, uniform):
    kink, level = random.uniform(0.3, 0.8, 2)
    numbers = {"k": _decades(random, -1, 1), "m": kink, "D": _decades(random, -3, 1)}
    numbers["mean"] = random.choice([level, level, kink, 0.0])
    numbers["wave"] = 0.0 if uniform or random.random() < 0.4 else numbers["mean"]
    for side, kind in zip(SIDES, item.walls, strict=True):
        if kind != "closed":
            numbers[side] = random.choice([0.0, *random.uniform(0, 1, 3)])
            numbers[side] *= min(numbers["D"] ** 0.5, 1) if kind == "influx" else 1
    if item.storage == "coupled":
        numbers["k"] /= 10
    if item.bounded:
        numbers["lower"] = numbers["mean"] - numbers["wave"]
    return {f"{key}_{item.name}": float(value) for key, value in numbers.items()}


def _jump(random, fields, numbers):
    """Choose a datum to jump. A density would leave its field as it is, and change Q."""
    names = [x for x in numbers if x.split("_")[0] in (*SIDES, "lower", "tie")] * 3
    names += [x for x in numbers if x.startswith(("D_", "rate")) and numbers[x]]
    names += [f"k_{x.name}" for x in fields if x.storage not in ("density", "flat")] * 2
    name = str(random.choice(names))
    if name.startswith(("D_", "rate", "k_")):
        return name, numbers[name] * float(random.choice([0.3, 3]))
    influx = any(
        name == f"{side}_{x.name}" and kind == "influx"
        for x in fields
        for side, kind in zip(SIDES, x.walls, strict=True)
    )
    return name, 0.0 if influx and numbers[name] else numbers[name] + random.uniform(0.1, 0.6)


def draw(random):
    """Return a well-posed model."""
    names, plain = "abc"[: random.choice([1, 1, 2, 2, 3])], random.random() < 0.2
    kinds = ["tie", "flux"] if plain else ["tie", "ratio", "flux"]
    interface = str(random.choice(kinds)) if names == "ab" and random.random() < 0.5 else None
    fields = tuple(
        _field(random, x, x == "a" and names[1:] and not interface, interface, plain) for x in names
    )
    numbers = {}
    for item in fields:
        numbers |= _numbers(random, item, uniform=bool(interface))
    if interface:
        numbers["tie"] = 0.0 if interface == "tie" else _decades(random, -0.5, 0.5)
    lumped = bool(random.random() < 0.5)
    # A field that follows another one's storage has no sign, and a flat one no room for a product.
    reacts = not interface and not any(x.storage in ("coupled", "flat") for x in fields)
    for k, (used, _) in enumerate(NETWORKS[len(names)] if reacts else []):
        # With a consistent mass a field may undershoot, and a fast square of that would blow up.
        # So would a slow one beside a wall value that a fast reaction turns into a huge source.
        walls = any("value" in item.walls for item in fields)
        fastest = 8 if lumped else -0.5 if len(used) > 1 else 3 if walls else 8
        numbers[f"rate{k}"] = _decades(random, -4, fastest) * (random.random() < 0.7)
    cells = int(random.integers(8, 21))
    return Model(
        fields,
        numbers,
        cells,
        degree=1 if lumped or random.random() < 0.7 else 2,
        lumped=lumped,
        interface=interface,
        split=int(random.integers(3, cells - 2)),
        jump=_jump(random, fields, numbers) if random.random() < 0.7 else None,
        units=(_decades(random, -6, 2), _decades(random, -4, 6), _decades(random, -6, 9)),
    )


def case_file(model, change="if", end=1.0, initial=None):
    """Print a model.

    Args:
        model: The model.
        change: How its datum jumps: "if", a ramp of this length, or None for not at all.
        end: The end in the model's units, or "steady".
        initial: The folder of an earlier run to start from, at the time of the jump.
    """
    numbers = dict(zip(("L", "tau", "U"), model.units, strict=True)) | model.numbers
    definitions, use = {}, {name: name for name in model.numbers}
    if model.jump and change is not None:
        name, numbers["later"] = model.jump
        definitions["now"] = f"if(t < {JUMP}*tau, {name}, later)"
        if change != "if":
            numbers["ramp"] = change
            fraction = f"min(max((t/tau - {JUMP})/ramp, 0), 1)"
            definitions["now"] = f"{name} + (later - {name})*{fraction}"
        use[name] = "now"
    middle = f"{model.split}*L/{model.cells}"
    lines = ["[definitions]", *(f'{name} = "{text}"' for name, text in definitions.items())]
    lines += ["[mesh]", 'shape = "interval"', 'bounds = [[0, "L"]]', f"cells = {model.cells}"]
    lines += ["[model]", f"lumped = {str(model.lumped).lower()}"]
    for item in model.fields:
        lines += _field_tables(model, item, use, middle, initial)
    if model.interface == "flux":
        lines += ["[boundaries.joint]", 'field = "b"', 'from = "a"']
        lines += [f'influx = "{use["tie"]}*L/tau*(a - b)"']
    elif model.interface:
        lines += ["[constraints.joint]", 'type = "coupling"', 'field = "b"', 'to = "a"']
        tie = use["tie"]
        lines += [f'offset = "U*{tie}"' if model.interface == "tie" else f'value = "{tie}*a"']
    lines += ["[time]", 'end = "steady"' if end == "steady" else f'end = "{end!r}*tau"']
    lines += [f'start = "{JUMP}*tau"'] * bool(initial)
    lines += [f'stops = ["{JUMP}*tau", "({JUMP} + ramp)*tau"]'] * ("ramp" in numbers)
    lines += [f"{key} = {value!r}" for key, value in model.method.items()]
    used = set(re.findall(r"\w+", " ".join(x for x in lines if x[0] != "[")))
    stated = [f"{name} = {value!r}" for name, value in numbers.items() if name in used]
    return "\n".join(["[parameters]", *stated, *lines, ""])


def _field_tables(model, item, use, middle, initial):
    name, own = item.name, {key[:-2]: x for key, x in use.items() if key.endswith(f"_{item.name}")}
    symbols = {"u": f"({name}/U)", "w": "(b/U)", "t": "(t/tau)", "k": own["k"], "m": own["m"]}
    stored = f"U*({(STORAGES[item.storage][0] or '{k}*{u}').format(**symbols)})"
    start = f'"U*({own["mean"]} + {own["wave"]}*cos(pi*x/L))"'
    lines = [f"[fields.{name}]", f"degree = {model.degree}"]
    comparison = "<>"[name == "b"] + "=" * (model.split % 2)
    lines += [f'where = "x {comparison} {middle}"'] * bool(model.interface)
    lines += [f'density = "{own["k"]}"' if item.storage == "density" else f'storage = "{stored}"']
    lines += [f'diffusion = "{own["D"]}*L^2/tau*{DIFFUSIONS[item.diffusion][0].format(**symbols)}"']
    lines += [f'initial = {{ from = "{initial}" }}' if initial else f"initial = {start}"]
    rates = [
        f"{made.count(name) - used.count(name)}*{use[rate]}*{'*'.join(f'({x}/U)' for x in used)}"
        for rate, used, made in model.network
        if name in used + made
    ]
    lines += [f'reaction = "U/tau*({" + ".join(rates)})"'] * bool(rates)
    forces = []
    for side, kind in zip(SIDES, item.walls, strict=True):
        place = [f'field = "{name}"', f'on = "{side}"']
        if kind == "value":
            forces.append(f"{side}_{name}")
            lines += [f"[constraints.at_{forces[-1]}]", 'type = "dirichlet"', *place]
            lines += [f'value = "U*{own[side]}"']
        if kind == "influx":
            lines += [f"[boundaries.at_{side}_{name}]", *place, f'influx = "U*L/tau*{own[side]}"']
    if item.bounded:
        forces.append(f"lower_{name}")
        lines += [f"[constraints.at_{forces[-1]}]", 'type = "bounds"', f'field = "{name}"']
        lines += [f'lower = "U*{own["lower"]}"']
    monitors = {
        f"stored_{name}": f'integral = "{stored}"',
        f"mean_{name}": f'integral = "{name}/(U*L)"',
        f"moment_{name}": f'integral = "{name}*x/(U*L^2)"',
        f"least_{name}": f'minimum = "{name}/U"',
    } | {f"force_{x}": f'force = "at_{x}"' for x in forces}
    return lines + [line for key, x in monitors.items() for line in (f"[monitors.{key}]", x)]
