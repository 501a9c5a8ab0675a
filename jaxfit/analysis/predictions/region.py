"""The points of a confidence region at which predictions are highest and lowest.

The profiles outline the region only where a parameter is extreme. A prediction that depends on several
parameters reaches further, in the direction that its gradient and the covariance give.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxfit.analysis.covariance import covariance_within
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.profile.profiles import Profiles
from jaxfit.core.errors import InputError

_DIFFERENCE = 0.01  # standard errors
_FARTHEST, _HALVINGS = 4.0, 12  # of the way to the edge, in multiples of that for a linear model
_PARALLEL = 0.999  # the cosine between two directions that are as good as one


def extreme_sets(
    profiles: Profiles, fitted: Fitted, predictions: Callable[[np.ndarray], np.ndarray], most: int
) -> np.ndarray:
    """About `most` rows of all parameters. `predictions` gives a row of numbers for each such row."""
    with contextlib.suppress(InputError):  # with `value_is`, the profiles are of the value as it stands
        fitted = as_likelihood(fitted, "")[0]
    optima = profiles.details.distinct_optima
    centres = (
        optima.sets[optima.rises < profiles.threshold] if optima.are_several else profiles.details.best[None]
    )
    with fitted.computing():
        landscape = Landscape(fitted)
        # The rises of the profiles' points say how the value becomes -log L.
        known = [abs(profiles.details.rises - profiles.threshold).argmin(), profiles.details.rises.argmin()]
        edge, least = landscape.values(landscape.from_linear(profiles.details.points[known]))
        if not edge > least:
            return np.zeros((0, len(fitted.theta)))
        factor = float(np.ptp(profiles.details.rises[known])) / (2 * (edge - least))
        highest, rows = least + profiles.threshold / (2 * factor), []
        for centre in landscape.from_linear(centres):
            information = factor * landscape.local(centre).curvature
            variances, axes = np.linalg.eigh(covariance_within(information, landscape.space.size))
            root = (axes * np.sqrt(np.maximum(variances, 0))).T
            above, below = np.split(
                predictions(landscape.layout.on_host(centre + _DIFFERENCE * np.r_[root, -root])), 2
            )
            directions = _distinct((above - below).T, max(most // (2 * len(centres)), 1)) @ root
            steps = _FARTHEST * profiles.threshold**0.5 * np.r_[directions, -directions]
            rows.append(_edge(landscape, centre, steps, highest))
    return landscape.layout.on_host(np.concatenate(rows))


def _distinct(gradients: np.ndarray, most: int) -> np.ndarray:
    """Unit vectors along so many of the rows, each as unlike those before it as can be."""
    lengths = np.linalg.norm(gradients, axis=1)
    units = gradients[lengths > 0] / lengths[lengths > 0, None]
    chosen, likeness = list[int](), np.zeros(len(units))
    while len(chosen) < most and likeness.min(initial=1) < _PARALLEL:
        chosen.append(int(likeness.argmin()))
        likeness = np.maximum(likeness, abs(units @ units[chosen[-1]]))
    return units[chosen]


def _edge(landscape: Landscape, centre: np.ndarray, steps: np.ndarray, highest: float) -> np.ndarray:
    """How far along each of the `steps` the value stays below `highest`, by bisection."""

    def at(shares: np.ndarray) -> np.ndarray:
        return np.clip(centre + shares[:, None] * steps, landscape.space.lower, landscape.space.upper)

    inside = np.zeros(len(steps))
    for width in 0.5 ** np.arange(1, _HALVINGS + 1):
        inside += width * (landscape.values(at(inside + width)) <= highest)
    return at(inside)
