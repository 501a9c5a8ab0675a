"""Puts a run of `anneal` together: its method, its walker and its checkpoint."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.annealing.ratio_search import RatioSearch
from jaxfit.algorithms.base import ProblemTraits
from jaxfit.algorithms.registry import build_algorithm
from jaxfit.core.compilation import float64
from jaxfit.core.devices import computing_on
from jaxfit.core.errors import InputError, as_count, as_positive, unknown
from jaxfit.core.recording import as_fields, so_far
from jaxfit.core.topics import Caveat, Topic
from jaxfit.fitting.host.inputs import as_path, as_workers, require_function
from jaxfit.fitting.options import checked_settings
from jaxfit.objective.function import requires
from jaxfit.runtime.chains.checkpoint import ChainCheckpoint
from jaxfit.runtime.chains.compiled_walker import CompiledWalker, holds_only_numbers
from jaxfit.runtime.chains.loop import AnnealProblem, Chains, Walker, unstarted, walk
from jaxfit.runtime.chains.python_walker import PythonWalker
from jaxfit.runtime.chains.state_codec import StateCodec
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.host.workers import Workers
from jaxfit.runtime.store.counts import counts_by_cause

_METHODS = ("ar-anneal", "ar-exchange")
_WINDOWS = 300  # the windows of steps that the history keeps. This is part of the checkpoint's format


class AnnealOptions(NamedTuple):
    """The options of `anneal` as the user gave them, but for those that the driver takes."""

    algorithm: str
    settings: Mapping[str, Any] | None
    seed: int
    workers: int | None
    timeout: float | None
    device: str | None
    checkpoint: str | PathLike[str] | None
    save: Callable[[Any], bytes] | None
    load: Callable[[bytes], Any] | None


class Annealing:
    """One call of `anneal`. The constructor checks the user's input."""

    def __init__(self, problem: AnnealProblem, options: AnnealOptions, driver: RunDriver) -> None:
        require_function(problem.energy, "the energy", "(state)")
        require_function(problem.move, "the move", "(state, rng)", 2)
        self._problem, self._options, self._driver = problem, options, driver
        self._workers, self._timeout = _checked_pool(options)
        self._method = _build_method(options, self._workers)
        self._seed = as_count(options.seed, "seed", 0)
        self._path = _checkpoint_path(options)
        self._codec = StateCodec(problem.state, options.save, options.load)
        self._first_control = self._method.first_control(_WINDOWS)
        self._takes_key = requires(problem.move, "key")
        self._may_compile = self._takes_key and not self._workers and holds_only_numbers(problem.state)

    def run(self) -> dict[str, Any]:
        """Anneal until there is a reason to stop, and return the fields of the `AnnealResult`."""
        driver, device = self._driver, self._options.device
        # An energy that runs in Python may choose a device of its own.
        precision = computing_on(device) if self._may_compile or device is not None else float64()
        with precision, driver.running(), contextlib.ExitStack() as stack:
            if self._path:
                self._codec.require_round_trip()
            try:
                with driver.interruptible():
                    walker = self._compiled_walker() or self._python_walker(stack)
                    chains, save = unstarted(walker, self._first_control), None
                    if self._path:
                        identity = self._options.algorithm, self._method, self._seed
                        checkpoint = ChainCheckpoint(self._path, *identity, walker, self._codec, driver)
                        chains, save = checkpoint.open(chains), checkpoint.save
            except KeyboardInterrupt:
                nothing = Chains(None, None, None, math.inf, self._first_control, np.zeros(1, int))
                return self._result_fields(nothing, None, "interrupted")
            chains, stop_reason = walk(self._method, walker, chains, driver, save)
            best_state = walker.for_user(chains.best)
            if self._takes_key and holds_only_numbers(best_state):
                # Under the user's settings, JAX's arrays would lose their precision.
                best_state = jax.device_get(best_state)
        return self._result_fields(chains, best_state, stop_reason)

    def _compiled_walker(self) -> Walker | None:
        """Return the compiled walker, or None if the run must be made in Python."""
        if not self._may_compile:
            return None
        try:
            walker = CompiledWalker(self._problem, self._method, self._first_control, self._seed % 2**63)
        except InputError as error:
            if not isinstance(error.__cause__, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                raise
            text = f"anneal runs in Python, which is much slower, as {error}"
            warnings.warn(Caveat(Topic.SLOW_MODEL, text), stacklevel=5)
            return None
        self._driver.compile_seconds = self._driver.seconds
        return walker

    def _python_walker(self, stack: contextlib.ExitStack) -> Walker:
        """Return the walker for any state. Its worker processes, if it has any, end when `stack` closes."""
        energy, pool = self._problem.energy, None
        if self._workers:
            pool = stack.enter_context(Workers(lambda state, _: energy(state), self._workers, self._timeout))
        return PythonWalker(self._problem, self._method, self._seed, pool)

    def _result_fields(self, chains: Chains, best_state: Any, stop_reason: str) -> dict[str, Any]:
        evaluation_counts = np.asarray(chains.evaluation_counts)
        has_value = float(chains.best_value) < math.inf
        window = self._method.window
        windows = int(chains.control.step) // window
        kept = min(windows, _WINDOWS)
        return as_fields(so_far()) | {
            "best_value": float(chains.best_value) if has_value else math.nan,
            "best_state": best_state if has_value else None,
            "best_parameters": {},
            "algorithm": self._options.algorithm,
            "seed": self._seed,
            "objective": "your own energy",
            "stop_reason": stop_reason,
            "evaluations": int(evaluation_counts.sum()),
            "failures": counts_by_cause(evaluation_counts),
            "sensitivities": 0,
            "seconds": self._driver.seconds,
            "compile_seconds": self._driver.compile_seconds,
            "_steps": window * np.arange(windows - kept + 1, windows + 1),
            "_history": np.array(chains.control.history)[_WINDOWS - kept :],
        }


def _checked_pool(options: AnnealOptions) -> tuple[int, float | None]:
    """Return the number of worker processes, which is 0 for none, and the timeout of an evaluation."""
    if options.workers is None:
        if options.timeout is not None:
            raise InputError("timeout needs workers, as only another process can be ended; give workers=1")
        return 0, None
    workers = as_workers(options.workers)
    return workers, None if options.timeout is None else as_positive(options.timeout, "timeout")


def _build_method(options: AnnealOptions, workers: int) -> RatioSearch:
    name = options.algorithm
    if not isinstance(name, str) or name not in _METHODS:
        raise unknown("algorithm", name, _METHODS, "anneal")
    method = build_algorithm(name, checked_settings(options.settings), None, ProblemTraits(workers=workers))
    assert isinstance(method, RatioSearch)
    if method.move_size is not None:
        raise InputError("the setting 'move_size' has no effect in anneal, where the move is your own")
    return method


def _checkpoint_path(options: AnnealOptions) -> Path | None:
    if options.save is not None or options.load is not None:
        if options.checkpoint is None:
            raise InputError("save and load have no effect without checkpoint, the name of a file")
        require_function(options.save, "save", "(state)")
        require_function(options.load, "load", "(bytes)")
    if options.checkpoint is None:
        return None
    # Absolute, as an energy may change the working directory.
    return Path(as_path(options.checkpoint, "checkpoint")).expanduser().absolute()
