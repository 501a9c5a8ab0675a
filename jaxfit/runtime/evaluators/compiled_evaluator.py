"""Compiles the `BatchFunctions` as a run needs them, and keeps them for later runs in this process.

Sensitivities, and the stiff solver of a large model, are compiled only once a batch needs them.
"""

import copy
import functools
import math
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxfit.algorithms.base import Abilities, Request, Sampling
from jaxfit.core.branching import branches_are_cheap
from jaxfit.core.compilation import Use
from jaxfit.core.devices import placement
from jaxfit.core.errors import Failure
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.protocol import Objective
from jaxfit.programs.compiler import Compiler, PendingProgram, compiled, compiling
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.evaluators.base import Allowance, Answer, Evaluator, Looseness, MissingPart, shapes_of
from jaxfit.runtime.evaluators.batch_functions import BatchedIslandFunctions, BatchFunctions, EvaluationInputs

_MIN_SECONDS_FOR_COMPILING = 5  # with less time left, all of it would go into compiling
# To fuse is to compile the evaluation and the algorithm's step into one loop. That takes some seconds, and
# saves 0.2 ms in each generation. So a run is fused once it reaches the generation `_FUSES_AT`. A plain
# function is fused from the start, if the budget allows `_LONG_RUN` generations.
_FUSES_AT, _LONG_RUN = 5000, 1000


@dataclass
class _Programs:
    """What has been compiled for one objective and one shape of request."""

    request: Request  # its shapes
    answer: Any  # its shapes, once `evaluate` has been traced
    stiff: bool  # whether the programs hold the stiff solver
    evaluate: dict[Use, Any] = field(default_factory=dict)
    refine: Any = None  # adds the sensitivities to an answer of `evaluate`
    fused: dict[Hashable, Any] = field(default_factory=dict)


_programs: "weakref.WeakKeyDictionary[Objective, dict[tuple, _Programs]]" = weakref.WeakKeyDictionary()


