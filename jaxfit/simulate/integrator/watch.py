"""The moves that run an `Automaton`.

It keeps in the state all that it has to remember, so unlike `Triggers` these moves arm nothing: every watched
expression is negative when a step begins, and the step is cut where the first one reaches zero.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure, InputError
from jaxfit.lanes.program import Changes, Lane
from jaxfit.simulate.dynamics import uneven_direction
from jaxfit.simulate.integrator.crossings import SHARES, first_rise, unseen
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.integrator.triggers import MOST_MISSES, MUCH_SHORTER, Triggers

_MOST_AT_ONE_INSTANT = 10_000
# As a share of the time so far: two crossings this close are one, seen through rounding.
_SAME_INSTANT = 1e-11
# Events accumulate if, below this share of the time so far, the interval between them shrinks so often.
_SHORT_INTERVAL, _MOST_SHRINKINGS = 1e-6, 3
# If their changes vanish too, the state has a limit, from which the SBML Test Suite has the model go on.
_VANISHED = 1e-2  # as a share of a state's largest change


class Watch(Triggers):
    taped = ("high",)

    def __init__(self, integration: Integration) -> None:
        super().__init__(integration)
        assert self.dynamics.automaton
        self.automaton = self.dynamics.automaton
        self._own_states = int((~self.dynamics.algebraic).sum()) - self.automaton.records

    def begin(self, job: Lane) -> Changes:
        if job.y0.dtype != jnp.float64:
            raise InputError("a model file with events or jumps cannot be searched in float32")
        zero, watched = jnp.zeros((), job.y0.dtype), self.dynamics.watched_count
        return {
            **dict.fromkeys(("low", "high", "below", "above"), zero),
            **dict.fromkeys(
                ("firings", "at_once", "narrowings", "side", "misses", "shrinkings"), jnp.int32(0)
            ),
            **dict.fromkeys(("crossed", "changed"), jnp.array(False)),
            "due": jnp.ones(1, bool),
            "fired_at": job.start,
            "lasts": jnp.array(False),  # a change at the last instant has not vanished
            "shortest": zero + jnp.inf,  # of the short intervals that have come in a row
            "largest_change": jnp.zeros(self._own_states, zero.dtype),
            "slack": jnp.zeros(watched, zero.dtype),  # within which an expression is zero but for rounding
            "risen": jnp.zeros(watched, bool),  # it has crossed at this instant
            "rebounds": jnp.zeros(watched, bool),  # and an event has turned it, so that it must cross back
        }

    def _values(self, lane: Lane, t: Array, y: Array) -> Array:
        return self.dynamics.watched(t, y, lane.piece, lane.args)

    def _highest(self, lane: Lane, values: Array) -> Array:
        return values.max()

    def _width(self, lane: Lane) -> float:
        return 8 * float(jnp.finfo(lane.t.dtype).eps)

    def arrive(self, lane: Lane) -> Changes:
        return {"due": lane.due | jnp.any(lane.switch_times == lane.t)}

    def rearm(self, lane: Lane) -> Changes:
        """After the last look at an instant, note the expressions that rebound, as a ball's height does."""
        if not self.watches:
            return {"changed": False}
        values = self._values(lane, lane.t, lane.y)
        rate = jnp.where(self.dynamics.algebraic, 0, self.integration.field(lane).rate(lane.t, lane.y))
        slopes = self._change(lane, lane.t, lane.y, 1, rate)
        terms = abs(self._change(lane, lane.t, lane.y, 0, uneven_direction(abs(lane.y))))
        slack = jnp.where(
            lane.risen, _SAME_INSTANT * (terms + abs(slopes) * (lane.t - lane.start)), lane.slack
        )
        rebounds = jnp.where(lane.risen, slopes > 0, lane.rebounds) & (values >= -slack)
        return {"changed": False, "risen": False, "slack": slack, "rebounds": rebounds}

    def fire(self, lane: Lane) -> Changes:
        result = self.dynamics.run_automaton(lane.t, lane.y, lane.piece, lane.args)
        y, again, overflows = result[:-2], result[-2] != 0, result[-1] != 0
        endless = (lane.at_once >= _MOST_AT_ONE_INSTANT) | (lane.steps >= lane.max_steps)
        change, size = (abs(part[: self._own_states]) for part in (y - lane.y, y))
        lasts = (change >= _VANISHED * lane.largest_change) & (change > _SAME_INSTANT * size)
        endless |= lane.shrinkings >= _MOST_SHRINKINGS
        return {
            "y": y,
            "lasts": lane.lasts | lasts.any(),
            "largest_change": jnp.maximum(lane.largest_change, change),
            "due": again,
            "changed": ~again,
            "stale": True,
            "signs": 0,
            "at_once": jnp.where(again, lane.at_once + 1, 0),
            "failure": jnp.select(
                [overflows, ~jnp.isfinite(y).all(), endless],
                [Failure.TOO_MANY_PENDING, Failure.NOT_FINITE, Failure.ENDLESS_EVENTS],
                Failure.NONE,
            ),
        }

    def judge(self, lane: Lane, squared: Array) -> Changes:
        # The error is a mean over the states, which the automaton's records must not thin out.
        squared *= len(lane.y) / max(len(lane.y) - self.automaton.records, 1)
        if not self.watches:
            return self.integration.judge(lane, squared)
        samples = [self._within_step(lane, jnp.asarray(share, lane.t.dtype)) for share in SHARES]
        doubt = unseen(jnp.stack(samples), jnp.zeros_like(samples[0]))
        squared = jnp.maximum(squared, jnp.where(self._resolves(lane), doubt, 0))
        # The rebound lies between two samples, or rounding hides it: a ball would sink through the floor.
        missed = jnp.any(
            lane.rebounds & (jnp.stack(samples) < 0).all(axis=0) & (samples[-1] < -2 * lane.slack)
        )
        changes = self.integration.judge(lane, jnp.where(missed, MUCH_SHORTER, squared))
        found = first_rise([sample.max() for sample in samples], [jnp.array(True)] * (len(samples) + 1))
        del found["armed"]
        if self.integration.steady:  # what is at rest while an event comes nearer is not steady
            nears = jnp.any(self._change(lane, lane.t, lane.y, 1, jnp.zeros_like(lane.y)) > 0)
            changes["signs"] = jnp.where(nears, 0, changes["signs"])
        endless = (
            ((changes["failure"] == Failure.TOO_MANY_STEPS) & (lane.firings > lane.max_steps // 20))
            | ((changes["failure"] == Failure.STEP_TOO_SMALL) & lane.rebounds.any())
            | (lane.misses >= MOST_MISSES)
        )
        return {
            **changes,
            **found,
            "crossed": changes["accepted"] & found["crossed"],
            "narrowings": 0,
            "side": 0,
            "misses": lane.misses + missed,
            "failure": jnp.where(endless, Failure.ENDLESS_EVENTS, changes["failure"]),
        }

    def is_narrowing(self, lane: Lane) -> Array:
        # An expression that leaves zero at the step's start has no root to narrow down.
        return super().is_narrowing(lane) & (lane.high > self._width(lane) ** 2)

    def cross(self, lane: Lane) -> Changes:
        values, slopes = jax.jvp(
            lambda share: self._within_step(lane, share), (lane.high,), (jnp.ones_like(lane.high),)
        )
        first = values >= values.max()
        moving, y = self._at_root(lane, first, values, slopes)
        t = stop_gradient(self.reached(lane))
        interval, so_far = t - lane.fired_at, t - lane.start
        # The next condition may be met far sooner than this one was.
        cautious = jnp.minimum(lane.h, 0.05 * interval)
        is_new = interval > _SAME_INSTANT * jnp.maximum(so_far, lane.h_taken)
        is_short = interval < _SHORT_INTERVAL * so_far
        shrinks = is_new & is_short & (interval < 0.999 * lane.shortest)
        return {
            "t": t + (moving - stop_gradient(moving)),
            "y": y,
            "due": True,
            "crossed": False,
            "h": jnp.where(is_new, cautious, lane.h),
            "shrinkings": jnp.where(is_short, lane.shrinkings + (shrinks & lane.lasts), 0),
            "lasts": lane.lasts & ~is_new,
            "shortest": jnp.select([shrinks, is_short], [interval, lane.shortest], jnp.inf),
            "risen": first,
            "misses": 0,
            "fired_at": t,
            "firings": lane.firings + 1,
        } | ({"consistent": False} if self.dynamics.algebraic.any() else {})
