"""Rejects a step that ends further outside the model's domain than the tolerances explain.

The rate is continued below zero (see `core.domains`), so a model that truly goes negative gives no NaN by
itself. Here such a step gets NaN as its error, and the job fails if no shorter step avoids that.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfit.lanes.program import Changes, Lane, Move
from jaxfit.simulate.dynamics import uneven_direction
from jaxfit.simulate.integrator.integrate import DOMAIN_MARGIN, Integration


class DomainCheck:
    """The check of one step. `Integration.squared_error` rejects the step if it `is_undefined`."""

    def __init__(self, integration: Integration) -> None:
        self._integration, self._continued = integration, integration.dynamics.continued

    def begin(self, job: Lane) -> Changes:
        return {
            "is_outside": jnp.array(False),  # the attempt ends outside the domain
            "is_undefined": jnp.array(False),  # and by more than the margin, so that it is rejected
            "was_continued": jnp.array(False),  # `is_outside`, kept for `Refinement` after the judging
        }

    def move(self, has_attempted: Callable[[Lane], Array]) -> Move:
        """The move between a step's attempt and its judging."""

        def ends_outside(lane: Lane) -> Array:
            flags = self._continued.outside(*self._end_of_step(lane))
            return has_attempted(lane) & jnp.concatenate([flag.ravel() for flag in flags]).any()

        return Move(ends_outside, self._check)

    def after_judging(self, lane: Lane) -> Changes:
        return {"was_continued": lane.is_outside, "is_outside": False, "is_undefined": False}

    def _end_of_step(self, lane: Lane) -> tuple[Array, ...]:
        return self._integration.model_time(lane, lane.t_new), lane.y_new, lane.piece, lane.args

    def _check(self, lane: Lane) -> Changes:
        # The whole rate is computed, as an undefined operation in an unused branch of a `where` does no harm.
        margin = domain_margin(self._integration, lane, lane.y_new)
        rate = self._continued.within(margin, *self._end_of_step(lane))
        return {"is_outside": True, "is_undefined": jnp.isnan(rate).any()}


def domain_margin(integration: Integration, lane: Lane, y: Array) -> Array:
    """How far each element of the state `y` may lie outside the model's domain."""
    return uneven_direction(DOMAIN_MARGIN * (integration.zero_tolerance(lane) + lane.rtol * abs(y)))
