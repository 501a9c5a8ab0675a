"""The last snapshot of every island in every stage of a run, and when they are saved."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from jaxfit.core.errors import Failure
from jaxfit.runtime.driver.clock import Clock
from jaxfit.runtime.search.fresh_estimate import Estimate
from jaxfit.runtime.search.generations import Point
from jaxfit.runtime.search.island import IslandSummary, Snapshot

Key = tuple[int, int]  # the stage and the island
_SHORTEST_GAP, _LONGEST_GAP = 1, 60  # seconds between checkpoints; between those, a tenth of the run so far
_WORK_FOR_A_SAVE = 50  # times as long as it took


@dataclass
class RunRecord:
    """Only the first rank holds the states, and writes."""

    snapshots: dict[Key, Snapshot] = field(default_factory=dict)
    concluded: dict[Key, IslandSummary] = field(default_factory=dict)  # with the evaluations after a snapshot
    checks: np.ndarray = field(default_factory=lambda: np.zeros(len(Failure), int))  # of fresh estimates
    estimate: Estimate | None = None
    parting: Estimate | None = None  # after an interruption. Like `concluded`, it is for the result alone
    compile_seconds: float = 0.0  # in this process
    tightenings: int = 0  # of the problem's tolerances, at which all its values hold
    is_evaluated_again: bool = False  # then its methods are meant to begin anew
    saves: bool = False
    write: Callable[["RunRecord"], None] | None = None
    _due: float = -math.inf

    @property
    def accounts(self) -> dict[Key, IslandSummary]:
        return dict(
            sorted(({key: own.account for key, own in self.snapshots.items()} | self.concluded).items())
        )

    def evaluation_counts(self, but_stage: int | None = None) -> np.ndarray:
        checks = self.checks + (self.parting.evaluation_counts if self.parting else 0)
        return sum(
            (own.evaluation_counts for key, own in self.accounts.items() if key[0] != but_stage), checks
        )

    def estimate_at(self, x: np.ndarray) -> Estimate | None:
        return next((own for own in (self.estimate, self.parting) if own and np.array_equal(own.x, x)), None)

    def best(self, is_noisy: bool, stage: int | None = None) -> Point | None:
        """Under noise, a later stage has met other random numbers, so its values stand alone."""
        found = [(key[0], own.best) for key, own in self.accounts.items() if stage in (None, key[0])]
        found = [own for own in found if math.isfinite(own[1].value)]
        return min(found, key=lambda own: (-own[0] * is_noisy, float(own[1].value)))[1] if found else None

    def is_due(self, clock: Clock) -> bool:
        return self.saves and (clock.signals.save or clock.seconds >= self._due)

    def note(self, of_ranks: Iterable[dict[Key, Snapshot]]) -> None:
        for snapshots in of_ranks:
            self.snapshots |= snapshots
            self.concluded = {key: own for key, own in self.concluded.items() if key not in snapshots}

    def save(self, of_ranks: list[dict[Key, Snapshot]], clock: Clock) -> None:
        began, clock.signals.save = time.perf_counter(), False
        self.note(of_ranks)
        if self.write and of_ranks:
            self.write(self)
        gap = min(max(clock.seconds / 10, _SHORTEST_GAP), _LONGEST_GAP)
        self._due = clock.seconds + max(gap, _WORK_FOR_A_SAVE * (time.perf_counter() - began))
