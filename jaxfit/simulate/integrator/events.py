"""The moves that fire the `Event`s which a user has listed.

An expression fires only while it is `armed`, which it becomes when it is clearly below zero. An event often
leaves its expression at zero, give or take an error, and the size of that error is the expression's `slack`.
It is armed again only when it has fallen below `-slack`, so that rounding cannot fire the event twice.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Lane
from jaxfit.simulate.dynamics import uneven_direction
from jaxfit.simulate.integrator.crossings import EventHandler, first_rise, highest
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.integrator.stops import mean_motion
from jaxfit.simulate.jobs import as_key

_MAX_AT_ONE_INSTANT = 100
# Events accumulate, as bounces do, if this many intervals in a row are below this fraction of the time.
_MAX_SHORT_INTERVALS, _SHORT_INTERVAL = 3, 1e-7
_ALGEBRAIC_SLACK = (
    30  # an interpolated algebraic state may move by this many tolerances when it is solved for
)


class ListedEvents(EventHandler):
    """An event *owns* its stated times, or one watched expression for each direction of its condition."""

    taped = ("due", "repeats", "armed", "high")
    root_precision = 64

    def __init__(self, integration: Integration) -> None:
        super().__init__(integration)
        numbers = np.arange(len(self.dynamics.events))[:, None]
        self._owns_time = self.dynamics.system.switch_events == numbers  # [event, switch time]
        self._owns_expression = self.dynamics.watched_events == numbers  # [event, watched expression]
        self._has_condition = np.array([event.condition is not None for event in self.dynamics.events])

    def begin(self, job: Lane) -> Changes:
        events, expressions = self._owns_expression.shape
        return super().begin(job) | {
            "short_intervals": jnp.int32(0),  # very short intervals between events, in a row
            # For each event:
            "due": jnp.zeros(events, bool),  # it has yet to fire at this instant
            "repeats": jnp.zeros(events, jnp.int32),  # how often, if its list of times holds this instant
            # For each watched expression:
            "armed": jnp.zeros(expressions, bool),
            "slack": jnp.zeros(expressions, job.y0.dtype),
            "risen": jnp.zeros(expressions, bool),  # it has fired, and is still within its slack
            "rebounds": jnp.zeros(expressions, bool),  # the event has turned it around; see `EventHandler`
            "touched": jnp.zeros(expressions, bool),  # it fell to exactly zero as another event fired
        }

    def _watched(self, lane: Lane, t: Array, y: Array) -> Array:
        return self.dynamics.watched(self.integration.model_time(lane, t), y, lane.piece, lane.args)

    def _highest(self, lane: Lane, values: Array) -> Array:
        return highest(values, lane.armed)

    def _events_of(self, expression_flags: Array) -> Array:
        """For each event, whether any of its expressions is flagged."""
        return jnp.any(self._owns_expression & expression_flags, axis=1)

    def begin_stretch(self, lane: Lane) -> Changes:
        repeats = jnp.sum(self._owns_time & (lane.switch_times == lane.t), axis=1, dtype=jnp.int32)
        return {"due": lane.due | (repeats > 0), "repeats": repeats, "needs_rearming": True}

    def _acting(self, lane: Lane, one_by_one: bool) -> Array:
        """The events that act in this round. Those listed after one that has to act again wait for it."""
        if len(lane.due) == 1:
            return lane.due
        blocks_others = lane.repeats > (0 if one_by_one else 1)
        return lane.due & (jnp.cumsum(blocks_others, dtype=jnp.int32) == blocks_others)

    def _changed_state(self, lane: Lane) -> tuple[Array, Array]:
        """The state after this round's events, and which events those are."""
        integration, dynamics = self.integration, self.dynamics
        # Each firing gets a fresh key. The offset skips the stream's start, which gave the first clocks.
        key = jax.random.key_data(jax.random.fold_in(as_key(lane.key), lane.firings + 2**20))
        # The user's `change` gets the exact time of the event, which `model_time` would move a little on.
        t = jnp.where(lane.time_is_frozen, lane.start, lane.t)
        if not (integration.has_tangents and dynamics.system.has_moving_times and self._owns_time.any()):
            acting = self._acting(lane, one_by_one=False)
            return dynamics.fire(t, lane.y, lane.piece, lane.args, acting, key), acting
        # Times that coincide need not move together, so each event acts at a time with its own derivative.
        # `shift` has the value zero and that derivative. The state is moved there, changed, and moved back.
        acting = self._acting(lane, one_by_one=not dynamics.algebraic.any())
        is_its_time = jnp.any(self._owns_time & (acting & (lane.repeats > 0))[:, None], axis=0)
        is_its_time &= lane.switch_times == lane.t
        shift = mean_motion(lane.switch_times, is_its_time) + (stop_gradient(t) - t)
        shift = jnp.where(is_its_time.any(), shift, 0)
        y = integration.shifted(lane, lane.y, shift)
        y = dynamics.fire(t + shift, y, lane.piece, lane.args, acting, key)
        return integration.shifted(lane, y, -shift), acting

    def fire(self, lane: Lane) -> Changes:
        y, acted = self._changed_state(lane)
        repeats = jnp.maximum(lane.repeats - acted, 0)
        still_due = (lane.due & ~acted) | (repeats > 0)
        interval = stop_gradient(lane.t) - lane.fired_at
        firings_at_instant = jnp.where(interval > 0, 0, lane.firings_at_instant + ~still_due.any())
        is_short = interval < _SHORT_INTERVAL * (lane.t - lane.start)
        is_short &= jnp.any(lane.due & self._has_condition)
        short_intervals = jnp.where(is_short, lane.short_intervals + 1, 0)
        short_intervals = jnp.where(interval > 0, short_intervals, lane.short_intervals)
        is_endless = (
            (firings_at_instant > _MAX_AT_ONE_INSTANT)
            | (short_intervals >= _MAX_SHORT_INTERVALS)
            | (lane.steps >= lane.max_steps)
        )
        failure = jnp.where(is_endless, Failure.ENDLESS_EVENTS, Failure.NONE)
        # The next condition may be met far sooner than this one was.
        shortest = 16 * self._root_width(lane) * abs(lane.t)
        cautious_h = jnp.minimum(lane.h, jnp.maximum(0.02 * interval, shortest))
        h = jnp.where((interval > 0) & self._has_condition.any(), cautious_h, lane.h)
        return {
            "y": y,
            "due": still_due,
            "repeats": repeats,
            "needs_rearming": ~still_due.any(),
            "rate_is_stale": True,
            "h": self.integration.first_step_size(lane, h),
            "misses": 0,
            "fired_at": lane.t,
            "firings": lane.firings + 1,
            "steps": lane.steps + 1,
            "firings_at_instant": firings_at_instant,
            "short_intervals": short_intervals,
            "streak": 0,
            "failure": jnp.where(jnp.isfinite(y).all(), failure, Failure.NOT_FINITE),
        }

    def rearm(self, lane: Lane) -> Changes:
        """A jump may itself have carried a condition past zero, which fires its event."""
        values = self._watched(lane, lane.t, lane.y)
        due = lane.due | self._events_of(lane.armed & (values >= 0))
        changes = {"armed": _armed(lane.slack, lane.armed, values), "due": due, "needs_rearming": False}
        if not self._has_condition.any():
            return changes
        algebraic, is_near_zero = self.dynamics.algebraic, abs(values) <= lane.slack
        slopes = self._slopes(lane, lane.t, lane.y, 1, self._differential_rate(lane))
        if algebraic.any():  # their rates are unknown, and so is the slope of an expression that reads one
            direction = uneven_direction(algebraic.astype(lane.y.dtype))
            slopes *= self._slopes(lane, lane.t, lane.y, 0, direction) == 0
        return changes | {
            "due": due | self._events_of(lane.touched & (values == 0) & (slopes > 0)),
            "slack": jnp.where(is_near_zero, lane.slack, 0),
            "risen": lane.risen & is_near_zero,
            "rebounds": lane.risen & is_near_zero & (lane.rebounds | (slopes < 0)),
            "touched": False,
        }

    def judge(self, lane: Lane, squared_error: Array) -> Changes:
        if not self.watches:
            return self.integration.judge(lane, squared_error)
        samples = self._sample_step(lane)
        arm = functools.partial(_armed, lane.slack)
        armed_before = list(itertools.accumulate(samples, arm, initial=lane.armed))
        if self._has_condition.any():
            squared_error = self._with_sampling_error(lane, squared_error, jnp.stack(samples), lane.slack)
        was_ever_armed = jnp.stack(armed_before).any(axis=0)
        misses_rebound = jnp.any(lane.rebounds & ~was_ever_armed & (samples[-1] > lane.slack))
        changes = self._judge(lane, squared_error, first_rise(samples, armed_before), misses_rebound)
        leaves_slack = changes["accepted"] & ~changes["crossed"] & (abs(samples[-1]) > lane.slack)
        return changes | {
            "armed": jnp.where(changes["accepted"], changes["armed"], lane.armed),
            "slack": jnp.where(leaves_slack, 0, lane.slack),
            "risen": lane.risen & ~leaves_slack,
            "rebounds": lane.rebounds & ~leaves_slack,
        }

    def _effect_of_errors(self, lane: Lane, t: Array, y: Array) -> Array:
        """How far the errors of the state can move each expression."""
        errors = self._root_width(lane) * abs(y)
        tolerance = self.integration.atol(lane) + lane.rtol * abs(y)
        errors += self.dynamics.algebraic * (_ALGEBRAIC_SLACK * tolerance)
        return abs(self._slopes(lane, t, y, 0, uneven_direction(errors)))

    def cross(self, lane: Lane) -> Changes:
        values, slopes = self._watched_at_crossing(lane)
        # Two evaluations may differ in the last bit, so the highest counts even if it seems short of zero.
        is_first = lane.armed & (values >= highest(values, lane.armed))
        root, y = self._root(lane, is_first, values, slopes)
        uncertainty = self._root_width(lane) * abs(slopes)
        uncertainty += self._effect_of_errors(lane, *stop_gradient((root, y)))
        # Conditions with one root fire together, however they are written.
        risen = is_first | (lane.armed & (values >= jnp.where(slopes > 0, -uncertainty, 0)))
        due = self._events_of(risen)
        is_at_root = jnp.any(self._owns_expression & (due & self._has_condition)[:, None], axis=0)
        return {
            "t": stop_gradient(self.time_reached(lane)) + (root - stop_gradient(root)),
            "y": y,
            "due": due,
            "armed": _armed(lane.slack, lane.armed, values) & ~risen & ~is_at_root,
            "slack": jnp.where(is_at_root, 2 * abs(values) + uncertainty, lane.slack),
            "risen": jnp.where(is_at_root, risen, lane.risen),
            "rebounds": lane.rebounds & ~is_at_root,
            "touched": (values == 0) & (slopes < 0) & ~is_at_root,
            "crossed": False,
            "accepted": False,
        }


def _armed(slack: Array, was_armed: Array, values: Array) -> Array:
    """An expression can fire once it has been clearly below zero, and until it reaches zero."""
    return (values < -slack) | (was_armed & (values < 0))
