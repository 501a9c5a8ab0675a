"""A whole run, on the host: its stages in turn, and the fresh estimate of a noisy objective."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxfit.core.devices import platform
from jaxfit.core.gpu_failures import cause_of
from jaxfit.core.space import Space
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.driver.clock import Budget, Clock
from jaxfit.runtime.driver.interrupts import hearing
from jaxfit.runtime.driver.progress import progress_bar
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.mpi.world import World
from jaxfit.runtime.search import fresh_estimate
from jaxfit.runtime.search.fleet import Evaluators
from jaxfit.runtime.search.fresh_estimate import Estimate
from jaxfit.runtime.search.island import Island
from jaxfit.runtime.search.ledger import RunRecord
from jaxfit.runtime.search.rounds import Rounds, Stage

_FOR_REFINING = 0.1  # of a budget


class Job(NamedTuple):
    stages: Sequence[Stage]  # the search, and perhaps one that refines its best point
    evaluators: Evaluators
    space: Space
    seed: int
    budget: Budget
    began: float  # the `time.perf_counter` from which the budget counts
    earlier_seconds: float  # of those, before the run was resumed
    progress: bool | None
    world: World


class Ended(NamedTuple):
    stop_reason: str
    signal: int = 0


def run(job: Job, ledger: RunRecord, when_ready: Callable[[Evaluator], None]) -> Ended:
    """It goes on from what the ledger holds, and leaves there what it finds."""
    world = job.world
    with (
        progress_bar(job.progress if world.rank == 0 else False) as show,
        hearing(ledger.saves, world.size == 1) as signals,
    ):
        clock = Clock(job.began, job.budget, show, signals)
        try:
            with signals.at_once(world.size == 1):
                stages = [Rounds(stage, job.evaluators, job.space, job.seed, world) for stage in job.stages]
                when_ready(stages[0].fleet.evaluator)
        except KeyboardInterrupt:
            return Ended("interrupted", signals.stop)
        finally:
            ledger.compile_seconds = clock.seconds - job.earlier_seconds
        reason = _Run(job, ledger, clock, stages).to_the_end()
    signal = int(world.numbers([signals.stop]).max())
    ledger.compile_seconds += sum(stage.fleet.later_seconds for stage in stages)
    return Ended(reason, signal)


class _Run:
    def __init__(self, job: Job, ledger: RunRecord, clock: Clock, stages: list[Rounds]) -> None:
        self.job, self.ledger, self.clock, self.stages = job, ledger, clock, stages
        self.is_noisy = stages[0].fleet.evaluator.is_noisy

    def to_the_end(self) -> str:
        ledger, whole, (first, *later) = self.ledger, self.job.budget, self.stages
        budget = Budget(*fresh_estimate.rest_of(*whole[:2]), whole.target) if self.is_noisy else whole
        share = 1 - _FOR_REFINING if later else 1
        refining = sum(
            int(own.evaluation_counts.sum()) for (stage, _), own in ledger.accounts.items() if stage
        )
        evaluations = min(np.ceil(share * budget.max_evals), budget.max_evals - refining)
        self._restore(first)
        reason = self._stage(first, Budget(evaluations, share * budget.max_time, budget.target))
        best = ledger.best(self.is_noisy, stage=0)
        if later and best and reason not in ("target", "interrupted"):
            self._begin_at(later[0], best.x)
            spent = self.clock.earlier_evaluations = int(
                ledger.evaluation_counts(but_stage=later[0].number).sum()
            )
            reason = self._stage(later[0], budget._replace(max_evals=budget.max_evals - spent))
        return self._verdict(reason)

    def _verdict(self, reason: str) -> str:
        """By the value that is reported, which the search may not have seen."""
        best, target = self.ledger.best(self.is_noisy), self.job.budget.target
        value, is_met = (best.value, best.value <= target) if best else (math.inf, False)
        if best and self.is_noisy:
            estimate = self._estimated(best.x, is_parting=reason == "interrupted")
            value, is_met = estimate.mean, estimate.meets(target)
        if reason == "interrupted":
            return reason
        if is_met or math.isinf(value):
            return "target" if is_met else "failed"
        return "max_time" if reason == "target" else reason  # only a batch that was under way can undo one

    def _restore(self, rounds: Rounds) -> None:
        stored = [
            (own, self.ledger.snapshots.get((rounds.number, own.number))) for own in rounds.fleet.islands
        ]
        has_budget = self.job.budget != Budget()
        fitted = [island.restore(snapshot, has_budget) for island, snapshot in stored if snapshot]
        if not (all(fitted) or self.ledger.is_evaluated_again) and self.job.world.rank == 0:
            text = (
                "the stored state is of another release or device; the method begins anew at its best point"
            )
            warnings.warn(Caveat(Topic.METHOD_BEGINS_ANEW, text), stacklevel=2)

    def _begin_at(self, rounds: Rounds, x: np.ndarray) -> None:
        """A stored refinement goes on, unless the search before it has found a new point since."""
        old, last = rounds.fleet.islands[0], max(stage for stage, _ in self.ledger.accounts)
        stored = self.ledger.snapshots.get((last, 0))
        goes_on = last > 0 and stored and np.array_equal(stored.state.get("start", []), x)
        rounds.number = self.job.world.broadcast(lambda: last if goes_on else last + 1)
        space = self.job.space._replace(start=jax.device_put(x))
        rounds.fleet.replace(Island(0, old.algorithm, old.programs, space, self.job.seed))
        self._restore(rounds)

    def _stage(self, rounds: Rounds, budget: Budget) -> str:
        world, ledger, clock = self.job.world, self.ledger, self.clock
        try:
            if self.is_noisy:
                reason = self._with_checks(rounds, budget)
            else:
                reason = rounds.search(budget, clock, ledger)
            if ledger.saves:  # before the conclusion, which a run that was not stopped would not have drawn
                ledger.save(world.gather(rounds.snapshots(clock, True)), clock)
            rounds.conclude(budget, clock)
        except Exception as error:
            if platform() != "cpu" and world.size == 1 and cause_of(error):
                rounds.rescue(clock, ledger)
            raise
        self._note_accounts(rounds)
        return reason

    def _note_accounts(self, rounds: Rounds) -> None:
        for snapshots in self.job.world.allgather(rounds.snapshots(self.clock, False)):
            self.ledger.concluded |= {key: own.account for key, own in snapshots.items()}

    def _with_checks(self, rounds: Rounds, budget: Budget) -> str:
        """A noisy objective meets a target only by a fresh estimate. After a miss, the search goes on."""
        ledger = self.ledger
        islands = rounds.fleet.islands
        checked = self.ledger.checks.sum() * bool(rounds.number)
        while True:
            left, pause = budget.max_evals - (ledger.checks.sum() - checked), islands[0].course.next_check
            own = Budget(min(pause, left), budget.max_time) if pause else budget._replace(max_evals=left)
            reason = rounds.search(own, self.clock, ledger)
            if reason == "target":
                self._note_accounts(rounds)
                best = ledger.best(True, rounds.number)
                if best and self._estimated(best.x).meets(budget.target):
                    return reason
                pause = fresh_estimate.next_check(
                    int(ledger.evaluation_counts().sum()) - self.clock.earlier_evaluations
                )
            elif reason == "max_evals" and 0 < pause < left:
                pause = 0
            else:
                return reason
            for island in islands:
                island.course = island.course._replace(next_check=float(pause))

    def _estimated(self, x: np.ndarray, is_parting: bool = False) -> Estimate:
        ledger, clock, spent = self.ledger, self.clock, int(self.ledger.evaluation_counts().sum())

        def estimate() -> Estimate:
            def is_late() -> bool:
                return bool(clock.signals.stop) or clock.seconds >= clock.whole.max_time

            evaluator, room = self.stages[0].fleet.evaluator, clock.whole.max_evals - spent
            return fresh_estimate.of(evaluator, x, (self.job.seed, spent), room, is_late)

        if known := ledger.estimate_at(x):
            return known
        new = self.job.world.broadcast(estimate)
        if is_parting:
            ledger.parting = new
        else:
            ledger.estimate, ledger.checks = new, ledger.checks + new.evaluation_counts
        return new
