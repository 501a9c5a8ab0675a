"""A whole search: its stages in turn, and the fresh estimate of a noisy objective."""

import math

import numpy as np

from jaxfit.core.devices import platform
from jaxfit.core.gpu_failures import cause_of
from jaxfit.runtime.driver.budget import Budget
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.search import fresh_estimate
from jaxfit.runtime.search.fresh_estimate import FreshEstimate
from jaxfit.runtime.search.local_islands import SearchPlan
from jaxfit.runtime.search.record import RunRecord
from jaxfit.runtime.search.rounds import Rounds, Write

_SHARE_FOR_REFINING = 0.1  # of a budget
_FROM_OUTSIDE = ("interrupted", "time_limit")  # after these stops, a resumed run goes on as if unbroken


class Search:
    """A search on this rank. The constructor compiles it.

    Its first stage is the user's algorithm. With `refine`, a second stage begins at the first one's best.
    `run` goes on from what the record holds, and leaves there what it finds.
    """

    def __init__(self, plan: SearchPlan, driver: RunDriver, record: RunRecord, write: Write) -> None:
        self._seed, self._driver, self._record = plan.seed, driver, record
        self._stages = [Rounds(stage, plan, driver, record, write) for stage in plan.stages]
        self.evaluator = self._stages[0].local.evaluator

    def run(self) -> str:
        """Search, and return the reason to stop. Call it within `driver.running()`, on all ranks."""
        record, is_noisy, budget = self._record, self.evaluator.is_noisy, self._driver.budget
        if is_noisy:
            budget = fresh_estimate.budget_for_search(budget)
        first, *refinements = self._stages
        share = 1 - _SHARE_FOR_REFINING if refinements else 1
        spent_on_refining = int((record.evaluation_counts(except_stage=0) - record.estimate_counts).sum())
        max_evals = min(np.ceil(share * budget.max_evals), budget.max_evals - spent_on_refining)
        first.restore()
        reason = self._run_stage(
            first, budget._replace(max_evals=max_evals, max_time=share * budget.max_time)
        )

        best = record.best(is_noisy, stage=0)
        if refinements and best and reason not in ("target", *_FROM_OUTSIDE):
            [refinement] = refinements
            refinement.begin_refinement(best.x)
            max_evals = budget.max_evals - refinement.earlier_evaluations
            reason = self._run_stage(refinement, budget._replace(max_evals=max_evals))
        return self._final_reason(reason)

    def _run_stage(self, stage: Rounds, budget: Budget) -> str:
        try:
            is_noisy = self.evaluator.is_noisy
            reason = self._search_under_noise(stage, budget) if is_noisy else stage.search(budget)
            if self._driver.saves:  # before the last steps, which a run that was not stopped would not take
                stage.save(is_final=True)
            stage.conclude(budget)
        except Exception as error:
            if platform() != "cpu" and self._driver.world.size == 1 and cause_of(error):
                stage.rescue()
            raise
        stage.record_conclusions()
        return reason

    def _search_under_noise(self, stage: Rounds, budget: Budget) -> str:
        """Run a stage on a noisy objective, which meets the target only if a fresh estimate confirms it.

        If the estimate misses the target, the search ignores the target until it has made `next_check`
        evaluations. Then it watches the target again.
        """
        record, islands = self._record, stage.local.islands
        # A refinement's budget already leaves out the estimates that were made before it.
        earlier_estimates = record.fresh_counts.sum() if stage.number else 0
        while True:
            max_evals = budget.max_evals - (record.fresh_counts.sum() - earlier_estimates)
            if next_check := islands[0].limits.next_check:
                reason = stage.search(budget._replace(max_evals=min(next_check, max_evals), target=-math.inf))
            else:
                reason = stage.search(budget._replace(max_evals=max_evals))
            if reason == "target":
                stage.record_conclusions()
                best = record.best(is_noisy=True, stage=stage.number)
                if best and self._estimate_at(best.x).meets(budget.target):
                    return reason
                spent = int(record.evaluation_counts().sum()) - stage.earlier_evaluations
                next_check = fresh_estimate.next_check(spent)
            elif reason == "max_evals" and 0 < next_check < max_evals:
                next_check = 0
            else:
                return reason
            for island in islands:
                island.set_next_check(next_check)

    def _final_reason(self, reason: str) -> str:
        """Return the reason to stop that fits the final value, which is known only after the search ends."""
        best, target = self._record.best(self.evaluator.is_noisy), self._driver.budget.target
        if best is None:
            value, meets_target = math.inf, False
        elif self.evaluator.is_noisy:
            estimate = self._estimate_at(best.x, is_parting=reason in _FROM_OUTSIDE)
            value, meets_target = estimate.mean, estimate.meets(target)
        else:
            value, meets_target = best.value, best.value <= target
        if reason == "interrupted":
            return reason
        if meets_target:
            return "target"
        if math.isinf(value):
            return "failed"
        # The search had met the target, and its last batch has moved the best value off it again. Only the
        # clock stops a search with a batch under way.
        return self._driver.budget.reason_at_deadline if reason == "target" else reason

    def _estimate_at(self, x: np.ndarray, is_parting: bool = False) -> FreshEstimate:
        """Return the record's estimate at `x`, or make one and add it to the record."""
        if stored := self._record.estimate_at(x):
            return stored
        spent = int(self._record.evaluation_counts().sum())
        estimate = self._driver.world.broadcast(
            lambda: fresh_estimate.estimate(self.evaluator, x, self._seed, spent, self._driver)
        )
        self._record.add_estimate(estimate, is_parting)
        return estimate
