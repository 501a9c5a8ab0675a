"""Continues roots, fractional powers and logarithms to a state that is slightly below zero.

A state that starts like t⁸, as at the end of a chain, is negative within a step of a fifth-order method,
however short that step is. So no smaller step avoids the NaN, and the function has to be continued below
zero. `Continued.within` tells whether a state is further below zero than its error explains.

An operation is called *restricted* here if it is undefined for a negative argument.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxfit.core.jaxprs import bind, interpret

# These are undefined where their first argument is negative.
_RESTRICTED = frozenset({"log", "log2", "pow", "rsqrt", "sqrt"})
_NEVER_NEGATIVE = frozenset({"abs", "cosh", "exp", "exp2", "logistic", "rsqrt", "sqrt", "square"})
_REARRANGING = frozenset("broadcast_in_dim convert_element_type copy reshape slice squeeze".split())
_KEEP_SIGN = _REARRANGING | {"add", "div", "min", "mul", "reduce_sum"}


class _Analysed(NamedTuple):
    """An array, with what is known about it before it is computed."""

    array: Any
    reads_state: bool = False
    is_nonnegative: bool = False
    is_whole: bool = False
    has_pole: bool = False  # it divides by something that reads the state


# A selector is called for each restricted operation in turn, with flags for the elements whose argument is
# outside the domain. It returns flags for those that are to be continued.
_Selector = Callable[[Array], Array]


class Continued:
    """A function of `(t, y, *rest)`, whose restricted operations go on below zero if they read `y`.

    A power or root is continued with its value at zero, and a logarithm with that of the absolute value.
    """

    def __init__(self, function: Callable[..., Array]) -> None:
        self._function = function

    def __call__(self, *args: Array) -> Array:
        return self._evaluate(args, lambda outside: outside)

    def outside(self, *args: Array) -> list[Array]:
        """Return, for each restricted operation, where its argument is outside its domain."""
        flags: list[Array] = []

        def collect(outside: Array) -> Array:
            flags.append(outside)
            return outside

        self._evaluate(args, collect)
        return flags

    def within(self, margin: Array, t: Array, y: Array, *rest: Array) -> Array:
        """Return the value, with NaN from each operation that stays undefined if `y` moves by `margin`."""
        above, below = (self.outside(t, lax.stop_gradient(y + shift), *rest) for shift in (margin, -margin))
        far_outside = map(jnp.logical_and, above, below)
        return self._evaluate((t, y, *rest), lambda outside: outside & ~next(far_outside))

    def is_needed(self, *examples: Any) -> bool:
        """Say whether the function has a restricted operation whose argument the state can make negative."""
        # The first test is cheaper, and settles most models.
        has_restricted = _has_restricted(jax.make_jaxpr(self._function)(*examples))
        return has_restricted and bool(jax.eval_shape(self.outside, *examples))

    def _evaluate(self, args: Sequence[Array], select: _Selector) -> Array:
        closed = jax.make_jaxpr(self._function)(*args)
        values = [_Analysed(arg, reads_state=position == 1) for position, arg in enumerate(args)]
        return interpret(closed, values, _analyse_constant, functools.partial(_apply, select))[0].array


def _has_restricted(closed: ClosedJaxpr) -> bool:
    for equation in closed.jaxpr.eqns:
        name = equation.primitive.name
        if name in _RESTRICTED or (name == "jit" and _has_restricted(equation.params["jaxpr"])):
            return True
    return False


def _analyse_constant(array: Any) -> _Analysed:
    if isinstance(array, jax.core.Tracer) or not jnp.issubdtype(jax.typeof(array).dtype, jnp.number):
        return _Analysed(array)
    numbers = np.asarray(array)
    is_whole = bool((numbers == np.round(numbers)).all())
    return _Analysed(array, is_nonnegative=bool((numbers >= 0).all()), is_whole=is_whole)


def _apply(select: _Selector, equation: Any, inputs: list[_Analysed]) -> list[_Analysed]:
    arrays = [value.array for value in inputs]
    if _may_leave_domain(equation, inputs):
        arrays[0] = _moved_into_domain(equation.primitive.name, inputs, select)
    return [_analyse_result(array, equation, inputs) for array in bind(equation, arrays)]


def _may_leave_domain(equation: Any, inputs: list[_Analysed]) -> bool:
    name = equation.primitive.name
    if name not in _RESTRICTED or not inputs[0].reads_state or inputs[0].is_nonnegative:
        return False
    is_real = all(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in equation.invars)
    return is_real and not (name == "pow" and inputs[1].is_whole)


def _moved_into_domain(name: str, inputs: list[_Analysed], select: _Selector) -> Array:
    """Return the first argument of a restricted operation, changed so as to give the continued value."""
    argument = inputs[0].array
    outside = argument < 0
    if name == "pow":
        outside &= inputs[1].array != jnp.floor(inputs[1].array)
    if name.startswith("log"):
        return jnp.where(select(outside), -argument, argument)
    # As x passes zero, K / x passes through infinity and not through zero, so a large argument is mirrored.
    edge = jnp.where(argument < -1, -argument, 0) if inputs[0].has_pole else 0
    return jnp.where(select(outside), edge, argument)


def _analyse_result(array: Any, equation: Any, inputs: list[_Analysed]) -> _Analysed:
    """Work out what is known about a result of the equation from what is known about its inputs."""
    name, exponent = equation.primitive.name, equation.params.get("y", 1)
    are_nonnegative = [value.is_nonnegative for value in inputs]
    is_nonnegative = (
        name in _NEVER_NEGATIVE
        or (name == "mul" and equation.invars[0] is equation.invars[1])
        or (name == "integer_pow" and exponent % 2 == 0)
        or (name in _KEEP_SIGN and all(are_nonnegative))
        or (name == "max" and any(are_nonnegative))
        or (name in ("pow", "integer_pow") and are_nonnegative[0])
    )
    divides_by_state = name == "div" and inputs[1].reads_state
    inverts_state = name == "integer_pow" and exponent < 0 and inputs[0].reads_state
    return _Analysed(
        array,
        reads_state=any(value.reads_state for value in inputs),
        is_nonnegative=is_nonnegative,
        is_whole=name in _REARRANGING and inputs[0].is_whole,
        has_pole=divides_by_state or inverts_state or any(value.has_pole for value in inputs),
    )
