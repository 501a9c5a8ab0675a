"""From a user's options to a run, and from its end to a `Result`."""

import contextlib
import functools
import math
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from jaxfit.algorithms.base import Algorithm, ProblemTraits
from jaxfit.algorithms.registry import name_of
from jaxfit.core import device_rule
from jaxfit.core.devices import computing_on, cpu_if_any, placement
from jaxfit.core.errors import InputError, as_count, as_number, as_positive
from jaxfit.core.gpu_failures import cause_of, require_on_all, with_fallback
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import Result, blank_result
from jaxfit.core.space import Layout, Space, search_space
from jaxfit.fitting import edges
from jaxfit.fitting.checking import Check, with_verdict
from jaxfit.fitting.results import result_of
from jaxfit.fitting.stages import AlgorithmSpec, build_stages, checked, island_count
from jaxfit.fitting.storing import Checkpointer, Storage
from jaxfit.fitting.workload import Plan, Workload
from jaxfit.objective.evaluation.settling import Accuracy, Verdict
from jaxfit.objective.protocol import Objective, ObjectiveTraits
from jaxfit.runtime.driver.clock import Budget
from jaxfit.runtime.driver.driver import Terminated
from jaxfit.runtime.driver.interrupts import hearing, outliving_sigusr1
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.evaluators.compiled import Compiled, Setting
from jaxfit.runtime.evaluators.compiled_evaluator import CompiledEvaluator
from jaxfit.runtime.evaluators.host_evaluator import HostEvaluator, Pool
from jaxfit.runtime.mpi.world import World
from jaxfit.runtime.search.fleet import Evaluators
from jaxfit.runtime.search.ledger import RunRecord
from jaxfit.runtime.search.loop import Ended, Job, run
from jaxfit.runtime.search.revaluation import evaluate_again

_ORDINARY_JOBS = 16  # a member with more conditions and replicates makes for smaller batches
_WITH_BUDGET_LEFT = ("converged", "target")


class Options(NamedTuple):
    choice: AlgorithmSpec
    seed: int
    budget: Budget
    progress: bool | None
    began: float  # the `time.perf_counter` of the call
    storage: Storage
    world: World


class SearchTarget(NamedTuple):
    """What is searched, whichever evaluator it has."""

    evaluators: Callable[[Space, Layout, Accuracy], Evaluators]
    traits: ObjectiveTraits
    parameters: Mapping[str, Parameter]  # without those that have a closed form
    workers: int = 0
    completed: Callable[[Result, bool], Result] = lambda result, is_final: result  # with those
    device: str | None = None  # that the user has named
    cores: int = 1
    try_gpu: Callable[[Space, Layout], None] = lambda space, layout: None  # on the first kernels
    check: Check | None = None  # of the best value
    may_be_corrected: Callable[[], bool] = lambda: False  # see `corrections.explain`
    has_moving_times: bool = False  # as in a `ProblemTraits`


def budget_of(max_evals: Any, max_time: Any, target: Any) -> Budget:
    return Budget(
        math.inf if max_evals is None else as_count(max_evals, "max_evals"),
        math.inf if max_time is None else as_positive(max_time, "max_time"),
        -math.inf if target is None else as_number(target, "target"),
    )


def compiled_subject(objective: Objective, data: Any, parameters: Mapping[str, Parameter]) -> SearchTarget:
    def kind_of(method: Algorithm) -> tuple | None:
        chooses_draws = objective.traits.is_noisy and method.abilities.noise
        return (
            None
            if chooses_draws
            else (method.abilities.needs == "gradients", method.abilities.derivatives_from)
        )

    def evaluators(space: Space, layout: Layout, accuracy: Accuracy) -> Evaluators:
        def make(method: Algorithm, is_alone: bool) -> Evaluator:
            return CompiledEvaluator(objective, Setting(space, layout, data), method.abilities).at(accuracy)

        return Evaluators(make, kind_of)

    def try_gpu(space: Space, layout: Layout) -> None:
        Compiled(objective, not objective.traits.defers_stiff_solver).try_gpu(Setting(space, layout, data))

    return SearchTarget(evaluators, objective.traits, parameters, try_gpu=try_gpu)


