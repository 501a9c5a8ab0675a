"""The objective of a problem: simulate, compare with the data, and add the penalty."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.safe_derivatives import safely
from jaxfit.core.tracing import Named, call_for_array
from jaxfit.objective.conditions import Conditions
from jaxfit.objective.function import as_scalar
from jaxfit.objective.measurements import Measurements
from jaxfit.objective.protocol import Members, Traits, Values
from jaxfit.objective.readout import Probes, Readout, join
from jaxfit.objective.trajectory import Courses, Trajectory
from jaxfit.simulate.jobs import Mode, Tolerances
from jaxfit.simulate.settings import Settings

OBJECTIVES = ("chi2", "rmsd")
_ROUGH_RTOL = 1e-4
# A stochastic objective is flat between the jumps of single replicates, so a difference has to span many.
_RANDOM_DIFFERENCE = 0.03


class Terms(NamedTuple):
    """How a simulation becomes a value."""

    objective: str
    residuals: Callable[..., Any] | None
    cost: Callable[..., Any] | None
    penalty: Callable[..., Any] | None


class Data(NamedTuple):
    measured: Any
    weights: Any
    tolerances: Tolerances


class Details(NamedTuple):
    values: Values
    chi2: Array
    predicted: Array  # [member, measurement]
    simulated: Array  # [member]: whether those two hold


class SimulatedObjective:
    def __init__(
        self,
        conditions: Conditions,
        settings: Settings,
        tolerances: Tolerances,
        measurements: Measurements,
        courses: Courses | None,
        terms: Terms,
    ) -> None:
        self.names: Sequence[str] = conditions.parameters
        self.courses, self.terms, self.count = courses, terms, len(measurements.time)
        self.data = Data(measurements.value, measurements.weight, jax.tree.map(np.asarray, tolerances))
        probes = [Probes(*measurements[:4]), *([courses.probes] if courses else [])]
        self.readout = Readout(conditions, settings, join(probes))
        is_random = conditions.system.model._is_random
        self.traits = Traits(
            has_residuals=terms.cost is None,
            has_derivatives=settings.engine == "lanes" and not is_random,
            differences_if_rough=not settings.single,
            member_bytes=self.readout.member_bytes,
            member_jobs=self.readout.member_jobs,
            defers_stiff_solver=self.readout.simulator.defers_stiff_solver,
            always_rough=settings.single,
        )
        if is_random:
            self.traits = self.traits._replace(difference=_RANDOM_DIFFERENCE)
        self.read: set[str] = set()  # by the user's functions
        numbers = np.zeros(sum(len(part.time) for part in probes))
        jax.eval_shape(self._compare, self.data, numbers, np.zeros(len(self.names)))

    def details(self, data: Data, members: Members, mode: Mode) -> Details:
        (theta, active, rough), own = members, data.tolerances
        slack = jnp.where(rough, jnp.maximum(_ROUGH_RTOL / own.rtol, 1), 1)
        tolerances = own._replace(rtol=slack * own.rtol, atol=slack * own.atol, rough=rough)
        numbers, failure = self.readout.run(theta, active, tolerances, mode)
        compare = safely(self._compare) if mode.derivative else self._compare
        value, chi2, residuals = jax.vmap(compare, (None, 0, 0))(data, numbers, theta)
        simulated = failure == Failure.NONE
        failure = jnp.where(simulated & ~jnp.isfinite(value), Failure.BAD_VALUE, failure)
        return Details(Values(value, failure, residuals), chi2, numbers[:, : self.count], simulated)

    def details_with_gradients(self, data: Data, members: Members, stiff: bool) -> tuple[Details, Array]:
        def total(theta: Array) -> tuple[Array, Details]:
            details = self.details(data, members._replace(theta=theta), Mode("reverse", stiff))
            return details.values.value.sum(), details

        gradient, details = jax.grad(total, has_aux=True)(members.theta)
        return details, gradient

    def values(self, data: Data, members: Members, stiff: bool) -> Values:
        return self.details(data, members, Mode(None, stiff)).values

    def gradients(self, data: Data, members: Members, stiff: bool) -> tuple[Values, Array]:
        details, gradient = self.details_with_gradients(data, members, stiff)
        return details.values, gradient

    def tangents(self, data: Data, members: Members, direction: Array, stiff: bool) -> Values:
        def residuals(theta: Array) -> tuple[Array | None, Values]:
            values = self.details(data, members._replace(theta=theta), Mode("forward", stiff)).values
            return values.residuals, values

        _, changes, values = jax.jvp(residuals, (members.theta,), (direction,), has_aux=True)
        return values._replace(residuals=changes)

    def from_squares(self, squares: Array, count: int) -> Array:
        if self.terms.objective == "rmsd":
            return jnp.sqrt(squares / (count - (self.terms.penalty is not None)))
        return squares

    def _compare(self, data: Data, numbers: Array, theta: Array) -> tuple[Array, Array, Array | None]:
        """One member's value, chi2 and residuals."""
        terms, predicted = self.terms, numbers[: self.count]
        p = Named(dict(zip(self.names, theta, strict=True)), self.read)
        residuals = jnp.where(data.weights == 0, 0, data.weights * (predicted - data.measured))
        squares = chi2 = jnp.sum(residuals**2)
        penalty = jnp.zeros(())
        if terms.penalty:
            penalty = as_scalar("the penalty", call_for_array("the penalty", terms.penalty, p))
        if self.courses:
            simulation = Trajectory(
                self.courses, numbers[self.count :], predicted, data.measured, data.weights
            )
        if terms.cost:
            cost = as_scalar(
                "the cost function", call_for_array("the cost function", terms.cost, simulation, p)
            )
            return cost + penalty, chi2, None
        if terms.residuals:
            residuals = call_for_array("the residual function", terms.residuals, simulation, p).ravel()
            if not residuals.size:
                raise InputError("the residual function returns no residual")
            squares = jnp.sum(residuals**2)
        if terms.penalty:  # its root is one more residual; so a negative one fails
            root = jnp.sqrt(penalty)
            residuals, squares = jnp.append(residuals, root), squares + root**2
        return self.from_squares(squares, len(residuals)), chi2, residuals
