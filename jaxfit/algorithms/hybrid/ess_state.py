"""The state of enhanced scatter search."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.base import INFEASIBLE, Outcome
from jaxfit.algorithms.hybrid.epochs import is_clear_gain
from jaxfit.algorithms.hybrid.reference_set import Leaps
from jaxfit.core.space import Space


class Phase(IntEnum):
    """What is being evaluated. An iteration runs from `RENEW` to `LOCAL`, and skips what it does not need."""

    DIVERSE = 0
    RENEW = 1
    COMBINE = 2
    BEYOND = 3
    LOCAL = 4


class Strategy(NamedTuple):
    """The settings that may change during a run. A new size holds from the next iteration."""

    size: Array  # of the reference set: from 3 to the rows of `members`
    balance: Array
    local_every: Array


class Queue(NamedTuple):
    """The points of one phase, which go out a batch at a time."""

    x: Array  # [row, parameter]; NaN in idle rows
    values: Array
    length: Array  # all later rows are idle
    cursor: Array

    def holding(self, x: Array, length: Any) -> "Queue":
        padded = jnp.pad(x, ((0, len(self.x) - len(x)), (0, 0)), constant_values=jnp.nan)
        nothing = jnp.full_like(self.values, jnp.inf)
        return Queue(padded, nothing, jnp.asarray(length).astype(jnp.int32), jnp.zeros_like(self.cursor))


class Progress(NamedTuple):
    """The best point when it last improved clearly."""

    x: Array
    value: Array
    iteration: Array
    first_value: Array

    def noting(self, best: Outcome, space: Space) -> "Progress":
        first_value = jnp.where(self.first_value < INFEASIBLE, self.first_value, best.value)
        moved = (abs(best.end - self.x) > 1e-8 * space.resolution(self.x)).any() | jnp.isinf(self.value)
        gains = moved & is_clear_gain(self.value, best.value, first_value)
        pairs = (best.end, self.x), (best.value, self.value), (best.iterations, self.iteration)
        x, value, iteration = (jnp.where(gains, *pair) for pair in pairs)
        return Progress(x, value, iteration, first_value)


class ESSState(NamedTuple):
    key: Array
    members: Array  # [member, parameter]: the reference set
    values: Array  # [member]: +inf where a member is to be drawn anew, or lies beyond the strategy's size
    stuck: Array  # [member]: iterations without a gain
    cooperative: Array  # [member]: the one that another island's point may replace
    strategy: Strategy
    phase: Array
    turns: Array  # phases so far
    queue: Queue
    children: Array  # [parent, child, parameter]
    child_values: Array
    leaps: Leaps
    local: Any  # the state of the local searches
    parents: Array  # [slot]: the member that each may replace
    optima: Array  # [row, parameter]: where the latest have ended
    rounds: Array  # of local searches
    searched_at: Array  # the iteration of the last round
    searched_value: Array  # the best value after it
    best: Outcome
    progress: Progress
    patient: Array  # whether it goes on for ever
    again: Array  # whether a round of local searches is followed at once by one from the best point
    closing: Array  # whether this round of local searches is the last
