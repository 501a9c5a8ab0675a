"""Counts with a negative binomial distribution."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.core.errors import InputError
from jaxfit.objective.data.measurements import Measurements
from jaxfit.objective.noise.law import Curvature, Misfit, NoiseLaw


@dataclass(frozen=True)
class NegativeBinomialNoise(NoiseLaw):
    """The model gives the mean, and the noise level is the dispersion r: the variance is mean + mean² / r."""

    is_additive = False

    def deviation(self, predicted: Array, measured: Array) -> Array:
        """Return the logarithm of the mean, in which the cost is convex."""
        return jnp.log(jnp.maximum(predicted, 1e-300))

    def residual(self, deviation: Array, precision: Array, measured: Array) -> Array:
        """Return Pearson's residual."""
        mean = jnp.exp(deviation)
        return jnp.where(precision == 0, 0, (mean - measured) / jnp.sqrt(mean + mean**2 * precision))

    def cost(self, misfit: Misfit) -> Array:
        count, dispersion = misfit.measured, 1 / misfit.precision
        log_odds = misfit.deviation - misfit.log_level
        combinations = lax.lgamma(count + dispersion) - lax.lgamma(dispersion) - lax.lgamma(count + 1)
        return (dispersion + count) * jnp.log1p(jnp.exp(log_odds)) - count * log_odds - combinations

    def curvature(self, misfit: Misfit) -> Curvature:
        count, mean = misfit.measured, jnp.exp(misfit.deviation)
        share = lax.logistic(misfit.deviation - misfit.log_level)  # mean / (mean + r)
        squared_residual = (count - mean) ** 2 / (mean + mean**2 * misfit.precision)
        by_log_level = share * (1 + jnp.minimum(squared_residual, count + 1 / misfit.precision)) / 4
        return Curvature(jnp.maximum(count, mean) * (1 - share), by_log_level)

    def information(self, misfit: Misfit) -> Curvature:
        """The dispersion's information has no closed form, so the square of its score estimates it."""

        def total_cost(log_level: Array) -> Array:
            return self.cost(misfit._replace(log_level=log_level, precision=jnp.exp(-log_level))).sum()

        share = lax.logistic(misfit.deviation - misfit.log_level)
        return Curvature(jnp.exp(misfit.deviation) * (1 - share), jax.grad(total_cost)(misfit.log_level) ** 2)

    def draw(self, random: np.random.Generator, predicted: np.ndarray, level: np.ndarray) -> np.ndarray:
        return random.poisson(random.gamma(level, np.maximum(predicted, 0) / level))

    def check_observable(self, has_noise: bool, transform: str) -> None:
        if transform != "linear":
            raise InputError("Observable: counts with a negative binomial distribution take no transform")
        if not has_noise:
            raise InputError("Observable: a negative binomial distribution needs its dispersion, as `noise`")

    def invalid_measurements(self, measurements: Measurements) -> dict[str, np.ndarray]:
        return {
            "a count must not be negative": measurements.value < 0,
            "a count with a negative binomial distribution has no detection limit": measurements.censored,
            "a count's spread follows from its dispersion, so it takes no SD or weight": measurements.has_sd,
        }
