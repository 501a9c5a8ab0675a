"""Any optimiser of optax that the user passes, from many starts side by side."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfit.algorithms.base import Reply, Request
from jaxfit.algorithms.local.gradient_starts import GradientStarts, GradientStartsState, StepRule
from jaxfit.algorithms.local.optax_lines import LineSearchSteps
from jaxfit.algorithms.local.optax_steps import PlainSteps
from jaxfit.core.errors import InputError
from jaxfit.core.space import Space

_LINE_SEARCHES = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState


@dataclass(frozen=True)
class OptaxSearch(GradientStarts):
    """Runs the user's optimiser on one vector: the free parameters, each on its scale, over its range."""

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
