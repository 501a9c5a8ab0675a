"""What all islands have found in all stages of a run. A result and a checkpoint are both made from this."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from jaxfit.core.errors import Failure
from jaxfit.runtime.search.fresh_estimate import FreshEstimate
from jaxfit.runtime.search.generations import Point
from jaxfit.runtime.search.island import IslandSnapshot, IslandSummary

IslandKey = tuple[int, int]  # the number of the stage, and that of the island


@dataclass
class RunRecord:
    """What a run has found so far. Every rank has one, but only the first rank's snapshots are up to date.

    A checkpoint holds the run as it would have gone on without a stop. What is computed only because the run
    stops, `conclusions` and `parting_estimate`, is for the result alone. So a resumed run ends exactly as an
    unbroken one does.

    Attributes:
        snapshots: Each island as it was at the last checkpoint.
        conclusions: The summaries of islands that have since taken their last answer and checked their
            candidate.
        fresh_counts: The evaluations that went into fresh estimates of a noisy objective, by `Failure`.
        estimate: The last of those estimates.
        parting_estimate: An estimate that was made after an interruption, or at the time limit.
        tightenings: How often the problem's tolerances have been tightened. All values hold at those.
        is_evaluated_again: Whether its values have been replaced, so that its algorithms must begin anew.
    """

    snapshots: dict[IslandKey, IslandSnapshot] = field(default_factory=dict)
    conclusions: dict[IslandKey, IslandSummary] = field(default_factory=dict)
    fresh_counts: np.ndarray = field(default_factory=lambda: np.zeros(len(Failure), int))
    estimate: FreshEstimate | None = None
    parting_estimate: FreshEstimate | None = None
    tightenings: int = 0
    is_evaluated_again: bool = False

    @property
    def summaries(self) -> dict[IslandKey, IslandSummary]:
        """The newest summary of each island, in the order of their keys."""
        summaries = {key: snapshot.summary for key, snapshot in self.snapshots.items()} | self.conclusions
        return dict(sorted(summaries.items()))

    @property
    def estimate_counts(self) -> np.ndarray:
        """The evaluations of all fresh estimates, the parting one too."""
        return self.fresh_counts + (self.parting_estimate.evaluation_counts if self.parting_estimate else 0)

    def evaluation_counts(self, except_stage: int | None = None) -> np.ndarray:
        """Return the run's evaluations by `Failure`, with those of the estimates."""
        counts = self.estimate_counts
        for (stage, _), summary in self.summaries.items():
            if stage != except_stage:
                counts = counts + summary.evaluation_counts
        return counts

    def estimate_at(self, x: np.ndarray) -> FreshEstimate | None:
        for estimate in (self.estimate, self.parting_estimate):
            if estimate and np.array_equal(estimate.x, x):
                return estimate
        return None

    def best(self, is_noisy: bool = False, stage: int | None = None) -> Point | None:
        """The best point of one stage or of all, or None if there is no value.

        Under noise only the last stage that has a value counts, as each has met other random numbers.
        """
        bests = [
            (number, summary.best)
            for (number, _), summary in self.summaries.items()
            if stage in (None, number) and math.isfinite(summary.best.value)
        ]
        points = [point for number, point in bests if not is_noisy or number == bests[-1][0]]
        return min(points, key=lambda point: float(point.value), default=None)

    def add_snapshots(self, snapshots_by_rank: Iterable[dict[IslandKey, IslandSnapshot]]) -> None:
        for snapshots in snapshots_by_rank:
            self.snapshots |= snapshots
            for key in snapshots:
                self.conclusions.pop(key, None)

    def add_estimate(self, estimate: FreshEstimate, is_parting: bool) -> None:
        if is_parting:
            self.parting_estimate = estimate
        else:
            self.estimate = estimate
            self.fresh_counts = self.fresh_counts + estimate.evaluation_counts

    def replace_values(self, summaries: dict[IslandKey, IslandSummary]) -> None:
        """Take summaries whose points were evaluated again, and drop the states, which hold old values."""
        self.snapshots = {key: IslandSnapshot(summary, {}) for key, summary in summaries.items()}
        self.conclusions, self.estimate, self.is_evaluated_again = {}, None, True
