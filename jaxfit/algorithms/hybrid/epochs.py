"""Moves from good points stay within their funnel. So a long run of `auto` begins afresh when they stall.

A fresh epoch knows nothing of the earlier ones, and moves on from its own best points. Unless it
finds the best point of all, the next returns to the earlier points, and joins them with the fresh one's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_CLEAR_GAIN = 1e-4


class Epoch(NamedTuple):
    value: Array  # its best
    is_fresh: Array
    first: Array  # the number of its first search
    gained_at: Array  # the searches begun when its value last fell clearly
    value_then: Array


def first_epoch() -> Epoch:
    nothing, zero = jnp.full((), jnp.inf, float), jnp.int32(0)
    return Epoch(nothing, jnp.ones((), bool), zero, zero, nothing)


def is_clear_gain(old: Array, new: Array, first_value: Array) -> Array:
    """Measured against the whole descent too, a gain stays clear whatever constant is added to the cost."""
    return old - new > _CLEAR_GAIN * jnp.minimum(abs(new), abs(first_value - new))


def noted(epoch: Epoch, values: Array, numbers: Array, begun: Array, first_value: Array) -> Epoch:
    """With the present values of the searches."""
    value = jnp.minimum(jnp.where(numbers >= epoch.first, values, jnp.inf).min(), epoch.value)
    clear = is_clear_gain(epoch.value_then, value, first_value)
    return epoch._replace(
        value=value,
        gained_at=jnp.where(clear, begun, epoch.gained_at),
        value_then=jnp.where(clear, value, epoch.value_then),
    )


def has_stalled(epoch: Epoch, begun: Array, patience: int) -> Array:
    return (begun - epoch.gained_at >= patience + (epoch.gained_at - epoch.first) // 2) & (
        epoch.value < jnp.inf
    )


def following(epoch: Epoch, best_value: Array, begun: Array) -> Epoch:
    returns = epoch.is_fresh & (epoch.value > best_value)
    value = jnp.where(returns, best_value, jnp.inf)
    return Epoch(value, ~returns, begun, begun, value)
