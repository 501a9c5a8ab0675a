"""Dynamic hill climbing (de la Maza and Yuret 1994), in the form of the toolbox MEIGO's `dhc`.

A search tries one point at a time. It steps both ways along one axis after another, and halves its step
after two failures. A step that gains is added to the recent moves, and if their sum gains too, that becomes
the direction. The direction is then followed with doubling steps, until one fails.

Steps are measured in units of `step_scale`.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import FALSE, ZERO, ZERO_FLOAT, first_ending, step_scale, tree_where
from jaxfit.algorithms.base import INFEASIBLE, Algorithm, Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.settings import Count, Positive
from jaxfit.core.draws import uniform
from jaxfit.core.errors import InputError
from jaxfit.core.space import Space

FIRST_STEP = 0.1
_MAX_STEP = 1e12  # a start may be very many typical sizes from the optimum
_STUCK_GROWTH = 4  # of the step, from one sweep of a stuck search to the next
_MAX_FAILED_STARTS = 200


class TrialKind(IntEnum):
    """What kind of point a search tries. The numbers are stored in checkpoints."""

    START = 0
    AXIS = 1  # a step along one axis
    COMBINED = 2  # that step again, together with the recent moves
    REPEATED = 3  # twice the last move


class DHCSearch(NamedTuple):
    outcome: Outcome  # `end` is the current point, and an iteration is one trial
    trial: Array  # the next point; NaN if there is none
    step: Array  # the last step that was chosen (v)
    path: Array  # the sum of the recent moves (u)
    length: Array  # of the step. Along an axis, its sign is the direction
    axis: Array
    kind: Array = ZERO  # the `TrialKind` of `trial`
    failures: Array = ZERO  # steps along the axes that have failed at this length
    is_stuck: Array = FALSE  # whether all axes have failed at the tolerance, and longer steps are being tried
    pace: Array = ZERO_FLOAT  # the mean gain of recent trials


def begin(x: Array, first_step: float) -> DHCSearch:
    """Return a search whose first trial is `x`. Its first step then goes up the first axis."""
    length, last_axis = jnp.full((), -first_step, float), jnp.int32(len(x) - 1)
    return DHCSearch(
        Outcome.unevaluated(x), jnp.copy(x), jnp.zeros(len(x)), jnp.zeros(len(x)), length, last_axis
    )


def take_value(
    search: DHCSearch,
    value: Array,
    space: Space,
    first_step: float,
    tolerance: Array | float,
    max_iterations: Array | int,
) -> DHCSearch:
    """TrialKind to the trial if its `value` is better, and choose the next. Integers keep their values."""
    outcome, is_start = search.outcome, search.kind == TrialKind.START
    gains = value < outcome.value
    x, lowest = jnp.where(gains, search.trial, outcome.end), jnp.minimum(value, outcome.value)
    goes_on = (gains & ~is_start) | (search.kind == TrialKind.COMBINED)
    new = tree_where(goes_on, _onward(search, gains, tolerance), _along_next_axis(search, space, tolerance))
    step = new.step + jnp.where(new.kind == TrialKind.COMBINED, new.path, 0)
    trial = jnp.where(space.integer, x, space.reflect(x + step * step_scale(x, space)))

    has_converged = (new.is_stuck & (abs(new.length) > first_step)) | space.integer.all()
    ending = first_ending({Ending.FAILED: jnp.isinf(lowest), Ending.CONVERGED: has_converged})
    iterations = outcome.iterations + ~is_start
    gain = jnp.where(gains & (outcome.value < INFEASIBLE), outcome.value - value, 0)
    outcome = Outcome(outcome.begin, x, lowest, iterations, ending)
    return new._replace(
        outcome=outcome.ended_if(iterations >= max_iterations, Ending.MAX_ITERATIONS),
        trial=trial,
        pace=search.pace + (gain - search.pace) / (4 * space.dimension + 16),
    )


def _onward(search: DHCSearch, gains: Array, tolerance: Array | float) -> DHCSearch:
    """Choose the step after one that has gained, or after a combined one that has not."""
    search = search._replace(failures=ZERO, is_stuck=FALSE)
    factor = jnp.where(abs(search.length) < _MAX_STEP, 2, 1)
    # If the combined step has failed, the recent moves are forgotten, and the step along the axis goes on.
    path = jnp.where(gains, search.path, 0) + search.step
    turns = gains & (search.kind == TrialKind.COMBINED)
    step = factor * jnp.where(turns, path, search.step)
    length = jnp.where(turns, jnp.maximum(jnp.linalg.norm(step), tolerance), factor * search.length)
    repeated = search._replace(step=step, path=path, length=length, kind=jnp.int32(TrialKind.REPEATED))
    return tree_where(
        search.kind == TrialKind.AXIS, search._replace(kind=jnp.int32(TrialKind.COMBINED)), repeated
    )


def _along_next_axis(search: DHCSearch, space: Space, tolerance: Array | float) -> DHCSearch:
    """Choose the step after a failure: the opposite way, or else along the next axis.

    At the tolerance, every axis is tried. If all fail, MEIGO's search ends, though most axes were last tried
    at far longer steps, and an objective's rounding can hide what such short ones gain. So here the search
    is then *stuck*, and tries all axes with ever longer steps.
    """
    failures = jnp.where(search.kind == TrialKind.AXIS, search.failures + 1, 0)
    tries_all = search.is_stuck | (abs(search.length) < 2 * tolerance)
    is_exhausted = failures >= jnp.where(tries_all, 2 * jnp.sum(~space.integer), 2)
    length = -search.length * jnp.where(is_exhausted, jnp.where(tries_all, _STUCK_GROWTH, 0.5), 1)
    axes = jnp.arange(space.dimension)
    distances = jnp.where(space.integer, space.dimension, (axes - search.axis - 1) % space.dimension)
    axis = jnp.where(length > 0, jnp.argmin(distances).astype(jnp.int32), search.axis)
    return search._replace(
        step=jnp.where(axes == axis, length, 0),
        length=length,
        axis=axis,
        kind=jnp.int32(TrialKind.AXIS),
        failures=jnp.where(is_exhausted, 0, failures),
        is_stuck=search.is_stuck | (is_exhausted & tries_all),
    )


class DHCState(NamedTuple):
    key: Array
    search: DHCSearch
    failed_starts: Array = ZERO


@dataclass(frozen=True)
class DynamicHillClimbing(Algorithm):
    """Dynamic hill climbing: a local search without derivatives, along the axes and its recent moves.

    Attributes:
        step: The first step, as a share of each parameter's typical size.
        tolerance: The shortest step, in the same unit.
        max_iterations: The number of points that it may try. By default 20,000 for each parameter.
    """

    step: Positive = FIRST_STEP
    tolerance: Positive = 1e-9
    max_iterations: Count | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance >= self.step:
            raise InputError(f"tolerance must be below step, which is {self.step:g}, not {self.tolerance:g}")

    def init(self, key: Array, space: Space) -> DHCState:
        key = jnp.copy(jax.random.key_data(key))
        return DHCState(key, begin(space.with_start(_random_point(key, 0, space)), self.step))

    def ask(self, state: DHCState, space: Space) -> tuple[DHCState, Request]:
        return state, Request(Batch.tight(state.search.trial[None], state.search.outcome.running))

    def tell(self, state: DHCState, space: Space, request: Request, reply: Reply) -> DHCState:
        max_iterations = min(self.max_iterations or 20_000 * space.dimension, 2**31 - 1)
        search = take_value(state.search, reply.values[0], space, self.step, self.tolerance, max_iterations)
        # A start that cannot be evaluated is replaced by a random point.
        failed_starts = state.failed_starts + (search.outcome.ending == Ending.FAILED)
        retries = (search.outcome.ending == Ending.FAILED) & (failed_starts < _MAX_FAILED_STARTS)
        retry = state.search._replace(trial=_random_point(state.key, failed_starts, space))
        new = DHCState(state.key, tree_where(retries, retry, search), failed_starts)
        return tree_where(state.search.outcome.running, new, state)

    def outcome(self, state: DHCState) -> Outcome:
        return state.search.outcome


def _random_point(key: Array, number: Array | int, space: Space) -> Array:
    return space.at_shares(uniform(key, number, space.dimension))
