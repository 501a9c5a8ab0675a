"""The moves of enhanced scatter search (Penas 2017, algorithms 5 to 7)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.space import Space


class GoBeyond(NamedTuple):
    """The state of go-beyond, which moves each member further in the direction of its last gain."""

    behind: Array  # [member, parameter]: the point that the member has left
    gains: Array  # [member]: how many moves in a row have gained; 0 where the member has stopped


def helper_ranks(count: int) -> np.ndarray:
    """Return [parent, child]: the rank of the other member that makes each child."""
    others = np.arange(count - 1)
    return others + (others >= np.arange(count)[:, None])


def first_members(values: Array, size: Array, count: int) -> Array:
    """Return the rows of the random initial points that form the first reference set.

    Half of a set of this `size` are the best points. The others follow in the order in which they were drawn.
    """
    rank = jnp.argsort(jnp.argsort(values))
    order = jnp.where(rank < (size + 1) // 2, rank - len(values), jnp.arange(len(values)))
    return jnp.argsort(jnp.where(jnp.isinf(values), len(values), order))[:count]


def duplicates(members: Array, distance: float, space: Space) -> Array:
    """Return which of the sorted members lie close to a better one. Penas has this test reversed."""
    close = (abs(members[:, None] - members) <= distance * space.resolution(members)).all(axis=2)
    return jnp.tril(close, -1).any(axis=1)


def combine(members: Array, size: Array, uniforms: Array) -> Array:
    """Return the children [parent, child, parameter] of the sorted members, after Egea et al. (2009)."""
    helper = helper_ranks(len(members))
    gap = (helper - np.arange(len(members))[:, None])[..., None]
    lean = np.sign(gap) * (abs(gap) - 1) / (size - 2)  # alpha times beta: towards the better of the two
    half = (members[helper] - members[:, None]) / 2
    return members[:, None] + half * (2 * uniforms - 1 - lean)


def points_beyond(members: Array, go_beyond: GoBeyond, uniforms: Array) -> Array:
    """Draw a point in the box that continues the last move (algorithm 6).

    The box doubles in size at every second gain.
    """
    return members + uniforms * (members - go_beyond.behind) * 2.0 ** (go_beyond.gains[:, None] // 2)


def into_space(x: Array, uniforms: Array, space: Space) -> Array:
    """Reflect `x` into the bounds. An integer is rounded up with the chance of its fraction.

    So even short moves can change an integer.
    """
    x = space.reflect(x)
    return space.snap(space.clip(jnp.where(space.integer, jnp.floor(x + uniforms), x)))


def start_scores(points: Array, values: Array, optima: Array, balance: Array, space: Space) -> Array:
    """Score points as starts for local searches, the lowest best (algorithm 7, lines 12 to 16).

    A score weighs the rank in value against the rank in distance from the `optima`, whose NaN rows do not
    count.
    """
    distances = jnp.sum(((points[:, None] - optima) / space.size) ** 2, axis=2)
    nearest = jnp.where(jnp.isnan(distances), jnp.inf, distances).min(axis=1)
    keys = jnp.where(jnp.isfinite(values), jnp.stack([values, -nearest]), jnp.inf)
    quality, diversity = jnp.argsort(jnp.argsort(keys, axis=1), axis=1)
    return jnp.where(jnp.isfinite(values), (1 - balance) * quality + balance * diversity, jnp.inf)
