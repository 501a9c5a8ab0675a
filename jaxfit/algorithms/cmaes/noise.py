"""CMA-ES on a noisy objective: more samples of each point once the values cease to fall (Holck 2018, 5.3).

Under noise, the lowest value is only the luckiest. So a run recommends its mean instead, and once the values
have ceased to fall, an average of its means. That point is called the probe, and each generation evaluates it
too.
"""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.arrays import INFINITY, ZERO, ZERO_FLOAT, tree_where
from jaxfit.algorithms.base import INFEASIBLE, Outcome
from jaxfit.algorithms.cmaes.stop_rules import history_length, recent
from jaxfit.core.stored_keys import StoredAs

_AVERAGING = 0.1  # the share of the way to the mean that the probe goes in a generation
_MAX_BEATEN = 0.2  # if a larger share of the samples beats the probe, sigma grows
_WIDENING = 0.5  # the logarithm of sigma then grows by this times the excess
# The generations over which the probe's values are averaged, before and after they first cease to fall.
_SHORT_MEMORY, _LONG_MEMORY = 2, 20


class ProbeEstimate(NamedTuple):
    """The latest probe that was feasible, and a running average of the probes' values."""

    x: Array
    value: Array = INFINITY
    variance: Array = ZERO_FLOAT  # the variance of a single value
    memory: Array = ZERO  # how many values are averaged


class NoiseState(NamedTuple):
    current: ProbeEstimate  # the estimate of the present run
    best_ended: Annotated[ProbeEstimate, StoredAs("champion")]  # the best of the runs that have ended
    count: Any = np.int32(1)  # how many evaluations are averaged for each point
    age: Array = ZERO  # generations with this count
    probe_value: Annotated[Array, StoredAs("probed")] = INFINITY  # the probe's latest value
    beaten: Array = ZERO_FLOAT  # the share of recent samples that were better than their probe

    @classmethod
    def first(cls, x: Array) -> "NoiseState":
        return cls(current=ProbeEstimate(jnp.copy(x)), best_ended=ProbeEstimate(jnp.copy(x)))


def window_length(population: Array | int, dimension: int) -> Array | int:
    """Return the number of generations over which the values are tested for a fall."""
    return 3 * history_length(population, dimension) // 2


def probe_point(noise: NoiseState, mean: Array) -> Array:
    """Return the next probe: the `mean`, or once the values have ceased to fall, a step towards it."""
    averages = (noise.count > 1) & (noise.probe_value < INFEASIBLE)
    return jnp.where(averages, noise.current.x + _AVERAGING * (mean - noise.current.x), mean)


def observe_probe(noise: NoiseState, x: Array, value: Array) -> NoiseState:
    """Take the `value` at the probe `x` into the running average."""
    old = noise.current
    memory = jnp.minimum(old.memory + 1, jnp.where(noise.count > 1, _LONG_MEMORY, _SHORT_MEMORY))
    before = jnp.where(old.memory > 0, old.value, value)
    variance = old.variance + ((value - before) ** 2 - old.variance) / memory
    new = ProbeEstimate(x, before + (value - before) / memory, variance, memory.astype(jnp.int32))
    return noise._replace(probe_value=value, current=tree_where(value < INFEASIBLE, new, old))


def sigma_factor(noise: NoiseState, values: Array, population: Array) -> tuple[NoiseState, Array]:
    """Return the next state, and a factor of at least 1 for sigma.

    Where the ranks are mostly noise, sigma drifts down too far, and half of the samples beat the probe. Few
    samples beat it where the distribution is wide enough to show a minimum.
    """
    better = (values.ravel() < noise.probe_value) & (jnp.arange(values.size) < population)
    share = jnp.where(noise.probe_value < INFEASIBLE, better.sum() / population, 0)
    beaten = noise.beaten + (share - noise.beaten) / 5
    factor = jnp.exp(_WIDENING * jnp.maximum(beaten - _MAX_BEATEN, 0) * (noise.count > 1))
    return noise._replace(beaten=beaten), factor


def is_falling(history: Array, length: Array) -> Array:
    """Whether the last `length` values have a negative slope, by a t-test at the level of 2.5%.

    Holck regresses the values. We regress their ranks, or a fall by many decades would not count.
    """
    is_recent, time = recent(history, length), jnp.arange(len(history))
    above = (history[:, None] > history).astype(float) - (history[:, None] < history)
    rank = is_recent * (above * is_recent).sum(axis=1)
    time = is_recent * (time - (is_recent * time).sum() / length)
    freedom, product = length - 2.0, rank @ time
    critical = 1.96 + 2.37 / freedom + 3.1 / freedom**2  # Student's quantile, to 0.1% from 14 degrees on
    return (product < 0) & (freedom * product**2 > critical**2 * ((rank @ rank) * (time @ time) - product**2))


def increase_samples(
    noise: NoiseState, history: Array, length: Array, max_samples: int
) -> tuple[NoiseState, Array]:
    """Double the samples if the values have ceased to fall. Also return whether the limit forbids that."""
    count, age = noise.count, noise.age + 1
    stagnant = (age >= length) & ~is_falling(history, length)
    grows = stagnant & (count < max_samples)
    count = jnp.where(grows, jnp.minimum(2 * count, max_samples), count)
    # If a model's outputs are averaged, the objective itself depends on the count. So forget the old values.
    current = noise.current._replace(memory=jnp.minimum(noise.current.memory, jnp.where(grows, 1, 2**30)))
    return noise._replace(count=count, age=jnp.where(grows, 0, age), current=current), stagnant & ~grows


def after_run(noise: NoiseState, has_ended: Array) -> NoiseState:
    """If a run `has_ended`, compare it with the best earlier one, and reset the state for the next.

    The later run has the larger population, so it wins unless it is clearly worse.
    """
    current, best_ended = noise.current, noise.best_ended
    error = jnp.sqrt(sum(run.variance / jnp.maximum(run.memory, 1) for run in (current, best_ended)))
    # A run that ended while its values were still falling has a variance that means nothing.
    error = jnp.minimum(error, jnp.sqrt(2 * best_ended.variance / jnp.maximum(best_ended.memory, 1)))
    best_ended = tree_where(current.value - 2 * error < best_ended.value, current, best_ended)
    return tree_where(has_ended, NoiseState.first(current.x)._replace(best_ended=best_ended), noise)


def recommended(noise: NoiseState, luckiest: Outcome) -> Outcome:
    """Return the outcome with the best probe. An unfinished run has to be clearly better than the ended ones.

    The best sample, `luckiest`, stands in while no probe has a value.
    """
    current = noise.current
    is_clearly_better = current.value + 2 * jnp.sqrt(current.variance) < noise.best_ended.value
    leads = is_clearly_better & ((current.memory > 1) | jnp.isinf(noise.best_ended.value))
    best = tree_where(leads, current, noise.best_ended)
    known = jnp.isfinite(best.value)
    end, value = tree_where(known, (best.x, best.value), (luckiest.end, luckiest.value))
    return luckiest._replace(end=end, value=value)
