"""Evaluating parsed expressions, against a list of what is allowed."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.special
import ufl

from fesplit.cases.syntax import DECIMAL_COMMA, Tree, parse
from fesplit.core.errors import InputError, unknown


def _truth(value: Any) -> Any:
    return value if isinstance(value, ufl.classes.Condition) else ufl.ne(value, 0)


def _number(value: Any) -> Any:
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, ufl.classes.Condition) else value


def _power(base: Any, exponent: Any) -> Any:
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100
    return base ** (int(exponent) if whole else exponent)


# For each operation: its number of arguments, its NumPy form, and its UFL form.
type _Table = dict[str, tuple[int, Callable[..., Any] | None, Callable[..., Any]]]
_OPERATORS: _Table = {
    "+": (2, np.add, operator.add),
    "*": (2, np.multiply, operator.mul),
    "/": (2, np.divide, operator.truediv),
    "**": (2, np.power, _power),
    "negative": (1, np.negative, operator.neg),
    "<": (2, np.less, ufl.lt),
    "<=": (2, np.less_equal, ufl.le),
    ">": (2, np.greater, ufl.gt),
    ">=": (2, np.greater_equal, ufl.ge),
    "==": (2, np.equal, ufl.eq),
    "!=": (2, np.not_equal, ufl.ne),
    "and": (2, np.logical_and, lambda a, b: ufl.And(_truth(a), _truth(b))),
    "or": (2, np.logical_or, lambda a, b: ufl.Or(_truth(a), _truth(b))),
    "not": (1, np.logical_not, lambda a: ufl.Not(_truth(a))),
    "index": (2, None, lambda vector, k: vector[int(k) if k == int(k) >= 0 else k]),
}
_PLAIN = (
    "sqrt",
    "exp",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "asin",
    "acos",
    "atan",
    "sign",
)
FUNCTIONS: _Table = {
    **{name: (1, getattr(np, name), getattr(ufl, name)) for name in _PLAIN},
    **{
        f"arc{name}": (1, getattr(np, f"a{name}"), getattr(ufl, f"a{name}"))
        for name in ("sin", "cos", "tan")
    },
    "log": (1, np.log, ufl.ln),
    "ln": (1, np.log, ufl.ln),
    "log10": (1, np.log10, lambda a: ufl.ln(a) / float(np.log(10))),
    "erf": (1, scipy.special.erf, ufl.erf),
    "abs": (1, np.abs, abs),
    "pow": _OPERATORS["**"],
    "atan2": (2, np.atan2, ufl.atan2),
    "hypot": (2, np.hypot, lambda a, b: ufl.sqrt(a * a + b * b)),
    "min": (2, np.minimum, ufl.min_value),
    "max": (2, np.maximum, ufl.max_value),
    "if": (3, np.where, lambda test, a, b: ufl.conditional(_truth(test), a, b)),
    "norm": (1, np.abs, lambda a: ufl.sqrt(ufl.inner(a, a))),
    "dot": (2, np.multiply, ufl.inner),
    "grad": (1, None, ufl.grad),
    "div": (1, None, ufl.div),
}
FUNCTIONS["where"] = FUNCTIONS["if"]


def evaluate(
    source: str | float, names: Mapping[str, Any], inside: Callable[[str | int], Any] | None = None
) -> Any:
    """Return the value of an expression: a number, an array or UFL, as its names are.

    Args:
        source: The text.
        names: The variables.
        inside: Gives the indicator function of a mesh group, where that is available.
    """

    def visit(tree: Tree) -> Any:
        if tree.op == "number":
            return _finite(tree.value, source)
        if tree.op == "text":
            raise InputError(f"The text {tree.value!r} is no number; only inside() takes text.")
        if tree.op == "name":
            if tree.value not in names:
                raise unknown("name", tree.value, names)
            return names[str(tree.value)]
        if tree.op == "call" and tree.value == "inside" and inside is not None:
            if len(tree.args) != 1 or tree.args[0].op not in ("text", "number"):
                raise InputError("inside() takes one group: its name in quotes, or its number.")
            group = tree.args[0].value
            return inside(group if isinstance(group, str) else f"{group:.0f}")
        if tree.op == "call" and tree.value not in FUNCTIONS:
            raise unknown("function", tree.value, [*FUNCTIONS, *["inside"] * bool(inside)])
        name = str(tree.value) if tree.op == "call" else tree.op
        return _apply(name, [visit(arg) for arg in tree.args], source)

    return _number(visit(parse(source)))


def _finite(value: Any, source: str | float) -> float:
    if not np.isfinite(value):
        raise InputError(
            f"{str(source)[:80]!r} is not a finite number: it overflows, divides by zero, "
            "or leaves the domain of a function."
        )
    return float(value)


def _apply(name: str, arguments: list[Any], source: str | float) -> Any:
    count, numeric, symbolic = (FUNCTIONS | _OPERATORS)[name]
    if name in ("min", "max") and len(arguments) > 2:
        half = len(arguments) // 2
        parts = (arguments[:half], arguments[half:])
        arguments = [_apply(name, part, source) if part[1:] else part[0] for part in parts]
    if len(arguments) != count:
        comma = f" {DECIMAL_COMMA}" if len(arguments) > count else ""
        raise InputError(f"{name}() takes {count} argument(s), not {len(arguments)}.{comma}")
    if numeric is not None and not any(isinstance(item, ufl.core.expr.Expr) for item in arguments):
        with np.errstate(all="ignore"):
            value = np.asarray(numeric(*arguments), dtype=float)
        return value if value.ndim else _finite(value, source)
    logical = {"and": 2, "or": 2, "not": 1, "if": 1, "where": 1}.get(name, 0)
    try:
        return symbolic(*arguments[:logical], *map(_number, arguments[logical:]))
    except Exception as error:
        raise InputError(
            f"In {str(source)[:80]!r}, {name!r} does not fit its arguments ({error}). Take a "
            "component of a vector as u[0], counting from 0."
        ) from None
