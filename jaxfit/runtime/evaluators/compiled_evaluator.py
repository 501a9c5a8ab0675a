"""Compiles the functions of `Compiled` as a run needs them, and keeps them for later runs in this process.

Sensitivities, and the stiff solver of a large model, are compiled only once a batch needs them.
"""

import copy
import functools
import math
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxfit.algorithms.base import Abilities, Algorithm, Request, Sampling
from jaxfit.core.branching import branches_are_cheap
from jaxfit.core.compilation import Use, compiled
from jaxfit.core.devices import placement
from jaxfit.core.errors import Failure
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.protocol import Objective
from jaxfit.runtime.evaluators.base import Allowance
from jaxfit.runtime.evaluators.batched_islands import BatchedIslandEvaluator
from jaxfit.runtime.evaluators.compiled import Compiled, Setting
from jaxfit.runtime.search.generations import Answer, Looseness, Run, StepControl, steps
from jaxfit.runtime.search.programs import shapes_of

_WORTH_COMPILING = 5  # seconds that must be left, or the time would go into compiling alone
# Two calls for each generation take 0.2 ms, and a joint program takes some seconds to compile.
_FUSES_AT, _LONG_RUN = 5000, 1000  # generations


@dataclass
class _Parts:
    """For one objective and one shape of request."""

    posted: Request
    answer: Answer
    stiff: bool
    evaluate: Any = None
    refine: Any = None
    fused: dict[Algorithm, Any] = field(default_factory=dict)


_of_objectives: "weakref.WeakKeyDictionary[Objective, dict[tuple, _Parts]]" = weakref.WeakKeyDictionary()


