"""The moves that take one job of the lane engine from step to step, and record its outputs.

A job goes from stretch to stretch, each of which ends at a switch time, at a knot of an input or at the
job's end. Outputs are interpolated, so they do not cut steps short.

Derivatives are those of the steps themselves, with the step sizes held fixed. Where a lane carries
tangents, their error counts too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Fetch, Lane, Row
from jaxfit.simulate.dynamics import Dynamics
from jaxfit.simulate.integrator.stops import Stops
from jaxfit.simulate.models.inputs import END, JUMPS
from jaxfit.simulate.solvers import control
from jaxfit.simulate.solvers.stepper import Attempt, Field, Stepper

# As shares of the whole span. A poor guess costs a step or two; a long one could pass over an event.
_FIRST_STEP, _CAUTIOUS_FIRST_STEP, _SHORT_STEP = 0.05, 1e-4, 1e-10
# Steps in a row that are too short to change the time. A stiff solver needs some after a jump.
_FROZEN_STEPS = {False: 0, True: 400}
_RECENT = 6  # steps
_SIGNS_OF_STIFFNESS, LOOSE = 6, 5e-5
MANY_STATES = 30  # beyond which the stiff solver takes long to compile
# At a steady state, each rate is lost in the rounding of the fluxes that make it up.
_STEADY_ROUNDING = 500
_CALM_STEPS = 2
_ETERNITY = 1e30


class Integration:
    """The inputs are those of `StageJobs`; the tables are `times` and `pieces`."""

    def __init__(self, dynamics: Dynamics, stepper: Stepper, steady: bool, max_step_size: float) -> None:
        self.stops = Stops(dynamics, max_step_size)
        self.dynamics, self.stepper, self.steady = dynamics, stepper, steady
        self.stage_names = [f"stage{number}" for number in range(stepper.stage_count)]
        # Where the state can jump, an output at the end of a step has to wait for that.
        self.jumps = bool(dynamics.events or dynamics.algebraic.any())

    def begin(self, job: Lane) -> Changes:
        start, zero = job.start, jnp.int32(0)
        first_step = _CAUTIOUS_FIRST_STEP if self.jumps or self.stepper.implicit else _FIRST_STEP
        return {
            **dict.fromkeys(("t", "stop", "earliest", "latest"), start),
            **dict.fromkeys(("slot", "piece_number", "failure", "signs", "frozen_steps", "spoilt"), zero),
            "h": first_step * self.span(job),
            "y": job.y0,
            "rate": jnp.zeros(0 if self.stepper.implicit else len(job.y0), start.dtype),
            "stale": jnp.array(True),  # the model has jumped
            "last_error": jnp.zeros_like(start),
            "accepted": jnp.array(False),  # the last attempt, until it is committed
            "steps": job.earlier_steps,
            "piece": Fetch("pieces", 0),
            "next_time": Fetch("times", job.times_offset),
        }

    def span(self, lane: Lane) -> Array:
        return jnp.where(lane.end < jnp.inf, lane.end - lane.start, 1)

    def atol(self, lane: Lane) -> Array:
        """A number, or one for each state if the job refines it."""
        return getattr(lane, "atols", lane.atol)

    def resting_atol(self, lane: Lane) -> Array:
        """The distance from a steady state that counts as none."""
        return 1e-4 * self.atol(lane)

    def is_running(self, lane: Lane) -> Array:
        return (lane.failure == Failure.NONE) & ~jnp.isnan(lane.next_time)

    def piece_end(self, lane: Lane) -> Array:
        return jnp.where(lane.time_is_frozen, jnp.inf, lane.piece[END])

    def next_piece(self, lane: Lane) -> Changes:
        number = lane.piece_number + 1
        stale = lane.stale | (lane.piece[JUMPS] != 0)
        return {"piece_number": number, "piece": Fetch("pieces", number), "stale": stale}

    def next_stretch(self, lane: Lane) -> Changes:
        switch = jnp.min(jnp.where(lane.switch_times > lane.t, lane.switch_times, jnp.inf), initial=jnp.inf)
        limit = jnp.minimum(switch, self.piece_end(lane))
        # Even a job that is at its end looks ahead, since its last output sees what a switch has changed.
        edge = jnp.where((lane.t < lane.end) & (lane.end < limit), lane.end, limit)
        edge = self.stops.first(lane, edge, self.span(lane))
        near = jnp.where(edge < jnp.inf, edge, lane.t + lane.h)
        # The model is asked only strictly between switch times, so `t < 5` and `t <= 5` act alike.
        margin = jnp.minimum(4 * _epsilon(lane) * jnp.maximum(abs(lane.t), abs(near)), (near - lane.t) / 2)
        after, before = (self.stops.margin(lane, t, margin, near - lane.t) for t in (lane.t, near))
        return {
            "stop": edge,
            "earliest": jnp.where(lane.time_is_frozen, lane.start, lane.t + after),
            "latest": jnp.where(lane.time_is_frozen, lane.start, edge - before),
            "stale": lane.stale | jnp.any(lane.switch_times == lane.t) | self.stops.finds_switches,
        } | self._short_start(lane)

    def _short_start(self, lane: Lane) -> Changes:
        """An explicit step leaves the end of an empty chain at exactly 0, where `y > 0` would switch late."""
        if self.stepper.implicit or not self.dynamics.may_jump:
            return {}
        shortest = jnp.maximum(_SHORT_STEP * self.span(lane), 1000 * _epsilon(lane) * abs(lane.t))
        return {"h": jnp.minimum(lane.h, shortest)}

    def model_time(self, lane: Lane, t: Array) -> Array:
        inside = jnp.where(t < lane.earliest, lane.earliest, jnp.where(t > lane.latest, lane.latest, t))
        return stop_gradient(inside) + jnp.where(lane.time_is_frozen, 0, t - stop_gradient(t))

    def field(self, lane: Lane) -> Field:
        def linearised(t: Array, y: Array) -> tuple[Array, Array, Array]:
            rate, jacobian, drift = self.dynamics.linearised(
                self.model_time(lane, t), y, lane.piece, lane.args
            )
            return rate, jacobian, jnp.where(lane.time_is_frozen, 0, drift) if self.steady else drift

        return Field(
            lambda t, y: self.dynamics.rate(self.model_time(lane, t), y, lane.piece, lane.args), linearised
        )

    def renew_rate(self, lane: Lane) -> Changes:
        return {"stale": False} | (
            {} if self.stepper.implicit else {"rate": self.field(lane).rate(lane.t, lane.y)}
        )

    def attempt(self, lane: Lane) -> Changes:
        stop = self.stops.moving(lane, self.span(lane))
        left = stop - lane.t
        arrives = left <= 1.1 * lane.h
        h = jnp.where(arrives, left, stop_gradient(jnp.minimum(lane.h, left / 2)))
        attempt = self.stepper.attempt(self.field(lane), lane.t, h, lane.y, lane.rate)
        notes = {
            "h_taken": h,
            "t_new": jnp.where(arrives, stop, lane.t + h),
            "y_new": attempt.y,
            "error": attempt.error,
        }
        notes |= zip(self.stage_names, attempt.stages, strict=True)
        extras = {"fastest": attempt.fastest, "dense_error": attempt.dense_error}
        return (
            notes
            | {name: note for name, note in extras.items() if note is not None}
            | self._rest(lane, attempt)
        )

    def shifted(self, lane: Lane, y: Array, shift: Array) -> Array:
        """The state `y` a time `shift` later. That time is zero, and only its derivative counts."""
        rate = stop_gradient(self.field(lane).rate(lane.t, y))
        return y + shift * jnp.where(jnp.isfinite(rate) & ~self.dynamics.algebraic, rate, 0)

    def first_step_to_rest(self, lane: Lane) -> Changes:
        """A job without an end has no span to go by, so the model's own time scales bound its first step."""
        rate, jacobian, _ = self.field(lane).linearised(lane.t, lane.y)
        pattern, differential = self.dynamics.pattern, ~self.dynamics.algebraic
        relative = jnp.where(differential & (abs(lane.y) > self.atol(lane)), abs(rate / lane.y), 0)
        decays = jnp.where(differential, abs(jacobian[np.flatnonzero(pattern.rows == pattern.columns)]), 0)
        longest = 1 / control.larger(relative.max(), 1e-3 * decays.max())
        return {"h": jnp.where((longest > 0) & (longest < lane.h), longest, lane.h)}

    def _rest(self, lane: Lane, attempt: Attempt) -> Changes:
        """The rate at the step's start, and the size below which it is only rounding."""
        if not self.steady or attempt.linearised is None:
            return {}
        rate, jacobian, _ = attempt.linearised
        size = _STEADY_ROUNDING * _epsilon(lane) * abs(lane.y) + self.resting_atol(lane)
        notes = {
            "first_rate": rate,
            "rounding": self.dynamics.pattern.times(*stop_gradient((abs(jacobian), size))),
        }
        if hasattr(lane, "d_y"):
            size += _STEADY_ROUNDING * _epsilon(lane) * abs(lane.d_y)
            notes["tangent_rounding"] = 10 * self.dynamics.pattern.times(
                *stop_gradient((abs(jacobian), size))
            )
        return notes

    def squared_error(self, lane: Lane) -> Array:
        sizes = control.larger(abs(lane.y), abs(lane.y_new))
        interpolates = (lane.next_time < lane.t_new) | bool(self.dynamics.watched_events.size)
        worst, atol = jnp.zeros_like(lane.t), self.atol(lane)
        if hasattr(lane, "atols"):
            # A state that leaves zero has no correct digit in its first step, however short that is.
            is_shortest = lane.h_taken < 256 * _epsilon(lane) * abs(lane.t) + 1e-26 * self.span(lane)
            atol += jnp.where(is_shortest, lane.atol, 0)
        if self.dynamics.is_continued:
            worst = jnp.where(lane.is_undefined, jnp.nan, worst)
        for prefix in ("", "d_") if hasattr(lane, "d_y") else ("",):
            y, new, error = (getattr(lane, prefix + name) for name in ("y", "y_new", "error"))
            if prefix:
                sizes = control.larger(sizes, control.larger(abs(y), abs(new)))
            weights = 1 / (atol + lane.rtol * sizes)
            # Unlike the size, the difference keeps a NaN or an infinity of the new state.
            worst = jnp.maximum(worst, jnp.mean(((error + (new - new)) * weights) ** 2))
            if self.stepper.implicit:
                between = jnp.mean((getattr(lane, prefix + "dense_error") * weights) ** 2)
                worst = jnp.maximum(worst, jnp.where(interpolates, control.DENSE_SLACK**-2 * between, 0))
        return worst

    def judge(self, lane: Lane, squared: Array) -> Changes:
        """Accept the attempt or not, choose the next step size, and see whether the job has failed."""
        accepted, error, h = squared <= 1, control.log_error(squared), lane.h_taken
        proposal = h * control.step_factor(
            error, lane.last_error, self.stepper.error_order, self.stepper.implicit
        )
        # A step that was cut short to meet a stop says little about the next one.
        proposal = jnp.where(accepted & (h < 0.5 * lane.h), jnp.maximum(proposal, lane.h), proposal)
        frozen_steps = jnp.where(proposal > 8 * _epsilon(lane) * abs(lane.t), 0, lane.frozen_steps + 1)
        stuck = (frozen_steps > _FROZEN_STEPS[self.stepper.implicit]) | (proposal < 1e-30 * self.span(lane))
        # Whether a NaN came shortly before the steps ceased to move the time, and so is the cause.
        spoilt = jnp.where(squared < jnp.inf, jnp.maximum(lane.spoilt - 1, 0), _RECENT)
        spoilt = jnp.where(lane.frozen_steps == 0, spoilt, lane.spoilt)
        failure = jnp.select(
            [stuck & (spoilt == 0), stuck, lane.steps + 1 >= getattr(lane, "step_limit", lane.max_steps)],
            [Failure.STEP_TOO_SMALL, Failure.NOT_FINITE, Failure.TOO_MANY_STEPS],
            Failure.NONE,
        )
        signs, failure = (
            self._signs_of_rest(lane, accepted, failure)
            if self.steady
            else self._signs_of_stiffness(lane, accepted, failure)
        )
        return {
            "accepted": accepted,
            "h": proposal,
            "last_error": jnp.where(accepted, jnp.maximum(error, -9.0), lane.last_error),
            "steps": lane.steps + 1,
            "signs": signs,
            "frozen_steps": frozen_steps,
            "spoilt": spoilt,
            "failure": jnp.where(
                accepted & (lane.t_new >= lane.end) & (lane.steps < lane.max_steps), Failure.NONE, failure
            ),
        }

    def _signs_of_stiffness(self, lane: Lane, accepted: Array, failure: Array) -> tuple[Array, Array]:
        if not hasattr(lane, "fastest"):
            return lane.signs, failure
        # The steps that stability alone would still demand, against those that a stiff solver costs.
        demanded, worth = (lane.end - lane.t) * lane.fastest / 3, 50 + len(lane.y)
        # The fastest rate may pass. At a loose tolerance, a small model loses little by a change too many.
        far = jnp.where((lane.rtol > LOOSE) & (len(lane.y) <= MANY_STATES), 3, 100)
        sign = ((lane.h_taken * lane.fastest > 1.5) & (demanded > worth)) | (demanded > far * worth)
        signs = jnp.where(sign, lane.signs + 1, jnp.maximum(lane.signs - accepted, 0))
        hands_over = (signs >= _SIGNS_OF_STIFFNESS) | (failure != Failure.NONE)
        return signs, jnp.where(hands_over, Failure.NEEDS_STIFF_SOLVER, failure)

    def _signs_of_rest(self, lane: Lane, accepted: Array, failure: Array) -> tuple[Array, Array]:
        waits = (lane.next_time == jnp.inf) & (lane.stop == jnp.inf)
        calm = waits & jnp.all(abs(lane.first_rate) <= lane.rounding)
        if hasattr(lane, "d_y"):
            calm &= jnp.all(abs(lane.d_first_rate) <= lane.tangent_rounding)
        fails = waits & ((failure != Failure.NONE) | (lane.t > _ETERNITY))
        if self.stops.finds_switches:  # which may recur for ever
            fails |= (lane.next_time == jnp.inf) & (failure == Failure.TOO_MANY_STEPS)
        return jnp.where(calm, lane.signs + accepted, 0), jnp.where(fails, Failure.NO_STEADY_STATE, failure)

    def interpolated(self, lane: Lane, share: Array) -> Array:
        stages = [getattr(lane, name) for name in self.stage_names]
        return self.stepper.interpolate(share, lane.h_taken, lane.y, lane.rate, stages)

    def at_next_time(self, lane: Lane) -> Array:
        return self.interpolated(lane, (lane.next_time - lane.t) / lane.h_taken)

    def is_at_output(self, lane: Lane) -> Array:
        return (lane.next_time <= lane.t) | (
            self.steady & (lane.signs >= _CALM_STEPS) & (lane.next_time == jnp.inf)
        )

    def record(self, lane: Lane, y: Array) -> Changes:
        slot = lane.slot + 1
        return {"ys": Row(lane.slot, y), "slot": slot, "next_time": Fetch("times", lane.times_offset + slot)}

    def commit(self, lane: Lane) -> Changes:
        rate = {} if self.stepper.implicit else {"rate": getattr(lane, self.stage_names[-1])}
        return {"t": lane.t_new, "y": lane.y_new} | rate


def _epsilon(lane: Lane) -> float:
    return float(jnp.finfo(lane.t.dtype).eps)
