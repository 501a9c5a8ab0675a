"""Step-size controllers that make diffrax stop at a model's switches, and notice a jump of its rate."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.simulate.discontinuities import chords
from jaxfit.simulate.discontinuities.chords import Point, PointFunction
from jaxfit.simulate.discontinuities.comparisons import Comparisons
from jaxfit.simulate.discontinuities.instants import rounding
from jaxfit.simulate.dynamics import Dynamics
from jaxfit.simulate.integrator.stops import MIN_STEPS, SEARCHES, mean_motion
from jaxfit.simulate.jobs import StageJobs
from jaxfit.simulate.models.inputs import END
from jaxfit.simulate.settings import SolverSettings

_STOP_MARGIN = 2.0**-48  # the fraction of the time by which steps keep off a stop, on either side


def choose_controller(dynamics: Dynamics, settings: SolverSettings, job: StageJobs, outputs: Array) -> Any:
    """The user's controller or the default one. If it is adaptive, it is made to stop at every switch."""
    controller: Any = settings.controller
    dependence, span = dynamics.system.time_dependence[dynamics.stage], job.end - job.start
    longest: Any = settings.max_step_size
    stated = jnp.concatenate([job.switch_times, dynamics.pieces.knots])
    if dependence.may_hide_pulse:
        longest = jnp.minimum(longest, span / MIN_STEPS)
        stated = jnp.append(stated, jnp.where(outputs > job.start, outputs, jnp.inf))
    if controller is None:
        # Without a shortest step, one member that turns NaN holds up the batch until max_steps.
        controller = diffrax.PIDController(
            job.rtol, job.atol, dtmin=1e-14 * span, dtmax=longest, force_dtmin=False
        )
    if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        return controller
    if dependence.has_switches or dependence.may_hide_pulse:
        stop_after = functools.partial(_next_stop, dynamics, job.start, job.end, stated)
        return _StoppingController(controller, stop_after)
    if stated.size:
        # After a jump at the very end, the step that is left would be below the shortest one.
        inside = jnp.where(stated < job.end - 1e-13 * span, stated, jnp.inf)
        return diffrax.ClipStepSizeController(controller, jump_ts=jnp.sort(inside))
    return controller


def _next_stop(dynamics: Dynamics, start: Array, end: Array, stated: Array, t: Array, args: Array) -> Array:
    """The first switch, knot or `stated` time after `t`, with its derivative. At the end it is infinite."""
    dependence, span = dynamics.system.time_dependence[dynamics.stage], end - start
    just_after = stop_gradient(t + rounding(t, start))
    piece = dynamics.pieces.row_at(just_after)
    switch = dependence.next_switch(just_after, span, span / SEARCHES, piece, stop_gradient(args))
    next_stated = jnp.where(stated > just_after, stated, jnp.inf).min(initial=jnp.inf)
    stop = jnp.minimum(jnp.minimum(switch, piece[END]), next_stated)
    stop, width = stop_gradient((stop, rounding(stop, start)))
    times, is_here = dependence.moving_times(just_after, span, stop, 2 * width, piece, args)
    is_here = jnp.append(is_here, (abs(stated - stop) <= width) & ~is_here.any())
    return jnp.where(stop + width < end, stop + mean_motion(jnp.append(times, stated), is_here), jnp.inf)


def _just_before(stop: Array) -> Array:
    return stop - stop_gradient(jnp.where(stop < jnp.inf, _STOP_MARGIN * abs(stop), 0))


class _AdaptiveWrapper(diffrax.AbstractAdaptiveStepSizeController):
    """Wraps an adaptive `controller`, and shows its tolerances, which an implicit solver takes over."""

    rtol = property(lambda self: self.controller.rtol)
    atol = property(lambda self: self.controller.atol)
    norm = property(lambda self: self.controller.norm)


