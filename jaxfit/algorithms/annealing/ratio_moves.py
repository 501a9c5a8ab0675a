"""The move rule for parameter vectors, which Optimus leaves to its user. One parameter changes at a time.

Half of the sizes are drawn over all decades. The share of those that a temperature allows falls with its
logarithm, so a falling ratio cools steadily down to the last digits. But few of them are of use at any one
time, so the other half stays near the size at which a third of the parameter's moves are accepted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import widest_move
from jaxfit.core.space import Space

_FINEST = 1e-10  # beside a parameter's resolution
_WIDER, _NARROWER = 2.0, 0.5**0.5  # one acceptance balances two rejections


class Reach(NamedTuple):
    """[replica, parameter]"""

    size: Array
    on_trial: Array  # whether the last move was of about that size


def first_reach(space: Space, replicas: int) -> Reach:
    size = jnp.tile(0.1 * space.size, (replicas, 1))
    return Reach(size, jnp.zeros(size.shape, bool))


def moved(x: Array, reach: Reach, space: Space, shares: Array, fixed: float | None) -> tuple[Array, Reach]:
    """`shares` [replica, 3] are uniform."""
    which, way, depth = shares.T[:, :, None]
    chosen = jnp.arange(space.dimension) == (which * space.dimension).astype(int)
    if fixed is None:
        finest = jnp.where(space.integer, 0.5, _FINEST * space.resolution(x))
        largest = widest_move(space)
        reach = Reach(jnp.clip(reach.size, finest, largest), chosen & (depth < 0.5))
        # The square favours the large sizes, which cross barriers.
        drawn = largest * (finest / largest) ** ((2 * depth - 1) ** 2)
        size = jnp.where(depth < 0.5, reach.size * (0.5 + 2 * depth), drawn)
    else:
        size = jnp.full_like(x, fixed)
    change = jnp.where(way < 0.5, -1, 1) * jnp.where(space.integer, jnp.maximum(jnp.round(size), 1), size)
    # A mirror would send an integer on a bound back to where it is.
    change = jnp.where(space.integer & (space.clip(x + change) != x + change), -change, change)
    return jnp.where(chosen, space.reflect(x + change), x), reach


def learnt(reach: Reach, accepted: Array) -> Reach:
    factor = jnp.where(accepted[:, None], _WIDER, _NARROWER)
    return reach._replace(size=jnp.where(reach.on_trial, factor * reach.size, reach.size))
