"""Where local searches begin: at random, or a move away from one of the best points so far, the elites.

Each slot gets a few candidates, all from one kind of move. Moves vary in length and in how many parameters
they change, as what helps differs between problems. The kinds are:

    fresh: a random point, mostly from about the middle of the start distribution.
    hop: a random step in some parameters of an elite, as in basin hopping.
    cross: an elite with some parameters from a worse one.
    slide: a step towards a fresh point, but only along directions in which the objective is flat.
    redraw: an elite with some parameters drawn anew, the more likely the flatter the objective is in them.
    blend: a point on the line from an elite to a fresh point.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxfit.algorithms.arrays import flat_uniform, is_clear_gain
from jaxfit.core.space import Space

_ELITE_COUNT = 8
_MOVE_CHANCES = {"fresh": 0.3, "hop": 0.14, "cross": 0.08, "slide": 0.2, "redraw": 0.2, "blend": 0.08}
_MOVE_RANGES = dict(
    zip(_MOVE_CHANCES, itertools.pairwise(np.cumsum([0, *_MOVE_CHANCES.values()])), strict=True)
)
_FRESH_BESIDE_HOPS = 0.35  # the chance of a fresh point in `hops_or_fresh`
_SHORTEST_HOP, _LONGEST_HOP = 0.03, 0.5  # of `Space.size`
# Wide bounds have plateaus at their ends, so most fresh points come from about the middle.
_NARROWEST = 0.15  # of the start distribution
_MIN_DAMPING, _MAX_DAMPING = 1e-5, 3e-2  # of the mean curvature: a flatter direction is drawn anew


class Elites(NamedTuple):
    """The best points of different value that local searches have reached. Each field has a row for each."""

    x: Array
    value: Array  # +inf in an empty row
    curvature: Array
    steps: Array  # that the solver takes there
    source: Array  # the number of the search that found it, or -1


def no_elites(dimension: int) -> Elites:
    x, empty = jnp.zeros((_ELITE_COUNT, dimension)), jnp.full(_ELITE_COUNT, jnp.inf, float)
    curvature = jnp.zeros((_ELITE_COUNT, dimension, dimension))
    return Elites(x, empty, curvature, jnp.zeros(_ELITE_COUNT), jnp.full(_ELITE_COUNT, -1, jnp.int32))


def merge_elites(old: Elites, new: Elites, first_value: Array) -> Elites:
    """Return the best of both, in order and without near ties. A search's new point replaces its old one."""
    outdated = ((old.source[:, None] == new.source) & (new.source >= 0)).any(axis=1)
    both = _concatenate(old._replace(value=jnp.where(outdated, jnp.inf, old.value)), new)
    values, rows = both.value, jnp.arange(len(both.value))

    def ranks_before(values: Array) -> Array:
        return (values < values[:, None]) | ((values == values[:, None]) & (rows < rows[:, None]))

    is_duplicate = (ranks_before(values) & ~is_clear_gain(values[:, None], values, first_value)).any(axis=1)
    values = jnp.where(is_duplicate, jnp.inf, values)
    order = jnp.argmax(ranks_before(values).sum(axis=1) == rows[:_ELITE_COUNT, None], axis=1)
    return jax.tree.map(lambda column: column[order], both._replace(value=values))


