"""`anneal`: simulated annealing and replica exchange on any state, with the user's own move."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from jaxfit.api.annealing_result import AnnealResult
from jaxfit.core.recording import recording
from jaxfit.fitting.annealing import Annealing, AnnealOptions
from jaxfit.runtime.chains.loop import AnnealProblem
from jaxfit.runtime.driver.budget import Budget
from jaxfit.runtime.driver.driver import RunDriver


@recording()
def anneal(
    energy: Callable[[Any], Any],
    state: Any,
    move: Callable[[Any, Any], Any],
    algorithm: str = "ar-anneal",
    *,
    workers: int | None = None,
    timeout: float | None = None,
    device: str | None = None,
    checkpoint: str | PathLike[str] | None = None,
    save: Callable[[Any], bytes] | None = None,
    load: Callable[[bytes], Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> AnnealResult:
    """Search for the state with the lowest energy, by random moves that you define.

    Use it where the unknown is no vector of numbers, such as an ordering, a subset or a graph. Ctrl-C
    returns the best state so far.

    Args:
        energy: A function from a state to the number to minimise. It must not change the state. If it raises
            or gives NaN, the move to that state is rejected.
        state: The state at which every replica begins. It may be any object that can be copied.
        move: A function that returns a random neighbour of a state. `move(state, rng)` gets a copy of the
            state and a NumPy generator. If its second argument is named `key`, it gets a JAX key there, and
            the whole run is compiled, provided that the state is a pytree of numbers.
        algorithm: `"ar-anneal"` for simulated annealing, or `"ar-exchange"` for replica exchange. Both set
            their temperatures by the share of moves that are accepted.
        workers: The number of processes that compute energies. By default, this process computes them.
        timeout: The seconds after which a worker's evaluation is ended, and counts as failed.
        device: `"cpu"` or `"gpu"`, for what JAX computes in this process. A compiled run is on the CPU by
            default, as it has few chains, and a GPU would wait for the host at every step.
        checkpoint: A file in which the run is saved as it goes, and on SIGTERM. If the file exists, the run
            goes on from it, and the budgets are totals over all calls.
        save: A function from a state to bytes, for a checkpoint of a state that is no pytree of numbers.
        load: The inverse of `save`.
        settings: Options of the algorithm, such as `{"steps": 5000}`. `jaxfit list algorithms` shows them.
        seed: The seed of all random numbers. The same seed repeats a run.
        max_evals: Stop after this many evaluations of the energy.
        max_time: Stop after this many seconds, compiling included.
        target: Stop once an energy at or below this is found.
        time_limit: As in `fit`. Here it acts like `max_time`, as neither changes the search.
        progress: Whether to show a progress bar. By default, one is shown on a terminal.

    Returns:
        The best state, its energy, and the history of the temperatures.

    Raises:
        InputError: An argument is wrong, the move raises, or the checkpoint is of another run.
        NotSaved: The run has ended, but its checkpoint could not be written. The error holds the result.

    Example:
        Sort a list, by swaps that lower the distance of each item from its place.

        >>> def disorder(items):
        ...     return sum(abs(item - place) for place, item in enumerate(items))
        >>> def swap(items, rng):
        ...     i, j = rng.integers(len(items), size=2)
        ...     items[i], items[j] = items[j], items[i]
        ...     return items
        >>> result = jaxfit.anneal(disorder, [3, 0, 4, 2, 1], swap, target=0)
        >>> result.best_state, result.best_value
        ([0, 1, 2, 3, 4], 0.0)
    """
    budget = Budget.checked(max_evals, max_time, target, time_limit)
    driver = RunDriver(budget, saves=checkpoint is not None, progress=progress)
    options = AnnealOptions(algorithm, settings, seed, workers, timeout, device, checkpoint, save, load)
    result = AnnealResult(**Annealing(AnnealProblem(energy, state, move), options, driver).run())
    return driver.finish(result)
