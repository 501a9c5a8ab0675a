"""Evaluates all points of a run again, after its values have moved. Old and new values are never mixed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.core.errors import Failure
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.mpi.world import World
from jaxfit.runtime.search.generations import Point
from jaxfit.runtime.search.island import IslandSummary, Snapshot
from jaxfit.runtime.search.ledger import Key, RunRecord

Convert = Callable[[np.ndarray], np.ndarray]  # points, from the space in which they were stored


def outcome_of(evaluator: Evaluator, x: np.ndarray) -> tuple[float, Failure]:
    """At the problem's own tolerance; the value is infinite for a failure. It is not counted."""
    values, evaluation_counts = evaluator.redrawn(np.array(x), range(1), lambda done, _: 1 - done)
    return float(values[0]), Failure(int(evaluation_counts.argmax()))


def value_of(evaluator: Evaluator, x: np.ndarray) -> float:
    return outcome_of(evaluator, x)[0]


def evaluate_again(
    ledger: RunRecord, evaluator: Evaluator, world: World, convert: Convert = np.array
) -> None:
    """All ranks call it. The methods' states hold old values, so each begins anew at its best point."""

    def snapshots() -> dict[Key, Snapshot]:
        accounts = ledger.accounts.items()
        return {key: Snapshot(_evaluated(account, evaluator, convert), {}) for key, account in accounts}

    ledger.snapshots, ledger.concluded = world.broadcast(snapshots), {}
    ledger.estimate, ledger.is_evaluated_again = None, True


def _evaluated(account: IslandSummary, evaluator: Evaluator, convert: Convert) -> IslandSummary:
    def values(points: np.ndarray, has_begun: np.ndarray) -> np.ndarray:
        is_point = has_begun & np.isfinite(points).all(axis=1)
        return np.array([value_of(evaluator, x) if is_point[row] else np.inf for row, x in enumerate(points)])

    x = convert(np.vstack([account.best.x, account.others.x]))
    points = Point(x, values(x, np.isfinite(np.append(account.best.value, account.others.value))))
    others = Point(x[1:], points.value[1:])
    table: Any = account.table  # its arrays are on the host
    if table:
        ends = convert(table.end)
        table = table._replace(
            begin=convert(table.begin), end=ends, value=values(ends, np.isfinite(table.value))
        )
        points = Point(np.vstack([x, ends]), np.append(points.value, table.value))
    row = np.argmin(points.value)
    best = Point(points.x[row], points.value[row] if points.value[row] < INFEASIBLE else np.float64(np.inf))
    history = account.history.copy()
    history[:, 2] = np.maximum(history[:, 2], best.value)  # a lower value of the past was an error
    return account._replace(best=best, others=others, table=table, history=history)
