"""The density that chains sample, in the coordinates in which they move.

An energy is a negative log-density. It has two parts: the likelihood, which tempering flattens, and the rest,
which is the priors and the Jacobians of the changes of variable.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import INFEASIBLE, Batch
from jaxfit.analysis.landscape import Landscape
from jaxfit.core.distributions import LogNormal, Normal
from jaxfit.core.parameters import Parameter
from jaxfit.core.priors import Prior
from jaxfit.objective.likelihood.terms import prior_terms
from jaxfit.runtime.evaluators.compiled import Compiled, Setting

_LN10 = math.log(10)


class Target(NamedTuple):
    """What a compiled program is handed."""

    setting: Setting
    factor: Any  # from the objective's value to the negative log-likelihood


class Energies(NamedTuple):
    x: Array  # the point in the search space
    likelihood: Array  # infinite where there is none
    rest: Array


@dataclass(frozen=True)
class Posterior:
    priors: tuple[Prior | None, ...]  # of each parameter
    counted: tuple[bool, ...]  # whether the objective's value holds it
    jacobians: tuple[float, ...]  # of each free parameter: the power of its value in the density
    is_open: bool  # whether the chains' coordinates stretch the bounds to infinity

    def point(self, setting: Setting, z: Array) -> tuple[Array, Array]:
        """With the logarithm of the Jacobian."""
        if not self.is_open:
            return z, jnp.zeros(z.shape[:-1])
        has_lower, has_upper = jnp.isfinite(setting.space.lower), jnp.isfinite(setting.space.upper)
        lower = jnp.where(has_lower, setting.space.lower, 0)
        upper = jnp.where(has_upper, setting.space.upper, 0)
        both, one = has_lower & has_upper, has_lower ^ has_upper
        from_bound = jnp.where(
            both, (upper - lower) * jax.nn.sigmoid(jnp.where(z > 0, -z, z)), jnp.exp(jnp.where(one, z, 0))
        )
        x = jnp.where(jnp.where(both, z > 0, has_upper), upper - from_bound, lower + from_bound)
        stretch = jnp.where(both, z - 2 * jax.nn.softplus(z), jnp.where(one, z, 0))
        return jnp.where(both | one, x, z), stretch.sum(axis=-1)

    def coordinates(self, landscape: Landscape, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `point`, for an `x` off the bounds, with the derivative of x by z."""
        if not self.is_open:
            return x, np.ones_like(x)
        below, above = x - landscape.space.lower, landscape.space.upper - x
        both, neither = np.isfinite(below) & np.isfinite(above), np.isinf(below) & np.isinf(above)
        with np.errstate(invalid="ignore", divide="ignore"):
            z = np.where(both, np.log(below / above), np.log(np.minimum(below, above)))
            slope = np.where(both, 1 / (1 / below + 1 / above), np.where(np.isfinite(below), below, -above))
        return np.where(neither, x, z), np.where(neither, 1, slope)

    def split(self, target: Target, z: Array, value: Array) -> Energies:
        """From the objective's `value` at each row of `z`."""
        layout, (x, stretch) = target.setting.layout, self.point(target.setting, z)
        theta = layout.expand(x)

        def cost(priors: Any) -> Any:
            none: Any = None
            terms = prior_terms(priors)
            return sum(
                jax.vmap(lambda row, term=term: term.cost(none, term.features(row)))(theta[:, at])
                for term, at in terms
            )

        powers = np.array(self.jacobians)
        logarithms = jnp.log(jnp.where(powers != 0, theta[:, layout.free], 1))
        rest = cost(self.priors) - jnp.sum(powers * logarithms, axis=1) - stretch
        counted = cost([own if is_in else None for own, is_in in zip(self.priors, self.counted, strict=True)])
        likelihood = target.factor * value - counted
        is_sound = (value < INFEASIBLE) & jnp.isfinite(likelihood + rest)
        return Energies(x, jnp.where(is_sound, likelihood, jnp.inf), jnp.where(is_sound, rest, 0))

    def energies(self, evaluator: Compiled, target: Target, z: Array) -> tuple[Energies, Array]:
        """With the tally."""
        x = self.point(target.setting, z)[0]
        reply, evaluation_counts = evaluator.values(
            target.setting, Batch.tight(x, jnp.isfinite(x).all(axis=1))
        )
        return self.split(target, z, reply.values), evaluation_counts


def posterior_of(landscape: Landscape, is_open: bool) -> Posterior:
    problem, free = landscape.fitted.problem, set(landscape.names)
    parts = problem.components.values() if problem else ()
    counted = {
        name for part in parts if part.counts_priors for name, own in part.parameters.items() if own.prior
    }
    priors = {name: prior_of(own) if name in free else None for name, own in landscape.parameters.items()}

    def power(name: str) -> float:
        """A density of the parameter itself gains that factor as one of its logarithm, and the reverse."""
        prior, is_log = priors[name], landscape.parameters[name].scale == "log"
        return 0.0 if prior is None else float(is_log) - (not prior.density.on_linear_scale)

    return Posterior(
        tuple(priors.values()),
        tuple(name in counted for name in priors),
        tuple(map(power, landscape.names)),
        is_open,
    )


def prior_of(parameter: Parameter) -> Prior | None:
    """None is flat on the parameter's scale.

    As in PyBNF, a normal variable without bounds is its own prior.
    """
    spread = parameter.distribution
    if parameter.prior or (
        parameter.upper < math.inf and parameter.lower > (0 if parameter.scale == "log" else -math.inf)
    ):
        return parameter.prior
    if isinstance(spread, LogNormal):
        return Prior("log-normal", spread.mean * _LN10, spread.sd * _LN10)
    return Prior("normal", spread.mean, spread.sd) if isinstance(spread, Normal) else None


def described(parameter: Parameter) -> str:
    prior = prior_of(parameter)
    if prior is None:
        return "log-uniform" if parameter.scale == "log" else "uniform"
    numbers = ", ".join(f"{number:.4g}" for number in prior.parameters)
    return f"{prior.kind}({numbers})" + ("" if prior.density.on_linear_scale else " of the logarithm")
