"""Finds where a comparison changes along a chord, and what jumps there.

A chord is the straight line from the start of a step to its end. Unlike the solver's interpolation, it is not
spoilt by a jump within the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# The most changes in one step, beyond one for each comparison. A finer staircase has no useful derivative.
MAX_CHANGES = 1000
_BISECTIONS = 40
# Two distances from a bracket, in units of its width. A continuous function changes more between them than
# across the bracket, and a function that jumps changes less.
_NEAR, _FAR = 2.0**6, 2.0**14
_NEGLIGIBLE = 1e-2  # as a fraction of the tolerance

Point = tuple[Array, Array]  # a time and a state
PointFunction = Callable[[Array, Array], Array]


class Chord(NamedTuple):
    end: Array  # the state at its end
    first_outcomes: Array  # the outcomes of the comparisons at its start
    has_change: Array  # whether any is different at its end
    ends_differ: Array  # whether any is different at the end of the step itself


def choose_chord(outcomes_at: PointFunction, first: Point, last: Point, euler_end: Array) -> Chord:
    """The chord of the step from `first` to `last` or, if no comparison changes on it, of an Euler step.

    The steps of a state that slides along a threshold may all end on one side, as only their stages cross.
    Euler's step then crosses too.
    """
    (t, y), outcomes = last, outcomes_at(*first)
    ends_differ, euler_differs = (jnp.any(outcomes_at(t, end) != outcomes) for end in (y, euler_end))
    return Chord(jnp.where(ends_differ, y, euler_end), outcomes, ends_differ | euler_differs, ends_differ)


def next_change(
    outcomes_at: PointFunction, first: Point, last: Point, searched: Array, outcomes: Array
) -> tuple[Array, Point, Point]:
    """Bisect for a change of the `outcomes` that hold at the fraction `searched` of a chord.

    Returns:
        The fraction just after that change, and a point on each side of it.
    """

    def point_at(fraction: Array) -> Point:
        t, y = (jnp.where(fraction < 1, a + fraction * (b - a), b) for a, b in zip(first, last, strict=True))
        return t, y

    low, high = bisect(
        lambda fraction: jnp.any(outcomes_at(*point_at(fraction)) != outcomes),
        (searched, jnp.ones_like(searched)),
        _BISECTIONS,
    )
    return jnp.where(high > searched, high, 1), point_at(low), point_at(high)


def bisect(
    is_past: Callable[[Array], Array], bracket: tuple[Array, Array], count: int
) -> tuple[Array, Array]:
    """Halve a bracket `count` times. `is_past` is false at its low end, and true at its high end."""

    def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        low, high = bracket
        middle = (low + high) / 2
        past = is_past(middle)
        return (jnp.where(past, low, middle), jnp.where(past, middle, high)), None

    return jax.lax.scan(halve, bracket, length=count)[0]


def jump_of(function: PointFunction, before: Point, after: Point) -> Array:
    """A function's change between two points that all but touch, with 0 for its continuous elements."""

    def at(widths: float) -> Array:
        return function(*(a + widths * (b - a) for a, b in zip(before, after, strict=True)))

    change = function(*after) - function(*before)
    change_nearby = abs(at(_FAR) - at(_NEAR)) + abs(at(-_FAR) - at(-_NEAR))
    return jnp.where(abs(change) > jnp.where(change_nearby < jnp.inf, change_nearby, 0), change, 0)


def jump_of_rate(
    rate: PointFunction, before: Point, after: Point, duration: Array, tolerance: Array
) -> Array:
    """As `jump_of`, with 0 also for a jump that could not move its state noticeably in the `duration`."""
    jump = jump_of(rate, before, after)
    return jnp.where(abs(jump) * duration > _NEGLIGIBLE * tolerance, jump, 0)
