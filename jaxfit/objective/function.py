"""A user's plain function of one vector, as an objective."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.safe_derivatives import safely
from jaxfit.core.tracing import call_for_array
from jaxfit.objective.protocol import Members, Traits, Values


class FunctionObjective:
    data = None

    def __init__(self, function: Callable[[Array], Any], dimension: int) -> None:
        if not callable(function):
            raise InputError(f"the cost must be a function of one vector, not {function!r}")
        self.function, example = function, jax.ShapeDtypeStruct((dimension,), float)
        jax.eval_shape(self._value, example)
        try:
            has_derivatives = jax.eval_shape(jax.grad(safely(self._value)), example) is not None
        except (ValueError, TypeError, NotImplementedError):  # such as a `while_loop` in reverse
            has_derivatives = False
        self.traits = Traits(has_residuals=False, has_derivatives=has_derivatives, member_bytes=8 * dimension)

    def _value(self, x: Array) -> Array:
        return as_scalar("the cost function", call_for_array("the cost function", self.function, x))

    def values(self, data: None, members: Members, stiff: bool) -> Values:
        return _judged(jax.vmap(self._value)(members.theta))

    def gradients(self, data: None, members: Members, stiff: bool) -> tuple[Values, Array]:
        value, gradient = jax.vmap(jax.value_and_grad(safely(self._value)))(members.theta)
        return _judged(value), gradient

    def tangents(self, data: None, members: Members, direction: Array, stiff: bool) -> Values:
        raise TypeError("a plain cost has no residuals")

    def local_model(self, data: None, features: Array) -> tuple[Array, Array]:
        raise TypeError("a plain cost has no residuals")


def _judged(value: Array) -> Values:
    return Values(value, jnp.where(jnp.isfinite(value), Failure.NONE, Failure.BAD_VALUE))


def as_scalar(what: str, value: Array) -> Array:
    if value.size != 1:
        raise InputError(f"{what} must return one number, not an array of shape {value.shape}")
    return value.reshape(())
