"""The evaluator for objectives that JAX cannot trace. Each row is a job for a pool of processes."""

import collections
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxfit.algorithms.protocol import Abilities, Reply, Request, penalty
from jaxfit.core.errors import Failure
from jaxfit.core.space import Layout
from jaxfit.objective.protocol import Traits
from jaxfit.runtime.evaluator import Allowance
from jaxfit.runtime.generations import Answer
from jaxfit.runtime.programs import shapes_of

_LOOK_EVERY = 0.05  # seconds


class Finished(NamedTuple):
    ticket: Any
    value: float  # meaningless after a failure
    failure: Failure = Failure.NONE
    violation: float = 0.0  # the sum of squares of the constraints that are above 0


class Pool(Protocol):
    size: int

    def submit(self, ticket: Any, argument: Any, draw: int) -> None:
        """Begin an evaluation. No more than `size` are under way at a time."""

    def collect(self, seconds: float) -> list[Finished]:
        """Those that have ended. It waits so long for the first."""

    def cancel(self) -> None:
        """End those that are under way; they are never collected."""


class HostEvaluator:
    always_rough, later_seconds = False, 0.0

    def __init__(self, pool: Pool, traits: Traits, layout: Layout, abilities: Abilities) -> None:
        self._pool, self._layout, self.is_noisy = pool, jax.device_get(layout), traits.is_noisy
        self._has_constraints, self._asynchronous = traits.has_constraints, abilities.asynchronous
        self.kind = "host", self._has_constraints
        self._waiting: collections.deque[tuple[int, np.ndarray, int]] = collections.deque()
        self._open: dict[int, list[Finished]] = {}  # by row, its samples so far
        self._under_way = 0

    def prepare(self, posted: Request, start: Callable[..., Future]) -> Any:
        return shapes_of(self._answer(len(posted.values.x), {}, np.zeros(len(Failure), int)))

    def finish_preparing(self) -> None:
        pass

    def supply(self, need: Failure, seconds_left: float) -> None:
        raise AssertionError("a host objective is whole from the start")

    def answer(self, posted: Request, allowance: Allowance) -> Answer:
        batch, sampling = jax.device_get((posted.values, posted.sampling))
        first, count = map(int, sampling or (0, 1))
        rows = [row for row in np.flatnonzero(batch.active).tolist() if row not in self._open]
        for row, theta in zip(rows, self._layout.on_host(batch.x[rows]), strict=True):
            self._open[row] = []
            self._waiting.extend((row, theta, draw) for draw in range(first, first + count))
        done: dict[int, list[Finished]] = {}
        tally = np.zeros(len(Failure), int)
        for ended in self._results(allowance) if batch.active.any() else ():
            for one in ended:
                tally[one.failure] += 1
                self._open[one.ticket].append(one)
                if len(self._open[one.ticket]) == count:
                    done[one.ticket] = self._open.pop(one.ticket)
            if self._asynchronous and done:
                break
        answer = self._answer(len(batch.x), done, tally)
        pending = batch.active & ~np.isin(np.arange(len(batch.x)), list(done))
        if self._asynchronous:
            return answer._replace(reply=answer.reply._replace(pending=pending))
        return answer._replace(whole=np.bool(not pending.any()))

    def redrawn(self, x: np.ndarray, draws: range, allowance: Allowance) -> tuple[np.ndarray, np.ndarray]:
        self._abandon()
        self._waiting.extend((0, self._layout.on_host(x), draw) for draw in draws)
        ended = [one for some in self._results(allowance) for one in some]
        values = [one.value if one.failure == Failure.NONE else math.inf for one in ended]
        return np.sort(values), np.bincount([one.failure for one in ended], minlength=len(Failure))

    def _results(self, allowance: Allowance) -> Iterator[list[Finished]]:
        """Until nothing is left, or the budget is met. Workers get new jobs before their results go on."""
        count, lowest = 0, math.inf
        ended: list[Finished] = []
        while True:
            room = allowance(count, lowest)
            while self._waiting and self._under_way < min(self._pool.size, room):
                self._pool.submit(*self._waiting.popleft())
                self._under_way += 1
            if ended:
                yield ended
            if room <= 0 or not self._under_way:
                return self._abandon()
            ended = [_judged(one) for one in self._pool.collect(_LOOK_EVERY)]
            count, self._under_way = count + len(ended), self._under_way - len(ended)
            lowest = min([lowest, *(one.value for one in ended if one.failure == Failure.NONE)])

    def _abandon(self) -> None:
        if self._under_way:
            self._pool.cancel()
        self._waiting.clear()
        self._open.clear()
        self._under_way = 0

    def _answer(self, rows: int, done: dict[int, list[Finished]], tally: np.ndarray) -> Answer:
        values, violations = np.full(rows, np.inf), np.zeros(rows)
        for row, samples in done.items():
            if all(one.failure in (Failure.NONE, Failure.BROKEN_CONSTRAINT) for one in samples):
                values[row] = math.fsum(one.value / len(samples) for one in samples)
                violations[row] = max(one.violation for one in samples)
        reply = Reply(
            np.where(violations > 0, penalty(violations), values),  # type: ignore[arg-type]
            unpenalised=values if self._has_constraints else None,  # type: ignore[arg-type]
            pending=np.zeros(rows, bool) if self._asynchronous else None,  # type: ignore[arg-type]
        )
        return Answer(reply, tally, np.int64(0), np.True_)


def _judged(one: Finished) -> Finished:
    if one.failure != Failure.NONE:
        return one
    if not (math.isfinite(one.value) and math.isfinite(one.violation)):
        return one._replace(failure=Failure.BAD_VALUE)
    return one._replace(failure=Failure.BROKEN_CONSTRAINT) if one.violation > 0 else one
