"""What a search needs of whatever computes its values. Algorithms do not know which evaluator they have."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.base import Abilities, Reply
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.programs.compiler import Compiler

# An evaluator with slow batches calls this during a batch. The arguments are the number of evaluations that
# the batch has made so far and their lowest value. It returns how many more the batch may make.
Allowance = Callable[[int, float], float]


class MissingPart(IntEnum):
    """A part of the evaluation that is compiled only once a batch needs it. The higher code goes first."""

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


class Evaluator(ABC):
    """Answers the requests of one run. Given a tuple of them from several islands, it gives a tuple back.

    Attributes:
        answer_form: All that the structure of its answers depends on, beside the request. It is part of the
            key under which an algorithm's compiled programs are kept.
        is_noisy: Whether the value at a point depends on the draw of random numbers.
        looseness: Which rows the search should send at the loose tolerance.
    """

    answer_form: tuple
    is_noisy: bool
    looseness: Looseness

    @abstractmethod
    def prepare(self, request: Any, compiler: Compiler, is_quick: bool) -> Any:
        """Begin to compile, in another thread, for requests of this shape. Return the answer's shape.

        With `is_quick`, a short time to compile matters more than speed. A second call replaces the program.
        """

    def finish_preparing(self) -> None:  # noqa: B027
        """Wait for what `prepare` has begun."""

    @abstractmethod
    def answer(self, request: Any, allowance: Allowance) -> Any:
        """Return the `Answer`. Compiled code only queues the work, so its arrays may not be ready yet."""

    @abstractmethod
    def values_at(self, x: np.ndarray, draws: range, allowance: Allowance) -> tuple[np.ndarray, np.ndarray]:
        """Return the value at one point for each draw of noise, +inf for a failure, and their counts."""

    def compile_missing(self, part: MissingPart, seconds_left: float) -> None:
        """Add the part that an answer has asked for, or arrange to do without it."""
        raise AssertionError("this evaluator is whole from the start")

    def at(self, accuracy: Accuracy) -> "Evaluator":
        """Return an evaluator with the same programs, and the problem's tolerances changed, if it has any."""
        return self

    @property
    def is_hopeless(self) -> bool:
        """Whether its evaluations cost so much, and fail so surely, that the run should end."""
        return False


EvaluatorFactory = Callable[[Abilities], Evaluator]  # makes an evaluator of one objective for an algorithm


def shapes_of(arrays: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)
