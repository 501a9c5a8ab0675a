"""The moves that run the `Automaton` of a model from a file.

The automaton keeps all that it has to remember in extra elements of the state, its *records*. So nothing has
to be armed as in `events`: every watched expression is negative when a step begins, and the step is cut where
the first one reaches zero.
"""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure, InputError
from jaxfit.lanes.program import Changes, Lane
from jaxfit.simulate.dynamics import uneven_direction
from jaxfit.simulate.integrator.crossings import EventHandler, first_rise
from jaxfit.simulate.integrator.integrate import Integration

_MAX_AT_ONE_INSTANT = 10_000
_SAME_INSTANT = 1e-11  # two crossings within this fraction of the time so far differ only by rounding
# Events accumulate if the interval between them shrinks this often, below this fraction of the time.
_MAX_SHRINKINGS, _SHORT_INTERVAL = 3, 1e-6
# That is no failure if their changes vanish too, below this fraction of a state's largest change. The state
# then has a limit, from which the SBML Test Suite expects the model to go on.
_VANISHING_CHANGE = 1e-2


class AutomatonEvents(EventHandler):
    """The automaton is the model's only event. It stays `due` for as long as it asks to act again."""

    taped = ("high",)
    root_precision = 8

    def __init__(self, integration: Integration) -> None:
        super().__init__(integration)
        assert self.dynamics.automaton
        self._records = self.dynamics.automaton.records
        self._model_states = int((~self.dynamics.algebraic).sum()) - self._records  # they come first

    def begin(self, job: Lane) -> Changes:
        if job.y0.dtype != jnp.float64:
            raise InputError("a model file with events or jumps cannot be searched in float32")
        dtype, expressions = job.y0.dtype, self.dynamics.watched_count
        return super().begin(job) | {
            "due": jnp.ones(1, bool),  # the automaton acts at the start
            # To tell whether events accumulate:
            "shrinkings": jnp.int32(0),  # how often a short interval between events was the shortest so far
            "shortest_interval": jnp.full((), jnp.inf, dtype),  # among the short ones that have come in a row
            "change_persists": jnp.array(False),  # a change at the last instant has not vanished
            "largest_change": jnp.zeros(self._model_states, dtype),  # that any event has made to each state
            # For each watched expression:
            "slack": jnp.zeros(expressions, dtype),  # within this it is zero but for rounding
            "risen": jnp.zeros(expressions, bool),  # it has crossed at this instant
            "rebounds": jnp.zeros(expressions, bool),  # the event has turned it around; see `EventHandler`
        }

    def _watched(self, lane: Lane, t: Array, y: Array) -> Array:
        return self.dynamics.watched(t, y, lane.piece, lane.args)

    def _highest(self, lane: Lane, values: Array) -> Array:
        return values.max()

    def begin_stretch(self, lane: Lane) -> Changes:
        return {"due": lane.due | jnp.any(lane.switch_times == lane.t)}

    def fire(self, lane: Lane) -> Changes:
        result = self.dynamics.run_automaton(lane.t, lane.y, lane.piece, lane.args)
        # The new state is followed by two flags; see `Automaton`.
        y, acts_again, overflows = result[:-2], result[-2] != 0, result[-1] != 0
        is_endless = (lane.firings_at_instant >= _MAX_AT_ONE_INSTANT) | (lane.steps >= lane.max_steps)
        is_endless |= lane.shrinkings >= _MAX_SHRINKINGS
        change, size = abs((y - lane.y)[: self._model_states]), abs(y[: self._model_states])
        persists = (change >= _VANISHING_CHANGE * lane.largest_change) & (change > _SAME_INSTANT * size)
        return {
            "y": y,
            "change_persists": lane.change_persists | persists.any(),
            "largest_change": jnp.maximum(lane.largest_change, change),
            "due": acts_again,
            "needs_rearming": ~acts_again,
            "rate_is_stale": True,
            "streak": 0,
            "firings_at_instant": jnp.where(acts_again, lane.firings_at_instant + 1, 0),
            "failure": jnp.select(
                [overflows, ~jnp.isfinite(y).all(), is_endless],
                [Failure.TOO_MANY_PENDING, Failure.NOT_FINITE, Failure.ENDLESS_EVENTS],
                Failure.NONE,
            ),
        }

    def rearm(self, lane: Lane) -> Changes:
        """When the automaton has finished at an instant, note the expressions that rebound."""
        if not self.watches:
            return {"needs_rearming": False}
        values = self._watched(lane, lane.t, lane.y)
        slopes = self._slopes(lane, lane.t, lane.y, 1, self._differential_rate(lane))
        term_sizes = abs(self._slopes(lane, lane.t, lane.y, 0, uneven_direction(abs(lane.y))))
        rounding = _SAME_INSTANT * (term_sizes + abs(slopes) * (lane.t - lane.start))
        slack = jnp.where(lane.risen, rounding, lane.slack)
        # The automaton negates an expression once it has crossed. So a rebound shows as a renewed rise.
        rebounds = jnp.where(lane.risen, slopes > 0, lane.rebounds) & (values >= -slack)
        return {"needs_rearming": False, "risen": False, "slack": slack, "rebounds": rebounds}

    def judge(self, lane: Lane, squared_error: Array) -> Changes:
        # The error is a mean over the states, and must not be diluted by the automaton's records.
        squared_error *= len(lane.y) / max(len(lane.y) - self._records, 1)
        if not self.watches:
            return self.integration.judge(lane, squared_error)
        samples = self._sample_step(lane)
        stacked = jnp.stack(samples)
        squared_error = self._with_sampling_error(lane, squared_error, stacked, jnp.zeros_like(samples[0]))
        # The rebound lies between two samples, or rounding hides it.
        misses_rebound = jnp.any(lane.rebounds & (stacked < 0).all(axis=0) & (samples[-1] < -2 * lane.slack))
        highest = [sample.max() for sample in samples]
        bracket = first_rise(highest, armed_before=[jnp.array(True)] * (len(samples) + 1))
        del bracket["armed"]  # this handler has no such field
        changes = self._judge(lane, squared_error, bracket, misses_rebound)
        if self.integration.steady:  # a state at rest is not steady while time brings an event nearer
            approaches = jnp.any(self._slopes(lane, lane.t, lane.y, 1, jnp.zeros_like(lane.y)) > 0)
            changes["streak"] = jnp.where(approaches, 0, changes["streak"])
        return changes

    def is_narrowing(self, lane: Lane) -> Array:
        # An expression that leaves zero at the step's start has no root to narrow down.
        return super().is_narrowing(lane) & (lane.high > self._root_width(lane) ** 2)

    def cross(self, lane: Lane) -> Changes:
        values, slopes = self._watched_at_crossing(lane)
        is_first = values >= values.max()
        root, y = self._root(lane, is_first, values, slopes)
        t = stop_gradient(self.time_reached(lane))
        interval, elapsed = t - lane.fired_at, t - lane.start
        # The next condition may be met far sooner than this one was.
        cautious_h = jnp.minimum(lane.h, 0.05 * interval)
        is_new_instant = interval > _SAME_INSTANT * jnp.maximum(elapsed, lane.h_taken)
        is_short = interval < _SHORT_INTERVAL * elapsed
        shrinks = is_new_instant & is_short & (interval < 0.999 * lane.shortest_interval)
        changes = {
            "t": t + (root - stop_gradient(root)),
            "y": y,
            "due": True,
            "crossed": False,
            "accepted": False,
            "h": jnp.where(is_new_instant, cautious_h, lane.h),
            "shrinkings": jnp.where(is_short, lane.shrinkings + (shrinks & lane.change_persists), 0),
            "change_persists": lane.change_persists & ~is_new_instant,
            "shortest_interval": jnp.select([shrinks, is_short], [interval, lane.shortest_interval], jnp.inf),
            "risen": is_first,
            "misses": 0,
            "fired_at": t,
            "firings": lane.firings + 1,
        }
        if self.dynamics.algebraic.any():  # the automaton must not read interpolated algebraic states
            changes["consistent"] = False
        return changes
