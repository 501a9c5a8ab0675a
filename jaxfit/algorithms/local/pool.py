"""Local searches side by side, the table of those that have ended, and their limits on solver steps.

A pool has a fixed number of slots, each empty or with one search. Its batches alternate: one holds the trials
of all searches, the next their derivatives.

A pool is wide if it has more slots than on a CPU. A GPU's batch lasts as long as its costliest job, and among
thousands of points some take a thousand times the usual solver steps. So a wide pool limits the steps. The
limit follows the steps at the searches' own points, and never a clock, so that a seed repeats its run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import tree_where
from jaxfit.algorithms.base import Batch, Outcome, Reply, Request
from jaxfit.algorithms.local.descent import TRIALS, Descent, DescentState
from jaxfit.core.branching import branch
from jaxfit.core.space import Space

_CPU_ROWS = 192  # members in a batch that keep a CPU's lanes full
_MAX_SLOTS = 2**13  # as the elites are chosen by comparing all pairs of searches
_MAX_MATRIX_ENTRIES = 2**25  # in all slots together, as each trial factorises a matrix of its own
_STEP_FACTOR, _EXTRA_STEPS = 4, 200  # a limit is this factor times the usual solver steps, plus these
_ROOM_BESIDE_BEST = 2  # a limit is at least so many times the steps of the best points,
_ROOM_TO_MOVE = 1.25  # and so many times the steps of a search's own point


class SearchPool(NamedTuple):
    searches: DescentState  # [slot]; but for `request` and `advance`, any record with an `outcome` will do
    numbers: Array  # [slot]: the number of its search, or -1 where the slot is empty
    begun: Array  # the number of searches so far
    table: Outcome  # [start]: the searches that have ended
    wants_trials: Array  # whether the next batch holds trials, and not derivatives

    @property
    def running(self) -> Array:
        """[slot]: whether it holds a search that has not ended."""
        return (self.numbers >= 0) & self.searches.outcome.running


def slot_count(space: Space, starts: int, weight: int, width: int) -> int:
    """Return enough slots to fill a CPU's lanes, or a batch of `width` members. See `ProblemTraits`."""
    rows, n = _CPU_ROWS // weight, space.dimension
    on_cpu = max(rows // max(n + 1, 6), 2)
    on_gpu = min(width // max(n + 1, TRIALS + 1), _MAX_SLOTS, _MAX_MATRIX_ENTRIES // (TRIALS * n**2))
    return min(max(on_cpu, on_gpu), starts)


def empty_pool(descent: Descent, space: Space, slots: int, rows: int) -> SearchPool:
    """Return a pool with no search in any of its `slots`, and a table with so many `rows`."""
    searches = jax.vmap(descent.begin)(jnp.full((slots, descent.trials, space.dimension), jnp.nan, float))
    table = jax.tree.map(lambda column: jnp.repeat(column[:1], rows, axis=0), searches.outcome)
    numbers = jnp.full(slots, -1, jnp.int32)
    return SearchPool(searches, numbers, jnp.zeros((), jnp.int32), table, jnp.ones((), bool))


def with_ended_searches(pool: SearchPool, table: Outcome) -> SearchPool:
    """Enter the ended searches of an earlier run's `table` into the table of an empty `pool`."""
    ended, rows = ~table.running, len(pool.table.value)
    row = jnp.where(ended, jnp.cumsum(ended) - 1, rows)
    kept = jax.tree.map(lambda column, old: column.at[row].set(old, mode="drop"), pool.table, table)
    return pool._replace(table=kept, begun=jnp.minimum(ended.sum(dtype=pool.begun.dtype), rows))


def next_numbers(pool: SearchPool) -> Array:
    """Return the numbers that new searches in the empty slots will get."""
    empty = pool.numbers < 0
    return pool.begun + jnp.cumsum(empty, dtype=jnp.int32) - empty


def launch(pool: SearchPool, new_searches: Any, limit: Any) -> SearchPool:
    """Begin one of `new_searches` [slot] in each empty slot, until `limit` have begun in all."""
    numbers = next_numbers(pool)
    begins = (pool.numbers < 0) & (numbers < limit)
    return pool._replace(
        searches=tree_where(begins, new_searches, pool.searches),
        numbers=jnp.where(begins, numbers, pool.numbers),
        begun=pool.begun + begins.sum(dtype=jnp.int32),
    )


def request(pool: SearchPool) -> Request:
    """Ask for the trials of all running searches, or for their derivatives, whichever is due."""
    searches, busy = pool.searches, pool.running
    is_tried = (busy & pool.wants_trials)[:, None] & jnp.isfinite(searches.trials).all(axis=2)
    loose = jnp.repeat(~searches.tight, is_tried.shape[1])
    trials = Batch(searches.trials.reshape(is_tried.size, -1), is_tried.ravel(), loose)
    wants_derivatives = busy & searches.wants_derivatives & ~pool.wants_trials
    return Request(trials, Batch(searches.outcome.end, wants_derivatives, ~searches.tight))


def advance(method: Descent, pool: SearchPool, reply: Reply, space: Space, refine_below: Array) -> SearchPool:
    """Pass the reply to a `request` on to the running searches. See `take_values` for `refine_below`."""

    def after_trials(searches: DescentState) -> DescentState:
        take = jax.vmap(method.take_values, (0, 0, None, None))
        return take(searches, reply.values.reshape(-1, method.trials), space, refine_below)

    def after_derivatives(searches: DescentState) -> DescentState:
        assert reply.derivatives is not None
        return jax.vmap(method.take_derivatives, (0, 0, None))(searches, reply.derivatives, space)

    moved = branch(pool.wants_trials, after_trials, after_derivatives, pool.searches)
    searches = tree_where(pool.running, moved, pool.searches)
    return pool._replace(searches=searches, wants_trials=~pool.wants_trials)


def retire(pool: SearchPool) -> SearchPool:
    """Move the searches that have ended into the table."""
    ended = (pool.numbers >= 0) & ~pool.searches.outcome.running
    return pool._replace(table=_table_with(pool, ended), numbers=jnp.where(ended, -1, pool.numbers))


def table(pool: SearchPool) -> Outcome:
    """Return the table with the running searches too."""
    return _table_with(pool, pool.numbers >= 0)


def _table_with(pool: SearchPool, is_entered: Array) -> Outcome:
    """Return the table with the searches of the slots in `is_entered`.

    Once the table is full, slot k owns every row whose number is k modulo the slots. Its search replaces the
    worst of those, if it is better.
    """
    slots, rows, outcome = len(is_entered), len(pool.table.value), pool.searches.outcome
    values_by_slot = pool.table.value[: rows - rows % slots].reshape(-1, slots)
    worst = jnp.argmax(values_by_slot, axis=0) * slots + jnp.arange(slots)
    row_if_full = jnp.where(outcome.value < values_by_slot.max(axis=0), worst, rows)
    row = jnp.where(pool.numbers < rows, pool.numbers, row_if_full)
    row = jnp.where(is_entered, row, rows)
    return jax.tree.map(lambda column, new: column.at[row].set(new, mode="drop"), pool.table, outcome)


def step_limit_from(steps: Array, known: Array) -> Array:
    """Return a limit from the upper quartile of those `steps` that are `known`; +inf if none is."""
    quartile = jnp.sort(jnp.where(known, steps, jnp.inf).ravel())[3 * known.sum() // 4]
    return _STEP_FACTOR * quartile + _EXTRA_STEPS


def usual_step_limit(pool: SearchPool, steps: Array, best_point_steps: Array | float = 0) -> Array:
    """Return a limit from the `steps` [slot] at the searches' points, with room for the best points.

    Of the times that the pool is refilled, one in 8 gets four times as many steps, one in 64 gets 16 times as
    many, and so on. So a costly optimum can still be found, and most batches are short.
    """
    limit = jnp.maximum(step_limit_from(steps, ~pool.searches.is_new), _ROOM_BESIDE_BEST * best_point_steps)
    refills = jnp.maximum(pool.begun // len(steps), 1)
    return limit * 4.0 ** (refills % 8 ** jnp.arange(1, 8) == 0).sum()


def step_limits_of_slots(pool: SearchPool, steps: Array, usual: Array) -> Array:
    """Return each slot's limit, which is never below the `steps` that its search's point takes."""
    return jnp.maximum(usual, jnp.where(pool.searches.is_new, 0, _ROOM_TO_MOVE * steps))


def steps_after_trials(pool: SearchPool, steps: Array, values: Array, trial_steps: Array) -> Array:
    """Return the steps at each search's point, once it has moved to the best of its trials [slot, trial].

    Only loose points have a limit, so the many steps at the tight tolerance do not count.
    """
    lowest, searches = values.min(axis=1), pool.searches
    of_best = jnp.where(values == lowest[:, None], trial_steps, 0).max(axis=1)
    return jnp.where((lowest < searches.outcome.value) & ~searches.tight, of_best, steps)
