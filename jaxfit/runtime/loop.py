"""The run loop, on the host. Now and then it reads the clock and shows progress."""

import math
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.protocol import Algorithm, Ending, Outcome
from jaxfit.core.errors import Failure
from jaxfit.core.space import Space
from jaxfit.runtime import fresh_estimate
from jaxfit.runtime.evaluator import Evaluator, Fusing
from jaxfit.runtime.fresh_estimate import Estimate
from jaxfit.runtime.generations import Orders, Point, Status
from jaxfit.runtime.interrupts import interruption
from jaxfit.runtime.programs import Programs, programs_for
from jaxfit.runtime.progress import Show, progress_bar

_LOOK_EVERY = 0.02  # seconds
_WORTH_FUSING = 3  # seconds that must be left
_FOR_REFINING = 0.1  # of a budget


class Budget(NamedTuple):
    max_evals: float = math.inf
    max_time: float = math.inf
    target: float = -math.inf


class Stage(NamedTuple):
    algorithm: Algorithm
    evaluator: Evaluator


class Ended(NamedTuple):
    status: Status | None  # None if it was interrupted while compiling
    table: Outcome | None  # of starts
    stop_reason: str
    compile_seconds: float
    standard_error: float | None = None


class _Clock(NamedTuple):
    began: float
    whole: Budget  # of the run
    show: Show
    interrupted: threading.Event

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def report(self, evaluations: int, best: float) -> None:
        share = max(evaluations / self.whole.max_evals, self.seconds / self.whole.max_time)
        self.show(share or None, best, evaluations)


def run(
    stages: Sequence[Stage], space: Space, seed: int, budget: Budget, began: float, progress: bool | None
) -> Ended:
    """A later stage begins at the best point so far. The budget counts from the `perf_counter` `began`."""
    evaluator = stages[0].evaluator
    orders = Orders(
        np.float64(0), np.float64(0), np.bool(budget != Budget()), np.bool(evaluator.always_rough), np.False_
    )
    with progress_bar(progress) as show:
        try:
            programs = [programs_for(*stage, space, orders) for stage in stages]
        except KeyboardInterrupt:
            return Ended(None, None, "interrupted", time.perf_counter() - began)
        compile_seconds = time.perf_counter() - began
        with interruption() as interrupted:
            clock, own = _Clock(began, budget, show, interrupted), budget
            if evaluator.is_noisy:
                own = Budget(*fresh_estimate.rest_of(*budget[:2]), budget.target)
            search = _Search(programs[0], stages[0], space, seed, orders, clock)
            reason = search.until_stopped(own if len(stages) == 1 else _before_refining(own, clock.seconds))
            table = jax.device_get(programs[0].table(search.run.search))
            if len(stages) > 1 and reason not in ("target", "interrupted") and search.has_value:
                search = search.followed_by(programs[1], stages[1])
                reason = search.until_stopped(own)
            status, error = search.concluded()
    if reason != "interrupted" and not budget.target < status.best.value < math.inf:
        reason = "target" if math.isfinite(status.best.value) else "failed"
    compile_seconds += sum(stage.evaluator.later_seconds for stage in stages)
    return Ended(status, table, reason, compile_seconds, error)


def _before_refining(budget: Budget, seconds: float) -> Budget:
    share = 1 - _FOR_REFINING
    return Budget(
        np.ceil(share * budget.max_evals), seconds + share * (budget.max_time - seconds), budget.target
    )


