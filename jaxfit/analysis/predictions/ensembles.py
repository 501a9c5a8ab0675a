"""Turns the outcome of an analysis into the parameter sets from which bands are predicted."""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.covariance import covariance_within
from jaxfit.analysis.findings import Findings
from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.profiles import Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.core.errors import InputError

Predict = Callable[[np.ndarray], np.ndarray]  # gives a row of predicted numbers for each row of `theta`

_DIFFERENCE_STEP = 0.01  # in standard errors
_MAX_DISTANCE = 4.0  # to the edge of a confidence region, in multiples of that for a linear model
_BISECTIONS = 12
_PARALLEL = 0.999  # the cosine between two directions that count as one


def ensemble_of(findings: Findings, fitted: Fitted, count: int, predict: Predict) -> np.ndarray:
    """Return about `count` rows of all parameters.

    They are a random sample, except for profiles. There they outline the confidence region.
    """
    random = np.random.default_rng(0)
    with fitted.computing():
        landscape = Landscape(fitted)

    def with_fixed_parameters(sets: np.ndarray) -> np.ndarray:
        theta = np.tile(fitted.theta, (len(sets), 1))
        theta[:, landscape.layout.free] = sets
        return theta

    if isinstance(findings, Fisher):
        values, vectors = np.linalg.eigh(findings.details.covariance)
        offsets = random.standard_normal((count, len(values))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return landscape.layout.on_host(landscape.clip(landscape.best + offsets))
    if isinstance(findings, Profiles):
        inside = findings.details.points[findings.details.rises <= 1.01 * findings.threshold]
        return np.r_[with_fixed_parameters(inside), _extreme_sets(findings, fitted, predict, count)]
    assert isinstance(findings, Samples | Bootstrap)
    sets = findings.details.sets
    return with_fixed_parameters(sets[np.sort(random.permutation(len(sets))[:count])])


def _extreme_sets(profiles: Profiles, fitted: Fitted, predict: Predict, count: int) -> np.ndarray:
    """Return the points of the confidence region at which the predictions are highest and lowest.

    The profiles outline the region only where a parameter is extreme. A prediction that depends on several
    parameters reaches further, in the direction that its gradient and the covariance give.
    """
    with contextlib.suppress(InputError):  # with `value_is`, the profiles are of the value as it stands
        fitted, _ = as_likelihood(fitted, "")
    details, threshold, optima = profiles.details, profiles.threshold, profiles.details.distinct_optima
    centres = optima.sets[optima.rises < threshold] if optima.are_several else details.best[None]
    with fitted.computing():
        landscape = Landscape(fitted)
        # Two points of the profiles, at the threshold and at the optimum, tell how a value becomes -log L.
        pair = [abs(details.rises - threshold).argmin(), details.rises.argmin()]
        edge_value, best_value = landscape.values(landscape.from_linear(details.points[pair]))
        if not edge_value > best_value:
            return np.zeros((0, len(fitted.theta)))
        factor = float(np.ptp(details.rises[pair])) / (2 * (edge_value - best_value))
        max_value, points = best_value + threshold / (2 * factor), []
        for centre in landscape.from_linear(centres):
            information = factor * landscape.local(centre).curvature
            variances, vectors = np.linalg.eigh(covariance_within(information, landscape.space.size))
            axes = (vectors * np.sqrt(np.maximum(variances, 0))).T  # each is one standard error long
            theta = landscape.layout.on_host(centre + _DIFFERENCE_STEP * np.r_[axes, -axes])
            gradients = np.subtract(*np.split(predict(theta), 2)).T
            directions = _distinct_directions(gradients, max(count // (2 * len(centres)), 1)) @ axes
            steps = _MAX_DISTANCE * threshold**0.5 * np.r_[directions, -directions]
            points.append(_edge_points(landscape, centre, steps, max_value))
    return landscape.layout.on_host(np.concatenate(points))


def _distinct_directions(gradients: np.ndarray, max_count: int) -> np.ndarray:
    """Return unit vectors along some of the rows, each as unlike those before it as can be."""
    lengths = np.linalg.norm(gradients, axis=1)
    units = gradients[lengths > 0] / lengths[lengths > 0, None]
    chosen, cosines = list[int](), np.zeros(len(units))
    while len(chosen) < max_count and cosines.min(initial=1) < _PARALLEL:
        chosen.append(int(cosines.argmin()))
        cosines = np.maximum(cosines, abs(units @ units[chosen[-1]]))
    return units[chosen]


def _edge_points(landscape: Landscape, centre: np.ndarray, steps: np.ndarray, max_value: float) -> np.ndarray:
    """Go along each step for as long as the value stays below `max_value`, by bisection."""
    shares = np.zeros((len(steps), 1))
    for width in 0.5 ** np.arange(1, _BISECTIONS + 1):
        is_inside = landscape.values(landscape.clip(centre + (shares + width) * steps)) <= max_value
        shares[is_inside] += width
    return landscape.clip(centre + shares * steps)
