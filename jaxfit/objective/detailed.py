"""What the objectives of problems share: everything follows from the details of a population."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxfit.core.parameters import Parameter
from jaxfit.objective.protocol import Members, ObjectiveTraits, Values
from jaxfit.simulate.jobs import Mode


class Details(NamedTuple):
    """Every array has the member first."""

    values: Values
    simulated: Array  # whether the rest holds
    chi2: Array
    nllh: Array
    predicted: Array  # [member, measurement]
    costs: Array  # [member, measurement]: its part of the value; for a root or the user's own, of chi2
    theta: Array  # with the values that have been solved for
    residuals: Array  # [member, measurement]: in units of the noise
    precisions: Array  # [member, measurement]: the reciprocal of its noise level


class DetailedObjective(ABC):
    names: Sequence[str]
    data: Any
    traits: ObjectiveTraits
    count: int  # of measurements
    has_likelihood: bool
    read: set[str]  # the parameters that the value depends on
    solved: Sequence[str] = ()  # those whose given values are replaced by their best ones

    @property
    @abstractmethod
    def feature_count(self) -> int: ...

    @abstractmethod
    def details(self, data: Any, members: Members, mode: Mode) -> Details: ...

    @abstractmethod
    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def information(self, data: Any, features: Array) -> Array:
        """Fisher's, by each feature."""

    @abstractmethod
    def redrawn(self, data: Any, draw: Array, count: Array) -> Any: ...

    @abstractmethod
    def solving(self, candidates: Collection[str]) -> "DetailedObjective":
        """The same, but it solves for those of `candidates` that have a closed form."""

    @abstractmethod
    def within(self, parameters: Mapping[str, Parameter]) -> Any:
        """`data`, with these bounds for what is solved for."""

    def details_with_gradients(self, data: Any, members: Members, stiff: bool) -> tuple[Details, Array]:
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
