"""Where local searches begin: at random, or a move away from a good point.

Each slot gets a few candidates of one kind. Moves vary in length and in how many parameters they change, as
what helps differs between problems.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxfit.algorithms.arrays import flat_uniform
from jaxfit.algorithms.hybrid.elites import Elites
from jaxfit.core.space import Space

_SHARES = {"fresh": 0.3, "hop": 0.14, "cross": 0.08, "slide": 0.2, "redraw": 0.2, "blend": 0.08}
_EDGES = dict(zip(_SHARES, itertools.pairwise(np.cumsum([0, *_SHARES.values()])), strict=True))
_FRESH_BESIDE_HOPS = 0.35
_SHORTEST_HOP, _LONGEST_HOP = 0.03, 0.5  # of `Space.size`
# Wide bounds have plateaus at their ends, so most fresh points come from about the middle.
_NARROWEST = 0.15  # of the start distribution
_LEAST_GIVE, _MOST_GIVE = 1e-5, 3e-2  # of the mean curvature: a flatter direction is drawn anew


class Starts(NamedTuple):
    candidates: Array  # [slot, candidate, parameter]
    origins: Array  # [slot, parameter]: the point that was moved, or NaN
    luck: Array  # [slot]: a spare uniform number, as each draw takes long to compile


class _Draws(NamedTuple):
    """Uniform numbers [slot, candidate, parameter]. The candidates of a slot share all but the first two."""

    shares: Array
    picks: Array
    kind: Array
    reach: Array
    breadth: Array


def hops_or_fresh(key: Array, slots: int, count: int, best: Array, space: Space) -> Array:
    """Candidates, for a method that knows only its best point."""
    draws, _ = _drawn(key, slots, count, space.dimension, 0)
    return jnp.where(
        draws.kind < _FRESH_BESIDE_HOPS, space.at_shares(draws.shares), _hops(best, draws, space)
    )


def draw_starts(key: Array, slots: int, count: int, elites: Elites, may_move: Array, space: Space) -> Starts:
    """`elites` are in order. Slots that may not move get fresh points."""
    draws, (narrowing, luck, *choices) = _drawn(key, slots, count, space.dimension, 4)
    known = jnp.isfinite(elites.value).sum()
    parent, partner = ((known * own[:, 0, 0]).astype(int) for own in (choices[0] ** 2, choices[1]))
    crosses = _is(draws.kind[:, 0, 0], "cross")
    parent, partner = jnp.where(crosses, jnp.minimum(parent, partner), parent), jnp.maximum(parent, partner)
    x, other = elites.x[parent][:, None], elites.x[partner][:, None]
    # Where no point has had a value yet, those that do may lie at the very ends.
    width = jnp.where(may_move[:, None, None] & (known == 0), 1, _NARROWEST**narrowing)
    fresh = space.at_shares(0.5 + (draws.shares - 0.5) * width)
    crossed = _some(draws.picks, 0.1 + 0.8 * draws.breadth) & (
        draws.picks < draws.picks.max(2, keepdims=True)
    )
    curvature = elites.curvature[parent] * jnp.outer(space.size, space.size)
    bends = jnp.diagonal(curvature, axis1=1, axis2=2)[:, None]
    give = _LEAST_GIVE * (_MOST_GIVE / _LEAST_GIVE) ** draws.reach * bends.mean(axis=2, keepdims=True)
    moves = {
        "hop": _hops(x, draws, space),
        "cross": jnp.where(crossed, other, x),
        "slide": space.clip(x + space.size * _along_valley((fresh - x) / space.size, curvature, give)),
        "redraw": jnp.where(
            _some(draws.picks[:, :1], (0.3 + draws.breadth) * give / (give + bends)), fresh, x
        ),
        "blend": x + (0.1 + 0.5 * draws.reach) * (fresh - x),
    }
    kind = jnp.where(may_move[:, None, None] & (known > 0), draws.kind, 0)
    # A point crossed with itself, or moved within no curvature, is no use.
    futile = (crosses & (parent == partner))[:, None, None] | (_is(kind, "slide") & ~(give > 0))
    kind = jnp.where(futile & ~_is(kind, "fresh"), _EDGES["hop"][0], kind)
    candidates = jnp.select([_is(kind, name) for name in moves], list(moves.values()), fresh)
    return Starts(candidates, jnp.where(_is(kind, "fresh"), jnp.nan, x)[:, 0], luck.ravel())


def _drawn(key: Array, slots: int, count: int, dimension: int, more: int) -> tuple[_Draws, list[Array]]:
    numbers = flat_uniform(key, slots, count, 2 * dimension + 3 + more)
    common = [numbers[:, :1, 2 * dimension + column, None] for column in range(3 + more)]
    return _Draws(numbers[..., :dimension], numbers[..., dimension : 2 * dimension], *common[:3]), common[3:]


def _is(kind: Array, name: str) -> Array:
    return (_EDGES[name][0] <= kind) & (kind < _EDGES[name][1])


def _some(picks: Array, chance: Array) -> Array:
    """At least one of the parameters."""
    return (picks <= chance) | (picks == picks.min(axis=2, keepdims=True))


def _hops(x: Array, draws: _Draws, space: Space) -> Array:
    n = space.dimension
    length = _SHORTEST_HOP * (_LONGEST_HOP / _SHORTEST_HOP) ** draws.reach * n ** (draws.breadth / 2)
    shares = jnp.clip(draws.shares, 1e-3, 1 - 1e-3)
    noise = jnp.log(shares / (1 - shares)) / 1.7  # nearly normal, for a twentieth of the code
    moves = _some(draws.picks, n**-draws.breadth)
    return space.reflect(x + moves * jnp.minimum(length, 0.6) * space.size * noise)


def _along_valley(ways: Array, curvature: Array, give: Array) -> Array:
    """Of each way, the part that hardly spoils the fit: it minimises s'Cs + give |s - way|^2."""
    factor = lax.linalg.cholesky(curvature + give * jnp.eye(ways.shape[2]), symmetrize_input=False)
    return cho_solve((factor, True), (give * ways).mT).mT
