"""The run loop, on the host. Between calls of the compiled program it reads the clock and shows progress."""

import math
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.protocol import Algorithm, Ending, Outcome
from jaxfit.core.compilation import compiled
from jaxfit.objective.protocol import Objective
from jaxfit.runtime.compiled import Compiled, Setting
from jaxfit.runtime.generations import Generations, Orders, Status
from jaxfit.runtime.interrupts import interruption
from jaxfit.runtime.progress import Show, progress_bar

_CALL_SECONDS = 0.05
_programs: "weakref.WeakKeyDictionary[Objective, dict]" = weakref.WeakKeyDictionary()


class Budget(NamedTuple):
    max_evals: float = math.inf
    max_time: float = math.inf
    target: float = -math.inf


class Ended(NamedTuple):
    status: Status | None  # None if it was interrupted while compiling
    table: Outcome | None  # of starts
    stop_reason: str
    compile_seconds: float


class _Programs(NamedTuple):
    begin: Callable[..., Any]
    advance: Callable[..., Any]
    table: Callable[..., Any] | None


def run(
    objective: Objective,
    algorithm: Algorithm,
    setting: Setting,
    seed: int,
    budget: Budget,
    began: float,
    progress: bool | None,
) -> Ended:
    """`began` is the `time.perf_counter` from which the budget counts."""
    orders = Orders(np.int64(1), np.float64(budget.max_evals), np.float64(budget.target), np.False_)
    setting = jax.device_put(setting)
    with progress_bar(progress) as show:
        try:
            programs = _compile(objective, algorithm, setting, orders)
        except KeyboardInterrupt:
            return Ended(None, None, "interrupted", time.perf_counter() - began)
        compile_seconds = time.perf_counter() - began
        return Ended(*_search(programs, setting, seed, orders, budget, began, show), compile_seconds)


def _compile(objective: Objective, algorithm: Algorithm, setting: Setting, orders: Orders) -> _Programs:
    known, key = _programs.setdefault(objective, {}), (algorithm, setting.space.dimension)
    if key not in known:
        generations = Generations(algorithm, Compiled(objective))
        begin: Any = compiled(generations.begin, np.int64(0), setting)
        run = begin(np.int64(0), setting)
        table = compiled(algorithm.table, run.search) if hasattr(algorithm, "table") else None
        known[key] = _Programs(begin, compiled(generations.advance, run, setting, orders), table)
    return known[key]


def _search(
    programs: _Programs, setting: Setting, seed: int, orders: Orders, budget: Budget, began: float, show: Show
) -> tuple[Status, Outcome | None, str]:
    run, reason = programs.begin(np.int64(seed), setting), None
    with interruption() as interrupted:
        while reason is None:
            before = time.perf_counter()
            run = programs.advance(run, setting, orders)
            status = jax.device_get(run.status)
            now, evaluations = time.perf_counter(), int(status.tally.sum())
            share = max(evaluations / budget.max_evals, (now - began) / budget.max_time)
            show(share or None, min(status.best.value, status.candidate.value), evaluations)
            reason = "interrupted" if interrupted.is_set() else _reason(status, budget, now - began)
            # How many generations a call takes has no effect on the search.
            seconds = min(_CALL_SECONDS, (budget.max_time - (now - began)) / 2)
            fitting = int(orders.generations * min(seconds / (now - before), 4))
            orders = orders._replace(generations=np.int64(max(fitting, 1)))
        table = jax.device_get(programs.table(run.search)) if programs.table else None
        if status.candidate.value < status.best.value:
            closing = orders._replace(generations=np.int64(1), closing=np.True_)
            status = jax.device_get(programs.advance(run, setting, closing).status)
    if reason != "interrupted" and status.best.value <= budget.target:
        reason = "target"
    return status, table, reason if reason == "interrupted" or math.isfinite(status.best.value) else "failed"


def _reason(status: Status, budget: Budget, seconds: float) -> str | None:
    reasons = {
        "target": status.best.value <= budget.target,
        "converged": status.ending != Ending.RUNNING,
        "max_evals": status.tally.sum() >= budget.max_evals,
        "max_time": seconds >= budget.max_time,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
