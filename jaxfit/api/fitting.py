"""`fit` and `minimize`."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxfit.core.recording import recording
from jaxfit.core.result import Result
from jaxfit.fitting.fits import fit_function, fit_problem, vector_parameters
from jaxfit.fitting.host.problem import Host
from jaxfit.fitting.options import FitOptions
from jaxfit.objective.joint import Joint
from jaxfit.objective.problem import Problem


def fit(
    problem: Problem | Joint | Host,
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
    time_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Result:
    """Search for the parameters with which a model fits its data best.

    Without a budget or a target, the search ends when the algorithm has converged. Ctrl-C returns the best
    point so far. Under `mpirun`, all ranks make the same call, search together, and get the same result.

    Args:
        problem: The model with its data and parameters: a `Problem`, a `Joint` or a `Host`.
        algorithm: A name from `jaxfit list algorithms`, or an optimiser of optax. `"auto"` chooses a method
            that suits the problem.
        settings: Options of the algorithm, such as `{"population": 50}`. `jaxfit list algorithms` shows
            them all.
        starts: The number of separate searches. Each gets a row in `Result.starts`.
        refine: Whether the simplex method goes on from the best point. It gets a tenth of a budget.
        islands: The number of populations that search side by side and exchange members. By default there
            is one for each MPI rank.
        start: Values to begin at, matched by name: a mapping, an earlier result, a points file or a run's
            folder.
        fix: Values at which some parameters are held in this fit, such as `{"k": 0.5}`.
        bounds: Other bounds for some parameters in this fit, such as `{"k": (0.1, 1)}`.
        seed: The seed of the search's random numbers. The same seed repeats a run, unless time ends it.
        max_evals: Stop after about this many evaluations. The batch that is under way is finished.
        max_time: Stop after this many seconds, compiling included. `"auto"` uses all of them.
        target: Stop once a value at or below this is found.
        time_limit: Stop when the search is done, and at the latest after this many seconds, compiling
            included. Unlike `max_time`, it does not change the search.
        out: A folder in which the run is saved as it goes. `jaxfit.load` opens it.
        resume: Whether to go on with the run in `out`, if that holds one. Budgets are then totals over all
            calls.
        progress: Whether to show a progress bar. By default, one is shown on a terminal.

    Returns:
        The best parameters and their value, why the search stopped, and what it cost.

    Raises:
        InputError: An argument is wrong, the algorithm does not suit the problem, `out` holds another run,
            or the best fit lies at the edge of where the model can be simulated.
        NotSaved: The fit has ended, but `out` could not be written. The error holds the result.

    Example:
        >>> model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": 2.0})
        >>> data = {"time": [1, 2, 3, 4], "y": [1.22, 0.73, 0.45, 0.27], "y_SD": [0.02] * 4}
        >>> problem = jaxfit.Problem(model, data, {"k": (0.01, 10)})
        >>> result = jaxfit.fit(problem)
        >>> round(result.best_parameters["k"], 2), result.stop_reason
        (0.5, 'converged')
    """
    options = FitOptions(
        algorithm=algorithm,
        settings=settings,
        starts=starts,
        refine=refine,
        islands=islands,
        start=start,
        fix=fix,
        bounds=bounds,
        seed=seed,
        max_evals=max_evals,
        max_time=max_time,
        target=target,
        time_limit=time_limit,
        out=out,
        resume=resume,
        progress=progress,
    )
    return fit_problem(problem, options)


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
    time_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Result:
    """Minimise any function of one vector within bounds, with the algorithms of `fit`.

    Args:
        cost: A JAX function from the vector to one number. If it has a second argument named `key`, it is
            noisy, and gets a JAX random key there.
        bounds: For each element of the vector a pair `(lower, upper)`, a distribution or a `Parameter`.
        algorithm: A name from `jaxfit list algorithms`, or an optimiser of optax. `"auto"` chooses a method
            that suits the function.
        x0: A vector to begin at.
        subject_to: A function from the vector to one or more numbers, which the search keeps at or below 0.
        workers: For a `cost` that JAX cannot trace: the number of processes that run it, as in a `Host`.
        device: `"cpu"` or `"gpu"`. By default the amount of work decides.
        settings: Options of the algorithm, such as `{"population": 50}`. `jaxfit list algorithms` shows
            them all.
        starts: The number of separate searches. Each gets a row in `Result.starts`.
        refine: Whether the simplex method goes on from the best point. It gets a tenth of a budget.
        islands: The number of populations that search side by side and exchange members. By default there
            is one for each MPI rank.
        seed: The seed of the search's random numbers. The same seed repeats a run, unless time ends it.
        max_evals: Stop after about this many evaluations. The batch that is under way is finished.
        max_time: Stop after this many seconds, compiling included. `"auto"` uses all of them.
        target: Stop once a value at or below this is found.
        time_limit: Stop when the search is done, and at the latest after this many seconds, compiling
            included. Unlike `max_time`, it does not change the search.
        out: A folder in which the run is saved as it goes. `jaxfit.load` opens it.
        resume: Whether to go on with the run in `out`, if that holds one. Budgets are then totals over all
            calls.
        progress: Whether to show a progress bar. By default, one is shown on a terminal.

    Returns:
        A result that also has SciPy's `x`, `fun`, `nfev` and `success`. Its parameters are named `x0`, `x1`
        and so on.

    Raises:
        InputError: An argument is wrong, JAX cannot trace `cost` and `workers` is not given, or `out` holds
            another run.
        NotSaved: The search has ended, but `out` could not be written. The error holds the result.

    Example:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = jaxfit.minimize(rosenbrock, [(-5, 5), (-5, 5)], "de", target=1e-10)
        >>> result.x.round(3), result.stop_reason
        (array([1., 1.]), 'target')
    """
    options = FitOptions(
        algorithm=algorithm,
        settings=settings,
        starts=starts,
        refine=refine,
        islands=islands,
        seed=seed,
        max_evals=max_evals,
        max_time=max_time,
        target=target,
        time_limit=time_limit,
        out=out,
        resume=resume,
        progress=progress,
    )
    return fit_function(cost, subject_to, vector_parameters(bounds, x0), options, workers, device)
