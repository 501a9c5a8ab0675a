"""A search along the directions of an optax optimiser, within bounds.

It asks for the gradient at the full step, which mostly serves. Where that step is too long, fails or is too
short (Wolfe's curvature condition), a batch of shorter or longer ones stands in for a line search.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.local.gradient_starts import Rule, Walk, free_axes
from jaxfit.core.space import Space

_LADDER = 3.0 ** np.arange(1, 7)
_FIRST_STEP = 0.1  # of the scale; a new optimiser knows nothing of lengths
_CURVATURE, _FIRST_CURVATURE = 0.9, 0.999  # the share of the slope that may be left after a step
_PATIENCE = 3  # steps in a row that are below the tolerance


class _Line(NamedTuple):
    optimiser: Any
    scale: Array  # of the optimiser's coordinates
    origin: Array  # where the optimiser was new; NaN if it is to begin anew at the probe
    x: Array  # where the line begins
    gradient: Array  # there
    step: Array  # the full one, or the shortest that has been tried before these trials
    is_first: Array  # line of this optimiser
    is_chosen: Array  # the probe, so that it needs no test
    has_gained: Array  # on this line
    quiet: Array


@dataclass(frozen=True)
class LineSteps(Rule):
    optimiser: Any
    tolerance: float

    trials: ClassVar[int] = len(_LADDER)

    def begin(self, x: Array, space: Space) -> _Line:
        zeros, yes, quiet = jnp.zeros_like(x), jnp.ones((), bool), jnp.zeros((), jnp.int32)
        return _Line(
            self.optimiser.init(x), zeros + 1, zeros + jnp.nan, x, zeros, zeros, yes, yes, yes, quiet
        )

    def advance(self, walk: Walk, gained: Array, value: Array, gradient: Array, space: Space) -> Walk:
        line, best = walk.own._replace(has_gained=walk.own.has_gained | gained), walk.outcome.end
        probed, least = jnp.isfinite(walk.probe).all(), self.tolerance * space.resolution(best)
        move = walk.probe - line.x
        share = jnp.where(line.is_first, _FIRST_CURVATURE, _CURVATURE)
        is_long_enough = jnp.sum(gradient * move) >= share * jnp.sum(line.gradient * move)
        accepted = jnp.isfinite(value) & (line.is_chosen | (gained & is_long_enough))
        next_line, descends = self._next_line(line, walk.probe, value, gradient, least, space)

        lengthens, step = probed & gained, jnp.where(probed, line.step, line.step / _LADDER[-1])
        trials = space.clip(line.x + jnp.where(lengthens, _LADDER, 1 / _LADDER)[:, None] * step)
        # The bounds can make trials equal.
        previous = jnp.concatenate([space.clip(line.x + step)[None], trials[:-1]])
        trials = jnp.where((trials == previous).all(axis=1, keepdims=True), jnp.nan, trials)
        chooses = ~probed & line.has_gained
        exhausted = ~line.has_gained & (abs(step) <= least).all()
        searched = line._replace(step=step, is_chosen=chooses)

        # An optimiser's memory can mislead it. The search is over only when a new one gets nowhere either.
        line = either(accepted, next_line, searched)
        settled = jnp.where(accepted, ~descends | (line.quiet >= _PATIENCE), exhausted)
        ending = jnp.select(
            [probed & walk.own.is_chosen & ~accepted, settled & (abs(best - line.origin) <= least).all()],
            [Ending.STALLED, Ending.CONVERGED],
            Ending.RUNNING,
        )
        probe = jnp.where(accepted, space.clip(line.x + line.step), jnp.nan)
        return walk._replace(
            outcome=walk.outcome._replace(
                iterations=walk.outcome.iterations + accepted, ending=ending.astype(jnp.int32)
            ),
            probe=jnp.where(settled | chooses, best, probe),
            trials=jnp.where(accepted | settled | chooses, jnp.nan, trials),
            own=line._replace(
                origin=jnp.where(settled, jnp.nan, line.origin), is_chosen=line.is_chosen | settled
            ),
        )

    def _next_line(
        self, line: _Line, x: Array, value: Array, gradient: Array, least: Array, space: Space
    ) -> tuple[_Line, Array]:
        """From `x`, and whether it leads downhill."""
        is_new, free = jnp.isnan(line.origin).any(), free_axes(x, gradient, space)
        # Where the bounds span many orders of magnitude, their width says nothing about a step.
        scale = jnp.where(is_new, jnp.minimum(space.size, 10 * space.resolution(x)), line.scale)
        point, slope = x / scale, jnp.where(free, gradient * scale, 0)
        state = either(is_new, self.optimiser.init(point), _within(line.optimiser, free, point))

        def promising(trial: Array) -> Array:
            """Low and level, so that a line search of the optimiser's own is content with its first guess."""
            return lax.stop_gradient(value - abs(value) - abs(slope @ (trial - point)))

        updates, state = optax.with_extra_args_support(self.optimiser).update(
            slope, state, point, value=value, grad=slope, value_fn=promising
        )
        updates = jnp.where(free, updates, 0)
        step = scale * jnp.where(is_new, _FIRST_STEP * updates / abs(updates).max(), updates)
        quiet = jnp.where(~is_new & (abs(x - line.x) <= least).all(), line.quiet + 1, 0)
        no, origin = jnp.zeros((), bool), jnp.where(is_new, x, line.origin)
        descends = jnp.isfinite(step).all() & (jnp.sum(gradient * step) < 0)
        return _Line(state, scale, origin, x, gradient, step, is_new, no, no, quiet), descends


def _within(state: Any, free: Array, point: Array) -> Any:
    """L-BFGS forgets the axes that a bound holds, and any step along which it saw no upward curvature."""

    def is_memory(part: Any) -> bool:
        return isinstance(part, optax.ScaleByLBFGSState)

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

    return jax.tree.map(lambda part: restricted(part) if is_memory(part) else part, state, is_leaf=is_memory)
