"""A problem's value as a function that a user's own `jit`, `vmap` and `grad` can transform.

The value is a JAX primitive that takes a whole population. So a `vmap` becomes one batched simulation, and
the simulation computes in float64 whatever the user's settings are.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxfit.core.errors import InputError

# It takes a matrix [member, parameter] and a flag. It returns the values, and with the flag the gradients.
Evaluate = Callable[[Array, bool], tuple[Array, ...]]

_value = Primitive("jaxfit_value")
_value.multiple_results = True


def traceable(evaluate: Evaluate) -> Callable[[Array], Array]:
    """Wrap `evaluate` in a primitive, as a function of one vector of parameters."""

    @jax.custom_jvp
    def value(theta: Array) -> Array:
        return _value.bind(theta, evaluate=evaluate, gradient=False)[0]

    @value.defjvp
    def with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        result, gradient = _value.bind(*primals, evaluate=evaluate, gradient=True)
        return result, jnp.sum(gradient * tangents[0])

    return value


def _second_derivative(*args: Any, **params: Any) -> NoReturn:
    raise InputError("a problem's value has first derivatives only; take differences of its gradient")


def _compute(theta: Array, *, evaluate: Evaluate, gradient: bool) -> list[Array]:
    members = theta.reshape(math.prod(theta.shape[:-1]), theta.shape[-1])
    results = evaluate(members.astype(jnp.float64), gradient)
    shapes = theta.shape[:-1], theta.shape
    return [result.reshape(shape).astype(theta.dtype) for result, shape in zip(results, shapes, strict=False)]


def _lower(context: Any, *args: Any, **params: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_compute, multiple_results=True)(context, *args, **params)


def _abstract(theta: Any, *, evaluate: Evaluate, gradient: bool) -> list:
    shapes = [theta.shape[:-1], theta.shape] if gradient else [theta.shape[:-1]]
    return [jax.core.ShapedArray(shape, theta.dtype) for shape in shapes]


def _batched(args: tuple, axes: tuple, **params: Any) -> tuple[list, list]:
    results = _value.bind(jnp.moveaxis(args[0], axes[0], 0), **params)
    return results, [0] * len(results)


# Outside a transformation, the primitive runs as a compiled program of its own.
_value.def_impl(jax.jit(_value.bind, static_argnames=("evaluate", "gradient")))
_value.def_abstract_eval(_abstract)
ad.primitive_jvps[_value] = _second_derivative
batching.primitive_batchers[_value] = _batched
mlir.register_lowering(_value, _lower)
