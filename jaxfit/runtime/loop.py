"""The run loop, on the host. Now and then it reads the clock and shows progress."""

import math
import threading
import time
from typing import NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.protocol import Algorithm, Ending, Outcome
from jaxfit.core.errors import Failure
from jaxfit.objective.protocol import Objective
from jaxfit.runtime.compiled import Setting
from jaxfit.runtime.generations import Orders, Status
from jaxfit.runtime.interrupts import interruption
from jaxfit.runtime.programs import Programs
from jaxfit.runtime.progress import Show, progress_bar

_LOOK_EVERY = 0.02  # seconds
_WORTH_COMPILING = 5  # seconds that must be left, or the time would go into compiling alone


class Budget(NamedTuple):
    max_evals: float = math.inf
    max_time: float = math.inf
    target: float = -math.inf


class Ended(NamedTuple):
    status: Status | None  # None if it was interrupted while compiling
    table: Outcome | None  # of starts
    stop_reason: str
    compile_seconds: float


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
    orders = Orders(
        np.float64(budget.max_evals),
        np.float64(budget.target),
        np.bool(budget != Budget()),
        np.bool(objective.traits.always_rough),
        np.False_,
    )
    setting = jax.device_put(setting)
    with progress_bar(progress) as show:
        try:
            programs = Programs(objective, algorithm, setting, orders)
        except KeyboardInterrupt:
            return Ended(None, None, "interrupted", time.perf_counter() - began)
        first_compile = time.perf_counter() - began
        search = _Search(programs, setting, seed)
        with interruption() as interrupted:
            reason = _until_stopped(search, orders, budget, began, show, interrupted)
            # One step takes the last answer, and one more that to the check of the candidate.
            while (status := search.advance(orders._replace(halt=np.True_), steps=2)).lacks:
                programs.add(Failure(int(status.lacks)))
            table = jax.device_get(programs.table(search.run.search))
    if reason != "interrupted" and not budget.target < status.best.value < math.inf:
        reason = "target" if math.isfinite(status.best.value) else "failed"
    return Ended(status, table, reason, first_compile + programs.later_seconds)


class _Search:
    def __init__(self, programs: Programs, setting: Setting, seed: int) -> None:
        self.programs, self.setting = programs, setting
        self.run, self.posted = programs.begin(np.int64(seed), setting.space)

    def advance(self, orders: Orders, steps: int) -> Status:
        """Nothing returns to the host before the last step."""
        orders, programs = jax.device_put(orders), self.programs
        for _ in range(steps):
            answer = programs.answer(self.posted)
            self.run, self.posted = programs.step(self.run, self.posted, answer, self.setting.space, orders)
        return jax.tree.map(np.array, self.run.status)  # a copy, as the next step reuses the memory


def _until_stopped(
    search: _Search, orders: Orders, budget: Budget, began: float, show: Show, interrupted: threading.Event
) -> str:
    """How many steps pass between two looks at the clock has no effect on the search."""
    steps = 1
    while True:
        before = time.perf_counter()
        status = search.advance(orders, steps)
        now, evaluations = time.perf_counter(), int(status.tally.sum())
        share = max(evaluations / budget.max_evals, (now - began) / budget.max_time)
        show(share or None, float(min(status.best.value, status.candidate.value)), evaluations)
        if reason := "interrupted" if interrupted.is_set() else _reason(status, budget, now - began):
            return reason
        if status.lacks == Failure.NEEDS_SENSITIVITIES and budget.max_time - (now - began) < _WORTH_COMPILING:
            search.programs.do_without_sensitivities()
        elif status.lacks:
            try:
                search.programs.add(Failure(int(status.lacks)))
            except KeyboardInterrupt:
                return "interrupted"
        seconds = min(_LOOK_EVERY, (budget.max_time - (now - began)) / 2)
        steps = max(int(steps * min(seconds / (now - before), 2)), 1)


def _reason(status: Status, budget: Budget, seconds: float) -> str | None:
    reasons = {
        "target": status.best.value <= budget.target,
        "converged": status.ending != Ending.RUNNING,
        "max_evals": status.tally.sum() >= budget.max_evals,
        "max_time": seconds >= budget.max_time,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
