"""Lets a method that only compares values search at a loose solver tolerance, and tightens as it converges.

Such a method is not misled by an error that all its points share, but only by errors in their differences.
So a few of its best points, the *probes*, are now and then evaluated at the problem's own tolerance too. If
their errors differ by much, compared with their values, the search goes to a tighter *level*. Each level has
its own errors, so the values that the method keeps are then *stale*, and are computed again. The method thus
never compares values of two levels, and no lucky value can outlast its level.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import FALSE, RUNNING, ZERO, ZERO_FLOAT, BestPoint, tree_where
from jaxfit.algorithms.base import Abilities, Algorithm, Batch, Outcome, Reply, Request, request_shapes
from jaxfit.core.branching import only_if
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

# Level 0 is the problem's own tolerance. Each level from 1 on is ten times as loose as the one before.
_USUAL_LEVEL, _LOOSEST_LEVEL = 4, 5  # the first is `Tolerances.loose_rtol`
_PROBES = 4  # they fit into one vector of lanes
_MAX_ERROR = 0.25  # the range of the probes' errors, as a share of the range of their values
_NEGLIGIBLE_ERROR = _MAX_ERROR / 100  # with a smaller share, the search goes to the next looser level
# A gross error counts even if all probes have it, as the search has sought it out.
_SHARED_ERROR_WEIGHT = 1e-3
_PROBE_EVERY, _LEAST_BATCHES = 3000, 20  # evaluations; with wide batches, there are more between probes
# Probes are also due once the range of their values has shrunk so far that the last errors would matter. The
# factor lies within these limits.
_SHRINKAGES = 3, 300


class Schedule(NamedTuple):
    """The level of a search, and what has to be evaluated before its method goes on."""

    stale: Array  # [kept point]
    probes: Array  # [probe, parameter]
    probe_values: Array  # at the level of the search
    tight_best: BestPoint
    level: Array = ZERO
    probes_are_due: Array = FALSE
    due_range: Array = ZERO_FLOAT  # probes are due if their values have a smaller range
    until_probes: Array = ZERO  # evaluations

    @property
    def interrupts(self) -> Array:
        """Whether the next batch is the schedule's own."""
        return self.stale.any() | self.probes_are_due


class TighteningState(NamedTuple):
    search: Annotated[Any, StoredAs("")]  # the method's state, under the keys that it has alone
    schedule: Schedule


