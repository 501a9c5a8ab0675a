"""The values of formulas, as JAX operations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.formulas.operations import LOGIC, OPERATIONS
from jaxfit.formulas.tree import Formula, walk

_LARGEST_WHOLE_POWER = 64  # that is computed by products


def evaluate(roots: Sequence[Formula], leaf: Callable[[Formula], Any]) -> list[Array]:
    """`leaf` gives each `time`, `symbol` and `argument`, as a number or as arrays of one shape."""
    dtype, values = jnp.result_type(float), dict[Formula, Any]()

    def real(node: Formula) -> Any:
        value = values[node]
        return value if value.dtype == dtype else lax.convert_element_type(value, dtype)

    def truth(node: Formula) -> Any:
        return values[node] if values[node].dtype == bool else values[node] != 0

    for node in walk(*roots):
        op, args = node.op, node.args
        if op == "number":
            values[node] = dtype.type(node.detail)
        elif not args:
            value = leaf(node)
            values[node] = value if hasattr(value, "dtype") else dtype.type(value)
        elif op == "pow" and args[1].op == "number":
            values[node] = _fixed_power(real(args[0]), args[1].detail)
        elif op == "if":
            parts = [truth(args[0]), real(args[1]), real(args[2])]
            values[node] = lax.select(*(jnp.broadcast_arrays(*parts) if any(map(np.ndim, parts)) else parts))
        else:
            values[node] = OPERATIONS[op].trace(*map(truth if op in LOGIC else real, args))
    return [real(root) for root in roots]


def _fixed_power(base: Array, exponent: float) -> Array:
    if exponent.is_integer() and abs(exponent) <= _LARGEST_WHOLE_POWER:
        return lax.integer_pow(base, int(exponent))
    return lax.sqrt(base) if exponent == 0.5 else lax.pow(base, base.dtype.type(exponent))
