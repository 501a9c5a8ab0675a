"""What population methods share: their size, their spread and their best point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.base import Outcome
from jaxfit.core.space import Space


def default_population(space: Space, workers: int, asynchronous: bool) -> int:
    count = min(max(10 * space.dimension, 30), 200)
    if asynchronous:  # a worker that finishes finds a trial waiting
        return max(count, 2 * workers)
    return count + -count % max(workers, 1)


def agree(points: Array, x: Array, space: Space, tolerance: float) -> Array:
    """Which of `points` [..., parameter] are evaluated within a relative `tolerance` of `x`."""
    return (abs(space.snap(points) - space.snap(x)) <= tolerance * space.resolution(x)).all(axis=-1)


class Best(NamedTuple):
    x: Array
    value: Array

    @classmethod
    def at(cls, x: Array) -> "Best":
        """Before there is a value."""
        return cls(x, jnp.full((), jnp.inf, x.dtype))

    def after(self, points: Array, values: Array) -> "Best":
        row = jnp.argmin(values)
        return Best(
            jnp.where(values[row] < self.value, points[row], self.x), jnp.minimum(values[row], self.value)
        )


def lowered(outcome: Outcome, points: Array, values: Array) -> Outcome:
    """With the best of `points` as its end, if that is better."""
    end, value = Best(outcome.end, outcome.value).after(points, values)
    return outcome._replace(end=end, value=value)
