"""A local search for integer and real parameters together, in the place of the thesis's MISQP.

It is not MISQP, and builds no model across integer values. It walks among integer neighbours: one parameter
moves by 1, or two do (as in a swap), or the last move is made again twice as far. All are first evaluated as
they are. The most promising then get a short search of the real parameters each, until one beats the walk's
point. If none does, that point is searched to full precision.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import INFEASIBLE, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.hybrid.epochs import is_clear_gain
from jaxfit.algorithms.hybrid.local_searches import Aim, Effort, LocalSearches, is_running
from jaxfit.core.branching import only_if
from jaxfit.core.space import Space

_MOST_PAIRS = 1024  # beyond this, a random sample of them is evaluated


class Phase(IntEnum):
    FIRST = 0  # the real parameters of the starts are searched; the best start then walks
    SCREEN = 1
    JUDGE = 2
    POLISH = 3
    OVER = 4


class Neighbours(NamedTuple):
    """Of n parameters, move i < n raises one, n + i lowers it, 2n is the long stride, and 2n + 1 is none."""

    moves: Array  # [neighbour, 2]: the single moves come first
    values: Array  # [neighbour]: before any search
    singles: Array
    length: Array  # of those that are to be screened, and later of those that are to be judged
    cursor: Array


class Walk(NamedTuple):
    key: Array
    inner: Any
    phase: Array
    aim: Aim
    found: Outcome  # [slot]
    leader: Array  # the slot that walks
    first_value: Array
    last_move: Array
    refused: Array  # [move]: single moves that have been judged in this walk
    neighbours: Neighbours
    steps: Array  # of all walks
    steps_left: Array

    @property
    def x(self) -> Array:
        return self.found.end[self.leader]

    @property
    def value(self) -> Array:
        return self.found.value[self.leader]


@dataclass(frozen=True)
class MixedIntegerSearch:
    inner: LocalSearches
    rows: int  # at least those of `inner`
    hops: ClassVar[int] = 0

    @property
    def slots(self) -> int:
        return self.inner.slots

    @property
    def loose(self) -> bool:
        return self.inner.loose

    def idle(self, key: Array, space: Space) -> Walk:
        (key, other), n, zero = jax.random.split(key), space.dimension, jnp.zeros((), jnp.int32)
        inner = self.inner.idle(other, space)
        room = -(-(2 * n + 1 + min(n * (2 * n + 1), _MOST_PAIRS)) // self.rows) * self.rows
        return Walk(
            key=jax.random.key_data(key),
            inner=inner,
            phase=zero + Phase.OVER,
            aim=Aim.of(Effort.USUAL),
            found=self.inner.outcomes(inner),
            leader=zero,
            first_value=jnp.full((), jnp.inf, float),
            last_move=jnp.zeros(n),
            refused=jnp.zeros(2 * n + 2, bool),
            neighbours=Neighbours(jnp.zeros((room, 2), jnp.int32), jnp.zeros(room), zero, zero, zero),
            steps=zero,
            steps_left=zero,
        )

    def launch(self, walk: Walk, starts: Array, aim: Aim, space: Space) -> Walk:
        inner = self.inner.launch(walk.inner, starts, Aim.of(Effort.JUDGE), space)
        return walk._replace(
            inner=inner,
            phase=jnp.int32(Phase.FIRST),
            aim=aim._replace(around=None),
            found=self.inner.outcomes(inner),
            first_value=jnp.full((), jnp.inf, float),
            refused=jnp.zeros_like(walk.refused),
            steps_left=jnp.int32(100 + 4 * space.dimension),
        )

    def request(self, walk: Walk, space: Space) -> Request:
        own, screens = walk.neighbours, walk.phase == Phase.SCREEN
        points = _moved(walk, lax.dynamic_slice_in_dim(own.moves, own.cursor, self.rows), space)
        due = (own.cursor + jnp.arange(self.rows) < own.length) & ~jnp.isnan(points[:, 0])
        inner = self.inner.request(walk.inner, space).only_if(~screens)
        return overlaid(screens, Batch(points, due, jnp.full(self.rows, self.loose)), inner)

    def tell(self, walk: Walk, reply: Reply, space: Space) -> Walk:
        own, screens = walk.neighbours, walk.phase == Phase.SCREEN
        heard = Reply(reply.values[: self.inner.rows], reply.derivatives)
        inner = only_if(~screens, lambda inner: self.inner.tell(inner, heard, space), walk.inner)
        values = lax.dynamic_update_slice_in_dim(own.values, reply.values, own.cursor, 0)
        own = own._replace(
            values=jnp.where(screens, values, own.values),
            cursor=jnp.where(screens, own.cursor + self.rows, own.cursor),
        )
        # The pairs are many, and are spared where a single move gains already.
        screened = (own.cursor >= own.length) | (
            (own.cursor >= own.singles) & (own.values.min() < walk.value)
        )
        first_value = jnp.where(walk.first_value < INFEASIBLE, walk.first_value, reply.values.min())
        walk = walk._replace(inner=inner, neighbours=own, first_value=first_value)
        due = jnp.where(screens, screened, ~is_running(self.inner.outcomes(inner)))
        return only_if(due, lambda walk: self._next(walk, space), walk)

    def _next(self, walk: Walk, space: Space) -> Walk:
        phase, ended = walk.phase, self.inner.outcomes(walk.inner)
        best = jnp.argmin(ended.value).astype(jnp.int32)
        x, value, first = ended.end[best], ended.value[best], phase == Phase.FIRST
        # A slight gain may be no more than the further iterations that the neighbour has had.
        clear = is_clear_gain(walk.value, value, walk.first_value) | (walk.neighbours.values[0] < walk.value)
        wins = (phase == Phase.JUDGE) & (value < walk.value) & clear
        taken = (
            (wins | (phase == Phase.POLISH)) & jnp.isfinite(value) & (jnp.arange(self.slots) == walk.leader)
        )
        found = walk.found._replace(
            end=jnp.where(taken[:, None], x, walk.found.end), value=jnp.where(taken, value, walk.found.value)
        )
        move = jnp.where(space.integer & wins, x - walk.x, 0)
        walk = walk._replace(
            found=either(first, ended, found),
            leader=jnp.where(first, best, walk.leader),
            last_move=jnp.where(first | wins, move, walk.last_move),
            steps=walk.steps + (first | wins),
            steps_left=walk.steps_left - wins,
        )
        over = (phase == Phase.POLISH) | jnp.isinf(walk.value)
        screens = (first | wins) & (walk.steps_left > 0)
        own = only_if(screens, lambda _: _listed(walk, space), walk.neighbours)
        own = only_if(phase == Phase.SCREEN, lambda _: _ranked(walk, space), own)
        judges = ~(first | wins) & (own.cursor < own.length)
        following = jnp.select([over, screens, judges], [Phase.OVER, Phase.SCREEN, Phase.JUDGE], Phase.POLISH)
        walk = walk._replace(phase=following.astype(jnp.int32), neighbours=own)
        return self._with_searches(walk, space)

    def _with_searches(self, walk: Walk, space: Space) -> Walk:
        own, judges, slot = walk.neighbours, walk.phase == Phase.JUDGE, jnp.arange(self.slots)
        rows = own.cursor + slot
        due = judges & (rows < own.length) & ((slot == 0) | (own.values[0] >= walk.value))
        starts = jnp.where(due[:, None], _moved(walk, own.moves[rows], space), jnp.nan)
        starts = jnp.where(((walk.phase == Phase.POLISH) & (slot == 0))[:, None], walk.x, starts)
        aim = Aim.of(
            jnp.where(judges, Effort.JUDGE, walk.aim.effort), jnp.where(judges, walk.value, walk.aim.to_beat)
        )
        judged = jnp.where(due & (own.moves[rows, 1] == len(walk.refused) - 1), own.moves[rows, 0], -1)
        return walk._replace(
            inner=self.inner.launch(walk.inner, starts, aim, space),
            refused=walk.refused.at[judged].set(True),
            neighbours=own._replace(cursor=own.cursor + due.sum(dtype=jnp.int32)),
        )

    def outcomes(self, walk: Walk) -> Outcome:
        ending = jnp.where(walk.phase == Phase.OVER, Ending.CONVERGED, Ending.RUNNING)
        return walk.found._replace(ending=jnp.full(self.slots, ending, jnp.int32))


def overlaid(condition: Array, batch: Batch, other: Request) -> Request:
    """`other`, with as many rows of values as `batch`, and with those of `batch` if `condition` holds."""
    missing = len(batch.x) - len(other.values.x)
    padded = (jnp.pad(column, [(0, missing)] + [(0, 0)] * (column.ndim - 1)) for column in other.values)
    return other._replace(
        values=Batch(*(jnp.where(condition, *pair) for pair in zip(batch, padded, strict=True)))
    )


def _moved(walk: Walk, moves: Array, space: Space) -> Array:
    """The points after `moves` [row, move]; NaN where they leave the bounds or cancel."""
    axis, moves = jnp.arange(space.dimension), moves[..., None]
    units = 1.0 * (moves == axis) - (moves == axis + len(axis))
    step = jnp.sum(space.integer * units + (moves == 2 * len(axis)) * 2 * walk.last_move, axis=1)
    points = walk.x + step
    possible = (points == space.clip(points)).all(axis=1) & (step != 0).any(axis=1)
    return jnp.where(possible[:, None], points, jnp.nan)


def _listed(walk: Walk, space: Space) -> Neighbours:
    none, room = 2 * space.dimension + 1, len(walk.neighbours.values)
    possible = ~jnp.isnan(_moved(walk, jnp.arange(none)[:, None], space)[:, 0])
    key = jax.random.fold_in(jax.random.wrap_key_data(walk.key), walk.steps)
    shuffled = jnp.argsort(jax.random.uniform(key, (none,)) - possible)
    singles = possible.sum(dtype=jnp.int32)
    # On a ring of the single moves, each is paired with the next, then with the next but one, and so on.
    gap, place = jnp.divmod(jnp.arange(room), jnp.maximum(singles, 1))
    partner = jnp.where(gap == 0, none, shuffled[(place + gap) % jnp.maximum(singles, 1)])
    moves = jnp.stack([shuffled[place], partner], axis=1).astype(jnp.int32)
    count = jnp.minimum(singles * (singles + 1) // 2, room)
    return Neighbours(moves, jnp.full(room, jnp.inf, float), singles, count, jnp.zeros_like(count))


def _ranked(walk: Walk, space: Space) -> Neighbours:
    """In the order in which they are judged: all single moves, and as many pairs."""
    own, values = walk.neighbours, walk.neighbours.values
    is_single = jnp.arange(len(values)) < own.singles
    alone = jnp.full(len(walk.refused), jnp.inf).at[jnp.where(is_single, own.moves[:, 0], -1)].set(values)
    # In a pair that has the value of one of its moves, the other does nothing.
    is_pair = ~is_single & (alone[own.moves] != values[:, None]).all(axis=1)
    searchable = jnp.isfinite(values) & ~space.integer.all()
    is_new = is_single & ~walk.refused[own.moves[:, 0]]
    by_value = jnp.argsort(values)
    among_best = jnp.zeros_like(is_pair).at[by_value].set(jnp.cumsum(is_pair[by_value]) <= own.singles)
    kinds = [values < walk.value, ~searchable, is_new, is_pair & among_best, is_single]
    kind = jnp.select(kinds, [0, 4, 1, 2, 3], 4)
    order = by_value[jnp.argsort(kind[by_value])]
    count = jnp.sum(kind < 4, dtype=jnp.int32)
    return Neighbours(own.moves[order], values[order], own.singles, count, jnp.zeros_like(count))
