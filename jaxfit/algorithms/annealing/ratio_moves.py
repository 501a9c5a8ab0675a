"""The move rule for parameter vectors, which Optimus leaves to its user. One parameter changes at a time.

Half of the sizes are drawn over all decades. The share of those that a temperature allows falls with its
logarithm, so a falling ratio cools steadily down to the last digits. But few of them are of use at any one
time, so the other half stays near the size at which a third of the parameter's moves are accepted.
"""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import widest_move
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_FINEST = 1e-10  # beside a parameter's resolution
_WIDER, _NARROWER = 2.0, 0.5**0.5  # one acceptance balances two rejections


class MoveSizes(NamedTuple):
    """The adapted move sizes, with the axes [replica, parameter]."""

    size: Array
    was_used: Annotated[Array, StoredAs("on_trial")]  # whether the last move was of about that size


def first_move_sizes(space: Space, replicas: int) -> MoveSizes:
    size = jnp.tile(0.1 * space.size, (replicas, 1))
    return MoveSizes(size, jnp.zeros(size.shape, bool))


def propose(
    x: Array, move_sizes: MoveSizes, space: Space, shares: Array, fixed_size: float | None
) -> tuple[Array, MoveSizes]:
    """Return each replica's point after one move, from the uniform numbers `shares` [replica, 3]."""
    parameter_draw, sign_draw, size_draw = shares.T[:, :, None]
    chosen = jnp.arange(space.dimension) == (parameter_draw * space.dimension).astype(int)
    if fixed_size is None:
        finest = jnp.where(space.integer, 0.5, _FINEST * space.resolution(x))
        largest = widest_move(space)
        move_sizes = MoveSizes(jnp.clip(move_sizes.size, finest, largest), chosen & (size_draw < 0.5))
        # The square favours the large sizes, which cross barriers.
        drawn = largest * (finest / largest) ** ((2 * size_draw - 1) ** 2)
        size = jnp.where(size_draw < 0.5, move_sizes.size * (0.5 + 2 * size_draw), drawn)
    else:
        size = jnp.full_like(x, fixed_size)
    size = jnp.where(space.integer, jnp.maximum(jnp.round(size), 1), size)
    change = jnp.where(sign_draw < 0.5, -1, 1) * size
    # A mirror would send an integer on a bound back to where it is.
    change = jnp.where(space.integer & (space.clip(x + change) != x + change), -change, change)
    return jnp.where(chosen, space.reflect(x + change), x), move_sizes


def adapt_sizes(move_sizes: MoveSizes, accepted: Array) -> MoveSizes:
    """Widen the sizes whose moves were accepted, and narrow those whose moves were rejected."""
    factor = jnp.where(accepted[:, None], _WIDER, _NARROWER)
    return move_sizes._replace(size=jnp.where(move_sizes.was_used, factor * move_sizes.size, move_sizes.size))