@dataclass(frozen=True)
class Tightening(Algorithm):
    """Runs a `method` that `tolerates_loose_values` at the loosest level that keeps its ranks."""

    method: Algorithm

    @property
    def abilities(self) -> Abilities:
        return self.method.abilities._replace(asynchronous=False)

    @property
    def uses_whole_budget(self) -> bool:
        return self.method.uses_whole_budget

    def using_whole_budget(self) -> Self:
        return replace(self, method=self.method.using_whole_budget())

    def with_budget(self, state: TighteningState, has_budget: Array) -> TighteningState:
        return state._replace(search=self.method.with_budget(state.search, has_budget))

    @property
    def planned_restarts(self) -> int:
        return self.method.planned_restarts

    @property
    def needs_multistart(self) -> bool:
        return self.method.needs_multistart

    def default_starts(self, dimension: int) -> int:
        return self.method.default_starts(dimension)

    def init(self, key: Array, space: Space) -> TighteningState:
        return self.init_numbered(key, space, 0)

    def init_numbered(self, key: Array, space: Space, number: Array | int) -> TighteningState:
        search = self.method.init_numbered(key, space, number)
        members = self.method.members(search)
        count = _PROBES if members is None else min(_PROBES, len(members[1]))
        schedule = Schedule(
            stale=jnp.zeros(len(self.method.kept_points(search)[1]), bool),
            probes=jnp.zeros((count, space.dimension)),
            probe_values=jnp.zeros(count),
            tight_best=BestPoint(jnp.copy(self.method.outcome(search).begin)),
        )
        return TighteningState(search, schedule)

    def ask(self, state: TighteningState, space: Space) -> tuple[TighteningState, Request]:
        search, schedule = state
        # The first level is set only here, so that a stored run without a schedule goes on at level 0.
        outcome = self.method.outcome(search)
        begins = (outcome.iterations == 0) & jnp.isinf(outcome.value)
        schedule = schedule._replace(level=jnp.where(begins, _LOOSEST_LEVEL, schedule.level))

        rows = request_shapes(self.method, search, space).values.x.shape[0]
        stale_batch = _padded(self.method.kept_points(search)[0], schedule.stale, rows)
        probe_batch = _padded(schedule.probes, jnp.ones(len(schedule.probes), bool), rows)
        request = Request(tree_where(schedule.stale.any(), stale_batch, probe_batch))
        search, request = only_if(
            ~schedule.interrupts, lambda last: self.method.ask(last[0], space), (search, request)
        )
        level = jnp.full(rows, _level_of_batch(schedule))
        batch = request.values._replace(loose=level > 0)
        return TighteningState(search, schedule), Request(batch, loose_factor=10.0 ** (level - _USUAL_LEVEL))

    def tell(self, state: TighteningState, space: Space, request: Request, reply: Reply) -> TighteningState:
        method, (search, schedule) = self.method, state
        tight_values = jnp.where(_level_of_batch(schedule) == 0, reply.values, jnp.inf)
        schedule = schedule._replace(tight_best=schedule.tight_best.updated(request.values.x, tight_values))

        def after_own_batch(state: TighteningState) -> TighteningState:
            (search, schedule), (_, old) = state, method.kept_points(state.search)
            revalues = schedule.stale.any()
            values = jnp.where(schedule.stale, reply.values[: len(old)], old)
            after = tree_where(revalues, schedule, _after_probes(schedule, reply.values))
            stale = (after.level != schedule.level) & jnp.isfinite(old)
            schedule = after._replace(stale=stale, probes_are_due=FALSE)
            return TighteningState(
                only_if(revalues, lambda old: method.with_values(old, values), search), schedule
            )

        def after_generation(state: TighteningState) -> TighteningState:
            search = method.tell(state.search, space, request, reply)
            restarts = method.restart_count(search) != method.restart_count(state.search)
            return TighteningState(
                search, self._next_schedule(state.schedule, search, request, reply, restarts)
            )

        interrupts = schedule.interrupts
        state = only_if(interrupts, after_own_batch, TighteningState(search, schedule))
        return only_if(~interrupts, after_generation, state)

    def _next_schedule(
        self, schedule: Schedule, search: Any, request: Request, reply: Reply, restarts: Array
    ) -> Schedule:
        """Return the schedule after a batch of the method. `search` is its state after that batch."""
        batch, outcome = request.values, self.method.outcome(search)
        # A model may fail only at a loose tolerance, and a search that has ended must have tight values.
        level = jnp.maximum(schedule.level - jnp.isinf(outcome.value), 0)
        level = jnp.where(outcome.running, jnp.where(restarts, _LOOSEST_LEVEL, level), 0)
        stale = (level < schedule.level) & jnp.isfinite(self.method.kept_points(search)[1])

        # The probes are spread over the best quarter, among which the finest decisions are made.
        x, values = self.method.members(search) or (batch.x, reply.values)
        count = len(schedule.probes)
        stride = max(len(values) // (4 * (count - 1)), 1)
        rows = jax.lax.top_k(-values, (count - 1) * stride + 1)[1][::stride]
        probes, probe_values = x[rows], values[rows]
        value_range = probe_values[-1] - probe_values[0]
        until_probes = jnp.where(restarts, 0, schedule.until_probes - batch.active.sum(dtype=jnp.int32))
        are_due = (until_probes <= 0) | (value_range < schedule.due_range)
        are_due &= jnp.isfinite(value_range) & (level > 0) & (level == schedule.level) & ~restarts

        # A point that has failed takes the place of the second probe, to show if the level is to blame.
        has_failed = batch.active & jnp.isinf(reply.values)
        is_replaced = (jnp.arange(count) == 1) & has_failed.any() & (count == _PROBES)
        return schedule._replace(
            stale=stale,
            probes=jnp.where(is_replaced[:, None], batch.x[jnp.argmax(has_failed)], probes),
            probe_values=jnp.where(is_replaced, jnp.inf, probe_values),
            level=level,
            probes_are_due=are_due,
            until_probes=jnp.maximum(until_probes, 0),
        )

    def outcome(self, state: TighteningState) -> Outcome:
        """Return the best point that has a tight value. The search runs until no value is stale."""
        outcome, schedule = self.method.outcome(state.search), state.schedule
        is_stale = schedule.stale.any()
        outcome = outcome._replace(
            value=jnp.where((schedule.level > 0) | is_stale, jnp.inf, outcome.value),
            ending=jnp.where(is_stale, RUNNING, outcome.ending),
        )
        best = schedule.tight_best
        return tree_where(best.value < outcome.value, outcome._replace(end=best.x, value=best.value), outcome)

    def members(self, state: TighteningState) -> tuple[Array, Array] | None:
        return self.method.members(state.search)

    def island_members(self, state: TighteningState) -> tuple[Array, Array]:
        return self.method.island_members(state.search)

    def with_migrants(
        self, state: TighteningState, space: Space, is_migrant: Array, x: Array, values: Array
    ) -> TighteningState:
        """Take in the migrants. Their values may be of a looser level, and are then stale."""
        search, schedule = (
            self.method.with_migrants(state.search, space, is_migrant, x, values),
            state.schedule,
        )
        may_be_looser = (schedule.level < _LOOSEST_LEVEL) & is_migrant
        stale = schedule.stale | jnp.pad(may_be_looser, (0, len(schedule.stale) - len(is_migrant)))
        return TighteningState(search, schedule._replace(stale=stale))


def _padded(x: Array, active: Array, rows: int) -> Batch:
    idle_rows = rows - len(x)
    return Batch.tight(jnp.pad(x, ((0, idle_rows), (0, 0))), jnp.pad(active, (0, idle_rows)))


def _level_of_batch(schedule: Schedule) -> Array:
    """Return the level of the next batch. Stale values go before the probes."""
    return jnp.where(schedule.probes_are_due & ~schedule.stale.any(), 0, schedule.level)


def _after_probes(schedule: Schedule, batch_values: Array) -> Schedule:
    """Return the schedule with the level that the probes' errors call for, and when the next are due."""
    tight_values = batch_values[: len(schedule.probes)]
    has_value, errors = jnp.isfinite(schedule.probe_values), tight_values - schedule.probe_values

    def range_of(values: Array) -> Array:
        return jnp.where(has_value, values, -jnp.inf).max() - jnp.where(has_value, values, jnp.inf).min()

    # The share is NaN if a probe has failed only now, or if all have one value. Neither is to be trusted.
    share = jnp.maximum(range_of(errors), _SHARED_ERROR_WEIGHT * abs(errors[0])) / range_of(tight_values)
    decades = (~(share <= _MAX_ERROR * 10.0 ** jnp.arange(3))).sum(dtype=jnp.int32)
    level = jnp.clip(schedule.level - decades + (share < _NEGLIGIBLE_ERROR), 0, _LOOSEST_LEVEL)
    has_lost_a_good_point = (~has_value & (tight_values < tight_values[-1])).any()
    shrinkage = jnp.clip(_MAX_ERROR / share * 10.0 ** (schedule.level - level), *_SHRINKAGES)
    return schedule._replace(
        level=jnp.where(has_lost_a_good_point, 0, level),
        due_range=range_of(schedule.probe_values) / shrinkage,
        # Errors that exceed the values' differences say little about the level that will do.
        until_probes=jnp.where(decades > 1, ZERO, max(_PROBE_EVERY, _LEAST_BATCHES * len(batch_values))),
    )
