"""The moves that fit the absolute tolerance of each state to its size, where the user has given none.

A state's size is known only once it has been simulated. So a job begins with one absolute tolerance. It notes
each state's peak, and its slip: the largest error that only the absolute tolerance has let through.

- If a slip is large beside the peak, and reaches an observable or another state, the job runs again with a
  tolerance for each state.
- If it is large beside an output that is read relatively, as on log scale, or if a state grows back from its
  own lost remains, the job runs again with tolerances far below the peaks.

Most jobs run once, with the very steps that the first tolerance gives.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Lane, Move
from jaxfit.simulate.dynamics import uneven_direction
from jaxfit.simulate.integrator.integrate import LOOSE, Integration
from jaxfit.simulate.relative_reads import RelativeReads, any_group, members
from jaxfit.simulate.solvers.control import ATOL_SHARE, larger, smaller

SLACK = 10  # times rtol: the relative error of one step that is still harmless
# The same for a small state: at an output, in a sum with large states, and in its effect on those.
_SLACK_OF_OUTPUTS, _SLACK_OF_TERMS, _SLACK_OF_EFFECTS = 100, 1e4, 1e3
_GROSS = 0.03  # a relative error that is never harmless
FIRST_DEPTH = 1e-30  # by which tolerances go below the peaks; each further depth is this times its square
MAX_RESTARTS = 8
MOST_RESTARTS = MAX_RESTARTS  # HANDOVER
_NOISE = 1000  # times the rounding of a state's fluxes; a state that stays below this is zero
_NUDGE = 1e-3
_SURGE = 8  # a state that grows faster than this power of the time since the last switch grows exponentially
_FALLEN = 1e-3  # of its peak
_STEPS_OF_AN_ERROR = 100  # about so many add to the error of a state
_OF_LOST_STATES = (Failure.NOT_FINITE, Failure.STEP_TOO_SMALL, Failure.NO_STEADY_STATE)


class Refinement:
    """`begin_job` gives the fields with which a job starts."""

    def __init__(
        self, integration: Integration, reads: RelativeReads, begin_job: Callable[[Lane], Changes]
    ) -> None:
        self.integration, self.dynamics, self.reads = integration, integration.dynamics, reads
        self._begin_job = begin_job

    def begin(self, job: Lane) -> Changes:
        return self._begin_pass(job) | {
            "atols": jnp.full_like(job.y0, job.atol),
            "depth_of_atols": jnp.ones_like(job.atol),
            "restarts": jnp.int32(0),
            # If it is finite, the pass before this one will do should this one fail or hardly move.
            "allowance": jnp.full_like(job.atol, jnp.inf),
            "is_last_pass": jnp.array(False),
            "earlier_atols": jnp.zeros_like(job.y0),
        }

    def _begin_pass(self, job: Lane) -> Changes:
        flags = ("is_checked", "is_doubted", "starts_again", "needs_depth")
        return {
            **dict.fromkeys(flags, jnp.array(False)),
            "step_limit": job.max_steps,
            # The first value of an algebraic state is only a guess.
            "peak": jnp.where(self.dynamics.algebraic, 0, abs(job.y0)),
            "slip": jnp.zeros_like(job.y0),  # the largest error that was large beside the state of its time
            "has_surged": jnp.zeros(len(job.y0), bool),  # while it had too few digits
        }

    def step_moves(self) -> list[Move]:
        """They follow the judging of a step. Most steps need only the first."""

        def has_few_digits(lane: Lane) -> Array:
            error = larger(lane.slip, self._error(lane))
            return lane.accepted & jnp.any(error > (SLACK * lane.rtol) * abs(lane.y_new))

        return [Move(lambda lane: lane.accepted, self._note_peak), Move(has_few_digits, self._note_slip)]

    def _note_peak(self, lane: Lane) -> Changes:
        # An optional pass earns steps as it gets on. A loose tolerance needs far fewer.
        earned = jnp.where(lane.rtol > LOOSE, 0.05, 1) * lane.max_steps / (lane.end - lane.start)
        limit = lane.allowance + (lane.t_new - lane.start) * earned
        step_limit = jnp.where(limit < lane.max_steps, limit, 2**30).astype(jnp.int32)
        return {"peak": larger(lane.peak, abs(lane.y_new)), "step_limit": smaller(step_limit, lane.max_steps)}

    def _error(self, lane: Lane) -> Array:
        error = abs(lane.error)
        if self.integration.stepper.implicit:
            error = larger(error, jnp.where(lane.next_time < lane.t_new, abs(lane.dense_error), 0))
        if hasattr(lane, "d_y"):
            is_large = self._is_large(lane, lane.d_error, lane.d_y_new)
            error = larger(error, jnp.where(is_large, abs(lane.d_error), 0))
        if self.integration.steady:  # the test for rest has used the absolute tolerance too
            error = larger(error, jnp.where(lane.signs > 0, self.integration.resting_atol(lane), 0))
        if self.dynamics.is_continued:  # the model may have taken a negative state for zero
            error = larger(error, jnp.where(lane.was_continued, -lane.y_new, 0))
        return error

    def _note_slip(self, lane: Lane) -> Changes:
        before, after, error = abs(lane.y), abs(lane.y_new), self._error(lane)
        harmless = (SLACK * lane.rtol) * larger(before, after)
        growth = (after - before) * ((lane.t_new - lane.earliest) / (_SURGE * lane.h_taken))
        surges = (growth > before) & (before > lane.atols) & (lane.slip > harmless)
        surges &= (lane.y0 != 0) | (before < _FALLEN * lane.peak)  # else it is only leaving zero
        slip = jnp.where(error > harmless, larger(lane.slip, error), lane.slip)
        return {"slip": slip, "has_surged": lane.has_surged | surges}

    def note_output(self, lane: Lane, y: Array) -> Changes:
        if not self.reads.groups:
            return {}
        is_lost = self._is_lost(lane, (_SLACK_OF_OUTPUTS / SLACK) * y)
        return {"needs_depth": lane.needs_depth | self.reads.is_any_lost(is_lost, y == 0)}

    def _is_large(self, lane: Lane, error: Array, size: Array) -> Array:
        return abs(error) > (SLACK * lane.rtol) * abs(size)

    def _is_lost(self, lane: Lane, size: Array) -> Array:
        """Whether the absolute tolerance has left each state too few digits, at that size."""
        return self._is_large(lane, smaller(lane.slip, lane.atols), size) & self.dynamics.is_amount

    def moves(self) -> list[Move]:
        """They follow all other moves of a round. Each is rarer than the one before it."""

        def has_ended(lane: Lane) -> Array:
            return ~self.integration.is_running(lane) & ~lane.is_checked

        return [
            Move(has_ended, self._check),
            Move(lambda lane: lane.is_doubted, self._refine),
            Move(lambda lane: lane.starts_again, lambda lane: self._begin_job(lane) | self._begin_pass(lane)),
        ]

    def _has_failed_by(self, lane: Lane, failures: tuple[Failure, ...]) -> Array:
        return jnp.stack([lane.failure == failure for failure in failures]).any()

    def _check(self, lane: Lane) -> Changes:
        succeeded, is_shallow = lane.failure == Failure.NONE, lane.depth_of_atols == 1
        # A state that is lost in its tolerance may change its sign, and then run away.
        has_turned = jnp.any((lane.y < 0) & (lane.y0 >= 0) & (lane.slip > 0))
        ran_away = self._has_failed_by(lane, _OF_LOST_STATES) & has_turned
        needs_depth = (succeeded & lane.needs_depth) | (is_shallow & ran_away)
        is_suspect = succeeded & jnp.any(self._is_lost(lane, lane.peak) | lane.has_surged)
        may_refine = (lane.restarts < lane.max_restarts) & ~lane.is_last_pass
        has_reason = needs_depth | self._wants_depth(lane) | is_suspect
        return {
            "is_checked": True,
            "is_doubted": (may_refine & has_reason) | self._falls_back(lane),
            "needs_depth": needs_depth,
        }

    def _wants_depth(self, lane: Lane) -> Array:
        is_first = (lane.failure == Failure.NONE) & (lane.depth_of_atols == 1)
        return lane.deepens & is_first & jnp.any(self.dynamics.is_amount & (lane.slip > 0))

    def _has_regrown(self, lane: Lane) -> Array:
        """Whether the states that have surged are fed by no others, and so have grown from their errors."""
        surged = lane.has_surged & self.dynamics.is_amount & ~self.dynamics.algebraic
        supply = self.integration.field(lane).rate(lane.t, jnp.where(surged, 0, lane.peak))
        return surged.any() & jnp.all(~surged | (supply == 0))

    def _falls_back(self, lane: Lane) -> Array:
        hands_over = (lane.failure == Failure.NEEDS_STIFF_SOLVER) & (lane.steps < lane.step_limit)
        # A state that is outside the model's domain at a finer tolerance is truly so.
        is_stuck = (lane.failure != Failure.NONE) & (lane.failure != Failure.NOT_FINITE) & ~hands_over
        return (lane.allowance < jnp.inf) & is_stuck

    def _refine(self, lane: Lane) -> Changes:
        epsilon, is_amount = jnp.finfo(lane.y.dtype).eps, self.dynamics.is_amount
        known = jnp.where(self._is_lost(lane, lane.y), 0, lane.y)
        is_real = is_amount & (lane.peak > _NOISE * epsilon * self._response(lane, lane.peak, lane.peak))
        is_small = is_amount & self._is_large(lane, lane.atols, lane.peak)
        is_mixed = jnp.any(is_amount & ~is_small)
        is_coarse = self._is_coarse(lane, is_real, is_small)
        deepens = lane.needs_depth | self._has_regrown(lane) | (self._wants_depth(lane) & ~is_coarse)
        depth = jnp.where(deepens, FIRST_DEPTH * lane.depth_of_atols**2, lane.depth_of_atols)
        rounding = epsilon * self._response(lane, known, abs(known))
        # A state that ends well above the rounding of its fluxes may have had far smaller ones before.
        is_noisy = self.dynamics.algebraic | (abs(known) * lane.rtol <= rounding)
        floor = larger(jnp.where(is_noisy, rounding, 0), 1e8 * jnp.finfo(lane.y.dtype).tiny)
        peak = jnp.where(lane.failure == Failure.NONE, lane.peak, smaller(lane.peak, lane.atol / lane.rtol))
        wanted = larger((ATOL_SHARE * lane.rtol * depth) * peak, floor)
        is_finer = is_real & (wanted < lane.atols / 2)
        falls_back = self._falls_back(lane)
        # Beside large states, a small one may be rounding noise that no step size resolves.
        is_optional = ~falls_back & ~lane.needs_depth & (is_mixed | ~is_coarse)
        # About as many steps as a state needs to fall by the first depth, beside those of the last pass.
        steps_to_fall = 100 * jnp.exp(-jnp.log(lane.rtol) / self.integration.stepper.error_order)
        allowance = jnp.where(is_optional, 10.0 * lane.steps + steps_to_fall, jnp.inf)
        return {
            "is_doubted": False,
            "starts_again": falls_back | ((deepens | is_coarse) & is_finer.any()),
            "atols": jnp.where(falls_back, lane.earlier_atols, jnp.where(is_finer, wanted, lane.atols)),
            "earlier_atols": lane.atols,
            "depth_of_atols": depth,
            "restarts": lane.restarts + 1,
            "allowance": allowance,
            "is_last_pass": falls_back,
        }

    def _is_coarse(self, lane: Lane, is_real: Array, is_small: Array) -> Array:
        """Whether the errors of small states reach an observable, or a state that is not small."""
        shares = smaller(lane.slip, lane.atols) / lane.peak
        worst = jnp.max(jnp.where(is_real, shares, 0))
        # The small states may all feed each other, so each is taken to be as wrong as the worst.
        errors = jnp.where(is_small & is_real, smaller(worst * lane.peak, lane.atols), 0)
        is_large = self.dynamics.is_amount & ~is_small

        def exceed(errors: Array, slack: Any) -> Array:
            return errors > smaller(slack * lane.rtol, _GROSS) * lane.peak

        is_wrong = exceed(errors, jnp.where(is_large.any(), _SLACK_OF_OUTPUTS, SLACK))
        if self.reads.scaled is None or self.dynamics.events:  # an event may read any state
            is_seen = is_wrong.any()
        else:
            is_term = members(self.reads.scaled, len(errors))
            is_seen = any_group(self.reads.scaled, is_wrong, is_small)
            is_seen |= jnp.any(is_term & exceed(errors, _SLACK_OF_TERMS))
            is_seen &= ~(self.reads.is_tame & (lane.rtol > LOOSE) & is_large.any())
            is_seen |= lane.deepens & is_wrong.any()
        if self.integration.steady:  # the state is handed on to a job that may read all of it
            is_seen |= jnp.any(is_real & exceed(self.integration.resting_atol(lane), _SLACK_OF_OUTPUTS))
        effects = self._response(lane, lane.peak, errors, are_lasting=False)
        return is_seen | jnp.any(is_large & exceed(effects, _SLACK_OF_EFFECTS))

    def _response(self, lane: Lane, y: Array, changes: Array, are_lasting: bool = True) -> Array:
        """About what each state gathers over the job from `changes` of the states at `y`; 0 if unknown."""
        field, duration = self.integration.field(lane), lane.t - lane.start
        if self.integration.stepper.implicit:
            gathered = self._gathered(field.linearised(lane.t, y)[1], changes, duration, are_lasting)
        else:  # the stiff solver's Jacobian may not be compiled
            moved = field.rate(lane.t, y + _NUDGE * uneven_direction(changes))
            gathered = abs(moved - field.rate(lane.t, y)) * (duration / _NUDGE)
        return jnp.where(gathered < jnp.inf, gathered, 0)

    def _gathered(self, jacobian: Array, changes: Array, duration: Array, are_lasting: bool) -> Array:
        pattern, algebraic = self.dynamics.pattern, self.dynamics.algebraic
        fluxes, diagonal = pattern.times(abs(jacobian), changes), pattern.rows == pattern.columns
        # A state forgets its errors at the rate of its own decay.
        memory = 1 / (abs(jacobian[np.flatnonzero(diagonal)]) + 1 / duration)
        gathered = fluxes * memory
        if not are_lasting:
            lifetimes = jnp.where(algebraic, duration, _STEPS_OF_AN_ERROR * memory)
            gathered = smaller(gathered, pattern.times(abs(jacobian), changes * lifetimes))
        if not algebraic.any():
            return gathered
        among_algebraic = algebraic[pattern.rows] & algebraic[pattern.columns]
        matrix = jnp.where(among_algebraic, jacobian, diagonal & ~algebraic[pattern.rows])
        return jnp.where(algebraic, abs(pattern.solve(matrix, uneven_direction(fluxes))), gathered)
