"""Chooses the device of a fit, and its width: the number of members that a GPU evaluates at once.

Both follow from counts of work and not from timings, so that a seed repeats its run.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxfit.algorithms.base import Algorithm, request_shapes
from jaxfit.algorithms.parallel_methods import PARALLEL
from jaxfit.core import device_rule
from jaxfit.core.device_rule import Work
from jaxfit.core.devices import Placement, computing_on, placement
from jaxfit.core.space import Space, search_space
from jaxfit.fitting.options import FitOptions
from jaxfit.fitting.stages import build_stages, island_count
from jaxfit.fitting.targets import SearchTarget

_MAX_DEFAULT_ISLANDS = 64  # as each has a step of its own
_ITERATIONS = 30  # of a typical local search
_BATCHES_OF_LOCAL_SEARCHES = 250  # that a budget must allow, so that each row completes a few local searches
_RUNS_WITH_RESTARTS = 50  # CMA-ES's populations double, and its later runs take fewer generations


class MachinePlan(NamedTuple):
    """What follows from the machine on which a run begins. It is stored, and holds wherever that goes on."""

    islands: int
    workers: int = 0  # processes that evaluate the rows of one island; 0 for compiled code
    asynchronous: bool = False  # whether islands go on without waiting for each other's migrants
    device: str = "cpu"  # a run that was stored without a device has the sizes of a CPU
    width: int = 0  # of each island, as in `ProblemTraits`


def plan_machine(target: SearchTarget, options: FitOptions, ranks: int, device: str | None) -> MachinePlan:
    """Return the plan for that `device`. With None, the amount of work chooses the CPU or the GPU."""
    plan = MachinePlan(island_count(options.spec, ranks))
    if device != "cpu":
        with computing_on("gpu"):
            gpus = placement()
        workload = Workload(target, options, ranks)
        plan = workload.plan_for(gpus) if device == "gpu" else workload.best_plan(gpus, target.cores)
    # Where only the clock ends a run, no seed repeats it anyway, so its islands need not wait for each other.
    is_timed = options.budget.max_evals == math.inf and options.budget.max_time < math.inf
    workers = target.workers * max(ranks // plan.islands, 1)
    return plan._replace(workers=workers, asynchronous=is_timed and options.spec.name == "auto")


class Workload:
    """Estimates the work of a search that has yet to be given a device."""

    def __init__(self, target: SearchTarget, options: FitOptions, ranks: int) -> None:
        self._spec, self._budget, self._ranks = options.spec, options.budget, ranks
        self._objective_traits, self._problem_traits = target.traits, target.problem_traits()
        self._space, _ = search_space(target.parameters)
        self._generations = 200 + 50 * self._space.dimension  # about what a population takes to converge
        self._on_cpu = MachinePlan(island_count(options.spec, ranks))

    def best_plan(self, gpus: Placement, cores: int) -> MachinePlan:
        """Return the plan for the device that the rule chooses. `gpus` and `cores` are those of one rank."""
        traits = self._objective_traits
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
        on_gpu = self.plan_for(gpus)
        work = work._replace(jobs_at_once=self._members_at_once(on_gpu) * traits.member_jobs // self._ranks)
        return on_gpu if device_rule.device_for(work, cores) == "gpu" else self._on_cpu

    def plan_for(self, gpus: Placement) -> MachinePlan:
        """Return a plan as wide as fills the GPUs, if the budget then allows enough batches to converge."""
        traits, spec, islands = self._objective_traits, self._spec, self._on_cpu.islands
        filling = device_rule.members_to_fill(
            gpus, traits.member_jobs * traits.job_threads, traits.member_bytes, traits.always_loose
        )
        batches = _BATCHES_OF_LOCAL_SEARCHES if self._is_local else 2 * self._generations
        width = int(min(filling * self._ranks, self._budget.max_evals / batches))
        if spec.name in PARALLEL and spec.islands is None and spec.starts is None:  # it widens by islands
            to_fill = min(width * islands // self._members_at_once(self._on_cpu), _MAX_DEFAULT_ISLANDS)
            islands = max(to_fill - to_fill % self._ranks, islands)
        return MachinePlan(islands, device="gpu", width=max(width // islands, 1))

    @functools.cached_property
    def _algorithm(self) -> Algorithm:
        """The first island's algorithm, as it would be on a CPU."""
        return self._algorithms(self._on_cpu)[0]

    def _algorithms(self, plan: MachinePlan) -> Sequence[Algorithm]:
        traits = self._problem_traits._replace(width=plan.width)
        return build_stages(self._spec, plan.islands, traits, is_asynchronous=False)[0].algorithms

    @property
    def _is_local(self) -> bool:
        """Whether the algorithm is a pool of local searches."""
        if self._spec.name == "auto":
            return not (self._problem_traits.has_integers or self._problem_traits.has_constraints)
        return self._algorithm.abilities.needs in ("gradients", "residuals")

    def _evaluations(self) -> float:
        """Estimate the run's evaluations: its budget, or fewer if the algorithm stops by itself on a CPU."""
        budget, starts, dimension = self._budget, self._spec.starts, self._space.dimension
        has_only_a_budget = budget.is_limited and budget.target == -math.inf and starts is None
        if has_only_a_budget and (self._spec.name == "auto" or self._algorithm.uses_whole_budget):
            return budget.max_evals
        total: float
        if self._is_local:
            # `auto` stops after a run of searches without a gain, which follows about as many with gains.
            starts_per_island = self._algorithm.starts or 2 * (100 + 10 * dimension)
            # Its derivatives take a member for each parameter, and a few trial steps follow them.
            total = (starts or starts_per_island * self._on_cpu.islands) * _ITERATIONS * (dimension + 6)
        else:
            members = self._members_at_once(self._on_cpu) / (self._on_cpu.islands if starts else 1)
            runs = min(2**self._algorithm.planned_restarts, _RUNS_WITH_RESTARTS)
            total = (starts or 1) * members * self._generations * runs
        return min(total, budget.max_evals)

    def _members_at_once(self, plan: MachinePlan) -> int:
        """Return the members in the mean batch of all islands together."""
        algorithms = self._algorithms(plan)
        members = {algorithm: _members_in_batch(algorithm, self._space) for algorithm in set(algorithms)}
        return sum(members[algorithm] for algorithm in algorithms)


def _members_in_batch(algorithm: Algorithm, space: Space) -> int:
    state = jax.eval_shape(lambda: algorithm.init(jax.random.key(0), space))
    request = request_shapes(algorithm, state, space)
    values = request.values.x.shape[0]
    if request.derivatives is None:
        return values
    members_per_point = 1 if algorithm.abilities.needs == "gradients" else space.dimension + 1
    return math.ceil(
        (values + request.derivatives.x.shape[0] * members_per_point) / 2
    )  # both kinds alternate
