"""The distributions from which a parameter's random starts are drawn.

A user may give one in the place of a whole parameter, which is then searched on the distribution's `scale`.
The method `quantiles` takes probabilities (`shares`) and the parameter's bounds. It returns the quantiles of
the distribution cut off at those bounds, always on linear scale.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import ClassVar

import numpy as np

# On log scale, values stay within this many decades of 1, so that none rounds to 0 or overflows.
MAX_DECADES = 300
_TAIL = 1e-3  # the share that is left out of each tail, so that every quantile is finite


@dataclass(frozen=True)
class Uniform:
    """Starts that are equally likely anywhere in a range.

    As a parameter, it is the same as the pair `(lower, upper)`. As a `Parameter`'s `distribution`, it draws
    the starts from a part of the bounds.

    Args:
        lower: The lower end of the range.
        upper: The upper end.

    Example:
        >>> k = jaxfit.Parameter(0, 100, distribution=jaxfit.Uniform(1, 3))
        >>> model = jaxfit.ODE(lambda t, y, p: -y, {"y": "k"})
        >>> problem = jaxfit.Problem(model, parameters={"k": k})
        >>> problem.simulate(times=[0])["y"].round(2).tolist()  # at the median
        [2.0]
    """

    lower: float
    upper: float

    scale: ClassVar[str] = "linear"

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        low, high = max(self.lower, lower), min(self.upper, upper)
        return (1 - shares) * low + shares * high


@dataclass(frozen=True)
class LogUniform:
    """Starts that are equally likely in each decade of a range.

    As a parameter, it has these bounds and is searched on log scale.

    Args:
        lower: The lower end of the range, above 0.
        upper: The upper end.

    Example:
        >>> k = jaxfit.LogUniform(1, 100)
        >>> model = jaxfit.ODE(lambda t, y, p: -y, {"y": "k"})
        >>> problem = jaxfit.Problem(model, parameters={"k": k})
        >>> problem.simulate(times=[0])["y"].round(2).tolist()  # at the median
        [10.0]
    """

    lower: float
    upper: float

    scale: ClassVar[str] = "log"

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        low, high = max(self.lower, lower), min(self.upper, upper)
        return np.exp((1 - shares) * math.log(low) + shares * math.log(high))


@dataclass(frozen=True)
class Normal:
    """Starts from a normal distribution. It is no prior, and adds nothing to the objective.

    As a parameter, it has no bounds. As a `Parameter`'s `distribution`, it is cut off at the bounds.

    Args:
        mean: The mean.
        sd: The standard deviation.

    Example:
        >>> k = jaxfit.Normal(5, 2)
        >>> model = jaxfit.ODE(lambda t, y, p: -y, {"y": "k"})
        >>> problem = jaxfit.Problem(model, parameters={"k": k})
        >>> problem.simulate(times=[0])["y"].round(2).tolist()  # at the median
        [5.0]
    """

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
    """Starts whose decadic logarithm is normal. It is no prior, and adds nothing to the objective.

    As a parameter, it is positive and is searched on log scale. As a `Parameter`'s `distribution`, it is cut
    off at the bounds.

    Args:
        mean: The mean of the decadic logarithm.
        sd: Its standard deviation, in decades.

    Example:
        >>> k = jaxfit.LogNormal(2, 0.5)
        >>> model = jaxfit.ODE(lambda t, y, p: -y, {"y": "k"})
        >>> problem = jaxfit.Problem(model, parameters={"k": k})
        >>> problem.simulate(times=[0])["y"].round(2).tolist()  # at the median
        [100.0]
    """

    mean: float
    sd: float

    scale: ClassVar[str] = "log"
    lower: ClassVar[float] = 0.0
    upper: ClassVar[float] = math.inf

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        low = math.log10(lower) if lower > 0 else -math.inf
        decades = Normal(self.mean, self.sd).quantiles(shares, low, math.log10(upper))
        return 10.0 ** np.clip(decades, -MAX_DECADES, MAX_DECADES)


Distribution = Uniform | LogUniform | Normal | LogNormal


def without_tails(shares: np.ndarray, first: float, last: float) -> np.ndarray:
    """Map shares from 0 to 1 onto the probabilities from nearly `first` to nearly `last`."""
    return first + (last - first) * (_TAIL + (1 - 2 * _TAIL) * shares)


def _truncated_normal(shares: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return quantiles of the standard normal distribution, cut off at `low` and `high`."""
    if low > 0:  # the cumulative distribution keeps its precision only in the left tail
        return -_truncated_normal(1 - shares, -high, -low)
    first, last = (0.5 * math.erfc(-z / math.sqrt(2)) for z in (low, high))
    if last <= first:  # so far out that all the mass lies at the nearer bound
        return high - (1 - shares) * min(high - low, 1.0)
    return np.array([NormalDist().inv_cdf(share) for share in without_tails(shares, first, last)])
