"""Distributions of one parameter. Their quantiles are on linear scale."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import ClassVar

import numpy as np

MOST_DECADES = 300  # on log scale, where no bound comes sooner: a value must not round to 0 or overflow


@dataclass(frozen=True)
class Uniform:
    """Equally likely anywhere from `lower` to `upper`."""

    lower: float
    upper: float

    scale: ClassVar[str] = "linear"

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        low, high = max(self.lower, lower), min(self.upper, upper)
        return (1 - shares) * low + shares * high


@dataclass(frozen=True)
class LogUniform:
    """Equally likely in each decade from `lower` to `upper`."""

    lower: float
    upper: float

    scale: ClassVar[str] = "log"

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        low, high = max(self.lower, lower), min(self.upper, upper)
        return np.exp((1 - shares) * math.log(low) + shares * math.log(high))


@dataclass(frozen=True)
class Normal:
    """A normal distribution. A parameter's bounds cut it off."""

    mean: float
    sd: float

    scale: ClassVar[str] = "linear"
    lower: ClassVar[float] = -math.inf
    upper: ClassVar[float] = math.inf

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        low, high = (lower - self.mean) / self.sd, (upper - self.mean) / self.sd
        return self.mean + self.sd * _truncated_normal(shares, low, high)


@dataclass(frozen=True)
class LogNormal:
    """The decadic logarithm is normal, with this `mean` and `sd`. A parameter's bounds cut it off."""

    mean: float
    sd: float

    scale: ClassVar[str] = "log"
    lower: ClassVar[float] = 0.0
    upper: ClassVar[float] = math.inf

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        low = math.log10(lower) if lower > 0 else -math.inf
        decades = Normal(self.mean, self.sd).quantiles(shares, low, math.log10(upper))
        return 10.0 ** np.clip(decades, -MOST_DECADES, MOST_DECADES)


Distribution = Uniform | LogUniform | Normal | LogNormal

# The share that is left out of each tail, so that every quantile is finite.
_TAIL = 1e-3


def without_tails(shares: np.ndarray, first: float, last: float) -> np.ndarray:
    """The shares, spread from nearly `first` to nearly `last`."""
    return first + (last - first) * (_TAIL + (1 - 2 * _TAIL) * shares)


def _truncated_normal(shares: np.ndarray, low: float, high: float) -> np.ndarray:
    if low > 0:  # the cumulative distribution keeps its precision only in the left tail
        return -_truncated_normal(1 - shares, -high, -low)
    first, last = (0.5 * math.erfc(-z / math.sqrt(2)) for z in (low, high))
    if last <= first:  # so far out that all the mass lies at the nearer bound
        return high - (1 - shares) * min(high - low, 1.0)
    inner = without_tails(shares, first, last)
    return np.array([NormalDist().inv_cdf(share) for share in inner])
