"""How measurements scatter about the model's values: the likelihood, and its curvature."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxfit.core.errors import InputError
from jaxfit.objective.data.measurements import Measurements
from jaxfit.objective.data.observables import Observable
from jaxfit.objective.picking import sums_by_group, take

_UNITS = {"linear": 0.0, "log": 1.0, "log10": math.log(10)}
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_FAR_BELOW = 1e-200  # stands for 0 on log scale, in a row that only has to lie below its limit
_KINK = 1e-4  # of the noise level; closer to the kink of |r|, its curvature is taken to grow no further


class _Law(NamedTuple):
    """Functions of the deviation d, the logarithm s of the noise level, its reciprocal w, and the datum."""

    cost: Callable[..., Array]
    bends: Callable[..., tuple[Any, Any]]  # the curvatures by d and by s, never negative
    information: Callable[..., tuple[Any, Any]]  # Fisher's, by d and by s


def _below_normal(d: Array, s: Array, w: Array, y: Array) -> tuple[Array, Array]:
    z = -d * w
    hazard = jnp.exp(-0.5 * z**2 - _HALF_LOG_TWO_PI - log_ndtr(z))
    bend = jnp.clip(hazard * (hazard + z), 0, 1)
    return bend * w**2, bend * z**2 + hazard * abs(z)


def _below_laplace(d: Array, s: Array, w: Array, y: Array) -> Array:
    z = d * w
    return jnp.where(z > 0, z + math.log(2), -jnp.log1p(-0.5 * jnp.exp(jnp.minimum(z, 0))))


def _bends_below_laplace(d: Array, s: Array, w: Array, y: Array) -> tuple[Array, Array]:
    return jnp.exp(jnp.minimum(d * w, 0)) * w**2 / (1 + abs(d * w)), 0.5 + jnp.maximum(d * w, 0)


def _counts(d: Array, s: Array, w: Array, y: Array) -> Array:
    """The deviation is the logarithm of the mean, and the noise level is the dispersion."""
    r = 1 / w
    combinations = lax.lgamma(y + r) - lax.lgamma(r) - lax.lgamma(y + 1)
    return (r + y) * jnp.log1p(jnp.exp(d - s)) - y * (d - s) - combinations


def _of_counts(d: Array, s: Array, w: Array, y: Array) -> tuple[Array, Array]:
    share, mean = lax.logistic(d - s), jnp.exp(d)
    pearson = (y - mean) ** 2 / (mean + mean**2 * w)
    return jnp.maximum(y, mean) * (1 - share), share * (1 + jnp.minimum(pearson, y + 1 / w)) / 4


def _information_of_counts(d: Array, s: Array, w: Array, y: Array) -> tuple[Array, Array]:
    """That of the dispersion has no closed form, so the square of its score estimates it."""
    score = jax.grad(lambda s: _counts(d, s, jnp.exp(-s), y).sum())(s)
    return jnp.exp(d) * (1 - lax.logistic(d - s)), score**2


# By the noise level, each is the Fisher information where the residual is typical, and keeps a step within
# a factor of about e where it is not. Absolute values are reweighted squares.
_LAWS = {
    ("normal", False): _Law(
        lambda d, s, w, y: 0.5 * (d * w) ** 2 + s + _HALF_LOG_TWO_PI,
        lambda d, s, w, y: (w**2, 1 + (d * w) ** 2),
        lambda d, s, w, y: (w**2, jnp.full_like(w, 2)),
    ),
    ("laplace", False): _Law(
        lambda d, s, w, y: abs(d * w) + s + math.log(2),
        lambda d, s, w, y: (w**2 / jnp.maximum(abs(d * w), _KINK), (1 + abs(d * w)) / 2),
        lambda d, s, w, y: (w**2, jnp.ones_like(w)),
    ),
    ("normal", True): _Law(lambda d, s, w, y: -log_ndtr(-d * w), _below_normal, _below_normal),
    ("laplace", True): _Law(_below_laplace, _bends_below_laplace, _bends_below_laplace),
    ("negative_binomial", False): _Law(_counts, _of_counts, _information_of_counts),
}


class Noise:
    """Its functions are for one member. `weights` are 1 / SD where that is a number, and 0 for no datum.

    Attributes:
        unit: For each measurement, the natural logarithm of its scale's base, or 0 on linear scale.
        spread_of: Its place among the noise levels that vary, or -1.
    """

    def __init__(
        self, measurements: Measurements, observables: Mapping[str, Observable], spread_of: np.ndarray
    ) -> None:
        names, inverse = np.unique(measurements.variable, return_inverse=True)
        own = [observables.get(name) or Observable() for name in names.tolist()]
        self.distribution = np.array([one.distribution for one in own], str)[inverse]
        self.unit = np.array([_UNITS[one.transform] for one in own], float)[inverse]
        self.censored, self.spread_of = measurements.censored, spread_of
        self._counted = self.distribution == "negative_binomial"
        self._laws = [
            (law, rows)
            for (name, censored), law in _LAWS.items()
            if (rows := np.flatnonzero((self.distribution == name) & (self.censored == censored))).size
        ]
        self._order = np.argsort(np.concatenate([np.zeros(0, int), *(rows for _, rows in self._laws)]))
        self._check(measurements)

    def _check(self, data: Measurements) -> None:
        faults = {
            "on log scale a measurement must be above 0": (self.unit > 0) & (data.value <= 0),
            "a count must not be negative": self._counted & (data.value < 0),
            "a count with a negative binomial distribution has no detection limit": self._counted
            & data.censored,
            "a count's spread follows from its dispersion, so it takes no SD or weight": self._counted
            & data.has_sd,
        }
        for cause, wrong in faults.items():
            for row in np.flatnonzero(wrong & (data.weight > 0)).tolist():
                raise InputError(f"{data.place[row]}: {cause}")

    def scaled(self, values: Array) -> Array:
        logged = self.unit > 0
        if not logged.any():
            return values
        logarithms = jnp.log(_where(logged, values, 1.0)) * _folded(1 / np.where(logged, self.unit, 1))
        return _where(logged, logarithms, values)

    def is_defined(self, predicted: Array, spreads: Array, weights: Array) -> Array:
        """Whether all that has to be above 0 is."""
        sound = jnp.all(~(spreads <= 0))
        if self.unit.any():
            sound &= ~jnp.any((self.unit > 0) & ~self.censored & (weights > 0) & (predicted <= 0))
        return sound

    def deviations(self, predicted: Array, measured: Array, weights: Array) -> Array:
        if (limited := self.censored & (self.unit > 0)).any():
            predicted = _where(limited, jnp.where(predicted < _FAR_BELOW, _FAR_BELOW, predicted), predicted)
        deviations = self.scaled(predicted) - self.scaled(measured)
        if self._counted.any():
            mean = jnp.maximum(_where(self._counted, predicted, 1.0), 1e-300)
            deviations = _where(self._counted, jnp.log(mean), deviations)
        return jnp.where(weights == 0, 0, deviations)

    def precisions(self, log_spreads: Array, weights: Array) -> Array:
        return weights * self._by_row(jnp.exp(-log_spreads), 1) if len(log_spreads) else weights

    def _by_row(self, values: Array, otherwise: float) -> Array:
        return take(jnp.append(values, otherwise), self.spread_of % (len(values) + 1))

    def residuals(self, deviations: Array, log_spreads: Array, measured: Array, weights: Array) -> Array:
        """Those of chi2. A count has Pearson's, and a value below its limit has none."""
        precisions = self.precisions(log_spreads, weights)
        residuals = _where(self.censored, jnp.maximum(deviations, 0), deviations) * precisions
        if not self._counted.any():
            return residuals
        mean = jnp.exp(_where(self._counted, deviations, 0.0))
        pearson = jnp.where(weights == 0, 0, (mean - measured) / jnp.sqrt(mean + mean**2 * precisions))
        return _where(self._counted, pearson, residuals)

    def _by_law(
        self, part: str, deviations: Array, log_spreads: Array, measured: Array, weights: Array
    ) -> Any:
        given = jnp.where(weights == 0, 1, weights)
        logarithms = -jnp.log(given) + (self._by_row(log_spreads, 0) if len(log_spreads) else 0)
        columns = deviations, logarithms, self.precisions(log_spreads, given), measured
        parts = [
            jnp.asarray(getattr(law, part)(*(take(column, rows) for column in columns)))
            for law, rows in self._laws
        ]
        return jnp.where(weights == 0, 0, take(jnp.concatenate(parts, axis=-1), self._order))

    def costs(self, deviations: Array, log_spreads: Array, measured: Array, weights: Array) -> Array:
        """The negative log-likelihood of each measurement, as a density of its untransformed value."""
        costs = self._by_law("cost", deviations, log_spreads, measured, weights)
        stretched = (self.unit > 0) & ~self.censored
        if not stretched.any():
            return costs
        return costs + jnp.log(jnp.where(stretched & (weights > 0), measured * self.unit, 1))

    def bends(
        self,
        deviations: Array,
        log_spreads: Array,
        measured: Array,
        weights: Array,
        counts: Any,
        expected: bool,
    ) -> Array:
        """The curvature by each deviation, and then by the logarithm of each noise level."""
        both = self._by_law(
            "information" if expected else "bends", deviations, log_spreads, measured, weights
        )
        own, by_spread = both if counts is None else counts * both
        count = len(log_spreads)
        return jnp.append(own, sums_by_group(by_spread, self.spread_of % (count + 1), count))


def _where(flags: np.ndarray, yes: Any, no: Any) -> Any:
    return yes if flags.all() else no if not flags.any() else jnp.where(flags, yes, no)


def _folded(values: np.ndarray) -> Any:
    return values[0] if (values == values[0]).all() else values
