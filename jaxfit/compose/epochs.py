"""Hops from the best point stay within its funnel. So a long run of `auto` begins afresh when they stall.

Epochs take turns. A fresh one knows nothing of the earlier ones, and hops from its own best point. The next
returns to the best point of all, and also crosses it with what the fresh one has found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_CLEAR_GAIN = 1e-4


class Epoch(NamedTuple):
    x: Array  # its best point
    value: Array
    partner: Array  # the best point of the epoch before; NaN in a fresh one
    first: Array  # the number of its first search
    gained_at: Array  # the searches begun when its value last fell clearly
    value_then: Array

    @property
    def is_fresh(self) -> Array:
        return jnp.isnan(self.partner[0])


def first_epoch(dimension: int) -> Epoch:
    nowhere, nothing, zero = jnp.full(dimension, jnp.nan, float), jnp.full((), jnp.inf, float), jnp.int32(0)
    return Epoch(nowhere, nothing, nowhere, zero, zero, nothing)


def is_clear_gain(old: Array, new: Array, first_value: Array) -> Array:
    """Measured against the whole descent too, a gain stays clear whatever constant is added to the cost."""
    return old - new > _CLEAR_GAIN * jnp.minimum(abs(new), abs(first_value - new))


def noted(epoch: Epoch, x: Array, values: Array, numbers: Array, begun: Array, first_value: Array) -> Epoch:
    """With the present points of the searches."""
    values = jnp.where(numbers >= epoch.first, values, jnp.inf)
    row = jnp.argmin(values)
    value = jnp.minimum(values[row], epoch.value)
    clear = is_clear_gain(epoch.value_then, value, first_value)
    return epoch._replace(
        x=jnp.where(values[row] < epoch.value, x[row], epoch.x),
        value=value,
        gained_at=jnp.where(clear, begun, epoch.gained_at),
        value_then=jnp.where(clear, value, epoch.value_then),
    )


def has_stalled(epoch: Epoch, begun: Array, patience: int) -> Array:
    return (begun - epoch.gained_at >= patience + (epoch.gained_at - epoch.first) // 2) & (
        epoch.value < jnp.inf
    )


def following(epoch: Epoch, best_x: Array, best_value: Array, begun: Array) -> Epoch:
    returns = epoch.is_fresh & (epoch.value > best_value)
    value = jnp.where(returns, best_value, jnp.inf)
    return Epoch(best_x, value, jnp.where(returns, epoch.x, jnp.nan), begun, begun, value)
