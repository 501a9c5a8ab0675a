"""A search that takes an optax optimiser's steps as they come, and asks for the gradient after each."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxfit.algorithms.arrays import INFINITY, ZERO, ZERO_FLOAT, first_ending, tree_where
from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.local.gradient_starts import GradientSearch, StepRule, free_axes
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_WINDOW = 50  # steps between two adjustments of the rate
_PATIENCE = 20  # steps in a row that are below the tolerance
_MAX_RETREATS = 30  # halvings of a step that has failed
_APPROACH = 0.9  # a step goes only this share of the way to a bound, as a model often breaks down there
_FLAT = 1e-3  # a gradient this small relative to the search's steepest one counts as zero


class _PlainStepsState(NamedTuple):
    optimiser: Any  # the state of optax
    x: Array  # the last point with a value
    rate: Any = np.float64(1)  # multiplies the optimiser's steps
    value: Array = INFINITY  # at `x`
    window_value: Annotated[Array, StoredAs("earlier")] = INFINITY  # the value when this window began
    descents: Array = ZERO  # steps of this window that lowered the value
    steepest: Array = ZERO_FLOAT  # the largest component of any gradient so far
    short_steps: Annotated[Array, StoredAs("quiet")] = ZERO  # steps in a row below the tolerance
    retreats: Array = ZERO  # halvings of the last step, which has failed


@dataclass(frozen=True)
class PlainSteps(StepRule):
    """The steps of an optimiser without a line search, such as Adam. A step that fails is halved."""

    optimiser: Any
    tolerance: float
    adapts: bool = False  # whether the rate is halved or doubled after each window of steps

    def begin(self, x: Array, space: Space) -> _PlainStepsState:
        return _PlainStepsState(self.optimiser.init(x / space.size), x)

    def advance(
        self, search: GradientSearch, gained: Array, value: Array, gradient: Array, space: Space
    ) -> GradientSearch:
        state, x, iterations = search.rule_state, search.probe, search.outcome.iterations + 1
        scaled_gradient = jnp.where(free_axes(x, gradient, space), gradient * space.size, 0)
        updates, optimiser = optax.with_extra_args_support(self.optimiser).update(
            scaled_gradient, state.optimiser, x / space.size, value=value, grad=scaled_gradient
        )
        descents = state.descents + (value < state.value)
        ends_window = self.adapts & (iterations % _WINDOW == 0)
        factor = jnp.where(value >= state.window_value, 0.5, jnp.where(descents == _WINDOW, 2.0, 1.0))
        rate = jnp.where(ends_window, factor * state.rate, state.rate)
        min_step = self.tolerance * space.resolution(x)
        probe = _short_of_bounds(x, x + rate * updates * space.size, min_step, space)
        short_steps = jnp.where((abs(probe - x) <= min_step).all(), state.short_steps + 1, 0)
        steepness = abs(scaled_gradient).max()
        steepest = jnp.maximum(state.steepest, steepness)
        stepped = _PlainStepsState(
            optimiser, x, rate, value, state.window_value, descents, steepest, short_steps
        )

        failed = jnp.isinf(value)
        state = tree_where(failed, state._replace(retreats=state.retreats + 1), stepped)
        probe = jnp.where(failed, (state.x + x) / 2, probe)
        # Short steps alone may only mean that the learning rate is too small for the objective's scale.
        at_rest = state.short_steps >= _PATIENCE
        converged = at_rest & ~failed & (steepness <= _FLAT * steepest)
        is_lost = (state.retreats > _MAX_RETREATS) | ~jnp.isfinite(probe).all()
        stalled = (at_rest & self.adapts & (rate < 1)) | is_lost
        ending = first_ending({Ending.CONVERGED: converged, Ending.STALLED: stalled})
        state = tree_where(ends_window, state._replace(window_value=state.value, descents=ZERO), state)
        outcome = search.outcome._replace(iterations=iterations, ending=ending)
        return search._replace(outcome=outcome, probe=probe, rule_state=state)


def _short_of_bounds(x: Array, target: Array, min_step: Array, space: Space) -> Array:
    """Cut a step across a bound to most of the way there, or all of it once that is within `min_step`."""
    inside = space.clip(target)
    return jnp.where((inside == target) | (abs(inside - x) <= min_step), inside, x + _APPROACH * (inside - x))
