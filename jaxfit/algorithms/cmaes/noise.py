"""CMA-ES on a noisy objective: more samples of each point once the values cease to fall (Holck 2018, 5.3).

The lowest value is only the luckiest. A run recommends its mean instead, and once the values have ceased to
fall, an average of its means. Each generation evaluates that point too, as the probe.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import INFEASIBLE, Outcome
from jaxfit.algorithms.cmaes.stop_rules import history_length, recent

_AVERAGING = 0.1  # the share of the way to the mean that the probe goes in a generation
_BEATEN = 0.2  # if a larger share of the samples beats the probe, sigma grows
_WIDENING = 0.5  # and its logarithm by so much of the excess
_SHORT_MEMORY, _LONG_MEMORY = 2, 20  # generations, before and after the values first cease to fall


class Estimate(NamedTuple):
    """The latest probe that was feasible, and a running average of the probes' values."""

    x: Array
    value: Array
    variance: Array  # of one such value
    memory: Array  # how many are averaged

    @classmethod
    def none(cls, x: Array) -> "Estimate":
        return cls(jnp.copy(x), jnp.full((), jnp.inf, float), jnp.zeros(()), jnp.zeros((), jnp.int32))


class Noise(NamedTuple):
    count: Array  # type: ignore[assignment]  # of samples for each point
    age: Array  # generations with this count
    probed: Array  # the last probe's value
    beaten: Array  # the share of recent samples that were better than their probe
    current: Estimate  # of this run
    champion: Estimate  # of the runs that have ended

    @classmethod
    def first(cls, x: Array) -> "Noise":
        count, age, probed = jnp.ones((), jnp.int32), jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, float)
        return cls(count, age, probed, jnp.zeros(()), Estimate.none(x), Estimate.none(x))


def window(population: Array | int, dimension: int) -> Array | int:
    return 3 * history_length(population, dimension) // 2


def probe(noise: Noise, mean: Array) -> Array:
    averages = (noise.count > 1) & (noise.probed < INFEASIBLE)
    return jnp.where(averages, noise.current.x + _AVERAGING * (mean - noise.current.x), mean)


def observed(noise: Noise, x: Array, value: Array) -> Noise:
    old = noise.current
    memory = jnp.minimum(old.memory + 1, jnp.where(noise.count > 1, _LONG_MEMORY, _SHORT_MEMORY))
    before = jnp.where(old.memory > 0, old.value, value)
    variance = old.variance + ((value - before) ** 2 - old.variance) / memory
    new = Estimate(x, before + (value - before) / memory, variance, memory.astype(jnp.int32))
    return noise._replace(probed=value, current=either(value < INFEASIBLE, new, old))


def widening(noise: Noise, values: Array, population: Array) -> tuple[Noise, Array]:
    """A factor for sigma. Ranks that are mostly noise let it drift down, until no slope can be seen.

    Half of the samples then beat the probe. Few do where the distribution is wide enough to show a minimum.
    """
    better = (values.ravel() < noise.probed) & (jnp.arange(values.size) < population)
    share = jnp.where(noise.probed < INFEASIBLE, better.sum() / population, 0)
    beaten = noise.beaten + (share - noise.beaten) / 5
    factor = jnp.exp(_WIDENING * jnp.maximum(beaten - _BEATEN, 0) * (noise.count > 1))
    return noise._replace(beaten=beaten), factor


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


def intensified(noise: Noise, history: Array, length: Array, max_samples: int) -> tuple[Noise, Array]:
    """After a generation. Says too whether the count would have to grow, but cannot."""
    count, age = noise.count, noise.age + 1
    stagnant = (age >= length) & ~falls(history, length)
    grows = stagnant & (count < max_samples)
    count = jnp.where(grows, jnp.minimum(2 * count, max_samples), count)
    # Values change with the count where it is a model's outputs that are averaged.
    current = noise.current._replace(memory=jnp.minimum(noise.current.memory, jnp.where(grows, 1, 2**30)))
    return noise._replace(count=count, age=jnp.where(grows, 0, age), current=current), stagnant & ~grows


def after_run(noise: Noise, over: Array) -> Noise:
    """A later run has a larger population and comes closer, so it wins unless it is clearly worse."""
    current, champion = noise.current, noise.champion
    error = jnp.sqrt(sum(one.variance / jnp.maximum(one.memory, 1) for one in (current, champion)))
    # A run that ended while its values were still falling has a variance that means nothing.
    error = jnp.minimum(error, jnp.sqrt(2 * champion.variance / jnp.maximum(champion.memory, 1)))
    champion = either(current.value - 2 * error < champion.value, current, champion)
    return either(over, Noise.first(current.x)._replace(champion=champion), noise)


def recommended(noise: Noise, luckiest: Outcome) -> Outcome:
    """An unfinished run has to be clearly better. The best sample stands in while no probe has a value."""
    current = noise.current
    leads = (current.value + 2 * jnp.sqrt(current.variance) < noise.champion.value) & (
        (current.memory > 1) | jnp.isinf(noise.champion.value)
    )
    best = either(leads, current, noise.champion)
    known = jnp.isfinite(best.value)
    return luckiest._replace(
        end=jnp.where(known, best.x, luckiest.end), value=jnp.where(known, best.value, luckiest.value)
    )
