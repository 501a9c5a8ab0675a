"""Student's t noise, whose level is the scale of the distribution. Its heavy tails discount outliers."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import as_positive
from jaxfit.objective.noise.law import Curvature, Misfit, NoiseLaw


@dataclass(frozen=True)
class StudentTNoise(NoiseLaw):
    """Student's t distribution about the model's value.

    Attributes:
        degrees_of_freedom: The fewer, the heavier the tails. 1 gives Cauchy's law, and many give nearly the
            normal one. The default discounts outliers, yet has a finite variance.
    """

    degrees_of_freedom: float = 4.0

    def __post_init__(self) -> None:
        as_positive(self.degrees_of_freedom, "Observable: degrees_of_freedom")

    def cost(self, misfit: Misfit) -> Array:
        nu = self.degrees_of_freedom
        constant = math.log(nu * math.pi) / 2 + math.lgamma(nu / 2) - math.lgamma((nu + 1) / 2)
        return (nu + 1) / 2 * jnp.log1p(misfit.z**2 / nu) + misfit.log_level + constant

    def curvature(self, misfit: Misfit) -> Curvature:
        nu = self.degrees_of_freedom
        weight = (nu + 1) / (nu + misfit.z**2)
        slope_by_log_level = 1 - weight * misfit.z**2
        by_log_level = jnp.maximum(self.information(misfit).by_log_level, abs(slope_by_log_level))
        return Curvature(weight * misfit.precision**2, by_log_level)

    def information(self, misfit: Misfit) -> Curvature:
        nu = self.degrees_of_freedom
        by_deviation = (nu + 1) / (nu + 3) * misfit.precision**2
        return Curvature(by_deviation, jnp.full_like(misfit.precision, 2 * nu / (nu + 3)))

    def draw(self, random: np.random.Generator, predicted: np.ndarray, level: np.ndarray) -> np.ndarray:
        return predicted + level * random.standard_t(self.degrees_of_freedom, size=len(predicted))
