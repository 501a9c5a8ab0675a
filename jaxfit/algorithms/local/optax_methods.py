"""The methods from optax: Adam (Kingma and Ba 2015), L-BFGS (Liu and Nocedal 1989), and the user's own."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfit.algorithms.base import Reply, Request
from jaxfit.algorithms.local.gradient_starts import GradientStarts, GradientStartsState, StepRule
from jaxfit.algorithms.local.optax_lines import LineSearchSteps
from jaxfit.algorithms.local.optax_steps import PlainSteps
from jaxfit.algorithms.settings import Count, Flag, Positive, at_most
from jaxfit.core.errors import InputError, as_number
from jaxfit.core.space import Space

_EPSILON = 1e-100  # Adam's usual 1e-8 would slow the search on an objective that is small
_LINE_SEARCHES = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState


def _as_decay_rate(value: object, name: str) -> float:
    rate = as_number(value, name)
    if not 0 <= rate < 1:
        raise InputError(f"{name} must be at least 0 and below 1, not {rate:g}")
    return rate


@dataclass(frozen=True)
class Adam(GradientStarts):
    """Adam from many starts: it follows the gradient's running mean, divided by its running size.

    Attributes:
        learning_rate: About the length of a step, as a share of each parameter's range.
        adapt: Whether the rate halves after 50 steps that end no lower, and doubles if all 50 descend.
        b1: The share of the mean gradient that each step keeps.
        b2: The share of its mean square that each step keeps.
    """

    learning_rate: Positive = 0.01
    adapt: Flag = True
    b1: Annotated[float, _as_decay_rate] = 0.9
    b2: Annotated[float, _as_decay_rate] = 0.999

    @property
    def _step_rule(self) -> StepRule:
        optimiser = optax.adam(self.learning_rate, self.b1, self.b2, _EPSILON)
        return PlainSteps(optimiser, self.tolerance, self.adapt)


@dataclass(frozen=True)
class LBFGS(GradientStarts):
    """L-BFGS from many starts: it learns the curvature from the last few gradients.

    Attributes:
        memory: The number of steps that it learns from.
    """

    starts: int = 16
    max_iterations: int = 2000
    memory: Annotated[Count, at_most(1000)] = 10

    @property
    def _step_rule(self) -> StepRule:
        return LineSearchSteps(optax.lbfgs(memory_size=self.memory, linesearch=None), self.tolerance)


@dataclass(frozen=True)
class OptaxSearch(GradientStarts):
    """Runs the user's optimiser on one vector of the free parameters, each divided by its range."""

    _optimiser: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self._optimiser, Hashable):
            raise InputError("wrap this optimiser as in optax.GradientTransformation(its.init, its.update)")

    def __repr__(self) -> str:
        """Include the object's address, so that no program is stored for user code that may change."""
        return object.__repr__(self)

    @property
    def _step_rule(self) -> StepRule:
        def is_line_search(node: Any) -> bool:
            return isinstance(node, _LINE_SEARCHES)

        state = jax.eval_shape(self._optimiser.init, jax.ShapeDtypeStruct((2,), jnp.result_type(float)))
        has_line_search = any(map(is_line_search, jax.tree.leaves(state, is_leaf=is_line_search)))
        return (LineSearchSteps if has_line_search else PlainSteps)(self._optimiser, self.tolerance)

    def init(self, key: Array, space: Space) -> GradientStartsState:
        with _explaining_errors():
            return super().init(key, space)

    def tell(
        self, state: GradientStartsState, space: Space, request: Request, reply: Reply
    ) -> GradientStartsState:
        with _explaining_errors():
            return super().tell(state, space, request, reply)


@contextlib.contextmanager
def _explaining_errors() -> Iterator[None]:
    """Turn the optimiser's errors into an InputError. They occur in tracing, before the first evaluation."""
    try:
        yield
    except (TypeError, ValueError, AttributeError, KeyError) as error:
        raise InputError(
            "this optax optimiser cannot be used. It gets one vector of parameters, its gradient, and the "
            f"extra arguments `value` and `grad`; only line searches get a `value_fn`. It said: {error}"
        ) from error
