"""Compiles an algorithm's side of a run, and keeps it for later runs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.base import Algorithm
from jaxfit.core.compilation import Use, compiling
from jaxfit.core.devices import placement
from jaxfit.core.space import Space
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.search import generations, stored_programs


class Programs(NamedTuple):
    step: Callable[..., Any]
    begin: Callable[..., Any]
    table: Callable[..., Any]


_known: dict[tuple, Programs] = {}
_SEED = np.int64(0)


def programs_for(algorithms: Sequence[Algorithm], evaluator: Evaluator, space: Space) -> list[Programs]:
    """It prepares the evaluator for their requests too, so that all compile side by side."""
    keys = {own: (own, space.dimension, evaluator.kind, placement()) for own in algorithms}
    for key in keys.values():
        if key not in _known and (stored := stored_programs.load(repr(key))):
            _known[key] = Programs(*stored)
    new = {own: _functions(own) for own, key in keys.items() if key not in _known}
    shapes = {
        own: jax.eval_shape(new[own].begin, _SEED, space)
        if own in new
        else shapes_of(_known[key].begin(_SEED, space))
        for own, key in keys.items()
    }
    posted, alone = tuple(shapes[own][1] for own in algorithms), len(algorithms) == 1
    with compiling() as start:
        # The evaluator is traced first, so that a mistake in the user's model shows at once.
        answers = [evaluator.prepare(posted[0], start)] if alone else evaluator.prepare(posted, start)
        started = {
            own: [
                start(*one) for one in _traced(new[own], shapes[own], answers[algorithms.index(own)], space)
            ]
            for own in new
        }
        _known.update({keys[own]: Programs(*(one.result() for one in started[own])) for own in new})
        evaluator.finish_preparing()
    for own in new:
        stored_programs.store(repr(keys[own]), list(_known[keys[own]]))
    return [_known[keys[own]] for own in algorithms]


def _functions(algorithm: Algorithm) -> Programs:
    step, begin = (functools.partial(own, algorithm) for own in (generations.step, generations.begin))
    return Programs(
        *map(stored_programs.fresh, (step, begin, getattr(algorithm, "table", lambda search: None)))
    )


def _traced(functions: Programs, shapes: Any, answer: Any, space: Space) -> tuple:
    run, posted = shapes
    step = jax.jit(functions.step, donate_argnums=0).trace(
        run, posted, answer, space, generations.StepControl()
    )
    return (
        (step, Use.BESIDE_A_MODEL if posted.derivatives else Use.OFTEN),
        (jax.jit(functions.begin).trace(_SEED, space), Use.SELDOM),
        (jax.jit(functions.table).trace(run.search), Use.SELDOM),
    )


def shapes_of(arrays: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)
