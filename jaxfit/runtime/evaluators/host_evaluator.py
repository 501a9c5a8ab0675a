"""The evaluator for objectives that JAX cannot trace. Each row is a job for a pool of processes."""

import collections
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxfit.algorithms.base import Abilities, Reply, Request, penalty
from jaxfit.core.errors import Failure
from jaxfit.core.space import Layout
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.protocol import ObjectiveTraits
from jaxfit.runtime.evaluators.base import Allowance
from jaxfit.runtime.search.generations import Answer, Looseness
from jaxfit.runtime.search.programs import shapes_of

_LOOK_EVERY = 0.05  # seconds
# Failures from the start on that end a run. NaN may be a model's way to rule out most of the space.
_PATIENCE = {
    Failure.RAISED: 100,
    Failure.CRASHED: 100,
    Failure.NO_NUMBER: 100,
    Failure.TIMED_OUT: 30,
    Failure.BAD_VALUE: 1000,
}


class Finished(NamedTuple):
    ticket: Any
    value: float  # meaningless after a failure
    failure: Failure = Failure.NONE
    violation: float = 0.0  # the sum of squares of the constraints that are above 0
    cause: str = ""  # of a failure, in more detail


class Pool(Protocol):
    size: int

    def submit(self, ticket: Any, argument: Any, draw: int) -> None:
        """Begin an evaluation. No more than `size` are under way at a time."""

    def collect(self, seconds: float) -> list[Finished]:
        """Those that have ended. It waits so long for the first."""

    def cancel(self) -> None:
        """End those that are under way; they are never collected."""


class _Row(NamedTuple):
    number: int
    samples: list[Finished]  # so far


class HostEvaluator:
    looseness, later_seconds = Looseness.NONE, 0.0

    def __init__(self, pool: Pool, traits: ObjectiveTraits, layout: Layout, abilities: Abilities) -> None:
        self._pool, self._layout, self.is_noisy = pool, jax.device_get(layout), traits.is_noisy
        self._has_constraints, self._asynchronous = traits.has_constraints, abilities.asynchronous
        self.kind = "host", self._has_constraints
        self._waiting: collections.deque[tuple[_Row, list[float], int]] = collections.deque()
        self._open: dict[int, _Row] = {}
        self._asked = np.zeros(())  # the last batch
        self._under_way = 0
        self._evaluation_counts = np.zeros(len(Failure), int)

    @property
    def is_hopeless(self) -> bool:
        """Whether so many evaluations have failed, and none has worked, that the run should end."""
        worked = self._evaluation_counts[Failure.NONE] or self._evaluation_counts[Failure.BROKEN_CONSTRAINT]
        return not worked and any(
            self._evaluation_counts[failure] >= most for failure, most in _PATIENCE.items()
        )

    def prepare(self, posted: Request, start: Callable[..., Future]) -> Any:
        return shapes_of(self._answer(posted.values.x.shape[0], {}, np.zeros(len(Failure), int)))

    def finish_preparing(self) -> None:
        pass

    def supply(self, need: Failure, seconds_left: float) -> None:
        raise AssertionError("a host objective is whole from the start")

    def answer(self, posted: Request, allowance: Allowance) -> Answer:
        x, active, _ = map(np.array, posted.values)
        first, count = map(int, posted.sampling or (0, 1))
        self._queue(x, active, range(first, first + count))
        done: dict[int, list[Finished]] = {}
        before = self._evaluation_counts.copy()
        for ended in self._results(allowance) if active.any() else ():
            for one in ended:
                row: _Row = one.ticket
                row.samples.append(one._replace(ticket=None))
                if len(row.samples) == count and self._open.get(row.number) is row:
                    done[row.number] = self._open.pop(row.number).samples
            if self._asynchronous and done:
                break
        answer = self._answer(len(x), done, self._evaluation_counts - before)
        active[list(done)] = False
        if self._asynchronous:
            return answer._replace(reply=answer.reply._replace(pending=active))  # type: ignore[arg-type]
        return answer._replace(whole=np.bool(not active.any()))

    def _queue(self, x: np.ndarray, active: np.ndarray, draws: range) -> None:
        """Rows that are under way go on, if they are asked for again."""
        if not active.any():
            return self._abandon()
        changed = np.flatnonzero(~active | (x != self._asked).any(axis=1)).tolist()
        self._asked = x
        if stale := {number for number in changed if self._open.pop(number, None)}:
            self._waiting = collections.deque(job for job in self._waiting if job[0].number not in stale)
        new = [number for number in np.flatnonzero(active).tolist() if number not in self._open]
        for number, theta in zip(new, self._layout.on_host(x[new]).tolist(), strict=True):
            row = self._open[number] = _Row(number, [])
            self._waiting.extend((row, theta, draw) for draw in draws)

    def at(self, accuracy: Accuracy) -> "HostEvaluator":
        return self  # a user's program has no tolerances that jaxfit knows

    def redrawn(self, x: np.ndarray, draws: range, allowance: Allowance) -> tuple[np.ndarray, np.ndarray]:
        self._abandon()
        theta, before = self._layout.on_host(x).tolist(), self._evaluation_counts.copy()
        self._waiting.extend((_Row(0, []), theta, draw) for draw in draws)
        ended = [one for some in self._results(allowance) for one in some]
        values = [one.value if one.failure == Failure.NONE else math.inf for one in ended]
        return np.sort(values), self._evaluation_counts - before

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
            ended = [judged(one) for one in self._pool.collect(_LOOK_EVERY)]
            for one in ended:
                self._evaluation_counts[one.failure] += 1
            count, self._under_way = count + len(ended), self._under_way - len(ended)
            lowest = min([lowest, *(one.value for one in ended if one.failure == Failure.NONE)])

    def _abandon(self) -> None:
        if self._under_way:
            self._pool.cancel()
        self._waiting.clear()
        self._open.clear()
        self._under_way = 0

    def _answer(self, rows: int, done: dict[int, list[Finished]], evaluation_counts: np.ndarray) -> Answer:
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
        return Answer(reply, evaluation_counts, np.int64(0), np.True_)


def judged(one: Finished) -> Finished:
    if one.failure != Failure.NONE:
        return one
    if not (math.isfinite(one.value) and math.isfinite(one.violation)):
        return one._replace(failure=Failure.BAD_VALUE)
    return one._replace(failure=Failure.BROKEN_CONSTRAINT) if one.violation > 0 else one
