"""Where a fit begins: from a user's problem or function, and its options, to the target that is searched."""

import functools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.devices import computing_on, cpu_if_any
from jaxfit.core.errors import InputError, unknown
from jaxfit.core.machine import DEVICES
from jaxfit.core.parameters import Parameter, declare, revise, with_start
from jaxfit.core.recording import note, recording
from jaxfit.core.result import Result
from jaxfit.fitting.host.problem import Host, VectorHost
from jaxfit.fitting.options import FitOptions
from jaxfit.fitting.search import search
from jaxfit.fitting.targets import FunctionTarget, target_of
from jaxfit.objective.data.points import start_values
from jaxfit.objective.fittable import require_fittable
from jaxfit.objective.problem import BaseProblem
from jaxfit.runtime.driver.signals import ignoring_sigusr1
from jaxfit.runtime.mpi.world import current_world
from jaxfit.runtime.store.results import load


@recording()
def fit_problem(
    problem: BaseProblem | Host,
    options: FitOptions,
    began: float | None = None,
    source: dict[str, Any] | None = None,
) -> Result:
    """Run the fit of `jaxfit.fit`, or of the command line.

    Args:
        began: The `time.perf_counter()` from which the budget counts, if time went into reading the problem.
        source: How the command line has made the problem, so that a stored run can make it again.
    """
    began = time.perf_counter() if began is None else began
    if not isinstance(problem, BaseProblem | Host):
        raise InputError(
            f"fit takes a jaxfit.Problem, not {type(problem).__name__}; for a function, use minimize"
        )
    note(problem.definition.all_warnings())
    world, parameters = current_world(), revise(problem.parameters, options.fix, options.bounds)
    if isinstance(problem, BaseProblem):
        require_fittable(problem.definition, parameters)
    start = options.start
    if isinstance(start, str | os.PathLike) and os.path.isdir(start):
        start = world.broadcast(functools.partial(load, start))
    parameters = with_start(parameters, start_values(start, parameters))
    options = options.checked()
    with ignoring_sigusr1(options.out is not None), target_of(problem, parameters) as target:
        return search(target, options, world, began, source)


def fit_function(
    cost: Callable[..., Any],
    subject_to: Callable[..., Any] | None,
    parameters: Mapping[str, Parameter],
    options: FitOptions,
    workers: int | None,
    device: str | None,
) -> Result:
    """Run the fit of `jaxfit.minimize`. With `workers`, the function runs as a `Host`."""
    began = time.perf_counter()
    if device is not None and device not in DEVICES:
        raise unknown("device", device, DEVICES)
    if workers is not None:
        if device == "gpu":
            raise InputError(
                "workers run the cost on the CPU; for a GPU, write it in JAX and leave workers out"
            )
        host = VectorHost(cost, parameters, subject_to=subject_to, workers=workers)
        return fit_problem(host, options, began)
    options, world = options.checked(), current_world()
    with ignoring_sigusr1(options.out is not None), computing_on(cpu_if_any()):
        return search(FunctionTarget(cost, subject_to, parameters, device), options, world, began)


def vector_parameters(bounds: Sequence[Any], x0: Any) -> dict[str, Parameter]:
    """Return the elements of a function's vector, as parameters named `x0`, `x1` and so on."""
    if isinstance(bounds, str | Mapping) or not hasattr(bounds, "__len__") or not any(map(_is_range, bounds)):
        raise InputError(f"bounds must be a list of pairs, as in [(0, 1), (-5, 5)], not {bounds!r}")
    parameters = declare({f"x{index}": spec for index, spec in enumerate(bounds)})
    if x0 is None:
        return parameters
    if np.shape(x0) != (len(parameters),):
        raise InputError(f"x0 must have one number for each of the {len(parameters)} bounds")
    return with_start(parameters, dict(zip(parameters, x0, strict=True)))


def _is_range(spec: Any) -> bool:
    """Tell a pair, a distribution or a `Parameter` from a number. `bounds=(0, 1)` is a forgotten list."""
    return isinstance(spec, tuple | list) or np.ndim(spec) > 0 or hasattr(spec, "lower")