class _Search:
    def __init__(
        self, programs: Programs, stage: Stage, space: Space, seed: int, orders: Orders, clock: _Clock
    ) -> None:
        self.programs, (self.algorithm, self.evaluator), self.space = programs, stage, space
        self.seed, self.orders, self.clock = seed, orders, clock
        self.run, self.posted = programs.begin(np.int64(seed), space)
        self.status: Status = jax.tree.map(np.array, self.run.status)
        self.estimate: Estimate | None = None
        self._fuses_at = (
            self.evaluator.fuses_at(*clock.whole[:2]) if isinstance(self.evaluator, Fusing) else math.inf
        )
        self._fused: Any = None

    @property
    def has_value(self) -> bool:
        return math.isfinite(self.status.best.value)

    @property
    def evaluations(self) -> int:
        return int(self.status.tally.sum())

    def followed_by(self, programs: Programs, stage: Stage) -> "_Search":
        space = self.space._replace(start=jax.device_put(self.status.best.x))
        later = _Search(programs, stage, space, self.seed, self.orders, self.clock)
        # Under noise the later search meets other random numbers, so the earlier value is no yardstick.
        best = (
            self.status.best._replace(value=np.float64(np.inf))
            if self.evaluator.is_noisy
            else self.status.best
        )
        later._take(
            later.status._replace(best=best, tally=self.status.tally, sensitivities=self.status.sensitivities)
        )
        return later

    def _take(self, status: Status) -> None:
        self.status, self.run = (
            status,
            self.run._replace(status=jax.device_put(jax.tree.map(np.array, status))),
        )

    def _advance(self, budget: Budget, steps: int, halt: bool = False) -> None:
        """With compiled code, nothing returns to the host before the last step."""

        def allowance(more: int, lowest: float) -> float:
            status = self.run.status
            evaluations, lowest = (
                int(np.sum(np.array(status.tally))) + more,
                min(lowest, float(status.best.value)),
            )
            self.clock.report(evaluations, lowest)
            met = lowest <= budget.target and not self.evaluator.is_noisy
            over = halt or met or self.clock.interrupted.is_set() or self.clock.seconds >= budget.max_time
            return 0 if over else budget.max_evals - evaluations

        orders = jax.device_put(
            self.orders._replace(
                max_evals=np.float64(budget.max_evals), target=np.float64(budget.target), halt=np.bool(halt)
            )
        )
        if self._fused:
            self.run, self.posted = self._fused(self.run, self.posted, orders, np.int64(steps))
        else:
            for _ in range(steps):
                answer = self.evaluator.answer(self.posted, allowance)
                self.run, self.posted = self.programs.step(self.run, self.posted, answer, self.space, orders)
        self.status = jax.tree.map(np.array, self.run.status)  # a copy, as the next step reuses the memory

    def until_stopped(self, budget: Budget) -> str:
        """A noisy objective meets a target only by a fresh estimate. After a miss, the search goes on."""
        reason = self._search(budget)
        while reason == "target" and self.evaluator.is_noisy:
            if self._estimated().meets(budget.target):
                break
            pause = min(fresh_estimate.next_check(self.evaluations), budget.max_evals)
            reason = self._search(Budget(pause, budget.max_time))
            if reason == "max_evals" and pause < budget.max_evals:
                reason = self._search(budget)
        # One step takes the last answer, and one more that to the check of the candidate.
        self._advance(budget, 2, halt=True)
        while self.status.lacks:
            self._supply(math.inf)
            self._advance(budget, 2, halt=True)
        return reason

    def _search(self, budget: Budget) -> str:
        """How many steps pass between two looks at the clock has no effect on the search."""
        steps, clock = 1, self.clock
        while True:
            try:
                self._supply(budget.max_time - clock.seconds)
                self._fuse_if_due(budget.max_time - clock.seconds)
            except KeyboardInterrupt:
                return "interrupted"
            before, to_fusing = clock.seconds, self._fuses_at - int(self.status.generation)
            self._advance(budget, int(min(steps, to_fusing)) if to_fusing > 0 else steps)
            now, status = clock.seconds, self.status
            clock.report(self.evaluations, float(min(status.best.value, status.candidate.value)))
            if reason := "interrupted" if clock.interrupted.is_set() else _reason(status, budget, now):
                return reason
            seconds = min(_LOOK_EVERY, (budget.max_time - now) / 2)
            steps = max(int(steps * min(seconds / (now - before), 8)), 1)

    def _supply(self, seconds_left: float) -> None:
        if self.status.lacks:
            self.evaluator.supply(Failure(int(self.status.lacks)), seconds_left)
            self._fused = None

    def _fuse_if_due(self, seconds_left: float) -> None:
        if not self._fused and self.status.generation >= self._fuses_at and seconds_left > _WORTH_FUSING:
            assert isinstance(self.evaluator, Fusing)
            self._fused = self.evaluator.fused(self.algorithm, self.run, self.orders)

    def _estimated(self) -> Estimate:
        x, clock = self.status.best.x, self.clock
        if self.estimate is None or not np.array_equal(self.estimate.x, x):

            def is_late() -> bool:
                return clock.interrupted.is_set() or clock.seconds >= clock.whole.max_time

            spent = self.evaluations
            self.estimate = fresh_estimate.of(
                self.evaluator, x, (self.seed, spent), clock.whole.max_evals - spent, is_late
            )
            self._take(self.status._replace(tally=self.status.tally + self.estimate.tally))
        return self.estimate

    def concluded(self) -> tuple[Status, float | None]:
        if not (self.evaluator.is_noisy and self.has_value):
            return self.status, None
        estimate = self._estimated()
        return self.status._replace(best=Point(estimate.x, estimate.mean)), estimate.error


def _reason(status: Status, budget: Budget, seconds: float) -> str | None:
    reasons = {
        "target": status.best.value <= budget.target,
        "converged": status.ending != Ending.RUNNING,
        "max_evals": status.tally.sum() >= budget.max_evals,
        "max_time": seconds >= budget.max_time,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
