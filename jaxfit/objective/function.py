"""A user's plain function of one vector, as an objective."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.safe_derivatives import safely
from jaxfit.core.tracing import call_for_array
from jaxfit.objective.operation_count import count_operations
from jaxfit.objective.protocol import Members, Objective, ObjectiveTraits, Values


class FunctionObjective(Objective):
    """The `Objective` of `minimize`.

    A function that takes a `key` too is noisy. Its `data` are then the number of the first draw, and how many
    draws are averaged.

    Attributes:
        fingerprint: Two objectives have equal fingerprints only if they compute the same function.
    """

    def __init__(
        self, function: Callable[..., Any], dimension: int, subject_to: Callable[..., Any] | None = None
    ) -> None:
        if not callable(function):
            raise InputError(f"the cost must be a function of one vector, not {function!r}")
        if subject_to is not None and not callable(subject_to):
            raise InputError(f"subject_to must be a function of one vector, not {subject_to!r}")
        self.function, self.subject_to, is_noisy = function, subject_to, requires(function, "key")
        self.data = (np.int64(0), np.int32(1)) if is_noisy else None
        example = jax.ShapeDtypeStruct((dimension,), float)
        both = jax.jit(lambda draw, x: (self._value((draw, 1) if is_noisy else None, x), self._violation(x)))
        traced = both.trace(np.int64(0), example)
        self.fingerprint = _fingerprint(traced)
        operations, largest_array = count_operations(traced.jaxpr.jaxpr)
        try:
            gradient = jax.grad(safely(self._value), 1)
            has_derivatives = not is_noisy and jax.eval_shape(gradient, None, example) is not None
        except (ValueError, TypeError, NotImplementedError):  # a `while_loop` has no reverse derivative
            has_derivatives = False
        self.traits = ObjectiveTraits(
            has_residuals=False,
            has_derivatives=has_derivatives,
            member_bytes=8 * dimension,
            has_constraints=subject_to is not None,
            is_noisy=is_noisy,
            is_plain=True,
            job_operations=operations,
            job_threads=largest_array,
        )

    def _value(self, data: Any, x: Array) -> Array:
        """Return the value at one vector. For a noisy function it is the mean of the draws."""

        def once(*key: Array) -> Array:
            return call_for_scalar("the cost function", self.function, x, *key)

        if data is None:
            return once()
        first, count = data
        if isinstance(count, int) and count == 1:  # known while tracing, so it needs no loop
            return once(jax.random.key(first))
        total = lax.fori_loop(0, count, lambda draw, total: total + once(jax.random.key(first + draw)), 0.0)
        return total / count

    def _violation(self, x: Array) -> Array | None:
        return self.subject_to and violation(call_for_array("subject_to", self.subject_to, x))

    def redrawn(self, data: Any, draw: Array, count: Array) -> Any:
        return draw, count

    def values(self, data: Any, members: Members, stiff: bool) -> Values:
        return self._as_values(jax.vmap(self._value, (None, 0))(data, members.theta), members)

    def gradients(self, data: Any, members: Members, stiff: bool) -> tuple[Values, Array]:
        value, gradient = jax.vmap(jax.value_and_grad(safely(self._value), 1), (None, 0))(data, members.theta)
        return self._as_values(value, members), gradient

    def tangents(self, data: Any, members: Members, direction: Array, stiff: bool) -> Values:
        raise TypeError("a plain cost has no residuals")

    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]:
        raise TypeError("a plain cost has no residuals")

    def _as_values(self, value: Array, members: Members) -> Values:
        failure = jnp.where(jnp.isfinite(value), Failure.NONE, Failure.BAD_VALUE)
        return Values(value, failure, violation=jax.vmap(self._violation)(members.theta))


def objective_for(function: Any, dimension: int, subject_to: Any) -> FunctionObjective:
    """Reuse the objective of an earlier call, with its programs, if the functions still compute the same."""
    new = FunctionObjective(function, dimension, subject_to)
    return _recent(id(function), id(subject_to), new.fingerprint).setdefault("objective", new)


@functools.lru_cache(maxsize=8)
def _recent(*key: Any) -> dict[str, FunctionObjective]:
    """Return the same dict for the same key, as a slot for its objective. The latest few are kept."""
    return {}


def _fingerprint(traced: Any) -> object:
    """Hash the lowered program, which unlike the jaxpr holds every number that a function has captured.

    A callback to Python may compute anything, so a program with one equals no other.
    """
    text = traced.lower().as_text()
    return object() if "callback" in text else hashlib.sha256(text.encode()).digest()


def requires(function: Callable[..., Any], name: str) -> bool:
    """Whether the function's second argument has that name, and no default."""
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, TypeError, ValueError):
        return False
    return second.name == name and second.default is second.empty


def violation(constraints: Array) -> Array:
    """Sum the squares of the constraints above 0 (Holck 2018, 2.6). It is above 0 even if they underflow."""
    broken = jnp.maximum(constraints, 0)
    return jnp.maximum(jnp.sum(broken**2), jnp.any(broken > 0) * 1e-300)


def call_for_scalar(what: str, function: Callable[..., Any], *arguments: Any) -> Array:
    """Call a user's function that must return one number. `what` names it in an error."""
    return as_scalar(what, call_for_array(what, function, *arguments))


def as_scalar(what: str, value: Array) -> Array:
    if value.size != 1:
        raise InputError(f"{what} must return one number, not an array of shape {value.shape}")
    return value.reshape(())
