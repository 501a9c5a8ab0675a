"""Evaluates single points outside the search, and all points of a run again after its values have moved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.core.errors import Failure
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.mpi.world import World
from jaxfit.runtime.search.generations import Point
from jaxfit.runtime.search.island import BEST_VALUE, IslandSummary
from jaxfit.runtime.search.record import RunRecord

ConvertPoints = Callable[[np.ndarray], np.ndarray]  # from the space in which they were stored to the present


def outcome_of(evaluator: Evaluator, x: np.ndarray) -> tuple[float, Failure]:
    """Return the value at the tight tolerance, or +inf, with its `Failure`. The run does not count it."""
    values, evaluation_counts = evaluator.values_at(np.array(x), range(1), lambda done, _: 1 - done)
    return float(values[0]), Failure(int(evaluation_counts.argmax()))


def value_of(evaluator: Evaluator, x: np.ndarray) -> float:
    return outcome_of(evaluator, x)[0]


def evaluate_again(record: RunRecord, evaluator: Evaluator, world: World, convert: ConvertPoints) -> None:
    """Replace the values of all points in the record. All ranks must call it."""
    old = record.summaries
    new = world.broadcast(lambda: {key: _with_new_values(old[key], evaluator, convert) for key in old})
    record.replace_values(new)


def _with_new_values(summary: IslandSummary, evaluator: Evaluator, convert: ConvertPoints) -> IslandSummary:
    def new_values(points: np.ndarray, old_values: np.ndarray) -> np.ndarray:
        is_point = np.isfinite(old_values) & np.isfinite(points).all(axis=1)
        return np.array([value_of(evaluator, x) if is_point[row] else np.inf for row, x in enumerate(points)])

    x = convert(np.vstack([summary.best.x, summary.others.x]))
    values = new_values(x, np.append(summary.best.value, summary.others.value))
    others = Point(x[1:], values[1:])
    table: Any = summary.table  # its arrays are on the host
    if table:
        ends = convert(table.end)
        table = table._replace(begin=convert(table.begin), end=ends, value=new_values(ends, table.value))
        x, values = np.vstack([x, ends]), np.append(values, table.value)
    row = np.argmin(values)
    best = Point(x[row], values[row] if values[row] < INFEASIBLE else np.float64(np.inf))
    history = summary.history.copy()
    history[:, BEST_VALUE] = np.maximum(history[:, BEST_VALUE], best.value)  # a lower value was an error
    return summary._replace(best=best, others=others, table=table, history=history)
