"""What the run loop needs of whatever computes the values. Algorithms do not know which they have."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jaxfit.algorithms.base import Algorithm, Request
from jaxfit.core.errors import Failure
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.runtime.search.generations import Looseness, Run, StepControl

# Is told the evaluations of an answer so far, and their lowest value. It says how many more may be made.
Allowance = Callable[[int, float], float]


class Evaluator(Protocol):
    """It serves one run. Given a tuple of requests from several islands, it gives a tuple of answers."""

    kind: tuple  # all that the form of its answers depends on
    is_noisy: bool
    looseness: Looseness

    @property
    def later_seconds(self) -> float:
        """Of compiling, after `prepare`."""

    @property
    def is_hopeless(self) -> bool:
        """Whether its evaluations cost so much, and fail so surely, that the run should end."""

    def prepare(self, posted: Any, start: Callable[..., Future]) -> Any:
        """The shapes of its answer to a request of these shapes. `start` compiles beside this thread."""

    def finish_preparing(self) -> None: ...

    def answer(self, posted: Any, allowance: Allowance) -> Any: ...

    def supply(self, need: Failure, seconds_left: float) -> None:
        """Add the part that an answer has asked for."""

    def at(self, accuracy: Accuracy) -> "Evaluator":
        """The same programs, with the problem's tolerances changed in that way."""

    def redrawn(self, x: np.ndarray, draws: range, allowance: Allowance) -> tuple[np.ndarray, np.ndarray]:
        """The values of a noisy objective at `x`, +inf for a failure, and their tally."""


@runtime_checkable
class Fusing(Protocol):
    """An evaluator that can share one program with the algorithm, for many generations in a call."""

    def fuses_at(self, max_evals: float, max_time: float) -> float:
        """The generation from which `fused` pays. As the two may round differently, no clock decides it."""

    def fused(
        self, algorithm: Algorithm, run: Run, orders: StepControl
    ) -> Callable[..., tuple[Run, Request]]:
        """A function of the run, its posted batch, the orders and a number of generations."""
