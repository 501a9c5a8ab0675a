"""The penalty of one constraint, from time courses on a grid, which are interpolated linearly.

The *margin* of an inequality is its smaller side minus its larger side. It is above 0 where that is broken.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr


class Form(NamedTuple):
    """The properties of a constraint that decide its code. Constraints of one form are computed together."""

    when: str  # "at", "everytime", "always" or "once"
    before: tuple[bool, bool]  # `Moment.before` of the two crossings
    kind: str  # that of the `Cost`; "step" is a confidence without tolerance
    strict: bool


class ConstraintCourses(NamedTuple):
    """The time courses that one constraint reads.

    `first` and `second` are the courses whose crossings say when it applies: at the moments of its two
    sides, or at the ends of its interval. They are None for plain times, where the grid begins or ends.
    """

    smaller: Any
    larger: Any
    substitute_smaller: Any
    substitute_larger: Any
    first: Any
    second: Any


def penalty(form: Form, courses: ConstraintCourses, levels: Array, cost: Array) -> Array:
    """Return the penalty. `levels` go with the two crossings, and `cost` holds the numbers of a `Cost`."""
    first = None if courses.first is None else courses.first - levels[0]
    second = None if courses.second is None else courses.second - levels[1]
    # Row 0 decides whether the constraint is broken, and row 1 what that costs.
    smaller = jnp.stack([courses.smaller, courses.substitute_smaller])
    larger = jnp.stack([courses.larger, courses.substitute_larger])
    if form.when == "everytime":
        assert first is not None
        applies, position = _crossings(first, form.before[0])
        margins = _interpolate(smaller - larger, position)
    elif form.when == "at":
        (here, met), (there, also_met) = map(_first_crossing, (first, second), form.before)
        applies, margins = met & also_met, _interpolate(smaller, here) - _interpolate(larger, there)
    else:
        applies, margins = _over_interval(smaller - larger, first, second, form.when == "once")
    total = jnp.where(applies, _cost(form, margins[0], margins[1], cost), 0.0).sum()
    failed = jnp.stack([jnp.isnan(course).any() for course in courses if course is not None]).any()
    return jnp.where(failed, jnp.nan, total)


def _crossings(course: Array, before: bool) -> tuple[Array, Array]:
    """Return whether 0 is reached in the step that ends at each point, and where, as a fractional index."""
    earlier, index = jnp.concatenate([course[:1], course[:-1]]), jnp.arange(len(course))
    reached = (earlier != 0) & (jnp.sign(earlier) != jnp.sign(course))
    # How far the crossing lies before the point, in steps.
    lag = 1.0 if before else jnp.where(reached, course / jnp.where(reached, course - earlier, 1.0), 0.0)
    return reached | ((index == 0) & (course == 0)), jnp.maximum(index - lag, 0).astype(course.dtype)


def _first_crossing(course: Array | None, before: bool, after: Any = -1.0) -> tuple[Array, Array]:
    """Return the fractional index of the first crossing beyond `after`, and whether there is one."""
    if course is None:
        return jnp.zeros(()), jnp.array(True)
    reached, position = _crossings(course, before)
    reached &= position > after
    return position[jnp.argmax(reached)], reached.any()


def _interpolate(courses: Array, position: Array) -> Array:
    last = courses.shape[1] - 1
    if last == 0:
        return courses[:, 0]
    left = jnp.minimum(jnp.floor(position).astype(int), last - 1)
    share = (position - left).astype(courses.dtype)
    # In this form a constant stays exact, which decides between < and <=.
    return courses[:, left] + share * (courses[:, left + 1] - courses[:, left])


def _over_interval(
    margins: Array, first: Array | None, second: Array | None, once: bool
) -> tuple[Array, Array]:
    """Return whether the interval begins, and the worst margins within it, or with `once` the best."""
    extreme = jnp.min if once else jnp.max
    if first is None and second is None:
        return jnp.array(True), extreme(margins, axis=1)
    index = jnp.arange(margins.shape[1])
    begin, begun = _first_crossing(first, False)
    end = jnp.asarray(index[-1], margins.dtype)
    if second is not None:
        crossing, ended = _first_crossing(second, False, after=begin)
        end = jnp.where(ended, crossing, end)
    inside = jnp.where((begin < index) & (index < end), margins, jnp.inf if once else -jnp.inf)
    ends = _interpolate(margins, jnp.stack([begin, end]))
    return begun, extreme(jnp.concatenate([inside, ends], axis=1), axis=1)


def _cost(form: Form, margin: Array, substitute: Array, cost: Array) -> Array:
    weight, least, pmin, pmax, spread = cost
    broken = margin >= 0 if form.strict else margin > 0
    if form.kind == "weight":
        return jnp.where(broken, weight * jnp.maximum(substitute, least), 0.0)
    if form.kind == "step":
        return -jnp.log(jnp.where(broken, pmin, pmax))
    log_share = (jax.nn.log_sigmoid if form.kind == "logit" else log_ndtr)(-margin / spread)
    return jnp.maximum(-jnp.logaddexp(jnp.log(pmin), jnp.log(pmax - pmin) + log_share), 0.0)
