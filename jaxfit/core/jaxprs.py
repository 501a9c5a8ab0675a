"""Evaluates a traced function one equation at a time, so that a caller can change what the equations do."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

_Value = TypeVar("_Value")  # an array, together with whatever the caller knows about it


def bind(equation: JaxprEqn, arrays: Sequence[Any]) -> list[Any]:
    """Apply the equation's primitive to these arrays, and return the list of its results."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    closed: ClosedJaxpr,
    args: Sequence[_Value],
    wrap_constant: Callable[[Any], _Value],
    apply: Callable[[JaxprEqn, list[_Value]], list[_Value]],
    call_site: Any = None,
) -> list[_Value]:
    """Return the results of a traced function. It goes into calls of `jit`, but not into loops or branches.

    Args:
        closed: The traced function.
        args: A value for each of its arguments.
        wrap_constant: Makes a value of a constant array.
        apply: Gives the results of one equation from its inputs.
        call_site: Within a call of `jit`, the traceback of that call.
    """
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, args, strict=True))
    values.update(zip(jaxpr.constvars, map(wrap_constant, closed.consts), strict=True))

    def read(atom: Any) -> _Value:
        return wrap_constant(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        inputs, traceback = list(map(read, equation.invars)), call_site or equation.source_info.traceback
        if equation.primitive.name == "jit":
            results = interpret(equation.params["jaxpr"], inputs, wrap_constant, apply, traceback)
        else:
            # The new equations keep the old traceback, so that a message can name the user's line.
            with source_info_util.user_context(traceback):
                results = apply(equation, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
