"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021). Draws are [chain, draw]."""

import math
from typing import NamedTuple

import numpy as np

HIGHEST_R_HAT, FEWEST_EFFECTIVE = 1.01, 400
_HIGHEST_LOOSE_R_HAT, _FEWEST_LOOSE = 1.05, 100


class Diagnosis(NamedTuple):
    """An entry for each parameter. It is NaN where the draws are too few, or never differ."""

    r_hat: np.ndarray
    ess: np.ndarray
    ess_tail: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return (self.r_hat <= HIGHEST_R_HAT) & (np.minimum(self.ess, self.ess_tail) >= FEWEST_EFFECTIVE)

    @property
    def is_roughly_right(self) -> np.ndarray:
        """Whether the chains agree so far that only chance is left, which moves an end by a part of an SD."""
        return (self.r_hat <= _HIGHEST_LOOSE_R_HAT) & (np.minimum(self.ess, self.ess_tail) >= _FEWEST_LOOSE)


def diagnose(draws: np.ndarray) -> Diagnosis:
    """Of [chain, draw, parameter]."""
    rows = [_of_one(draws[..., index]) for index in range(draws.shape[-1])]
    return Diagnosis(*np.array(rows).T)


def _of_one(draws: np.ndarray) -> tuple[float, float, float]:
    if (half := draws.shape[1] // 2) < 4 or draws.min() == draws.max():
        return math.nan, math.nan, math.nan
    halves = np.r_[draws[:, :half], draws[:, -half:]]
    normal, folded = _normalised(halves), _normalised(abs(halves - np.median(halves)))
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = [effective_size(1.0 * (halves <= end)) for end in np.quantile(draws, [0.05, 0.95])]
        return max(_r_hat(normal), _r_hat(folded)), effective_size(normal), min(tails)


def _normalised(draws: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, inverse, ties = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[inverse].reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """Within the chains, and the overestimate of the whole."""
    return draws.var(axis=1, ddof=1).mean(), draws.var(axis=1).mean() + draws.mean(axis=1).var(ddof=1)


def _r_hat(draws: np.ndarray) -> float:
    within, whole = _variances(draws)
    return float(np.sqrt(whole / within))


def effective_size(draws: np.ndarray) -> float:
    """Autocorrelations are summed in pairs, for as long as those are positive and fall (Geyer 1992)."""
    length, (within, whole) = draws.shape[1], _variances(draws)
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft((abs(spectrum) ** 2).mean(axis=0))[:length] / length
    correlations = np.r_[1, 1 - (within - covariances[1:]) / whole]
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    steps = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(draws.size / np.maximum(steps, 1 / math.log10(draws.size)))
