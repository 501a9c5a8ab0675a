"""Derivatives of a user's function that stay finite where its value is.

Plain differentiation gives NaN at `sqrt(0)`, at `0**n` and beside the unused branch of a `where`, because
it multiplies an infinite factor by zero. Here a partial derivative that is infinite or undefined counts as
zero. One that only overflows, as in a quotient of two tiny numbers, is applied as two factors that do not.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxfit.core.jaxprs import bind, interpret

# These can turn finite numbers into NaN or infinity, or have such a derivative.
_RISKY = frozenset(
    "acos acosh asin atan2 atanh cbrt cosh digamma div erf_inv exp exp2 expm1 lgamma log log1p polygamma pow "
    "rem rsqrt sinh sqrt tan".split()
)
# The derivative of these is NaN or infinite only if an operand already is.
_NONLINEAR = frozenset("asinh atan cos erf erfc integer_pow logistic mul sin square tanh".split())

# This primitive wraps an elementwise one, `operation`, whose parameters are the pairs in `settings`. It has
# the same value, and differs only in its rule for derivatives.
guarded = Primitive("guarded")


class _Flagged(NamedTuple):
    array: Any
    is_risky: bool = False  # whether a risky operation went into it, so that it may not be finite


def safely(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the same function of arrays, with derivatives that stay finite.

    Loops, `cond`, matrix products and custom rules keep the derivatives that they have.
    """

    def safe(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        results = interpret(closed, [_Flagged(leaf) for leaf in jax.tree.leaves(args)], _Flagged, _apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), [result.array for result in results])

    return safe


def _apply(equation: Any, inputs: list[_Flagged]) -> list[_Flagged]:
    """Evaluate one equation, through `guarded` if its derivative may not be finite."""
    name, arrays = equation.primitive.name, [value.array for value in inputs]
    is_reciprocal = name == "integer_pow" and equation.params["y"] < 0
    is_risky = name in _RISKY or is_reciprocal or any(value.is_risky for value in inputs)
    is_real = all(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in equation.invars)
    if not (is_risky and is_real and (name in _RISKY or name in _NONLINEAR)):
        return [_Flagged(result, is_risky) for result in bind(equation, arrays)]
    shape = equation.outvars[0].aval.shape
    arrays = [array if jnp.shape(array) == shape else jnp.broadcast_to(array, shape) for array in arrays]
    result = guarded.bind(*arrays, operation=equation.primitive, settings=tuple(equation.params.items()))
    return [_Flagged(result, is_risky)]


def _plain(*args: Any, operation: Primitive, settings: tuple) -> Any:
    return operation.bind(*args, **dict(settings))


@functools.lru_cache(1024)
def _traced_partial(
    operation: Primitive, settings: tuple, position: int, arg_count: int, shape: tuple, dtype: Any
) -> Any:
    """Trace the partial derivative by the argument at `position`, as a list of factors.

    The derivative of a negative power of x is the power's value times 1 / x, up to a constant. Those two stay
    separate, as their product may overflow where neither does.
    """
    name, whole_exponent = operation.name, dict(settings).get("y", 0)

    def factors(*args: Any) -> list[Any]:
        def value_at(x: Any) -> Any:
            return operation.bind(*args[:position], x, *args[position + 1 :], **dict(settings))

        x = args[position]
        if name == "div" and position == 1:
            return [1 / x, -value_at(x)]
        if name == "rsqrt" or whole_exponent < 0:
            return [1 / x, (whole_exponent or -0.5) * value_at(x)]
        value, slope = jax.jvp(value_at, (x,), (jnp.ones(shape, dtype),))
        if name == "pow" and position == 0:
            is_negative = args[1] < 0  # other powers may have a slope at x = 0, which 1 / x would lose
            return [jnp.where(is_negative, 1 / x, 1), jnp.where(is_negative, args[1] * value, slope)]
        return [slope]

    return jax.make_jaxpr(factors)(*[jax.ShapeDtypeStruct(shape, dtype)] * arg_count)


def _jvp(primals: tuple, tangents: tuple, *, operation: Primitive, settings: tuple) -> tuple[Any, Any]:
    """The chain rule, with zero in the place of each factor that is not finite."""
    value, terms = guarded.bind(*primals, operation=operation, settings=settings), []
    for position, tangent in enumerate(tangents):
        if not isinstance(tangent, ad.Zero):
            closed = _traced_partial(operation, settings, position, len(primals), value.shape, value.dtype)
            # The factors are guarded in their turn, for the sake of second derivatives.
            inputs = [_Flagged(primal, is_risky=True) for primal in primals]
            for factor, _ in interpret(closed, inputs, _Flagged, _apply):
                tangent = lax.select(lax.is_finite(factor), factor, jnp.zeros_like(factor)) * tangent
            terms.append(tangent)
    return value, functools.reduce(lax.add, terms)


def _batched(args: tuple, axes: tuple, **params: Any) -> tuple[Any, int]:
    """The rule for `vmap`: give each argument the batch's axis, where the first batched one has it."""
    size, batch_axis = next(
        (arg.shape[axis], axis) for arg, axis in zip(args, axes, strict=True) if axis is not None
    )

    def aligned(arg: Any, axis: int | None) -> Any:
        if axis is None:
            return jnp.repeat(jnp.expand_dims(arg, batch_axis), size, batch_axis)
        return jnp.moveaxis(arg, axis, batch_axis)

    return guarded.bind(*map(aligned, args, axes), **params), batch_axis


guarded.def_impl(_plain)
guarded.def_abstract_eval(lambda first, *_, **params: jax.core.ShapedArray(first.shape, first.dtype))
ad.primitive_jvps[guarded] = _jvp
batching.primitive_batchers[guarded] = _batched
mlir.register_lowering(guarded, mlir.lower_fun(_plain, multiple_results=False))
