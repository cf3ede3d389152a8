"""Forms that follow the time only through conditions on it, and so change only at switches."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from fesplit.discretization.forms.compiling import data_of
from fesplit.model.functions import evaluator, is_uniform


class Switches:
    """Puts a Constant in the place of each such condition, so that `Tracked` sees no change."""

    def __init__(self, time: fem.Constant | None) -> None:
        self._time = time
        self._flags: dict[Any, fem.Constant] = {}

    def _is_timed(self, term: Any) -> bool:
        return any(item is self._time for item in data_of([term]))

    def replace(self, term: Any) -> Any:
        """Return a form without the time, or else the term as it is."""
        if self._time is None or not (isinstance(term, ufl.Form) and self._is_timed(term)):
            return term
        found = extract_type(term, (ufl.classes.LT, ufl.classes.LE, ufl.classes.GT, ufl.classes.GE))
        flags = {
            item: self._flags.get(item, fem.Constant(self._time.ufl_domain(), np.float64(0)))
            for item in sorted(found, key=str)
            if is_uniform(item) and self._is_timed(item) and not extract_type(item, ufl.Argument)
        }
        form = ufl.replace(term, {item: ufl.gt(flag, 0.5) for item, flag in flags.items()})
        if self._is_timed(form):
            return term
        self._flags |= flags
        return form

    def before[T](self, value: Callable[[], T]) -> Callable[[], T]:
        """Return what sets the Constants for the present time, and then gives a value."""
        tests = {
            flag: evaluator(ufl.conditional(condition, 1.0, 0.0))
            for condition, flag in self._flags.items()
        }

        def switched() -> T:
            for flag, test in tests.items():
                flag.value = test()
            return value()

        return switched if self._flags else value
