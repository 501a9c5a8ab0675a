"""Computes the values of formulas, with JAX operations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.formulas.operations import LOGIC, OPERATIONS
from jaxfit.formulas.tree import Formula, walk

_MAX_WHOLE_EXPONENT = 64  # up to this, a power is computed by multiplication


def evaluate(roots: Sequence[Formula], leaf: Callable[[Formula], Any]) -> list[Array]:
    """Return the value of each formula. What they have in common is computed once.

    Args:
        roots: The formulas.
        leaf: Returns the value of a `time`, `symbol` or `argument`: a number, or an array. All arrays must
            have one shape.
    """
    dtype = jnp.result_type(float)
    values: dict[Formula, Any] = {}  # floats or booleans, which are converted only where that is needed

    def as_number(node: Formula) -> Any:
        value = values[node]
        return value if value.dtype == dtype else lax.convert_element_type(value, dtype)

    def as_boolean(node: Formula) -> Any:
        return values[node] if values[node].dtype == bool else values[node] != 0

    for node in walk(*roots):
        op, args = node.op, node.args
        if op == "number":
            values[node] = dtype.type(node.detail)
        elif not args:
            value = leaf(node)
            values[node] = value if hasattr(value, "dtype") else dtype.type(value)
        elif op == "pow" and args[1].op == "number":
            values[node] = _constant_power(as_number(args[0]), node)
        elif op == "if":
            operands = [as_boolean(args[0]), as_number(args[1]), as_number(args[2])]
            if any(map(np.ndim, operands)):
                operands = jnp.broadcast_arrays(*operands)
            values[node] = lax.select(*operands)
        else:
            convert = as_boolean if op in LOGIC else as_number
            values[node] = OPERATIONS[op].trace(*map(convert, args))
    return [as_number(root) for root in roots]


def whole_exponent(node: Formula) -> int | None:
    """Return the exponent, if the formula is a power that is computed by multiplication."""
    if node.op != "pow" or node.args[1].op != "number":
        return None
    exponent = node.args[1].detail
    return int(exponent) if exponent.is_integer() and abs(exponent) <= _MAX_WHOLE_EXPONENT else None


def _constant_power(base: Array, power: Formula) -> Array:
    if (whole := whole_exponent(power)) is not None:
        return lax.integer_pow(base, whole)
    exponent = power.args[1].detail
    return lax.sqrt(base) if exponent == 0.5 else lax.pow(base, base.dtype.type(exponent))
