"""Picks and adds up entries of an array, at positions that are known when a program is traced.

On a GPU, a scatter-add (which is also the derivative of a gather) adds in no fixed order, so its rounding
varies and a seeded run would not repeat. There, these functions and their derivatives sum along an axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.devices import platform


def take(values: Array, positions: np.ndarray) -> Array:
    """Return `values[..., positions]`, as a slice or a broadcast where one will do."""
    count, first = len(positions), positions[0] if len(positions) else 0
    if np.array_equal(positions, first + np.arange(count)):
        return values[..., first : first + count]
    if (positions == first).all():
        return jnp.broadcast_to(values[..., first, None], (*values.shape[:-1], count))
    if platform() == "cpu" or len(np.unique(positions)) == count:
        return _gathered(values, positions)
    # The derivative of a repetition is a sum along an axis, and no entry of `copies` is picked twice.
    tables = _occurrence_tables(positions)
    copies = [jnp.repeat(_gathered(values, read), table.shape[1], axis=-1) for read, table in tables]
    readers = np.concatenate([table.ravel() for _, table in tables])
    return _gathered(jnp.concatenate(copies, axis=-1), np.argsort(readers)[:count])


def sums_by_group(values: Array, groups: np.ndarray, count: int) -> Array:
    """Add up a vector's entries by their `groups`, of which there are `count`. Group `count` is dropped."""
    if platform() == "cpu":
        sums = jnp.zeros(count + 1).at[groups.astype(np.int32)]
        return sums.add(values, mode="promise_in_bounds", wrap_negative_indices=False)[:count]
    tables, padded = _occurrence_tables(groups), jnp.append(values, 0)
    parts = [_gathered(padded, table).sum(axis=1) for _, table in tables]
    present = np.concatenate([np.zeros(0, int), *(group for group, _ in tables)])
    places = np.full(count + 1, len(present))
    places[present] = np.arange(len(present))
    return _gathered(jnp.concatenate([*parts, jnp.zeros(1)]), places[:count])


def _gathered(values: Array, positions: np.ndarray) -> Array:
    """Gather without JAX's usual bounds handling, which XLA would be slow to fold into constants."""
    where = jnp.asarray(values).at[..., positions.astype(np.int32)]
    return where.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _occurrence_tables(positions: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return pairs of some distinct positions and a table, whose rows say where each occurs in `positions`.

    Rows are padded with `len(positions)`. Rows of similar length share a table, so that little is padding.
    """
    distinct, counts = np.unique(positions, return_counts=True)
    places = np.append(np.argsort(positions, kind="stable"), len(positions))
    firsts = np.cumsum(counts) - counts
    sizes, tables = np.ceil(np.log2(counts) / 2), []  # the counts in one table differ by less than 4 times
    for size in np.unique(sizes):
        chosen = sizes == size
        columns = np.arange(counts[chosen].max())
        is_real = columns < counts[chosen, None]
        tables.append((distinct[chosen], places[np.where(is_real, firsts[chosen, None] + columns, -1)]))
    return tables
