"""For the engine `diffrax`: a step-size controller that stops at the switches found in the model's graph."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.simulate.discontinuities.instants import rounding
from jaxfit.simulate.integrator.stops import SEARCHES, mean_motion
from jaxfit.simulate.models.inputs import END
from jaxfit.simulate.models.system import System

_GAP = 2.0**-48  # as a share of the time: by so much the steps keep off a stop, on either side


def next_stop(
    system: System, stage: int, t: Array, start: Array, end: Array, stated: Array, args: Array
) -> Array:
    """The first switch, knot or `stated` time after `t`, with its derivative. At the end it is infinite."""
    dependence, span = system.time_dependence[stage], end - start
    after = stop_gradient(t + rounding(t, start))
    piece = system.stages[stage].pieces.row_at(after)
    found = dependence.next_switch(after, span, span / SEARCHES, piece, stop_gradient(args))
    stop = jnp.minimum(
        jnp.minimum(found, piece[END]), jnp.where(stated > after, stated, jnp.inf).min(initial=jnp.inf)
    )
    stop, width = stop_gradient((stop, rounding(stop, start)))
    times, here = dependence.moving_times(after, span, stop, 2 * width, piece, args)
    here = jnp.append(here, (abs(stated - stop) <= width) & ~here.any())
    return jnp.where(stop + width < end, stop + mean_motion(jnp.append(times, stated), here), jnp.inf)


class StoppingController(diffrax.AbstractAdaptiveStepSizeController):
    """Cuts the steps of `controller` short. `stop_after(t, args)` gives the next time that none may cross."""

    rtol: Any  # an implicit solver takes these three over
    atol: Any
    norm: Any
    controller: Any
    stop_after: Callable[[Array, Any], Array]

    def __init__(self, controller: Any, stop_after: Callable[[Array, Any], Array]) -> None:
        self.rtol, self.atol, self.norm = controller.rtol, controller.atol, controller.norm
        self.controller, self.stop_after = controller, stop_after

    def wrap(self, direction: Any) -> "StoppingController":
        return StoppingController(self.controller.wrap(direction), self.stop_after)

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any
    ) -> Any:
        wanted, state = self.controller.init(terms, t0, t1, y0, dt0, args, func, error_order)
        stop = self.stop_after(t0, args)
        return jnp.minimum(wanted, _before(stop)), (stop, stop_gradient(wanted - t0), state)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        stop, wanted, state = controller_state
        accepted, start, end, jumped, state, result = self.controller.adapt_step_size(
            t0, t1, y0, y1_candidate, args, y_error, error_order, state
        )
        arrived = accepted & (t1 >= _before(stop))
        # A step that was cut short to meet a stop says little about the next one.
        wanted = stop_gradient(jnp.where(arrived, jnp.maximum(wanted, end - start), end - start))
        start = jnp.where(arrived, start + stop_gradient(2 * _GAP * abs(start)), start)
        stop = jnp.where(arrived, self.stop_after(start, args), stop)
        result = diffrax.RESULTS.where(arrived, diffrax.RESULTS.successful, result)
        end = jnp.minimum(start + wanted, _before(stop))
        return accepted, start, end, jumped | arrived, (stop, wanted, state), result


def _before(stop: Array) -> Array:
    return stop - stop_gradient(jnp.where(stop < jnp.inf, _GAP * abs(stop), 0))
