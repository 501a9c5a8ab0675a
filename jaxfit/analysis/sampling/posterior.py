"""The density that the chains sample, in the coordinates in which they move.

A chain's position `z` maps to a point `x` of the search space. Usually the map stretches the bounds to
infinity, so that no step can leave them. Otherwise `z` is `x`.

An energy is a negative log-density. It has two parts: that of the likelihood, which tempering flattens, and
that of the prior, which includes the Jacobians of the changes of variable.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.analysis.landscape import Landscape
from jaxfit.core.distributions import LogNormal, Normal
from jaxfit.core.errors import Failure
from jaxfit.core.parameters import Parameter
from jaxfit.core.priors import Prior
from jaxfit.core.stored_keys import StoredAs
from jaxfit.objective.likelihood.terms import prior_terms
from jaxfit.runtime.evaluators.batch_functions import BatchFunctions, EvaluationInputs


class Target(NamedTuple):
    """The arrays of a posterior. Unlike `Posterior`, they are arguments of the compiled programs."""

    inputs: EvaluationInputs
    factor: Any  # turns the objective's value into the negative log-likelihood


class Energies(NamedTuple):
    """Points `x` of the search space, with the two parts of their energy."""

    x: Any
    likelihood: Any  # infinite where the posterior has no density
    prior: Annotated[Any, StoredAs("rest")]

    @property
    def total(self) -> Any:
        return self.likelihood + self.prior


@dataclass(frozen=True)
class Posterior:
    """The part of a posterior that is compiled into the programs.

    Attributes:
        priors: The prior of each parameter. None is flat on the parameter's own scale.
        priors_in_value: Those of them that the objective's value includes, and None for the others.
        jacobian_powers: For each free parameter, the power of its value in the Jacobian from its prior's
            scale to its own: 1, 0 or -1.
        is_unbounded: Whether `z` stretches the bounds to infinity.
    """

    priors: tuple[Prior | None, ...]
    priors_in_value: tuple[Prior | None, ...]
    jacobian_powers: tuple[float, ...]
    is_unbounded: bool

    def to_x(self, inputs: EvaluationInputs, z: Array) -> tuple[Array, Array]:
        """Return the points for the positions `z`, and the logarithm of the Jacobian of that map.

        It is a sigmoid between two bounds, and an exponential beside one.
        """
        if not self.is_unbounded:
            return z, jnp.zeros(z.shape[:-1])
        has_lower, has_upper = jnp.isfinite(inputs.space.lower), jnp.isfinite(inputs.space.upper)
        lower = jnp.where(has_lower, inputs.space.lower, 0)
        upper = jnp.where(has_upper, inputs.space.upper, 0)
        has_both, has_one = has_lower & has_upper, has_lower ^ has_upper
        # The distance is that from the nearer bound, so that rounding spoils neither end.
        between_bounds = (upper - lower) * jax.nn.sigmoid(jnp.where(z > 0, -z, z))
        distance = jnp.where(has_both, between_bounds, jnp.exp(jnp.where(has_one, z, 0)))
        x = jnp.where(jnp.where(has_both, z > 0, has_upper), upper - distance, lower + distance)
        log_slopes = jnp.where(has_both, z - 2 * jax.nn.softplus(z), jnp.where(has_one, z, 0))
        return jnp.where(has_both | has_one, x, z), log_slopes.sum(axis=-1)

    def to_z(self, landscape: Landscape, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions for points that are off the bounds, and the derivatives of `x` by `z`."""
        if not self.is_unbounded:
            return x, np.ones_like(x)
        below, above = x - landscape.space.lower, landscape.space.upper - x
        has_both, has_none = np.isfinite(below) & np.isfinite(above), np.isinf(below) & np.isinf(above)
        with np.errstate(invalid="ignore", divide="ignore"):
            z = np.where(has_both, np.log(below / above), np.log(np.minimum(below, above)))
            slope_beside_one = np.where(np.isfinite(below), below, -above)
            slope = np.where(has_both, 1 / (1 / below + 1 / above), slope_beside_one)
        return np.where(has_none, x, z), np.where(has_none, 1, slope)

    def energies(self, target: Target, z: Array, values: Array) -> Energies:
        """Return the energies of the rows of `z`, at which the objective has these `values`."""
        layout, (x, log_jacobian) = target.inputs.layout, self.to_x(target.inputs, z)
        theta, powers = layout.expand(x), np.array(self.jacobian_powers)
        logarithms = jnp.log(jnp.where(powers != 0, theta[:, layout.free], 1))
        prior = _prior_energy(self.priors, theta) - jnp.sum(powers * logarithms, axis=1) - log_jacobian
        likelihood = target.factor * values - _prior_energy(self.priors_in_value, theta)
        has_density = (values < INFEASIBLE) & jnp.isfinite(likelihood + prior)
        return Energies(x, jnp.where(has_density, likelihood, jnp.inf), jnp.where(has_density, prior, 0))

    def prior_derivatives(self, evaluator: BatchFunctions, target: Target, z: Array) -> tuple[Any, Array]:
        """Return what the energy adds to the objective's value, with its first two derivatives.

        This is a program for `Landscape.run`, which simulates nothing.
        """

        def total(z: Array) -> tuple[Array, Array]:
            energies = self.energies(target, z, jnp.zeros(len(z))).total
            return jnp.sum(energies), energies

        # It is a sum over the parameters, so its Hessian is diagonal, and one product gives that.
        gradient_of = jax.grad(total, has_aux=True)
        gradient, curvature, values = jax.jvp(gradient_of, (z,), (jnp.ones_like(z),), has_aux=True)
        return (values, gradient, curvature), jnp.zeros(len(Failure), int)


