"""One stage of a run: its islands search and migrate, until there is a reason to stop.

The host queues some steps on the device, and then takes a look: it waits, and reads the islands' status. At a
meeting, the ranks combine what they have read. The clock decides when looks and meetings happen.

A round is the generations between two migrations, and in it each island may spend a fixed share of the
evaluations that are left. So the course of a synchronous search depends neither on the clock, nor on which
rank holds which island.
"""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfit.core.gpu_failures import failure_of
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.driver.budget import Budget
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.mpi.collectives import World
from jaxfit.runtime.search.exchange import Exchange
from jaxfit.runtime.search.island import Island, IslandSnapshot
from jaxfit.runtime.search.local_islands import LocalIslands, SearchPlan, SearchStage
from jaxfit.runtime.search.record import IslandKey, RunRecord

_LOOK_EVERY = 0.02  # seconds between two looks of the host at the islands
_MAX_SECONDS_APART = 60  # after which ranks meet in the middle of a round, to save and to report

Write = Callable[[], None]  # it writes the record as a checkpoint. Only the first rank's touches a file


class GlobalStatus(NamedTuple):
    """What ranks tell each other at a meeting. The two values are minima over ranks, the others sums."""

    best_value: float
    lowest_value: float  # also counts values at the loose tolerance. It is only for the progress bar
    evaluations: float
    running: float  # islands whose algorithm has not ended
    busy: float  # islands for which another step would do something
    before_pause: float  # islands that have generations left before the next migration
    interrupted: float  # ranks that a signal has asked to stop
    late: float  # ranks that are out of time, or have been told to stop by an asynchronous one
    save_due: float  # ranks that want a checkpoint
    hopeless: float  # ranks whose evaluations all fail

    @classmethod
    def combined(cls, by_rank: np.ndarray) -> "GlobalStatus":
        minima, sums = cls(*by_rank.min(axis=0).tolist()), cls(*by_rank.sum(axis=0).tolist())
        return sums._replace(best_value=minima.best_value, lowest_value=minima.lowest_value)

    def stop_reason(self, budget: Budget) -> str | None:
        """Return why the search should stop, or None.

        Only a signal or the clock stops islands that are busy, so any other end is the same in every run.
        """
        if self.interrupted:
            return "interrupted"
        if self.best_value <= budget.target and (self.late or not self.busy):
            return "target"
        if not self.running and not self.busy:
            return "converged"
        if self.evaluations >= budget.max_evals and not self.busy:
            return "max_evals"
        if self.late:
            return budget.reason_at_deadline
        return "failed" if self.hopeless and math.isinf(self.best_value) else None


