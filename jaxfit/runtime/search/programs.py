"""Compiles the functions of `generations` for each algorithm, and keeps the programs for later runs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfit.algorithms.base import Algorithm
from jaxfit.core.compilation import Use
from jaxfit.core.devices import placement
from jaxfit.core.space import Space
from jaxfit.programs.compiler import Compiler, PendingProgram, compiling
from jaxfit.runtime.evaluators.base import Evaluator, shapes_of
from jaxfit.runtime.search import generations
from jaxfit.runtime.search.generations import StepControl


class SearchPrograms(NamedTuple):
    step: Callable[..., Any]  # `generations.step`
    begin: Callable[..., Any]  # `generations.begin`
    table: Callable[..., Any]  # `Algorithm.table`


_compiled: dict[tuple, SearchPrograms] = {}
_EXAMPLE_SEED = np.int64(0)


def programs_for(
    algorithms: Sequence[Algorithm], evaluator: Evaluator, space: Space, is_quick: bool = False
) -> list[SearchPrograms]:
    """Return the programs of islands that share an evaluator, and compile the evaluator at the same time.

    With `is_quick` they are not optimised, and compile in a quarter of the time.
    """
    context = space.dimension, evaluator.answer_form, placement(), is_quick
    keys = {algorithm: (algorithm, *context) for algorithm in algorithms}
    with compiling() as compiler:
        begins = {}  # of the algorithms that have no programs yet
        shapes = {}  # of each algorithm's state and request
        for algorithm, key in keys.items():
            if key in _compiled:
                shapes[algorithm] = shapes_of(_compiled[key].begin(_EXAMPLE_SEED, space))
            else:
                begin = functools.partial(generations.begin, algorithm)
                begins[algorithm] = _start(compiler, begin, _EXAMPLE_SEED, space)
                shapes[algorithm] = begins[algorithm].out_shapes
        requests = tuple(shapes[algorithm][1] for algorithm in algorithms)

        # The evaluator is traced before the steps, so that a mistake in the user's model shows at once.
        if len(requests) == 1:
            answers = [evaluator.prepare(requests[0], compiler, is_quick)]
        else:
            answers = evaluator.prepare(requests, compiler, is_quick)

        pending = {}
        for algorithm, begin_program in begins.items():
            state, request = shapes[algorithm]
            args = state, request, answers[algorithms.index(algorithm)], space, StepControl()
            use = Use.BESIDE_A_MODEL if request.derivatives else Use.OFTEN
            step = functools.partial(generations.step, algorithm)
            pending[algorithm] = (
                _start(compiler, step, *args, use=Use.SELDOM if is_quick else use, donates_first=True),
                begin_program,
                _start(compiler, algorithm.table, state.search),
            )
        for algorithm, programs in pending.items():
            _compiled[keys[algorithm]] = SearchPrograms(*(program.wait() for program in programs))
        evaluator.finish_preparing()
    return [_compiled[keys[algorithm]] for algorithm in algorithms]


def _start(
    compiler: Compiler, function: Any, *args: Any, use: Use = Use.SELDOM, donates_first: bool = False
) -> PendingProgram:
    """Begin to compile a function of an algorithm. It depends on nothing else, so it describes itself."""
    return compiler.start(function, *args, use=use, description=function, donates_first=donates_first)
