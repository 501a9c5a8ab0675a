"""Compiles the functions of `generations` for each algorithm, and keeps the programs for later runs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.base import Algorithm
from jaxfit.core.compilation import Use, compiling
from jaxfit.core.devices import placement
from jaxfit.core.space import Space
from jaxfit.runtime.evaluators.base import Evaluator, shapes_of
from jaxfit.runtime.search import generations, stored_programs
from jaxfit.runtime.search.generations import StepControl


class SearchPrograms(NamedTuple):
    step: Callable[..., Any]  # `generations.step`
    begin: Callable[..., Any]  # `generations.begin`
    table: Callable[..., Any]  # `Algorithm.table`


_compiled: dict[tuple, SearchPrograms] = {}
_EXAMPLE_SEED = np.int64(0)


def programs_for(algorithms: Sequence[Algorithm], evaluator: Evaluator, space: Space) -> list[SearchPrograms]:
    """Return the programs of islands that share an evaluator. That is compiled here too, beside them."""
    context = space.dimension, evaluator.answer_form, placement()
    keys = {algorithm: (algorithm, *context) for algorithm in algorithms}
    uncompiled, shapes = {}, {}  # by algorithm: its functions, and the shapes of its state and its request
    for algorithm, key in keys.items():
        if key not in _compiled and (stored := stored_programs.load(repr(key))):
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
        stored_programs.store(repr(keys[algorithm]), list(_compiled[keys[algorithm]]))
    return [_compiled[keys[algorithm]] for algorithm in algorithms]


def _functions(algorithm: Algorithm) -> SearchPrograms:
    return SearchPrograms(
        step=stored_programs.renamed(functools.partial(generations.step, algorithm)),
        begin=stored_programs.renamed(functools.partial(generations.begin, algorithm)),
        table=stored_programs.renamed(algorithm.table),
    )


def _traced(functions: SearchPrograms, state: Any, request: Any, answer: Any, space: Space) -> tuple:
    """Trace each function for these shapes. Its `Use` says how much to optimise it."""
    step = jax.jit(functions.step, donate_argnums=0).trace(state, request, answer, space, StepControl())
    return (
        (step, Use.BESIDE_A_MODEL if request.derivatives else Use.OFTEN),
        (jax.jit(functions.begin).trace(_EXAMPLE_SEED, space), Use.SELDOM),
        (jax.jit(functions.table).trace(state.search), Use.SELDOM),
    )
