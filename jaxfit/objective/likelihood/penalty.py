"""The user's own penalty, as a term of the value."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.parameters import Parameter
from jaxfit.core.safe_derivatives import safely
from jaxfit.core.tracing import Named
from jaxfit.objective.function import call_for_scalar
from jaxfit.objective.likelihood.terms import Data, Term

_LONGEST_STEP = 0.25  # of the trial step in `Penalty.curvature`, as a share of the parameters' sizes
_LEAST_SIZE = 0.01  # of a parameter on linear scale, as a share of its range


class Penalty(Term):
    """The user's function `penalty`, which may be negative.

    Its features are the penalty and then all parameters, which only `curvature` reads. The names of the
    parameters that the function reads are added to the set `read`.
    """

    def __init__(
        self, function: Callable[..., Any], parameters: Mapping[str, Parameter], read: set[str]
    ) -> None:
        self._function, self._names, self._read = function, list(parameters), read
        self._least_sizes = np.array([_least_size(parameter) for parameter in parameters.values()])

    def at(self, theta: Array) -> Array:
        p = Named(dict(zip(self._names, theta, strict=True)), self._read)
        return call_for_scalar("the penalty", self._function, p)

    def features(self, theta: Array) -> Array:
        return jnp.append(self.at(theta), theta)

    def cost(self, data: Data, features: Array) -> Array:
        return features[0]

    def curvature(self, data: Data, features: Array) -> Array:
        """Return the curvature of a parabola through a second point down the slope.

        That point lies where a quadratic penalty with this value and slope would reach 0. So a quadratic, or
        a penalty that ends at 0 with a kink, gets the curvature of one more squared residual. A penalty that
        goes on below 0 gets little curvature, so that a search can follow it there.
        """
        penalty, theta = features[0], features[1:]
        sizes = jnp.maximum(abs(theta), self._least_sizes)
        slope = sizes * jax.jacfwd(safely(self.at))(theta)
        steepness = jnp.linalg.norm(slope)
        fall = jnp.minimum(2 * abs(penalty), _LONGEST_STEP * steepness)  # as the slope alone predicts it
        trial = self.at(theta - sizes * (slope / steepness) * (fall / steepness))
        curvature = 2 * abs(trial - penalty + fall) / fall**2
        return jnp.append(jnp.where(jnp.isfinite(curvature), curvature, 0), jnp.zeros_like(theta))

    def information(self, data: Data, features: Array) -> Array:
        """Return 0, as an analysis adds the penalty's true Hessian itself."""
        return jnp.zeros(())


def _least_size(parameter: Parameter) -> float:
    if parameter.scale == "log":
        return 0.0
    width = parameter.upper - parameter.lower
    return _LEAST_SIZE * (width if width < math.inf else 1)
