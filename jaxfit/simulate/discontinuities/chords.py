"""Finds where a comparison changes along the chord of a step, and what jumps there."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_BISECTIONS = 40
# In widths of a bracket. What is continuous changes more between these distances than within the bracket.
_NEAR, _FAR = 2.0**6, 2.0**14
_NEGLIGIBLE = 1e-2  # of the tolerance
# Within one step, and beyond one for each comparison. So fine a staircase has no derivative of any use.
MOST_CHANGES = 1000

Point = tuple[Array, Array]  # a time and a state
OfPoint = Callable[[Array, Array], Array]


def next_change(
    sides: OfPoint, first: Point, last: Point, searched: Array, known: Array
) -> tuple[Array, Point, Point]:
    """The share of the chord by which `sides` leaves its `known` value, and a point on each side of that."""

    def at(share: Array) -> Point:
        t, y = (jnp.where(share < 1, a + share * (b - a), b) for a, b in zip(first, last, strict=True))
        return t, y

    def halved(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        middle = (bracket[0] + bracket[1]) / 2
        past = jnp.any(sides(*at(middle)) != known)
        return (jnp.where(past, bracket[0], middle), jnp.where(past, middle, bracket[1])), None

    before, after = jax.lax.scan(halved, (searched, jnp.ones_like(searched)), length=_BISECTIONS)[0]
    return jnp.where(after > searched, after, 1), at(before), at(after)


def jump_of(function: OfPoint, low: Point, high: Point) -> Array:
    """Its change between two points that all but touch, and 0 for the elements that are continuous."""

    def at(widths: float) -> Array:
        return function(*(a + widths * (b - a) for a, b in zip(low, high, strict=True)))

    change = function(*high) - function(*low)
    beside = abs(at(_FAR) - at(_NEAR)) + abs(at(-_FAR) - at(-_NEAR))
    return jnp.where(abs(change) > jnp.where(beside < jnp.inf, beside, 0), change, 0)


def jump_of_rate(rate: OfPoint, low: Point, high: Point, duration: Array, tolerance: Array) -> Array:
    """Without the elements that could not move the state noticeably in the whole `duration`."""
    jump = jump_of(rate, low, high)
    return jnp.where(abs(jump) * duration > _NEGLIGIBLE * tolerance, jump, 0)
