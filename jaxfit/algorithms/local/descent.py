"""One local search, after Levenberg and Marquardt (Moré 1978), that tries several dampings at once.

A search begins with a batch of candidate points, and takes the best. Then each iteration needs two batches:
the derivatives at its point (`take_derivatives`), and the values of its trial steps (`take_values`). It works
at the loose solver tolerance until that has nothing more to give. If it is among the best, it then goes on at
the tight one. An objective without residuals gets its curvature from BFGS updates.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxfit.algorithms.arrays import FALSE, RUNNING, ZERO, ZERO_FLOAT, first_ending, step_scale
from jaxfit.algorithms.base import Derivatives, Ending, Outcome
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

TRIALS = 8
_DAMPING_RATIO = 4.0  # between the dampings of neighbouring trials
_FIRST_DAMPING = 1e-2  # as a share of the mean curvature
# The relative gains at which the loose stage ends: for most searches, and for one that will be refined.
_LOOSE_TOLERANCE, _LEADING_TOLERANCE = 1e-5, 1e-8
_MAX_FAILED_TRIALS = 24  # trials in a row without a better point
_SHORT_STEP = 1e-3  # of `Space.resolution`. A search does not give up before it has tried such a step


class DescentState(NamedTuple):
    outcome: Outcome  # `end` is the current point
    trials: Array  # [trial, parameter]: the points to evaluate next; NaN where there is none
    gradient: Array
    curvature: Array
    anchor: Array  # the point at which `gradient` and `curvature` were computed
    damping: Array = ZERO_FLOAT  # the middle one of the trials' dampings
    # The largest gain that the quadratic model predicts for any of the trials.
    predicted_gain: Annotated[Array, StoredAs("promise")] = ZERO_FLOAT
    pace: Array = ZERO_FLOAT  # the gain per iteration: the last gain, or half the earlier pace if larger
    misses: Array = ZERO  # batches of trials in a row without a better point
    small_gains: Annotated[Array, StoredAs("quiet")] = ZERO  # iterations in a row with next to no gain
    tight: Annotated[Array, StoredAs("exact")] = FALSE  # whether it uses the problem's own solver tolerance
    wants_derivatives: Annotated[Array, StoredAs("wants_slopes")] = FALSE

    @property
    def is_new(self) -> Array:
        """Whether it has no point yet, so that its trials are candidates to begin at."""
        return jnp.isinf(self.outcome.value)


@dataclass(frozen=True)
class Descent:
    """The settings and steps of one search. A `SearchPool` runs many side by side."""

    tolerance: float | Array  # the relative gain below which the search has converged
    max_iterations: int | Array
    trials: int = TRIALS  # the steps that each iteration tries, each with another damping
    # Whether steps are limited to `Space.stride`. Long steps on log scale end on plateaus, where a
    # parameter has no effect and no gradient leads back.
    cautious: bool = False

    @property
    def _damping_factors(self) -> np.ndarray:
        return _DAMPING_RATIO ** (np.arange(self.trials) - self.trials // 2)

    def begin(self, candidates: Array) -> DescentState:
        """Return a search that will begin at the best of `candidates`. One that is NaN is not tried."""
        x, n = candidates[0], candidates.shape[1]
        return DescentState(Outcome.unevaluated(x), candidates, jnp.zeros(n), jnp.zeros((n, n)), anchor=x)

    def take_derivatives(self, search: DescentState, derivatives: Derivatives, space: Space) -> DescentState:
        """Prepare the next trials. The `derivatives` are ignored unless the search has asked for them."""
        outcome, x = search.outcome, search.outcome.end
        scale = step_scale(x, space)
        scale_products = jnp.outer(scale, scale)
        curvature, is_first = derivatives.curvature, outcome.iterations == 0
        if curvature is None:
            step, change = (x - search.anchor) / scale, (derivatives.gradient - search.gradient) * scale
            updated = _secant_update(search.curvature * scale_products, step, change, outcome.iterations == 1)
            first_guess = jnp.eye(len(x)) * jnp.linalg.norm(derivatives.gradient * scale)
            curvature = jnp.where(is_first, first_guess, updated) / scale_products
        is_updated = search.wants_derivatives & jnp.isfinite(derivatives.value)
        gradient = jnp.where(is_updated, derivatives.gradient, search.gradient)
        curvature = jnp.where(is_updated, curvature, search.curvature)
        scaled_gradient, scaled_curvature = gradient * scale, curvature * scale_products
        share = _FIRST_DAMPING if derivatives.curvature is not None else 10  # a guessed curvature needs more
        damping = jnp.where(is_first & is_updated, share * jnp.diag(scaled_curvature).mean(), search.damping)
        below, above = space.lower - x, space.upper - x
        if self.cautious:
            below, above = jnp.maximum(below, -space.stride), jnp.minimum(above, space.stride)
        dampings = damping * self._damping_factors
        steps = _damped_steps(scaled_gradient, scaled_curvature, dampings, below / scale, above / scale)
        gains = -jnp.sum(steps * (scaled_gradient + steps @ scaled_curvature / 2), axis=1)
        trials = space.clip(x + steps * scale)
        trials = jnp.where((trials == x).all(axis=1, keepdims=True), jnp.nan, trials)
        has_failed = search.wants_derivatives & ~is_updated
        ending = jnp.where(has_failed, Ending.FAILED, outcome.ending).astype(jnp.int32)
        value = jnp.where(search.wants_derivatives, derivatives.value, outcome.value)
        return search._replace(
            outcome=outcome._replace(value=value, ending=ending),
            trials=jnp.where(search.is_new, search.trials, trials),
            gradient=gradient,
            curvature=curvature,
            anchor=x,
            damping=damping,
            predicted_gain=jnp.max(jnp.where(jnp.isfinite(gains), gains, 0)),
            wants_derivatives=jnp.zeros((), bool),
        )

    def take_values(
        self, search: DescentState, values: Array, space: Space, refine_below: Array
    ) -> DescentState:
        """Move to the best trial, if it is better, and decide whether the search is over.

        A loose search that ends with a value under `refine_below` goes on at the tight tolerance.
        """
        outcome, best = search.outcome, jnp.argmin(values)
        better = values[best] < outcome.value
        x = jnp.where(better, search.trials[best], outcome.end)
        value = jnp.minimum(values[best], outcome.value)
        gain = jnp.where(better, outcome.value - values[best], 0)
        # Gains are measured against the value. That may have a large offset, so the curvature caps its size.
        resolution = space.resolution(x)
        size = jnp.minimum(abs(value), 1e-2 * jnp.sum(jnp.diag(search.curvature) * resolution**2))
        # Loose iterations are far cheaper, so a search that will be refined first gets as far as they allow.
        loose_tolerance = jnp.where(value < refine_below, _LEADING_TOLERANCE, _LOOSE_TOLERANCE)
        negligible = jnp.maximum(self.tolerance, jnp.where(search.tight, 0, loose_tolerance)) * size
        min_move = jnp.where(search.tight, 1e-12, 1e-6) * resolution
        is_small = (gain <= negligible) | (abs(x - outcome.end) <= min_move).all()
        small_gains = jnp.where(is_small, search.small_gains + better, 0)
        misses = jnp.where(better, 0, search.misses + 1)
        lengths = jnp.where(jnp.isnan(search.trials), 0, abs(search.trials - x) / resolution).max(axis=1)
        has_nothing_left = (search.predicted_gain <= 1e3 * negligible) | (lengths.max() <= 1e-7)
        has_missed_with_all_dampings = misses == math.ceil(TRIALS / self.trials)
        converged = (small_gains >= 2) | (has_missed_with_all_dampings & has_nothing_left)
        iterations = outcome.iterations + ~search.is_new
        conditions = {
            Ending.FAILED: search.is_new & ~better,
            Ending.RUNNING: search.is_new,
            Ending.CONVERGED: converged,
            # After a plateau the damping is so low that it takes many misses to shorten the steps at all.
            Ending.STALLED: (misses * self.trials >= _MAX_FAILED_TRIALS) & (lengths.min() <= _SHORT_STEP),
            Ending.MAX_ITERATIONS: iterations >= self.max_iterations,
        }
        ending = first_ending(conditions)
        tightens = (ending != Ending.RUNNING) & ~search.tight & (value < refine_below)
        factor = jnp.where(better, jnp.asarray(self._damping_factors)[best], _DAMPING_RATIO**self.trials)
        # The misses that ended the loose search have raised the damping far too high.
        before_misses = search.damping / _DAMPING_RATIO ** (self.trials * search.misses)
        damping = jnp.where(tightens, before_misses, search.damping * factor)
        begin = jnp.where(search.is_new, x, outcome.begin)
        return search._replace(
            outcome=Outcome(begin, x, value, iterations, jnp.where(tightens, RUNNING, ending)),
            damping=damping,
            pace=jnp.where(search.is_new, 0, jnp.maximum(gain, search.pace / 2)),
            misses=jnp.where(tightens, 0, misses),
            small_gains=jnp.where(tightens, 0, small_gains),
            tight=search.tight | tightens,
            wants_derivatives=better | tightens,
        )


def _damped_steps(gradient: Array, curvature: Array, dampings: Array, below: Array, above: Array) -> Array:
    """For each damping, approximate the step that minimises the damped quadratic model within the bounds.

    `below` and `above` are the signed distances to the bounds.
    """
    identity = jnp.eye(len(gradient))

    def solve(damping: Array, pinned: Array, step: Array) -> Array:
        """Solve for the other coordinates, given that the `pinned` ones take `step`."""
        step = jnp.where(pinned, step, 0)
        matrix = jnp.where(pinned[:, None] | pinned, identity, curvature + damping * identity)
        right_side = jnp.where(pinned, step, -gradient - jnp.sum(curvature * step, axis=1))
        return cho_solve((jax.lax.linalg.cholesky(matrix, symmetrize_input=False), True), right_side)

    def step(damping: Array) -> Array:
        at_bound = ((below >= 0) & (gradient > 0)) | ((above <= 0) & (gradient < 0))
        unbounded = solve(damping, at_bound, jnp.zeros_like(gradient))
        # A step that is merely clipped leaves the valley that it followed, so the rest is solved again.
        clipped = jnp.clip(unbounded, below, above)
        return jnp.clip(solve(damping, at_bound | (clipped != unbounded), clipped), below, above)

    return jax.vmap(step)(dampings)


def _secant_update(curvature: Array, step: Array, change: Array, is_first: Array) -> Array:
    """Update by BFGS, with Powell's damping (Nocedal and Wright 2006, procedure 18.2).

    `change` is that of the gradient over `step`. The damping keeps the curvature positive definite.
    """
    observed = step @ change
    curvature = jnp.where(is_first & (observed > 0), jnp.eye(len(step)) * observed / (step @ step), curvature)
    predicted_change = curvature @ step
    predicted = step @ predicted_change
    share = jnp.where(observed >= 0.2 * predicted, 1, 0.8 * predicted / (predicted - observed))
    blend = share * change + (1 - share) * predicted_change
    updated = curvature - jnp.outer(predicted_change, predicted_change / predicted)
    updated += jnp.outer(blend, blend / (step @ blend))
    return jnp.where(jnp.isfinite(updated).all(), updated, curvature)
