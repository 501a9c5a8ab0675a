"""Where the steps of a job must end, beside the times that the model states, and how those ends move.

They end at each switch that is found in the model's graph. If the model may hide a pulse, they also end at
each output, and none is longer than a share of the simulation.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.lanes.program import Changes, Lane
from jaxfit.simulate.discontinuities.instants import rounding
from jaxfit.simulate.dynamics import Dynamics

FEWEST_STEPS = 16  # of a model that may hide a pulse
SEARCHES = 64  # for a switch without a closed form, in one simulation
_LAST_SEARCH = 1e12  # the time after which a steady state is not searched for such a switch any more
_STRETCHING = 1.1  # by which a step may grow to arrive at a stop


class Stops:
    def __init__(self, dynamics: Dynamics, max_step_size: float) -> None:
        self._system, self._max_step_size = dynamics.system, max_step_size
        self._dependence = dynamics.system.time_dependence[dynamics.stage]
        has_conditions = any(event.condition for event in dynamics.events) and not dynamics.automaton
        self._state_jumps = has_conditions or bool(dynamics.algebraic.any())
        # Such an event makes up for a time that moves otherwise than the stop, which a switch cannot.
        self._events_move_alone = not (dynamics.automaton or dynamics.algebraic.any())
        self.finds_switches = bool(self._dependence.switches)
        self.shortens_steps = self._dependence.may_hide_pulse or max_step_size < math.inf

    def first(self, lane: Lane, stated: Array, span: Array) -> Array:
        """The end of the stretch that begins now: the `stated` one, or a switch before it."""
        if not self.finds_switches:
            return stated
        elapsed = lane.t - lane.start
        has_end = (lane.end < jnp.inf) & (span > 0)
        reach = jnp.where(has_end, span / SEARCHES, jnp.maximum(elapsed, 1) / 4)
        after = lane.t + rounding(lane.t, lane.start)
        switch = self._dependence.next_switch(after, span, reach, lane.piece, lane.args)
        width = rounding(switch, lane.start)
        comes = (switch + width < stated) & ~lane.time_is_frozen
        if self._dependence.searches:
            comes &= has_end | (elapsed < _LAST_SEARCH)
        # If the state can jump with the switch, an output at the same time must see that.
        return jnp.where(comes, switch - width / 2 if self._state_jumps else switch, stated)

    def margin(self, lane: Lane, t: Array, least: Array, length: Array) -> Array:
        """How far from `t`, an end of a stretch of that length, the model is asked at the nearest."""
        if not self.finds_switches:
            return least
        return jnp.minimum(jnp.maximum(least, 2 * rounding(t, lane.start)), length / 2)

    def moving(self, lane: Lane, span: Array) -> Array:
        """The stretch's end, with the derivative of the switch that lies there."""
        if not (self._system.has_moving_times and hasattr(lane, "d_y")):
            return lane.stop
        stated = (lane.switch_times == lane.stop) & self._system.switch_moves
        times, here = lane.switch_times, stated & (self._system.switch_events < 0)
        if self._dependence.moves:
            width = 2 * rounding(lane.stop, lane.start)
            found, at_stop = self._dependence.moving_times(
                lane.earliest, span, lane.stop, width, lane.piece, lane.args
            )
            times, here = jnp.append(times, found), jnp.append(here, at_stop)
            stated = jnp.append(stated, jnp.zeros_like(at_stop))
        if not self._events_move_alone:
            here = jnp.where(here.any(), here, stated)
        return lane.stop + mean_motion(times, here & (lane.stop < lane.end))

    def shorten(self, lane: Lane) -> Changes:
        """The move before each step. Those towards a steady state have to grow without bound."""
        longest, changes = jnp.full_like(lane.h, self._max_step_size / _STRETCHING), {}
        if self._dependence.may_hide_pulse:
            horizon = jnp.where(lane.end < jnp.inf, lane.end, lane.next_time)
            longest = jnp.minimum(longest, (horizon - lane.start) / FEWEST_STEPS)
            comes_first = lane.next_time + 2 * rounding(lane.next_time, lane.start) < lane.stop
            changes["stop"] = jnp.where(comes_first, lane.next_time, lane.stop)
        return changes | {"h": jnp.where(lane.next_time < jnp.inf, jnp.minimum(lane.h, longest), lane.h)}


def mean_motion(times: Array, counted: Array) -> Array:
    """Zero, with the mean derivative of the times that are counted."""
    moving = jnp.where(counted, times, 0)
    return jnp.sum(moving - stop_gradient(moving)) / jnp.maximum(counted.sum(dtype=moving.dtype), 1)
