"""Operations on points, values and populations that several algorithms share."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Ending, Outcome
from jaxfit.core.space import Space

_CLEAR_GAIN = 1e-4  # relative; see `is_clear_gain`

# First values for the fields of a state. Unlike Python's numbers, they have the types that the fields keep.
ZERO: Any = np.int32(0)
ZERO_64: Any = np.int64(0)
ZERO_FLOAT: Any = np.float64(0)
INFINITY: Any = np.float64(np.inf)
FALSE: Any = np.False_
TRUE: Any = np.True_
RUNNING: Any = np.int32(Ending.RUNNING)


def first_ending(conditions: dict[Ending, Any]) -> Array:
    """Return the first ending whose condition holds, or `RUNNING` if none does."""
    return jnp.select(list(conditions.values()), list(conditions), Ending.RUNNING).astype(jnp.int32)


def tree_where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Apply `jnp.where` to the leaves of two pytrees. A vector of conditions chooses row by row.

    For small arrays, this is faster than `lax.cond`.
    """

    def choose(true_leaf: Any, false_leaf: Any) -> Array:
        if jnp.ndim(condition) == 0:
            return jnp.where(condition, true_leaf, false_leaf)
        return jnp.where(condition.reshape(-1, *[1] * (true_leaf.ndim - 1)), true_leaf, false_leaf)

    return jax.tree.map(choose, if_true, if_false)


def flat_uniform(key: Array, *shape: int) -> Array:
    """Draw uniform numbers. One flat draw compiles several times faster than one with the final shape."""
    return jax.random.uniform(key, (math.prod(shape),)).reshape(shape)


def numbered_key(key_data: Array, number: Any) -> Array:
    """Return the random key for one step of a search, from the key data in its state."""
    return jax.random.fold_in(jax.random.wrap_key_data(key_data), number)


def first_population(key: Array, space: Space, count: int) -> tuple[Array, Array, Array]:
    """Return key data for the state, `count` random points, and the first of those points.

    The first point has the user's start values, where there are any.
    """
    key, sample_key = jax.random.split(key)
    points = space.sample(sample_key, count)
    start = space.with_start(points[0])
    return jax.random.key_data(key), points.at[0].set(start), start


def round_up(count: int, multiple: int) -> int:
    """Round `count` up to a multiple, such as the number of workers. A `multiple` of 0 leaves it as it is."""
    return count + -count % max(multiple, 1)


def widest_move(space: Space) -> Array:
    """Return the longest useful move. The range of the starts stands in for bounds, which may be infinite."""
    return jnp.maximum(space.size, space.quantiles[:, -1] - space.quantiles[:, 0])


def step_scale(x: Array, space: Space) -> Array:
    """Return the unit in which a local search at `x` measures its steps.

    Where the bounds span many orders of magnitude, their width says nothing about a step.
    """
    return jnp.minimum(space.size, 10 * space.resolution(x))


def are_close(points: Array, x: Array, space: Space, tolerance: float) -> Array:
    """Return which of `points` [..., parameter] lie within a relative `tolerance` of `x`, once rounded."""
    return (abs(space.snap(points) - space.snap(x)) <= tolerance * space.resolution(x)).all(axis=-1)


def is_clear_gain(old: Array, new: Array, first_value: Array) -> Array:
    """Return whether the value has fallen clearly, and not only in its last digits.

    The gain is compared with the size of the value, or with the whole descent from the run's `first_value`
    if that is smaller. So a large constant in the objective does not hide a gain.
    """
    return old - new > _CLEAR_GAIN * jnp.minimum(abs(new), abs(first_value - new))


class BestPoint(NamedTuple):
    """The best point so far, and its value."""

    x: Array
    value: Array = INFINITY

    def updated(self, points: Array, values: Array) -> "BestPoint":
        """Return the best of `points`, or this point if none is better."""
        row = jnp.argmin(values)
        x = jnp.where(values[row] < self.value, points[row], self.x)
        return BestPoint(x, jnp.minimum(values[row], self.value))


def with_best_of(outcome: Outcome, points: Array, values: Array) -> Outcome:
    """Return `outcome` with the best of `points` as its end, if that is better."""
    best = BestPoint(outcome.end, outcome.value).updated(points, values)
    return outcome._replace(end=best.x, value=best.value)


def best_of(table: Outcome, all_ended: Array) -> Outcome:
    """Return the best search of a table, with the iterations of all. It is running until `all_ended`."""
    best = Outcome(*(column[jnp.argmin(table.value)] for column in table))
    iterations = table.iterations.sum(dtype=table.iterations.dtype)
    return best._replace(iterations=iterations, ending=jnp.where(all_ended, best.ending, RUNNING))
