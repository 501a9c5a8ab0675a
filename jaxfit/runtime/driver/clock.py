"""A run's budget, its time, and what it shows of them."""

import math
import time

from jaxfit.runtime.driver.budget import Budget
from jaxfit.runtime.driver.interrupts import Signals
from jaxfit.runtime.driver.progress import Show


class Clock:
    def __init__(self, began: float, whole: Budget, show: Show, signals: Signals) -> None:
        """`began` is a `time.perf_counter`."""
        self.began, self.whole, self.signals, self._show = began, whole, signals, show
        self.earlier_evaluations = 0  # than this stage
        self._shown = 0, math.inf

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def report(self, evaluations: int, best: float) -> None:
        self._shown = self.earlier_evaluations + evaluations, best
        self.report_more(0, best)

    def report_more(self, evaluations: int, best: float) -> None:
        """Beyond the last report."""
        evaluations, best = evaluations + self._shown[0], min(best, self._shown[1])
        share = max(evaluations / self.whole.max_evals, self.seconds / self.whole.max_time)
        self._show(share or None, best, evaluations)
