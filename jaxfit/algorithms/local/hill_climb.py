"""One local search that only compares values. It is a form of dynamic hill climbing (`dhc.py`) for batches.

As in DHC, steps grow with success and shrink with failure, and some follow the recent moves. Where DHC tries
one axis after another, a batch here holds opposite pairs of random steps. Their shape learns from the moves
(Igel et al. 2006), and flattens against constraints and failures (Arnold and Hansen 2012).
"""

import math
from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import ZERO_FLOAT, first_ending, step_scale, tree_where
from jaxfit.algorithms.base import INFEASIBLE, Ending, Outcome
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

PAIRS = 3  # the pairs of opposite random steps in a batch
_STRIDES = (1.0, 3.0)  # two further trials step along `ClimbState.path`, by these multiples of it
TRIALS = 2 * PAIRS + len(_STRIDES)
_FIRST_STEP, _MAX_STEP = 0.05, 1e12  # a start may be very many typical sizes from the optimum
_SUCCESS_RATE = 0.2  # steps grow if a larger share of the random trials gains, and shrink otherwise


class ClimbState(NamedTuple):
    outcome: Outcome  # `end` is the current point
    trials: Array  # [trial, parameter]; NaN where there is none
    directions: Array  # [trial, parameter]: `shape` turns these into the trials' steps
    shape: Array  # [parameter, parameter]: a factor of the steps' covariance
    path: Array  # a fading sum of the directions that were taken
    blocked_path: Annotated[Array, StoredAs("wall")]  # the same for infeasible or failed trials
    pace: Array = ZERO_FLOAT  # the gain of recent iterations


def begin(x: Array, space: Space) -> ClimbState:
    """Return a search whose first batch holds `x` alone. Integers keep their values throughout."""
    outcome, zeros = Outcome.unevaluated(x), jnp.zeros((TRIALS, len(x)))
    shape = jnp.diag(jnp.where(space.integer, 0.0, _FIRST_STEP))
    return ClimbState(outcome, (zeros + jnp.nan).at[0].set(x), zeros, shape, zeros[0], zeros[0])


def take_values(
    climb: ClimbState, values: Array, space: Space, tolerance: Array, max_iterations: Array
) -> ClimbState:
    """Move to the best trial, if it is better. The search ends when its steps are below `tolerance`."""
    outcome, best = climb.outcome, jnp.argmin(values)
    is_new, better = jnp.isinf(outcome.value), values[best] < outcome.value
    x, value = jnp.where(better, climb.trials[best], outcome.end), jnp.minimum(values[best], outcome.value)
    old_shape = climb.shape, climb.path, climb.blocked_path
    shape, path, blocked_path = tree_where(is_new, old_shape, _adapted_shape(climb, values))
    step_length = jnp.sqrt(jnp.sum(shape**2, axis=1).max())
    iterations = outcome.iterations + ~is_new
    gain = jnp.where(better & (outcome.value < INFEASIBLE), outcome.value - value, 0)
    ending = first_ending({Ending.FAILED: jnp.isinf(value), Ending.CONVERGED: step_length <= tolerance})
    outcome = Outcome(outcome.begin, x, value, iterations, ending)
    return climb._replace(
        outcome=outcome.ended_if(iterations >= max_iterations, Ending.MAX_ITERATIONS),
        shape=shape / jnp.maximum(step_length / _MAX_STEP, 1),
        path=path,
        blocked_path=blocked_path,
        pace=jnp.maximum(gain, 0.85 * climb.pace),
    )


def _adapted_shape(climb: ClimbState, values: Array) -> tuple[Array, Array, Array]:
    """Return `shape`, `path` and `blocked_path` as they have learnt from the trials' values."""
    n, value, best = len(climb.path), climb.outcome.value, jnp.argmin(values)
    better, random_values = values[best] < value, values[: 2 * PAIRS]
    # A step along the path is cut to the usual length, or each such step would make the next one longer.
    direction = climb.directions[best]
    direction = direction / jnp.maximum(jnp.linalg.norm(direction) / (1.5 * math.sqrt(n)), 1)
    path_rate, shape_rate = 2 / (n + 2), 3 / (n**2 + 9)
    longer_path = (1 - path_rate) * climb.path + math.sqrt(path_rate * (2 - path_rate)) * direction
    path = jnp.where(better, longer_path, climb.path)
    stretch = jnp.sqrt(1 + shape_rate / (1 - shape_rate) * (path @ path))
    shape = jnp.where(better, math.sqrt(1 - shape_rate) * _stretched(climb.shape, path, stretch), climb.shape)

    tried = jnp.isfinite(climb.trials[: 2 * PAIRS, 0])
    blocked = tried & (random_values >= INFEASIBLE) & (value < INFEASIBLE)
    blocked_direction = jnp.sum(blocked[:, None] * climb.directions[: 2 * PAIRS], 0)
    blocked_path = (1 - path_rate) * climb.blocked_path + path_rate * blocked_direction
    shape = _stretched(shape, blocked_path, (1 - 0.2 / (n + 2)) ** blocked.sum())
    # A blocked trial says little about the length of the steps, unless all are.
    informative_trials = 2 * PAIRS - blocked.sum() * ~blocked.all()
    excess_successes = jnp.sum(random_values < value) - _SUCCESS_RATE * informative_trials
    return shape * jnp.exp(excess_successes / (PAIRS + n / 4)), path, blocked_path


def _stretched(shape: Array, direction: Array, factor: Array) -> Array:
    """Return `shape`, stretched by `factor` along `direction`."""
    unit = direction / jnp.maximum(jnp.linalg.norm(direction), 1e-30)
    return shape + (factor - 1) * jnp.outer(jnp.sum(shape * unit, axis=1), unit)


def with_trials(climb: ClimbState, uniforms: Array, space: Space) -> ClimbState:
    """Draw the next trials from the `uniforms` [2 * pair, parameter]."""
    x = climb.outcome.end
    normal = math.sqrt(2) * lax.erf_inv(jnp.clip(2 * uniforms[:PAIRS] - 1, -0.9999, 0.9999))
    directions = jnp.concatenate([normal, -normal, jnp.array(_STRIDES)[:, None] * climb.path])
    steps = (directions @ climb.shape.T) * step_scale(x, space)
    # A parameter on a bound leaves it in only a few trials. With many on their bounds, nearly every trial
    # would otherwise fail. The steps along the path never leave a bound, as their draws are above 1.
    bound_draws = jnp.concatenate([uniforms[PAIRS:], uniforms[PAIRS:], uniforms[: len(_STRIDES)] + 1])
    leaves_bound = bound_draws < 0.5 / len(x)
    trials = space.clip(x + jnp.where(((x == space.lower) | (x == space.upper)) & ~leaves_bound, 0, steps))
    has_moved = (trials != x).any(axis=1, keepdims=True)
    return climb._replace(trials=jnp.where(has_moved, trials, jnp.nan), directions=directions)
