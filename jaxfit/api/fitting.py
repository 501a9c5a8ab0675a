"""`fit` and `minimize`."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.devices import computing_on, cpu_if_any
from jaxfit.core.errors import InputError, unknown
from jaxfit.core.machine import DEVICES, available_cores
from jaxfit.core.parameters import Parameter, declare, revise, with_start
from jaxfit.core.recording import note, recording
from jaxfit.core.result import Origin, Result
from jaxfit.fitting import corrections, fingerprint
from jaxfit.fitting.checking import Check
from jaxfit.fitting.host import file_hashes
from jaxfit.fitting.host.problem import Host
from jaxfit.fitting.search import Options, SearchTarget, budget_of, compiled_subject, host_subject, search
from jaxfit.fitting.stages import AlgorithmSpec
from jaxfit.fitting.storing import Storage
from jaxfit.objective.data.points import start_values
from jaxfit.objective.evaluation.inner_problem import InnerProblem
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.fittable import require_fittable
from jaxfit.objective.function import objective_for
from jaxfit.objective.problem import Problem
from jaxfit.runtime.driver.interrupts import outliving_sigusr1
from jaxfit.runtime.mpi.world import current_world
from jaxfit.runtime.store.results import load

_SECONDS_FOR_SETS = (0.5, 5)  # the range of the time that may go into the closed forms of a stored table


def fit(
    problem: Problem | Host,
    algorithm: Any = "auto",
    *,
    settings: Mapping[str, Any] | None = None,
    starts: int | None = None,
    refine: bool = False,
    islands: int | None = None,
    start: Any = None,
    fix: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    seed: int = 0,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Result:
    """Search for the parameters with the lowest value. Ctrl-C returns the best so far.

    Under `mpirun`, all ranks make the call, search together, and get the same result.

    Args:
        algorithm: A name from `jaxfit list algorithms`, or an optimiser of optax.
        settings: Of the algorithm; that list shows them.
        starts: The number of searches, each with a row in `Result.starts`.
        refine: Whether the simplex method goes on from the result. It gets a tenth of a budget.
        islands: The number of populations that cooperate. By default, one for each rank.
        start: Earlier values to begin at, matched by name: a result, a mapping, a file or a run's folder.
        fix, bounds: Values and new bounds for some parameters, for this fit.
        max_evals, max_time, target: The run ends when one is met. Time is in seconds, compiling included.
        out: A folder in which the run is kept as it goes.
        resume: Whether to go on with the run in that folder, if it holds one. Budgets are totals.
        progress: Whether to show a progress bar. By default, on a terminal.
    """
    arguments = dict(locals())
    return fit_since(time.perf_counter(), None, **arguments)


@recording()
def fit_since(
    began: float,
    source: Any,
    problem: Any,
    start: Any = None,
    fix: Any = None,
    bounds: Any = None,
    **given: Any,
) -> Result:
    """As `fit`, for the command line, which has spent time on making the problem from `source`."""
    if not isinstance(problem, Problem | Host):
        raise InputError(
            f"fit takes a jaxfit.Problem, not {type(problem).__name__}; for a function, use minimize"
        )
    note(problem._all_warnings())
    world, parameters = current_world(), revise(problem.parameters, fix, bounds)
    if isinstance(problem, Problem):
        require_fittable(problem, parameters)
    if isinstance(start, str | os.PathLike) and os.path.isdir(start):
        start = world.broadcast(functools.partial(load, start))
    parameters = with_start(parameters, start_values(start, parameters))
    options = _options(began, lambda: _described(problem, parameters), source, **given)
    with_starts, saves = given["starts"] is not None, given["out"] is not None
    origin = Origin(problem, parameters, _absolute(given["out"]))
    with outliving_sigusr1(saves), _subject(problem, parameters, with_starts, saves) as subject:
        return search(subject, options)._of(origin)


@recording()
def minimize(
    cost: Callable[..., Any],
    bounds: Sequence[Any],
    algorithm: Any = "auto",
    *,
    x0: Any = None,
    subject_to: Callable[..., Any] | None = None,
    workers: int | None = None,
    device: str | None = None,
    settings: Mapping[str, Any] | None = None,
    starts: int | None = None,
    refine: bool = False,
    islands: int | None = None,
    seed: int = 0,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Result:
    """Minimise a function of one vector. The result has SciPy's `x`, `fun`, `nfev` and `success`.

    Args:
        cost: A JAX function. If its second argument is named `key`, it is noisy, and gets a random key there.
        bounds: For each element a pair, a distribution or a `Parameter`.
        x0: Where to begin.
        subject_to: A function of the vector. The search keeps all its numbers at or below 0.
        workers: For a `cost` that JAX cannot trace: it runs in so many processes, as in a `Host`.
        device: `cpu` or `gpu`. By default the amount of work decides. The other arguments are those of `fit`.
    """
    given = dict(locals())
    for name in ("cost", "bounds", "x0", "subject_to", "workers", "device"):
        del given[name]
    began = time.perf_counter()
    if isinstance(bounds, str | Mapping) or not hasattr(bounds, "__len__") or not any(map(_is_range, bounds)):
        raise InputError(f"bounds must be a list of pairs, as in [(0, 1), (-5, 5)], not {bounds!r}")
    parameters = declare({f"x{index}": spec for index, spec in enumerate(bounds)})
    if x0 is not None:
        if np.shape(x0) != (len(parameters),):
            raise InputError(f"x0 must have one number for each of the {len(parameters)} bounds")
        parameters = with_start(parameters, dict(zip(parameters, x0, strict=True)))
    if device is not None and device not in DEVICES:
        raise unknown("device", device, DEVICES)
    if workers is not None:
        if device == "gpu":
            raise InputError(
                "workers run the cost on the CPU; for a GPU, write it in JAX and leave workers out"
            )
        return fit_since(began, None, Host._of_vector(cost, parameters, subject_to, workers), **given)
    options = _options(began, lambda: fingerprint.described(parameters), None, **given)
    with computing_on(cpu_if_any()):
        objective = objective_for(cost, len(parameters), subject_to)
        subject = compiled_subject(objective, objective.data, parameters)
        result = search(subject._replace(device=device, cores=available_cores()), options)
    return result._of(Origin(objective, parameters, _absolute(out)))


def _absolute(folder: Any) -> str | None:
    return os.path.abspath(folder) if isinstance(folder, str | os.PathLike) else None


def _is_range(spec: Any) -> bool:
    return isinstance(spec, tuple | list) or np.ndim(spec) > 0 or hasattr(spec, "lower")


def _options(began: float, described: Callable[[], dict[str, Any]], source: Any, **given: Any) -> Options:
    budget = budget_of(given["max_evals"], given["max_time"], given["target"])
    storage = Storage(given["out"], given.get("resume", False), described, source)
    choice = AlgorithmSpec(*(given[name] for name in AlgorithmSpec._fields))
    return Options(choice, given["seed"], budget, given.get("progress"), began, storage, current_world())


@contextlib.contextmanager
def _subject(
    problem: Problem | Host, parameters: Mapping[str, Parameter], with_starts: bool, saves: bool
) -> Iterator[SearchTarget]:
    if isinstance(problem, Host):
        with problem._running() as pool, computing_on("cpu"):
            yield host_subject(pool, problem._traits, parameters)
        return
    with computing_on(cpu_if_any()):  # closed forms are put in for one point at a time
        inner = InnerProblem(problem._points, parameters, problem._closed_form)

        def completed(result: Result, is_final: bool) -> Result:
            for_sets = float(np.clip(result.seconds / 100, *_SECONDS_FOR_SETS)) if saves and is_final else 0
            return inner.completed(result, with_starts and is_final, for_sets)

        subject = compiled_subject(inner.objective, inner.data, inner.searched)
        check = None if inner.objective.traits.is_noisy else _check(problem, parameters)
        subject = subject._replace(check=check, may_be_corrected=problem._may_be_corrected)
        subject = subject._replace(has_moving_times=problem._has_moving_times())
        yield subject._replace(completed=completed, device=problem._device, cores=problem._cores)


def _check(problem: Problem, parameters: Mapping[str, Parameter]) -> Check:
    @functools.cache
    def other() -> InnerProblem:
        return InnerProblem(problem._with_default_solver()._points, parameters, problem._closed_form)

    def by_other_solver(theta: np.ndarray, accuracy: Accuracy) -> float:
        with computing_on(cpu_if_any()):
            return other().value(theta, accuracy)

    return Check(problem._rtol, None if problem._has_other_method else by_other_solver)


def _described(problem: Problem | Host, parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    if isinstance(problem, Host):
        files = file_hashes.digests(problem._call)
        return fingerprint.described(parameters, **fingerprint.host_parts(problem._call), host_files=files)
    return fingerprint.described(parameters, **corrections.data_digests(problem))
