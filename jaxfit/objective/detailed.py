"""The base class of the objectives of problems, which compute more than a search needs."""

import functools
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.parameters import Parameter
from jaxfit.core.safe_derivatives import safely
from jaxfit.objective.likelihood.terms import Data, Term
from jaxfit.objective.protocol import Members, Objective, Values
from jaxfit.simulate.jobs import Mode


class PointDetails(NamedTuple):
    """How a population meets each measurement, for analyses and plots. The first axis is the member."""

    predicted: Any  # [member, measurement]
    costs: Any  # [member, measurement]: its part of the value, or of chi2 if the value is not a sum
    residuals: Any  # [member, measurement]: in units of the noise
    precisions: Any  # [member, measurement]: the reciprocal of its noise level
    theta: Any  # [member, parameter], including the values that have been solved for


class Details(NamedTuple):
    """All that one evaluation of a population gives. The first axis of every array is the member."""

    values: Values
    simulated: Array  # whether the simulation has succeeded; if not, the fields below have no meaning
    chi2: Array
    nllh: Array
    points: PointDetails


class DetailedObjective(Objective):
    """An `Objective` that derives its values, gradients and tangents from one method, `details`.

    Attributes:
        names: All parameters, in the order of the columns of `Members.theta`.
        count: The number of measurements.
        has_likelihood: Whether `Details.nllh` has a meaning.
        read: The parameters that the value depends on.
        solved: The parameters whose given values are replaced by their best ones; see `solving`.
    """

    names: Sequence[str]
    count: int
    has_likelihood: bool
    read: set[str]
    solved: Sequence[str] = ()

    @abstractmethod
    def details(self, data: Any, members: Members, mode: Mode) -> Details:
        """Simulate the members, and compare them with `data`."""

    @abstractmethod
    def terms(self, data: Any) -> list[tuple[Term, Data, int]]:
        """Return the terms of the value, each with its model's data and the number of its features."""

    @abstractmethod
    def solving(self, candidates: Collection[str]) -> "DetailedObjective":
        """Return a variant that solves for those of `candidates` that have a closed form."""

    @abstractmethod
    def within(self, parameters: Mapping[str, Parameter]) -> Any:
        """Return `data` with the bounds of these parameters, which limit the values that are solved for."""

    def details_with_gradients(self, data: Any, members: Members, stiff: bool) -> tuple[Details, Array]:
        # Members are independent, so the gradient of their sum holds the gradient of each.
        def total(theta: Array) -> tuple[Array, Details]:
            details = self.details(data, members._replace(theta=theta), Mode("reverse", stiff))
            return details.values.value.sum(), details

        gradient, details = jax.grad(total, has_aux=True)(members.theta)
        return details, gradient

    def values(self, data: Any, members: Members, stiff: bool) -> Values:
        return self.details(data, members, Mode(None, stiff)).values

    def gradients(self, data: Any, members: Members, stiff: bool) -> tuple[Values, Array]:
        details, gradient = self.details_with_gradients(data, members, stiff)
        return details.values, gradient

    def tangents(self, data: Any, members: Members, direction: Array, stiff: bool) -> Values:
        def residuals(theta: Array) -> tuple[Array | None, Values]:
            values = self.details(data, members._replace(theta=theta), Mode("forward", stiff)).values
            return values.residuals, values

        _, changes, values = jax.jvp(residuals, (members.theta,), (direction,), has_aux=True)
        return values._replace(residuals=changes)

    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]:
        slopes, curvatures = [], []
        for term, model_data, x in self._split(data, features):
            slopes.append(jax.grad(safely(functools.partial(term.cost, model_data)))(x))
            curvatures.append(jnp.broadcast_to(term.curvature(model_data, x), x.shape))
        return jnp.concatenate(slopes), jnp.concatenate(curvatures)

    def information(self, data: Any, features: Array) -> Array:
        """Return the Fisher information with respect to each feature of one member."""
        parts = [
            jnp.broadcast_to(term.information(model_data, x), x.shape)
            for term, model_data, x in self._split(data, features)
        ]
        return jnp.concatenate(parts)

    def _split(self, data: Any, features: Array) -> list[tuple[Term, Data, Array]]:
        """Return each term with its model's data and its own part of one member's `features`."""
        terms, model_data, sizes = zip(*self.terms(data), strict=True)
        return list(zip(terms, model_data, jnp.split(features, np.cumsum(sizes)[:-1]), strict=True))