class CompiledEvaluator:
    is_hopeless = False

    def __init__(self, objective: Objective, setting: Setting, abilities: Abilities) -> None:
        self._objective, traits = objective, objective.traits
        by_differences = abilities.derivatives_from == "differences" and traits.differences_if_loose
        self._setting = jax.device_put(setting._replace(refines=np.bool(not by_differences)))
        self._data = setting.data
        self._curvature = traits.has_residuals and abilities.needs != "gradients"
        self._only_gradients = abilities.needs == "gradients"
        self.kind = self._curvature, traits.has_constraints
        self.is_noisy, self.later_seconds = traits.is_noisy, 0.0
        self.looseness = Looseness.ALL if traits.always_loose else Looseness.AS_ASKED
        self._compiling: Future | None = None
        count = np.int32(1) if abilities.noise or branches_are_cheap() else None
        self._own_numbers = jax.device_put(Sampling(np.int64(0), count))

    def at(self, accuracy: Accuracy) -> "CompiledEvaluator":
        other = copy.copy(self)
        other._setting = self._setting._replace(data=jax.device_put(accuracy.applied_to(self._data)))
        return other

    def _functions(self, stiff: bool) -> Any:
        options = self._objective, stiff, self._only_gradients
        return (
            Compiled(*options)
            if isinstance(self._posted, Request)
            else BatchedIslandEvaluator(*options, self._posted)
        )

    def _try_gpu(self, stiff: bool, refines: bool) -> None:
        """For the parts that are about to be compiled."""
        functions = Compiled(self._objective, stiff, self._only_gradients)
        functions.try_gpu(self._setting)
        if refines or functions.always_adjoint:
            functions.try_gpu(self._setting, with_derivative=True)

    def _sampled(self, posted: Any, sampling: Sampling | None = None) -> Any:
        """With a `Sampling` in any case, the same program also gives the fresh estimate."""
        if not self.is_noisy:
            return posted
        if isinstance(posted, Request):
            return posted._replace(sampling=posted.sampling or sampling or self._own_numbers)
        return tuple(self._sampled(own, sampling) for own in posted)

    def prepare(self, posted: Any, start: Callable[..., Future]) -> Any:
        self._posted = posted
        posted, known = shapes_of(self._sampled(posted)), _of_objectives.setdefault(self._objective, {})
        key = posted, self._only_gradients, placement()
        if key not in known or known[key].evaluate is None:
            stiff = not self._objective.traits.defers_stiff_solver
            self._try_gpu(stiff, refines=False)
            traced = jax.jit(self._functions(stiff).answer).trace(self._setting, posted)
            known[key], self._compiling = _Parts(posted, traced.out_info, stiff), start(traced)
        self._parts = known[key]
        return self._parts.answer

    def finish_preparing(self) -> None:
        if self._compiling:
            self._parts.evaluate = self._compiling.result()

    def answer(self, posted: Any, allowance: Allowance) -> Any:
        parts, posted = self._parts, self._sampled(posted)
        answer = parts.evaluate(self._setting, posted)
        return parts.refine(self._setting, posted, answer) if parts.refine else answer

    def fuses_at(self, max_evals: float, max_time: float) -> float:
        if not branches_are_cheap():
            return math.inf  # the host would wait in each turn of the loop, while calls are only queued
        if self._posted.derivatives is not None and not self._only_gradients:
            return math.inf  # such a generation is long beside a call, and its program is large
        rows = sum(batch.x.shape[0] for batch in self._posted[:2] if batch)
        is_long = (
            _LONG_RUN * rows <= max_evals if max_evals < math.inf else _WORTH_COMPILING <= max_time < math.inf
        )
        return 0 if is_long and self._objective.traits.is_plain else _FUSES_AT

    def fused(
        self, algorithm: Algorithm, run: Run, orders: StepControl
    ) -> Callable[..., tuple[Run, Request]]:
        began, parts = time.perf_counter(), self._parts

        def generations(setting: Setting, run: Run, posted: Request, orders: StepControl, count: Any) -> Any:
            def evaluate(posted: Request) -> Answer:
                return self._functions(parts.stiff).answer(setting, self._sampled(posted))

            return steps(algorithm, evaluate, run, posted, setting.space, orders, count)

        if algorithm not in parts.fused:
            examples = self._setting, run, self._posted, orders, np.int64(0)
            parts.fused[algorithm] = compiled(generations, *examples, use=Use.OFTEN)
            self.later_seconds += time.perf_counter() - began
        return functools.partial(parts.fused[algorithm], self._setting)

    def supply(self, need: Failure, seconds_left: float) -> None:
        if need == Failure.NEEDS_SENSITIVITIES and seconds_left < _WORTH_COMPILING:
            self._setting = self._setting._replace(refines=jax.device_put(np.False_))
            return
        began, parts = time.perf_counter(), self._parts
        stiff, evaluate, refine = (
            parts.stiff or need == Failure.NEEDS_STIFF_SOLVER,
            parts.evaluate,
            parts.refine,
        )
        self._try_gpu(stiff, refines=need == Failure.NEEDS_SENSITIVITIES or bool(refine))
        if need == Failure.NEEDS_STIFF_SOLVER:
            evaluate = compiled(self._functions(stiff).answer, self._setting, parts.posted)
        if need == Failure.NEEDS_SENSITIVITIES or refine:
            refine = compiled(self._functions(stiff).refine, self._setting, parts.posted, parts.answer)
        # All at once, in case of Ctrl-C.
        parts.stiff, parts.evaluate, parts.refine, parts.fused = stiff, evaluate, refine, {}
        self.later_seconds += time.perf_counter() - began

    def redrawn(self, x: np.ndarray, draws: range, allowance: Allowance) -> tuple[np.ndarray, np.ndarray]:
        posted = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), self._posted)
        is_alone = isinstance(posted, Request)
        requests = [own._replace(sampling=None) for own in ([posted] if is_alone else posted)]
        requests[0].values.x[0], requests[0].values.active[0] = x, True
        if requests[0].step_budget is not None:
            requests[0].step_budget[0] = np.inf
        values: list[float] = []
        evaluation_counts = np.zeros(len(Failure), int)
        while len(values) < len(draws) and allowance(len(values), np.inf) > 0:
            sampling = self._own_numbers._replace(draw=np.int64(draws[len(values)]))
            posted = self._sampled(requests[0] if is_alone else tuple(requests), sampling)
            answer = jax.device_get(self.answer(posted, allowance))
            answer = answer if is_alone else answer[0]
            if answer.evaluation_counts[Failure.NEEDS_STIFF_SOLVER]:
                self.supply(Failure.NEEDS_STIFF_SOLVER, np.inf)
            else:
                values.append(answer.reply.values[0])
                evaluation_counts += answer.evaluation_counts
        return np.array(values), evaluation_counts
