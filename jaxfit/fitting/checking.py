"""The check of a fit's best value, and what a result says if that has moved or does not settle."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.core.result import Result
from jaxfit.core.space import Layout, Space
from jaxfit.objective.evaluation.settling import NUDGE, Accuracy, Verdict, settle
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.search.ledger import RunRecord
from jaxfit.runtime.search.revaluation import value_of


class Check(NamedTuple):
    """What a deterministic model offers for that."""

    rtol: float
    # The value at all parameters by another solver, where the search's own programs hold none.
    by_other_solver: Callable[[np.ndarray, Accuracy], float] | None

    def verdict(
        self, ledger: RunRecord, evaluator: Evaluator, space: Space, layout: Layout
    ) -> Verdict | None:
        """None if the run has no value."""
        if not (best := ledger.best(False)):
            return None

        def value_at(accuracy: Accuracy) -> float:
            if accuracy.other_method and self.by_other_solver:
                return self.by_other_solver(layout.on_host(best.x), accuracy)
            return _if_feasible(value_of(evaluator.at(accuracy), best.x))

        def nudged_value() -> float:
            lower, upper, size, floor = (
                np.asarray(part) for part in (space.lower, space.upper, space.size, space.floor)
            )
            shift = NUDGE * np.minimum(size, np.maximum(abs(best.x), floor)) * ~np.asarray(space.integer)
            shift *= np.where(layout.is_log, 0.4 / np.maximum(abs(best.x), 1), 1) * np.cos(
                np.arange(len(shift))
            )
            is_inside = (lower <= best.x + shift) & (best.x + shift <= upper)
            nudged = np.clip(np.where(is_inside, best.x + shift, best.x - shift), lower, upper)
            return _if_feasible(value_of(evaluator, nudged))

        return settle(float(best.value), ledger.tightenings, self.rtol, value_at, nudged_value)


def _if_feasible(value: float) -> float:
    return value if value < INFEASIBLE else math.nan


def with_verdict(result: Result, verdict: Verdict | None) -> Result:
    """The result with the value that holds. Sets whose values lie below that had the luck of an error."""
    if verdict is None or (verdict.value == result.best_value and not verdict.value_range):
        return result
    best, *others = result._best_sets
    return replace(
        result,
        best_value=verdict.value,
        value_range=verdict.value_range and list(verdict.value_range),
        stop_reason="unsettled" if verdict.value_range and result.success else result.stop_reason,
        _tightenings=verdict.tightenings,
        _best_sets=((verdict.value, *best[1:]), *(row for row in others if row[0] >= verdict.value)),
    )
