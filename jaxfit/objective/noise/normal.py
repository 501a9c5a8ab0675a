"""Normal noise, whose level is the standard deviation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxfit.objective.noise.law import Curvature, Misfit, NoiseLaw

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class NormalNoise(NoiseLaw):
    is_normal = has_best_level = takes_limits = True

    def cost(self, misfit: Misfit) -> Array:
        return 0.5 * misfit.z**2 + misfit.log_level + _HALF_LOG_TWO_PI

    def curvature(self, misfit: Misfit) -> Curvature:
        return Curvature(misfit.precision**2, 1 + misfit.z**2)

    def information(self, misfit: Misfit) -> Curvature:
        return Curvature(misfit.precision**2, jnp.full_like(misfit.precision, 2))

    def draw(self, random: np.random.Generator, predicted: np.ndarray, level: np.ndarray) -> np.ndarray:
        return predicted + level * random.standard_normal(len(predicted))

    def best_level(self, z: Array, mean: Callable[[Array], Array]) -> Array:
        return jnp.sqrt(mean(z**2))

    def censored_cost(self, misfit: Misfit) -> Array:
        return -log_ndtr(-misfit.z)

    def censored_curvature(self, misfit: Misfit) -> Curvature:
        limit = -misfit.z  # how far the limit lies above the model
        hazard = jnp.exp(-0.5 * limit**2 - _HALF_LOG_TWO_PI - log_ndtr(limit))
        by_z = jnp.clip(hazard * (hazard + limit), 0, 1)
        return Curvature(by_z * misfit.precision**2, by_z * limit**2 + hazard * abs(limit))
