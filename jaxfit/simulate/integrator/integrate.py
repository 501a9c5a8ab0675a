"""The moves that every job has: they take it from step to step, and record its outputs.

`forward` shows the order of the moves in a round, and `Integration.begin` explains the fields.

A job's time is divided into *stretches*, within which the model is smooth in time. A stretch ends at a
*stop*: a switch of the model, a knot of an input, or the job's end. No step passes a stop. Outputs are
interpolated, so they do not cut steps short.

Derivatives are those of the numerical steps, with the step sizes held fixed. If a lane carries tangents
(forward derivatives), the step size is controlled by their error as well as by that of the state.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Fetch, Lane, Row
from jaxfit.simulate.dynamics import Dynamics
from jaxfit.simulate.integrator.stops import MAX_STRETCHING, Stops
from jaxfit.simulate.models.inputs import END, JUMPS
from jaxfit.simulate.settings import SolverSettings
from jaxfit.simulate.solvers import control
from jaxfit.simulate.solvers.stepper import Attempt, Stepper, VectorField

LOOSE_RTOL = 5e-5  # with a larger `rtol` a job is taken to be part of a search, where speed matters most
REJECTING_ERROR = 1e20  # a squared error that rejects a step, and shortens the next as far as is allowed
DOMAIN_MARGIN = 100  # the number of tolerances by which a state may lie outside the model's domain

# First steps, as fractions of the job's time. A poor guess costs a step or two, but could pass over an event.
_FIRST_STEP, _CAUTIOUS_FIRST_STEP, _SHORT_STEP = 0.05, 1e-4, 1e-10
# After a jump, a stiff solver may need this many steps in a row that are too short to change the time.
_MAX_STALLED_STEPS = 400
_NAN_MEMORY = 6  # a NaN is reported as the cause of a failure that follows within this many steps
_STIFF_STREAK = 6  # the net number of steps that look stiff, after which the stiff solver takes over
_STEADY_STREAK = 2  # the number of steps in a row that must look steady
# At a steady state, each rate is within this many times the rounding of the fluxes that make it up.
_STEADY_ROUNDING = 500
_LAST_TIME = 1e30  # a job that is not steady by then has no steady state
# Newton's step is taken only if the Jacobian's condition number, times the rounding, is below this.
_NEWTON_ROUNDING = 1e-8


class Integration:
    """The basic moves. A job's inputs are the fields of `StageJobs`.

    All jobs share two tables: `times` holds the output times, and `pieces` the model's `PiecewiseInputs`.

    Args:
        dynamics: The stage's equations.
        stepper: The method.
        settings: How the model is solved.
        steady: Whether any job may run to a steady state.
        has_tangents: Whether the lane carries a tangent `d_x` beside each field `x` that has a derivative.

    Attributes:
        refines: Whether the lane has the fields of `Refinement`, such as a tolerance for each state.
    """

    def __init__(
        self, dynamics: Dynamics, stepper: Stepper, settings: SolverSettings, steady: bool, has_tangents: bool
    ) -> None:
        self.dynamics, self.stepper, self.steady = dynamics, stepper, steady
        self.has_tangents, self.refines = has_tangents, settings.follows_sizes
        self.stops = Stops(dynamics, settings.max_step_size, has_tangents)
        self.stage_names = [f"stage{number}" for number in range(stepper.stage_count)]
        self.state_can_jump = bool(dynamics.events or dynamics.algebraic.any())

    def begin(self, job: Lane) -> Changes:
        """The fields of a job at its start. Its first stretch is empty, so the first round finds a `stop`."""
        start, zero = job.start, jnp.int32(0)
        first_step = _CAUTIOUS_FIRST_STEP if self.state_can_jump or self.stepper.implicit else _FIRST_STEP
        return {
            "t": start,
            "h": first_step * self.span(job),  # the size of the next step
            "y": job.y0,
            # The rate at `t`, which an explicit step takes over from the one before.
            "rate": jnp.zeros(0 if self.stepper.implicit else len(job.y0), start.dtype),
            "rate_is_stale": jnp.array(True),  # `rate` must be computed anew, as after a jump
            "stop": start,  # the end of the stretch
            "earliest": start,  # the model is evaluated only at times from here...
            "latest": start,  # ...to here, which lie just within the stretch
            "piece_number": zero,  # how many knots of the inputs lie behind the job
            "piece": Fetch("pieces", 0),  # the inputs' levels and slopes up to the next knot
            "slot": zero,  # the number of the next output
            "next_time": Fetch("times", job.times_offset),  # its time, or NaN after the last
            "accepted": jnp.array(False),  # true from the judging of a step until it is committed
            "last_error": jnp.zeros_like(start),  # the logarithm of the last accepted step's error
            "steps": job.earlier_steps,  # how many were attempted, with the rejected ones
            "streak": zero,  # recent steps that looked stiff or, if steady states are sought, looked steady
            "stalled_steps": zero,  # steps in a row that were too short to change the time
            "nan_countdown": zero,  # positive if a recent step gave a NaN
            "failure": zero,  # a `Failure`; any but `NONE` ends the job
        }

    # What other groups of moves need to know about a job.

    def span(self, lane: Lane) -> Array:
        """The length of the job's time in this stage, or 1 if it runs to a steady state."""
        return jnp.where(lane.end < jnp.inf, lane.end - lane.start, 1)

    def atol(self, lane: Lane) -> Array:
        """The absolute tolerance: one number, or one for each state if the job refines it."""
        return lane.atols if self.refines else lane.atol

    def steady_atol(self, lane: Lane) -> Array:
        """The distance within which a state counts as having reached the steady state."""
        return 1e-4 * self.atol(lane)

    def zero_tolerance(self, lane: Lane) -> Array:
        """The size of an error that can carry a state below zero.

        It is the absolute tolerance. Where that has been refined far below a state's peak, the usual
        tolerance for such a peak counts instead, as errors of that size arise while the state is large.
        """
        if not self.refines:
            return lane.atol
        return jnp.clip(control.ATOL_SHARE * lane.rtol * lane.peak, lane.atols, lane.atol)

    def is_running(self, lane: Lane) -> Array:
        return (lane.failure == Failure.NONE) & ~jnp.isnan(lane.next_time)

    def model_time(self, lane: Lane, t: Array) -> Array:
        """The time that the model is given for `t`: moved into the stretch, with the derivative of `t`."""
        inside = jnp.where(t < lane.earliest, lane.earliest, jnp.where(t > lane.latest, lane.latest, t))
        return stop_gradient(inside) + jnp.where(lane.time_is_frozen, 0, t - stop_gradient(t))

    def field(self, lane: Lane) -> VectorField:
        """The job's equations within its present stretch."""

        def rate(t: Array, y: Array) -> Array:
            return self.dynamics.rate(self.model_time(lane, t), y, lane.piece, lane.args)

        def linearised(t: Array, y: Array) -> tuple[Array, Array, Array]:
            t = self.model_time(lane, t)
            value, jacobian, df_dt = self.dynamics.linearised(t, y, lane.piece, lane.args)
            return value, jacobian, jnp.where(lane.time_is_frozen, 0, df_dt) if self.steady else df_dt

        return VectorField(rate, linearised)

    def shifted(self, lane: Lane, y: Array, shift: Array) -> Array:
        """The state `y` at a time `shift` later. `shift` has the value zero: only derivatives change."""
        rate = stop_gradient(self.field(lane).rate(lane.t, y))
        return y + shift * jnp.where(jnp.isfinite(rate) & ~self.dynamics.algebraic, rate, 0)

    # Before a step.

    def piece_end(self, lane: Lane) -> Array:
        """The time of the inputs' next knot."""
        return jnp.where(lane.time_is_frozen, jnp.inf, lane.piece[END])

    def next_piece(self, lane: Lane) -> Changes:
        number = lane.piece_number + 1
        is_stale = lane.rate_is_stale | (lane.piece[JUMPS] != 0)
        return {"piece_number": number, "piece": Fetch("pieces", number), "rate_is_stale": is_stale}

    def next_stretch(self, lane: Lane) -> Changes:
        """Find the next `stop`, and the range of times at which the model is evaluated until then."""
        switch = jnp.min(jnp.where(lane.switch_times > lane.t, lane.switch_times, jnp.inf), initial=jnp.inf)
        stop = jnp.minimum(switch, self.piece_end(lane))
        # Even a job that is at its end looks ahead, since its last output sees what a switch has changed.
        stop = jnp.where((lane.t < lane.end) & (lane.end < stop), lane.end, stop)
        stop = self.stops.end_of_stretch(lane, stop, self.span(lane))
        finite_stop = jnp.where(stop < jnp.inf, stop, lane.t + lane.h)
        # The model is evaluated only strictly between switch times, so `t < 5` and `t <= 5` act alike.
        length = finite_stop - lane.t
        least_margin = jnp.minimum(4 * epsilon(lane) * jnp.maximum(abs(lane.t), abs(finite_stop)), length / 2)
        first_margin, last_margin = (
            self.stops.margin(lane, t, least_margin, length) for t in (lane.t, finite_stop)
        )
        is_stale = lane.rate_is_stale | jnp.any(lane.switch_times == lane.t) | self.stops.finds_switches
        return {
            "stop": stop,
            "earliest": jnp.where(lane.time_is_frozen, lane.start, lane.t + first_margin),
            "latest": jnp.where(lane.time_is_frozen, lane.start, stop - last_margin),
            "rate_is_stale": is_stale,
            "h": self.first_step_size(lane, lane.h),
        }

    def first_step_size(self, lane: Lane, h: Array) -> Array:
        """The step size after a switch or an event: `h`, or far less if the rate jumps with a state.

        An explicit step fills only as many empty compartments of a chain as it has stages. It leaves the
        others at exactly 0, where `y > 0` would switch a whole step late.
        """
        if self.stepper.implicit or not self.dynamics.may_jump:
            return h
        shortest = jnp.maximum(_SHORT_STEP * self.span(lane), 1000 * epsilon(lane) * abs(lane.t))
        return jnp.minimum(h, shortest)

    def bound_first_step(self, lane: Lane) -> Changes:
        """A job without an end has no span to go by, so the model's own time scales bound its first step.

        A linear model may also jump to its steady state, which the next steps then confirm.
        """
        rate, jacobian, _ = self.field(lane).linearised(lane.t, lane.y)
        pattern, differential = self.dynamics.pattern, ~self.dynamics.algebraic
        relative_rates = jnp.where(differential & (abs(lane.y) > self.atol(lane)), abs(rate / lane.y), 0)
        diagonal = jacobian[np.flatnonzero(pattern.rows == pattern.columns)]
        decay_rates = jnp.where(differential, abs(diagonal), 0)
        longest = 1 / control.larger(relative_rates.max(), 1e-3 * decay_rates.max())
        changes = {"h": jnp.where((longest > 0) & (longest < lane.h), longest, lane.h)}
        if not self.has_tangents and self.dynamics.is_linear_ode:
            changes["y"] = self._after_newton_step(lane, jacobian)
        return changes

    def _after_newton_step(self, lane: Lane, jacobian: Array) -> Array:
        """The steady state of a linear ODE, where it is safe to go straight there. Otherwise the job's state.

        It is safe if the model has one steady state, which attracts every other state. That holds if the
        Jacobian's comparison matrix (its negated diagonal, and -|entry| elsewhere) is a nonsingular M-matrix,
        and so if it maps a positive vector to ones. That vector bounds the states' lifetimes.
        """
        pattern = self.dynamics.pattern
        comparison = -jnp.where(pattern.rows == pattern.columns, jacobian, abs(jacobian))
        lifetimes = pattern.solve(comparison, jnp.ones_like(lane.y))
        # With a conservation law the matrix is singular, and rounding gives huge lifetimes of either sign.
        longest_lifetime = _NEWTON_ROUNDING / (epsilon(lane) * abs(jacobian).max())
        is_safe = jnp.all((lifetimes > 0) & (lifetimes < longest_lifetime))
        is_safe &= (lane.next_time == jnp.inf) & (lane.stop == jnp.inf)
        # A step from zero loses no digits to cancellation.
        steady_state = -pattern.solve(jacobian, self.field(lane).rate(lane.t, jnp.zeros_like(lane.y)))
        # A job that checks another's result integrates all the way.
        return jnp.where(is_safe & ~lane.uses_embedded, steady_state, lane.y)

    def renew_rate(self, lane: Lane) -> Changes:
        if self.stepper.implicit:
            return {"rate_is_stale": False}
        return {"rate_is_stale": False, "rate": self.field(lane).rate(lane.t, lane.y)}

    # The step.

    def attempt(self, lane: Lane) -> Changes:
        """Try a step of the size `h_taken`. The results are notes, which last only for this round."""
        stop = self.stops.differentiable_stop(lane, self.span(lane))
        remaining = stop - lane.t
        arrives = remaining <= MAX_STRETCHING * lane.h
        # Two equal steps to the stop are better than a whole one and a sliver.
        h = jnp.where(arrives, remaining, stop_gradient(jnp.minimum(lane.h, remaining / 2)))
        attempt = self.stepper.attempt(self.field(lane), lane.t, h, lane.y, lane.rate)
        notes: Changes = {"h_taken": h, "t_new": jnp.where(arrives, stop, lane.t + h), "y_new": attempt.y}
        notes |= zip(self.stage_names, attempt.stages, strict=True)
        notes |= attempt.estimates
        return notes | self._notes_for_steady_state(lane, attempt)

    def _notes_for_steady_state(self, lane: Lane, attempt: Attempt) -> Changes:
        """The rate at the step's start, and the size below which that rate is only rounding."""
        if not self.steady or attempt.linearised is None:
            return {}
        rate, jacobian, _ = attempt.linearised

        def effect_on_rate(change: Array) -> Array:
            return self.dynamics.pattern.times(*stop_gradient((abs(jacobian), change)))

        uncertainty = _STEADY_ROUNDING * epsilon(lane) * abs(lane.y) + self.steady_atol(lane)
        notes = {"first_rate": rate, "rounding": effect_on_rate(uncertainty)}
        if self.has_tangents:
            uncertainty += _STEADY_ROUNDING * epsilon(lane) * abs(lane.d_y)
            notes["tangent_rounding"] = 10 * effect_on_rate(uncertainty)
        return notes

    def squared_error(self, lane: Lane) -> Array:
        """The attempt's mean squared error, in units of the tolerance. Up to 1, the step is accepted."""
        sizes = control.larger(abs(lane.y), abs(lane.y_new))
        interpolates = (lane.next_time < lane.t_new) | bool(self.dynamics.watched_events.size)
        worst, atol = jnp.zeros_like(lane.t), self.atol(lane)
        if self.refines:
            # A state that leaves zero has no correct digit in its first step, however short that is.
            is_shortest = lane.h_taken < 256 * epsilon(lane) * abs(lane.t) + 1e-26 * self.span(lane)
            atol += jnp.where(is_shortest, lane.atol, 0)
        if self.dynamics.is_continued:  # see `domain_check`
            worst = jnp.where(lane.is_undefined, jnp.nan, worst)
        for prefix in ("", "d_") if self.has_tangents else ("",):  # the state, and then its tangent
            y, y_new, error = (getattr(lane, prefix + name) for name in ("y", "y_new", "error"))
            if prefix:
                sizes = control.larger(sizes, control.larger(abs(y), abs(y_new)))
            weights = 1 / (atol + lane.rtol * sizes)
            # `y_new - y_new` is zero, unless the new state has a NaN or an infinity, which it passes on.
            worst = jnp.maximum(worst, jnp.mean(((error + (y_new - y_new)) * weights) ** 2))
            if self.stepper.implicit:
                dense = jnp.mean((getattr(lane, prefix + "dense_error") * weights) ** 2)
                worst = jnp.maximum(worst, jnp.where(interpolates, control.DENSE_SLACK**-2 * dense, 0))
        return worst

    def judge(self, lane: Lane, squared_error: Array) -> Changes:
        """Accept the attempt or not, choose the next step size, and see whether the job has failed."""
        stepper, h = self.stepper, lane.h_taken
        accepted, log_error = squared_error <= 1, control.log_error(squared_error)
        next_h = h * control.step_factor(log_error, lane.last_error, stepper.error_order, stepper.implicit)
        # A step that was cut short to meet a stop says little about the next one.
        next_h = jnp.where(accepted & (h < 0.5 * lane.h), jnp.maximum(next_h, lane.h), next_h)
        stalled_steps = jnp.where(next_h > 8 * epsilon(lane) * abs(lane.t), 0, lane.stalled_steps + 1)
        max_stalled_steps = _MAX_STALLED_STEPS if stepper.implicit else 0
        is_stuck = (stalled_steps > max_stalled_steps) | (next_h < 1e-30 * self.span(lane))
        # If a NaN came shortly before the steps stalled, it is reported as the cause.
        is_finite = squared_error < jnp.inf
        nan_countdown = jnp.where(is_finite, jnp.maximum(lane.nan_countdown - 1, 0), _NAN_MEMORY)
        nan_countdown = jnp.where(lane.stalled_steps == 0, nan_countdown, lane.nan_countdown)
        step_limit = lane.step_limit if self.refines else lane.max_steps
        failure = jnp.select(
            [is_stuck & (nan_countdown == 0), is_stuck, lane.steps + 1 >= step_limit],
            [Failure.STEP_TOO_SMALL, Failure.NOT_FINITE, Failure.TOO_MANY_STEPS],
            Failure.NONE,
        )
        streak = lane.streak
        if self.steady:
            streak, failure = self._test_steady_state(lane, accepted, failure)
        elif stepper.measures_stiffness:
            streak, failure = self._test_stiffness(lane, accepted, failure)
        is_finished = accepted & (lane.t_new >= lane.end) & (lane.steps < lane.max_steps)
        return {
            "accepted": accepted,
            "h": next_h,
            "last_error": jnp.where(accepted, jnp.maximum(log_error, -9.0), lane.last_error),
            "steps": lane.steps + 1,
            "streak": streak,
            "stalled_steps": stalled_steps,
            "nan_countdown": nan_countdown,
            "failure": jnp.where(is_finished, Failure.NONE, failure),
        }

    def _test_stiffness(self, lane: Lane, accepted: Array, failure: Array) -> tuple[Array, Array]:
        """The new streak and failure. A job that is stiff, or fails in any way, goes to the stiff solver."""
        # How many more explicit steps stability alone would demand, and how many cost as much as a stiff run.
        steps_needed, stiff_cost = (lane.end - lane.t) * lane.spectral_radius / 3, 50 + len(lane.y)
        # A fast phase may pass, so the margin is wide, except where a needless change of solver costs little.
        is_loose = lane.is_loose | (lane.rtol > LOOSE_RTOL)
        clear_margin = jnp.where(is_loose & (not self.dynamics.is_large), 3, 100)
        is_at_stability_limit = lane.h_taken * lane.spectral_radius > 1.5
        looks_stiff = is_at_stability_limit & (steps_needed > stiff_cost)
        looks_stiff |= steps_needed > clear_margin * stiff_cost
        streak = jnp.where(looks_stiff, lane.streak + 1, jnp.maximum(lane.streak - accepted, 0))
        hands_over = (streak >= _STIFF_STREAK) | (failure != Failure.NONE)
        return streak, jnp.where(hands_over, Failure.NEEDS_STIFF_SOLVER, failure)

    def _test_steady_state(self, lane: Lane, accepted: Array, failure: Array) -> tuple[Array, Array]:
        """The new streak and failure. Only a job with no output or switch ahead of it can be steady."""
        is_equilibrating = (lane.next_time == jnp.inf) & (lane.stop == jnp.inf)
        looks_steady = is_equilibrating & jnp.all(abs(lane.first_rate) <= lane.rounding)
        if self.has_tangents:
            looks_steady &= jnp.all(abs(lane.d_first_rate) <= lane.tangent_rounding)
        fails = is_equilibrating & ((failure != Failure.NONE) | (lane.t > _LAST_TIME))
        if self.stops.finds_switches:  # periodic switches never end, so `stop` is never infinite
            fails |= (lane.next_time == jnp.inf) & (failure == Failure.TOO_MANY_STEPS)
        streak = jnp.where(looks_steady, lane.streak + accepted, 0)
        return streak, jnp.where(fails, Failure.NO_STEADY_STATE, failure)

    def commit(self, lane: Lane) -> Changes:
        changes = {"t": lane.t_new, "y": lane.y_new, "accepted": False}
        if not self.stepper.implicit:
            changes["rate"] = getattr(lane, self.stage_names[-1])
        return changes

    def commit_embedded(self, lane: Lane) -> Changes:
        """Commit the step's embedded solution of lower order. That gives a second method, as a check."""
        return self.commit(lane) | {"y": lane.y_new - lane.error, "rate_is_stale": True}

    # Outputs.

    def interpolated(self, lane: Lane, fraction: Array) -> Array:
        """The state at that fraction of the attempted step."""
        stages = [getattr(lane, name) for name in self.stage_names]
        return self.stepper.interpolate(fraction, lane.h_taken, lane.y, lane.rate, stages)

    def state_at_next_time(self, lane: Lane) -> Array:
        return self.interpolated(lane, (lane.next_time - lane.t) / lane.h_taken)

    def is_at_output(self, lane: Lane) -> Array:
        """Whether the next output is the present state. One at the time infinity is, once that is steady."""
        is_steady = self.steady & (lane.streak >= _STEADY_STREAK) & (lane.next_time == jnp.inf)
        return (lane.next_time <= lane.t) | is_steady

    def clip_to_zero(self, lane: Lane, y: Array, chosen: np.ndarray) -> Array:
        """Set each `chosen` state to zero if only its error makes it negative. It keeps its derivative."""
        if not chosen.any():
            return y
        is_barely_negative = chosen & (y < 0) & (y > -DOMAIN_MARGIN * self.zero_tolerance(lane))
        return y - stop_gradient(jnp.where(is_barely_negative, y, 0))


def record_output(lane: Lane, y: Array) -> Changes:
    """Write `y` as the job's next output, and look up the time of the one after it."""
    slot = lane.slot + 1
    return {"ys": Row(lane.slot, y), "slot": slot, "next_time": Fetch("times", lane.times_offset + slot)}


def epsilon(lane: Lane) -> float:
    """The machine epsilon of the precision in which the lane computes."""
    return float(jnp.finfo(lane.t.dtype).eps)
