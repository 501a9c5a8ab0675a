"""When one run of CMA-ES is over (Holck 2018, section 2.5).

No rule depends on the objective's scale or offset, except `settled`, which a user has to ask for.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.algorithms.cmaes.update import Run, Selection, diagonal
from jaxfit.core.space import Space

_CONDITION = 1e14
_HOPELESS = 1e-8  # the spread of a generation's values, as a share of their distance from the lowest
_AT_A_CUSP = 1e-3  # of the tolerance
_RUNAWAY = 1e30  # of `Space.size`: the objective has no minimum, and the steps would overflow


class Progress(NamedTuple):
    """What a run remembers of its values."""

    best: Array  # of the last generation
    ties: Array  # generations in a row whose best equalled the one before, or their own median
    blind: Array  # whether no generation has yet had two different values
    first_spread: Array  # from the best to the median, in the first generation that had one
    record: Array  # the lowest median in this window of generations
    old_record: Array  # and in the window before

    @classmethod
    def none(cls) -> "Progress":
        best, record, old_record = (jnp.full((), jnp.inf, float) for _ in range(3))
        return cls(best, jnp.zeros((), jnp.int32), jnp.ones((), bool), jnp.zeros(()), record, old_record)


def history_length(population: Any, dimension: int) -> Any:
    """The generations that a rule looks back on."""
    return 10 - (-30 * dimension // population)


def track(
    progress: Progress, selection: Selection, age: Array, population: Array, dimension: int
) -> tuple[Progress, Array, Array]:
    """Take in a run's generation number `age`. Have the values been equal, and have they ceased to fall?"""
    best, median = selection.best, selection.median
    tied = jnp.isfinite(best) & ((best == progress.best) | (best == median))
    ties = jnp.where(tied, progress.ties + 1, 0)
    # Noise, from rounding or from a solver, hides ties. Medians are judged since one lucky point can
    # stay the best for long while the run is still making headway.
    record = jnp.minimum(progress.record, median)
    closes = age % (50 + round(50 * dimension**1.5) // population) == 0
    stagnant = closes & (record >= progress.old_record)
    records = jnp.where(closes, jnp.inf, record), jnp.where(closes, record, progress.old_record)
    spread = jnp.where(
        (progress.first_spread == 0) & (median < INFEASIBLE), median - best, progress.first_spread
    )
    progress = Progress(best, ties, progress.blind & (best == selection.worst), spread, *records)
    return progress, ties >= history_length(population, dimension), stagnant


def recent(history: Array, length: Array) -> Array:
    """Which entries are the last `length` of `history`."""
    return jnp.arange(len(history)) >= len(history) - length


def settled(history: Array, length: Array, worst: Array, tolerance: float) -> Array:
    """Whether the last generation, and the best of each of the last `length`, lie within `tolerance`."""
    counts = recent(history, length)
    highest = jnp.maximum(history.max(where=counts, initial=-jnp.inf), worst)
    return highest - history.min(where=counts, initial=jnp.inf) < tolerance


def outclassed(selection: Selection, lowest: Array) -> Array:
    """Whether the run has as good as converged to a value above the `lowest` of an earlier one."""
    best, worst = selection.best, selection.worst
    return (best < selection.median) & (worst - best < _HOPELESS * (best - lowest)) & (worst < INFEASIBLE)


def collapsed(
    points: Array, selection: Selection, progress: Progress, space: Space, tolerance: float
) -> Array:
    """Whether the points for the mean, and for a standard deviation to either side, all agree.

    Integers never do, so they are left to the other rules.
    """
    # Values close in with the square of the distance at a smooth minimum. At a cusp there is more to gain.
    smooth = selection.median - selection.best <= tolerance * tolerance**0.5 * progress.first_spread
    width = jnp.where(space.integer, 0, abs(points - points[0]) / space.resolution(points[0])).max()
    return (width <= jnp.where(smooth, 1, _AT_A_CUSP) * tolerance) & ~space.integer.all()


def degenerate(run: Run, space: Space) -> Array:
    """Whether the distribution is beyond floating point. A factorisation that failed is NaN, and counts."""
    # Each pivot is measured against its own variance: axes of very different lengths do no harm.
    sound = _CONDITION * diagonal(run.factor) ** 2 > diagonal(run.covariance)
    return ~(sound & (run.deviation < _RUNAWAY * space.size)).all()
