"""One local search that only compares values. It stands in for dynamic hill climbing (DHC).

As in DHC, steps grow with success and shrink with failure, and some follow the recent moves. Where DHC tries
one axis after another, a batch here holds opposite pairs of random steps. Their shape learns from the moves
(Igel et al. 2006), and flattens against constraints and failures (Arnold and Hansen 2012).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.base import INFEASIBLE, Ending, Outcome
from jaxfit.core.space import Space

PAIRS = 3
_STRIDES = (1.0, 3.0)  # of the trials that follow the recent moves
TRIALS = 2 * PAIRS + len(_STRIDES)
_FIRST_REACH, _LONGEST_REACH = 0.05, 1e12  # a start may be very many typical sizes from the optimum
_SUCCESS_RATE = 0.2


class Climb(NamedTuple):
    outcome: Outcome  # `end` is the current point
    trials: Array  # [trial, parameter]; NaN where there is none
    directions: Array  # [trial, parameter]: which `shape` has turned into the trials' steps
    shape: Array  # [parameter, parameter]
    path: Array  # of the directions that were taken
    wall: Array  # of the directions that were infeasible or failed
    pace: Array  # the gain of recent iterations


def begin(x: Array, space: Space) -> Climb:
    """The first batch holds `x` alone. Integers keep their values."""
    zero, count, none = jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.zeros((TRIALS, len(x)))
    outcome = Outcome(x, x, zero + jnp.inf, count, count + Ending.RUNNING)
    shape = jnp.diag(jnp.where(space.integer, 0.0, _FIRST_REACH))
    return Climb(outcome, (none + jnp.nan).at[0].set(x), none, shape, none[0], none[0], zero)


def take_values(climb: Climb, values: Array, space: Space, tolerance: Array, most: Array) -> Climb:
    """Move to the best trial. It ends when its steps are below `tolerance`, or after `most` iterations."""
    outcome, best = climb.outcome, jnp.argmin(values)
    is_new, better = jnp.isinf(outcome.value), values[best] < outcome.value
    x, value = jnp.where(better, climb.trials[best], outcome.end), jnp.minimum(values[best], outcome.value)
    shape, path, wall = (
        jnp.where(is_new, old, new)
        for old, new in zip((climb.shape, climb.path, climb.wall), _learnt(climb, values), strict=True)
    )
    reach = jnp.sqrt(jnp.sum(shape**2, axis=1).max())
    iterations = outcome.iterations + ~is_new
    ending = jnp.select(
        [jnp.isinf(value), reach <= tolerance, iterations >= most],
        [Ending.FAILED, Ending.CONVERGED, Ending.MAX_ITERATIONS],
        Ending.RUNNING,
    )
    gain = jnp.where(better & (outcome.value < INFEASIBLE), outcome.value - value, 0)
    return climb._replace(
        outcome=Outcome(outcome.begin, x, value, iterations, ending.astype(jnp.int32)),
        shape=shape / jnp.maximum(reach / _LONGEST_REACH, 1),
        path=path,
        wall=wall,
        pace=jnp.maximum(gain, 0.85 * climb.pace),
    )


def _learnt(climb: Climb, values: Array) -> tuple[Array, Array, Array]:
    n, value, best = len(climb.path), climb.outcome.value, jnp.argmin(values)
    better, random = values[best] < value, values[: 2 * PAIRS]
    # A stride along the path is cut to the usual length, or the path would feed itself.
    taken = climb.directions[best]
    taken = taken / jnp.maximum(jnp.linalg.norm(taken) / (1.5 * math.sqrt(n)), 1)
    memory, rate = 2 / (n + 2), 3 / (n**2 + 9)
    path = jnp.where(better, (1 - memory) * climb.path + math.sqrt(memory * (2 - memory)) * taken, climb.path)
    stretch = jnp.sqrt(1 + rate / (1 - rate) * (path @ path))
    shape = jnp.where(better, math.sqrt(1 - rate) * _scaled(climb.shape, path, stretch), climb.shape)

    tried = jnp.isfinite(climb.trials[: 2 * PAIRS, 0])
    blocked = tried & (random >= INFEASIBLE) & (value < INFEASIBLE)
    wall = (1 - memory) * climb.wall + memory * jnp.sum(blocked[:, None] * climb.directions[: 2 * PAIRS], 0)
    shape = _scaled(shape, wall, (1 - 0.2 / (n + 2)) ** blocked.sum())
    # A blocked trial says little about the length of the steps, unless all are.
    surplus = jnp.sum(random < value) - _SUCCESS_RATE * (2 * PAIRS - blocked.sum() * ~blocked.all())
    return shape * jnp.exp(surplus / (PAIRS + n / 4)), path, wall


def _scaled(shape: Array, direction: Array, factor: Array) -> Array:
    unit = direction / jnp.maximum(jnp.linalg.norm(direction), 1e-30)
    return shape + (factor - 1) * jnp.outer(jnp.sum(shape * unit, axis=1), unit)


def with_trials(climb: Climb, shares: Array, space: Space) -> Climb:
    """`shares` [2 * pair, parameter] are uniform draws."""
    x = climb.outcome.end
    normal = math.sqrt(2) * lax.erf_inv(jnp.clip(2 * shares[:PAIRS] - 1, -0.9999, 0.9999))
    directions = jnp.concatenate([normal, -normal, jnp.array(_STRIDES)[:, None] * climb.path])
    # Where the bounds span many orders of magnitude, their width says nothing about a step.
    steps = (directions @ climb.shape.T) * jnp.minimum(space.size, 10 * space.resolution(x))
    # Few trials may leave a bound. With many bounds reached, nearly all would otherwise fail.
    leaves = jnp.concatenate([shares[PAIRS:], shares[PAIRS:], shares[: len(_STRIDES)] + 1]) < 0.5 / len(x)
    trials = space.clip(x + jnp.where(((x == space.lower) | (x == space.upper)) & ~leaves, 0, steps))
    is_new = (trials != x).any(axis=1, keepdims=True)
    return climb._replace(trials=jnp.where(is_new, trials, jnp.nan), directions=directions)
