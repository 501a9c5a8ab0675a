"""The operations of a formula, each for plain numbers and for JAX."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax


class Operation(NamedTuple):
    fold: Callable[..., Any]
    trace: Callable[..., Any]  # those of `lax` are traced several times sooner than those of `jnp`


def _factorial(x: float) -> float:
    return math.gamma(x + 1) if -1 < x < 171 else math.inf if x >= 171 else math.nan


def _traced_factorial(x: Any) -> Any:
    value = lax.exp(lax.lgamma(x + 1))
    return jnp.where(x > -1, jnp.where((x == lax.floor(x)) & (x < 16), jnp.round(value), value), jnp.nan)


OPERATIONS = {
    "add": Operation(operator.add, lax.add),
    "sub": Operation(operator.sub, lax.sub),
    "mul": Operation(operator.mul, lax.mul),
    "div": Operation(operator.truediv, lax.div),
    "neg": Operation(operator.neg, lax.neg),
    "pow": Operation(np.power, lax.pow),
    "rem": Operation(np.fmod, lax.rem),  # it has the sign of the dividend
    "min": Operation(np.minimum, lax.min),
    "max": Operation(np.maximum, lax.max),
    "factorial": Operation(_factorial, _traced_factorial),
    **{
        name: Operation(getattr(np, name), getattr(lax, name))
        for name in "abs sign floor ceil sqrt exp log sin cos tan sinh cosh tanh".split()
    },
    **{
        f"a{name}": Operation(getattr(np, f"arc{name}"), getattr(lax, f"a{name}"))
        for name in "sin cos tan sinh cosh tanh".split()
    },
    **{name: Operation(getattr(operator, name), getattr(lax, name)) for name in "lt le eq ne".split()},
    "and": Operation(np.logical_and, lax.bitwise_and),
    "or": Operation(np.logical_or, lax.bitwise_or),
    "xor": Operation(np.logical_xor, lax.bitwise_xor),
    "not": Operation(np.logical_not, lax.bitwise_not),
    "if": Operation(lambda condition, yes, no: yes if condition else no, lax.select),
}
COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
LOGIC = frozenset({"and", "or", "xor", "not"})
TRUTHS = COMPARISONS | LOGIC
