"""One local search, after Levenberg and Marquardt (Moré 1978), that tries several dampings at once.

Each iteration asks for the slopes at its point, and then for a batch of trial steps. It begins with a batch
of candidate points in place of the trials. It searches at the loose tolerance until that has nothing more to
give, and then at the problem's own.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Derivatives, Ending, Outcome
from jaxfit.algorithms.local.damped_steps import damped_steps, secant_update
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

TRIALS = 8
_RATIO = 4.0  # between the dampings of neighbouring trials
_FIRST_DAMPING = 1e-2  # of the mean curvature
_LOOSE_TOLERANCE, _LEADING_TOLERANCE = 1e-5, 1e-8
_MISSES = 24  # trials in a row without a better point


class Search(NamedTuple):
    outcome: Outcome  # `end` is the current point
    trials: Array  # [trial, parameter]
    gradient: Array
    curvature: Array
    anchor: Array  # where those two hold
    damping: Array
    promise: Array  # the greatest gain that the model expects of a trial
    pace: Array  # the gain of recent iterations
    misses: Array
    quiet: Array  # iterations in a row with next to no gain
    exact: Array  # whether it uses the problem's own tolerance
    wants_derivatives: Annotated[Array, StoredAs("wants_slopes")]

    @property
    def running(self) -> Array:
        return self.outcome.ending == Ending.RUNNING

    @property
    def is_new(self) -> Array:
        """Whether its trials are candidates to begin at."""
        return jnp.isinf(self.outcome.value)


@dataclass(frozen=True)
class Descent:
    tolerance: float
    max_iterations: int
    trials: int = TRIALS
    # Long steps on log scale end on plateaus, where a parameter has no effect and no slope leads back.
    cautious: bool = False

    @property
    def _ladder(self) -> np.ndarray:
        return _RATIO ** (np.arange(self.trials) - self.trials // 2)

    def begin(self, candidates: Array) -> Search:
        """A candidate that is NaN is not tried."""
        x, zero, count = candidates[0], jnp.zeros(()), jnp.zeros((), jnp.int32)
        outcome = Outcome(x, x, zero + jnp.inf, count, count + Ending.RUNNING)
        flat, no = jnp.zeros((len(x), len(x))), jnp.zeros((), bool)
        return Search(outcome, candidates, flat[0], flat, x, zero, zero, zero, count, count, no, no)

    def take_derivatives(self, search: Search, derivatives: Derivatives, space: Space) -> Search:
        """Prepare the next trials. `derivatives` count only if the search wanted them."""
        outcome, x = search.outcome, search.outcome.end
        # Where the bounds span many orders of magnitude, their width says nothing about a step.
        scale = jnp.minimum(space.size, 10 * space.resolution(x))
        area = jnp.outer(scale, scale)
        curvature, first = derivatives.curvature, outcome.iterations == 0
        if curvature is None:
            step, change = (x - search.anchor) / scale, (derivatives.gradient - search.gradient) * scale
            learnt = secant_update(search.curvature * area, step, change, outcome.iterations == 1)
            guess = jnp.eye(len(x)) * jnp.linalg.norm(derivatives.gradient * scale)
            curvature = jnp.where(first, guess, learnt) / area
        fresh = search.wants_derivatives & jnp.isfinite(derivatives.value)
        gradient = jnp.where(fresh, derivatives.gradient, search.gradient)
        curvature = jnp.where(fresh, curvature, search.curvature)
        slope, bend = gradient * scale, curvature * area
        damping = jnp.where(
            first & fresh,
            (_FIRST_DAMPING if derivatives.curvature is not None else 10) * jnp.diag(bend).mean(),
            search.damping,
        )
        below, above = space.lower - x, space.upper - x
        if self.cautious:
            below, above = jnp.maximum(below, -space.stride), jnp.minimum(above, space.stride)
        steps = damped_steps(slope, bend, damping * self._ladder, below / scale, above / scale)
        gains = -jnp.sum(steps * (slope + steps @ bend / 2), axis=1)
        trials = space.clip(x + steps * scale)
        ending = jnp.where(search.wants_derivatives & ~fresh, Ending.FAILED, outcome.ending).astype(jnp.int32)
        value = jnp.where(search.wants_derivatives, derivatives.value, outcome.value)
        return search._replace(
            outcome=outcome._replace(value=value, ending=ending),
            trials=jnp.where(
                search.is_new, search.trials, jnp.where((trials == x).all(1)[:, None], jnp.nan, trials)
            ),
            gradient=gradient,
            curvature=curvature,
            anchor=x,
            damping=damping,
            promise=jnp.max(jnp.where(jnp.isfinite(gains), gains, 0)),
            wants_derivatives=jnp.zeros((), bool),
        )

    def take_values(self, search: Search, values: Array, space: Space, worth_refining: Array) -> Search:
        """Move to the best trial. Below `worth_refining`, a loose search that has ended goes on exactly."""
        outcome, best = search.outcome, jnp.argmin(values)
        better = values[best] < outcome.value
        x = jnp.where(better, search.trials[best], outcome.end)
        value, gain = (
            jnp.minimum(values[best], outcome.value),
            jnp.where(better, outcome.value - values[best], 0),
        )
        # A gain is small beside the value and, as that may have an offset, beside the curvature too.
        resolution = space.resolution(x)
        size = jnp.minimum(abs(value), 1e-2 * jnp.sum(jnp.diag(search.curvature) * resolution**2))
        # A loose iteration costs far less than an exact one, so one that is to be refined goes far first.
        loose_tolerance = jnp.where(value < worth_refining, _LEADING_TOLERANCE, _LOOSE_TOLERANCE)
        negligible = jnp.maximum(self.tolerance, jnp.where(search.exact, 0, loose_tolerance)) * size
        least_move = jnp.where(search.exact, 1e-12, 1e-6) * resolution
        quiet = jnp.where(
            (gain <= negligible) | (abs(x - outcome.end) <= least_move).all(), search.quiet + better, 0
        )
        misses = jnp.where(better, 0, search.misses + 1)
        reach = jnp.where(jnp.isnan(search.trials), 0, abs(search.trials - x) / resolution).max()
        settled = (search.promise <= 1e3 * negligible) | (reach <= 1e-7)
        converged = (quiet >= 2) | ((misses == -(-TRIALS // self.trials)) & settled)
        iterations = outcome.iterations + ~search.is_new
        ending = jnp.select(
            [search.is_new, converged, misses * self.trials >= _MISSES, iterations >= self.max_iterations],
            [
                jnp.where(better, Ending.RUNNING, Ending.FAILED),
                Ending.CONVERGED,
                Ending.STALLED,
                Ending.MAX_ITERATIONS,
            ],
            Ending.RUNNING,
        )
        refines = (ending != Ending.RUNNING) & ~search.exact & (value < worth_refining)
        moved = search.damping * jnp.where(better, jnp.asarray(self._ladder)[best], _RATIO**self.trials)
        # The misses that ended the loose search have raised the damping far too high.
        damping = jnp.where(refines, search.damping / _RATIO ** (self.trials * search.misses), moved)
        return search._replace(
            outcome=Outcome(
                jnp.where(search.is_new, x, outcome.begin),
                x,
                value,
                iterations,
                jnp.where(refines, Ending.RUNNING, ending).astype(jnp.int32),
            ),
            damping=damping,
            pace=jnp.where(search.is_new, 0, jnp.maximum(gain, search.pace / 2)),
            misses=jnp.where(refines, 0, misses),
            quiet=jnp.where(refines, 0, quiet),
            exact=search.exact | refines,
            wants_derivatives=better | refines,
        )
