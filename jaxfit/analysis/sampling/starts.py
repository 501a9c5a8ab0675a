"""Where the chains begin: about the posterior's mode, and at any other mode that the fit knows of."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxfit.analysis.covariance import covariance_within, information_with_bounds
from jaxfit.analysis.landscape import FitPoint, Landscape
from jaxfit.analysis.sampling.kernels import Walkers
from jaxfit.analysis.sampling.options import SamplerOptions
from jaxfit.analysis.sampling.posterior import Posterior, Target
from jaxfit.core.errors import InputError

_DAMPINGS = np.geomspace(1e-4, 1e12, 64)  # a step towards the mode tries them all at once
_MAX_NEWTON_STEPS, _MIN_GAIN = 50, 0.01
_DISPERSION = 2.0  # of the starts, in standard errors; R-hat needs them wider than the posterior
_MAX_ENERGY_GAP = 6.0  # by which another mode may be worse and still get chains
_MAX_ATTEMPTS = 24  # to place a chain, each closer to its centre
_MAX_TEMPERATURES = 24
_FLAT_SD = math.pi / math.sqrt(3)  # in `z`, of a density that is flat between two bounds


def temperature_ladder(
    landscape: Landscape, factor: float, best_value: float, options: SamplerOptions
) -> np.ndarray:
    """Return inverse temperatures. At the hottest, a typical point of the prior is as likely as the best."""
    settings = options.settings
    if "betas" in settings:
        return np.array(settings["betas"])
    dimension, quantiles = len(landscape.names), landscape.space.quantiles
    ratio = math.exp(-2 / math.sqrt(dimension + 1))  # on a Gaussian, neighbours then swap half of the time
    if (lowest_beta := settings.get("lowest_beta")) is None:
        columns = np.random.default_rng(options.seed).integers(quantiles.shape[1], size=(64, dimension))
        rises = factor * (landscape.values(quantiles[np.arange(dimension), columns]) - best_value)
        typical_rise = np.median(rises[np.isfinite(rises)]) if np.isfinite(rises).any() else math.inf
        lowest_beta = np.clip(dimension / max(typical_rise, 1), ratio ** (_MAX_TEMPERATURES - 1), 0.05)
    count = settings.get("temperatures") or 1 + math.ceil(round(math.log(lowest_beta, ratio), 6))
    return np.geomspace(1, lowest_beta, count)


class LaplaceApproximation:
    """A normal distribution about the posterior's mode. Priors can put that far from the `best` fit.

    Attributes:
        root: A square root of its covariance, in the chains' coordinates `z`.
    """

    def __init__(self, landscape: Landscape, posterior: Posterior, target: Target, best: FitPoint) -> None:
        self._landscape, self._posterior, self._target = landscape, posterior, target
        self._mode = self._find_mode(best)
        space, information = landscape.space, information_with_bounds(landscape, self._mode)
        # This is each parameter's SD given the others, but at most that of a flat density. The margin keeps
        # the starts off the bounds, where `z` is infinite.
        sd = (abs(np.diag(information)) + 12 / space.size**2) ** -0.5
        self._margin = np.minimum(sd, (space.upper - space.lower) / 4) / 2
        self._centre, slope = self._to_z_off_bounds(self._mode.x)
        self.root = np.diag(sd)
        if posterior.is_unbounded:
            widths = np.where(np.isinf(space.lower) & np.isinf(space.upper), space.size / 4, _FLAT_SD)
            covariance, scale = covariance_within(information * np.outer(slope, slope), widths), sd / slope
            values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
            self.root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-12))

    def _to_z_off_bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._landscape.space.lower + self._margin, self._landscape.space.upper - self._margin
        return self._posterior.to_z(self._landscape, np.clip(x, lower, upper))

    def _prior_derivatives(self, x: np.ndarray) -> list[np.ndarray]:
        if not any(self._posterior.priors):
            return [np.zeros(len(x)), 0 * x, 0 * x]
        program = replace(self._posterior, is_unbounded=False).prior_derivatives
        padded = np.resize(x, (max(len(_DAMPINGS), len(x)), x.shape[1]))  # so that one size is compiled
        return [np.asarray(array)[: len(x)] for array in self._landscape.run(program, self._target, padded)]

    def _energies(self, x: np.ndarray) -> np.ndarray:
        return self._target.factor * self._landscape.values(x) + self._prior_derivatives(x)[0]

    def _with_priors(self, point: FitPoint) -> FitPoint:
        """Turn a quadratic model of the objective into one of the energy."""
        factor = self._target.factor
        value, gradient, curvature = (np.nan_to_num(row) for (row,) in self._prior_derivatives(point.x[None]))
        curvature = factor * point.curvature + np.diag(np.maximum(curvature, 0))
        return FitPoint(point.x, factor * point.value + value, factor * point.gradient + gradient, curvature)

    def _find_mode(self, best: FitPoint) -> FitPoint:
        """Take damped Newton steps from the best fit. The result need only be near the mode."""
        landscape, point = self._landscape, self._with_priors(best)
        for _ in range(_MAX_NEWTON_STEPS if any(self._posterior.priors) else 0):
            is_held_by_bound = landscape.bound_sides(point.x) * point.gradient < 0
            size = np.where(is_held_by_bound, 0, landscape.space.size)
            values, vectors = np.linalg.eigh(point.curvature * np.outer(size, size))
            steps = (-(size * point.gradient) @ vectors / (abs(values) + _DAMPINGS[:, None])) @ vectors.T
            trials = landscape.clip(point.x + size * steps)
            energies = self._energies(trials)
            if not energies.min() < point.value - _MIN_GAIN:
                break
            point = self._with_priors(landscape.point_at(trials[energies.argmin()]))
        return point

    def _other_modes(self, candidates: np.ndarray) -> list[np.ndarray]:
        """Return the good points, among the best fit and the candidates, that lie in modes of their own."""
        points, modes = np.r_[self._landscape.best[None], candidates], [self._mode.x]
        for x in points[self._energies(points) < self._mode.value + _MAX_ENERGY_GAP]:
            if all((abs(x - mode) > 10 * self._margin).any() for mode in modes):
                modes.append(x)
        return modes[1:]

    def draw_starts(
        self, candidates: np.ndarray, shape: tuple[int, int], seed: int, walkers_at: Callable[..., Walkers]
    ) -> Walkers:
        """Scatter walkers [chain, temperature] about the mode.

        If there are other modes among the `candidates`, every second chain begins at one of those.
        """
        centres, random = np.tile(self._centre, (*shape, 1)), np.random.default_rng(seed)
        if other_modes := self._other_modes(candidates):
            z, _ = self._to_z_off_bounds(np.array(other_modes))
            centres[1::2] = z[np.arange(shape[0] // 2) % len(z), None]
        walkers = walkers_at(centres)
        max_energy = walkers.energies.total + 5 + _DISPERSION**2 * len(self._centre)
        is_placed = np.zeros(shape, bool)
        for attempt in range(_MAX_ATTEMPTS):
            z = centres + _DISPERSION * 0.7**attempt * random.standard_normal(centres.shape) @ self.root.T
            trials = walkers_at(z if self._posterior.is_unbounded else self._landscape.clip(z))
            is_taken = ~is_placed & (trials.energies.total < max_energy)
            for array, trial in zip(jax.tree.leaves(walkers), jax.tree.leaves(trials), strict=True):
                array[is_taken] = trial[is_taken]
            is_placed |= is_taken
            if is_placed.all():
                break
        # A centre that was moved off a bound may break a constraint. Such a walker joins another one.
        has_density = np.isfinite(walkers.energies.likelihood)
        if not has_density.any():
            raise InputError(
                "the posterior has no density about the best parameters of the fit, so no chain can begin"
            )
        donors = np.unravel_index(np.resize(np.flatnonzero(has_density), shape)[~has_density], shape)
        for array in jax.tree.leaves(walkers):
            array[~has_density] = array[donors]
        return walkers
