"""From the accounts of all islands to a `Result`."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxfit.algorithms.base import INFEASIBLE, Ending, Outcome
from jaxfit.core.errors import Failure
from jaxfit.core.result import Result, Rows, Start, as_rows
from jaxfit.core.space import Layout
from jaxfit.runtime.search.fresh_estimate import Estimate
from jaxfit.runtime.search.generations import Point
from jaxfit.runtime.search.island import IslandSummary
from jaxfit.runtime.search.ledger import RunRecord

_BEST_SETS = 50


def result_of(ledger: RunRecord, blank: Result, layout: Layout, is_noisy: bool) -> Result:
    """`blank` has all that the ledger does not tell."""
    accounts, names, evaluation_counts = (
        ledger.accounts,
        list(blank.best_parameters),
        ledger.evaluation_counts().tolist(),
    )
    result = replace(
        blank,
        evaluations=sum(evaluation_counts),
        sensitivities=sum(own.sensitivities for own in accounts.values()),
        failures={
            Failure(code).cause: count for code, count in enumerate(evaluation_counts) if code and count
        },
        _starts=tuple(
            row for own in accounts.values() if own.table for row in _starts(own.table, layout, names)
        ),
        _moments=as_rows(_history(accounts)),
        _tightenings=ledger.tightenings,
    )
    exact = ledger.best(is_noisy)
    if not (best := exact or (_loose_best(accounts.values()) if blank.stop_reason == "running" else None)):
        return result
    result = replace(
        result,
        best_value=float(best.value),
        best_parameters=dict(zip(names, layout.on_host(best.x).tolist(), strict=True)),
        _best_sets=_best_sets(best, list(accounts.values()), layout),
    )
    return _estimated(result, ledger.estimate_at(best.x)) if is_noisy or not exact else result


def _loose_best(accounts: Iterable[IslandSummary]) -> Point | None:
    """A slow model may search for long before the first point is computed at its own tolerance."""
    points = (Point(*point) for own in accounts for point in zip(*own.others, strict=True))
    return min((own for own in points if own.value < INFEASIBLE), key=lambda own: own.value, default=None)


def _estimated(result: Result, estimate: Estimate | None) -> Result:
    """The search's own values are its luckiest draws, or loose, so none stands as a set's value."""
    value, error = (estimate.mean, estimate.error) if estimate else (math.inf, math.nan)
    value, (best, *others) = float(value) if math.isfinite(value) else math.nan, result._best_sets
    return replace(
        result,
        best_value=value,
        standard_error=None if math.isnan(value) else error,
        _draws=estimate.draws if estimate else (0, 0),
        _best_sets=((value, *best[1:]), *((math.nan, *row[1:]) for row in others)),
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


def _history(accounts: dict[tuple[int, int], IslandSummary]) -> np.ndarray:
    """A refinement counts as more of island 0."""
    parts, before = [np.zeros((0, 5))], np.zeros(4)
    for (stage, island), account in accounts.items():
        moments = account.history[np.isfinite(account.history[:, 2])] + (before if stage else 0)
        before = before + np.where([False, True, False, True], account.history[-1], 0) * (island == 0)
        parts.append(np.c_[np.full(len(moments), island), moments])
    rows = np.concatenate(parts)
    return rows[np.argsort(rows[:, 1], kind="stable")]


def _best_sets(best: Point, accounts: list[IslandSummary], layout: Layout) -> Rows:
    """Rows of a value and all parameters. A value below the best one is the luck of a loose tolerance."""
    points = [Point(best.x[None], [best.value]), *(own.others for own in accounts)]
    points += [Point(own.table.end, own.table.value) for own in accounts if own.table]
    x, values = (np.concatenate(parts) for parts in zip(*points, strict=True))
    order = np.argsort(values, kind="stable")
    order = order[(values[order] >= best.value) & (values[order] < INFEASIBLE)][: 20 * _BEST_SETS]
    theta = layout.on_host(x[order])
    distinct = np.sort(np.unique(theta, axis=0, return_index=True)[1])[:_BEST_SETS]
    return as_rows(np.c_[values[order], theta][distinct])
