"""The islands of one rank, and the evaluators that answer their requests."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.base import Abilities, Algorithm, Policy, Request
from jaxfit.core.compilation import chooses_level
from jaxfit.core.devices import platform
from jaxfit.core.space import Space
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.runtime.driver.budget import Budget
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.evaluators.base import Allowance, Answer, Evaluator, EvaluatorFactory, MissingPart
from jaxfit.runtime.evaluators.compiled_evaluator import CompiledEvaluator
from jaxfit.runtime.evaluators.split_evaluator import SplitEvaluator
from jaxfit.runtime.mpi.collectives import IslandPlacement
from jaxfit.runtime.search.generations import Point, StepControl
from jaxfit.runtime.search.island import Island
from jaxfit.runtime.search.programs import programs_for

_MIN_SECONDS_FOR_FUSING = 3  # with less time left, compiling the fused loop would not pay
_MIN_SECONDS_FOR_OPTIMISING = 10  # likewise
# Code that is not optimised saves about four seconds of compiling. A search runs on it until it has lost
# as many: for so many generations, or until its requests have held so many numbers.
_QUICK_GENERATIONS, _QUICK_NUMBERS = 4000, 3 * 10**7


class SearchStage(NamedTuple):
    """The methods of one stage of a search."""

    algorithms: Sequence[Algorithm]  # one for each island
    policy: Policy | None = None  # of their migration

    @property
    def is_synchronous(self) -> bool:
        """Whether its islands migrate in step, so that the run is the same on any number of ranks."""
        return self.policy is not None and not self.policy.asynchronous


class SearchPlan(NamedTuple):
    """All that defines a search, but for its budget."""

    stages: Sequence[SearchStage]  # the search, and perhaps a second that refines its best point
    make_evaluator: EvaluatorFactory
    sharing_key: Callable[[Abilities], Hashable]  # see `SearchTarget.sharing_key`
    accuracy: Accuracy
    space: Space
    seed: int


class LocalIslands:
    """Compiles the islands of this rank, and advances them together.

    Attributes:
        group: The ranks that share one island with this rank. Usually that is this rank alone.
        islands: The islands of this rank, in the order of their numbers.
        evaluator: The evaluator of the first island.
    """

    def __init__(self, stage: SearchStage, plan: SearchPlan, driver: RunDriver) -> None:
        algorithms, world = stage.algorithms, driver.world
        self.group = group = world.divided(len(algorithms))
        numbers = IslandPlacement(len(algorithms), world.size).islands_of(world.rank)
        numbers_by_key: dict[Any, list[int]] = {}
        for number in numbers:
            key = plan.sharing_key(algorithms[number].abilities)
            numbers_by_key.setdefault(number if key is None else key, []).append(number)
        may_answer_out_of_order = len(numbers) == group.size == 1 and not stage.is_synchronous
        is_quick = len(algorithms) == 1 and algorithms[0].ends_soon and chooses_level()
        self._islands_by_evaluator: dict[Evaluator, list[Island]] = {}  # their batches are evaluated as one
        for group_numbers in numbers_by_key.values():
            abilities = algorithms[group_numbers[0]].abilities
            abilities = abilities._replace(asynchronous=abilities.asynchronous and may_answer_out_of_order)
            evaluator = plan.make_evaluator(abilities).at(plan.accuracy)
            if group.size > 1:
                evaluator = SplitEvaluator(evaluator, group)
            all_programs = programs_for(
                [algorithms[number] for number in group_numbers], evaluator, plan.space, is_quick
            )
            self._islands_by_evaluator[evaluator] = [
                Island(number, algorithms[number], programs, plan.space, plan.seed)
                for number, programs in zip(group_numbers, all_programs, strict=True)
            ]
        self.islands = [island for islands in self._islands_by_evaluator.values() for island in islands]
        self.islands.sort(key=lambda island: island.number)
        self.evaluator = next(iter(self._islands_by_evaluator))
        self._driver, self._space = driver, plan.space
        # The generation at which `optimise_if_due` compiles.
        self._optimises_at = _quick_generations(self.islands[0].pending_request) if is_quick else math.inf
        self._fuses_at = math.inf  # the generation at which `fuse_if_due` compiles
        if len(algorithms) == 1 and isinstance(self.evaluator, CompiledEvaluator):
            self._fuses_at = self.evaluator.fuses_at(driver.budget.max_evals, driver.budget.max_time)
        self._fused_program: Any = None

    @property
    def is_busy(self) -> bool:
        return any(island.status.busy for island in self.islands)

    @property
    def is_stalled(self) -> bool:
        """Whether an island waits for `compile_missing`."""
        return any(island.status.missing for island in self.islands)

    def compile_missing(self, seconds_left: float) -> None:
        for evaluator, islands in self._islands_by_evaluator.items():
            if part := max(int(island.status.missing) for island in islands):
                with self._driver.compiling():
                    evaluator.compile_missing(MissingPart(part), seconds_left)
                self._fused_program = None

    def optimise_if_due(self) -> None:
        """Replace the quickly compiled programs of a run that turns out to be long.

        The new ones may round differently. So the change comes at a fixed generation, whatever the cache has.
        """
        island = self.islands[0]
        if island.status.generation < self._optimises_at:
            return
        # Ranks that share the island must decide alike.
        if self.group.numbers([self._driver.seconds_left]).min() > _MIN_SECONDS_FOR_OPTIMISING:
            with self._driver.compiling():
                island.use(*programs_for([island.algorithm], self.evaluator, self._space))
        self._optimises_at = math.inf

    def fuse_if_due(self) -> None:
        """In a long run of one island, compile its evaluation and its step into one loop."""
        is_due = not self._fused_program and self.islands[0].status.generation >= self._fuses_at
        if is_due and self._driver.seconds_left > _MIN_SECONDS_FOR_FUSING:
            assert isinstance(self.evaluator, CompiledEvaluator)
            with self._driver.compiling():
                self._fused_program = self.islands[0].fused_with(self.evaluator)

    def max_useful_steps(self) -> float:
        """Return the steps until the host is needed: for the next migration, or to compile."""
        # The first value in a history sets the scale on which searches agree, so no timing may choose it.
        if any(island.awaits_first_value for island in self.islands):
            return 1
        # Beside the generations, one step asks for the first batch and one checks the candidate.
        to_pause = max(island.generations_to_pause for island in self.islands) + 2
        generation = int(self.islands[0].status.generation)
        to_compiling = [due - generation for due in (self._optimises_at, self._fuses_at) if due > generation]
        return min([to_pause, *to_compiling])

    def advance(self, steps: int, budget: Budget, halt: bool = False) -> None:
        """Take that many steps on every island. With compiled code, the host waits only for the last."""
        control = StepControl(
            target=np.float64(budget.target),
            has_budget=np.bool(self._driver.budget.is_limited),
            looseness=np.int32(self.evaluator.looseness),
            halt=np.bool(halt),
        )
        for island in self.islands:
            island.set_control(control)
        if self._fused_program:
            self.islands[0].fused_steps(self._fused_program, steps)
        else:
            for _ in range(steps):
                self._step(budget, halt)
        if platform() != "cpu":  # all copies are queued first, so that the host waits once
            jax.copy_to_host_async([island.status_on_device for island in self.islands])
        for island in self.islands:
            island.look(self._driver.seconds)

    def _step(self, budget: Budget, halt: bool) -> None:
        for evaluator, islands in self._islands_by_evaluator.items():
            allowance = functools.partial(self._allowance, islands[0], budget, halt)
            answers = _answers(evaluator, [island.pending_request for island in islands], allowance)
            for island, answer in zip(islands, answers, strict=True):
                island.step(answer)

    def tight_members(self) -> dict[int, Point]:
        """Return the best members, with tight values, of each island that has stopped at a loose tolerance.

        The run does not count these evaluations. All ranks of the group must call it.
        """
        members = {}
        for evaluator, islands in self._islands_by_evaluator.items():
            if not any(island.may_have_loose_members for island in islands):
                continue
            requests = [island.request_for_members() for island in islands]
            answers = jax.device_get(_answers(evaluator, requests, lambda done, lowest: math.inf))
            for island, request, answer in zip(islands, requests, answers, strict=True):
                has_value = np.isfinite(answer.reply.values)
                if has_value.any():
                    members[island.number] = Point(
                        request.values.x[has_value], answer.reply.values[has_value]
                    )
        return members

    def _allowance(self, island: Island, budget: Budget, halt: bool, done: int, lowest: float) -> float:
        """Return how many more evaluations the island's batch may make, as an `Allowance` does.

        Only a pool of workers calls it. The state is then on the CPU, so reading it costs little.
        """
        status, driver = island.status_on_device, self._driver
        spent = int(np.array(status.evaluation_counts).sum()) + done
        lowest = min(lowest, float(np.array(status.best.value)))
        driver.report_since(spent - island.evaluations, lowest)
        meets_target = lowest <= budget.target and not self.evaluator.is_noisy
        if halt or meets_target or driver.is_interrupted or driver.seconds >= budget.deadline:
            return 0
        return island.limits.max_evals - spent


def _answers(evaluator: Evaluator, requests: Sequence[Request], allowance: Allowance) -> Sequence[Answer]:
    """Return the answer for each of the islands that share an evaluator."""
    if len(requests) == 1:
        return [evaluator.answer(requests[0], allowance)]
    return evaluator.answer(tuple(requests), allowance)


def _quick_generations(request: Request) -> int:
    """Return the generations for which a search with such requests runs on code that is not optimised."""
    numbers = request.values.x.size
    if request.derivatives:
        rows, dimension = request.derivatives.x.shape
        numbers += rows * dimension**2
    return min(_QUICK_GENERATIONS, _QUICK_NUMBERS // numbers)
