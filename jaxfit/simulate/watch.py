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
from jaxfit.simulate.crossings import SHARES, first_rise, unseen
from jaxfit.simulate.integrate import Integration
from jaxfit.simulate.triggers import Triggers

_MOST_AT_ONE_INSTANT = 10_000
# As a share of the time so far: two crossings this close are one, seen through rounding.
_SAME_INSTANT = 1e-11


class Watch(Triggers):
    taped = ("high",)

    def __init__(self, integration: Integration) -> None:
        super().__init__(integration)
        assert self.dynamics.automaton
        self.automaton = self.dynamics.automaton

    def begin(self, job: Lane) -> Changes:
        if job.y0.dtype != jnp.float64:
            raise InputError("a model file with events or jumps cannot be searched in float32")
        zero = jnp.zeros((), job.y0.dtype)
        return {
            **dict.fromkeys(("low", "high", "below", "above"), zero),
            **dict.fromkeys(("firings", "at_once", "narrowings", "side"), jnp.int32(0)),
            **dict.fromkeys(("crossed", "changed"), jnp.array(False)),
            "due": jnp.ones(1, bool),
            "fired_at": job.start,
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
        return {"changed": False}

    def fire(self, lane: Lane) -> Changes:
        result = self.dynamics.look(lane.t, lane.y, lane.piece, lane.args)
        y, again, overflows = result[:-2], result[-2] != 0, result[-1] != 0
        endless = (lane.at_once >= _MOST_AT_ONE_INSTANT) | (lane.steps >= lane.max_steps)
        return {
            "y": y,
            "due": again,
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
        changes = self.integration.judge(
            lane, jnp.maximum(squared, jnp.where(self._resolves(lane), doubt, 0))
        )
        found = first_rise([sample.max() for sample in samples], [jnp.array(True)] * (len(samples) + 1))
        del found["armed"]
        if self.integration.steady:  # what is at rest while an event comes nearer is not steady
            nears = jnp.any(self._change(lane, lane.t, lane.y, 1, jnp.zeros_like(lane.y)) > 0)
            changes["signs"] = jnp.where(nears, 0, changes["signs"])
        endless = (changes["failure"] == Failure.TOO_MANY_STEPS) & (lane.firings > lane.max_steps // 20)
        return {
            **changes,
            **found,
            "crossed": changes["accepted"] & found["crossed"],
            "narrowings": 0,
            "side": 0,
            "failure": jnp.where(endless, Failure.ENDLESS_EVENTS, changes["failure"]),
        }

    def is_narrowing(self, lane: Lane) -> Array:
        # An expression that leaves zero at the step's start has no root to narrow down.
        return super().is_narrowing(lane) & (lane.high > self._width(lane) ** 2)

    def cross(self, lane: Lane) -> Changes:
        values, slopes = jax.jvp(
            lambda share: self._within_step(lane, share), (lane.high,), (jnp.ones_like(lane.high),)
        )
        moving, y = self._at_root(lane, values >= values.max(), values, slopes)
        t = stop_gradient(self.reached(lane))
        interval, so_far = t - lane.fired_at, t - lane.start
        # The next condition may be met far sooner than this one was.
        cautious = jnp.minimum(lane.h, 0.05 * interval)
        return {
            "t": t + (moving - stop_gradient(moving)),
            "y": y,
            "due": True,
            "crossed": False,
            "h": jnp.where(interval > _SAME_INSTANT * jnp.maximum(so_far, lane.h_taken), cautious, lane.h),
            "fired_at": t,
            "firings": lane.firings + 1,
        } | ({"consistent": False} if self.dynamics.algebraic.any() else {})
