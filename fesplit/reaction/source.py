"""Printing a reaction and its Jacobian as C."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from fesplit.reaction import tableaux
from fesplit.reaction.poles import divisors
from fesplit.reaction.sparsity import patterns
from fesplit.runtime.parallel import Array
from fesplit.symbolic.graph import Formula, Node


@dataclass(frozen=True)
class Source:
    """A kernel's code. All that depends on neither state nor time is passed in at run time.

    So no number of the reaction is in the code, and changing one does not recompile.

    Attributes:
        code: The C file.
        numbers: The graph's nodes whose values go into the array of numbers.
        arrays: Those whose values go into the arrays over the mesh nodes.
    """

    code: str
    numbers: Sequence[int]
    arrays: Sequence[int]


def generate(formula: Formula, inputs: Sequence[float | Array]) -> Source:
    """Return the kernel of a reaction; `inputs` show which leaves are arrays."""
    graph, rates = formula.graph, list(formula.outputs)
    count = len(rates)
    slopes = {
        f"J[{i}][{j}]": entry
        for j in range(count)
        for i, entry in enumerate(graph.derivatives(rates, graph.leaf("state", j)))
    }
    present = np.reshape([entry != graph.zero for entry in slopes.values()], (count, count)).T
    slopes |= {
        f"dt[{i}]": entry for i, entry in enumerate(graph.derivatives(rates, graph.leaf("time")))
    }
    varying: set[int] = set()
    for index, node in enumerate(graph.nodes):
        if (node.op == "input" and np.ndim(inputs[int(node.value)])) or varying.intersection(
            node.args
        ):
            varying.add(index)
    numbers: list[int] = []
    arrays: list[int] = []

    def name(index: int) -> str:
        if graph.nodes[index].dynamic:
            return f"v{index}"
        if index == graph.zero:
            return "all(0)"
        pool, pattern = (arrays, "data[{}]") if index in varying else (numbers, "all(numbers[{}])")
        if index not in pool:
            pool.append(index)
        return pattern.format(pool.index(index))

    def body(outputs: dict[str, int]) -> str:
        lines = [
            f"  const vec v{index} = {_operation(graph.nodes[index], name)};"
            for index in graph.needed(outputs.values())
            if graph.nodes[index].dynamic
        ]
        # A slope such as that of |u| at zero is 0/0. Any finite value serves there.
        lines += [
            f"  {target} = {'or_zero' * (target in slopes)}({name(index)});"
            for target, index in outputs.items()
        ]
        return "\n".join(lines)

    rate = body(values := {f"f[{i}]": index for i, index in enumerate(rates)})
    filled = {key: entry for key, entry in slopes.items() if entry != graph.zero or key[0] == "d"}
    jacobian = "  EACH(i, N) EACH(j, N) J[i][j] = all(0);\n" + body(values | filled)
    poles = divisors(graph, rates)
    denominators = body({f"d[{k}]": index for k, index in enumerate(poles)})
    arguments = "const vec *y, const vec *data, const double *numbers, vec t"
    linkage = "INLINE" if count <= 4 else "static __attribute__((noinline))"
    package = files("fesplit.reaction")
    parts = [
        package.joinpath("vectors.c").read_text(encoding="utf-8"),
        f"#define N {count}\n#define DATA {len(arrays)}\n#define POLES {len(poles)}",
        *(
            _constant(key, value)
            for key, value in vars(tableaux).items()
            if key.isupper() and key[0] != "_"
        ),
        *(
            _constant(f"CURVE{k}", np.column_stack([curve.x, curve.y, curve.slopes[1:]]))
            for k, curve in enumerate(graph.curves)
        ),
        *(_constant(key, value) for key, value in patterns(present).items()),
        f"{linkage} void rate({arguments}, vec *f) {{\n{rate}\n}}",
        f"{linkage} void jacobian({arguments}, vec *f, vec J[N][N], vec *dt) {{\n{jacobian}\n}}",
        f"{linkage} void divisors({arguments}, vec *d) {{\n{denominators}\n}}",
        package.joinpath("integrators.c").read_text(encoding="utf-8"),
    ]
    return Source("\n".join(parts), numbers, arrays)


def _operation(node: Node, name: Callable[[int], str]) -> str:
    if node.op == "state":
        return f"y[{int(node.value)}]"
    if node.op in ("table", "slope"):
        rows = f"CURVE{node.value}"
        return f"op_{node.op}({rows}[0], sizeof {rows} / sizeof *{rows}, {name(node.args[0])})"
    return "t" if node.op == "time" else f"op_{node.op}({', '.join(map(name, node.args))})"


def _constant(name: str, value: object) -> str:
    if not isinstance(value, np.ndarray):
        return f"#define {name} {value!r}"
    entries = repr(value.tolist()).replace("[", "{").replace("]", "}")
    kind = "double" if value.dtype.kind == "f" else "int"
    return f"static const {kind} {name}{''.join(f'[{n}]' for n in value.shape)} = {entries};"
