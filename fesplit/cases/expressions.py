"""Evaluating parsed expressions, against a list of what is allowed."""

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl

from fesplit.cases.loading import located
from fesplit.cases.operations import FUNCTIONS, OPERATORS, Operation
from fesplit.cases.syntax import DECIMAL_COMMA, Tree, parse
from fesplit.errors import InputError, unknown
from fesplit.model.parts import parts_in


@dataclass(frozen=True)
class Scope:
    """What an expression may use at its place.

    Attributes:
        names: The variables: numbers, arrays or UFL.
        definitions: Named expressions, which are evaluated where they are used.
        operations: Tables, and operations that replace the usual ones.
        regions: Gives the indicator of each of some groups; with True they must share the mesh.
        integral: Gives the integral of an expression over some groups, or over none in particular.
        random: Gives uniform numbers in [0, 1) at the nodes, for the name of a stream.
        used: The names that expressions have looked up, in this scope or in a related one.
    """

    names: Mapping[str, Any]
    definitions: Mapping[str, Tree] = field(default_factory=dict)
    operations: Mapping[str, Operation] = field(default_factory=dict)
    regions: Callable[[Sequence[str], bool], list[Any]] | None = None
    random: Callable[[str], Any] | None = None
    integral: Callable[[Any, Sequence[str]], Any] | None = None
    used: set[str] = field(default_factory=set)

    def having(self, names: Mapping[str, Any], **changes: Any) -> "Scope":
        """Return a scope with further variables."""
        return replace(self, names={**self.names, **names}, **changes)

    def evaluate(self, source: Any, stream: str = "") -> Any:
        """Return a number, an array or UFL, as the names are; `stream` names its random numbers."""
        return _number(_Evaluation(self, source).visit(parse(source), stream))

    def integrand(self, source: Any) -> Any:
        """Return the UFL of an expression whose fields decide where it is taken."""
        return _Evaluation(self, source).placed(parse(source), "")


def _number(value: Any) -> Any:
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, ufl.classes.Condition) else value


def _group(tree: Tree) -> str:
    return tree.value if isinstance(tree.value, str) else f"{tree.value:.0f}"


