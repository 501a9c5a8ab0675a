"""The settings of CMA-ES, and the populations and start points that follow from them."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.algorithms.arrays import round_up
from jaxfit.algorithms.base import Algorithm, ProblemTraits
from jaxfit.algorithms.cmaes.bounds import BOUNDARIES
from jaxfit.algorithms.settings import as_flag, check_optional_settings, check_settings, whole_number
from jaxfit.core.errors import as_count, as_positive, unknown

_MAX_SAMPLES = 10**6
MAX_CORNERS = 1024  # unless the user asks for more


@dataclass(frozen=True)
class CMAESSettings(Algorithm):
    """The defaults are those of Hansen (2016), and for corners those of Holck (2018).

    Attributes:
        population: Of the first run; by default 4 + 3 ln(parameters), rounded up to fill a pool of
            workers. Each restart doubles it.
        sigma: The first standard deviation, as a share of each parameter's typical size. By default
            0.3, or 0.25 from corners.
        restarts: How many runs follow the first, each from a new random point. By default 7, but 2
            under noise and 0 from corners.
        largest_population: Restarts double the population only up to this.
        tolerance: A run has converged when its samples agree to this relative distance (tolx).
        value_tolerance: It has also converged when its recent values agree to within this (tolfun).
            That depends on the objective's scale, so it is off by default.
        active_covariance: Whether the distribution narrows in the directions of the worst samples.
        active_mean: Whether the mean also steps away from the worst samples, as in Holck's thesis.
        boundary: `bend` maps every sample into the bounds. With `penalty`, one outside them is not
            evaluated, and ranks last by its distance. `alternate` bends in the first run and every second.
        corners: Whether the searches begin at the points that have each parameter at 1/4 or 3/4 of
            its range: at all of them, up to 1024, or at `starts` of them.
        max_samples: Under noise, a point is averaged over more samples whenever the values cease to
            fall, up to this many.
    """

    population: int | None = None
    sigma: float | None = None
    restarts: int | None = None
    largest_population: int = 8192
    tolerance: float = 1e-8
    value_tolerance: float | None = None
    active_covariance: bool = True
    active_mean: bool = False
    boundary: str = "alternate"
    corners: bool = False
    max_samples: int = 16
    _patient: bool = False  # given a budget or a target, the restarts never run out
    _noisy: bool = False
    _integers: bool = False
    _workers: int = 1

    def __post_init__(self) -> None:
        check_optional_settings(self, whole_number(4), "population")
        check_optional_settings(self, whole_number(0), "restarts")
        check_optional_settings(self, as_positive, "sigma", "value_tolerance")
        check_settings(self, as_count, "largest_population")
        check_settings(self, whole_number(1, _MAX_SAMPLES), "max_samples")
        check_settings(self, as_positive, "tolerance")
        check_settings(self, as_flag, "active_covariance", "active_mean", "corners")
        if self.boundary not in BOUNDARIES:
            raise unknown("boundary", self.boundary, BOUNDARIES)

    def suited_to(self, traits: ProblemTraits) -> Self:
        return replace(
            self, _noisy=traits.is_noisy, _integers=traits.has_integers, _workers=traits.workers or 1
        )

    @property
    def _first_sigma(self) -> float:
        return self.sigma or (0.25 if self.corners else 0.3)

    @property
    def uses_whole_budget(self) -> bool:
        return self._patient

    @property
    def needs_multistart(self) -> bool:
        return self.corners

    @property
    def _restarts(self) -> int:  # HANDOVER
        return self.planned_restarts

    @property
    def planned_restarts(self) -> int:
        if self.restarts is not None:
            return min(self.restarts, 2**31 - 1)
        if self.corners:
            return 0
        return 2 if self._noisy else 7

    def _populations(self, dimension: int) -> list[int]:
        """Return the population sizes that the runs can have. Under noise, the probe takes a worker too."""
        probes = 1 if self._noisy else 0
        rows = 4 + int(3 * math.log(dimension)) + probes  # Holck (3.1)
        first = self.population or round_up(rows, self._workers) - probes  # Holck (3.2)
        doublings = max(int(math.log2(self.largest_population / first)), 0)
        if not self._patient:
            doublings = min(doublings, self.planned_restarts)
        return [first << doubling for doubling in range(doublings + 1)]


def corner_shares(number: Array | int, dimension: int) -> Array:
    """Return the corner with this `number` (Holck 2018, section 5.4.3): 1/4 or 3/4 for each parameter.

    Each coordinate is the parity of some bits of the number. So the first 2, 4, 8, ... corners form a
    fractional factorial design, each corner is followed by its opposite, and the first 2^n are all there are.
    """
    spare_bits = itertools.count(1 + (dimension - 1).bit_length())
    # The odd numbers alone span only the lowest bits; each that is a sum of others gets a bit of its own.
    masks = [2 * axis + 1 | (1 << next(spare_bits) if axis & (axis - 1) else 0) for axis in range(dimension)]
    bits = jnp.asarray(np.array([mask % 2**31 for mask in masks], np.int32)) & number
    return 0.25 + 0.5 * (lax.population_count(bits) % 2).astype(float)