def _prior_energy(priors: Sequence[Prior | None], theta: Array) -> Any:
    no_data: Any = None  # the term of a prior reads none
    return sum(
        jax.vmap(lambda row, term=term: term.cost(no_data, term.features(row)))(theta[:, positions])
        for term, positions in prior_terms(priors)
    )


def posterior_of(landscape: Landscape, is_unbounded: bool) -> Posterior:
    parts = [part for part in landscape.fitted.components if part.counts_priors]
    in_value = {name for part in parts for name, parameter in part.parameters.items() if parameter.prior}
    priors = dict.fromkeys(landscape.parameters)
    powers = []
    for name, is_log in zip(landscape.names, landscape.layout.is_log, strict=True):
        priors[name] = prior = prior_of(landscape.parameters[name])
        powers.append(float(is_log) - float(not prior.density.on_linear_scale) if prior else 0.0)
    priors_in_value = tuple(prior if name in in_value else None for name, prior in priors.items())
    return Posterior(tuple(priors.values()), priors_in_value, tuple(powers), is_unbounded)


def prior_of(parameter: Parameter) -> Prior | None:
    """Return the prior that sampling uses, or None for one that is flat on the parameter's own scale.

    As in PyBNF, a parameter that lacks a bound has its normal start distribution as its prior.
    """
    has_lower = parameter.lower > (0 if parameter.scale == "log" else -math.inf)
    if parameter.prior or (has_lower and parameter.upper < math.inf):
        return parameter.prior
    start = parameter.distribution
    if isinstance(start, LogNormal):
        return Prior("log-normal", start.mean * math.log(10), start.sd * math.log(10))
    return Prior("normal", start.mean, start.sd) if isinstance(start, Normal) else None


def describe_prior(parameter: Parameter) -> str:
    prior = prior_of(parameter)
    if prior is None:
        return "log-uniform" if parameter.scale == "log" else "uniform"
    numbers = ", ".join(f"{number:.4g}" for number in prior.parameters)
    return f"{prior.kind}({numbers})" + ("" if prior.density.on_linear_scale else " of the logarithm")
