"""The moves that give a derivative its term from a jump of the rate at a comparison of a state.

If a parameter delays the crossing by dt, the state changes by -dt times the jump of the rate: the saltation
(Hiskens and Pai 2000). Each change of a comparison within a step is bisected along the step's chord; see
`discontinuities.chords`. Where the rate is continuous there, nothing follows. Where it jumps, the step is cut
down until it is as short as the tolerance, and the term is added at its end. Programs that give only values
have none of these moves.

A comparison's *gap* is the difference of its two sides, and the delay is the gap's tangent over its *speed*.
A state that *slides* along a threshold, driven to it from both sides, has no such term, and its job fails.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Lane, Move
from jaxfit.simulate.discontinuities import chords
from jaxfit.simulate.discontinuities.chords import Point, PointFunction
from jaxfit.simulate.discontinuities.comparisons import Comparisons
from jaxfit.simulate.integrator.integrate import REJECTING_ERROR, Integration

_SHORTEST_STEP = 256  # in machine epsilons of the time; such a step is not cut down further
_MIN_SPEED_RATIO = 0.9  # a gap that starts a step below this fraction of its final speed sets out from rest
_SAME_DELAY = 1e-3  # the relative difference within which crossings in one step move as one


class Saltation:
    """In a round the search comes before the judging, and `check` and `apply` come after the commit."""

    taped = ("jump", "leader", "leader_speed")  # the fields that an adjoint needs to undo `apply`

    def __init__(self, integration: Integration, comparisons: Comparisons) -> None:
        self._integration, self._comparisons = integration, comparisons

    def begin(self, job: Lane) -> Changes:
        dtype, count = job.y0.dtype, self._comparisons.count
        return {
            # The search along the chord:
            "is_searching": jnp.array(False),
            "searched": jnp.zeros((), dtype),  # the fraction of the chord that has been searched
            "outcomes": jnp.zeros(count, dtype),  # the outcomes of the comparisons at that point
            "change_count": jnp.int32(0),  # how often they have changed up to that point
            # What it has found:
            "has_jumped": jnp.array(False),
            "is_too_long": jnp.array(False),  # the step has to be cut down
            "slides": jnp.array(False),
            "jump": jnp.zeros_like(job.y0),  # the sum of the rate's jumps
            "speeds": jnp.zeros(count, dtype),  # those of the gaps at which it jumps, and 0 for the others
            "leader": jnp.int32(0),  # the first of those gaps, whose delay stands for all
            "leader_speed": jnp.zeros((), dtype),
        }

    def search_moves(self, has_attempted: Callable[[Lane], Array]) -> list[Move]:
        """The moves between a step's attempt and its judging."""
        return [
            Move(has_attempted, self._choose_chord),
            Move(lambda lane: lane.is_searching, self._begin_search),
            Move(lambda lane: lane.is_searching, self._search, repeats=True),
        ]

    def squared_error(self, lane: Lane, squared_error: Array) -> Array:
        return jnp.where(lane.is_too_long, REJECTING_ERROR, squared_error)

    def after_judging(self, lane: Lane, judged: Changes) -> Changes:
        has_jumped = lane.has_jumped & judged["accepted"]
        # The crossing of an event is placed by the step's interpolation, which a jump within it spoils.
        failure = jnp.where(has_jumped & judged.get("crossed", False), Failure.NO_GRADIENT, judged["failure"])
        return {"has_jumped": has_jumped, "is_too_long": False, "failure": failure}

    def _at_point(self, function: Callable[..., Array], lane: Lane) -> PointFunction:
        return lambda t, y: function(self._integration.model_time(lane, t), y, lane.piece, lane.args)

    def _choose_chord(self, lane: Lane) -> Changes:
        integration = self._integration
        rate = integration.field(lane).rate(lane.t, lane.y) if integration.stepper.implicit else lane.rate
        rate = jnp.where(integration.dynamics.algebraic, 0, rate)
        outcomes_at = self._at_point(self._comparisons.outcomes, lane)
        euler_end = lane.y + lane.h_taken * rate
        chord = chords.choose_chord(outcomes_at, (lane.t, lane.y), (lane.t_new, lane.y_new), euler_end)
        return {
            "is_searching": chord.has_change,
            "outcomes": chord.first_outcomes,
            "ends_differ": chord.ends_differ,
            "chord_end": chord.end,
            "start_rate": rate,
        }

    def _begin_search(self, lane: Lane) -> Changes:
        """Clear what the last search found. A step that will be rejected anyway is not searched."""
        cleared = dict.fromkeys(("searched", "change_count", "jump", "speeds", "slides"), 0)
        return cleared | {"is_searching": self._integration.squared_error(lane) <= 1}

    def _search(self, lane: Lane) -> Changes:
        """Find the next change of a comparison, and see whether the rate jumps there."""
        integration, comparisons = self._integration, self._comparisons
        outcomes_at, gaps = self._at_point(comparisons.outcomes, lane), self._at_point(comparisons.gaps, lane)
        rate, end = self._at_point(integration.dynamics.rate, lane), (lane.t_new, lane.chord_end)
        start = lane.t, lane.y
        searched, before, after = chords.next_change(outcomes_at, start, end, lane.searched, lane.outcomes)
        outcomes, tolerance = outcomes_at(*after), integration.atol(lane) + lane.rtol * abs(after[1])
        duration = jnp.maximum(integration.span(lane), lane.t - lane.start)
        jump = chords.jump_of_rate(rate, before, after, duration, tolerance)
        # If a comparison's gap itself jumps, another comparison has made it change, and that is the cause.
        is_cause = (outcomes != lane.outcomes) & (chords.jump_of(gaps, before, after) == 0)
        speeds, turns_back = _speeds(gaps, after, lane.start_rate, rate(*after), rate(*end), jump)
        slides = jnp.any(is_cause & turns_back)
        jumps = jnp.any(jump != 0) & (lane.ends_differ | slides)
        # Stages beyond a jump can throw the state back in step after step, so that it never gets across.
        recedes = abs(gaps(lane.t_new, lane.y_new)) > abs(gaps(*start))
        is_thrown_back = jnp.any(jump != 0) & ~jumps & jnp.any(is_cause & recedes)
        is_too_long = (jumps & _place_matters(lane, jump, duration, tolerance)) | is_thrown_back
        is_too_long &= _can_be_cut(lane, duration)
        is_endless = lane.change_count > chords.MAX_CHANGES + comparisons.count
        speeds = jnp.where(jumps & is_cause, speeds, lane.speeds)
        leader = jnp.argmax(speeds != 0)
        has_more = (searched < 1) & jnp.any(outcomes != outcomes_at(*end))
        return {
            "is_searching": has_more & ~is_too_long & ~is_endless,
            "is_too_long": is_too_long,
            "has_jumped": lane.has_jumped | jumps,
            "slides": lane.slides | slides,
            "searched": searched,
            "outcomes": outcomes,
            "change_count": lane.change_count + 1,
            "jump": lane.jump + jump,
            "speeds": speeds,
            "leader": leader,
            "leader_speed": _element(speeds, leader),
            "failure": jnp.where(is_endless, Failure.NO_GRADIENT, lane.failure),
        }

    def check(self, lane: Lane) -> Changes:
        """After the step is committed, fail the job if one term cannot give its derivative."""
        dynamics = self._integration.dynamics
        d_t = lane.d_t if dynamics.system.has_moving_times else jnp.zeros_like(lane.t)
        primals, tangents = (lane.t, lane.y, lane.args), (d_t, lane.d_y, lane.d_args)

        def gaps(t: Array, y: Array, args: Array) -> Array:
            return self._comparisons.gaps(self._integration.model_time(lane, t), y, lane.piece, args)

        delays = jax.jvp(gaps, primals, tangents)[1] / lane.speeds
        delay = _element(delays, lane.leader)
        agree = (lane.speeds == 0) | (abs(delays - delay) <= _SAME_DELAY * abs(delay) + 100 * lane.h_taken)
        has_term = (lane.leader_speed != 0) & agree.all() & ~lane.slides
        has_term &= not dynamics.algebraic.any()
        return {"failure": jnp.where(has_term, lane.failure, Failure.NO_GRADIENT)}

    def apply(self, lane: Lane) -> Changes:
        """The state keeps its value, and gets the term in its derivative."""
        gap = _element(self._at_point(self._comparisons.gaps, lane)(lane.t, lane.y), lane.leader)
        delay = (stop_gradient(gap) - gap) * jnp.where(lane.leader_speed != 0, 1 / lane.leader_speed, 0)
        return {"y": lane.y - delay * lane.jump, "rate_is_stale": True, "has_jumped": False}