def host_subject(pool: Pool, traits: ObjectiveTraits, parameters: Mapping[str, Parameter]) -> SearchTarget:
    def evaluators(space: Space, layout: Layout, accuracy: Accuracy) -> Evaluators:
        def make(method: Algorithm, is_alone: bool) -> Evaluator:
            abilities = method.abilities._replace(asynchronous=method.abilities.asynchronous and is_alone)
            return HostEvaluator(pool, traits, layout, abilities)

        return Evaluators(make, lambda method: None)

    return SearchTarget(evaluators, traits, parameters, pool.size, device="cpu")


def search(subject: SearchTarget, options: Options) -> Result:
    """Call it where the subject was made. The search moves to its own device, and `completed` does not."""
    if all(parameter.fixed for parameter in subject.parameters.values()):
        raise InputError("there is no free parameter to fit; give bounds to those that are to be estimated")
    options = options._replace(choice=checked(options.choice), seed=as_count(options.seed, "seed", 0))
    choice, seed, world = options.choice, options.seed, options.world
    with (
        outliving_sigusr1(options.storage.out is not None),
        Checkpointer(options.storage, choice, seed, options.budget, subject.parameters, world) as keeper,
    ):
        required, may_choose_gpu = _choice_of_devices(subject.device, world)
        decided = keeper.decided(lambda: _decisions(subject, options, required, may_choose_gpu))
        # A run that was stored without a device has the sizes of a CPU.
        device = required or (decided.get("device", "cpu") if may_choose_gpu else "cpu")
        outer = placement().kind

        def attempt() -> tuple[Result, Ended]:
            if placement().kind != device:
                keeper.move_to_cpu(_decisions(subject, options, "cpu", False))
            return _search_here(subject, options, keeper, decided, outer)

        final, ended = with_fallback(device, device == required, attempt)
    keeper.require_saved(final)
    if ended.signal == signal.SIGTERM:
        raise Terminated(final)
    return final


def _search_here(
    subject: SearchTarget, options: Options, keeper: Checkpointer, decided: Mapping[str, Any], outer: str
) -> tuple[Result, Ended]:
    """It makes all that belongs to the current device, and goes on from the keeper's ledger."""
    choice, seed, world, place = options.choice, options.seed, options.world, placement()
    began, earlier = options.began - keeper.seconds, keeper.compile_seconds
    space, layout = search_space(keeper.with_stored_start(subject.parameters))
    if place.kind == "gpu":
        require_on_all(world.allgather, lambda: subject.try_gpu(space, layout))
    task = _task(subject, decided["workers"])._replace(width=decided.get("width", 0))
    job = Job(
        build_stages(choice, decided["islands"], task, space, decided["asynchronous"]),
        subject.evaluators(space, layout, Accuracy(keeper.tightenings)),
        space,
        seed % 2**63,
        keeper.budget,
        began,
        keeper.seconds,
        options.progress,
        world,
    )

    def result(ledger: RunRecord, reason: str, is_final: bool, verdict: Verdict | None = None) -> Result:
        blank = blank_result(
            list(subject.parameters), name_of(choice.algorithm), seed, decided["islands"], reason
        )
        found = result_of(ledger, replace(blank, device=place.name), layout, task.is_noisy)
        found = with_verdict(found, verdict)
        with computing_on(outer):
            found = subject.completed(replace(found, seconds=time.perf_counter() - began), is_final)
        return replace(
            found, seconds=time.perf_counter() - began, compile_seconds=earlier + ledger.compile_seconds
        )

    ledger = keeper.ledger(lambda ledger: result(ledger, "running", False))
    with world.all_or_none(), _ending_all_ranks(world):
        check_model = functools.partial(
            keeper.check_model, space=space, task=task, may_be_corrected=subject.may_be_corrected
        )
        ended, verdict = _run_until_settled(subject, job, ledger, layout, check_model)
        final = world.broadcast(
            lambda: keeper.finish(ledger, result(ledger, ended.stop_reason, True, verdict))
        )
    return final, ended


