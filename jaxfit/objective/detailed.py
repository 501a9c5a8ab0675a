"""The base class of the objectives of problems, which compute more than a search needs."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxfit.core.parameters import Parameter
from jaxfit.objective.protocol import Members, ObjectiveTraits, Values
from jaxfit.simulate.jobs import Mode


class Details(NamedTuple):
    """All that one evaluation of a population gives. The first axis of every array is the member."""

    values: Values
    simulated: Array  # whether the simulation has succeeded; if not, the fields below have no meaning
    chi2: Array
    nllh: Array
    predicted: Array  # [member, measurement]
    costs: Array  # [member, measurement]: its part of the value, or of chi2 if the value is not a sum
    theta: Array  # [member, parameter], including the values that have been solved for
    residuals: Array  # [member, measurement]: in units of the noise
    precisions: Array  # [member, measurement]: the reciprocal of its noise level


class DetailedObjective(ABC):
    """An `Objective` that derives its values, gradients and tangents from one method, `details`.

    Attributes:
        names: All parameters, in the order of the columns of `Members.theta`.
        count: The number of measurements.
        has_likelihood: Whether `Details.nllh` has a meaning.
        read: The parameters that the value depends on.
        solved: The parameters whose given values are replaced by their best ones; see `solving`.
    """

    names: Sequence[str]
    data: Any
    traits: ObjectiveTraits
    count: int
    has_likelihood: bool
    read: set[str]
    solved: Sequence[str] = ()

    @property
    @abstractmethod
    def feature_count(self) -> int:
        """The width of `Values.residuals`."""

    @abstractmethod
    def details(self, data: Any, members: Members, mode: Mode) -> Details: ...

    @abstractmethod
    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def information(self, data: Any, features: Array) -> Array:
        """Return the Fisher information with respect to each feature of one member."""

    @abstractmethod
    def redrawn(self, data: Any, draw: Array, count: Array) -> Any: ...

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
