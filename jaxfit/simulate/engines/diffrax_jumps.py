"""For the engine `diffrax`, which cannot add the term of a jump to a derivative: finds out if one is due."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.simulate.discontinuities.chords import MOST_CHANGES, OfPoint, Point, jump_of_rate, next_change
from jaxfit.simulate.discontinuities.comparisons import Comparisons
from jaxfit.simulate.dynamics import Dynamics
from jaxfit.simulate.jobs import StageJobs


def meets_jump(
    dynamics: Dynamics, comparisons: Comparisons, job: StageJobs, first: Point, last: Point
) -> Array:
    """Whether the rate jumps within a step."""
    first, last = stop_gradient(((first[0], first[1].ravel()), (last[0], last[1].ravel())))

    def of_point(function: Callable[..., Array]) -> OfPoint:
        return lambda t, y: function(t, y, dynamics.pieces.row_at(t), job.args)

    sides_at, rate = of_point(comparisons.sides), of_point(dynamics.rate)
    sides = sides_at(*first)
    # Of a state that slides along a threshold, only the stages may cross. Euler's step then crosses too.
    euler = first[1] + (last[0] - first[0]) * rate(*first)
    end = last[0], jnp.where(jnp.any(sides_at(*last) != sides), last[1], euler)
    final = sides_at(*end)

    def goes_on(search: tuple) -> Array:
        searched, known, _, jumps = search
        return (searched < 1) & jnp.any(known != final) & ~jumps

    def seek(search: tuple) -> tuple:
        searched, known, changes, _ = search
        searched, low, high = next_change(sides_at, first, end, searched, known)
        tolerance = jnp.ravel(job.atol) + job.rtol * abs(high[1])
        jumps = jnp.any(jump_of_rate(rate, low, high, job.end - job.start, tolerance) != 0)
        return searched, sides_at(*high), changes + 1, jumps | (changes > MOST_CHANGES + len(sides))

    return jax.lax.while_loop(goes_on, seek, (jnp.zeros_like(first[0]), sides, 0, jnp.array(False)))[3]


class WatchingController(diffrax.AbstractStepSizeController):
    """Takes the steps of `controller`. Its state begins with whether `test` has held for an accepted one."""

    controller: Any
    test: Callable[[Point, Point], Array]

    def wrap(self, direction: Any) -> "WatchingController":
        return type(self)(self.controller.wrap(direction), self.test)

    def init(self, *args: Any) -> Any:
        end, state = self.controller.init(*args)
        return end, (jnp.array(False), state)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *more: Any) -> Any:
        *others, (has_held, state) = more
        accepted, *times, state, result = self.controller.adapt_step_size(t0, t1, y0, y1, *others, state)
        has_held |= self.test((t0, y0), (jnp.where(accepted, t1, t0), jnp.where(accepted, y1, y0)))
        return accepted, *times, (has_held, state), result


class _AdaptiveWatchingController(WatchingController, diffrax.AbstractAdaptiveStepSizeController):
    """An implicit solver takes over its tolerances."""

    rtol = property(lambda self: self.controller.rtol)
    atol = property(lambda self: self.controller.atol)
    norm = property(lambda self: self.controller.norm)


def watching(controller: Any, test: Callable[[Point, Point], Array]) -> WatchingController:
    is_adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    kind: Any = _AdaptiveWatchingController if is_adaptive else WatchingController
    return kind(controller, test)


@jax.custom_jvp
def without_derivative(where: Array, ys: Array, args: Array) -> Array:
    """`ys`, whose derivative by each of `args` is NaN if `where` holds."""
    return ys


@without_derivative.defjvp
def _with_nan(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (where, ys, _), (_, d_ys, d_args) = primals, tangents
    return ys, d_ys + jnp.where(where, jnp.where(where, jnp.nan, 0) * d_args.sum(), 0)
