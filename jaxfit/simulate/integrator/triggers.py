"""The moves that find and fire events.

Each step is sampled at several points, as a condition may rise and fall again within it. The first rise
through zero is then narrowed down by the Illinois method on the solver's dense output.

An event often leaves its condition at zero, give or take an error. Until the condition has left that band,
the `slack`, it cannot fire again.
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
from jaxfit.simulate.integrator.crossings import SHARES, arm, first_rise, highest, unseen
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.integrator.stops import mean_motion
from jaxfit.simulate.jobs import as_key

_FINEST_STEP = 1e-4  # to which a condition alone cuts steps down, as a share of the whole span
_ROOT_WIDTH = 64  # in units of the rounding error
_MOST_NARROWINGS = 100
_MOST_AT_ONE_INSTANT = 100
# Intervals that shrink, as a bouncing ball's do, are given up at this share of the time so far.
_SHORTEST_INTERVAL, _MOST_SHORT_INTERVALS = 1e-7, 3
_ALGEBRAIC_SLACK = 30  # tolerances, by which an interpolated algebraic state may move when it is solved for
MOST_MISSES = 12  # steps, each shorter than the last, that pass over a whole rebound
MUCH_SHORTER = 1e20  # as a squared error


class Triggers:
    taped: tuple[str, ...] = ("due", "repeats", "armed", "high")  # the fields that undoing a transition needs

    def __init__(self, integration: Integration) -> None:
        self.integration, self.dynamics = integration, integration.dynamics
        events = np.arange(len(self.dynamics.events))[:, None]
        self._of_switches = self.dynamics.system.switch_events == events
        self._of_watched = self.dynamics.watched_events == events
        self.watches = bool(self.dynamics.watched_events.size)
        self._has_condition = np.array([event.condition is not None for event in self.dynamics.events])

    def begin(self, job: Lane) -> Changes:
        events, watched = self._of_watched.shape
        zero = jnp.zeros((), job.y0.dtype)
        return {
            **dict.fromkeys(("low", "high", "below", "above"), zero),  # a bracket, and the values at its ends
            **dict.fromkeys(
                ("firings", "at_once", "short_intervals", "misses", "narrowings", "side"), jnp.int32(0)
            ),
            **dict.fromkeys(("crossed", "changed"), jnp.array(False)),
            "due": jnp.zeros(events, bool),
            "repeats": jnp.zeros(
                events, jnp.int32
            ),  # how many of each event's times are now and still to act
            "armed": jnp.zeros(watched, bool),  # the expression was below zero when it was last seen
            "slack": jnp.zeros(watched, zero.dtype),
            "risen": jnp.zeros(watched, bool),  # it has fired, and is still within its slack
            "rebounds": jnp.zeros(watched, bool),  # and the event has turned it back
            "touched": jnp.zeros(watched, bool),  # it fell to exactly zero as another event fired
            "fired_at": job.start,
        }

    def _values(self, lane: Lane, t: Array, y: Array) -> Array:
        return self.dynamics.watched(self.integration.model_time(lane, t), y, lane.piece, lane.args)

    def _within_step(self, lane: Lane, share: Array) -> Array:
        return self._values(lane, lane.t + share * lane.h_taken, self.integration.interpolated(lane, share))

    def arrive(self, lane: Lane) -> Changes:
        """At the start of a stretch."""
        repeats = jnp.sum(self._of_switches & (lane.switch_times == lane.t), axis=1, dtype=jnp.int32)
        return {"due": lane.due | (repeats > 0), "repeats": repeats, "changed": True}

    def _acting(self, lane: Lane, one_by_one: bool) -> Array:
        """The events that act now. Those after one that has to act again wait for it."""
        if len(lane.due) == 1:
            return lane.due
        holds_up = lane.repeats > (0 if one_by_one else 1)
        return lane.due & (jnp.cumsum(holds_up, dtype=jnp.int32) == holds_up)

    def _changed_state(self, lane: Lane) -> tuple[Array, Array]:
        """The new state, and the events that have made it."""
        system = self.dynamics.system
        key = jax.random.key_data(jax.random.fold_in(as_key(lane.key), lane.firings + 2**20))
        # The change is told the event's own time, and not one that is moved into the next stretch.
        t = jnp.where(lane.time_is_frozen, lane.start, lane.t)
        if not (hasattr(lane, "d_y") and system.has_moving_times and self._of_switches.any()):
            acting = self._acting(lane, one_by_one=False)
            return self.dynamics.fire(t, lane.y, lane.piece, lane.args, acting, key), acting
        # What coincides now need not move together, so each event acts at a time with its own derivative.
        acting = self._acting(lane, one_by_one=not self.dynamics.algebraic.any())
        times = jnp.any(self._of_switches & (acting & (lane.repeats > 0))[:, None], axis=0)
        times &= lane.switch_times == lane.t
        shift = jnp.where(times.any(), mean_motion(lane.switch_times, times) + (stop_gradient(t) - t), 0)
        y = self.integration.shifted(lane, lane.y, shift)
        y = self.dynamics.fire(t + shift, y, lane.piece, lane.args, acting, key)
        return self.integration.shifted(lane, y, -shift), acting

    def fire(self, lane: Lane) -> Changes:
        y, acted = self._changed_state(lane)
        repeats = jnp.maximum(lane.repeats - acted, 0)
        still_due = (lane.due & ~acted) | (repeats > 0)
        interval = stop_gradient(lane.t) - lane.fired_at
        at_once = jnp.where(interval > 0, 0, lane.at_once + ~still_due.any())
        short = interval < _SHORTEST_INTERVAL * (lane.t - lane.start)
        short &= jnp.any(lane.due & self._has_condition)
        short_intervals = jnp.where(
            interval > 0, jnp.where(short, lane.short_intervals + 1, 0), lane.short_intervals
        )
        endless = (
            (at_once > _MOST_AT_ONE_INSTANT)
            | (short_intervals >= _MOST_SHORT_INTERVALS)
            | (lane.steps >= lane.max_steps)
        )
        failure = jnp.where(
            jnp.isfinite(y).all(),
            jnp.where(endless, Failure.ENDLESS_EVENTS, Failure.NONE),
            Failure.NOT_FINITE,
        )
        # The next condition may be met far sooner than this one was.
        cautious = jnp.minimum(lane.h, jnp.maximum(0.02 * interval, 16 * self._width(lane) * abs(lane.t)))
        return {
            "y": y,
            "due": still_due,
            "repeats": repeats,
            "changed": ~still_due.any(),
            "stale": True,
            "h": jnp.where((interval > 0) & self._has_condition.any(), cautious, lane.h),
            "misses": 0,
            "fired_at": lane.t,
            "firings": lane.firings + 1,
            "steps": lane.steps + 1,
            "at_once": at_once,
            "short_intervals": short_intervals,
            "signs": 0,
            "failure": failure,
        }

    def rearm(self, lane: Lane) -> Changes:
        """After a jump, which may itself have carried a condition past zero."""
        values = self._values(lane, lane.t, lane.y)
        due = jnp.any(self._of_watched & lane.armed & (values >= 0), axis=1)
        changes = {"armed": arm(lane.slack, lane.armed, values), "due": lane.due | due, "changed": False}
        if not self._has_condition.any():
            return changes
        algebraic, near = self.dynamics.algebraic, abs(values) <= lane.slack
        rate = jnp.where(algebraic, 0, self.integration.field(lane).rate(lane.t, lane.y))
        slopes = self._change(lane, lane.t, lane.y, 1, rate)
        if algebraic.any():  # whose rates are unknown
            slopes *= (
                self._change(lane, lane.t, lane.y, 0, uneven_direction(algebraic.astype(rate.dtype))) == 0
            )
        returns = jnp.any(self._of_watched & lane.touched & (values == 0) & (slopes > 0), axis=1)
        return changes | {
            "due": changes["due"] | returns,
            "slack": jnp.where(near, lane.slack, 0),
            "risen": lane.risen & near,
            "rebounds": lane.risen & near & (lane.rebounds | (slopes < 0)),
            "touched": False,
        }

    def _change(self, lane: Lane, t: Array, y: Array, dt: float, dy: Array) -> Array:
        return jax.jvp(lambda t, y: self._values(lane, t, y), (t, y), (jnp.full_like(t, dt), dy))[1]

    def _slack(self, lane: Lane, t: Array, y: Array) -> Array:
        """How far the errors of the state can move each expression."""
        errors = self._width(lane) * abs(y)
        errors += self.dynamics.algebraic * (
            _ALGEBRAIC_SLACK * (self.integration.atol(lane) + lane.rtol * abs(y))
        )
        return abs(self._change(lane, t, y, 0, uneven_direction(errors)))

    def judge(self, lane: Lane, squared: Array) -> Changes:
        """`Integration.judge`, and the search for the first crossing in an accepted step."""
        samples = [self._within_step(lane, jnp.asarray(share, lane.t.dtype)) for share in SHARES]
        armed_at = list(itertools.accumulate(samples, functools.partial(arm, lane.slack), initial=lane.armed))
        if self._has_condition.any():
            doubt = unseen(jnp.stack(samples), lane.slack)
            squared = jnp.maximum(squared, jnp.where(self._resolves(lane), doubt, 0))
        # A whole rebound lies between two samples: a ball would fall through the floor.
        missed = jnp.any(lane.rebounds & ~jnp.stack(armed_at).any(axis=0) & (samples[-1] > lane.slack))
        changes = self.integration.judge(lane, jnp.where(missed, MUCH_SHORTER, squared))
        accepted, failure, found = changes["accepted"], changes["failure"], first_rise(samples, armed_at)
        left = accepted & ~found["crossed"] & (abs(samples[-1]) > lane.slack)
        endless = (
            ((failure == Failure.TOO_MANY_STEPS) & (lane.firings > lane.max_steps // 20))
            | ((failure == Failure.STEP_TOO_SMALL) & lane.rebounds.any())
            | (lane.misses >= MOST_MISSES)
        )
        return {
            **changes,
            **found,
            "crossed": accepted & found["crossed"],
            "armed": jnp.where(accepted, found["armed"], lane.armed),
            "narrowings": 0,
            "side": 0,
            "misses": lane.misses + missed,
            "slack": jnp.where(left, 0, lane.slack),
            "risen": lane.risen & ~left,
            "rebounds": lane.rebounds & ~left,
            "failure": jnp.where(endless, Failure.ENDLESS_EVENTS, failure),
        }

    def _resolves(self, lane: Lane) -> Array:
        """Whether the step is long enough for a condition to cut it down."""
        horizon = jnp.where(lane.end < jnp.inf, lane.end, lane.next_time)
        return lane.h_taken > _FINEST_STEP * (horizon - lane.start)

    def _highest(self, lane: Lane, values: Array) -> Array:
        return highest(values, lane.armed)

    def _width(self, lane: Lane) -> float:
        return _ROOT_WIDTH * float(jnp.finfo(lane.t.dtype).eps)

    def is_narrowing(self, lane: Lane) -> Array:
        wide = (lane.high - lane.low > 2 * self._width(lane) * lane.high) & (lane.above > 0)
        return lane.crossed & wide & (lane.narrowings < _MOST_NARROWINGS)

    def narrow(self, lane: Lane) -> Changes:
        secant = lane.low + (lane.high - lane.low) * lane.below / (lane.below - lane.above)
        # Kept off the ends, a guess that has converged lands beyond the root and closes the bracket.
        margin = self._width(lane) * lane.high
        share = jnp.clip(secant, lane.low + margin, lane.high - margin)
        bisects = jnp.isnan(share) | ((lane.narrowings >= 12) & (lane.narrowings % 3 > 0))
        share = jnp.where(bisects, (lane.low + lane.high) / 2, share)
        value = self._highest(lane, self._within_step(lane, share))
        past = value >= 0
        return {
            "low": jnp.where(past, lane.low, share),
            "high": jnp.where(past, share, lane.high),
            "below": jnp.where(past, jnp.where(lane.side > 0, lane.below / 2, lane.below), value),
            "above": jnp.where(past, value, jnp.where(lane.side < 0, lane.above / 2, lane.above)),
            "side": jnp.where(past, 1, -1),
            "narrowings": lane.narrowings + 1,
        }

    def reached(self, lane: Lane) -> Array:
        return jnp.where(
            lane.crossed & (lane.high < 1),
            jnp.minimum(lane.t + lane.high * lane.h_taken, lane.t_new),
            lane.t_new,
        )

    def _at_root(self, lane: Lane, first: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
        """The time and the state at which the expressions that are flagged as `first` cross."""
        # The implicit function theorem: this is zero, but has the derivative of the crossing's place.
        value = jnp.sum(jnp.where(first, values, 0))
        slope = stop_gradient(jnp.sum(jnp.where(first, slopes, 0)))
        shift = (stop_gradient(value) - value) * jnp.where(slope > 1e-300, 1 / slope, 0)
        share = lane.high + shift
        return lane.t + share * lane.h_taken, self.integration.interpolated(lane, share)

    def cross(self, lane: Lane) -> Changes:
        """Commit the step as far as the crossing."""
        values, slopes = jax.jvp(
            lambda share: self._within_step(lane, share), (lane.high,), (jnp.ones_like(lane.high),)
        )
        # Two evaluations may differ in the last bit, so the highest counts even if it seems short of zero.
        first = lane.armed & (values >= highest(values, lane.armed))
        moving, y = self._at_root(lane, first, values, slopes)
        blur = self._width(lane) * abs(slopes) + self._slack(lane, *stop_gradient((moving, y)))
        # Conditions with one root fire together, however they are written.
        risen = first | (lane.armed & (values >= jnp.where(slopes > 0, -blur, 0)))
        due = jnp.any(self._of_watched & risen, axis=1)
        at_root = jnp.any(self._of_watched & (due & self._has_condition)[:, None], axis=0)
        return {
            "t": stop_gradient(self.reached(lane)) + (moving - stop_gradient(moving)),
            "y": y,
            "due": due,
            "armed": arm(lane.slack, lane.armed, values) & ~risen & ~at_root,
            "slack": jnp.where(at_root, 2 * abs(values) + blur, lane.slack),
            "risen": jnp.where(at_root, risen, lane.risen),
            "rebounds": lane.rebounds & ~at_root,
            "touched": (values == 0) & (slopes < 0) & ~at_root,
            "crossed": False,
        }
