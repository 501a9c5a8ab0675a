"""`fit` and `minimize`."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfit.algorithms.protocol import Ending, Outcome
from jaxfit.api.algorithms import build_algorithm
from jaxfit.core.devices import computing_on
from jaxfit.core.errors import Failure, InputError, as_count, as_number, as_positive
from jaxfit.core.parameters import Parameter, declare, revise, with_start
from jaxfit.core.result import Result, Start
from jaxfit.core.space import Layout, search_space
from jaxfit.objective.function import FunctionObjective
from jaxfit.objective.inner_problem import InnerProblem
from jaxfit.objective.points import start_values
from jaxfit.objective.problem import Problem
from jaxfit.objective.protocol import Objective
from jaxfit.runtime.compiled import Setting
from jaxfit.runtime.loop import Budget, run


def fit(
    problem: Problem,
    algorithm: str = "auto",
    *,
    settings: Mapping[str, Any] | None = None,
    starts: int | None = None,
    start: Any = None,
    fix: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    seed: int = 0,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Search for the parameters with the lowest value. Ctrl-C returns the best so far.

    Args:
        algorithm: `"auto"`, `"de"`, `"cmaes"` or `"lm"`.
        settings: Of the algorithm; `jaxfit list algorithms` shows them.
        starts: The number of searches, each with a row in `Result.starts`.
        start: Earlier values to begin at, matched by name: a result, a mapping or a file.
        fix, bounds: Values and new bounds for some parameters, for this fit.
        max_evals, max_time, target: The run ends when one is met. Time is in seconds, compiling included.
        progress: Whether to show a progress bar. By default, on a terminal.
    """
    began = time.perf_counter()
    if not isinstance(problem, Problem):
        raise InputError(
            f"fit takes a jaxfit.Problem, not {type(problem).__name__}; for a function, use minimize"
        )
    parameters = revise(problem.parameters, fix, bounds)
    parameters = with_start(parameters, start_values(start, parameters))
    budget = _budget(max_evals, max_time, target)
    with computing_on(problem._device):
        inner = InnerProblem(problem._points, parameters, problem._closed_form)
        options = algorithm, settings, starts, seed, budget, began, progress
        result = _search(inner.objective, inner.data, inner.searched, *options)
        result = inner.completed(result, with_starts=starts is not None)
    return replace(result, seconds=time.perf_counter() - began)


def minimize(
    cost: Callable[[Any], Any],
    bounds: Sequence[Any],
    algorithm: str = "auto",
    *,
    x0: Any = None,
    settings: Mapping[str, Any] | None = None,
    starts: int | None = None,
    seed: int = 0,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise a JAX function of one vector. The result has SciPy's `x`, `fun`, `nfev` and `success`.

    Args:
        bounds: For each element a pair, a distribution or a `Parameter`.
        x0: Where to begin. The other arguments are those of `fit`.
    """
    began = time.perf_counter()
    if isinstance(bounds, str | Mapping) or not hasattr(bounds, "__len__") or not any(map(_is_range, bounds)):
        raise InputError(f"bounds must be a list of pairs, as in [(0, 1), (-5, 5)], not {bounds!r}")
    parameters = declare({f"x{index}": spec for index, spec in enumerate(bounds)})
    if x0 is not None:
        if np.shape(x0) != (len(parameters),):
            raise InputError(f"x0 must have one number for each of the {len(parameters)} bounds")
        parameters = with_start(parameters, dict(zip(parameters, x0, strict=True)))
    budget = _budget(max_evals, max_time, target)
    with computing_on(None):
        objective = FunctionObjective(cost, len(parameters))
        return _search(
            objective, None, parameters, algorithm, settings, starts, seed, budget, began, progress
        )


def _is_range(spec: Any) -> bool:
    return isinstance(spec, tuple | list) or np.ndim(spec) > 0 or hasattr(spec, "lower")


def _budget(max_evals: Any, max_time: Any, target: Any) -> Budget:
    return Budget(
        math.inf if max_evals is None else as_count(max_evals, "max_evals"),
        math.inf if max_time is None else as_positive(max_time, "max_time"),
        -math.inf if target is None else as_number(target, "target"),
    )


def _search(
    objective: Objective,
    data: Any,
    parameters: Mapping[str, Parameter],
    name: str,
    settings: Mapping[str, Any] | None,
    starts: int | None,
    seed: int,
    budget: Budget,
    began: float,
    progress: bool | None,
) -> Result:
    algorithm = build_algorithm(
        name, {} if settings is None else settings, starts, objective.traits.member_jobs
    )
    if algorithm.needs_residuals and not objective.traits.has_residuals:
        raise InputError(
            f"{name!r} needs a sum of squares or a likelihood, and this objective is a plain cost; use 'auto'"
        )
    if all(parameter.fixed for parameter in parameters.values()):
        raise InputError("there is no free parameter to fit; give bounds to those that are to be estimated")
    seed = as_count(seed, "seed", 0)
    space, layout = search_space(parameters)
    setting = Setting(space, layout, data)
    status, table, reason, compile_seconds = run(
        objective, algorithm, setting, seed % 2**63, budget, began, progress
    )
    found = status is not None and math.isfinite(status.best.value)
    tally = [0] if status is None else status.tally.tolist()
    best = layout.on_host(status.best.x).tolist() if status and found else [math.nan] * len(parameters)
    return Result(
        best_value=float(status.best.value) if status and found else math.nan,
        best_parameters=dict(zip(parameters, best, strict=True)),
        evaluations=sum(tally),
        sensitivities=0 if status is None else int(status.sensitivities),
        failures={Failure(code).cause: count for code, count in enumerate(tally) if code and count},
        seconds=time.perf_counter() - began,
        compile_seconds=compile_seconds,
        stop_reason=reason,
        algorithm=name,
        seed=seed,
        _starts=() if table is None else _starts(table, layout, list(parameters)),
    )


def _starts(table: Outcome, layout: Layout, names: list[str]) -> tuple[Start, ...]:
    begun = np.isfinite(table.value) | (table.ending != Ending.RUNNING)
    begin, end, *rest = (np.asarray(column)[begun] for column in table)
    rows = zip(layout.on_host(begin).tolist(), layout.on_host(end).tolist(), *rest, strict=True)
    return tuple(
        Start(
            dict(zip(names, begin, strict=True)),
            dict(zip(names, end, strict=True)),
            float(value) if math.isfinite(value) else math.nan,
            int(iterations),
            "unfinished" if ending == Ending.RUNNING else Ending(ending).name.lower(),
        )
        for begin, end, value, iterations, ending in rows
    )