class Rounds:
    """One stage on this rank. The constructor compiles it.

    Attributes:
        number: 0 for the search, and from 1 for each refinement that has begun at a new point.
        earlier_evaluations: The evaluations that the other stages have made.
        local: The islands of this rank.
    """

    def __init__(
        self, stage: SearchStage, plan: SearchPlan, driver: RunDriver, record: RunRecord, write: Write
    ) -> None:
        self._driver, self._record, self._write = driver, record, write
        self.local = LocalIslands(stage, plan, driver)
        self._world, self._group = driver.world, self.local.group
        policy, islands = stage.policy, self.local.islands
        self._exchange = policy and Exchange(policy, islands, plan.seed, self._world, self._group)
        self._transport = self._exchange and self._exchange.transport  # only between asynchronous ranks
        # Each meeting waits for the slowest rank, so synchronous ranks meet only once a round.
        self._works_whole_rounds = stage.is_synchronous and self._world.size > 1
        self._share_of_islands = len(islands) / len(stage.algorithms)
        self._steps_per_look = 1
        self._evaluation_offset = 0.0  # see `_report`
        self.number = 0
        self.earlier_evaluations = 0

    @property
    def _reporting_islands(self) -> list[Island]:
        """An island that several ranks share is counted and saved by the first of them."""
        return self.local.islands if self._group.rank == 0 else []

    # Beginning.

    def restore(self) -> None:
        """Let the islands go on from their snapshots in the record, if it has any."""
        are_all_restored = True
        for island in self.local.islands:
            if snapshot := self._record.snapshots.get((self.number, island.number)):
                are_all_restored &= island.restore(snapshot, self._driver.budget.is_limited)
        if not (are_all_restored or self._record.is_evaluated_again) and self._world.rank == 0:
            cause = "the stored state is of another release or device"
            text = f"{cause}; the method begins anew at its best point"
            warnings.warn(Caveat(Topic.METHOD_BEGINS_ANEW, text), stacklevel=2)
        with contextlib.suppress(KeyboardInterrupt), self._driver.interruptible():
            self.local.optimise_if_due()  # even a run that has ended takes its last steps again

    def begin_refinement(self, x: np.ndarray) -> None:
        """Make this the stage that refines `x`. A stored refinement goes on, if it began there."""
        last = max(stage for stage, _ in self._record.summaries)
        stored = self._record.snapshots.get((last, 0))
        goes_on = last > 0 and stored and np.array_equal(stored.state.get("start", []), x)
        self.number = self._world.broadcast(lambda: last if goes_on else last + 1)
        self.local.islands[0].begin_at(x)
        self.restore()
        self.earlier_evaluations = int(self._record.evaluation_counts(except_stage=self.number).sum())

    # Searching.

    def search(self, budget: Budget) -> str:
        """Search until this budget of the stage is met, or the algorithms end. Returns the reason."""
        status = self._first_meeting(self._world, budget)
        if self._transport:
            return self._search_asynchronously(budget, status)
        return self._run_rounds(self._world, status, budget)

    def _first_meeting(self, ranks: World, budget: Budget) -> GlobalStatus:
        """Meet before any work. A new run that has spent all its time on compiling still gets one batch."""
        status = self._meet(ranks, budget)
        return status if status.evaluations or self.number else status._replace(late=0)

    def _search_asynchronously(self, budget: Budget, world_status: GlobalStatus) -> str:
        """Each rank spends its share of the evaluations at its own pace. All meet again only at the end."""
        transport = self._transport
        assert transport
        group_status = self._first_meeting(self._group, budget)
        share = group_status.evaluations + self._share_of_islands * (
            budget.max_evals - world_status.evaluations
        )
        self._evaluation_offset = world_status.evaluations - group_status.evaluations / self._share_of_islands
        reason = world_status.stop_reason(budget)
        if reason is None:
            reason = self._run_rounds(self._group, group_status, budget._replace(max_evals=share))
        if reason in ("target", "interrupted"):
            transport.stop_all()
        if self._driver.saves:
            transport.send_snapshots(self._snapshots(), is_final=True)
        transport.close(self._save_arrived_snapshots)
        # The total may be below the budget, as islands that converge leave a part of their share unspent.
        return self._meet(self._world, budget)._replace(busy=0).stop_reason(budget) or "max_evals"

    def _run_rounds(self, ranks: World, status: GlobalStatus, budget: Budget) -> str:
        """Alternate between work and meetings of the `ranks`. At a meeting, the round is in one of 3 states:

        - Under way: some island is busy. The meeting only serves to report, to save and to hear signals, and
          the islands go on with the limits that they have.
        - Complete: no island is busy, and each has reached its pause or has ended. They migrate, and the next
          round begins with new shares of the evaluations that are left.
        - Out of evaluations: no island is busy, but some used up their share before their pause. What the
          others have left is shared out again, and the same round goes on without a migration.
        """
        while True:
            self._report(status)
            if reason := status.stop_reason(budget):
                return reason
            if status.save_due:
                self.save()
            if self._transport:
                self._save_arrived_snapshots()
            if self._exchange and not status.busy and not status.before_pause:
                self._exchange.migrate()
            # A resumed run may be in the middle of a round, with shares of another budget.
            if not status.busy or self.local.islands[0].limits.shared_budget != budget.max_evals:
                share = np.ceil((budget.max_evals - status.evaluations) / max(status.running, 1))
                for island in self.local.islands:
                    island.grant(share, budget.max_evals)
            self._work(budget)
            status = self._meet(ranks, budget)

    def _report(self, status: GlobalStatus) -> None:
        evaluations = status.evaluations
        if self._transport:
            # An asynchronous rank knows only its own count, and takes the others to be as quick.
            evaluations = self._evaluation_offset + evaluations / self._share_of_islands
        self._driver.report(self.earlier_evaluations + int(evaluations), status.lowest_value)

    def _meet(self, ranks: World, budget: Budget) -> GlobalStatus:
        """Return the status of all the `ranks`, which must call this together."""
        islands, driver = self._reporting_islands, self._driver
        best_values = [float(island.status.best.value) for island in islands]
        candidates = [float(island.status.candidate.value) for island in islands]
        local_status = GlobalStatus(
            best_value=min(best_values, default=math.inf),
            lowest_value=min(best_values + candidates, default=math.inf),
            evaluations=sum(island.evaluations for island in islands),
            running=sum(island.is_running for island in islands),
            busy=sum(bool(island.status.busy) for island in islands),
            before_pause=sum(island.generations_to_pause > 0 for island in islands),
            interrupted=driver.is_interrupted,
            late=driver.seconds >= budget.deadline or bool(self._transport and self._transport.is_stopped),
            save_due=driver.is_save_due,
            hopeless=self.local.evaluator.is_hopeless,
        )
        return GlobalStatus.combined(ranks.numbers(local_status))

    def _work(self, budget: Budget) -> None:
        """Advance the islands until the next meeting. The search does not depend on when that is."""
        local, driver = self.local, self._driver
        next_meeting = min(budget.deadline, driver.seconds + _MAX_SECONDS_APART)
        while True:
            try:
                with driver.interruptible():
                    local.compile_missing(budget.max_time - driver.seconds)
                    local.optimise_if_due()
                    local.fuse_if_due()
            except KeyboardInterrupt:
                return
            steps, before = int(min(self._steps_per_look, local.max_useful_steps())), driver.seconds
            local.advance(steps, budget)
            now = driver.seconds
            # Queue as many steps as fit before the next look, at the speed of the last ones.
            seconds_to_next_look = min(_LOOK_EVERY, (budget.deadline - now) / 2)
            most_steps = max(8 * steps, self._steps_per_look)
            next_steps = min(steps * seconds_to_next_look / (now - before), most_steps)
            has_signal = driver.is_interrupted or driver.is_save_requested
            needs_meeting = has_signal or local.evaluator.is_hopeless or now >= next_meeting
            # Ranks that share an island must take the same number of steps.
            next_steps, may_go_on = self._group.numbers([next_steps, not needs_meeting]).min(axis=0)
            self._steps_per_look = max(int(next_steps), 1)
            if self._transport:
                self._transport.poll()
            if not (self._works_whole_rounds and local.is_busy and may_go_on):
                return

    # Saving and ending.

    def _snapshots(self) -> dict[IslandKey, IslandSnapshot]:
        seconds = self._driver.seconds
        return {
            (self.number, island.number): IslandSnapshot(island.summary(seconds), island.stored_state())
            for island in self._reporting_islands
        }

    def save(self, is_final: bool = False) -> None:
        """Write a checkpoint. Until they have all stopped, asynchronous ranks only send their part of one."""
        if self._transport and not is_final:
            self._transport.send_snapshots(self._snapshots(), is_final=False)
            self._driver.schedule_next_save()
        else:
            self._record.add_snapshots(self._world.gather(self._snapshots()))
            self._write()

    def _save_arrived_snapshots(self) -> None:
        assert self._transport
        if snapshots_by_rank := self._transport.take_snapshots():
            self._record.add_snapshots(snapshots_by_rank)
            self._write()

    def conclude(self, budget: Budget) -> None:
        """Take two last steps: one for the answer that is pending, and one to check the candidate."""
        self.local.advance(2, budget, halt=True)
        while self.local.is_stalled:
            self.local.compile_missing(math.inf)
            self.local.advance(2, budget, halt=True)

    def record_conclusions(self) -> None:
        """Give the record of every rank the summaries of all islands."""
        members, seconds = self.local.tight_members(), self._driver.seconds
        summaries = {
            (self.number, island.number): island.conclusion(seconds, members.get(island.number))
            for island in self._reporting_islands
        }
        for summaries_of_rank in self._world.allgather(summaries):
            self._record.conclusions |= summaries_of_rank

    def rescue(self) -> None:
        """After an error of the device, leave in the record as much as can still be read."""

        def record_states() -> None:
            for island in self.local.islands:
                island.look(self._driver.seconds)
            self._record.add_snapshots([self._snapshots()])

        if failure_of(record_states):  # the device cannot be read, so only what the host knows is kept
            for island in self.local.islands:
                key = self.number, island.number
                earlier = self._record.summaries.get(key)
                table = earlier.table if earlier else None
                summary = island.summary_without_device(self._driver.seconds, table)
                self._record.add_snapshots([{key: IslandSnapshot(summary, {})}])
        if self._driver.saves:
            failure_of(self._write)
