"""Compiles what a run needs, and keeps it for later runs in this process.

Sensitivities, and the stiff solver of a large model, are compiled only once a batch needs them.
"""

import functools
import time
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfit.algorithms.protocol import Algorithm, Request
from jaxfit.core.compilation import compiled, compiling
from jaxfit.core.devices import current_devices
from jaxfit.core.errors import Failure
from jaxfit.objective.protocol import Objective
from jaxfit.runtime import generations, stored_programs
from jaxfit.runtime.compiled import Compiled, Setting

_of_algorithms: dict[tuple, list[Callable[..., Any]]] = {}
_of_objectives: "weakref.WeakKeyDictionary[Objective, dict]" = weakref.WeakKeyDictionary()


class Programs:
    def __init__(
        self, objective: Objective, algorithm: Algorithm, setting: Setting, orders: generations.Orders
    ) -> None:
        self._objective, self._setting, self.later_seconds = objective, setting, 0.0
        key = algorithm, setting.space.dimension, objective.traits.has_residuals, current_devices()
        self._parts = _of_objectives.setdefault(objective, {}).setdefault(key, {})
        if not self._parts:
            self._compile(algorithm, orders, key)
        self.step, self.begin, self.table = _of_algorithms[key]

    def _compile(self, algorithm: Algorithm, orders: generations.Orders, key: tuple) -> None:
        space, seed, stiff = self._setting.space, np.int64(0), not self._objective.traits.defers_stiff_solver
        begin, step = (
            stored_programs.fresh(functools.partial(function, algorithm))
            for function in (generations.begin, generations.step)
        )
        table = stored_programs.fresh(getattr(algorithm, "table", lambda search: None))
        known = _of_algorithms.get(key) or stored_programs.load(repr(key))
        run, posted = _shapes(known[1](seed, space)) if known else jax.eval_shape(begin, seed, space)
        # The evaluator is traced first, so that a mistake in the user's model shows at once.
        traced = jax.jit(Compiled(self._objective, stiff).answer).trace(self._setting, posted)
        with compiling() as start:
            own = (
                []
                if known
                else [
                    start(
                        jax.jit(step, donate_argnums=0).trace(run, posted, traced.out_info, space, orders),
                        quick=True,
                    ),
                    start(jax.jit(begin).trace(seed, space), quick=True),
                    start(jax.jit(table).trace(run.search), quick=True),
                ]
            )
            evaluate = start(traced).result()
            _of_algorithms[key] = known or [program.result() for program in own]
        if not known:
            stored_programs.store(repr(key), _of_algorithms[key])
        self._parts |= {"evaluate": evaluate, "stiff": stiff, "shapes": (posted, traced.out_info)}

    def answer(self, posted: Request) -> generations.Answer:
        answer = self._parts["evaluate"](self._setting, posted)
        return self._parts["refine"](self._setting, posted, answer) if "refine" in self._parts else answer

    def do_without_sensitivities(self) -> None:
        self._setting = self._setting._replace(refines=np.False_)

    def add(self, need: Failure) -> None:
        began, parts = time.perf_counter(), self._parts
        evaluator = Compiled(self._objective, parts["stiff"] or need == Failure.NEEDS_STIFF_SOLVER)
        new: dict[str, Any] = {"stiff": evaluator.stiff}
        if need == Failure.NEEDS_STIFF_SOLVER:
            new["evaluate"] = compiled(evaluator.answer, self._setting, parts["shapes"][0])
        if need == Failure.NEEDS_SENSITIVITIES or "refine" in parts:
            new["refine"] = compiled(evaluator.refine, self._setting, *parts["shapes"])
        parts |= new
        self.later_seconds += time.perf_counter() - began


def _shapes(arrays: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)
