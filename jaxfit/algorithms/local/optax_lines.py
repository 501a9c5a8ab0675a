"""A search along the directions of an optax optimiser, within bounds.

It asks for the gradient at the full step, and mostly accepts that step. If the step is too long, fails or is
too short (Wolfe's curvature condition), a batch of shorter or longer steps stands in for a line search, and
the next gradient is taken at the best of them.
"""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxfit.algorithms.arrays import FALSE, TRUE, ZERO, first_ending, step_scale, tree_where
from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.local.gradient_starts import GradientSearch, StepRule, free_axes
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_STEP_FACTORS = 3.0 ** np.arange(1, 7)  # the trials are so many times longer, or shorter, than the step
_FIRST_STEP = 0.1  # in units of `step_scale`, as a new optimiser does not know how long its steps should be
_CURVATURE, _FIRST_CURVATURE = 0.9, 0.999  # the share of the slope that may be left after a step
_PATIENCE = 3  # steps in a row that are below the tolerance


class _LineState(NamedTuple):
    optimiser: Any  # the state of optax
    scale: Array  # [parameter]: the optimiser sees the point divided by this
    origin: Array  # where the optimiser was last reset; NaN if it is to be reset at the probe
    x: Array  # where the line begins
    gradient: Array  # at `x`
    step: Array  # the optimiser's full step, or the shortest that has been tried before the present trials
    is_first: Array = TRUE  # whether this is the first line since the reset
    is_chosen: Array = TRUE  # whether the probe is accepted without a test
    has_gained: Array = TRUE  # whether a point on this line was better
    short_steps: Annotated[Array, StoredAs("quiet")] = ZERO  # steps in a row below the tolerance


@dataclass(frozen=True)
class LineSearchSteps(StepRule):
    """The steps of an optimiser that relies on a line search, such as L-BFGS."""

    optimiser: Any
    tolerance: float

    trials: ClassVar[int] = len(_STEP_FACTORS)

    def begin(self, x: Array, space: Space) -> _LineState:
        zeros = jnp.zeros_like(x)
        return _LineState(self.optimiser.init(x), zeros + 1, zeros + jnp.nan, x, zeros, zeros)

    def advance(
        self, search: GradientSearch, gained: Array, value: Array, gradient: Array, space: Space
    ) -> GradientSearch:
        """Take in a batch, which held either the probe or the trials. One of four things happens next:

        - The probe is accepted. A new line begins there, and the next probe is at its full step.
        - The probe is not accepted. Longer trials follow if it gained, and otherwise shorter ones.
        - The trials are in. If the line has gained, its best point is the next probe, and is accepted without
          a test. Otherwise still shorter trials follow.
        - The search has *settled*, as its steps lead nowhere. The optimiser is reset at the best point.
        """
        line = search.rule_state._replace(has_gained=search.rule_state.has_gained | gained)
        best = search.outcome.end
        probed, min_step = jnp.isfinite(search.probe).all(), self.tolerance * space.resolution(best)
        move = search.probe - line.x
        allowed_slope = jnp.where(line.is_first, _FIRST_CURVATURE, _CURVATURE)
        is_long_enough = jnp.sum(gradient * move) >= allowed_slope * jnp.sum(line.gradient * move)
        accepted = jnp.isfinite(value) & (line.is_chosen | (gained & is_long_enough))
        next_line, descends = self._next_line(line, search.probe, value, gradient, min_step, space)

        lengthens, step = probed & gained, jnp.where(probed, line.step, line.step / _STEP_FACTORS[-1])
        trials = space.clip(line.x + jnp.where(lengthens, _STEP_FACTORS, 1 / _STEP_FACTORS)[:, None] * step)
        # The bounds can make trials equal.
        previous = jnp.concatenate([space.clip(line.x + step)[None], trials[:-1]])
        trials = jnp.where((trials == previous).all(axis=1, keepdims=True), jnp.nan, trials)
        picks_best_trial = ~probed & line.has_gained
        exhausted = ~line.has_gained & (abs(step) <= min_step).all()
        same_line = line._replace(step=step, is_chosen=picks_best_trial)

        # An optimiser's memory can mislead it. The search is over only when a new one gets nowhere either.
        line = tree_where(accepted, next_line, same_line)
        settled = jnp.where(accepted, ~descends | (line.short_steps >= _PATIENCE), exhausted)
        stalled = probed & search.rule_state.is_chosen & ~accepted
        converged = settled & (abs(best - line.origin) <= min_step).all()
        ending = first_ending({Ending.STALLED: stalled, Ending.CONVERGED: converged})
        probe = jnp.where(accepted, space.clip(line.x + line.step), jnp.nan)
        return search._replace(
            outcome=search.outcome._replace(iterations=search.outcome.iterations + accepted, ending=ending),
            probe=jnp.where(settled | picks_best_trial, best, probe),
            trials=jnp.where(accepted | settled | picks_best_trial, jnp.nan, trials),
            rule_state=line._replace(
                origin=jnp.where(settled, jnp.nan, line.origin), is_chosen=line.is_chosen | settled
            ),
        )

    def _next_line(
        self, line: _LineState, x: Array, value: Array, gradient: Array, min_step: Array, space: Space
    ) -> tuple[_LineState, Array]:
        """Return the line from `x` in the optimiser's next direction, and whether it leads downhill."""
        is_new, free = jnp.isnan(line.origin).any(), free_axes(x, gradient, space)
        scale = jnp.where(is_new, step_scale(x, space), line.scale)
        point, scaled_gradient = x / scale, jnp.where(free, gradient * scale, 0)
        state = tree_where(is_new, self.optimiser.init(point), _restrict_memory(line.optimiser, free, point))

        def optimistic_value(trial: Array) -> Array:
            """Pretend a low and level objective, so that optax's own line search takes its first guess."""
            return lax.stop_gradient(value - abs(value) - abs(scaled_gradient @ (trial - point)))

        updates, state = optax.with_extra_args_support(self.optimiser).update(
            scaled_gradient, state, point, value=value, grad=scaled_gradient, value_fn=optimistic_value
        )
        updates = jnp.where(free, updates, 0)
        step = scale * jnp.where(is_new, _FIRST_STEP * updates / abs(updates).max(), updates)
        short_steps = jnp.where(~is_new & (abs(x - line.x) <= min_step).all(), line.short_steps + 1, 0)
        origin = jnp.where(is_new, x, line.origin)
        descends = jnp.isfinite(step).all() & (jnp.sum(gradient * step) < 0)
        line = _LineState(state, scale, origin, x, gradient, step, is_new, FALSE, FALSE, short_steps)
        return line, descends


def _restrict_memory(state: Any, free: Array, point: Array) -> Any:
    """Make L-BFGS forget the axes that a bound holds, and any step along which it saw no upward curvature."""

    def is_memory(node: Any) -> bool:
        return isinstance(node, optax.ScaleByLBFGSState)

    def restricted(memory: Any) -> Any:
        steps, changes = memory.diff_params_memory * free, memory.diff_updates_memory * free
        curvatures = jnp.sum(steps * changes, axis=1)
        return memory._replace(
            params=jnp.where(free, memory.params, point),
            updates=memory.updates * free,
            diff_params_memory=steps,
            diff_updates_memory=changes,
            weights_memory=jnp.where(curvatures > 0, 1 / curvatures, 0),
        )

    return jax.tree.map(lambda node: restricted(node) if is_memory(node) else node, state, is_leaf=is_memory)