class _Evaluation:
    def __init__(self, scope: Scope, source: Any) -> None:
        self._scope, self._shown = scope, repr(str(source)[:80])
        self._operations = {**FUNCTIONS, **OPERATORS, **scope.operations}
        self._defined: dict[str, Any] = {}
        self._draws: Counter[str] = Counter()
        self._named: list[str] = []

    def placed(self, tree: Tree, stream: str) -> Any:
        """Evaluate what is to be integrated. A field that cancels, as in 0*s, still says where."""
        self._defined, first = {}, len(self._named)
        value = ufl.as_ufl(_number(self.visit(tree, stream)))
        for item in map(self._scope.names.get, dict.fromkeys(self._named[first:])):
            if isinstance(item, ufl.Coefficient) and not value.ufl_shape and not parts_in(value):
                entry = item[(0,) * len(item.ufl_shape)] if item.ufl_shape else item
                value += entry - entry if parts_in(item) else 0
        return value

    def visit(self, tree: Tree, stream: str) -> Any:
        name = str(tree.value) if tree.op in ("call", "name") else tree.op
        if tree.op in ("call", "name"):
            self._scope.used.add(name)
            self._named.append(name)
        if tree.op == "number":
            return self._finite(tree.value)
        if tree.op == "text":
            raise InputError(
                f"The text {tree.value!r} is no number; only inside() and integral() take text."
            )
        if tree.op == "name" or (name == "identity" and not tree.args):
            return self._name(name)
        if tree.op == "call" and name == "inside":
            if len(tree.args) != 1 or tree.args[0].op not in ("text", "number"):
                raise InputError("inside() takes one group: its name in quotes, or its number.")
            return self._regions([_group(tree.args[0])], False)[0]
        if tree.op == "call" and name == "integral" and name not in self._operations:
            return self._integral(tree.args, stream)
        if tree.op == "call" and name not in self._operations and name != "random":
            raise unknown(
                "function",
                name,
                [
                    *(key for key in self._operations if key not in OPERATORS),
                    "inside",
                    "integral",
                    "random",
                ],
            )
        if tree.op == "regions":
            indicators = self._regions([str(group.value) for group in tree.args[::2]], True)
            parts = [
                self._apply("*", [indicator, self.visit(x, stream)])
                for indicator, x in zip(indicators, tree.args[1::2], strict=True)
            ]
            return functools.reduce(lambda a, b: self._apply("+", [a, b]), parts)
        arguments = [self.visit(arg, stream) for arg in tree.args]
        if tree.op == "list":
            return self._list(arguments)
        return self._random(arguments, stream) if name == "random" else self._apply(name, arguments)

    def _name(self, name: str) -> Any:
        scope = self._scope
        if name in scope.names:
            return scope.names[name]
        if name not in scope.definitions:
            raise unknown("name", name, [*scope.names, *scope.definitions])
        if name not in self._defined:
            with located(f"definitions.{name}"):
                self._defined[name] = self.visit(scope.definitions[name], f"definitions.{name}")
        return self._defined[name]

    def _regions(self, groups: Sequence[str], whole: bool) -> list[Any]:
        if self._scope.regions is None:
            raise InputError("A value by region, or inside(), has no meaning here.")
        return self._scope.regions(groups, whole)

    def _integral(self, arguments: Sequence[Tree], stream: str) -> Any:
        if self._scope.integral is None:
            raise InputError("integral() has no meaning here: it belongs in a term or a monitor.")
        if not arguments or any(item.op not in ("text", "number") for item in arguments[1:]):
            raise InputError(
                "integral() takes an expression, and then groups: names in quotes, or numbers."
            )
        return self._scope.integral(
            self.placed(arguments[0], stream), list(map(_group, arguments[1:]))
        )

    def _random(self, bounds: list[Any], stream: str) -> Any:
        if self._scope.random is None or len(bounds) != 2:
            raise InputError("random(low, high) takes two bounds, and is for a field's `initial`.")
        self._draws[stream] += 1
        return bounds[0] + (bounds[1] - bounds[0]) * self._scope.random(
            f"{stream} {self._draws[stream]}"
        )

    def _list(self, items: list[Any]) -> Any:
        if not isinstance(self._scope.names.get("x"), ufl.core.expr.Expr):
            return items
        items = [ufl.as_ufl(_number(item)) for item in items]
        if len({item.ufl_shape for item in items}) != 1:
            raise InputError("A list needs entries of one shape: scalars such as u[0], or rows.")
        return ufl.as_tensor(items)

    def _finite(self, value: Any) -> float:
        if not np.isfinite(value):
            raise InputError(
                f"{self._shown} is not a finite number: it overflows, divides by zero, "
                "or leaves the domain of a function."
            )
        return float(value)

    def _apply(self, name: str, arguments: list[Any]) -> Any:
        count, numeric, symbolic = self._operations[name]
        if name in ("min", "max") and len(arguments) > 2:
            half = len(arguments) // 2
            parts = (arguments[:half], arguments[half:])
            arguments = [self._apply(name, part) if part[1:] else part[0] for part in parts]
        if len(arguments) != count:
            comma = f" {DECIMAL_COMMA}" if len(arguments) > count else ""
            raise InputError(f"{name}() takes {count} argument(s), not {len(arguments)}.{comma}")
        if name != "index" and any(isinstance(item, list) for item in arguments):
            raise InputError(
                f"In {self._shown}, a list cannot be computed with. Write out each entry."
            )
        if numeric is not None and not any(
            isinstance(item, ufl.core.expr.Expr) for item in arguments
        ):
            with np.errstate(all="ignore"):
                value = np.asarray(numeric(*arguments), dtype=float)
            return value if value.ndim else self._finite(value)
        logical = {"and": 2, "or": 2, "not": 1, "if": 1, "where": 1}.get(name, 0)
        try:
            return symbolic(*arguments[:logical], *map(_number, arguments[logical:]))
        except Exception:
            kinds = " and ".join(_kind(item) for item in arguments)
            raise InputError(
                f"In {self._shown}, {name!r} does not fit its arguments ({kinds}). Take a "
                "component of a vector as u[0], counting from 0."
            ) from None


def _kind(value: Any) -> str:
    if isinstance(value, ufl.classes.Condition) or not isinstance(value, ufl.core.expr.Expr):
        return "a number"
    shape = " × ".join(map(str, value.ufl_shape))
    return ("a scalar", f"a vector of {shape}", f"a {shape} matrix", f"a {shape} tensor")[
        min(len(value.ufl_shape), 3)
    ]
