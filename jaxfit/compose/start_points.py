"""Where `auto` begins its local searches: at random, or a hop away from the best point so far."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import flat_uniform
from jaxfit.compose.epochs import Epoch
from jaxfit.core.space import Space

_FRESH_SHARE, _CROSSED_SHARE = 0.35, 0.5
_SHORTEST_HOP, _LONGEST_HOP = 0.03, 0.5  # of `Space.size`


def draw_candidates(key: Array, slots: int, count: int, best: Epoch, space: Space) -> Array:
    """Points [slot, candidate, parameter]. Those of one slot are all of one kind."""
    n = space.dimension
    draws = flat_uniform(key, slots, count, 2 * n + 3)
    shares, picks = draws[..., :n], draws[..., n : 2 * n]
    kind, reach, breadth = (draws[:, :1, column, None] for column in (-3, -2, -1))
    # Hops vary in length and in how many parameters they change, as what helps differs between problems.
    moves = (picks <= n**-breadth) | (picks == picks.min(axis=2, keepdims=True))
    length = _SHORTEST_HOP * (_LONGEST_HOP / _SHORTEST_HOP) ** reach * n ** (breadth / 2)
    noise = math.sqrt(2) * lax.erf_inv(jnp.clip(2 * shares - 1, -0.9999, 0.9999))
    hops = space.reflect(best.x + moves * jnp.minimum(length, 0.6) * space.size * noise)
    own = jnp.where((kind < _FRESH_SHARE) | jnp.isinf(best.value), space.at_shares(shares), hops)
    crossed = jnp.where(picks < 0.1 + 0.8 * breadth, best.partner, best.x)
    return jnp.where((kind < _CROSSED_SHARE) & ~best.is_fresh, crossed, own)
