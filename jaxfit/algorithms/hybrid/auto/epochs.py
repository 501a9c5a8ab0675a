"""The epochs of a long run of `auto`. Moves from good points stay in their funnel, so it begins afresh.

A fresh epoch knows nothing of the earlier ones, and moves on from its own best points. Unless it finds the
best point of all, the next epoch returns to the earlier points, and joins them with the fresh one's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import INFINITY, TRUE, ZERO, is_clear_gain, tree_where


class Epoch(NamedTuple):
    value: Array = INFINITY  # its best
    is_fresh: Array = TRUE
    first: Array = ZERO  # the number of its first search
    gained_at: Array = ZERO  # the searches begun when its value last fell clearly
    value_then: Array = INFINITY  # its value at that time


def updated(epoch: Epoch, values: Array, numbers: Array, begun: Array, first_value: Array) -> Epoch:
    """Return the epoch, having seen the present `values` of the searches with these `numbers`."""
    value = jnp.minimum(jnp.where(numbers >= epoch.first, values, jnp.inf).min(), epoch.value)
    is_clear = is_clear_gain(epoch.value_then, value, first_value)
    gained_at, value_then = tree_where(is_clear, (begun, value), (epoch.gained_at, epoch.value_then))
    return epoch._replace(value=value, gained_at=gained_at, value_then=value_then)


def has_stalled(epoch: Epoch, begun: Array, patience: int) -> Array:
    """Return whether `patience` searches, plus half of those before the last clear gain, have begun since."""
    allowed = patience + (epoch.gained_at - epoch.first) // 2
    return (begun - epoch.gained_at >= allowed) & (epoch.value < jnp.inf)


def next_epoch(epoch: Epoch, best_value: Array, begun: Array) -> Epoch:
    returns = epoch.is_fresh & (epoch.value > best_value)
    value = jnp.where(returns, best_value, jnp.inf)
    return Epoch(value, ~returns, begun, begun, value)
