"""The moves that fit the absolute tolerance of each state to its size, where the user has given none.

A state's size is known only once it has been simulated. So a job makes a first *pass* with one absolute
tolerance. It notes each state's `peak`, and its `hidden_error`: the largest error of a step that only the
absolute tolerance has let through. A state is *lost* where such an error leaves it too few digits.

- If a hidden error is large beside the peak, and reaches an observable or another state, the tolerance was
  too *coarse*. The job makes another pass, with a tolerance for each state that is a fraction of its peak.
- If it is large beside an output that is read relatively, as on log scale, or if a state grows back from its
  own lost remains, the next pass *deepens*: its tolerances lie many orders of magnitude below the peaks.
- A pass that may be chasing rounding noise is *optional*, and gets a limited number of steps. If it fails,
  the job *falls back* on the tolerances of the pass before.

Most jobs make one pass, with the very steps that the first tolerance gives.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Lane, Move
from jaxfit.simulate.dynamics import uneven_direction
from jaxfit.simulate.integrator.integrate import LOOSE_RTOL, Integration
from jaxfit.simulate.relative_reads import RelativeReads, any_group, in_any_group
from jaxfit.simulate.solvers.control import ATOL_SHARE, larger, smaller

MAX_RESTARTS = 8
# Relative errors that are still harmless, in units of rtol.
STEP_SLACK = 10  # the error of one step
_OUTPUT_SLACK = 100  # the error of a small state at an output
_TERM_SLACK = 1e4  # the error of a small state in a sum with large ones
_EFFECT_SLACK = 1e3  # the error that small states cause in a large one
_GROSS_ERROR = 0.03  # a relative error that is never harmless, whatever rtol is

# The factor by which tolerances first deepen. Each further depth is this times the square of the last.
_FIRST_DEPTH = 1e-30
_NOISE_FACTOR = 1000  # a state that stays below this many times the rounding of its fluxes is really zero
_NUDGE = 1e-3  # the step of a finite difference, as a fraction of the change whose effect is wanted
_SURGE_POWER = 8  # growth faster than this power of the time since the last switch is taken to be exponential
_FALLEN_FRACTION = 1e-3  # a state below this fraction of its peak has fallen
_STEPS_PER_ERROR = 100  # about this many steps add to the error of a state
_FAILURES_OF_LOST_STATES = (Failure.NOT_FINITE, Failure.STEP_TOO_SMALL, Failure.NO_STEADY_STATE)


class Refinement:
    """The moves that watch the errors of a pass, and decide at its end whether to make another.

    Args:
        integration: The basic moves.
        reads: The states that the observables need to a small relative error.
        restart: Gives the fields of all other groups of moves, as they are at a job's start.
    """

    def __init__(
        self, integration: Integration, reads: RelativeReads, restart: Callable[[Lane], Changes]
    ) -> None:
        self._integration, self._dynamics, self._reads = integration, integration.dynamics, reads
        self._restart = restart

    def begin(self, job: Lane) -> Changes:
        return self._begin_pass(job) | {
            "atols": jnp.full_like(job.y0, job.atol),  # the absolute tolerance of each state in this pass
            "atol_depth": jnp.ones_like(job.atol),  # the factor by which they have been deepened
            "earlier_atols": jnp.zeros_like(job.y0),  # those of the pass before, to fall back on
            "restarts": jnp.int32(0),
            "step_allowance": jnp.full_like(job.atol, jnp.inf),  # finite in an optional pass
            "is_last_pass": jnp.array(False),  # the job has fallen back, and may not start again
        }

    def _begin_pass(self, job: Lane) -> Changes:
        return {
            # At its end a pass is checked, may then need a review, and may after that start again.
            **dict.fromkeys(("is_checked", "needs_review", "starts_again"), jnp.array(False)),
            "needs_depth": jnp.array(False),  # the pass has shown that the next one must deepen
            "step_limit": job.max_steps,  # less than `max_steps` in an optional pass
            # The first value of an algebraic state is only a guess.
            "peak": jnp.where(self._dynamics.algebraic, 0, abs(job.y0)),
            "hidden_error": jnp.zeros_like(job.y0),
            "has_surged": jnp.zeros(len(job.y0), bool),  # it grew exponentially while it was lost
        }

    def _is_harmful(self, lane: Lane, error: Array, size: Array) -> Array:
        return abs(error) > (STEP_SLACK * lane.rtol) * abs(size)

    def _is_lost(self, lane: Lane, size: Array) -> Array:
        """Whether the absolute tolerance has left each state too few digits, at that size."""
        return self._is_harmful(lane, smaller(lane.hidden_error, lane.atols), size) & self._dynamics.is_amount

    # During a pass.

    def moves_after_step(self) -> list[Move]:
        """The moves that follow the judging of a step. Most steps need only the first."""

        def has_few_digits(lane: Lane) -> Array:
            error = larger(lane.hidden_error, self._step_error(lane))
            return lane.accepted & jnp.any(error > (STEP_SLACK * lane.rtol) * abs(lane.y_new))

        return [Move(lambda lane: lane.accepted, self._note_peak), Move(has_few_digits, self._note_error)]

    def _note_peak(self, lane: Lane) -> Changes:
        # The step limit of an optional pass grows with the time covered, more slowly at a loose tolerance.
        steps_per_time = jnp.where(lane.rtol > LOOSE_RTOL, 0.05, 1) * lane.max_steps / (lane.end - lane.start)
        earned = lane.step_allowance + (lane.t_new - lane.start) * steps_per_time
        step_limit = jnp.where(earned < lane.max_steps, earned, 2**30).astype(jnp.int32)
        return {"peak": larger(lane.peak, abs(lane.y_new)), "step_limit": smaller(step_limit, lane.max_steps)}

    def _step_error(self, lane: Lane) -> Array:
        """For each state, the largest of the errors that the step's acceptance has allowed."""
        integration, error = self._integration, abs(lane.error)
        if integration.stepper.implicit:
            error = larger(error, jnp.where(lane.next_time < lane.t_new, abs(lane.dense_error), 0))
        if integration.has_tangents:
            is_harmful = self._is_harmful(lane, lane.d_error, lane.d_y_new)
            error = larger(error, jnp.where(is_harmful, abs(lane.d_error), 0))
        if integration.steady:  # the test for a steady state has used the absolute tolerance too
            error = larger(error, jnp.where(lane.streak > 0, integration.steady_atol(lane), 0))
        if self._dynamics.is_continued:  # the model may have taken a negative state for zero
            error = larger(error, jnp.where(lane.was_continued, -lane.y_new, 0))
        return error

    def _note_error(self, lane: Lane) -> Changes:
        """Update `hidden_error`, and note the states that grow exponentially while they are lost."""
        before, after, error = abs(lane.y), abs(lane.y_new), self._step_error(lane)
        harmless = (STEP_SLACK * lane.rtol) * larger(before, after)
        growth = (after - before) * ((lane.t_new - lane.earliest) / (_SURGE_POWER * lane.h_taken))
        surges = (growth > before) & (before > lane.atols) & (lane.hidden_error > harmless)
        surges &= (lane.y0 != 0) | (before < _FALLEN_FRACTION * lane.peak)  # else it is only leaving zero
        hidden_error = jnp.where(error > harmless, larger(lane.hidden_error, error), lane.hidden_error)
        return {"hidden_error": hidden_error, "has_surged": lane.has_surged | surges}

    def note_output(self, lane: Lane, y: Array) -> Changes:
        """Ask for depth if the output `y` has lost a state that is read relatively."""
        if not self._reads.groups:
            return {}
        is_lost = self._is_lost(lane, (_OUTPUT_SLACK / STEP_SLACK) * y)
        return {"needs_depth": lane.needs_depth | self._reads.is_any_lost(is_lost, y == 0)}

    # At the end of a pass.

    def moves_at_end(self) -> list[Move]:
        """The last moves of a round. Each is rarer, and may cost more, than the one before it."""

        def has_ended(lane: Lane) -> Array:
            return ~self._integration.is_running(lane) & ~lane.is_checked

        return [
            Move(has_ended, self._check),
            Move(lambda lane: lane.needs_review, self._review),
            Move(lambda lane: lane.starts_again, lambda lane: self._restart(lane) | self._begin_pass(lane)),
        ]

    def _check(self, lane: Lane) -> Changes:
        """See, at little cost, whether there is any reason to doubt the pass."""
        succeeded, is_shallow = lane.failure == Failure.NONE, lane.atol_depth == 1
        # A state that is lost in its tolerance may change its sign, and then run away.
        turned_negative = jnp.any((lane.y < 0) & (lane.y0 >= 0) & (lane.hidden_error > 0))
        ran_away = jnp.stack([lane.failure == code for code in _FAILURES_OF_LOST_STATES]).any()
        needs_depth = (succeeded & lane.needs_depth) | (is_shallow & (ran_away & turned_negative))
        is_suspect = succeeded & jnp.any(self._is_lost(lane, lane.peak) | lane.has_surged)
        may_restart = (lane.restarts < lane.max_restarts) & ~lane.is_last_pass
        has_reason = needs_depth | self._is_asked_to_deepen(lane) | is_suspect
        return {
            "is_checked": True,
            "needs_review": (may_restart & has_reason) | self._falls_back(lane),
            "needs_depth": needs_depth,
        }

    def _is_asked_to_deepen(self, lane: Lane) -> Array:
        """Whether the caller wants depth for all states (`Tolerances.deepens`), and the job has none yet."""
        is_first = (lane.failure == Failure.NONE) & (lane.atol_depth == 1)
        return lane.deepens & is_first & jnp.any(self._dynamics.is_amount & (lane.hidden_error > 0))

    def _has_regrown(self, lane: Lane) -> Array:
        """Whether the states that have surged are fed by no others, and so have grown from their errors."""
        surged = lane.has_surged & self._dynamics.is_amount & ~self._dynamics.algebraic
        inflow = self._integration.field(lane).rate(lane.t, jnp.where(surged, 0, lane.peak))
        return surged.any() & jnp.all(~surged | (inflow == 0))

    def _falls_back(self, lane: Lane) -> Array:
        """Whether an optional pass has failed in a way that its finer tolerances may have caused."""
        hands_over = (lane.failure == Failure.NEEDS_STIFF_SOLVER) & (lane.steps < lane.step_limit)
        # A state that is outside the model's domain at a finer tolerance is truly so.
        is_stuck = (lane.failure != Failure.NONE) & (lane.failure != Failure.NOT_FINITE) & ~hands_over
        return (lane.step_allowance < jnp.inf) & is_stuck

    def _review(self, lane: Lane) -> Changes:
        """Decide whether to make another pass, and choose its tolerances."""
        finfo, is_amount = jnp.finfo(lane.y.dtype), self._dynamics.is_amount
        reliable_y = jnp.where(self._is_lost(lane, lane.y), 0, lane.y)
        noise = _NOISE_FACTOR * finfo.eps * self._response(lane, lane.peak, lane.peak)
        is_nonzero = is_amount & (lane.peak > noise)
        is_small = is_amount & self._is_harmful(lane, lane.atols, lane.peak)
        has_large_states = jnp.any(is_amount & ~is_small)
        is_coarse = self._is_coarse(lane, is_nonzero, is_small)
        deepens = lane.needs_depth | self._has_regrown(lane) | (self._is_asked_to_deepen(lane) & ~is_coarse)
        depth = jnp.where(deepens, _FIRST_DEPTH * lane.atol_depth**2, lane.atol_depth)

        # No tolerance goes below the rounding of a state's fluxes. But a state that ends well above that
        # rounding may have had far smaller fluxes before.
        rounding = finfo.eps * self._response(lane, reliable_y, abs(reliable_y))
        is_noisy = self._dynamics.algebraic | (abs(reliable_y) * lane.rtol <= rounding)
        floor = larger(jnp.where(is_noisy, rounding, 0), 1e8 * finfo.tiny)
        # The peaks of a failed pass may be those of a state that ran away.
        peak = jnp.where(lane.failure == Failure.NONE, lane.peak, smaller(lane.peak, lane.atol / lane.rtol))
        new_atols = larger((ATOL_SHARE * lane.rtol * depth) * peak, floor)
        is_finer = is_nonzero & (new_atols < lane.atols / 2)

        falls_back = self._falls_back(lane)
        # Beside large states, a small one may be rounding noise that no step size resolves.
        is_optional = ~falls_back & ~lane.needs_depth & (has_large_states | ~is_coarse)
        # About as many steps as a state needs to fall by the first depth, beside those of the last pass.
        steps_to_fall = 100 * jnp.exp(-jnp.log(lane.rtol) / self._integration.stepper.error_order)
        return {
            "needs_review": False,
            "starts_again": falls_back | ((deepens | is_coarse) & is_finer.any()),
            "atols": jnp.where(falls_back, lane.earlier_atols, jnp.where(is_finer, new_atols, lane.atols)),
            "earlier_atols": lane.atols,
            "atol_depth": depth,
            "restarts": lane.restarts + 1,
            "step_allowance": jnp.where(is_optional, 10.0 * lane.steps + steps_to_fall, jnp.inf),
            "is_last_pass": falls_back,
        }

    def _is_coarse(self, lane: Lane, is_nonzero: Array, is_small: Array) -> Array:
        """Whether the errors of small states reach an observable, or a state that is not small."""
        reads = self._reads
        relative_errors = smaller(lane.hidden_error, lane.atols) / lane.peak
        worst = jnp.max(jnp.where(is_nonzero, relative_errors, 0))
        # The small states may all feed each other, so each is taken to be as wrong as the worst.
        errors = jnp.where(is_small & is_nonzero, smaller(worst * lane.peak, lane.atols), 0)
        is_large = self._dynamics.is_amount & ~is_small

        def exceeds(errors: Array, slack: Any) -> Array:
            return errors > smaller(slack * lane.rtol, _GROSS_ERROR) * lane.peak

        is_wrong = exceeds(errors, jnp.where(is_large.any(), _OUTPUT_SLACK, STEP_SLACK))
        if reads.scaled is None or self._dynamics.events:  # an event may read any state
            is_observed = is_wrong.any()
        else:
            is_observed = any_group(reads.scaled, is_wrong, is_small)
            is_observed |= jnp.any(in_any_group(reads.scaled, len(errors)) & exceeds(errors, _TERM_SLACK))
            is_observed &= ~(reads.is_tame & (lane.rtol > LOOSE_RTOL) & is_large.any())
            is_observed |= lane.deepens & is_wrong.any()
        if self._integration.steady:  # the state is handed on to a job that may read all of it
            is_observed |= jnp.any(is_nonzero & exceeds(self._integration.steady_atol(lane), _OUTPUT_SLACK))
        effects = self._response(lane, lane.peak, errors, are_lasting=False)
        return is_observed | jnp.any(is_large & exceeds(effects, _EFFECT_SLACK))

    def _response(self, lane: Lane, y: Array, changes: Array, are_lasting: bool = True) -> Array:
        """Estimate how far each state moves over the job, if the states are off from `y` by `changes`.

        The estimate is 0 where it is not finite. Changes that are not lasting decay as their state does.
        """
        field, duration = self._integration.field(lane), lane.t - lane.start
        if self._integration.stepper.implicit:
            _, jacobian, _ = field.linearised(lane.t, y)
            response = self._linear_response(jacobian, changes, duration, are_lasting)
        else:  # a finite difference, so that no Jacobian has to be compiled
            nudged_rate = field.rate(lane.t, y + _NUDGE * uneven_direction(changes))
            response = abs(nudged_rate - field.rate(lane.t, y)) * (duration / _NUDGE)
        return jnp.where(response < jnp.inf, response, 0)

    def _linear_response(self, jacobian: Array, changes: Array, duration: Array, are_lasting: bool) -> Array:
        pattern, algebraic = self._dynamics.pattern, self._dynamics.algebraic
        fluxes = pattern.times(abs(jacobian), changes)
        # A state forgets its errors at the rate of its own decay.
        memory = 1 / (abs(jacobian[np.flatnonzero(pattern.rows == pattern.columns)]) + 1 / duration)
        response = fluxes * memory
        if not are_lasting:
            lifetimes = jnp.where(algebraic, duration, _STEPS_PER_ERROR * memory)
            response = smaller(response, pattern.times(abs(jacobian), changes * lifetimes))
        if not algebraic.any():
            return response
        matrix = self._dynamics.algebraic_block(jacobian)
        return jnp.where(algebraic, abs(pattern.solve(matrix, uneven_direction(fluxes))), response)
