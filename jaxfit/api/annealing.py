"""`anneal`: the methods of Optimus on any state, with the user's own move rule."""

import contextlib
import functools
import math
import signal
import time
import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfit.algorithms.base import ProblemTraits
from jaxfit.algorithms.registry import build_algorithm
from jaxfit.api.annealing_result import AnnealResult
from jaxfit.core.compilation import float64
from jaxfit.core.devices import computing_on
from jaxfit.core.errors import Failure, InputError, NotSaved, as_count, as_positive, unknown
from jaxfit.core.recording import as_fields, recording, so_far
from jaxfit.core.topics import Caveat, Topic
from jaxfit.fitting.host.inputs import as_path, as_workers, require_function
from jaxfit.fitting.search import Terminated, budget_of
from jaxfit.fitting.stages import AlgorithmSpec, checked
from jaxfit.objective.function import requires
from jaxfit.runtime.chains.checkpoint import Checkpoint, Identity
from jaxfit.runtime.chains.compiled_walker import CompiledWalker, holds_only_numbers
from jaxfit.runtime.chains.loop import Chains, Walker, unstarted, walk
from jaxfit.runtime.chains.python_walker import OwnEnergies, PythonWalker, pooled_energies
from jaxfit.runtime.chains.state_codec import StateCodec
from jaxfit.runtime.driver.interrupts import hearing
from jaxfit.runtime.driver.progress import progress_bar
from jaxfit.runtime.host.workers import Workers

_METHODS = ("ar-anneal", "ar-exchange")
_WINDOWS = 300  # of the history; part of the checkpoint's format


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
    progress: bool | None = None,
) -> AnnealResult:
    """Search for the state with the lowest energy. Ctrl-C returns the best so far.

    Args:
        energy: Of a state, which it must not change. If it raises or is NaN, that move is rejected.
        state: Any object. Every replica begins there.
        move: Returns a random neighbour of a state. `move(state, rng)` gets a copy and a NumPy generator.
            If its second argument is named `key`, it gets a JAX key, and a pytree's run is compiled.
        algorithm: `"ar-anneal"` or `"ar-exchange"`.
        workers, timeout: Energies are computed in so many processes, each within so many seconds.
        device: `"cpu"` or `"gpu"`, for what JAX computes in this process. A compiled run is on the CPU by
            default, as it has few chains, and a GPU would wait for the host at every step.
        checkpoint: A file to save the run in. If it exists, the run goes on from it; budgets are totals.
            SIGTERM saves the run before it ends the process.
        save, load: From a state to bytes and back, for a checkpoint of what is no pytree of numbers. The
            other arguments are those of `fit`.
    """
    began = time.perf_counter()
    require_function(energy, "the energy", "(state)")
    require_function(move, "the move", "(state, rng)", 2)
    workers, timeout = _pool_options(workers, timeout)
    method, seed = _method(algorithm, settings, workers), as_count(seed, "seed", 0)
    budget, file = budget_of(max_evals, max_time, target), _file(checkpoint, save, load)
    codec, control = StateCodec(state, save, load), method.first_control(_WINDOWS)
    result = functools.partial(_result, algorithm=algorithm, seed=seed, window=method.window)
    with contextlib.ExitStack() as stack:
        compiles = not workers and requires(move, "key") and holds_only_numbers(state)
        # An energy that runs in Python may choose a device of its own.
        stack.enter_context(computing_on(device) if compiles or device is not None else float64())
        show = stack.enter_context(progress_bar(progress))
        if file:
            codec.require_round_trip()
        try:
            walker = _compiled(energy, state, move, method, control, seed % 2**63) if compiles else None
            compile_seconds = time.perf_counter() - began if walker else 0.0
            if walker is None:
                energies: Any = OwnEnergies(energy)
                if workers:
                    pool = stack.enter_context(Workers(lambda state, draw: energy(state), workers, timeout))
                    energies = functools.partial(pooled_energies, pool)
                walker = PythonWalker(energies, state, move, method, seed)
            chains, keep = unstarted(walker, control), lambda chains: None
            if file:
                kept = Checkpoint(file, Identity(algorithm, method, seed, walker.kind), walker, codec, began)
                chains, keep, began = kept.opened(chains), kept.offer, kept.began
                stack.callback(kept.flush)
        except KeyboardInterrupt:
            nothing = Chains(None, None, None, math.inf, control, np.zeros(1, int))
            return result(nothing, None, "interrupted", began, compile_seconds=0.0)
        with hearing(saves=bool(file)) as signals:
            chains, reason = walk(method, walker, chains, budget, began, show, keep, signals)
            if file:
                kept.flush()
        best = walker.shown(chains.best)
        if requires(move, "key") and holds_only_numbers(best):
            best = jax.device_get(best)  # under the user's settings, JAX's arrays would lose their precision
    found = result(chains, best, reason, began, compile_seconds=compile_seconds, **as_fields(so_far()))
    if file and kept.failure:
        raise NotSaved(kept.failure, found)
    if signals.stop == signal.SIGTERM:
        raise Terminated(found)
    return found


def _pool_options(workers: Any, timeout: Any) -> tuple[int, float | None]:
    if workers is None:
        if timeout is not None:
            raise InputError("timeout needs workers, as only another process can be ended; give workers=1")
        return 0, None
    return as_workers(workers), None if timeout is None else as_positive(timeout, "timeout")


def _method(algorithm: Any, settings: Any, workers: int) -> Any:
    if not isinstance(algorithm, str) or algorithm not in _METHODS:
        raise unknown("algorithm", algorithm, _METHODS, "anneal")
    method: Any = build_algorithm(
        algorithm,
        checked(AlgorithmSpec(algorithm, settings, None, False, None)).settings,
        None,
        ProblemTraits(workers=workers),
    )
    if method.move_size is not None:
        raise InputError("the setting 'move_size' has no effect in anneal, where the move is your own")
    return method


def _file(checkpoint: Any, save: Any, load: Any) -> Path | None:
    if save is not None or load is not None:
        if checkpoint is None:
            raise InputError("save and load have no effect without checkpoint, the name of a file")
        require_function(save, "save", "(state)")
        require_function(load, "load", "(bytes)")
    # Absolute, as an energy may change the working directory.
    return None if checkpoint is None else Path(as_path(checkpoint, "checkpoint")).expanduser().absolute()


def _compiled(energy: Any, state: Any, move: Any, method: Any, control: Any, seed: int) -> Walker | None:
    try:
        return CompiledWalker(energy, state, move, method, control, seed)
    except InputError as error:
        if not isinstance(error.__cause__, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            raise
        text = f"anneal runs in Python, which is much slower, as {error}"
        warnings.warn(Caveat(Topic.SLOW_MODEL, text), stacklevel=4)
        return None


def _result(
    chains: Chains, best: Any, reason: str, began: float, *, window: int, **known: Any
) -> AnnealResult:
    value, evaluation_counts = float(chains.best_value), np.asarray(chains.evaluation_counts).tolist()
    windows = int(chains.control.step) // window
    kept = min(windows, _WINDOWS)
    return AnnealResult(
        best_value=value if value < math.inf else math.nan,
        best_state=best if value < math.inf else None,
        best_parameters={},
        evaluations=sum(evaluation_counts),
        failures={
            Failure(code).cause: count for code, count in enumerate(evaluation_counts) if code and count
        },
        sensitivities=0,
        seconds=time.perf_counter() - began,
        stop_reason=reason,
        _steps=window * np.arange(windows - kept + 1, windows + 1),
        _history=np.array(chains.control.history)[_WINDOWS - kept :],
        **known,
    )
