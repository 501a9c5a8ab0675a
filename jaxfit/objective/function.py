"""A user's plain function of one vector, as an objective."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.tracing import call_for_array
from jaxfit.objective.protocol import Values


class FunctionObjective:
    data, has_residuals = None, False

    def __init__(self, function: Callable[[Array], Any], dimension: int) -> None:
        if not callable(function):
            raise InputError(f"the cost must be a function of one vector, not {function!r}")
        self.function, self.member_bytes = function, 8 * dimension

    def _value(self, x: Array) -> Array:
        return as_scalar("the cost function", call_for_array("the cost function", self.function, x))

    def values(self, data: None, theta: Array, active: Array, rough: Array) -> Values:
        value = jax.vmap(self._value)(theta)
        return Values(value, jnp.where(jnp.isfinite(value), Failure.NONE, Failure.BAD_VALUE))

    def from_squares(self, squares: Array, count: int) -> Array:
        return squares

    def gradients(self, data: None, theta: Array) -> tuple[Array, Array] | None:
        try:
            return jax.vmap(jax.value_and_grad(self._value))(theta)
        except (ValueError, TypeError, NotImplementedError):  # such as a `while_loop` in reverse
            return None


def as_scalar(what: str, value: Array) -> Array:
    if value.size != 1:
        raise InputError(f"{what} must return one number, not an array of shape {value.shape}")
    return value.reshape(())
