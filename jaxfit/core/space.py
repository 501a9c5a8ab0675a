"""The space that an algorithm searches: the free parameters, each on its own scale."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.branching import branch
from jaxfit.core.distributions import MAX_DECADES, Uniform
from jaxfit.core.parameters import Parameter, nominal_value, start_quantiles

# An integer is searched as a real number that is rounded. Its bounds are widened by this, so that an integer
# on a bound gets as much room as the others.
_HALF_CELL = 0.5 - 2**-20
_SHARES = np.linspace(0, 1, 257)  # the probabilities at which a start distribution is tabulated


class Space(NamedTuple):
    """The search space, as arrays with one entry for each free parameter.

    A parameter on log scale appears here as its decadic logarithm.

    Attributes:
        lower: The lower bound, which may be infinite.
        upper: The upper bound, which may be infinite.
        size: The size of a typical large move.
        floor: The value of `resolution` near zero, below which it never falls.
        quantiles: The start distribution, as a table [parameter, share].
        start: The user's start value, or NaN if there is none.
        integer: Whether the parameter is rounded before it is evaluated.
        stride: The longest step over which a derivative is trusted: a decade, or infinity on linear scale.
    """

    lower: Array
    upper: Array
    size: Array
    floor: Array
    quantiles: Array
    start: Array
    integer: Array
    stride: Array

    @property
    def dimension(self) -> int:
        return self.lower.shape[0]

    def sample(self, key: Array, count: int) -> Array:
        """Draw a Latin hypercube [count, parameter] from the start distribution."""
        # The numbers are drawn as one vector, as with three axes they take ten times as long to compile.
        order, jitter = jax.random.uniform(key, (2 * count * self.dimension,)).reshape(2, count, -1)
        return self.at_shares((jnp.argsort(order, axis=0) + jitter) / count)

    def at_shares(self, shares: Array) -> Array:
        """Interpolate the start distribution's quantiles at `shares` [..., parameter], each in [0, 1]."""
        cells = self.quantiles.shape[1] - 1
        cell = jnp.minimum((shares * cells).astype(jnp.int32), cells - 1)
        below, above = (self.quantiles[jnp.arange(self.dimension), cell + side] for side in (0, 1))
        return self.clip(below + (shares * cells - cell) * (above - below))

    def with_start(self, x: Array) -> Array:
        """Return `x`, with the user's start values where there are any."""
        return jnp.where(jnp.isnan(self.start), x, self.start)

    def without_start(self) -> "Space":
        return self._replace(start=jnp.full_like(self.start, jnp.nan))

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def snap(self, x: Array) -> Array:
        """Round the integers of `x`, which gives the point that is evaluated."""
        return jnp.where(self.integer, jnp.round(x), x)

    def reflect(self, x: Array) -> Array:
        """Mirror `x` into the bounds, as often as it takes. `clip` would pile points up on them."""
        width = self.upper - self.lower
        below, above = x < self.lower, x > self.upper
        excess = jnp.where(below, self.lower - x, x - self.upper)
        # Reflections repeat after twice the width. `mod` would take ten times as long.
        remainder = excess - 2 * width * jnp.floor(excess / (2 * width))
        inward = jnp.where(jnp.isfinite(width), jnp.minimum(remainder, 2 * width - remainder), excess)
        return self.clip(jnp.where(below, self.lower + inward, jnp.where(above, self.upper - inward, x)))

    def resolution(self, x: Array) -> Array:
        """Return the length with which a step from `x` is compared, to see whether it is small.

        It shrinks with `x`, so that a value of 1e-3 is still resolved where the bounds reach 1e9.
        """
        return jnp.minimum(self.size, jnp.maximum(abs(x), self.floor))


