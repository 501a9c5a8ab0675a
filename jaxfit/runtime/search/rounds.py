"""One stage of a run: its islands search, meet and migrate, until a budget is met.

A round is a number of generations, and each island gets its share of the evaluations that are left. So
nothing that a synchronous search does depends on a clock, or on which rank holds which island.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.algorithms.base import Algorithm, Policy
from jaxfit.core.gpu_failures import failure_of
from jaxfit.core.space import Space
from jaxfit.runtime.driver.clock import Budget, Clock
from jaxfit.runtime.mpi.world import Placement, World
from jaxfit.runtime.search.exchange import Exchange
from jaxfit.runtime.search.fleet import Evaluators, LocalIslands
from jaxfit.runtime.search.island import Snapshot
from jaxfit.runtime.search.ledger import RunRecord

_LOOK_EVERY = 0.02  # seconds
_LONGEST_APART = 60  # seconds, after which ranks meet in the middle of a round, to save and to report


class Stage(NamedTuple):
    algorithms: Sequence[Algorithm]  # one for each island
    policy: Policy | None = None


class GlobalStatus(NamedTuple):
    """Of a rank, or of all. The first two are minima, and the others sums."""

    best: float
    lowest: float  # with the loose candidates
    evaluations: float
    running: float
    busy: float
    before_pause: float
    interrupted: float
    late: float
    saves: float
    hopeless: float

    @classmethod
    def of_all(cls, rows: np.ndarray) -> "GlobalStatus":
        return cls(*rows[:, :2].min(axis=0).tolist(), *rows[:, 2:].sum(axis=0).tolist())

    def reason(self, budget: Budget) -> str | None:
        reasons = {
            "interrupted": self.interrupted,
            "target": self.best <= budget.target and (self.late or not self.busy),
            "converged": not self.running and not self.busy,
            "max_evals": self.evaluations >= budget.max_evals and not self.busy,
            "max_time": self.late,
            "failed": self.hopeless and math.isinf(self.best),
        }
        return next((reason for reason, holds in reasons.items() if holds), None)


class Rounds:
    def __init__(self, stage: Stage, evaluators: Evaluators, space: Space, seed: int, world: World) -> None:
        count, policy = len(stage.algorithms), stage.policy
        placement, self._world, self._group = Placement(count, world.size), world, world.divided(count)
        keeps_step = policy is not None and not policy.asynchronous
        numbers = placement.of_rank(world.rank)
        self.fleet = LocalIslands(stage.algorithms, numbers, evaluators, self._group, space, seed, keeps_step)
        self.exchange = policy and Exchange(policy, self.fleet.islands, seed, world, self._group)
        self._post = self.exchange and self.exchange.post_office
        self._meets_rarely = keeps_step and world.size > 1
        self._share, self._steps = len(numbers) / count, 1
        self._others = 0.0  # evaluations that the estimate from this rank's own leaves out
        self.number = 0  # of the stage

    def snapshots(self, clock: Clock, states: bool) -> dict[tuple[int, int], Snapshot]:
        own = self.fleet.islands if self._group.rank == 0 else []
        return {
            (self.number, one.number): Snapshot(one.account(clock.seconds), one.state() if states else {})
            for one in own
        }

    def rescue(self, clock: Clock, ledger: RunRecord) -> None:
        """After an error of the device, leave in the ledger as much as can still be read."""

        def note_states() -> None:
            for island in self.fleet.islands:
                island.look(clock.seconds)
            ledger.note([self.snapshots(clock, True)])

        if failure_of(note_states):
            for island in self.fleet.islands:
                key = self.number, island.number
                table = ledger.accounts[key].table if key in ledger.accounts else None
                ledger.note([{key: Snapshot(island.known_account(clock.seconds, table), {})}])
        failure_of(lambda: ledger.save([{}], clock))

    def search(self, budget: Budget, clock: Clock, ledger: RunRecord) -> str:
        def opening(world: World) -> GlobalStatus:
            """A run whose time went into compiling still gets one batch, and so a value."""
            standing = self._meeting(world, budget, clock, ledger)
            return standing if standing.evaluations or self.number else standing._replace(late=0)

        everyone = opening(self._world)
        if not self._post:
            return self._until_stopped(self._world, everyone, budget, clock, ledger)
        own = opening(self._group)
        share = own.evaluations + self._share * (budget.max_evals - everyone.evaluations)
        self._others = everyone.evaluations - own.evaluations / self._share
        reason = everyone.reason(budget) or self._until_stopped(
            self._group, own, budget._replace(max_evals=share), clock, ledger
        )
        if reason in ("target", "interrupted"):
            self._post.stop_all()
        if ledger.saves:
            self._post.send_snapshots(self.snapshots(clock, True), is_final=True)
        self._post.close(lambda: self._hear_others(clock, ledger))
        # Some islands may have converged, and left a part of their share unspent.
        return (
            self._meeting(self._world, budget, clock, ledger)._replace(busy=0).reason(budget) or "max_evals"
        )

    def _until_stopped(
        self, world: World, standing: GlobalStatus, budget: Budget, clock: Clock, ledger: RunRecord
    ) -> str:
        while True:
            # Asynchronous ranks know only their own count, and take the others to be as quick.
            evaluations = (
                self._others + standing.evaluations / self._share if self._post else standing.evaluations
            )
            clock.report(int(evaluations), standing.lowest)
            if reason := standing.reason(budget):
                return reason
            if standing.saves:
                self._save(clock, ledger)
            if self._post:
                self._hear_others(clock, ledger)
            if self.exchange and not standing.busy and not standing.before_pause:
                self.exchange.migrate()
            if not standing.busy or self.fleet.islands[0].course.dealt_from != budget.max_evals:
                self._deal(budget.max_evals, standing)
            self._work(budget, clock)
            standing = self._meeting(world, budget, clock, ledger)

    def _meeting(self, world: World, budget: Budget, clock: Clock, ledger: RunRecord) -> GlobalStatus:
        islands = self.fleet.islands if self._group.rank == 0 else []
        statuses, is_told = [island.status for island in islands], self._post and self._post.is_stopped
        own = GlobalStatus(
            min((float(status.best.value) for status in statuses), default=math.inf),
            min((float(min(own.best.value, own.candidate.value)) for own in statuses), default=math.inf),
            sum(island.evaluations for island in islands),
            sum(island.is_running for island in islands),
            sum(bool(status.busy) for status in statuses),
            sum(island.to_pause > 0 for island in islands),
            bool(clock.signals.stop),
            clock.seconds >= budget.max_time or bool(is_told),
            ledger.is_due(clock),
            self.fleet.evaluator.is_hopeless,
        )
        return GlobalStatus.of_all(world.numbers(own))

    def _deal(self, max_evals: float, standing: GlobalStatus) -> None:
        share = np.ceil((max_evals - standing.evaluations) / max(standing.running, 1))
        for island in self.fleet.islands:
            island.course = island.course._replace(limit=island.evaluations + share, dealt_from=max_evals)

    def _work(self, budget: Budget, clock: Clock) -> None:
        """How many steps pass between two looks at the clock has no effect on the search."""
        fleet, began = self.fleet, clock.seconds
        while True:
            try:
                with clock.signals.at_once(self._world.size == 1):
                    fleet.supply(budget.max_time - clock.seconds)
                    steps = int(min(self._steps, fleet.step_budget(clock)))
            except KeyboardInterrupt:  # while compiling
                return
            before = clock.seconds
            fleet.advance(steps, budget, clock)
            now, signals = clock.seconds, clock.signals
            wanted = min(
                steps * min(_LOOK_EVERY, (budget.max_time - now) / 2) / (now - before), 8 * self._steps
            )
            leaves = (
                signals.stop
                or signals.save
                or fleet.evaluator.is_hopeless
                or now >= min(budget.max_time, began + _LONGEST_APART)
            )
            agreed = self._group.numbers([wanted, not leaves]).min(axis=0)  # a group takes each step together
            self._steps = max(int(agreed[0]), 1)
            if self._post:
                self._post.poll()
            if not (self._meets_rarely and fleet.is_busy and agreed[1]):
                return

    def _save(self, clock: Clock, ledger: RunRecord) -> None:
        snapshots = self.snapshots(clock, True)
        if self._post:
            self._post.send_snapshots(snapshots, is_final=False)
        ledger.save([] if self._post else self._world.gather(snapshots), clock)

    def _hear_others(self, clock: Clock, ledger: RunRecord) -> None:
        assert self._post
        if arrived := self._post.take_snapshots():
            ledger.save(arrived, clock)

    def conclude(self, budget: Budget, clock: Clock) -> None:
        """Take the last answer, and check the candidate."""
        self.fleet.advance(2, budget, clock, halt=True)
        while self.fleet.lacks:
            self.fleet.supply(math.inf)
            self.fleet.advance(2, budget, clock, halt=True)
