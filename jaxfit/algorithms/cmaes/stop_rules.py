"""When one run of CMA-ES is over (Holck 2018, section 2.5).

No rule depends on the objective's scale or offset, except `is_within_tolerance`, which a user has to ask for.
"""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import INFINITY, TRUE, ZERO, ZERO_FLOAT
from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.algorithms.cmaes.update import CMARun, Selection, diagonal
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_MAX_CONDITION = 1e14
_OUTCLASSED_SPREAD = 1e-8  # the spread of a generation's values, as a share of their distance from the lowest
_AT_A_CUSP = 1e-3  # multiplies the tolerance where the minimum is not smooth
_MAX_SIGMA_GROWTH = 1e20  # pycma's tolupsigma
_RUNAWAY = 1e30  # times `Space.size`: with such steps the objective has no minimum, and they would overflow


class RunProgress(NamedTuple):
    """What a run remembers of its values."""

    best: Array = INFINITY  # the best value of the last generation
    ties: Array = ZERO  # generations in a row whose best equalled the one before, or their own median
    # Whether no generation has yet had two different values.
    all_equal: Annotated[Array, StoredAs("blind")] = TRUE
    first_spread: Array = ZERO_FLOAT  # from the best to the median, in the first generation that had one
    record: Array = INFINITY  # the lowest median in this window of generations
    old_record: Array = INFINITY  # the lowest median in the window before


def history_length(population: Any, dimension: int) -> Any:
    """Return the number of generations that a rule looks back on: 10 + 30 n / population, rounded up."""
    return 10 - (-30 * dimension // population)


def track(
    progress: RunProgress, selection: Selection, age: Array, population: Array, dimension: int
) -> tuple[RunProgress, Array, Array]:
    """Take in the values of a generation. `age` is its number within the run.

    Returns:
        The new progress, whether the values have long been equal, and whether they have ceased to fall.
    """
    best, median = selection.best, selection.median
    tied = jnp.isfinite(best) & ((best == progress.best) | (best == median))
    ties = jnp.where(tied, progress.ties + 1, 0)
    # Noise, from rounding or from a solver, hides ties, so a second rule compares windows of generations.
    # It uses medians, as one lucky point can stay the best for long while the run is still making headway.
    record = jnp.minimum(progress.record, median)
    ends_window = age % (50 + round(50 * dimension**1.5) // population) == 0
    stagnant = ends_window & (record >= progress.old_record)
    records = jnp.where(ends_window, jnp.inf, record), jnp.where(ends_window, record, progress.old_record)
    is_first_spread = (progress.first_spread == 0) & (median < INFEASIBLE)
    spread = jnp.where(is_first_spread, median - best, progress.first_spread)
    progress = RunProgress(best, ties, progress.all_equal & (best == selection.worst), spread, *records)
    return progress, ties >= history_length(population, dimension), stagnant


def recent(history: Array, length: Array) -> Array:
    """Return a mask of the last `length` entries of `history`."""
    return jnp.arange(len(history)) >= len(history) - length


def is_within_tolerance(history: Array, length: Array, worst: Array, tolerance: float) -> Array:
    """Whether the last generation, and the best of each of the last `length`, lie within `tolerance`."""
    is_recent = recent(history, length)
    highest = jnp.maximum(history.max(where=is_recent, initial=-jnp.inf), worst)
    return highest - history.min(where=is_recent, initial=jnp.inf) < tolerance


def is_outclassed(selection: Selection, lowest: Array) -> Array:
    """Whether the run has as good as converged to a value above the `lowest` of an earlier one."""
    best, worst = selection.best, selection.worst
    is_narrow = worst - best < _OUTCLASSED_SPREAD * (best - lowest)
    return (best < selection.median) & is_narrow & (worst < INFEASIBLE)


def has_collapsed(
    points: Array, selection: Selection, progress: RunProgress, space: Space, tolerance: float
) -> Array:
    """Whether the points for the mean, and for a standard deviation to either side, all agree.

    Integers never do, so they are left to the other rules.
    """
    # Values close in with the square of the distance at a smooth minimum. At a cusp there is more to gain.
    smooth = selection.median - selection.best <= tolerance * tolerance**0.5 * progress.first_spread
    width = jnp.where(space.integer, 0, abs(points - points[0]) / space.resolution(points[0])).max()
    return (width <= jnp.where(smooth, 1, _AT_A_CUSP) * tolerance) & ~space.integer.all()


def is_creeping(run: CMARun, first_sigma: float) -> Array:
    """Whether sigma has grown, and the covariance shrunk, by a huge factor together (pycma's tolupsigma).

    The two then cancel, and the run creeps on with tiny gains that keep the other rules from ending it.
    pycma takes the covariance's longest axis. The largest variance needs no eigenvalues, and is at least
    1/n of the largest of those.
    """
    return run.sigma > _MAX_SIGMA_GROWTH * first_sigma * jnp.sqrt(diagonal(run.covariance).max())


def is_degenerate(run: CMARun, space: Space) -> Array:
    """Whether the distribution is beyond floating point. A factorisation that failed is NaN, and counts."""
    # Each pivot is measured against its own variance: axes of very different lengths do no harm.
    is_well_conditioned = _MAX_CONDITION * diagonal(run.factor) ** 2 > diagonal(run.covariance)
    return ~(is_well_conditioned & (run.deviation < _RUNAWAY * space.size)).all()
