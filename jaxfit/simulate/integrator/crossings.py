"""Finds where the condition of an event is met within a step, for `ListedEvents` and `AutomatonEvents`.

Each condition is written as a *watched expression*, and a *crossing* is where one rises through zero. Each
step is sampled at several points, as an expression may rise and fall again within it. The first rise is
bracketed between two samples, and narrowed down by the Illinois method on the solver's dense output. Places
within a step are given as fractions of it, from 0 to 1.
"""

import abc
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Lane
from jaxfit.simulate.integrator.integrate import REJECTING_ERROR, Integration, epsilon

_SAMPLED_FRACTIONS = np.linspace(0, 1, 5)
_FINEST_STEP = 1e-4  # a condition alone cuts no step below this fraction of the job's time
_GRAZING_ERROR = 1e4  # a squared error that shortens a step in which a condition may touch zero
_MAX_NARROWINGS = 100
_MAX_MISSES = 12  # the job fails if this many steps, each shorter than the last, pass over a whole rebound


class EventHandler(abc.ABC):
    """The moves for a model's events. `forward` shows where they come in a round.

    An expression *rebounds* if an event at its root has turned it around, as a bounce does a ball's height.
    The next step must then resolve its way back, however short that is, or the ball falls through the floor.

    Attributes:
        taped: The fields that an adjoint needs to undo a crossing or an event.
        root_precision: The width to which a crossing is narrowed down, in machine epsilons.
    """

    taped: tuple[str, ...]
    root_precision: int

    def __init__(self, integration: Integration) -> None:
        self.integration, self.dynamics = integration, integration.dynamics
        self.watches = bool(self.dynamics.watched_events.size)

    def begin(self, job: Lane) -> Changes:
        """The fields that all handlers have. Each adds at least `due`, `slack`, `risen` and `rebounds`."""
        return {
            # The bracket of a crossing, as fractions of the step, and the highest expression at each end.
            **dict.fromkeys(("low", "high", "low_value", "high_value"), jnp.zeros((), job.y0.dtype)),
            "narrowings": jnp.int32(0),  # how often that bracket has been narrowed
            "last_side": jnp.int32(0),  # 1 if the last narrowing moved the high end, and -1 if the low one
            "crossed": jnp.array(False),  # whether the accepted step holds a crossing
            "needs_rearming": jnp.array(False),  # the expressions must be evaluated again, after a jump
            "misses": jnp.int32(0),  # steps since the last event that were rejected for a missed rebound
            "firings": jnp.int32(0),  # how often events have fired in all
            "firings_at_instant": jnp.int32(0),  # and at this instant, to detect an endless cascade
            "fired_at": job.start,  # the time of the last event
        }

    @abc.abstractmethod
    def begin_stretch(self, lane: Lane) -> Changes:
        """Mark as `due` the events whose stated time is now."""

    @abc.abstractmethod
    def fire(self, lane: Lane) -> Changes:
        """Let the events that are due change the state."""

    @abc.abstractmethod
    def rearm(self, lane: Lane) -> Changes:
        """Look at the watched expressions after a jump of the state or the model."""

    @abc.abstractmethod
    def judge(self, lane: Lane, squared_error: Array) -> Changes:
        """Do `Integration.judge`, and bracket the first crossing in an accepted step."""

    @abc.abstractmethod
    def cross(self, lane: Lane) -> Changes:
        """Commit the step as far as the crossing, and make its events due."""

    @abc.abstractmethod
    def _watched(self, lane: Lane, t: Array, y: Array) -> Array:
        """The values of the watched expressions."""

    @abc.abstractmethod
    def _highest(self, lane: Lane, values: Array) -> Array:
        """The highest of the watched `values`, among the expressions that can fire."""

    def _watched_within_step(self, lane: Lane, fraction: Array) -> Array:
        return self._watched(
            lane, lane.t + fraction * lane.h_taken, self.integration.interpolated(lane, fraction)
        )

    def _slopes(self, lane: Lane, t: Array, y: Array, dt: float, dy: Array) -> Array:
        """The derivatives of the watched expressions in the direction `(dt, dy)`."""
        return jax.jvp(lambda t, y: self._watched(lane, t, y), (t, y), (jnp.full_like(t, dt), dy))[1]

    def _differential_rate(self, lane: Lane) -> Array:
        return jnp.where(self.dynamics.algebraic, 0, self.integration.field(lane).rate(lane.t, lane.y))

    def _root_width(self, lane: Lane) -> float:
        return self.root_precision * epsilon(lane)

    def _sample_step(self, lane: Lane) -> list[Array]:
        fractions = (jnp.asarray(fraction, lane.t.dtype) for fraction in _SAMPLED_FRACTIONS)
        return [self._watched_within_step(lane, fraction) for fraction in fractions]

    def _with_sampling_error(self, lane: Lane, squared_error: Array, samples: Array, slack: Array) -> Array:
        """Raise the error above 1 if an expression may cross zero and return between two samples."""
        sizes, curvatures = abs(samples), jnp.diff(samples, 2, axis=0)
        # Either it varies so much faster than the state that the samples do not resolve it...
        fourth_difference = abs(jnp.diff(curvatures, 2, axis=0)[0])
        roughness = jnp.max(jnp.where(fourth_difference > 0, fourth_difference / sizes.max(axis=0), 0))
        # ...or it turns close to zero: two samples lie nearer to it than their curvature can carry them.
        side, nearby = jnp.sign(samples[:-1]), jnp.concatenate([curvatures[:1], curvatures, curvatures[-1:]])
        sag = jnp.maximum(side * nearby[:-1], side * nearby[1:])
        grazes = (side * samples[1:] > 0) & (sizes[:-1] > slack) & (sag > sizes[:-1] + sizes[1:])
        sampling_error = jnp.maximum((4 * roughness) ** 2, _GRAZING_ERROR * grazes.any())
        horizon = jnp.where(lane.end < jnp.inf, lane.end, lane.next_time)
        can_be_cut = lane.h_taken > _FINEST_STEP * (horizon - lane.start)
        return jnp.maximum(squared_error, jnp.where(can_be_cut, sampling_error, 0))

    def _judge(self, lane: Lane, squared_error: Array, bracket: Changes, misses_rebound: Array) -> Changes:
        """Judge the step, and keep the `bracket` of its first crossing, which `first_rise` has found."""
        changes = self.integration.judge(lane, jnp.where(misses_rebound, REJECTING_ERROR, squared_error))
        failure = changes["failure"]
        is_endless = (
            ((failure == Failure.TOO_MANY_STEPS) & (lane.firings > lane.max_steps // 20))
            | ((failure == Failure.STEP_TOO_SMALL) & lane.rebounds.any())
            | (lane.misses >= _MAX_MISSES)
        )
        return {
            **changes,
            **bracket,
            "crossed": changes["accepted"] & bracket["crossed"],
            "narrowings": 0,
            "last_side": 0,
            "misses": lane.misses + misses_rebound,
            "failure": jnp.where(is_endless, Failure.ENDLESS_EVENTS, failure),
        }

    def is_narrowing(self, lane: Lane) -> Array:
        is_wide = (lane.high - lane.low > 2 * self._root_width(lane) * lane.high) & (lane.high_value > 0)
        return lane.crossed & is_wide & (lane.narrowings < _MAX_NARROWINGS)

    def narrow(self, lane: Lane) -> Changes:
        """One step of the Illinois method, or of bisection if that is slow."""
        low_value, high_value = lane.low_value, lane.high_value
        secant = lane.low + (lane.high - lane.low) * low_value / (low_value - high_value)
        # Kept off the ends, a guess that has converged lands beyond the root and closes the bracket.
        margin = self._root_width(lane) * lane.high
        fraction = jnp.clip(secant, lane.low + margin, lane.high - margin)
        bisects = jnp.isnan(fraction) | ((lane.narrowings >= 12) & (lane.narrowings % 3 > 0))
        fraction = jnp.where(bisects, (lane.low + lane.high) / 2, fraction)
        value = self._highest(lane, self._watched_within_step(lane, fraction))
        is_past = value >= 0
        # The value at an end that stays twice in a row is halved.
        low_value = jnp.where(lane.last_side > 0, low_value / 2, low_value)
        high_value = jnp.where(lane.last_side < 0, high_value / 2, high_value)
        return {
            "low": jnp.where(is_past, lane.low, fraction),
            "high": jnp.where(is_past, fraction, lane.high),
            "low_value": jnp.where(is_past, low_value, value),
            "high_value": jnp.where(is_past, value, high_value),
            "last_side": jnp.where(is_past, 1, -1),
            "narrowings": lane.narrowings + 1,
        }

    def time_reached(self, lane: Lane) -> Array:
        """The time of the crossing, or else of the step's end."""
        at_crossing = jnp.minimum(lane.t + lane.high * lane.h_taken, lane.t_new)
        return jnp.where(lane.crossed & (lane.high < 1), at_crossing, lane.t_new)

    def _watched_at_crossing(self, lane: Lane) -> tuple[Array, Array]:
        """The values of the expressions, and their derivatives by the fraction of the step."""
        watched = functools.partial(self._watched_within_step, lane)
        return jax.jvp(watched, (lane.high,), (jnp.ones_like(lane.high),))

    def _root(self, lane: Lane, is_first: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
        """The time and the state at which the flagged expressions cross, with their derivatives."""
        value = jnp.sum(jnp.where(is_first, values, 0))
        slope = stop_gradient(jnp.sum(jnp.where(is_first, slopes, 0)))
        # `shift` is 0, with the derivative that the implicit function theorem gives the crossing's place.
        shift = (stop_gradient(value) - value) * jnp.where(slope > 1e-300, 1 / slope, 0)
        fraction = lane.high + shift
        return lane.t + fraction * lane.h_taken, self.integration.interpolated(lane, fraction)


def highest(values: Array, is_included: Array) -> Array:
    """The highest of the values that are included."""
    return jnp.max(jnp.where(is_included, values, -jnp.inf))


def first_rise(samples: Sequence[Array], armed_before: Sequence[Array]) -> Changes:
    """Bracket the first rise of an armed expression, and say which are `armed` just before it.

    `armed_before` says which are armed before each sample, and has one more entry for the step's end.
    """
    bracket: Changes = {"crossed": False, "armed": armed_before[-1], "high": 1.0}
    bracket |= dict.fromkeys(("low", "low_value", "high_value"), 0.0)
    for index in reversed(range(len(samples))):  # so that an earlier rise replaces a later one
        previous, armed = max(index - 1, 0), armed_before[index]
        candidate: Changes = {
            "crossed": True,
            "armed": armed,
            "low": float(_SAMPLED_FRACTIONS[previous]),
            "high": float(_SAMPLED_FRACTIONS[index]),
            "low_value": highest(samples[previous], armed),
            "high_value": highest(samples[index], armed),
        }
        has_risen = candidate["high_value"] >= 0
        bracket = {name: jnp.where(has_risen, value, bracket[name]) for name, value in candidate.items()}
    return bracket
