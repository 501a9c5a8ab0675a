"""The stops that the model does not list, and the derivatives of the times of all stops.

Steps end at each switch that is found in the model's traced graph; see `discontinuities.time_dependence`. If
the model may hide a narrow pulse, they also end at each output, and their length is bounded.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.lanes.program import Changes, Lane
from jaxfit.simulate.discontinuities.instants import rounding
from jaxfit.simulate.dynamics import Dynamics
from jaxfit.simulate.models.system import NO_EVENT

MIN_STEPS = 16  # the least number of steps for a model that may hide a pulse
SEARCHES = 64  # a switch without a closed form is searched for in this many parts of the job's time
MAX_STRETCHING = 1.1  # the factor by which a step may grow to arrive at a stop
_LAST_SEARCH = 1e12  # after this time, a job on its way to a steady state searches for no more switches


class Stops:
    """The stops of one stage.

    Attributes:
        finds_switches: Whether the model has switches that it does not list.
        shortens_steps: Whether the program needs the move `shorten`.
    """

    def __init__(self, dynamics: Dynamics, max_step_size: float, has_tangents: bool) -> None:
        self._system, self._max_step_size, self._has_tangents = dynamics.system, max_step_size, has_tangents
        self._dependence = dynamics.system.time_dependence[dynamics.stage]
        has_conditions = any(event.condition for event in dynamics.events) and not dynamics.automaton
        self._state_jumps_at_switches = has_conditions or bool(dynamics.algebraic.any())
        # In an ODE, `ListedEvents` accounts for the derivative of an event's time as it fires. For any other
        # event, as for a switch, the stop has to carry that derivative.
        self._events_move_themselves = not (dynamics.automaton or dynamics.algebraic.any())
        self.finds_switches = self._dependence.has_switches
        self.shortens_steps = self._dependence.may_hide_pulse or max_step_size < math.inf

    def end_of_stretch(self, lane: Lane, stated: Array, span: Array) -> Array:
        """The end of the stretch that begins at `lane.t`: the `stated` one, or a switch before it."""
        if not self.finds_switches:
            return stated
        elapsed = lane.t - lane.start
        has_end = (lane.end < jnp.inf) & (span > 0)
        reach = jnp.where(has_end, span / SEARCHES, jnp.maximum(elapsed, 1) / 4)
        just_after = lane.t + rounding(lane.t, lane.start)
        switch = self._dependence.next_switch(just_after, span, reach, lane.piece, lane.args)
        width = rounding(switch, lane.start)
        comes_first = (switch + width < stated) & ~lane.time_is_frozen
        if self._dependence.searches:
            comes_first &= has_end | (elapsed < _LAST_SEARCH)
        # If the state can jump with the switch, it does so a little early, so that an output there sees it.
        return jnp.where(comes_first, switch - width / 2 if self._state_jumps_at_switches else switch, stated)

    def margin(self, lane: Lane, t: Array, least_margin: Array, length: Array) -> Array:
        """How near to `t`, an end of a stretch of that `length`, the model may be evaluated."""
        if not self.finds_switches:
            return least_margin
        return jnp.minimum(jnp.maximum(least_margin, 2 * rounding(t, lane.start)), length / 2)

    def differentiable_stop(self, lane: Lane, span: Array) -> Array:
        """`lane.stop`, with the derivative of the switch that lies there."""
        if not (self._system.has_moving_times and self._has_tangents):
            return lane.stop
        is_stated_here = (lane.switch_times == lane.stop) & self._system.switch_moves
        times, is_included = lane.switch_times, is_stated_here & (self._system.switch_events == NO_EVENT)
        if self._dependence.moves:
            width = 2 * rounding(lane.stop, lane.start)
            unlisted_times, is_unlisted_here = self._dependence.moving_times(
                lane.earliest, span, lane.stop, width, lane.piece, lane.args
            )
            times, is_included = jnp.append(times, unlisted_times), jnp.append(is_included, is_unlisted_here)
            is_stated_here = jnp.append(is_stated_here, jnp.zeros_like(is_unlisted_here))
        if not self._events_move_themselves:
            is_included = jnp.where(is_included.any(), is_included, is_stated_here)
        return lane.stop + mean_motion(times, is_included & (lane.stop < lane.end))

    def shorten(self, lane: Lane) -> Changes:
        """Bound the next step, except on the way to a steady state, where steps must grow without bound."""
        longest, changes = jnp.full_like(lane.h, self._max_step_size / MAX_STRETCHING), {}
        if self._dependence.may_hide_pulse:
            horizon = jnp.where(lane.end < jnp.inf, lane.end, lane.next_time)
            longest = jnp.minimum(longest, (horizon - lane.start) / MIN_STEPS)
            output_comes_first = lane.next_time + 2 * rounding(lane.next_time, lane.start) < lane.stop
            changes["stop"] = jnp.where(output_comes_first, lane.next_time, lane.stop)
        return changes | {"h": jnp.where(lane.next_time < jnp.inf, jnp.minimum(lane.h, longest), lane.h)}


def mean_motion(times: Array, is_included: Array) -> Array:
    """A number whose value is zero, and whose derivative is the mean of those of the included `times`."""
    included = jnp.where(is_included, times, 0)
    return jnp.sum(included - stop_gradient(included)) / jnp.maximum(is_included.sum(dtype=included.dtype), 1)
