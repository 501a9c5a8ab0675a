"""`fit` and `minimize`."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfit.api.host import Host
from jaxfit.api.search import Options, budget_of, search_compiled, search_on_host
from jaxfit.core.devices import computing_on
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter, declare, revise, with_start
from jaxfit.core.result import Result
from jaxfit.objective.function import objective_for
from jaxfit.objective.inner_problem import InnerProblem
from jaxfit.objective.points import start_values
from jaxfit.objective.problem import Problem


def fit(
    problem: Problem | Host,
    algorithm: Any = "auto",
    *,
    settings: Mapping[str, Any] | None = None,
    starts: int | None = None,
    refine: bool = False,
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
        algorithm: A name from `jaxfit list algorithms`, or an optimiser of optax.
        settings: Of the algorithm; that list shows them.
        starts: The number of searches, each with a row in `Result.starts`.
        refine: Whether the simplex method goes on from the result. It gets a tenth of a budget.
        start: Earlier values to begin at, matched by name: a result, a mapping or a file.
        fix, bounds: Values and new bounds for some parameters, for this fit.
        max_evals, max_time, target: The run ends when one is met. Time is in seconds, compiling included.
        progress: Whether to show a progress bar. By default, on a terminal.
    """
    began = time.perf_counter()
    if not isinstance(problem, Problem | Host):
        raise InputError(
            f"fit takes a jaxfit.Problem, not {type(problem).__name__}; for a function, use minimize"
        )
    parameters = revise(problem.parameters, fix, bounds)
    parameters = with_start(parameters, start_values(start, parameters))
    budget = budget_of(max_evals, max_time, target)
    options = Options(algorithm, settings, starts, refine, seed, budget, progress, began)
    if isinstance(problem, Host):
        return _on_host(problem, parameters, options)
    with computing_on(problem._device):
        inner = InnerProblem(problem._points, parameters, problem._closed_form)
        result = search_compiled(inner.objective, inner.data, inner.searched, options)
        result = inner.completed(result, with_starts=starts is not None)
    return replace(result, seconds=time.perf_counter() - began)


def minimize(
    cost: Callable[..., Any],
    bounds: Sequence[Any],
    algorithm: Any = "auto",
    *,
    x0: Any = None,
    subject_to: Callable[..., Any] | None = None,
    workers: int | None = None,
    settings: Mapping[str, Any] | None = None,
    starts: int | None = None,
    refine: bool = False,
    seed: int = 0,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise a JAX function of one vector. The result has SciPy's `x`, `fun`, `nfev` and `success`.

    Args:
        cost: If its second argument is named `key`, it is noisy, and gets a JAX random key there.
        bounds: For each element a pair, a distribution or a `Parameter`.
        x0: Where to begin.
        subject_to: A function of the vector. The search keeps all its numbers at or below 0.
        workers: For a `cost` that JAX cannot trace: it runs in so many processes, as in a `Host`. The other
            arguments are those of `fit`.
    """
    began = time.perf_counter()
    if isinstance(bounds, str | Mapping) or not hasattr(bounds, "__len__") or not any(map(_is_range, bounds)):
        raise InputError(f"bounds must be a list of pairs, as in [(0, 1), (-5, 5)], not {bounds!r}")
    parameters = declare({f"x{index}": spec for index, spec in enumerate(bounds)})
    if x0 is not None:
        if np.shape(x0) != (len(parameters),):
            raise InputError(f"x0 must have one number for each of the {len(parameters)} bounds")
        parameters = with_start(parameters, dict(zip(parameters, x0, strict=True)))
    budget = budget_of(max_evals, max_time, target)
    options = Options(algorithm, settings, starts, refine, seed, budget, progress, began)
    if workers is not None:
        return _on_host(Host._of_vector(cost, parameters, subject_to, workers), parameters, options)
    with computing_on(None):
        objective = objective_for(cost, len(parameters), subject_to)
        return search_compiled(objective, objective.data, parameters, options)


def _on_host(host: Host, parameters: Mapping[str, Parameter], options: Options) -> Result:
    with host._running() as pool, computing_on("cpu"):
        return search_on_host(pool, host._traits, parameters, options)


def _is_range(spec: Any) -> bool:
    return isinstance(spec, tuple | list) or np.ndim(spec) > 0 or hasattr(spec, "lower")
