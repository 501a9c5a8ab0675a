"""From a user's options to a run, and from its end to a `Result`."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfit.algorithms.protocol import INFEASIBLE, Abilities, Ending, Outcome, Task
from jaxfit.api.algorithms import build_stages, name_of
from jaxfit.core.errors import Failure, InputError, as_count, as_number, as_positive
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import Result, Start
from jaxfit.core.space import Layout, Space, search_space
from jaxfit.objective.protocol import Objective, Traits
from jaxfit.runtime.compiled import Setting
from jaxfit.runtime.compiled_evaluator import CompiledEvaluator
from jaxfit.runtime.evaluator import Evaluator
from jaxfit.runtime.host_evaluator import HostEvaluator, Pool
from jaxfit.runtime.loop import Budget, Stage, run

_ORDINARY_JOBS = 16  # a member with more conditions and replicates makes for smaller batches


class Options(NamedTuple):
    algorithm: Any
    settings: Any
    starts: int | None
    refine: bool
    seed: int
    budget: Budget
    progress: bool | None
    began: float  # the `time.perf_counter` from which the budget counts


def budget_of(max_evals: Any, max_time: Any, target: Any) -> Budget:
    return Budget(
        math.inf if max_evals is None else as_count(max_evals, "max_evals"),
        math.inf if max_time is None else as_positive(max_time, "max_time"),
        -math.inf if target is None else as_number(target, "target"),
    )


def search_compiled(
    objective: Objective, data: Any, parameters: Mapping[str, Parameter], options: Options
) -> Result:
    def evaluator(space: Space, layout: Layout, abilities: Abilities) -> Evaluator:
        return CompiledEvaluator(objective, Setting(space, layout, data), abilities)

    return _search(evaluator, _task(objective.traits, parameters, 0), parameters, options)


def search_on_host(
    pool: Pool, traits: Traits, parameters: Mapping[str, Parameter], options: Options
) -> Result:
    def evaluator(space: Space, layout: Layout, abilities: Abilities) -> Evaluator:
        return HostEvaluator(pool, traits, layout, abilities)

    return _search(evaluator, _task(traits, parameters, pool.size), parameters, options)


def _task(traits: Traits, parameters: Mapping[str, Parameter], workers: int) -> Task:
    return Task(
        weight=-(-traits.member_jobs // _ORDINARY_JOBS),
        has_slopes=not workers,
        has_gradients=traits.has_derivatives,
        has_residuals=traits.has_residuals,
        has_integers=any(parameter.integer and not parameter.fixed for parameter in parameters.values()),
        has_constraints=traits.has_constraints,
        is_noisy=traits.is_noisy,
        workers=workers,
    )


def _search(
    evaluator: Callable[..., Evaluator], task: Task, parameters: Mapping[str, Parameter], options: Options
) -> Result:
    algorithms = build_stages(options.algorithm, options.settings, options.starts, options.refine, task)
    if all(parameter.fixed for parameter in parameters.values()):
        raise InputError("there is no free parameter to fit; give bounds to those that are to be estimated")
    seed = as_count(options.seed, "seed", 0)
    space, layout = search_space(parameters)
    stages = [Stage(algorithm, evaluator(space, layout, algorithm.abilities)) for algorithm in algorithms]
    ended = run(stages, space, seed % 2**63, options.budget, options.began, options.progress)
    status = ended.status
    found = status is not None and math.isfinite(status.best.value)
    tally = [0] if status is None else status.tally.tolist()
    best = layout.on_host(status.best.x).tolist() if status and found else [math.nan] * len(parameters)
    return Result(
        best_value=float(status.best.value) if status and found else math.nan,
        best_parameters=dict(zip(parameters, best, strict=True)),
        evaluations=sum(tally),
        sensitivities=0 if status is None else int(status.sensitivities),
        failures={Failure(code).cause: count for code, count in enumerate(tally) if code and count},
        seconds=time.perf_counter() - options.began,
        compile_seconds=ended.compile_seconds,
        stop_reason=ended.stop_reason,
        algorithm=name_of(options.algorithm),
        seed=seed,
        standard_error=ended.standard_error,
        _starts=() if ended.table is None else _starts(ended.table, layout, list(parameters)),
    )


def _starts(table: Outcome, layout: Layout, names: list[str]) -> tuple[Start, ...]:
    begun = np.isfinite(table.value) | (table.ending != Ending.RUNNING)
    begin, end, *rest = (np.asarray(column)[begun] for column in table)
    rows = zip(layout.on_host(begin).tolist(), layout.on_host(end).tolist(), *rest, strict=True)
    return tuple(
        Start(
            dict(zip(names, begin, strict=True)),
            dict(zip(names, end, strict=True)),
            float(value) if value < INFEASIBLE else math.nan,
            int(iterations),
            "unfinished" if ending == Ending.RUNNING else Ending(ending).name.lower(),
        )
        for begin, end, value, iterations, ending in rows
    )
