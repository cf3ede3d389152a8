"""Noticing what the user changes while a run waits."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from fesplit.discretization.forms.compiling import array_of, data_of
from fesplit.discretization.spaces.nodes import nodal_values
from fesplit.model.problem import Problem, terms_of
from fesplit.runtime.parallel import Array, total

type _Reader = Callable[[], Sequence[Array]]


class Changes:
    """Compares a problem with an earlier look at it. All methods are collective.

    Their `samples` give the present values of the user's Python functions, whose data are hidden.
    """

    def __init__(self, problem: Problem) -> None:
        self._comm, self._fields = problem.mesh.comm, problem.fields

        def reader(terms: Iterable[Any]) -> _Reader:
            own = {id(item) for item in (problem.time, *problem.fields)}
            data = [item for item in data_of(terms) if id(item) not in own]
            return lambda: [array_of(item) for item in data]

        rows = [
            getattr(constraint, name, None)
            for constraint in problem.constraints.values()
            for name in ("weight", "form")
        ]
        self._readers = {
            "fields": lambda: [nodal_values(field) for field in problem.fields],
            "operators": reader([*problem.mass.values(), *problem.storage.values(), *rows]),
            "data": reader(terms_of(problem)),
        }
        self._seen: list[list[Array]] = []

    def look(self, samples: _Reader) -> None:
        """Remember the present values."""
        self._seen = [
            [np.array(item) for item in read()] for read in (*self._readers.values(), samples)
        ]

    def assigned(self) -> list[str]:
        """Name the fields that have changed."""
        pairs = zip(self._readers["fields"](), self._seen[0], strict=True)
        flags = total(self._comm, [not np.array_equal(*pair, equal_nan=True) for pair in pairs])
        return [field.name for field, flag in zip(self._fields, flags, strict=True) if flag]

    def found(self, samples: _Reader) -> set[str]:
        """Name what has changed: "fields", "operators" (M or B), "data" or "functions"."""
        differs = [
            not all(
                np.array_equal(*pair, equal_nan=True) for pair in zip(read(), seen, strict=True)
            )
            for read, seen in zip((*self._readers.values(), samples), self._seen, strict=True)
        ]
        flags = total(self._comm, differs)
        return {
            name for name, flag in zip((*self._readers, "functions"), flags, strict=True) if flag
        }
