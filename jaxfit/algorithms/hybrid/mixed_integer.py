"""A local search for integer and real parameters together, in the place of Penas's MISQP.

Unlike MISQP, it builds no model across integer values. It walks from a point to one of its integer
neighbours. To reach a neighbour, one integer changes by 1, or two do (as in a swap), or the last move is made
again twice as far. All neighbours are first evaluated with their real parameters unchanged. The most
promising then get a short search of the real parameters each, until one beats the walk's point. If none does,
the real parameters of that point are searched to full precision, and the walk is over.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import INFINITY, ZERO, is_clear_gain, numbered_key, round_up, tree_where
from jaxfit.algorithms.base import INFEASIBLE, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.hybrid.local_searches import Effort, LocalRound, RoundGoal, overlay
from jaxfit.core.branching import only_if
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_MAX_PAIRS = 1024  # if there are more pairs of moves, only a random sample of them is evaluated


class WalkPhase(IntEnum):
    """What is being evaluated. `SCREEN` and `JUDGE` repeat while they gain. The numbers are stored."""

    FIRST = 0  # the real parameters of the starts are searched; the best start then walks
    SCREEN = 1  # the neighbours are evaluated as they are
    JUDGE = 2  # the real parameters of the most promising are searched briefly
    POLISH = 3  # none has won, so the walk's point is searched to full precision
    OVER = 4


class Neighbours(NamedTuple):
    """The neighbours of the walk's point, each reached by one move or two.

    Of n parameters, move i < n raises parameter i, move n + i lowers it, move 2n repeats the last step twice
    as far, and move 2n + 1 does nothing.
    """

    moves: Array  # [neighbour, 2]: the single moves come first
    values: Array  # [neighbour]: before any search
    singles: Array = ZERO  # the number of single moves
    length: Array = ZERO  # the number that are to be screened, and later of those that are to be judged
    cursor: Array = ZERO  # the row of the next neighbour to screen or judge


class IntegerWalk(NamedTuple):
    key: Array
    inner: Any  # the state of the searches of the real parameters
    phase: Array  # a `WalkPhase`
    goal: Annotated[RoundGoal, StoredAs("aim")]
    outcomes: Annotated[Outcome, StoredAs("found")]  # [slot]
    last_move: Array  # [parameter]: how the integers changed in the walk's last step
    refused: Array  # [move]: single moves that have been judged in this walk
    neighbours: Neighbours
    leader: Array = ZERO  # the slot that had the best start; its outcome is the walk's point
    first_value: Array = INFINITY  # the walk's first feasible value; see `is_clear_gain`
    steps: Array = ZERO  # the count of steps in all walks, which seeds the random draws
    steps_left: Array = ZERO  # how many more steps this walk may take

    @property
    def x(self) -> Array:
        return self.outcomes.end[self.leader]

    @property
    def value(self) -> Array:
        return self.outcomes.value[self.leader]


@dataclass(frozen=True)
class MixedIntegerSearch:
    """A `LocalRound` that walks among integer neighbours, and leaves the real parameters to `inner`."""

    inner: LocalRound
    rows: int  # of a request for values; at least as many as `inner` needs
    hops: ClassVar[int] = 0

    @property
    def slots(self) -> int:
        return self.inner.slots

    @property
    def loose(self) -> bool:
        return self.inner.loose

    def idle(self, key: Array, space: Space) -> IntegerWalk:
        (key, inner_key), n = jax.random.split(key), space.dimension
        inner = self.inner.idle(inner_key, space)
        capacity = round_up(2 * n + 1 + min(n * (2 * n + 1), _MAX_PAIRS), self.rows)
        return IntegerWalk(
            key=jax.random.key_data(key),
            inner=inner,
            phase=jnp.int32(WalkPhase.OVER),
            goal=RoundGoal.of(Effort.USUAL),
            outcomes=self.inner.outcomes(inner),
            last_move=jnp.zeros(n),
            refused=jnp.zeros(2 * n + 2, bool),
            neighbours=Neighbours(jnp.zeros((capacity, 2), jnp.int32), jnp.zeros(capacity)),
        )

    def launch(
        self, walk: IntegerWalk, starts: Array, goal: RoundGoal, space: Space, centre: Any = None
    ) -> IntegerWalk:
        inner = self.inner.launch(walk.inner, starts, RoundGoal.of(Effort.JUDGE), space)
        return walk._replace(
            inner=inner,
            phase=jnp.int32(WalkPhase.FIRST),
            goal=goal,
            outcomes=self.inner.outcomes(inner),
            first_value=INFINITY,
            refused=jnp.zeros_like(walk.refused),
            steps_left=jnp.int32(100 + 4 * space.dimension),
        )

    def request(self, walk: IntegerWalk, space: Space) -> Request:
        neighbours, screens = walk.neighbours, walk.phase == WalkPhase.SCREEN
        moves = lax.dynamic_slice_in_dim(neighbours.moves, neighbours.cursor, self.rows)
        points = _points_after(walk, moves, space)
        is_due = (neighbours.cursor + jnp.arange(self.rows) < neighbours.length) & ~jnp.isnan(points[:, 0])
        inner = self.inner.request(walk.inner, space).only_if(~screens)
        return overlay(screens, Batch(points, is_due, jnp.full(self.rows, self.loose)), inner)

    def tell(self, walk: IntegerWalk, reply: Reply, space: Space) -> IntegerWalk:
        neighbours, screens = walk.neighbours, walk.phase == WalkPhase.SCREEN
        inner_reply = Reply(reply.values[: self.inner.rows], reply.derivatives)
        inner = only_if(~screens, lambda inner: self.inner.tell(inner, inner_reply, space), walk.inner)
        values = lax.dynamic_update_slice_in_dim(neighbours.values, reply.values, neighbours.cursor, 0)
        neighbours = neighbours._replace(
            values=jnp.where(screens, values, neighbours.values),
            cursor=jnp.where(screens, neighbours.cursor + self.rows, neighbours.cursor),
        )
        # The pairs are many, and are skipped where a single move gains already.
        single_gains = (neighbours.cursor >= neighbours.singles) & (neighbours.values.min() < walk.value)
        screened = (neighbours.cursor >= neighbours.length) | single_gains
        first_value = jnp.where(walk.first_value < INFEASIBLE, walk.first_value, reply.values.min())
        walk = walk._replace(inner=inner, neighbours=neighbours, first_value=first_value)
        is_due = jnp.where(screens, screened, ~self.inner.outcomes(inner).running.any())
        return only_if(is_due, lambda walk: self._next_phase(walk, space), walk)

    def _next_phase(self, walk: IntegerWalk, space: Space) -> IntegerWalk:
        """Take in the results of a phase that is complete, and choose the next."""
        phase, ended = walk.phase, self.inner.outcomes(walk.inner)
        best = jnp.argmin(ended.value).astype(jnp.int32)
        x, value, is_first = ended.end[best], ended.value[best], phase == WalkPhase.FIRST
        # A slight gain may come only from the neighbour's extra iterations, and not from its integers. So it
        # counts only if the neighbour was better even before its search.
        gained_unsearched = walk.neighbours.values[0] < walk.value
        is_clear = is_clear_gain(walk.value, value, walk.first_value) | gained_unsearched
        wins = (phase == WalkPhase.JUDGE) & (value < walk.value) & is_clear
        is_leader = jnp.arange(self.slots) == walk.leader
        is_updated = (wins | (phase == WalkPhase.POLISH)) & jnp.isfinite(value) & is_leader
        outcomes = walk.outcomes._replace(
            end=jnp.where(is_updated[:, None], x, walk.outcomes.end),
            value=jnp.where(is_updated, value, walk.outcomes.value),
        )
        move = jnp.where(space.integer & wins, x - walk.x, 0)
        walk = walk._replace(
            outcomes=tree_where(is_first, ended, outcomes),
            leader=jnp.where(is_first, best, walk.leader),
            last_move=jnp.where(is_first | wins, move, walk.last_move),
            steps=walk.steps + (is_first | wins),
            steps_left=walk.steps_left - wins,
        )
        is_over = (phase == WalkPhase.POLISH) | jnp.isinf(walk.value)
        screens = (is_first | wins) & (walk.steps_left > 0)
        neighbours = only_if(screens, lambda _: _list_neighbours(walk, space), walk.neighbours)
        neighbours = only_if(phase == WalkPhase.SCREEN, lambda _: _rank_neighbours(walk, space), neighbours)
        judges = ~(is_first | wins) & (neighbours.cursor < neighbours.length)
        next_phase = jnp.select(
            [is_over, screens, judges], [WalkPhase.OVER, WalkPhase.SCREEN, WalkPhase.JUDGE], WalkPhase.POLISH
        )
        walk = walk._replace(phase=next_phase.astype(jnp.int32), neighbours=neighbours)
        return self._launch_phase(walk, space)

    def _launch_phase(self, walk: IntegerWalk, space: Space) -> IntegerWalk:
        """Begin the searches of the real parameters that the new phase needs, if any."""
        neighbours, judges, slot = walk.neighbours, walk.phase == WalkPhase.JUDGE, jnp.arange(self.slots)
        rows = neighbours.cursor + slot
        # If the first neighbour has gained even without a search, it is judged alone.
        is_due = judges & (rows < neighbours.length) & ((slot == 0) | (neighbours.values[0] >= walk.value))
        starts = jnp.where(is_due[:, None], _points_after(walk, neighbours.moves[rows], space), jnp.nan)
        starts = jnp.where(((walk.phase == WalkPhase.POLISH) & (slot == 0))[:, None], walk.x, starts)
        effort = jnp.where(judges, Effort.JUDGE, walk.goal.effort)
        goal = RoundGoal.of(effort, jnp.where(judges, walk.value, walk.goal.to_beat))
        # A single move is paired with the last move of all, which does nothing.
        is_single = neighbours.moves[rows, 1] == len(walk.refused) - 1
        judged = jnp.where(is_due & is_single, neighbours.moves[rows, 0], -1)
        return walk._replace(
            inner=self.inner.launch(walk.inner, starts, goal, space),
            refused=walk.refused.at[judged].set(True),
            neighbours=neighbours._replace(cursor=neighbours.cursor + is_due.sum(dtype=jnp.int32)),
        )

    def outcomes(self, walk: IntegerWalk) -> Outcome:
        ending = jnp.where(walk.phase == WalkPhase.OVER, Ending.CONVERGED, Ending.RUNNING)
        return walk.outcomes._replace(ending=jnp.full(self.slots, ending, jnp.int32))


def _points_after(walk: IntegerWalk, moves: Array, space: Space) -> Array:
    """Return the points after `moves` [row, move]; NaN where they leave the bounds or cancel."""
    axis, moves = jnp.arange(space.dimension), moves[..., None]
    units = 1.0 * (moves == axis) - (moves == axis + len(axis))
    step = jnp.sum(space.integer * units + (moves == 2 * len(axis)) * 2 * walk.last_move, axis=1)
    points = walk.x + step
    possible = (points == space.clip(points)).all(axis=1) & (step != 0).any(axis=1)
    return jnp.where(possible[:, None], points, jnp.nan)


def _list_neighbours(walk: IntegerWalk, space: Space) -> Neighbours:
    """Return the neighbours to screen: the possible single moves in random order, and then their pairs."""
    no_move, capacity = 2 * space.dimension + 1, len(walk.neighbours.values)
    possible = ~jnp.isnan(_points_after(walk, jnp.arange(no_move)[:, None], space)[:, 0])
    key = numbered_key(walk.key, walk.steps)
    shuffled = jnp.argsort(jax.random.uniform(key, (no_move,)) - possible)
    singles = possible.sum(dtype=jnp.int32)
    # On a ring of the single moves, each is paired with the next, then with the next but one, and so on.
    gap, place = jnp.divmod(jnp.arange(capacity), jnp.maximum(singles, 1))
    partner = jnp.where(gap == 0, no_move, shuffled[(place + gap) % jnp.maximum(singles, 1)])
    moves = jnp.stack([shuffled[place], partner], axis=1).astype(jnp.int32)
    count = jnp.minimum(singles * (singles + 1) // 2, capacity)
    return Neighbours(moves, jnp.full(capacity, jnp.inf, float), singles, count)


def _rank_neighbours(walk: IntegerWalk, space: Space) -> Neighbours:
    """Return the screened neighbours in the order in which they are judged.

    First come those that gain already, then new single moves, then as many of the best pairs, and last the
    single moves that this walk has judged before.
    """
    neighbours, values = walk.neighbours, walk.neighbours.values
    is_single = jnp.arange(len(values)) < neighbours.singles
    single_moves = jnp.where(is_single, neighbours.moves[:, 0], -1)
    single_values = jnp.full(len(walk.refused), jnp.inf).at[single_moves].set(values)
    # In a pair that has the value of one of its moves, the other does nothing.
    is_pair = ~is_single & (single_values[neighbours.moves] != values[:, None]).all(axis=1)
    searchable = jnp.isfinite(values) & ~space.integer.all()
    is_new = is_single & ~walk.refused[neighbours.moves[:, 0]]
    by_value = jnp.argsort(values)
    among_best = jnp.zeros_like(is_pair).at[by_value].set(jnp.cumsum(is_pair[by_value]) <= neighbours.singles)
    conditions = [values < walk.value, ~searchable, is_new, is_pair & among_best, is_single]
    priority = jnp.select(conditions, [0, 4, 1, 2, 3], 4)  # a neighbour with priority 4 is not judged
    order = by_value[jnp.argsort(priority[by_value])]
    count = jnp.sum(priority < 4, dtype=jnp.int32)
    return Neighbours(neighbours.moves[order], values[order], neighbours.singles, count)
