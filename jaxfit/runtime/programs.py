"""Compiles an algorithm's side of a run, and keeps it for later runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.protocol import Algorithm
from jaxfit.core.compilation import compiling
from jaxfit.core.devices import current_devices
from jaxfit.core.space import Space
from jaxfit.runtime import generations, stored_programs
from jaxfit.runtime.evaluator import Evaluator


class Programs(NamedTuple):
    step: Callable[..., Any]
    begin: Callable[..., Any]
    table: Callable[..., Any]


_known: dict[tuple, Programs] = {}


def programs_for(
    algorithm: Algorithm, evaluator: Evaluator, space: Space, orders: generations.Orders
) -> Programs:
    """It prepares the evaluator too, so that both compile side by side."""
    key, seed = (algorithm, space.dimension, evaluator.kind, current_devices()), np.int64(0)
    begin, step = (
        stored_programs.fresh(functools.partial(function, algorithm))
        for function in (generations.begin, generations.step)
    )
    table = stored_programs.fresh(getattr(algorithm, "table", lambda search: None))
    if key not in _known and (stored := stored_programs.load(repr(key))):
        _known[key] = Programs(*stored)
    known = _known.get(key)
    run, posted = shapes_of(known.begin(seed, space)) if known else jax.eval_shape(begin, seed, space)
    with compiling() as start:
        # The evaluator is traced first, so that a mistake in the user's model shows at once.
        answer = evaluator.prepare(posted, start)
        if not known:
            traced = (
                jax.jit(step, donate_argnums=0).trace(run, posted, answer, space, orders),
                jax.jit(begin).trace(seed, space),
                jax.jit(table).trace(run.search),
            )
            _known[key] = Programs(*(own.result() for own in [start(one, quick=True) for one in traced]))
        evaluator.finish_preparing()
    if not known:
        stored_programs.store(repr(key), list(_known[key]))
    return _known[key]


def shapes_of(arrays: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)
