"""One job of the lane engine: integrate a stage of a model, and record the state at the output times.

A job goes from stretch to stretch, each of which ends at a switch time, at a knot of an input or at the
job's end. Outputs are interpolated, so they have no say in the step size.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Fetch, Lane, Move, Program, Row, routine
from jaxfit.simulate import control
from jaxfit.simulate.explicit import ExplicitStepper
from jaxfit.simulate.inputs import END, JUMPS

_EPSILON = 2.0**-52

Rate = Callable[[Array, Array, Array, Array], Array]  # of (t, y, piece, args)


class Integration:
    """The inputs are those of `Jobs`; the tables are `times` and `pieces`."""

    def __init__(self, rate: Rate, stepper: ExplicitStepper, start: float) -> None:
        self.rate, self.stepper, self.start = routine(rate), stepper, start

    def program(self) -> Program:
        moves = [
            Move(lambda lane: lane.t >= lane.piece[END], self.next_piece),
            Move(lambda lane: lane.t >= lane.stop, self.next_stretch),
            Move(lambda lane: lane.stale, self.renew_rate),
            Move(None, self.attempt),
            Move(lambda lane: lane.accepted & (lane.next_time <= lane.t_new), self.record, repeats=True),
            Move(lambda lane: lane.accepted, self.commit),
        ]
        return Program(self.begin, moves, self.done, results=("failure", "steps", "y"))

    def begin(self, job: Lane) -> Changes:
        start, zero = jnp.asarray(self.start, job.y0.dtype), jnp.int32(0)
        return {
            **dict.fromkeys(("t", "stop", "earliest", "latest"), start),
            **dict.fromkeys(("slot", "piece_number", "failure"), zero),
            "h": control.FIRST_STEP * (job.end - start),
            "y": job.y0,
            "rate": jnp.zeros_like(job.y0),
            "stale": jnp.array(True),
            "last_error": jnp.zeros_like(start),
            "steps": job.earlier_steps,
            "piece": Fetch("pieces", 0),
            "next_time": Fetch("times", job.first_time),
        }

    def done(self, lane: Lane) -> Array:
        return (lane.failure != Failure.NONE) | (lane.next_time == jnp.inf)

    def next_piece(self, lane: Lane) -> Changes:
        number = lane.piece_number + 1
        stale = lane.stale | (lane.piece[JUMPS] != 0)
        return {"piece_number": number, "piece": Fetch("pieces", number), "stale": stale}

    def next_stretch(self, lane: Lane) -> Changes:
        switch = jnp.min(jnp.where(lane.switch_times > lane.t, lane.switch_times, jnp.inf), initial=jnp.inf)
        stop = jnp.minimum(jnp.minimum(switch, lane.piece[END]), lane.end)
        # The model is asked only strictly between switch times, so `t < 5` and `t <= 5` act alike.
        margin = jnp.minimum(4 * _EPSILON * jnp.maximum(abs(lane.t), abs(stop)), (stop - lane.t) / 2)
        stale = lane.stale | jnp.any(lane.switch_times == lane.t)
        return {"stop": stop, "earliest": lane.t + margin, "latest": stop - margin, "stale": stale}

    def field(self, lane: Lane, t: Array, y: Array) -> Array:
        t = jnp.where(t < lane.earliest, lane.earliest, jnp.where(t > lane.latest, lane.latest, t))
        return self.rate(t, y, lane.piece, lane.args)

    def renew_rate(self, lane: Lane) -> Changes:
        return {"rate": self.field(lane, lane.t, lane.y), "stale": False}

    def attempt(self, lane: Lane) -> Changes:
        left = lane.stop - lane.t
        arrives = left <= 1.1 * lane.h
        h = jnp.where(arrives, left, jnp.minimum(lane.h, left / 2))
        attempt = self.stepper.attempt(lambda t, y: self.field(lane, t, y), lane.t, h, lane.y, lane.rate)
        squared = control.squared_error(attempt.error, lane.y, attempt.y, lane.rtol, lane.atol)
        accepted, error = squared <= 1, control.log_error(squared)
        t_new = jnp.where(arrives, lane.stop, lane.t + h)
        proposal = h * control.step_factor(error, lane.last_error, self.stepper.error_order)
        # A step that was cut short to meet a stop says little about the next one.
        proposal = jnp.where(accepted & (h < 0.5 * lane.h), jnp.maximum(proposal, lane.h), proposal)
        least = 8 * _EPSILON * jnp.maximum(abs(lane.t), 1e-12 * (lane.end - self.start))
        stuck = jnp.where(squared < jnp.inf, Failure.STEP_TOO_SMALL, Failure.NOT_FINITE)
        worn_out = jnp.where(lane.steps + 1 >= lane.max_steps, Failure.TOO_MANY_STEPS, Failure.NONE)
        failure = jnp.where(proposal > least, worn_out, stuck)
        return {
            "h": proposal,
            "last_error": jnp.where(accepted, jnp.maximum(error, -9.0), lane.last_error),
            "steps": lane.steps + 1,
            "failure": jnp.where(accepted & (t_new >= lane.end), Failure.NONE, failure),
            "accepted": accepted,
            "h_taken": h,
            "t_new": t_new,
            "y_new": attempt.y,
            **{f"stage{number}": stage for number, stage in enumerate(attempt.stages)},
        }

    def stages(self, lane: Lane) -> list[Array]:
        return [getattr(lane, f"stage{number}") for number in range(len(self.stepper.rows))]

    def record(self, lane: Lane) -> Changes:
        share = jnp.where(lane.h_taken > 0, (lane.next_time - lane.t) / lane.h_taken, 0)
        y = self.stepper.interpolate(share, lane.h_taken, lane.y, [lane.rate, *self.stages(lane)])
        slot = lane.slot + 1
        return {"ys": Row(lane.slot, y), "slot": slot, "next_time": Fetch("times", lane.first_time + slot)}

    def commit(self, lane: Lane) -> Changes:
        return {"t": lane.t_new, "y": lane.y_new, "rate": self.stages(lane)[-1]}
