"""When one run of CMA-ES is over (Holck 2018, section 2.5).

The usual threshold on the range of values is left out, as it depends on the objective's scale. Values
are only ever compared with each other here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.cmaes_bounds import bend
from jaxfit.core.space import Space

_CONDITION = 1e14
_RUNAWAY = 1e30  # of `Space.size`: the objective has no minimum, and the steps would overflow


class Progress(NamedTuple):
    """What a run remembers of its values."""

    best: Array  # of the last generation
    ties: Array  # generations in a row whose best equalled the one before, or their own median
    record: Array  # the lowest median in this window of generations
    old_record: Array  # and in the window before

    @classmethod
    def none(cls) -> "Progress":
        best, record, old_record = (jnp.full((), jnp.inf, float) for _ in range(3))
        return cls(best, jnp.zeros((), jnp.int32), record, old_record)


def track(
    progress: Progress, best: Array, median: Array, age: Array, population: Array, dimension: int
) -> tuple[Progress, Array]:
    """Take in the values of a run's generation number `age`, and say whether they have ceased to fall."""
    tied = jnp.isfinite(best) & ((best == progress.best) | (best == median))
    ties = jnp.where(tied, progress.ties + 1, 0)
    # Noise, from rounding or from a solver, hides ties. Medians are judged since one lucky point can
    # stay the best for long while the run is still making headway.
    record = jnp.minimum(progress.record, median)
    closes = age % (50 + round(50 * dimension**1.5) // population) == 0
    stuck = (ties >= 10 + 30 * dimension / population) | (closes & (record >= progress.old_record))
    old_record = jnp.where(closes, record, progress.old_record)
    return Progress(best, ties, jnp.where(closes, jnp.inf, record), old_record), stuck


def collapsed(mean: Array, deviation: Array, space: Space, tolerance: float) -> Array:
    """Whether a standard deviation along any axis no longer moves the point that is evaluated."""
    points = bend(mean + jnp.array([[0], [-1], [1]]) * deviation, space)
    return (abs(points - points[0]) <= tolerance * space.resolution(points[0])).all()


def degenerate(covariance: Array, factor: Array, deviation: Array, space: Space) -> Array:
    """Whether the distribution is beyond floating point. A factorisation that failed is NaN, and counts."""
    # Each pivot is measured against its own variance: axes of very different lengths do no harm.
    sound = _CONDITION * jnp.diag(factor) ** 2 > jnp.diag(covariance)
    return ~(sound & (deviation < _RUNAWAY * space.size)).all()
