"""What a search needs of whatever computes its values. Algorithms do not know which evaluator they have."""

from collections.abc import Callable, Hashable
from concurrent.futures import Future
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from jaxfit.algorithms.base import Algorithm, Reply
from jaxfit.objective.evaluation.settling import Accuracy

# An evaluator whose batches take long asks this as it goes. It gives the number of evaluations that the batch
# has made so far and their lowest value, and learns how many more it may make.
Allowance = Callable[[int, float], float]


class MissingPart(IntEnum):
    """A part of the evaluation that is compiled only once a batch needs it. The higher one is asked first."""

    NONE = 0
    SENSITIVITIES = 1
    STIFF_SOLVER = 2


class Answer(NamedTuple):
    """An evaluator's answer to a `Request`."""

    reply: Reply  # for the algorithm
    evaluation_counts: Any  # by `Failure`
    sensitivities: Any  # the number of points at which exact derivatives were computed
    missing: Any  # a `MissingPart`. Unless it is `NONE`, the request is to be repeated once that is compiled
    is_complete: Any = None  # False where a budget has cut the batch short; None if that cannot happen


class Looseness(IntEnum):
    """Which rows of a batch get the loose tolerance."""

    AS_ASKED = 0
    ALL = 1  # unless the algorithm asks for derivatives
    NONE = 2


class Evaluator(Protocol):
    """It serves one run. Given a tuple of requests from several islands, it gives a tuple of answers."""

    answer_form: tuple  # all that the structure of its answers depends on, beside the request
    is_noisy: bool
    looseness: Looseness

    @property
    def later_compile_seconds(self) -> float:
        """The time that it has spent on compiling after `prepare`."""

    @property
    def is_hopeless(self) -> bool:
        """Whether its evaluations cost so much, and fail so surely, that the run should end."""

    def prepare(self, request: Any, start_compiling: Callable[..., Future]) -> Any:
        """Begin to compile, in another thread, for requests of this shape. Returns the answer's shape."""

    def finish_preparing(self) -> None:
        """Wait for what `prepare` has begun."""

    def answer(self, request: Any, allowance: Allowance) -> Any: ...

    def compile_missing(self, part: MissingPart, seconds_left: float) -> None:
        """Add the part that an answer has asked for, or arrange to do without it."""

    def at(self, accuracy: Accuracy) -> "Evaluator":
        """An evaluator with the same programs, and the problem's tolerances changed in that way."""

    def values_at(self, x: np.ndarray, draws: range, allowance: Allowance) -> tuple[np.ndarray, np.ndarray]:
        """The value at one point for each draw of random numbers, +inf for a failure, and their counts."""


class EvaluatorFactory(Protocol):
    """Makes the evaluators of one objective, each to suit an algorithm."""

    def make(self, algorithm: Algorithm, may_answer_out_of_order: bool) -> Evaluator: ...

    def sharing_key(self, algorithm: Algorithm) -> Hashable | None:
        """Islands with equal keys have their batches evaluated as one. With None, an island shares none."""


@runtime_checkable
class Fusing(Protocol):
    """An evaluator that can be compiled into one program with the algorithm, for many generations a call."""

    def fuses_at(self, max_evals: float, max_time: float) -> float:
        """The generation from which `fused` pays. As the two may round differently, no clock decides it."""

    def fused(self, loop: Callable[..., Any], key: Hashable, *examples: Any) -> Callable[..., Any]:
        """Compile `loop(evaluate, space, *arguments)` as a function of arguments like the `examples`.

        The program is kept under `key` for later runs.
        """


def shapes_of(arrays: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)
