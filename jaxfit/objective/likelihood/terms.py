"""The terms that add up to a value.

Each is a simple function of some features of a simulation, such as residuals. It knows its own curvature
by them, so the features' Jacobian gives a local search the curvature of the whole (Gauss-Newton).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.priors import Prior
from jaxfit.objective.noise.model import Noise
from jaxfit.simulate.jobs import Tolerances


class Data(NamedTuple):
    """What may change without compiling again."""

    measured: Any
    weights: Any  # 1 / SD, where that is a number
    own_weights: Any  # those of an objective that does not use the noise
    tolerances: Tolerances
    limits: Any = None  # [2, parameter]: the bounds of the parameters that have a closed form
    draws: Any = None  # of a stochastic model: how many sets of replicates are averaged
    counts: Any = None  # how often a resample holds each measurement, for a likelihood

    @property
    def columns(self) -> dict[str, Any]:
        """Those with an entry for each measurement. Each may also have a row for each member."""
        return {name: getattr(self, name) for name in ("measured", "weights", "own_weights", "counts")}


def for_each_model(change: Callable[..., Data], data: Any, *others: Any) -> Any:
    """A joint objective's data hold a `Data` for each of its models."""
    return jax.tree.map(change, data, *others, is_leaf=lambda own: isinstance(own, Data))


def with_measurements(data: Any, source: Any) -> Any:
    """`data` with the measurements of `source`, and with its tolerances, which a fit may have tightened."""
    return for_each_model(
        lambda old, new: old._replace(**new.columns, tolerances=new.tolerances), data, source
    )


class Term(Protocol):
    def cost(self, data: Data, features: Array) -> Array: ...

    def bends(self, data: Data, features: Array) -> Any:
        """The curvature by each feature, or a stand-in for it. It is never negative."""


class Squares(NamedTuple):
    factor: float = 1.0

    def cost(self, data: Data, features: Array) -> Array:
        return self.factor * jnp.sum(features**2)

    def bends(self, data: Data, features: Array) -> Any:
        return 2 * self.factor


class RootMeanSquare:
    def cost(self, data: Data, features: Array) -> Array:
        return jnp.sqrt(jnp.mean(features**2))

    def bends(self, data: Data, features: Array) -> Any:
        return 1 / (len(features) * self.cost(data, features))


class LogMeanSquare(NamedTuple):
    """The first term of Akaike's criterion, n ln(MSE), times `factor`."""

    factor: float
    of_data: bool  # then a measurement without weight does not count

    def _count_and_sum(self, data: Data, features: Array) -> tuple[Any, Array]:
        count = jnp.sum(data.weights != 0) if self.of_data else len(features)
        return count, jnp.maximum(jnp.sum(features**2), 1e-200)  # a perfect fit has a value too

    def cost(self, data: Data, features: Array) -> Array:
        count, squares = self._count_and_sum(data, features)
        return self.factor * count * jnp.log(squares / count)

    def bends(self, data: Data, features: Array) -> Any:
        count, squares = self._count_and_sum(data, features)
        return 2 * self.factor * count / squares


class Constant(NamedTuple):
    amount: float

    def cost(self, data: Data, features: Array) -> Array:
        return jnp.asarray(self.amount)

    def bends(self, data: Data, features: Array) -> Any:
        return 0.0


class Absolute(NamedTuple):
    """Its curvature is that of the parabola that touches each |x| (reweighted least squares)."""

    def cost(self, data: Data, features: Array) -> Array:
        return jnp.sum(abs(features))

    def bends(self, data: Data, features: Array) -> Any:
        sizes = abs(features)
        return jnp.where(sizes > 0, 1 / jnp.maximum(sizes, 1e-4 * sizes.mean()), 0)


class Likelihood(NamedTuple):
    """Of the deviations, and then the logarithms of the noise levels."""

    noise: Noise
    solved: np.ndarray  # the noise levels that are at their optimum already, and so add no curvature

    def _arguments(self, data: Data, features: Array) -> tuple[Array, Array, Any, Any]:
        deviations, log_levels = jnp.split(features, [len(data.measured)])
        return deviations, log_levels, data.measured, data.weights

    def cost(self, data: Data, features: Array) -> Array:
        costs = self.noise.costs(*self._arguments(data, features))
        return (costs if data.counts is None else data.counts * costs).sum()

    def bends(self, data: Data, features: Array, expected: bool = False) -> Any:
        bends = self.noise.curvature(*self._arguments(data, features), data.counts, expected)
        return jnp.where(np.r_[np.zeros(len(data.measured), bool), self.solved], 0, bends)


class Priors:
    """Of priors of one family and scale. A feature is the parameter, or its logarithm."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        first = priors[0]
        self._family, self._unit = first.density.family, first.density.log_unit
        self._stretched = bool(first.density.log_unit) and first.density.on_linear_scale
        self._location, self._scale, self._shape = (
            np.array([prior.density.options.get(key, default) for prior in priors], float)
            for key, default in (("loc", 0), ("scale", 1), ("a", 1))
        )
        constant = {"norm": 0.5 * math.log(2 * math.pi), "laplace": math.log(2), "cauchy": math.log(math.pi)}
        self._constant = sum(
            constant.get(self._family, 0) + math.log(scale) + math.lgamma(shape) + prior.density.log_mass
            for prior, scale, shape in zip(priors, self._scale, self._shape, strict=True)
        )

    def features(self, values: Array) -> Array:
        return jnp.log(values) / self._unit if self._unit else values

    def _parts(self, features: Array) -> tuple[Array, Any]:
        """The cost and the curvature, on the standard scale. Only the bounds keep a uniform one in."""
        z, family = (features - self._location) / self._scale, self._family
        if family == "uniform":
            return 0 * z, 0
        if family == "norm":
            return z**2 / 2, 1
        if family == "laplace":
            return abs(z), 1 / jnp.maximum(abs(z), 1e-4)
        if family == "cauchy":
            return jnp.log1p(z**2), 2 / (1 + z**2)
        if family == "rayleigh":
            return z**2 / 2 - jnp.log(z), 1 + z**-2
        power, inner = self._shape - 1, jnp.where(self._shape == 1, 1, z)
        return jnp.where(z < 0, jnp.nan, z - power * jnp.log(inner)), abs(power) / inner**2

    def cost(self, data: Data, features: Array) -> Array:
        return jnp.sum(self._parts(features)[0] + self._stretched * features) + self._constant

    def bends(self, data: Data, features: Array, expected: bool = False) -> Any:
        return (1 if expected and self._family == "laplace" else self._parts(features)[1]) / self._scale**2


def information(term: Term, data: Data, features: Array) -> Any:
    """As `Term.bends`, without the stand-ins that only steer a search."""
    if isinstance(term, Likelihood | Priors):
        return term.bends(data, features, expected=True)
    return term.bends(data, features) if isinstance(term, Squares | RootMeanSquare | LogMeanSquare) else 0.0


def prior_terms(priors: Sequence[Prior | None]) -> list[tuple[Priors, np.ndarray]]:
    """Each with the positions of its parameters."""
    alike: dict[tuple, dict[int, Prior]] = {}
    for position, prior in enumerate(priors):
        if prior is not None:
            alike.setdefault(
                (prior.density.family, prior.density.log_unit, prior.density.on_linear_scale), {}
            )[position] = prior
    return [(Priors(list(same.values())), np.array(list(same))) for same in alike.values()]
