"""Laplace noise, whose level is the mean absolute deviation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.objective.noise.law import Curvature, Misfit, NoiseLaw

_KINK = 1e-4  # closer than this to the kink of |z|, the curvature is taken to grow no further


@dataclass(frozen=True)
class LaplaceNoise(NoiseLaw):
    has_best_level = takes_limits = True

    def cost(self, misfit: Misfit) -> Array:
        return abs(misfit.z) + misfit.log_level + math.log(2)

    def curvature(self, misfit: Misfit) -> Curvature:
        size = abs(misfit.z)
        return Curvature(misfit.precision**2 / jnp.maximum(size, _KINK), (1 + size) / 2)

    def information(self, misfit: Misfit) -> Curvature:
        return Curvature(misfit.precision**2, jnp.ones_like(misfit.precision))

    def draw(self, random: np.random.Generator, predicted: np.ndarray, level: np.ndarray) -> np.ndarray:
        return predicted + level * random.laplace(size=len(predicted))

    def best_level(self, z: Array, mean: Callable[[Array], Array]) -> Array:
        return mean(abs(z))

    def censored_cost(self, misfit: Misfit) -> Array:
        z = misfit.z
        return jnp.where(z > 0, z + math.log(2), -jnp.log1p(-0.5 * jnp.exp(jnp.minimum(z, 0))))

    def censored_curvature(self, misfit: Misfit) -> Curvature:
        z = misfit.z
        by_deviation = jnp.exp(jnp.minimum(z, 0)) * misfit.precision**2 / (1 + abs(z))
        return Curvature(by_deviation, 0.5 + jnp.maximum(z, 0))
