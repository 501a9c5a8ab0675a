"""Turns the Fisher information into a covariance, also where some directions have no information."""

import numpy as np

from jaxfit.analysis.landscape import FitPoint, Landscape
from jaxfit.core.display import listed
from jaxfit.core.topics import Caveat, Topic

# An eigenvalue below this counts as 0, once the diagonal is scaled to 1. Finite differences are accurate to
# about its square root.
_SINGULAR = 1e-10
# A parameter is not determined if more than this share of it lies in the directions without information, or
# if its standard error is more than this multiple of its range.
_MAX_NULL_SHARE = 1e-6
_MAX_ERROR = 100.0
_MAX_DECADES = 30  # the widest range of a parameter on log scale


def covariance_and_errors(landscape: Landscape, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance within the directions that have information, and the standard errors.

    A parameter that the data do not determine gets an infinite standard error.
    """
    diagonal, max_errors = np.diag(information), _MAX_ERROR * _ranges(landscape)
    has_effect = diagonal * max_errors**2 > 1
    scale = np.where(has_effect, np.where(has_effect, diagonal, 1) ** -0.5, 0)
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    kept = values > _SINGULAR
    covariance = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T * np.outer(scale, scale)
    errors = np.sqrt(np.diag(covariance))
    is_undetermined = (np.sum(vectors[:, ~kept] ** 2, axis=1) > _MAX_NULL_SHARE) | (errors > max_errors)
    return covariance, np.where(is_undetermined, np.inf, errors)


def _ranges(landscape: Landscape) -> np.ndarray:
    """Return the width of each parameter's range. For a parameter without bounds, it is a generous guess."""
    space = landscape.space
    width = space.upper - space.lower
    width = np.where(np.isfinite(width), width, 1e4 * np.maximum(space.size, abs(landscape.best)))
    return np.where(landscape.layout.is_log, np.minimum(width, _MAX_DECADES), width)


def information_with_bounds(landscape: Landscape, point: FitPoint, factor: float = 1.0) -> np.ndarray:
    """Return the information at a point. On a bound, the slope confines a parameter, and so adds to it."""
    return factor * point.curvature + np.diag((landscape.bound_sides(point.x) * factor * point.gradient) ** 2)


def covariance_within(information: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the covariance if each parameter also had a normal prior of that width. It always exists."""
    values, vectors = np.linalg.eigh(information * np.outer(widths, widths))
    return (vectors / (1 + abs(values))) @ vectors.T * np.outer(widths, widths)


def undetermined_warning(names: list[str], consequence: str = "") -> list[Caveat]:
    """Return a warning that the data do not determine these parameters, or an empty list without names."""
    cause = "near the best fit, each has no effect or others make up for it"
    text = f"The data do not determine {listed(names)}: {cause}.{consequence}"
    return [Caveat(Topic.UNDETERMINED, text)] if names else []
