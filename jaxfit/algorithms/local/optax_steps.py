"""A search that takes an optax optimiser's steps as they come, and asks for the gradient after each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.local.gradient_starts import Rule, Walk, free_axes
from jaxfit.core.space import Space

_WINDOW = 50  # steps by which the rate is judged
_PATIENCE = 20  # steps in a row that are below the tolerance
_RETREATS = 30  # halvings of a step that has failed
_APPROACH = 0.9  # of the way to a bound, where a model often breaks down
_FLAT = 1e-3  # a gradient beside the steepest one


class _Steps(NamedTuple):
    optimiser: Any
    x: Array  # the last point with a value
    rate: Array  # multiplies the optimiser's steps
    value: Array  # at `x`
    earlier: Array  # the value when this window began
    descents: Array  # in this window
    steepest: Array
    quiet: Array
    retreats: Array


@dataclass(frozen=True)
class PlainSteps(Rule):
    optimiser: Any
    tolerance: float
    adapts: bool = False

    def begin(self, x: Array, space: Space) -> _Steps:
        zero, none, count = jnp.zeros(()), jnp.full((), jnp.inf), jnp.zeros((), jnp.int32)
        return _Steps(self.optimiser.init(x / space.size), x, zero + 1, none, none, count, zero, count, count)

    def advance(self, walk: Walk, gained: Array, value: Array, gradient: Array, space: Space) -> Walk:
        own, x, iterations = walk.own, walk.probe, walk.outcome.iterations + 1
        slope = jnp.where(free_axes(x, gradient, space), gradient * space.size, 0)
        updates, optimiser = optax.with_extra_args_support(self.optimiser).update(
            slope, own.optimiser, x / space.size, value=value, grad=slope
        )
        descents, judged = own.descents + (value < own.value), self.adapts & (iterations % _WINDOW == 0)
        factor = jnp.where(value >= own.earlier, 0.5, jnp.where(descents == _WINDOW, 2.0, 1.0))
        rate = jnp.where(judged, factor * own.rate, own.rate)
        least = self.tolerance * space.resolution(x)
        probe = _short_of_bounds(x, x + rate * updates * space.size, least, space)
        quiet = jnp.where((abs(probe - x) <= least).all(), own.quiet + 1, 0)
        steepness = abs(slope).max()
        steepest = jnp.maximum(own.steepest, steepness)
        stepped = _Steps(
            optimiser, x, rate, value, own.earlier, descents, steepest, quiet, jnp.zeros_like(quiet)
        )

        failed = jnp.isinf(value)
        own = either(failed, own._replace(retreats=own.retreats + 1), stepped)
        probe = jnp.where(failed, (own.x + x) / 2, probe)
        # Short steps alone may only mean that the learning rate is small beside the objective's scale.
        at_rest = own.quiet >= _PATIENCE
        ending = jnp.select(
            [
                at_rest & ~failed & (steepness <= _FLAT * steepest),
                (at_rest & self.adapts & (rate < 1))
                | (own.retreats > _RETREATS)
                | ~jnp.isfinite(probe).all(),
            ],
            [Ending.CONVERGED, Ending.STALLED],
            Ending.RUNNING,
        )
        return walk._replace(
            outcome=walk.outcome._replace(iterations=iterations, ending=ending.astype(jnp.int32)),
            probe=probe,
            own=either(judged, own._replace(earlier=own.value, descents=jnp.zeros_like(descents)), own),
        )


def _short_of_bounds(x: Array, aim: Array, least: Array, space: Space) -> Array:
    """A step across a bound goes most of the way there, and all of it once that is no more than `least`."""
    inside = space.clip(aim)
    return jnp.where((inside == aim) | (abs(inside - x) <= least), inside, x + _APPROACH * (inside - x))
