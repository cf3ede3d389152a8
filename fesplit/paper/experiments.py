"""The paper's measurements."""

import math
from collections.abc import Sequence
from typing import Any

import fesplit
from fesplit.paper.printed import STEPS, TABLE_5_3


class Experiment:
    """Convergence studies of one problem against one reference, on raw states as in the paper."""

    def __init__(self, problem: fesplit.Problem, end: float, steps: Sequence[float]) -> None:
        self.problem = problem
        self._options: dict[str, Any] = {"linear": "exact", "project": False, "multipliers": False}
        self._end, self._steps = end, steps
        self._reference: fesplit.State | None = None
        self._studies: dict[tuple[str, Any], fesplit.Convergence] = {}

    def study(self, scheme: str, correction: Any) -> fesplit.Convergence:
        """Return the errors of a method at the end time."""
        if (scheme, correction) not in self._studies:
            method = {"scheme": scheme, "correction": correction, **self._options}
            study = fesplit.convergence(
                self.problem, end=self._end, steps=self._steps, reference=self._reference, **method
            )
            self._studies[scheme, correction], self._reference = study, study.reference
        return self._studies[scheme, correction]

    def errors(self, scheme: str, correction: str, norm: str) -> list[float]:
        """Return a column of a table."""
        study = self.study(scheme, correction)
        return study.max_error if norm == "max" else study.l2_error

    def local_order(self, scheme: str, correction: str) -> float:
        """Return the order of the error after one step, from the two smallest steps."""
        method = {"scheme": scheme, "correction": correction, **self._options}
        long, short = (
            fesplit.convergence(self.problem, end=step, steps=[step], **method).max_error[0]
            for step in self._steps[-2:]
        )
        return math.log2(long / short)


def orders(problem: fesplit.Problem) -> dict[tuple[str, str], tuple[float, float]]:
    """Return the local and the global orders of Table 5.3."""
    experiment = Experiment(problem, 0.1, STEPS[-2:])
    return {
        key: (experiment.local_order(*key), experiment.study(*key).order[-1]) for key in TABLE_5_3
    }