class _StoppingController(_AdaptiveWrapper):
    """Cuts the steps of `controller` short. `stop_after(t, args)` gives the next time that none may cross.

    Its state is the next stop, the step size that `controller` has asked for, and that controller's state.
    """

    controller: Any
    stop_after: Callable[[Array, Any], Array]

    def __init__(self, controller: Any, stop_after: Callable[[Array, Any], Array]) -> None:
        self.controller, self.stop_after = controller, stop_after

    def wrap(self, direction: Any) -> "_StoppingController":
        return _StoppingController(self.controller.wrap(direction), self.stop_after)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, *rest: Any) -> Any:
        end, inner_state = self.controller.init(terms, t0, t1, y0, dt0, args, *rest)
        stop = self.stop_after(t0, args)
        return jnp.minimum(end, _just_before(stop)), (stop, stop_gradient(end - t0), inner_state)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, *rest: Any) -> Any:
        *others, (stop, h, inner_state) = rest
        accepted, start, end, jumped, inner_state, result = self.controller.adapt_step_size(
            t0, t1, y0, y1, args, *others, inner_state
        )
        arrived = accepted & (t1 >= _just_before(stop))
        # A step that was cut short to meet a stop says little about the next one.
        h = stop_gradient(jnp.where(arrived, jnp.maximum(h, end - start), end - start))
        start = jnp.where(arrived, start + stop_gradient(2 * _STOP_MARGIN * abs(start)), start)
        stop = jnp.where(arrived, self.stop_after(start, args), stop)
        result = diffrax.RESULTS.where(arrived, diffrax.RESULTS.successful, result)
        end = jnp.minimum(start + h, _just_before(stop))
        return accepted, start, end, jumped | arrived, (stop, h, inner_state), result


def watch_for_jumps(controller: Any, dynamics: Dynamics, comparisons: Comparisons, job: StageJobs) -> Any:
    """A controller with the same steps, whose state begins with whether the rate has jumped in any."""
    is_adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    wrapper: Any = _AdaptiveWatchingController if is_adaptive else _WatchingController
    return wrapper(controller, lambda first, last: _has_jump(dynamics, comparisons, job, first, last))


class _ChordSearch(NamedTuple):
    searched: Array  # the fraction of the chord that has been searched
    outcomes: Array  # the outcomes of the comparisons at that point
    change_count: Any
    has_jump: Array


def _has_jump(
    dynamics: Dynamics, comparisons: Comparisons, job: StageJobs, first: Point, last: Point
) -> Array:
    """Whether the rate jumps within the step from `first` to `last`."""
    (t0, y0), (t1, y1) = stop_gradient([(t, y.ravel()) for t, y in (first, last)])

    def at_point(function: Callable[..., Array]) -> PointFunction:
        return lambda t, y: function(t, y, dynamics.pieces.row_at(t), job.args)

    outcomes_at, rate = at_point(comparisons.outcomes), at_point(dynamics.rate)
    chord = chords.choose_chord(outcomes_at, (t0, y0), (t1, y1), y0 + (t1 - t0) * rate(t0, y0))
    final_outcomes = outcomes_at(t1, chord.end)

    def goes_on(search: _ChordSearch) -> Array:
        return (search.searched < 1) & jnp.any(search.outcomes != final_outcomes) & ~search.has_jump

    def advance(search: _ChordSearch) -> _ChordSearch:
        searched, before, after = chords.next_change(
            outcomes_at, (t0, y0), (t1, chord.end), search.searched, search.outcomes
        )
        tolerance = jnp.ravel(job.atol) + job.rtol * abs(after[1])
        has_jump = jnp.any(chords.jump_of_rate(rate, before, after, job.end - job.start, tolerance) != 0)
        has_jump |= search.change_count > chords.MAX_CHANGES + comparisons.count
        return _ChordSearch(searched, outcomes_at(*after), search.change_count + 1, has_jump)

    start = _ChordSearch(jnp.zeros_like(t0), chord.first_outcomes, 0, jnp.array(False))
    return jax.lax.while_loop(goes_on, advance, start).has_jump


class _WatchingController(diffrax.AbstractStepSizeController):
    """Takes the steps of `controller`. Its state begins with whether `test` has held for an accepted one."""

    controller: Any
    test: Callable[[Point, Point], Array]

    def wrap(self, direction: Any) -> "_WatchingController":
        return type(self)(self.controller.wrap(direction), self.test)

    def init(self, *args: Any) -> Any:
        end, inner_state = self.controller.init(*args)
        return end, (jnp.array(False), inner_state)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *rest: Any) -> Any:
        *others, (has_held, inner_state) = rest
        accepted, start, end, jumped, inner_state, result = self.controller.adapt_step_size(
            t0, t1, y0, y1, *others, inner_state
        )
        has_held |= self.test((t0, y0), (jnp.where(accepted, t1, t0), jnp.where(accepted, y1, y0)))
        return accepted, start, end, jumped, (has_held, inner_state), result


class _AdaptiveWatchingController(_WatchingController, _AdaptiveWrapper):
    """A `_WatchingController` that diffrax knows to be adaptive."""
