"""Compiles the functions of `generations` for each algorithm, and keeps the programs for later runs.

They are kept in memory, and on disk under a name that is known without tracing them. JAX's own cache finds a
program by its text, and making that text takes longer than all else in a short fit.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import uuid
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxfit.algorithms.base import Algorithm
from jaxfit.core import cache
from jaxfit.core.compilation import Use, compiling
from jaxfit.core.devices import current_devices, placement
from jaxfit.core.space import Space
from jaxfit.lanes.backends.cpu.native import processor_description
from jaxfit.runtime.evaluators.base import Evaluator, shapes_of
from jaxfit.runtime.search import generations
from jaxfit.runtime.search.generations import StepControl

# Everything that an algorithm's programs are made from.
_SOURCES = ("algorithms", "core", "lanes", "runtime")
_PACKAGE = Path(__file__).parents[2]


class SearchPrograms(NamedTuple):
    step: Callable[..., Any]  # `generations.step`
    begin: Callable[..., Any]  # `generations.begin`
    table: Callable[..., Any]  # `Algorithm.table`


_compiled: dict[tuple, SearchPrograms] = {}
_EXAMPLE_SEED = np.int64(0)


def programs_for(algorithms: Sequence[Algorithm], evaluator: Evaluator, space: Space) -> list[SearchPrograms]:
    """Return the programs of islands that share an evaluator, and compile the evaluator at the same time."""
    context = space.dimension, evaluator.answer_form, placement()
    keys = {algorithm: (algorithm, *context) for algorithm in algorithms}
    uncompiled, shapes = {}, {}  # by algorithm: its functions, and the shapes of its state and its request
    for algorithm, key in keys.items():
        if key not in _compiled and (stored := _load(repr(key))):
            _compiled[key] = SearchPrograms(*stored)
        if key in _compiled:
            shapes[algorithm] = shapes_of(_compiled[key].begin(_EXAMPLE_SEED, space))
        else:
            uncompiled[algorithm] = _functions(algorithm)
            shapes[algorithm] = jax.eval_shape(uncompiled[algorithm].begin, _EXAMPLE_SEED, space)
    requests = tuple(shapes[algorithm][1] for algorithm in algorithms)

    with compiling() as start:
        # The evaluator is traced first, so that a mistake in the user's model shows at once.
        if len(requests) == 1:
            answers = [evaluator.prepare(requests[0], start)]
        else:
            answers = evaluator.prepare(requests, start)
        futures = {}
        for algorithm, functions in uncompiled.items():
            state, request = shapes[algorithm]
            traced = _traced(functions, state, request, answers[algorithms.index(algorithm)], space)
            futures[algorithm] = [start(program, use) for program, use in traced]
        for algorithm in uncompiled:
            _compiled[keys[algorithm]] = SearchPrograms(*(future.result() for future in futures[algorithm]))
        evaluator.finish_preparing()

    for algorithm in uncompiled:
        _store(repr(keys[algorithm]), list(_compiled[keys[algorithm]]))
    return [_compiled[keys[algorithm]] for algorithm in algorithms]


def _functions(algorithm: Algorithm) -> SearchPrograms:
    """Return the Python functions that are to become the algorithm's programs."""
    return SearchPrograms(
        step=_renamed(functools.partial(generations.step, algorithm)),
        begin=_renamed(functools.partial(generations.begin, algorithm)),
        table=_renamed(algorithm.table),
    )


def _traced(functions: SearchPrograms, state: Any, request: Any, answer: Any, space: Space) -> tuple:
    """Trace each function for these shapes. Its `Use` says how much to optimise it."""
    step = jax.jit(functions.step, donate_argnums=0).trace(state, request, answer, space, StepControl())
    return (
        (step, Use.BESIDE_A_MODEL if request.derivatives else Use.OFTEN),
        (jax.jit(functions.begin).trace(_EXAMPLE_SEED, space), Use.SELDOM),
        (jax.jit(functions.table).trace(state.search), Use.SELDOM),
    )


def _load(description: str) -> list[Any] | None:
    """Return the programs that `_store` has kept under this description, or None if none load."""
    stored = cache.read(_cache_name(description)) if _can_store(description) else None
    if stored is None:
        return None
    # Lowering a factorisation is what makes JAX load LAPACK, which the stored programs call.
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
    restore = functools.partial(deserialize_and_load, execution_devices=current_devices())
    try:
        return [restore(*serialised) for serialised in pickle.loads(stored)]
    except jax.errors.JaxRuntimeError:
        return None


def _store(description: str, programs: list[Any]) -> None:
    if _can_store(description):
        with contextlib.suppress(ValueError, jax.errors.JaxRuntimeError):  # not every program can be stored
            cache.write(_cache_name(description), pickle.dumps(list(map(serialize, programs))))


def _renamed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function under a name that JAX's cache has never seen: what that loads cannot be stored."""

    def wrapper(*args: Any) -> Any:
        return function(*args)

    wrapper.__name__ = f"search_{uuid.uuid4().hex}" if _can_store() else "search"
    return wrapper


def _can_store(description: str = "") -> bool:
    """Programs are stored only for one CPU device, and not if they hold a user's own function.

    Such a function shows as an address in the description, and the next process may find it changed.
    """
    return " at 0x" not in description and [device.platform for device in current_devices()] == ["cpu"]


def _cache_name(description: str) -> str:
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    identity = description, _build(), processor_description(), os.environ.get("XLA_FLAGS"), settings
    return f"search_{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}"


@functools.cache
def _build() -> tuple[str, ...]:
    """The source and the versions that the programs are compiled from."""
    files = sorted(file for layer in _SOURCES for file in (_PACKAGE / layer).rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    # From the metadata, as importing optax would slow every fit that does not use it.
    return source, jax.__version__, jaxlib.__version__, version("optax"), platform.python_version()
