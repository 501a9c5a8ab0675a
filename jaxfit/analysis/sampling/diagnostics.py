"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021)."""

import math
from typing import NamedTuple

import numpy as np

MAX_R_HAT, MIN_ESS = 1.01, 400  # for convergence
_MAX_ROUGH_R_HAT, _MIN_ROUGH_ESS = 1.05, 100  # for an interval to be given at all


class Convergence(NamedTuple):
    """R-hat, and the bulk and tail effective sample size (ESS), with an entry for each parameter.

    An entry is NaN if the draws are too few or all the same.
    """

    r_hat: np.ndarray
    ess: np.ndarray
    ess_tail: np.ndarray

    @property
    def lower_ess(self) -> np.ndarray:
        return np.minimum(self.ess, self.ess_tail)

    @property
    def converged(self) -> np.ndarray:
        return (self.r_hat <= MAX_R_HAT) & (self.lower_ess >= MIN_ESS)

    @property
    def is_roughly_right(self) -> np.ndarray:
        """Whether the chains agree well enough for the ends of an interval to be off by less than an SD."""
        return (self.r_hat <= _MAX_ROUGH_R_HAT) & (self.lower_ess >= _MIN_ROUGH_ESS)


def diagnose(draws: np.ndarray) -> Convergence:
    """Judge draws [chain, draw, parameter]. The functions below take those of one parameter."""
    rows = [_diagnose_parameter(draws[..., index]) for index in range(draws.shape[-1])]
    return Convergence(*np.array(rows).T)


def _diagnose_parameter(draws: np.ndarray) -> tuple[float, float, float]:
    if (half := draws.shape[1] // 2) < 4 or draws.min() == draws.max():
        return math.nan, math.nan, math.nan
    halves = np.r_[draws[:, :half], draws[:, -half:]]
    normal, folded = _normal_scores(halves), _normal_scores(abs(halves - np.median(halves)))
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = [effective_size((halves <= end).astype(float)) for end in np.quantile(draws, [0.05, 0.95])]
        return max(_r_hat(normal), _r_hat(folded)), effective_size(normal), min(tails)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank. Ties share their mean rank."""
    from scipy import special, stats

    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """Return the variance within the chains, and the estimate that adds the variance between them."""
    return draws.var(axis=1, ddof=1).mean(), draws.var(axis=1).mean() + draws.mean(axis=1).var(ddof=1)


def _r_hat(draws: np.ndarray) -> float:
    within, pooled = _variances(draws)
    return float(np.sqrt(pooled / within))


def effective_size(draws: np.ndarray) -> float:
    """Return the effective sample size. It uses Geyer's (1992) initial monotone sequence estimator."""
    length, (within, pooled) = draws.shape[1], _variances(draws)
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft((abs(spectrum) ** 2).mean(axis=0))[:length] / length
    correlations = np.r_[1, 1 - (within - covariances[1:]) / pooled]
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    autocorrelation_time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(draws.size / np.maximum(autocorrelation_time, 1 / math.log10(draws.size)))