class CompiledEvaluator(Evaluator):
    """The evaluator of an objective that JAX can trace. The `driver` counts the time that it compiles."""

    def __init__(
        self, objective: Objective, inputs: EvaluationInputs, driver: RunDriver, abilities: Abilities
    ) -> None:
        self._objective, self._driver, traits = objective, driver, objective.traits
        by_differences = abilities.derivatives_from == "differences" and traits.differences_if_loose
        self._inputs = jax.device_put(inputs._replace(refines=np.bool(not by_differences)))
        self._data = inputs.data
        self._only_gradients = abilities.needs == "gradients"
        has_curvature = traits.has_residuals and not self._only_gradients
        self.answer_form = has_curvature, traits.has_constraints
        self.is_noisy = traits.is_noisy
        self.looseness = Looseness.ALL if traits.always_loose else Looseness.AS_ASKED
        self._use = self._prepared_use = Use.MOST  # of the program `evaluate`, and of the one to replace it
        self._pending: PendingProgram | None = None
        # On a GPU a count of None, unlike a traced 1, spares the program a loop over the draws.
        count = np.int32(1) if abilities.noise or branches_are_cheap() else None
        self._default_sampling = jax.device_put(Sampling(np.int64(0), count))

    def at(self, accuracy: Accuracy) -> "CompiledEvaluator":
        other, data = copy.copy(self), jax.device_put(accuracy.applied_to(self._data))
        other._inputs = self._inputs._replace(data=data)  # noqa: SLF001
        return other

    def _functions(self, stiff: bool) -> Any:
        """Return the pure functions `answer` and `refine`, for one request or for a tuple of them."""
        if isinstance(self._request, Request):
            return BatchFunctions(self._objective, stiff, self._only_gradients)
        return BatchedIslandFunctions(
            BatchFunctions(self._objective, stiff, self._only_gradients, self._request)
        )

    def _try_gpu(self, stiff: bool, refines: bool) -> None:
        """Test the GPU's kernels for the parts that are about to be compiled."""
        functions = BatchFunctions(self._objective, stiff, self._only_gradients)
        functions.try_gpu(self._inputs)
        if refines or functions.always_adjoint:
            functions.try_gpu(self._inputs, with_derivative=True)

    def _sampled(self, request: Any, sampling: Sampling | None = None) -> Any:
        """Return the request with a `Sampling` under noise, so that its program gives fresh estimates too."""
        if not self.is_noisy:
            return request
        if isinstance(request, Request):
            return request._replace(sampling=request.sampling or sampling or self._default_sampling)
        return tuple(self._sampled(island_request, sampling) for island_request in request)

    def prepare(self, request: Any, compiler: Compiler, is_quick: bool) -> Any:
        self._request = request
        is_quick = is_quick and self._objective.traits.is_all_kernels
        use = self._prepared_use = Use.SELDOM if is_quick else Use.MOST
        shapes, cache = shapes_of(self._sampled(request)), _programs.setdefault(self._objective, {})
        key = shapes, shapes_of(self._inputs.colouring), self._only_gradients, placement()
        if key not in cache:
            cache[key] = _Programs(shapes, None, stiff=not self._objective.traits.defers_stiff_solver)
        programs = self._programs = cache[key]
        if use not in programs.evaluate:
            self._try_gpu(programs.stiff, refines=False)
            self._pending = self._start_evaluate(compiler, programs.stiff, use)
            programs.answer = self._pending.out_shapes
        return programs.answer

    def finish_preparing(self) -> None:
        if self._pending:
            self._programs.evaluate[self._prepared_use] = self._pending.wait()
        self._use, self._pending = self._prepared_use, None

    def _description(self, function: str, stiff: bool) -> tuple | None:
        digest = self._objective.digest
        return (function, digest, stiff, self._only_gradients) if digest else None

    def _start_evaluate(self, compiler: Compiler, stiff: bool, use: Use) -> PendingProgram:
        function, description = self._functions(stiff).answer, self._description("answer", stiff)
        args = self._inputs, self._programs.request
        return compiler.start(function, *args, use=use, description=description)

    def answer(self, request: Any, allowance: Allowance) -> Any:
        programs, request = self._programs, self._sampled(request)
        answer = programs.evaluate[self._use](self._inputs, request)
        return programs.refine(self._inputs, request, answer) if programs.refine else answer

    def fuses_at(self, max_evals: float, max_time: float) -> float:
        """Return the generation from which `fused` pays.

        The fused program may round differently, so this follows from the budget and never from a timing.
        """
        if not branches_are_cheap():
            return math.inf  # the host would wait in each turn of the loop, while calls are only queued
        values, derivatives = self._request.values, self._request.derivatives
        if derivatives is not None and not self._only_gradients:
            return math.inf  # such a generation is long beside a call, and its program is large
        if max_evals < math.inf:
            rows = values.x.shape[0] + (derivatives.x.shape[0] if derivatives else 0)
            is_long = _LONG_RUN * rows <= max_evals
        else:
            is_long = _MIN_SECONDS_FOR_COMPILING <= max_time < math.inf
        return 0 if is_long and self._objective.traits.is_plain else _FUSES_AT

    def fused(self, loop: Callable[..., Any], key: Hashable, *examples: Any) -> Callable[..., Any]:
        """Compile the evaluation into one program with the algorithm, for many generations a call.

        That program is `loop(evaluate, space, *arguments)`, as a function of arguments like the `examples`.
        It is kept under `key` for later runs.
        """
        programs = self._programs

        def generations(inputs: EvaluationInputs, *arguments: Any) -> Any:
            def evaluate(request: Request) -> Answer:
                return self._functions(programs.stiff).answer(inputs, self._sampled(request))

            return loop(evaluate, inputs.space, *arguments)

        if key not in programs.fused:
            programs.fused[key] = compiled(generations, self._inputs, *examples, use=Use.OFTEN)
        return functools.partial(programs.fused[key], self._inputs)

    def compile_missing(self, part: MissingPart, seconds_left: float) -> None:
        if part == MissingPart.SENSITIVITIES and seconds_left < _MIN_SECONDS_FOR_COMPILING:
            self._inputs = self._inputs._replace(refines=jax.device_put(np.False_))  # differences stand in
            return
        programs = self._programs
        stiff = programs.stiff or part == MissingPart.STIFF_SOLVER
        refines = part == MissingPart.SENSITIVITIES or programs.refine is not None
        self._try_gpu(stiff, refines)
        evaluate, refine = programs.evaluate, None
        if part == MissingPart.STIFF_SOLVER:
            with compiling() as compiler:
                evaluate = {self._use: self._start_evaluate(compiler, stiff, self._use).wait()}
        if refines:
            args, description = (programs.request, programs.answer), self._description("refine", stiff)
            refine = compiled(self._functions(stiff).refine, self._inputs, *args, description=description)
        # All at once, so that Ctrl-C cannot leave programs that do not belong together.
        programs.stiff, programs.evaluate, programs.refine, programs.fused = stiff, evaluate, refine, {}

    def values_at(self, x: np.ndarray, draws: range, allowance: Allowance) -> tuple[np.ndarray, np.ndarray]:
        """The point goes into the first row of an idle batch, so that nothing new is compiled."""
        idle = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), self._request)
        is_alone = isinstance(idle, Request)
        requests = [request._replace(sampling=None) for request in ([idle] if is_alone else idle)]
        first = requests[0]
        first.values.x[0], first.values.active[0] = x, True
        if first.step_budget is not None:
            first.step_budget[0] = np.inf
        values: list[float] = []
        evaluation_counts = np.zeros(len(Failure), int)
        while len(values) < len(draws) and allowance(len(values), np.inf) > 0:
            sampling = self._default_sampling._replace(draw=np.int64(draws[len(values)]))
            request = self._sampled(first if is_alone else tuple(requests), sampling)
            answers = jax.device_get(self.answer(request, allowance))
            answer = answers if is_alone else answers[0]
            if answer.missing == MissingPart.STIFF_SOLVER:
                with self._driver.compiling():
                    self.compile_missing(MissingPart.STIFF_SOLVER, np.inf)
            else:
                values.append(answer.reply.values[0])
                evaluation_counts += answer.evaluation_counts
        return np.array(values), evaluation_counts