def better_halves(first: Elites, second: Elites) -> Elites:
    """Return the better half of each, in no order."""
    return _concatenate(*jax.tree.map(lambda column: column[: _ELITE_COUNT // 2], (first, second)))


def with_new_best(elites: Elites, x: Array, value: Array) -> Elites:
    """Put a better point from elsewhere first. The curvature of the best so far stands in for its own."""
    first = Elites(x[None], value[None], elites.curvature[:1], elites.steps[:1], jnp.full(1, -1, jnp.int32))
    return jax.tree.map(lambda column: column[:_ELITE_COUNT], _concatenate(first, elites))


def _concatenate(first: Elites, second: Elites) -> Elites:
    return Elites(*map(jnp.concatenate, zip(first, second, strict=True)))


class StartCandidates(NamedTuple):
    candidates: Array  # [slot, candidate, parameter]
    origins: Array  # [slot, parameter]: the point that was moved, or NaN
    spare_draw: Array  # [slot]: a spare uniform number, as each draw takes long to compile


class _MoveDraws(NamedTuple):
    """Uniform numbers [slot, candidate, parameter]. The candidates of a slot share all but the first two."""

    shares: Array  # give the random point or step
    picks: Array  # choose the parameters that change
    move: Array  # chooses the kind of move
    length: Array  # how far it goes
    breadth: Array  # how many parameters it changes


def hops_or_fresh(key: Array, slots: int, count: int, best: Array, space: Space) -> Array:
    """Return `count` candidates for each slot, for an algorithm that knows only its `best` point."""
    draws, _ = _draw(key, slots, count, space.dimension, 0)
    fresh = space.at_shares(draws.shares)
    return jnp.where(draws.move < _FRESH_BESIDE_HOPS, fresh, _hops(best, draws, space))


def draw_starts(
    key: Array, slots: int, count: int, elites: Elites, may_move: Array, space: Space
) -> StartCandidates:
    """Return `count` candidates for each slot, from sorted `elites`; fresh ones unless it `may_move`."""
    draws, (narrowing, spare_draw, parent_draw, partner_draw) = _draw(key, slots, count, space.dimension, 4)
    elite_count = jnp.isfinite(elites.value).sum()
    parent = (elite_count * (parent_draw**2)[:, 0, 0]).astype(int)  # the square favours the best
    partner = (elite_count * partner_draw[:, 0, 0]).astype(int)
    crosses = _is_move(draws.move[:, 0, 0], "cross")
    parent, partner = jnp.where(crosses, jnp.minimum(parent, partner), parent), jnp.maximum(parent, partner)
    x, partner_x = elites.x[parent][:, None], elites.x[partner][:, None]
    # Where no point has had a value yet, those that do may lie at the very ends.
    width = jnp.where(may_move[:, None, None] & (elite_count == 0), 1, _NARROWEST**narrowing)
    fresh = space.at_shares(0.5 + (draws.shares - 0.5) * width)
    crossed = _random_subset(draws.picks, 0.1 + 0.8 * draws.breadth)
    crossed &= draws.picks < draws.picks.max(2, keepdims=True)  # at least one parameter stays
    curvature = elites.curvature[parent] * jnp.outer(space.size, space.size)
    axis_curvatures = jnp.diagonal(curvature, axis1=1, axis2=2)[:, None]
    relative_damping = _MIN_DAMPING * (_MAX_DAMPING / _MIN_DAMPING) ** draws.length
    damping = relative_damping * axis_curvatures.mean(axis=2, keepdims=True)
    moves = {
        "hop": _hops(x, draws, space),
        "cross": jnp.where(crossed, partner_x, x),
        "slide": space.clip(x + space.size * _along_valley((fresh - x) / space.size, curvature, damping)),
        "redraw": jnp.where(
            _random_subset(draws.picks[:, :1], (0.3 + draws.breadth) * damping / (damping + axis_curvatures)),
            fresh,
            x,
        ),
        "blend": x + (0.1 + 0.5 * draws.length) * (fresh - x),
    }
    move = jnp.where(may_move[:, None, None] & (elite_count > 0), draws.move, 0)
    # A point crossed with itself, or moved within no curvature, stays where it is, so it hops instead.
    is_useless = (crosses & (parent == partner))[:, None, None] | (_is_move(move, "slide") & ~(damping > 0))
    move = jnp.where(is_useless & ~_is_move(move, "fresh"), _MOVE_RANGES["hop"][0], move)
    candidates = jnp.select([_is_move(move, name) for name in moves], list(moves.values()), fresh)
    origins = jnp.where(_is_move(move, "fresh"), jnp.nan, x)[:, 0]
    return StartCandidates(candidates, origins, spare_draw.ravel())


def _draw(key: Array, slots: int, count: int, dimension: int, extra: int) -> tuple[_MoveDraws, list[Array]]:
    """Return the numbers of `_MoveDraws`, and `extra` further ones for each slot."""
    numbers = flat_uniform(key, slots, count, 2 * dimension + 3 + extra)
    common = [numbers[:, :1, 2 * dimension + column, None] for column in range(3 + extra)]
    shares, picks = numbers[..., :dimension], numbers[..., dimension : 2 * dimension]
    return _MoveDraws(shares, picks, *common[:3]), common[3:]


def _is_move(move: Array, name: str) -> Array:
    return (_MOVE_RANGES[name][0] <= move) & (move < _MOVE_RANGES[name][1])


def _random_subset(picks: Array, chance: Array) -> Array:
    """Return a mask that has each parameter with the given `chance`, and at least one."""
    return (picks <= chance) | (picks == picks.min(axis=2, keepdims=True))


def _hops(x: Array, draws: _MoveDraws, space: Space) -> Array:
    n = space.dimension
    length = _SHORTEST_HOP * (_LONGEST_HOP / _SHORTEST_HOP) ** draws.length * n ** (draws.breadth / 2)
    shares = jnp.clip(draws.shares, 1e-3, 1 - 1e-3)
    noise = jnp.log(shares / (1 - shares)) / 1.7  # nearly normal, for a twentieth of the code
    moves = _random_subset(draws.picks, n**-draws.breadth)
    return space.reflect(x + moves * jnp.minimum(length, 0.6) * space.size * noise)


def _along_valley(steps: Array, curvature: Array, damping: Array) -> Array:
    """Return the part s of each step that hardly spoils the fit: it minimises s'Cs + damping |s - step|^2."""
    factor = lax.linalg.cholesky(curvature + damping * jnp.eye(steps.shape[2]), symmetrize_input=False)
    return cho_solve((factor, True), (damping * steps).mT).mT
