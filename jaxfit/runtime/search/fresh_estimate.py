"""The value of a noisy objective at the point that a search recommends, from random numbers it never met."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.runtime.evaluators.base import Evaluator

_DRAWS, _FEWEST_DRAWS = 32, 4
_SHARE_OF_TIME, _MOST_SECONDS = 0.05, 600


class Estimate(NamedTuple):
    x: np.ndarray
    mean: float  # of the draws that have a value; +inf if none has
    error: float  # the standard error of that
    evaluation_counts: np.ndarray

    @property
    def draws(self) -> tuple[int, int]:
        """How many were made, and how many of those failed."""
        return int(self.evaluation_counts.sum()), int(self.evaluation_counts[1:].sum())

    def meets(self, target: float) -> bool:
        """With a margin, as a search that is checked again and again would else pass by luck."""
        return self.mean + 2 * self.error <= target


def rest_of(max_evals: float, max_time: float) -> tuple[float, float]:
    """What a budget leaves for the search."""
    draws = min(_DRAWS, max(np.floor(max_evals / 5), _FEWEST_DRAWS))
    return max(max_evals - draws, 1), max_time - min(_SHARE_OF_TIME * max_time, _MOST_SECONDS)


def next_check(evaluations: int) -> float:
    """So that estimates which miss a target take a small part of a run."""
    return math.ceil(1.2 * evaluations) + 5 * _DRAWS


def of(
    evaluator: Evaluator, x: np.ndarray, seeds: tuple[int, ...], room: float, is_late: Callable[[], bool]
) -> Estimate:
    first = int(np.random.default_rng(seeds).integers(2**61, 2**62))
    count = min(_DRAWS, max(room, _FEWEST_DRAWS))

    def allowance(done: int, lowest: float) -> float:
        return (_FEWEST_DRAWS if is_late() else count) - done

    values, evaluation_counts = evaluator.redrawn(x, range(first, first + int(count)), allowance)
    values = values[values < INFEASIBLE]
    error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return Estimate(x, values.mean() if len(values) else math.inf, float(error), evaluation_counts)