class ParameterLayout(NamedTuple):
    """How a point of the search space becomes a vector of all parameters on linear scale.

    Attributes:
        free: The position of each free parameter in the full vector.
        is_log: Whether each free parameter is searched on log scale.
        lower: The lower bound of each, on linear scale.
        upper: The upper bound of each, on linear scale.
        nominal: The full vector of nominal values, from which the fixed parameters are taken.
        integer: Whether each free parameter is rounded.
    """

    free: Array
    is_log: Array
    lower: Array
    upper: Array
    nominal: Array
    integer: Array

    def expand(self, x: Array) -> Array:
        """Return the full vector for each point of `x` [..., free parameter]."""
        x = jnp.where(self.integer, jnp.round(x), x)
        linear = branch(self.is_log.any(), lambda: jnp.where(self.is_log, self._power(x), x), lambda: x)
        # The rounding of 10**x could otherwise leave the bounds.
        linear = jnp.clip(linear, self.lower, self.upper)
        if len(self.free) == len(self.nominal):
            return linear
        full = jnp.broadcast_to(self.nominal, (*x.shape[:-1], len(self.nominal)))
        return full.at[..., self.free].set(linear)

    def push_forward(self, x: Array, change: Array) -> Array:
        """Turn a small change of `x` into that of the full vector."""
        return jnp.zeros((*x.shape[:-1], len(self.nominal))).at[..., self.free].set(change * self._slope(x))

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """Turn a gradient by the full vector into that by `x`."""
        return gradient[..., self.free] * self._slope(x)

    def _power(self, x: Array) -> Array:
        # A linear parameter is masked, as its overflow would spoil derivatives even though it is not used.
        return 10.0 ** jnp.where(self.is_log, x, 0)

    def _slope(self, x: Array) -> Array:
        """The derivative of each free parameter by its entry of `x`. That of an integer is 0."""
        return jnp.where(self.is_log, np.log(10) * self._power(x), ~self.integer)

    def on_host(self, x: np.ndarray | Array) -> np.ndarray:
        """Do `expand` with NumPy, which compiles nothing."""
        free, is_log, lower, upper, nominal, integer = jax.device_get(self)
        x = np.where(integer, np.round(x) + 0.0, x)  # the sum turns -0 into 0
        full = np.tile(nominal, (*x.shape[:-1], 1))
        full[..., free] = np.clip(np.where(is_log, 10.0 ** np.where(is_log, x, 0), x), lower, upper)
        return full


def search_space(parameters: Mapping[str, Parameter]) -> tuple[Space, ParameterLayout]:
    """Return the space of the free parameters, and the way back from it to all parameters."""
    searched = [parameter for parameter in parameters.values() if not parameter.fixed]
    axes = [_axis(parameter) for parameter in searched]
    space = {name: np.array([axis[name] for axis in axes]) for name in Space._fields}
    layout = {
        "free": np.flatnonzero([not parameter.fixed for parameter in parameters.values()]),
        "is_log": np.array([parameter.scale == "log" for parameter in searched]),
        "lower": np.array([parameter.lower for parameter in searched]),
        "upper": np.array([parameter.upper for parameter in searched]),
        "nominal": np.array([nominal_value(parameter) for parameter in parameters.values()]),
        "integer": np.array([parameter.integer for parameter in searched]),
    }
    return Space(**jax.device_put(space)), ParameterLayout(**jax.device_put(layout))


def _axis(parameter: Parameter) -> dict[str, Any]:
    """Return one parameter's entry in each field of a `Space`."""
    if parameter.integer:
        axis = _axis(_relaxed(parameter))
        return axis | {"size": max(axis["size"], 1.0), "floor": 1.0, "integer": True}
    is_log, lower, upper = parameter.scale == "log", parameter.lower, parameter.upper
    if is_log and lower == 0:
        lower = 10.0**-MAX_DECADES
    if is_log and upper == np.inf:
        upper = 10.0**MAX_DECADES
    to_scale: Any = np.log10 if is_log else np.asarray
    lower, upper = to_scale([lower, upper])
    quantiles = np.clip(to_scale(start_quantiles(parameter, _SHARES)), lower, upper)
    size = min(parameter.typical or quantiles[-1] - quantiles[0], upper - lower)
    if is_log:
        floor = 1.0
    elif lower > 0 or upper < 0:
        floor = min(abs(lower), abs(upper))
    else:
        floor = 0.1 * size if parameter.typical else min(0.1 * size, 1.0)
    return {
        "lower": lower,
        "upper": upper,
        "size": size,
        "floor": floor,
        "quantiles": quantiles,
        "start": np.nan if parameter.start is None else np.clip(to_scale(parameter.start), lower, upper),
        "integer": False,
        "stride": 1.0 if is_log else np.inf,
    }


def _relaxed(parameter: Parameter) -> Parameter:
    """Return the real parameter that rounds to an integer one."""

    def widened(lower: float, upper: float) -> tuple[float, float]:
        return np.ceil(lower) - _HALF_CELL, np.floor(upper) + _HALF_CELL

    distribution = parameter.distribution
    if isinstance(distribution, Uniform) and np.ceil(distribution.lower) <= distribution.upper:
        distribution = Uniform(*widened(distribution.lower, distribution.upper))
    lower, upper = widened(parameter.lower, parameter.upper)
    return replace(parameter, lower=lower, upper=upper, distribution=distribution, integer=False)


def middling_points(space: Space, count: int) -> np.ndarray:
    """Return fixed points in the middle half of the start distribution, where a model most likely works."""
    quantiles, golden_ratio = np.asarray(space.quantiles), (5**0.5 - 1) / 2
    # The fractional parts of these multiples are spread evenly, and need no random generator.
    multiples = golden_ratio * np.arange(1, 1 + count * space.dimension) ** 2
    shares = 0.25 + (multiples % 1).reshape(count, space.dimension) / 2
    return quantiles[np.arange(space.dimension), (shares * quantiles.shape[1]).astype(int)]
