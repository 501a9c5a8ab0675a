"""From a user's options to a run, and from its end to a `Result`."""

import contextlib
import math
import signal
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from jaxfit.algorithms.protocol import Algorithm, Task
from jaxfit.api.algorithms import name_of
from jaxfit.api.results import result_of
from jaxfit.api.stages import Choice, build_stages, checked, island_count
from jaxfit.api.storing import Keeper, Storage
from jaxfit.core.errors import InputError, as_count, as_number, as_positive
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import Result, blank_result
from jaxfit.core.space import Layout, Space, search_space
from jaxfit.objective.protocol import Objective, Traits
from jaxfit.runtime.clock import Budget
from jaxfit.runtime.compiled import Setting
from jaxfit.runtime.compiled_evaluator import CompiledEvaluator
from jaxfit.runtime.evaluator import Evaluator
from jaxfit.runtime.fleet import Evaluators
from jaxfit.runtime.host_evaluator import HostEvaluator, Pool
from jaxfit.runtime.interrupts import outliving_sigusr1
from jaxfit.runtime.ledger import Ledger
from jaxfit.runtime.loop import Job, run
from jaxfit.runtime.world import World

_ORDINARY_JOBS = 16  # a member with more conditions and replicates makes for smaller batches


class Options(NamedTuple):
    choice: Choice
    seed: int
    budget: Budget
    progress: bool | None
    began: float  # the `time.perf_counter` of the call
    storage: Storage
    world: World


class Subject(NamedTuple):
    """What is searched, whichever evaluator it has."""

    evaluators: Callable[[Space, Layout], Evaluators]
    traits: Traits
    parameters: Mapping[str, Parameter]  # without those that have a closed form
    workers: int = 0
    completed: Callable[[Result, bool], Result] = lambda result, is_final: result  # with those


class Terminated(SystemExit):
    """SIGTERM asks a process to end. It does, once its run is saved."""

    def __init__(self, result: Any) -> None:
        super().__init__(128 + signal.SIGTERM)
        self.result = result


def budget_of(max_evals: Any, max_time: Any, target: Any) -> Budget:
    return Budget(
        math.inf if max_evals is None else as_count(max_evals, "max_evals"),
        math.inf if max_time is None else as_positive(max_time, "max_time"),
        -math.inf if target is None else as_number(target, "target"),
    )


def compiled_subject(objective: Objective, data: Any, parameters: Mapping[str, Parameter]) -> Subject:
    def kind_of(method: Algorithm) -> tuple | None:
        chooses_draws = objective.traits.is_noisy and method.abilities.noise
        return (
            None if chooses_draws else (method.abilities.needs == "gradients", method.abilities.slopes_from)
        )

    def evaluators(space: Space, layout: Layout) -> Evaluators:
        def make(method: Algorithm, is_alone: bool) -> Evaluator:
            return CompiledEvaluator(objective, Setting(space, layout, data), method.abilities)

        return Evaluators(make, kind_of)

    return Subject(evaluators, objective.traits, parameters)


def host_subject(pool: Pool, traits: Traits, parameters: Mapping[str, Parameter]) -> Subject:
    def evaluators(space: Space, layout: Layout) -> Evaluators:
        def make(method: Algorithm, is_alone: bool) -> Evaluator:
            abilities = method.abilities._replace(asynchronous=method.abilities.asynchronous and is_alone)
            return HostEvaluator(pool, traits, layout, abilities)

        return Evaluators(make, lambda method: None)

    return Subject(evaluators, traits, parameters, pool.size)


def search(subject: Subject, options: Options) -> Result:
    if all(parameter.fixed for parameter in subject.parameters.values()):
        raise InputError("there is no free parameter to fit; give bounds to those that are to be estimated")
    choice, seed, world = checked(options.choice), as_count(options.seed, "seed", 0), options.world
    with contextlib.ExitStack() as stack:
        stack.enter_context(outliving_sigusr1(options.storage.out is not None))
        keeper = stack.enter_context(
            Keeper(options.storage, choice, seed, options.budget, subject.parameters, world)
        )
        decided = keeper.decided(lambda: _decisions(subject, choice, options.budget, world))
        space, layout = search_space(keeper.with_stored_start(subject.parameters))
        task = _task(subject, decided["workers"])
        stages = build_stages(choice, decided["islands"], task, space, decided["asynchronous"])
        began, earlier = options.began - keeper.seconds, keeper.compile_seconds
        job = Job(
            stages,
            subject.evaluators(space, layout),
            space,
            seed % 2**63,
            keeper.budget,
            began,
            keeper.seconds,
            options.progress,
            world,
        )

        def result(ledger: Ledger, reason: str, is_final: bool) -> Result:
            blank = blank_result(
                list(subject.parameters), name_of(choice.algorithm), seed, decided["islands"], reason
            )
            found = result_of(ledger, blank, layout, task.is_noisy)
            found = subject.completed(replace(found, seconds=time.perf_counter() - began), is_final)
            return replace(
                found, seconds=time.perf_counter() - began, compile_seconds=earlier + ledger.compile_seconds
            )

        ledger = keeper.ledger(lambda ledger: result(ledger, "running", False))
        stack.enter_context(world.all_or_none())
        ended = run(job, ledger, lambda evaluator: keeper.check_model(evaluator, space, task))
        final = world.from_first(lambda: keeper.finish(ledger, result(ledger, ended.stop_reason, True)))
    if ended.signal == signal.SIGTERM:
        raise Terminated(final)
    if final._failed_draws and not math.isnan(final.best_value) and world.rank == 0:
        warnings.warn(f"{final._failed_draws}; the best value is the mean of the others", stacklevel=3)
    return final


def _decisions(subject: Subject, choice: Choice, budget: Budget, world: World) -> dict[str, Any]:
    """What follows from the machine. A resumed run keeps it, wherever it goes on."""
    count = island_count(choice, world.size)
    # Where only the clock ends a run, no seed repeats it anyway.
    is_timed = budget.max_evals == math.inf > budget.max_time
    return {
        "islands": count,
        "workers": subject.workers * max(world.size // count, 1),
        "asynchronous": is_timed and name_of(choice.algorithm) == "auto",
    }


def _task(subject: Subject, workers: int) -> Task:
    traits = subject.traits
    return Task(
        weight=-(-traits.member_jobs // _ORDINARY_JOBS),
        has_slopes=not workers,
        has_gradients=traits.has_derivatives,
        has_residuals=traits.has_residuals,
        has_integers=any(own.integer and not own.fixed for own in subject.parameters.values()),
        has_constraints=traits.has_constraints,
        is_noisy=traits.is_noisy,
        workers=workers,
    )
