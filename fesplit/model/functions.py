"""Functions that UFL lacks, written in UFL.

Each is a conditional on a `Tag`, by which graphs know it and take a faster way.
"""

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains
from ufl.utils.stacks import StackDict

from fesplit.symbolic.curve import Curve

# Adding and subtracting the first rounds a double to a whole number, and the second to zero.
_ROUNDER, _HUGE = 1.5 * 2.0**52, 1e300
# A longer table of a number that is the same everywhere stays out of the compiled forms.
_MOST_ROWS_IN_FORMS = 32


class Tag(fem.Constant):
    """Marks `conditional(argument < tag, below, above)` as a floor or, with a curve, a table."""

    curve: Curve | None
    whole: Any

    @classmethod
    def around(
        cls, argument: Any, limit: float, below: Any, above: Any, curve: Curve | None = None
    ) -> Any:
        """Return the marked conditional."""
        tag = cls(_domain(argument), np.float64(limit))
        tag.curve, tag.whole = curve, ufl.conditional(ufl.classes.LT(argument, tag), below, above)
        return tag.whole


def tag_of(term: Any) -> Tag | None:
    """Return the tag of a floor or a table. A derivative of one has its condition too."""
    if not isinstance(term, ufl.classes.Conditional):
        return None
    tag = term.ufl_operands[0].ufl_operands[-1]
    return tag if isinstance(tag, Tag) and tag.whole == term else None


class Signal(fem.Constant):
    """The present value of a table of time. Whoever sets the time has to call `refresh`."""

    curve: Curve
    argument: Any
    living: ClassVar["weakref.WeakSet[Signal]"] = weakref.WeakSet()

    @classmethod
    def refresh(cls) -> None:
        """Bring all signals up to date; those within others are the older ones."""
        for signal in sorted(cls.living, key=cls.count):
            signal.value = signal.curve.value(number_of(signal.argument))


def number_of(term: Any) -> float:
    """Return the present value of a number, or of a scalar expression of Constants."""
    if isinstance(term, fem.Constant) or not isinstance(term, ufl.core.expr.Expr):
        return float(term)
    return evaluator(term)()


def evaluator(term: Any) -> Callable[[], float]:
    """Return what gives the `number_of` an expression, for one that is needed at each step."""
    plain, constants = expand_derivatives(term), extract_constants(term)
    return lambda: float(
        plain.evaluate((), {item: item.value.tolist() for item in constants}, (), StackDict())
    )


def is_uniform(expression: Any) -> bool:
    """Tell whether an expression consists of numbers and Constants alone."""
    return not extract_type(expression, (ufl.Coefficient, ufl.classes.GeometricQuantity))


def _domain(expression: Any) -> Any:
    return next(
        iter(
            [
                *extract_domains(expression),
                *(item.ufl_domain() for item in extract_constants(expression)),
            ]
        )
    )


def floor(value: Any) -> Any:
    """Round a number, an array or a UFL expression down. A run finds its jumps in time.

    So `t - p * floor(t / p)` is the time within a period p.
    """
    if not isinstance(value, ufl.core.expr.Expr) or isinstance(value, ufl.classes.ConstantValue):
        return np.floor(float(value) if isinstance(value, ufl.core.expr.Expr) else value)
    x = expand_derivatives(value)
    # The second bracket is zero, and cancels the derivative of the first.
    nearest = ((x + _ROUNDER) - _ROUNDER) - ((x + _HUGE) - _HUGE)
    return Tag.around(x, _ROUNDER / 4, ufl.conditional(ufl.lt(x, nearest), nearest - 1, nearest), x)


def look_up(curve: Curve, value: Any) -> Any:
    """Evaluate a curve at a number, an array or a UFL expression."""
    if not isinstance(value, ufl.core.expr.Expr) or isinstance(value, ufl.classes.ConstantValue):
        return curve.value(float(value) if isinstance(value, ufl.core.expr.Expr) else value)[()]
    x, places, heights = expand_derivatives(value), curve.x.tolist(), curve.y.tolist()
    if len(places) > _MOST_ROWS_IN_FORMS and is_uniform(x):
        body = Signal(_domain(x), np.float64(0))
        body.curve, body.argument = curve, x
        Signal.living.add(body)
        Signal.refresh()
    else:
        ramps = [
            slope * (ufl.min_value(ufl.max_value(x, low), high) - low)
            if high > low
            else ufl.conditional(ufl.lt(x, low), 0.0, rise)
            for (low, high), slope, rise in zip(
                itertools.pairwise(places),
                curve.slopes[1:].tolist(),
                np.diff(heights).tolist(),
                strict=False,
            )
        ]
        body = _sum([heights[0], *ramps])
    return Tag.around(x, places[0], heights[0], body, curve)


def _sum(terms: Sequence[Any]) -> Any:
    """Add at logarithmic depth."""
    half = len(terms) // 2
    return _sum(terms[:half]) + _sum(terms[half:]) if half else terms[0]
