"""The settings of CMA-ES, and what follows from them for a task."""

import math
from dataclasses import dataclass, replace
from typing import Self

from jaxfit.algorithms.base import Algorithm, ProblemTraits
from jaxfit.algorithms.checks import as_count_up_to, require_flags
from jaxfit.algorithms.cmaes.bounds import BOUNDARIES
from jaxfit.core.errors import as_count, as_positive, unknown

_MOST_SAMPLES = 10**6


@dataclass(frozen=True)
class Settings(Algorithm):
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
        for name, least in (("population", 4), ("restarts", 0)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(getattr(self, name), name, least))
        for name in ("sigma", "value_tolerance"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_positive(getattr(self, name), name))
        object.__setattr__(
            self, "largest_population", as_count(self.largest_population, "largest_population")
        )
        object.__setattr__(
            self, "max_samples", as_count_up_to(self.max_samples, "max_samples", _MOST_SAMPLES)
        )
        object.__setattr__(self, "tolerance", as_positive(self.tolerance, "tolerance"))
        require_flags(self, "active_covariance", "active_mean", "corners")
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
        return 0 if self.corners else 2 if self._noisy else 7

    def _populations(self, dimension: int) -> list[int]:
        """Those that the runs can have. Under noise, the probe takes a worker too."""
        rows = 4 + int(3 * math.log(dimension)) + self._noisy  # (3.1)
        first = self.population or math.ceil(rows / self._workers) * self._workers - self._noisy  # (3.2)
        doublings = max(int(math.log2(self.largest_population / first)), 0)
        if not self._patient:
            doublings = min(doublings, self.planned_restarts)
        return [first << doubling for doubling in range(doublings + 1)]
