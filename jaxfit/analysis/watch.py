"""An analysis's time limit, its signals and its progress."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

from jaxfit.analysis.landscape import Landscape
from jaxfit.core.errors import as_positive
from jaxfit.runtime.driver.interrupts import Signals, hearing
from jaxfit.runtime.driver.progress import Show, progress_bar
from jaxfit.runtime.mpi.world import World


class Watch:
    def __init__(self, max_time: float, signals: Signals, show: Show) -> None:
        self.max_time, self.signals, self._show = max_time, signals, show
        self.began, self.reason = time.perf_counter(), ""

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def stops(self, share: float, landscape: Landscape) -> bool:
        """`share` is how much is done."""
        best = landscape.fitted.result.best_value
        self._show(max(share, self.seconds / self.max_time), best, int(landscape.evaluation_counts.sum()))
        self.reason = "interrupted" if self.signals.stop else "max_time" * (self.seconds >= self.max_time)
        return bool(self.reason)


@contextlib.contextmanager
def watching(max_time: Any, progress: bool | None, world: World, saves: bool = False) -> Iterator[Watch]:
    limit = math.inf if max_time is None else as_positive(max_time, "max_time")
    with (
        progress_bar(progress if world.rank == 0 else False) as show,
        hearing(saves, world.size == 1) as signals,
    ):
        yield Watch(limit, signals, show)
