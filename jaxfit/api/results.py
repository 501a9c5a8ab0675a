"""From the accounts of all islands to a `Result`."""

import math
from dataclasses import replace

import numpy as np

from jaxfit.algorithms.protocol import INFEASIBLE, Ending, Outcome
from jaxfit.core.errors import Failure
from jaxfit.core.result import Result, Start
from jaxfit.core.space import Layout
from jaxfit.runtime.generations import Point
from jaxfit.runtime.island import Account
from jaxfit.runtime.ledger import Ledger

_BEST_SETS = 50


def result_of(ledger: Ledger, blank: Result, layout: Layout, is_noisy: bool) -> Result:
    """`blank` has all that the ledger does not tell."""
    accounts, names, tally = ledger.accounts, list(blank.best_parameters), ledger.tally().tolist()
    best, error = ledger.best(is_noisy), None
    if best and ledger.estimate and np.array_equal(ledger.estimate.x, best.x):
        best, error = Point(best.x, ledger.estimate.mean), ledger.estimate.error
    result = replace(
        blank,
        evaluations=sum(tally),
        sensitivities=sum(own.sensitivities for own in accounts.values()),
        failures={Failure(code).cause: count for code, count in enumerate(tally) if code and count},
        _starts=tuple(
            row for own in accounts.values() if own.table for row in _starts(own.table, layout, names)
        ),
        _history=_history(accounts),
    )
    if not best or math.isinf(best.value):
        return result
    return replace(
        result,
        best_value=float(best.value),
        best_parameters=dict(zip(names, layout.on_host(best.x).tolist(), strict=True)),
        standard_error=error,
        _best_sets=_best_sets(best, list(accounts.values()), layout),
    )


def _starts(table: Outcome, layout: Layout, names: list[str]) -> tuple[Start, ...]:
    begun = np.isfinite(table.value) | (table.ending != Ending.RUNNING)
    begin, end, *rest = (np.asarray(column)[begun] for column in table)
    rows = zip(layout.on_host(begin).tolist(), layout.on_host(end).tolist(), *rest, strict=True)
    return tuple(
        Start(
            dict(zip(names, begin, strict=True)),
            dict(zip(names, end, strict=True)),
            float(value) if value < INFEASIBLE else math.nan,
            int(iterations),
            "unfinished" if ending == Ending.RUNNING else Ending(ending).name.lower(),
        )
        for begin, end, value, iterations, ending in rows
    )


def _history(accounts: dict[tuple[int, int], Account]) -> np.ndarray:
    """A refinement counts as more of island 0."""
    parts, before = [np.zeros((0, 5))], np.zeros(4)
    for (stage, island), account in accounts.items():
        moments = account.history[np.isfinite(account.history[:, 2])] + (before if stage else 0)
        before = before + np.where([False, True, False, True], account.history[-1], 0) * (island == 0)
        parts.append(np.c_[np.full(len(moments), island), moments])
    rows = np.concatenate(parts)
    return rows[np.argsort(rows[:, 1], kind="stable")]


def _best_sets(best: Point, accounts: list[Account], layout: Layout) -> np.ndarray:
    """Rows of a value and all parameters. A value below the best one is the luck of a loose tolerance."""
    points = [Point(best.x[None], [best.value]), *(own.others for own in accounts)]
    points += [Point(own.table.end, own.table.value) for own in accounts if own.table]
    x, values = (np.concatenate(parts) for parts in zip(*points, strict=True))
    order = np.argsort(values, kind="stable")
    order = order[(values[order] >= best.value) & (values[order] < INFEASIBLE)][: 20 * _BEST_SETS]
    theta = layout.on_host(x[order])
    distinct = np.sort(np.unique(theta, axis=0, return_index=True)[1])[:_BEST_SETS]
    return np.c_[values[order], theta][distinct]
