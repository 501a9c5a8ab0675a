"""Compiles what a run needs, and keeps it for later runs in this process."""

import functools
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.protocol import Algorithm
from jaxfit.core.compilation import compiling
from jaxfit.objective.protocol import Objective
from jaxfit.runtime import generations
from jaxfit.runtime.compiled import Compiled, Setting

_of_algorithms: dict[tuple, list[Callable[..., Any]]] = {}
_of_objectives: "weakref.WeakKeyDictionary[Objective, dict]" = weakref.WeakKeyDictionary()


class Programs(NamedTuple):
    evaluate: Callable[..., Any]
    begin: Callable[..., Any]
    step: Callable[..., Any]
    table: Callable[..., Any]


def programs_for(
    objective: Objective, algorithm: Algorithm, setting: Setting, orders: generations.Orders
) -> Programs:
    space, seed = setting.space, np.int64(0)
    begin, step = (
        functools.partial(function, algorithm) for function in (generations.begin, generations.step)
    )
    key = algorithm, space.dimension, objective.has_residuals
    evaluators = _of_objectives.setdefault(objective, {})
    if key not in evaluators:
        evaluator = Compiled(objective)
        run, posted = jax.eval_shape(begin, seed, space)
        # The evaluator is traced first, so that a mistake in the user's model shows at once.
        traced = jax.jit(evaluator.answer).trace(setting, posted)
        with compiling() as start:
            others: list[Future] = []
            if key not in _of_algorithms:
                table = getattr(algorithm, "table", lambda search: None)
                others = [
                    start(
                        jax.jit(step, donate_argnums=0).trace(run, posted, traced.out_info, space, orders),
                        quick=True,
                    ),
                    start(jax.jit(begin).trace(seed, space), quick=True),
                    start(jax.jit(table).trace(run.search), quick=True),
                ]
            evaluate = start(traced).result()
            if others:
                _of_algorithms[key] = [others[index].result() for index in (1, 0, 2)]
        evaluators[key] = evaluate
    return Programs(evaluators[key], *_of_algorithms[key])
