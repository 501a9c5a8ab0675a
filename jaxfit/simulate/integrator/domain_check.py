"""Rejects a step that ends further outside the model's domain than the tolerances explain.

The rate is continued below zero (see `core.domains`), so a model that truly goes negative gives no NaN by
itself. Here it gets one, and fails as soon as no shorter step avoids that.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxfit.lanes.program import Changes, Lane, Move
from jaxfit.simulate.dynamics import uneven_direction
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.solvers.control import ATOL_SHARE

MARGIN = 100  # tolerances, by which a state may lie outside the domain


class DomainCheck:
    def __init__(self, integration: Integration) -> None:
        self.integration, self.continued = integration, integration.dynamics.continued

    def begin(self, job: Lane) -> Changes:
        return dict.fromkeys(("is_outside", "is_undefined", "was_continued"), jnp.array(False))

    def move(self, has_attempted: Callable[[Lane], Array]) -> Move:
        """It comes between a step's attempt and its judging."""

        def ends_outside(lane: Lane) -> Array:
            flags = self.continued.outside(*self._end(lane))
            return has_attempted(lane) & jnp.concatenate([flag.ravel() for flag in flags]).any()

        return Move(ends_outside, self._check)

    def after_judging(self, lane: Lane) -> Changes:
        return {"was_continued": lane.is_outside, "is_outside": False, "is_undefined": False}

    def _end(self, lane: Lane) -> tuple[Array, ...]:
        return self.integration.model_time(lane, lane.t_new), lane.y_new, lane.piece, lane.args

    def _check(self, lane: Lane) -> Changes:
        # The rate is computed, as an undefined operation in the unused branch of a `where` does no harm.
        margin = margin_of(lane, lane.y_new)
        return {
            "is_outside": True,
            "is_undefined": jnp.isnan(self.continued.within(margin, *self._end(lane))).any(),
        }


def margin_of(lane: Lane, y: Array) -> Array:
    return uneven_direction(MARGIN * (_hair(lane) + lane.rtol * abs(y)))


def _hair(lane: Lane) -> Array:
    """The absolute tolerance, but no further below a state's peak than it is by default."""
    if not hasattr(lane, "atols"):
        return lane.atol
    return jnp.clip(ATOL_SHARE * lane.rtol * lane.peak, lane.atols, lane.atol)


def without_negative_zero(lane: Lane, y: Array, chosen: np.ndarray) -> Array:
    """An output in which each `chosen` state that is a hair below zero is zero, and keeps its derivative."""
    if not chosen.any():
        return y
    is_hair = chosen & (y < 0) & (y > -MARGIN * _hair(lane))
    return y - stop_gradient(jnp.where(is_hair, y, 0))
