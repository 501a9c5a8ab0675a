"""Where a fit runs and how wide it is there. Both follow from counts of work, so a seed repeats its run."""

import functools
import math
from typing import Any, NamedTuple

import jax

from jaxfit.algorithms.base import Algorithm, ProblemTraits, request_shapes
from jaxfit.algorithms.parallel_methods import PARALLEL
from jaxfit.algorithms.registry import name_of
from jaxfit.core import device_rule
from jaxfit.core.device_rule import Work
from jaxfit.core.devices import Placement
from jaxfit.core.space import Space
from jaxfit.fitting.stages import AlgorithmSpec, build_stages, island_count
from jaxfit.objective.protocol import ObjectiveTraits
from jaxfit.runtime.driver.clock import Budget

_MOST_ISLANDS = 64  # by default, as each has a step of its own
# A local search takes some 30 iterations. A budget must have room for a few of them in each slot.
_ITERATIONS, _BATCHES_OF_LOCAL_SEARCHES = 30, 250
_RUNS_WITH_RESTARTS = 50  # CMA-ES's populations double, and its later runs take fewer generations


class Plan(NamedTuple):
    device: str
    islands: int
    width: int = 0  # of each island, as in `ProblemTraits`


class Workload:
    """A search that has yet to be given a device. `task` has no width."""

    def __init__(
        self,
        choice: AlgorithmSpec,
        budget: Budget,
        traits: ObjectiveTraits,
        task: ProblemTraits,
        space: Space,
        ranks: int,
    ) -> None:
        self._choice, self._budget, self._traits = choice, budget, traits
        self._task, self._space, self._ranks = task, space, ranks
        self._name = name_of(choice.algorithm)
        self._on_cpu = Plan("cpu", island_count(choice, ranks))

    def best_plan(self, gpus: Placement, cores: int) -> Plan:
        """On the device that the rule chooses. `gpus` and `cores` are those of one rank."""
        traits = self._traits
        work = Work(
            jobs_at_once=0,
            jobs_in_all=self._evaluations() * traits.member_jobs / self._ranks,
            job_operations=traits.job_operations,
            job_threads=traits.job_threads,
            seconds=self._budget.max_time,
            in_float32=traits.always_loose,
        )
        if not device_rule.is_long(work, cores):  # a short fit is spared the tracing of a wide one
            return self._on_cpu
        plan = self.plan_for(gpus)
        work = work._replace(jobs_at_once=self._members_at_once(plan) * traits.member_jobs // self._ranks)
        return plan if device_rule.device_for(work, cores) == "gpu" else self._on_cpu

    def plan_for(self, gpus: Placement) -> Plan:
        traits, choice, islands = self._traits, self._choice, self._on_cpu.islands
        filling = device_rule.members_to_fill(
            gpus, traits.member_jobs * traits.job_threads, traits.member_bytes, traits.always_loose
        )
        batches = _BATCHES_OF_LOCAL_SEARCHES if self._is_local else 2 * self._generations
        width = int(min(filling * self._ranks, self._budget.max_evals / batches))
        if self._name in PARALLEL and choice.islands is None and choice.starts is None:
            wanted = min(width * islands // self._members_at_once(self._on_cpu), _MOST_ISLANDS)
            islands = max(wanted - wanted % self._ranks, islands)
        return Plan("gpu", islands, max(width // islands, 1))

    @functools.cached_property
    def _method(self) -> Any:
        """Of the first island, on a CPU."""
        return self._methods(self._on_cpu)[0]

    def _methods(self, plan: Plan) -> list[Algorithm]:
        task = self._task._replace(width=plan.width)
        return list(build_stages(self._choice, plan.islands, task, self._space, False)[0].algorithms)

    @property
    def _is_local(self) -> bool:
        """Whether the method is a pool of local searches."""
        task = self._task
        if self._name == "auto":
            return not (task.has_integers or task.has_constraints)
        return self._method.abilities.needs in ("gradients", "residuals")

    @property
    def _generations(self) -> int:
        """About those that a population takes to converge."""
        return 200 + 50 * self._space.dimension

    def _evaluations(self) -> float:
        """The least of the budget and a loose guess at where the method stops by itself on a CPU."""
        budget, starts, dimension = self._budget, self._choice.starts, self._space.dimension
        uses_a_budget = self._name == "auto" or getattr(self._method, "_patient", False)
        has_only_a_budget = budget != Budget() and budget.target == -math.inf and starts is None
        if uses_a_budget and has_only_a_budget:
            return budget.max_evals
        if self._is_local:
            # `auto` stops after a run of searches without a gain, which follows about as many with gains.
            usual = self._method.starts or 2 * (100 + 10 * dimension)
            # Its slopes take a member for each parameter, and a few trials follow them.
            total = (starts or usual * self._on_cpu.islands) * _ITERATIONS * (dimension + 6)
        else:
            members = self._members_at_once(self._on_cpu) / (self._on_cpu.islands if starts else 1)
            restarts = getattr(getattr(self._method, "method", self._method), "_restarts", 0)
            total = (starts or 1) * members * self._generations * min(2**restarts, _RUNS_WITH_RESTARTS)
        return min(total, budget.max_evals)

    def _members_at_once(self, plan: Plan) -> int:
        """In the mean batch of all islands together."""
        methods = self._methods(plan)
        members = {method: _members_in_batch(method, self._space) for method in set(methods)}
        return sum(members[method] for method in methods)


def _members_in_batch(method: Algorithm, space: Space) -> int:
    request = request_shapes(method, jax.eval_shape(lambda: method.init(jax.random.key(0), space)), space)
    values = request.values.x.shape[0]
    if request.derivatives is None:
        return values
    members_in_slope = 1 if method.abilities.needs == "gradients" else space.dimension + 1
    return -(-(values + request.derivatives.x.shape[0] * members_in_slope) // 2)  # the two take turns
