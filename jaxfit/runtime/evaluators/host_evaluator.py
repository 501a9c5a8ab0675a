"""The evaluator for objectives that JAX cannot trace. Each row is a job for a pool of processes."""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.base import Abilities, Reply, Request, penalty
from jaxfit.core.errors import Failure
from jaxfit.core.space import ParameterLayout
from jaxfit.objective.protocol import ObjectiveTraits
from jaxfit.programs.compiler import Compiler
from jaxfit.runtime.evaluators.base import Allowance, Answer, Evaluator, Looseness, MissingPart, shapes_of
from jaxfit.runtime.host.worker_process import JobResult
from jaxfit.runtime.host.workers import Finished, Workers

_POLL_SECONDS = 0.05
# A run ends after this many failures of one kind, if no evaluation has worked yet. It has more patience with
# NaN, which may be a model's way to rule out most of the space.
_PATIENCE = {
    Failure.RAISED: 100,
    Failure.CRASHED: 100,
    Failure.NO_NUMBER: 100,
    Failure.TIMED_OUT: 30,
    Failure.BAD_VALUE: 1000,
}


class _Row(NamedTuple):
    """A row of the batch. Under noise it takes several evaluations, whose mean is its value."""

    number: int
    samples: list[JobResult]  # so far


class _QueuedJob(NamedTuple):
    row: _Row
    theta: list[float]
    draw: int


class HostEvaluator(Evaluator):
    """Evaluates the rows of a batch in a pool of workers.

    To an asynchronous algorithm it answers as soon as one row is done. The other rows stay open: their jobs
    go on while the algorithm takes its step, and the next request names them again.
    """

    looseness = Looseness.NONE

    def __init__(
        self, pool: Workers, traits: ObjectiveTraits, layout: ParameterLayout, abilities: Abilities
    ) -> None:
        self._pool, self._layout, self.is_noisy = pool, jax.device_get(layout), traits.is_noisy
        self._has_constraints, self._asynchronous = traits.has_constraints, abilities.asynchronous
        self.answer_form = "host", self._has_constraints
        self._queue: collections.deque[_QueuedJob] = collections.deque()
        self._open_rows: dict[int, _Row] = {}
        self._last_x = np.zeros(())  # the points of the last request
        self._under_way = 0  # jobs in the pool
        self._evaluation_counts = np.zeros(len(Failure), int)

    @property
    def is_hopeless(self) -> bool:
        """Whether so many evaluations have failed, and none has worked, that the run should end."""
        counts = self._evaluation_counts
        if counts[Failure.NONE] or counts[Failure.BROKEN_CONSTRAINT]:
            return False
        return any(counts[failure] >= limit for failure, limit in _PATIENCE.items())

    def prepare(self, request: Request, compiler: Compiler, is_quick: bool) -> Any:
        return shapes_of(self._answer(request.values.x.shape[0], {}, np.zeros(len(Failure), int)))

    def answer(self, request: Request, allowance: Allowance) -> Answer:
        x, active = np.array(request.values.x), np.array(request.values.active)
        first_draw, draws = map(int, request.sampling or (0, 1))
        self._enqueue(x, active, range(first_draw, first_draw + draws))
        done: dict[int, list[JobResult]] = {}
        counts_before = self._evaluation_counts.copy()
        for results in self._results(allowance) if active.any() else ():
            for row, result in results:
                row.samples.append(result)
                # The row may have been given another point while this job was under way.
                is_current = self._open_rows.get(row.number) is row
                if is_current and len(row.samples) == draws:
                    del self._open_rows[row.number]
                    done[row.number] = row.samples
            if self._asynchronous and done:
                break
        answer = self._answer(len(x), done, self._evaluation_counts - counts_before)
        active[list(done)] = False
        if self._asynchronous:
            return answer._replace(reply=answer.reply._replace(pending=active))  # type: ignore[arg-type]
        return answer._replace(is_complete=np.bool(not active.any()))

    def values_at(self, x: np.ndarray, draws: range, allowance: Allowance) -> tuple[np.ndarray, np.ndarray]:
        self._abandon()
        theta, counts_before = self._layout.on_host(x).tolist(), self._evaluation_counts.copy()
        self._queue.extend(_QueuedJob(_Row(0, []), theta, draw) for draw in draws)
        values = [
            result.value if result.failure == Failure.NONE else math.inf
            for results in self._results(allowance)
            for _, result in results
        ]
        # Sorted, so that their mean does not depend on the order in which they end.
        return np.sort(values), self._evaluation_counts - counts_before

    def _enqueue(self, x: np.ndarray, active: np.ndarray, draws: range) -> None:
        """Queue the jobs of the active rows. A row that is under way with the same point just goes on."""
        if not active.any():
            return self._abandon()
        changed = np.flatnonzero(~active | (x != self._last_x).any(axis=1)).tolist()
        self._last_x = x
        if stale := {number for number in changed if self._open_rows.pop(number, None)}:
            self._queue = collections.deque(job for job in self._queue if job.row.number not in stale)
        new = [number for number in np.flatnonzero(active).tolist() if number not in self._open_rows]
        for number, theta in zip(new, self._layout.on_host(x[new]).tolist(), strict=True):
            row = self._open_rows[number] = _Row(number, [])
            self._queue.extend(_QueuedJob(row, theta, draw) for draw in draws)

    def _results(self, allowance: Allowance) -> Iterator[list[Finished]]:
        """Yield results as they come, until no job is left or the budget is met.

        Workers get their next jobs before the results are yielded, so that none waits for the algorithm.
        """
        count, lowest = 0, math.inf
        results: list[Finished] = []
        while True:
            room = allowance(count, lowest)
            while self._queue and self._under_way < min(self._pool.size, room):
                self._pool.submit(*self._queue.popleft())
                self._under_way += 1
            if results:
                yield results
            if room <= 0 or not self._under_way:
                return self._abandon()
            results = self._pool.collect(_POLL_SECONDS)
            for _, result in results:
                self._evaluation_counts[result.failure] += 1
                if result.failure == Failure.NONE:
                    lowest = min(lowest, result.value)
            count += len(results)
            self._under_way -= len(results)

    def _abandon(self) -> None:
        """Drop the jobs that are queued or under way."""
        if self._under_way:
            self._pool.cancel()
        self._queue.clear()
        self._open_rows.clear()
        self._under_way = 0

    def _answer(self, rows: int, done: dict[int, list[JobResult]], evaluation_counts: np.ndarray) -> Answer:
        """Return the answer to a batch of so many `rows`. One that is not `done` has the value +inf."""
        values, violations = np.full(rows, np.inf), np.zeros(rows)
        for row, samples in done.items():
            if all(sample.failure in (Failure.NONE, Failure.BROKEN_CONSTRAINT) for sample in samples):
                values[row] = math.fsum(sample.value / len(samples) for sample in samples)
                violations[row] = max(sample.violation for sample in samples)
        reply = Reply(
            np.where(violations > 0, penalty(violations), values),  # type: ignore[arg-type]
            unpenalised=values if self._has_constraints else None,  # type: ignore[arg-type]
            pending=np.zeros(rows, bool) if self._asynchronous else None,  # type: ignore[arg-type]
        )
        return Answer(reply, evaluation_counts, np.int64(0), np.int64(MissingPart.NONE), np.True_)
