"""The islands of one rank, and their evaluators."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.base import Algorithm
from jaxfit.core.devices import platform
from jaxfit.core.errors import Failure
from jaxfit.core.space import Space
from jaxfit.runtime.driver.clock import Budget, Clock
from jaxfit.runtime.evaluators.base import Evaluator, Fusing
from jaxfit.runtime.evaluators.split_evaluator import SplitEvaluator
from jaxfit.runtime.mpi.world import World
from jaxfit.runtime.search.generations import StepControl
from jaxfit.runtime.search.island import Island
from jaxfit.runtime.search.programs import programs_for

_WORTH_FUSING = 3  # seconds that must be left


class Evaluators(NamedTuple):
    make: Callable[[Algorithm, bool], Evaluator]  # and whether it may answer out of order
    kind_of: Callable[[Algorithm], Any]  # methods of one kind share an evaluation; None for one that cannot


class EvaluatorGroup(NamedTuple):
    evaluator: Evaluator
    islands: list[Island]


class LocalIslands:
    def __init__(
        self,
        algorithms: Sequence[Algorithm],
        numbers: range,
        evaluators: Evaluators,
        group: World,
        space: Space,
        seed: int,
        keeps_step: bool,
    ) -> None:
        """`algorithms` are those of all islands. With `keeps_step`, the run must not depend on the ranks."""
        kinds: dict[Any, list[int]] = {}
        for number in numbers:
            kinds.setdefault(evaluators.kind_of(algorithms[number]) or number, []).append(number)
        self._crews = []
        for some in kinds.values():
            evaluator = evaluators.make(
                algorithms[some[0]], len(numbers) == group.size == 1 and not keeps_step
            )
            evaluator = SplitEvaluator(evaluator, group) if group.size > 1 else evaluator
            programs = programs_for([algorithms[number] for number in some], evaluator, space)
            islands = [
                Island(at, algorithms[at], own, space, seed) for at, own in zip(some, programs, strict=True)
            ]
            self._crews.append(EvaluatorGroup(evaluator, islands))
        self.islands = sorted(
            (own for crew in self._crews for own in crew.islands), key=lambda own: own.number
        )
        self.evaluator = self._crews[0].evaluator
        self._may_fuse = len(algorithms) == 1 and isinstance(self.evaluator, Fusing)
        self._fused: Any = None

    @property
    def later_seconds(self) -> float:
        return sum(crew.evaluator.later_seconds for crew in self._crews)

    @property
    def is_busy(self) -> bool:
        return any(island.status.busy for island in self.islands)

    @property
    def lacks(self) -> bool:
        return any(island.status.lacks for island in self.islands)

    def replace(self, only: Island) -> None:
        self.islands[:] = self._crews[0].islands[:] = [only]

    def supply(self, seconds_left: float) -> None:
        for evaluator, islands in self._crews:
            for need in sorted({int(island.status.lacks) for island in islands} - {0})[:1]:
                evaluator.supply(Failure(need), seconds_left)
                self._fused = None

    def step_budget(self, clock: Clock) -> float:
        """Until the next migration, or until the generations are fused. It fuses them when that is due."""
        island, evaluator = self.islands[0], self.evaluator
        if not self._may_fuse or not isinstance(evaluator, Fusing):
            return max(own.to_pause for own in self.islands) + 2  # one to ask, and one to check the candidate
        left = evaluator.fuses_at(*clock.whole[:2]) - int(island.status.generation)
        if left <= 0 and not self._fused and clock.whole.max_time - clock.seconds > _WORTH_FUSING:
            self._fused = evaluator.fused(island.algorithm, island.run, StepControl())
        return left if left > 0 else math.inf

    def advance(self, steps: int, budget: Budget, clock: Clock, halt: bool = False) -> None:
        """With compiled code, nothing returns to the host before the last step."""
        common = StepControl(
            target=np.float64(budget.target),
            has_budget=np.bool(clock.whole != Budget()),
            looseness=np.int32(self.evaluator.looseness),
            halt=np.bool(halt),
        )
        orders = {island.number: island.orders(common) for island in self.islands}
        if self._fused:
            island, count = self.islands[0], jax.device_put(np.int64(steps))
            island.run, island.posted = self._fused(island.run, island.posted, orders[0], count)
        for _ in range(0 if self._fused else steps):
            for evaluator, islands in self._crews:
                allowance = functools.partial(self._allowance, islands[0], budget, clock, halt)
                posted: Any = tuple(island.posted for island in islands)
                answers: Any = evaluator.answer(posted if posted[1:] else posted[0], allowance)
                for island, answer in zip(islands, answers if posted[1:] else [answers], strict=True):
                    island.run, island.posted = island.programs.step(
                        island.run, island.posted, answer, island.space, orders[island.number]
                    )
        if platform() != "cpu":  # all copies are queued first, so that the host waits once
            jax.copy_to_host_async([island.run.status for island in self.islands])
        for island in self.islands:
            island.look(clock.seconds)

    def _allowance(
        self, island: Island, budget: Budget, clock: Clock, halt: bool, more: int, lowest: float
    ) -> float:
        status = island.run.status
        spent = int(np.array(status.evaluation_counts).sum()) + more
        lowest = min(lowest, float(np.array(status.best.value)))
        clock.report_more(spent - island.evaluations, lowest)
        met = lowest <= budget.target and not self.evaluator.is_noisy
        if halt or met or clock.signals.stop or clock.seconds >= budget.max_time:
            return 0
        return island.course.limit - spent
