"""The moves that give a derivative its term from a jump of the rate at a comparison of a state.

If a parameter delays the crossing by dt, the state changes by -dt times the jump of the rate: the saltation
(Hiskens and Pai 2000). Each change of a comparison within a step is bisected, along the step's chord. Where
the rate is continuous there, nothing follows. Where it jumps, the step is cut down until it is as short as
the tolerance, and the term is added at its end. Programs that give only values have none of these moves.

A state that slides along a threshold has no such term. Its steps may all end on one side, as only their
stages cross. So where the two ends of a step agree, the chord of Euler's step is searched for sliding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Lane, Move
from jaxfit.simulate.discontinuities.chords import (
    MOST_CHANGES,
    OfPoint,
    Point,
    jump_of,
    jump_of_rate,
    next_change,
)
from jaxfit.simulate.discontinuities.comparisons import Comparisons
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.integrator.triggers import MUCH_SHORTER

_ROUNDINGS = 256  # of the time: a step that cannot be cut down further
_STEADY_SPEED = 0.9  # the least share of its speed at a step's end that a gap in motion has at the start
_SAME_DELAY = 1e-3  # the relative difference within which crossings in one step move as one


class Saltation:
    taped = ("jump", "leader", "speed")

    def __init__(self, integration: Integration, comparisons: Comparisons) -> None:
        self.integration, self.comparisons = integration, comparisons

    def begin(self, job: Lane) -> Changes:
        zero = jnp.zeros((), job.y0.dtype)
        return {
            **dict.fromkeys(("is_seeking", "has_jumped", "is_too_long", "slides"), jnp.array(False)),
            "searched": zero,  # a share of the chord
            "sides": jnp.zeros(self.comparisons.count, zero.dtype),  # at the end of that share
            "changes": jnp.int32(0),  # of the sides, within that share
            "jump": jnp.zeros_like(job.y0),  # of the rate
            # Of the gaps at which the rate jumps, as they approach; 0 for the others.
            "speeds": jnp.zeros(self.comparisons.count, zero.dtype),
            "leader": jnp.int32(0),  # the first of those gaps
            "speed": zero,  # the leader's
        }

    def moves(self, has_attempted: Callable[[Lane], Array]) -> list[Move]:
        """They come between a step's attempt and its judging."""
        return [
            Move(has_attempted, self._choose_chord),
            Move(lambda lane: lane.is_seeking, self._begin_search),
            Move(lambda lane: lane.is_seeking, self._seek, repeats=True),
        ]

    def squared_error(self, lane: Lane, squared: Array) -> Array:
        return jnp.where(lane.is_too_long, MUCH_SHORTER, squared)

    def after_judging(self, lane: Lane, judged: Changes) -> Changes:
        has_jumped = lane.has_jumped & judged["accepted"]
        # The crossing of an event is placed by the step's interpolation, which a jump within it spoils.
        failure = jnp.where(has_jumped & judged.get("crossed", False), Failure.NO_GRADIENT, judged["failure"])
        return {"has_jumped": has_jumped, "is_too_long": False, "failure": failure}

    def _of_point(self, function: Callable[..., Array], lane: Lane) -> OfPoint:
        return lambda t, y: function(self.integration.model_time(lane, t), y, lane.piece, lane.args)

    def _choose_chord(self, lane: Lane) -> Changes:
        integration, sides_at = self.integration, self._of_point(self.comparisons.sides, lane)
        rate = integration.field(lane).rate(lane.t, lane.y) if integration.stepper.implicit else lane.rate
        rate = jnp.where(integration.dynamics.algebraic, 0, rate)
        euler, sides = lane.y + lane.h_taken * rate, sides_at(lane.t, lane.y)
        ends_differ, euler_differs = (jnp.any(sides_at(lane.t_new, y) != sides) for y in (lane.y_new, euler))
        return {
            "is_seeking": ends_differ | euler_differs,
            "sides": sides,
            "ends_differ": ends_differ,
            "chord_end": jnp.where(ends_differ, lane.y_new, euler),
            "approach": rate,
        }

    def _begin_search(self, lane: Lane) -> Changes:
        blank = dict.fromkeys(("searched", "changes", "jump", "speeds", "slides"), 0)
        return blank | {"is_seeking": self.integration.squared_error(lane) <= 1}

    def _seek(self, lane: Lane) -> Changes:
        """Find the next change of a comparison, and see whether the rate jumps there."""
        sides_at, rate, gaps = (
            self._of_point(function, lane)
            for function in (self.comparisons.sides, self.integration.dynamics.rate, self.comparisons.gaps)
        )
        end = lane.t_new, lane.chord_end
        searched, low, high = next_change(sides_at, (lane.t, lane.y), end, lane.searched, lane.sides)
        sides, tolerance = sides_at(*high), self.integration.atol(lane) + lane.rtol * abs(high[1])
        duration = jnp.maximum(self.integration.span(lane), lane.t - lane.start)
        jump = jump_of_rate(rate, low, high, duration, tolerance)
        # A comparison whose operand jumps only follows another.
        causes = (sides != lane.sides) & (jump_of(gaps, low, high) == 0)
        speeds, turns_back = _speeds(gaps, high, lane.approach, rate(*high), rate(*end), jump)
        slides = jnp.any(causes & turns_back)
        jumps = jnp.any(jump != 0) & (lane.ends_differ | slides)
        # Stages beyond a jump can throw the state back in step after step, so that it never gets across.
        recedes = abs(gaps(lane.t_new, lane.y_new)) > abs(gaps(lane.t, lane.y))
        rebounds = jnp.any(jump != 0) & ~jumps & jnp.any(causes & recedes)
        is_too_long = (jumps & _is_long(lane, jump, duration, tolerance)) | rebounds
        is_too_long &= _can_be_cut(lane, duration)
        is_endless = lane.changes > MOST_CHANGES + self.comparisons.count
        speeds = jnp.where(jumps & causes, speeds, lane.speeds)
        leader = jnp.argmax(speeds != 0)
        return {
            "is_seeking": (searched < 1) & jnp.any(sides != sides_at(*end)) & ~is_too_long & ~is_endless,
            "is_too_long": is_too_long,
            "has_jumped": lane.has_jumped | jumps,
            "slides": lane.slides | slides,
            "searched": searched,
            "sides": sides,
            "changes": lane.changes + 1,
            "jump": lane.jump + jump,
            "speeds": speeds,
            "leader": leader,
            "speed": _element(speeds, leader),
            "failure": jnp.where(is_endless, Failure.NO_GRADIENT, lane.failure),
        }

    def _gaps(self, lane: Lane, t: Array, y: Array, args: Array) -> Array:
        return self.comparisons.gaps(self.integration.model_time(lane, t), y, lane.piece, args)

    def check(self, lane: Lane) -> Changes:
        """After the step is committed: fail where one term cannot give the derivative."""
        tangents = getattr(lane, "d_t", jnp.zeros_like(lane.t)), lane.d_y, lane.d_args
        _, shifts = jax.jvp(lambda *args: self._gaps(lane, *args), (lane.t, lane.y, lane.args), tangents)
        delays = shifts / lane.speeds
        delay = _element(delays, lane.leader)
        agree = (lane.speeds == 0) | (abs(delays - delay) <= _SAME_DELAY * abs(delay) + 100 * lane.h_taken)
        is_sound = (lane.speed != 0) & agree.all() & ~lane.slides
        is_sound &= not self.integration.dynamics.algebraic.any()
        return {"failure": jnp.where(is_sound, lane.failure, Failure.NO_GRADIENT)}

    def apply(self, lane: Lane) -> Changes:
        """The state keeps its value, and gets the term in its derivative."""
        gap = _element(self._gaps(lane, lane.t, lane.y, lane.args), lane.leader)
        delay = (stop_gradient(gap) - gap) * jnp.where(lane.speed != 0, 1 / lane.speed, 0)
        return {"y": lane.y - delay * lane.jump, "stale": True, "has_jumped": False}


