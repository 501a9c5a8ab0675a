"""CMA-ES on a noisy objective: more samples of each point once the values cease to fall (Holck 2018, 5.3).

The lowest value is only the luckiest, so a run recommends its mean, which each generation evaluates too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.cmaes_stop import history_length, recent
from jaxfit.algorithms.cmaes_update import either
from jaxfit.algorithms.protocol import INFEASIBLE, Outcome

WIDENING = 2.0  # of sigma when the count grows: a distribution that noise has shrunk sees no slope
_SHORT_MEMORY, _LONG_MEMORY = 2, 20  # generations, before and after the values first cease to fall


class Estimate(NamedTuple):
    """The latest mean that was feasible, and a running average of the means' values."""

    x: Array
    value: Array
    variance: Array  # of one such value
    memory: Array  # how many are averaged

    @classmethod
    def none(cls, x: Array) -> "Estimate":
        return cls(jnp.copy(x), jnp.full((), jnp.inf, float), jnp.zeros(()), jnp.zeros((), jnp.int32))


class Noise(NamedTuple):
    count: Array  # of samples for each point
    age: Array  # generations with this count
    current: Estimate  # of this run
    champion: Estimate  # of the runs that have ended

    @classmethod
    def first(cls, x: Array) -> "Noise":
        return cls(jnp.ones((), jnp.int32), jnp.zeros((), jnp.int32), Estimate.none(x), Estimate.none(x))


def window(population: Array | int, dimension: int) -> Array | int:
    return 3 * history_length(population, dimension) // 2


def observed(noise: Noise, mean: Array, value: Array) -> Noise:
    old = noise.current
    memory = jnp.minimum(old.memory + 1, jnp.where(noise.count > 1, _LONG_MEMORY, _SHORT_MEMORY))
    before = jnp.where(old.memory > 0, old.value, value)
    variance = old.variance + ((value - before) ** 2 - old.variance) / memory
    new = Estimate(mean, before + (value - before) / memory, variance, memory.astype(jnp.int32))
    return noise._replace(current=either(value < INFEASIBLE, new, old))


def falls(history: Array, length: Array) -> Array:
    """Whether the last `length` values have a negative slope, by a t-test at the level of 2.5%.

    The thesis regresses the values. We regress their ranks, or a fall by many decades would not count.
    """
    counts, time = recent(history, length), jnp.arange(len(history))
    above = (history[:, None] > history).astype(float) - (history[:, None] < history)
    rank = counts * (above * counts).sum(axis=1)
    time = counts * (time - (counts * time).sum() / length)
    freedom, product = length - 2.0, rank @ time
    critical = 1.96 + 2.37 / freedom + 3.1 / freedom**2  # Student's quantile, to 0.1% from 14 degrees on
    return (product < 0) & (freedom * product**2 > critical**2 * ((rank @ rank) * (time @ time) - product**2))


def intensified(noise: Noise, history: Array, length: Array, most_samples: int) -> tuple[Noise, Array, Array]:
    """After a generation. Says too whether the count has grown, and whether it would have to but cannot."""
    count, age = noise.count, noise.age + 1
    stagnant = (age >= length) & ~falls(history, length)
    grows = stagnant & (count < most_samples)
    count = jnp.where(grows, jnp.minimum(2 * count, most_samples), count)
    # Values change with the count where it is a model's outputs that are averaged.
    current = noise.current._replace(memory=jnp.minimum(noise.current.memory, jnp.where(grows, 1, 2**30)))
    return (
        Noise(count, jnp.where(grows, 0, age), current, noise.champion),
        grows,
        stagnant & ~grows,
    )


def after_run(noise: Noise, over: Array) -> Noise:
    """A later run has a larger population and comes closer, so it wins unless it is clearly worse."""
    current, champion = noise.current, noise.champion
    error = jnp.sqrt(sum(one.variance / jnp.maximum(one.memory, 1) for one in (current, champion)))
    # A run that ended while its values were still falling has a variance that means nothing.
    error = jnp.minimum(error, jnp.sqrt(2 * champion.variance / jnp.maximum(champion.memory, 1)))
    return Noise(
        jnp.where(over, 1, noise.count),
        jnp.where(over, 0, noise.age),
        either(over, Estimate.none(current.x), current),
        either(over & (current.value - 2 * error < champion.value), current, champion),
    )


def recommended(noise: Noise, luckiest: Outcome) -> Outcome:
    """An unfinished run has to be clearly better. The best sample stands in while no mean has a value."""
    current = noise.current
    leads = (current.value + 2 * jnp.sqrt(current.variance) < noise.champion.value) & (
        (current.memory > 1) | jnp.isinf(noise.champion.value)
    )
    best = either(leads, current, noise.champion)
    known = jnp.isfinite(best.value)
    return luckiest._replace(
        end=jnp.where(known, best.x, luckiest.end), value=jnp.where(known, best.value, luckiest.value)
    )
