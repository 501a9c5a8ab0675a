"""A round of local searches side by side, for a global method that waits until all have ended."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import either, flat_uniform
from jaxfit.algorithms.base import INFEASIBLE, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.hybrid.start_points import hops_or_fresh
from jaxfit.algorithms.local import descent, hill_climb, pool
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs


class Effort(IntEnum):
    JUDGE = 0  # only far enough to compare the starts
    USUAL = 1  # to full precision for a search that sets a record
    FINAL = 2  # to full precision in any case


class Aim(NamedTuple):
    effort: Any
    to_beat: Any  # a search that cannot reach this value, or that of another in its round, is dropped
    around: Any = None  # the best point, for hops; NaN where this round is to have none

    @classmethod
    def of(cls, effort: Any, to_beat: Any = jnp.inf) -> "Aim":
        return cls(jnp.asarray(effort).astype(jnp.int32), jnp.asarray(to_beat).astype(float))


class LocalSearches(Protocol):
    @property
    def slots(self) -> int: ...

    @property
    def hops(self) -> int:
        """The last slots, which choose their own starts."""

    @property
    def rows(self) -> int:
        """Of a batch of values."""

    @property
    def loose(self) -> bool:
        """Whether they begin at the loose tolerance and go on to the tight one by themselves."""

    def idle(self, key: Array, space: Space) -> Any: ...

    def launch(self, state: Any, starts: Array, aim: Aim, space: Space) -> Any:
        """`starts` [slot, parameter] are NaN in the slots that are to stay empty."""

    def request(self, state: Any, space: Space) -> Request: ...

    def tell(self, state: Any, reply: Reply, space: Space) -> Any: ...

    def outcomes(self, state: Any) -> Outcome:
        """[slot]. The round is over when none is running."""


def is_running(outcomes: Outcome) -> Array:
    return (outcomes.ending == Ending.RUNNING).any()


def _without_laggards(outcome: Outcome, lags: Array) -> Outcome:
    ending = jnp.where(lags & (outcome.ending == Ending.RUNNING), Ending.DROPPED, outcome.ending)
    return outcome._replace(ending=ending.astype(jnp.int32))


class DescentsState(NamedTuple):
    key: Array
    pool: pool.Pool
    aim: Aim
    exact_steps: Array  # in this round
    loose_record: Annotated[
        Array, StoredAs("rough_record")
    ]  # the best value with which a search has gone on to the tight tolerance


@dataclass(frozen=True)
class Descents:
    """Levenberg-Marquardt, or a quasi-Newton method for a plain cost."""

    slots: int
    hurried: bool = False  # then a usual search has few iterations, and very few at the tight tolerance
    hops: int = 0  # the last slots, which begin at hops or at random and not at the given starts
    loose: ClassVar[bool] = True
    _USUAL: ClassVar[descent.Descent] = descent.Descent(tolerance=1e-9, max_iterations=300)
    _HORIZON: ClassVar[int] = 20  # iterations in which a search must be able to catch up, at its pace

    @property
    def rows(self) -> int:
        return self.slots * descent.TRIALS

    def idle(self, key: Array, space: Space) -> DescentsState:
        empty = pool.empty_pool(self._USUAL, space, self.slots, 1)
        return DescentsState(
            jax.random.key_data(key), empty, Aim.of(Effort.USUAL), jnp.int32(0), jnp.full((), jnp.inf, float)
        )

    def launch(self, state: DescentsState, starts: Array, aim: Aim, space: Space) -> DescentsState:
        candidates = jnp.where(jnp.arange(descent.TRIALS)[:, None] == 0, starts[:, None], jnp.nan)
        if self.hops and aim.around is not None:
            key, draw = jax.random.split(jax.random.wrap_key_data(state.key))
            drawn = hops_or_fresh(draw, self.hops, descent.TRIALS, aim.around, space)
            candidates = candidates.at[-self.hops :].set(jnp.where(jnp.isnan(aim.around), jnp.nan, drawn))
            state = state._replace(key=jax.random.key_data(key))
        launched = state.pool._replace(
            searches=jax.vmap(self._USUAL.begin)(candidates),
            numbers=jnp.zeros_like(state.pool.numbers),
            wants_trials=jnp.ones((), bool),
        )
        return state._replace(pool=launched, aim=aim._replace(around=None), exact_steps=jnp.int32(0))

    def request(self, state: DescentsState, space: Space) -> Request:
        return pool.request(state.pool)

    def tell(self, state: DescentsState, reply: Reply, space: Space) -> DescentsState:
        assert reply.derivatives is not None
        effort, usual = state.aim.effort, self._USUAL
        judges, brief = effort == Effort.JUDGE, 100 if reply.derivatives.curvature is None else 25
        most = jnp.array(
            [brief, 2 * brief if self.hurried else usual.max_iterations, usual.max_iterations], jnp.int32
        )[effort]
        limits: Any = jnp.where(judges, 1e-4, usual.tolerance), most
        worth = jnp.select([judges, effort == Effort.FINAL], [-jnp.inf, jnp.inf], state.loose_record)
        moved = pool.advance(
            descent.Descent(*limits), state.pool, reply.values, reply.derivatives, space, worth
        )
        own, values = moved.searches, moved.searches.outcome.value
        promoted = jnp.where(own.exact & ~state.pool.searches.exact, values, jnp.inf).min()
        # An exact search is measured only against its like, as a loose value may err downwards.
        # So is a hop, which begins far ahead of the others.
        kind = jnp.where(own.exact, 2, jnp.arange(self.slots) >= self.slots - self.hops)
        record = jnp.where(kind[:, None] == kind, values, jnp.inf).min(axis=1)
        record = jnp.where(own.exact, record, jnp.fmin(record, state.aim.to_beat))
        # Beside a point that has been searched already, one Gauss-Newton step shows what there is to gain.
        is_neighbour = judges & jnp.isfinite(state.aim.to_beat) & (reply.derivatives.curvature is not None)
        has_pace = (own.outcome.iterations >= jnp.where(is_neighbour, 1, 3)) & (own.misses == 0)
        lags = has_pace & (values - record > self._HORIZON * own.pace)
        steps = state.exact_steps + own.exact.any()
        lags |= self.hurried & (effort == Effort.USUAL) & (steps > 6)
        own = own._replace(outcome=_without_laggards(own.outcome, lags))
        return DescentsState(
            state.key, moved._replace(searches=own), state.aim, steps, jnp.fmin(state.loose_record, promoted)
        )

    def outcomes(self, state: DescentsState) -> Outcome:
        return state.pool.searches.outcome


class ClimbsState(NamedTuple):
    key: Array
    climbs: hill_climb.Climb  # [slot]
    aim: Aim
    steps: Array
    record: Array  # the best value with which a search has ended at full precision


@dataclass(frozen=True)
class Climbs:
    """Hill climbing, which needs no slopes and keeps constraints."""

    slots: int
    hops: ClassVar[int] = 0
    loose: ClassVar[bool] = False
    _HORIZON: ClassVar[int] = 100

    @property
    def rows(self) -> int:
        return self.slots * hill_climb.TRIALS

    def idle(self, key: Array, space: Space) -> ClimbsState:
        climbs = jax.vmap(hill_climb.begin, (0, None))(
            jnp.full((self.slots, space.dimension), jnp.nan), space
        )
        steps, nothing = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, float)
        climbs = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), climbs)  # no type stays weak
        return ClimbsState(jax.random.key_data(key), climbs, Aim.of(Effort.USUAL), steps, nothing)

    def launch(self, state: ClimbsState, starts: Array, aim: Aim, space: Space) -> ClimbsState:
        return state._replace(
            climbs=jax.vmap(hill_climb.begin, (0, None))(starts, space), aim=aim._replace(around=None)
        )

    def request(self, state: ClimbsState, space: Space) -> Request:
        trials, running = state.climbs.trials, state.climbs.outcome.ending == Ending.RUNNING
        active = running[:, None] & jnp.isfinite(trials).all(axis=2)
        return Request(Batch.tight(trials.reshape(self.rows, -1), active.ravel()))

    def tell(self, state: ClimbsState, reply: Reply, space: Space) -> ClimbsState:
        old, n, effort = state.climbs, space.dimension, state.aim.effort
        leads = (old.outcome.value < state.record) & (jnp.arange(self.slots) == jnp.argmin(old.outcome.value))
        precise = (effort == Effort.FINAL) | ((effort == Effort.USUAL) & leads)
        tolerance, most = jnp.where(precise, 1e-10, 1e-4), jnp.where(precise, 200, 20) * (n + 4)
        values = reply.values.reshape(self.slots, -1)
        new = jax.vmap(hill_climb.take_values, (0, 0, None, 0, 0))(old, values, space, tolerance, most)
        key = jax.random.fold_in(jax.random.wrap_key_data(state.key), state.steps)
        shares = flat_uniform(key, self.slots, 2 * hill_climb.PAIRS, n)
        new = jax.vmap(hill_climb.with_trials, (0, 0, None))(new, shares, space)
        new = either(old.outcome.ending == Ending.RUNNING, new, old)
        values = new.outcome.value
        behind = values - jnp.fmin(values.min(), state.aim.to_beat) > self._HORIZON * new.pace
        # Without a pace, it is still looking for its step length, or for a feasible point.
        lags = behind & (new.outcome.iterations >= 10 + n) & (new.pace > 0) & (values < INFEASIBLE)
        new = new._replace(outcome=_without_laggards(new.outcome, lags))
        settled = jnp.where(precise & (new.outcome.ending == Ending.CONVERGED), values, jnp.inf).min()
        return ClimbsState(state.key, new, state.aim, state.steps + 1, jnp.minimum(state.record, settled))

    def outcomes(self, state: ClimbsState) -> Outcome:
        return state.climbs.outcome