def _speeds(
    gaps: OfPoint, point: Point, approach: Array, beyond: Array, last: Array, jump: Array
) -> tuple[Array, Array]:
    """How fast the gaps approach, and which ones the jump turns back.

    `beyond` is the rate just after the jump, and `last` that at the chord's end.
    """

    def along(time: float, direction: Array) -> Array:
        return jax.jvp(gaps, point, (jnp.full_like(point[0], time), direction))[1]

    # The rate at the step's start is exact, where that of a stiff state on the chord is not.
    before, after, change = along(1, approach), along(1, beyond), along(0, jump)
    # A gap that sets out from rest gains speed within the step, and its shift is taken at the end.
    final = along(1, last - jump)
    sets_out = (before == 0) | ((change == 0) & (abs(before) < _STEADY_SPEED * abs(final)))
    side = jnp.sign(jnp.where(before != 0, before, after - change))
    return jnp.where(sets_out, final, before), (side * after < 0) & (side * change < 0)


def _is_long(lane: Lane, jump: Array, duration: Array, tolerance: Array) -> Array:
    """Whether it matters where in the step the jump lies."""
    return (lane.h_taken > lane.rtol * duration) | jnp.any(lane.h_taken * abs(jump) > tolerance)


def _can_be_cut(lane: Lane, duration: Array) -> Array:
    return lane.h_taken > _ROUNDINGS * jnp.finfo(lane.t.dtype).eps * (abs(lane.t) + 1e-6 * duration)


def _element(array: Array, position: Array) -> Array:
    return jnp.sum(jnp.where(jnp.arange(len(array)) == position, array, 0))
