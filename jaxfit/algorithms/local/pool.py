"""Local searches side by side, and the table of those that have ended.

Batches alternate: one holds the trials of all searches, the next their slopes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import Batch, Derivatives, Ending, Outcome, Request
from jaxfit.algorithms.local.descent import TRIALS, Descent, Search
from jaxfit.core.branching import branch
from jaxfit.core.space import Space

_CPU_ROWS = 192
_MOST_SLOTS = 2**13  # the best points are chosen by comparing all pairs of searches
_MOST_MATRIX_ENTRIES = 2**25  # each trial factorises a matrix of its own


class Pool(NamedTuple):
    searches: Search  # [slot]
    numbers: Array  # [slot]: of its start, or -1 where the slot is empty
    begun: Array
    table: Outcome  # [start]
    wants_trials: Array


def slots_for(space: Space, starts: int, weight: int, width: int) -> int:
    """Enough to fill a CPU's lanes, or a batch of `width` members. See `ProblemTraits`."""
    rows, n = _CPU_ROWS // weight, space.dimension
    on_cpu = max(rows // max(n + 1, 6), 2)
    wide = min(width // max(n + 1, TRIALS + 1), _MOST_SLOTS, _MOST_MATRIX_ENTRIES // (TRIALS * n**2))
    return min(max(on_cpu, wide), starts)


def empty_pool(descent: Descent, space: Space, slots: int, rows: int) -> Pool:
    searches = jax.vmap(descent.begin)(jnp.full((slots, descent.trials, space.dimension), jnp.nan, float))
    table = jax.tree.map(lambda column: jnp.repeat(column[:1], rows, axis=0), searches.outcome)
    return Pool(searches, jnp.full(slots, -1, jnp.int32), jnp.zeros((), jnp.int32), table, jnp.ones((), bool))


def after(pool: Pool, table: Outcome) -> Pool:
    """An empty pool, in which the searches that have ended in `table` count as its own."""
    ended, rows = table.ending != Ending.RUNNING, len(pool.table.value)
    row = jnp.where(ended, jnp.cumsum(ended) - 1, rows)
    kept = jax.tree.map(lambda column, old: column.at[row].set(old, mode="drop"), pool.table, table)
    return pool._replace(table=kept, begun=jnp.minimum(ended.sum(dtype=pool.begun.dtype), rows))


def next_numbers(pool: Pool) -> Array:
    """Those that the searches in the empty slots will get."""
    empty = pool.numbers < 0
    return pool.begun + jnp.cumsum(empty, dtype=jnp.int32) - empty


def launch(descent: Descent, pool: Pool, candidates: Array, limit: Any) -> Pool:
    """Begin a search in each empty slot, until `limit` have begun in all."""
    numbers = next_numbers(pool)
    new = (pool.numbers < 0) & (numbers < limit)
    return pool._replace(
        searches=either(new, jax.vmap(descent.begin)(candidates), pool.searches),
        numbers=jnp.where(new, numbers, pool.numbers),
        begun=pool.begun + new.sum(dtype=jnp.int32),
    )


def request(pool: Pool) -> Request:
    searches, busy = pool.searches, (pool.numbers >= 0) & pool.searches.running
    tried = (busy & pool.wants_trials)[:, None] & jnp.isfinite(searches.trials).all(axis=2)
    trials = Batch(
        searches.trials.reshape(tried.size, -1), tried.ravel(), jnp.repeat(~searches.exact, tried.shape[1])
    )
    sloped = busy & searches.wants_derivatives & ~pool.wants_trials
    return Request(trials, Batch(searches.outcome.end, sloped, ~searches.exact))


def advance(
    descent: Descent, pool: Pool, values: Array, derivatives: Derivatives, space: Space, worth_refining: Array
) -> Pool:
    def after_trials(searches: Search) -> Search:
        take = jax.vmap(descent.take_values, (0, 0, None, None))
        return take(searches, values.reshape(-1, descent.trials), space, worth_refining)

    def after_derivatives(searches: Search) -> Search:
        return jax.vmap(descent.take_derivatives, (0, 0, None))(searches, derivatives, space)

    moved = branch(pool.wants_trials, after_trials, after_derivatives, pool.searches)
    searches = either((pool.numbers >= 0) & pool.searches.running, moved, pool.searches)
    return pool._replace(searches=searches, wants_trials=~pool.wants_trials)


def retire(pool: Pool) -> Pool:
    """Move the searches that have ended into the table."""
    ended = (pool.numbers >= 0) & ~pool.searches.running
    return pool._replace(table=_entered(pool, ended), numbers=jnp.where(ended, -1, pool.numbers))


def table(pool: Pool) -> Outcome:
    """With the running searches too."""
    return _entered(pool, pool.numbers >= 0)


def best_of(table: Outcome, over: Array) -> Outcome:
    """The best search, with the iterations of all. It has its own ending once all is `over`."""
    best = Outcome(*(column[jnp.argmin(table.value)] for column in table))
    ending = jnp.where(over, best.ending, Ending.RUNNING).astype(jnp.int32)
    return best._replace(iterations=table.iterations.sum(dtype=jnp.int32), ending=ending)


def _entered(pool: Pool, which: Array) -> Outcome:
    """Once the table is full, a search replaces the worst row among its slot's share, if it is better."""
    slots, rows, outcome = len(which), len(pool.table.value), pool.searches.outcome
    shares = pool.table.value[: rows - rows % slots].reshape(-1, slots)
    worst = jnp.argmax(shares, axis=0) * slots + jnp.arange(slots)
    row = jnp.where(
        pool.numbers < rows, pool.numbers, jnp.where(outcome.value < shares.max(axis=0), worst, rows)
    )
    row = jnp.where(which, row, rows)
    return jax.tree.map(lambda column, new: column.at[row].set(new, mode="drop"), pool.table, outcome)
