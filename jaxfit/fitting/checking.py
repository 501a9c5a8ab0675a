"""The check of a fit's best value, and what a result says if that has moved or does not settle."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.core.result import Result, with_details
from jaxfit.core.space import Layout, Space
from jaxfit.objective.evaluation.settling import NUDGE, Accuracy, Verdict, settle
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.search.record import RunRecord
from jaxfit.runtime.search.revaluation import value_of


class BestValueCheck(NamedTuple):
    """Computes the best value of a deterministic model again: more tightly, and by another solver.

    Attributes:
        rtol: The problem's own relative tolerance.
        by_other_solver: Gives the value at a vector of all parameters. It is None if the programs of the
            search hold a second solver themselves.
    """

    rtol: float
    by_other_solver: Callable[[np.ndarray, Accuracy], float] | None

    def verdict(
        self, record: RunRecord, evaluator: Evaluator, space: Space, layout: Layout
    ) -> Verdict | None:
        """The value that holds, and the tolerances that it takes. None if the run has no value."""
        best = record.best()
        if best is None:
            return None

        def value_at(accuracy: Accuracy) -> float:
            if accuracy.other_method and self.by_other_solver:
                return self.by_other_solver(layout.on_host(best.x), accuracy)
            return _if_feasible(value_of(evaluator.at(accuracy), best.x))

        def nudged_value() -> float:
            return _if_feasible(value_of(evaluator, _nudged(best.x, space, layout)))

        return settle(float(best.value), record.tightenings, self.rtol, value_at, nudged_value)


def _nudged(x: np.ndarray, space: Space, layout: Layout) -> np.ndarray:
    """A point so near `x` that only a chaotic model has another value there. Integers stay."""
    lower, upper, size, floor = map(np.asarray, (space.lower, space.upper, space.size, space.floor))
    shift = np.where(space.integer, 0, NUDGE * np.minimum(size, np.maximum(abs(x), floor)))
    # On log scale the shift is already relative. The cosine gives a direction in which nothing cancels.
    shift *= np.where(layout.is_log, 0.4 / np.maximum(abs(x), 1), 1) * np.cos(np.arange(len(shift)))
    is_inside = (lower <= x + shift) & (x + shift <= upper)
    return np.clip(np.where(is_inside, x + shift, x - shift), lower, upper)


def _if_feasible(value: float) -> float:
    return value if value < INFEASIBLE else math.nan


def with_verdict(result: Result, verdict: Verdict | None) -> Result:
    """The result with the value that holds. Sets whose values lie below that had the luck of an error."""
    if verdict is None or (verdict.value == result.best_value and not verdict.value_range):
        return result
    (_, *best), *others = result.details.best_sets
    best_sets = (verdict.value, *best), *(row for row in others if row[0] >= verdict.value)
    return replace(
        with_details(result, tightenings=verdict.tightenings, best_sets=best_sets),
        best_value=verdict.value,
        value_range=verdict.value_range and list(verdict.value_range),
        stop_reason="unsettled" if verdict.value_range and result.success else result.stop_reason,
    )
