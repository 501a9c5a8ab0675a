"""The solver steps that a point of a wide pool may take.

A GPU's batch lasts as long as its costliest job, and among thousands of points some take a thousand times the
usual steps. So the limit follows the steps of the searches' own points, and never a clock.
"""

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.local.pool import Pool

_STEPS_TO_SPARE, _FEWEST_STEPS = 4, 200
_ROOM_BESIDE_BEST = 2  # times the steps of the best points
_ROOM_TO_MOVE = 1.25  # times the steps of a search's own point


def limit_from(steps: Array, known: Array) -> Array:
    """From the upper quartile of those `steps` that are `known`; +inf if none is."""
    quartile = jnp.sort(jnp.where(known, steps, jnp.inf).ravel())[3 * known.sum() // 4]
    return _STEPS_TO_SPARE * quartile + _FEWEST_STEPS


def usual_limit(pool: Pool, steps: Array, of_best_points: Array | float = 0) -> Array:
    """From the `steps` [slot] that the searches' points take, with room for moves from the best points.

    Of the times that the pool is filled anew, one in 8 gets four times as many steps, one in 64 gets 16 times
    as many, and so on. So a costly optimum can still be found, and most batches are short.
    """
    limit = jnp.maximum(limit_from(steps, ~pool.searches.is_new), _ROOM_BESIDE_BEST * of_best_points)
    filling = jnp.maximum(pool.begun // len(steps), 1)
    return limit * 4.0 ** (filling % 8 ** jnp.arange(1, 8) == 0).sum()


def limits_of_slots(pool: Pool, steps: Array, usual: Array) -> Array:
    """A search that has a point is never held below what that point takes."""
    return jnp.maximum(usual, jnp.where(pool.searches.is_new, 0, _ROOM_TO_MOVE * steps))


def steps_after_trials(pool: Pool, steps: Array, values: Array, trial_steps: Array) -> Array:
    """Those of each search's point, once it has moved to the best of its trials [slot, trial].

    Only loose points have a limit, so the many steps at the problem's own tolerance do not count.
    """
    lowest, searches = values.min(axis=1), pool.searches
    of_best = jnp.where(values == lowest[:, None], trial_steps, 0).max(axis=1)
    return jnp.where((lowest < searches.outcome.value) & ~searches.exact, of_best, steps)
