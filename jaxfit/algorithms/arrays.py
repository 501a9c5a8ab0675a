"""Small operations on arrays that the methods share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.core.space import Space


def either(condition: Any, yes: Any, no: Any) -> Any:
    """Of two pytrees. A vector of conditions chooses row by row. For small arrays this beats a `cond`."""

    def chosen(one: Any, other: Any) -> Array:
        is_rows = jnp.ndim(condition) > 0
        return jnp.where(condition.reshape(-1, *[1] * (one.ndim - 1)) if is_rows else condition, one, other)

    return jax.tree.map(chosen, yes, no)


def flat_uniform(key: Array, *shape: int) -> Array:
    """From JAX's generator. One flat draw compiles several times faster than one with the final shape."""
    return jax.random.uniform(key, (math.prod(shape),)).reshape(shape)


def widest_move(space: Space) -> Array:
    """The range of the starts stands in for that of the bounds, which may be infinite."""
    return jnp.maximum(space.size, space.quantiles[:, -1] - space.quantiles[:, 0])