def _speeds(
    gaps: PointFunction, point: Point, start_rate: Array, rate_after: Array, end_rate: Array, jump: Array
) -> tuple[Array, Array]:
    """How fast the gaps approach zero, and which of them the jump turns back.

    The three rates are those at the step's start, just after the jump at `point`, and at the chord's end.
    """

    def along(dt: float, dy: Array) -> Array:
        return jax.jvp(gaps, point, (jnp.full_like(point[0], dt), dy))[1]

    # The rate at the step's start is exact, where that of a stiff state on the chord is not.
    before, after, change = along(1, start_rate), along(1, rate_after), along(0, jump)
    # A gap that sets out from rest gains speed within the step, and its tangent is taken at the end.
    final = along(1, end_rate - jump)
    sets_out = (before == 0) | ((change == 0) & (abs(before) < _MIN_SPEED_RATIO * abs(final)))
    direction = jnp.sign(jnp.where(before != 0, before, after - change))
    return jnp.where(sets_out, final, before), (direction * after < 0) & (direction * change < 0)


def _place_matters(lane: Lane, jump: Array, duration: Array, tolerance: Array) -> Array:
    """Whether the step is so long that it matters where in it the jump lies."""
    return (lane.h_taken > lane.rtol * duration) | jnp.any(lane.h_taken * abs(jump) > tolerance)


def _can_be_cut(lane: Lane, duration: Array) -> Array:
    return lane.h_taken > _SHORTEST_STEP * jnp.finfo(lane.t.dtype).eps * (abs(lane.t) + 1e-6 * duration)


def _element(array: Array, position: Array) -> Array:
    """`array[position]`, without the gather that a traced position would need."""
    return jnp.sum(jnp.where(jnp.arange(len(array)) == position, array, 0))