def _run_until_settled(
    subject: SearchTarget,
    job: Job,
    ledger: RunRecord,
    layout: Layout,
    when_ready: Callable[[Evaluator], None],
) -> tuple[Ended, Verdict | None]:
    """A search whose best value moves at tighter tolerances goes on at those, if it has any budget left."""
    evaluators: list[Evaluator] = []

    def note_evaluator(evaluator: Evaluator) -> None:
        if not evaluators:
            when_ready(evaluator)
        evaluators.append(evaluator)

    while True:
        ended, check = run(job, ledger, note_evaluator), subject.check
        if not (check and evaluators):
            return ended, None
        with hearing(ledger.saves, job.world.size == 1) as signals:
            verdict = job.world.broadcast(
                functools.partial(check.verdict, ledger, evaluators[-1], job.space, layout)
            )
        if stop := int(job.world.numbers([signals.stop]).max()):
            ended = Ended("interrupted", stop)
        if (
            not verdict
            or verdict.tightenings == ledger.tightenings
            or ended.stop_reason not in _WITH_BUDGET_LEFT
        ):
            break
        accuracy, ledger.tightenings = Accuracy(verdict.tightenings), verdict.tightenings
        evaluate_again(ledger, evaluators[-1].at(accuracy), job.world)
        job = job._replace(
            evaluators=subject.evaluators(job.space, layout, accuracy),
            earlier_seconds=time.perf_counter() - job.began - ledger.compile_seconds,
        )
    if ended.stop_reason == "converged":
        names = list(subject.parameters)
        refusal = job.world.broadcast(lambda: edges.refusal(ledger, evaluators[-1], job.space, layout, names))
        if refusal:
            raise InputError(refusal)
    if verdict and (verdict.value_range or verdict.tightenings) and job.world.rank == 0:
        warnings.warn(verdict.caveat("the best value"), stacklevel=2)
    return ended, verdict


@contextlib.contextmanager
def _ending_all_ranks(world: World) -> Iterator[None]:
    """A rank whose GPU fails in a search cannot go to the CPU alone, as the others would wait for it."""
    try:
        yield
    except Exception as error:
        if world.size > 1 and placement().kind == "gpu" and (cause := cause_of(error)):
            raise RuntimeError(f"the GPU of rank {world.rank} has failed: {cause}") from error
        raise


def _choice_of_devices(named: str | None, world: World) -> tuple[str | None, bool]:
    """The device that must be used, if there is no choice; and whether all ranks have a GPU to choose."""
    required = named or ("gpu" if cpu_if_any() == "gpu" else None)
    return required, all(world.allgather(required is None and device_rule.find_gpus() is not None))


def _decisions(
    subject: SearchTarget, options: Options, required: str | None, may_choose_gpu: bool
) -> dict[str, Any]:
    """What follows from the machine. A resumed run keeps it, wherever it goes on."""
    choice, budget, ranks = options.choice, options.budget, options.world.size
    plan = Plan("cpu", island_count(choice, ranks))
    if required == "gpu" or may_choose_gpu:
        with computing_on("gpu"):
            gpus = placement()
        space, task = search_space(subject.parameters)[0], _task(subject, 0)
        workload = Workload(choice, budget, subject.traits, task, space, ranks)
        plan = workload.plan_for(gpus) if required else workload.best_plan(gpus, subject.cores)
    # Where only the clock ends a run, no seed repeats it anyway.
    is_timed = budget.max_evals == math.inf > budget.max_time
    return {
        "islands": plan.islands,
        "workers": subject.workers * max(ranks // plan.islands, 1),
        "asynchronous": is_timed and name_of(choice.algorithm) == "auto",
        "device": plan.device,
        "width": plan.width,
    }


def _task(subject: SearchTarget, workers: int) -> ProblemTraits:
    traits = subject.traits
    return ProblemTraits(
        weight=-(-traits.member_jobs // _ORDINARY_JOBS),
        has_derivatives=not workers,
        has_gradients=traits.has_derivatives,
        has_residuals=traits.has_residuals,
        has_integers=any(own.integer and not own.fixed for own in subject.parameters.values()),
        has_constraints=traits.has_constraints,
        is_noisy=traits.is_noisy,
        workers=workers,
        has_moving_times=subject.has_moving_times,
    )
