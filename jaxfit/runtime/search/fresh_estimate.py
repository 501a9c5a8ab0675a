"""The value of a noisy objective at the point that a search recommends, from new random numbers.

The search's own value there is biased: the point was chosen because its draws were lucky.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.core.errors import Failure
from jaxfit.runtime.driver.budget import Budget
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.evaluators.base import Evaluator

_DRAWS, _MIN_DRAWS = 32, 4
_SHARE_OF_TIME, _MAX_SECONDS = 0.05, 600  # of a time budget, which is set aside for the estimate


class FreshEstimate(NamedTuple):
    x: np.ndarray
    mean: float  # of the draws that have a value; +inf if none has
    error: float  # the standard error of that mean
    evaluation_counts: np.ndarray  # by `Failure`

    @property
    def draws(self) -> tuple[int, int]:
        """The number of draws that were made, and the number of those that failed."""
        total = int(self.evaluation_counts.sum())
        return total, total - int(self.evaluation_counts[Failure.NONE])

    def meets(self, target: float) -> bool:
        """Return whether it meets the target by a margin. Without one, repeated checks would pass by luck."""
        return self.mean + 2 * self.error <= target


def budget_for_search(budget: Budget) -> Budget:
    """Return what is left of a budget once the final estimate has its part."""
    draws = min(_DRAWS, max(np.floor(budget.max_evals / 5), _MIN_DRAWS))
    return budget._replace(
        max_evals=max(budget.max_evals - draws, 1),
        max_time=budget.max_time - min(_SHARE_OF_TIME * budget.max_time, _MAX_SECONDS),
    )


def next_check(evaluations: int) -> float:
    """Return the evaluations at which to check a missed target again. Growing gaps keep the checks cheap."""
    return math.ceil(1.2 * evaluations) + 5 * _DRAWS


def estimate(evaluator: Evaluator, x: np.ndarray, seed: int, spent: int, driver: RunDriver) -> FreshEstimate:
    """Estimate the value at `x`, in a run that has `spent` so many evaluations.

    A run that is interrupted or out of time makes only the fewest draws.
    """
    # The search numbers its draws from 0, so it never reaches these.
    first_draw = int(np.random.default_rng((seed, spent)).integers(2**61, 2**62))
    count = min(_DRAWS, max(driver.budget.max_evals - spent, _MIN_DRAWS))

    def allowance(done: int, lowest: float) -> float:
        return (_MIN_DRAWS if driver.stop_reason() else count) - done

    values, evaluation_counts = evaluator.values_at(x, range(first_draw, first_draw + int(count)), allowance)
    values = values[values < INFEASIBLE]
    error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return FreshEstimate(x, values.mean() if len(values) else math.inf, float(error), evaluation_counts)
