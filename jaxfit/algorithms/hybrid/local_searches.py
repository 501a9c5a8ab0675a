"""Rounds of local searches side by side, for a global algorithm that waits for each round to end."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import INFINITY, ZERO, flat_uniform, numbered_key, tree_where
from jaxfit.algorithms.base import INFEASIBLE, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.hybrid.start_points import hops_or_fresh
from jaxfit.algorithms.local import descent, dhc, hill_climb, pool
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs


class Effort(IntEnum):
    """How far the searches of a round go. The numbers are stored in checkpoints."""

    JUDGE = 0  # only far enough to compare the starts
    USUAL = 1  # to full precision, but only for a search that beats all earlier ones
    FINAL = 2  # to full precision for every search


class RoundGoal(NamedTuple):
    """What the global algorithm wants of one round."""

    effort: Array  # an `Effort`
    to_beat: Array  # a search that cannot reach this value, or that of another in its round, is dropped

    @classmethod
    def of(cls, effort: Any, to_beat: Any = jnp.inf) -> "RoundGoal":
        """Make a goal whose fields have the types that a state needs."""
        return cls(jnp.asarray(effort).astype(jnp.int32), jnp.asarray(to_beat).astype(float))


class LocalRound(Protocol):
    """A kind of local search. Each round is a `launch`, then `request` and `tell` until none is running."""

    @property
    def slots(self) -> int:
        """The number of searches side by side."""

    @property
    def hops(self) -> int:
        """How many of the slots, counted from the last, choose their own starts: see `hops_or_fresh`."""

    @property
    def rows(self) -> int:
        """The number of rows in a request for values."""

    @property
    def loose(self) -> bool:
        """Whether the searches begin at the loose tolerance, and go on to the tight one by themselves."""

    def idle(self, key: Array, space: Space) -> Any:
        """Return the state before the first round."""

    def launch(self, state: Any, starts: Array, goal: RoundGoal, space: Space, centre: Any = None) -> Any:
        """Begin a round.

        Args:
            state: The state after the last round.
            starts: [slot, parameter]: the start points, which are NaN in slots that are to stay empty.
            goal: How far the searches go.
            space: The search space.
            centre: The point near which the `hops` begin. If it is NaN, their slots stay empty.
        """

    def request(self, state: Any, space: Space) -> Request:
        """Return the points that the searches need next."""

    def tell(self, state: Any, reply: Reply, space: Space) -> Any:
        """Return the state after the reply to that request."""

    def outcomes(self, state: Any) -> Outcome:
        """Return a row for each slot."""


class DescentRoundState(NamedTuple):
    key: Array
    pool: pool.SearchPool
    goal: Annotated[RoundGoal, StoredAs("aim")]
    # How many of this round's batches have had a tight search.
    tight_batches: Annotated[Array, StoredAs("exact_steps")] = ZERO
    # The best value with which a search has gone on to the tight tolerance.
    loose_record: Annotated[Array, StoredAs("rough_record")] = INFINITY


@dataclass(frozen=True)
class DescentRound:
    """Levenberg-Marquardt, or a quasi-Newton method for a plain cost."""

    slots: int
    is_brief: bool = False  # whether a usual search has few iterations, and very few tight ones
    hops: int = 0  # see `LocalRound`
    loose: ClassVar[bool] = True
    _USUAL: ClassVar[descent.Descent] = descent.Descent(tolerance=1e-9, max_iterations=300)
    _HORIZON: ClassVar[int] = 20  # iterations in which a search must be able to catch up, at its pace

    @property
    def rows(self) -> int:
        return self.slots * descent.TRIALS

    def idle(self, key: Array, space: Space) -> DescentRoundState:
        empty = pool.empty_pool(self._USUAL, space, self.slots, 1)
        return DescentRoundState(jax.random.key_data(key), empty, RoundGoal.of(Effort.USUAL))

    def launch(
        self, state: DescentRoundState, starts: Array, goal: RoundGoal, space: Space, centre: Any = None
    ) -> DescentRoundState:
        # A search begins at the best of its candidates. A given start is the only candidate of its slot.
        candidates = jnp.where(jnp.arange(descent.TRIALS)[:, None] == 0, starts[:, None], jnp.nan)
        if self.hops and centre is not None:
            key, hop_key = jax.random.split(jax.random.wrap_key_data(state.key))
            drawn = hops_or_fresh(hop_key, self.hops, descent.TRIALS, centre, space)
            candidates = candidates.at[-self.hops :].set(jnp.where(jnp.isnan(centre), jnp.nan, drawn))
            state = state._replace(key=jax.random.key_data(key))
        launched = state.pool._replace(
            searches=jax.vmap(self._USUAL.begin)(candidates),
            numbers=jnp.zeros_like(state.pool.numbers),
            wants_trials=jnp.ones((), bool),
        )
        return state._replace(pool=launched, goal=goal, tight_batches=ZERO)

    def request(self, state: DescentRoundState, space: Space) -> Request:
        return pool.request(state.pool)

    def tell(self, state: DescentRoundState, reply: Reply, space: Space) -> DescentRoundState:
        """Advance the searches as far as the goal asks, and drop those that cannot catch up with the best."""
        assert reply.derivatives is not None
        effort, usual = state.goal.effort, self._USUAL
        only_compares = effort == Effort.JUDGE
        few_iterations = 100 if reply.derivatives.curvature is None else 25
        usual_iterations = 2 * few_iterations if self.is_brief else usual.max_iterations
        limit_by_effort = jnp.array([few_iterations, usual_iterations, usual.max_iterations], jnp.int32)
        method = descent.Descent(jnp.where(only_compares, 1e-4, usual.tolerance), limit_by_effort[effort])
        refine_below = jnp.select(
            [only_compares, effort == Effort.FINAL], [-jnp.inf, jnp.inf], state.loose_record
        )
        moved = pool.advance(method, state.pool, reply, space, refine_below)
        searches, values = moved.searches, moved.searches.outcome.value
        newly_tight_values = jnp.where(searches.tight & ~state.pool.searches.tight, values, jnp.inf)
        loose_record = jnp.fmin(state.loose_record, newly_tight_values.min())
        # A search competes only within its group: 0 for given starts, 1 for hops, and 2 for tight searches.
        # A hop begins far ahead of the given starts, and a loose value may be too low.
        group = jnp.where(searches.tight, 2, jnp.arange(self.slots) >= self.slots - self.hops)
        record = jnp.where(group[:, None] == group, values, jnp.inf).min(axis=1)
        record = jnp.where(searches.tight, record, jnp.fmin(record, state.goal.to_beat))
        # A search shows its pace after three iterations. If it begins at an integer neighbour of a point that
        # has been searched already, one Gauss-Newton step is enough.
        is_neighbour = only_compares & jnp.isfinite(state.goal.to_beat)
        is_neighbour &= reply.derivatives.curvature is not None
        has_pace = (searches.outcome.iterations >= jnp.where(is_neighbour, 1, 3)) & (searches.misses == 0)
        lags = has_pace & (values - record > self._HORIZON * searches.pace)
        tight_batches = state.tight_batches + searches.tight.any()
        lags |= self.is_brief & (effort == Effort.USUAL) & (tight_batches > 6)
        searches = searches._replace(outcome=searches.outcome.ended_if(lags, Ending.DROPPED))
        moved = moved._replace(searches=searches)
        return state._replace(pool=moved, tight_batches=tight_batches, loose_record=loose_record)

    def outcomes(self, state: DescentRoundState) -> Outcome:
        return state.pool.searches.outcome


class ClimbRoundState(NamedTuple):
    key: Array
    climbs: hill_climb.ClimbState  # [slot]
    goal: Annotated[RoundGoal, StoredAs("aim")]
    steps: Array = ZERO  # batches so far, which number the random draws
    record: Array = INFINITY  # the best value with which a search has ended at full precision


@dataclass(frozen=True)
class ClimbRound:
    """Hill climbing, which needs no derivatives and keeps constraints."""

    slots: int
    hops: ClassVar[int] = 0
    loose: ClassVar[bool] = False
    _HORIZON: ClassVar[int] = 100  # as in `DescentRound`

    @property
    def rows(self) -> int:
        return self.slots * hill_climb.TRIALS

    def idle(self, key: Array, space: Space) -> ClimbRoundState:
        no_starts = jnp.full((self.slots, space.dimension), jnp.nan)
        climbs = jax.vmap(hill_climb.begin, (0, None))(no_starts, space)
        climbs = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), climbs)  # JAX's weak types would not last
        return ClimbRoundState(jax.random.key_data(key), climbs, RoundGoal.of(Effort.USUAL))

    def launch(
        self, state: ClimbRoundState, starts: Array, goal: RoundGoal, space: Space, centre: Any = None
    ) -> ClimbRoundState:
        return state._replace(climbs=jax.vmap(hill_climb.begin, (0, None))(starts, space), goal=goal)

    def request(self, state: ClimbRoundState, space: Space) -> Request:
        trials, running = state.climbs.trials, state.climbs.outcome.running
        active = running[:, None] & jnp.isfinite(trials).all(axis=2)
        return Request(Batch.tight(trials.reshape(self.rows, -1), active.ravel()))

    def tell(self, state: ClimbRoundState, reply: Reply, space: Space) -> ClimbRoundState:
        """Advance the climbs, the leading one to full precision, and drop those that cannot catch up."""
        old, n = state.climbs, space.dimension
        precise = _goes_to_full_precision(old.outcome, state.goal, state.record)
        tolerance, max_iterations = jnp.where(precise, 1e-10, 1e-4), jnp.where(precise, 200, 20) * (n + 4)
        values = reply.values.reshape(self.slots, -1)
        take_values = jax.vmap(hill_climb.take_values, (0, 0, None, 0, 0))
        new = take_values(old, values, space, tolerance, max_iterations)
        key = numbered_key(state.key, state.steps)
        uniforms = flat_uniform(key, self.slots, 2 * hill_climb.PAIRS, n)
        new = jax.vmap(hill_climb.with_trials, (0, 0, None))(new, uniforms, space)
        new = tree_where(old.outcome.running, new, old)
        values = new.outcome.value
        behind = values - jnp.fmin(values.min(), state.goal.to_beat) > self._HORIZON * new.pace
        # A climb that has not gained yet is still looking for its step length, or for a feasible point.
        lags = behind & (new.outcome.iterations >= 10 + n) & (new.pace > 0) & (values < INFEASIBLE)
        new = new._replace(outcome=new.outcome.ended_if(lags, Ending.DROPPED))
        record = _next_record(state.record, new.outcome, precise)
        return state._replace(climbs=new, steps=state.steps + 1, record=record)

    def outcomes(self, state: ClimbRoundState) -> Outcome:
        return state.climbs.outcome


class DHCRoundState(NamedTuple):
    searches: dhc.DHCSearch  # [slot]
    goal: RoundGoal
    record: Array = INFINITY  # as in `ClimbRoundState`


@dataclass(frozen=True)
class DHCRound:
    """Dynamic hill climbing. Each search has one row of a batch."""

    slots: int
    hops: ClassVar[int] = 0
    loose: ClassVar[bool] = False

    @property
    def rows(self) -> int:
        return self.slots

    def idle(self, key: Array, space: Space) -> DHCRoundState:
        no_starts = jnp.full((self.slots, space.dimension), jnp.nan, float)
        return DHCRoundState(self._begun(no_starts), RoundGoal.of(Effort.USUAL))

    def _begun(self, starts: Array) -> dhc.DHCSearch:
        return jax.vmap(lambda start: dhc.begin(start, dhc.FIRST_STEP))(starts)

    def launch(
        self, state: DHCRoundState, starts: Array, goal: RoundGoal, space: Space, centre: Any = None
    ) -> DHCRoundState:
        return state._replace(searches=self._begun(starts), goal=goal)

    def request(self, state: DHCRoundState, space: Space) -> Request:
        trials, running = state.searches.trial, state.searches.outcome.running
        return Request(Batch.tight(trials, running & jnp.isfinite(trials).all(axis=1)))

    def tell(self, state: DHCRoundState, reply: Reply, space: Space) -> DHCRoundState:
        """Advance the searches, the leading one to full precision, and drop those that cannot catch up."""
        old, unit = state.searches, space.dimension + 4  # the limits below are multiples of so many trials
        precise = _goes_to_full_precision(old.outcome, state.goal, state.record)
        tolerance, max_iterations = jnp.where(precise, 1e-10, 1e-4), jnp.where(precise, 1000, 100) * unit
        take_value = jax.vmap(dhc.take_value, (0, 0, None, None, 0, 0))
        new = take_value(old, reply.values, space, dhc.FIRST_STEP, tolerance, max_iterations)
        new = tree_where(old.outcome.running, new, old)
        values = new.outcome.value
        behind = values - jnp.fmin(values.min(), state.goal.to_beat) > 100 * unit * new.pace
        # A search that has not gained yet is still looking for its step length, or for a feasible point.
        lags = behind & (new.outcome.iterations >= 10 * unit) & (new.pace > 0) & (values < INFEASIBLE)
        new = new._replace(outcome=new.outcome.ended_if(lags, Ending.DROPPED))
        return state._replace(searches=new, record=_next_record(state.record, new.outcome, precise))

    def outcomes(self, state: DHCRoundState) -> Outcome:
        return state.searches.outcome


def _goes_to_full_precision(outcomes: Outcome, goal: RoundGoal, record: Array) -> Array:
    """Return that for each slot. In a usual round, only the leader does, and only if it beats `record`."""
    values = outcomes.value
    leads = (values < record) & (jnp.arange(len(values)) == jnp.argmin(values))
    return (goal.effort == Effort.FINAL) | ((goal.effort == Effort.USUAL) & leads)


def _next_record(record: Array, outcomes: Outcome, is_precise: Array) -> Array:
    """Return the best value with which a search has ended at full precision."""
    has_converged = is_precise & (outcomes.ending == Ending.CONVERGED)
    return jnp.minimum(record, jnp.where(has_converged, outcomes.value, jnp.inf).min())


def overlay(condition: Array, batch: Batch, other: Request) -> Request:
    """Return the request `other`, but with `batch` as its points for values if `condition` holds.

    The global and the local stages of an algorithm take turns, but their requests must have one shape. So
    the shorter of the two batches is padded.
    """
    rows = max(len(batch.x), len(other.values.x))

    def pad(column: Array) -> Array:
        return jnp.pad(column, [(0, rows - len(column))] + [(0, 0)] * (column.ndim - 1))

    return other._replace(values=tree_where(condition, *jax.tree.map(pad, (batch, other.values))))
